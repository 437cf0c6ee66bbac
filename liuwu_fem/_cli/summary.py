"""The lines with which a run opens and closes."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from .._adapt.settings import USUAL_TOLERANCE
from .._base.console import counted, duration
from .._case.case import Case
from .._io import record
from .._io.layout import Record
from .._io.quality_checks import TRUSTED_GAP
from .._io.settings import settings_of
from .._simulation.simulation import Simulation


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
    details = [f"{name} = {value:.4g}" for name, value in time["scheme"].items() if name != "kind"]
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


def _in_space(result: Record) -> Iterator[str]:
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
        yield f"          The energy law broke in {broken} steps: raise s1 and s2, or lower dt."
    if not result["settings"].get("noise", {}).get("temperature"):  # no mesh resolves noise
        yield from _in_space(result)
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
