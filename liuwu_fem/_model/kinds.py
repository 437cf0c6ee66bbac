"""The kinds of term from which every model is built.

With the fields u and their potentials w, the equations are

    Bᵀw = E′(u) + g        B u_t = −D(u) w − K(u) u − R(u, w) + f(u, w)

Energies add up to E. Dissipations add up to D, and diffusions to K. Local rates give f and g, and
general residuals give R. Convection and a flow add to K and f, and noise to f. The pairing B
follows from the fields alone.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import ufl

from .._symbolic.expression import Expression, expression
from .._symbolic.form_domain import FormDomain, Function

Side: TypeAlias = Literal["bulk", "wall"]
Functions: TypeAlias = Mapping[str, Function]
"""UFL functions by name: those of fields and potentials, and the time as "t"."""
Functional: TypeAlias = Callable[[FormDomain, Functions], ufl.Form]
"""A function that takes a domain and the unknowns, and returns a form."""
WeakForm: TypeAlias = Callable[[FormDomain, Functions, Functions], ufl.Form]
"""A function that takes a domain, the unknowns and the test functions, and returns a form."""


@dataclass(frozen=True)
class Place:
    """Where a term acts: the bulk, some `parts` of the boundary, or the wall `without` some."""

    on: Side
    parts: tuple[str, ...] = ()
    without: tuple[str, ...] = ()


@dataclass(frozen=True)
class Term:
    label: str  # as messages name it


@dataclass(frozen=True)
class QuadraticEnergy(Term):
    """Half of a constant symmetric form a(u, u), which depends on gradients alone."""

    on: Side
    form: WeakForm


@dataclass(frozen=True)
class LocalEnergy(Term):
    """The integral of a formula of the fields, the position and the time."""

    place: Place
    density: Expression
    penalty: float | None = None
    """The stiffness of the springs that hold its one field within ±1, if it has such obstacles."""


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
    """

    label: str
    on: Side
    formula: Expression
    floor: float | None = 0.0
    wall_floor: float = field(default=0.0, kw_only=True)
    is_diffusivity: bool = field(default=False, kw_only=True)


@dataclass(frozen=True)
class Transport(Term):
    """A bilinear form that moves the fields.

    The form is given its `coefficients` in the same mapping as the unknowns, under their keys.
    """

    form: WeakForm
    coefficients: Mapping[str, Coefficient] = field(default_factory=dict)


@dataclass(frozen=True)
class Claim:
    """A promise that the sum of some fields' masses is conserved, and what to say if it is not."""

    fields: tuple[str, ...]
    complaint: str


@dataclass(frozen=True)
class Dissipation(Transport):
    """A symmetric form of the potentials that is never negative."""

    matrix: Mapping[tuple[str, str], str] = field(default_factory=dict)
    """If the coefficients are a matrix over fields, the key of each entry."""
    claims: tuple[Claim, ...] = ()
    is_proven: bool = True
    """False for a user's form, whose symmetry and sign a run must test."""


@dataclass(frozen=True)
class Diffusion(Transport):
    """A bilinear form that acts on the fields themselves, and not on their potentials."""


@dataclass(frozen=True)
class LocalRate(Term):
    """A rate at the nodes. Each equation that `changes` names gets its multiple of that rate."""

    place: Place
    rate: Expression
    changes: Mapping[str, float]
    is_reaction: bool = True
    """False for a source, which does not count against a quantity being called conserved."""


@dataclass(frozen=True)
class GeneralResidual(Term):
    """Any form that is linear in the test functions. UFL differentiates it."""

    form: WeakForm


@dataclass(frozen=True)
class GivenVelocity(Term):
    """A velocity that carries every field, as a formula for each axis.

    Attributes:
        inflow: for some parts of the boundary, the values of bulk fields that enter there.
    """

    velocity: tuple[Expression, ...]
    wall_velocity: tuple[Expression, ...] | None
    inflow: Mapping[str, Mapping[str, Expression]]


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
