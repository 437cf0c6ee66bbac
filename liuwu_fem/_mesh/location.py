"""Finding points among simplices, with a k-d tree."""

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Indices
from .mesh_data import cells_around, tree_of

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
        return self._found(points)[:3]

    def simplices(self, points: Array) -> Indices:
        """The number of the nearest simplex to each point."""
        return self._found(points)[3]

    def _found(self, points: Array) -> tuple[Indices, Array, Array, Indices]:
        nodes, cells, around, used = self._nodes, self._cells, self._around, self._used
        tree, width = self._tree, cells.shape[1]
        gaps, nearest = tree.query(points)
        corners = np.tile(used[nearest][:, None], width)
        weights = np.tile(np.eye(width)[0], (len(points), 1))
        beside = cells[numbers := around.indices[around.indptr[corners[:, 0]]]]
        gaps[gaps <= _SAME * np.ptp(nodes[beside], axis=1).max(axis=1)] = 0.0
        if width == 1:
            return corners, weights, gaps, numbers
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
                gaps[part], numbers[part] = misses[best], cell[best]
        return corners, weights, gaps, numbers


def located(nodes: Array, cells: Indices, points: Array) -> tuple[Indices, Array, Array]:
    return Locator(nodes, cells)(points)
