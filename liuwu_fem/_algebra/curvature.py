"""What the potentials' second derivatives say about a run that starts from u."""

import numpy as np

from .._arrays import Array
from .._parallel import anywhere, extent, largest
from .nodal import Density
from .system import System


def _middle(density: Density, u: Array) -> float:
    return sum(extent(density.comm, u[density.nodes])) / 2


def admissible_range(system: System, u: Array) -> tuple[Array, Array] | None:
    """The open interval of each node in which the potentials are defined, if there is one."""
    low, high = np.full(system.size, -np.inf), np.full(system.size, np.inf)
    for density in system.densities:
        below, above = density.defined_range(_middle(density, u))
        low[density.nodes] = np.maximum(low[density.nodes], below)
        high[density.nodes] = np.minimum(high[density.nodes], above)
    bounded = anywhere(system.comm, np.isfinite(low).any() or np.isfinite(high).any())
    return (low, high) if bounded else None


def extremes(system: System, u: Array, sign: int, margin: float = 0.0) -> list[float]:
    """The greatest ±f″ of each density, and at least 0, over the values that φ is likely to take.

    Those are the wells and the values of u, widened by `margin` of their range on each side, but
    never by more than half the way to a singularity.
    """
    low, high = extent(system.comm, u)
    found = []
    for density in system.densities:  # the bulk is first: the wall must cover its wells too
        middle = _middle(density, u)
        first, last = density.well_range(middle)
        low, high = min(low, first), max(high, last)
        below, above = density.defined_range(middle)
        first = max(low - margin * (high - low), (max(low, below) + below) / 2)
        last = min(high + margin * (high - low), (min(high, above) + above) / 2)
        found.append(density.greatest_curvature(first, last, sign))
    return found


def bounds(system: System, u: Array, margin: float) -> tuple[float, float]:
    """max F″/ε and max G″/δ."""
    bulk, *walls = extremes(system, u, 1, margin)
    return bulk, max(walls, default=0.0)


def typical(system: System, u: Array) -> Array:
    """A positive diagonal of the size that E″ − A has across an interface."""
    diagonal = np.zeros(system.size)
    for density, concavity in zip(system.densities, extremes(system, u, -1), strict=True):
        diagonal[density.nodes] += 2 * concavity * density.weights
    return diagonal


def fastest_growth(system: System, u: Array) -> float:
    """The growth rate of waves on a uniform state as unstable as the worst node of u."""
    concavity = [0.0, 0.0]
    for density in system.densities:
        values = 0 * density.weights - density.curvature(u[density.nodes])[0]
        concavity[density.on_wall] = max(concavity[density.on_wall], values.max(initial=0))
    bulk, wall = largest(system.comm, concavity)
    m, m_wall = largest(system.comm, [m.max(initial=0) for m in system.dissipation.mobilities(u)])
    epsilon, stiffness = system.model.epsilon, system.model._terms.delta * system.model.kappa
    along = 4 * wall**3 / (27 * epsilon**2)  # held back by the bulk's gradient alone
    along = min(along, wall**2 / (4 * stiffness)) if stiffness else along
    return float(max(m * bulk**2 / (4 * epsilon), max(m, m_wall) * max(along, wall)))
