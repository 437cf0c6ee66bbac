"""The errors of a simulation, against an exact solution or a finer run."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .._base.arrays import Array
from .._base.parallel import total
from .._fem.domain import Domain, corner_mesh
from .._fem.interpolation import GatheredSpace, Prolongation, interpolation
from .._fem.quadrature import Distance
from .._fem.serial_mesh import DistributedMesh
from .._mesh.facets import owned_cells
from .._mesh.location import located
from .._mesh.mesh_data import sizes
from .._mesh.symmetry import Weight
from .._problem.space import MixedSpace
from .._simulation.simulation import Simulation, loop_of
from .._simulation.state import State, nodal_of
from .._symbolic.expression import Expression

_OFF_CENTRE = 1e-6  # of a cell, so that its sample never lies on a node or a side of a coarser mesh
_COMPARISONS = 10  # times at which error-controlled runs land, to be compared


class Gradients:
    """The distance between the gradients of a coarse and a fine function, on one side.

    Each fine cell is compared with the coarse cell at its middle. Interpolating the coarse function
    first would smooth its kinks, and so hide some of its error, unless the meshes are nested.
    """

    def __init__(self, coarse: fem.FunctionSpace, finer: fem.FunctionSpace, weight: Weight) -> None:
        self._comm, self._coarse = finer.mesh.comm, GatheredSpace(coarse)
        nodes = self._coarse.nodes
        rows, self._fine_dofs = owned_cells(finer.mesh), owned_cells(finer.mesh, finer.dofmap.list)
        corners = finer.mesh.geometry.x[rows]
        shares = 1 + _OFF_CENTRE * np.exp(range(rows.shape[1]))
        middles = np.einsum("j,cjk->ck", shares / shares.sum(), corners)
        self._corners = located(nodes, self._coarse.cells, middles)[0]
        self._sizes = weight.integrals(finer.mesh.geometry.x, rows)
        edges, fine_edges = _from_first(nodes[self._corners]), _from_first(corners)
        self._to_gradient = np.linalg.pinv(fine_edges)
        self._to_rises = fine_edges @ np.linalg.pinv(edges)

    def __call__(self, coarse: Array, fine: Array) -> float:
        """The L² norm of the gradients' difference, for the two functions' local arrays."""
        old = _from_first(self._coarse.values(coarse)[self._corners])
        rises = np.einsum("cij,cj->ci", self._to_rises, old) - _from_first(fine[self._fine_dofs])
        gaps = np.einsum("cij,cj->ci", self._to_gradient, rises)
        return math.sqrt(total(self._comm, self._sizes @ (gaps**2).sum(axis=1)))


def _from_first(at_corners: Array) -> Array:
    """The differences from each cell's first corner to its others."""
    return at_corners[:, 1:] - at_corners[:, :1]


class Measured(NamedTuple):
    """A field or a potential, which is `scale` times its `root` and lives on a `side`."""

    name: str
    root: str
    scale: float
    side: int


class Errors(NamedTuple):
    """The norms of some errors, indexed by the time, the name, and L², H¹ or the dual of H¹."""

    names: list[str]
    times: Array
    norms: Array

    @classmethod
    def of(cls, measured: Iterable[Measured], series: Mapping[float, Sequence[Array]]) -> "Errors":
        return cls(
            [own.name for own in measured], np.array([*series]), np.array([*series.values()])
        )

    @property
    def end(self) -> Array:
        return np.asarray(self.norms[-1])

    @property
    def most(self) -> Array:
        return np.asarray(self.norms.max(axis=0))

    @property
    def over_time(self) -> Array:
        """The norm in L² over time, in which each step counts with the error at its end."""
        return np.sqrt(np.tensordot(np.diff(self.times), self.norms[1:] ** 2, 1))


def _unknowns(simulation: Simulation) -> MixedSpace:
    return loop_of(simulation).problem.unknowns


def _measured(simulation: Simulation) -> list[Measured]:
    """The fields that have any nodes, and then those of their potentials that are one function."""
    unknowns = _unknowns(simulation)
    sides = {v: unknowns.side(v.name) for v in unknowns.variables if v.on != "global"}
    sides = {field: side for field, side in sides.items() if unknowns.grid.sizes[side]}
    driven = (v for v in sides if v.has_potential and v.tie != "zero" and not v.sectors)
    fields = [Measured(v.name, v.root, v.scale, side) for v, side in sides.items()]
    return fields + [Measured(v.potential, v.potential, 1.0, sides[v]) for v in driven]


