"""What a formula's tree tells without evaluating it: its switches, limits, signs and factors."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from .curve import Curve
from .expression import Expression, apply, expression, nodes
from .intervals import Interval, enclosure

JUMPS = ("<", "<=", "==", "sign", "%")
_ONE = expression(1.0)


def dependents(formula: Expression, names: Collection[str]) -> set[Expression]:
    """The nodes of a formula that depend on any of these variables."""
    found: set[Expression] = set()
    for node in nodes([formula]):
        if (node.name and node.name in names) or not found.isdisjoint(node.operands):
            found.add(node)
    return found


def _test(node: Expression) -> Expression | None:
    """An expression that is constant piece by piece, and changes just where the node switches."""
    match node.operation:
        case "<" | "<=" | "==" | "sign":
            return node
        case "abs" | "atan2":
            return apply("<", node.operands[0], 0.0)
        case "min" | "max":
            return apply("<=", *node.operands)
        case "%":
            return apply("floor", node.operands[0] / node.operands[1])
        case Curve() as table if corners := table.corners():
            return apply(corners, *node.operands)
        case "where" if node.operands[0].operation not in ("and", "or", *JUMPS):
            return apply("==", node.operands[0], 0.0)
    return None


def switches(formula: Expression, names: Collection[str]) -> list[Expression]:
    """A test for each jump or kink that the formula may have as these variables change."""
    tests = (_test(node) for node in nodes([formula]) if node.operands)
    return [test for test in tests if test is not None and test.uses(names)]


def may_jump(formula: Expression, names: Collection[str]) -> bool:
    """Whether the formula may jump as these variables change. A kink does not count."""
    return any(node.operation in JUMPS for node in dependents(formula, names))


def degrees(formula: Expression, names: Collection[str]) -> dict[Expression, int]:
    """For each node: 0 if it is free of these variables, 1 if it is affine in them, and else 2."""
    found: dict[Expression, int] = {}
    for node in nodes([formula]):
        below = [found[operand] for operand in node.operands]
        if node.operation in ("+", "-") or (node.operation == "/" and not below[1]):
            found[node] = max(below)
        elif node.operation == "*":
            found[node] = min(sum(below), 2)
        else:
            found[node] = 2 * any(below) if below else int(bool(node.name) and node.name in names)
    return found


def curved_part(formula: Expression, name: str) -> Expression:
    """The formula without those of its terms that are affine in a variable."""
    degree = degrees(formula, [name])

    def rule(node: Expression, parts: list[Expression]) -> Expression:
        if degree[node] < 2:
            return expression(0.0)
        a, b = node.operands[0], node.operands[-1]
        if node.operation in ("+", "-"):
            return apply(node.operation, *parts)
        if node.operation in ("*", "/") and not degree[b]:
            return apply(node.operation, parts[0], b)
        return a * parts[1] if node.operation == "*" and not degree[a] else node

    return formula.fold(rule)


def is_positive(formula: Expression, known: Mapping[str, Interval] | None = None) -> bool:
    """Whether the formula is certainly above 0, whatever the variables that are not `known`."""
    ranges = {**_unbounded(formula), **(known or {})}
    least = expression(1e-150)  # an exponential is positive, though its bound underflows

    def rule(node: Expression, operands: list[Expression]) -> Expression:
        same = apply(node.operation, *operands) if operands else node
        return apply("max", same, least) if node.operation == "exp" else same

    return bool((enclosure(formula.fold(rule), ranges).low > 0).all())


def _must_be_positive(node: Expression) -> list[Expression]:
    match node.operation:
        case "log" | "sqrt":
            return [node.operands[0]]
        case "**" if not node.operands[1].value.is_integer():
            return [node.operands[0]]
        case "asin" | "acos" | "atanh":
            return [1 - node.operands[0], 1 + node.operands[0]]
        case "acosh":
            return [node.operands[0] - 1]
    return []


def _exponent(node: Expression) -> float:
    """The power of a root, or of another positive fractional power. It is 0 for any other node."""
    if node.operation == "**" and (power := node.operands[1].value) > 0 and not power.is_integer():
        return power
    return 0.5 if node.operation == "sqrt" else 0.0


def roots(formula: Expression, names: Collection[str]) -> list[tuple[Expression, float]]:
    """The base and the exponent of each fractional power that these variables can take to 0."""
    found = ((n.operands[0], _exponent(n)) for n in nodes([formula]) if _exponent(n))
    return [(base, p) for base, p in found if base.uses(names) and not _is_never_negative(base)]


def continued(formula: Expression, names: Collection[str]) -> Expression:
    """The formula with each of its `roots` continued by 0, where the base is negative."""
    bases = {base for base, _ in roots(formula, names)}

    def rule(node: Expression, operands: list[Expression]) -> Expression:
        if _exponent(node) and node.operands[0] in bases:
            power = apply(node.operation, apply("max", 0.0, operands[0]), *operands[1:])
            return apply("where", apply("<=", operands[0], 0.0), 0.0, power)
        return node if tuple(operands) == node.operands else apply(node.operation, *operands)

    return formula.fold(rule) if bases else formula


def thresholds(formula: Expression, names: Collection[str]) -> list[Expression]:
    """The expressions of these variables at whose zeros the formula may do something abrupt.

    They are the two sides' difference in each comparison, and all that stands in a denominator or
    in the argument of a function. A polynomial has none.
    """
    varying, inner = dependents(formula, names), list[Expression]()
    for node in nodes([formula]):
        if node not in varying or not node.operands:
            continue
        first, last = node.operands[0], node.operands[-1]
        if node.operation in ("<", "<=", "==", "min", "max"):
            inner.append(first - last)
        elif node.operation == "/":
            inner.append(last)
        elif node.operation == "**":
            if not (last.value > 0 and last.value.is_integer()):
                inner += node.operands
        elif node.operation not in ("+", "-", "*", "where", "and", "or"):
            inner += node.operands
    found = (node for node in nodes(inner) if node.operation in ("+", "-", "variable"))
    return [node for node in found if node.uses(names) and not _is_never_negative(node)]


def needs(formula: Expression) -> dict[Expression, Expression]:
    """For each node, a test that fails only where `where` takes other branches than the node's."""
    used = {formula: expression(1.0)}
    for node in reversed(nodes([formula])):
        for i, operand in enumerate(node.operands):
            need = used[node]
            if node.operation == "where" and i:
                test = node.operands[0]
                need = apply("and", need, test if i == 1 else apply("==", test, 0.0))
            before = used.setdefault(operand, need)
            if before is not need and not before.is_number:
                used[operand] = need if need.is_number else apply("or", before, need)
    return used


