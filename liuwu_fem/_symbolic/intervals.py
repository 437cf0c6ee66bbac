"""Interval arithmetic: bounds on all the values that an expression takes over a range."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import ULP, Array, Mask
from .expression import OPERATIONS, Expression
from .patterns import Pattern

_RISING = {"sqrt", "exp", "log", "sign", "sinh", "tanh", "floor", "min", "max", "+"}
_RISING |= {"asin", "atan", "asinh", "acosh", "atanh"}
_DOMAINS = {"sqrt": (0, np.inf), "log": (0, np.inf), "acosh": (1, np.inf)}
_DOMAINS |= dict.fromkeys(["asin", "acos", "atanh"], (-1, 1))
_EXACT = {"<", "<=", "==", "and", "or", "where", "min", "max", "abs", "sign", "floor"}
_ALL = (-np.inf, np.inf)
_ON_ARRAYS = cast(Mapping[str, Callable[..., Array]], OPERATIONS)


class Interval(NamedTuple):
    """Arrays of lower and upper bounds."""

    low: Array
    high: Array

    @classmethod
    def of(cls, low: ArrayLike, high: ArrayLike | None = None) -> "Interval":
        return cls(np.asarray(low, float), np.asarray(low if high is None else high, float))

    def holds(self, value: float) -> Mask:
        return np.asarray((self.low <= value) & (value <= self.high))

    def unless(self, condition: ArrayLike, low: ArrayLike, high: ArrayLike) -> "Interval":
        """A copy in which `low` and `high` replace the bounds wherever the condition holds."""
        return Interval(np.where(condition, low, self.low), np.where(condition, high, self.high))


def _corners(operation: Callable[[Array, Array], Array], a: Interval, b: Interval) -> Interval:
    """The bounds of a function that is monotonic in each argument. It passes over 0 × ∞."""
    p, q, r, s = (operation(x, y) for x in a for y in b)
    return Interval(np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s)))


def _size(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _truth(a: Interval) -> Interval:
    return Interval.of(~a.holds(0), (a.low != 0) | (a.high != 0))


def _passes(a: Interval, angle: float, period: float) -> Mask:
    return np.asarray(np.floor((a.high - angle) / period) >= np.ceil((a.low - angle) / period))


def _wave(name: str, a: Interval) -> Interval:
    crest, ends = np.pi / 2 * (name == "sin"), [_ON_ARRAYS[name](x) for x in a]
    return Interval(
        np.where(_passes(a, crest + np.pi, 2 * np.pi), -1, np.minimum(*ends)),
        np.where(_passes(a, crest, 2 * np.pi), 1, np.maximum(*ends)),
    )


def _power(a: Interval, b: Interval) -> Interval:
    if b.low.ndim or b.low != b.high or b.low % 1:
        return _corners(np.power, Interval(np.where(a.high < 0, np.nan, a.low.clip(0)), a.high), b)
    base = a if b.low % 2 else _size(a)
    return _corners(np.power, base, b).unless((b.low % 2 > 0) & (b.low < 0) & a.holds(0), *_ALL)


def _bounds(operation: str, operands: list[Interval]) -> Interval:
    a, b, function = operands[0], operands[-1], _ON_ARRAYS[operation]
    if operation in _DOMAINS:  # only a range that is wholly outside has no values
        least, most = _DOMAINS[operation]
        meets = (a.high >= least) & (a.low <= most)
        operands = [a := a.unless(meets, a.low.clip(least, most), a.high.clip(least, most))]
    if operation in _RISING:
        return Interval(*(function(*ends) for ends in zip(*operands, strict=True)))
    match operation:
        case "-":
            return Interval(a.low - b.high, a.high - b.low)
        case "*":
            return _corners(np.multiply, a, b)
        case "/":
            return _corners(np.divide, a, b).unless(b.holds(0), *_ALL)
        case "**":
            return _power(a, b)
        case "%":
            turns = _bounds("floor", [_bounds("/", operands)])
            whole = np.minimum(b.low, 0), np.maximum(b.high, 0)
            return _corners(np.mod, a, b).unless(turns.low != turns.high, *whole)
        case "<" | "<=":
            return Interval(function(a.high, b.low), function(a.low, b.high))
        case "==":
            differs = _truth(_bounds("-", operands))
            return Interval(1 - differs.high, 1 - differs.low)
        case "and" | "or":
            return Interval(*(function(p, q) for p, q in zip(_truth(a), _truth(b), strict=True)))
        case "where":
            test, first = _truth(a), operands[1]
            either = Interval(np.fmin(first.low, b.low), np.fmax(first.high, b.high))
            return either.unless(test.low > 0, *first).unless(test.high == 0, *b)
        case "abs":
            return _size(a)
        case "cosh":
            return Interval(*map(np.cosh, _size(a)))
        case "acos":
            return Interval(np.arccos(a.high), np.arccos(a.low))
        case "sin" | "cos":
            return _wave(operation, a)
        case "tan":
            return Interval(*map(np.tan, a)).unless(_passes(a, np.pi / 2, np.pi), *_ALL)
    on_cut = (b.low <= 0) & (a.low < 0) & (a.high >= 0)  # of atan2, the only one left
    return _corners(np.arctan2, a, b).unless(on_cut, -np.pi, np.pi)


def _of_pattern(pattern: Pattern, place: list[Interval]) -> Interval:
    """Bounds on a pattern: its value if the place is a single point, and else its whole range."""
    x, y, z = (axis.low != axis.high for axis in place)
    exact = Interval.of(pattern(*(axis.low for axis in place)))
    return exact.unless(x | y | z, pattern.low, pattern.high)


def enclosure(
    formula: Expression,
    variables: Mapping[str, Interval],
    rounding: bool = False,
    known: dict[Expression, Interval] | None = None,
) -> Interval:
    """Bounds on the formula's values. With `rounding`, they also cover the errors of arithmetic.

    The bounds are NaN where the formula is defined nowhere in the range. `known` keeps the bounds
    of every node, for other formulas that share some.
    """

    def rule(node: Expression, operands: list[Interval]) -> Interval:
        if not operands:
            return variables[node.name] if node.name else Interval.of(node.value)
        if isinstance(node.operation, Pattern):
            return _of_pattern(node.operation, operands)
        low, high = map(np.asarray, _bounds(node.operation, operands))
        if rounding and node.operation not in _EXACT:
            return Interval.of(low - ULP * np.abs(low), high + ULP * np.abs(high))
        return Interval(low, high)

    with np.errstate(all="ignore"):
        return formula.fold(rule, known)
