"""Step size control, which the implicit and the explicit schemes share."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, Mistakes, RunError, SolveFailure, number
from .._base.parallel import anywhere, warn
from .._model.lowered import LoweredModel
from .._model.surroundings import noise_of
from .._problem.audit import is_at_rest
from .._problem.problem import Problem
from .._solvers.error_norm import TINY, ErrorNorm
from .._solvers.linear import LinearSolver
from .._solvers.newton import UPDATE_NOISE
from .._symbolic.structure import may_jump
from .forcing import Forcing
from .instability import InstabilityDetector
from .scheme import IntegratorState, Scheme, Stepper, later, span
from .small_values import rounding_sizes, trace_decay, without_underflow

_MOST_GROWTH = 5.0
_SAFETY = 0.85
_NOISE = 5e-3  # of the tolerance: a smaller estimate may be the solver's error, and shows no trend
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


@dataclass(frozen=True)
class Controller:
    """Reads the last step's results from a point's memory, and returns the next step's memory.

    Attributes:
        order: the power of the step's length in the error estimate.
        fixed: the length of fixed steps, or None if the error is controlled.
    """

    order: int
    fixed: float | None

    def ideal(self, memory: Mapping[str, float], tau: float, error: float) -> float:
        """The step that would just meet the tolerance, with Gustafsson's term for the trend."""
        exponent, last_error = -1 / self.order, memory.get("last_error", 0.0)
        ideal = _SAFETY * tau * max(error, 1e-10) ** exponent
        if last_error > _NOISE and _NOISE < error <= 1:
            ideal *= min(max(tau / memory["last_dt"] * (error / last_error) ** exponent, 0.5), 2)
        return float(ideal)

    def rejected(self, tau: float, error: float) -> float:
        """The step to try after one whose error was too large."""
        return max(tau / 10, self.ideal({}, tau, error))

    def accepted(
        self,
        memory: Mapping[str, float],
        dt_proposed: float,
        tau: float,
        error: float,
        most: float,
        is_first_try: bool,
    ) -> dict[str, float]:
        """The memory after an accepted step, which was cut from `dt_proposed` to `tau`."""
        if self.fixed is not None:
            return {"next_dt": min(2 * dt_proposed, self.fixed)}
        growth = _MOST_GROWTH if is_first_try else 1.0
        step = min(self.ideal(memory, tau, error), growth * max(tau, dt_proposed), most)
        return {"next_dt": step, "last_dt": tau, "last_error": error}


