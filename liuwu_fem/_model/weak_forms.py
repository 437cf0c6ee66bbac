"""The weak forms of all the terms in UFL: energies, fluxes, convection and the momentum balance.

Convection is a term on the right of each field's equation. Its velocity may be any UFL vector. With
a test function in its place, and the potentials as `v`, it gives the work done on the fluid.

Each form of the momentum balance is a term on its left. There v is the velocity, and z is its test.
"""

from collections.abc import Iterable, Sequence
from typing import cast

import ufl

from .._symbolic.form_domain import FormDomain, Function
from .kinds import Axes, Functions, Place, QuadraticEnergy, Side, Transport
from .lowered import FieldSpec, LoweredModel

_DEGREE = 5  # of the Gauss rule, which is then exact for ρ|v|²


def surface_gradient(domain: FormDomain, f: Function) -> Function:
    """The gradient ∇Γ f along the wall, for use in an integral over `domain.ds`.

    `f` is a scalar function on the bulk or on the wall.
    """
    gradient, wall = ufl.grad(f), domain.wall_mesh.ufl_domain()
    if wall in ufl.domain.extract_domains(f):
        if not wall.topological_dimension:
            return ufl.zero(*gradient.ufl_shape)
        # Even here: UFL takes the gradient of x for the identity on any mesh.
        return ufl.Jacobian(wall) * ufl.JacobianInverse(wall) * gradient
    return gradient - ufl.dot(gradient, domain.normal) * domain.normal


def lumped(domain: FormDomain, place: Place) -> ufl.Measure:
    """The measure of a place, with the rule at the nodes."""
    return (
        domain.dx_vertex if place.on == "bulk" else domain.ds(*place.parts, without=place.without)
    )


def total(forms: list[ufl.Form]) -> ufl.Form:
    return sum(forms, start=ufl.Form([]))


def share_of_side(domain: FormDomain, form: ufl.Form, on: Side) -> ufl.Form:
    """Select a form's integrals over the bulk's cells for "bulk", or all the others for "wall"."""
    bulk = domain.mesh.ufl_domain()
    return ufl.Form(
        [
            integral
            for integral in form.integrals()
            if (integral.integral_type() == "cell" and integral.ufl_domain() == bulk)
            == (on == "bulk")
        ]
    )


def _product(first: Function, second: Function, axes: Axes) -> Function:
    """The inner product of two gradients, or the product of one component of each."""
    return first[axes[1]] * second[axes[0]] if axes else ufl.inner(first, second)


def flux(
    m: Function, w: Function, v: Function, follows_gradient: bool, axes: Axes = ()
) -> Function:
    """The integrand m ∇w·∇v, or else m w v."""
    return m * _product(ufl.grad(w), ufl.grad(v), axes) if follows_gradient else m * w * v


def jump(
    domain: FormDomain, ratio: float, weight: float, w: Sequence[Function], v: Sequence[Function]
) -> Function:
    """The integrand weight (ratio w₀ − w₁)(ratio v₀ − v₁), for pairs of wall and bulk functions."""
    factor = domain.constant(ratio)
    return domain.constant(weight) * (factor * w[0] - w[1]) * (factor * v[0] - v[1])


def _jumps(
    domain: FormDomain, term: QuadraticEnergy | Transport, u: Functions, v: Functions
) -> list[ufl.Form]:
    if term.jump is None:
        return []
    rows, columns, ratio, weight = term.jump
    functions = [u[name] for name in columns], [v[name] for name in rows]
    return [jump(domain, ratio, weight, *functions) * lumped(domain, term.place)]


def stiffness(domain: FormDomain, term: QuadraticEnergy, u: Functions, v: Functions) -> ufl.Form:
    """The second derivative of a quadratic energy, which is twice that energy for v = u."""
    in_bulk = term.place.on == "bulk"

    def gradient(f: Function) -> Function:
        return ufl.grad(f) if in_bulk else surface_gradient(domain, f)

    measure = lumped(domain, term.place)
    forms = [
        domain.constant(value) * _product(gradient(u[j]), gradient(v[i]), axes) * measure
        for (i, j, axes), value in term.gradient.items()
    ]
    return total(forms + _jumps(domain, term, u, v))


