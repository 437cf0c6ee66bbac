"""Where two stable states of a gradient flow have the same energy."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._base.errors import SolveFailure
from .corrector import Solution, between, corrected
from .events import PRECISION, root
from .points import Point, examined

_EQUAL = 1e-9  # of the energies: mirror images differ by no more


def energy_of(solution: Solution) -> float:
    problem = solution.family.at(solution.value, solution.z).steady.problem
    return problem.energy(solution.z[problem.unknowns.u], 0.0, with_gradient=False).total


class Stretch:
    """Points in a row that are stable, or that are the events at which stability ends."""

    def __init__(self, points: Sequence[Point], energies: Sequence[float]) -> None:
        self._points, order = points, np.argsort([point.value for point in points])
        self.values = np.array([point.value for point in points])[order]
        self.energies = np.array(energies)[order]
        self.at = functools.cache(self._at)

    def step_to(self, value: float) -> Point:
        """The end of the step that passes a value."""

        def gap(step: tuple[Point, Point]) -> float:
            low, high = sorted(point.value for point in step)
            return max(low - value, value - high, 0.0)

        return min(itertools.pairwise(self._points), key=gap)[1]

    def _at(self, value: float) -> tuple[Solution, float]:
        """The state at a value, and its energy."""
        for point in self._points:
            if point.value == value:
                return point.solution, float(np.interp(value, self.values, self.energies))
        end = self.step_to(value)
        assert end.before
        along = functools.partial(between, end.before.solution, end.solution)
        guess = along(root(lambda share: along(share).value - value, 0, 1, PRECISION))
        guess.z[-1] = value
        found = corrected(guess, None, end.before.frozen)
        return found, energy_of(found)

    def point_at(self, value: float) -> Point:
        return examined(self.at(value)[0], self.step_to(value))


def stretches(points: Sequence[Point], energies: Sequence[float]) -> Iterator[Stretch]:
    def is_stable(i: int) -> bool:
        before, after = points[i : i + 2]
        return not (before.unstable or after.unstable) and after.before is not None

    for stable, steps in itertools.groupby(range(len(points) - 1), is_stable):
        if stable:
            span = slice((indices := [*steps])[0], indices[-1] + 2)
            yield Stretch(points[span], energies[span])


def coexistences(first: Stretch, second: Stretch) -> Iterator[tuple[Point, Point]]:
    """The pairs of states with equal energies."""
    low, high = max(first.values[0], second.values[0]), min(first.values[-1], second.values[-1])
    width = first.step_to(low).solution.family.width
    if high - low <= 100 * PRECISION * width:
        return
    values = np.unique(np.clip(np.append(first.values, second.values), low, high))
    rough = [np.interp(values, own.values, own.energies) for own in (first, second)]
    noise, gaps = _EQUAL * np.abs(rough).max(), rough[0] - rough[1]
    runs = np.split(np.arange(len(values)), 1 + np.flatnonzero(np.diff(np.sign(gaps))))
    peaks = {low, high, *(values[run[np.abs(gaps[run]).argmax()]] for run in runs)}

    def gap(value: float) -> float:
        return first.at(float(value))[1] - second.at(float(value))[1]

    clear = []
    for value in sorted(peaks):
        with suppress(SolveFailure):  # as it may be just beside a branch point
            if abs(gap(value)) > noise:
                clear.append(value)
    for left, right in itertools.pairwise(clear):
        if np.sign(gap(left)) != np.sign(gap(right)):
            value = root(gap, left, right, PRECISION * width)
            yield replace(first.point_at(value), kind="coexistence"), second.point_at(value)