class Rejections:
    def __init__(self, problem: Problem, is_fixed: bool) -> None:
        self._problem, self._is_fixed = problem, is_fixed
        self.counts = {"rejected_steps": 0}
        self._batch_began: IntegratorState | None = None

    def _has_advanced(self, point: IntegratorState) -> bool:
        """Whether the last batch has gained some time, or else followed a quick event."""
        start, unknowns = self._batch_began, self._problem.unknowns
        if point.time - (start.time if start else 0.0) > _STANDSTILL * point.time:
            return True
        if start is None:
            return point.step > 0
        return bool((unknowns.norms(point.u - start.u) > _EVENT * point.sizes).any())

    def note(
        self, point: IntegratorState, dt_proposed: float, cause: str, is_explained: bool = False
    ) -> None:
        """Count a rejected step. Raise RunError if the run has come to a standstill."""
        self.counts["rejected_steps"] += 1
        count, comm = self.counts["rejected_steps"], self._problem.comm
        if self._is_fixed and count == 1:
            warn(
                comm,
                f"the fixed step from t = {point.time:g} is split, because {cause}. "
                'Lower dt, or use dt = "auto".',
            )
        if count % _BATCH == 0:
            if not self._has_advanced(point):
                raise self.collapse(point, dt_proposed, cause, is_explained)
            self._batch_began = point
        if count == _CRAWL * _BATCH and point.step < 2 * count and not self._is_fixed:
            warn(
                comm,
                f"the run crawls at t = {point.time:g}: {count} steps have been rejected, the last "
                f"because {cause}. {self._suspects()}",
            )

    def collapse(
        self, point: IntegratorState, dt_proposed: float, cause: str, is_explained: bool
    ) -> RunError:
        return RunError(
            f"the time step collapsed at t = {point.time:.9g}: even at dt = {dt_proposed:.3g}, "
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
    _is_nonlinear = True

    def __post_init__(self) -> None:
        mistakes = Mistakes()
        with mistakes.noted():
            number("dt", 1 if self.dt == "auto" else self.dt, above=0)
        with mistakes.noted():
            number("tolerance", self.tolerance, least=1e-10, most=0.1)
        mistakes.raise_any()

    def _check(self, lowered: LoweredModel) -> None:
        if noise_of(lowered) and self.dt == "auto":
            raise InputError("noise needs steps of a fixed length. Give dt a number.")


class Attempt(NamedTuple):
    """A step that has been computed, but not yet accepted."""

    point: IntegratorState
    errors: Array  # of each unknown of u
    scales: Array  # by field: how much it varies, in space or in this step
    last_time: float  # at which the formulas were last evaluated
    flow_error: float = 0.0  # of a computed velocity, relative to its size
    may_blow_up: bool = False  # whether its values mean nothing at all, if it is too long


class Traits(NamedTuple):
    """What the control of the step's length needs to know about a method."""

    order: int
    estimate_order: int  # the power of the step in the estimate of its error
    places: Array  # with the weights: a rule of quadrature that is no better than its own
    weights: Array
    forcing_share: float  # of the tolerance, for that rule's errors, which may all have one sign
    most_growth: float  # the greatest λτ at which it follows a mode that grows at the rate λ
    tolerance: float  # what one step is held to


def fitted(dt_proposed: float, gap: float) -> float:
    """The step to take towards a stop that is `gap` away, if `dt_proposed` is the desired length.

    A gap of a few steps is divided evenly, since a very short last step would cost two
    factorisations.
    """
    return (
        dt_proposed if gap > 4 * dt_proposed else gap / max(1, math.ceil(gap / dt_proposed - 0.05))
    )


class ControlledStepper(Stepper):
    """Tries steps until one is accurate, lowers the energy and passes over no instability.

    Attributes:
        most_tries: how often one step is tried before the run is given up.
    """

    most_tries = 60

    def __init__(
        self,
        scheme: Controlled,
        traits: Traits,
        problem: Problem,
        solver: LinearSolver,
        forcing: Forcing,
    ) -> None:
        self._problem, self._forcing, self._traits, self.solver = problem, forcing, traits, solver
        self._fixed, self._tolerance = scheme._fixed_dt, traits.tolerance
        self._rejections = Rejections(problem, is_fixed=self._fixed is not None)
        self.keeps_account = self._fixed is not None and problem.energy_falls
        self._controller = Controller(traits.estimate_order, self._fixed)
        self._detector = InstabilityDetector(problem, solver, _SLOWEST_GROWTH)
        if self._fixed is not None and scheme.tolerance != Controlled.tolerance:
            warn(problem.comm, UNUSED_TOLERANCE)

    @property
    def counts(self) -> dict[str, int]:
        return self._rejections.counts

    @abstractmethod
    def _attempt(self, point: IntegratorState, tau: float, time: float) -> Attempt:
        """Compute the step of length τ that ends at `time`, or raise SolveFailure."""

    @abstractmethod
    def _accept(self, attempt: Attempt) -> dict[str, float]:
        """Check an accepted step a last time, and return what the next step should remember."""

    @abstractmethod
    def _reject(
        self, point: IntegratorState, until: float, tries: int, is_sound: bool
    ) -> IntegratorState:
        """Return the point to try again from. A step that `is_sound` was merely too long."""

    def _longest(self, point: IntegratorState, dt_proposed: float) -> float:
        """The desired length of step, limited to the longest that the method can take."""
        return dt_proposed

    def _growth_time(self, point: IntegratorState, time: float, horizon: float) -> float:
        return self._detector.growth_time(point, time, horizon)

    def _may_rest(self, point: IntegratorState) -> bool:
        return point.dt > 0.1 * point.time

    def _first_step(self, point: IntegratorState) -> float:
        unknowns = self._problem.unknowns
        speeds, variations = unknowns.norms(point.rate), unknowns.variations(point.u)
        is_uniform = variations <= UPDATE_NOISE * point.sizes
        scales = np.where(
            is_uniform, 0.01 * point.sizes, np.maximum(variations, 1e-9 * point.sizes)
        )
        counts, share = (speeds > 0) & (scales > 0), 1 / self._traits.estimate_order
        times = 0.3 * self._tolerance**share * scales[counts] / speeds[counts]
        return self._fixed or float(times.min(initial=math.inf))

    def dt_proposed(self, point: IntegratorState) -> float:
        """The length of step that would be tried next, if no stop were in the way."""
        return point.memory.get("next_dt") or self._first_step(point)

    def _error(self, start: IntegratorState, attempt: Attempt, seen: Array) -> float:
        """The largest of the fields' errors, each as a share of what the tolerance allows it.

        A fixed step has none, unless it has passed over a pole or the like of a rate.
        """
        problem, new = self._problem, attempt.point
        hidden = new.dt * problem.kinetics.hidden(start.x, new.x, attempt.last_time)
        if self._fixed is not None and not np.ndim(hidden):
            return 0.0
        errors, tolerance = attempt.errors, self._tolerance
        if self._fixed is not None:
            errors, tolerance = np.asarray(hidden), _PLAINLY_WRONG
        elif np.ndim(hidden):
            errors = np.abs(errors) + hidden
        sizes = rounding_sizes(problem, new, tolerance) + seen
        allowed = np.maximum(tolerance * attempt.scales + 30 * UPDATE_NOISE * sizes, TINY)
        shares = ErrorNorm(problem, start.u, new.u, attempt.scales)(errors) / allowed
        flow_share = attempt.flow_error / tolerance if self._fixed is None else 0.0
        return float(np.max([*shares, flow_share]))

    def _glimpse(self, start: IntegratorState, attempt: Attempt) -> Array:
        """How large a try has made each field that has been 0 so far.

        Such a field may rise as a high power of t, and no step then has a small relative error. So
        an error is accepted that is mere rounding beside what a longer try would have brought.
        """
        if attempt.may_blow_up or start.sizes.all():
            return np.zeros(len(start.sizes))
        sizes = np.maximum(attempt.point.sizes, self._problem.unknowns.norms(attempt.errors))
        return sizes * (start.sizes == 0)

    def _stable_step(self, point: IntegratorState) -> float:
        """The longest step that still follows every growing mode. None grows at exact rest."""
        if self._fixed is not None or not anywhere(self._problem.comm, point.rate.any()):
            return math.inf
        most = self._traits.most_growth
        time = self._forcing.inside(point.time, point.time - point.dt, point.time)
        decay = trace_decay(self._problem, point, time)
        growth_time = self._growth_time(point, time, point.dt / most)
        return most * min(growth_time, 1 / decay if decay else math.inf)

    def _raises_energy(self, old: IntegratorState, new: IntegratorState) -> bool:
        problem, rise = self._problem, new.energy.total - old.energy.total
        return problem.energy_falls and problem.is_beyond_rounding(
            rise, new.u, new.time, new.energy
        )

    def _length(self, point: IntegratorState, dt_proposed: float, gap: float) -> float:
        """Shorten a step until it fits the next stop and resolves the formulas that depend on t."""
        order, _, places, weights, share, *_ = self._traits
        allowed = share * self._tolerance
        while True:
            tau = fitted(dt_proposed, gap)
            if self._fixed is not None or not self._forcing or tau < 1e-12 * point.time:
                return tau
            error = self._forcing.error(point.time, tau, places, weights, allowed)
            if error <= 1 or tau < 1e-14 * gap:
                return tau
            dt_proposed = tau * min(max(0.9 * error ** (-1 / order), 0.3), 0.8)

    def _is_still(self, point: IntegratorState) -> bool:
        speeds = self._problem.unknowns.norms(point.rate)
        return bool((point.dt * speeds <= _STILL * self._sizes_at_rest(point)).all())

    def _sizes_at_rest(self, point: IntegratorState) -> Array:
        """A seed that has faded is not at rest while it fades further, if t may yet wake it."""
        problem = self._problem
        if not (self._forcing and problem.feedback.seeds.any()):
            return point.sizes
        return np.where(problem.feedback.seeds, problem.unknowns.norms(point.u) + TINY, point.sizes)

    def _has_died_out(self, point: IntegratorState) -> bool:
        """Whether nothing moves but seeds that have faded, and that keep the steps short."""
        if self._forcing or not (point.step and self._problem.feedback.seeds.any()):
            return False
        speeds = self._problem.unknowns.norms(point.rate)
        return bool((point.time * speeds <= _STILL * point.sizes).all())

    def _rested(self, point: IntegratorState, until: float) -> IntegratorState | None:
        """Jump to the next stop if the point is a stable equilibrium until then, or return None.

        A step of any length would be as accurate. But beyond about 1e13 times the natural time
        scale, its matrix is singular to working precision.
        """
        problem, time = self._problem, self._forcing.inside(point.time, 0.0, point.time)
        may_rest = self._fixed is None and (self._may_rest(point) or self._has_died_out(point))
        may_rest |= bool(point.memory.get("rests"))
        if not (may_rest and self._is_still(point) and self._forcing.is_settled(point.time, until)):
            return None
        if not is_at_rest(problem, point.x, time, self._sizes_at_rest(point)):
            return None
        decay = trace_decay(problem, point, time) if self._forcing else 0.0
        if decay * (until - point.time) > self._tolerance:
            return None
        rested = replace(point, step=point.step + 1, time=until, dt=until - point.time)
        if self._fixed is None and anywhere(problem.comm, point.rate.any()):
            time = self._forcing.inside(until, point.time, until)
            horizon = rested.dt / self._traits.most_growth
            if math.isfinite(self._detector.growth_time(point, time, horizon)):
                return None
        passing = problem.boundary_flux.rates(point.u, time)
        rested = replace(rested, carried=point.carried + rested.dt * passing)
        return replace(rested, rate=0 * point.rate, memory=point.memory | {"rests": 1.0}, jerk=None)

    def advance(self, point: IntegratorState, until: float) -> IntegratorState:
        if (rested := self._rested(point, until)) is not None:
            return rested
        dt_proposed = self.dt_proposed(point)
        gap, cause = span(point.time, until, self._fixed or 0.0), TOO_LARGE
        seen, is_explained = np.zeros(len(point.sizes)), False
        for tries in range(self.most_tries):
            if (longest := self._longest(point, min(dt_proposed, gap))) < min(dt_proposed, gap):
                dt_proposed = longest
            tau, is_sound = self._length(point, dt_proposed, gap), False
            if tau < min(gap, _QUICKEST * point.time):
                break
            try:
                attempt = self._attempt(
                    point, tau, until if tau == gap else later(point.time, tau, until)
                )
                self._problem.kinetics.require_defined(attempt.point.x, attempt.last_time)
            except SolveFailure as failure:
                dt_proposed, cause, is_explained = tau / 2, str(failure), failure.is_explained
            else:
                new, error = attempt.point, self._error(point, attempt, seen)
                seen, is_explained = np.maximum(seen, self._glimpse(point, attempt)), False
                if not error <= 1 and self._fixed is not None:
                    dt_proposed, cause = tau / 2, "it passed over an abrupt change of a rate"
                elif not error <= 1:
                    dt_proposed, cause, is_sound = (
                        self._controller.rejected(tau, error),
                        TOO_LARGE,
                        True,
                    )
                elif self._raises_energy(point, new):
                    dt_proposed, cause = tau / 2, "it raised the energy"
                elif tau > 1.25 * (most := self._stable_step(new)):
                    dt_proposed, cause, is_sound = most, "it stepped over an instability", True
                else:
                    memory = self._controller.accepted(
                        point.memory, dt_proposed, tau, error, most, tries == 0
                    )
                    if tau < fitted(dt_proposed, gap):
                        memory["forced_dt"] = tau
                    memory |= self._accept(attempt)
                    return replace(without_underflow(self._problem, new), memory=memory)
            self._rejections.note(point, dt_proposed, cause, is_explained)
            point = self._reject(point, until, tries, is_sound)
        raise self._rejections.collapse(point, dt_proposed, cause, is_explained)
