"""Errors of a series of ever finer simulations."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._formulas.expression import Expression
from .._space.distance import Distance, Transfer
from .._space.domain import Domain
from .simulation import Simulation

_MEETINGS = 10  # times at which error-controlled runs land, to be compared


class Errors(NamedTuple):
    """Each of `distance.NORMS`."""

    end: Array
    most: Array  # the maximum over time

    @classmethod
    def of(cls, series: Iterable[Array]) -> "Errors":
        rows = np.array(list(series))
        return cls(rows[-1], rows.max(axis=0))


def cell_size(domain: Domain) -> float:
    """The spacing of the uniform grid that would have as many cells."""
    cells = domain.mesh.topology.index_map(domain.dimension).size_global
    volume = domain.integral(domain.constant(1) * domain.dx)
    return float((math.factorial(domain.dimension) * volume / cells) ** (1 / domain.dimension))


def against_exact(simulation: Simulation, exact: Expression, end: float) -> Errors:
    distance = Distance(simulation.domain, exact)
    return Errors.of(distance(state.phi.x.array, state.time) for state in simulation.run(end))


def against_finer(levels: Sequence[Simulation], finer: Simulation, end: float) -> list[Errors]:
    """The runs go side by side, and are compared at every time that they share."""
    times = np.linspace(0, end, _MEETINGS + 1).tolist()
    distance = Distance(finer.domain)
    transfers = [
        None
        if level.domain is finer.domain
        else Transfer(level.domain, finer.domain, cell_size(level.domain))
        for level in levels
    ]
    runs = [level.run(end, times) for level in levels]
    states = [next(run) for run in runs]
    series: list[list[Array]] = [[] for _ in levels]
    for reference in finer.run(end, times):
        for i, (run, transfer) in enumerate(zip(runs, transfers, strict=True)):
            while states[i].time < reference.time * (1 - 1e-10):
                states[i] = next(run)
            if states[i].time <= reference.time * (1 + 1e-10):
                values = transfer(states[i].phi) if transfer else states[i].phi.x.array
                series[i].append(distance(values - reference.phi.x.array))
    return [Errors.of(rows) for rows in series]


def orders(sizes: Sequence[float], errors: Array) -> Array:
    """The order between each level and the one before; NaN where there is none."""
    with np.errstate(all="ignore"):
        slopes = np.diff(np.log(errors), axis=0) / np.diff(np.log(sizes))[:, None]
    slopes[~np.isfinite(slopes)] = np.nan
    return np.vstack([np.full(errors.shape[1], np.nan), slopes])
