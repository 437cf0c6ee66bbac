"""Locating the folds, the branch points and the Hopf points within one step of a branch.

A fold is where the tangent turns back. The others are found by counting the modes that grow, which
also works for a multiple eigenvalue, where a determinant may keep its sign.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .corrector import Solution, between, corrected
from .linearisation import units_of
from .points import Kind, Point, examined, is_mesh_made
from .twins import twins_of

PRECISION = 1e-8  # of the range, to which an event's value is sought
_AT_A_TURN = 1e-4  # of a step. The value's error is the square of this
_VERTICAL = 1e-8  # a slope whose sign may be rounding
_MOST_TWINS = 24


class SplitTwins(SolveFailure):
    """The step ended among the crossings of modes that only the mesh splits."""


def root(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Where a function passes 0. If it keeps its sign, that is the end at which it is least."""
    if np.sign(function(low)) == np.sign(function(high)):
        return min(low, high, key=lambda share: abs(function(share)))
    return float(brentq(function, low, high, xtol=tolerance, disp=False))


def turns(first: Solution, second: Solution) -> bool:
    slopes = first.slope, second.slope
    return min(slopes) < -_VERTICAL and max(slopes) > _VERTICAL


def _solved(first: Solution, second: Solution, frozen: Array, share: float) -> Solution:
    """The state at a share of the way from one to another."""
    if share in (0, 1):
        return second if share else first
    is_steep = turns(first, second) or min(abs(first.slope), abs(second.slope)) < 0.1
    return corrected(
        between(first, second, share), second.z - first.z if is_steep else None, frozen
    )


def _turn(start: Point, end: Point) -> Point:
    """A fold, if the number of growing modes changes.

    Otherwise the branch meets its mirror image, at the tip of a pitchfork. Newton's method would
    fail there, but the step is so short that the cubic between its ends is as good.
    """
    ends, is_fold = (start.solution, end.solution), start.unstable != end.unstable
    along = (
        functools.partial(_solved, *ends, start.frozen)
        if is_fold
        else functools.partial(between, *ends)
    )
    at = functools.cache(along)
    found = examined(at(root(lambda share: at(share).slope, 0, 1, _AT_A_TURN)), start)
    unstable = min(start.unstable, end.unstable)
    return replace(found, unstable=unstable, kind="fold" if is_fold else "branch")


class _Crossings:
    """The rates that pass 0 in a step in which the branch does not turn.

    Near a branch point, rounding or the mesh would push the state on to the other branch. So the
    real modes that cross are frozen, and the drift along them shows whether it is a true one.
    """

    def __init__(self, start: Point, end: Point) -> None:
        self._start, self._still = start, min(start.still_count, end.still_count)
        self.indices = range(*sorted((start.unstable, end.unstable)))
        grown = max(start, end, key=lambda point: point.unstable)
        real = [index for index in self.indices if not grown.rates[index].imag]
        modes = grown.stability.true_modes[sorted({*real, *start.held})]
        self._frozen = np.vstack([start.motions, modes])
        self._first, self._last = (
            corrected(own.solution, None, own.frozen, is_exact=True) if real else own.solution
            for own in (start, end)
        )
        self._is_even = len(start.motions) == len(end.motions)
        self._points = {0.0: start, 1.0: end}
        change = abs(end.value - start.value) / start.solution.family.width
        self._tolerance = PRECISION / max(change, 1e-4)

    def _at(self, share: float, count: int) -> Point:
        point = self._points.get(share)
        if point is None or point.is_watched(self._still).sum() < count:
            solution = (
                point.solution if point else _solved(self._first, self._last, self._frozen, share)
            )
            point = examined(solution, self._start, count + len(self._start.motions))
            point = self._points[share] = point.moving_like(self._start) if self._is_even else point
        return point

    def _mean_rate(self, group: range, share: float) -> float:
        point = self._at(share, group.stop)
        rates = point.stability.rates[point.is_watched(self._still)]
        if len(rates) < group.stop:
            raise SolveFailure("the modes could not be followed")
        return float(rates[group].real.mean())

    def _root(self, group: range) -> float:
        """The share of the step at which the mean of some rates is 0."""
        rate = functools.partial(self._mean_rate, group)
        shares = sorted(
            s for s, p in self._points.items() if len(p.rates) >= group.stop or s in (0, 1)
        )
        signs = np.sign([rate(share) for share in shares])
        i = int(np.argmax(signs != signs[0]))
        low, high = (shares[i - 1], shares[i]) if i else (0.0, 1.0)
        return root(rate, low, high, self._tolerance)

    def _twins(self, share: float, index: int) -> range:
        for count in range(index + 3, index + _MOST_TWINS, 4):
            point = self._at(share, count)
            watched, found = point.is_watched(self._still), point.stability
            unknowns, units = point.solution.family.unknowns, units_of(point.solution.sizes)
            group, is_open = twins_of(
                unknowns, units, found.rates[watched], found.modes[watched], index
            )
            if not is_open or watched.sum() < count:
                break
        return group

    def _blur(self, point: Point, group: range) -> float:
        """How far from a branch point the mesh matters. Fail if the model itself has opened it."""
        change = abs(self._mean_rate(group, 1.0) - self._mean_rate(group, 0.0))
        speed = change / self._first.length(self._last.z - self._first.z)
        at_ends = max(self._first.drift, self._last.drift)
        if not is_mesh_made(point, point.solution.drift - at_ends, speed):
            raise SolveFailure("the step jumped to another branch")
        force = point.solution.drift - at_ends * (not self._start.held)
        split = np.ptp(point.stability.rates[point.is_watched(self._still)][group].real)
        return float(max(2 * np.cbrt(force / speed), 3 * np.sqrt(split / speed)))

    def events(self, may_split: bool) -> list[Point]:
        found, index = dict[float, Point](), self.indices.start
        while index < self.indices.stop:
            group = self._twins(share := self._root(range(index, index + 1)), index)
            if group.start < self.indices.start or group.stop > self.indices.stop:
                if not may_split:
                    raise SplitTwins("twin modes crossed apart")
                group = range(index, min(group.stop, self.indices.stop))
            if len(group) > 1:
                share = self._root(group)
            point, index = self._at(share, group.stop), group.stop
            watched = point.is_watched(self._still)
            rates, modes = (
                point.stability.rates[watched][group],
                point.stability.modes[watched][group],
            )
            if self._is_renamed(share):
                continue
            kind: Kind = "hopf" if rates.imag.all() else "branch"
            blur = self._blur(point, group) if kind == "branch" else 0.0
            solution = point.solution.heading(between(self._first, self._last, share).tangent)
            critical = modes[rates.imag == 0]
            found[share] = Point(solution, point.stability, group.start, kind, critical, blur=blur)
        return [found[share] for share in sorted(found)]

    def _is_renamed(self, share: float) -> bool:
        """Whether the count changes there only because a mode comes to be called neutral."""
        near = (p for s, p in self._points.items() if abs(s - share) <= 4 * self._tolerance)
        return len({len(point.motions) for point in near}) > 1


def events_between(start: Point, end: Point, may_merge: bool, may_split: bool) -> list[Point]:
    """The events in a step, in their order. If another step should be tried, this fails.

    With `may_merge`, it takes all that happens at a turn for one event. With `may_split`, twin
    modes need not all have crossed.
    """
    change = abs(end.unstable - start.unstable)
    if turns(start.solution, end.solution):
        if change != 1 and not may_merge:
            raise SolveFailure("several events were too near to each other")
        return [_turn(start, end)]
    return _Crossings(start, end).events(may_split) if change else []
