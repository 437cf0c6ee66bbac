"""A diagonally implicit Runge-Kutta method (ESDIRK), with an embedded estimate of its error."""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._problem.audit import require_no_leak
from .._problem.consistency import consistent
from .._problem.problem import Problem, Stage
from .._solvers.linear import LinearSolver
from .._solvers.newton import Goal, Newton, Solution
from .controlled import Attempt, Controlled, ControlledStepper, Traits
from .forcing import Forcing
from .scheme import IntegratorState
from .small_values import lifted, rounding_sizes

Stages = list[tuple[float, Array]]  # values of x, by time from the start or the end of a step
FIXED_STEP_ERROR = 1e-10  # of Newton's method, so that order studies see the scheme alone
_NEWTON_SHARE = 0.2  # of the tolerance
_FORCING_SHARE = 0.03  # likewise, for what depends on t
# Where reactions have feedback, the errors of hundreds of steps add up, as a shift of a cycle or of
# a front. These shares of the tolerance and of λτ come from benchmarks/campaign.py.
_FEEDBACK_SHARE, _FEEDBACK_GROWTH = 0.02, 0.35
_GROWTH_ERROR = 8e-4  # the leading coefficient of exp(z) − R(z) for ESDIRK4


@dataclass(frozen=True)
class Tableau:
    """A stiffly accurate method with an explicit first stage and one value on its diagonal.

    Its last stage is its result, and the next step's first.
    """

    gamma: float
    rows: tuple[tuple[float, ...], ...]  # left of the diagonal, from the second stage on
    embedded: tuple[float, ...]
    order: int
    estimate_order: int  # the power of the step in the error estimate

    @cached_property
    def weights(self) -> Array:
        return np.array([*self.rows[-1], self.gamma])

    @cached_property
    def times(self) -> list[float]:
        return [sum(row) + self.gamma for row in self.rows[:-1]] + [1.0]


