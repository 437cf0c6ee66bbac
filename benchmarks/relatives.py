"""PFHub 1b under RKC and its relatives: evaluations of the rate against the error of the field.

python benchmarks/relatives.py

All take the same control of the step, with and without the push that makes up for their lag.
"""

import functools
import math
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
from mpi4py import MPI
from pfhub_start import LINEAR, TIMES

from liuwu_fem import Chebyshev, Implicit
from liuwu_fem._case.case import Case
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem._time import chebyshev
from liuwu_fem._time.recurrence import Recurrence, reach, recurrence, with_lag


def legendre(count: int) -> Recurrence:
    """RKL2, of Meyer, Balsara and Aslam (2014)."""
    j, w1 = np.arange(2.0, count + 1), 4 / (count**2 + count - 2)
    b = np.append([1 / 3, 1 / 3], (j**2 + j - 2) / (2 * j * (j + 1)))
    times = np.append(w1 / 3, w1 * (j**2 + j - 2) / 4)
    a = (2 * j - 1) / j * b[2:] / b[1:-1]
    rows = times[:-1], a, (1 - j) / j * b[2:] / b[:-2], a * w1, (b[1:-1] - 1) * a * w1
    return with_lag(w1 / 3, np.column_stack(rows))


def rock_reach(count: int) -> float:
    return 0.8 * count**2 - 1.1 if count > 2 else -1.0


def rock(count: int) -> Recurrence:
    """ROCK2, of Abdulle and Medovikov (2001): orthogonal polynomials, and two stages to finish."""
    z = (np.cos((np.arange(count + 3) + 0.5) * np.pi / (count + 3)) - 1) * rock_reach(count) / 2
    sigma, tau = 0.38, 0.32
    for _ in range(10):  # the finish sets the weight, and the order conditions set the finish
        weight = 1 + 2 * sigma * z + tau * z**2
        before, now, beta = 0 * z, weight / np.linalg.norm(weight), 0.0
        at_zero, first, second, rows = [0.0, 1.0], [0.0, 0.0], [0.0, 0.0], []
        for _ in range(count - 2):
            alpha = now @ (z * now)
            after = (z - alpha) * now - beta * before
            norm, value = np.linalg.norm(after), -alpha * at_zero[-1] - beta * at_zero[-2]
            a, b, c = np.array([-alpha * at_zero[-1], -beta * at_zero[-2], at_zero[-1]]) / value
            rows.append((first[-1], a, b, c, 0))
            second.append(a * second[-1] + b * second[-2] + c * first[-1])
            first.append(a * first[-1] + b * first[-2] + c)
            at_zero.append(value / norm)
            before, now, beta = now, after / norm, norm
        sigma = (1 - first[-1]) / 2
        tau = 1 / 2 - second[-1] - 2 * sigma * first[-1]
    k = tau / sigma**2
    rows += [(first[-1], 1, 0, sigma, 0), (first[-1] + sigma, 2 - k, k - 1, sigma * k, 0)]
    return with_lag(rows[0][3], np.array(rows[1:]))


METHODS: dict[str, tuple[Callable[[int], Recurrence], Callable[[int], float]]] = {
    "RKC": (recurrence, reach),
    "RKL2": (legendre, lambda count: (count**2 + count - 2) / 2),
    "ROCK2": (rock, rock_reach),
}
case = Case(MPI.COMM_SELF, "pfhub-1b", LINEAR)
domain = case.domain_table.domain()


def run(scheme: Chebyshev | Implicit) -> tuple[np.ndarray, str]:
    simulation = case.simulation(domain, scheme)
    saved = [state for state in simulation.run(TIMES[-1], TIMES) if state.is_output][1:]
    evaluations = loop_of(simulation).stepper.counts.get("evaluations", 0)
    fields = np.array([state.phi.x.array for state in saved])
    return fields, f"{saved[-1].step} steps, {evaluations:,} evaluations"


def report(label: str, scheme: Chebyshev | Implicit) -> None:
    fields, work = run(scheme)
    error = (np.sqrt(((fields - converged) ** 2).mean(axis=1)) / converged.std(axis=1)).max()
    print(f"{label}, tolerance {scheme.tolerance:g}: {work}, error {error:.1e}", flush=True)


converged = run(Chebyshev(tolerance=1e-6))[0]
report("implicit", Implicit())
for name, (make, reaches) in METHODS.items():

    def count(stiffness: float, reaches: Callable[[int], float] = reaches) -> int:
        least = max(2, int(math.sqrt(stiffness)))
        return next(s for s in range(least, 10_000) if reaches(s) >= stiffness)

    for gain, tolerance in ((1.5, 1e-3), (0, 1e-3), (0, 1e-4)):
        parts = {"recurrence": functools.cache(make), "reach": reaches, "stage_count": count}
        with patch.multiple(chebyshev, _MOST_GAIN=gain, **parts):
            report(name + " with the push" * bool(gain), Chebyshev(tolerance=tolerance))
