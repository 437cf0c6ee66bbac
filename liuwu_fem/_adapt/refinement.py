"""Refinement by longest-edge bisection, in DOLFINx, until each cell is as small as it should be."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._fem.serial_mesh import SerialMesh
from .._mesh.boundary import Period
from .._mesh.facets import SLACK, cell_sizes, of_facets, outer_facets, signed_volumes
from .._mesh.geometry import Round, numbered_mesh
from .._mesh.mesh_data import rows_in, tree_of

_DIRECTION = np.array([np.cos(0.6), np.sin(0.6)])  # no side or diagonal of a grid is at this angle
_RIGHT = 1e-6  # the cosine of an angle that counts as a right one
# DOLFINx settles a tie between two longest edges by their numbers, which differ on opposite
# periodic sides. It sees the points through this map, which leaves no ties.
_SKEW = np.eye(3) + 1e-5 * np.array([[1.0, 0.31, 0.17], [0.0, 2.3, 0.43], [0.0, 0.0, 3.9]])
_NONE = -1  # no node, as `rows_in` marks it


def with_even_diagonals(points: Array, cells: Indices, first_new: int) -> Indices:
    """Split each rectangle of two triangles along the diagonal that is nearer to one direction.

    Bisection leaves nodes with four triangles beside nodes with eight, of twice the lumped mass,
    and an interface may stick to that grain. Either diagonal gives the same stiffness, so the flip
    changes only the masses. Rectangles with no node from `first_new` on stay as they are, and so
    does any mesh but a 2D one.
    """
    if cells.shape[1] != 3:
        return cells
    corners = points[cells][..., :2]
    forth, back = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    lengths = np.linalg.norm(forth, axis=2) * np.linalg.norm(back, axis=2)
    halves, at = np.nonzero(np.abs((forth * back).sum(axis=2)) < _RIGHT * lengths)
    tips = cells[halves, at]
    ends = np.sort([cells[halves, at - 1], cells[halves, at - 2]], axis=0)
    order = np.lexsort(ends)
    (paired,) = np.nonzero((np.diff(ends[:, order]) == 0).all(axis=0))
    one, other = order[paired], order[paired + 1]
    (a, b), c, d = ends[:, one], tips[one], tips[other]
    old, new = (np.abs((points[p] - points[q])[:, :2] @ _DIRECTION) for p, q in ((a, b), (c, d)))
    skew = np.linalg.norm(points[a] + points[b] - points[c] - points[d], axis=1)
    turns = (new > old) & (skew < _RIGHT * new) & (np.max([b, c, d], axis=0) >= first_new)
    result = cells.copy()
    result[halves[one[turns]]] = np.column_stack([a, c, d])[turns]
    result[halves[other[turns]]] = np.column_stack([b, d, c])[turns]
    return result


class TooManyNodes(Exception):
    """A refinement has passed its limit."""


def _united(supports: Indices, width: int) -> Indices:
    """The distinct entries of each row, sorted and padded in front; none if they do not fit."""
    rows = np.sort(supports, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = _NONE
    rows.sort(axis=1)
    return np.where((rows[:, :-width] == _NONE).all(axis=1)[:, None], rows[:, -width:], _NONE)


class _Refiner:
    """A mesh that is being refined from the coarsest one.

    A node's support is the set of the coarsest mesh's boundary nodes between which it lies. That
    tells which facet, and so which named part, it is in, without any geometry.
    """

    def __init__(self, base: SerialMesh, surfaces: Mapping[int, Round], period: Period) -> None:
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

        (outer,) = np.nonzero(self.is_outer[edges].all(axis=1))
        twins = self._period.twins(self.points[edges[outer]].mean(axis=1))
        while True:
            option = dmesh.RefinementOption.none
            finer = dmesh.refine(mesh, marked.astype(np.int32), None, option)[0].geometry
            points = np.empty((len(finer.x), skewed.shape[1]))
            points[finer.input_global_indices] = finer.x[:, : skewed.shape[1]]
            distances, nodes = tree_of(points[count:]).query(skewed[edges[outer]].mean(axis=1))
            is_split = distances**2 < 1e-12 * lengths[outer]
            if not (lacking := np.isin(twins, twins[is_split]) & ~is_split).any():
                break
            marked = np.union1d(marked, outer[lacking])
        self.cells = finer.input_global_indices[finer.dofmaps[0]]
        width = skewed.shape[1]
        added = self.points[0] + points[count:] @ np.linalg.inv(_SKEW[:width, :width])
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
        """Whether each node may be on the boundary."""
        return np.asarray(self._supports[:, -1] != _NONE)

    def mesh(self) -> SerialMesh:
        facets = of_facets(self.cells, outer_facets(self.cells, self.is_outer))
        supports = _united(self._supports[facets].reshape(len(facets), -1), self._width)
        parents = rows_in(self._base.facets, supports)
        members = self._base.members[:, parents[parents != _NONE]]
        return SerialMesh(self.points, self.cells, facets[parents != _NONE], members)


def refined(
    base: SerialMesh,
    size_at: Callable[[Array], Array],
    surfaces: Mapping[int, Round],
    period: Period,
    least: float,
    most_nodes: float,
) -> SerialMesh:
    """A refinement in which no cell is larger than its corners ask for.

    The cells that have the most levels to go are split first, so the mesh is large only in the
    last passes.

    Args:
        least: cells of this size are small enough, whatever their shape.
    """
    refiner = _Refiner(base, surfaces, period)
    targets, level = np.maximum(size_at(base.points), least), 2 ** (1 / (base.cells.shape[1] - 1))
    levels_to_go = math.inf
    while True:
        sizes = cell_sizes(refiner.points, refiner.cells, refiner.is_outer, least) / SLACK
        asked = targets[refiner.cells]
        # The last pass uncovers a few more cells at the fringes, which are not worth another.
        if (sizes <= (asked.min(axis=1) if levels_to_go else asked.max(axis=1))).all():
            return refiner.mesh()
        excess = sizes / asked.min(axis=1)
        levels_to_go = max(min(levels_to_go, math.ceil(math.log(excess.max(), level))) - 1, 0)
        is_marked = excess > level**levels_to_go * (1 - 1e-9)
        if len(targets) + is_marked.sum() / 10 > most_nodes:
            raise TooManyNodes
        refiner.split(is_marked)
        if len(refiner.points) > most_nodes:
            raise TooManyNodes
        targets = np.append(targets, np.maximum(size_at(refiner.points[len(targets) :]), least))
