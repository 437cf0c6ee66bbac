"""Formulas of the position and the time, restated so that a cubature can read their shape.

Each becomes a function of a few *coordinates*, which are linear in a cell, and of a *state* for
each of its switches. Between the surfaces on which it jumps, the states are constant and it is
smooth.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .curve import Curve
from .expression import Expression, Pattern, apply, nodes, variable
from .intervals import Interval, enclosure
from .program import Program, at_points
from .structure import degrees, dependents, switches

_JUMPS = ("<", "<=", "==", "sign", "%", "floor", "atan2")
_KINKS = ("abs", "min", "max")
_MOST_OBLIQUE = 4  # coordinates. The cost of second derivatives grows as the square of their number
Lookup = Callable[[str], Array | float]


class Formulas:
    """Some expressions, whose variables are looked up by name."""

    def __init__(self, expressions: Sequence[Expression]) -> None:
        self.expressions = expressions
        self.names = sorted({node.name for node in nodes(expressions) if node.name})
        self._program = Program(expressions, self.names)

    def values(self, lookup: Lookup, shape: tuple[int, ...]) -> Array:
        found = self._program(*map(lookup, self.names))
        rows = [np.broadcast_to(values, shape) for values in found]
        return np.array(rows, float).reshape(len(rows), *shape)

    def bounds(self, lookup: Callable[[str], Interval], count: int) -> Interval:
        """Bounds on each expression, in a row. They are 0 where it is not defined."""
        ranges = {name: lookup(name) for name in self.names}
        found = np.zeros((2, len(self.expressions), count))
        for i, formula in enumerate(self.expressions):
            found[0, i], found[1, i] = enclosure(formula, ranges)
        return Interval(*np.where(np.isnan(found), 0.0, found))


class Smoothness(NamedTuple):
    """The first and second derivatives of some formulas by the coordinates, formula by formula."""

    slopes: Formulas
    bends: Formulas
    pairs: list[tuple[int, int]]  # of coordinates, in the order of `bends`


def _smoothness(formulas: Sequence[Expression], names: Sequence[str]) -> Smoothness:
    slopes = [[formula.derivative(name) for name in names] for formula in formulas]
    pairs = [*itertools.combinations_with_replacement(range(len(names)), 2)]
    bends = [own[i].derivative(names[j]) for own in slopes for i, j in pairs]
    return Smoothness(Formulas([*itertools.chain(*slopes)]), Formulas(bends), pairs)


class Switch(NamedTuple):
    """A surface on which a formula may jump: a zero of a level, or each of its whole values.

    Attributes:
        level: that function, in terms of the states of earlier switches.
        free: the same function, in terms of the coordinates alone.
        shape: the derivatives of that, or None if it is linear piece by piece.
    """

    level: Formulas
    free: Formulas
    is_periodic: bool
    shape: Smoothness | None


def _level(node: Expression, operands: Sequence[Expression]) -> Expression:
    if node.operation in ("<", "<=", "==", "min", "max"):
        return operands[0] - operands[1]
    return operands[0] / operands[1] if node.operation == "%" else operands[0]


def _in_state(node: Expression, operands: Sequence[Expression], state: Expression) -> Expression:
    """A switching node, on the side of its surface where its level has the value `state`."""
    a, b = operands[0], operands[-1]
    match node.operation:
        case "<" | "<=" | "==":
            return apply(node.operation, state, 0.0)
        case "sign" | "floor":
            return apply(node.operation, state)
        case "%":
            return a - b * apply("floor", state)
        case "abs":
            return apply("sign", state) * a
        case "min" | "max":
            below, above = (a, b) if node.operation == "min" else (b, a)
            return apply("where", apply("<", state, 0.0), below, above)
    return apply(node.operation, *operands)


def _coordinates(formulas: Sequence[Expression]) -> dict[Expression, Expression]:
    """For each node that is a coordinate, the first one that is equal to it.

    They are the axes, any data, and the greatest terms that are linear in several axes.
    """
    whole = Expression("+", tuple(formulas))
    degree, timed = degrees(whole, "xyz"), dependents(whole, "t")
    is_linear = {node: degree[node] == 1 and node not in timed for node in degree}
    is_linear[whole] = False
    keys = dict[Expression, object]()
    for node in degree:
        for part in node.operands:
            if is_linear[part] and not is_linear[node] and len(part.variables) > 1:
                origin = part.substitute(dict.fromkeys("xyz", 0.0))
                keys[part] = origin.value, *(part.derivative(axis).value for axis in "xyz")
    keys = keys if len({*keys.values()}) <= _MOST_OBLIQUE else {}
    for node in degree:
        if isinstance(node.operation, Pattern) or node.name in ("x", "y", "z"):
            keys[node] = node.name or node.operation
    first = {key: node for node, key in reversed(keys.items())}
    return {node: first[key] for node, key in keys.items()}


class Integrand:
    """Some formulas of x, y, z and t, which are to be integrated together.

    Attributes:
        names: those of the coordinates.
        plain: the formulas in terms of these.
        switches: where they may jump. The state of the nth is the variable "#n".
        frozen: the formulas in terms of the coordinates and the states.
        spacing: that of the finest data in them.
    """

    def __init__(self, formulas: Sequence[Expression]) -> None:
        coordinates = _coordinates(formulas)
        distinct = dict.fromkeys(coordinates.values())
        named = {node: variable(f"q{i}") for i, node in enumerate(distinct)}

        def rule(node: Expression, operands: list[Expression]) -> Expression:
            if node in coordinates:
                return named[coordinates[node]]
            return apply(node.operation, *operands) if operands else node

        known = dict[Expression, Expression]()
        self.plain = Formulas([formula.fold(rule, known) for formula in formulas])
        used = {name.name: node for node, name in named.items() if name.name in self.plain.names}
        self.names, self._coordinates = [*used], Formulas([*used.values()])
        patterns = (node.operation for node in named if isinstance(node.operation, Pattern))
        self.spacing = min((pattern.spacing() for pattern in patterns), default=np.inf)
        self.switches: list[Switch] = []
        self.frozen = Formulas(self._frozen())

    def _switching(self, operations: Sequence[str]) -> list[Expression]:
        whole = Expression("+", tuple(self.plain.expressions))
        placed = dependents(whole, self.names)
        return [n for n in nodes([whole]) if n.operation in operations and n in placed]

    def _frozen(self) -> list[Expression]:
        """Find the switches. A kink is one only if it shapes the surface of a jump."""
        jumps = self._switching(_JUMPS)
        chosen = {*jumps} | {*nodes(jumps)}.intersection(self._switching(_KINKS))

        def rule(node: Expression, operands: list[Expression]) -> Expression:
            if node not in chosen:
                return apply(node.operation, *operands) if operands else node
            free = _level(node, node.operands)
            shape = _smoothness([free], self.names)
            is_curved = any(bend.value != 0 for bend in shape.bends.expressions)
            levels = Formulas([_level(node, operands)]), Formulas([free])
            is_periodic = node.operation in ("%", "floor")
            self.switches.append(Switch(*levels, is_periodic, shape if is_curved else None))
            return _in_state(node, operands, variable(f"#{len(self.switches) - 1}"))

        known = dict[Expression, Expression]()
        return [formula.fold(rule, known) for formula in self.plain.expressions]

    @functools.cached_property
    def kinks(self) -> Formulas:
        """The level of each kink, and for each table one that changes its sign at each corner."""
        levels = [_level(node, node.operands) for node in self._switching(_KINKS)]
        whole = Expression("+", tuple(self.plain.expressions))
        counts = (own for own in switches(whole, self.names) if isinstance(own.operation, Curve))
        return Formulas([*levels, *(apply("%", count, 2.0) - 0.5 for count in counts)])

    @functools.cached_property
    def shape(self) -> Smoothness:
        return _smoothness(self.plain.expressions, self.names)

    @functools.cached_property
    def frozen_slopes(self) -> Formulas:
        return Formulas([f.derivative(q) for f in self.frozen.expressions for q in self.names])

    def coordinates(self, points: Array) -> Array:
        """A row for each coordinate, at points whose last axis holds x, y and z."""
        axes = at_points(np.moveaxis(points, -1, 0))
        return self._coordinates.values(axes.__getitem__, points.shape[:-1])

    def lookup(self, coordinates: Array, t: float, states: Array | None = None) -> Lookup:
        """The variables at some points, with a row of them and a row of states for each piece."""

        def value(name: str) -> Array | float:
            if name[0] == "#" and states is not None:
                return states[:, int(name[1:]), None]
            return t if name == "t" else coordinates[self.names.index(name)]

        return value

    def ranges(
        self, low: Array, high: Array, t: float | Interval, states: Array | None = None
    ) -> Callable[[str], Interval]:
        """The ranges of the variables, where the coordinates lie between these bounds."""

        def interval(name: str) -> Interval:
            if name in self.names:
                return Interval(low[i := self.names.index(name)], high[i])
            if name[0] == "#" and states is not None:
                return Interval.of(states[:, int(name[1:])])
            return t if isinstance(t, Interval) else Interval.of(t)

        return interval
