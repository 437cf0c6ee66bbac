"""The lengths that a model has, whether or not its fields show them yet.

Each is given as a width, which for the double well is that of an interface at rest: 1.58 ε. The
wave that grows most quickly in the unstable mixture has nearly the same, 1.41 ε.
"""

import math
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from .._base.arrays import Array
from .._base.parallel import extent
from .._fem.layout import BULK, GLOBAL, WALL
from .._problem.free_energy import DensityProfile
from .._problem.jacobian import Block, Nodal
from .._problem.problem import Problem

_WIDTH = math.sqrt(2.5)  # of an interface, in units of √(k / −f″)
Gradients: TypeAlias = Mapping[tuple[str, str], float]


def pinning_size(degree: int) -> float:
    """The share of a width above which cells could pin an interface."""
    return 0.5 * degree


def phase_length(problem: Problem, root: int, gradient: float) -> float:
    """The width of a field's interfaces, or infinity if its energy is convex."""
    analysis, name = problem.energy_analysis, problem.unknowns.roots[root]
    pairs = zip(analysis.profiles, analysis.concavities, strict=True)
    concavity = max((c for p, c in pairs if p.root == name and analysis.is_own(p)), default=0)
    return _WIDTH * math.sqrt(gradient / concavity) if gradient and concavity else math.inf


def _per_size(problem: Problem, blocks: Iterable[Block], side: int, row: str, column: str) -> Array:
    """The sum of some nodal blocks, divided by the weights, at all the nodes of a side."""
    unknowns, site = problem.unknowns, problem.unknowns.grid.sides[side]
    total, kind = np.zeros(unknowns.fields.size), unknowns.grid.kind(side)
    for block in blocks:
        if not isinstance(block, Nodal):
            continue
        if (block.side, block.row_block, block.column_block) == (kind, row, column):
            total[block.columns] += block.values
    return total[unknowns.at(column, site)] / site.weights


def _own_rates(problem: Problem, gradients: Gradients, side: int, u: Array, time: float) -> Array:
    """1/width² at each node of a side, where the energy densities of that side are concave.

    It comes from the least eigenvalue of their curvature, relative to the matrix of gradients.
    """
    analysis = problem.energy_analysis
    own = [
        p for p in analysis.profiles if analysis.is_own(p) and problem.unknowns.side(p.root) == side
    ]
    if not (roots := list(dict.fromkeys(p.root for p in own if (p.root, p.root) in gradients))):
        return np.zeros(len(problem.unknowns.grid.sides[side].nodes))
    terms = dict.fromkeys(p.term for p in own)
    blocks = [block for term in terms for block in term.blocks(u, time)]
    bends = np.array([[_per_size(problem, blocks, side, i, j) for j in roots] for i in roots])
    matrix = np.array([[gradients.get((i, j), 0.0) for j in roots] for i in roots])
    scales = np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    basis = vectors / scales[:, None] / np.sqrt(values.clip(min=1e-3))
    scaled = basis.T @ bends.transpose(2, 0, 1) @ basis
    least = np.linalg.eigvalsh(scaled)[:, 0] if roots[1:] else scaled[:, 0, 0]
    return np.maximum(-least, 0) / _WIDTH**2


def _between_neighbours(problem: Problem, side: int, root: str, u: Array) -> Array:
    """A copy of u in which a field's value at each wall node is the mean of its neighbours'.

    A pinned jump has no node inside it, and these values stand for one.
    """
    grid, result = problem.unknowns.grid, u.copy()
    places = problem.unknowns.at(root, grid.sides[side])
    result[places] -= grid.stiffness_times(side, u[places]) / grid.laplacians[side]
    return result


def _surface(problem: Problem, profile: DensityProfile) -> int:
    """The wall, if a density is on it and its field lives on all of it, or else its own side."""
    unknowns = problem.unknowns
    is_wall = unknowns.side_for_forms(profile.term.place) == WALL
    is_wall &= unknowns.side(profile.root) == BULK
    return WALL if is_wall else unknowns.side_of(profile.term.place)


def contact_rates(
    problem: Problem, gradients: Gradients, u: Array, time: float
) -> dict[int, Array]:
    """1/width² of a contact line, at each node of the wall and of each membrane that may have one.

    For the double well, the wall's own length is δ√κ, or εδ if that is more.
    """
    unknowns, analysis = problem.unknowns, problem.energy_analysis
    found: dict[int, Array] = {}
    if unknowns.grid.domain.dimension == 1:
        return found
    for profile in analysis.profiles:
        root = profile.root
        if profile.wells > 1 and not analysis.is_own(profile) and (root, root) in gradients:
            side = _surface(problem, profile)
            states = u, _between_neighbours(problem, side, root, u)
            blocks = (profile.term.blocks(state, time) for state in states)
            bends = [_per_size(problem, own, side, root, root) for own in blocks]
            bend = np.maximum(-np.minimum(*bends), 0)
            traces = (v.name for v in unknowns.variables if v.trace_of == root)
            along = sum(gradients.get((name, name), 0.0) for name in traces)
            rates = (bend / gradients[root, root]) ** 2
            rates = np.minimum(rates, bend / along) if along else rates
            found[side] = np.maximum(found.get(side, 0.0), rates / _WIDTH**2)
    return found


def instabilities(
    problem: Problem, gradients: Gradients, u: Array, time: float
) -> dict[str, tuple[int, Array]]:
    """For each kind of concavity of the energy: its side, and 1/width² at each node there.

    A "contact line" is where a wall energy with two wells is concave in a bulk field.
    """
    sides = sides_of_fields(problem).items()
    found = {f"unstable {n}": (s, _own_rates(problem, gradients, s, u, time)) for n, s in sides}
    for side, rates in contact_rates(problem, gradients, u, time).items():
        found["contact line" + f" {side}" * (side != WALL)] = side, rates
    return found


def sides_of_fields(problem: Problem) -> dict[str, int]:
    """The bulk, the wall and each other side on which a field lives, by a name for each."""
    unknowns = problem.unknowns
    own = {" and ".join(v.parts): unknowns.side(v.name) for v in unknowns.variables if v.parts}
    return {"bulk": BULK, "wall": WALL} | {
        name: side for name, side in own.items() if side > GLOBAL
    }


def pattern_length(problem: Problem, x: Array, name: str, diffusion: float) -> float:
    """The width below which diffusion beats a field's own growth by reactions, if it has any."""
    unknowns, field = problem.unknowns, problem.unknowns.lowered[name]
    if field.trace_of or not diffusion:
        return math.inf
    blocks = problem.lagged_jacobian(x, 0.0, 0.0).nodal("diffusion")
    rates = _per_size(problem, blocks, unknowns.side(name), field.equation, name)
    growth = -extent(unknowns.comm, rates)[0]
    return _WIDTH * math.sqrt(diffusion / growth) if growth > 0 else math.inf
