"""Tables of the fields in a formula: their splines, and the ranges that the fields must keep to."""

import math
from collections.abc import Collection
from typing import NamedTuple

from .curve import Curve
from .expression import Expression, apply, nodes
from .structure import dependents, needs

_MARGIN = 0.1  # of a table's range: a field may be this far beyond it


def with_splines(formula: Expression) -> Expression:
    """The formula with each table of a field replaced by its spline, as an energy needs."""
    of_fields = dependents(formula, formula.variables - set("xyzt"))

    def rule(node: Expression, operands: list[Expression]) -> Expression:
        if isinstance(node.operation, Curve) and node.operation.is_table and node in of_fields:
            return apply(node.operation.spline(), *operands)
        return node if tuple(operands) == node.operands else apply(node.operation, *operands)

    return formula.fold(rule)


class Lookup(NamedTuple):
    """A table, and its argument. That is within the table's range wherever it is not used."""

    table: Curve
    argument: Expression

    def complaint(self, least: float, most: float, label: str, time: float) -> str | None:
        """The message for an argument with these extremes, if they are well beyond the table."""
        first, last = self.table.span
        room = _MARGIN * (last - first)
        if not (least < first - room or most > last + room):
            return None
        reached = least if first - least > most - last else most
        return (
            f"{label} needs {self.table}({reached:.4g}) at t = {time:g}, but that table goes only "
            f"from {first:.4g} to {last:.4g}. Add rows, or check the units of its first column."
        )


def lookups(formula: Expression, known: Collection[str] = "xyzt") -> list[Lookup]:
    """The tables in a formula whose arguments depend on any variable that is not `known`."""
    calls = [
        (node, node.operation)
        for node in nodes([formula])
        if isinstance(node.operation, Curve) and node.variables.difference(known)
    ]
    used = needs(formula) if calls else {}
    return [
        Lookup(table, apply("where", used[node], node.operands[0], math.fsum(table.span) / 2))
        for node, table in calls
    ]
