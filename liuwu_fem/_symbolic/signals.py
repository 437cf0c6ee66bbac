"""Adaptive quadrature of a formula in time, and the search for its jumps and kinks.

Samples alone can step over a narrow pulse. Interval arithmetic bounds a formula between its
samples, and so shows where more of them are needed.
"""

import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .curve import Curve
from .expression import Expression, nodes, variable
from .intervals import Disc, Interval, disc_of, enclosure
from .program import Program, at_points, evaluate
from .structure import dependents, switches
from .timeline import Cuts, Timeline, Window

_GAUSS_PLACES = (1 + np.array([-1, 0, 1]) * math.sqrt(0.6)) / 2
_GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18
_SPLIT = 8  # parts of a cell. Many at once make few rounds, each of which has a fixed cost
_MOST_CELLS = 4096  # that are split in one round, beside one for each point
_MOST_SEARCHES = 400  # cells that are examined for a switch, before the search is given up
_SHARES = np.linspace(0, 1, 257)  # of an interval: the edges of its cells, in that search
_MARGIN = 1e-8  # of t: a switch at either end of the active time lies well within it

Place = tuple[float, ...]
Greatest = Callable[[float], float]
"""Turns a number from some of the points into the greatest such number from all of them."""


class TimeIntegrals(NamedTuple):
    """The integrals and extremes of a formula over a time. Arrays have a value for each point."""

    integral: Array
    moment: Array  # the integral of the formula times the time that has passed in the interval
    absolute: Array  # the integral of its size
    least: Array
    most: Array
    farthest: float  # how far it gets from a given first value
    peak: float  # the time at which it does

    @classmethod
    def of_constant(cls, values: Array, start: float, end: float, first: Array) -> "TimeIntegrals":
        integral, farthest = (end - start) * values, np.abs(values - first).max(initial=0)
        moment = integral * (end - start) / 2
        middle = start / 2 + end / 2
        return cls(integral, moment, np.abs(integral), values, values, farthest, middle)

    def then(self, later: "TimeIntegrals", delay: float) -> "TimeIntegrals":
        """Join it to the survey of the next interval, which starts `delay` after its own."""
        farther = later if later.farthest > self.farthest else self
        return TimeIntegrals(
            self.integral + later.integral,
            self.moment + later.moment + delay * later.integral,
            self.absolute + later.absolute,
            np.fmin(self.least, later.least),
            np.fmax(self.most, later.most),
            farther.farthest,
            farther.peak,
        )


def _hoisted(formula: Expression) -> tuple[Expression, dict[str, Expression]]:
    """The formula with a variable for each largest part of the position alone, and those parts.

    Equal parts become one node, so that each is evaluated once.
    """
    timed, parts = dependents(formula, "t"), dict[str, Expression]()
    equal: dict[tuple[object, ...], Expression] = {}
    names: dict[Expression, Expression] = {}

    def named(part: Expression) -> Expression:
        if part not in names and not part.is_number:
            names[part] = variable(name := f"#{len(names)}")
            parts[name] = part
        return names.get(part, part)

    def rule(node: Expression, operands: list[Expression]) -> Expression:
        if node in timed:
            pairs = zip(node.operands, operands, strict=True)
            operands = [new if old in timed else named(new) for old, new in pairs]
        key = node.operation, node.name, repr(node.value), *operands
        return equal.setdefault(key, Expression(node.operation, (*operands,)) if operands else node)

    result = formula.fold(rule)
    return result if formula in timed else named(result), parts


