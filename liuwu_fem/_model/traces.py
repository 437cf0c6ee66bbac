"""The ties and the sectors of a trace, and the terms that join it to its bulk field."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import ufl

from .._base.errors import InputError, Mistakes, brief, choose
from .._symbolic.expression import Expression, expression, variable
from .._symbolic.form_domain import FormDomain
from .._symbolic.intervals import Interval
from .._symbolic.regions import regions_in, with_regions
from .._symbolic.structure import curved_part, is_positive
from .._symbolic.wells import Graph
from . import kinds
from .fields import Field
from .kinds import Coefficient, Jump, Place
from .laws import Exchange, FieldLaws, FormLaw, Law, two_numbers
from .lowered import FieldSpec, LoweredModel

# Where a mobility vanishes at a node of the wall, nothing divides the force there between μ and μΓ.
# So at those nodes alone it keeps this share of its size. With less, Newton's method fails.
_LEAST_AT_WALL = 1e-6


def coupled(given: Field, lowered: LoweredModel, mistakes: Mistakes) -> FieldSpec:
    """A field with the bulk field that its `trace_of` names, and with its `coupling` to that."""
    own, label = lowered[given.name], f"field.{given.name[:60]}"
    K, alpha = 0.0, 1.0
    with mistakes.noted(f"{label}.coupling: "):
        if given.coupling is not None and given.trace_of is None:
            raise InputError(f"{brief(given.coupling)} needs a bulk field to hold. Give trace_of.")
        if given.coupling is not None:
            K, ratio = two_numbers(given.coupling, ("K", "alpha"), lowered.symbols)
            if not ratio:
                raise InputError("alpha must not be 0. To part the two fields, use K = inf.")
            alpha = ratio
    if given.trace_of is None:
        return own
    with mistakes.noted(f"{label}.trace_of: "):
        bulk = choose(given.trace_of, lowered.names, "field")
        if own.on != "wall":
            raise InputError(f'a trace is on the wall, not {brief(given.on)}. Set on = "wall".')
        if lowered[bulk].on != "bulk":
            where = "on the wall itself" if lowered[bulk].on == "wall" else "global"
            raise InputError(f"{bulk} is {where}. Name a field in the bulk.")
        for other in (v.name for v in lowered.variables if v.bulk == bulk):
            raise InputError(f"{other} is the trace of {bulk} already. Keep one.")
        return replace(own, bulk=bulk, trace_of=None if K else bulk, alpha=alpha, compliance=K)
    return own


def _under(field: FieldSpec, law: Law) -> FieldSpec:
    beta = law.exchange.beta if law.exchange and not law.is_static else 1.0
    return replace(field, tie=law.tie, weight=1 / beta, is_density=law.is_density)


def _with_sectors(field: FieldSpec, laws: FieldLaws) -> FieldSpec:
    """Divide the wall into sectors: parts whose laws are of one kind share one potential."""
    distinct, number_on = {laws.usual.kind: laws.usual}, {}
    for part, law in sorted(laws.parts.items()):  # a resumed run must number them alike
        distinct.setdefault(law.kind, law)
        number_on[part] = [*distinct].index(law.kind)
    if len(distinct) == 1:
        return _under(field, laws.usual)
    sectors, others = [], tuple(part for part, n in number_on.items() if n)
    for i, law in enumerate(distinct.values()):
        own = tuple(part for part, n in number_on.items() if n == i)
        sector = replace(
            _under(field, law),
            name=f"{field.name}.{i}",
            potential=f"{field.potential}.{i}",
            mass=f"{field.mass}.{i}",
            sector_of=field.name,
            extent=Place("wall", own) if i else Place("wall", without=others),
        )
        sectors.append(sector)
    is_static = all(sector.tie == "zero" for sector in sectors)
    return replace(field, tie="zero" if is_static else "free", sectors=tuple(sectors))


def tied(field: FieldSpec, laws: FieldLaws, diffuses: bool, is_driven: bool) -> FieldSpec:
    """Settle how the balance of a coupled wall field is tied to that of its bulk field.

    Args:
        diffuses: whether that bulk field has a diffusion.
        is_driven: whether its potential moves it. If not, the two balances are added.
    """
    every, name = [laws.usual, *laws.parts.values()], field.bulk
    if not is_driven and (diffuses or not all(law.is_static for law in every)):
        is_apart = (law.is_static or (law.exchange and law.tie != "tied") for law in every)
        if field.compliance or any(is_apart) or laws.places("exchange"):
            raise InputError(
                f"a coupling, an exchange and a static wall act through the potential of {name}, "
                f"which has no mobility or relaxation. Give it one, or join the fields by a "
                'reaction with on = "wall" in place of trace_of.'
            )
        beta = laws.usual.exchange.beta if laws.usual.exchange else 1.0
        return replace(field, tie="tied", weight=1 / beta, is_density=laws.usual.is_density)
    if diffuses and laws.usual.exchange is None and not laws.usual.is_static:
        raise InputError(
            f"{name} both diffuses and follows its potential, so it is unclear whether the wall "
            "gains what the bulk loses. Give exchange = { L = 0 } if it does, or { L = inf }."
        )
    if field.compliance and any(law.tie == "zero" for law in every):
        raise InputError(
            f"a coupling with K > 0 cannot go with a static wall, since {field.name} would have no "
            "law of motion. Give it a large relaxation, or use K = 0."
        )
    return _with_sectors(field, laws)


def coupling_energy(field: FieldSpec, label: str) -> Iterator[kinds.QuadraticEnergy]:
    """Yield the energy ∫Γ (αv − u)²/(2K), unless K is 0 or infinite."""
    if field.bulk and 0 < field.compliance < math.inf:
        pair, weight = (field.name, field.bulk), 1 / field.compliance
        yield kinds.QuadraticEnergy(
            label, Place("wall"), jump=Jump(pair, pair, field.alpha, weight)
        )


def exchange_jump(own: FieldSpec, bulk: FieldSpec, exchange: Exchange) -> Jump | None:
    """The dissipation ∫Γ (β μΓ − μ)²/L, unless L is 0 or infinite."""
    if not 0 < exchange.L < math.inf:
        return None
    rows, columns = (own.name, bulk.name), (own.potential, bulk.potential)
    return Jump(rows, columns, exchange.beta, 1 / exchange.L)


def form_dissipation(
    label: str, place: Place, own: FieldSpec, bulk: FieldSpec, law: FormLaw, mobility: Coefficient
) -> kinds.Dissipation:
    """The term of a law in UFL, with the claims about conservation that a run must test."""

    def form(domain: FormDomain, u: kinds.Functions, v: kinds.Functions) -> ufl.Form:
        potentials, tests = (u[bulk.potential], u[own.potential]), (v[bulk.name], v[own.name])
        return law.dissipation(domain, u["#mobility"], potentials, tests)

    complaint = (
        f"{label} does not conserve what it claims ({law.conserves!r}). "
        "Correct its conserves, its beta or its dissipation."
    )
    sums: dict[str, list[tuple[str, ...]]] = {
        "each": [(bulk.name,), (own.name,)],
        "sum": [(bulk.name, own.name)],
        "bulk": [(bulk.name,)],
    }
    claims = tuple(kinds.Claim(fields, complaint) for fields in sums[law.conserves])
    return kinds.Dissipation(label, place, {"#mobility": mobility}, form=form, claims=claims)


def _in_all_regions(formula: Expression) -> Expression:
    return with_regions(formula, dict.fromkeys(regions_in([formula]), 1.0))


def with_wall_floor(
    rate: Coefficient, field: FieldSpec, terms: Iterable[kinds.Term]
) -> Coefficient:
    """A rate of a coupled pair of fields, kept above 0 at the wall's nodes if it has to be.

    It has to be if μΓ is an unknown of its own, and the rate can be 0 where the energy is defined.
    """
    if rate.formula.is_number or all(own.tie != "free" for own in field.balances):
        return rate
    density = expression(0.0)
    for term in terms:
        if isinstance(term, kinds.LocalEnergy) and term.place.on == "bulk":
            curved = _in_all_regions(curved_part(term.density, field.family))
            curved = curved.substitute(dict.fromkeys("xyzt", 0.0))
            density += curved if curved.variables == {field.family} else 0.0
    with np.errstate(all="ignore"):
        low, high = Graph(density.substitute({field.family: variable("u")})).defined
        margin = 1e-15 * (high - low) if high - low < math.inf else 0.0
        inside = np.array([low + margin, high - margin])
        ranges = {field.family: inside, field.name: np.sort(inside / field.alpha)}
        known = {name: Interval.of(*ends) for name, ends in ranges.items()}
        if not regions_in([rate.formula]) and is_positive(rate.formula, known):
            return rate
    return replace(rate, wall_floor=_LEAST_AT_WALL)
