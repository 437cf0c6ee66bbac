"""An expression tree and its derivatives. Data, such as an image or a table, is an operation."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, Values
from .curve import Curve
from .form_domain import Function, Mesh

_STEP = 1e-6  # of its extent, for the slope of a pattern
T = TypeVar("T")


class Pattern(ABC):
    """A function of x, y and z that is given by data. It is finite even outside the domain.

    Attributes:
        low, high: bounds on its values.
        digest: a text that changes whenever the values do.
        is_flat: whether it is constant piece by piece.
    """

    low, high, digest, is_flat = -math.inf, math.inf, "", False

    @abstractmethod
    def at(self, points: Array) -> Array:
        """Its values at an array of shape (3, n)."""

    @abstractmethod
    def extent(self) -> float:
        """The length of the region in which it varies."""

    @abstractmethod
    def on_mesh(self, mesh: Mesh) -> Function:
        """A finite element function with its values."""

    def spacing(self) -> float:
        """The distance between its values."""
        return math.inf

    def __call__(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Array:
        points = np.array(np.broadcast_arrays(x, y, z), dtype=float)
        return self.at(np.nan_to_num(points.reshape(3, -1))).reshape(points.shape[1:])


class Slope(Pattern):
    """The derivative of a pattern along an axis, by a central difference."""

    def __init__(self, pattern: Pattern, axis: int) -> None:
        self._pattern, self._axis = pattern, axis

    def at(self, points: Array) -> Array:
        step = np.eye(3)[:, [self._axis]] * _STEP * self.extent()
        rise = self._pattern.at(points + step) - self._pattern.at(points - step)
        return np.asarray(rise / (2 * step.max()))

    def extent(self) -> float:
        return self._pattern.extent()

    def on_mesh(self, mesh: Mesh) -> Function:
        return self._pattern.on_mesh(mesh).dx(self._axis)


class Patterned:
    """The base of `Data` and `Table`, which a parameter may be in place of a number."""

    def __init__(self, pattern: Pattern | Curve) -> None:
        self._pattern = pattern


Parameter = float | Patterned


def pattern_of(given: Patterned) -> Pattern | Curve:
    return given._pattern


Operation = str | Pattern | Curve


def _truth(test: Callable[..., Values]) -> Callable[..., Values]:
    """Make a test return 1.0 or 0.0, so that its result can take part in arithmetic."""
    return lambda *arguments: test(*arguments) * 1.0


ELEMENTARY = ["sqrt", "exp", "log", "abs", "sign", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
INVERSES = ["asin", "acos", "atan", "asinh", "acosh", "atanh"]

OPERATIONS: dict[str, Callable[..., Values]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "%": np.mod,
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    "==": _truth(np.equal),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "where": np.where,
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
    "floor": np.floor,
    **{name: getattr(np, name) for name in ELEMENTARY},
    **{name: getattr(np, "arc" + name[1:]) for name in INVERSES},
}


def function_of(operation: Operation) -> Callable[..., Values]:
    return OPERATIONS[operation] if isinstance(operation, str) else operation


def _operator(symbol: str, reflected: bool = False) -> Callable[[Expression, Term], Expression]:
    if reflected:
        return lambda self, other: apply(symbol, other, self)
    return lambda self, other: apply(symbol, self, other)


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A node of a formula's tree: a number, a variable, or an operation on other nodes.

    The operation is a `Pattern`, a `Curve`, or the name of one of `OPERATIONS`.
    """

    operation: Operation
    operands: tuple[Expression, ...] = ()
    value: float = math.nan
    name: str = ""

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __pow__ = _operator("**")

    def __neg__(self) -> Expression:
        return apply("*", -1.0, self)

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    @property
    def variables(self) -> set[str]:
        return {node.name for node in nodes([self]) if node.name}

    @property
    def symbols(self) -> set[str]:
        """The names of the parameters on which it depends, directly or through other parameters."""
        own = [node for node in nodes([self]) if isinstance(node, Symbol)]
        return {node.symbol for node in own}.union(*(node.definition.symbols for node in own))

    @functools.cached_property
    def bound(self) -> Expression:
        """The same formula, simplified at the present values of its parameters."""

        def rule(node: Expression, operands: list[Expression]) -> Expression:
            if isinstance(node, Symbol):
                return node.definition.bound
            return node if tuple(operands) == node.operands else apply(node.operation, *operands)

        return self.fold(rule)

    def uses(self, names: Iterable[str]) -> bool:
        return not self.variables.isdisjoint(names)

    def fold(
        self, rule: Callable[[Expression, list[T]], T], known: dict[Expression, T] | None = None
    ) -> T:
        """Combine results from the leaves up. Each node is visited once, with no recursion.

        `known` keeps the results, for other expressions that share nodes with this one.
        """
        results = {} if known is None else known
        for node in nodes([self]):
            if node not in results:
                results[node] = rule(node, [results[operand] for operand in node.operands])
        return results[self]

    def substitute(self, terms: Mapping[str, Term]) -> Expression:
        def rule(node: Expression, operands: list[Expression]) -> Expression:
            if operands:
                return apply(node.operation, *operands)
            return expression(terms.get(node.name, node))

        return self.fold(rule)

    def derivative(self, name: str) -> Expression:
        """The partial derivative by a variable. A parameter that is data varies with x, y and z."""

        def rule(node: Expression, slopes: list[Expression]) -> Expression:
            if isinstance(node, Symbol):
                return node.definition.derivative(name)
            if node.name == name:
                return expression(1.0)
            if all(slope.value == 0 for slope in slopes):
                return expression(0.0)
            return expression(_chain_rule(node, slopes))

        return self.fold(rule)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Symbol(Expression):
    """A parameter. It keeps its name in a formula, so k*c is still a product where k is 0.

    Its `definition` is a number, data, or a formula of other parameters. Only a formula that is
    `bound`, and so has no symbols, can be evaluated.
    """

    operation: Operation = "symbol"
    symbol: str
    definition: Expression


