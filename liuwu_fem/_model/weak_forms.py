"""The usual terms of a field, in UFL: its gradient energy, and the ways in which it moves."""

from collections.abc import Mapping
from dataclasses import replace

import ufl

from .._symbolic.form_domain import FormDomain, Function
from .kinds import Coefficient, Diffusion, Dissipation, Functions, QuadraticEnergy, Side

Pair = tuple[str, str]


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


def lumped(domain: FormDomain, on: Side) -> ufl.Measure:
    """The measure of one side, with vertex quadrature."""
    return domain.dx_vertex if on == "bulk" else domain.ds


def along_gradients(
    domain: FormDomain, on: Side, m: Function, w: Function, v: Function
) -> ufl.Form:
    """∫ m ∇w·∇v."""
    return m * ufl.inner(ufl.grad(w), ufl.grad(v)) * lumped(domain, on)


def node_by_node(domain: FormDomain, on: Side, m: Function, w: Function, v: Function) -> ufl.Form:
    """∫ m w v."""
    return m * w * v * lumped(domain, on)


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


def gradient_energy(label: str, on: Side, k: Mapping[Pair, float]) -> QuadraticEnergy:
    """The term for the energy density ½ Σ k_ij ∇u_i·∇u_j."""

    def form(domain: FormDomain, u: Functions, v: Functions) -> ufl.Form:
        def gradient(f: Function) -> Function:
            return ufl.grad(f) if on == "bulk" else surface_gradient(domain, f)

        measure = domain.dx if on == "bulk" else domain.ds
        return total(
            [
                domain.constant(value) * ufl.inner(gradient(u[j]), gradient(v[i])) * measure
                for (i, j), value in k.items()
            ]
        )

    return QuadraticEnergy(label, on, form)


def conserved_flow(
    label: str, on: Side, m: Mapping[Pair, Coefficient], potentials: Mapping[str, str]
) -> Dissipation:
    """The term for ∂t u_i = Σ ∇·(m_ij ∇μ_j), with a symmetric matrix m of mobilities."""
    keys = {pair: f"#{min(pair)} {max(pair)}" for pair in m}

    def form(domain: FormDomain, u: Functions, v: Functions) -> ufl.Form:
        return total(
            [
                along_gradients(domain, on, u[key], u[potentials[j]], v[i])
                for (i, j), key in keys.items()
            ]
        )

    return Dissipation(label, form, {key: m[pair] for pair, key in keys.items()}, keys)


def relaxation(name: str, potential: str, rate: Coefficient) -> Dissipation:
    """The term for ∂t u = −L μ, where L is `rate`."""

    def form(domain: FormDomain, u: Functions, v: Functions) -> ufl.Form:
        return node_by_node(domain, rate.on, u["#rate"], u[potential], v[name])

    return Dissipation(rate.label, form, {"#rate": rate})


def diffusion(name: str, diffusivity: Coefficient) -> Diffusion:
    """The term for ∂t u = ∇·(D ∇u), where D is `diffusivity`."""

    def form(domain: FormDomain, u: Functions, v: Functions) -> ufl.Form:
        return along_gradients(domain, diffusivity.on, u["#diffusivity"], u[name], v[name])

    coefficient = replace(diffusivity, is_diffusivity=True)
    return Diffusion(diffusivity.label, form, {"#diffusivity": coefficient})
