"""`liuwu branch`, which follows steady states, for one case or for each combination of values."""

import argparse
import shlex
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from signal import SIGTERM
from typing import NamedTuple

from mpi4py import MPI

from .._base.errors import InputError, RunError, brief
from .._base.parallel import largest, on_root, only_on_root
from .._base.text import counted, duration
from .._case import bundled
from .._case.case import Case
from .._case.document import read_case
from .._io import branch_folder, branch_writer, sweep_folder
from .._io.diagram import read_diagram
from .._simulation.branches import Row
from .._simulation.interruption import answer, cause_of, signals_noted
from .._studies import following
from .._studies.following import Request
from .._studies.outcomes import Outcome, lost, merged_remarks, recording_outcome
from .._studies.variations import combinations, meaning
from .._studies.workers import Work, workers_for
from .run import opening
from .terminal import complain, say, say_here, warnings_shown

_HEARTBEAT = 60.0  # the most seconds between two lines of progress


def _taken(folder: Path) -> InputError:
    return InputError(
        f"{folder} holds another diagram. Choose another folder with -o, or replace it with "
        "--overwrite."
    )


class Task(NamedTuple):
    """One diagram, as it is handed to a worker."""

    label: str
    source: str
    text: str  # the case file as the command found it
    overrides: list[str]
    request: Request
    folder: Path
    overwrite: bool

    def case(self, comm: MPI.Comm) -> Case:
        first = self.request.key, self.request.ends[0]
        return Case(comm, self.source, [*self.overrides, first], self.text)

    def digest(self, case: Case) -> str:
        return case.digest(repr(self.request))

    def is_done(self, comm: MPI.Comm, digest: str) -> bool:
        """Whether the folder has all the results already. Refuse it if it has others."""
        folder = self.folder

        def look() -> bool:
            branch_folder.refuse_foreign(folder)
            if self.overwrite or not branch_folder.is_diagram(folder):
                return False
            if (record := branch_folder.read_record(folder) or {}).get("digest") != digest:
                raise _taken(folder)
            return bool(record["status"] == "finished")

        return on_root(comm, look)


def _request(options: argparse.Namespace) -> Request:
    key, _, span = options.follow.partition("=")
    key = ".".join(part.strip() for part in key.split("."))
    try:
        first, last = map(float, span.replace("−", "-").split(":"))
    except ValueError:
        raise InputError(
            f"--follow {brief(options.follow)} must read KEY=FROM:TO, with a point in any decimal, "
            "as in parameters.h=0.3:1.1."
        ) from None
    following.require_followable(key)
    for flag, given in (("--set", options.set), ("--vary", options.vary)):
        if any(meaning(own.partition("=")[0].strip()) == meaning(key) for own in given):
            raise InputError(f"{key} is given to both --follow and {flag}. Keep one.")
    return Request(key, (first, last), options.switch, options.unstable).checked()


class _Progress:
    """Prints each event, and now and then the latest point."""

    def __init__(self, key: str, label: str, comm: MPI.Comm) -> None:
        self._key, self._label, self._is_root = key, label, comm.rank == 0
        self._began = time.monotonic()
        self._due = self._began + (_HEARTBEAT if label else 2.0)

    def __call__(self, row: Row | None) -> None:
        place, now = f"{self._key} = {row.point.value:.6g}" if row else "", time.monotonic()
        if row and row.point.kind and not self._label:
            line = f"{row.point.kind:<11} at {place}, on branch {row.branch}"
        elif now < self._due:
            return
        elif row:
            growing = counted(row.point.unstable, "growing mode")
            line = f"branch {row.branch} has reached {place}, with {growing}"
        else:
            line = "looking for the first steady state"
        self._due = now + (
            _HEARTBEAT if self._label else min(max(2.0, (now - self._began) / 4), _HEARTBEAT)
        )
        if self._is_root:
            say_here(f"  {self._label}{': ' * bool(self._label)}{line}")


def _follow(task: Task, case: Case, digest: str, warnings: list[str]) -> None:
    study = following.of_case(case, task.request, warnings)
    if not task.label:
        say(next(opening(case, study.simulation)))
    heading = {"name": case.name, "digest": digest, "warnings": warnings}
    study.run(task.folder, _Progress(task.request.key, task.label, case.comm), heading)


def check(comm: MPI.Comm, task: Task) -> Outcome:
    with recording_outcome(comm, "refused") as outcome:
        outcome.digest = task.digest(case := task.case(comm))
        if task.is_done(comm, outcome.digest):
            outcome.status = "finished"
        else:
            following.of_case(case, task.request, [])
    return outcome


def perform(comm: MPI.Comm, task: Task) -> Outcome:
    with recording_outcome(comm, "failed") as outcome:
        case = task.case(comm)
        _follow(task, case, task.digest(case), outcome.warnings)
        outcome.status = "finished"
    return outcome


def _summary(folder: Path, seconds: float) -> str:
    diagram = read_diagram(folder)
    points, events = (
        counted(len(diagram.table.get("event", ())), "point"),
        counted(len(diagram.events), "event"),
    )
    error = 100 * diagram.space_error
    table = folder / (branch_folder.EVENTS if diagram.varied else branch_folder.TABLE)
    return (
        f"Found {points} with {events}, in {duration(seconds)}\n"
        f"  space   the mesh's error is up to {error:.2g}% of the interfaces' energy\n"
        f"The table is {table}\nTo see it: liuwu plot {shlex.quote(str(folder))}"
    )


