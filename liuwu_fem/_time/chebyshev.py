"""The explicit Runge-Kutta-Chebyshev method of order 2, which is stable on a long interval.

It is that of Sommeijer, Shampine and Verwer (1998). With s stages it is stable on the real axis as
far as τρ = 0.65 s², where ρ is the spectral radius.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._analysis.instability import InstabilityDetector
from .._analysis.spectrum import Disturbances, Linearised, SpectralRadius
from .._base.arrays import Array, combination
from .._base.errors import InputError, RunError, SolveFailure
from .._base.parallel import total, warn
from .._explicit.kernel import Stages, stages_for
from .._model.features import has_waves, without_rate
from .._model.flow import flow_of
from .._model.given import noise_of
from .._model.lowered import LoweredModel
from .._problem.audit import exceeds_tolerance, require_no_leak
from .._problem.problem import Problem
from .._solvers.choice import Solver, create
from .._solvers.linear import LinearSolver
from .controlled import Attempt, Controlled, ControlledStepper, MethodProperties
from .forcing import Forcing
from .recurrence import MOST_STAGES, Recurrence, reach, recurrence, stage_count
from .scheme import Stepper
from .small_values import without_undershoot
from .state import IntegratorState, Step

_GROWTH_ERROR = 0.066  # the leading coefficient of exp(z) − R(z)
_FEEDBACK_SHARE, _FEEDBACK_GROWTH = 0.1, 0.2  # as for implicit steps
_UNPUSHED_SHARE = 0.1  # of the tolerance, for steps whose leading error no push cancels
_TRAPEZOID = 1 / 12  # the same for the trapezoidal rule, whose error has the other sign
_MOST_GAIN = 1.5  # of the push from one step to the next: above 1.5 it could feed a stiff mode
_FORCING_SHARE = 0.5  # of the tolerance, for the trapezoidal rule: the push removes most of that
_FORCED_GROWTH = 1.6  # of a step that the forcing holds back: each try at its length is dear
_MOST_CELLS = 1.1  # that a velocity may cross in a fixed step
_FEW_TRIES = 8  # of one step, before an implicit one takes its place
_FEW_STEPS = 1000  # to the next stop: so many are worth taking, however short they are
_SETTLING = 100  # steps in which nothing moves, before the scheme gives up


@dataclass(frozen=True)
class Chebyshev(Controlled):
    """An explicit Runge-Kutta-Chebyshev scheme of order 2.

    A step has many cheap stages, and solves no linear system in the bulk. That makes it quick while
    a pattern changes rapidly, and slow near an equilibrium.

    Args:
        dt: "auto" to choose each step from an estimate of its error, or the length of fixed steps.
        tolerance: the error that is allowed in one step if `dt` is "auto". It is relative to how
            much each field varies.
    """

    order = 2

    def _check(self, lowered: LoweredModel) -> None:
        if has_waves(lowered):
            raise InputError(
                "the chebyshev scheme cannot take a field whose diffusion has only cross entries, "
                "as in a wave, for which it is unstable. Use the default scheme."
            )
        if features := without_rate(lowered):
            raise InputError(
                f"the chebyshev scheme cannot take {', '.join(features)}, which "
                "leaves the fields with no explicit rate. Use the default scheme."
            )
        if flow_of(lowered):
            raise InputError("the chebyshev scheme cannot take a flow. Use the default scheme.")
        if noise_of(lowered):
            raise InputError(
                "the chebyshev scheme cannot take noise, whose short waves it would damp. Use the "
                "implicit scheme, with a number for dt."
            )

    def _stepper(self, problem: Problem, solver: Solver, forcing: Forcing) -> Stepper:
        if not problem.has_explicit_rate:
            raise InputError(
                "the chebyshev scheme cannot take a capacity that is 0 in places. Use the default "
                "scheme."
            )
        if solver != Solver():
            warn(problem.comm, 'the chebyshev scheme does not use the solver. Set scheme = "auto".')
        return ChebyshevStepper(self, problem, create(solver, problem, is_nonlinear=True), forcing)


class ChebyshevStepper(ControlledStepper):
    """Takes explicit steps. It uses the linear solver only to test an equilibrium's stability.

    During a step it refines the state's `spectrum` and `growth`, and hands them to the next state.
    """

    def __init__(
        self,
        scheme: Controlled,
        problem: Problem,
        solver: LinearSolver,
        forcing: Forcing,
        has_fallback: bool = False,
    ) -> None:
        """If it `has_fallback` on another scheme, it gives up sooner and warns of nothing."""
        most = min(2 * (scheme.tolerance / _GROWTH_ERROR) ** (1 / 3), 1.0)
        tolerance, trapezoid = scheme.tolerance, (np.array([0.0, 1.0]), np.array([0.5, 0.5]))
        if problem.feedback.exists:
            tolerance, most = _FEEDBACK_SHARE * tolerance, _FEEDBACK_GROWTH * most
        if problem.fixed.is_open:
            tolerance = min(tolerance, _UNPUSHED_SHARE * scheme.tolerance)
        properties = MethodProperties(2, 3, *trapezoid, _FORCING_SHARE, most, tolerance)
        super().__init__(scheme, properties, problem, solver, forcing)
        self.settings = {"scheme": {"kind": "chebyshev"}, "tolerance": scheme.tolerance}
        self._still_steps, self._is_prepared, self._has_split = 0, False, False
        self._warns_of_crawling, self._filter = not has_fallback, InstabilityDetector(problem)
        if has_fallback:
            self._most_tries = _FEW_TRIES

    @property
    def counts(self) -> dict[str, int]:
        evaluations = self._stages.evaluations if self._is_prepared else 0
        return super().counts | {"evaluations": evaluations}

    def prepare(self, state: IntegratorState) -> Stages:
        """Return the stages. They are built on first use, since that needs the compiler."""
        if not self._is_prepared:
            accuracy = 1e-10 if self._fixed else 0.03 * math.sqrt(self._tolerance)
            self._stages = stages_for(self._problem, state.x, state.time, accuracy)
            self._noise, self._is_prepared = Disturbances(self._problem), True
        return self._stages

    def advance(self, state: IntegratorState, until: float) -> IntegratorState:
        self.prepare(state)
        self._spectrum, self._growth = state.spectrum, state.growth
        self._time = self._forcing.inside(state.time, state.time, until)
        self._is_stalled = False
        new = super().advance(state, until)
        if self._fixed is None and until - new.time > _FEW_STEPS * new.dt:
            self._mind_the_pace(new)
        return new

    def _mind_the_pace(self, state: IntegratorState) -> None:
        """Warn or give up if explicit steps are too short ever to reach the next stop."""
        cure = 'Set time.scheme = "auto", whose implicit steps can be of any length.'
        is_long = stage_count(state.dt * self._spectrum.upper) > 30
        self._still_steps = self._still_steps + 1 if is_long and self._is_still(state) else 0
        if self._still_steps > _SETTLING:
            raise RunError(
                f"nothing moves at t = {state.time:g}, and explicit steps cannot grow beyond "
                f"{state.dt:.3g}. {cure}"
            )
        if self._is_stalled and self._warns_of_crawling:
            self._warns_of_crawling = False
            warn(
                self._problem.comm,
                f"the run crawls at t = {state.time:g}: its steps take the limit of "
                f"{MOST_STAGES} stages. {cure}",
            )

    def _may_rest(self, state: IntegratorState) -> bool:
        return super()._may_rest(state) or self._still_steps % 10 == 9

    def _within_a_cell(self, state: IntegratorState, dt_proposed: float) -> float:
        """Halve a fixed step until the fluid crosses about one cell in it, at most.

        The stages are unstable if a wave is carried farther, and fixed steps have no error estimate
        that would show it.
        """
        times = (
            self._time,
            self._forcing.inside(state.time + dt_proposed, state.time, state.time + dt_proposed),
        )
        if (cells := dt_proposed * max(map(self._problem.passing_rate, times))) > _MOST_CELLS:
            dt_proposed /= 2 ** math.ceil(math.log2(cells / _MOST_CELLS))
            if not self._has_split:
                self._has_split = True
                self._rejections.note(
                    state, dt_proposed, "the fluid crosses more than a cell in it"
                )
        return dt_proposed

    def _current(
        self, spectrum: SpectralRadius, state: IntegratorState, time: float, tau: float
    ) -> SpectralRadius:
        """The spectral radius, with a new estimate if one is due."""
        if spectrum.age < spectrum.wait:
            return spectrum
        linearised = Linearised(self._problem, self.prepare(state), state, time, tau)
        return spectrum.renewed(linearised.radius(self._noise.rough))

    def _longest(self, state: IntegratorState, dt_proposed: float) -> float:
        dt_proposed = min(dt_proposed, _FORCED_GROWTH * state.control.forced_dt)
        if self._fixed is not None:
            dt_proposed = self._within_a_cell(state, dt_proposed)
        self._spectrum = self._current(self._spectrum, state, self._time, dt_proposed)
        if not math.isfinite(radius := self._spectrum.upper):
            raise RunError(
                f"at t = {state.time:g} a field is on the edge of where a formula has a value, "
                'which explicit steps cannot keep to. Set time.scheme = "auto".'
            )
        self._is_stalled = dt_proposed * radius > reach(MOST_STAGES)
        if self._is_stalled and self._fixed is not None:
            halvings = math.ceil(math.log2(self._fixed * radius / reach(MOST_STAGES)))
            dt_proposed = self._fixed / 2**halvings
            self._rejections.note(state, dt_proposed, f"it needs more than {MOST_STAGES} stages")
            return dt_proposed
        return reach(MOST_STAGES) / radius if self._is_stalled else dt_proposed

    def _growth_time(self, state: IntegratorState, time: float, horizon: float) -> float:
        linearise = functools.partial(
            Linearised, self._problem, self._stages, state, time, state.dt
        )
        found, self._growth, self._spectrum = self._filter.by_filtering(
            self._growth, state, time, horizon, self._spectrum, linearise, self._noise.even
        )
        return found

    def _integral(
        self,
        rate: Callable[[float], Array],
        steps: Recurrence,
        start: float,
        tau: float,
        end: float,
    ) -> Array:
        """Integrate a known rate over a step as the stages would. The rate must be smooth there."""
        places, weights = steps.short_rule() if self._forcing else (np.zeros(1), np.ones(1))
        times = (self._forcing.inside(start + c * tau, start, end) for c in places)
        return tau * weights @ [rate(t) for t in times]

    def _inflow(self, t: float) -> Array:
        return self._problem.conservation.inflow(self._problem.sources(t)[1])

    def _counting_outflow(
        self, state: IntegratorState, first: Array, rows: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Take the stages one by one. Return the last, and how much has left the domain."""
        boundary_flux, u = self._problem.boundary_flux, first
        outflow = weights[0] * boundary_flux.outflow(state.u, self._time)
        for row, weight in zip(rows, weights[1:], strict=True):
            boundary_flux.add_outflow(u, row[0], weight, outflow)
            u = self._stages.advance([row])
        return u, outflow

    def _hold(self, step: Step, state: IntegratorState, u: Array, first_weight: float) -> None:
        """Give the last stage its exact fixed values, and count what holding them has taken."""
        problem, unknowns = self._problem, self._problem.unknowns
        added = self._stages.holding.added() - u
        problem.fixed.impose(u, step.last)
        if problem.fixed.is_open:
            step.supply((unknowns.storage * (added + u)[unknowns.partner])[problem.fixed.rows])
            step.supply(first_weight * problem.supply_rates(state.x, state.rate, self._time))

    def _push(self, state: IntegratorState, steps: Recurrence, tau: float) -> Array:
        """An added rate that cancels the step's leading error, as predicted from the last step.

        There is none if amounts enter at fixed values, since no part's account would show it.
        """
        if state.jerk is None or self._fixed is not None or self._problem.fixed.is_open:
            return np.zeros(len(state.u))
        push = state.jerk * (steps.lag * min(tau / state.dt, _MOST_GAIN ** (1 / 3)) ** 3 / tau)
        if (problem := self._problem).boundary_flux:  # no account would show what the push brought
            sizes = problem.unknowns.norms(push)
            freedom = problem.freedom(state.u, self._time, state.sizes)
            problem.conservation.restore(push, 0 * state.amounts, sizes, freedom)
        return push

    def _attempt(self, state: IntegratorState, tau: float, time: float) -> Attempt:
        problem, unknowns = self._problem, self._problem.unknowns
        steps = recurrence(stage_count(tau * self._spectrum.upper))
        last = self._forcing.inside(time, state.time, time)
        step = Step(problem, state, tau, time, last)
        push, rows = self._push(state, steps, tau), steps.rows * (tau, 1, 1, tau, tau)
        rows[:, 0] = np.clip(state.time + rows[:, 0], self._time, last)
        if problem.is_forced:
            step.amounts += self._integral(self._inflow, steps, state.time, tau, time)
        if self._forcing:  # the push then mends the quadrature of the sources too
            step.amounts += tau * problem.conservation.amounts(push)
        first = combination(
            (1.0, state.u), (steps.first * tau, state.rate), (steps.first * tau, push)
        )
        self._stages.begin(state.x, state.rate, first, push)
        if boundary_flux := problem.boundary_flux:
            u, outflow = self._counting_outflow(state, first, rows, tau * steps.weights())
            inflow = self._integral(boundary_flux.inflow, steps, state.time, tau, time)
            step.amounts -= problem.conservation.inflow(outflow)
            step.carried = step.carried + boundary_flux.account(inflow, outflow)
        else:
            u = self._stages.advance(rows)
        if problem.fixed:
            self._hold(step, state, u, tau * steps.weights()[0])

        self._correction, end = step.conserve(u), None
        evaluate = functools.partial(self._stages.evaluate, t=last)
        if self._fixed is None:
            end = without_undershoot(problem, state, u, tau, last, evaluate)
        x, rate = end or evaluate(u)
        clipped, u = (np.abs(x[unknowns.u] - u), x[unknowns.u]) if end else (None, u)
        energy, move = step.energy(u, with_gradient=False), u - state.u
        unit = 1 / (steps.lag + _TRAPEZOID)
        half = unit * tau / 2
        jerk = combination((half, state.rate), (half, rate), (2 * half, push), (-unit, move))
        if self._stages.holding:
            jerk[problem.is_given] = 0.0
        errors = steps.lag * jerk if clipped is None else steps.lag * np.abs(jerk) + clipped
        self._moves = unknowns.norms(move)
        if not math.isfinite(total(problem.comm, errors.sum())):
            raise SolveFailure("the energy was not finite")
        if problem.energy_falls:  # and then by just the dissipation
            dissipation = max(-total(problem.comm, unknowns.paired(x, rate)), 0.0)
        else:
            dissipation = problem.dissipation(x, last)
        mean = (state.dissipation + dissipation) / 2
        new = replace(step.finished(x, rate, energy, dissipation, mean), jerk=jerk)
        scales = np.maximum(unknowns.variations(u), self._moves)
        return Attempt(new, errors, scales, last, may_blow_up=len(steps.rows) > 1)

    def _accept(self, attempt: Attempt) -> IntegratorState:
        """Check that the step has lost no mass, as it would if a term or a kernel were faulty."""
        problem, new, time, forcing = self._problem, attempt.state, attempt.last_time, self._forcing
        if (self._correction > problem.conservation.bound_by_field(1e-13 * new.sizes)).any():
            require_no_leak(problem, new.x, time, new.dt, new.sizes)
            errors = (self._tolerance if forcing else 1e-6) * self._moves
            errors += 1e-15 * new.dt * self._spectrum.upper * new.sizes
            # The inflow is only a guess where a step does not resolve the sources.
            is_known = not (forcing and (forcing.is_rough or forcing.has_table or self._fixed))
            jacobian = problem.lagged_jacobian(new.x, time, new.dt)
            if is_known and exceeds_tolerance(
                problem, jacobian, new.x, self._correction, errors, new.sizes
            ):
                raise RunError(
                    f"the explicit step to t = {new.time:g} lost more mass than rounding explains. "
                    'Set time.scheme = "implicit".'
                )
        spectrum = replace(self._spectrum, age=self._spectrum.age + 1)
        return replace(new, spectrum=spectrum, growth=self._growth)

    def _reject(
        self, state: IntegratorState, until: float, tries: int, is_sound: bool
    ) -> IntegratorState:
        if tries or not is_sound:
            self._spectrum = self._spectrum.doubted()
        return state

    def forecast(self, state: IntegratorState, until: float) -> IntegratorState:
        """The same state, with the spectral radius for its next step."""
        time = self._forcing.inside(state.time, state.time, until)
        tau = min(self.dt_proposed(state), until - state.time)
        return replace(state, spectrum=self._current(state.spectrum, state, time, tau))

    def adopted(self, state: IntegratorState, until: float) -> IntegratorState:
        """Recompute the potentials and the rate of a state from another scheme or mesh."""
        stages = self.prepare(state)
        stages.begin(state.x, state.rate, state.u)
        x, rate = stages.evaluate(state.u, self._forcing.inside(state.time, state.time, until))
        return replace(state, x=x, rate=rate)
