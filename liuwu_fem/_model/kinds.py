"""The kinds of term from which every model is built.

With the fields u and their potentials w, the equations are

    Bᵀw = E′(u) + g(u) + V u_t        C u_t = −D(u) w − K(u) u − R(u, w) + f(u, w)

Energies add up to E. Dissipations add up to D, and diffusions to K. Local rates give f and g, and
general residuals give R. A velocity adds to K and f, and noise to f. The lumped mass B follows from
the fields alone, and C is B times their capacities. Inertias add to C and give V. A fixed value
takes the place of one of the equations at its nodes.

Terms are plain data. A formula that is called `symbolic` has its parameters as symbols. Only a
user's own term holds a function.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, NamedTuple, Self, TypeAlias

import ufl

from .._symbolic.calculus import GRADIENT, derivative_name, derivatives_in
from .._symbolic.expression import Expression, expression, variable
from .._symbolic.form_domain import FormDomain, Function

Side: TypeAlias = Literal["bulk", "wall", "global"]
Pair: TypeAlias = tuple[str, str]
Axes: TypeAlias = tuple[int, ...]
"""The row and the column of a tensor's component. They are empty for a scalar."""
Tensor: TypeAlias = tuple[tuple[Expression, ...], ...]
Change: TypeAlias = Callable[[Expression], Expression]
Functions: TypeAlias = Mapping[str, Function]
"""UFL functions by name: those of fields and potentials, and the time as "t"."""
Functional: TypeAlias = Callable[[FormDomain, Functions], ufl.Form]
"""A function that takes a domain and the unknowns, and returns a form."""
WeakForm: TypeAlias = Callable[[FormDomain, Functions, Functions], ufl.Form]
"""A function that takes a domain, the unknowns and the test functions, and returns a form."""
VOIGT = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
ELASTIC_ARRAYS = ("displacement", "stress")
ELASTIC_NAMES = {  # their components, each with its array and its place there
    **{f"displacement_{axis}": ("displacement", i) for i, axis in enumerate("xyz")},
    **{f"stress_{'xyz'[i]}{'xyz'[j]}": ("stress", 3 * i + j) for i, j in VOIGT},
}


class Limit(NamedTuple):
    """Keeps what is in some regions or parts, or else what is in none of them."""

    of_regions: bool
    names: tuple[str, ...]
    keeps_them: bool


@dataclass(frozen=True)
class Place:
    """Where a term acts: a whole side, some named `parts` of it, or the side `without` some.

    The parts of the bulk are regions. Those of the boundary need not be wall. The `limits` are
    added on a domain, for fields that live on only some of it, and for inside(…).
    """

    on: Side
    parts: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    limits: tuple[Limit, ...] = ()

    @property
    def is_whole(self) -> bool:
        return not (self.parts or self.without or self.limits)


@dataclass(frozen=True)
class Term:
    label: str  # as messages name it

    @property
    def formulas(self) -> list[Expression]:
        """Those that may depend on the fields, with their parameters as symbols."""
        return []


@dataclass(frozen=True)
class Located(Term):
    """A term that acts on a place."""

    place: Place

    @property
    def rows(self) -> list[str]:
        """The fields whose coefficient it is, if it is any field's."""
        return []

    @property
    def columns(self) -> list[str]:
        """The other fields and potentials on which it acts, beside those in its formulas."""
        return []

    def mapped(self, change: Change) -> Self:
        """The same term, with one change made to each of its formulas."""
        return self


class Jump(NamedTuple):
    """The form ∫Γ weight (ratio a − b)(ratio a′ − b′), for a on the wall and b in the bulk.

    Attributes:
        columns: the names of a and b.
        rows: the names of the fields whose test functions are a′ and b′.
    """

    rows: Pair
    columns: Pair
    ratio: float
    weight: float


@dataclass(frozen=True)
class QuadraticEnergy(Located):
    """The energy ½ Σ ∇u_i·k_ij ∇u_j with the `gradient` k, plus half of a `jump` of two fields."""

    gradient: Mapping[tuple[str, str, Axes], float] = field(default_factory=dict)
    jump: Jump | None = None

    @property
    def has_tensor(self) -> bool:
        return any(axes for _, _, axes in self.gradient)

    @property
    def rows(self) -> list[str]:
        return [*(name for name, _, _ in self.gradient), *(self.jump.rows if self.jump else ())]

    def without_gradients(self) -> Self:
        return replace(self, gradient={})


