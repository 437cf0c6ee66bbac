"""Leaving a branch point along the branches that split off there.

Two that are mirror images or turned copies of each other have the same events, so one is enough.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .arclength import LONGEST
from .corrector import Solution, corrected, predicted
from .linearisation import units_of
from .points import Point, examined, travels

FIRST, _FARTHEST = LONGEST / 2, 0.35  # the least and the greatest length of the first step
_SHRINKS = np.append([1, 1.5], 4.0 ** np.arange(1, 8))  # of that, which are tried in turn
_ALIKE = 0.06  # of the greatest change: the most by which two copies differ
_AIMED = 0.8  # the cosine of the angle within which a branch heads for a point


def _signature(start: Solution, change: Array) -> Array:
    """What a change of z shares with its copies: the extremes of each field, and the value."""
    unknowns = start.family.unknowns
    extremes = unknowns.extents(change[unknowns.u]) / units_of(start.sizes)[:, None]
    return np.append(extremes, change[-1] / start.family.width) / start.length(change)


def _is_among(signature: Array, known: list[Array], share: float = _ALIKE) -> bool:
    return any(np.abs(signature - own).max() <= share * np.abs(own).max() for own in known)


def _mixtures(count: int) -> Iterator[Array]:
    """The combinations of so many critical modes along which branches are sought."""
    yield from np.eye(count)
    for first, second in itertools.combinations(np.eye(count)[:3], 2):
        for angle in np.pi / 8 * np.array([2, 6, 1, 3, 5, 7][: 6 if count == 2 else 2]):
            yield np.cos(angle) * first + np.sin(angle) * second
    if count > 2:
        yield np.ones(count) / count**0.5


def _along(start: Solution, direction: Array, frozen: Array, length: float) -> Solution:
    """The state that is some way out along a direction. A long way is gone in several steps."""
    found, count = start.heading(direction), int(np.ceil(length / LONGEST))
    for left in reversed(range(count)):
        change = length / count * found.tangent / start.dot(found.tangent, direction)
        guess = predicted(found, change)
        try:
            found = corrected(guess.heading(direction), direction, frozen)
        except SolveFailure:  # so near, the mesh may have bent the branch out of the range
            if not left:
                raise
            held = np.vstack([frozen, direction])
            found = corrected(guess.heading(start.tangent), None, held).heading(direction)
    if start.length(found.z - start.z) > max(2 * length, min(20 * length, 2 * FIRST)):
        raise SolveFailure("the step strayed from the branch")
    return found


class Junction:
    """A branch point.

    Attributes:
        taken: a point on each way out of it that has been followed.
    """

    def __init__(self, event: Point) -> None:
        self.event, self._start = event, event.solution
        self._radius = float(np.clip(event.blur, FIRST, _FARTHEST))
        self.taken = [event.before] if event.critical is None and event.before else []

    def _directions(self) -> Iterator[tuple[Array, Array]]:
        """Each direction to try, with the critical modes that are at right angles to it."""
        start, critical, tried = self._start, self.event.critical, list[Array]()
        if critical is None:  # the branch turned here, and the one that it met goes straight on
            along = np.append(np.zeros(len(start.z) - 1), start.family.width)
            yield from ((sign * along, start.tangent[None]) for sign in (1, -1))
            return
        modes = start.family.padded(critical)
        for mixture, sign in itertools.product(_mixtures(len(modes)), (1, -1)):
            direction = sign * mixture @ modes
            direction -= start.dot(direction, start.tangent) * start.tangent
            direction /= start.length(direction)
            if not _is_among(own := _signature(start, direction), tried) or len(modes) == 1:
                tried.append(own)
                yield direction, np.linalg.svd(mixture[None])[2][1:] @ modes

    def _left(self, direction: Array, others: Array) -> tuple[Point, float] | None:
        """The first point of a branch along a direction, and its distance, if there is one.

        The `others` are frozen at first, and then set free unless they only turn the new state.
        """
        start, lengths = self._start, self._radius / _SHRINKS
        frozen = np.vstack([start.family.padded(self.event.motions), others])
        for length in lengths[lengths >= min(self.event.blur, _FARTHEST) / 2]:
            with suppress(SolveFailure):
                point = examined(held := _along(start, direction, frozen, length), self.event)
                break
        else:
            return None
        if not len(others):
            return point, length
        with suppress(SolveFailure):
            free = corrected(held, direction, point.motions)
            if start.length(free.z - held.z) < length:
                return examined(free, point), length
        return None

    def _is_taken(self, point: Point, length: float) -> bool:
        """Whether a first point is like that of a known branch, at the same distance."""
        start, known = self._start, list[Array]()
        for other in self.taken:
            z, _, motions = other.carried_to(start.family)
            change = z - start.z
            with suppress(SolveFailure):
                change = _along(start, change / start.length(change), motions, length).z - start.z
            known.append(_signature(start, change))
        # The mesh makes the two prongs of a pitchfork differ. Twins lead to shapes that truly do.
        is_simple = self.event.critical is not None and len(self.event.critical) == 1
        share = _ALIKE + is_simple * min(self.event.blur, _FARTHEST) / 2
        return _is_among(_signature(start, point.solution.z - start.z), known, share)

    def _departure(self, direction: Array, others: Array) -> Point | None:
        if not (left := self._left(direction, others)) or self._is_taken(*left) or travels(left[0]):
            return None
        self.taken.append(left[0])
        start = replace(self.event, kind=None, solution=self._start.heading(direction))
        return replace(left[0], before=start)

    def onwards(self) -> Point | None:
        """The next point of the branch that has turned here, unless that is a mirror image."""
        return self._departure(self._start.tangent, self._start.tangent[None][:0])

    def departures(self) -> Iterator[Point]:
        """The first point of each branch that has not been followed yet."""
        return filter(None, itertools.starmap(self._departure, self._directions()))

    def distance(self, point: Point, length: float) -> float:
        """How far away a point is, if its next step would bring its branch here. Else infinity."""
        own, event = point.solution, self._start
        if abs(own.value - event.value) > 2 * max(LONGEST, self._radius) * own.family.width:
            return np.inf
        z, tangent, _ = point.carried_to(event.family)
        distance, change = event.length(event.z - z), event.z - z
        is_near = distance <= max(1.5 * length, self._radius)
        if not is_near or event.dot(change, tangent) < _AIMED * distance * event.length(tangent):
            return np.inf
        if self.event.critical is not None:  # it must come along a critical mode
            modes = np.vstack([event.family.padded(self.event.critical), event.tangent])
            gram = [[event.dot(first, second) for first in modes] for second in modes]
            shares = np.linalg.lstsq(gram, [event.dot(mode, change) for mode in modes])[0]
            aside = change - event.dot(change, event.tangent) * event.tangent
            if event.length(change - shares @ modes) > 0.6 * event.length(aside):
                return np.inf
        return distance

    def joined_by(self, point: Point) -> Point:
        """The last point of a branch that ends here."""
        self.taken.append(point)
        last = replace(self.event, kind=None, unstable=min(point.unstable, self.event.unstable))
        if self._start.family is not point.solution.family:
            return replace(last, before=None)
        return replace(
            last, solution=self._start.heading(self._start.z - point.solution.z), before=point
        )