def _one(comm: MPI.Comm, task: Task) -> int:
    """Follow one case, and return the number of any signal that stopped it."""
    with warnings_shown() as warnings:
        digest = task.digest(case := task.case(comm))
        if task.is_done(comm, digest):
            say(f"{task.folder} has this diagram already. To find it anew, give --overwrite.")
            return 0
        try:
            _follow(task, case, digest, warnings)
        except (KeyboardInterrupt, SystemExit) as error:
            if (cause := cause_of(error)) is None:
                raise
            return cause.number
    return 0


def _refuse_other_keys(folder: Path, key: str, varied: Sequence[str], overwrite: bool) -> None:
    branch_folder.refuse_foreign(folder)
    if branch_folder.is_diagram(folder) and not overwrite:
        old = read_diagram(folder)
        if (old.key, {*old.varied}) != (key, {*varied}):
            raise _taken(folder)


def _many(comm: MPI.Comm, whole: Task, options: argparse.Namespace) -> int:
    """Follow each combination, and return the number of any signal that stopped that."""
    planned, folder = combinations(options.vary), whole.folder
    members, key = [member for member, _ in planned], whole.request.key
    tasks = [
        whole._replace(
            label=sweep_folder.label(member.values),
            overrides=whole.overrides + overrides,
            folder=folder / member.folder,
        )
        for member, overrides in planned
    ]
    on_root(comm, lambda: _refuse_other_keys(folder, key, [*members[0].values], whole.overwrite))
    record = {"key": key, "range": whole.request.ends, "members": sweep_folder.listed(members)}

    def report(task: Task, outcome: Outcome) -> None:
        found = branch_folder.read_record(task.folder) or {"events": []}
        events = ", ".join(f"{own['kind']} at {own['value']:.6g}" for own in found["events"])
        trouble = f"; failed: {' '.join(outcome.mistakes)}" if outcome.mistakes else ""
        say_here(
            f"  {task.label}: {events or 'no events'}{trouble}{'; stopped' * bool(outcome.signal)}"
        )
        if comm.size == 1:  # else the groups would write at the same time
            with suppress(RunError):  # the last writing reports it
                branch_folder.write_events(folder, key, members)

    def begin() -> None:
        held.enter_context(branch_folder.claimed(folder))
        branch_folder.write_record(folder, record | {"status": "running"})
        branch_writer.clear(folder)
        for task in left:  # so that a kill never leaves old and new mixed
            if task.overwrite and branch_folder.is_diagram(task.folder):
                empty = {"key": key, "status": "waiting", "space_error": 0.0, "events": []}
                branch_folder.write_record(task.folder, empty | {"digest": digests[task.label]})
                branch_writer.clear(task.folder)

    with (
        signals_noted() as signals,
        closing(workers_for(comm, options.jobs, signals)) as workers,
        ExitStack() as held,
    ):
        say(f"Checking {counted(len(tasks), 'case')}")
        checks = workers.each(Work(check, lost), tasks)
        if len(checks) < len(tasks) or any(own.signal for own in checks.values()):
            answer()
            return max(signals, default=SIGTERM)
        if mistakes := [
            (tasks[i].label, p) for i, own in sorted(checks.items()) for p in own.mistakes
        ]:
            raise InputError(*merged_remarks(mistakes, len(tasks)))
        left = [task for i, task in enumerate(tasks) if checks[i].status != "finished"]
        digests = {task.label: checks[i].digest for i, task in enumerate(tasks)}
        only_on_root(comm, begin)
        say(f"Following {len(left)} of {len(tasks)}, {min(workers.most, len(left))} at a time")
        outcomes = workers.each(Work(perform, lost, report), left, folder)
        answer()
        noted = [*signals, *(own.signal for own in outcomes.values()), 0]
        signal = int(largest(comm, max(noted))[0])
        failed = [left[i].label for i, own in outcomes.items() if own.status == "failed"]
        status = "interrupted" if signal else "failed" if failed else "finished"
        only_on_root(comm, lambda: branch_folder.write_events(folder, key, members))
        only_on_root(comm, lambda: branch_folder.write_record(folder, record | {"status": status}))
    remarks = [
        (left[i].label, text) for i, own in sorted(outcomes.items()) for text in own.warnings
    ]
    for line in merged_remarks(remarks, len(tasks)) if comm.rank == 0 else ():
        complain(f"warning: {line}")
    if failed and not signal:
        raise RunError(
            f"{len(failed)} of {len(tasks)} diagrams are incomplete, first that with {failed[0]}. "
            f"What was found is in {folder}."
        )
    return signal


def execute(options: argparse.Namespace) -> int:
    comm, began, request = MPI.COMM_WORLD, time.monotonic(), _request(options)
    if options.jobs is not None and (options.jobs < 1 or not options.vary):
        raise InputError(
            "-j says how many values of --vary to follow at a time. Give both, or neither."
        )
    path = on_root(comm, lambda: bundled.locate(options.case))
    text = on_root(comm, lambda: read_case(path))
    folder = options.output or Path("runs", f"{bundled.name_of(path)}-branch")
    task = Task("", options.case, text, options.set, request, folder, options.overwrite)
    if signal := _many(comm, task, options) if options.vary else _one(comm, task):
        say(f"Stopped. Whatever was found is in {folder}.")
        return 128 + signal
    say(only_on_root(comm, lambda: _summary(folder, time.monotonic() - began)) or "")
    return 0
