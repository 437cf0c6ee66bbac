"""Adaptive stepping by trial and rejection, which the implicit and the explicit schemes share."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._analysis.instability import Growth, InstabilityDetector
from .._base.arrays import Array
from .._base.errors import InputError, Mistakes, RunError, SolveFailure, number
from .._base.parallel import anywhere, warn
from .._model.given import noise_of
from .._model.lowered import LoweredModel
from .._problem.audit import is_at_rest
from .._problem.problem import Problem
from .._solvers.error_norm import TINY, ErrorNorm
from .._solvers.linear import LinearSolver
from .._solvers.newton import UPDATE_NOISE
from .._symbolic.structure import may_jump
from .controller import Controller, fitted
from .forcing import Forcing
from .scheme import Scheme, Stepper, later, span
from .small_values import forerunner_sizes, rounding_sizes, trace_decay, without_underflow
from .state import IntegratorState

_BATCH = 100  # rejections
_STANDSTILL = 1e-8  # of the time so far, if a whole batch gains no more
_EVENT = 1e-4  # of a field's size: a batch that moves it more is no standstill
_KEEP_DEFINED = "Write the rates so that they keep the fields where the formula has a value."
_CRAWL = 3  # batches, if they come with fewer than two accepted steps for each
_SLOWEST_GROWTH = 1e-9  # of the quickest possible: below this, rounding raises false alarms
_STILL = 1e-10  # of a field's size: a long step that moves it less may have reached equilibrium
_QUICKEST = 1e-30  # of the time so far: a step that must be shorter shows a blow-up
_PLAINLY_WRONG = 0.1  # the tolerance for what a fixed step passes over
TOO_LARGE = "its error was too large"
UNUSED_TOLERANCE = 'a fixed dt does not use the tolerance. Remove that, or set dt = "auto".'


class Rejections:
    def __init__(self, problem: Problem, is_fixed: bool) -> None:
        self._problem, self._is_fixed = problem, is_fixed
        self.counts = {"rejected_steps": 0}
        self._batch_began: IntegratorState | None = None

    def _has_advanced(self, state: IntegratorState) -> bool:
        """Whether the last batch has gained some time, or else followed a quick event."""
        start, unknowns = self._batch_began, self._problem.unknowns
        if state.time - (start.time if start else 0.0) > _STANDSTILL * state.time:
            return True
        if start is None:
            return state.step > 0
        return bool((unknowns.norms(state.u - start.u) > _EVENT * state.sizes).any())

    def note(
        self, state: IntegratorState, dt_proposed: float, cause: str, is_explained: bool = False
    ) -> None:
        """Count a rejected step. Raise RunError if the run has come to a standstill."""
        self.counts["rejected_steps"] += 1
        count, comm = self.counts["rejected_steps"], self._problem.comm
        if self._is_fixed and count == 1:
            warn(
                comm,
                f"the fixed step from t = {state.time:g} is split, because {cause}. "
                'Lower dt, or use dt = "auto".',
            )
        if count % _BATCH == 0:
            if not self._has_advanced(state):
                raise self.collapse(state, dt_proposed, cause, is_explained)
            self._batch_began = state
        if count == _CRAWL * _BATCH and state.step < 2 * count and not self._is_fixed:
            warn(
                comm,
                f"the run crawls at t = {state.time:g}: {count} steps have been rejected, the last "
                f"because {cause}. {self._suspects()}",
            )

    def collapse(
        self, state: IntegratorState, dt_proposed: float, cause: str, is_explained: bool
    ) -> RunError:
        return RunError(
            f"the time step collapsed at t = {state.time:.9g}: even at dt = {dt_proposed:.3g}, "
            f"{cause}. {_KEEP_DEFINED if is_explained else self._suspects()}"
        )

    def _suspects(self) -> str:
        unknowns = self._problem.unknowns
        names = {*unknowns.fields.blocks, *unknowns.balances.blocks}
        if jumps := [f.label for f in self._problem.formulas if may_jump(f.expression, names)]:
            return (
                f"A jump of {' or '.join(dict.fromkeys(jumps))} with the fields can leave a step "
                "with no solution: smooth it, for example by tanh."
            )
        return (
            "The solution may blow up. Check that the potentials and energies are bounded below, "
            "and that they, the rates and the sources are smooth."
        )


@dataclass(frozen=True)
class Controlled(Scheme):
    """The settings of a scheme that can control its error."""

    dt: float | str = "auto"
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        with Mistakes() as mistakes:
            with mistakes.noted():
                number("dt", 1 if self.dt == "auto" else self.dt, above=0)
            with mistakes.noted():
                number("tolerance", self.tolerance, least=1e-10, most=0.1)

    def _check(self, lowered: LoweredModel) -> None:
        if noise_of(lowered) and self.dt == "auto":
            raise InputError("noise needs steps of a fixed length. Give dt a number.")


class Attempt(NamedTuple):
    """A step that has been computed, but not yet accepted."""

    state: IntegratorState
    errors: Array  # of each unknown of u
    scales: Array  # by field: how much it varies, in space or in this step
    last_time: float  # at which the formulas were last evaluated
    flow_error: float = 0.0  # of a computed velocity, relative to its size
    may_blow_up: bool = False  # whether its values mean nothing at all, if it is too long


class MethodProperties(NamedTuple):
    """What the control of the step's length needs to know about a method."""

    order: int
    estimate_order: int  # the power of the step in the estimate of its error
    places: Array  # with the weights: a rule of quadrature that is no better than its own
    weights: Array
    forcing_share: float  # of the tolerance, for that rule's errors, which may all have one sign
    most_growth: float  # the greatest λτ at which it follows a mode that grows at the rate λ
    tolerance: float  # what one step is held to


