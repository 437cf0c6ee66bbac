"""The angle at which an interface meets the wall."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Array, Indices
from .._errors import InputError
from .._results.cells import edges, frame_of, plane_axes
from .._results.level_sets import Section, section
from .._space.mesh_data import sizes
from .._space.nearest import tree_of
from . import arcs
from .phases import interface
from .sample import Sample
from .snapshot import Sides, Snapshot, Source, level_of, sample_of, snapshot_of
from .states import on_states

_STATIONS = 32  # places along the contact lines at which the angle is taken, in 3D
_SMOOTHING = 2.0  # cells to either side of a station, over which the line's direction is averaged
_SAME_FACE = 0.8  # the least cosine between the normals of facets that count as one face
_FIRST = np.array([1.0, 0.0])  # the first direction of a plane


class _Joined(NamedTuple):
    """A section whose simplices share their corners.

    Attributes:
        crossed: for each corner, the nodes below and above it, in ascending order of the pairs.
        cells: the corners of each simplex.
    """

    crossed: Indices
    shares: Array
    cells: Indices

    def at(self, values: Array) -> Array:
        return Section(self.crossed, self.shares).at_corners(values)

    def corners_on(self, pairs: Indices) -> Indices:
        """Find the corner on each of some edges, which are given by their nodes below and above."""
        return np.searchsorted(_keys(self.crossed), _keys(pairs))

    def path_from(self, corner: int) -> Indices:
        """The corners of the curve that ends at a corner, in their order along it."""
        from scipy.sparse.csgraph import depth_first_order

        shape = (len(self.crossed),) * 2
        graph = sparse.csr_array((np.ones(len(self.cells)), self.cells.T), shape)
        return np.asarray(depth_first_order(graph, corner, False, return_predecessors=False))


def _keys(pairs: Indices) -> Indices:
    return pairs[..., 0].astype(np.int64) << 32 | pairs[..., 1]


def _joined(cut: Section) -> _Joined:
    _, first, cells = np.unique(_keys(cut.edges).ravel(), return_index=True, return_inverse=True)
    crossed, shares = cut.edges.reshape(-1, 2)[first], cut.shares.ravel()[first]
    return _Joined(crossed, shares, cells.reshape(cut.shares.shape))


def _facets(sample: Sample, wall: Snapshot) -> Indices:
    """The wall's cells, with their corners numbered as nodes of the bulk."""
    width = wall.cells.shape[1]
    if width not in (2, 3) or sample.cells.shape[1] < 3:
        raise InputError(
            "this measure is for 2D runs, whose wall is a curve, and for 3D runs. Give the bulk() "
            "and then the wall() of such a run."
        )
    frame = frame_of(sample)
    gaps, nodes = tree_of(frame.points(sample.points)).query(frame.points(wall.points))
    facets = nodes[wall.cells]
    beside = sample.cells[np.isin(sample.cells, nodes).sum(axis=1) >= width]
    is_own = sample.cells.shape[1] == width + 1 and gaps.max() <= 1e-6
    if not is_own or not np.isin(_keys(edges(facets)), _keys(edges(beside))).all():
        raise InputError(
            "that is not a bulk and its wall. Give bulk() and wall() of one run, at one time."
        )
    return np.asarray(facets)


