"""Finding the places where a mesh looks as if it had lost cells."""

import numpy as np
from scipy import sparse

from ..._base.arrays import Array, Indices, Mask
from ..mesh_data import multiplicities, row_labels, sides_of, without_repeats

_FEW_FACETS = {2: 6, 3: 12}  # around a hole of a few cells. gmsh gives a circle at least 7
_FLAT = np.cos(np.radians(170))
_SHARP = np.cos(np.radians(80))  # every simplex has a sharper angle between two of its facets


def _components(rows: Indices) -> Indices:
    """A label for each row, the same for rows that shared nodes connect."""
    from scipy.sparse.csgraph import connected_components  # slow to load, and few runs need it

    links = np.repeat(rows[:, 0], rows.shape[1]), rows.ravel()
    graph = sparse.coo_array((np.ones(rows.size), links), (rows.max() + 1,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1][rows[:, 0]])


def _around_cavities(points: Array, cells: Indices, facets: Indices, most: float) -> Mask:
    """Which facets surround a cavity that has at most so many of them."""
    shells, body = _components(facets), np.zeros(len(points), dtype=np.int64)
    body[cells] = _components(cells)[:, None]
    # The facet that reaches farthest from any point is on the outside of its piece of the body.
    order = np.argsort(-np.linalg.norm(points[facets] - points[facets[0, 0]], axis=2).max(axis=1))
    outermost = order[np.unique(body[facets[order, 0]], return_index=True)[1]]
    return ~np.isin(shells, shells[outermost]) & (np.bincount(shells)[shells] <= most)


def _away(points: Array, ridges: Indices, tips: Indices) -> Array:
    """Unit vectors from nodes or edges to other nodes. From an edge they go at right angles."""
    vectors = points[tips] - points[ridges[:, 0]]
    if ridges.shape[1] == 2:
        along = _away(points, ridges[:, :1], ridges[:, 1])
        vectors -= along * (vectors * along).sum(axis=1, keepdims=True)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _at_notches(points: Array, facets: Indices, behind: Indices) -> Indices:
    """The facets in a notch that is sharp, or that has only one facet on each of its sides.

    `behind` has the node of each facet's cell that is not in the facet.
    """
    ridges, tips = sides_of(facets), facets.T.ravel()
    labels = row_labels(ridges)
    order = np.argsort(labels)
    a, b = order[np.bincount(labels)[labels[order]] == 2].reshape(-1, 2).T
    first, second, inward = (
        _away(points, ridges[a], nodes) for nodes in (tips[a], tips[b], behind[a % len(facets)])
    )
    cosine = (first * second).sum(axis=1)
    is_void = ((second - cosine[:, None] * first) * inward).sum(axis=1) < -1e-9
    a, b, is_bent = a % len(facets), b % len(facets), cosine > _FLAT

    def has(chosen: Mask) -> Mask:
        return np.isin(np.arange(len(facets)), [a[chosen], b[chosen]])

    is_lone = has(is_bent & ~is_void) & ~has(~is_bent)
    return np.asarray(a[is_void & ((cosine > _SHARP) | (is_lone[a] & is_lone[b]))])


def gaps(points: Array, cells: Indices, is_suspect: bool) -> Array:
    """Points at the holes of a few cells, and where the boundary touches itself.

    If the mesh is suspect already, holes of any size count too, and so do notches.
    """
    cells = without_repeats(cells)
    sides = sides_of(cells)
    is_outer = multiplicities(sides) == 1
    if not len(facets := sides[is_outer]):
        return np.empty((0, 3))
    most = np.inf if is_suspect else _FEW_FACETS[facets.shape[1]]
    is_found = _around_cavities(points, cells, facets, most)
    is_found[np.flatnonzero(multiplicities(sides_of(facets)) > 2) % len(facets)] = True
    if is_suspect:
        is_found[_at_notches(points, facets, cells.T.ravel()[is_outer])] = True
    return np.asarray(points[facets[is_found]].mean(axis=1))
