"""Rates that are linear in the time derivative of a field, and so belong to the mass matrix."""

from ..._base.arrays import Array
from ..._model import kinds
from ..._symbolic.calculus import derivative_name
from ..._symbolic.expression import variable
from ..invariants import Constraint, Patches
from ..jacobian import Block
from ..space import MixedSpace
from .base import DiscreteTerm, KernelSpec
from .local import ReactionTerm


class InertiaTerm(DiscreteTerm):
    """It adds to C if it changes fields, and to V if it changes potentials."""

    has_inertia = True

    def __init__(self, unknowns: MixedSpace, term: kinds.Inertia) -> None:
        super().__init__(unknowns, term)
        self._field = field = unknowns.lowered[term.field]
        rate = kinds.LocalRate(term.label, term.place, term.symbolic * field.scale, term.changes)
        self._factor = factor = ReactionTerm(unknowns, rate)
        self.exists, self.formulas = factor.exists, factor.formulas
        self.integrations = factor.integrations
        self.is_constant = not term.symbolic.bound.variables - set("xyz")
        is_whole = term.place == kinds.Place(field.on) and not unknowns.lowered.sectors
        if is_whole and rate.rate.is_number and field.capacity.value > 0:
            amount = term.symbolic.bound.value / field.capacity.value
            self.stored = {
                (block, field): -share * amount for block, share in factor.shares.items()
            }

    def check(self, x: Array) -> None:
        self._factor.check(x)

    def blocks(self, x: Array, t: float) -> list[Block]:
        factor, root = self._factor, self._field.root
        amounts, block = factor.amounts(x, t), factor.nodewise.block
        found = [block("capacity", row, root, -c * amounts) for row, c in factor.shares.items()]
        return found + [block("viscosity", r, root, c * amounts) for r, c in factor.forces.items()]

    def describe(self, x: Array, spec: KernelSpec) -> bool:
        own, rate = KernelSpec(), variable(derivative_name("dt", self._field.root))
        is_known = self._factor.describe(x, own)
        spec.gains += [gain._replace(formula=gain.formula * rate) for gain in own.gains]
        return is_known and self._factor.nodewise.are_nodal(self._field.root)

    def constraints(self, patches: Patches) -> list[Constraint]:
        return [] if self.stored else self._factor.constraints(patches)
