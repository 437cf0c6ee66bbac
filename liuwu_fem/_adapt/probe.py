"""Sampling given functions between the nodes of a coarse mesh, to find their narrow features.

A droplet or a source that lies inside one coarse cell shows at no node, so no estimate sees it.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.parallel import anywhere
from .._fem.cubature import Cubature
from .._fem.layout import BULK
from .._fem.serial_mesh import SerialMesh
from .._fem.simplices import Simplices
from .._mesh.location import located
from .._mesh.symmetry import WEIGHTS
from .._problem.problem import Problem
from .._symbolic.expression import Expression, nodes
from .._symbolic.program import at_points, evaluate
from .._symbolic.structure import dependents
from .mesher import quantised

_POINTS = {1: 20_000, 2: 250_000, 3: 500_000}  # of the lattice, so that sampling stays quick
_BEND = 0.2  # the greatest second derivative of tanh(x / √2), over its range
_HIDDEN = 0.25  # of a formula's range
Function = Callable[[Array], Array]


def sampled(formula: Expression) -> Function:
    return lambda points: evaluate(formula, points.shape[1], at_points(points))


def _patterns(formula: Expression, middles: dict[str, float]) -> Iterator[Expression]:
    """The formula at the start, and the factors of it that depend on the position alone."""
    yield formula.substitute(middles | dict.fromkeys(formula.variables - {*"xyz", *middles}, 0.0))
    placed, other = dependents(formula, "xyz"), dependents(formula, formula.variables - set("xyz"))
    for node in nodes([formula]):
        if node in other and node.operation in ("*", "where"):
            yield from (part for part in node.operands if part in placed and part not in other)


def patterns(problem: Problem) -> tuple[list[Function], list[Function]]:
    """How the model's own formulas vary in space: those of the bulk, and those of the boundary."""
    middles = {root: sum(ends) / 2 for root, ends in problem.energy_analysis.ranges.items()}
    found: tuple[list[Function], list[Function]] = [], []
    grid = problem.unknowns.grid
    for formula in problem.formulas:
        if formula.expression.uses("xyz"):
            is_bulk = any(
                formula.site is site for s, site in grid.sides.items() if grid.kind(s) == BULK
            )
            parts = dict.fromkeys(_patterns(formula.expression, middles))
            found[anywhere(problem.comm, not is_bulk)].extend(map(sampled, parts))
    return found


def features(whole: SerialMesh, functions: Iterable[Function], on_boundary: bool = False) -> Array:
    """Seeds that ask for a mesh with a node or two across each feature of the functions."""
    if not len(whole.points) or not (functions := list(functions)):
        return np.empty((0, 5))
    low, extents = whole.points.min(axis=0), np.ptp(whole.points, axis=0)
    spacing = extents.max() / _POINTS[len(low)] ** (1 / len(low))
    for _ in range(8):
        spacing *= (math.prod(1 + extents / spacing) / _POINTS[len(low)]) ** (1 / len(low))
    axes = [a + np.linspace(0, b, 2 + int(b / spacing)) for a, b in zip(low, extents, strict=True)]
    lattice = np.meshgrid(*axes, *[[0.0]] * (3 - len(low)), indexing="ij")
    points, bends = np.array([x.ravel() for x in lattice]), np.zeros(lattice[0].shape)
    for function in functions:
        values = (function(points) + np.zeros(points.shape[1])).reshape(bends.shape)
        finite = values[np.isfinite(values)]
        if finite.size and (span := np.ptp(finite)) > 1e-9 * np.abs(finite).max():
            for axis in np.flatnonzero(np.array(bends.shape) > 2).tolist():
                inner = np.moveaxis(bends, axis, 0)[1:-1]
                second = np.moveaxis(np.abs(np.diff(values, 2, axis)), axis, 0) / span
                np.maximum(inner, np.nan_to_num(second, posinf=0.0), out=inner)
    coarsest = np.ptp(whole.points[whole.cells], axis=1).max()
    (sharp,) = np.nonzero(bends.ravel() > _BEND * (2 * spacing / coarsest) ** 2)
    sizes = 2 * spacing * quantised(np.sqrt(_BEND / bends.ravel()[sharp] / 4).clip(min=1))
    seeds = np.column_stack([*points[:, sharp], sizes, 0 * sizes])
    if on_boundary and len(seeds):
        seeds = seeds[located(whole.points, whole.facets, seeds[:, : len(low)])[2] < spacing]
    return seeds


def hidden_features(whole: SerialMesh, formula: Expression) -> Array:
    """Seeds that split each cell in which a formula goes far beyond its values at the nodes near.

    Interval arithmetic finds what is too small even for the lattice.
    """
    if not (len(whole.points) and formula.uses("xyz")):
        return np.empty((0, 5))
    points, cells = np.pad(whole.points, ((0, 0), (0, 3 - whole.points.shape[1]))), whole.cells
    simplices = Simplices(MPI.COMM_SELF, points, cells, cells, BULK, WEIGHTS[None])
    try:
        rule = Cubature("the start", [formula], simplices).rule(0.0, effort=0.05, share=_HIDDEN)
    except InputError:  # a start with features beyond counting is as good as noise
        return np.empty((0, 5))
    nodal, found = sampled(formula)(points.T), np.zeros(len(rule.owners), dtype=bool)
    owners, span = rule.chosen[rule.owners], np.ptp(np.append(nodal, rule.values))
    for sign in (-1, 1):
        around = np.full(len(points), -np.inf)
        np.maximum.at(around, cells, (sign * nodal)[cells].max(axis=1, keepdims=True))
        found |= sign * rule.values[0] > around[cells[owners]].max(axis=1) + _HIDDEN * span
    if not span > 1e-9 * np.abs(nodal).max():  # the formula varies only by rounding
        return np.empty((0, 5))
    corners = points[cells[np.unique(owners[found])]]
    sizes = np.ptp(corners, axis=1).max(axis=1)
    return np.column_stack([corners.mean(axis=1), sizes / 4, sizes])
