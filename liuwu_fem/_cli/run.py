"""`liuwu run`."""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

from .._algebra.options import take_unused
from .._case.case import Case
from .._parallel import largest, on_root, together, warn
from .._results.folder import refuse_taken
from .._results.writer import Origin, Writer, writer_for
from .._time.evolution import Evolution
from .._time.simulation import evolution_of
from . import summary
from .terminal import Progress, say, signals_noted, warnings_shown


def _march(case: Case, evolution: Evolution, writer: Writer, signals: list[int]) -> int:
    """Step to the end, or to a signal, whose number is returned."""
    first = evolution.point.step
    progress = Progress(evolution.point.time, case.end)
    due = time.monotonic() + case.checkpoint_seconds
    try:
        for state in evolution.run(case.end, case.times, case.steady):
            writer.write(state)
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
        progress.close()
    return 0


def execute(options: argparse.Namespace) -> int:
    comm, began = MPI.COMM_WORLD, time.monotonic()
    with warnings_shown() as warnings:
        case = Case(comm, options.case, options.set)
        folder = options.output or Path("runs", case.name)
        on_root(comm, lambda: refuse_taken(folder, options.resume or options.overwrite))
        if options.resume:
            case.resuming_in(folder)
        simulation = case.simulation(case.region.domain())
        evolution = evolution_of(simulation)
        with together(comm):
            files = case.files() if comm.rank == 0 else {}
        origin = Origin(case.name, case.tables, files, warnings, began, case.end)
        with (
            signals_noted() as signals,
            writer_for(origin, simulation, folder, options.overwrite, options.resume) as writer,
        ):
            for line in summary.opening(case, simulation):
                say(line)
            if evolution.point.step:
                say(f"  resumed at t = {evolution.point.time:g}, step {evolution.point.step}")
            signal = _march(case, evolution, writer, signals)
            origin.was_interrupted = bool(signal)
    for line in summary.closing(origin.record, folder) if comm.rank == 0 else ():
        say(line)
    return 128 + signal if signal else 0
