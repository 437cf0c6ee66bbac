"""The time-dependent factors of a formula, which the control of the step must resolve."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .expression import Expression, apply, expression, nodes
from .structure import dependents

_ON, _OFF = expression(1.0), expression(0.0)
_STEPS = ("<", "<=", "==", "and", "or", "sign")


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