def _typical(lengths: Array) -> float:
    """The median size of some cells, weighted by size so that many small ones do not prevail."""
    return float(np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf"))


def _in_plane(
    points: Array, curves: _Joined, contacts: Section, axis: float | None, flows: bool
) -> Iterator[float | None]:
    """The angle at each contact point. Under axial symmetry, `axis` is the axis's x."""
    points = points @ plane_axes(points).T
    places, steps = curves.at(points), np.diff(points[curves.crossed], axis=1)[:, 0]
    lengths = np.linalg.norm(steps, axis=1)
    for contact in np.unique(curves.corners_on(contacts.edges)):
        path = curves.path_from(contact)
        along, cell = steps[contact] / lengths[contact], _typical(lengths[path])
        about = None if axis is None else arcs.Axis(places[contact, 0] - axis, _FIRST)
        yield arcs.angle(places[path], along, cell, [about], flows)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _wall_frames(points: Array, contacts: Section, values: Array) -> tuple[Array, Array]:
    """For each segment of a contact line, the wall's normal and the field's uphill direction."""
    (first, second), rises = (
        np.diff(nodal[contacts.edges], axis=2)[:, :, 0].swapaxes(0, 1) for nodal in (points, values)
    )
    normals = np.cross(first, second)
    slopes = np.cross(rises[0, :, None] * second - rises[1, :, None] * first, normals)
    return _unit(normals), _unit(slopes)


def _in_space(
    points: Array, surface: _Joined, contacts: Section, values: Array, flows: bool
) -> Iterator[float | None]:
    """The angle at even steps along the contact lines, in the plane that is normal to the line."""
    places, ends = surface.at(points), surface.corners_on(contacts.edges)
    cells = np.linalg.norm(np.diff(points[surface.crossed], axis=1)[:, 0], axis=1)
    middles, lengths = places[ends].mean(axis=1), sizes(places, ends)
    normals, slopes = _wall_frames(points, contacts, values)
    order = np.argsort(middles @ [1, np.e, np.pi], kind="stable")
    reached = np.cumsum(lengths[order])
    steps = (np.arange(_STATIONS) + 0.5) / _STATIONS * reached[-1]
    for station in order[np.searchsorted(reached, steps)]:
        distances = np.linalg.norm(middles - middles[station], axis=1)
        nearness = (1 - distances / (_SMOOTHING * cells[ends[station]].max())).clip(min=0)
        facing = normals @ normals[station]
        weights = nearness * lengths * (np.abs(facing) > _SAME_FACE)
        weights *= slopes @ slopes[station] > 0
        normal, inward = _unit(weights * np.sign(facing) @ normals), weights @ slopes
        inward = _unit(inward - (inward @ normal) * normal)
        offsets = (places - middles[station]) @ np.cross(normal, inward)
        low, high = ends[station][np.argsort(offsets[ends[station]])]
        if not offsets[low] < 0 < offsets[high]:
            yield None
            continue
        curves = _joined(section(surface.cells, offsets, 0.0))
        path = curves.path_from(int(curves.corners_on(np.array([low, high]))))
        curve = curves.at(places)[path] @ np.array([inward, normal]).T
        # It is a ridge, or a droplet of which the section shows the whole or, at a mirror, half.
        width = curve[-1, 0] - curve[0, 0]
        axes = [None, arcs.Axis(-width / 2, _FIRST), arcs.Axis(-width, _FIRST)]
        yield arcs.angle(curve, _FIRST, _typical(curves.at(cells)[path]), axes, flows)


def _no_angle(given: Source, reason: str) -> float:
    """Return NaN for a state, and refuse a snapshot with this reason."""
    if not isinstance(given, Sides):
        raise InputError(reason)
    return np.nan


@on_states
def contact_angle(
    bulk: Source,
    wall: Source | None = None,
    level: float | None = None,
    *,
    field: str | None = None,
) -> float:
    """Return the contact angle in degrees, measured through the phase with the larger φ.

    Pass the bulk and the wall of one snapshot, or a state alone.

    A circle is fitted to each interface that meets the wall, leaving out the fifth of its height
    that is nearest to the wall. The shape that Young and Laplace's law gives under gravity takes
    its place if it fits better, and so does an ellipse or another conic. If none fits, a circle is
    tried on ever shorter parts next to the wall. The result is the mean over the contact points
    that have a fit. In 3D the same is done in planes across the contact lines, at 32 places spread
    along them.

    A snapshot with no angle raises `InputError`. A state with none gives NaN, so that its run can
    go on when a droplet leaves the wall.
    """
    if wall is None and not isinstance(bulk, Sides):
        raise InputError("a snapshot's contact angle needs its wall. Give bulk() and wall().")
    sample = sample_of(bulk, field)
    facets = _facets(sample, snapshot_of(bulk if wall is None else wall, on_wall=True))
    level = level_of(sample, level)
    contacts = interface(sample._replace(cells=facets), level)
    if not len(contacts.edges):
        return _no_angle(
            bulk,
            f"no interface meets the wall at {sample.name} = {level:g}, so there is no contact "
            f"angle. The field spans {sample.values.min():g} to {sample.values.max():g}: check "
            "the level and the snapshot.",
        )
    frame, whole = frame_of(sample), _joined(interface(sample, level))
    points, flows = frame.points(sample.points), "velocity" in snapshot_of(bulk, field).arrays
    if facets.shape[1] == 2:
        axis = frame.points(np.zeros(3))[0] if sample.symmetry == "axial" else None
        found = _in_plane(points, whole, contacts, axis, flows)
    else:
        found = _in_space(points, whole, contacts, sample.values / np.ptp(sample.values), flows)
    if not (angles := [angle for angle in found if angle is not None]):
        return _no_angle(
            bulk,
            "the interfaces at the wall span too few cells, or bend too sharply there, to have an "
            "angle. Use a finer mesh, or a snapshot nearer to equilibrium.",
        )
    return float(np.mean(angles))
