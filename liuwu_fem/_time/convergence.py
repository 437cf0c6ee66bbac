"""The errors of a series of ever finer simulations, for `liuwu converge`."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._algebra.unknowns import side_of
from .._arrays import Array
from .._equations.equations import statement_of
from .._equations.statement import Variable
from .._formulas.expression import Expression
from .._space.distance import Distance, plain_volume
from .._space.domain import Domain
from .._space.finer import Gradients, Transfer
from .simulation import Simulation
from .state import State

_MEETINGS = 10  # times at which error-controlled runs land, to be compared


class Errors(NamedTuple):
    """The L² and then the H¹ norm of the error, for each field in turn."""

    fields: list[str]
    end: Array
    most: Array  # the maximum over time

    @classmethod
    def of(cls, fields: Sequence[Variable], series: Iterable[Sequence[Array]]) -> "Errors":
        rows = np.array([np.concatenate(row) for row in series])
        return cls([field.name for field in fields], rows[-1], rows.max(axis=0))


def _fields(simulation: Simulation) -> list[Variable]:
    variables = statement_of(simulation.model).variables
    return [field for field in variables if field.on == "bulk" or simulation.domain.has_wall]


def cell_size(domain: Domain) -> float:
    """The spacing of the uniform grid that would have as many cells."""
    cells = domain.mesh.topology.index_map(domain.dimension).size_global
    volume = plain_volume(domain)
    return float((math.factorial(domain.dimension) * volume / cells) ** (1 / domain.dimension))


def against_exact(simulation: Simulation, exact: Mapping[str, Expression], end: float) -> Errors:
    """The errors of the fields that have an exact formula.

    A trace with no formula of its own takes that of its bulk field.
    """
    formulas = {f: exact.get(f.name) for f in _fields(simulation)}
    formulas |= {
        f: exact[f.family] * f.scale
        for f in formulas
        if f.name not in exact and f.trace_of in exact
    }
    known = {f: Distance(simulation.domain, side_of(f.on), e) for f, e in formulas.items() if e}
    rows = (
        [distance(state[field.name].x.array, state.time) for field, distance in known.items()]
        for state in simulation.run(end)
    )
    return Errors.of([*known], rows)


class _Comparison:
    """The norms of the difference between a level's fields and those of a finer run."""

    def __init__(
        self, level: Domain, finer: Domain, distances: Mapping[Variable, Distance]
    ) -> None:
        self._distances, self._gradients = distances, dict[str, Gradients]()
        self._transfer = None if level is finer else Transfer(level, finer, cell_size(level))
        for on in sorted({field.on for field in distances}) if self._transfer else ():
            if on == "bulk" or finer.dimension > 1:
                self._gradients[on] = Gradients(level, finer, side_of(on))

    def _on_finer(self, state: State, field: Variable) -> Array:
        function, transfer = state[field.name], self._transfer
        if transfer is None:
            return np.asarray(function.x.array)
        if field.trace_of:
            return field.scale * transfer.traced(state[field.trace_of])
        return transfer(function) if field.on == "bulk" else transfer.along_wall(function)

    def __call__(self, state: State, reference: State) -> Iterator[Array]:
        for field, distance in self._distances.items():
            fine = reference[field.name].x.array
            norms = distance(self._on_finer(state, field) - fine)
            if gradients := self._gradients.get(field.on):
                norms[1] = math.hypot(norms[0], gradients(state[field.name].x.array, fine))
            yield norms


def against_finer(levels: Sequence[Simulation], finer: Simulation, end: float) -> list[Errors]:
    """The errors of each level against a finer run, at every time that the two share."""
    times = np.linspace(0, end, _MEETINGS + 1).tolist()
    distances = {field: Distance(finer.domain, side_of(field.on)) for field in _fields(finer)}
    comparisons = [_Comparison(level.domain, finer.domain, distances) for level in levels]
    runs = [level.run(end, times) for level in levels]
    states = [next(run) for run in runs]
    series: list[list[list[Array]]] = [[] for _ in levels]
    for reference in finer.run(end, times):
        for i, (run, comparison) in enumerate(zip(runs, comparisons, strict=True)):
            while states[i].time < reference.time * (1 - 1e-10):
                states[i] = next(run)
            if states[i].time <= reference.time * (1 + 1e-10):
                series[i].append([*comparison(states[i], reference)])
    return [Errors.of([*distances], rows) for rows in series]


def orders(sizes: Sequence[float], errors: Array) -> Array:
    """The order of convergence between each level and the one before, or NaN if there is none."""
    with np.errstate(all="ignore"):
        slopes = np.diff(np.log(errors), axis=0) / np.diff(np.log(sizes))[:, None]
    slopes[~np.isfinite(slopes)] = np.nan
    return np.vstack([np.full(errors.shape[1], np.nan), slopes])
