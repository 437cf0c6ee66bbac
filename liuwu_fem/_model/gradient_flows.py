"""Which models are gradient flows, of the form that schemes with linear steps are written for."""

from collections.abc import Iterator

from .._symbolic.regions import regions_in
from . import kinds
from .lowered import FieldSpec, LoweredModel


def _label(field: FieldSpec) -> str:
    return field.name if field.integral else f"field.{field.name}"


def beyond_gradient_flow(lowered: LoweredModel) -> Iterator[str]:
    """Name each field and term that is outside Bᵀw = A u + N(u) + g and B u_t = −D w − K u + f.

    Here N acts node by node, and K is the convection by a given velocity.
    """
    for field in lowered.variables:
        if field.on == "global" or not field.has_potential:
            yield _label(field)
        elif field.capacity.value != 1:
            yield f"field.{field.name}.capacity"
    plain = kinds.QuadraticEnergy | kinds.Dissipation | kinds.GivenVelocity | kinds.FixedValue
    for term in lowered.terms:
        if isinstance(term, kinds.LocalEnergy):
            if term.penalty:
                yield "the double-obstacle potential"
        elif isinstance(term, kinds.LocalRate):
            if term.is_reaction and not term.is_dormant:
                yield term.label
        elif isinstance(term, kinds.Diffusion):
            if lowered[term.fluxes[0].row].has_potential:
                yield term.label
        elif not isinstance(term, plain | kinds.Manufactured):
            yield term.label


def beyond_one_phase_field(lowered: LoweredModel) -> Iterator[str]:
    """The same, and each that is outside the Cahn-Hilliard model with its field on the wall."""
    first = lowered.variables[0]
    pair = {v.on: v for v in lowered.variables if v.family == first.name and v.has_potential}
    pair = pair if first.on == "bulk" else {}
    yield from (_label(v) for v in lowered.variables if v not in pair.values())
    yield from (lowered.label(f"field.{v.name}.on") for v in pair.values() if v.parts)
    if regions_in(formula for term in lowered.terms for formula in term.formulas):
        yield "inside"
    yield from beyond_gradient_flow(lowered)
    for term in lowered.terms:
        if isinstance(term, kinds.LocalEnergy) and not term.penalty:
            own = pair.get(term.place.on)  # only this field has a stabiliser on that side
            if term.density.variables - {*"xyzt"} - ({own.name, own.trace_of} if own else set()):
                yield term.label
        elif isinstance(term, kinds.FixedValue) or (
            isinstance(term, kinds.Dissipation) and term.is_general
        ):
            yield term.label


def beyond_fields(lowered: LoweredModel) -> Iterator[str]:
    """Name each term that evolves something beside the fields, or that is random."""
    others = kinds.ComputedVelocity | kinds.ThermalNoise
    return (term.label for term in lowered.terms if isinstance(term, others))
