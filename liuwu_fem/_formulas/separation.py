"""Taking a formula apart by how it depends on the position."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from .expression import Expression, apply, expression, nodes
from .structure import dependents

_ONE = expression(1.0)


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
        is_linear = (node.operation == "*" and not all(marked)) or (
            node.operation == "/" and not marked[1]
        )
        match node.operation:
            case "*" | "/" | "and" if is_linear or not is_averaged:
                factor, rest = (
                    apply(node.operation, p, q) for p, q in zip(a[:2], b[:2], strict=True)
                )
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
