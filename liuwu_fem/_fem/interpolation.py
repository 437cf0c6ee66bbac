"""Point location in a k-d tree, and linear interpolation from one mesh to another."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from .._base.arrays import Array, Indices
from .._mesh.facets import owned_cells
from .._mesh.mesh_data import cells_around, tree_of
from .layout import BULK, WALL, geometry_rows
from .operators import Operator
from .serial_mesh import DistributedMesh

_NEIGHBOURS = (1, 4, 16, 64)  # nearest nodes, among whose cells a point is looked for in turn
_SAME = 1e-9  # of a cell's size
_CHUNK = 400_000  # pairs of a point and a cell


def _weights(corners: Array, points: Array) -> tuple[Array, Array]:
    """For pairs of a simplex and a point: the corners' weights, none negative, and the gap left."""
    sides = corners[:, 1:] - corners[:, :1]
    unit = np.abs(sides).max(axis=(1, 2), initial=1e-300)[:, None, None]
    sides, offsets = sides / unit, (points - corners[:, 0])[:, :, None] / unit
    inner = np.linalg.solve(sides @ sides.transpose(0, 2, 1), sides @ offsets)[..., 0]
    weights = np.column_stack([1 - inner.sum(axis=1), inner]).clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    gaps = np.linalg.norm(offsets[..., 0] - np.einsum("ij,ijk->ik", weights[:, 1:], sides), axis=1)
    return weights, np.where(gaps > _SAME, gaps, 0.0) * unit.ravel()


class Locator:
    """Finds points among the simplices of a mesh."""

    def __init__(self, nodes: Array, cells: Indices) -> None:
        self._nodes, self._cells, self._around = nodes, cells, cells_around(cells, len(nodes))
        (self._used,) = np.nonzero(np.diff(self._around.indptr))
        self._tree = tree_of(nodes[self._used])

    def __call__(self, points: Array) -> tuple[Indices, Array, Array]:
        """For each point: the corners of the nearest simplex, their weights, and its distance."""
        nodes, cells, around, used = self._nodes, self._cells, self._around, self._used
        tree, width = self._tree, cells.shape[1]
        gaps, nearest = tree.query(points)
        corners = np.tile(used[nearest][:, None], width)
        weights = np.tile(np.eye(width)[0], (len(points), 1))
        beside = cells[around.indices[around.indptr[corners[:, 0]]]]
        gaps[gaps <= _SAME * np.ptp(nodes[beside], axis=1).max(axis=1)] = 0.0
        if width == 1:
            return corners, weights, gaps
        for count in _NEIGHBOURS:
            (lost,) = np.nonzero(gaps)
            for part in np.array_split(lost, 1 + len(lost) * count * width**2 // _CHUNK):
                if not len(part):
                    continue
                near = used[tree.query(points[part], [*range(1, min(count, len(used)) + 1)])[1]]
                pointers = np.arange(0, near.size + 1, near.shape[1])
                choice = np.ones(near.size, dtype=bool), near.ravel(), pointers
                point, cell = (sparse.csr_array(choice, (len(part), len(nodes))) @ around).nonzero()
                found, misses = _weights(nodes[cells[cell]], points[part[point]])
                order = np.lexsort((misses, point))
                best = order[np.searchsorted(point[order], np.arange(len(part)))]
                corners[part], weights[part] = cells[cell[best]], found[best]
                gaps[part] = misses[best]
        return corners, weights, gaps


def located(nodes: Array, cells: Indices, points: Array) -> tuple[Indices, Array, Array]:
    return Locator(nodes, cells)(points)


class GatheredSpace:
    """A space of linear functions, whose whole mesh every rank holds.

    Attributes:
        nodes, cells: the mesh, in the order of the nodes' input numbers.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        mesh, rows = space.mesh, owned_cells(space.mesh)
        self._comm, self._dofs = mesh.comm, owned_cells(mesh, space.dofmap.list)
        ids = self._joined(np.asarray(mesh.geometry.input_global_indices)[rows])
        _, self._firsts, cells = np.unique(ids, return_index=True, return_inverse=True)
        self.cells = cells.reshape(ids.shape)
        self.nodes = self._joined(mesh.geometry.x[rows]).reshape(-1, 3)[self._firsts]

    def _joined(self, own: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(own))

    def values(self, local: Array) -> Array:
        """The values at all the nodes, from a function's local array."""
        return self._joined(local[self._dofs]).ravel()[self._firsts]


class Prolongation:
    """Linear interpolation into a space on another mesh, which extrapolates beyond the first."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self._source = whole = GatheredSpace(source)
        points = target.mesh.geometry.x[geometry_rows(target)]
        self._corners = located(whole.nodes, whole.cells, points)[0]
        corners = whole.nodes[self._corners]
        inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
        self._shares = np.einsum("pi,pij->pj", points - corners[:, 0], inverses)

    def __call__(self, local: Array) -> Array:
        """The target's local array, from the source's."""
        values = self._source.values(local)[self._corners]
        return values[:, 0] + (self._shares * (values[:, 1:] - values[:, :1])).sum(axis=1)


def interpolation(
    source: DistributedMesh, target: DistributedMesh, sides: tuple[int, int] = (BULK, BULK)
) -> Operator:
    """The matrix that takes the nodal arrays of one side to the same side of the target.

    Where a side of cells meets the wall, its values come from the wall.
    """
    numbers, new_numbers, points = source.numbers, target.numbers, target.serial.points
    cells, new_cells = source.simplices(sides[0]), target.simplices(sides[1])
    wall, new_wall = (
        facets[np.isin(facets, own).all(axis=1) & (facets.shape[1] < own.shape[1])]
        for facets, own in ((source.simplices(WALL), cells), (target.simplices(WALL), new_cells))
    )
    rows, columns, values = [new_numbers[:0]], [numbers[:0]], [np.empty(0)]
    on_wall = np.isin(new_numbers, new_numbers[new_wall]) & bool(len(wall))
    # Of a node and its periodic images, one that is in a facet of the wall stands for them all.
    (used,) = np.nonzero(np.bincount(new_cells.ravel(), minlength=len(points)))
    ranked = used[np.argsort(~np.isin(used, new_wall), kind="stable")]
    own = ranked[np.unique(new_numbers[ranked], return_index=True)[1]]
    for simplices, chosen in ((cells, own[~on_wall[own]]), (wall, own[on_wall[own]])):
        if len(chosen):
            corners, weights, _ = located(source.serial.points, simplices, points[chosen])
            point, corner = np.nonzero(weights)
            rows.append(new_numbers[chosen[point]])
            columns.append(numbers[corners[point, corner]])
            values.append(weights[point, corner])
    shape = target.domain._nodes.size, source.domain._nodes.size
    entries = np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
    return Operator.from_entries(source.comm, shape, *entries)
