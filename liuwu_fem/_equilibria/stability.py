"""The leading modes of a state, and which of them grow."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Mask
from .._problem.problem import Problem
from .eigenvalues import Complexes, Eigensolver
from .linearisation import Linearisation
from .neutral import RigidMotions

MOST_MODES = 50
_UNDAMPED = 1e-7  # of a complex rate: a real part that is less is only the error of the search
_NOTICED = 0.01  # of the slowest true rate
_TRACE = 1e-3  # of a field's size
_MORE = 3  # modes, for which a search is repeated


class Stability(NamedTuple):
    """The first rates and modes of a `Spectrum`.

    Attributes:
        is_still: whether each neither grows nor fades, as far as rounding can show.
        is_motion: whether each only shifts or turns the state.
        motions: those shifts and turns themselves, which do not mix with other slow modes.
    """

    rates: Complexes
    modes: Array
    is_still: Mask
    is_motion: Mask
    motions: Array

    @property
    def is_neutral(self) -> Mask:
        return self.is_still | self.is_motion

    @property
    def grows(self) -> Mask:
        return np.asarray((self.rates.real > 0) & ~self.is_neutral)

    @property
    def is_perched(self) -> bool:
        """Whether a neutral mode grows so quickly beside the others that a run would show it."""
        others = np.abs(self.rates[~self.is_neutral]).min(initial=np.inf)
        return bool(self.rates.real.max(initial=0) > _NOTICED * others)

    @property
    def true_modes(self) -> Array:
        """The modes that are not neutral."""
        return self.modes[~self.is_neutral]


def with_modes(problem: Problem, x: Array, modes: Array, sizes: Array) -> Array:
    """A state with a little of some modes, for the error in space.

    Beside an interface they count for nothing. In a uniform state, they are all that a mesh must
    resolve.
    """
    new, u = x.copy(), problem.unknowns.u
    new[u] += _TRACE * modes.sum(axis=0)
    problem.bounds.keep_inside(new[u], x[u], 0.0, sizes)
    return new


def stability_of(
    linear: Linearisation, count: int, true_count: int, hint: float | None = None, fading: int = 0
) -> Stability:
    """Find at least `count` modes, if there are so many.

    Of those, `true_count` are not neutral, and `fading` lie beyond all that grow.
    """
    motions, solver = RigidMotions(linear), Eigensolver(linear, hint)
    count = max(count, true_count)
    while True:
        rates, modes = solver.leading(count)
        is_still = np.abs(rates.real) <= _UNDAMPED * np.abs(rates) + linear.slowest
        found = Stability(rates, modes, is_still, *motions.among(modes, rates.imag == 0))
        neutral, growing = int(found.is_neutral.sum()), int(found.grows.sum())
        is_enough = len(rates) - neutral >= max(true_count, (growing + fading) * bool(fading))
        if is_enough or len(rates) < count or neutral > 10 * _MORE or growing > MOST_MODES:
            return found
        count = len(rates) + _MORE