class ControlledStepper(Stepper):
    """Tries steps until one is accurate, lowers the energy and passes over no instability."""

    _most_tries = 60  # of one step, which has by then been shortened by a factor of 1e18 or more

    def __init__(
        self,
        scheme: Controlled,
        properties: MethodProperties,
        problem: Problem,
        solver: LinearSolver,
        forcing: Forcing,
    ) -> None:
        self._problem, self._forcing, self.solver = problem, forcing, solver
        self._properties = properties
        self._fixed, self._tolerance = scheme._fixed_dt, properties.tolerance
        self._rejections = Rejections(problem, is_fixed=self._fixed is not None)
        self.keeps_account = self._fixed is not None and problem.energy_falls
        self._controller = Controller(properties.estimate_order, self._fixed)
        # Like a factorisation, what inverse iteration has found lasts as long as this stepper.
        self._detector, self._searched = InstabilityDetector(problem), Growth()
        if self._fixed is not None and scheme.tolerance != Controlled.tolerance:
            warn(problem.comm, UNUSED_TOLERANCE)

    @property
    def counts(self) -> dict[str, int]:
        return self._rejections.counts

    @abstractmethod
    def _attempt(self, state: IntegratorState, tau: float, time: float) -> Attempt:
        """Compute the step of length τ that ends at `time`, or raise SolveFailure."""

    @abstractmethod
    def _accept(self, attempt: Attempt) -> IntegratorState:
        """Check an accepted step a last time, and return its state with the method's memory."""

    @abstractmethod
    def _reject(
        self, state: IntegratorState, until: float, tries: int, is_sound: bool
    ) -> IntegratorState:
        """Return the state to try again from. A step that `is_sound` was merely too long."""

    def _longest(self, state: IntegratorState, dt_proposed: float) -> float:
        """The desired length of step, limited to the longest that the method can take."""
        return dt_proposed

    def _search(self, state: IntegratorState, time: float, horizon: float) -> float:
        found, self._searched = self._detector.by_inverse_iteration(
            self._searched, state, time, horizon, self.solver, _SLOWEST_GROWTH
        )
        return found

    def _growth_time(self, state: IntegratorState, time: float, horizon: float) -> float:
        return self._search(state, time, horizon)

    def _may_rest(self, state: IntegratorState) -> bool:
        return state.dt > 0.1 * state.time

    def _first_step(self, state: IntegratorState) -> float:
        unknowns = self._problem.unknowns
        speeds, variations = unknowns.norms(state.rate), unknowns.variations(state.u)
        is_uniform = variations <= UPDATE_NOISE * state.sizes
        scales = np.where(
            is_uniform, 0.01 * state.sizes, np.maximum(variations, 1e-9 * state.sizes)
        )
        counts, share = (speeds > 0) & (scales > 0), 1 / self._properties.estimate_order
        times = 0.3 * self._tolerance**share * scales[counts] / speeds[counts]
        return self._fixed or float(times.min(initial=math.inf))

    def dt_proposed(self, state: IntegratorState) -> float:
        """The length of step that would be tried next, if no stop were in the way."""
        return state.control.next_dt or self._first_step(state)

    def _error(self, start: IntegratorState, attempt: Attempt, seen: Array, floors: Array) -> float:
        """The largest of the fields' errors, each as a share of what the tolerance allows it.

        A fixed step has none, unless it has passed over a pole or the like of a rate.
        """
        problem, new = self._problem, attempt.state
        hidden = new.dt * problem.kinetics.hidden(start.x, new.x, attempt.last_time)
        if self._fixed is not None and not np.ndim(hidden):
            return 0.0
        errors, tolerance = attempt.errors, self._tolerance
        if self._fixed is not None:
            errors, tolerance = np.asarray(hidden), _PLAINLY_WRONG
        elif np.ndim(hidden):
            errors = np.abs(errors) + hidden
        sizes = rounding_sizes(problem, new, tolerance) + seen
        scales = np.maximum(attempt.scales, floors)
        allowed = np.maximum(tolerance * scales + 30 * UPDATE_NOISE * sizes, TINY)
        shares = ErrorNorm(problem, start.u, new.u, attempt.scales)(errors) / allowed
        flow_share = attempt.flow_error / tolerance if self._fixed is None else 0.0
        return float(np.max([*shares, flow_share]))

    def _trial_sizes(self, start: IntegratorState, attempt: Attempt) -> Array:
        """How large a try has made each field that has been 0 so far.

        Such a field may rise as a high power of t, and no step then has a small relative error. So
        an error is accepted that is mere rounding beside what a longer try would have brought.
        """
        if attempt.may_blow_up or start.sizes.all():
            return np.zeros(len(start.sizes))
        sizes = np.maximum(attempt.state.sizes, self._problem.unknowns.norms(attempt.errors))
        return sizes * (start.sizes == 0)

    def _stable_step(self, state: IntegratorState) -> float:
        """The longest step that still follows every growing mode. None grows at exact rest."""
        if self._fixed is not None or not anywhere(self._problem.comm, state.rate.any()):
            return math.inf
        most = self._properties.most_growth
        time = self._forcing.inside(state.time, state.time - state.dt, state.time)
        decay = trace_decay(self._problem, state, time)
        growth_time = self._growth_time(state, time, state.dt / most)
        return most * min(growth_time, 1 / decay if decay else math.inf)

    def _raises_energy(self, old: IntegratorState, new: IntegratorState) -> bool:
        problem, rise = self._problem, new.energy.total - old.energy.total
        return problem.energy_falls and problem.is_beyond_rounding(
            rise, new.u, new.time, new.energy
        )

    def _length(self, state: IntegratorState, dt_proposed: float, gap: float) -> float:
        """Shorten a step until it fits the next stop and resolves the formulas that depend on t."""
        order, _, places, weights, share, *_ = self._properties
        allowed = share * self._tolerance
        while True:
            tau = fitted(dt_proposed, gap)
            if self._fixed is not None or not self._forcing or tau < 1e-12 * state.time:
                return tau
            error = self._forcing.error(state.time, tau, places, weights, allowed)
            if error <= 1 or tau < 1e-14 * gap:
                return tau
            dt_proposed = tau * min(max(0.9 * error ** (-1 / order), 0.3), 0.8)

    def _is_still(self, state: IntegratorState) -> bool:
        speeds = self._problem.unknowns.norms(state.rate)
        return bool((state.dt * speeds <= _STILL * self._sizes_at_rest(state)).all())

    def _sizes_at_rest(self, state: IntegratorState) -> Array:
        """A seed that has faded is not at rest while it fades further, if t may yet wake it."""
        problem = self._problem
        if not (self._forcing and problem.feedback.seeds.any()):
            return state.sizes
        return np.where(problem.feedback.seeds, problem.unknowns.norms(state.u) + TINY, state.sizes)

    def _has_died_out(self, state: IntegratorState) -> bool:
        """Whether nothing moves but seeds that have faded, and that keep the steps short."""
        if self._forcing or not (state.step and self._problem.feedback.seeds.any()):
            return False
        speeds = self._problem.unknowns.norms(state.rate)
        return bool((state.time * speeds <= _STILL * state.sizes).all())

    def _rested(self, state: IntegratorState, until: float) -> IntegratorState | None:
        """Jump to the next stop if the state is a stable equilibrium until then, or return None.

        A step of any length would be as accurate. But beyond about 1e13 times the natural time
        scale, its matrix is singular to working precision.
        """
        problem, time = self._problem, self._forcing.inside(state.time, 0.0, state.time)
        may_rest = self._fixed is None and (self._may_rest(state) or self._has_died_out(state))
        may_rest |= state.control.rests
        if not (may_rest and self._is_still(state) and self._forcing.is_settled(state.time, until)):
            return None
        if not is_at_rest(problem, state.x, time, self._sizes_at_rest(state)):
            return None
        decay = trace_decay(problem, state, time) if self._forcing else 0.0
        if decay * (until - state.time) > self._tolerance:
            return None
        rested = replace(state, step=state.step + 1, time=until, dt=until - state.time)
        if self._fixed is None and anywhere(problem.comm, state.rate.any()):
            time = self._forcing.inside(until, state.time, until)
            horizon = rested.dt / self._properties.most_growth
            if math.isfinite(self._search(state, time, horizon)):
                return None
        passing = problem.boundary_flux.rates(state.u, time)
        carried, control = state.carried + rested.dt * passing, replace(state.control, rests=True)
        if problem.fixed.is_open:
            entering = rested.dt * problem.supply_rates(state.x, 0 * state.rate, time)
            sources = problem.conservation.inflow(problem.sources(time)[1])
            gains = rested.dt * (problem.boundary_flux.loss(state.u, time) - sources)
            entering += problem.supply.explaining(
                gains - problem.supply.inflow(entering), state.sizes
            )
            rested = replace(rested, supplied=state.supplied + problem.supply.account(entering))
        return replace(rested, rate=0 * state.rate, carried=carried, control=control, jerk=None)

    def advance(self, state: IntegratorState, until: float) -> IntegratorState:
        if (rested := self._rested(state, until)) is not None:
            return rested
        dt_proposed = self.dt_proposed(state)
        gap, cause = span(state.time, until, self._fixed or 0.0), TOO_LARGE
        seen, is_explained = np.zeros(len(state.sizes)), False
        floors = forerunner_sizes(self._problem, state)
        for tries in range(self._most_tries):
            if (longest := self._longest(state, min(dt_proposed, gap))) < min(dt_proposed, gap):
                dt_proposed = longest
            tau, is_sound = self._length(state, dt_proposed, gap), False
            if tau < min(gap, _QUICKEST * state.time):
                break
            try:
                attempt = self._attempt(
                    state, tau, until if tau == gap else later(state.time, tau, until)
                )
                self._problem.kinetics.require_defined(attempt.state.x, attempt.last_time)
            except SolveFailure as failure:
                dt_proposed, cause, is_explained = tau / 2, str(failure), failure.is_explained
            else:
                new, error = attempt.state, self._error(state, attempt, seen, floors)
                seen, is_explained = np.maximum(seen, self._trial_sizes(state, attempt)), False
                if not error <= 1 and self._fixed is not None:
                    dt_proposed, cause = tau / 2, "it passed over an abrupt change of a rate"
                elif not error <= 1:
                    dt_proposed = self._controller.rejected(tau, error)
                    cause, is_sound = TOO_LARGE, True
                elif self._raises_energy(state, new):
                    dt_proposed, cause = tau / 2, "it raised the energy"
                elif tau > 1.25 * (most := self._stable_step(new)):
                    dt_proposed, cause, is_sound = most, "it stepped over an instability", True
                else:
                    control = self._controller.accepted(
                        state.control, dt_proposed, tau, error, most, tries
                    )
                    if tau < fitted(dt_proposed, gap):
                        control = replace(control, forced_dt=tau)
                    new = without_underflow(self._problem, self._accept(attempt))
                    return replace(new, control=control)
            self._rejections.note(state, dt_proposed, cause, is_explained)
            state = self._reject(state, until, tries, is_sound)
        raise self._rejections.collapse(state, dt_proposed, cause, is_explained)
