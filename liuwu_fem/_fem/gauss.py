"""Adaptive Gauss quadrature on simplices that have been cut wherever the integrand jumps.

Each simplex is the image of a cube, as in Duffy's method, whose boxes are halved along one axis at
a time. The first axis of each cube lies across the integrand's steepest direction, so a flat layer
costs as little as it would in one dimension. Interval arithmetic shows where a feature may be
hidden between the points.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Indices, Mask
from .._symbolic.integrand import Integrand, Switch
from .._symbolic.intervals import Interval

_STRAIGHT = 0.3  # what a level may bend across a piece, beside its rise
_SMALLEST = 2.0**-30  # of a cell, along each axis
_WHOLE = 1e-9  # a periodic level that is this near a whole number is on it
_TOLERANCE = 2e-3  # for each box, of its cell's amount. The estimate is of order 3, the rule of 6
_FLAT = 1e-6  # of a cell's integral: the least amount that counts as a feature
_OVERRATED = 2.0  # interval arithmetic may overrate a smooth function's range by this multiple
_THINNEST = 2.0**-42  # of a box, along an axis
_LEVEL = 1e-9  # of a piece's height: vertices that are nearer than this are level


class Pieces(NamedTuple):
    """Simplices that lie in cells. The first axis of each array is that of the pieces."""

    cells: Indices
    vertices: Array  # for each vertex, its barycentric coordinates in the cell
    shares: Array  # of the cell's size
    states: Array  # for each switch, the mean of its level

    @classmethod
    def whole(cls, count: int, corners: int, switches: int) -> "Pieces":
        vertices = np.tile(np.eye(corners), (count, 1, 1))
        return cls(np.arange(count), vertices, np.ones(count), np.zeros((count, switches)))

    def taken(self, which: Mask | Indices) -> "Pieces":
        cells, vertices, shares, states = self
        return Pieces(cells[which], vertices[which], shares[which], states[which])

    def split(self, first: Indices, second: Indices, shares: Array) -> "Pieces":
        """Split an edge of each piece, at a share of the way from one vertex to another.

        The pieces that have lost their first vertex come before those that have lost the second.
        """
        rows, vertices = np.arange(len(shares)), np.stack([self.vertices] * 2)
        start, end = self.vertices[rows, first], self.vertices[rows, second]
        between = start + shares[:, None] * (end - start)
        vertices[0, rows, first] = vertices[1, rows, second] = between
        halves = zip(vertices, (1 - shares, shares), strict=True)
        return joined([self._replace(vertices=v, shares=self.shares * s) for v, s in halves])


def joined(groups: list[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*groups, strict=True)))


def positions(corners: Array, barycentric: Array) -> Array:
    """Points of some cells. A coordinate that all corners of a cell share is kept exactly."""
    return np.asarray(corners[:, :1] + barycentric[..., 1:] @ (corners[:, 1:] - corners[:, :1]))


def is_crossed(bounds: Interval, is_periodic: bool = False) -> Mask:
    """Whether a level with these bounds may reach a value at which it switches."""
    low, high = bounds
    return np.asarray((np.floor(high) >= low if is_periodic else bounds.holds(0)) & (low < high))


def cut(pieces: Pieces, levels: Array) -> tuple[Pieces, Array]:
    """Split edges until no piece has both signs of a linear level. Return the new levels too."""
    done, done_levels = list[Pieces](), list[Array]()
    while True:
        is_mixed = (levels.min(axis=1, initial=0) < 0) & (levels.max(axis=1, initial=0) > 0)
        if not (done or is_mixed.any()):
            return pieces, levels
        done.append(pieces.taken(~is_mixed))
        done_levels.append(levels[~is_mixed])
        if not is_mixed.any():
            return joined(done), np.concatenate(done_levels)
        pieces, levels = pieces.taken(is_mixed), levels[is_mixed]
        rows, first, second = np.arange(len(levels)), levels.argmin(axis=1), levels.argmax(axis=1)
        shares = levels[rows, first] / (levels[rows, first] - levels[rows, second])
        both = np.stack([levels] * 2)
        both[0, rows, first] = both[1, rows, second] = 0.0
        pieces, levels = pieces.split(first, second, shares), np.concatenate(both)


class Cutter:
    """Cuts some cells along the surfaces on which an integrand jumps at one time.

    Attributes:
        has_failed: whether some cell has more stripes than it may have pieces.
    """

    def __init__(self, integrand: Integrand, corners: Array, t: float, most: int) -> None:
        """`most` is the number of pieces beyond which a cell is not divided any further."""
        self._integrand, self._corners, self._t, self._most = integrand, corners, t, most
        self.has_failed = False

    def _coordinates(self, pieces: Pieces, barycentric: Array) -> Array:
        return self._integrand.coordinates(positions(self._corners[pieces.cells], barycentric))

    def _may_meet(self, at: Array, switch: Switch) -> Mask:
        """Whether a switch's surface may meet each piece whose points have these coordinates."""
        ranges = self._integrand.ranges(at.min(axis=2), at.max(axis=2), self._t)
        return is_crossed(switch.free.bounds(ranges, at.shape[1]), switch.is_periodic)[0]

    def _is_curved(self, pieces: Pieces, switch: Switch) -> Mask:
        """Whether a switch's surface may pass through a piece, and is not nearly flat there."""
        integrand, at = self._integrand, self._coordinates(pieces, pieces.vertices)
        found = self._may_meet(at, switch)
        assert switch.shape is not None
        (slopes, bends, pairs), at = switch.shape, at[:, found]
        lookup, spans = integrand.lookup(at, self._t), np.ptp(at, axis=2, keepdims=True)
        areas = np.array([spans[i] * spans[j] * (1 + (i != j)) for i, j in pairs])
        rise = (np.abs(slopes.values(lookup, at.shape[1:])) * spans).sum(axis=0)
        bend = (np.abs(bends.values(lookup, at.shape[1:])) * areas).sum(axis=0)
        found[found] = ~(bend.max(axis=1) < _STRAIGHT * rise.min(axis=1))
        return found

    def _refined(self, pieces: Pieces) -> Pieces:
        """Bisect the longest edges, until each surface is nearly flat and all data is resolved."""
        curved = [switch for switch in self._integrand.switches if switch.shape]
        done, counts = [], np.ones(len(self._corners), dtype=int)
        ends = np.triu_indices(corners := self._corners.shape[1], 1)
        while len(pieces.cells):
            points = positions(self._corners[pieces.cells], pieces.vertices)
            lengths = np.linalg.norm(points[:, ends[0]] - points[:, ends[1]], axis=2)
            is_due = lengths.max(axis=1) > 2 * self._integrand.spacing
            for switch in curved:
                is_due[~is_due] = self._is_curved(pieces.taken(~is_due), switch)
            is_due &= counts[pieces.cells] < self._most
            is_due &= pieces.shares > _SMALLEST ** (corners - 1)
            counts += np.bincount(pieces.cells[is_due], minlength=len(counts))
            done.append(pieces.taken(~is_due))
            first, second = (end[lengths[is_due].argmax(axis=1)] for end in ends)
            pieces = pieces.taken(is_due).split(first, second, np.full(len(first), 0.5))
        return joined([*done, pieces])

    def _levels(self, pieces: Pieces, switch: Switch) -> Array:
        """A level at the pieces' vertices, as a linear function on the flat part that each is in.

        So two surfaces that are close together stay parallel. A curved level is shifted until it
        has the right mean, as judged from its value at the centroid.
        """
        at, corners = self._at[:, pieces.cells], pieces.vertices.shape[1]
        lookup = self._integrand.lookup(at, self._t, pieces.states)
        found = np.nan_to_num(switch.level.values(lookup, at.shape[1:])[0]).clip(-1e300, 1e300)
        levels, middle = found[:, :-1], found[:, -1:]
        if switch.shape:
            shift = (middle - levels.mean(axis=1, keepdims=True)) * corners / (corners + 1)
            most = _STRAIGHT * np.ptp(levels, axis=1, keepdims=True)
            levels += shift.clip(-most, most) * self._may_meet(at, switch)[:, None]
        return positions(levels[..., None], pieces.vertices)[..., 0]

    def _cut(self, pieces: Pieces, number: int, levels: Array) -> Pieces:
        """Cut where a switch's level equals the pieces' state, and add to that its mean excess."""
        pieces, levels = cut(pieces, levels - pieces.states[:, [number]])
        pieces.states[:, number] += levels.mean(axis=1)
        return pieces

    def _cut_in_stripes(self, pieces: Pieces, number: int) -> Pieces:
        switch, done = self._integrand.switches[number], []
        while len(pieces.cells):
            levels = self._levels(pieces, switch)
            low, high = np.floor(levels.min(axis=1) + _WHOLE), np.ceil(levels.max(axis=1) - _WHOLE)
            self.has_failed |= bool((high - low > self._most).any())
            is_due = (high - low > 1) & (not self.has_failed)
            pieces.states[:, number] = np.where(is_due, (low + high) // 2, levels.mean(axis=1))
            done.append(pieces.taken(~is_due))
            pieces = self._cut(pieces.taken(is_due), number, levels[is_due])
        return joined([*done, pieces])

    def pieces(self) -> Pieces:
        switches, corners = self._integrand.switches, self._corners.shape[1]
        flat = self._refined(Pieces.whole(len(self._corners), corners, 0))
        middles = flat.vertices.mean(axis=1, keepdims=True)
        self._at = self._coordinates(flat, np.concatenate([flat.vertices, middles], axis=1))
        pieces = Pieces.whole(len(flat.cells), corners, len(switches))
        for number, switch in enumerate(switches):
            if switch.is_periodic:
                pieces = self._cut_in_stripes(pieces, number)
            else:
                pieces = self._cut(pieces, number, self._levels(pieces, switch))
        own, vertices, shares, states = pieces.taken(pieces.shares > 0)
        outer = flat.taken(own)
        return Pieces(outer.cells, vertices @ outer.vertices, shares * outer.shares, states)


class Samples(NamedTuple):
    """A quadrature rule on some cells. There is a row of points for each of its boxes."""

    cells: Indices
    barycentric: Array
    weights: Array  # as shares of the cell's size
    values: Array  # the last axis is that of the formulas
    errors: Array  # likewise, of the boxes that miss the tolerance


@functools.cache
def _rule(dimension: int) -> tuple[Array, Array, Array]:
    """A cube's Gauss points followed by its corners, the weights, and the map between the two."""
    points, weights = np.polynomial.legendre.leggauss(3)
    to_ends = np.vander([-1.0, 1.0], 3) @ np.linalg.inv(np.vander(points))
    grids = ([*itertools.product(axis, repeat=dimension)] for axis in ((points + 1) / 2, (0, 1)))
    products: Array = np.ones(1)
    extension: Array = np.ones((1, 1))
    for _ in range(dimension):
        products = np.asarray(np.kron(products, weights / 2), float)
        extension = np.asarray(np.kron(extension, to_ends), float)
    return np.vstack([*grids]), products, extension


def _mapped(cube: Array, is_paired: Array) -> tuple[Array, Array]:
    """The barycentric coordinates of points of a cube, and the Jacobian over the simplex's size.

    The first axis leads from the first vertex to the others, or else from a pair to a pair.
    """
    s, a, b = (cube[..., min(i, cube.shape[-1] - 1)] for i in range(3))
    if cube.shape[-1] == 1:
        return np.stack([1 - s, s], axis=-1), np.ones(s.shape)
    if cube.shape[-1] == 2:
        return np.stack([1 - s, s * (1 - a), s * a], axis=-1), 2 * s
    last = np.where(is_paired, s, s * a)
    first = (1 - s) * np.where(is_paired, 1 - a, 1)
    second = np.where(is_paired, (1 - s) * a, s * (1 - a))
    jacobian = 6 * s * np.where(is_paired, 1 - s, last)
    return np.stack([first, second, last * (1 - b), last * b], axis=-1), jacobian


class _Boxes(NamedTuple):
    pieces: Indices
    origins: Array
    sides: Array


class Gauss:
    """Integrates over pieces of some cells, in none of which the integrand jumps."""

    def __init__(self, integrand: Integrand, corners: Array, t: float, pieces: Pieces) -> None:
        self._integrand, self._corners, self._t = integrand, corners, t
        self._dimension = corners.shape[1] - 1
        self._pieces, self._is_paired = pieces, np.zeros(len(pieces.cells))
        at = integrand.coordinates(corners)
        own = integrand.plain.values(integrand.lookup(at, t), at.shape[1:])
        least = np.take_along_axis(own, np.abs(own).argmin(axis=2, keepdims=True), 2)
        self._backgrounds = np.nan_to_num(least[..., 0].T, posinf=0, neginf=0)

    def _coordinates(self, pieces: Pieces, barycentric: Array) -> Array:
        return self._integrand.coordinates(positions(self._corners[pieces.cells], barycentric))

    def _steepness(self, pieces: Pieces, at: Array) -> Array:
        """A bound on the slope by each coordinate, within the hull of some points of each piece."""
        integrand, count = self._integrand, len(pieces.cells)
        if len(at) == 1:
            return np.ones((1, count))
        ranges = integrand.ranges(at.min(axis=2), at.max(axis=2), self._t, pieces.states)
        slopes = np.abs(integrand.frozen_slopes.bounds(ranges, count)).max(axis=0).clip(max=1e150)
        slopes = slopes.reshape(len(integrand.frozen.expressions), len(at), count)
        rises = (slopes * np.ptp(at, axis=2)).sum(axis=1, keepdims=True)
        return np.asarray((slopes / np.maximum(rises, 1e-150)).sum(axis=0))

    def _align(self) -> None:
        """Cut the pieces until their vertices lie on two levels of their steepest coordinate."""
        pieces, at = self._pieces, self._coordinates(self._pieces, self._pieces.vertices)
        steepest = (self._steepness(pieces, at) * np.ptp(at, axis=2)).argmax(axis=0)
        pieces = pieces._replace(states=np.column_stack([pieces.states, steepest]))

        def heights(own: Pieces) -> Array:
            found = self._coordinates(own, own.vertices)
            found = found[own.states[:, -1].astype(int), np.arange(len(own.cells))]
            found -= found.min(axis=1, keepdims=True)
            return np.asarray(found / np.maximum(found.max(axis=1, keepdims=True), 1e-300))

        for _ in range(self._dimension - 1):
            levels = heights(pieces)
            inner = np.where((levels > _LEVEL) & (levels < 1 - _LEVEL), levels, 2).min(axis=1)
            levels -= inner[:, None]
            pieces = cut(pieces, levels * (np.abs(levels) > _LEVEL))[0]
        is_high = heights(pieces) > 0.5
        is_late = is_high != (is_high.sum(axis=1, keepdims=True) == 1)
        order = is_late.argsort(axis=1, kind="stable")[..., None]
        self._pieces = pieces._replace(vertices=np.take_along_axis(pieces.vertices, order, 1))
        self._is_paired = 1.0 * (is_late.sum(axis=1) == 2)

    def _values(self, pieces: Pieces, at: Array) -> Array:
        """Between a curved surface and its chords, the other side's formula may have to serve."""
        integrand = self._integrand
        lookup = integrand.lookup(at, self._t, pieces.states)
        values = integrand.frozen.values(lookup, at.shape[1:])
        if not (is_finite := np.isfinite(values)).all():
            values = np.where(is_finite, values, integrand.plain.values(lookup, at.shape[1:]))
        return np.where(np.isfinite(values), values, np.nan)

    def _sampled(self, boxes: _Boxes) -> tuple[Samples, Array]:
        """The rule on each box, and the coordinates at its corners."""
        pieces, integrand = self._pieces.taken(boxes.pieces), self._integrand
        points, weights, to_corners = _rule(self._dimension)
        cube, n = boxes.origins[:, None] + boxes.sides[:, None] * points, len(weights)
        local, jacobian = _mapped(cube, self._is_paired[boxes.pieces, None])
        at = self._coordinates(pieces, barycentric := local @ pieces.vertices)
        values, ends = self._values(pieces, at), at[..., n:]
        weights = jacobian[:, :n] * weights * (pieces.shares * boxes.sides.prod(axis=1))[:, None]
        ranges = integrand.ranges(at.min(axis=2), at.max(axis=2), self._t, pieces.states)
        low, high = integrand.frozen.bounds(ranges, len(cube))
        least, most = np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)
        hidden = np.fmax(high - most, least - low) - _OVERRATED * (most - least)
        misses = np.fmax.reduce(np.abs(values[..., :n] @ to_corners.T - values[..., n:]), axis=2)
        errors = np.fmax(np.fmax(hidden, misses), 0).clip(max=1e300) * weights.sum(axis=1)
        errors *= boxes.sides.min(axis=1) > _THINNEST
        inner = np.moveaxis(values[..., :n], 0, -1)
        return Samples(pieces.cells, barycentric[:, :n], weights, inner, errors.T), ends

    def _halved(self, boxes: _Boxes, ends: Array) -> _Boxes:
        """Halve each box along the axis on which the integrand may change most."""
        steepness = self._steepness(self._pieces.taken(boxes.pieces), ends)
        grid = ends.reshape(*ends.shape[:2], *[2] * self._dimension)
        edges = (np.abs(np.diff(grid, axis=2 + i)) for i in range(self._dimension))
        longest = (edge.reshape(*steepness.shape, -1).max(axis=2) for edge in edges)
        rises = [(steepness * length).sum(axis=0) for length in longest]
        step = np.eye(self._dimension)[np.argmax(rises, axis=0)] * boxes.sides / 2
        origins = np.vstack([boxes.origins, boxes.origins + step])
        return _Boxes(np.tile(boxes.pieces, 2), origins, np.vstack([boxes.sides - step] * 2))

    def centroids(self) -> Samples:
        """The rule for an integrand that is constant in each piece."""
        pieces = self._pieces
        middles = pieces.vertices.mean(axis=1, keepdims=True)
        values = np.moveaxis(self._values(pieces, self._coordinates(pieces, middles)), 0, -1)
        return Samples(pieces.cells, middles, pieces.shares[:, None], values, 0 * values[:, 0])

    def _amounts(self, samples: Samples) -> Array:
        """For each box and formula, how much it holds that is not its cell's background."""
        backgrounds = self._backgrounds[samples.cells, None]
        sizes = np.nan_to_num(np.abs(samples.values - backgrounds) + _FLAT * np.abs(backgrounds))
        return np.asarray(np.einsum("ij,ijk->ik", samples.weights, sizes))

    def samples(self, most: int) -> Samples:
        """Refine until each cell meets the tolerance, or has `most` boxes."""
        if self._dimension > 1:
            self._align()
        shape, count = (len(self._pieces.cells), self._dimension), len(self._corners)
        new = _Boxes(np.arange(shape[0]), np.zeros(shape), np.ones(shape))
        rounds, boxes, ends, brief = [], [], [], []
        is_kept = np.ones(0, dtype=bool)
        while len(new.pieces):
            found, at = self._sampled(new)
            rounds.append(found)
            boxes.append(new)
            ends.append(at)
            brief.append((found.cells, found.errors, self._amounts(found)))
            is_kept = np.append(is_kept, np.ones(len(found.cells), dtype=bool))
            cells, errors, amounts = map(np.concatenate, zip(*brief, strict=True))
            totals = np.array([np.bincount(cells, own * is_kept, count) for own in amounts.T])
            misses = errors > _TOLERANCE * totals.T[cells] + 1e-300
            is_due = misses.any(axis=1) & is_kept
            is_due &= np.bincount(cells, is_kept, count)[cells] < most
            if not is_due.any():
                break
            is_kept &= ~is_due
            due = _Boxes(*(np.concatenate(arrays)[is_due] for arrays in zip(*boxes, strict=True)))
            new = self._halved(due, np.concatenate(ends, axis=1)[:, is_due])
        found = Samples(*(np.concatenate(arrays)[is_kept] for arrays in zip(*rounds, strict=True)))
        return found._replace(errors=found.errors * misses[is_kept])
