"""The weak form, in UFL:  pairing(w, v) = E′(φ)[v]  and  pairing(φ_t, ν) = −dissipation(w, ν).

A field is a pair of a bulk and a wall function, such as `ufl.TrialFunctions(domain.space)` or
(φ, ψ). The forms are assembled by `domain.integral`, `domain.vector` and `domain.matrix`.
Terms with no gradient use vertex quadrature, which makes the discrete energy law exact.
"""

from typing import Any

import ufl

from ._formulas.expression import Expression
from ._formulas.symbolic import to_ufl
from ._model import Model

__all__ = [
    "bulk_energy",
    "dissipation",
    "energy",
    "pairing",
    "stiffness",
    "surface_gradient",
    "wall_energy",
]


def surface_gradient(domain: Any, f: Any) -> Any:
    """∇Γ f under `domain.ds`, for a scalar f on the bulk or on the wall."""
    gradient, wall = ufl.grad(f), domain.wall_mesh.ufl_domain()
    if wall in ufl.domain.extract_domains(f):
        # Even here: UFL takes the gradient of x for the identity on any mesh.
        return ufl.Jacobian(wall) * ufl.JacobianInverse(wall) * gradient
    return gradient - ufl.dot(gradient, domain.normal) * domain.normal


def pairing(domain: Any, u: Any, v: Any) -> ufl.Form:
    """(u, v)Ω + (uΓ, vΓ)Γ."""
    return u[0] * v[0] * domain.dx_vertex + u[1] * v[1] * domain.ds


def _bulk_stiffness(domain: Any, model: Model, phi: Any, v: Any) -> ufl.Form:
    return domain.constant(model.epsilon) * ufl.inner(ufl.grad(phi), ufl.grad(v)) * domain.dx


def _wall_stiffness(domain: Any, model: Model, psi: Any, v: Any) -> ufl.Form:
    gradients = ufl.inner(surface_gradient(domain, psi), surface_gradient(domain, v))
    return domain.constant(model._terms.delta * model.kappa) * gradients * domain.ds


def stiffness(domain: Any, model: Model, u: Any, v: Any) -> ufl.Form:
    """ε (∇φ, ∇v)Ω + δκ (∇Γ ψ, ∇Γ vΓ)Γ: the second derivative of the gradient energy."""
    return _bulk_stiffness(domain, model, u[0], v[0]) + _wall_stiffness(domain, model, u[1], v[1])


def bulk_energy(domain: Any, model: Model, phi: Any) -> ufl.Form:
    """∫Ω ε/2 |∇φ|² + F(φ)/ε."""
    density = to_ufl(model._terms.bulk, domain, {"u": phi})
    return 0.5 * _bulk_stiffness(domain, model, phi, phi) + density * domain.dx_vertex


def _wall_densities(domain: Any, model: Model) -> list[tuple[Expression, Any]]:
    """Each G/δ, with the measure of the part of the wall on which it holds."""
    terms = model._terms
    named = [(density, domain.ds(name)) for name, density in terms.parts.items()]
    return [(terms.wall, domain.ds._without(terms.parts)), *named]


def wall_energy(domain: Any, model: Model, psi: Any) -> ufl.Form:
    """∫Γ δκ/2 |∇Γ ψ|² + G(ψ)/δ."""
    form = 0.5 * _wall_stiffness(domain, model, psi, psi)
    for density, ds in _wall_densities(domain, model):
        form += to_ufl(density, domain, {"u": psi}) * ds
    return form


def energy(domain: Any, model: Model, u: Any) -> ufl.Form:
    """The whole energy of u = (φ, ψ)."""
    return bulk_energy(domain, model, u[0]) + wall_energy(domain, model, u[1])


def dissipation(domain: Any, model: Model, w: Any, v: Any, u: Any = None) -> ufl.Form:
    """d(w, v) for w = (μ, μΓ). Mobilities that depend on the field need u = (φ, ψ)."""
    terms = model._terms
    if u is None and terms.mobility_follows_field:
        raise TypeError("these mobilities depend on the field: pass u=(phi, psi)")
    phi, psi = u or (None, None)
    mobilities = (
        to_ufl(terms.mobility, domain, {"u": phi}),
        to_ufl(terms.wall_mobility, domain, {"u": psi}),
    )
    return _dissipation(domain, model, mobilities, w, v)


def _dissipation(domain: Any, model: Model, mobilities: Any, w: Any, v: Any) -> ufl.Form:
    bulk = mobilities[0] * ufl.inner(ufl.grad(w[0]), ufl.grad(v[0])) * domain.dx_vertex
    return bulk + model.wall.dissipation(domain, mobilities[1], w, v)
