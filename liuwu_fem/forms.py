"""The weak form of a model, as functions that return UFL forms.

Let u hold the fields, w their chemical potentials and v the test functions, and let E be the
energy. A model then consists of two equations, which hold for every v:

    pairing(w, v) = E′(u)[v]        pairing(∂t u, v) = −dissipation(w, v)

Each form is a sum of the same terms that a simulation solves. For a `Model`, give each of u, w and
v as a pair of a bulk function and a wall function, such as `ufl.TrialFunctions(domain.space)` or
(φ, ψ). For `Equations`, give a mapping from names to functions, which may also give the time as
"t".

In the formulas, Ω is the bulk and Γ is the wall, and (a, b)Ω is the integral of a b over Ω. A
subscript Γ marks a function or a gradient on the wall. `Model` defines the other symbols.

Assemble the forms with `domain.integral`, `domain.vector` and `domain.matrix`. Terms with no
gradient are integrated by their values at the vertices, which makes the discrete energy law exact.

A flow adds `convection` to the equations of the fields. It also has a momentum balance, in which
the sum of `inertia`, `viscous_stress`, `pressure_gradient`, `friction` and `open_side` equals the
forces on the fluid. In those five, v is the velocity and z is its test function.
"""

from collections.abc import Mapping, Sequence
from typing import NoReturn, TypeAlias

import ufl

from ._base.errors import InputError
from ._model import kinds
from ._model import weak_forms as _weak_forms
from ._model.equations import Equations, lowered_model
from ._model.lowered import FieldSpec, LoweredModel
from ._model.matrices import greatest_value
from ._model.weak_forms import (
    friction,
    kinetic_energy,
    lumped,
    pressure_gradient,
    share_of_side,
    surface_gradient,
    total,
    viscous_stress,
)
from ._presets.cahn_hilliard import Model
from ._symbolic.calculus import GRADIENT, fields_under, split_name
from ._symbolic.expression import Expression, variable
from ._symbolic.form_domain import FormDomain, Function
from ._symbolic.ufl_bridge import to_ufl
from ._symbolic.wells import Graph

__all__ = [
    "bulk_energy",
    "convection",
    "dissipation",
    "energy",
    "friction",
    "inertia",
    "kinetic_energy",
    "open_side",
    "pairing",
    "pressure_gradient",
    "stiffness",
    "surface_gradient",
    "viscous_stress",
    "wall_energy",
]

_Fields: TypeAlias = Sequence[Function] | kinds.Functions


class _Given(dict[str, Function]):
    def __missing__(self, name: str) -> NoReturn:
        raise InputError(f"this form needs {name!r}. Give the functions in a mapping, by name.")


def _named(domain: FormDomain, given: _Fields, names: Sequence[str]) -> _Given:
    functions = given if isinstance(given, Mapping) else dict(zip(names, given, strict=False))
    return _Given({"t": domain.constant(0.0), **functions})


def pairing(domain: FormDomain, u: Sequence[Function], v: Sequence[Function]) -> ufl.Form:
    """The inner product over the bulk and the wall, (u, v)Ω + (uΓ, vΓ)Γ.

    Each of `u` and `v` is a pair of a bulk function and a wall function. With trial and test
    functions, the form gives the lumped mass matrix.
    """
    if isinstance(u, Mapping) or isinstance(v, Mapping):
        raise InputError("pairing takes two pairs of a bulk and a wall function, not mappings.")
    return u[0] * v[0] * domain.dx_vertex + u[1] * v[1] * domain.ds


def stiffness(domain: FormDomain, model: Model | Equations, u: _Fields, v: _Fields) -> ufl.Form:
    """The second derivative of the gradient energy, ε (∇φ, ∇v)Ω + δκ (∇Γ ψ, ∇Γ vΓ)Γ.

    Here `u` is (φ, ψ). With Robin coupling, the form includes the second derivative of the
    coupling's energy.
    """
    lowered = lowered_model(model)
    u, v = (_named(domain, given, lowered.names) for given in (u, v))
    terms = (term for term in lowered.terms if isinstance(term, kinds.QuadraticEnergy))
    return total([_weak_forms.stiffness(domain, term, u, v) for term in terms])


def _variables(
    domain: FormDomain, lowered: LoweredModel, formula: Expression, u: kinds.Functions
) -> dict[str, Function]:
    """The function or the gradient's component for each variable of a formula."""
    found = {}
    for name in sorted(formula.variables - set("xyz")):
        operator, own = split_name(name)
        found[name] = u[own]
        if operator:
            is_along = lowered[own].on == "wall"
            gradient = surface_gradient(domain, u[own]) if is_along else ufl.grad(u[own])
            found[name] = [*gradient, *[domain.constant(0.0)] * 2][GRADIENT.index(operator)]
    return found


