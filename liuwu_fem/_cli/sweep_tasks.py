"""What a sweep does with one of its runs, on the ranks of one worker: check it, and then run it."""

import hashlib
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from .._base.errors import InputError, RunError
from .._base.parallel import on_root
from .._case.case import Case
from .._case.changes import changes_since
from .._io import layout, sweep_folder
from .._io.folder import Busy, Folder
from .._io.layout import Record
from .._simulation.interruption import GRACE, cause_of, limited
from .._simulation.state import State
from .._solvers.linear import restored
from . import run
from .terminal import failure_text, say_here, warnings_shown

_HEARTBEAT = 60.0  # seconds between the lines that show a long run to be alive


class Task(NamedTuple):
    """One run of a sweep, as it is handed to a worker."""

    label: str
    source: str
    text: str  # the case file as the sweep found it, which later edits leave alone
    overrides: list[str]
    folder: Path
    is_mine: bool = True  # and not left to another part of the sweep
    overwrite: bool = False
    digest: str = ""  # of the files that the case read when it was checked

    def case(self, comm: MPI.Comm) -> Case:
        resumed = None if self.overwrite else self.folder
        return Case(comm, self.source, self.overrides, self.text, resumed=resumed)


@dataclass
class Outcome:
    """What came of checking or running a task."""

    status: str = "waiting"  # as in sweep.csv, or "refused", or "busy" if another job has the run
    mistakes: tuple[str, ...] = ()
    warnings: list[str] = field(default_factory=list)
    end: float = 0.0  # the case's time.end
    digest: str = ""
    record: Record = field(default_factory=dict)
    signal: int = 0  # the one that interrupted the run


@contextmanager
def _recording_outcome(comm: MPI.Comm, if_bad_input: str) -> Iterator[Outcome]:
    """Catch failures and warnings in an outcome, and restore PETSc's options for the next task."""
    with warnings_shown(at_once=False) as warnings, restored():
        outcome = Outcome(warnings=warnings)
        try:
            with limited(0 if comm.size == 1 else math.inf, GRACE):
                yield outcome
        except (KeyboardInterrupt, SystemExit) as error:
            if (cause := cause_of(error)) is None:
                raise
            outcome.status, outcome.signal = "waiting", cause.number
        except InputError as error:
            outcome.status = "busy" if isinstance(error, Busy) else if_bad_input
            outcome.mistakes = error.problems
        except Exception as error:
            if comm.size > 1 and not isinstance(error, RunError):
                raise  # it may be this rank's alone, and the others would wait for ever
            outcome.status, outcome.mistakes = "failed", (failure_text(error),)


def _digest(case: Case) -> str:
    return on_root(case.comm, lambda: hashlib.sha256(b"".join(case.files().values())).hexdigest())


def _refuse_changes(case: Case, folder: Path) -> None:
    """Raise InputError if the folder holds the results of a different case."""
    record = layout.read_record(folder, sweep_folder.RUN_SHAPE)
    if record is None:
        return
    is_done = sweep_folder.status(folder, case.end) not in sweep_folder.UNFINISHED
    changes = changes_since(folder, case.files(), is_done)
    if record["time"] > case.end * (1 + 1e-12):
        changes.append(f"its run is past time.end = {case.end:g}")
    if changes:
        raise InputError(
            f"the sweep's folder has results of another case: {'; '.join(changes)}. Undo that, "
            "choose another folder with -o, or start all runs anew with --overwrite."
        )


def check(comm: MPI.Comm, task: Task) -> Outcome:
    """Check a task's case. One that is yet to start in this job is checked on its mesh too."""
    with _recording_outcome(comm, "refused") as outcome:
        case = task.case(comm)
        outcome.end, outcome.digest = case.end, _digest(case)
        if not task.overwrite:
            on_root(comm, lambda: _refuse_changes(case, task.folder))
            outcome.status = on_root(comm, lambda: sweep_folder.status(task.folder, case.end))
        if task.is_mine and outcome.status == "waiting":
            case.simulation(case.region.domain())
    return outcome


def clear(folder: Path) -> None:
    """Remove the run that a folder holds, and leave all other files."""
    if folder.exists():
        taken = Folder(folder, may_reuse=True)
        try:
            taken.clear()
            with layout.writing(folder):
                (folder / layout.RECORD).unlink(missing_ok=True)
            sweep_folder.note_failure(folder, None)
        finally:
            taken.release()


class _Heartbeat:
    """Prints a line now and then, since several runs cannot share one progress bar."""

    def __init__(self, case: Case, label: str) -> None:
        self._case, self._label, self._due = case, label, time.monotonic() + _HEARTBEAT

    def __call__(self, state: State) -> None:
        if self._case.comm.rank == 0 and time.monotonic() > self._due:
            self._due = time.monotonic() + _HEARTBEAT
            say_here(f"  {self._label}: at t = {state.time:.4g} of {self._case.end:g}")


def perform(comm: MPI.Comm, task: Task) -> Outcome:
    """Start the run, or go on with it."""
    began = time.monotonic()
    with _recording_outcome(comm, "failed") as outcome:
        case = task.case(comm)
        status = on_root(comm, lambda: sweep_folder.status(task.folder, case.end))
        if status not in sweep_folder.UNFINISHED:
            raise Busy("another job has done it since the check.")
        if task.digest and task.digest != _digest(case):
            raise InputError(
                "a file that the case reads has changed since the sweep began. Restore it, or "
                "start all runs anew with --overwrite."
            )
        on_root(comm, lambda: sweep_folder.note_failure(task.folder, None))
        request = run.Request(task.folder, False, True, outcome.warnings, began)
        outcome.record, outcome.signal = run.solve(case, request, _Heartbeat(case, task.label))
        outcome.status = comm.bcast(outcome.record.get("status"))
    return outcome


def lost(task: Task) -> Outcome:
    return Outcome("failed", ("its process died. If memory ran out, lower -j.",))
