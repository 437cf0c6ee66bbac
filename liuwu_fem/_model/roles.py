"""Which fields the terms tie together, and what a user has given that cannot have its effect."""

from collections.abc import Iterator, Sequence

from .._symbolic.calculus import GRADIENT, derivatives_in, fields_under, integrals_in, split_name
from .._symbolic.expression import Expression
from . import kinds
from .field_terms import FieldTerms
from .lowered import Caution, LoweredModel


def _used(formula: Expression) -> set[str]:
    """The fields and the potentials in a formula, in its derivatives and in its integrals."""
    return fields_under(formula).union(*(fields_under(i.integrand) for i in integrals_in(formula)))


class Roles:
    """The role that each field has in the terms of a model.

    Attributes:
        with_potential: the fields and the potentials that need a potential as an unknown.
    """

    def __init__(self, lowered: LoweredModel, own: FieldTerms, terms: Sequence[kinds.Term]) -> None:
        self._lowered = lowered
        densities = [term for term in terms if isinstance(term, kinds.LocalEnergy)]
        rates = [term for term in terms if isinstance(term, kinds.LocalRate)]
        self._densities = [term for term in densities if term.density.value != 0]
        self._rates = [term for term in rates if not term.is_dormant]
        in_density = {name for term in self._densities for name in _used(term.density)}
        solids = (term for term in terms if isinstance(term, kinds.ElasticEnergy))
        in_density.update(*(_used(own.bound) for term in solids for own in term.formulas))
        in_rate = {name for term in self._rates for name in _used(term.rate)}
        self._gradients = own.gradient_pairs
        self._has_gradient = {name for name, _ in self._gradients} | {
            split_name(name)[1]
            for term in self._densities
            for name in derivatives_in(term.density, GRADIENT)
        }
        self._in_energy = self._with_partners(in_density | self._has_gradient)
        followed = {
            flux.column for t in terms if isinstance(t, kinds.Diffusion) for flux in t.fluxes
        }
        followed.update(*(t.entries for t in terms if isinstance(t, kinds.NonlinearDiffusion)))
        used = {v.name for v in lowered.variables if v.potential in in_rate | followed}
        self._driven = self._with_partners(own.driven | used)
        changed = {name for term in rates for name in term.changes}
        fixed = {term.name for term in terms if isinstance(term, kinds.FixedValue)}
        self._forced = {v.name for v in lowered.variables if v.potential in changed}
        self._fixed = {v.name for v in lowered.variables if v.potential in fixed}
        may_use = {name for term in rates for name in _used(term.symbolic)} | changed | fixed
        self.with_potential = self._in_energy | self._driven | (may_use - {*lowered.names})

        involved = self._in_energy | self._driven | in_rate | own.diffusing | followed
        involved.update(*(term.changes for term in self._rates))
        transports = (t for t in terms if isinstance(t, kinds.Transport | kinds.NonlinearDiffusion))
        involved.update(*(_used(f.bound) for term in transports for f in term.formulas))
        if any(isinstance(term, kinds.GivenVelocity | kinds.ComputedVelocity) for term in terms):
            involved.update(lowered.names)
        self._involved = self._with_partners(involved)

        self._has_energy_form = any(isinstance(term, kinds.GeneralEnergy) for term in terms)
        self._has_moving_form = any(
            isinstance(term, kinds.GeneralResidual)
            or (isinstance(term, kinds.Dissipation) and term.is_general)
            for term in terms
        )

    def _with_partners(self, names: set[str]) -> set[str]:
        """Some fields, and those that are coupled to them at the wall."""
        families = {v.family for v in self._lowered.variables if v.name in names}
        return {v.name for v in self._lowered.variables if v.family in families}

    @property
    def idle_potentials(self) -> tuple[str, ...]:
        """The potentials that certainly move no field."""
        variables = () if self._has_moving_form else self._lowered.variables
        return tuple(v.potential for v in variables if v.name not in self._driven)

    def mistakes(self) -> Iterator[str]:
        """Yield a message for each reservoir with no effect, and each layer of just one cell."""
        for name in sorted(self._fixed - self._driven if not self._has_moving_form else ()):
            yield (
                f"{self._lowered[name].potential} has a fixed value, but nothing follows it. Give "
                f"field.{name} a mobility, or fix {name} itself."
            )
        if self._has_energy_form:
            return
        bare = {v.name for v in self._lowered.variables if v.on == "bulk"} & self._driven
        bare -= self._has_gradient
        is_known = self._lowered.places is not None  # else a part may yet turn out to be a region
        on_wall = (term for term in self._densities if term.place.on == "wall")
        for term in (term for term in on_wall if is_known or not term.place.parts):
            for name in sorted(term.density.variables & bare):
                yield (
                    f"{term.label} depends on {name}, which has no gradient energy, so its "
                    "layer at the wall would be one cell thick, and the result has no limit as "
                    f"the mesh is refined. Give field.{name} a gradient, or hold what is "
                    'adsorbed in a field with on = "wall", which a reaction fills.'
                )
        for field in (v for v in self._lowered.variables if v.bulk in bare):
            yield (
                f"field.{field.name} meets {field.bulk} at the wall through their potentials, but "
                f"{field.bulk} has no gradient energy, so its layer there would be one cell thick. "
                f"Give field.{field.bulk} a gradient, or move both fields by diffusion alone."
            )

    def cautions(self, given: Sequence[kinds.Term]) -> Iterator[Caution]:
        """Yield a warning for each field, and each of the user's terms, that has no effect."""
        names = self._lowered.names
        if not self._has_energy_form:
            for name in (n for n in names if n in self._driven - self._in_energy - self._forced):
                potential = self._lowered[name].potential
                yield Caution(
                    f"no energy depends on {name}, so {potential} is 0 and drives nothing. "
                    f"Give {name} an energy, or use diffusion.",
                    unless_source=potential,
                )
        if not self._has_moving_form:
            yield from self._idle_energies([term for term in self._densities if term in given])
        if not (self._has_energy_form or self._has_moving_form):
            for name in (n for n in names if n not in self._involved):
                yield Caution(
                    f"nothing changes the field {name}, and no formula uses it. Give it a "
                    "diffusion, a mobility, a relaxation or a reaction.",
                    unless_source=name,
                )
        for field in self._lowered.variables:
            is_static = any(balance.tie == "zero" for balance in field.balances)
            for term in self._rates:
                if is_static and field.potential in term.rate.variables:
                    yield Caution(
                        f"{term.label} uses {field.potential}, which is 0 on a static wall."
                    )

    def _idle_energies(self, densities: Sequence[kinds.LocalEnergy]) -> Iterator[Caution]:
        cure = "An energy acts through a mobility, a relaxation, or a rate that uses a potential."
        for name in self._lowered.names:
            partners = {j for i, j in self._gradients if i == name}
            if partners and not (partners | {name}) & self._driven:
                yield Caution(f"field.{name}.gradient is reported, but moves nothing. {cure}")
        for term in densities:
            if not _used(term.density) & self._driven:
                yield Caution(f"{term.label} is reported, but moves nothing. {cure}")