def _energy(
    domain: FormDomain, lowered: LoweredModel, u: kinds.Functions, on: kinds.Side
) -> ufl.Form:
    forms = []
    for term in lowered.terms:
        if isinstance(term, kinds.QuadraticEnergy) and term.place.on == on:
            forms.append(0.5 * _weak_forms.stiffness(domain, term, u, u))
        elif isinstance(term, kinds.LocalEnergy) and term.place.on == on:
            used = _variables(domain, lowered, term.density, u)
            forms.append(to_ufl(term.density, domain, used) * lumped(domain, term.place))
        elif isinstance(term, kinds.CellEnergy) and term.place.on == on:
            density = term.symbolic.bound
            integrand = to_ufl(density, domain, _variables(domain, lowered, density, u))
            forms.append(
                integrand
                * (
                    domain.dx(degree=1)
                    if on == "bulk" and domain.degree == 1
                    else lumped(domain, term.place)
                )
            )
        elif isinstance(term, kinds.ElasticEnergy) and on == "bulk":
            raise InputError(f"{term.label} takes a solve, and so has no form. Use state.energy.")
        elif isinstance(term, kinds.GeneralEnergy):
            forms.append(share_of_side(domain, term.form(domain, u), on))
    return total(forms)


def bulk_energy(
    domain: FormDomain, model: Model | Equations, phi: Function | kinds.Functions
) -> ufl.Form:
    """The energy in the bulk, which for a `Model` is ∫Ω ε/2 |∇φ|² + F(φ)/ε.

    `phi` is the function φ, or a mapping that gives each field by its name.
    """
    u = _named(domain, phi if isinstance(phi, Mapping) else [phi], ["phi"])
    return _energy(domain, lowered_model(model), u, "bulk")


def wall_energy(
    domain: FormDomain, model: Model | Equations, psi: Function | kinds.Functions
) -> ufl.Form:
    """The energy on the wall, which for a `Model` is ∫Γ δκ/2 |∇Γ ψ|² + G(ψ)/δ.

    `psi` is the function ψ, or a mapping that gives each field by its name. Robin coupling adds ∫Γ
    (αψ − φ)²/(2K), so it needs a mapping with both "phi" and "psi".
    """
    u = _named(domain, psi if isinstance(psi, Mapping) else [psi], ["psi"])
    return _energy(domain, lowered_model(model), u, "wall")


def energy(domain: FormDomain, model: Model | Equations, u: _Fields) -> ufl.Form:
    """The whole energy of the fields u = (φ, ψ): the sum of `bulk_energy` and `wall_energy`."""
    functions = _named(domain, u, lowered_model(model).names)
    return bulk_energy(domain, model, functions) + wall_energy(domain, model, functions)


def convection(
    domain: FormDomain,
    model: Model | Equations,
    velocity: Sequence[Function],
    u: _Fields,
    v: _Fields,
) -> ufl.Form:
    """The term that a velocity adds to the right side of the equations of the fields.

    For a velocity a, the fields u = (φ, ψ) and the test functions v, it is

        (φ a, ∇v)Ω + (ψ aΓ, ∇Γ vΓ)Γ

    `velocity` is the pair of a, a vector in the bulk, and aΓ, a vector on the wall's mesh. It may
    also hold a alone. To get the force on the fluid, give the velocity's test functions as
    `velocity` and the chemical potentials as `v`. The form is then −1/λ times that force, where λ
    is the ratio of the flow's tension to the tension that the energy gives an interface.
    """
    lowered = lowered_model(model)
    u, v = (_named(domain, given, lowered.names) for given in (u, v))
    in_bulk, *along = velocity
    on_wall = {f.name: own for own in along for f in lowered.variables if f.on == "wall"}
    if along and lowered.sectors:
        raise InputError("convection takes no wall with several laws. Leave out its velocity.")
    return _weak_forms.convection_of_all(domain, lowered, in_bulk, on_wall, u, v)


