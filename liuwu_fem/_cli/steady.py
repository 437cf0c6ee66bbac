"""`liuwu steady`, which finds a steady state of a case, and its leading modes."""

import argparse
import shlex
import time
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from .._base.parallel import on_root, only_on_root
from .._base.text import counted, duration
from .._case import bundled
from .._case.case import Case
from .._io.folder import refuse_taken
from .._io.layout import Record
from .._io.writer import Origin, writer_for
from .._simulation.interruption import cause_of, interruptible
from .._simulation.simulation import loop_of, search_for
from .run import in_space, opening
from .terminal import say, warnings_shown


def closing(result: Record, folder: Path) -> Iterator[str]:
    count, took = result["unstable"], duration(result["timings"]["total"])
    kind = f"state with {counted(count, 'growing mode')}" if count else "stable state"
    yield f"Found a {kind} in {counted(result['step'], 'step')}, in {took}"
    if "model" in result["settings"] or any(result["energy"].values()):
        yield f"  energy  {result['energy']['start']:.7g} -> {result['energy']['end']:.7g}"
    rates = (f"{a:.6g}{b:+.6g}i" if b else f"{a:.6g}" for a, b in result["eigenvalues"])
    marked = (own + " (neutral)" * (i in result["neutral"]) for i, own in enumerate(rates, 1))
    yield f"  rates   {', '.join(marked)}"
    if barriers := result.get("barriers"):
        heights = ("unknown" if own is None else f"{own:.7g}" for own in barriers)
        yield f"  barriers {' and '.join(heights)}"
    yield from in_space(result)
    yield f"To see it: liuwu plot {shlex.quote(str(folder))}"


def execute(options: argparse.Namespace) -> int:
    comm, began = MPI.COMM_WORLD, time.monotonic()
    with warnings_shown() as warnings:
        name = on_root(comm, lambda: bundled.name_of(bundled.locate(options.case)))
        folder = options.output or Path("runs", f"{name}-steady")
        case = Case(comm, options.case, options.set)
        on_root(comm, lambda: refuse_taken(folder, options.overwrite))
        simulation = case.simulation(case.domain_table.domain())
        heading = next(opening(case, simulation))
        search = search_for(simulation, options.unstable, options.modes, case.end)
        origin = Origin(
            case.name, case.tables, only_on_root(comm, case.files) or {}, warnings, began
        )
        say(heading)
        due = time.monotonic() + 2
        try:
            with writer_for(origin, simulation, folder, options.overwrite, False) as writer:
                for state in interruptible(loop_of(simulation), search.states()):
                    writer.write(state)
                    if (now := time.monotonic()) > due:
                        energy = f"  E = {state.energy:.7g}" if state.energy else ""
                        say(f"  step {state.step}  dt = {state.dt:<8.2g}{energy}")
                        due = now + min(max(2.0, (now - began) / 4), 60.0)
        except (KeyboardInterrupt, SystemExit) as error:
            if (cause := cause_of(error)) is None:
                raise
            say(f"Stopped short of a steady state. To go on, give initial.from = {folder}.")
            return 128 + cause.number
    if comm.rank == 0:
        say("\n".join(closing(origin.record, folder)))
    return 0
