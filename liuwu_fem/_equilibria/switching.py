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

FIRST = LONGEST / 2  # the length of the first step
_SHRINKS = 8  # of that, each by a factor of 4
_ALIKE = 0.06  # of the greatest change: the most by which two copies differ
_TURNED = 0.25  # radians, by which a state that is set free may leave its direction
_AIMED = 0.8  # the cosine of the angle within which a branch heads for a point


def _signature(start: Solution, change: Array) -> Array:
    """What a change of z shares with its copies: the extremes of each field, and the value."""
    unknowns = start.family.unknowns
    extremes = unknowns.extents(change[unknowns.u]) / units_of(start.sizes)[:, None]
    return np.append(extremes, change[-1] / start.family.width) / start.length(change)


def _is_among(signature: Array, known: list[Array]) -> bool:
    return any(np.abs(signature - own).max() <= _ALIKE * np.abs(own).max() for own in known)


def _mixtures(count: int) -> Iterator[Array]:
    """The combinations of so many critical modes along which branches are sought."""
    yield from np.eye(count)
    for first, second in itertools.combinations(np.eye(count)[:3], 2):
        for angle in np.pi / 8 * np.array([2, 6, 1, 3, 5, 7][: 6 if count == 2 else 2]):
            yield np.cos(angle) * first + np.sin(angle) * second
    if count > 2:
        yield np.ones(count) / count**0.5


def _along(start: Solution, direction: Array, frozen: Array, length: float) -> Solution:
    """The state that is some way out along a direction."""
    found = corrected(predicted(start, length * direction).heading(direction), direction, frozen)
    if start.length(found.z - start.z) > 2 * length:
        raise SolveFailure("the step strayed from the branch")
    return found


class Junction:
    """A branch point.

    Attributes:
        taken: a point on each way out of it that has been followed.
    """

    def __init__(self, event: Point) -> None:
        self.event, self._start = event, event.solution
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

        The `others` are frozen at first, and then set free. Near the junction the mesh may then turn
        the state away, so a longer step is tried too.
        """
        start, found = self._start, None
        frozen = np.vstack([start.family.padded(self.event.motions), others])
        for length in FIRST / 4.0 ** np.arange(_SHRINKS):
            with suppress(SolveFailure):
                held = _along(start, direction, frozen, length)
                if not len(others):
                    return examined(held, self.event), length
                break
        else:
            return None
        for distance in (length, 4 * length):
            with suppress(SolveFailure):
                held = held if distance == length else _along(start, direction, frozen, distance)
                free = corrected(held, direction, (near := examined(held, self.event)).motions)
                if (turn := start.length(free.z - held.z) / distance) < 1:
                    found = examined(free, near), distance
                if turn < _TURNED:
                    break
        return found

    def _is_taken(self, point: Point, length: float) -> bool:
        """Whether a first point is like that of a known branch, at the same distance."""
        start, known = self._start, list[Array]()
        for other in self.taken:
            z, _, motions = other.carried_to(start.family)
            change = z - start.z
            with suppress(SolveFailure):
                change = _along(start, change / start.length(change), motions, length).z - start.z
            known.append(_signature(start, change))
        return _is_among(_signature(start, point.solution.z - start.z), known)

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

    def reached(self, point: Point, length: float) -> Point | None:
        """The last point of a branch, if its next step would bring it here."""
        own, event = point.solution, self._start
        if abs(own.value - event.value) > 2 * LONGEST * own.family.width:
            return None
        change = own.family.carried(event.family, event.z) - own.z
        distance = own.length(change)
        if distance > max(1.5 * length, FIRST) or own.dot(change, own.tangent) < _AIMED * distance:
            return None
        self.taken.append(point)
        is_alike = event.family is own.family
        last = replace(self.event, kind=None, unstable=min(point.unstable, self.event.unstable))
        return (
            replace(last, solution=event.heading(change), before=point)
            if is_alike
            else replace(last, before=None)
        )