class Course:
    """A formula of t, and perhaps of the position, at some points."""

    def __init__(self, formula: Expression, points: Array, cells: int, greatest: Greatest) -> None:
        """A survey begins with this many `cells` of time at each point."""
        self.count, self._cells, self._greatest = points.shape[1], cells, greatest
        self._formula, parts = _hoisted(formula)
        self._data = {k: evaluate(part, self.count, at_points(points)) for k, part in parts.items()}
        self._program = Program([self._formula], ["t", *parts])
        self._is_constant = not formula.uses("t")

    def __call__(self, time: float) -> Array:
        return np.asarray(self._program(time, *self._data.values())[0] + np.zeros(self.count))

    def stray(self, time: float, radius: float, gain: float) -> Array:
        """Bound how far it moves from its value at a time, in a complex disc around that time.

        `disc_of` says what the gain means.
        """
        times = Disc(np.float64(time), np.float64(radius))
        found = disc_of(self._formula, {**self._data, "t": times}, gain)
        return np.asarray(found.radius + np.zeros(self.count) * found.centre)

    def survey(
        self, start: float, end: float, accuracy: float, negligible: float, first: Array
    ) -> TimeIntegrals:
        """Integrate over time, in cells that are split wherever the samples may miss something.

        A cell is split while the possible error of its integral exceeds both `negligible` and the
        share `accuracy` of the whole integral. A value that is not finite counts as `first`.
        """
        if self._is_constant:
            return TimeIntegrals.of_constant(self(start), start, end, first)
        count, cells = self.count, self._cells
        point = np.repeat(np.arange(count), cells)
        width = (end - start) / cells
        left: Array = start + width * np.tile(np.arange(cells, dtype=float), count)
        sums, least, most = np.zeros((3, count)), np.full(count, np.nan), np.full(count, np.nan)
        farthest, peak = 0.0, start
        while self._greatest(len(point)):
            data, firsts = {k: values[point] for k, values in self._data.items()}, first[point]
            times = left + width * _GAUSS_PLACES[:, None]
            ends = left, np.minimum(left + width, end)
            values = np.array([self._program(t, *data.values())[0] for t in (*times, *ends)])
            values = np.where(np.isfinite(values), values, firsts)
            low, high = values.min(axis=0), values.max(axis=0)
            np.fmin.at(least, point, low)
            np.fmax.at(most, point, high)
            gaps = np.abs(values[:3] - firsts)
            if gaps.max(initial=0) > farthest:
                farthest, peak = gaps.max(), float(times.flat[gaps.argmax()])
            inner = values[:3]
            weighted = inner, inner * (times - start), np.abs(inner)
            shares = width * np.array([_GAUSS_WEIGHTS @ terms for terms in weighted])

            ranges = {name: Interval.of(values) for name, values in data.items()}
            bounds = enclosure(self._formula, {**ranges, "t": Interval(*ends)})
            hidden = np.maximum(bounds.high - high, low - bounds.low) - (high - low)
            simpson = (values[3] + 4 * values[1] + values[4]) / 6
            doubt = np.fmax(width * hidden, np.abs(width * simpson - shares[0]))
            size = self._greatest((sums[2] + np.bincount(point, shares[2], count)).max(initial=0))
            (split,) = np.nonzero(doubt > max(accuracy * size, negligible))
            split = split[np.argsort(-doubt[split], kind="stable")[: _MOST_CELLS + count]]
            if width < 64 * math.ulp(end):
                split = split[:0]
            shares[:, split] = 0
            sums += [np.bincount(point, share, count) for share in shares]
            width /= _SPLIT
            left = (left[split, None] + width * np.arange(_SPLIT)).ravel()
            point = np.repeat(point[split], _SPLIT)
        return TimeIntegrals(sums[0], sums[1], sums[2], least, most, farthest, peak)


class Switches:
    """The switches of a formula whose position is within `box`.

    A test that depends on the position is followed at the given `places` alone.
    """

    def __init__(
        self, formula: Expression, box: Mapping[str, Interval], places: Sequence[Place]
    ) -> None:
        self._formula, self._box, self._tests = formula, box, list[Expression]()
        at_places = [dict(zip("xyz", place, strict=True)) for place in places]
        for test in switches(formula, "t"):
            self._tests += map(test.substitute, at_places) if test.uses("xyz") else [test]

    @functools.cached_property
    def _program(self) -> Program:
        return Program(self._tests, "t")

    def between(self, start: float, end: float) -> bool:
        """Whether some test comes out differently at the two times."""
        return bool(np.any(np.not_equal(self._program(start), self._program(end))))

    def _is_on(self, starts: Array, ends: Array) -> Array:
        """Whether the formula may change in each cell. A switch in a part that is off is none."""
        slack = 1e-9 * ends  # a ramp's test changes just after the ramp has become flat
        times = Interval(starts - slack, ends + slack)
        bounds = enclosure(self._formula, {**self._box, "t": times})
        return np.asarray(bounds.low != bounds.high)

    def _unsettled(
        self, start: float, end: float, tests: Sequence[Expression]
    ) -> Iterator[tuple[float, float, list[Expression]]]:
        """The cells of an interval in which a switch may fall, with the tests that may make it."""
        edges = np.unique(np.append(start + (end - start) * _SHARES[:-1], end))
        ranges = {"t": Interval(edges[:-1], edges[1:])}
        may = np.zeros((len(tests), len(edges) - 1), dtype=bool)
        for row, test in zip(may, tests, strict=True):
            row |= np.less(*enclosure(test, ranges))
        (cells,) = np.nonzero(may.any(axis=0))
        if len(cells) > 2:
            cells = cells[self._is_on(edges[cells], edges[cells + 1])]
        for cell in cells.tolist():
            yield edges[cell], edges[cell + 1], [*itertools.compress(tests, may[:, cell])]

    def first(self, start: float, end: float) -> float:
        """The first time in the interval at which there is a jump or a kink, or infinity."""
        waiting = [iter([(start, end, self._tests)])] if self._tests else []
        searches = 0
        while waiting and searches < _MOST_SEARCHES:
            if (cell := next(waiting[-1], None)) is None:
                waiting.pop()
                continue
            (before, after, _), searches = cell, searches + 1
            if math.nextafter(before, math.inf) < after:
                waiting.append(self._unsettled(*cell))
            elif self.between(before, after) and self._is_on(np.array(before), np.array(after)):
                plain = float(f"{after:.14g}")  # so that the switch of t > 5 is at 5
                return plain if abs(plain - after) <= 8 * math.ulp(after) else float(after)
        return math.inf


