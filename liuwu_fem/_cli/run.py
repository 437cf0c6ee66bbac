"""`liuwu run`, which runs one case into a folder."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from .._algebra.options import take_unused
from .._case import bundled
from .._case.case import Case
from .._parallel import largest, on_root, together, warn
from .._results.folder import refuse_taken
from .._results.layout import Record
from .._results.writer import Origin, Writer, writer_for
from .._time.evolution import Evolution
from .._time.progress import Progress
from .._time.simulation import evolution_of
from .._time.state import State
from . import summary
from .interruptions import signals_noted
from .terminal import say, warnings_shown


class Request(NamedTuple):
    """Where a case is to run, and what its record needs to know."""

    folder: Path
    overwrite: bool
    resume: bool
    warnings: list[str]  # those so far; the list goes on growing
    began: float


Watcher = Callable[[State], None]


def _march(
    case: Case, evolution: Evolution, writer: Writer, signals: list[int], watcher: Watcher | None
) -> int:
    """Step until the end or a signal. Return the signal's number, or else 0."""
    first = evolution.point.step
    progress = Progress(evolution.point.time, case.end)
    due = time.monotonic() + case.checkpoint_seconds
    try:
        for state in evolution.run(case.end, case.times, case.steady, case.stop):
            writer.write(state)
            if watcher:
                watcher(state)
            else:
                progress.show(state.step, state.time, state.dt, state.energy)
            if state.step == first + 1:
                for name in take_unused(case.comm):
                    warn(case.comm, f"nothing used -{name} of PETSC_OPTIONS. Check its name.")
            signal, is_due = largest(
                case.comm, [signals[0] if signals else 0, time.monotonic() > due]
            )
            if signal:
                return int(signal)
            if is_due:
                writer.checkpoint()
                due = time.monotonic() + case.checkpoint_seconds
    finally:
        if not watcher:
            progress.close()
    return 0


def solve(case: Case, request: Request, watcher: Watcher | None = None) -> tuple[Record, int]:
    """Run a case. Return its record, which only rank 0 has, and the signal that ended it or 0.

    If there is a `watcher`, it is called with each state, and nothing is printed.
    """
    comm, folder = case.comm, request.folder
    on_root(comm, lambda: refuse_taken(folder, request.resume or request.overwrite))
    simulation = case.simulation(case.region.domain())
    evolution = evolution_of(simulation)
    with together(comm):
        files = case.files() if comm.rank == 0 else {}
    origin = Origin(case.name, case.tables, files, request.warnings, request.began, case.end)
    with (
        signals_noted() as signals,
        writer_for(origin, simulation, folder, request.overwrite, request.resume) as writer,
    ):
        if not watcher:
            for line in summary.opening(case, simulation):
                say(line)
            if evolution.point.step:
                say(f"  resumed at t = {evolution.point.time:g}, step {evolution.point.step}")
        signal = _march(case, evolution, writer, signals, watcher)
        origin.was_interrupted = bool(signal)
    return origin.record, signal


def execute(options: argparse.Namespace) -> int:
    comm, began = MPI.COMM_WORLD, time.monotonic()
    with warnings_shown() as warnings:
        name = on_root(comm, lambda: bundled.name_of(bundled.locate(options.case)))
        folder = options.output or Path("runs", name)
        case = Case(comm, options.case, options.set, resumed=folder if options.resume else None)
        request = Request(folder, options.overwrite, options.resume, warnings, began)
        record, signal = solve(case, request)
    for line in summary.closing(record, folder) if comm.rank == 0 else ():
        say(line)
    return 128 + signal if signal else 0
