"""Constant folding of long formulas of t, for each window in a tree of time intervals.

Of a sum of many pulses only a few are alive at any time. Interval arithmetic shows which parts are
constant in a window, and those are replaced by their values. Each window is cut from a larger one,
so all of them together cost little more than one pass over the formula for each level. The windows
depend on the formulas alone, and not on the order in which they are asked for.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .expression import Expression, apply, expression, nodes
from .intervals import Interval, enclosure
from .program import Program
from .structure import dependents

_GATES = {"<", "<=", "==", "sign", "min", "max", "exp", "tanh", "cosh"}
_FEW_GATES = 8  # a window with no more than this is not divided
_FIRST_EDGES = [-math.inf, 0.0, *(16.0**power for power in range(-20, 21)), math.inf]
_CHILDREN = 4  # of a window that is divided
_OVERLAP = 1e-8  # of t: the formulas of a window also hold this far beyond its ends
_NARROWEST = 1e-7  # of t
_ZERO = expression(0.0)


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
