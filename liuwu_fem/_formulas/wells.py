"""What a potential's graph shows: its wells, where it is defined, its interface's tension."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .expression import Expression
from .program import Program

_REACH = 4.0  # wells are sought within this distance of the start


def _curve(density: Expression) -> Callable[[Array], Array]:
    program = Program([density], "u")
    return lambda u: program(u)[0] + np.zeros_like(u)


def _bisect(holds: Callable[[Array], Any], good: Array, bad: Array) -> Array:
    """The points nearest to `good` at which `holds` fails."""
    for _ in range(64):
        middle = (good + bad) / 2
        inside = holds(middle)
        good, bad = np.where(inside, middle, good), np.where(inside, bad, middle)
    return bad


def _grid(start: float) -> Array:
    return start + np.linspace(-_REACH, _REACH, 4001)


def defined_range(density: Expression, start: float) -> tuple[float, float]:
    """The open interval round `start` on which the density and its slope are finite."""
    curve = _curve(density + density.derivative("u"))
    grid = _grid(start)
    undefined = grid[~np.isfinite(curve(grid))]

    def edge(beyond: Array, otherwise: float) -> float:
        if not beyond.size:
            return otherwise
        return float(_bisect(lambda u: np.isfinite(curve(u)), np.array([start]), beyond)[0])

    below, above = undefined[undefined < start][-1:], undefined[undefined > start][:1]
    return edge(below, -np.inf), edge(above, np.inf)


def wells(density: Expression, start: float = 0.0) -> Array:
    """The local minima of a density of u alone, in rising order."""
    slope = _curve(density.derivative("u"))
    low, high = defined_range(density, start)
    grid = np.unique(np.clip(_grid(start), low + 1e-14, high - 1e-14))
    values = slope(grid)
    (crossings,) = np.nonzero((values[:-1] < 0) & (values[1:] >= 0))
    return _bisect(lambda u: slope(u) < 0, grid[crossings], grid[crossings + 1])


def barrier(density: Expression, low: float, high: float) -> tuple[float, float]:
    """The tension ∫√(2(F − F(low))) between two wells, and their tilt relative to the hump."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    curve = _curve(density)
    floor, other = curve(np.array([low, high]))
    height = curve((low + high) / 2 + (high - low) / 2 * nodes) - floor
    tension = (high - low) / 2 * weights @ np.sqrt(2 * np.maximum(height, 0))
    return float(tension), float(abs(other - floor) / height.max())
