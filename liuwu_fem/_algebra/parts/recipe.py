"""A system's terms as plain matrices and formulas, from which a kernel is generated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._formulas.expression import Expression
from ..._space.discretisation import Site
from ..jacobian import Sparse


class Local(NamedTuple):
    """A formula of the blocks of x which, times the weights of a site, adds to a block's rows."""

    block: str
    site: Site
    formula: Expression


class Conduction(NamedTuple):
    """The flow ∫ m ∇w·∇v, or else ∫ m w v, with a coefficient m that changes.

    Attributes:
        row, column: the names of the balance that v tests, and of the potential or the field w.
        floor: the least value of m, or a function that gives it for a time.
        wall_floor: the least value of m at the nodes of the wall.
    """

    row: str
    column: str
    follows_gradient: bool
    formula: Expression
    floor: float | Callable[[float], float]
    wall_floor: float


@dataclass
class Recipe:
    """The force E′ + g and the gain f − flow, term by term. No matrix here ever changes."""

    matrices: list[Sparse] = field(default_factory=list)
    forces: list[Local] = field(default_factory=list)
    gains: list[Local] = field(default_factory=list)
    conductions: list[Conduction] = field(default_factory=list)
