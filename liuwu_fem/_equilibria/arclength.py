"""Pseudo-arclength continuation (Keller, 1977): the steps along one branch.

Lengths count each field in units of its size, and the parameter as a share of its range.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._base.errors import RunError, SolveFailure
from .corrector import OutOfRange, Solution, corrected, predicted
from .events import SplitTwins, events_between
from .points import Point, examined, travels

LONGEST = 0.0617  # no round number, so that a point seldom falls on an event by chance
_FINE, _SHORTEST = LONGEST / 32, 1e-7  # the step that tells events apart, and the least of all
_BEND, _MOST_BEND = 0.25, 0.6  # the angle between two tangents, in radians
_STRAY = 0.4  # of a step: how far its end may lie from the guess
_STEEP = 0.7  # the slope above which the value is the best coordinate, and saves new problems
_BESIDE = 1e-4  # of the range: a branch that runs along its end, this near, has reached it
_MOST_STEPS = 1000


def _step_end(start: Point, length: float) -> Solution:
    """The state at the end of a step, or at the end of the range if that comes first."""
    old, family = start.solution, start.solution.family
    guess = predicted(old, length * old.tangent)
    try:
        if not family.low <= guess.value <= family.high:
            raise OutOfRange(family.high if old.slope > 0 else family.low)
        new = corrected(guess, None if abs(old.slope) > _STEEP else old.tangent, start.motions)
    except OutOfRange as beyond:
        share = min((beyond.bound - old.value) / (old.tangent[-1] or np.inf), 2 * length)
        guess = predicted(old, max(share, 0.0) * old.tangent)
        guess.z[-1] = beyond.bound
        new = corrected(guess, None, start.motions)
    if old.length(new.z - guess.z) > _STRAY * length and length > _FINE / 32:
        raise SolveFailure("the step strayed from the branch")
    return new


def _bend(old: Solution, new: Solution) -> float:
    return float(
        np.arccos(np.clip(old.dot(old.tangent, new.tangent) / old.length(new.tangent), -1, 1))
    )


def _clear_of_crossings(start: Point, end: Point, length: float) -> float:
    """Shorten the next step, so that it ends neither on a crossing nor beyond a pair of them."""
    count = min(len(start.rates), len(end.rates))
    rates, taken = end.rates[:count].real, end.solution.length(end.solution.z - start.solution.z)
    distances = rates * taken / (start.rates[:count].real - rates)
    distance = distances[distances > 0].min(initial=np.inf)
    if distance < 1.5 * length:
        length = min(length, 2 * distance) if distance < 0.6 * length else distance / 2
        return max(length, _FINE)
    return length


class Continuation:
    """Follows a branch from a point, along that one's tangent."""

    def __init__(self, first: Point, length: float) -> None:
        self._point, self._length = first, length

    def _refit(self, *beyond: Solution) -> bool:
        """Change to a better mesh, if there is one and the change passes no event."""
        point, old = self._point, self._point.solution
        states = [(own.z, self._length * own.tangent) for own in (old, *beyond)]
        if (family := old.family.refitted(states)) is old.family:
            return False
        try:
            moved = point.on(family)
        except SolveFailure:
            return False
        if moved.unstable != point.unstable or moved.solution.slope * old.slope < 0:
            return False
        old.family.forget()
        self._point = moved
        return True

    def _attempt(self, may_refit: bool) -> list[Point] | None:
        """The events of a step and its end, or None if it must be taken again on a new mesh."""
        start, length = self._point, self._length
        solution = _step_end(start, length)
        bend = _bend(start.solution, solution)
        if bend > _MOST_BEND and length > _FINE / 32:  # a kink in an energy makes a corner
            raise SolveFailure("the branch bends too sharply")
        if may_refit and self._refit(solution):
            return None
        if travels(end := examined(solution, start)):
            raise SolveFailure("the state begins to travel")
        family = solution.family
        events = events_between(
            start, end, length <= _FINE or end.value in (family.low, family.high)
        )
        length *= np.clip(_BEND / max(bend, 1e-3), 0.5, 2.0)
        self._length = _clear_of_crossings(start, end, min(length, LONGEST))
        found = [start]
        for point in (*events, end):
            found.append(replace(point, before=found[-1]))
        return found[1:]

    def _step(self) -> list[Point]:
        self._refit()
        for tries in itertools.count():
            try:
                if points := self._attempt(may_refit=tries < 3):
                    return points
            except SolveFailure as failure:
                self._length *= 1.4 if isinstance(failure, SplitTwins) and tries < 6 else 0.5
                if self._length < _SHORTEST:
                    raise RunError(f"{failure}") from None
        raise AssertionError

    def points(self, joined: Callable[[Point, float], Point | None]) -> Iterator[Point]:
        """Yield the further points, until the branch leaves the range or meets its mirror image.

        `joined` gives the last point, if a step of some length would reach a known branch point.
        A branch that cannot be followed raises RunError, with the cause alone.
        """
        for _ in range(_MOST_STEPS):
            if last := joined(self._point, self._length):
                yield last
                return
            for point in self._step():
                yield point
                if point.kind == "branch" and point.critical is None:
                    return
            self._point, solution, family = point, point.solution, point.solution.family
            left = (
                family.high - solution.value if solution.slope > 0 else solution.value - family.low
            )
            if left <= _BESIDE * family.width * (abs(solution.slope) < 10 * _BESIDE):
                return
        raise RunError(f"it was still within the range after {_MOST_STEPS:,} steps")
