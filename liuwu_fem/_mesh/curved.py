"""The curved shape of a mesh from gmsh, as the middles of its edges give it."""

import numpy as np

from .._base.arrays import Array, Indices
from .location import Locator
from .mesh_data import (
    MeshData,
    edges_of,
    multiplicities,
    row_labels,
    rows_in,
    sides_of,
    without_repeats,
)

_STRAIGHT = 1e-9  # of an edge's length
_ROUNDS = 6  # each gains the share by which a middle is off along its edge


class QuadraticSurface:
    """The facets of a mesh's boundary, groups and borders that have a curved edge.

    Attributes:
        facets: their corners.
    """

    def __init__(self, data: MeshData) -> None:
        assert data.middles is not None
        (edges, middles), points, sides = data.middles, data.points, sides_of(data.cells)
        facets = [sides[multiplicities(sides) == 1], *(g.facets for g in data.groups)]
        if data.zones is not None:
            labels, zones = row_labels(sides), np.tile(data.zones, data.cells.shape[1])
            facets.append(sides[np.bincount(labels, zones)[labels] != 2 * zones])
        known = without_repeats(np.vstack(facets))
        known = known[rows_in(sides, known) >= 0]
        offsets = middles - points[edges].mean(axis=1)
        lengths = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
        is_curved = np.linalg.norm(offsets, axis=1) > _STRAIGHT * lengths
        self._edges = edges[is_curved]
        self._offsets = np.vstack([offsets[is_curved], np.zeros(points.shape[1])])
        self.facets = known[self._offsets_of(known).any(axis=(1, 2))]
        self._points = points

    def _offsets_of(self, facets: Indices) -> Array:
        """How far the middle of each edge of some facets is from that of its chord."""
        edges = edges_of(facets)
        return self._offsets[rows_in(self._edges, edges.reshape(-1, 2)).reshape(edges.shape[:2])]

    def nearest(self, points: Array) -> Array:
        """The places on the surface that lie across the straight facets from some points."""
        locate, feet, places = Locator(self._points, self.facets), points, points
        for _ in range(_ROUNDS if len(points) else 0):
            corners, weights, _ = locate(feet)
            feet = np.einsum("pc,pci->pi", weights, self._points[corners])
            bubbles = 4 * weights[:, edges_of(np.arange(corners.shape[1])[None])[0]].prod(axis=2)
            places = feet + np.einsum("pe,pei->pi", bubbles, self._offsets_of(corners))
            feet = feet + points - places
        return places
