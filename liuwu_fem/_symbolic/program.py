"""Expressions as straight-line NumPy programs, quick enough to run in every step."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, Values, pieces
from .expression import Expression, Operation, function_of, nodes

_LARGEST_PRODUCT = 16  # NumPy's power is slow, so whole powers up to this one are products
_PIECE = 16384  # values


class Program:
    """Evaluates several expressions of the same free variables together.

    A shared term is computed once per call, and a term that depends on `fixed` alone once for all.
    A value outside a function's domain comes out as NaN, for the caller to find.
    """

    def __init__(
        self,
        roots: Sequence[Expression],
        free: Sequence[str],
        fixed: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        free = list(free)
        # The first slots are those of the free variables. None stands for "not known yet".
        self._values: list[Any] = [None] * len(free)
        self._slots: dict[object, int] = {}
        self._steps: list[tuple[int, Callable[..., Values], tuple[int, ...]]] = []
        slot: dict[Expression, int] = {}
        for node in nodes(roots):
            if node.name in free:
                slot[node] = free.index(node.name)
            elif node.name:
                slot[node] = self._keep(node.name, (fixed or {})[node.name])
            elif node.is_number:
                slot[node] = self._keep(node.value, node.value)
            elif node.operation == "**" and node.operands[1].value in range(2, _LARGEST_PRODUCT):
                slot[node] = self._power(slot[node.operands[0]], int(node.operands[1].value))
            else:
                slot[node] = self._apply(node.operation, *(slot[o] for o in node.operands))
        self._results = [slot[root] for root in roots]
        # Each array is freed after its last use, so that a long formula stays in little memory.
        last_use = {operand: i for i, step in enumerate(self._steps) for operand in step[2]}
        self._freed_after: list[list[int]] = [[] for _ in self._steps]
        for operand, i in last_use.items():
            if operand not in self._results:
                self._freed_after[i].append(operand)
        needed = {*last_use, *self._results}
        self._values = [v if i in needed else None for i, v in enumerate(self._values)]

    def _keep(self, key: object, value: ArrayLike | None) -> int:
        if key not in self._slots:
            self._slots[key] = len(self._values)
            self._values.append(value)
        return self._slots[key]

    def _apply(self, operation: Operation, *operands: int) -> int:
        key = (operation, operands)
        if key not in self._slots:
            arguments = [self._values[operand] for operand in operands]
            if any(argument is None for argument in arguments):
                self._steps.append((self._keep(key, None), function_of(operation), operands))
            else:
                with np.errstate(all="ignore"):
                    self._keep(key, function_of(operation)(*arguments))
        return self._slots[key]

    def _power(self, base: int, exponent: int) -> int:
        if exponent == 1:
            return base
        half = self._power(base, exponent // 2)
        square = self._apply("*", half, half)
        return self._apply("*", square, base) if exponent % 2 else square

    def __call__(self, *free: Array | float) -> list[Any]:
        """The value of each expression: an array, or a number where it does not vary."""
        values = self._values.copy()
        values[: len(free)] = free
        shapes = {own.shape for own in values if isinstance(own, np.ndarray) and own.ndim}
        (size, *others), *more = shapes or [(0,)]
        if others or more or size < 4 * _PIECE or len(self._steps) < 2:
            return self._run(values)
        found: list[Any] = []  # a piece at a time, so that all steps work within the cache
        for part in pieces(size, _PIECE):
            own = self._run([value[part] if np.ndim(value) else value for value in values])
            found = found or [np.empty(size, o.dtype) if np.ndim(o) else o for o in own]
            for whole, result in zip(found, own, strict=True):
                if np.ndim(result):
                    whole[part] = result
        return found

    def _run(self, values: list[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            for step, freed in zip(self._steps, self._freed_after, strict=True):
                slot, operation, operands = step
                values[slot] = operation(*[values[operand] for operand in operands])
                for operand in freed:
                    values[operand] = None
        return [values[slot] for slot in self._results]


def at_points(points: Array) -> dict[str, Array]:
    """The variables x, y and z of an array of shape (3, n)."""
    return dict(zip("xyz", points, strict=True))


def evaluate(formula: Expression, size: int, variables: Mapping[str, Values]) -> Array:
    """The values of one expression at `size` places."""

    def rule(node: Expression, operands: list[Values]) -> Values:
        if operands:
            return function_of(node.operation)(*operands)
        return piece[node.name] if node.name else node.value

    result, chunk = np.empty(size), 16384  # values, which then stay in the processor's cache
    with np.errstate(all="ignore"):
        for start in range(0, size, chunk):
            part = slice(start, start + chunk)
            piece = {k: np.asarray(v)[part] if np.ndim(v) else v for k, v in variables.items()}
            result[part] = formula.fold(rule)
    return result
