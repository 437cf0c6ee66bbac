"""Interval and disc arithmetic: bounds on the values that an expression takes over a range.

A function that stays bounded on a disc is close to a polynomial on the middle of its diameter, by
a margin that the bound gives. No pulse can hide there, however narrow it is.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import ULP, Array, Mask, Values
from .curve import Curve, Pieces
from .expression import INVERSES, OPERATIONS, Expression, Pattern, function_of, variable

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
        if isinstance(node.operation, Curve):
            low, high = node.operation.pieces.bounds(*operands[0])
            slack = rounding * node.operation.pieces.rounding
            return Interval(low - slack, high + slack)
        low, high = map(np.asarray, _bounds(node.operation, operands))
        if rounding and node.operation not in _EXACT:
            return Interval.of(low - ULP * np.abs(low), high + ULP * np.abs(high))
        return Interval(low, high)

    with np.errstate(all="ignore"):
        return formula.fold(rule, known)


class Disc(NamedTuple):
    """Real centres, and radii. A radius is infinite or NaN where the formula may not be smooth."""

    centre: Any
    radius: Any


def _only(condition: Any, radius: Any) -> Any:
    return np.where(condition, radius, np.inf)


def _are_apart(a: Disc, b: Disc) -> Any:
    return np.abs(a.centre - b.centre) > a.radius + b.radius


def _disc_power(a: Disc, exponent: float) -> Any:
    size = np.abs(a.centre)
    if exponent > 0 and exponent.is_integer():
        return exponent * a.radius * (size + a.radius) ** (exponent - 1)
    return size**exponent * np.expm1(-abs(exponent) * np.log1p(-a.radius / size))


def _product(a: Disc, b: Disc) -> Any:
    return np.abs(a.centre) * b.radius + a.radius * (np.abs(b.centre) + b.radius)


def _exponential(centre: Any, radius: Any) -> Any:
    return -np.exp(centre + radius) * np.expm1(-radius)


def _tanh(a: Disc) -> Any:
    """tanh(c + h) − tanh c is sinh h / (cosh c cosh(c + h)). Far from 0, both are near ±1."""
    gap = np.maximum(np.abs(a.centre) - a.radius, 0)
    least = np.sqrt(gap**2 + np.where(a.radius < np.pi / 2, np.cos(a.radius), 0) ** 2)
    return np.fmin(np.sinh(a.radius) / (np.cosh(a.centre) * least), 4 / np.expm1(2 * gap))


def _of_table(pieces: Pieces, a: Disc, centre: Any, gain: float) -> Any:
    first, last = (pieces.knots.searchsorted(a.centre + sign * a.radius) for sign in (-1, 1))
    if np.ndim(first) or first == last or not np.isfinite(a.centre + a.radius):
        return _only(first == last, np.abs(pieces(a.centre + a.radius) - centre))
    stray, rest = pieces.outline(float(a.centre), float(a.radius))
    return stray + gain * rest


def _radius(node: Expression, centre: Any, operands: list[Disc]) -> Any:
    a, b = operands[0], operands[-1]
    match node.operation:
        case "+" | "-":
            return a.radius + b.radius
        case "*":
            return _product(a, b)
        case "/":
            room = np.abs(b.centre) - b.radius
            return _only(room > 0, (a.radius + np.abs(centre) * b.radius) / room)
        case "**" if node.operands[1].is_number:
            return _disc_power(a, node.operands[1].value)
        case "**":
            logarithm = Disc(np.log(a.centre), -np.log1p(-a.radius / a.centre))
            return _exponential(logarithm.centre * b.centre, _product(logarithm, b))
        case "sqrt":
            return _disc_power(a, 0.5)
        case "exp":
            return _exponential(*a)
        case "log":
            return -np.log1p(-a.radius / a.centre)
        case "sin" | "cos":
            return np.expm1(a.radius)
        case "sinh" | "cosh":
            return np.cosh(a.centre) * np.expm1(a.radius)
        case "tanh":
            return _tanh(a)
        case "tan":
            room = np.abs(np.cos(a.centre)) - np.expm1(a.radius)
            return _only(room > 0, np.sinh(a.radius) / (np.abs(np.cos(a.centre)) * room))
        case str(name) if name in INVERSES:
            slope = Expression(name, (variable("a"),)).derivative("a")
            steepest = disc_of(slope, {"a": a})
            return a.radius * (np.abs(steepest.centre) + steepest.radius)
        case "abs":
            return _only(np.abs(a.centre) > a.radius, a.radius)
        case "sign":
            return _only(np.abs(a.centre) > a.radius, 0.0)
        case "min" | "max":
            return _only(_are_apart(a, b), np.where(centre == a.centre, a.radius, b.radius))
        case "<" | "<=" | "==":
            return _only(_are_apart(a, b), 0.0)
        case "%":
            is_inside = np.minimum(np.abs(centre), np.abs(b.centre - centre)) > a.radius
            return _only(is_inside & (b.radius == 0), a.radius)
        case "where":
            return _only(a.radius == 0, np.where(a.centre, operands[1].radius, b.radius))
    return np.inf


def disc_of(formula: Expression, variables: Mapping[str, Disc | Values], gain: float = 1.0) -> Disc:
    """A disc that holds the formula's values while each variable is in its own, or at its value.

    A table counts as a polynomial. What it has beyond that widens its disc, by `gain` times itself.
    """

    def rule(node: Expression, operands: list[Disc]) -> Disc:
        if not operands:
            given = variables[node.name] if node.name else np.float64(node.value)
            return given if isinstance(given, Disc) else Disc(given, np.float64(0.0))
        centre = function_of(node.operation)(*(operand.centre for operand in operands))
        if isinstance(node.operation, Curve) and node.operation.pieces.degree == 1:
            radius = _of_table(node.operation.pieces, operands[0], centre, gain)
        else:
            radius = _radius(node, centre, operands)
        if node.operation not in ("+", "-", "*"):  # what is constant has no kink and no pole
            radius = np.where(sum(operand.radius for operand in operands) == 0, 0.0, radius)
        return Disc(centre, radius)

    with np.errstate(all="ignore"):
        return formula.fold(rule)
