"""The reactions taken together: what they ask of the steps, and whether they multiply errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Index, Mask, listed
from .._base.errors import SolveFailure
from .._base.parallel import extent, total
from .._model import kinds
from .._model.features import cross_diffusing
from .._symbolic.intervals import Interval
from .._symbolic.network import Network
from .space import MixedSpace
from .terms.base import DiscreteTerm
from .terms.general import ResidualFormTerm
from .terms.local import ReactionTerm

_FLAT = 1e-12  # the square of the differences between neighbours, relative to a field's size
_PLATEAU = 0.01  # the least share of the domain that counts as one


class Kinetics:
    """The reactions and the sources that act node by node."""

    def __init__(self, unknowns: MixedSpace, terms: Sequence[DiscreteTerm]) -> None:
        self._unknowns = unknowns
        self._all = [term for term in terms if isinstance(term, ReactionTerm) and term.shares]
        self._others = [term for term in terms if isinstance(term, ResidualFormTerm)]
        self._reactions = [term for term in self._all if term.has_loss]
        self._abrupt = [term for term in self._reactions if term.thresholds]
        self._rooted = [term for term in self._reactions if term.roots]

    def rate(self, x: Array, t: float) -> Array:
        """Their share of u_t, with that of any term in UFL."""
        loss = np.zeros(self._unknowns.balances.size)
        for term in (*self._all, *self._others):
            term.add_loss(x, t, loss)
        return -self._unknowns.per_mass(loss)

    def growth_rates(self, side: int, x: Array, t: float) -> tuple[Array, list[str]]:
        """At each node of a side, how quickly the reactions alone would multiply a disturbance.

        Also return the fields of that side that take part. Those with a potential do not.
        """
        unknowns, site = self._unknowns, self._unknowns.grid.sides[side]
        fields = {
            v.name
            for v in unknowns.variables
            if v.has_rate and not v.has_potential and unknowns.side(v.name) == side
        }
        blocks = [
            block
            for term in self._reactions
            for block in term.nodal_blocks(x, t)
            if block.side == unknowns.grid.kind(side)
            and {block.row_block, block.column_block} <= fields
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
        for term in self._abrupt:
            term.add_size(term.thresholds.hidden(old, new, t), gains)
        return np.abs(self._unknowns.per_mass(gains))

    def slow_near_roots(self, x: Array, old: Array, t: float) -> None:
        """Shorten, in place, Newton's update from `old` to x wherever a root's slope misleads."""
        for root in (root for term in self._rooted for root in term.roots):
            root.slow(x, old, t)

    def require_defined(self, x: Array, t: float) -> None:
        """Raise SolveFailure if the reactions themselves drive the base of a root below 0."""
        for term in self._rooted:
            for root in (root for root in term.roots if root.is_passed(x, t)):
                if root.is_driven(x, t, self.rate(x, t)):
                    raise SolveFailure(
                        f"{term.label} would need a root of a negative number", is_explained=True
                    )

    def dampings(self, x: Array, t: float) -> list[tuple[Index, Array]]:
        """For each field of each nonlinear reaction: its places in u, and its rate of damping."""
        return [
            (block.columns, np.abs(block.values) / self._unknowns.mass[block.columns])
            for term in self._reactions
            if not term.is_linear
            for block in term.nodal_blocks(x, t)
            if block.row_block == block.column_block and block.role == "diffusion"
        ]


class Feedback(NamedTuple):
    """What a model can make of an error.

    Attributes:
        exists: whether it may keep or multiply one, so that the errors of many steps add up.
        seeds: by field, whether a trace of it may grow, or may start the growth of another. A field
            with a potential is never one.
        feeders: the seeds that only make others, by reactions that do not depend on t.
    """

    exists: bool
    seeds: Mask
    feeders: Mask


def _has_unstable_plateau(unknowns: MixedSpace, u: Array, curvature: Array) -> bool:
    """Whether a field is flat in a region where its energy is concave, which a front may invade."""
    grid, sizes = unknowns.grid, np.abs(unknowns.extents(u)).max(axis=1)
    for (name, block), size in zip(unknowns.fields.blocks.items(), sizes, strict=True):
        if unknowns.lowered[name].has_potential and unknowns.lowered[name].on != "global":
            side, values = unknowns.side(name), u[block] / (size or 1.0)
            bends = sum(np.abs(grid.stiffness_times(side, own)) for own in (values, values**2))
            is_counted = (bends <= _FLAT * grid.laplacians[side]) & (curvature[block] < 0)
            covered = total(grid.comm, grid.sides[side].weights @ is_counted)
            if covered > _PLATEAU * grid.sizes[side]:
                return True
    return False


def feedback_of(
    unknowns: MixedSpace, terms: Sequence[DiscreteTerm], u: Array, curvature: Array
) -> Feedback:
    """Read the reactions and the start u, at which the energy densities have this `curvature`.

    Any field that a term in UFL makes or destroys is taken for a seed.
    """
    start = dict(zip(unknowns.roots, map(tuple, unknowns.extents(u)), strict=True))
    plain = {root: start[root] for root in start if not unknowns.lowered[root].has_potential}
    if any(term.is_open for term in terms):
        plain |= {n: (start[n][0], math.inf) for n in plain if unknowns.lowered[n].on == "bulk"}
    lowered = unknowns.lowered
    held = {lowered[term.name].root for term in lowered.of_kind(kinds.FixedValue)} & plain.keys()
    plain |= {name: (start[name][0], math.inf) for name in held}
    unread = {
        name for term in terms if isinstance(term, ResidualFormTerm) for name in term.unconserved
    }
    plain |= dict.fromkeys(unread & plain.keys(), (-math.inf, math.inf))
    reactions = [term.reaction for term in terms if isinstance(term, ReactionTerm) and term.shares]
    ranges = (Interval.of(*extent(unknowns.comm, row)) for row in unknowns.grid.nodes.points)
    known = dict(zip("xyz", ranges, strict=True)) | {"t": Interval.of(0, math.inf)}
    network = Network(reactions, plain, known)
    seeds = network.seeds(multiplying := network.multiplying() | (unread & plain.keys()))
    feeders = set() if any(r.rate.uses("t") for r in reactions) else seeds - multiplying
    exists = bool(seeds or cross_diffusing(lowered)) or network.has_feedback()
    exists = exists or _has_unstable_plateau(unknowns, u, curvature)
    return Feedback(exists, *(np.isin(unknowns.roots, [*s]) for s in (seeds, feeders)))
