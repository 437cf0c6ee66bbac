"""Turning the diagonals of a bisected mesh all one way, so that its nodes weigh the same.

Bisection leaves nodes with four triangles beside nodes with eight, and those have twice the lumped
mass. An interface then feels a grain that is √2 times as coarse as the cells, and may stick to it.
Either diagonal of a rectangle gives the same stiffness, so the choice changes only the masses.
"""

import numpy as np

from .._arrays import Array, Indices

_DIRECTION = np.array([np.cos(0.6), np.sin(0.6)])  # no side or diagonal of a grid is at this angle
_RIGHT = 1e-6  # the cosine of an angle that counts as a right one


def with_even_diagonals(points: Array, cells: Indices, first_new: int) -> Indices:
    """Split each rectangle of two triangles along the diagonal that is nearer to one direction.

    Those that have no node from `first_new` on stay as they are, and so does any mesh but a 2D one.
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
