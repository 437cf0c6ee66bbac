"""Terms on a domain. Each kind of term has one discrete counterpart."""

from collections.abc import Iterator
from dataclasses import replace

from ..._model import kinds
from ..space import MixedSpace
from .base import DiscreteTerm
from .convection import ComputedConvection, GivenConvection
from .general import EnergyFormTerm, ResidualFormTerm
from .inertia import InertiaTerm
from .local import LocalEnergyTerm, ReactionTerm
from .noise import NoiseTerm
from .stencil import CellEnergyTerm, NonlinearDiffusionTerm
from .transport import QuadraticEnergyTerm, TransportTerm

_DISCRETE: dict[type[kinds.Term], type[DiscreteTerm]] = {
    kinds.QuadraticEnergy: QuadraticEnergyTerm,
    kinds.LocalEnergy: LocalEnergyTerm,
    kinds.CellEnergy: CellEnergyTerm,
    kinds.NonlinearDiffusion: NonlinearDiffusionTerm,
    kinds.Inertia: InertiaTerm,
    kinds.GeneralEnergy: EnergyFormTerm,
    kinds.Dissipation: TransportTerm,
    kinds.Diffusion: TransportTerm,
    kinds.LocalRate: ReactionTerm,
    kinds.GeneralResidual: ResidualFormTerm,
    kinds.GivenVelocity: GivenConvection,
    kinds.ComputedVelocity: ComputedConvection,
    kinds.ThermalNoise: NoiseTerm,
}


def _merged(terms: tuple[kinds.Term, ...]) -> Iterator[kinds.Term]:
    """Add up the densities that act in the same place, since only their sum has the true wells."""
    densities: dict[kinds.Place, kinds.LocalEnergy] = {}
    for term in terms:
        if isinstance(term, kinds.FixedValue):  # which takes the place of an equation
            continue
        if not isinstance(term, kinds.LocalEnergy):
            yield term
        elif (first := densities.setdefault(term.place, term)) is not term:
            labels = [own.label for own in (first, term) if own.density.value != 0] or [term.label]
            total = first.symbolic + term.symbolic
            densities[term.place] = replace(first, label=" plus ".join(labels), symbolic=total)
    yield from densities.values()


def discretise(unknowns: MixedSpace) -> list[DiscreteTerm]:
    """The discrete forms of all the terms that act somewhere on the domain."""
    made = (_DISCRETE[type(term)](unknowns, term) for term in _merged(unknowns.lowered.terms))
    return [each for term in made if term.exists for each in (term, *term.attached)]
