"""Textbook models and random networks of reactions at default settings, against SciPy.

python benchmarks/campaign.py [--seeds FIRST LAST] [--scheme SCHEME]
    [--no-textbook] [--general] [NAME...]

It prints a line for each case, and its status is 1 if any run was wrong.
"""

import argparse
import logging
import sys
import time
from collections import Counter
from typing import NamedTuple

import numpy as np
from campaign_models import TEXTBOOK, Kinetics, general_network, network
from campaign_reference import Reference

import liuwu_fem as lw

ALLOWED = 0.02  # of each field's range
NUDGE = 1e-4  # a case is ill-conditioned if this relative change of its rates moves it as much
_FLAT = 1e-9  # of a field's size: the least range, since the reference has no more digits
_NOTHING = 1e-70  # the reference cannot tell smaller values from 0
SCHEMES = {"auto": lw.Auto, "implicit": lw.Implicit, "chebyshev": lw.Chebyshev}


class Result(NamedTuple):
    verdict: str  # "right", "wrong", "stopped" or "ill-conditioned"
    error: float = np.nan
    steps: int = 0
    remark: str = ""


def _field(model: Kinetics, name: str) -> lw.Field:
    on = "wall" if name in model.on_wall else "global" if name in model.on_global else "bulk"
    row: dict = {other: f"{chi}*{name}" for other, chi in model.drift.get(name, {}).items()}
    row |= model.cross.get(name, {}) | {n: D for n, D in model.diffusion.items() if n == name}
    capacity = model.capacity.get(name, 1)
    return lw.Field(name, on=on, initial=model.start[name], capacity=capacity, diffusion=row or 0)


def simulation_of(model: Kinetics, scheme: str = "auto") -> lw.Simulation:
    fields = [_field(model, name) for name in model.start]
    terms: list = [
        lw.terms.Reaction(rate, changes, on=["left"] if at_wall else "bulk")
        for rate, changes, at_wall in model.terms()
    ]
    ends = {"left": model.left, "right": model.right}
    terms += [lw.terms.BoundaryValue(part, values) for part, values in ends.items() if values]
    if model.velocity:
        terms.append(lw.terms.Convection([model.velocity], inflow={"left": model.inflow}))
    domain = lw.Domain.interval(model.length, model.cells, walls=["left"] * bool(model.on_wall))
    return lw.Simulation(domain, lw.Equations(fields, terms), scheme=SCHEMES[scheme]())


def _by_node(state: lw.State, model: Kinetics) -> np.ndarray:
    columns = []
    for name in model.start:
        if name in model.on_global:
            columns.append(np.full(model.cells + 1, getattr(state, name)))
            continue
        order = np.argsort(state[name].function_space.tabulate_dof_coordinates()[:, 0])
        columns.append(np.resize(state[name].x.array[order], model.cells + 1))
    return np.column_stack(columns)


def trial(model: Kinetics, scheme: str = "auto") -> Result:
    """Compare all nodes at the output times, and each field's extremes after every step."""
    times = [share * model.end for share in model.outputs]
    tolerance = 1e-6 if 0 in model.capacity.values() else 1e-9  # then the reference is slow
    exact, (low, high) = Reference(model).solve(times, tolerance)
    ranges = np.maximum(high - low, _FLAT * np.maximum(-low, high)) + _NOTHING
    found, errors, steps = [], np.zeros(len(ranges)), 0
    try:
        for state in simulation_of(model, scheme).run(model.end, times):
            u, steps = _by_node(state, model), state.step
            if not steps and (model.left or model.right):
                continue  # the first state is the start as it was given
            errors = np.max([errors, low - u.min(axis=0), u.max(axis=0) - high], axis=0)
            found += [u] * (state.time in times)
    except lw.RunError as error:
        return Result("stopped", steps=steps, remark=str(error))
    errors = np.maximum(errors, np.nanmax(np.abs(np.array(found) - exact), axis=(0, 1))) / ranges
    worst = list(model.start)[errors.argmax()]
    if errors.max() <= ALLOWED:
        return Result("right", errors.max(), steps, worst)
    moved = np.nanmax(np.abs(Reference(model, NUDGE).solve(times, tolerance)[0] - exact) / ranges)
    verdict = "ill-conditioned" if moved > max(ALLOWED, errors.max() / 5) else "wrong"
    return Result(verdict, errors.max(), steps, f"{worst}, which the nudge moves by {moved:.2g}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="textbook models, or the seeds of networks")
    parser.add_argument("--seeds", nargs=2, type=int, default=(1, 300))
    parser.add_argument("--scheme", choices=SCHEMES, default="auto")
    parser.add_argument("--no-textbook", action="store_true")
    parser.add_argument("--general", action="store_true", help="add constraints to the networks")
    given = parser.parse_args()
    drawn = general_network if given.general else network
    logging.disable()
    if given.names:
        by_name = {model.name: model for model in TEXTBOOK}
        models = [by_name.get(name) or drawn(int(name)) for name in given.names]
    else:
        models = [] if given.no_textbook else [*TEXTBOOK]
        models += map(drawn, range(given.seeds[0], given.seeds[1] + 1))
    verdicts, errors = Counter[str](), []
    for model in models:
        began, result = time.perf_counter(), trial(model, given.scheme)
        verdicts[result.verdict] += 1
        errors += [result.error] * (result.verdict == "right")
        print(
            f"{model.name:30} {result.verdict:8} {result.error:8.1e} {result.steps:6} steps "
            f"{time.perf_counter() - began:6.1f} s  {result.remark}",
            flush=True,
        )
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()))
    if errors:
        print(f"of the right ones: median error {np.median(errors):.2g}, most {max(errors):.2g}")
    return int(verdicts["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
