"""The reactions of a system taken together, and what they ask of the steps."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, Index, listed
from .linear import SolveFailure
from .parts.general import GeneralResidual
from .parts.local import LocalRate
from .parts.part import Part
from .unknowns import Unknowns, side_of


class Kinetics:
    """The reactions and the sources that act node by node."""

    def __init__(self, unknowns: Unknowns, parts: Sequence[Part]) -> None:
        self._unknowns = unknowns
        self._all = [part for part in parts if isinstance(part, LocalRate)]
        self._others = [part for part in parts if isinstance(part, GeneralResidual)]
        self._reactions = [part for part in self._all if part.flows]
        self._abrupt = [part for part in self._reactions if part.thresholds]
        self._rooted = [part for part in self._reactions if part.roots]

    def rate(self, x: Array, t: float) -> Array:
        """Their share of u_t, with that of any term in UFL."""
        flow = np.zeros(self._unknowns.balances.size)
        for part in (*self._all, *self._others):
            part.add_flow(x, t, flow)
        return -self._unknowns.per_mass(flow)

    def growth_rates(self, side: int, x: Array, t: float) -> tuple[Array, list[str]]:
        """At each node of a side, how quickly the reactions alone would multiply a disturbance.

        Also return the fields of that side that take part. Those with a potential do not.
        """
        unknowns, site = self._unknowns, self._unknowns.grid.sides[side]
        fields = {
            v.name for v in unknowns.variables if not v.has_potential and side_of(v.on) == side
        }
        blocks = [
            block
            for part in self._reactions
            for block in part.nodal_blocks(x, t)
            if block.side == side and {block.row_block, block.column_block} <= fields
        ]
        names = [*dict.fromkeys(block.column_block for block in blocks)]
        slopes = np.zeros((len(site.nodes), len(names), len(names)))
        for block in (block for block in blocks if block.row_block in names):
            at = listed(block.columns) - unknowns.fields.blocks[block.column_block].start
            row, column = names.index(block.row_block), names.index(block.column_block)
            slopes[at, row, column] -= block.values / site.weights[at]
        rates = np.linalg.eigvals(slopes).real if names[1:] else slopes.sum(axis=2)
        return rates.max(axis=1, initial=0), names

    def hidden(self, old: Array, new: Array, t: float) -> Array | float:
        """The size of any share of u_t that lies between two states, and shows in neither."""
        if not self._abrupt:
            return 0.0
        gains = np.zeros(self._unknowns.balances.size)
        for part in self._abrupt:
            part.add_size(part.thresholds.hidden(old, new, t), gains)
        return np.abs(self._unknowns.per_mass(gains))

    def slow_near_roots(self, x: Array, old: Array, t: float) -> None:
        """Shorten, in place, Newton's update from `old` to x wherever a root's slope misleads."""
        for root in (root for part in self._rooted for root in part.roots):
            root.slow(x, old, t)

    def require_defined(self, x: Array, t: float) -> None:
        """Raise SolveFailure if the reactions themselves drive the base of a root below 0."""
        for part in self._rooted:
            for root in (root for root in part.roots if root.is_passed(x, t)):
                if root.is_driven(x, t, self.rate(x, t)):
                    raise SolveFailure(
                        f"{part.label} would need a root of a negative number", is_explained=True
                    )

    def dampings(self, x: Array, t: float) -> list[tuple[Index, Array]]:
        """For each field of each nonlinear reaction: its places in u, and its rate of damping."""
        return [
            (block.columns, np.abs(block.values) / self._unknowns.mass[block.columns])
            for part in self._reactions
            for block in ([] if part.is_linear else part.nodal_blocks(x, t))
            if block.row_block == block.column_block and block.role == "diffusion"
        ]
