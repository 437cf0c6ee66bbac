"""A part of a formula that depends on time, of which only what is alive is ever looked at."""

import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._arrays import Array
from .course import Course, Greatest, Survey
from .expression import Expression
from .intervals import Interval, enclosure
from .structure import switches
from .switching import Place, Switches, kinds_of_point
from .timeline import Cuts, Timeline, Window

_MARGIN = 1e-8  # of t: a switch at either end of the active time lies well within it


class Signal:
    """A formula of t, and perhaps of the position, at some points.

    If other points belong with these, `greatest` must reach them, and all must make the same calls.

    Attributes:
        moves: whether it depends on the position.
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
        """One point of each group that switches together, for at most `most` groups."""
        return kinds_of_point(self.formula, self._points, most)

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
    ) -> Iterator[Survey]:
        """Yield surveys from the start to later and later times, the last of which is the end.

        `Course.survey` says what the accuracy means.
        """
        first, found = self(start), None
        for window, a, b in self.timeline.over(start, end):
            new = self._course(window).survey(a, b, accuracy, negligible, first)
            yield (found := new if found is None else found.then(new, a - start))

    def survey(self, start: float, end: float, accuracy: float, negligible: float = 0.0) -> Survey:
        return functools.reduce(lambda _, b: b, self.surveys(start, end, accuracy, negligible))

    def switches_between(self, start: float, end: float) -> bool:
        """Whether some test of t alone comes out differently at two times that are close."""
        return any(self._switches(w).between(a, b) for w, a, b in self.timeline.over(start, end))

    def first_switch(self, start: float, end: float) -> float:
        """The first time in the interval at which there is a jump or a kink, or infinity."""
        start, end = max(start, self.active[0]), min(end, self.active[1])
        windows = self.timeline.over(start, end) if start < end else ()
        found = (self._switches(window).first(a, b) for window, a, b in windows)
        return next(filter(math.isfinite, found), math.inf)
