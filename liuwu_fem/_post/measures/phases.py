"""The part of a mesh on one side of a level, and the surface that bounds it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, brief, choose
from ..._io.vtk import Section, below_first, section
from ..._mesh.mesh_data import sizes, tree_of
from ..._mesh.symmetry import WEIGHTS
from .snapshot import (
    Sample,
    Sides,
    Source,
    arrays_in,
    finite,
    level_of,
    noise_of,
    require_extent,
    sample_in,
    sample_of,
)
from .states import on_states

_SAME_PLACE = 1e-7  # of the mesh's size: how well a node and its periodic image may match


def _prism(base: list[tuple[int, int]], top: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    return [[*base, *top][first : first + 4] for first in range(3)]


# The simplices that fill a cell above the level, by the number of its corners and of those below,
# which are put first. A pair is the crossing on an edge, or else a corner itself.
_PIECES = {
    (2, 1): [[(0, 1), (1, 1)]],
    (3, 1): [[(0, 1), (1, 1), (2, 2)], [(0, 1), (2, 2), (0, 2)]],
    (3, 2): [[(0, 2), (1, 2), (2, 2)]],
    (4, 1): _prism([(0, 1), (0, 2), (0, 3)], [(1, 1), (2, 2), (3, 3)]),
    (4, 2): _prism([(0, 2), (1, 2), (2, 2)], [(0, 3), (1, 3), (3, 3)]),
    (4, 3): [[(0, 3), (1, 3), (2, 3), (3, 3)]],
}


def interface(sample: Sample, level: float) -> Section:
    """The set on which the field is at the level. It is empty if only rounding crosses that."""
    require_extent(sample)
    noise = noise_of(sample)
    is_crossed = sample.values.min() + noise < level < sample.values.max() - noise
    return section(sample.cells if is_crossed else sample.cells[:0], sample.values, level)


def _area(sample: Sample, level: float | None) -> float:
    cut = interface(sample, level_of(sample, level))
    numbers = np.arange(cut.shares.size).reshape(cut.shares.shape)
    points = cut.at_corners(sample.points).reshape(-1, 3)
    return float(WEIGHTS[sample.symmetry].integrals(points, numbers).sum())


@on_states
def interface_area(bulk: Source, level: float | None = None, *, field: str | None = None) -> float:
    """Return the area of the interface, which is the surface on which φ is at the level.

    Unless the domain has a symmetry, this is a length in 2D, and the number of crossings in 1D.
    """
    return _area(sample_of(bulk, field), level)


@on_states
def coarsening_length(
    bulk: Source, level: float | None = None, *, field: str | None = None
) -> float:
    """Return the domain's volume divided by the area of the interface.

    For stripes, that is their width. It is infinite if there is no interface.
    """
    sample = sample_of(bulk, field)
    volume = WEIGHTS[sample.symmetry].integrals(sample.points, sample.cells).sum()
    return float(volume / area) if (area := _area(sample, level)) else np.inf


class _Phase(NamedTuple):
    """Simplices that fill a phase. Their nodes are the mesh's, and then the corners of `cut`.

    Attributes:
        members: for each of their corners, a node of the mesh in the same droplet.
        weights: for each of their corners, the integral of its hat function over the simplex.
    """

    cut: Section
    cells: Indices
    members: Indices
    weights: Array

    def at_corners(self, values: Array) -> Array:
        return _extended(self.cut, values)[self.cells]

    def mean(self, at_corners: Array) -> Array:
        """The mean over the phase of values at its corners, or NaN if the phase is absent."""
        volume = self.weights.sum()
        return np.tensordot(self.weights, at_corners, 2) / (volume or np.nan)


def _extended(cut: Section, values: Array) -> Array:
    return np.concatenate([values, cut.at_corners(values).reshape(-1, *values.shape[1:])])


def _phase(sample: Sample, level: float | None, phase: str) -> _Phase:
    sign = 1 if choose(phase, ("above", "below"), "phase") == "above" else -1
    heights = sign * (sample.values - level_of(sample, level))
    heights[np.abs(heights) <= noise_of(sample)] = 0.0
    width = sample.cells.shape[1]
    crossed: list[Indices] = [np.empty((0, width, 2), dtype=int)]
    for count, cells in below_first(sample.cells, heights > 0):
        crossed.append(cells[:, _PIECES[width, count]].reshape(-1, width, 2))
    whole = sample.cells[(heights > 0)[sample.cells].all(axis=1)]
    edges = np.concatenate(crossed)
    low, high = heights[edges[..., 0]], heights[edges[..., 1]]
    cut = Section(edges, np.divide(low, low - high, out=np.zeros_like(low), where=low < high))
    cells = np.vstack([whole, len(heights) + np.arange(low.size).reshape(low.shape)])
    points, weight = _extended(cut, sample.points), WEIGHTS[sample.symmetry]
    weights = sizes(points, cells)[:, None] * weight.shares(points[cells, 0])
    return _Phase(cut, cells, np.vstack([whole, edges[..., 1]]), weights)


@on_states
def phase_volume(
    bulk: Source, level: float | None = None, *, field: str | None = None, phase: str = "above"
) -> float:
    """Return the volume in which φ is above the level, or below it with `phase="below"`."""
    return float(_phase(sample_of(bulk, field), level, phase).weights.sum())


def _unwrapped_mean(region: _Phase, x: Array, period: float) -> float:
    """The mean of a periodic coordinate, with the domain cut open at the phase's widest gap."""
    corners, origin = region.at_corners(x), x.min()
    starts = corners.min(axis=1)
    order = np.argsort(starts)
    reach = np.maximum.accumulate(corners.max(axis=1)[order])
    gaps = np.append(starts[order[1:]], starts[order[0]] + period) - reach
    if gaps.max() <= _SAME_PLACE * period:
        return np.nan
    is_after = starts > reach[gaps.argmax()]
    return float(origin + (region.mean(corners - period * is_after[:, None]) - origin) % period)


