"""Bisecting the cells of a whole mesh, by DOLFINx, until each is as small as it should be."""

import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap
from mpi4py import MPI
from scipy.spatial import KDTree

from .._arrays import Array, Indices, Mask
from .geometry import Round
from .mesh_data import row_labels
from .numbered import numbered_mesh
from .periodic import Period
from .whole import Whole

SLACK = 1.01  # a cell may be this multiple of the size that was asked for
_STRETCHED = 1.8  # a longest edge beyond this multiple of a cell's size counts in place of it
# DOLFINx settles a tie between two longest edges by their numbers, which differ on opposite
# periodic sides. It sees the points through this map, which leaves no ties.
_SKEW = np.eye(3) + 1e-5 * np.array([[1.0, 0.31, 0.17], [0.0, 2.3, 0.43], [0.0, 0.0, 3.9]])
_NONE = -1


class TooManyNodes(Exception):
    """A refinement has passed its limit."""


def _signed_volumes(corners: Array) -> Array:
    """d! times the volume of each simplex. It has no sign where there are more coordinates."""
    sides = corners[:, 1:] - corners[:, :1]
    if sides.shape[1:] == (3, 3):
        return np.einsum("ij,ij->i", np.cross(sides[:, 0], sides[:, 1]), sides[:, 2])
    if sides.shape[1:] == (2, 2):
        return sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    return np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1)))


def _squared_lengths(corners: Array) -> Array:
    """A row for each pair of corners."""
    pairs = itertools.combinations(range(corners.shape[1]), 2)
    sides = (corners[:, i] - corners[:, j] for i, j in pairs)
    return np.array([np.einsum("ij,ij->i", side, side) for side in sides])


def cell_sizes(corners: Array, least: float = 0.0) -> Array:
    """(d! × volume)^(1/d), which is the spacing of a grid. A stretched cell counts as larger.

    A cell that is within `least` by the plain measure is never counted as stretched.
    """
    sizes = np.abs(_signed_volumes(corners)) ** (1 / (corners.shape[1] - 1))
    longest = np.sqrt(_squared_lengths(corners).max(axis=0)) / _STRETCHED
    return np.where(sizes > SLACK * least, np.maximum(sizes, longest), sizes)


