"""A manufactured solution: its formulas for every unknown, and the fluxes that they give."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from .._base.errors import InputError, Mistakes, choose, require_mapping
from .._symbolic.calculus import GRADIENT, derivative_name
from .._symbolic.expression import Expression, Term, apply, expression
from .._symbolic.regions import regions_in
from . import kinds
from .gradient_flows import beyond_fields
from .kinds import Axes, Coefficient, Place
from .lowered import FieldSpec, LoweredModel
from .weak_forms import carried_fields

Exact: TypeAlias = Mapping[str, Expression]
Vector: TypeAlias = Sequence[Expression]
_ZERO = expression(0.0)


class ExactFlux(NamedTuple):
    """The form ∫ vector·∇v + scalar v over a place, for the test function v of a field.

    It adds to the force on that field if it `is_force`, and else to the loss of its balance.
    """

    row: str
    place: Place
    is_force: bool
    vector: Vector
    scalar: Expression = _ZERO


def gradient(formula: Expression) -> list[Expression]:
    return [formula.derivative(axis) for axis in "xyz"]


def inner(first: Vector, second: Vector) -> Expression:
    return sum((a * b for a, b in zip(first, second, strict=True)), _ZERO)


def along(vector: Vector, normal: Vector | None) -> list[Expression]:
    """The share of a vector that lies in a surface. With no normal it is the whole vector."""
    if normal is None:
        return [*vector]
    across = inner(vector, normal)
    return [own - across * n for own, n in zip(vector, normal, strict=True)]


def divergence(vector: Vector, dimension: int, normal: Vector | None = None) -> Expression:
    """The divergence of a vector, or that within a surface of its share along that."""
    own = along(vector, normal)[:dimension]
    return sum((along(gradient(part), normal)[a] for a, part in enumerate(own)), _ZERO)


class Fluxes:
    """Puts the exact formulas into the terms that have gradients.

    Args:
        normal: that of the wall, if it is known as a formula.
    """

    def __init__(
        self, lowered: LoweredModel, exact: Exact, dimension: int, normal: Vector | None = None
    ) -> None:
        self._lowered, self._exact, self._dimension, self._normal = (
            lowered,
            exact,
            dimension,
            normal,
        )

    def _gradient(self, name: str, place: Place) -> list[Expression]:
        whole = [*gradient(self._exact[name])[: self._dimension], _ZERO, _ZERO][:3]
        return along(whole, self._normal if place.on == "wall" else None)

    def at(self, formula: Expression, place: Place) -> Expression:
        """A formula of the fields and their gradients, as one of x, y, z and t."""
        known: dict[str, Term] = dict(self._exact)
        for name in self._exact:
            names = [derivative_name(operator, name) for operator in GRADIENT]
            if formula.uses(names):
                known |= dict(zip(names, self._gradient(name, place), strict=True))
        return formula.bound.substitute(known)

    def _product(self, factor: Term, name: str, axes: Axes, place: Place) -> list[Expression]:
        slopes = self._gradient(name, place)
        if not axes:
            return [factor * slope for slope in slopes]
        return [factor * slopes[axes[1]] if a == axes[0] else _ZERO for a in range(3)]

    def _value(self, own: Coefficient, place: Place) -> Expression:
        value = self.at(own.formula, place)
        return value if own.floor is None else apply("max", value, 0.0)

    def _carried(self, term: kinds.GivenVelocity) -> Iterator[ExactFlux]:
        for field in carried_fields(self._lowered):
            given = (field.on == "wall" and term.wall_velocity) or term.velocity
            velocity, place = [*given, _ZERO, _ZERO][:3], field.extent or field.place
            amount = field.capacity.value * self._exact[field.whole]
            if field.on == "bulk" or field.is_density:
                yield ExactFlux(field.name, place, False, [-amount * v for v in velocity])
            else:
                rate = field.capacity.value * inner(velocity, self._gradient(field.whole, place))
                yield ExactFlux(field.name, place, False, [_ZERO] * 3, rate)

    def _of_cell_energy(self, term: kinds.CellEnergy) -> Iterator[ExactFlux]:
        def slope(name: str) -> Expression:
            return self.at(term.slopes.get(name) or term.symbolic.derivative(name), term.place)

        for name in self._lowered.names:
            vector = [slope(derivative_name(operator, name)) for operator in GRADIENT]
            scalar = slope(name)
            if any(own.value != 0 for own in (*vector, scalar)):
                yield ExactFlux(name, term.place, True, vector, scalar)

    def of(self, term: kinds.Term) -> Iterator[ExactFlux]:
        """The fluxes of a term, apart from what acts node by node."""
        if isinstance(term, kinds.QuadraticEnergy):
            for (i, j, axes), k in term.gradient.items():
                yield ExactFlux(i, term.place, True, self._product(k, j, axes, term.place))
        elif isinstance(term, kinds.Transport):
            for row, column, key, _, axes in (f for f in term.fluxes if f.follows_gradient):
                m = self._value(term.coefficients[key], term.place)
                yield ExactFlux(row, term.place, False, self._product(m, column, axes, term.place))
        elif isinstance(term, kinds.NonlinearDiffusion):
            vector = [self.at(term.flux(axis), term.place) for axis in range(3)]
            yield ExactFlux(term.row, term.place, False, vector)
        elif isinstance(term, kinds.CellEnergy):
            yield from self._of_cell_energy(term)
        elif isinstance(term, kinds.GivenVelocity):
            yield from self._carried(term)


def _derived(lowered: LoweredModel, exact: Exact, field: FieldSpec) -> Expression:
    """The derivative of the energy by a field, as far as it is one smooth formula everywhere.

    On the wall that is the density's alone. The sources make up for whatever is left out.
    """
    fluxes, found = Fluxes(lowered, exact, 3), _ZERO
    energies = kinds.LocalEnergy | kinds.QuadraticEnergy | kinds.CellEnergy
    for term in (term for term in lowered.terms if isinstance(term, energies)):
        if term.place != Place(field.on) or regions_in(term.formulas):
            continue
        if isinstance(term, kinds.LocalEnergy):
            parts = [fluxes.at(term.density.derivative(field.name), term.place)]
        else:
            own = (f for f in fluxes.of(term) if f.row == field.name and field.on == "bulk")
            parts = [flux.scalar - divergence(flux.vector, 3) for flux in own]
        usable = {*"xyzt"} if field.on != "global" else {"t"}
        found = sum((part for part in parts if part.variables <= usable), found)
    return found


def _completed(lowered: LoweredModel, given: Exact) -> dict[str, Expression]:
    """A formula for each trace and each potential that has none."""
    exact = dict(given)
    for field in (field for field in lowered.named if field.name not in given):
        if field.family not in exact:
            raise InputError(f"exact.{field.name} is missing. Give each field its formula.")
        exact[field.name] = exact[field.family] / field.alpha
    fields = dict(exact)
    for field in (field for field in lowered.named if field.has_potential):
        for own in field.balances:
            if own.tie == "free":
                usual = given.get(field.potential) or _derived(lowered, fields, field)
            else:
                bulk = exact[lowered[field.family].potential]
                usual = own.weight * bulk if own.tie == "tied" else _ZERO
            exact.setdefault(own.potential, usual)
    return exact


def exact_formula(lowered: LoweredModel, given: object, variables: str = "xyzt") -> Expression:
    """Read the formula that a user gives as an exact solution."""
    reason = "an exact solution may use only x, y, z and t. Write it out."
    return lowered.given_formula(given, variables, reason)


def manufacture(lowered: LoweredModel, given: Mapping[str, float | str]) -> LoweredModel:
    """The model whose sources and fixed values make some formulas its solution."""
    require_mapping("manufactured", given, '{"phi": "x*y*exp(-t)"}')
    if names := ", ".join(beyond_fields(lowered)):
        raise InputError(
            f"no solution can be manufactured with {names}. Compare with a finer run instead."
        )
    formulas = {}
    with Mistakes() as mistakes:
        for key, text in given.items():
            with mistakes.noted(f"exact.{str(key)[:70]}: "):
                name = choose(key, lowered.equations, "field or potential")
                variables = "t" if lowered[name].on == "global" else "xyzt"
                formulas[name] = exact_formula(lowered, text, variables)
    return solved_by(lowered, _completed(lowered, formulas))


def solved_by(lowered: LoweredModel, exact: Exact) -> LoweredModel:
    """The same, for a formula of every unknown."""

    def restated(term: kinds.Term) -> kinds.Term:
        if isinstance(term, kinds.FixedValue):
            own = exact.get(term.name) or exact[lowered[term.name].balances[0].potential]
            return replace(term, symbolic=own)
        return term

    terms = (restated(t) for t in lowered.terms if not isinstance(t, kinds.Manufactured))
    return replace(lowered, terms=(*terms, kinds.Manufactured("exact", exact)))


def exact_of(lowered: LoweredModel) -> Exact:
    """The formulas of a manufactured solution, if the model has one."""
    return next((term.exact for term in lowered.of_kind(kinds.Manufactured)), {})
