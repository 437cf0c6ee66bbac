"""A field averaged over layers parallel to a wall."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, brief, choose, number, whole
from ..._io.vtk import CUT_EDGES, frame_of
from ..._mesh.mesh_data import cells_around, sizes, sorted_corners, tree_of
from ..._mesh.symmetry import WEIGHTS
from .snapshot import (
    SAME_VALUE,
    MeshArrays,
    Sample,
    Sides,
    Source,
    arrays_in,
    level_of,
    noise_of,
    require_extent,
    sample_of,
)
from .states import on_states

if TYPE_CHECKING:
    import pyvista

    from ..._simulation.state import State

Normal: TypeAlias = "str | Sequence[float] | pyvista.DataSet | State"
"""An axis such as "y" or "-y", a vector, or a wall."""

_FLAT = 1e-10  # of the mesh's size
_POINTS_AT_ONCE = 20_000  # points whose candidates are weighed at once
_CUTS_AT_ONCE = 4096  # cuts through cells, whose corners then fit in a processor's cache
_MOST_LAYERS = 1_000_000  # far more than any mesh resolves
_SEARCHED = 32  # layers that are looked at together, in the search for a crossing


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", first, second))


def _from_box_sides(points: Array, wall: Array, facets: Indices) -> Array | None:
    """The distances to a wall that consists of whole sides of the bounding box, or else None."""
    rows, areas = points.T.copy(), sizes(wall, facets)
    low, high = rows.min(axis=1), rows.max(axis=1)
    (axes,) = np.nonzero(high - low > _FLAT)
    if len(axes) != facets.shape[1]:
        return None
    distances, left = np.full(len(points), np.inf), len(facets)
    for axis, ends in itertools.product(axes, (low, high)):
        if (is_in_side := (np.abs(wall[facets, axis] - ends[axis]) <= _FLAT).all(axis=1)).any():
            if abs(areas[is_in_side].sum() / (high - low)[axes[axes != axis]].prod() - 1) > _FLAT:
                return None
            distances = np.minimum(distances, np.abs(rows[axis] - ends[axis]))
            left -= is_in_side.sum()
    return None if left else distances


def _to_segments(offsets: Array, sides: Array) -> Array:
    """Squared distances of points from segments that start at 0. Each column is a vector."""
    gaps = offsets - sides * (_dot(offsets, sides) / _dot(sides, sides)).clip(0, 1)
    return _dot(gaps, gaps)


def _to_facets(points: Array, corners: Sequence[Array]) -> Array:
    """Squared distances of points from segments or triangles. Each column is a vector."""
    offsets, sides = points - corners[0], [corner - corners[0] for corner in corners[1:]]
    found = _to_segments(offsets, sides[0])
    if len(sides) == 1:
        return found
    first, second = sides
    found = np.minimum(found, _to_segments(offsets, second))
    found = np.minimum(found, _to_segments(offsets - first, second - first))
    a, b, c = _dot(first, first), _dot(first, second), _dot(second, second)
    p, q = _dot(offsets, first), _dot(offsets, second)
    s, t = (c * p - b * q) / (a * c - b * b), (a * q - b * p) / (a * c - b * b)
    gaps = offsets - s * first - t * second
    return np.where((s > 0) & (t > 0) & (s + t < 1), _dot(gaps, gaps), found)


def _from_facets(points: Array, wall: Array, facets: Indices) -> Array:
    """The distance from the nearest of the facets that meet at the wall's nearest node."""
    width, around = facets.shape[1], cells_around(facets, len(wall))
    (used,) = np.nonzero(np.diff(around.indptr))
    distances, nearest = tree_of(wall[used]).query(points)
    corners = [wall[nodes].T.copy() for nodes in facets.T]
    for start in range(0, len(points) if width > 1 else 0, _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        near = around[used[nearest[part]]]
        repeated = points[part].T.repeat(np.diff(near.indptr), axis=1)
        squares = _to_facets(repeated, [corner.take(near.indices, axis=1) for corner in corners])
        distances[part] = np.sqrt(np.minimum.reduceat(squares, near.indptr[:-1]))
    return np.asarray(distances)


def _from_wall(sample: Sample, wall: MeshArrays) -> Array:
    if wall.cells.shape[1] == 4:
        raise InputError("that is a bulk, and no wall. Give an axis, a vector or a wall().")
    frame = frame_of(sample.points)
    arrays = frame.points(sample.points), frame.points(wall.points), wall.cells
    distances = _from_box_sides(*arrays)
    return frame.size * (_from_facets(*arrays) if distances is None else distances)


def is_wall(normal: Normal) -> bool:
    return isinstance(normal, Sides) or hasattr(normal, "points")


def depths_of(sample: Sample, normal: Normal) -> Array:
    """For each node, its distance from a wall or its coordinate along a direction."""
    if is_wall(normal):
        return _from_wall(sample, arrays_in(normal, on_wall=True))
    if isinstance(normal, str):
        axis = choose(normal, ("x", "y", "z", "-x", "-y", "-z"), "axis")
        return sample.points[:, "xyz".index(axis[-1])] * (-1 if axis[0] == "-" else 1)
    parts = list(normal) if np.iterable(normal) else []
    vector = np.array([number("each part of normal", part) for part in parts])
    if len(vector) > 3 or not vector.any():
        raise InputError(f"{brief(normal)} is no direction. Give an axis, a vector or a wall.")
    return sample.points[:, : len(vector)] @ (vector / np.linalg.norm(vector))


def _sizes(corners: list[Array]) -> Array:
    """The sizes of points, segments or triangles. Each corner has a row for each coordinate."""
    sides = [corner - corners[0] for corner in corners[1:]]
    if not sides:
        return np.ones(corners[0].shape[1])
    vector = sides[0] if len(sides) == 1 else np.cross(sides[0], sides[1], axis=0) / 2
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", vector, vector)))


class _Layers:
    """The exact means of a linear field over the surfaces on which a depth is constant."""

    def __init__(self, sample: Sample, normal: Normal) -> None:
        require_extent(sample)
        depths = depths_of(sample, normal)
        order = np.argsort(depths, kind="stable")
        self.depths, self._weight = depths[order], WEIGHTS[sample.symmetry]
        self.start, self.end = self.depths[[0, -1]].tolist()
        if self.end - self.start <= SAME_VALUE * np.abs(sample.points).max():
            raise InputError("the mesh has no extent along that direction. Choose another.")
        coordinates = [x for axis, x in enumerate(sample.points.T) if not axis or x.any()]
        if sample.cells.shape[1] == 4:
            coordinates = [*sample.points.T]
        self._table = np.stack([*coordinates, sample.values, depths]).take(order, axis=1)
        # The nodes are numbered by depth, so a cell's sorted corners are in order of depth too.
        numbers = np.empty(len(order), dtype=np.int32)
        numbers[order] = np.arange(len(order))
        self.corners = sorted_corners(numbers.take(nodes) for nodes in sample.cells.T)

    def _cuts(self, positions: Array) -> Iterator[tuple[int, Indices, Indices]]:
        """Yield the cells that the layers cut, in batches.

        A batch has the number of corners below the cut, the cells, and the layer that cuts each.
        """
        passed = np.searchsorted(positions, self.depths)
        bounds = [passed.take(nodes) for nodes in self.corners]
        for below, (first, last) in enumerate(itertools.pairwise(bounds), 1):
            (cells,) = np.nonzero(first < last)
            layers, last = first.take(cells), last.take(cells)
            while len(cells):
                for start in range(0, len(cells), _CUTS_AT_ONCE):
                    batch = slice(start, start + _CUTS_AT_ONCE)
                    yield below, cells[batch], layers[batch]
                (more,) = np.nonzero(layers + 1 < last)
                cells, layers, last = cells.take(more), layers.take(more) + 1, last.take(more)

    def means(self, positions: Array) -> Array:
        """The mean at each of some increasing depths. It is NaN where a layer misses the mesh."""
        areas, integrals = np.zeros((2, len(positions)))
        for below, cells, layers in self._cuts(positions):
            ends = [self._table.take(nodes.take(cells), axis=1) for nodes in self.corners]
            depth = positions.take(layers)
            for edges in CUT_EDGES[len(ends), below]:
                corners = []
                for low, high in edges:
                    step = ends[high] - ends[low]
                    corners.append(ends[low] + step * ((depth - ends[low][-1]) / step[-1]))
                size = _sizes([corner[:-2] for corner in corners])
                if self._weight.power:
                    x, values = (np.column_stack([c[row] for c in corners]) for row in (0, -2))
                    area, integral = (size * self._weight.mean(x, f) for f in ([], [values]))
                else:
                    area, integral = size * len(corners), size * sum(c[-2] for c in corners)
                areas += np.bincount(layers, area, len(positions))
                integrals += np.bincount(layers, integral, len(positions))
        return np.asarray(integrals / np.where(areas > 0, areas, np.nan))


@on_states
def profile(
    bulk: Source, normal: Normal, count: int = 100, *, field: str | None = None
) -> tuple[Array, Array]:
    """Average φ over layers that are parallel to a wall.

    Args:
        bulk: a snapshot of the bulk, or a state.
        normal: for a flat wall, an axis such as "y" or a vector. The positions are then coordinates
            along it. For a wall of any shape, give its snapshot or a state. The positions are then
            distances from the wall.
        count: the number of layers.

    Returns:
        The positions of the layers, and the mean of φ in each.
    """
    if (count := whole("count", count, 1)) > _MOST_LAYERS:
        raise InputError(f"count may be at most {_MOST_LAYERS}, not {count}.")
    layers = _Layers(sample_of(bulk, field), normal)
    bounds = np.linspace(layers.start, layers.end, count + 1)
    positions = (bounds[1:] + bounds[:-1]) / 2
    return positions, layers.means(positions)


def _probes(layers: _Layers) -> Array:
    """Depths that span the mesh, at a spacing of half of one of its finer cells."""
    first, last = (layers.depths[layers.corners[end]] for end in (0, -1))
    span = layers.end - layers.start
    spacing = np.quantile((last - first)[last - first > 1e-9 * span], 0.1) / 2
    count = int(min(np.ceil(span / spacing - 1e-6), _MOST_LAYERS))
    return layers.start + span * np.linspace(0, 1, count + 1).clip(1e-9, 1 - 1e-9)


@on_states
def wetting_layer(
    bulk: Source, normal: Normal, level: float | None = None, *, field: str | None = None
) -> float:
    """Return the thickness of the layer of one phase that covers a wall.

    That is the depth at which `profile` first crosses the level, or NaN if it never does. `normal`
    is as for `profile`, and must point away from the wall. So "y" measures from the bottom of a
    rectangle, and "-y" from its top.
    """
    from scipy.optimize import brentq

    sample = sample_of(bulk, field)
    level, layers = level_of(sample, level), _Layers(sample, normal)
    probes = _probes(layers)
    depths, heights = np.empty((2, 0))
    for start in range(0, len(probes), _SEARCHED):
        more = layers.means(batch := probes[start : start + _SEARCHED]) - level
        is_clear = np.abs(more) > noise_of(sample)
        depths, heights = np.append(depths, batch[is_clear]), np.append(heights, more[is_clear])
        if len(changes := np.flatnonzero(np.diff(heights > 0))):
            crossing = brentq(
                lambda depth: np.nan_to_num(layers.means(np.array([depth]))[0] - level),
                *depths[changes[0] : changes[0] + 2],
                xtol=1e-12 * (layers.end - layers.start),
            )
            return float(crossing - (0.0 if is_wall(normal) else layers.start))
    return np.nan
