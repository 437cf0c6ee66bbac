"""A diagonally implicit Runge-Kutta method (ESDIRK), with an embedded estimate of its error."""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .._problem.audit import require_no_leak
from .._problem.consistency import consistent
from .._problem.problem import Problem, Stage
from .._solvers.linear import LinearSolver
from .._solvers.newton import UPDATE_NOISE, Newton, Solution, StoppingCriteria
from .._solvers.start import consistent_state
from .controlled import Attempt, Controlled, ControlledStepper, MethodProperties
from .forcing import Forcing
from .small_values import rounding_sizes, without_undershoot
from .state import IntegratorState, Step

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


class ImplicitStepper(ControlledStepper):
    """Takes the steps. Each stage is guessed from the earlier ones, and from the last step's."""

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
        rule = np.array([0.0, *tableau.times]), tableau.weights
        orders = tableau.order, tableau.estimate_order
        properties = MethodProperties(*orders, *rule, _FORCING_SHARE, most, tolerance)
        super().__init__(scheme, properties, problem, solver, forcing)
        self.settings = {"scheme": {"kind": "implicit"}, "tolerance": scheme.tolerance}
        self._share = _NEWTON_SHARE * tolerance if self._fixed is None else FIXED_STEP_ERROR
        self._tableau, self._newton = tableau, Newton(problem, solver)
        self.order_of_uneven_steps = tableau.order
        self._earlier: Stages = []
        self._earlier_end: Array | None = None

    def _solve(
        self, number: int, stage: Stage, guess: Array, safe: Array, criteria: StoppingCriteria
    ) -> Solution:
        return self._newton.solve(stage, guess, safe, criteria)

    def _consistent(self, problem: Problem, u: Array, t: float) -> tuple[Array, Array]:
        if problem.has_explicit_rate:
            return consistent(problem, u, t)
        return consistent_state(problem, lambda: self.solver, u, t)[:2]

    def _errors_of(self, estimate: Array, units: Array) -> Array:
        """The estimate, with each unknown that has no rate at the error that the others cause it.

        That takes one more solve, as in Shampine's filter.
        """
        problem, part = self._problem, self._problem.algebraic
        if problem.fixed or part:
            estimate = estimate * ~problem.is_given
        if part is None or self._fixed or problem.has_explicit_rate or not part.fields.any():
            return estimate
        filtered = self._newton.response(estimate, units)
        return np.where(part.is_algebraic & ~problem.is_given, filtered, estimate)

    def _attempt(self, state: IntegratorState, tau: float, time: float) -> Attempt:
        problem, tableau, unknowns = self._problem, self._tableau, self._problem.unknowns
        implicit, fields, places = tableau.gamma * tau, unknowns.u, (0, *tableau.times)
        times = [self._forcing.inside(state.time + c * tau, state.time, time) for c in places]
        step, variations = Step(problem, state, tau, time, times[-1]), unknowns.variations(state.u)
        sizes = rounding_sizes(problem, state, self._share) + unknowns.norms(state.u)
        rates = np.empty((len(tableau.weights), unknowns.fields.size))
        rates[0], x, dissipations = state.rate, state.x, [state.dissipation]
        earlier = self._earlier if state.x is self._earlier_end else []
        known = [*earlier, (0.0, x)]
        stage = problem.with_velocity(state.velocity).stage(state.u, 0.0, times[0])
        for i, (row, c) in enumerate(zip(tableau.rows, tableau.times, strict=True), start=1):
            step.add(weight := tau * tableau.weights[i - 1], stage, x[fields])
            if problem.fixed.is_open and weight:
                step.supply(weight * problem.supply_rates(x, rates[i - 1], times[i - 1]))
            stage = problem.stage(state.u + tau * (np.array(row) @ rates[:i]), implicit, times[i])
            scales = np.maximum(variations, unknowns.norms(x[fields] - state.u))
            criteria = StoppingCriteria(self._share, scales, sizes)
            guess = extrapolated(known, c * tau, tau)
            stage, x, correction = self._solve(i, stage, guess, x[fields], criteria)
            step.corrections += correction
            rates[i] = (x[fields] - stage.z) / implicit
            known.append((c * tau, x))
            dissipations.append(problem.dissipation(x, times[i], rates[i]))

        if problem.fixed.is_open:
            step.supply(implicit * problem.supply_rates(x, rates[-1], times[-1]))
        step.conserve(u := x[fields], stage)
        problem.integrals.fill(x, step.last)
        errors, rate = tau * ((tableau.weights - tableau.embedded) @ rates), rates[-1].copy()
        errors = self._errors_of(errors, scales + UPDATE_NOISE * sizes)
        evaluate = functools.partial(self._consistent, stage.problem, t=step.last)
        if not self._fixed and (
            end := without_undershoot(problem, state, u, tau, step.last, evaluate)
        ):
            (x, rate), errors = end, np.abs(errors) + np.abs(end[0][fields] - u)
            u = x[fields]
        mean = float(tableau.weights @ dissipations)
        new = step.finished(x, rate, step.energy(u), dissipations[-1], mean)
        if problem.algebraic:
            new = replace(new, sizes=np.maximum(new.sizes, self._newton.floors))
        self._last = [(s - tau, x) for s, x in known[len(earlier) : -1]], x
        scales = np.maximum(unknowns.variations(u), unknowns.norms(u - state.u))
        return Attempt(
            new, errors, self._newton.at_least(np.maximum(variations, scales)), step.last
        )

    def _accept(self, attempt: Attempt) -> IntegratorState:
        new = attempt.state
        problem = self._problem.with_velocity(new.velocity)
        require_no_leak(problem, new.x, attempt.last_time, new.dt, new.sizes)
        if (part := problem.algebraic) and part.gauges:
            x, time = new.x, attempt.last_time
            residual = problem.mass(x, time) @ new.rate - problem.rhs(x, time)
            part.require_solvable(problem.lagged_jacobian(x, time, 0.0), x, residual, time)
        self._earlier, self._earlier_end = self._last
        return new

    def _reject(
        self, state: IntegratorState, until: float, tries: int, is_sound: bool
    ) -> IntegratorState:
        if not is_sound:
            self._earlier = []
        if tries == 1 and self._problem.has_explicit_rate:  # the last step's rate may be at fault
            time = self._forcing.inside(state.time, state.time, until)
            x, rate = consistent(self._problem, state.u, time)
            return replace(state, x=x, rate=rate)
        return state