@dataclass(frozen=True)
class LocalEnergy(Located):
    """The integral of a formula of the fields, the position and the time.

    Attributes:
        penalty: the stiffness of the springs that hold its one field within ±1, if it has any.
        cure: what to do about a start at which it is not finite.
    """

    symbolic: Expression
    penalty: float | None = None
    cure: str = "Start strictly inside the range of each logarithm, such as from 1e-6 and not 0."

    @property
    def density(self) -> Expression:
        return self.symbolic.bound

    @property
    def formulas(self) -> list[Expression]:
        return [self.symbolic]


@dataclass(frozen=True)
class CellEnergy(Located):
    """The integral of a formula of the fields and their gradients, by the midpoint rule.

    Attributes:
        slopes: its derivatives by some variables, if they have a better form than the chain rule's.
        anisotropy: the field and the factor γ of the normal, if it is that field's gradient energy.
    """

    symbolic: Expression
    slopes: Mapping[str, Expression] = field(default_factory=dict)
    anisotropy: tuple[str, Expression] | None = None

    @property
    def rows(self) -> list[str]:
        return [self.anisotropy[0]] if self.anisotropy else []

    def mapped(self, change: Change) -> Self:
        slopes = {name: change(slope) for name, slope in self.slopes.items()}
        own = self.anisotropy and (self.anisotropy[0], change(self.anisotropy[1]))
        return replace(self, symbolic=change(self.symbolic), slopes=slopes, anisotropy=own)

    @property
    def formulas(self) -> list[Expression]:
        return [self.symbolic]


class Load(NamedTuple):
    """A displacement that `is_fixed` on a part, or else a traction. None leaves an axis free."""

    label: str
    part: str
    is_fixed: bool
    vector: tuple[Expression | None, ...]


@dataclass(frozen=True)
class ElasticEnergy(Located):
    """The least value of ∫ ½ (e − misfit) : C : (e − misfit) over all displacements.

    Attributes:
        stiffness, misfit: C and the misfit in the order `VOIGT`, with shear strains doubled.
        is_cubic: whether the axes are those of a crystal, and so cannot turn with a symmetry.
        pieces: the same term for each piece of its place, once it has been divided on a domain.
    """

    stiffness: Tensor
    misfit: tuple[Expression, ...]
    loads: tuple[Load, ...]
    is_cubic: bool
    pieces: tuple["ElasticEnergy", ...] = ()

    @property
    def formulas(self) -> list[Expression]:
        return [*(entry for row in self.stiffness for entry in row), *self.misfit]

    def mapped(self, change: Change) -> Self:
        stiffness = tuple(tuple(map(change, row)) for row in self.stiffness)
        return replace(self, stiffness=stiffness, misfit=tuple(map(change, self.misfit)))


@dataclass(frozen=True)
class GeneralEnergy(Term):
    """Any functional of the fields. UFL differentiates it."""

    form: Functional


@dataclass(frozen=True)
class Coefficient:
    """A formula that enters a form by its values at the nodes.

    Attributes:
        floor: its least value, as a share of its greatest, or None if it may be negative.
        wall_floor: such a share for the nodes of the wall alone.
        is_diffusivity: whether a value well below 0 is a mistake, and does not just count as 0.
        tensor: its components, if it has any. The formula is then the mean of the diagonal.
    """

    label: str
    symbolic: Expression
    floor: float | None = 0.0
    _: KW_ONLY
    wall_floor: float = 0.0
    is_diffusivity: bool = False
    tensor: Tensor = ()

    @property
    def formula(self) -> Expression:
        return self.symbolic.bound

    def mapped(self, change: Change) -> "Coefficient":
        tensor = tuple(tuple(map(change, row)) for row in self.tensor)
        return replace(self, symbolic=change(self.symbolic), tensor=tensor)

    @property
    def is_nodal(self) -> bool:
        """Whether it is a scalar that uses no gradient."""
        return not (self.tensor or derivatives_in(self.symbolic, GRADIENT))

    @property
    def components(self) -> dict[Axes, "Coefficient"]:
        """Its components that are not plainly 0. Those off the diagonal may be negative."""
        found: dict[Axes, Coefficient] = {} if self.tensor else {(): self}
        for i, j in itertools.product(range(len(self.tensor)), repeat=2):
            if self.tensor[i][j].value != 0:
                own = replace(self, symbolic=self.tensor[i][j], tensor=())
                found[i, j] = own if i == j else Coefficient(self.label, own.symbolic, None)
        return found


