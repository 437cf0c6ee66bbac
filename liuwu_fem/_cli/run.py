"""`liuwu run`, which runs one case into a folder, and the lines with which it opens and closes."""

import argparse
import shlex
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from .._adapt.mesher import USUAL_TOLERANCE
from .._base.parallel import anywhere, on_root, only_on_root, warn
from .._base.text import counted, duration
from .._case import bundled
from .._case.case import Case
from .._io import record
from .._io.folder import refuse_taken
from .._io.layout import Record
from .._io.quality_checks import TRUSTED_GAP
from .._io.record import settings_of
from .._io.writer import Origin, Writer, writer_for
from .._simulation.interruption import answer, cause_of, interruptible, limited
from .._simulation.loop import TimeLoop
from .._simulation.progress import Progress
from .._simulation.simulation import Simulation, loop_of
from .._simulation.state import State
from .._solvers.linear import take_unused
from .terminal import say, warnings_shown


def opening(case: Case, simulation: Simulation) -> Iterator[str]:
    facts, settings = record.description(simulation), settings_of(simulation, {})
    mesh, ranks, time = facts["mesh"], facts["ranks"], settings["time"]
    contents = [f"{mesh['symmetry']} symmetry"] if mesh["symmetry"] else []
    if "model" in settings:
        model, parts = settings["model"], settings["boundary"].items()
        contents.append(f"{model['wall']['kind']} wall" if mesh["wall_area"] else "no wall")
        contents += [f"{part['wall']['kind']} on {name}" for name, part in parts if "wall" in part]
        if "coupling" in model:
            contents.append(f"coupling K = {float(model['coupling']['K']):g}")
    if fields := settings.get("field"):
        contents.append(f"{'fields' if len(fields) > 1 else 'field'} {', '.join(fields)}")
    yield (
        f"{case.name}: {mesh['dimension']}D, {mesh['nodes']:,} nodes, {', '.join(contents)}, "
        f"on {counted(ranks, 'rank')}"
    )
    given = ((name, value) for name, value in time["scheme"].items() if name != "kind")
    details = [f"{name} = {v if isinstance(v, str) else format(v, '.4g')}" for name, v in given]
    step = f"tolerance = {time['tolerance']:g}" if time["dt"] == "auto" else f"dt = {time['dt']:g}"
    kind = "trapezoidal" if "noise" in settings else time["scheme"]["kind"]
    yield f"  scheme  {', '.join([kind, step, *details])}, to t = {case.end:g}"
    if noise := settings.get("noise"):
        yield f"  noise   kT = {noise['temperature']:g}, seed {noise['seed']:.0f}"
    if adapt := settings.get("adapt"):
        key = "h" if "h" in adapt else "tolerance"
        yield f"  mesh    adapts, {key} = {adapt[key]:g}"
    if time["scheme"]["kind"] != "chebyshev":
        yield f"  solver  {facts['solver']}"
    if flow := facts.get("flow"):
        known = {name: flow[name.lower()] for name in ("Reynolds", "capillary", "Cahn")}
        numbers = ", ".join(f"{name} number {v:.3g}" for name, v in known.items() if v is not None)
        yield f"  flow    {numbers}"
        length, speed = flow["length"], flow["speed"]
        yield f"          for a length of {length:.3g} and a speed of about {speed:.2g}"
        yield f"          solver {flow['solver']}"


def in_space(result: Record) -> Iterator[str]:
    error, cure, meshes = result["space_error"], result["space_error_cure"], result.get("remeshing")
    also = ", or of the velocity" if result.get("flow") else ""
    yield f"  space   the mesh's error is about {100 * error:.2g}% of the interfaces' energy{also}"
    if cure and "tolerance" not in result["settings"].get("adapt", ()):
        instead = "" if meshes else ", as does [adapt]"
        yield f"          cells of h = {cure:.2g} bring it below {USUAL_TOLERANCE:.1%}{instead}"
    if meshes:
        times, change = counted(meshes["count"], "time"), meshes["energy_change"]
        effect = f", which changed the energy by {change:.1e}" if change else ""
        yield f"  mesh    up to {meshes['most_nodes']:,} nodes, remade {times}{effect}"


def closing(result: Record, folder: Path) -> Iterator[str]:
    how = {"finished": "Finished", "steady": "Steady", "interrupted": "Stopped and saved"}
    how["stopped"] = f"Reached {result['message']}"
    yield (
        f"{how[result['status']]} at t = {result['time']:g}, step {result['step']}, "
        f"in {duration(result['timings']['total'])}"
    )
    if "explicit_steps" in (counts := result["counts"]):
        yield f"  steps   {counts['explicit_steps']} chebyshev, {counts['implicit_steps']} implicit"
    if "model" in result["settings"] or any(result["energy"].values()):
        yield f"  energy  {result['energy']['start']:.7g} -> {result['energy']['end']:.7g}"
    if (share := result["dissipated_share"]) is not None:
        yield f"          {share:.1%} of the drop was physical dissipation"
        if abs(1 - share) > TRUSTED_GAP:
            yield (
                "          The step is too large for this run's times to be trusted. Lower dt, "
                "or\n          use --set time.scheme=auto --set time.dt=auto."
            )
    if broken := result["counts"].get("energy_law_broken"):
        cure = "raise s1 and s2, or " * ("s1" in result["settings"]["time"]["scheme"])
        yield f"          The energy law broke in {broken} steps: {cure}lower dt."
    if not result["settings"].get("noise", {}).get("temperature"):  # no mesh resolves noise
        yield from in_space(result)
    for name, amounts in result.get("carried", {}).items():
        came, went = amounts["in"], amounts["out"]
        yield f"  carried {name}: {came:.7g} came in, {went:.7g} went out, net {came - went:+.7g}"
    if result["drift"]:
        drifts, corrections = (
            ", ".join(f"{name} {v:.1e}" for name, v in result[key].items())
            for key in ("drift", "corrections")
        )
        yield f"  drift   {drifts}"
        yield f"          after corrections that add up to: {corrections}"
    if result["status"] == "interrupted":
        yield "To go on, repeat the command with --resume."
    yield f"To see it: liuwu plot {shlex.quote(str(folder))}"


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
    simulation = case.simulation(case.domain_table.domain())
    loop = loop_of(simulation)
    files = only_on_root(comm, case.files) or {}
    origin = Origin(case.name, case.tables, files, request.warnings, request.began, case.end)
    with limited():  # a signal waits until the folder is ready for a checkpoint
        writer = writer_for(origin, simulation, folder, request.overwrite, request.resume)
        try:
            with writer:
                if not watcher:
                    for line in opening(case, simulation):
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
        say("\n".join(closing(record, folder)))
    return 128 + signal if signal else 0
