"""The weak forms of gradient energies, fluxes and jumps, in UFL."""

from collections.abc import Sequence
from typing import cast

import ufl

from .._symbolic.form_domain import FormDomain, Function
from .kinds import Functions, Place, QuadraticEnergy, Side, Transport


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
    """The measure of a place, with vertex quadrature."""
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


def flux(m: Function, w: Function, v: Function, follows_gradient: bool) -> Function:
    """The integrand m ∇w·∇v, or else m w v."""
    return m * ufl.inner(ufl.grad(w), ufl.grad(v)) if follows_gradient else m * w * v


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

    measure = domain.dx if in_bulk else lumped(domain, term.place)
    forms = [
        domain.constant(value) * ufl.inner(gradient(u[j]), gradient(v[i])) * measure
        for (i, j), value in term.gradient.items()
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
        flux(u[key], u[column], v[row], follows_gradient) * lumped(domain, term.place)
        for row, column, key, follows_gradient in term.fluxes
    ]
    return total(forms + _jumps(domain, term, u, v))
