"""What any discrete term offers to the problem and to a kernel."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..._base.arrays import Array
from ..._base.parallel import summed
from ..._fem.discretisation import NodalQuadrature
from ..._fem.operators import Operator
from ..._model.kinds import Term
from ..._model.lowered import FieldSpec
from ..._symbolic.expression import Expression
from ..invariants import Constraint, Patches
from ..jacobian import Block, Dense, Sparse
from ..space import MixedSpace
from .sampling import Integration

Ranges = Mapping[str, tuple[float, float]]


class Input:
    """One such constant or function, with the values that it had when its term was set up.

    Attributes:
        label: that of the term.
        holder: the constant or the function.
    """

    def __init__(self, label: str, holder: fem.Constant | fem.Function) -> None:
        self.label, self.holder = label, holder
        self._used = self._values().copy()

    def _values(self) -> Array:
        holder = self.holder
        return np.asarray(holder.value if isinstance(holder, fem.Constant) else holder.x.array)

    @property
    def has_changed(self) -> bool:
        """Whether its values on this rank are now others."""
        return self._values().tobytes() != self._used.tobytes()

    def summary(self) -> list[float]:
        """A few numbers by which a checkpoint tells whether other values are in use."""
        if isinstance(self.holder, fem.Constant):
            return [float(value) for value in self._used.ravel()]
        space = self.holder.function_space
        own = self._used[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]
        return [*map(float, summed(space.mesh.comm, np.array([own.sum(), own @ own])))]


def inputs_of(label: str, form: ufl.Form, own: Iterable[object]) -> list[Input]:
    """The constants and functions of a form, except the solver's `own`."""
    known = {id(holder) for holder in own}
    holders = (*form.constants(), *form.coefficients())
    return [Input(label, holder) for holder in holders if id(holder) not in known]


class NodalFormula(NamedTuple):
    """A formula of the blocks of x which, times the weights of a site, adds to a block's rows."""

    block: str
    site: NodalQuadrature
    formula: Expression


class VariableFlux(NamedTuple):
    """The term ∫ m ∇w·∇v, or else ∫ m w v, with a coefficient m that changes.

    Attributes:
        row, column: the names of the balance that v tests, and of the potential or the field w.
        side: that on which it acts.
        floor: the least value of m, or a function that gives it for a time.
        wall_floor: the least value of m at the nodes of the wall.
    """

    row: str
    column: str
    side: int
    follows_gradient: bool
    formula: Expression
    floor: float | Callable[[float], float]
    wall_floor: float


class StencilFormulas(NamedTuple):
    """Formulas at some points, which add to the loss of the `changed` blocks, or else to the force.

    Attributes:
        inputs: for each variable, the matrix that gives it from the fields or the potentials.
        outputs: each formula, after the matrix that takes its values to the rows.
    """

    points: Array
    inputs: Mapping[str, Operator]
    outputs: Sequence[tuple[Operator, Expression]]
    changed: Collection[str]


@dataclass
class KernelSpec:
    """The force E′ + g and the gain f − loss, term by term. No matrix here ever changes.

    Attributes:
        remainder: the terms that are of no such kind, and that must evaluate themselves.
    """

    matrices: list[Sparse] = field(default_factory=list)
    forces: list[NodalFormula] = field(default_factory=list)
    gains: list[NodalFormula] = field(default_factory=list)
    variable_fluxes: list[VariableFlux] = field(default_factory=list)
    stencils: list[StencilFormulas] = field(default_factory=list)
    remainder: list["DiscreteTerm"] = field(default_factory=list)

    def extend(self, other: "KernelSpec") -> None:
        for name, own in vars(self).items():
            own += getattr(other, name)


class SampledFormula(NamedTuple):
    """A formula that a term evaluates at some nodes, in terms of the blocks of x."""

    label: str
    expression: Expression
    site: NodalQuadrature
    is_energy: bool = False


class DiscreteTerm:
    """A term on a domain. Methods that add to an array add this rank's share.

    Attributes:
        exists: false if the term acts nowhere on this domain.
        is_dormant: whether it is 0 at the present parameters. It then only shapes the kernel.
        has_loss: whether it has a share in `add_loss`.
        dissipates: whether that share is D w, for a symmetric D that is not negative.
        ignores_potentials: whether that share is known not to depend on them.
        is_source: whether it has a share in `add_sources`, and in nothing else.
        is_constant: whether its blocks are the same at every state and time.
        is_open: whether it is a source that also has a share in `add_outflow`.
        is_random: whether it has a share in `add_kick`, and in nothing else.
        has_inertia: whether its blocks belong to the mass matrix, and it has no other share.
        stored: for such a term, the multiple of a field's mass that it adds to a block's amount.
        is_force: whether its share in `add_gradient` is the derivative of no energy.
        changed: the blocks of the balances that its loss may change.
        attached: further discrete terms that come from the same one.
        inputs: the constants and functions in it that a user may change.
        integrations: how its formulas are integrated in space.
        work: the cost of evaluating it outside a kernel, in nanoseconds, if that is known.
        formulas: all that it evaluates, for the search for switches, pulses and singularities.
    """

    exists, has_loss, dissipates, is_source, is_constant = True, False, False, False, False
    ignores_potentials, is_open, is_random, is_dormant = False, False, False, False
    has_inertia, is_force = False, False
    stored: Mapping[tuple[str, FieldSpec], float] = {}
    attached: Sequence["DiscreteTerm"] = ()
    inputs: Sequence[Input] = ()
    integrations: Sequence[Integration] = ()

    @property
    def work(self) -> float:
        return 0.0

    def __init__(self, unknowns: MixedSpace, term: Term) -> None:
        self.unknowns, self.comm, self.label = unknowns, unknowns.comm, term.label
        self.stated = term
        self.formulas: list[SampledFormula] = []
        self.changed: Collection[str] = unknowns.balances.blocks.keys()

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

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        """Add to the rate at which each balance loses its field."""

    def add_sources(self, t: float, g: Array, f: Array) -> None:
        """Add the sources, which do not depend on the state, to g and f."""

    def add_outflow(self, u: Array, t: float, weight: float, outflow: Array) -> None:
        """Add a multiple of the share of the loss which leaves the domain."""

    def add_kick(self, t: float, stream: str, kick: Array) -> None:
        """Add what noise brings to each balance in a unit of time. `stream` names the draw."""

    def blocks(self, x: Array, t: float) -> list[Block]:
        """The derivatives of what it adds to E′ and to the loss, with its coefficients held."""
        return []

    def dense_blocks(self, x: Array, t: float, is_exact: bool) -> list[Dense]:
        """Any dense share of those. Unless it `is_exact`, a few right digits are enough."""
        return []

    def coefficient_blocks(self, x: Array, t: float) -> list[Block]:
        """The rest of those derivatives, which comes from coefficients that follow the fields."""
        return []

    def add_time_derivative(self, x: Array, t: float, force: Array, gain: Array) -> None:
        """Add the derivatives, by the time, of its shares of E′ + g and of f − loss."""

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        """Add the term to the specification of a kernel. Return False if it is of no such kind."""
        return False

    def constraints(self, patches: Patches) -> list[Constraint]:
        """What a combination of masses must satisfy, for this term not to change it."""
        return []
