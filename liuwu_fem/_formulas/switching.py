"""The times at which a formula of t jumps or has a kink."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .._arrays import Array
from .expression import Expression, nodes
from .intervals import Interval, enclosure
from .program import Program, at_points, evaluate
from .structure import dependents, switches

_MOST_SEARCHES = 400
_SHARES = np.linspace(0, 1, 257)

Place = tuple[float, ...]


def kinds_of_point(formula: Expression, points: Array, most: int) -> dict[Place, Place]:
    """Group the points at which the formula's tests are the same function of time.

    The result has one point of each group, for at most `most` groups.
    """
    parts = []
    for test in switches(formula, "t"):
        timed = dependents(test, "t")
        placed = dependents(test, "xyz") - timed
        parts += [
            o for node in nodes([test]) if node in timed for o in node.operands if o in placed
        ]
    values = np.array([evaluate(part, points.shape[1], at_points(points)) for part in parts])
    kinds, firsts = np.unique(values.T, axis=0, return_index=True)
    return dict(
        zip(
            map(tuple, kinds[:most].tolist()),
            map(tuple, points.T[firsts[:most]].tolist()),
            strict=True,
        )
    )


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
