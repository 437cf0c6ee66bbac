"""The features of a model that some schemes and some other terms cannot take, by name."""

from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter

from .._base.errors import InputError
from .._symbolic.calculus import fields_under
from . import kinds
from .lowered import FieldSpec, LoweredModel

ROBIN_TIE = "a coupling with K > 0 on a wall that is gms or has L = 0"


def has_robin_tie(lowered: LoweredModel) -> bool:
    return any(v.compliance and v.tie == "tied" for v in lowered.balances)


def _shared(lowered: LoweredModel) -> set[str]:
    """The bulk fields that have two balances at the wall."""
    return {v.family for v in lowered.balances if v.trace_of and v.tie == "free"}


def _fluxes(lowered: LoweredModel, family: str) -> Iterator[tuple[str, bool]]:
    """What each flux of a family acts on, and whether it follows the gradient of that."""
    for term in lowered.terms:
        if isinstance(term, kinds.Transport) and term.form:
            yield lowered[family].potential, True
        elif isinstance(term, kinds.Transport):
            own = (flux for flux in term.fluxes if lowered[flux.row].family == family)
            yield from ((flux.column, flux.follows_gradient) for flux in own)
        elif isinstance(term, kinds.NonlinearDiffusion) and lowered[term.row].family == family:
            yield from ((column, True) for column in term.entries)


def has_mobility(lowered: LoweredModel, field: FieldSpec) -> bool:
    """Whether a field's potential reaches from one node to another, or from bulk to wall."""
    own = (name for name, follows in _fluxes(lowered, field.family) if follows)
    flows = any(name != lowered[name].name and lowered[name].family == field.family for name in own)
    return flows or field.family in _shared(lowered)


def is_supplied(lowered: LoweredModel, name: str) -> bool:
    """Whether a fixed value takes the place of a balance, so that an amount enters there.

    If not, it takes the place of the definition of the potential, and nothing enters.
    """
    field = lowered[name]
    if name != field.name or not field.has_potential:
        return True
    diffuses = any(follows for _, follows in _fluxes(lowered, field.family))
    is_idle = field.potential in lowered.idle_potentials
    return (diffuses or is_idle) and not has_mobility(lowered, field)


def rate_order(lowered: LoweredModel) -> list[str] | None:
    """The fields whose dt a rate uses, each after those that it needs, or None if there is none."""
    graph: dict[str, set[str]] = {}
    for term in lowered.of_kind(kinds.Inertia):
        for name in term.changes:
            graph.setdefault(lowered[name].root, set()).add(lowered[term.field].root)
    try:
        return [
            n
            for n in TopologicalSorter(graph).static_order()
            if any(n in s for s in graph.values())
        ]
    except CycleError:
        return None


def _implicit_inertia(lowered: LoweredModel) -> Iterator[str]:
    held = {lowered[term.name].family for term in lowered.of_kind(kinds.FixedValue)}
    for term in lowered.of_kind(kinds.Inertia):
        changed = [lowered[name] for name in term.changes]
        is_tangled = any(v.family in _shared(lowered) or not v.has_rate for v in changed)
        is_force = any(name != lowered[name].name for name in term.changes)
        if is_tangled or is_force or lowered[term.field].family in held or not rate_order(lowered):
            yield f"dt({term.field}) in {term.label}"


def _implicit_integrals(lowered: LoweredModel) -> Iterator[str]:
    """An integral of a potential is known too late, if the potentials in turn need it."""
    rates = [*lowered.of_kind(kinds.LocalRate)]
    forces = [t for t in rates if any(name != lowered[name].name for name in t.changes)]
    late: set[str] = set()
    for field in lowered.variables:
        if field.integral:
            used = fields_under(field.integral.integrand) - set("xyzt")
            if any(name in late or name != lowered[name].name for name in used):
                late.add(field.name)
                if _shared(lowered) or any(term.symbolic.uses([field.name]) for term in forces):
                    yield field.name


def implicit_only(lowered: LoweredModel) -> list[str]:
    """The features, other than `ROBIN_TIE`, that leave the fields with no explicit rate."""
    found = [*_implicit_inertia(lowered), *_implicit_integrals(lowered)]
    for field in (v for v in lowered.variables if not v.integral):
        if not (field.has_rate or field.trace_of):
            found.append(f"field.{field.name}, which has no capacity")
        elif field.capacity.value != 1 and field.family in _shared(lowered):
            found.append(f"the capacity of {field.name}, beside a wall with a potential of its own")
    for term in lowered.of_kind(kinds.FixedValue):
        field = lowered[term.name]
        if term.name != field.name or has_mobility(lowered, field):
            found.append(f"the fixed value of {term.name} on {term.part}")
    return [*dict.fromkeys(found)]


def without_rate(lowered: LoweredModel) -> list[str]:
    """All the features that leave the fields with no explicit rate."""
    return [ROBIN_TIE] * has_robin_tie(lowered) + implicit_only(lowered)


