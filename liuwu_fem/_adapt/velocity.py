"""The interpolation error of a computed velocity, and the sizes of cell that it needs."""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.parallel import extent, largest, summed
from .._fem.nodes import BULK
from .._fem.quadratic import QuadraticNodes
from .._flow.fluid import FlowState
from .._problem.problem import Problem
from .estimator import AIM, UNRESOLVED, Estimate
from .settings import USUAL_TOLERANCE

_FAINT = 0.3  # of a flow's natural speed: the mesh follows a slower one less closely
_AT_REST = 0.1  # likewise, the least speed against which an error is measured


class VelocityCurvature(NamedTuple):
    """How a velocity bends.

    Attributes:
        shares: at each node, how much it bends in a cell, over its size.
        layer: the width that its thinnest layer can have at the next saved time.
    """

    shares: Array
    layer: float = math.inf


def _usual_speed(flow: FlowState) -> float:
    return max(flow.fastest, _FAINT * flow.natural)


def relative_bends(nodes: QuadraticNodes, velocity: Array, usual: float = 0.0) -> Array:
    """The bends relative to the greatest velocity, or to `usual` if that is more."""
    size = max(largest(nodes.comm, np.abs(velocity).max(initial=0))[0], usual)
    return np.asarray(nodes.bends(velocity) / (size or 1.0))


def bends_of(problem: Problem, flow: FlowState, due: float) -> VelocityCurvature:
    """`due` is the time for which a layer will have spread, unless the flow renews it sooner."""
    assert problem.advection is not None
    term, grid = problem.advection.term, problem.unknowns.grid
    pairs = zip(term.viscosity, term.density, strict=True)
    spread = min(viscosity / density if density else math.inf for viscosity, density in pairs)
    length = max(np.ptp(extent(grid.comm, axis)) for axis in grid.nodes.points)
    time = min(due, length / _usual_speed(flow)) if _usual_speed(flow) else due
    shares = relative_bends(flow.nodes, flow.velocity, _usual_speed(flow))
    return VelocityCurvature(shares, math.sqrt(spread * time) if time else math.inf)


def velocity_estimate(problem: Problem, flow: FlowState, time: float) -> Estimate:
    """The root mean square of the velocity's error, as a share of its usual size."""
    grid, (errors, sizes) = problem.unknowns.grid, flow.nodes.errors(flow.velocity)
    squares = grid.sides[BULK].weights * errors**2
    whole, per_cube = summed(grid.comm, np.array([squares.sum(), squares @ sizes**-6]))
    allowed = (max(flow.fastest, _AT_REST * flow.natural) or 1.0) * math.sqrt(grid.sizes[BULK])
    if (error := math.sqrt(whole) / allowed) <= USUAL_TOLERANCE:
        return Estimate(error, None)
    needed_size = (AIM * USUAL_TOLERANCE * allowed / math.sqrt(per_cube)) ** (1 / 3)
    if error > UNRESOLVED:
        needed_size = min(needed_size, bends_of(problem, flow, time).layer)
    return Estimate(error, needed_size)
