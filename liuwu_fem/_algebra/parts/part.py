"""What any term offers to the system. Each kind fills in only what it has."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._equations.kinds import Term
from ..._formulas.expression import Expression
from ..._space.discretisation import Site
from ..invariants import Constraint, Patches
from ..jacobian import Block
from ..unknowns import Unknowns
from .inputs import Input
from .integration import Integration
from .recipe import Recipe

Ranges = Mapping[str, tuple[float, float]]


class Formula(NamedTuple):
    """A formula that a part evaluates at some nodes, in terms of the blocks of x."""

    label: str
    expression: Expression
    site: Site
    is_energy: bool = False


class Part:
    """A term on a domain. Methods that add to an array add this rank's share.

    Attributes:
        exists: false if the term acts nowhere on this domain.
        flows: whether it has a share in `add_flow`.
        dissipates: whether that share is D w, for a symmetric D that is not negative.
        ignores_potentials: whether that share is known not to depend on them.
        is_source: whether it has a share in `add_sources`, and in nothing else.
        is_constant: whether its blocks are the same at every state and time.
        is_open: whether it is a source that also has a share in `add_outflow`.
        is_random: whether it has a share in `add_kick`, and in nothing else.
        attached: further parts of the same term.
        inputs: the constants and functions in it that a user may change.
        integrations: how its formulas are integrated in space.
        formulas: all that it evaluates, for the search for switches, pulses and singularities.
    """

    exists, flows, dissipates, is_source, is_constant = True, False, False, False, False
    ignores_potentials, is_open, is_random = False, False, False
    attached: Sequence["Part"] = ()
    inputs: Sequence[Input] = ()
    integrations: Sequence[Integration] = ()

    def __init__(self, unknowns: Unknowns, term: Term) -> None:
        self.unknowns, self.comm, self.label = unknowns, unknowns.comm, term.label
        self.formulas: list[Formula] = []

    def begin(self, u: Array, ranges: Ranges) -> None:
        """Take note of the start, and of the values that each field is likely to take."""

    def check(self, x: Array) -> None:
        """Refuse a start at which the term has no meaning."""

    def cautions(self, x: Array, t: float) -> Iterator[str]:
        """Say where the term, at this state, is not applied as it was given."""
        yield from ()

    def foresee(self, times: Sequence[float]) -> Iterator[str]:
        """Refuse, or warn of, what the term will do at some times, whatever the state."""
        yield from ()

    def speeds(self, t: float) -> dict[int, Array]:
        """The speed at which it carries the fields, at the nodes of each side on which it does."""
        return {}

    def energy(self, u: Array, t: float, gradient: Array) -> tuple[float, float]:
        """Return its energy in the bulk and on the wall, and add its share of E′ to `gradient`."""
        return 0.0, 0.0

    def energy_alone(self, u: Array, t: float) -> tuple[float, float]:
        return self.energy(u, t, np.zeros(len(u)))

    def energy_noise(self, u: Array, t: float) -> float:
        """How far rounding may move that energy."""
        return 0.0

    def add_gradient(self, u: Array, t: float, gradient: Array) -> None:
        """Add its share of E′, the derivative of the energy, to `gradient`."""

    def add_flow(self, x: Array, t: float, flow: Array) -> None:
        """Add to the rate at which each balance loses its field."""

    def add_sources(self, t: float, g: Array, f: Array) -> None:
        """Add the sources, which do not depend on the state, to g and f."""

    def add_outflow(self, u: Array, t: float, weight: float, outflow: Array) -> None:
        """Add a multiple of that part of the flow which leaves the domain."""

    def add_kick(self, t: float, stream: str, kick: Array) -> None:
        """Add what noise brings to each balance in a unit of time. `stream` names the draw."""

    def blocks(self, x: Array, t: float) -> list[Block]:
        """The derivatives of what it adds to E′ and to the flow."""
        return []

    def describe(self, x: Array, recipe: Recipe) -> bool:
        """Add the term to the recipe of a kernel. Return False if it needs UFL instead."""
        return False

    def constraints(self, patches: Patches) -> list[Constraint]:
        """What a combination of masses must satisfy, for this term not to change it."""
        return []
