"""The leading modes of a state, and which of them grow."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Mask
from .eigenvalues import Complexes, leading
from .linearisation import Linearisation
from .neutral import RigidMotions

_UNDAMPED = 1e-7  # of a complex rate: a real part that is less is only the error of the search
_NOTICED = 0.01  # of the slowest true rate
_MORE = 3  # modes, for which a search is repeated


class Stability(NamedTuple):
    """The first rates and modes of a `Spectrum`, and whether each is neutral."""

    rates: Complexes
    modes: Array
    is_neutral: Mask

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


def stability_of(
    linear: Linearisation, count: int, true_count: int, hint: float | None = None
) -> Stability:
    """Find at least `count` modes, of which `true_count` are not neutral, if there are so many."""
    motions, count = RigidMotions(linear), max(count, true_count)
    while True:
        rates, modes = leading(linear, count, hint)
        is_still = np.abs(rates.real) <= _UNDAMPED * np.abs(rates) + linear.slowest
        moves = [
            not rate.imag and motions.explain(own) for rate, own in zip(rates, modes, strict=True)
        ]
        is_neutral = is_still | np.array(moves, dtype=bool)
        if (
            (~is_neutral).sum() >= true_count
            or len(rates) < count
            or count > 10 * _MORE + true_count
        ):
            return Stability(rates, modes, is_neutral)
        count += _MORE
