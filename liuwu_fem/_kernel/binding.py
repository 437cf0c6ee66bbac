"""A user's formula in terms of operands, in a shape that its parameters' values do not change.

An expression drops a factor of 1 or 0, so a parameter that left such a value would change a
loop's source, and cost a compilation. Here every term is kept as a number times the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._symbolic.expression import Expression, Operation, Term, expression
from .._symbolic.program import at_points, evaluate
from .store import given


def literally(operation: Operation, *terms: Term) -> Expression:
    """An operation on terms, with nothing folded or dropped."""
    return Expression(operation, tuple(map(expression, terms)))


class _Scaled(NamedTuple):
    """A number times the rest of a term.

    Attributes:
        may_vanish: whether the factor comes from parameters, and so may be 0.
        is_polynomial: whether the rest is certain to be finite.
    """

    factor: float
    rest: Expression | None  # None for a plain number
    may_vanish: bool = False
    is_polynomial: bool = True

    @property
    def whole(self) -> Term:
        if self.rest is None:
            return self.factor
        product = literally("*", self.factor, self.rest)
        if self.may_vanish and not self.is_polynomial:  # a factor of 0 turns off even a NaN
            return literally("where", self.factor, product, 0.0)
        return product


def _sum(a: _Scaled, b: _Scaled) -> _Scaled:
    """Add two terms. Taking out the first factor leaves one fused multiplication and addition."""
    a, b = (b, a) if a.rest is None or (a.may_vanish and b.rest) else (a, b)
    assert a.rest is not None
    is_polynomial = a.is_polynomial and b.is_polynomial
    if a.may_vanish:
        return _Scaled(1.0, literally("+", a.whole, b.whole), False, is_polynomial)
    other = b._replace(factor=float(np.divide(b.factor, a.factor)))
    return _Scaled(a.factor, literally("+", a.rest, other.whole), False, is_polynomial)


def _combined(node: Expression, terms: list[_Scaled]) -> _Scaled:
    a, b = terms[0], terms[-1]
    match node.operation:
        case "+":
            return _sum(a, b)
        case "-":
            return _sum(a, b._replace(factor=-b.factor))
        case "*":
            rest = (a.rest and b.rest and literally("*", a.rest, b.rest)) or a.rest or b.rest
            traits = a.may_vanish or b.may_vanish, a.is_polynomial and b.is_polynomial
            return _Scaled(a.factor * b.factor, rest, *traits)
        case "/":
            factor = float(np.divide(a.factor, b.factor))
            if b.rest is None:
                return a._replace(factor=factor)
            return _Scaled(factor, literally("/", a.rest or 1.0, b.rest), a.may_vanish, False)
        case "**" if a.rest and b.rest is None and b.factor in (2, 3, 4):
            rest = literally("**", a.rest, b.factor)
            return a._replace(factor=float(np.power(a.factor, b.factor)), rest=rest)
    return _Scaled(1.0, literally(node.operation, *(term.whole for term in terms)), False, False)


class Binding:
    """Restates formulas at some points in terms of operands. Shared terms stay shared."""

    def __init__(self, operand: Callable[[str], Expression], points: Callable[[], Array]) -> None:
        self._operand, self._points = operand, points
        self._terms: dict[Expression, _Scaled | None] = {}  # None for a function of the place

    def _settled(self, node: Expression) -> _Scaled:
        """The term of a node. One that depends on the position alone is read from an array."""
        if (term := self._terms[node]) is not None:
            return term
        if node.bound.is_number and not node.variables:
            return _Scaled(node.bound.value, None, bool(node.symbols))
        points = self._points()
        return _Scaled(1.0, given(evaluate(node.bound, points.shape[1], at_points(points))))

    def _rule(self, node: Expression, terms: list[_Scaled | None]) -> _Scaled | None:
        if node.name and node.name not in ("x", "y", "z"):
            return _Scaled(1.0, self._operand(node.name))
        return _combined(node, [*map(self._settled, node.operands)]) if any(terms) else None

    def value(self, formula: Expression) -> Expression:
        with np.errstate(all="ignore"):
            formula.fold(self._rule, self._terms)
        term = self._settled(formula)
        if term.rest is None and term.may_vanish:
            return literally("*", term.factor, 1.0)
        return expression(term.whole)