class _Restricted:
    """A domain whose wall measure covers one place alone."""

    def __init__(self, domain: FormDomain, place: Place) -> None:
        self._domain, self.ds = domain, lumped(domain, place)

    def __getattr__(self, name: str) -> object:
        return getattr(self._domain, name)


def transport(domain: FormDomain, term: Transport, u: Functions, v: Functions) -> ufl.Form:
    """The form of a dissipation or a diffusion. `u` has its coefficients too, under their keys."""
    if term.form is not None:
        here = domain if term.place.is_whole else cast(FormDomain, _Restricted(domain, term.place))
        return term.form(here, u, v)
    forms = [
        flux(u[key], u[column], v[row], follows_gradient, axes) * lumped(domain, term.place)
        for row, column, key, follows_gradient, axes in term.fluxes
    ]
    return total(forms + _jumps(domain, term, u, v))


def carried_fields(lowered: LoweredModel) -> list[FieldSpec]:
    """The fields and sectors that have an amount to carry. A trace on a static wall has none."""
    return [v for v in lowered.balances if v.tie != "zero" and v.on != "global" and v.has_rate]


def amount(domain: FormDomain, field: FieldSpec, u: Functions) -> Function:
    """A field times its capacity, which is a number wherever a velocity carries it."""
    capacity = field.capacity.value
    return u[field.whole] if capacity == 1 else domain.constant(capacity) * u[field.whole]


def _carrying(domain: FormDomain) -> ufl.Measure:
    """The rule for a velocity in the bulk. The nodes of linear elements are too few for that."""
    return domain.dx if domain.degree == 1 else domain.dx_vertex


def bulk_convection(
    domain: FormDomain, velocity: Function, held: Function, test: Function
) -> ufl.Form:
    """The convection (φ v, ∇ν)Ω of the field φ, which is `held`, for the test function ν."""
    return held * ufl.dot(velocity, ufl.grad(test)) * _carrying(domain)


def wall_convection(
    domain: FormDomain, velocity: Function, held: Function, test: Function, as_density: bool = True
) -> ufl.Form:
    """The convection of the field ψ, which is `held`, for functions on the wall's own mesh.

    For the test function η, it is (ψ v, ∇Γ η)Γ if ψ is a density, and −(v·∇Γ ψ, η)Γ otherwise.
    """
    measure = ufl.Measure("dx", domain.wall_mesh) if domain.degree == 1 else domain.ds
    if as_density:
        return held * ufl.dot(velocity, surface_gradient(domain, test)) * measure
    return -ufl.dot(velocity, surface_gradient(domain, held)) * test * measure


def boundary_convection(
    domain: FormDomain,
    velocity: Function,
    leaving: Function,
    entering: Function,
    test: Function,
    measure: ufl.Measure,
) -> ufl.Form:
    """The flux −(φ v·n, ν), in which φ is `leaving` at an outlet and `entering` at an inlet."""
    outward = ufl.dot(velocity, domain.normal)
    if entering is leaving:
        return -leaving * outward * test * measure
    flux = leaving * ufl.max_value(outward, 0) + entering * ufl.min_value(outward, 0)
    return -flux * test * measure


def convection_of_all(
    domain: FormDomain,
    lowered: LoweredModel,
    velocity: Function,
    wall_velocities: Functions,
    u: Functions,
    v: Functions,
) -> ufl.Form:
    """The terms of all the fields, in the bulk and along the wall.

    Each field or sector on the wall has its velocity by name, which is 0 outside the sector. A
    field with no function in `v` is left out.
    """
    forms = []
    for field in (field for field in carried_fields(lowered) if field.name in v):
        if field.on == "bulk":
            forms.append(bulk_convection(domain, velocity, amount(domain, field, u), v[field.name]))
        elif field.name in wall_velocities:
            functions = wall_velocities[field.name], amount(domain, field, u), v[field.name]
            forms.append(wall_convection(domain, *functions, as_density=field.is_density))
    return total(forms)