def limits(formula: Expression, names: Collection[str]) -> list[Expression]:
    """The expressions of these variables that must stay positive for the formula to be defined.

    One that stands in a branch of `where` is infinite wherever the other branch is taken.
    """
    free, found, used = expression(math.inf), list[Expression](), needs(formula)
    for node in reversed(nodes([formula])):
        for limit in _must_be_positive(node):
            if limit.uses(names) and not _is_never_negative(limit):
                need = used[node]
                found.append(limit if need.is_number else apply("where", need, limit, free))
    return found


def _unbounded(formula: Expression) -> dict[str, Interval]:
    return dict.fromkeys(formula.variables, Interval.of(-math.inf, math.inf))


def _is_never_negative(formula: Expression) -> bool:
    return bool(enclosure(formula, _unbounded(formula)).low >= 0)


def _greatest(formula: Expression, chosen: Collection[Expression]) -> list[Expression]:
    """Those of the chosen nodes that are reached from the top without passing another."""
    reached = {formula}
    for node in reversed(ordered := nodes([formula])):
        if node in reached and node not in chosen:
            reached.update(node.operands)
    return [node for node in ordered if node in reached and node in chosen]


def spatial_parts(formula: Expression, axes: str = "xyzt") -> list[Expression]:
    """The greatest parts that depend on the position, and on no variables but these."""
    others = dependents(formula, formula.variables - set(axes))
    return _greatest(formula, dependents(formula, "xyz") - others)


def moving_parts(formula: Expression) -> list[Expression]:
    """The greatest parts with no field whose shape changes with t, and not just their size."""
    mixed = dependents(formula, "xyz") & dependents(formula, "t")
    mixed -= dependents(formula, formula.variables - set("xyzt"))

    def moves(node: Expression) -> bool:
        if node.operation == "/":
            return node.operands[1] in mixed
        return node.operation not in ("+", "-", "*", "and", "or", "where")

    return _greatest(formula, {node for node in mixed if moves(node)})


class _Product(NamedTuple):
    """A node as a factor of the position alone, times the rest."""

    factor: Expression
    rest: Expression
    is_rough: bool = False  # the factor
    is_averaged: bool = False  # some part of the rest


class _Inseparable(Exception):
    pass


def separated(
    formula: Expression, rough: Collection[Expression], average: Callable[[Expression], Expression]
) -> Expression | None:
    """The formula's local average, or None if it is not linear in some `rough` parts.

    Those are among its `spatial_parts` of x, y and z. `average` is given only such formulas.
    """

    def settled(node: Expression, product: _Product) -> Expression:
        if product.is_rough:
            return average(product.factor) * product.rest
        return product.factor * product.rest if product.is_averaged else node

    def weighed(test: Expression, branch: Expression) -> Expression:
        """A branch need have no value where it has no share."""
        share = average(test)
        return apply("where", share, share * branch, 0.0)

    def rule(node: Expression, parts: list[_Product]) -> _Product:
        if not parts:
            return _Product(_ONE, node)
        a, b, marked = parts[0], parts[-1], [p.is_rough or p.is_averaged for p in parts]
        is_rough, is_averaged = a.is_rough or b.is_rough, a.is_averaged or b.is_averaged
        is_linear = node.operation == "*" and not all(marked)
        is_linear |= node.operation == "/" and not marked[1]
        match node.operation:
            case "*" | "/" | "and" if is_linear or not is_averaged:
                factor = apply(node.operation, a.factor, b.factor)
                rest = apply(node.operation, a.rest, b.rest)
                return _Product(factor, rest, is_rough, is_averaged)
            case _ if not any(marked):
                return _Product(_ONE, node)
            case "+" | "-" | "where" if node.operation != "where" or not marked[0]:
                operands = map(settled, node.operands, parts)
                return _Product(_ONE, apply(node.operation, *operands), is_averaged=True)
            case "where" if a.is_rough and not any(marked[1:]):
                fails, (_, first, second) = apply("==", a.factor, 0.0), node.operands
                taken = first if a.rest.value == 1 else apply("where", a.rest, first, second)
                whole = weighed(apply("where", a.factor, 1.0, 0.0), taken) + weighed(fails, second)
                return _Product(_ONE, whole, is_averaged=True)
        raise _Inseparable

    placed = dependents(formula, "xyz")
    inside = (node for node in nodes(spatial_parts(formula, "xyz")) if node in placed)
    known = {node: _Product(node, _ONE, node in rough) for node in inside}
    try:
        return settled(formula, formula.fold(rule, known))
    except _Inseparable:
        return None