def inertia(
    domain: FormDomain,
    density: Function,
    density_rate: Function,
    flux: Function,
    v: Function,
    v_rate: Function,
    z: Function,
) -> ufl.Form:
    """The inertia of the fluid, (ρ ∂t v + (m·∇)v + ½ ρ (∇·v) v, z).

    It is 0 for a uniform stream, whatever the density and the flux are. The last term is Temam's,
    and is 0 for the exact flow. With z = v, the form is the rate of change of the kinetic energy in
    a closed vessel, as far as ρ and m obey the balance of mass.

    Args:
        domain: the domain.
        density: ρ.
        density_rate: ∂t ρ. It does not enter this form, so 0 will do.
        flux: m, the flux of mass. It is ρ v if the phases have the same density.
        v: the velocity.
        v_rate: its time derivative, ∂t v.
        z: the test function.
    """
    return _weak_forms.inertia(domain, density, flux, v, v, v_rate, z)


def open_side(
    domain: FormDomain,
    viscosity: Function,
    flux: Function,
    v: Function,
    z: Function,
    measure: ufl.Measure,
) -> ufl.Form:
    """The term −(η ∇vᵀ n, z) on the open part of the boundary that `measure` covers.

    With it, the velocity has no normal derivative there, so a developed flow leaves undisturbed.
    `flux`, the flux of mass, does not enter, since `inertia` needs no term on the boundary.
    """
    return _weak_forms.open_side(domain, viscosity, v, z, measure)


def _likely_range(
    domain: FormDomain, lowered: LoweredModel, field: FieldSpec, u: kinds.Functions
) -> tuple[float, float]:
    """The span of the wells of a field's family, and of the present values of its bulk field."""
    name = field.family
    own = u[name].x.array if hasattr(u.get(name), "x") else []
    values = [
        v for ends in domain.comm.allgather([min(own), max(own)] if len(own) else []) for v in ends
    ]
    for term in lowered.terms:
        if isinstance(term, kinds.LocalEnergy) and term.density.variables - {*"xyzt"} == {name}:
            density = term.density.substitute({name: variable("u"), **dict.fromkeys("xyzt", 0.0)})
            values += Graph(density, values).wells
    scaled = [value / field.alpha for value in values or [0.0]]
    return min(scaled), max(scaled)


def _coefficient(
    domain: FormDomain,
    lowered: LoweredModel,
    term: kinds.Transport,
    coefficient: kinds.Coefficient,
    u: kinds.Functions,
) -> Function:
    formula = coefficient.formula
    if not fields_under(formula) <= {*u, *"xyz"}:
        raise TypeError("these mobilities depend on the field: pass u=(phi, psi)")
    is_along_wall = term.place.on == "wall" and domain.wall_mesh.topology.dim > 0
    known = _variables(domain, lowered, formula, u)
    value, size = to_ufl(formula, domain, known, domain.wall_mesh if is_along_wall else None), 0.0
    if formula.is_number or coefficient.floor is None:
        return value
    if coefficient.floor:
        ranges = {v.name: _likely_range(domain, lowered, v, u) for v in lowered.named}
        ranges |= dict.fromkeys(known.keys() - {"t", *ranges}, (-1.0, 1.0))
        time = float(getattr(u["t"], "value", u["t"]))
        size = greatest_value(formula, ranges, domain.mesh.geometry.x.T, time)
    floor = coefficient.floor * max(domain.comm.allgather(size))
    return ufl.max_value(value, domain.constant(floor))


def dissipation(
    domain: FormDomain, model: Model | Equations, w: _Fields, v: _Fields, u: _Fields | None = None
) -> ufl.Form:
    """The form d(w, v), through which the chemical potentials w = (μ, μΓ) move the fields.

    It is (m ∇μ, ∇v)Ω for the mobility m, plus the term of the wall's law. The energy falls at the
    rate d(w, w). If a mobility depends on the fields, give those as u = (φ, ψ).

    On a wall with several laws, each law has its own potential and its own test function. A mapping
    may give them in `w` as "mu_wall.0", "mu_wall.1" and so on, and in `v` as "psi.0", "psi.1" and
    so on. For any that it leaves out, the function of the whole wall is used.
    """
    lowered = lowered_model(model)
    known = _named(domain, w, [field.potential for field in lowered.variables])
    known |= _named(domain, u or (), lowered.names)
    tests, forms = _named(domain, v, lowered.names), []
    for name, sector in lowered.sectors.items():
        whole = lowered[sector.whole]
        given, key = (tests, whole.name) if name == sector.name else (known, whole.potential)
        if name not in given:
            given[name] = given[key]
    for term in lowered.terms:
        if isinstance(term, kinds.Dissipation):
            values = {
                k: _coefficient(domain, lowered, term, c, known)
                for k, c in term.coefficients.items()
            }
            forms.append(_weak_forms.transport(domain, term, _Given(known | values), tests))
    return total(forms)