def cells(domain: FormDomain) -> ufl.Measure:
    """The bulk's measure for a flow. With one rule, inertia and kinetic energy agree exactly."""
    return domain.dx(degree=_DEGREE)


def kinetic_energy(domain: FormDomain, density: Function, v: Function) -> ufl.Form:
    """The kinetic energy ½ ∫ρ|v|² of a fluid with the density ρ and the velocity v."""
    return density / 2 * ufl.dot(v, v) * cells(domain)


def mass_flux(
    density: Function, v: Function, slope: Function, fluxes: Iterable[tuple[Function, Function]]
) -> Function:
    """The flux of mass, ρ v + J, in which J is the mass that diffusion carries.

    J is −`slope` times the sum of m ∇μ over `fluxes`, which are pairs of a mobility m and a
    potential μ. `slope` is the derivative of the density by the phase field, which is (ρ₊ − ρ₋)/2
    for wells at ±1.
    """
    flux = density * v
    for mobility, potential in fluxes:
        flux -= slope * mobility * ufl.grad(potential)
    return flux


def inertia(
    domain: FormDomain,
    density: Function,
    flux: Function,
    carrier: Function,
    v: Function,
    v_rate: Function,
    z: Function,
) -> ufl.Form:
    """The inertia in convective form, with Temam's term: (ρ ∂t v + (m·∇)v + ½ ρ (∇·a) v, z).

    m is the `flux` of mass, and a is the velocity in it, the `carrier`, which Oseen's matrix holds
    fixed. The form is 0 for a uniform stream, whatever ρ and m are. The last term is 0 for the
    exact flow. On a mesh, it keeps convection from changing the energy of a fluid of one density.
    """
    divergence = ufl.div(carrier)
    if domain.symmetry == "axial":
        divergence += carrier[0] / domain.x[0]
    force = density * (v_rate + divergence / 2 * v) + ufl.grad(v) * flux
    return ufl.dot(force, z) * cells(domain)


def viscous_stress(domain: FormDomain, viscosity: Function, v: Function, z: Function) -> ufl.Form:
    """The viscous term (2η Dv, Dz), where η is the viscosity and D the symmetric gradient.

    Under axial symmetry it includes the hoop stress.
    """
    work = ufl.inner(ufl.sym(ufl.grad(v)), ufl.grad(z))
    if domain.symmetry == "axial":
        work += v[0] * z[0] / domain.x[0] ** 2
    return 2 * viscosity * work * cells(domain)


def weight(domain: FormDomain, density: Function, gravity: Function, z: Function) -> ufl.Form:
    """The term −(ρ g, z) of gravity."""
    return -density * ufl.dot(gravity, z) * cells(domain)


def pressure_gradient(domain: FormDomain, p: Function, z: Function) -> ufl.Form:
    """The term (∇p, z) of the pressure p.

    Unlike the form −(p, ∇·z), it lets no fluid through the facets of a curved wall. For the
    constraint ∇·v = 0, give the pressure's test function as `p` and the velocity as `z`.
    """
    return ufl.dot(ufl.grad(p), z) * _carrying(domain)


def outward_flux(domain: FormDomain, f: Function, v: Function, measure: ufl.Measure) -> ufl.Form:
    """The integral of f v·n over the part of the boundary that `measure` covers."""
    return f * ufl.dot(v, domain.normal) * measure


def friction(coefficient: Function, slip: Function, z: Function, measure: ufl.Measure) -> ufl.Form:
    """The friction (η/ℓ)(v − U, z) of a fluid that slips along a wall.

    Args:
        coefficient: η/ℓ, the viscosity divided by the slip length.
        slip: v − U, the velocity of the fluid relative to that of the wall.
        z: the test function.
        measure: the measure of the part of the boundary on which the fluid slips.
    """
    return coefficient * ufl.dot(slip, z) * measure


def open_side(
    domain: FormDomain, viscosity: Function, v: Function, z: Function, measure: ufl.Measure
) -> ufl.Form:
    """The term −(η ∇vᵀ n, z), which `viscous_stress` needs on an open part of the boundary."""
    return -viscosity * ufl.dot(ufl.grad(v).T * domain.normal, z) * measure
