"""Terms on a domain. Each kind of term has one discrete counterpart."""

from ..._model import kinds
from ..space import MixedSpace
from .base import DiscreteTerm
from .convection import ComputedConvection, GivenConvection
from .elastic import ElasticTerm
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
    kinds.ElasticEnergy: ElasticTerm,
    kinds.GeneralEnergy: EnergyFormTerm,
    kinds.Dissipation: TransportTerm,
    kinds.Diffusion: TransportTerm,
    kinds.LocalRate: ReactionTerm,
    kinds.GeneralResidual: ResidualFormTerm,
    kinds.GivenVelocity: GivenConvection,
    kinds.ComputedVelocity: ComputedConvection,
    kinds.ThermalNoise: NoiseTerm,
}


def discretise(unknowns: MixedSpace) -> list[DiscreteTerm]:
    """The discrete forms of all the terms that act somewhere on the domain."""
    # A fixed value takes the place of an equation.
    terms = (t for t in kinds.merged(unknowns.lowered.terms) if not isinstance(t, kinds.FixedValue))
    made = (_DISCRETE[type(term)](unknowns, term) for term in terms)
    return [each for term in made if term.exists for each in (term, *term.attached)]
