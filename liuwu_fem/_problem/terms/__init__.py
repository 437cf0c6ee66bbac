"""Terms on a domain. Each kind of term has one discrete counterpart."""

from collections.abc import Sequence

from ..._model import kinds
from ..._model.autonomous import are_alike
from ..space import MixedSpace
from .base import DiscreteTerm
from .convection import ComputedConvection, GivenConvection
from .elastic import ElasticTerm
from .general import EnergyFormTerm, ResidualFormTerm
from .inertia import InertiaTerm
from .local import LocalEnergyTerm, ReactionTerm
from .manufactured import ManufacturedSource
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


def discretise(unknowns: MixedSpace, known: Sequence[DiscreteTerm] = ()) -> list[DiscreteTerm]:
    """The discrete forms of all the terms that act somewhere on the domain.

    Any constant matrix among those that are `known`, from the same mesh, is not assembled again.
    """
    kept = [
        t for t in known if isinstance(t, QuadraticEnergyTerm | TransportTerm) and t.is_constant
    ]
    if kept and not are_alike(kept[0].unknowns.variables, unknowns.variables):
        kept = []

    def discrete(stated: kinds.Term) -> list[DiscreteTerm]:
        same = (own for own in kept if are_alike(own.stated, stated) and not own.inputs)
        term = next(same, None) or _DISCRETE[type(stated)](unknowns, stated)
        return [term, *term.attached] if term.exists else []

    # A fixed value takes the place of an equation, and manufactured sources need all other terms.
    lowered, apart = unknowns.lowered, kinds.FixedValue | kinds.Manufactured
    terms = [
        d for t in kinds.merged(lowered.terms) if not isinstance(t, apart) for d in discrete(t)
    ]
    manufactured = lowered.of_kind(kinds.Manufactured)
    return terms + [ManufacturedSource(unknowns, own, terms, discrete) for own in manufactured]