@on_states
def phase_centre(
    bulk: Source, level: float | None = None, *, field: str | None = None, phase: str = "above"
) -> Array:
    """Return the x, y and z of the centre of a phase, or NaN if the phase is absent.

    The phase is chosen as for `phase_volume`. If it crosses a periodic side, it is taken in one
    piece. If it reaches all the way round, its centre along that axis is NaN. If the domain has a
    symmetry, the centre has x = 0.
    """
    sample = sample_of(bulk, field)
    region = _phase(sample, level, phase)
    centre = region.mean(region.at_corners(sample.points))
    if len(region.cells):
        for axis, period in sample.periods.items():
            centre[axis] = _unwrapped_mean(region, sample.points[:, axis], period)
        if sample.symmetry:
            centre[0] = 0.0
    return centre


@on_states
def phase_mean(
    bulk: Source,
    of: str | Array,
    level: float | None = None,
    *,
    field: str | None = None,
    phase: str = "above",
) -> float | Array:
    """Return the mean of some values over a phase, or NaN if the phase is absent.

    The phase is chosen as for `phase_volume`. `of` is a name such as "mu" or "velocity", or an
    array with a value for each of the snapshot's points. For a vector, the result has the mean of
    each component.
    """
    snapshot = arrays_in(bulk, field)
    if isinstance(of, str):
        values = finite(of, snapshot.arrays[choose(of, snapshot.arrays, "array of this mesh")])
    elif np.shape(of)[:1] == (len(snapshot.points),) and not isinstance(bulk, Sides):
        values = finite("the array", of)
    else:
        raise InputError(
            f"{brief(of)} has no mean here. Give the name of an array, or with a snapshot, a value "
            f"for each of its {len(snapshot.points)} points."
        )
    region = _phase(sample_in(snapshot, field), level, phase)
    mean = region.mean(region.at_corners(values))
    return mean if mean.ndim else float(mean)


@on_states
def wetted_area(wall: Source, level: float | None = None, *, field: str | None = None) -> float:
    """Return the area of the wall on which ψ is above the level.

    In 2D this is a length, unless the domain has a symmetry.
    """
    return float(_phase(sample_of(wall, field, on_wall=True), level, "above").weights.sum())


@on_states
def wetted_length(wall: Source, level: float | None = None, *, field: str | None = None) -> float:
    """Return the length of the wall of a 2D run on which ψ is above the level.

    With axial symmetry, only the half x ≥ 0 counts. For a droplet on the axis, the result is then
    the radius of its base.
    """
    sample = sample_of(wall, field, on_wall=True)
    if sample.cells.shape[1] != 2:
        raise InputError(
            "this measure is for 2D runs, whose wall is a curve. Give such a wall(), or use "
            "wetted_area."
        )
    return float(_phase(sample._replace(symmetry=None), level, "above").weights.sum())


def _periodic_twins(points: Array, periods: Mapping[int, float]) -> Indices:
    """Pairs of nodes that lie one period apart."""
    pairs, reach = [np.empty((0, 2), dtype=int)], _SAME_PLACE * np.ptp(points, axis=0).max()
    for axis, period in periods.items():
        x = points[:, axis]
        (high,), (low,) = (np.nonzero(np.abs(x - end) <= reach) for end in (x.max(), x.min()))
        gaps, nearest = tree_of(points[low]).query(points[high] - period * np.eye(3)[axis])
        pairs.append(np.column_stack([high, low[nearest]])[gaps <= reach])
    return np.concatenate(pairs)


@on_states
def droplet_volumes(
    bulk: Source, level: float | None = None, *, field: str | None = None, phase: str = "above"
) -> Array:
    """Return the volume of each connected piece of a phase, with the largest first.

    The phase is chosen as for `phase_volume`. The length of the result is the number of droplets. A
    droplet that crosses a periodic side counts as one.
    """
    from scipy.sparse.csgraph import connected_components

    sample = sample_of(bulk, field)
    region, count = _phase(sample, level, phase), len(sample.points)
    first, width = region.members[:, 0], region.members.shape[1]
    links = np.column_stack([first.repeat(width), region.members.ravel()])
    links = np.vstack([links, _periodic_twins(sample.points, sample.periods)])
    graph = sparse.coo_array((np.ones(len(links), dtype=bool), links.T), (count, count))
    volumes = np.bincount(connected_components(graph, False)[1][first], region.weights.sum(axis=1))
    return np.sort(volumes[volumes > 0].astype(float))[::-1]
