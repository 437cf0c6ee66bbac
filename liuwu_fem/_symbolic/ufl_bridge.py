"""Expressions as UFL, and UFL as expressions."""

import functools
import math
import operator
from collections.abc import Callable, Mapping

import ufl
from ufl.corealg.traversal import unique_post_traversal

from .._base.errors import InputError
from .curve import Curve
from .expression import Expression, apply, expression, variable
from .form_domain import FormDomain, Function, Mesh

_MOST_ROWS = 2000  # of a table


def _truth(condition: Function) -> Function:
    return ufl.conditional(condition, 1.0, 0.0)


def _remainder(a: Function, b: Function) -> Function:
    """The remainder a % b. UFL has no floor, so it is made from an angle of period b."""
    angle = 2 * math.pi * a / b - math.pi
    return b * (ufl.atan2(ufl.sin(angle), ufl.cos(angle)) / (2 * math.pi) + 0.5)


def _piecewise(curve: Curve, x: Function) -> Function:
    """A table as a tree of conditions, each of which halves its rows."""
    knots, rows = curve.pieces.knots.tolist(), curve.pieces.rows.tolist()
    if len(knots) > _MOST_ROWS:
        raise InputError(
            f"the table {curve} has {len(knots):,} rows, and one in [exact] or in a UFL form is "
            f"limited to {_MOST_ROWS:,}, since each row is compiled. Keep fewer."
        )

    def between(first: int, last: int) -> Function:
        if first == last:
            origin, *coefficients = rows[first]
            return functools.reduce(lambda value, c: value * (x - origin) + c, coefficients)
        middle = (first + last) // 2
        halves = between(first, middle), between(middle + 1, last)
        return ufl.conditional(ufl.lt(x, knots[middle]), *halves)

    return between(0, len(knots))


_SAME_NAME = "sqrt exp sign sin cos tan sinh cosh tanh asin acos atan atan2"
_OPERATIONS: dict[str, Callable[..., Function]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "%": _remainder,
    "<": lambda a, b: _truth(ufl.lt(a, b)),
    "<=": lambda a, b: _truth(ufl.le(a, b)),
    "==": lambda a, b: _truth(ufl.eq(a, b)),
    "and": lambda a, b: _truth(ufl.And(ufl.ne(a, 0), ufl.ne(b, 0))),
    "or": lambda a, b: _truth(ufl.Or(ufl.ne(a, 0), ufl.ne(b, 0))),
    "where": lambda test, a, b: ufl.conditional(ufl.ne(test, 0), a, b),
    "min": ufl.min_value,
    "max": ufl.max_value,
    "abs": abs,
    "log": ufl.ln,
    "asinh": lambda a: ufl.ln(a + ufl.sqrt(a * a + 1)),
    "acosh": lambda a: ufl.ln(a + ufl.sqrt(a * a - 1)),
    "atanh": lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
    **{name: getattr(ufl, name) for name in _SAME_NAME.split()},
}


def to_ufl(
    formula: Expression,
    domain: FormDomain,
    variables: Mapping[str, Function],
    mesh: Mesh | None = None,
) -> Function:
    """The UFL of an expression. Numbers become constants, so a new value compiles nothing.

    Data becomes a function on `mesh`, which is the bulk's by default.
    """
    position = dict(zip("xyz", [*domain.x, *[domain.constant(0.0)] * 2], strict=False))
    known = {**position, **variables}

    def rule(node: Expression, operands: list[Function]) -> Function:
        if isinstance(node.operation, Curve):
            return _piecewise(node.operation, operands[0])
        if not isinstance(node.operation, str):
            return node.operation.on_mesh(mesh or domain.mesh)
        if node.operation == "**" and node.operands[1].value.is_integer():
            return operands[0] ** int(node.operands[1].value)
        if operands:
            return _OPERATIONS[node.operation](*operands)
        return known[node.name] if node.name else domain.constant(node.value)

    return formula.fold(rule)


_FROM_UFL = {
    "Sum": "+",
    "Product": "*",
    "Division": "/",
    "Power": "**",
    "Ln": "log",
    "Abs": "abs",
    "LT": "<",
    "LE": "<=",
    "EQ": "==",
    "AndCondition": "and",
    "OrCondition": "or",
    "Conditional": "where",
    "MinValue": "min",
    "MaxValue": "max",
    **{name.capitalize(): name for name in _SAME_NAME.split()},
}


def from_ufl(integrand: Function, time: ufl.Constant) -> Expression:
    """An expression that shows how a UFL integrand depends on t and on the position.

    Whatever a formula cannot say, such as a function or a gradient, becomes the variable "#other".
    """
    other = variable("#other")
    found: dict[Function, Expression] = {}
    for node in unique_post_traversal(integrand):
        kind, operands = type(node).__name__, [found[operand] for operand in node.ufl_operands]
        if node is time:
            result = variable("t")
        elif isinstance(node, ufl.classes.RealValue | ufl.classes.Zero) and not node.ufl_shape:
            result = expression(0.0 if kind == "Zero" else node.value())
        elif isinstance(node, ufl.Constant) and not node.ufl_shape:
            result = expression(float(node.value))
        elif kind == "Indexed" and isinstance(node.ufl_operands[0], ufl.SpatialCoordinate):
            axis = node.ufl_operands[1][0]
            result = other if node.ufl_free_indices else variable("xyz"[int(axis)])
        elif kind in _FROM_UFL:
            result = apply(_FROM_UFL[kind], *operands)
        elif kind in ("GT", "GE"):
            result = apply("<" if kind == "GT" else "<=", *operands[::-1])
        elif kind in ("NE", "NotCondition"):
            result = 1 - (apply("==", *operands) if kind == "NE" else operands[0])
        else:
            result = functools.reduce(lambda a, b: a + other * b, operands, other)
        found[node] = result
    return found[integrand]
