"""Which fields the terms tie together, and what a user has given that cannot have its effect."""

from collections.abc import Iterator, Sequence

from .._symbolic.structure import curved_part
from . import kinds
from .fields import FieldTerms
from .lowered import Caution, FieldSpec, LoweredModel


def _has_static(field: FieldSpec) -> bool:
    return any(balance.tie == "zero" for balance in field.balances)


class Roles:
    """The part that each field plays in the terms of a statement's named fields and formulas.

    Attributes:
        in_energy: the fields on which the energy depends.
        driven: those whose potential moves something.
    """

    def __init__(self, lowered: LoweredModel, own: FieldTerms, terms: Sequence[kinds.Term]) -> None:
        self._lowered_model, self._gradients = lowered, own.gradient_pairs
        ready_made = {v.name for v in lowered.variables if not v.is_named}
        self._densities = [term for term in terms if isinstance(term, kinds.LocalEnergy)]
        self._rates = [term for term in terms if isinstance(term, kinds.LocalRate)]
        in_density = {name for term in self._densities for name in term.density.variables}
        in_rate = {name for term in self._rates for name in term.rate.variables}
        self.in_energy = ready_made | in_density | {name for name, _ in self._gradients}
        self.driven = ready_made | own.driven
        self.driven |= {v.name for v in lowered.variables if v.potential in in_rate}

        transports = [term for term in terms if isinstance(term, kinds.Transport)]
        coefficients = [c.formula for term in transports for c in term.coefficients.values()]
        self._involved = self.in_energy | self.driven | in_rate | own.diffusing
        self._involved.update(*(term.changes for term in self._rates))
        self._involved.update(*(formula.variables for formula in coefficients))
        if any(isinstance(term, kinds.GivenVelocity | kinds.ComputedVelocity) for term in terms):
            self._involved.update(lowered.names)

        self._has_energy_form = any(isinstance(term, kinds.GeneralEnergy) for term in terms)
        self._has_flow_form = any(
            isinstance(term, kinds.GeneralResidual)
            or (isinstance(term, kinds.Dissipation) and not term.is_proven)
            for term in terms
        )

    @property
    def idle_potentials(self) -> tuple[str, ...]:
        """The potentials that certainly move no field."""
        variables = () if self._has_flow_form else self._lowered_model.variables
        return tuple(v.potential for v in variables if v.name not in self.driven)

    def mistakes(self, has_wetting: bool) -> Iterator[str]:
        """Yield a message for each energy whose effect would not be the intended one."""
        named = {v.name for v in self._lowered_model.variables if v.is_named}
        with_gradient = {name for name, _ in self._gradients}
        for term in self._densities:
            curved = curved_part(term.density, "phi")
            is_potential = curved.uses(["phi"]) and not curved.uses(named)
            if term.place.on == "wall" and not self._has_energy_form:
                bare = (term.density.variables & named & self.driven) - with_gradient
                for name in sorted(n for n in bare if self._lowered_model[n].on == "bulk"):
                    yield (
                        f"{term.label} depends on {name}, which has no gradient energy, so its "
                        "layer at the wall would be one cell thick, and the result has no limit as "
                        f"the mesh is refined. Give field.{name} a gradient, or hold what is "
                        'adsorbed in a field with on = "wall", which a reaction fills.'
                    )
            elif term.place.on == "bulk" and has_wetting and is_potential:
                yield (
                    f"{term.label} changes the phases of phi or their tension, but wetting takes "
                    "those from model.potential alone. Move the terms in phi alone there."
                )

    def cautions(self) -> Iterator[Caution]:
        if not self._has_energy_form:
            for name in (n for n in self._lowered_model.names if n in self.driven - self.in_energy):
                yield Caution(
                    f"no energy depends on {name}, so mu_{name} is 0 and drives nothing. "
                    f"Give {name} an energy, or use diffusion.",
                    unless_source=f"mu_{name}",
                )
        if not self._has_flow_form:
            yield from self._idle_energies()
        if not (self._has_energy_form or self._has_flow_form):
            for name in (n for n in self._lowered_model.names if n not in self._involved):
                yield Caution(
                    f"nothing changes the field {name}, and no formula uses it. Give it a "
                    "diffusion, a mobility, a relaxation or a reaction.",
                    unless_source=name,
                )
        for field in (v for v in self._lowered_model.variables if _has_static(v)):
            for term in (term for term in self._rates if field.potential in term.rate.variables):
                yield Caution(f"{term.label} uses {field.potential}, which is 0 on a static wall.")

    def _idle_energies(self) -> Iterator[Caution]:
        cure = "An energy acts through a mobility, a relaxation, or a rate that uses a potential."
        for name in self._lowered_model.names:
            partners = {j for i, j in self._gradients if i == name}
            if partners and not (partners | {name}) & self.driven:
                yield Caution(f"field.{name}.gradient is reported, but moves nothing. {cure}")
        for term in self._densities:
            if not term.density.variables & self.driven:
                yield Caution(f"{term.label} is reported, but moves nothing. {cure}")