class Signal:
    """A formula of t, and perhaps of the position, at some points.

    If other points belong with these, `greatest` must reach them, and all must make the same calls.

    Attributes:
        moves: whether it depends on the position.
        has_table: whether it calls a table with the time, and so may have kinks that are no switch.
        switches_by_place: whether the time of some switch depends on the point. `first_switch`
            misses those.
        active: the times before and after which it is known to be constant.
    """

    def __init__(self, formula: Expression, points: Array, greatest: Greatest = float) -> None:
        self.formula, self.moves = formula, formula.uses("xyz")
        self._points = points if self.moves else np.zeros((3, 1))
        self._greatest = greatest if self.moves else float
        self._box = {
            name: Interval.of(*(s * self._greatest((s * x).max(initial=-np.inf)) for s in (-1, 1)))
            for name, x in zip("xyz", self._points, strict=True)
        }
        tests = switches(formula, "t")
        self.has_switches = bool(tests)
        self.has_table = any(isinstance(own.operation, Curve) for own in dependents(formula, "t"))
        self.switches_by_place = any(test.uses("xyz") for test in tests)
        self.active, self._places = (-math.inf, math.inf), list[Place]()
        self.timeline = Timeline([formula], self._box)
        self._course = functools.lru_cache(4)(lambda window: self._course_of(window.formulas[0]))
        self._switches = functools.lru_cache(4)(self._switches_in)

    def _course_of(self, formula: Expression) -> Course:
        return Course(formula, self._points, 4 if self.moves else 64, self._greatest)

    def _switches_in(self, window: Window) -> Switches:
        return Switches(window.formulas[0], self._box, self._places)

    def kinds_of_point(self, most: int) -> dict[Place, Place]:
        """One point of each of at most `most` groups, whose tests are one function of time."""
        parts, points = list[Expression](), self._points
        for test in switches(self.formula, "t"):
            timed = dependents(test, "t")
            placed = dependents(test, "xyz") - timed
            parts += [o for n in nodes([test]) if n in timed for o in n.operands if o in placed]
        values = np.array([evaluate(part, points.shape[1], at_points(points)) for part in parts])
        kinds, firsts = np.unique(values.T, axis=0, return_index=True)
        pairs = zip(kinds[:most].tolist(), points.T[firsts[:most]].tolist(), strict=True)
        return {tuple(kind): tuple(point) for kind, point in pairs}

    def switch_as_at(self, points: Iterable[Place]) -> None:
        """Take these points to stand for all, so that `first_switch` finds every switch."""
        self._places, self.switches_by_place = list(points), False

    def find_active(self, start: float, end: float) -> None:
        """Narrow `active` down to where it may change between two times."""
        first, last, width = start, end, math.inf
        while not self.timeline.is_divided and _MARGIN * last < last - first < width / 2:
            edges, width = np.linspace(first, last, 257), last - first
            bounds = enclosure(self.formula, {**self._box, "t": Interval(edges[:-1], edges[1:])})
            (cells,) = np.nonzero(bounds.low != bounds.high)
            first, last = edges[[cells[0], cells[-1] + 1]].tolist() if len(cells) else (end, end)
        self.active = first * (1 - _MARGIN), last * (1 + _MARGIN)

    def __call__(self, time: float) -> Array:
        return self._course(self.timeline.at(time))(time)

    def is_constant(self, start: float, end: float) -> bool:
        """Whether its switches show that it has one value, at all points, between two times."""
        if not self.has_switches:
            return False
        for window, *ends in self.timeline.over(start, end):
            bounds = enclosure(window.formulas[0], {**self._box, "t": Interval.of(*ends)})
            if bounds.low != bounds.high:
                return False
        return True

    def course(self, start: float, end: float) -> Course:
        """Its course between two times in one window, without the branches that are not taken."""
        window = self.timeline.at(start)
        if not self.has_switches:
            return self._course(window)
        cuts = Cuts(window.formulas, Interval.of([start], [end]), self._box)
        return self._course_of(cuts.formulas(0)[0])

    def surveys(
        self, start: float, end: float, accuracy: float, negligible: float = 0.0
    ) -> Iterator[TimeIntegrals]:
        """Yield surveys from the start to later and later times, the last of which is the end.

        `Course.survey` says what the accuracy means.
        """
        first, found = self(start), None
        for window, a, b in self.timeline.over(start, end):
            new = self._course(window).survey(a, b, accuracy, negligible, first)
            yield (found := new if found is None else found.then(new, a - start))

    def survey(
        self, start: float, end: float, accuracy: float, negligible: float = 0.0
    ) -> TimeIntegrals:
        return deque(self.surveys(start, end, accuracy, negligible), maxlen=1).pop()

    def switches_between(self, start: float, end: float) -> bool:
        """Whether some test of t alone comes out differently at two times that are close."""
        return any(self._switches(w).between(a, b) for w, a, b in self.timeline.over(start, end))

    def first_switch(self, start: float, end: float) -> float:
        """The first time in the interval at which there is a jump or a kink, or infinity."""
        start, end = max(start, self.active[0]), min(end, self.active[1])
        windows = self.timeline.over(start, end) if start < end else ()
        found = (self._switches(window).first(a, b) for window, a, b in windows)
        return next(filter(math.isfinite, found), math.inf)
