"""The contact angle, from a least-squares fit of a circle, a conic or a Young-Laplace shape.

In each fit the wall is the axis n = 0, and the curve leaves it near s = 0.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.arrays import Array, Indices, Mask
from ..._base.errors import InputError
from ..._io.vtk import Section, edges, frame_of, plane_axes, section
from ..._mesh.mesh_data import sizes, tree_of
from .phases import interface
from .snapshot import MeshArrays, Sample, Sides, Source, arrays_in, level_of, sample_of
from .states import on_states

_LEAST_POINTS, _LEAST_CELLS = 8, 4  # of a part of a curve. A circle would fit any shorter one
_MISFIT = 2e-3  # of the curve's height: the angle is then good to two or three degrees
_SMOOTH, _ROUGH = 0.03, 0.15  # of a cell: how far a level line strays, as a rule and at worst
# A more general shape is preferred if its misfit is under this share of the best so far. The bar is
# low for a shape on a level wall, which has just one more parameter than a circle.
_BETTER, _FAR_BETTER = 0.85, 0.5
# The level line of a diffuse interface at rest strays from its law by this share of its height, or
# by this share of a cell. A circle that fits so closely is kept.
_DIFFUSE, _EXACT = 2e-4, 0.01
_SHORTER = 0.85  # the share of a curve that is kept for the next fit
_MISS = 0.02  # of the curve's height: how far from the contact point a hyperbola may pass
_STATIONS = 32  # places along the contact lines at which the angle is taken, in 3D
_SMOOTHING = 2.0  # cells to either side of a station, over which the line's direction is averaged
_SAME_FACE = 0.8  # the least cosine between the normals of facets that count as one face
_FIRST = np.array([1.0, 0.0])  # the first direction of a plane


class Axis(NamedTuple):
    """An axis of revolution, by its distance from the contact point and the direction from it."""

    distance: float
    outward: Array


def _circle(s: Array, n: Array) -> tuple[float, float]:
    """The angle of the best circle, and the points' root mean square distance from it."""
    terms = np.stack([s * s + n * n, s, n, np.ones_like(s)], axis=1)
    a, b, c, d = circle = np.linalg.svd(terms, full_matrices=False)[2][-1]
    # The roots of a s² + b s + d are the meetings; at the nearer, the s-slope has the sign of b.
    slope = np.sqrt(max(b * b - 4 * a * d, 0))
    misfit = np.sqrt(np.mean((terms @ circle) ** 2) / (b * b + c * c - 4 * a * d))
    return float(np.degrees(np.arctan2(slope, -c * np.sign(b)))), float(misfit)


def _conic(s: Array, n: Array) -> tuple[float, float]:
    """The angle of the best conic, and the points' root mean square distance from it.

    The distance is infinite if the conic does not determine where the curve meets the wall.
    """
    terms = np.stack([s * s, s * n, n * n, s, n, np.ones_like(s)], axis=1)
    a, e, f, b, c, d = conic = np.linalg.svd(terms, full_matrices=False)[2][-1]
    if len(s) < 2 * len(conic) or b * b <= 4 * a * d:
        return np.nan, np.inf
    # A hyperbola may fit the top of a film, and miss the foot of its steeper rim.
    if e * e > 4 * a * f and abs(d) > _MISS * np.abs(n).max() * np.hypot(b, c):
        return np.nan, np.inf
    slope = np.sqrt(b * b - 4 * a * d)
    meeting = -2 * d / (b + np.copysign(slope, b))
    steepness = np.mean((2 * a * s + e * n + b) ** 2 + (e * s + 2 * f * n + c) ** 2)
    misfit = np.sqrt(np.mean((terms @ conic) ** 2) / steepness)
    return float(np.degrees(np.arctan2(slope, -(c + e * meeting) * np.sign(b)))), float(misfit)


def _young_laplace(
    s: Array, n: Array, clear: Mask, axis: Axis | None, heights: Sequence[Array]
) -> tuple[float, float]:
    """The angle of the best shape at rest under gravity, and the points' distance from it.

    By the law of Young and Laplace, the mean curvature is linear in the `heights`, which are the
    coordinates along which gravity may act. With an `axis`, the surface is one of revolution. The
    integral of the curve's heading along its length is linear in the law's coefficients, and its
    misfit is a distance.
    """
    ds, dn = np.diff(s), np.diff(n)
    steps, first = np.hypot(ds, dn), int(clear.argmax())

    def running(parts: Array) -> Array:
        return np.append(0, np.cumsum(parts))

    def integral(values: Array) -> Array:
        return running((values[1:] + values[:-1]) / 2 * steps)

    length, around = running(steps), np.zeros(len(s))
    is_step = steps > 1e-9 * length[-1]  # a curve that passes through a node repeats it
    headings = np.zeros(len(steps))
    headings[is_step] = np.unwrap(np.arctan2(dn, ds)[is_step])
    headings -= 2 * np.pi * np.round((headings[is_step][0] - np.pi / 2) / (2 * np.pi))
    if axis is not None:  # the share of the turning that the second curvature accounts for
        radii = axis.distance + axis.outward @ [s[1:] - ds / 2, n[1:] - dn / 2]
        around = running(axis.outward @ [-dn, ds] * radii / (radii**2 + steps.mean() ** 2))
    turns = np.array([np.ones(len(s)), length, *map(integral, heights)])
    terms = np.array([np.ones(len(s)), *map(integral, turns)]).T[clear]
    if len(terms) < 3 * terms.shape[1]:
        return np.nan, np.inf
    swept = (running(headings * steps) - integral(around))[clear]
    fit = np.linalg.lstsq(terms, swept)[0]
    # The shape is continued back from its first fitted point, to where it meets the wall.
    gap = n[first] - integral(np.sin(fit[1:] @ turns + around))[first]
    cosine = np.cos(fit[1]) + fit[2] * gap
    if not (0 < fit[1] < np.pi and abs(cosine) < 1):
        return np.nan, np.inf
    return float(np.degrees(np.arccos(cosine))), float(np.std(terms @ fit - swept))