class Flux(NamedTuple):
    """The form ∫ m ∇w·∇v if it `follows_gradient`, and else ∫ m w v.

    Attributes:
        row: the field whose test function is v.
        column: the potential or the field w.
        key: that of the coefficient m.
        axes: for a component of a tensor, the axes along which v and w are differentiated.
    """

    row: str
    column: str
    key: str
    follows_gradient: bool = True
    axes: Axes = ()


@dataclass(frozen=True)
class Transport(Located):
    """A bilinear form that moves the fields: the sum of some fluxes, a jump and a user's `form`.

    That form is given the `coefficients` in the same mapping as the unknowns, under their keys.
    """

    coefficients: Mapping[str, Coefficient] = field(default_factory=dict)
    fluxes: tuple[Flux, ...] = ()
    jump: Jump | None = None
    form: WeakForm | None = None

    @property
    def formulas(self) -> list[Expression]:
        return [own.symbolic for own in self.coefficients.values()]

    @property
    def rows(self) -> list[str]:
        return [*(flux.row for flux in self.fluxes), *(self.jump.rows if self.jump else ())]

    @property
    def columns(self) -> list[str]:
        return [flux.column for flux in self.fluxes]

    def mapped(self, change: Change) -> Self:
        own = {key: coefficient.mapped(change) for key, coefficient in self.coefficients.items()}
        return replace(self, coefficients=own)

    def without_gradients(self) -> Self:
        return replace(self, fluxes=tuple(f for f in self.fluxes if not f.follows_gradient))


@dataclass(frozen=True)
class Claim:
    """A promise that the sum of some fields' masses is conserved, and what to say if it is not."""

    fields: tuple[str, ...]
    complaint: str


@dataclass(frozen=True)
class Dissipation(Transport):
    """A symmetric form of the potentials that is never negative. A run tests a user's for that.

    Attributes:
        matrix: if the coefficients are a matrix over fields and any axes, the key of each entry.
        claims: what a user's form promises to conserve.
    """

    matrix: Mapping[Pair, str] = field(default_factory=dict)
    claims: tuple[Claim, ...] = ()

    @property
    def is_general(self) -> bool:
        """Whether it is a user's form of any potentials, and not the law of one wall field."""
        return self.form is not None and not self.claims


@dataclass(frozen=True)
class Diffusion(Transport):
    """The fluxes of one `entry` of a table of diffusions, on a field or else `on_potentials`."""

    _: KW_ONLY
    entry: Coefficient
    on_potentials: bool

    def mapped(self, change: Change) -> Self:
        return replace(super().mapped(change), entry=self.entry.mapped(change))


@dataclass(frozen=True)
class NonlinearDiffusion(Located):
    """The term Σ ∇·(m_j ∇w_j) in the balance of the field `row`, for the `entries` m_j by name.

    Attributes:
        drifts: if each cross entry is that field times a factor, these factors. The flux is then
            Scharfetter and Gummel's.
    """

    row: str
    entries: Mapping[str, Coefficient]
    drifts: Mapping[str, Expression] = field(default_factory=dict)

    @property
    def formulas(self) -> list[Expression]:
        return [c.symbolic for own in self.entries.values() for c in own.components.values()]

    @property
    def rows(self) -> list[str]:
        return [self.row]

    @property
    def columns(self) -> list[str]:
        return [*self.entries]

    def mapped(self, change: Change) -> Self:
        entries = {name: entry.mapped(change) for name, entry in self.entries.items()}
        return replace(self, entries=entries, drifts={n: change(f) for n, f in self.drifts.items()})

    def flux(self, axis: int) -> Expression:
        """The component of Σ m_j ∇w_j along an axis."""
        terms = (
            own.symbolic * variable(derivative_name(GRADIENT[axes[1] if axes else axis], name))
            for name, entry in self.entries.items()
            for axes, own in entry.components.items()
            if axes[:1] in ((), (axis,))
        )
        return sum(terms, expression(0.0))


