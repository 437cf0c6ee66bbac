"""Polynomials in t that stand for a signal over many steps, so that no step visits the nodes."""

import bisect
import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._arrays import Array
from .._formulas.signals import Signal
from .._parallel import largest, summed, total

_TERMS = 32
_DEGREES = np.arange(_TERMS)
_ANGLES = np.pi * (_DEGREES + 0.5) / _TERMS
_TO_COEFFICIENTS = np.cos(np.outer(_DEGREES, _ANGLES)) * np.where(_DEGREES, 2, 1)[:, None] / _TERMS
_ROOTS, _SHARES = np.polynomial.legendre.leggauss(_TERMS // 2 + 1)
_PLACES, _WEIGHTS = (1 + _ROOTS) / 2, _SHARES / 2
_EXACT = np.array([_WEIGHTS, _WEIGHTS * _PLACES])
_ROOM = 1e3  # how many times its usual size a signal may be on the complex disc of a fit


class Fit(NamedTuple):
    """A signal between two times, as a sum of Chebyshev polynomials times arrays over the nodes.

    Only the inner products of those arrays are kept, in units of `scale`.
    """

    start: float
    end: float
    gram: Array
    scale: float

    def norms(self, first: float, last: float, times: Array, rule: Array) -> Array:
        """The norms of a rule's errors between two times, and then that of the integral.

        The rule has two rows of weights for its `times`, which give the integral and the moment.
        """
        times = np.concatenate([times, first + (last - first) * _PLACES])
        places = (2 * (times - self.start) / (self.end - self.start) - 1).clip(-1, 1)
        values = np.cos(np.arccos(places)[:, None] * _DEGREES)
        exact = _EXACT @ values[-len(_PLACES) :]
        sums = np.vstack([rule @ values[: -len(_PLACES)] - exact, exact[0]])
        squares = ((sums @ self.gram) * sums).sum(axis=1)
        return np.asarray((last - first) * self.scale * np.sqrt(np.abs(squares)))


class Fits:
    """The fits of a signal in a run, whose error is proved to be below a share of its usual size.

    Attributes:
        amount: the norm over the nodes of the integral of the signal's size over the run.
    """

    def __init__(
        self, comm: MPI.Comm, signal: Signal, start: float, end: float, amount: float
    ) -> None:
        self._comm = comm if signal.moves else MPI.COMM_SELF
        self._signal, self._start, self._end, self.amount = signal, start, end, amount
        self._latest: dict[float, Fit] = {}  # by their share

    def _is_smooth(self, start: float, end: float, share: float) -> bool:
        """Whether Bernstein's bound on the error of a fit is within that share."""
        ellipse = (_ROOM / share) ** (1 / _DEGREES[-1])
        radius = (end - start) * (ellipse + 1 / ellipse) / 4
        stray = self._signal.course(start, end).stray(start / 2 + end / 2, radius)
        with np.errstate(over="ignore"):
            square = total(self._comm, np.square(stray / self.amount).sum())
        return math.sqrt(square) * (self._end - self._start) <= _ROOM * (ellipse - 1) / 4

    def _fit(self, start: float, end: float) -> Fit:
        """Interpolate at Chebyshev's points."""
        course, times = self._signal.course(start, end), (1 + np.cos(_ANGLES)) / 2
        coefficients = _TO_COEFFICIENTS @ [course(start + (end - start) * s) for s in times]
        scale = largest(self._comm, np.abs(coefficients).max(initial=1e-300))[0]
        coefficients /= scale
        return Fit(start, end, summed(self._comm, coefficients @ coefficients.T), scale)

    def over(self, first: float, last: float, share: float) -> Fit | None:
        """A fit that holds between two times, and for as long after as it can, or None."""
        if (fit := self._latest.get(share)) and fit.start <= first and last <= fit.end:
            return fit
        limit = min(self._signal.timeline.at(first).end, self._end)
        if not (first < last <= limit and self.amount > 0 and self._is_smooth(first, last, share)):
            return None
        ends = [last]
        while ends[-1] < limit:
            ends.append(min(first + 2 * (ends[-1] - first), limit))
        count = bisect.bisect(ends, False, 1, key=lambda e: not self._is_smooth(first, e, share))
        fit = self._latest[share] = self._fit(first, ends[count - 1])
        return fit
