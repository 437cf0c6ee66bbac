"""Whether a model can multiply the errors of its steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask
from .._formulas.intervals import Interval
from .._formulas.network import Network
from .._parallel import extent, total
from .parts.general import GeneralResidual
from .parts.local import LocalRate
from .parts.part import Part
from .unknowns import Unknowns, side_of

_FLAT = 1e-12  # the square of the differences between neighbours, relative to a field's size
_PLATEAU = 0.01  # the least share of the domain that counts as one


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


def _has_unstable_plateau(unknowns: Unknowns, u: Array, curvature: Array) -> bool:
    """Whether a field is flat in a region where its energy is concave, which a front may invade."""
    grid, sizes = unknowns.grid, np.abs(unknowns.extents(u)).max(axis=1)
    for (name, block), size in zip(unknowns.fields.blocks.items(), sizes, strict=True):
        field, paired = unknowns.statement[name], np.zeros(grid.pair.size)
        if field.has_potential:
            side, own = side_of(field.on), grid.pair[field.on]
            paired[own] = u[block] / (size or 1.0)
            bends = np.abs(grid.laplacian @ paired) + np.abs(grid.laplacian @ paired**2)
            is_counted = (bends[own] <= _FLAT * grid.laplacians[side]) & (curvature[block] < 0)
            if (
                total(grid.comm, grid.sides[side].weights @ is_counted)
                > _PLATEAU * grid.sizes[side]
            ):
                return True
    return False


def feedback_of(unknowns: Unknowns, parts: Sequence[Part], u: Array, curvature: Array) -> Feedback:
    """Read the reactions and the start u, at which the energy densities have this `curvature`.

    Any field that a term in UFL makes or destroys is taken for a seed.
    """
    start = dict(zip(unknowns.roots, map(tuple, unknowns.extents(u)), strict=True))
    plain = {v.name: start[v.name] for v in unknowns.variables if not v.has_potential}
    if any(part.is_open for part in parts):
        plain |= {n: (start[n][0], math.inf) for n in plain if unknowns.statement[n].on == "bulk"}
    unread = {name for part in parts if isinstance(part, GeneralResidual) for name in part.changed}
    plain |= dict.fromkeys(unread & plain.keys(), (-math.inf, math.inf))
    reactions = [part.reaction for part in parts if isinstance(part, LocalRate)]
    ranges = (Interval.of(*extent(unknowns.comm, row)) for row in unknowns.grid.nodes.points)
    known = dict(zip("xyz", ranges, strict=True)) | {"t": Interval.of(0, math.inf)}
    network = Network(reactions, plain, known)
    seeds = network.seeds(multiplying := network.multiplying() | (unread & plain.keys()))
    feeders = set() if any(r.rate.uses("t") for r in reactions) else seeds - multiplying
    exists = bool(seeds) or network.has_feedback() or _has_unstable_plateau(unknowns, u, curvature)
    return Feedback(exists, *(np.isin(unknowns.roots, [*s]) for s in (seeds, feeders)))
