"""The names of regions and parts, and inside(…), which a mesh gives a value in each cell."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple, NoReturn

from .._base.arrays import Array
from .._base.errors import InputError, choose
from .expression import Expression, Pattern, Term, apply, expression, nodes
from .form_domain import Function, Mesh


class Inside(Pattern):
    """The indicator of a region. It has no values of its own, so `with_regions` must replace it."""

    low, high, is_flat = 0.0, 1.0, True

    def __init__(self, region: str) -> None:
        self.region = region

    def __str__(self) -> str:
        return f"inside({self.region})"

    def _refuse(self) -> NoReturn:
        raise InputError(f"{self} cannot be used here. Write it as a condition on x, y and z.")

    def at(self, points: Array) -> Array:
        self._refuse()

    def extent(self) -> float:
        self._refuse()

    def on_mesh(self, mesh: Mesh) -> Function:
        self._refuse()


def regions_in(formulas: Iterable[Expression]) -> list[str]:
    """The names that some formulas give to inside(…)."""
    operations = (node.operation for node in nodes(formulas))
    return sorted({own.region for own in operations if isinstance(own, Inside)})


def with_regions(formula: Expression, values: Mapping[str, Term]) -> Expression:
    """Put a value in the place of each inside(…), and drop the branches that this rules out."""

    def rule(node: Expression, operands: list[Expression]) -> Expression:
        if isinstance(node.operation, Inside):
            return expression(values[node.operation.region])
        if tuple(operands) == node.operands:
            return node
        if node.operation == "where" and operands[0].is_number:
            return operands[1] if operands[0].value else operands[2]
        return apply(node.operation, *operands)

    return formula.fold(rule)


class Places(NamedTuple):
    """The regions of a domain and the parts of its boundary, under each name and number."""

    regions: Mapping[str, str]
    parts: Mapping[str, str]

    def find(self, given: object) -> tuple[bool, str]:
        """Whether a name is that of a region, and its proper spelling. A part has the first say."""
        known = {**self.regions, **self.parts}
        known = {name.replace(" ", "_"): name for name in known} | {name: name for name in known}
        name = str(given) if str(given) in known else choose(str(given), known, "region or part")
        is_region = known[name] not in self.parts
        return is_region, (self.regions if is_region else self.parts)[known[name]]


def is_region(places: Places | None, given: object) -> bool:
    """Whether a name is known to be a region's. Any other may yet be a part's."""
    with suppress(InputError):
        return places is not None and places.find(given)[0]
    return False
