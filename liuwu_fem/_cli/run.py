"""`liuwu run`, which runs one case into a folder."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from .._base.parallel import anywhere, on_root, only_on_root, warn
from .._case import bundled
from .._case.case import Case
from .._io.folder import refuse_taken
from .._io.layout import Record
from .._io.writer import Origin, Writer, writer_for
from .._simulation.interruption import answer, cause_of, interruptible, limited
from .._simulation.loop import TimeLoop
from .._simulation.progress import Progress
from .._simulation.simulation import loop_of
from .._simulation.state import State
from .._solvers.linear import take_unused
from . import summary
from .terminal import say, warnings_shown


class Request(NamedTuple):
    """Where a case is to run, and what its record needs to know."""

    folder: Path
    overwrite: bool
    resume: bool
    warnings: list[str]  # those so far; the list goes on growing
    began: float


Watcher = Callable[[State], None]


def _step_to_end(case: Case, loop: TimeLoop, writer: Writer, watcher: Watcher | None) -> None:
    first = loop.current.step
    progress = Progress(loop.current.time, case.end)
    due = time.monotonic() + case.checkpoint_seconds
    states = loop.run(case.end, case.times, case.steady, case.stop)
    try:
        for state in interruptible(loop, states):
            writer.write(state)
            if watcher:
                watcher(state)
            else:
                progress.show(state.step, state.time, state.dt, state.energy)
            if state.step == first + 1:
                for name in take_unused(case.comm):
                    warn(case.comm, f"nothing used -{name} of PETSC_OPTIONS. Check its name.")
            if anywhere(case.comm, time.monotonic() > due):
                writer.checkpoint()
                due = time.monotonic() + case.checkpoint_seconds
    finally:
        if not watcher:
            progress.close()


def solve(case: Case, request: Request, watcher: Watcher | None = None) -> tuple[Record, int]:
    """Run a case. Return its record, which only rank 0 has, and the signal that ended it or 0.

    If there is a `watcher`, it is called with each state, and nothing is printed.
    """
    comm, folder = case.comm, request.folder
    on_root(comm, lambda: refuse_taken(folder, request.resume or request.overwrite))
    simulation = case.simulation(case.region.domain())
    loop = loop_of(simulation)
    files = only_on_root(comm, case.files) or {}
    origin = Origin(case.name, case.tables, files, request.warnings, request.began, case.end)
    with limited():  # a signal waits until the folder is ready for a checkpoint
        writer = writer_for(origin, simulation, folder, request.overwrite, request.resume)
        try:
            with writer:
                if not watcher:
                    for line in summary.opening(case, simulation):
                        say(line)
                    if loop.current.step:
                        say(f"  resumed at t = {loop.current.time:g}, step {loop.current.step}")
                _step_to_end(case, loop, writer, watcher)
        except (KeyboardInterrupt, SystemExit) as error:
            if (cause := cause_of(error)) is None:
                raise
            return origin.record, cause.number
        answer()
    return origin.record, 0


def execute(options: argparse.Namespace) -> int:
    comm, began = MPI.COMM_WORLD, time.monotonic()
    with warnings_shown() as warnings:
        name = on_root(comm, lambda: bundled.name_of(bundled.locate(options.case)))
        folder = options.output or Path("runs", name)
        case = Case(comm, options.case, options.set, resumed=folder if options.resume else None)
        request = Request(folder, options.overwrite, options.resume, warnings, began)
        record, signal = solve(case, request)
    if comm.rank == 0:
        say("\n".join(summary.closing(record, folder)))
    return 128 + signal if signal else 0