# ARK4(3)6L[2]SA-ESDIRK of C. A. Kennedy and M. H. Carpenter, Appl. Numer. Math. 44 (2003):
# L-stable, of order 4 and stage order 2. benchmarks/integrators.py sets it beside its rivals.
ESDIRK4 = Tableau(
    gamma=1 / 4,
    rows=(
        (1 / 4,),
        (8611 / 62500, -1743 / 31250),
        (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
        (
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
        ),
        (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
    ),
    embedded=(
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ),
    order=4,
    estimate_order=4,
)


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
        self,
        tableau: Tableau,
        problem: Problem,
        solver: LinearSolver,
        forcing: Forcing,
        share: float,
    ) -> None:
        """`share` is the error that Newton's method may leave, relative to each field's scale."""
        self._tableau, self._problem, self._forcing, self._share = tableau, problem, forcing, share
        self._newton = Newton(problem, solver)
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

    def attempt(self, point: IntegratorState, tau: float, time: float, lifts: bool) -> Attempt:
        """Compute the step of length τ that ends at `time`. Raise SolveFailure if a stage fails.

        If it `lifts`, it undoes any undershoot of 0 that it has caused.
        """
        problem, tableau, unknowns = self._problem, self._tableau, self._problem.unknowns
        conservation, implicit, fields = problem.conservation, tableau.gamma * tau, unknowns.u
        times = [
            self._forcing.inside(point.time + c * tau, point.time, time)
            for c in (0, *tableau.times)
        ]
        variations = unknowns.variations(point.u)
        sizes = rounding_sizes(problem, point, self._share) + unknowns.norms(point.u)
        rates = np.empty((len(tableau.weights), unknowns.fields.size))
        rates[0], x, corrections = point.rate, point.x, point.corrections
        earlier = self._earlier if point.x is self._earlier_end else []
        known = [*earlier, (0.0, x)]
        dissipations = [point.dissipation]
        inflows, boundary_flux = (
            [conservation.inflow(problem.sources(times[0])[1])],
            problem.boundary_flux,
        )
        passing: list[Array | float] = []
        for i, (row, c) in enumerate(zip(tableau.rows, tableau.times, strict=True), start=1):
            inflows[-1] = inflows[-1] - boundary_flux.loss(x[fields], times[i - 1])
            passing.append(boundary_flux.rates(x[fields], times[i - 1]))
            z = point.u + tau * (np.array(row) @ rates[:i])
            stage = Stage(z, implicit, times[i], *problem.sources(times[i]))
            goal = Goal(
                self._share, np.maximum(variations, unknowns.norms(x[fields] - point.u)), sizes
            )
            guess = extrapolated(known, c * tau, tau)
            (x, correction), stage = self._solve(i, stage, guess, x[fields], goal)
            rates[i], corrections = (x[fields] - z) / implicit, corrections + correction
            known.append((c * tau, x))
            dissipations.append(problem.dissipation(x, times[i]))
            inflows.append(conservation.inflow(stage.f))

        u, amounts = x[fields], point.amounts + tau * tableau.weights @ np.array(inflows)
        sizes = np.maximum(point.sizes, unknowns.norms(u))
        room = problem.freedom(u, times[-1], sizes)
        amounts = boundary_flux.due(amounts, implicit, u, times[-1], sizes, room)
        corrections = corrections + conservation.restore(u, amounts, sizes, room)
        passing.append(boundary_flux.rates(u, times[-1]))
        errors, rate = tau * ((tableau.weights - tableau.embedded) @ rates), rates[-1].copy()
        evaluate = functools.partial(consistent, problem, t=times[-1])
        if lifts and (end := lifted(problem, point, u, tau, times[-1], evaluate)):
            (x, rate), errors = end, np.abs(errors) + np.abs(end[0][fields] - u)
            u = x[fields]
        carried = point.carried + tau * np.tensordot(tableau.weights, np.array(passing), 1)
        energy = problem.energy(u, times[-1])
        if not math.isfinite(energy.total):
            raise SolveFailure("the energy was not finite")
        account = point.account.after(
            tau * float(tableau.weights @ dissipations), point.energy.total - energy.total
        )
        ends = x, rate, energy, dissipations[-1], amounts, corrections, sizes, account
        self._last = [(s - tau, x) for s, x in known[len(earlier) : -1]], x
        return Attempt(
            IntegratorState(point.step + 1, time, tau, *ends, carried=carried),
            errors,
            np.maximum(np.maximum(variations, unknowns.variations(u)), unknowns.norms(u - point.u)),
            times[-1],
        )


class ImplicitStepper(ControlledStepper):
    """Takes the steps of a diagonally implicit Runge-Kutta method."""

    def __init__(
        self,
        scheme: Controlled,
        tableau: Tableau,
        problem: Problem,
        solver: LinearSolver,
        forcing: Forcing,
    ) -> None:
        # The estimate also understates the error of a mode that it does see grow, which is
        # _GROWTH_ERROR (λτ)⁵, once λτ is above 0.2.
        tolerance, most = scheme.tolerance, (scheme.tolerance / _GROWTH_ERROR) ** 0.2
        most = min(max(most, 0.3), 1.5)
        if problem.feedback.exists:
            tolerance, most = _FEEDBACK_SHARE * tolerance, _FEEDBACK_GROWTH * most
        places = np.array([0.0, *tableau.times])
        orders = tableau.order, tableau.estimate_order
        traits = Traits(*orders, places, tableau.weights, _FORCING_SHARE, most, tolerance)
        super().__init__(scheme, traits, problem, solver, forcing)
        self.settings = {"scheme": {"kind": "implicit"}, "tolerance": scheme.tolerance}
        share = _NEWTON_SHARE * tolerance if self._fixed is None else FIXED_STEP_ERROR
        self._method = self._made(tableau, share)

    def _made(self, tableau: Tableau, share: float) -> RungeKutta:
        return RungeKutta(tableau, self._problem, self.solver, self._forcing, share)

    def _attempt(self, point: IntegratorState, tau: float, time: float) -> Attempt:
        return self._method.attempt(point, tau, time, lifts=self._fixed is None)

    def _accept(self, attempt: Attempt) -> dict[str, float]:
        new = attempt.point
        require_no_leak(self._problem, new.x, attempt.last_time, new.dt, new.sizes)
        self._method.remember()
        return {}

    def _reject(
        self, point: IntegratorState, until: float, tries: int, is_sound: bool
    ) -> IntegratorState:
        if not is_sound:
            self._method.forget()
        if tries == 1:  # the rate that the last step left may be at fault
            time = self._forcing.inside(point.time, point.time, until)
            x, rate = consistent(self._problem, point.u, time)
            return replace(point, x=x, rate=rate)
        return point