def _united(supports: Indices, width: int) -> Indices:
    """The distinct entries of each row, sorted and padded in front; none if they do not fit."""
    rows = np.sort(supports, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = _NONE
    rows.sort(axis=1)
    return np.where((rows[:, :-width] == _NONE).all(axis=1)[:, None], rows[:, -width:], _NONE)


def _found_in(table: Indices, rows: Indices) -> Indices:
    """For each row, the number of one in the table that has the same entries, or −1."""
    labels = row_labels(np.vstack([table, rows]))
    numbers = np.full(len(labels), _NONE)
    numbers[labels[: len(table)]] = np.arange(len(table))
    return numbers[labels[len(table) :]]


class _Refiner:
    """A mesh on its way from the coarsest one.

    A node's support is the set of the coarsest mesh's boundary nodes between which it lies. That
    tells which facet, and so which named part, it is in, without any geometry.
    """

    def __init__(self, base: Whole, surfaces: Mapping[int, Round], period: Period) -> None:
        self._base, self._period = base, period
        self.points, self.cells, self._width = base.points, base.cells, base.facets.shape[1]
        self._supports = np.full((len(base.points), self._width), _NONE)
        self._supports[base.facets, -1] = base.facets
        self._curved = [
            (shape, self._faces(base.facets[base.members[row]])) for row, shape in surfaces.items()
        ]

    def _faces(self, facets: Indices) -> Indices:
        """The supports that a new node in one of these facets may have."""
        if self._width < 3:
            return facets
        edges = facets[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2)
        return np.vstack([facets, np.pad(edges, ((0, 0), (1, 0)), constant_values=_NONE)])

    def _skewed(self) -> Array:
        width = self.points.shape[1]
        return (self.points - self.points[0]) @ _SKEW[:width, :width]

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

        (outer,) = np.nonzero((self._supports[edges, -1] != _NONE).all(axis=1))
        twins = self._period.twins(self.points[edges[outer]].mean(axis=1))
        while True:
            option = dmesh.RefinementOption.none
            finer = dmesh.refine(mesh, marked.astype(np.int32), None, option)[0].geometry
            points = np.empty((len(finer.x), skewed.shape[1]))
            points[finer.input_global_indices] = finer.x[:, : skewed.shape[1]]
            distances, nodes = KDTree(points[count:]).query(skewed[edges[outer]].mean(axis=1))
            is_split = distances**2 < 1e-12 * lengths[outer]
            if not (lacking := np.isin(twins, twins[is_split]) & ~is_split).any():
                break
            marked = np.union1d(marked, outer[lacking])
        self.cells = finer.input_global_indices[finer.dofmaps[0]]
        width = skewed.shape[1]
        added = self.points[0] + points[count:] @ np.linalg.inv(_SKEW[:width, :width])
        self._add(added, nodes[is_split], edges[outer[is_split]])

    def _add(self, points: Array, outer: Indices, parents: Indices) -> None:
        """`outer` are those of the new points whose two parents are on the boundary."""
        points[outer] = self.points[parents].mean(axis=1)  # exactly in a flat side
        supports = np.full((len(points), self._width), _NONE)
        supports[outer] = _united(self._supports[parents].reshape(-1, 2 * self._width), self._width)
        self.points = straight = np.vstack([self.points, points])
        self._supports = np.vstack([self._supports, supports])
        outer = outer + len(straight) - len(points)
        for shape, faces in self._curved:
            moved = outer[_found_in(faces, self._supports[outer]) != _NONE]
            self._move(moved, shape.nearest(straight[moved]))

    def _move(self, nodes: Indices, places: Array) -> None:
        """Put nodes on the true surface, except where that would crush a cell."""
        straight, self.points = self.points, self.points.copy()
        self.points[nodes] = places
        cells = self.cells[np.isin(self.cells, nodes).any(axis=1)]
        before = _signed_volumes(straight[cells])
        while len(crushed := cells[_signed_volumes(self.points[cells]) / before < 0.1]):
            self.points[crushed] = straight[crushed]

    def whole(self) -> Whole:
        is_outer = (self._supports[:, -1] != _NONE)[self.cells]
        near = is_outer.sum(axis=1) >= self._width
        sides = list(itertools.combinations(range(self._width + 1), self._width))
        facets = self.cells[near][:, sides][is_outer[near][:, sides].all(axis=2)]
        supports = _united(self._supports[facets].reshape(len(facets), -1), self._width)
        parents = _found_in(self._base.facets, supports)
        members = self._base.members[:, parents[parents != _NONE]]
        return Whole(self.points, self.cells, facets[parents != _NONE], members)


def refined(
    base: Whole,
    size_at: Callable[[Array], Array],
    surfaces: Mapping[int, Round],
    period: Period,
    least: float,
    most_nodes: float,
) -> Whole:
    """A refinement in which no cell is larger than the size that any of its corners asks for.

    The cells that have the most levels to go are split first, so the mesh is large only in the
    last passes.

    Args:
        least: cells of this size are small enough, whatever their shape.
    """
    refiner = _Refiner(base, surfaces, period)
    targets, level = size_at(base.points), 2 ** (1 / (base.cells.shape[1] - 1))
    while True:
        excess = cell_sizes(refiner.points[refiner.cells], least) / targets[refiner.cells].min(1)
        if (worst := excess.max()) <= SLACK:
            return refiner.whole()
        levels_to_go = math.ceil(math.log(worst / SLACK, level))
        is_marked = excess > SLACK * level ** (levels_to_go - 1) * (1 - 1e-9 * (levels_to_go > 1))
        if len(targets) + is_marked.sum() / 10 > most_nodes:
            raise TooManyNodes
        refiner.split(is_marked)
        if len(refiner.points) > most_nodes:
            raise TooManyNodes
        targets = np.concatenate([targets, size_at(refiner.points[len(targets) :])])
