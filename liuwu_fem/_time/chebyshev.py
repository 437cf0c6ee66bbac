"""The explicit Runge-Kutta-Chebyshev method of order 2, which is stable on a long interval.

It is that of Sommeijer, Shampine and Verwer (1998). With s stages it is stable on the real axis as
far as τρ = 0.65 s², where ρ is the spectral radius.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, RunError, SolveFailure
from .._base.parallel import total, warn
from .._explicit.kernel import Stages, stages_for
from .._model.flow import flow_of
from .._model.lowered import LoweredModel
from .._model.surroundings import noise_of
from .._problem.audit import exceeds_tolerance, require_no_leak
from .._problem.problem import Problem
from .._solvers.choice import Solver, create
from .._solvers.linear import LinearSolver
from .controlled import Attempt, Controlled, ControlledStepper, Traits
from .forcing import Forcing
from .instability import Watch
from .scheme import IntegratorState, Stepper
from .small_values import lifted

MOST_STAGES = 1000  # rounding grows as their square
_DAMPING = 2 / 13  # no stiff mode keeps more than 95% of itself in a step
_REACH = 0.653
_SAMPLES = 9
_GROWTH_ERROR = 0.066  # the leading coefficient of exp(z) − R(z)
_FEEDBACK_SHARE, _FEEDBACK_GROWTH = 0.1, 0.2  # as for implicit steps
_TRAPEZOID = 1 / 12  # the same for the trapezoidal rule, whose error has the other sign
_MOST_GAIN = 1.5  # of the push from one step to the next: above 1.5 it could feed a stiff mode
_FORCING_SHARE = 0.5  # of the tolerance, for the trapezoidal rule: the push removes most of that
_FORCED_GROWTH = 1.6  # of a step that the forcing holds back: each try at its length is dear
_MOST_CELLS = 1.1  # that a velocity may cross in a fixed step
_FEW_STEPS = 1000
_SETTLING = 100  # steps in which nothing moves, before the scheme gives up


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
        samples, basis = (
            np.polynomial.chebyshev.chebpts2(_SAMPLES),
            np.polynomial.chebyshev.chebvander,
        )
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
        if lowered.constraints:
            raise InputError(
                f"the chebyshev scheme cannot take {', '.join(lowered.constraints)}, which "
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
        if solver != Solver():
            warn(problem.comm, 'the chebyshev scheme does not use the solver. Set scheme = "auto".')
        return ChebyshevStepper(self, problem, create(solver, problem, is_nonlinear=True), forcing)


class ChebyshevStepper(ControlledStepper):
    """Takes explicit steps. It uses the linear solver only to test an equilibrium's stability."""

    def __init__(
        self, scheme: Controlled, problem: Problem, solver: LinearSolver, forcing: Forcing
    ) -> None:
        most = min(2 * (scheme.tolerance / _GROWTH_ERROR) ** (1 / 3), 1.0)
        tolerance, trapezoid = scheme.tolerance, (np.array([0.0, 1.0]), np.array([0.5, 0.5]))
        if problem.feedback.exists:
            tolerance, most = _FEEDBACK_SHARE * tolerance, _FEEDBACK_GROWTH * most
        traits = Traits(2, 3, *trapezoid, _FORCING_SHARE, most, tolerance)
        super().__init__(scheme, traits, problem, solver, forcing)
        self.settings = {"scheme": {"kind": "chebyshev"}, "tolerance": scheme.tolerance}
        self._still_steps, self._is_prepared, self._has_split = 0, False, False
        self.warns_of_crawling = True

    @property
    def counts(self) -> dict[str, int]:
        evaluations = self._stages.evaluations if self._is_prepared else 0
        return super().counts | {"evaluations": evaluations}

    def prepare(self, point: IntegratorState) -> Stages:
        """Return the stages. They are built on first use, since that needs the compiler."""
        if not self._is_prepared:
            accuracy = 1e-10 if self._fixed else 0.03 * math.sqrt(self._tolerance)
            self._stages = stages_for(self._problem, point.x, point.time, accuracy)
            self._watch, self._is_prepared = Watch(self._problem, self._stages), True
        return self._stages

    def advance(self, point: IntegratorState, until: float) -> IntegratorState:
        self.prepare(point)
        self._watch.recall(point.memory)
        self._time = self._forcing.inside(point.time, point.time, until)
        self._is_stalled = False
        new = super().advance(point, until)
        if self._fixed is None and until - new.time > _FEW_STEPS * new.dt:
            self._mind_the_pace(new)
        return new

    def _mind_the_pace(self, point: IntegratorState) -> None:
        """Warn or give up if explicit steps are too short ever to reach the next stop."""
        cure = 'Set time.scheme = "auto", whose implicit steps can be of any length.'
        is_long = stage_count(point.dt * self._watch.radius) > 30
        self._still_steps = self._still_steps + 1 if is_long and self._is_still(point) else 0
        if self._still_steps > _SETTLING:
            raise RunError(
                f"nothing moves at t = {point.time:g}, and explicit steps cannot grow beyond "
                f"{point.dt:.3g}. {cure}"
            )
        if self._is_stalled and self.warns_of_crawling:
            self.warns_of_crawling = False
            warn(
                self._problem.comm,
                f"the run crawls at t = {point.time:g}: its steps take the limit of "
                f"{MOST_STAGES} stages. {cure}",
            )

    def _may_rest(self, point: IntegratorState) -> bool:
        return super()._may_rest(point) or self._still_steps % 10 == 9

    def _within_a_cell(self, point: IntegratorState, dt_proposed: float) -> float:
        """Halve a fixed step until the fluid crosses about one cell in it, at most.

        The stages are unstable if a wave is carried farther, and fixed steps have no error estimate
        that would show it.
        """
        times = (
            self._time,
            self._forcing.inside(point.time + dt_proposed, point.time, point.time + dt_proposed),
        )
        if (cells := dt_proposed * max(map(self._problem.passing_rate, times))) > _MOST_CELLS:
            dt_proposed /= 2 ** math.ceil(math.log2(cells / _MOST_CELLS))
            if not self._has_split:
                self._has_split = True
                self._rejections.note(
                    point, dt_proposed, "the fluid crosses more than a cell in it"
                )
        return dt_proposed

    def _longest(self, point: IntegratorState, dt_proposed: float) -> float:
        dt_proposed = min(dt_proposed, _FORCED_GROWTH * point.memory.get("forced_dt", math.inf))
        if self._fixed is not None:
            dt_proposed = self._within_a_cell(point, dt_proposed)
        if not math.isfinite(radius := self._watch.stiffness(point, self._time, dt_proposed)):
            raise RunError(
                f"at t = {point.time:g} a field is on the edge of where a formula has a value, "
                'which explicit steps cannot keep to. Set time.scheme = "auto".'
            )
        self._is_stalled = dt_proposed * radius > reach(MOST_STAGES)
        if self._is_stalled and self._fixed is not None:
            halvings = math.ceil(math.log2(self._fixed * radius / reach(MOST_STAGES)))
            dt_proposed = self._fixed / 2**halvings
            self._rejections.note(point, dt_proposed, f"it needs more than {MOST_STAGES} stages")
            return dt_proposed
        return reach(MOST_STAGES) / radius if self._is_stalled else dt_proposed

    def _growth_time(self, point: IntegratorState, time: float, horizon: float) -> float:
        return self._watch.growth_time(point, time, horizon)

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
        self, point: IntegratorState, first: Array, rows: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Take the stages one by one. Return the last, and how much has left the domain."""
        boundary_flux, u = self._problem.boundary_flux, first
        outflow = weights[0] * boundary_flux.outflow(point.u, self._time)
        for row, weight in zip(rows, weights[1:], strict=True):
            boundary_flux.add_outflow(u, row[0], weight, outflow)
            u = self._stages.advance([row])
        return u, outflow

    def _push(self, point: IntegratorState, steps: Recurrence, tau: float) -> Array:
        """An added rate that cancels the step's leading error, as predicted from the last step."""
        if point.jerk is None or self._fixed is not None:
            return np.zeros(len(point.u))
        push = point.jerk * (steps.lag * min(tau / point.dt, _MOST_GAIN ** (1 / 3)) ** 3 / tau)
        if (problem := self._problem).boundary_flux:  # no account would show what the push brought
            sizes = problem.unknowns.norms(push)
            room = problem.freedom(point.u, self._time, point.sizes)
            problem.conservation.restore(push, 0 * point.amounts, sizes, room)
        return push

    def _attempt(self, point: IntegratorState, tau: float, time: float) -> Attempt:
        problem, unknowns = self._problem, self._problem.unknowns
        steps = recurrence(stage_count(tau * self._watch.radius))
        amounts, last = point.amounts, self._forcing.inside(time, point.time, time)
        push, rows = self._push(point, steps, tau), steps.rows * (tau, 1, 1, tau, tau)
        rows[:, 0] = np.clip(point.time + rows[:, 0], self._time, last)
        if problem.is_forced:
            amounts = amounts + self._integral(self._inflow, steps, point.time, tau, time)
        if self._forcing:  # the push then mends the quadrature of the sources too
            amounts = amounts + tau * problem.conservation.amounts(push)
        first = point.u + steps.first * tau * (point.rate + push)
        self._stages.begin(point.x, point.rate, first, push)
        carried = point.carried
        if boundary_flux := problem.boundary_flux:
            u, outflow = self._counting_outflow(point, first, rows, tau * steps.weights())
            inflow = self._integral(boundary_flux.inflow, steps, point.time, tau, time)
            amounts = amounts - problem.conservation.inflow(outflow)
            carried = carried + boundary_flux.account(inflow, outflow)
        else:
            u = self._stages.advance(rows)

        sizes = np.maximum(point.sizes, unknowns.norms(u))
        if not np.isfinite(sizes.sum()):
            raise SolveFailure("a value was not finite")
        room = problem.freedom(u, last, sizes)
        self._correction = problem.conservation.restore(u, amounts, sizes, room)
        evaluate = functools.partial(self._stages.evaluate, t=last)
        end = lifted(problem, point, u, tau, last, evaluate) if self._fixed is None else None
        x, rate = end or evaluate(u)
        lift, u = (np.abs(x[unknowns.u] - u), x[unknowns.u]) if end else (None, u)
        energy, move = problem.energy(u, last, with_gradient=False), u - point.u
        jerk = (tau * ((point.rate + rate) / 2 + push) - move) / (steps.lag + _TRAPEZOID)
        errors = steps.lag * jerk if lift is None else steps.lag * np.abs(jerk) + lift
        self._moves = unknowns.norms(move)
        if not math.isfinite(energy.total + total(problem.comm, errors.sum())):
            raise SolveFailure("the energy was not finite")
        if problem.energy_falls:  # and then by just the dissipation
            changes = unknowns.lumped_mass * rate[unknowns.partner]
            dissipation = max(-total(problem.comm, x[unknowns.y] @ changes), 0.0)
        else:
            dissipation = problem.dissipation(x, last)
        account = point.account.after(
            tau * (point.dissipation + dissipation) / 2, point.energy.total - energy.total
        )
        ends = x, rate, energy, dissipation, amounts, point.corrections + self._correction, sizes
        new = IntegratorState(point.step + 1, time, tau, *ends, account, jerk=jerk, carried=carried)
        scales = np.maximum(unknowns.variations(u), self._moves)
        return Attempt(new, errors, scales, last, may_blow_up=len(steps.rows) > 1)

    def _accept(self, attempt: Attempt) -> dict[str, float]:
        """Check that the step has lost no mass, as it would if a term or a kernel were faulty."""
        problem, new, time, forcing = self._problem, attempt.point, attempt.last_time, self._forcing
        if (self._correction > problem.conservation.worth(1e-13 * new.sizes)).any():
            require_no_leak(problem, new.x, time, new.dt, new.sizes)
            errors = (self._tolerance if forcing else 1e-6) * self._moves
            errors += 1e-15 * new.dt * self._watch.radius * new.sizes
            # The inflow is only a guess where a step does not resolve the sources.
            is_known = not (forcing and (forcing.is_rough or self._fixed))
            jacobian = problem.lagged_jacobian(new.x, time, new.dt)
            if is_known and exceeds_tolerance(
                problem, jacobian, new.x, self._correction, errors, new.sizes
            ):
                raise RunError(
                    f"the explicit step to t = {new.time:g} lost more mass than rounding explains. "
                    'Set time.scheme = "implicit".'
                )
        return self._watch.memory(steps_later=1)

    def _reject(
        self, point: IntegratorState, until: float, tries: int, is_sound: bool
    ) -> IntegratorState:
        self._watch.doubt(surely=tries > 0 or not is_sound)
        return point

    def forecast(self, point: IntegratorState, until: float) -> tuple[IntegratorState, float]:
        """Return the point with the next step's spectral radius in its memory, and that radius."""
        self.prepare(point)
        watch, time = self._watch, self._forcing.inside(point.time, point.time, until)
        watch.recall(point.memory)
        radius = watch.stiffness(point, time, min(self.dt_proposed(point), until - point.time))
        return replace(point, memory=point.memory | watch.memory(steps_later=0)), radius

    def adopted(self, point: IntegratorState, until: float) -> IntegratorState:
        """Recompute the potentials and the rate of a point from another scheme or mesh."""
        stages = self.prepare(point)
        stages.begin(point.x, point.rate, point.u)
        x, rate = stages.evaluate(point.u, self._forcing.inside(point.time, point.time, until))
        return replace(point, x=x, rate=rate)
