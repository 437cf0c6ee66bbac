"""The momentum balance of a mixture, after Abels, Garcke and Grün, in UFL.

Each form is a term on the left of the balance. v is the velocity, and z its test function.
"""

from collections.abc import Iterable

import ufl

from .._symbolic.form_domain import FormDomain, Function

_DEGREE = 5  # of the Gauss rule, which is then exact for ρ|v|²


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
    return ufl.dot(ufl.grad(p), z) * domain.dx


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
