"""Writing branches into their folder as they are found, so that an interruption loses nothing."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from .._base.errors import RunError
from .._base.parallel import only_on_root
from .._simulation.branches import Branches, Row
from .._simulation.interruption import answer, cause_of
from .._simulation.simulation import loop_of
from . import branch_folder, layout
from .branch_folder import STATE_NAME, STATES
from .folder import clear_run
from .layout import Record
from .record import plain
from .sweep_folder import CURE
from .writer import Origin, writer_for

_PATIENCE = 20  # the time between two writings of the table, in units of the time for one


def clear(folder: Path) -> None:
    """Remove what an earlier command has found, and leave all other files."""
    with layout.writing(folder, CURE):
        for state in (own for own in (folder / STATES).glob("*") if STATE_NAME.fullmatch(own.name)):
            clear_run(state)
            (state / layout.LOCK).unlink(missing_ok=True)
            for emptied in (state / layout.SNAPSHOTS, state):
                with suppress(OSError):
                    emptied.rmdir()
        figures = [Path(name).name for name in layout.figures(folder)]
        for name in (branch_folder.TABLE, branch_folder.EVENTS, *figures, layout.FIGURES):
            (folder / name).unlink(missing_ok=True)


class BranchWriter:
    """Keeps a folder equal to some branches. Every rank must make the same calls."""

    def __init__(
        self,
        comm: MPI.Comm,
        branches: Branches,
        folder: Path,
        heading: Record,
        origin_at: Callable[[float], Origin],
    ) -> None:
        """`heading` has the entries of branch.json that are known from the start."""
        self._comm, self._branches, self._folder = comm, branches, folder
        self._heading, self._origin_at = heading, origin_at
        self._names, self._due = dict[Row, str](), 0.0

    def _save(self, row: Row, what: str) -> None:
        assert row.saved
        name, origin = f"{len(self._names) + 1}-{what}", self._origin_at(row.point.value)
        with writer_for(origin, row.saved, self._folder / STATES / name, False, False) as writer:
            writer.write(loop_of(row.saved).state())
            self._names[row] = name

    def _publish(self, status: str, message: str = "") -> None:
        began, branches, names = time.monotonic(), self._branches, self._names
        events = [
            {
                "kind": row.point.kind,
                "value": row.point.value,
                "branch": row.branch,
                "states": [names[own] for own in (row, row.partner) if own in names],
            }
            for row in branches.events
        ]
        ends = [names.get(rows[-1]) for rows in branches.rows if rows]
        outcome = {"status": status, "message": message, "space_error": branches.space_error}
        record = plain(self._heading | outcome | {"events": events, "ends": ends})
        branch_folder.write_record(self._folder, record)
        if table := branches.table():
            branch_folder.write_table(self._folder / branch_folder.TABLE, table)
        self._due = began + _PATIENCE * (time.monotonic() - began)

    def write(self, row: Row) -> None:
        """Take note of a row that is new, or whose state is now to be kept."""
        for own in filter(None, (row, row.partner)):
            if own.saved and own not in self._names:
                self._save(own, row.point.kind or "end")
        is_due = bool(row.saved) or time.monotonic() > self._due
        only_on_root(self._comm, lambda: self._publish("running") if is_due else None)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Claim the folder and clear it. At the end, record how the work has ended."""
        with ExitStack() as held:

            def begin() -> None:
                held.enter_context(branch_folder.claimed(self._folder))
                self._publish("running")
                clear(self._folder)

            only_on_root(self._comm, begin)
            try:
                yield
            except BaseException as error:
                answer()  # a second signal must not cut this short
                ending = ("interrupted", "") if cause_of(error) else ("failed", str(error))
                if self._comm.rank == 0:
                    with suppress(RunError):
                        self._publish(*ending)
                raise
            only_on_root(self._comm, lambda: self._publish("finished"))
