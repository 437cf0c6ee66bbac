"""Pseudo-arclength continuation (Keller, 1977): the steps along one branch.

Lengths count each field in units of its size, and the parameter as a share of its range.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import RunError, SolveFailure
from .corrector import OutOfRange, Solution, corrected, predicted
from .events import SplitTwins, events_between
from .points import Point, examined, is_mesh_made, travels
from .stability import with_modes

LONGEST = 0.0617  # no round number, so that a point seldom falls on an event by chance
_FINE, _SHORTEST = LONGEST / 32, 1e-7  # the step that tells events apart, and the least of all
_BEND, _MOST_BEND = 0.25, 0.6  # the angle between two tangents, in radians
_STRAY = 0.4  # of a step: how far its end may lie from the guess
_STEEP = 0.7  # the slope above which the value is the best coordinate, and saves new problems
_BESIDE = 1e-4  # of the range: a branch that runs along its end, this near, has reached it
_BRIDGED, _LEANS = 6 * LONGEST, 0.005  # a crossing's distance, and its mode's share of the tangent
_MOST_STEPS, _MOST_BRIDGING = 1000, 30


def _step_end(start: Point, length: float) -> Solution:
    """The state at the end of a step, or at the end of the range if that comes first."""
    old, family = start.solution, start.solution.family
    guess = predicted(old, length * old.tangent)
    try:
        if not family.low <= guess.value <= family.high:
            raise OutOfRange(family.high if old.slope > 0 else family.low)
        new = corrected(guess, None if abs(old.slope) > _STEEP else old.tangent, start.frozen)
    except OutOfRange as beyond:
        share = min((beyond.bound - old.value) / (old.tangent[-1] or np.inf), 2 * length)
        guess = predicted(old, max(share, 0.0) * old.tangent)
        guess.z[-1] = beyond.bound
        new = corrected(guess, None, start.frozen)
    if old.length(new.z - guess.z) > _STRAY * length and length > _FINE / 32:
        raise SolveFailure("the step strayed from the branch")
    return new


def _bend(old: Solution, new: Solution) -> float:
    return float(
        np.arccos(np.clip(old.dot(old.tangent, new.tangent) / old.length(new.tangent), -1, 1))
    )


def _approaches(start: Point, end: Point) -> tuple[Array, Array]:
    """For each rate, how soon it will pass 0 if it goes on as in the last step, and how quickly."""
    count = min(len(start.rates), len(end.rates))
    rates, taken = end.rates[:count].real, end.solution.length(end.solution.z - start.solution.z)
    slopes = (rates - start.rates[:count].real) / taken
    return np.where(rates * slopes < 0, -rates / slopes, np.inf), np.abs(slopes)


def _clear_of_crossings(distance: float, length: float) -> float:
    """Shorten the next step, so that it ends neither on a crossing nor beyond a pair of them."""
    if distance < 1.5 * length:
        length = min(length, 2 * distance) if distance < 0.6 * length else distance / 2
        return max(length, _FINE)
    return length


def _chained(start: Point, points: list[Point]) -> list[Point]:
    """The points, each of which knows the one before it."""
    found = [start]
    for point in points:
        found.append(replace(point, before=found[-1]))
    return found[1:]


def _is_at_end(solution: Solution) -> bool:
    family = solution.family
    left = family.high - solution.value if solution.slope > 0 else solution.value - family.low
    return left <= _BESIDE * family.width * (abs(solution.slope) < 10 * _BESIDE)


class Continuation:
    """Follows a branch from a point, along that one's tangent."""

    def __init__(self, first: Point, length: float) -> None:
        self._point, self._length, self._may_bridge = first, length, True
        self._distances, self._speeds = np.zeros((2, 0))

    def _refit(self, *beyond: Solution) -> bool:
        """Change to a better mesh, if there is one and the change passes no event."""
        point, old = self._point, self._point.solution
        problem, states = old.family.at(old.value, old.z).steady.problem, []
        for own in (old, *beyond):
            shown = with_modes(problem, own.z, point.nearest_modes, own.sizes)
            states.append((shown, self._length * own.tangent))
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
        may_merge = length <= (_FINE if start.unstable == end.unstable else _FINE / 32)
        events = events_between(start, end, may_merge, length <= _FINE or _is_at_end(solution))
        length *= np.clip(_BEND / max(bend, 1e-3), 0.5, 2.0)
        self._distances, self._speeds = _approaches(start, end)
        distance = self._distances.min(initial=np.inf)
        self._length = _clear_of_crossings(distance, min(length, LONGEST))
        self._may_bridge |= bool(events or distance > _BRIDGED)
        return _chained(start, [*events, end])

    def _step(self) -> list[Point]:
        self._refit()
        for tries in itertools.count():
            try:
                if points := self._attempt(may_refit=tries < 3):
                    self._point = points[-1]
                    return points
            except SolveFailure as failure:
                self._length *= 1.4 if isinstance(failure, SplitTwins) and tries < 6 else 0.5
                if self._length < _SHORTEST:
                    raise RunError(f"{failure}") from None
        raise AssertionError

    def _leaning(self) -> Point | None:
        """The present point, with those modes held that draw the branch aside as they near 0."""
        point, solution, nearest = (
            self._point,
            self._point.solution,
            self._distances.min(initial=np.inf),
        )
        if not self._may_bridge or nearest > _BRIDGED:
            return None
        (near,) = np.nonzero(
            (self._distances < 1.3 * nearest) & (point.rates.imag[: len(self._distances)] == 0)
        )
        modes = solution.family.padded(point.stability.true_modes[near])
        shares = np.array([solution.dot(mode, solution.tangent) for mode in modes])
        if not _LEANS < np.linalg.norm(shares) < 0.95:
            return None
        straight = solution.heading(solution.tangent - shares @ modes)
        return replace(point, solution=straight, held=tuple(near.tolist()))

    def _bridged(self) -> list[Point]:
        """The points that lead across a branch point which the mesh has opened, if one is near.

        Unless a mesh has the model's symmetry, it joins each half of the branch to a prong of the
        pitchfork. Holding the mode leads straight across. That is given up if it takes more force
        than the mesh can explain.
        """
        if not (start := self._leaning()):
            return []
        self._may_bridge, speed = False, self._speeds[self._distances.argmin()]
        across, passed = Continuation(start, LONGEST), list[Point]()
        with suppress(SolveFailure, RunError):
            trial = _step_end(start, LONGEST / 2)
            if not is_mesh_made(start, trial.drift - start.solution.drift, speed):
                return []
            for _ in range(_MOST_BRIDGING):
                *found, end = across._step()
                passed += [*found, end]
                events, is_last = [p for p in passed if p.kind], _is_at_end(end.solution)
                if not is_mesh_made(end, end.solution.drift - start.solution.drift, speed):
                    break
                if (events or is_last) and (free := self._released(end, events, is_last)):
                    self._point, self._distances, self._may_bridge = free, np.zeros(0), True
                    return [*passed[:-1], free]
                if is_last or not (events or np.isfinite(across._distances[[*start.held]]).any()):
                    self._point = end if events else self._point
                    return passed if events else []
        return []

    @staticmethod
    def _released(end: Point, events: list[Point], is_last: bool) -> Point | None:
        """The true state beside one that was held, if it is no longer drawn far aside."""
        held = end.solution
        passed = abs(held.value - events[0].value) / held.family.width if events else LONGEST
        reach = passed / max(abs(held.slope), 0.1)
        with suppress(SolveFailure):
            free = corrected(held, None, end.motions)
            if held.length(free.z - held.z) < (0.5 if is_last else 0.15) * reach:
                point = examined(free, replace(end, held=()))
                return replace(point, before=end.before) if point.unstable == end.unstable else None
        return None

    def points(self, joined: Callable[[Point, float], Point | None]) -> Iterator[Point]:
        """Yield the further points, until the branch leaves the range or meets its mirror image.

        `joined` gives the last point, if a step of some length would reach a known branch point.
        A branch that cannot be followed raises RunError, with the cause alone.
        """
        for _ in range(_MOST_STEPS):
            if last := joined(self._point, self._length):
                yield last
                return
            for point in self._bridged() or self._step():
                yield point
                if point.kind == "branch" and point.critical is None:
                    return
            if _is_at_end(self._point.solution):
                return
        raise RunError(f"it was still within the range after {_MOST_STEPS:,} steps")
