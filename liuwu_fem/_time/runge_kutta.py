"""One step of a diagonally implicit Runge-Kutta method, with an estimate of its error."""

import functools
import math

import numpy as np

from .._algebra.linear import LinearSolver, SolveFailure
from .._algebra.start import consistent
from .._algebra.system import Stage, System
from .._arrays import Array
from .controlled import Attempt
from .forcing import Forcing
from .newton import Goal, Newton, Solution
from .positivity import lifted
from .scheme import Point
from .tableau import Tableau
from .yardstick import rounding_sizes

Stages = list[tuple[float, Array]]  # values of x, by time from the start or the end of a step


def extrapolated(known: Stages, t: float, step: float) -> Array:
    """Guess x at t by a parabola through the nearest stages that are not too near each other."""
    chosen: Stages = []
    for time, x in sorted(known, key=lambda pair: abs(pair[0] - t)):
        if len(chosen) < 3 and all(abs(time - other) > 0.101 * step for other, _ in chosen):
            chosen.append((time, x))
    nearest = chosen[0][1]
    result = nearest.copy()  # plus differences, so that a value which has not moved stays exact
    for time, x in chosen[1:]:
        result += math.prod((t - s) / (time - s) for s, _ in chosen if s != time) * (x - nearest)
    return result


class RungeKutta:
    """Takes steps. Each stage is guessed from the earlier ones, and from the last step's."""

    def __init__(
        self, tableau: Tableau, system: System, solver: LinearSolver, forcing: Forcing, share: float
    ) -> None:
        """`share` is the error that Newton's method may leave, relative to each field's scale."""
        self._tableau, self._system, self._forcing, self._share = tableau, system, forcing, share
        self._newton = Newton(system, solver)
        self._earlier: Stages = []
        self._earlier_end: Array | None = None

    def remember(self) -> None:
        """Keep the stages of the last attempt, which has been accepted."""
        self._earlier, self._earlier_end = self._last

    def forget(self) -> None:
        self._earlier = []

    def _solve(
        self, number: int, stage: Stage, guess: Array, safe: Array, goal: Goal
    ) -> tuple[Solution, Stage]:
        """Solve a stage. Return the solution and the stage, which a subclass may have changed."""
        return self._newton.solve(stage, guess, safe, goal), stage

    def attempt(self, point: Point, tau: float, time: float, lifts: bool) -> Attempt:
        """Compute the step of length τ that ends at `time`. Raise SolveFailure if a stage fails.

        If it `lifts`, it undoes any undershoot of 0 that it has caused.
        """
        system, tableau, unknowns = self._system, self._tableau, self._system.unknowns
        conservation, implicit, fields = system.conservation, tableau.gamma * tau, unknowns.u
        times = [
            self._forcing.inside(point.time + c * tau, point.time, time)
            for c in (0, *tableau.times)
        ]
        variations = unknowns.variations(point.u)
        sizes = rounding_sizes(system, point, self._share) + unknowns.norms(point.u)
        rates = np.empty((len(tableau.weights), unknowns.fields.size))
        rates[0], x, corrections = point.rate, point.x, point.corrections
        earlier = self._earlier if point.x is self._earlier_end else []
        known = [*earlier, (0.0, x)]
        dissipations = [point.dissipation]
        inflows, throughput = [conservation.inflow(system.sources(times[0])[1])], system.throughput
        passing: list[Array | float] = []
        for i, (row, c) in enumerate(zip(tableau.rows, tableau.times, strict=True), start=1):
            inflows[-1] = inflows[-1] - throughput.loss(x[fields], times[i - 1])
            passing.append(throughput.rates(x[fields], times[i - 1]))
            z = point.u + tau * (np.array(row) @ rates[:i])
            stage = Stage(z, implicit, times[i], *system.sources(times[i]))
            goal = Goal(
                self._share, np.maximum(variations, unknowns.norms(x[fields] - point.u)), sizes
            )
            guess = extrapolated(known, c * tau, tau)
            (x, correction), stage = self._solve(i, stage, guess, x[fields], goal)
            rates[i], corrections = (x[fields] - z) / implicit, corrections + correction
            known.append((c * tau, x))
            dissipations.append(system.dissipation(x, times[i]))
            inflows.append(conservation.inflow(stage.f))

        u, amounts = x[fields], point.amounts + tau * tableau.weights @ np.array(inflows)
        sizes = np.maximum(point.sizes, unknowns.norms(u))
        room = system.freedom(u, times[-1], sizes)
        amounts = throughput.due(amounts, implicit, u, times[-1], sizes, room)
        corrections = corrections + conservation.restore(u, amounts, sizes, room)
        passing.append(throughput.rates(u, times[-1]))
        errors, rate = tau * ((tableau.weights - tableau.embedded) @ rates), rates[-1].copy()
        evaluate = functools.partial(consistent, system, t=times[-1])
        if lifts and (end := lifted(system, point, u, tau, times[-1], evaluate)):
            (x, rate), errors = end, np.abs(errors) + np.abs(end[0][fields] - u)
            u = x[fields]
        carried = point.carried + tau * np.tensordot(tableau.weights, np.array(passing), 1)
        energy = system.energy(u, times[-1])
        if not math.isfinite(energy.total):
            raise SolveFailure("the energy was not finite")
        account = point.account.after(
            tau * float(tableau.weights @ dissipations), point.energy.total - energy.total
        )
        ends = x, rate, energy, dissipations[-1], amounts, corrections, sizes, account
        self._last = [(s - tau, x) for s, x in known[len(earlier) : -1]], x
        return Attempt(
            Point(point.step + 1, time, tau, *ends, carried=carried),
            errors,
            np.maximum(np.maximum(variations, unknowns.variations(u)), unknowns.norms(u - point.u)),
            times[-1],
        )
