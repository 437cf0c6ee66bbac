"""The problems on one mesh for all the values of a parameter.

Any number in a model may vary, so each value gets a problem of its own. Between them, and for the
derivative by the parameter, the residuals of the nearest few are interpolated.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._problem.problem import Problem
from .linearisation import SteadyProblem

_KEPT = 6  # problems
# As shares of the range: the least and the greatest distance of two that are interpolated, and that
# of one which is made for the purpose.
_NEAREST, _FARTHEST, _BESIDE = 1e-5, 0.15, 1e-4


class Member(NamedTuple):
    """The problem for one value, with the conserved amounts that its steady states must have."""

    value: float
    steady: SteadyProblem
    amounts: Array


def lagrange(members: Sequence[Member], value: float) -> tuple[Array, Array]:
    """The weights that interpolate between some members at a value, and their derivatives."""
    offsets = np.array([member.value - value for member in members])
    unit = np.abs(offsets).max()
    weights = np.linalg.inv(np.vander(offsets / unit, increasing=True))
    return weights[0], weights[1] / unit


class Family(ABC):
    """Makes the problems as they are needed. A vector z is x with the value after it.

    Attributes:
        unknowns: the layout that they all have.
        low, high, width: the range of the values.
    """

    def __init__(self, problem: Problem, ends: tuple[float, float], is_additive: bool) -> None:
        """With `is_additive`, the parameter leaves the Jacobian of the equations as it is."""
        self.unknowns, self.comm, self._is_additive = problem.unknowns, problem.comm, is_additive
        self._is_own = ~problem.is_given
        self._first: Array | None = None
        self.low, self.high = sorted(ends)
        self.width = self.high - self.low
        self._members = deque[Member](maxlen=_KEPT)

    @abstractmethod
    def _made(self, value: float, u: Array, alike: SteadyProblem | None) -> Member: ...

    def at(self, value: float, z: Array) -> Member:
        """The member for a value, at which the state is much like z."""
        for member in self._members:
            if member.value == value:
                return member
        alike = self._members[-1].steady if self._members else None
        if self._first is None:
            self._first = z[self.unknowns.u]
        self._members.append(member := self._made(value, self._first, alike))
        return member

    def near(self, value: float, z: Array) -> list[Member]:
        """Members that will do for some iterations near a value. They need not include its own."""
        nearest = min(
            (own.value for own in self._members), key=lambda own: abs(own - value), default=np.inf
        )
        is_enough = self._is_additive and abs(nearest - value) < _FARTHEST * self.width / 2
        return self.around(nearest if is_enough else value, z)

    def around(self, value: float, z: Array, is_exact: bool = False) -> list[Member]:
        """That member, and one or two others. With `is_exact`, those are very near."""
        chosen = [self.at(value, z)]
        for member in sorted(self._members, key=lambda own: abs(own.value - value)):
            gaps = [abs(member.value - own.value) / self.width for own in chosen]
            if len(chosen) < 3 and max(_NEAREST, gaps[0] / 4) < min(gaps) and gaps[0] < _FARTHEST:
                chosen.append(member)
        if len(chosen) < 2 or is_exact:
            step = _BESIDE * self.width * (1 if 2 * value < self.low + self.high else -1)
            chosen[1:] = [self.at(value + count * step, z) for count in range(1, 2 + is_exact)]
        return chosen

    def metric(self, units: Array) -> Array:
        """The weights of this rank's share of an inner product of two vectors z.

        It counts each field in its unit, and the value as a share of the range.
        """
        weights = np.zeros(self.unknowns.size + 1)
        weights[self.unknowns.u] = self.unknowns.metric(units) * self._is_own
        weights[-1] = 1 / (self.width**2 * self.comm.size)
        return weights

    def padded(self, rows: Array) -> Array:
        """Rows like u or x, as rows like z."""
        return np.pad(rows, ((0, 0), (0, self.unknowns.size + 1 - rows.shape[1])))

    def forget(self) -> None:
        """Free the memory of the problems and of their factors."""
        self._members.clear()

    def refitted(self, states: Sequence[tuple[Array, Array]]) -> "Family":
        """The family on a mesh that suits one state, or both ends of a step. It may be this one.

        Each state comes with its change in the next step.
        """
        return self

    def carried(self, source: "Family", z: Array) -> Array:
        """A vector z of another family, interpolated to this one's mesh."""
        return z
