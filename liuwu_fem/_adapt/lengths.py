"""The lengths that a model has, whether or not its fields show them yet.

Each is given as a width, which for the double well is that of an interface at rest: 1.58 ε. The
wave that grows most quickly in the unstable mixture has nearly the same, 1.41 ε.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from .._algebra.jacobian import Block, Nodal
from .._algebra.system import System
from .._algebra.unknowns import side_of
from .._arrays import Array
from .._parallel import extent
from .._space.nodes import BULK, WALL

_WIDTH = math.sqrt(2.5)  # of an interface, in units of √(k / −f″)


def phase_length(system: System, root: int, gradient: float) -> float:
    """The width of a field's interfaces, or infinity if its energy is convex."""
    landscape, name = system.landscape, system.unknowns.roots[root]
    pairs = zip(landscape.profiles, landscape.concavities, strict=True)
    concavity = max((c for p, c in pairs if p.root == name and landscape.is_own(p)), default=0)
    return _WIDTH * math.sqrt(gradient / concavity) if gradient and concavity else math.inf


def _per_size(system: System, blocks: Iterable[Block], side: int, row: str, column: str) -> Array:
    """The sum of some nodal blocks, divided by the weights, at all the nodes of a side."""
    unknowns, site = system.unknowns, system.unknowns.grid.sides[side]
    total = np.zeros(unknowns.fields.size)
    for block in blocks:
        if isinstance(block, Nodal) and block.side == side:  # noqa: SIM102
            if (block.row_block, block.column_block) == (row, column):
                total[block.columns] += block.values
    return total[unknowns.at(column, site)] / site.weights


def instabilities(
    system: System, gradients: Mapping[str, float], u: Array, time: float
) -> dict[str, tuple[int, Array]]:
    """Where the energy is concave: by a name, a side, and 1/width² at each of its nodes.

    `gradients` has the k of each field. The wall's own length, "contact line", is there where the
    wall's energy has two wells in a bulk field.
    """
    unknowns, landscape, found = system.unknowns, system.landscape, {}
    for side, name in ((BULK, "bulk"), (WALL, "wall")):
        own = [p for p in landscape.profiles if landscape.is_own(p) and p.part.side == side]
        if roots := list(dict.fromkeys(p.root for p in own if gradients.get(p.root))):
            blocks = [
                b for part in dict.fromkeys(p.part for p in own) for b in part.blocks(u, time)
            ]
            scales = np.sqrt([gradients[root] for root in roots])
            bends = [[_per_size(system, blocks, side, i, j) for j in roots] for i in roots]
            matrices = np.moveaxis(bends, 2, 0) / np.outer(scales, scales)
            least = np.linalg.eigvalsh(matrices)[:, 0] if roots[1:] else matrices[:, 0, 0]
            found[f"unstable {name}"] = side, np.maximum(-least, 0) / _WIDTH**2
    for profile in landscape.profiles:
        if (
            profile.wells > 1
            and not landscape.is_own(profile)
            and gradients.get(root := profile.root)
        ):
            bend = np.maximum(-_per_size(system, profile.part.blocks(u, time), WALL, root, root), 0)
            along = sum(gradients.get(v.name, 0) for v in unknowns.variables if v.trace_of == root)
            rates = (bend / gradients[root]) ** 2
            rates = (np.minimum(rates, bend / along) if along else rates) / _WIDTH**2
            found["contact line"] = WALL, np.maximum(rates, found.get("contact line", (0, 0))[1])
    return found


def pattern_length(system: System, x: Array, name: str, diffusion: float) -> float:
    """The width below which diffusion beats a field's own growth by reactions, if it has any."""
    unknowns, field = system.unknowns, system.unknowns.statement[name]
    if field.trace_of or not diffusion:
        return math.inf
    blocks = system.jacobian(x, 0.0, 0.0).nodal("diffusion")
    growth = -extent(
        unknowns.comm, _per_size(system, blocks, side_of(field.on), field.equation, name)
    )[0]
    return _WIDTH * math.sqrt(diffusion / growth) if growth > 0 else math.inf
