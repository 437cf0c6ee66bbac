"""Fixed values during explicit stages, and the count of what it takes to hold them."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .._problem.problem import Problem


class Holding:
    """Corrects each stage at the unknowns that are given. It is false if there are none.

    A fixed value takes the stages at its own rate. An integral waits until it is next evaluated.
    The corrections follow the same recurrence as the stages, which gives their sum at the last.

    Attributes:
        places: those unknowns.
    """

    def __init__(self, problem: Problem) -> None:
        self._fixed, self._size = problem.fixed, problem.unknowns.fields.size
        self._exists = bool(problem.fixed or problem.integrals)
        (self.places,) = np.nonzero(problem.is_given)
        self._at = np.searchsorted(self.places, problem.fixed.held.columns)

    def __bool__(self) -> bool:
        return self._exists

    def begin(self, start: Array, rate: Array, first: Array) -> None:
        self._start, self._rate = start[self.places], rate[self.places]
        zeros = np.zeros(len(self.places))
        self._moves, self._added = (first[self.places] - self._start, zeros), (zeros, zeros)

    def corrected(self, row: Sequence[float] | Array, free: Array) -> Array:
        """The values of the stage that a row leads to, in place of the `free` ones."""
        (t, a, b, c, d), (now, before), (added, earlier) = row, self._moves, self._added
        move = a * now + b * before + d * self._rate
        if not self._fixed.is_steady:
            move[self._at] += c * self._fixed.slopes(t)
        values = self._start + move
        self._moves, self._added = (move, now), (a * added + b * earlier + values - free, added)
        return np.asarray(values)

    def added(self) -> Array:
        """What the corrections have added to the latest stage, like u."""
        result = np.zeros(self._size)
        result[self._fixed.held.columns] = self._added[0][self._at]
        return result
