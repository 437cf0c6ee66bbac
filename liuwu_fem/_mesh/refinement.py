"""Longest-edge bisection of a whole mesh in DOLFINx, which keeps its parts, zones and shapes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._symbolic.expression import Expression
from .boundary import Period
from .facets import SKEW, of_facets, outer_facets, signed_volumes
from .fitting import values_at
from .geometry import Round, Surface, numbered_mesh
from .mesh_data import rows_in, tree_of, without_repeats
from .serial import SerialMesh

_NONE = -1  # no node, as `rows_in` marks it
_NEWTON_STEPS = 6  # from the middle of an edge whose ends are on a level


class Level(NamedTuple):
    """The curve or the surface on which a formula of the position is 0."""

    formula: Expression

    def nearest(self, points: Array) -> Array:
        """Follow the gradient by Newton's method. A point stays where that does not converge."""
        slopes = [self.formula.derivative(axis) for axis in "xyz"[: points.shape[1]]]
        result = points
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                gradient = np.column_stack([values_at(slope, result) for slope in slopes])
                steps = values_at(self.formula, result) / (gradient**2).sum(axis=1)
                result = result - steps[:, None] * gradient
        left, first = (np.abs(values_at(self.formula, own)) for own in (result, points))
        return np.where((left < 1e-3 * first)[:, None], result, points)


def _united(supports: Indices, width: int) -> Indices:
    """The distinct entries of each row, sorted and padded in front; none if they do not fit."""
    rows = np.sort(supports, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = _NONE
    rows.sort(axis=1)
    return np.where((rows[:, :-width] == _NONE).all(axis=1)[:, None], rows[:, -width:], _NONE)


class Refiner:
    """A mesh that is being refined from the coarsest one.

    A node's support is the set of the coarsest facets' nodes between which it lies. That
    tells which facet, and so which named part, it is in, without any geometry.
    """

    def __init__(self, base: SerialMesh, surfaces: Mapping[int, Surface], period: Period) -> None:
        self._base, self._period = base, period
        self.points, self.cells, self._width = base.points, base.cells, base.facets.shape[1]
        self._supports = np.full((len(base.points), self._width), _NONE)
        self._supports[base.facets, -1] = base.facets
        self._zones, self._curved = base.zones, []
        for row, shape in surfaces.items():
            faces = self._faces(base.facets[base.members[row]])
            if not isinstance(shape, Round):  # its gradient would lead out of the other facets
                faces = faces[rows_in(self._faces(base.facets[~base.members[row]]), faces) == _NONE]
            self._curved.append((shape, faces))

    def _faces(self, facets: Indices) -> Indices:
        """The supports that a new node in one of these facets may have."""
        if self._width < 3:
            return facets
        edges = facets[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2)
        return np.vstack([facets, np.pad(edges, ((0, 0), (1, 0)), constant_values=_NONE)])

    def _skewed(self) -> Array:
        width = self.points.shape[1]
        return (self.points - self.points[0]) @ SKEW[:width, :width]

    def split(self, cells: Mask) -> None:
        """Bisect these cells, and as many others as keep the mesh conforming."""
        skewed, count, corners = self._skewed(), len(self.points), self.cells.shape[1]
        comm, numbers = MPI.COMM_SELF, (np.arange(count), self.cells, np.arange(len(self.cells)))
        mesh = numbered_mesh(comm, IndexMap(comm, count), skewed, *numbers)
        mesh.topology.create_entities(1)
        edges = mesh.topology.connectivity(1, 0).array.reshape(-1, 2)
        of_cells = np.arange(len(self.cells))[:, None]
        if corners > 2:
            of_cells = mesh.topology.connectivity(corners - 1, 1).array.reshape(len(self.cells), -1)
        sides = skewed[edges[:, 1]] - skewed[edges[:, 0]]
        lengths, own = np.einsum("ij,ij->i", sides, sides), of_cells[cells]
        marked = np.unique(own[np.arange(len(own)), lengths[own].argmax(axis=1)])

        (outer,) = np.nonzero(self.is_outer[edges].all(axis=1))
        twins = self._period.twins(self.points[edges[outer]].mean(axis=1))
        while True:
            option = dmesh.RefinementOption.parent_cell
            refined, parents, _ = dmesh.refine(mesh, marked.astype(np.int32), None, option)
            finer = refined.geometry
            points = np.empty((len(finer.x), skewed.shape[1]))
            points[finer.input_global_indices] = finer.x[:, : skewed.shape[1]]
            distances, nodes = tree_of(points[count:]).query(skewed[edges[outer]].mean(axis=1))
            is_split = distances**2 < 1e-12 * lengths[outer]
            if not (lacking := np.isin(twins, twins[is_split]) & ~is_split).any():
                break
            marked = np.union1d(marked, outer[lacking])
        self.cells = finer.input_global_indices[finer.dofmaps[0]]
        self._zones = self._zones[parents[refined.topology.original_cell_index]]
        width = skewed.shape[1]
        added = self.points[0] + points[count:] @ np.linalg.inv(SKEW[:width, :width])
        self._add(added, nodes[is_split], edges[outer[is_split]])

    def _add(self, points: Array, outer: Indices, parents: Indices) -> None:
        """Add new points. `outer` selects those whose two `parents` are on the boundary."""
        points[outer] = self.points[parents].mean(axis=1)  # exactly in a flat side
        supports = np.full((len(points), self._width), _NONE)
        supports[outer] = _united(self._supports[parents].reshape(-1, 2 * self._width), self._width)
        self.points = straight = np.vstack([self.points, points])
        self._supports = np.vstack([self._supports, supports])
        outer = outer + len(straight) - len(points)
        for shape, faces in self._curved:
            moved = outer[rows_in(faces, self._supports[outer]) != _NONE]
            self._move(moved, shape.nearest(straight[moved]))

    def _move(self, nodes: Indices, places: Array) -> None:
        """Put nodes on the true surface, except where that would crush a cell."""
        straight, self.points = self.points, self.points.copy()
        self.points[nodes] = places
        cells = self.cells[np.isin(self.cells, nodes).any(axis=1)]
        before = signed_volumes(straight[cells])
        while len(crushed := cells[signed_volumes(self.points[cells]) / before < 0.1]):
            self.points[crushed] = straight[crushed]

    @property
    def is_outer(self) -> Mask:
        """Whether each node may be on the boundary or in an inner part."""
        return np.asarray(self._supports[:, -1] != _NONE)

    def mesh(self) -> SerialMesh:
        facets = without_repeats(of_facets(self.cells, outer_facets(self.cells, self.is_outer)))
        supports = _united(self._supports[facets].reshape(len(facets), -1), self._width)
        parents = rows_in(self._base.facets, supports)
        members = self._base.members[:, parents[parents != _NONE]]
        return SerialMesh(self.points, self.cells, facets[parents != _NONE], members, self._zones)
