"""`liuwu sweep`, which checks and then runs a case for each combination of some values."""

import argparse
import re
import shlex
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from signal import SIGTERM
from typing import NamedTuple

from mpi4py import MPI

from .._base.errors import InputError, RunError, brief
from .._base.parallel import largest, on_root
from .._base.text import counted, duration
from .._case import bundled
from .._case.case import Case
from .._case.document import changes_since, read_case
from .._io import layout, sweep_folder
from .._io.folder import Busy, clear_run
from .._io.sweep_folder import UNFINISHED, Member
from .._simulation.interruption import answer, signals_noted
from .._simulation.state import State
from .._studies.outcomes import Outcome, lost, merged_remarks, recording_outcome
from .._studies.variations import combinations
from .._studies.workers import Work, Workers, workers_for
from . import run
from .terminal import complain, say, say_here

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
    with recording_outcome(comm, "refused") as outcome:
        case = task.case(comm)
        outcome.end, outcome.digest = case.end, case.digest()
        if not task.overwrite:
            on_root(comm, lambda: _refuse_changes(case, task.folder))
            outcome.status = on_root(comm, lambda: sweep_folder.status(task.folder, case.end))
        if task.is_mine and outcome.status == "waiting":
            case.simulation(case.domain_table.domain())
    return outcome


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
    with recording_outcome(comm, "failed") as outcome:
        case = task.case(comm)
        status = on_root(comm, lambda: sweep_folder.status(task.folder, case.end))
        if status not in sweep_folder.UNFINISHED:
            raise Busy("another job has done it since the check.")
        if task.digest and task.digest != case.digest():
            raise InputError(
                "a file that the case reads has changed since the sweep began. Restore it, or "
                "start all runs anew with --overwrite."
            )
        on_root(comm, lambda: sweep_folder.note_failure(task.folder, None))
        request = run.Request(task.folder, False, True, outcome.warnings, began)
        outcome.record, outcome.signal = run.solve(case, request, _Heartbeat(case, task.label))
        outcome.status = comm.bcast(outcome.record.get("status"))
    return outcome