@dataclass(frozen=True)
class LocalRate(Located):
    """A rate at the nodes. Each equation that `changes` names gets its multiple of that rate.

    Attributes:
        is_reaction: false for a source, which does not count against a sum being called conserved.
        dissipates: whether it is a constant relaxation, which lowers the energy.
    """

    symbolic: Expression
    changes: Mapping[str, float]
    is_reaction: bool = True
    dissipates: bool = False

    @property
    def rate(self) -> Expression:
        return self.symbolic.bound

    @property
    def is_dormant(self) -> bool:
        """Whether it does nothing at the present values of the parameters."""
        return self.rate.value == 0 or not any(self.changes.values())

    @property
    def formulas(self) -> list[Expression]:
        return [self.symbolic]


@dataclass(frozen=True)
class Inertia(Located):
    """Like a local rate, of a formula times the time derivative of a `field`."""

    symbolic: Expression
    changes: Mapping[str, float]
    field: str

    @property
    def formulas(self) -> list[Expression]:
        return [self.symbolic]


@dataclass(frozen=True)
class FixedValue(Term):
    """A Dirichlet condition: a formula of x, y, z and t for a field or a potential on a part."""

    part: str
    name: str
    symbolic: Expression


@dataclass(frozen=True)
class GeneralResidual(Term):
    """Any form that is linear in the test functions. UFL differentiates it."""

    form: WeakForm


@dataclass(frozen=True)
class GivenVelocity(Term):
    """A velocity that carries every field, as a formula for each axis.

    Attributes:
        wall_velocity: that of the wall's fields. It is empty if that is the same as the bulk's.
        inflow: for some parts of the boundary, the values of bulk fields that enter there.
        fixed: likewise, the fixed values. They enter too, where no inflow is given.
    """

    velocity: tuple[Expression, ...]
    wall_velocity: tuple[Expression, ...]
    inflow: Mapping[str, Mapping[str, Expression]]
    fixed: Mapping[str, Mapping[str, Expression]] = field(default_factory=dict)


@dataclass(frozen=True)
class VelocityCondition:
    """The condition on a computed velocity at one part of the boundary.

    Attributes:
        slip: the slip length, or None for free slip.
        velocity: the velocity of the boundary, or of the fluid that crosses it.
        pressure: the pressure outside an open part, or None if the part is not open.
        inflow: the values of bulk fields that enter there.
    """

    slip: Expression | None
    velocity: tuple[Expression, ...] = (expression(0.0),) * 3
    pressure: Expression | None = None
    inflow: Mapping[str, Expression] | None = None

    @property
    def slips(self) -> bool:
        return self.slip is None or self.slip.value != 0


@dataclass(frozen=True)
class ComputedVelocity(Term):
    """A velocity that carries every field, and has a momentum balance of its own.

    Attributes:
        phase: the field on which the density and the viscosity depend.
        density, viscosity: their values in its lower and its higher well.
        saved: the velocity of an earlier run, which takes the place of `initial`.
    """

    phase: str
    density: tuple[float, float]
    viscosity: tuple[float, float]
    tension: float | None
    gravity: tuple[Expression, ...]
    initial: tuple[Expression, ...]
    boundary: Mapping[str, VelocityCondition]
    saved: object = None


@dataclass(frozen=True)
class ThermalNoise(Term):
    """White noise in f, with the covariance 2 kT D."""

    temperature: float
    seed: int


@dataclass(frozen=True)
class Manufactured(Term):
    """The sources with which some formulas of x, y, z and t solve all the other terms' equations.

    Attributes:
        exact: a formula for each field, potential and sector's potential, but no integral.
    """

    exact: Mapping[str, Expression]


def merged(terms: Iterable[Term], with_obstacles: bool = True) -> Iterator[Term]:
    """Add up the densities that act in the same place, since only their sum has the true wells."""
    densities: dict[Place, LocalEnergy] = {}
    for term in terms:
        if not isinstance(term, LocalEnergy) or (term.penalty and not with_obstacles):
            yield term
        elif (first := densities.setdefault(term.place, term)) is not term:
            labels = [own.label for own in (first, term) if own.density.value != 0] or [term.label]
            total = first.symbolic + term.symbolic
            densities[term.place] = replace(first, label=" plus ".join(labels), symbolic=total)
    yield from densities.values()