def beyond_plain_mass(lowered: LoweredModel) -> list[str]:
    """The features with which a field's mass matrix is not the plain one at every node."""
    found = [f"dt({term.field})" for term in lowered.of_kind(kinds.Inertia)]
    found += [f"boundary.{term.part}.value" for term in lowered.of_kind(kinds.FixedValue)]
    for field in lowered.variables:
        if field.on == "global":
            found.append(field.name if field.integral else f"the global field {field.name}")
        elif field.capacity.value != 1:
            found.append(f"field.{field.name}.capacity")
    return [*dict.fromkeys(found)]


def conflicts(lowered: LoweredModel) -> Iterator[str]:
    """Yield a message for each feature that cannot go with a velocity, noise or a Robin tie."""
    beyond = beyond_plain_mass(lowered)
    directed = [t.label for t in lowered.of_kind(kinds.CellEnergy)]
    directed += [
        t.label for t in lowered.of_kind(kinds.Dissipation) if any(f.axes for f in t.fluxes)
    ]
    directed += [t.label for t in lowered.of_kind(kinds.QuadraticEnergy) if t.has_tensor]
    solids = [term.label for term in lowered.of_kind(kinds.ElasticEnergy)]
    if solids and has_robin_tie(lowered):
        yield f"{solids[0]} cannot go with {ROBIN_TIE}. Give the wall a small L, or use K = 0."
    for flow in lowered.of_kind(kinds.ComputedVelocity):
        if names := [*beyond, *directed, *solids]:
            yield (
                f"{flow.label} cannot go with {', '.join(names)}. Give the velocity by "
                "convection, or remove that."
            )
    for noise in lowered.of_kind(kinds.ThermalNoise):
        if beyond:
            yield f"{noise.label} cannot go with {', '.join(beyond)}. Keep one."
    for velocity in lowered.of_kind(kinds.GivenVelocity):
        for field in (v for v in lowered.variables if not v.capacity.is_number):
            yield (
                f"{velocity.label} cannot carry {field.name}, whose capacity varies from place to "
                f"place. Give field.{field.name}.capacity a number."
            )
    tied = {v.family for v in lowered.balances if v.compliance and v.tie == "tied"}
    names = [v.name for v in lowered.variables if v.capacity.value != 1]
    names += [term.name for term in lowered.of_kind(kinds.FixedValue)]
    names += [name for term in lowered.of_kind(kinds.Inertia) for name in term.changes]
    for name in dict.fromkeys(name for name in names if lowered[name].family in tied):
        yield (
            f"{name} cannot have a capacity, a fixed value or a rate with dt beside {ROBIN_TIE}. "
            "Give the wall a small L, or use K = 0."
        )


def cross_diffusing(lowered: LoweredModel) -> set[str]:
    """The fields whose diffusion has an entry for another field, or for a potential."""
    pairs = [(f.row, f.column) for term in lowered.of_kind(kinds.Diffusion) for f in term.fluxes]
    pairs += [
        (t.row, name) for t in lowered.of_kind(kinds.NonlinearDiffusion) for name in t.entries
    ]
    return {row for row, column in pairs if row != column}


def _is_smoothed(lowered: LoweredModel, name: str) -> bool:
    family = lowered[name].family
    return any(lowered[column].family == family for column, _ in _fluxes(lowered, family))


def has_waves(lowered: LoweredModel) -> bool:
    """Whether a field follows another's gradient with no smoothing of its own, as in a wave."""
    return not all(_is_smoothed(lowered, row) for row in cross_diffusing(lowered))


def check_adapting_waves(lowered: LoweredModel, dimension: int) -> None:
    """Refuse a mesh that adapts to a wave. On a line, what a new mesh leaves behind stays small."""
    for row in sorted(cross_diffusing(lowered)) if dimension > 1 else ():
        names = [row, *(column for column, _ in _fluxes(lowered, lowered[row].family))]
        if all(lowered[name].has_rate and not _is_smoothed(lowered, name) for name in names):
            raise InputError(
                f"field.{row}.diffusion makes a wave, which cannot go with a mesh that adapts in "
                f"{dimension}D: each new mesh would leave short waves that never decay. Give "
                "domain.cells or domain.h, and no [adapt]."
            )


def check_degree(lowered: LoweredModel, degree: int) -> None:
    """Refuse the terms that elements of this degree do not serve."""
    most = {
        kinds.ThermalNoise: ("noise", 1),
        kinds.ElasticEnergy: ("elasticity", 1),
        kinds.ComputedVelocity: ("a flow", 2),
    }
    for kind, (name, highest) in most.items():
        if degree > highest and lowered.of_kind(kind):
            raise InputError(
                f"{name} cannot go with domain.degree = {degree}. Set that to {highest}, and take "
                "more cells."
            )
