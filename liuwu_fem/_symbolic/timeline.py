"""Taking a formula of t apart: into the pieces that a step must follow, and window by window.

Of a sum of many pulses only a few are alive at any time. Interval arithmetic shows which parts are
constant in a window, and those are replaced by their values. Each window is cut from a larger one,
so all of them together cost little more than one pass over the formula for each level. The windows
depend on the formulas alone, and not on the order in which they are asked for.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .expression import Expression, apply, expression, nodes
from .intervals import Interval, enclosure
from .program import Program
from .structure import dependents

_ON, _OFF = expression(1.0), expression(0.0)
_STEPS = ("<", "<=", "==", "and", "or", "sign")
_GATES = {"<", "<=", "==", "sign", "min", "max", "exp", "tanh", "cosh"}
_FEW_GATES = 8  # a window with no more than this is not divided
_FIRST_EDGES = [-math.inf, 0.0, *(16.0**power for power in range(-20, 21)), math.inf]
_CHILDREN = 4  # of a window that is divided
_OVERLAP = 1e-8  # of t: the formulas of a window also hold this far beyond its ends
_NARROWEST = 1e-7  # of t
_ZERO = expression(0.0)


class _Entry(NamedTuple):
    """A node, with what the formula around it makes of it. Both depend on t alone."""

    node: Expression
    mask: Expression = _ON  # is 0 while the node has no effect
    weight: Expression = _ON  # multiplies the node


def _both(a: Expression, b: Expression) -> Expression:
    if a.is_number or b.is_number:
        number, other = (a, b) if a.is_number else (b, a)
        return other if number.value else number
    return apply("and", a, b)


def _either(a: Expression, b: Expression) -> Expression:
    if a.is_number or b.is_number:
        number, other = (a, b) if a.is_number else (b, a)
        return number if number.value else other
    return apply("or", a, b)


class _Splitter:
    """Knows what each node of a formula depends on. A node that it makes itself is left whole."""

    def __init__(self, formula: Expression) -> None:
        self._timed, self._placed = dependents(formula, "t"), dependents(formula, "xyz")
        self._of_fields = dependents(formula, formula.variables - set("xyzt"))
        self._mixed = self._timed & (self._placed | self._of_fields)
        self._timeless = set(nodes([formula])) - self._timed
        self._stepped: set[Expression] = set()  # constant between their switches
        self._gates: dict[Expression, Expression] = {}
        for node in nodes([formula]):
            values = node.operands[node.operation == "where" :]
            is_flat = bool(values) and all(o.is_number or o in self._stepped for o in values)
            if self._is_of_time(node) and (is_flat or node.operation in _STEPS):
                self._stepped.add(node)
            self._gates[node] = self._gate(node)

    def _is_of_time(self, node: Expression) -> bool:
        return node in self._timed and node not in self._mixed

    def _gate(self, node: Expression) -> Expression:
        """A test of t alone that fails only while the node is 0."""
        if node in self._stepped:
            return node
        if node not in self._timed or not node.operands:
            return _OFF if node.value == 0 else _ON
        a, b = node.operands[0], node.operands[-1]
        gates = [self._gates[operand] for operand in node.operands]
        match node.operation:
            case "*" | "and":
                return _both(*gates)
            case "+" | "-" | "or":
                return _either(*gates)
            case "/" | "abs" | "sqrt" | "sin" | "tanh":
                return gates[0]
            case "**" if b.value > 0:
                return gates[0]
            case "where" if self._is_of_time(a):
                return _either(_both(a, gates[1]), _both(apply("==", a, 0.0), gates[2]))
            case "where":
                return _either(_both(gates[0], gates[1]), gates[2])
            case "max" | "min" if self._is_of_time(node) and 0 in (a.value, b.value):
                ends = (0.0, a + b) if node.operation == "max" else (a + b, 0.0)
                return apply("<", *ends)
        return _ON

    def _is_product(self, node: Expression) -> bool:
        is_scaled = node.operation == "/" and node.operands[1] not in self._timed
        return node in self._mixed and (node.operation == "*" or is_scaled)

    def _factors(self, product: Expression) -> list[Expression]:
        """The factors of a product that depend on t."""
        found, waiting = [], [product]
        while waiting:
            if self._is_product(node := waiting.pop()):
                waiting += node.operands
            elif node in self._timed:
                found.append(node)
        return found

    def _masked(self, mask: Expression, factors: Iterable[Expression]) -> Expression:
        return functools.reduce(_both, (self._gates[factor] for factor in factors), mask)

    def _of_product(self, entry: _Entry) -> Iterator[_Entry]:
        """The factors of t alone are one part, and they weigh each of the other factors."""
        if len(factors := self._factors(entry.node)) == 1:
            yield entry._replace(node=factors[0])
            return
        own = [factor for factor in factors if factor not in self._mixed]
        others = [factor for factor in factors if factor in self._mixed]
        mask, weight = self._masked(entry.mask, own), entry.weight
        if own:
            envelope = math.prod(own, start=_ON)
            yield _Entry(envelope, self._masked(entry.mask, others), weight)
            weight *= envelope
        if len(others) > 1 and not weight.is_number:
            # One factor may grow as the weight fades, so their product is followed as well.
            if self._of_fields.isdisjoint(others):
                yield _Entry(math.prod(others, start=_ON), mask, weight)
            else:
                weight = _ON
        for i, factor in enumerate(others):
            yield _Entry(factor, self._masked(mask, others[:i] + others[i + 1 :]), weight)

    def _below(self, entry: _Entry) -> list[_Entry] | None:
        """The entries into which one is taken apart, or None if it is a part itself."""
        node, mask, weight = entry
        if node not in self._mixed:
            return None
        if self._is_product(node):
            return [*self._of_product(entry)]
        if node.operation in ("+", "-"):
            return [_Entry(operand, mask, weight) for operand in node.operands]
        if node.operation == "where":
            test, first, second = node.operands
            masks = [self._masked(mask, [test]), mask]
            if self._is_of_time(test):
                masks = [_both(mask, test), _both(mask, apply("==", test, 0.0))]
            branches = map(_Entry, (first, second), masks, (weight, weight))
            return [_Entry(test, mask), *branches]
        if node in self._of_fields:
            masks = [mask] * len(node.operands)
            if node.operation in ("and", "/"):
                masks[1] = self._masked(mask, node.operands[:1])
            if node.operation == "and":
                masks[0] = self._masked(mask, node.operands[1:])
            return [*map(_Entry, node.operands, masks)]
        return None

    def parts(self, formula: Expression) -> Iterator[Expression]:
        seen, waiting = set[_Entry](), [_Entry(formula)]
        while waiting:
            node, mask, weight = entry = waiting.pop()
            if entry in seen or node in self._timeless:
                continue
            seen.add(entry)
            if (below := self._below(entry)) is not None:
                waiting += below
            else:
                yield weight * node if mask.is_number else apply("where", mask, weight * node, 0.0)


def time_parts(formula: Expression) -> list[Expression]:
    """The largest parts that depend on t and on no field.

    Sums and products are taken apart if they also depend on the position, so that the usual
    source f(x) g(t) gives g alone. A part is 0 while it is in a branch of `where` that is not
    taken, or while a factor beside it is switched off. A factor of t alone also multiplies the
    parts beside it, so those count for little while it is small.
    """
    if not formula.uses("t"):
        return []
    return list({_spelling(part): part for part in _Splitter(formula).parts(formula)}.values())


def _spelling(formula: Expression) -> tuple[object, ...]:
    """A key that is the same for equal trees."""
    order = {node: i for i, node in enumerate(nodes([formula]))}
    return tuple(
        (node.operation, node.name, repr(node.value), *map(order.get, node.operands))
        for node in order
    )


def _timed(formulas: Sequence[Expression]) -> set[Expression]:
    whole = Expression("+", tuple(formulas))
    return dependents(whole, "t") - {whole}


def gate_count(formulas: Sequence[Expression]) -> int:
    """The number of operations by which a term can turn on or off as time passes."""
    return sum(node.operation in _GATES for node in _timed(formulas))


def _folded(node: Expression, operands: list[Expression]) -> Expression:
    """A node with other operands. A choice that a number settles is made."""
    first, last = operands[0], operands[-1]
    if node.operation == "where" and first.is_number:
        return operands[1] if first.value else last
    if node.operation == "and" and 0 in (first.value, last.value):
        return _ZERO
    return apply(node.operation, *operands)


class Cuts:
    """Some formulas, and the value of each of their parts that is constant in a cell of time."""

    def __init__(
        self, formulas: Sequence[Expression], times: Interval, ranges: Mapping[str, Interval]
    ) -> None:
        self._formulas, self._timed = formulas, _timed(formulas)
        bounds: dict[Expression, Interval] = {}
        for formula in formulas:
            enclosure(formula, {**ranges, "t": times}, known=bounds)
        self._values: dict[Expression, list[float]] = {
            node: np.where(low == high, low, np.nan).tolist()
            for node, (low, high) in bounds.items()
            if node in self._timed
        }

    def formulas(self, cell: int) -> list[Expression]:
        """The formulas as they are in one cell.

        The terms of a sum that no longer depend on t are gathered, so they are evaluated once.
        """
        terms: dict[Expression, tuple[Expression, Expression]] = {}  # without t, and with it
        whole = functools.cache(lambda node: apply("+", *terms[node]))
        stack = list(self._formulas)
        while stack:
            node = stack[-1]
            if node not in self._timed:
                terms[node] = node, _ZERO
            elif math.isfinite(value := self._values[node][cell]):
                terms[node] = expression(value), _ZERO
            elif waiting := [operand for operand in node.operands if operand not in terms]:
                stack += waiting
                continue
            elif not node.operands:
                terms[node] = _ZERO, node
            elif node.operation in ("+", "-"):
                (a, b), (c, d) = (terms[operand] for operand in node.operands)
                terms[node] = apply(node.operation, a, c), apply(node.operation, b, d)
            elif node not in terms:
                new = _folded(node, [*map(whole, node.operands)])
                is_timed = not new.is_number and any(terms[o][1].value != 0 for o in node.operands)
                terms[node] = (_ZERO, new) if is_timed else (new, _ZERO)
            stack.pop()
        return [*map(whole, self._formulas)]


class Window:
    """An interval of time, and the formulas as they are in it."""

    def __init__(self, start: float, end: float, formulas: Sequence[Expression]) -> None:
        self.start, self.end, self.formulas = start, end, formulas
        self.gates = gate_count(formulas)


class Timeline:
    """The windows of some formulas. If the formulas are short, one window holds all time.

    `ranges` has bounds on the other variables. One that it lacks may have any value.
    """

    def __init__(self, formulas: Sequence[Expression], ranges: Mapping[str, Interval]) -> None:
        self.whole = Window(-math.inf, math.inf, formulas)
        self.is_divided = self.whole.gates > _FEW_GATES
        names = {node.name for node in nodes(formulas)} if self.is_divided else ()
        self._ranges = dict.fromkeys(names, Interval.of(-math.inf, math.inf)) | dict(ranges)
        self._firsts: dict[int, Window] = {}
        self._children: dict[Window, list[Window]] = {}

    def _cuts(self, window: Window, edges: Sequence[float]) -> Cuts:
        starts, ends = np.array(edges[:-1]), np.array(edges[1:])
        times = Interval(starts * (1 - _OVERLAP), ends * (1 + _OVERLAP))
        return Cuts(window.formulas, times, self._ranges)

    @functools.cached_property
    def _first_cuts(self) -> Cuts:
        return self._cuts(self.whole, _FIRST_EDGES)

    def _first(self, cell: int) -> Window:
        """A window of the first level. These grow geometrically, so they suit any unit of time."""
        if cell not in self._firsts:
            start, end = _FIRST_EDGES[cell : cell + 2]
            self._firsts[cell] = Window(start, end, self._first_cuts.formulas(cell))
        return self._firsts[cell]

    def _divided(self, window: Window) -> list[Window]:
        """The parts of a window. It has none if they would be little shorter than it is."""
        if window not in self._children:
            found, width = [], window.end - window.start
            if window.gates > _FEW_GATES and _NARROWEST * window.end < width < math.inf:
                edges = np.linspace(window.start, window.end, _CHILDREN + 1).tolist()
                cuts = self._cuts(window, edges)
                found = [Window(edges[i], edges[i + 1], cuts.formulas(i)) for i in range(_CHILDREN)]
            helps = any(child.gates <= 0.75 * window.gates for child in found)
            self._children[window] = found if helps else []
        return self._children[window]

    def at(self, time: float) -> Window:
        """The smallest window that holds a time. An edge belongs to the window after it."""
        if not (self.is_divided and math.isfinite(time)):
            return self.whole
        window = self._first(bisect.bisect_right(_FIRST_EDGES, time) - 1)
        while children := self._divided(window):
            window = next(child for child in children if time < child.end)
        return window

    def over(self, start: float, end: float) -> Iterator[tuple[Window, float, float]]:
        """Yield each smallest window that meets an interval, with the ends of what they share."""
        while (window := self.at(start)).end < end:
            yield window, start, window.end
            start = window.end
        yield window, start, end


class TimedProgram:
    """A `Program` whose first variable is t. It evaluates only what is alive at that time."""

    def __init__(
        self, roots: Sequence[Expression], others: Sequence[str], fixed: Mapping[str, ArrayLike]
    ) -> None:
        self._free, self._fixed = ["t", *others], fixed
        is_long = gate_count(roots) > _FEW_GATES
        arrays = {name: np.asarray(v) for name, v in fixed.items() if is_long and np.size(v)}
        ranges = {name: Interval.of(v.min(), v.max()) for name, v in arrays.items()}
        self.timeline = Timeline(roots, ranges)
        self._programs: dict[Window, Program] = {}

    def __call__(self, time: float, *others: Array | float) -> list[Any]:
        """The value of each expression: an array, or a number where it does not vary."""
        if (window := self.timeline.at(time)) not in self._programs:
            self._programs = dict([*self._programs.items()][-3:])  # each holds arrays
            self._programs[window] = Program(window.formulas, self._free, self._fixed)
        return self._programs[window](time, *others)
