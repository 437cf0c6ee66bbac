"""How far apart two fields are, on one mesh or on two."""

from __future__ import annotations

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, brief
from ..._io.reader import Run
from ..._io.vtk import as_grid, frame_of
from ..._mesh.mesh_data import sizes
from ..._mesh.symmetry import WEIGHTS
from .snapshot import Sample, Source, default_field, sample_of
from .states import on_states

_OVERHANG = 0.25  # of a cell: how far a curved boundary may lie beyond its chords
_COARSER = 1.5  # the ratio of volumes from which a cell is cut to suit the other mesh
_SAME_TIME = 1e-9  # as a share of the time


_DIFFERENT_DOMAINS = (
    "the two meshes cover different domains, so they have no distance. Compare two bulks, or "
    "two walls, of one shape, size and symmetry."
)


def _is_box(sample: Sample) -> bool:
    sides = np.sort(np.ptp(sample.points, axis=0))[1 - sample.cells.shape[1] :]
    return bool(abs(sizes(sample.points, sample.cells).sum() - sides.prod()) < 1e-9 * sides.prod())


def _located(source: Sample, points: Array) -> tuple[Indices, Array]:
    """Find each point's cell and barycentric coordinates, even just outside a curved boundary."""
    frame = frame_of(source.points)
    grid, points = as_grid(frame.points(source.points), source.cells), frame.points(points)
    holders, nearest = grid.find_closest_cell(points, return_closest_point=True)
    corners = np.asarray(grid.points)[source.cells[holders]]
    edges = corners[:, 1:] - corners[:, :1]
    allowed = _OVERHANG * np.linalg.norm(edges, axis=2).max(axis=1)
    if (np.linalg.norm(points - nearest, axis=1) > allowed).any():
        raise InputError(_DIFFERENT_DOMAINS)
    shares = np.einsum("pi,pij->pj", points - corners[:, 0], np.linalg.pinv(edges))
    return holders, np.column_stack([1 - shares.sum(axis=1), shares])


def _interpolated(source: Sample, points: Array) -> Array:
    holders, shares = _located(source, points)
    values = source.values[source.cells[holders]]
    return np.asarray(values[:, 0] + (shares * (values - values[:, :1])).sum(axis=1))


def _resolving(own: Sample, other: Sample) -> Sample:
    """The same field, on cells that are halved until they are about as small as the other's.

    Each of the other's cells is followed by its centre into the half that holds it.
    """
    points, cells, values = own.points, own.cells.copy(), own.values
    wanted = _COARSER * sizes(other.points, other.cells)
    (small,) = np.nonzero(wanted < sizes(points, cells).max())
    if not len(small):
        return own
    wanted = wanted[small]
    holders, shares = _located(own, other.points[other.cells[small]].mean(axis=1))
    pairs = np.array(np.triu_indices(cells.shape[1], 1))
    while (is_coarse := sizes(points, cells[holders]) > wanted).any():
        holders, shares, wanted = holders[is_coarse], shares[is_coarse], wanted[is_coarse]
        cut, place = np.unique(holders, return_inverse=True)
        ends = points[cells[cut][:, pairs]]
        a, b = pairs[:, np.linalg.norm(ends[:, 0] - ends[:, 1], axis=2).argmax(axis=1)]
        first, second, middles = cells[cut, a], cells[cut, b], len(points) + np.arange(len(cut))
        points, values = (np.concatenate([v, (v[first] + v[second]) / 2]) for v in (points, values))
        new = len(cells) + np.arange(len(cut))
        cells = np.concatenate([cells, cells[cut]])
        cells[cut, b] = cells[new, a] = middles

        rows, a, b = np.arange(len(holders)), a[place], b[place]
        moves = shares[rows, b] > shares[rows, a]
        kept, replaced = np.where(moves, b, a), np.where(moves, a, b)
        holders = np.where(moves, new[place], holders)
        shares[rows, kept] -= shares[rows, replaced]
        shares[rows, replaced] *= 2
    return own._replace(points=points, cells=cells, values=values)


def difference(first: Sample, second: Sample) -> Sample:
    """The difference of two fields, up to its sign. Either mesh may be the finer one in places."""
    coarse, fine = sorted((first, second), key=lambda sample: len(sample.points))
    if (coarse.cells.shape[1], coarse.symmetry) != (fine.cells.shape[1], fine.symmetry):
        raise InputError(_DIFFERENT_DOMAINS)
    if np.array_equal(coarse.points, fine.points):
        return fine._replace(values=fine.values - coarse.values)
    if fine.cells.shape[1] == 1:
        orders = [np.argsort(sample.points[:, 0]) for sample in (coarse, fine)]
        if not np.array_equal(coarse.points[orders[0]], fine.points[orders[1]]):
            raise InputError(_DIFFERENT_DOMAINS)
        return fine._replace(values=fine.values - coarse.values[orders[0]][np.argsort(orders[1])])
    gap = max(np.abs(end(coarse.points, 0) - end(fine.points, 0)).max() for end in (np.min, np.max))
    if gap > 1e-6 * frame_of(fine.points).size and _is_box(coarse) and _is_box(fine):
        raise InputError(_DIFFERENT_DOMAINS)  # straight sides leave no room for doubt
    _located(fine, coarse.points)  # each must cover the other
    fine = _resolving(fine, coarse)
    return fine._replace(values=fine.values - _interpolated(coarse, fine.points))


def _at(given: Run | Source, field: str | None, index: int = -1) -> Sample:
    if not isinstance(given, Run):
        return sample_of(given, field)
    field = default_field(list(given.fields)) if field is None else field
    on_wall = [f.name for f in given.fields.values() if f.on == "wall"]
    is_on_wall = field.removeprefix("mu_") in (*on_wall, "wall")
    return sample_of(given.wall(index) if is_on_wall else given.bulk(index), field)


def _between(one: Sample, other: Sample) -> float:
    gap = difference(one, other)
    if one.name != other.name:
        raise InputError(
            f"one has the field {one.name} and the other {other.name}, so they have no distance. "
            "Name one that they share with field=."
        )
    squares = WEIGHTS[gap.symmetry].integrals(gap.points, gap.cells, [gap.values[gap.cells]] * 2)
    return float(np.sqrt(squares.sum()))


@on_states
def l2_distance(first: Run | Source, second: Run | Source, *, field: str | None = None) -> float:
    """Return the L² norm of the difference between two fields.

    Each argument is a snapshot, a state, or a run, which stands for its last snapshot. The two
    meshes may differ if they cover the same domain. The integral is then taken on cells that are as
    small as those of the finer mesh in each place.
    """
    return _between(_at(first, field), _at(second, field))


def distance_over_time(first: Run, second: Run, *, field: str | None = None) -> tuple[Array, Array]:
    """Return the times at which both runs have a snapshot, and the `l2_distance` at each."""
    for run in (first, second):
        if not isinstance(run, Run):
            raise InputError(f"{brief(run)} is no run. Give what liuwu_fem.load returns.")
    nearest = [second.index(time) for time in first.times]
    is_shared = np.abs(second.times[nearest] - first.times) <= _SAME_TIME * first.times
    times = first.times[is_shared]
    if not times.any() and (not len(times) or (first.times.any() and second.times.any())):
        raise InputError(
            f"{first.folder} and {second.folder} have no snapshot at the same time after the "
            "start. Give both the same [output], and with a fixed dt, times that it divides."
        )
    distances = [
        _between(_at(first, field, int(index)), _at(second, field, nearest[index]))
        for index in np.flatnonzero(is_shared)
    ]
    return times, np.array(distances)
