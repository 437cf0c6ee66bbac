"""Functions of the position that are given by values, and that formulas may use by a name."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .form_domain import Function, Mesh

_STEP = 1e-6  # of its extent, for the slope of a pattern


class Pattern(ABC):
    """A function of x, y and z that is given by data. It is finite even outside the domain.

    Attributes:
        low, high: bounds on its values.
        digest: a text that changes whenever the values do.
    """

    low, high, digest = -math.inf, math.inf, ""

    @abstractmethod
    def at(self, points: Array) -> Array:
        """Its values at an array of shape (3, n)."""

    @abstractmethod
    def extent(self) -> float:
        """The length of the region in which it varies."""

    @abstractmethod
    def on_mesh(self, mesh: Mesh) -> Function:
        """A finite element function with its values."""

    def spacing(self) -> float:
        """The distance between its values."""
        return math.inf

    def __call__(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Array:
        points = np.array(np.broadcast_arrays(x, y, z), dtype=float)
        return self.at(np.nan_to_num(points.reshape(3, -1))).reshape(points.shape[1:])


class Slope(Pattern):
    """The derivative of a pattern along an axis, by a central difference."""

    def __init__(self, pattern: Pattern, axis: int) -> None:
        self._pattern, self._axis = pattern, axis

    def at(self, points: Array) -> Array:
        step = np.eye(3)[:, [self._axis]] * _STEP * self.extent()
        rise = self._pattern.at(points + step) - self._pattern.at(points - step)
        return np.asarray(rise / (2 * step.max()))

    def extent(self) -> float:
        return self._pattern.extent()

    def on_mesh(self, mesh: Mesh) -> Function:
        return self._pattern.on_mesh(mesh).dx(self._axis)


class Patterned:
    """The base of objects, such as `Data`, that a parameter may be in place of a number."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern


Parameter = float | Patterned


def pattern_of(given: Patterned) -> Pattern:
    return given._pattern