def _fitted(
    s: Array, n: Array, cell: float, axes: Sequence[Axis | None], is_whole: bool, flows: bool
) -> float | None:
    """The angle from a fit to these points, or None if nothing fits well.

    A part of a curve must fit a circle closely, since any shape would fit a short enough part.
    """
    reach = np.hypot(s, n).max()
    clear = np.abs(n) > 0.2 * np.abs(n).max()  # near the wall, the diffuse interface bends
    if reach < (1 if is_whole else _LEAST_CELLS) * cell or clear.sum() < 4:
        return None
    s, n, cell = s / reach, n / reach, cell / reach
    found, misfit = _circle(s[clear], n[clear])
    least = _MISFIT * np.abs(n).max()
    is_circle = misfit <= max(least, _SMOOTH * cell)
    if not is_whole or (flows and is_circle):
        return found if is_circle else None
    axes = [axis and axis._replace(distance=axis.distance / reach) for axis in axes]
    of_circle, noise = misfit, max(_DIFFUSE * np.abs(n).max(), _EXACT * cell)

    def at_rest(*heights: Array) -> tuple[float, float]:
        return min((_young_laplace(s, n, clear, a, heights) for a in axes), key=lambda fit: fit[1])

    rivals = [(at_rest(n), _BETTER), (at_rest(s), _FAR_BETTER)]  # a level and an upright wall
    if not clear[-1]:  # a droplet on a slope shows that by the difference between its two feet
        rivals.append((at_rest(n, s), _FAR_BETTER))
    for (other, remaining), share in (*rivals, (_conic(s[clear], n[clear]), _FAR_BETTER)):
        if remaining <= share * misfit and noise <= share * of_circle:
            found, misfit = other, remaining
    return found if misfit <= max(least, _ROUGH * cell) else None


def angle(
    curve: Array, along: Array, cell: float, axes: Sequence[Axis | None], flows: bool
) -> float | None:
    """The angle in degrees between the wall's direction `along` and a curve that leaves it.

    `curve` is in order from its point on the wall, and `cell` is the size of the cells that it
    crosses. If nothing fits all of it, the longest part at the wall that a circle fits is taken.
    None means that there is no such part of enough cells. `axes` are those about which the curve
    may be revolved, with None for a surface that has no second curvature.

    If a fluid `flows`, it may bend the curve just as gravity would. A circle that fits is then
    kept, since it gives the apparent angle.
    """
    across = np.array([-along[1], along[0]])
    across *= np.sign(((curve - curve[0]) @ across)[: max(3, len(curve) // 10) + 1].sum()) or 1.0
    s, n = (curve - curve[0]) @ along, (curve - curve[0]) @ across
    axes = [axis and axis._replace(outward=[along, across] @ axis.outward) for axis in axes]
    count = len(curve)
    while count >= _LEAST_POINTS:
        found = _fitted(s[:count], n[:count], cell, axes, count == len(curve), flows)
        if found is not None:
            return found
        count = int(_SHORTER * count)
    return None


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


def _facets(sample: Sample, wall: MeshArrays) -> Indices:
    """The wall's cells, with their corners numbered as nodes of the bulk."""
    width = wall.cells.shape[1]
    if width not in (2, 3) or sample.cells.shape[1] < 3:
        raise InputError(
            "this measure is for 2D runs, whose wall is a curve, and for 3D runs. Give the bulk() "
            "and then the wall() of such a run."
        )
    frame = frame_of(sample.points)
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
        about = None if axis is None else Axis(places[contact, 0] - axis, _FIRST)
        yield angle(places[path], along, cell, [about], flows)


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
        axes = [None, Axis(-width / 2, _FIRST), Axis(-width, _FIRST)]
        yield angle(curve, _FIRST, _typical(curves.at(cells)[path]), axes, flows)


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
    facets = _facets(sample, arrays_in(bulk if wall is None else wall, on_wall=True))
    level = level_of(sample, level)
    contacts = interface(sample._replace(cells=facets), level)
    if not len(contacts.edges):
        return _no_angle(
            bulk,
            f"no interface meets the wall at {sample.name} = {level:g}, so there is no contact "
            f"angle. The field spans {sample.values.min():g} to {sample.values.max():g}: check "
            "the level and the snapshot.",
        )
    frame, whole = frame_of(sample.points), _joined(interface(sample, level))
    points = frame.points(sample.points)
    flows = {"velocity", "pressure"} <= arrays_in(bulk, field).arrays.keys()  # not a given velocity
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
