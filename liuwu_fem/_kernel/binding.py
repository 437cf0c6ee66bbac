"""A user's formula in terms of operands, in a shape that its parameters' values do not change.

An expression drops a factor of 1, so a parameter that changed from 1 to 2 would change the source
of a loop, and cost a compilation. Here every term is kept as a number times the rest.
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
    factor: float
    rest: Expression | None  # None for a plain number

    @property
    def whole(self) -> Term:
        return self.factor if self.rest is None else literally("*", self.factor, self.rest)


def _sum(a: _Scaled, b: _Scaled) -> _Scaled:
    """Add two terms. Taking out the first factor leaves one fused multiplication and addition."""
    a, b = (b, a) if a.rest is None else (a, b)
    assert a.rest is not None
    other = _Scaled(float(np.divide(b.factor, a.factor)), b.rest)
    return _Scaled(a.factor, literally("+", a.rest, other.whole))


def _combined(node: Expression, terms: list[_Scaled]) -> _Scaled:
    a, b = terms[0], terms[-1]
    match node.operation:
        case "+":
            return _sum(a, b)
        case "-":
            return _sum(a, _Scaled(-b.factor, b.rest))
        case "*":
            both = a.rest and b.rest and literally("*", a.rest, b.rest)
            return _Scaled(a.factor * b.factor, both or a.rest or b.rest)
        case "/":
            rest = literally("/", a.rest or 1.0, b.rest) if b.rest else a.rest
            return _Scaled(float(np.divide(a.factor, b.factor)), rest)
        case "**" if a.rest and b.rest is None and b.factor in (2, 3, 4):
            return _Scaled(float(np.power(a.factor, b.factor)), literally("**", a.rest, b.factor))
    return _Scaled(1.0, literally(node.operation, *(term.whole for term in terms)))


class Binding:
    """Restates formulas at some points in terms of operands. Shared terms stay shared."""

    def __init__(self, operand: Callable[[str], Expression], points: Callable[[], Array]) -> None:
        self._operand, self._points = operand, points
        self._terms: dict[Expression, _Scaled | None] = {}  # None for a function of the place

    def _settled(self, node: Expression) -> _Scaled:
        """The term of a node. One that depends on the position alone is read from an array."""
        if (term := self._terms[node]) is None:
            if node.is_number:
                return _Scaled(node.value, None)
            points = self._points()
            term = _Scaled(1.0, given(evaluate(node, points.shape[1], at_points(points))))
        return term

    def _rule(self, node: Expression, terms: list[_Scaled | None]) -> _Scaled | None:
        if node.name and node.name not in ("x", "y", "z"):
            return _Scaled(1.0, self._operand(node.name))
        return _combined(node, [*map(self._settled, node.operands)]) if any(terms) else None

    def value(self, formula: Expression) -> Expression:
        with np.errstate(all="ignore"):
            formula.fold(self._rule, self._terms)
        return expression(self._settled(formula).whole)
