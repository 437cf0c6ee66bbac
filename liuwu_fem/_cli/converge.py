"""`liuwu converge`, which measures the order of convergence in time or in space."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array
from .._base.errors import InputError, number, whole
from .._base.parallel import on_root, warn
from .._case.case import Case
from .._io import layout
from .._simulation.simulation import Simulation
from .._studies import convergence
from .._symbolic.expression import Expression
from .._time.scheme import fixed_step
from .terminal import say, warnings_shown

_FIRST_STEPS = 8  # of the coarsest level, if the case gives no dt
_FINER = {1: 4, 2: 4, 3: 2}  # by dimension: the refinement from the last level to the reference
_STALLED = 0.8  # a ratio of successive errors above this is less than a third of an order


def _study(
    case: Case, options: argparse.Namespace, exact: dict[str, Expression]
) -> tuple[list[float], list[convergence.Errors]]:
    """The step or cell size of each level, and its errors against `exact` or else a finer run."""
    count = whole("--levels", number("--levels", options.levels, most=12), 2)
    end, in_time = number("time.end", case.end, above=0), options.refine == "time"
    usual = _FINER[case.domain_table.geometry.dimension]
    if in_time:
        usual = 16 if case.scheme.order == 1 else 4
    finer = number("--finer", usual if options.finer is None else options.finer, above=1, most=1e4)
    factors = [2.0**level for level in range(count)]
    factors += [] if exact else [factors[-1] * finer]
    simulations: list[Simulation]
    if in_time:
        domain, dt = case.domain_table.domain(), fixed_step(case.scheme) or end / _FIRST_STEPS
        sizes = [dt / factor for factor in factors]
        scheme: Any = case.scheme
        simulations = [case.simulation(domain, dataclasses.replace(scheme, dt=s)) for s in sizes]
    else:
        shapes = [case.domain_table.refined(factor) for factor in factors]
        shapes[-1].check_size(case.comm)
        simulations = [case.simulation(first := case.domain_table.domain(shapes[0]))]
        simulations += [
            case.simulation(case.domain_table.domain(s), drawn_on=first) for s in shapes[1:]
        ]
        sizes = [convergence.cell_size(simulation.domain) for simulation in simulations]
    if set(exact) == {"psi"} and "model" in case.tables and not simulations[0].domain.has_wall:
        raise InputError("[exact] has only psi, and the domain has no wall. Give exact.phi.")
    against = "the exact solution" if exact else f"a run at {sizes[-1]:.4g}"
    say(f"{case.name}: {count} levels in {options.refine}, against {against}")
    if exact:
        return sizes, [convergence.against_exact(s, exact, end) for s in simulations]
    return sizes[:-1], convergence.against_finer(simulations[:-1], simulations[-1], end)


def _norms(fields: list[str]) -> list[str]:
    return [f"{field}_{norm}" for field in fields for norm in ("L2", "H1")]


def _save(
    folder: Path, label: str, sizes: list[float], errors: dict[str, Array], fields: list[str]
) -> None:
    from .._post.pictures.curves import convergence_figure

    columns = {label: np.array(sizes)}
    for when, table in errors.items():
        orders = convergence.orders(sizes, table)
        for norm, error, order in zip(_norms(fields), table.T, orders.T, strict=True):
            columns |= {f"{norm}_{when}": error, f"{norm}_{when}_order": order}
    rows = np.transpose([*columns.values()]).tolist()
    lines = [",".join(columns), *(",".join(map(repr, row)).replace("nan", "") for row in rows), ""]
    letters, cure = {"phi": "φ", "psi": "ψ"}, "Make room, or choose another -o."
    names = [f"{letters.get(f, f)} in {norm}" for f in fields for norm in ("L²", "H¹")]
    with layout.writing(folder, cure):
        folder.mkdir(parents=True, exist_ok=True)
        convergence_figure(label, sizes, errors, names).savefig(folder / "convergence.png")
    layout.replace(folder / "convergence.csv", "\n".join(lines).encode(), cure)


def execute(options: argparse.Namespace) -> int:
    with warnings_shown():
        case = Case(MPI.COMM_WORLD, options.case, options.set)
        if case.adapt:
            raise InputError(
                "a study refines a mesh that stays as it is, and this one adapts. Give the domain "
                "cells or h and remove [adapt], or compare runs at two values of adapt.tolerance."
            )
        if case.tables.get("noise", {}).get("temperature"):
            raise InputError(
                "a study compares runs that each meet another noise, so it would show no order. "
                "Set noise.temperature = 0, or remove [noise]."
            )
        exact = case.exact if options.finer is None else {}
        for key in ("steady", "stop"):
            if case.tables["time"].get(key):
                warn(case.comm, f"a study runs to time.end, so it does not use time.{key}.")
        sizes, levels = _study(case, options, exact)
    label, fields = "dt" if options.refine == "time" else "h", levels[0].fields
    errors = {
        "end": np.array([level.end for level in levels]),
        "max": np.array([level.most for level in levels]),
    }
    for title, table in zip(("At the end", "Maximum over time"), errors.values(), strict=True):
        say(f"\n{title}\n{label:>10}" + "".join(f"{norm:>12} order" for norm in _norms(fields)))
        for size, row, orders in zip(sizes, table, convergence.orders(sizes, table), strict=True):
            cells = (f"{e:12.3e} {order:5.2f}" for e, order in zip(row, orders, strict=True))
            say(f"{size:10.4g}" + "".join(cells).replace("nan", "   "))
    coarser, finest = errors["end"][-2:, 0]
    if exact and finest > _STALLED * coarser:
        say(
            f"\nThe error has stopped falling with {label}: it comes from "
            f"{'the mesh' if label == 'dt' else 'the time step'}, or [exact] is no solution.\n"
            f"With --finer 4, the levels are compared with a run that differs in {label} alone."
        )
    folder = options.output or Path("runs", f"{case.name}-convergence-{options.refine}")
    on_root(case.comm, lambda: _save(folder, label, sizes, errors, fields))
    say(f"\nWrote convergence.csv and convergence.png in {folder}")
    return 0