def _indices_of_part(part: str, count: int) -> range:
    """The runs that `--part` stands for."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", part)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--part {brief(part)} must read K/N with K from 1 to N, as in 3/8.")
    return range(int(match[1]) - 1, count, int(match[2]))


class _Sweep:
    """One call of the command. Every rank takes part."""

    def __init__(self, comm: MPI.Comm, options: argparse.Namespace) -> None:
        self._comm, self._warned, self._table_due = comm, set[str](), 0.0
        path = on_root(comm, lambda: bundled.locate(options.case))
        text = on_root(comm, lambda: read_case(path))
        self._name = bundled.name_of(path)
        self.folder: Path = options.output or Path("runs", f"{self._name}-sweep")
        planned = combinations(options.vary)
        self._members: list[Member] = [member for member, _ in planned]
        mine = _indices_of_part(options.part, len(planned))
        if options.overwrite and len(mine) < len(planned):
            raise InputError(
                "--overwrite with --part would leave old runs among new ones. Remove the folder "
                "first, or choose another with -o."
            )
        self._tasks = [
            Task(
                sweep_folder.label(member.values),
                options.case,
                text,
                options.set + overrides,
                self.folder / member.folder,
                place in mine,
                options.overwrite,
            )
            for place, (member, overrides) in enumerate(planned)
        ]
        keys = list(self._members[0].values)
        on_root(comm, lambda: sweep_folder.refuse_taken(self.folder, keys, options.overwrite))

    def _warn(self, tasks: Sequence[Task], outcomes: dict[int, Outcome]) -> None:
        remarks = [
            (tasks[place].label, text)
            for place, outcome in sorted(outcomes.items())
            for text in outcome.warnings
            if text not in self._warned
        ]
        self._warned.update(text for _, text in remarks)
        if self._comm.rank == 0:
            for line in merged_remarks(remarks, len(self._tasks)):
                complain(f"warning: {line}")

    def check(self, workers: Workers) -> list[Task] | None:
        """Check every run, and write nothing. Return those left to do, or None after a signal."""
        tasks = self._tasks
        say(f"{self._name}: checking {counted(len(tasks), 'case')}")
        outcomes = workers.each(Work(check, lost), tasks)
        if len(outcomes) < len(tasks) or any(outcome.signal for outcome in outcomes.values()):
            return None
        checked = [(task, outcomes[place]) for place, task in enumerate(tasks)]
        mistakes = [(t.label, p) for t, o in checked if o.status == "refused" for p in o.mistakes]
        if mistakes:
            raise InputError(*merged_remarks(mistakes, len(tasks)))
        self._warn(tasks, outcomes)
        self._members = [m._replace(end=outcomes[k].end) for k, m in enumerate(self._members)]
        return [
            task._replace(digest=outcome.digest)
            for task, outcome in checked
            if task.is_mine and outcome.status in UNFINISHED
        ]

    def _prepare(self, left: Sequence[Task]) -> None:
        """Remove all overwritten runs first, so that a kill never leaves old and new mixed."""
        for task in left:
            if task.overwrite:
                clear_run(task.folder)
        sweep_folder.write_record(self.folder, self._name, self._members)
        sweep_folder.write_table(self.folder, self._members)

    def run(self, workers: Workers, left: Sequence[Task], signals: list[int]) -> None:
        def report(task: Task, outcome: Outcome) -> None:
            if outcome.signal:
                signals.append(outcome.signal)
            say_here(f"  {task.label}: {_described(outcome)}")
            if outcome.status == "failed":
                sweep_folder.note_failure(task.folder, " ".join(outcome.mistakes))
            self._update_table()

        on_root(self._comm, lambda: self._prepare(left))
        at_once, ranks = min(workers.most, len(left)), self._comm.size
        if left:
            shared = f", on {ranks} ranks in all" if ranks > 1 else ""
            say(f"Running {len(left)} of {len(self._tasks)}, {at_once} at a time{shared}")
        work = Work(perform, lost, report)
        self._warn(left, workers.each(work, left, self.folder))

    def _update_table(self) -> None:
        """Rewrite sweep.csv if that is due. It reads every run, so a large sweep does it seldom."""
        if (began := time.monotonic()) > self._table_due:
            with suppress(RunError):  # the last writing reports it
                sweep_folder.write_table(self.folder, self._members)
            self._table_due = began + 30 * (time.monotonic() - began)

    def close(self) -> tuple[Counter[str], list[Task]]:
        """Write the table. Return how many runs have each status, and this job's failed runs."""
        states = on_root(self._comm, lambda: sweep_folder.write_table(self.folder, self._members))
        pairs = zip(self._tasks, states, strict=True)
        return Counter(states), [task for task, s in pairs if task.is_mine and s == "failed"]


def _described(outcome: Outcome) -> str:
    if outcome.status == "busy":
        return "left to another job"
    if outcome.status == "waiting":
        return "stopped before its first step"
    if outcome.mistakes:
        return f"failed: {' '.join(outcome.mistakes)}"
    reached, seconds = outcome.record["time"], outcome.record["timings"]["total"]
    return f"{outcome.status} at t = {reached:g}, in {duration(seconds)}"


def execute(options: argparse.Namespace) -> int:
    comm, began = MPI.COMM_WORLD, time.monotonic()
    sweep = _Sweep(comm, options)
    with signals_noted() as signals, closing(workers_for(comm, options.jobs, signals)) as workers:
        if (left := sweep.check(workers)) is not None:
            sweep.run(workers, left, signals)
        answer()
        signal = int(largest(comm, signals[0] if signals else 0)[0])
        if left is None:
            say("Stopped while checking. Nothing was written.")
            return 128 + (signal or SIGTERM)  # a worker alone may have been sent it
        counts, failed = sweep.close()
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    say(f"After {duration(time.monotonic() - began)}: {tally}")
    say(f"The table is {sweep.folder / sweep_folder.TABLE}")
    if signal:
        say("To go on, repeat the command.")
        return 128 + signal
    if counts.keys() - UNFINISHED:
        say(f"To see it: liuwu plot {shlex.quote(str(sweep.folder))}")
    if failed:
        raise RunError(
            f"{len(failed)} of {counts.total()} runs failed, as {sweep_folder.FAILURE} in each "
            f"one's folder explains. The first is {failed[0].folder}. Repeating the command tries "
            "them again."
        )
    return 0
