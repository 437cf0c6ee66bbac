"""The tails that pull fronts into a region where the reactions are unstable.

Such a front takes its speed from values that are far too small to show in any estimate of the
error. What the mesh must resolve there is their logarithm, down to the length √(D/λ) on which
diffusion balances growth at the rate λ.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._algebra.system import System
from .._arrays import Array
from .._parallel import extent
from .._space.discretisation import Discretisation
from .._space.sizing import stepped

_LEAST = 5e-324  # stands for 0 under a logarithm
# Fine cells reach ahead by one length for so many factors of e by which a tail has fallen. So the
# next mesh is not due at once, though its tip, where it underflows, is quicker than the front.
_FALL, _LEAST_MARGIN = 8.0, 4.0


class Tails(NamedTuple):
    """At each node of a side: the length to resolve, and how far beyond it that must hold."""

    lengths: Array
    margins: Array


def _slopes(grid: Discretisation, side: int, values: Array) -> Array:
    """The size of the gradient at each node of a side, from |∇g|² = Δ(g²)/2 − g Δg."""
    block, paired = [*grid.pair.blocks.values()][side], np.zeros(grid.pair.size)
    paired[block] = values
    squares = paired * (grid.laplacian @ paired) - (grid.laplacian @ paired**2) / 2
    return np.sqrt(np.maximum(squares[block], 0) / grid.sides[side].weights)


def tails(
    system: System, side: int, diffusions: Mapping[str, float], x: Array, time: float
) -> Tails:
    """`diffusions` has the fields of that side that diffuse, and that are not uniform."""
    unknowns, grid = system.unknowns, system.unknowns.grid
    growth, reacting = system.kinetics.growth_rates(side, x, time)
    lengths, falls = np.full(len(growth), np.inf), np.zeros(len(growth))
    if not (names := [name for name in diffusions if name in reacting]):
        return Tails(lengths, falls)
    # Near any equilibrium, the rates are as small as the distance from it.
    rates, blocks = np.abs(system.kinetics.rate(x, time)), unknowns.fields.blocks
    greatest = dict(zip(blocks, unknowns.extents(rates)[:, 1], strict=True))
    unrest = sum(rates[blocks[name]] / (greatest[name] or 1.0) for name in reacting)
    for name in names:
        shortest = np.sqrt(diffusions[name] / np.where(growth > 0, growth, np.nan))
        is_seed = system.feedback.seeds[unknowns.roots.index(name)]
        for small in (unrest, np.abs(x[blocks[name]])) if is_seed else (unrest,):
            logarithms = np.log(np.maximum(small, _LEAST))
            own = np.maximum(shortest, 1 / np.maximum(_slopes(grid, side, logarithms), 1e-300))
            fall = (extent(grid.comm, logarithms)[1] - logarithms) * (own <= shortest)
            lengths, falls = np.fmin(lengths, own), np.maximum(falls, fall)
    return Tails(lengths, stepped(np.maximum(falls / _FALL, _LEAST_MARGIN)))
