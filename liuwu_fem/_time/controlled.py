"""Accepting and rejecting steps: what the implicit and the explicit schemes have in common."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._algebra.linear import LinearSolver, SolveFailure
from .._algebra.rest import is_at_rest
from .._algebra.system import System
from .._arrays import Array
from .._equations.statement import Statement
from .._equations.surroundings import noise_of
from .._errors import InputError, Problems, number
from .._parallel import anywhere, warn
from .controller import Controller
from .forcing import Forcing
from .newton import ROUNDING
from .rejections import Rejections
from .scheme import Point, Scheme, Stepper, later, span
from .stability import Lookout
from .yardstick import TINY, Yardstick, rounding_sizes, trace_decay, without_underflow

_SLOWEST_GROWTH = 1e-9  # of the quickest possible: below this, rounding raises false alarms
_STILL = 1e-10  # of a field's size: a long step that moves it less may have reached equilibrium
_QUICKEST = 1e-30  # of the time so far: a step that must be shorter shows a blow-up
_PLAINLY_WRONG = 0.1  # the tolerance for what a fixed step passes over
TOO_LARGE = "its error was too large"
UNUSED_TOLERANCE = 'a fixed dt does not use the tolerance. Remove that, or set dt = "auto".'


@dataclass(frozen=True)
class Controlled(Scheme):
    """The settings of a scheme that can control its error."""

    dt: float | str = "auto"
    tolerance: float = 1e-3
    _is_nonlinear = True

    def __post_init__(self) -> None:
        problems = Problems()
        with problems.noted():
            number("dt", 1 if self.dt == "auto" else self.dt, above=0)
        with problems.noted():
            number("tolerance", self.tolerance, least=1e-10, most=0.1)
        problems.raise_any()

    def _check(self, statement: Statement) -> None:
        if noise_of(statement) and self.dt == "auto":
            raise InputError("noise needs steps of a fixed length. Give dt a number.")


class Attempt(NamedTuple):
    """A step that has been computed, but not yet accepted."""

    point: Point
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


def fitted(wish: float, gap: float) -> float:
    """The step to take towards a stop that is `gap` away, if `wish` is the desired length.

    A gap of a few steps is divided evenly, since a very short last step would cost two
    factorisations.
    """
    return wish if gap > 4 * wish else gap / max(1, math.ceil(gap / wish - 0.05))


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
        system: System,
        solver: LinearSolver,
        forcing: Forcing,
    ) -> None:
        self._system, self._forcing, self._traits, self.solver = system, forcing, traits, solver
        self._fixed, self._tolerance = scheme._fixed_dt, traits.tolerance
        self._rejections = Rejections(system, is_fixed=self._fixed is not None)
        self.keeps_account = self._fixed is not None and system.energy_falls
        self._controller = Controller(traits.estimate_order, self._fixed)
        self._lookout = Lookout(system, solver, _SLOWEST_GROWTH)
        if self._fixed is not None and scheme.tolerance != Controlled.tolerance:
            warn(system.comm, UNUSED_TOLERANCE)

    @property
    def counts(self) -> dict[str, int]:
        return self._rejections.counts

    @abstractmethod
    def _attempt(self, point: Point, tau: float, time: float) -> Attempt:
        """Compute the step of length τ that ends at `time`, or raise SolveFailure."""

    @abstractmethod
    def _accept(self, attempt: Attempt) -> dict[str, float]:
        """Check an accepted step a last time, and return what the next step should remember."""

    @abstractmethod
    def _reject(self, point: Point, until: float, tries: int, is_sound: bool) -> Point:
        """Return the point to try again from. A step that `is_sound` was merely too long."""

    def _longest(self, point: Point, wish: float) -> float:
        """The desired length of step, limited to the longest that the method can take."""
        return wish

    def _growth_time(self, point: Point, time: float, horizon: float) -> float:
        return self._lookout.growth_time(point, time, horizon)

    def _may_rest(self, point: Point) -> bool:
        return point.dt > 0.1 * point.time

    def _first_step(self, point: Point) -> float:
        unknowns = self._system.unknowns
        speeds, variations = unknowns.norms(point.rate), unknowns.variations(point.u)
        is_uniform = variations <= ROUNDING * point.sizes
        scales = np.where(
            is_uniform, 0.01 * point.sizes, np.maximum(variations, 1e-9 * point.sizes)
        )
        counts, share = (speeds > 0) & (scales > 0), 1 / self._traits.estimate_order
        times = 0.3 * self._tolerance**share * scales[counts] / speeds[counts]
        return self._fixed or float(times.min(initial=math.inf))

    def wish(self, point: Point) -> float:
        """The length of step that would be tried next, if no stop were in the way."""
        return point.memory.get("next_dt") or self._first_step(point)

    def _error(self, start: Point, attempt: Attempt, seen: Array) -> float:
        """The largest of the fields' errors, each as a share of what the tolerance allows it.

        A fixed step has none, unless it has passed over a pole or the like of a rate.
        """
        system, new = self._system, attempt.point
        hidden = new.dt * system.kinetics.hidden(start.x, new.x, attempt.last_time)
        if self._fixed is not None and not np.ndim(hidden):
            return 0.0
        errors, tolerance = attempt.errors, self._tolerance
        if self._fixed is not None:
            errors, tolerance = np.asarray(hidden), _PLAINLY_WRONG
        elif np.ndim(hidden):
            errors = np.abs(errors) + hidden
        sizes = rounding_sizes(system, new, tolerance) + seen
        allowed = np.maximum(tolerance * attempt.scales + 30 * ROUNDING * sizes, TINY)
        shares = Yardstick(system, start.u, new.u, attempt.scales)(errors) / allowed
        flow_share = attempt.flow_error / tolerance if self._fixed is None else 0.0
        return float(np.max([*shares, flow_share]))

    def _glimpse(self, start: Point, attempt: Attempt) -> Array:
        """How large a try has made each field that has been 0 so far.

        Such a field may rise as a high power of t, and no step then has a small relative error. So
        an error is accepted that is mere rounding beside what a longer try would have brought.
        """
        if attempt.may_blow_up or start.sizes.all():
            return np.zeros(len(start.sizes))
        sizes = np.maximum(attempt.point.sizes, self._system.unknowns.norms(attempt.errors))
        return sizes * (start.sizes == 0)

    def _stable_step(self, point: Point) -> float:
        """The longest step that still follows every growing mode. None grows at exact rest."""
        if self._fixed is not None or not anywhere(self._system.comm, point.rate.any()):
            return math.inf
        most = self._traits.most_growth
        time = self._forcing.inside(point.time, point.time - point.dt, point.time)
        decay = trace_decay(self._system, point, time)
        growth_time = self._growth_time(point, time, point.dt / most)
        return most * min(growth_time, 1 / decay if decay else math.inf)

    def _raises_energy(self, old: Point, new: Point) -> bool:
        system, rise = self._system, new.energy.total - old.energy.total
        return system.energy_falls and system.is_beyond_rounding(rise, new.u, new.time, new.energy)

    def _length(self, point: Point, wish: float, gap: float) -> float:
        """Shorten a step until it fits the next stop and resolves the formulas that depend on t."""
        order, _, places, weights, share, *_ = self._traits
        allowed = share * self._tolerance
        while True:
            tau = fitted(wish, gap)
            if self._fixed is not None or not self._forcing or tau < 1e-12 * point.time:
                return tau
            error = self._forcing.error(point.time, tau, places, weights, allowed)
            if error <= 1 or tau < 1e-14 * gap:
                return tau
            wish = tau * min(max(0.9 * error ** (-1 / order), 0.3), 0.8)

    def _is_still(self, point: Point) -> bool:
        speeds = self._system.unknowns.norms(point.rate)
        return bool((point.dt * speeds <= _STILL * self._sizes_at_rest(point)).all())

    def _sizes_at_rest(self, point: Point) -> Array:
        """A seed that has faded is not at rest while it fades further, if t may yet wake it."""
        system = self._system
        if not (self._forcing and system.feedback.seeds.any()):
            return point.sizes
        return np.where(system.feedback.seeds, system.unknowns.norms(point.u) + TINY, point.sizes)

    def _has_died_out(self, point: Point) -> bool:
        """Whether nothing moves but seeds that have faded, and that keep the steps short."""
        if self._forcing or not (point.step and self._system.feedback.seeds.any()):
            return False
        speeds = self._system.unknowns.norms(point.rate)
        return bool((point.time * speeds <= _STILL * point.sizes).all())

    def _rested(self, point: Point, until: float) -> Point | None:
        """Jump to the next stop if the point is a stable equilibrium until then, or return None.

        A step of any length would be as accurate. But beyond about 1e13 times the natural time
        scale, its matrix is singular to working precision.
        """
        system, time = self._system, self._forcing.inside(point.time, 0.0, point.time)
        may_rest = self._fixed is None and (self._may_rest(point) or self._has_died_out(point))
        may_rest |= bool(point.memory.get("rests"))
        if not (may_rest and self._is_still(point) and self._forcing.is_settled(point.time, until)):
            return None
        if not is_at_rest(system, point.x, time, self._sizes_at_rest(point)):
            return None
        decay = trace_decay(system, point, time) if self._forcing else 0.0
        if decay * (until - point.time) > self._tolerance:
            return None
        rested = replace(point, step=point.step + 1, time=until, dt=until - point.time)
        if self._fixed is None and anywhere(system.comm, point.rate.any()):
            time = self._forcing.inside(until, point.time, until)
            horizon = rested.dt / self._traits.most_growth
            if math.isfinite(self._lookout.growth_time(point, time, horizon)):
                return None
        passing = system.throughput.rates(point.u, time)
        rested = replace(rested, carried=point.carried + rested.dt * passing)
        return replace(rested, rate=0 * point.rate, memory=point.memory | {"rests": 1.0}, jerk=None)

    def advance(self, point: Point, until: float) -> Point:
        if (rested := self._rested(point, until)) is not None:
            return rested
        wish = self.wish(point)
        gap, cause = span(point.time, until, self._fixed or 0.0), TOO_LARGE
        seen, is_explained = np.zeros(len(point.sizes)), False
        for tries in range(self.most_tries):
            if (longest := self._longest(point, min(wish, gap))) < min(wish, gap):
                wish = longest
            tau, is_sound = self._length(point, wish, gap), False
            if tau < min(gap, _QUICKEST * point.time):
                break
            try:
                attempt = self._attempt(
                    point, tau, until if tau == gap else later(point.time, tau, until)
                )
                self._system.kinetics.require_defined(attempt.point.x, attempt.last_time)
            except SolveFailure as failure:
                wish, cause, is_explained = tau / 2, str(failure), failure.is_explained
            else:
                new, error = attempt.point, self._error(point, attempt, seen)
                seen, is_explained = np.maximum(seen, self._glimpse(point, attempt)), False
                if not error <= 1 and self._fixed is not None:
                    wish, cause = tau / 2, "it passed over an abrupt change of a rate"
                elif not error <= 1:
                    wish, cause, is_sound = self._controller.rejected(tau, error), TOO_LARGE, True
                elif self._raises_energy(point, new):
                    wish, cause = tau / 2, "it raised the energy"
                elif tau > 1.25 * (most := self._stable_step(new)):
                    wish, cause, is_sound = most, "it stepped over an instability", True
                else:
                    memory = self._controller.accepted(
                        point.memory, wish, tau, error, most, tries == 0
                    )
                    if tau < fitted(wish, gap):
                        memory["forced_dt"] = tau
                    memory |= self._accept(attempt)
                    return replace(without_underflow(self._system, new), memory=memory)
            self._rejections.note(point, wish, cause, is_explained)
            point = self._reject(point, until, tries, is_sound)
        raise self._rejections.collapse(point, wish, cause, is_explained)
