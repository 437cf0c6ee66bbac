"""The errors of a series of ever finer simulations, for `liuwu converge`."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .._base.arrays import Array, Indices
from .._base.parallel import total
from .._fem.domain import Domain
from .._fem.interpolation import located
from .._fem.nodes import geometry_rows
from .._fem.quadrature import Distance, plain_volume
from .._mesh.symmetry import WEIGHTS
from .._model.equations import lowered_model
from .._model.lowered import FieldSpec
from .._problem.space import side_of
from .._simulation.simulation import Simulation
from .._simulation.state import State
from .._symbolic.expression import Expression

_OFF_CENTRE = 1e-6  # of a cell, so that its sample never lies on a node or a side of a coarser mesh
_MEETINGS = 10  # times at which error-controlled runs land, to be compared


class Prolongation:
    """Interpolates from a coarse mesh onto a fine one, which may reach beyond it by `reach`."""

    def __init__(self, coarse: Domain, fine: Domain, reach: float) -> None:
        self._coarse, self._fine = coarse, fine
        self._target = fem.Function(fine.bulk_space)
        cells = fine.mesh.topology.index_map(fine.dimension)
        self._cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        self._data = fem.create_interpolation_data(
            fine.bulk_space, coarse.bulk_space, self._cells, padding=reach
        )

    def __call__(self, function: fem.Function) -> Array:
        """The local array, on the finer mesh, of a bulk function."""
        self._target.interpolate_nonmatching(function, self._cells, self._data)
        self._target.x.scatter_forward()
        return self._target.x.array.copy()

    def traced(self, function: fem.Function) -> Array:
        """The local array, on the finer wall, of a bulk function."""
        return self(function)[self._fine._nodes.trace]

    @functools.cached_property
    def _nearest(self) -> tuple[Indices, Array]:
        return _nearest_on_wall(self._coarse, self._fine)

    def along_wall(self, function: fem.Function) -> Array:
        """The local array, on the finer wall, of a wall function at the nearest points."""
        facets, shares = self._nearest
        values = np.concatenate(self._coarse.comm.allgather(function.x.array[_cells(self._coarse)]))
        return np.asarray((values[facets] * shares).sum(axis=1))


class Gradients:
    """The distance between the gradients of a coarse and a fine function, on one side.

    Each fine cell is compared with the coarse cell at its middle. Interpolating the coarse function
    first would smooth its kinks, and so hide some of its error, unless the meshes are nested.
    """

    def __init__(self, coarse: Domain, fine: Domain, side: int) -> None:
        self._comm = comm = fine.comm
        space, finer = ((own.bulk_space, own.wall_space)[side] for own in (coarse, fine))
        geometry, (rows, self._dofs) = space.mesh.geometry, _own_cells(space)
        ids, points = (
            np.concatenate(comm.allgather(array[rows]))
            for array in (np.asarray(geometry.input_global_indices), geometry.x)
        )
        _, self._firsts, cells = np.unique(ids, return_index=True, return_inverse=True)
        nodes = points.reshape(-1, 3)[self._firsts]

        rows, self._fine_dofs = _own_cells(finer)
        corners, shares = finer.mesh.geometry.x[rows], 1 + _OFF_CENTRE * np.exp(range(ids.shape[1]))
        middles = np.einsum("j,cjk->ck", shares / shares.sum(), corners)
        self._corners = located(nodes, cells.reshape(ids.shape), middles)[0]
        self._sizes = WEIGHTS[fine.symmetry].integrals(finer.mesh.geometry.x, rows)
        edges, fine_edges = (own[:, 1:] - own[:, :1] for own in (nodes[self._corners], corners))
        self._to_gradient = np.linalg.pinv(fine_edges)
        self._to_rises = fine_edges @ np.linalg.pinv(edges)

    def __call__(self, coarse: Array, fine: Array) -> float:
        """The L² norm of the gradients' difference, for the two functions' local arrays."""
        values = np.concatenate(self._comm.allgather(coarse[self._dofs])).ravel()[self._firsts]
        old, new = (
            own[:, 1:] - own[:, :1] for own in (values[self._corners], fine[self._fine_dofs])
        )
        rises = np.einsum("cij,cj->ci", self._to_rises, old) - new
        gaps = np.einsum("cij,cj->ci", self._to_gradient, rises)
        return math.sqrt(total(self._comm, self._sizes @ (gaps**2).sum(axis=1)))


def _own_cells(space: fem.FunctionSpace) -> tuple[Indices, Indices]:
    """The rows of the coordinates, and the degrees of freedom, of this rank's cells."""
    topology = space.mesh.topology
    own = slice(topology.index_map(topology.dim).size_local)
    rows, dofs = space.mesh.geometry.dofmaps[0], space.dofmap.list
    return rows.reshape(-1, topology.dim + 1)[own], dofs.reshape(-1, topology.dim + 1)[own]


def _cells(domain: Domain) -> Indices:
    return domain.wall_space.dofmap.list.reshape(-1, domain.dimension)


def _nearest_on_wall(coarse: Domain, fine: Domain) -> tuple[Indices, Array]:
    """For each point of the finer wall, the nearest facet of the coarser, and its place in it."""
    from scipy.spatial import KDTree

    def points(domain: Domain) -> Array:
        return domain.mesh.geometry.x[geometry_rows(domain.bulk_space)[domain._nodes.trace]]

    facets = np.concatenate(coarse.comm.allgather(points(coarse)[_cells(coarse)]))
    targets, count = points(fine), min(len(facets), 8)
    near = KDTree(facets.mean(axis=1)).query(targets, range(1, count + 1))[1]
    origins, edges = facets[near, 0], facets[near, 1:] - facets[near, :1]
    shares = np.einsum("pki,pkij->pkj", targets[:, None] - origins, np.linalg.pinv(edges))
    shares = np.concatenate([1 - shares.sum(axis=2, keepdims=True), shares], axis=2)
    inside = shares.clip(min=0) / shares.clip(min=0).sum(axis=2, keepdims=True)
    gaps = np.einsum("pkj,pkji->pki", inside, facets[near]) - targets[:, None]
    best = np.arange(len(targets)), np.linalg.norm(gaps, axis=2).argmin(axis=1)
    return near[best], shares[best]


class Errors(NamedTuple):
    """The L² and then the H¹ norm of the error, for each field in turn."""

    fields: list[str]
    end: Array
    most: Array  # the maximum over time

    @classmethod
    def of(cls, fields: Sequence[FieldSpec], series: Iterable[Sequence[Array]]) -> "Errors":
        rows = np.array([np.concatenate(row) for row in series])
        return cls([field.name for field in fields], rows[-1], rows.max(axis=0))


def _fields(simulation: Simulation) -> list[FieldSpec]:
    variables = lowered_model(simulation.model).variables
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
        self, level: Domain, finer: Domain, distances: Mapping[FieldSpec, Distance]
    ) -> None:
        self._distances, self._gradients = distances, dict[str, Gradients]()
        self._transfer = None if level is finer else Prolongation(level, finer, cell_size(level))
        for on in sorted({field.on for field in distances}) if self._transfer else ():
            if on == "bulk" or finer.dimension > 1:
                self._gradients[on] = Gradients(level, finer, side_of(on))

    def _on_finer(self, state: State, field: FieldSpec) -> Array:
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
