"""Cutting cells into smaller simplices, in none of which an integrand jumps."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Indices, Mask
from .._symbolic.integrand import Integrand, Switch
from .._symbolic.intervals import Interval

_STRAIGHT = 0.3  # what a level may bend across a piece, beside its rise
_SMALLEST = 2.0**-30  # of a cell, along each axis
_WHOLE = 1e-9  # a periodic level that is this near a whole number is on it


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
