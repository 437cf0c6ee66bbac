"""The last step of lowering: formulas with derivatives and integrals become terms of plain kinds.

An integral becomes a global field with no rate. A term in dt(…) goes to the mass matrix, and a term
of an energy that has a gradient is integrated over the cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._base.errors import InputError, Mistakes
from .._symbolic.calculus import (
    GRADIENT,
    Integral,
    derivatives_in,
    integrals_in,
    split_name,
    split_terms,
)
from .._symbolic.expression import expression
from .._symbolic.structure import degrees
from . import kinds
from .kinds import Inertia, LocalRate, Place
from .lowered import FieldSpec, LoweredModel


def _defining(integral: Integral, label: str) -> Iterator[LocalRate]:
    """The rates whose sum is 0 where the field of an integral has its value."""
    place = Place("wall" if integral.on_wall else "bulk", integral.over)
    changes = {integral.name: 1.0}
    if integral.is_mean:
        yield LocalRate(label, place, integral.integrand - integral, changes)
    else:
        yield LocalRate(label, place, integral.integrand, changes)
        yield LocalRate(label, Place("global"), -integral, changes)


def with_integrals(
    lowered: LoweredModel, terms: Sequence[kinds.Term]
) -> tuple[LoweredModel, list[kinds.Term]]:
    """Add a field for each integral in some terms, and the terms that define it."""
    found: dict[str, tuple[Integral, str]] = {}
    for term in terms:
        for integral in (own for formula in term.formulas for own in integrals_in(formula)):
            found.setdefault(integral.name, (integral, term.label))
    fields = (
        FieldSpec(name, "global", f"#{name}", name, capacity=expression(0.0), integral=integral)
        for name, (integral, _) in found.items()
    )
    model = replace(lowered, variables=(*lowered.variables, *fields))
    return model, [*terms, *(rate for own in found.values() for rate in _defining(*own))]


def _without_rates(term: LocalRate) -> Iterator[kinds.Term]:
    names = derivatives_in(term.symbolic, ["dt"])
    if names and degrees(term.symbolic, names)[term.symbolic] > 1:
        raise InputError(
            f"{' and '.join(names)} may enter only linearly, as a term or times a factor. For any "
            "other use, give the rate a field of its own with capacity = 0."
        )
    for name in names:
        factor = term.symbolic.derivative(name)
        if factor.bound.value != 0:
            yield Inertia(term.label, term.place, factor, term.changes, split_name(name)[1])
    if (rest := term.symbolic.substitute(dict.fromkeys(names, 0.0))).value != 0 or not names:
        yield replace(term, symbolic=rest) if names else term


def _by_equation(lowered: LoweredModel, term: LocalRate) -> Iterator[LocalRate]:
    """A rate that changes both fields and potentials is stated once for each kind."""
    forces = {name: own for name, own in term.changes.items() if name != lowered[name].name}
    used = (split_name(name)[1] for name in sorted(term.symbolic.variables - set("xyzt")))
    for name in (name for name in used if forces and name != lowered[name].name):
        raise InputError(
            f"it changes the potential {min(forces)}, so it cannot use the potential {name}. "
            "Write it in terms of the fields."
        )
    for changes in (forces, {n: own for n, own in term.changes.items() if n not in forces}):
        if changes:
            yield replace(term, changes=changes)


def _plain(lowered: LoweredModel, term: kinds.Term) -> Iterator[kinds.Term]:
    if isinstance(term, LocalRate):
        yield from (each for own in _by_equation(lowered, term) for each in _without_rates(own))
    elif isinstance(term, kinds.LocalEnergy) and (names := derivatives_in(term.symbolic, GRADIENT)):
        in_cells, at_nodes = split_terms(term.symbolic, names)
        yield kinds.CellEnergy(term.label, term.place, in_cells)
        yield replace(term, symbolic=at_nodes)
    else:
        yield term


def split(
    lowered: LoweredModel, terms: Sequence[kinds.Term], mistakes: Mistakes
) -> list[kinds.Term]:
    found: list[kinds.Term] = []
    for term in terms:
        with mistakes.noted(f"{term.label}.rate: "):
            found += _plain(lowered, term)
    inertias = [term for term in found if isinstance(term, Inertia)]
    for term in inertias:
        own = {
            lowered[name].family for t in inertias if t.field == term.field for name in t.changes
        }
        field = lowered[term.field]
        if not (
            field.has_rate or lowered[field.trace_of or field.name].has_rate or field.family in own
        ):
            mistakes.add(
                f"{term.label}.rate: {term.field} has no capacity, so it has no rate. Give it one, "
                f"or remove dt({term.field})."
            )
    return found