class Quantity(float):
    """A number that remembers the formula of the parameters from which it was computed."""

    formula: Expression


Term = Expression | float


def quantity(formula: Expression) -> Quantity:
    """The present value of a formula that has parameters but no variables."""
    result = Quantity(formula.bound.value)
    result.formula = formula
    return result


def symbolic(term: Term) -> Expression:
    """The expression of a term. For a `Quantity`, that is its formula and not its value."""
    return term.formula if isinstance(term, Quantity) else expression(term)


def expression(term: Term) -> Expression:
    return term if isinstance(term, Expression) else Expression("number", value=float(term))


def variable(name: str) -> Expression:
    return Expression("variable", name=name)


def at_position(pattern: Pattern) -> Expression:
    return apply(pattern, *map(variable, "xyz"))


def table_of(term: Term | None) -> Curve | None:
    """The table that a parameter stands for, if it is one."""
    own = term.bound.operation if isinstance(term, Expression) else None
    return own if isinstance(own, Curve) else None


def nodes(roots: Iterable[Expression]) -> list[Expression]:
    """Every node under the roots, each after its operands."""
    ordered: dict[Expression, None] = {}
    stack = list(roots)
    while stack:
        waiting = [operand for operand in stack[-1].operands if operand not in ordered]
        if waiting:
            stack.extend(waiting)
        else:
            ordered[stack.pop()] = None
    return list(ordered)


class Spelt:
    """A formula as a key. Two are equal if their trees are, and not only if they are one object."""

    def __init__(self, formula: Expression) -> None:
        numbers = {node: i for i, node in enumerate(nodes([formula]))}
        self.formula, self._key = (
            formula,
            tuple(
                (own.operation, own.name, repr(own.value), *map(numbers.get, own.operands))
                for own in numbers
            ),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spelt) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def apply(operation: Operation, *terms: Term) -> Expression:
    """Apply an operation to terms, and simplify where they are numbers, as in 2*3 or x + 0."""
    operands = tuple(map(expression, terms))
    if all(operand.is_number for operand in operands):
        with np.errstate(all="ignore"):
            value = function_of(operation)(*(operand.value for operand in operands))
        return expression(float(value))
    a, b = operands[0], operands[-1]
    match operation, a.value, b.value:
        case ("+", 0, _) | ("*", 1, _):
            return b
        case ("+" | "-", _, 0) | ("*" | "/" | "**", _, 1):
            return a
        case ("*" | "/", 0, _) | ("*", _, 0):
            return expression(0.0)
        case "**", _, 0:
            return expression(1.0)
    return Expression(operation, operands)


_SLOPES: dict[str, Callable[[Expression, Expression], Term]] = {  # of f at a, given a and f(a)
    "sqrt": lambda a, f: 0.5 / f,
    "exp": lambda a, f: f,
    "log": lambda a, f: 1 / a,
    "abs": lambda a, f: apply("sign", a),
    "sin": lambda a, f: apply("cos", a),
    "cos": lambda a, f: -apply("sin", a),
    "tan": lambda a, f: 1 + f**2,
    "sinh": lambda a, f: apply("cosh", a),
    "cosh": lambda a, f: apply("sinh", a),
    "tanh": lambda a, f: 1 - f**2,
    "asin": lambda a, f: (1 - a**2) ** -0.5,
    "acos": lambda a, f: -((1 - a**2) ** -0.5),
    "atan": lambda a, f: 1 / (1 + a**2),
    "asinh": lambda a, f: (a**2 + 1) ** -0.5,
    "acosh": lambda a, f: (a**2 - 1) ** -0.5,
    "atanh": lambda a, f: 1 / (1 - a**2),
}


def _chain_rule(node: Expression, slopes: list[Expression]) -> Term:
    a, b, da, db = node.operands[0], node.operands[-1], slopes[0], slopes[-1]
    match node.operation:
        case "+" | "-":
            return apply(node.operation, da, db)
        case "*":
            return da * b + a * db
        case "/":
            return (da - node * db) / b
        case "**":
            return b * a ** (b - 1) * da + node * apply("log", a) * db
        case "%":
            return da - db * (a - node) / b
        case "where":
            return apply("where", a, slopes[1], db)
        case "min":
            return apply("where", apply("<=", a, b), da, db)
        case "max":
            return apply("where", apply("<=", b, a), da, db)
        case "atan2":
            return (b * da - a * db) / (a**2 + b**2)
        case Pattern(is_flat=False) as pattern:
            along = (apply(Slope(pattern, axis), *node.operands) for axis in range(3))
            return sum((f * slope for f, slope in zip(along, slopes, strict=True)), expression(0))
        case Curve() as curve:
            return apply(curve.derivative(), a) * da
        case str(name) if name in _SLOPES:
            return _SLOPES[name](a, node) * da
    return 0.0  # comparisons, logic, sign and floor are constant piece by piece
