"""The three-term recurrence of the Runge-Kutta-Chebyshev method of order 2, and its stability."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array

MOST_STAGES = 1000  # rounding grows as their square
_DAMPING = 2 / 13  # no stiff mode keeps more than 95% of itself in a step
_REACH = 0.653  # with that damping, s stages are stable as far as τρ = _REACH (s² − 1)
_SAMPLES = 9  # of a smooth source in a step, which integrate it far better than the step does


class Recurrence(NamedTuple):
    """The coefficients of a step of length 1.

    Attributes:
        first: the first stage is the start plus this multiple of the rate there.
        rows: for each later stage, the coefficients that `Stages.advance` takes.
        lag: the step falls short of the true solution by this multiple of its third derivative.
    """

    first: float
    rows: Array
    lag: float

    @property
    def places(self) -> Array:
        """The times at which the rate is taken."""
        return np.append(0.0, self.rows[:, 0])

    def weights(self) -> Array:
        """The weight that the rate at each of the `places` has in the whole step."""
        weights, now, before = np.zeros(len(self.rows) + 1), 1.0, 0.0
        for j, (_, a, b, c, d) in reversed([*enumerate(self.rows.tolist(), start=1)]):
            weights[j], weights[0] = now * c, weights[0] + now * d
            now, before = before + now * a, now * b
        weights[0] += now * self.first
        return weights

    def short_rule(self) -> tuple[Array, Array]:
        """A few places and weights that integrate a smooth function as all the stages do."""
        if len(self.places) <= _SAMPLES:
            return self.places, self.weights()
        samples = np.polynomial.chebyshev.chebpts2(_SAMPLES)
        basis = np.polynomial.chebyshev.chebvander
        moments = self.weights() @ basis(2 * self.places - 1, _SAMPLES - 1)
        return (samples + 1) / 2, np.linalg.solve(basis(samples, _SAMPLES - 1).T, moments)


def with_lag(first: float, rows: Array) -> Recurrence:
    """Complete a recurrence with its lag, which is the error of its stages in integrating t²/2."""
    steps = Recurrence(first, rows, 0.0)
    return steps._replace(lag=1 / 6 - float(steps.weights() @ steps.places**2) / 2)


def stage_count(stiffness: float) -> int:
    """The fewest stages that are stable at this value of τρ."""
    return max(2, math.ceil(math.sqrt(1 + stiffness / _REACH)))


def reach(count: int) -> float:
    """The greatest τρ at which so many stages are stable."""
    return _REACH * (count**2 - 1)


@functools.lru_cache(maxsize=256)
def recurrence(count: int) -> Recurrence:
    """The coefficients of the method with this number of stages."""
    w0 = 1 + _DAMPING / count**2
    polynomials = [(1.0, 0.0, 0.0), (w0, 1.0, 0.0)]  # Chebyshev's at w0, with two derivatives
    for _ in range(count - 1):
        (p, dp, ddp), (q, dq, ddq) = polynomials[-2:]
        polynomials.append((2 * w0 * q - p, 2 * (w0 * dq + q) - dp, 2 * (w0 * ddq + 2 * dq) - ddp))
    T, slope, bend = np.array(polynomials).T
    w1, b = slope[-1] / bend[-1], bend[2:] / slope[2:] ** 2
    b = np.append([b[0], b[0]], b)
    times, ratios = w1 * b * slope, 2 * b[2:] / b[1:-1]
    rows = times[1:-1], w0 * ratios, -b[2:] / b[:-2], w1 * ratios, (b * T - 1)[1:-1] * w1 * ratios
    return with_lag(float(times[1]), np.column_stack(rows))
