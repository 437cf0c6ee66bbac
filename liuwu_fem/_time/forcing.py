"""Event location and quadrature error control, for whatever depends on t."""

import bisect
import functools
import math
from collections import ChainMap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array
from .._base.parallel import largest, summed, total
from .._problem.problem import Problem
from .._symbolic.signals import Signal, TimeIntegrals
from .._symbolic.timeline import time_parts
from .controller import fitted

_TERMS = 32  # of the Chebyshev series that is fitted to a signal, so one fit serves many steps
_DEGREES = np.arange(_TERMS)
_ANGLES = np.pi * (_DEGREES + 0.5) / _TERMS
_TO_COEFFICIENTS = np.cos(np.outer(_DEGREES, _ANGLES)) * np.where(_DEGREES, 2, 1)[:, None] / _TERMS
_ROOTS, _SHARES = np.polynomial.legendre.leggauss(_TERMS // 2 + 1)
_PLACES, _WEIGHTS = (1 + _ROOTS) / 2, _SHARES / 2
_EXACT = np.array([_WEIGHTS, _WEIGHTS * _PLACES])
_ROOM = 1e3  # how many times its usual size a signal may be on the complex disc of a fit
_NUDGE = 4e-13  # of t: this far from a switch, a formula is certainly on one side of it
_SETTLED = 1e-9  # of a signal's range over the run
_FEW_KINDS = 16  # of node that switch at times of their own, for steps still to land on each
# Where nodes switch one by one, errors of either sign cancel, and only a step that ends between
# two switches is exact. Their scale is this multiple of the signal's whole integral.
_ROUGH = 10.0
_FIT_SHARE = 0.01  # of the tolerance, for the error of a polynomial that stands for a signal
_FEATURE = 0.02  # of a table's amount in a fixed step: one that would miss more is divided


class _Rule(NamedTuple):
    """A rule of quadrature, and the share of a feature's amount that it may miss in one step."""

    places: Array
    weights: Array
    most: float


_RULES = {  # by the order of a scheme. The misses of a pulse's steps add up to less than 1e-3
    1: _Rule(np.ones(1), np.ones(1), 2e-6),
    2: _Rule(np.array([0.0, 1.0]), np.array([1, 1]) / 2, 1e-5),
    4: _Rule(np.array([0.0, 0.5, 1.0]), np.array([1, 4, 1]) / 6, 1e-5),
}


class PolynomialFit(NamedTuple):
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
        self._latest: dict[float, PolynomialFit] = {}  # by their share

    def _is_smooth(self, start: float, end: float, share: float) -> bool:
        """Whether Bernstein's bound on the error of a fit is within that share."""
        ellipse = (_ROOM / share) ** (1 / _DEGREES[-1])
        radius = (end - start) * (ellipse + 1 / ellipse) / 4
        stray = self._signal.course(start, end).stray(start / 2 + end / 2, radius, _ROOM / share)
        with np.errstate(over="ignore"):
            square = total(self._comm, np.square(stray / self.amount).sum())
        return math.sqrt(square) * (self._end - self._start) <= _ROOM * (ellipse - 1) / 4

    def _fit(self, start: float, end: float) -> PolynomialFit:
        """Interpolate at Chebyshev's points."""
        course, times = self._signal.course(start, end), (1 + np.cos(_ANGLES)) / 2
        coefficients = _TO_COEFFICIENTS @ [course(start + (end - start) * s) for s in times]
        scale = largest(self._comm, np.abs(coefficients).max(initial=1e-300))[0]
        coefficients /= scale
        return PolynomialFit(start, end, summed(self._comm, coefficients @ coefficients.T), scale)

    def over(self, first: float, last: float, share: float) -> PolynomialFit | None:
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


def _greatest(comm: MPI.Comm, value: float) -> float:
    return float(largest(comm, value)[0])


class Forcing:
    """The signals of a problem, which are the parts of its formulas that depend on t.

    It is false if there are none. A switch is a time at which a signal changes from one branch of
    its formula to another.
    """

    def __init__(self, problem: Problem) -> None:
        self._comm = problem.comm
        greatest = functools.partial(_greatest, self._comm)
        self._signals = [
            (formula.label, Signal(part, problem.points_of(formula), greatest))
            for formula in problem.formulas
            for part in time_parts(formula.expression)
        ]
        self._tables = {i for i, (_, signal) in enumerate(self._signals) if signal.has_table}
        self._switching = [signal for _, signal in self._signals if signal.has_switches]
        for signal in (signal for signal in self._switching if signal.switches_by_place):
            kinds = ChainMap(*self._comm.allgather(signal.kinds_of_point(_FEW_KINDS + 1)))
            if len(kinds) <= _FEW_KINDS:
                signal.switch_as_at(kinds.values())
        self._start = self._end = 0.0
        self._surveys: list[TimeIntegrals] = []
        self._fits: list[Fits] = []
        self._active = np.array([signal.active for _, signal in self._signals]).reshape(-1, 2)
        self._switches = np.zeros(len(self._switching))  # the next of each

    def __bool__(self) -> bool:
        return bool(self._signals)

    @property
    def is_rough(self) -> bool:
        """Whether nodes switch at so many times that steps cannot land on them all."""
        return any(signal.switches_by_place for signal in self._switching)

    @property
    def has_table(self) -> bool:
        return bool(self._tables)

    @property
    def span(self) -> tuple[float, float]:
        """The start and the end of the run."""
        return self._start, self._end

    def begin(self, start: float, end: float) -> None:
        """Survey each signal over the whole run, to learn its scale."""
        self._start, self._end, self._surveys, self._fits = start, end, [], []
        self._switches[:] = -math.inf
        self._last_features, self._last_part = (math.nan, dict[int, float]()), math.inf
        for (_, signal), active in zip(self._signals, self._active, strict=True):
            signal.find_active(start, end)
            active[:] = signal.active
            self._surveys.append(whole := signal.survey(start, end, 1e-3))
            amount = float(self._norms(signal, [whole.absolute])[0])
            self._fits.append(Fits(self._comm, signal, start, end, amount))

    def _alive(self, start: float, end: float) -> list[int]:
        """The numbers of the signals that may change between two times."""
        return np.flatnonzero((self._active[:, 0] <= end) & (start <= self._active[:, 1])).tolist()

    def _after(self, time: float) -> float:
        return time * (1 + _NUDGE) or 1e-30 * self._end

    def next_stop(self, time: float, stop: float) -> float:
        """The first switch after this time, or the next stop if that comes sooner."""
        after = self._after(time)
        for i in np.flatnonzero(self._switches <= after):
            self._switches[i] = self._switching[i].first_switch(after, self._end)
        switch = float(self._switches.min(initial=math.inf))
        return switch if switch < stop * (1 - _NUDGE / 2) else stop

    def switches_at(self, time: float) -> bool:
        before, after = time * (1 - _NUDGE), self._after(time)
        alive = [self._signals[i][1] for i in self._alive(before, after)]
        if 0 < time <= self._start:  # a switch at the run's start lies outside all its surveys
            alive = self._switching
        return any(s.has_switches and s.switches_between(before, after) for s in alive)

    def inside(self, time: float, start: float, end: float) -> float:
        """Move a time in a step just clear of the step's ends, where a formula may switch."""
        if not self._switching:
            return time
        first, last = self._after(start), end * (1 - _NUDGE)
        return min(max(time, first), last) if first <= last or start == end else first

    def _norms(self, signal: Signal, arrays: Sequence[Array]) -> Array:
        """The root mean square of each array over the nodes, up to a factor that they share."""
        if not signal.moves:
            return np.abs(np.concatenate(arrays))
        greatest = largest(self._comm, np.abs(arrays).max(initial=1e-300))[0]
        return greatest * np.sqrt(
            summed(self._comm, ((np.array(arrays) / greatest) ** 2).sum(axis=1))
        )

    def _misses(
        self, start: float, tau: float, places: Array, weights: Array, tolerance: float
    ) -> Iterator[tuple[int, float, float, float]]:
        """For each signal that changes in a step: its number, and what a rule misses of it.

        That is its error in the integral and in the moment, and then the scale of both. The scale
        is the signal's integral over the step, or the step's share of that over the run if that is
        more. So the errors of all the steps add up to little.
        """
        end = start + tau
        first, last = (self.inside(time, start, end) for time in (start, end))
        times = np.array([self.inside(start + c * tau, start, end) for c in places])
        rule = np.array([weights, weights * places])
        for i in self._alive(first, last):
            if (signal := self._signals[i][1]).is_constant(first, last):
                continue
            share = max(tau / (self._end - self._start), _ROUGH * signal.switches_by_place)
            if fit := self._fits[i].over(first, last, _FIT_SHARE * tolerance):
                integral, moment, own = fit.norms(first, last, times, rule)
                typical = share * self._fits[i].amount
            else:
                usual = share * self._surveys[i].absolute
                negligible = 0.1 * tolerance * _greatest(self._comm, usual.max(initial=0))
                found = signal.survey(first, last, 0.1 * tolerance, negligible)
                sums = (last - first) * rule @ [signal(time) for time in times]
                gaps = sums[0] - found.integral, sums[1] - found.moment / (last - first)
                integral, moment, own, typical = self._norms(signal, [*gaps, found.absolute, usual])
            if 0 < max(integral, moment) < math.inf:  # what is not finite is the scheme's to report
                yield i, integral, moment, max(own, typical, 1e-300)

    def error(
        self, start: float, tau: float, places: Array, weights: Array, tolerance: float
    ) -> float:
        """The error of a quadrature rule on the signals over a step, as a share of `tolerance`."""
        misses = self._misses(start, tau, places, weights, tolerance)
        errors = (max(integral, moment / 10) / scale for _, integral, moment, scale in misses)
        return max(errors, default=0.0) / tolerance

    def _features(self, start: float, dt: float, order: int) -> dict[int, float]:
        """The scale of each signal whose table has a feature that a fixed step does not resolve."""
        if self._last_features[0] != start:
            places, weights, _ = _RULES[max(order, 2)]
            misses = self._misses(start, min(dt, self._end - start), places, weights, _FEATURE)
            found = {i: scale for i, miss, _, scale in misses if miss > _FEATURE * scale}
            self._last_features = start, {i: found[i] for i in found.keys() & self._tables}
        return self._last_features[1]

    def next_fixed_stop(self, time: float, stop: float, dt: float, order: int) -> float:
        """The end of a fixed step of some order, which comes sooner in a feature of a table."""
        order, start = max(own for own in _RULES if own <= order), math.floor(time / dt + 1e-7) * dt
        if not (self._tables and (scales := self._features(max(start, self._start), dt, order))):
            return stop
        (places, weights, most), tau = _RULES[order], min(stop - time, 2 * self._last_part)
        while tau > 1e-12 * stop:
            misses = self._misses(time, tau, places, weights, 1e-3)
            error = max((miss / scales[i] for i, miss, *_ in misses if i in scales), default=0.0)
            if error <= most:
                break
            tau *= min(max(0.8 * (error / most) ** (-1 / (order + 1)), 0.01), 0.8)
        self._last_part = math.inf if tau == stop - time else tau
        return stop if tau == stop - time else time + fitted(tau, stop - time)

    def is_settled(self, time: float, until: float) -> bool:
        """Whether no signal changes from just before this time to just before a later one."""
        if self._after(time) >= until:
            return True
        first, last = time * (1 - _NUDGE), until * (1 - _NUDGE)
        for i in self._alive(first, last):
            signal, whole = self._signals[i][1], self._surveys[i]
            for rest in signal.surveys(first, last, 1e-12):
                left, ever = self._norms(signal, [rest.most - rest.least, whole.most - whole.least])
                if left > _SETTLED * ever:
                    return False
        return True

    def _peak(self, whole: TimeIntegrals) -> tuple[float, float]:
        sizes = np.maximum(np.abs(whole.most), np.abs(whole.least)), whole.absolute
        size, amount = largest(self._comm, [array.max(initial=0) for array in sizes]).tolist()
        _, time = max(self._comm.allgather((whole.farthest, whole.peak)))
        return time, amount / size if size else 0.0

    def peaks(self) -> Iterator[tuple[float, float]]:
        """Yield when each signal is farthest from its start, and for about how long."""
        return map(self._peak, self._surveys)

    def unresolved(self, dt: float) -> list[str]:
        """The formulas that change much more within a fixed step than its two ends show."""
        labels = []
        for (label, signal), whole in zip(self._signals, self._surveys, strict=True):
            if signal.has_table and not signal.switches_by_place:  # `next_fixed_stop` follows that
                continue
            peak, _ = self._peak(whole)
            for time in (peak, *np.linspace(self._start, self._end, 6, endpoint=False)):
                start = max(math.floor(time / dt) * dt, self._start)
                end = min(
                    start + dt, self._end, signal.first_switch(self._after(start), start + dt)
                )
                first, last = (self.inside(t, start, end) for t in (start, end))
                if last > first:
                    mean = signal.survey(first, last, 1e-3).integral / (last - first)
                    gap = mean - (signal(first) + signal(last)) / 2
                    miss, size = self._norms(
                        signal, [gap, (whole.most - whole.least + 1e-9 * np.abs(mean))]
                    )
                    own = self._norms(signal, [whole.absolute / dt])[0]
                    if miss > 0.1 * min(size, max(own, 1e-300)):
                        labels.append(label)
        return list(dict.fromkeys(labels))
