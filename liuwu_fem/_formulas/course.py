"""The course in time of a formula at some points, and a way to sample it that misses nothing.

Samples alone can step over a narrow pulse. Interval arithmetic bounds a formula between its
samples, and so shows where more of them are needed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .discs import Disc, disc_of
from .expression import Expression, variable
from .intervals import Interval, enclosure
from .program import Program, at_points, evaluate
from .structure import dependents

_GAUSS_PLACES = (1 + np.array([-1, 0, 1]) * math.sqrt(0.6)) / 2
_GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18
_SPLIT = 8
_MOST_CELLS = 4096  # that are split in one round, beside one for each point

Greatest = Callable[[float], float]
"""Turns a number from some of the points into the greatest such number from all of them."""


class Survey(NamedTuple):
    """What a formula does over an interval of time. The arrays have a value for each point."""

    integral: Array
    moment: Array  # the integral of the formula times the time that has passed in the interval
    absolute: Array  # the integral of its size
    least: Array
    most: Array
    farthest: float  # how far it gets from a given first value
    peak: float  # the time at which it does

    @classmethod
    def of_constant(cls, values: Array, start: float, end: float, first: Array) -> "Survey":
        integral, farthest = (end - start) * values, np.abs(values - first).max(initial=0)
        moment = integral * (end - start) / 2
        return cls(
            integral, moment, np.abs(integral), values, values, farthest, start / 2 + end / 2
        )

    def then(self, later: "Survey", delay: float) -> "Survey":
        """Join it to the survey of the next interval, which starts `delay` after its own."""
        farther = later if later.farthest > self.farthest else self
        return Survey(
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

    def stray(self, time: float, radius: float) -> Array:
        """Bound how far it moves from its value at a time, in a complex disc around that time."""
        times = Disc(np.float64(time), np.float64(radius))
        found = disc_of(self._formula, {**self._data, "t": times})
        return np.asarray(found.radius + np.zeros(self.count) * found.centre)

    def survey(
        self, start: float, end: float, accuracy: float, negligible: float, first: Array
    ) -> Survey:
        """Integrate over time, in cells that are split wherever the samples may miss something.

        A cell is split while the possible error of its integral exceeds both `negligible` and the
        share `accuracy` of the whole integral. A value that is not finite counts as `first`.
        """
        if self._is_constant:
            return Survey.of_constant(self(start), start, end, first)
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
        return Survey(sums[0], sums[1], sums[2], least, most, farthest, peak)