def cell_size(domain: Domain) -> float:
    """The spacing of the uniform grid that would have as many cells."""
    mesh = corner_mesh(domain)
    cells = mesh.topology.index_map(domain.dimension).size_global
    volume = total(domain.comm, sizes(mesh.geometry.x, owned_cells(mesh)).sum())
    return float((math.factorial(domain.dimension) * volume / cells) ** (1 / domain.dimension))


def against_exact(simulation: Simulation, exact: Mapping[str, Expression], end: float) -> Errors:
    """The errors of the fields and the potentials that have an exact formula.

    A trace with no formula of its own takes that of its bulk field.
    """
    grid, known = _unknowns(simulation).grid, {}
    for own in _measured(simulation):
        if own.name in exact or own.root in exact:
            formula = exact.get(own.name) or own.scale * exact[own.root]
            known[own] = Distance(grid, own.side, formula)
    series = {
        state.time: [norms(state[own.name].x.array, state.time) for own, norms in known.items()]
        for state in simulation.run(end)
    }
    return Errors.of(known, series)


class _Comparison:
    """The norms of the difference between a level's fields and those of a finer run."""

    def __init__(
        self, level: MixedSpace, finer: MixedSpace, distances: Mapping[Measured, Distance]
    ) -> None:
        self._distances, self._gradients = distances, dict[Measured, Gradients]()
        self._prolongations: dict[Measured, Prolongation] = {}

        @functools.cache
        def prolongation(source: int, target: int) -> Prolongation:
            return Prolongation(level.grid.spaces[source], finer.grid.spaces[target])

        @functools.cache
        def gradients(own: int, target: int) -> Gradients:
            return Gradients(level.grid.spaces[own], finer.grid.spaces[target], finer.grid.weight)

        for field in distances if level.grid.domain is not finer.grid.domain else ():
            # A trace is interpolated from the bulk.
            source, own = level.side(field.root), level.side(field.name)
            target = finer.side(field.name)
            self._prolongations[field] = prolongation(source, target)
            if finer.grid.dimension(target):
                self._gradients[field] = gradients(own, target)

    def _on_finer(self, state: State, field: Measured) -> Array:
        if (prolong := self._prolongations.get(field)) is None:
            return np.asarray(state[field.name].x.array)
        return field.scale * prolong(state[field.root].x.array)

    def __call__(self, state: State, reference: State) -> Iterator[Array]:
        for field, distance in self._distances.items():
            fine = reference[field.name].x.array
            norms = distance(self._on_finer(state, field) - fine)
            if gradients := self._gradients.get(field):
                norms[1] = math.hypot(norms[0], gradients(state[field.name].x.array, fine))
            yield norms


class _ElementComparison:
    """The same for a degree above 1. A level's fields are interpolated at the finer run's nodes."""

    def __init__(
        self, level: MixedSpace, finer: MixedSpace, distances: Mapping[Measured, Distance]
    ) -> None:
        self._distances, self._finer = distances, finer
        source, target = (DistributedMesh(own.grid.domain) for own in (level, finer))
        carry = functools.cache(functools.partial(interpolation, source, target))
        self._carries = {f: carry((level.side(f.name), finer.side(f.name))) for f in distances}

    def __call__(self, state: State, reference: State) -> Iterator[Array]:
        for field, distance in self._distances.items():
            gap = self._carries[field] @ nodal_of(state, field.name) - nodal_of(
                reference, field.name
            )
            yield distance(self._finer.grid.nodes.expand(self._finer.side(field.name), gap))


def against_finer(levels: Sequence[Simulation], finer: Simulation, end: float) -> list[Errors]:
    """The errors of each level against a finer run, at every time that the two share."""
    times = np.linspace(0, end, _COMPARISONS + 1).tolist()
    distances = {own: Distance(_unknowns(finer).grid, own.side) for own in _measured(finer)}
    compare = _Comparison if finer.domain.degree == 1 else _ElementComparison
    comparisons = [compare(_unknowns(level), _unknowns(finer), distances) for level in levels]
    runs = [level.run(end, times) for level in levels]
    states = [next(run) for run in runs]
    series: list[dict[float, list[Array]]] = [{} for _ in levels]
    for reference in finer.run(end, times):
        for i, (run, comparison) in enumerate(zip(runs, comparisons, strict=True)):
            while states[i].time < reference.time * (1 - 1e-10):
                states[i] = next(run)
            if states[i].time <= reference.time * (1 + 1e-10):
                series[i][reference.time] = [*comparison(states[i], reference)]
    return [Errors.of(distances, rows) for rows in series]
