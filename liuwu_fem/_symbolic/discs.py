"""Disc arithmetic: a bound on how far a formula strays while t moves in the complex plane.

A function that stays bounded on a disc is close to a polynomial on the middle of its diameter, by
a margin that the bound gives. No pulse can hide there, however narrow it is.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Values
from .expression import INVERSES, Expression, function_of, variable


class Disc(NamedTuple):
    """Real centres, and radii. A radius is infinite or NaN where the formula may not be smooth."""

    centre: Any
    radius: Any


def _only(condition: Any, radius: Any) -> Any:
    return np.where(condition, radius, np.inf)


def _are_apart(a: Disc, b: Disc) -> Any:
    return np.abs(a.centre - b.centre) > a.radius + b.radius


def _power(a: Disc, exponent: float) -> Any:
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
            return _power(a, node.operands[1].value)
        case "**":
            logarithm = Disc(np.log(a.centre), -np.log1p(-a.radius / a.centre))
            return _exponential(logarithm.centre * b.centre, _product(logarithm, b))
        case "sqrt":
            return _power(a, 0.5)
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


def disc_of(formula: Expression, variables: Mapping[str, Disc | Values]) -> Disc:
    """A disc that holds the formula's values while each variable is in its own, or at its value."""

    def rule(node: Expression, operands: list[Disc]) -> Disc:
        if not operands:
            given = variables[node.name] if node.name else np.float64(node.value)
            return given if isinstance(given, Disc) else Disc(given, np.float64(0.0))
        centre = function_of(node.operation)(*(operand.centre for operand in operands))
        radius = _radius(node, centre, operands)
        if node.operation not in ("+", "-", "*"):  # what is constant has no kink and no pole
            radius = np.where(sum(operand.radius for operand in operands) == 0, 0.0, radius)
        return Disc(centre, radius)

    with np.errstate(all="ignore"):
        return formula.fold(rule)
