"""The explicit scheme: many cheap stages, whose polynomial is stable on a long interval."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._algebra.audit import exceeds_tolerance, require_no_leak
from .._algebra.explicit import Stages, stages_for
from .._algebra.linear import LinearSolver, SolveFailure
from .._algebra.solver import Solver, create
from .._algebra.system import System
from .._arrays import Array
from .._equations.flow import flow_of
from .._equations.statement import Statement
from .._equations.surroundings import noise_of
from .._errors import InputError, RunError
from .._parallel import total, warn
from .controlled import Attempt, Controlled, ControlledStepper, Traits
from .forcing import Forcing
from .positivity import lifted
from .recurrence import MOST_STAGES, Recurrence, reach, recurrence, stage_count
from .scheme import Point, Stepper
from .watch import Watch

_GROWTH_ERROR = 0.066  # the leading coefficient of exp(z) − R(z)
_FEEDBACK_SHARE, _FEEDBACK_GROWTH = 0.1, 0.2  # as for implicit steps
_TRAPEZOID = 1 / 12  # the same for the trapezoidal rule, whose error has the other sign
_MOST_GAIN = 1.5  # of the push from one step to the next: above 1.5 it could feed a stiff mode
_FORCING_SHARE = 0.5  # of the tolerance, for the trapezoidal rule: the push removes most of that
_FORCED_GROWTH = 1.6  # of a step that the forcing holds back: each try at its length is dear
_MOST_CELLS = 1.1  # that a velocity may cross in a fixed step
_FEW_STEPS = 1000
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

    def _check(self, statement: Statement) -> None:
        if statement.constraints:
            raise InputError(
                f"the chebyshev scheme cannot take {', '.join(statement.constraints)}, which "
                "leaves the fields with no explicit rate. Use the default scheme."
            )
        if flow_of(statement):
            raise InputError("the chebyshev scheme cannot take a flow. Use the default scheme.")
        if noise_of(statement):
            raise InputError(
                "the chebyshev scheme cannot take noise, whose short waves it would damp. Use the "
                "implicit scheme, with a number for dt."
            )

    def _stepper(self, system: System, solver: Solver, forcing: Forcing) -> Stepper:
        if solver != Solver():
            warn(system.comm, 'the chebyshev scheme does not use the solver. Set scheme = "auto".')
        return ChebyshevStepper(self, system, create(solver, system, is_nonlinear=True), forcing)


class ChebyshevStepper(ControlledStepper):
    """Takes explicit steps. It uses the linear solver only to test an equilibrium's stability."""

    def __init__(
        self, scheme: Controlled, system: System, solver: LinearSolver, forcing: Forcing
    ) -> None:
        most = min(2 * (scheme.tolerance / _GROWTH_ERROR) ** (1 / 3), 1.0)
        tolerance, trapezoid = scheme.tolerance, (np.array([0.0, 1.0]), np.array([0.5, 0.5]))
        if system.feedback.exists:
            tolerance, most = _FEEDBACK_SHARE * tolerance, _FEEDBACK_GROWTH * most
        traits = Traits(2, 3, *trapezoid, _FORCING_SHARE, most, tolerance)
        super().__init__(scheme, traits, system, solver, forcing)
        self.settings = {"scheme": {"kind": "chebyshev"}, "tolerance": scheme.tolerance}
        self._still_steps, self._is_prepared, self._has_split = 0, False, False
        self.warns_of_crawling = True

    @property
    def counts(self) -> dict[str, int]:
        evaluations = self._stages.evaluations if self._is_prepared else 0
        return super().counts | {"evaluations": evaluations}

    def prepare(self, point: Point) -> Stages:
        """Return the stages. They are built on first use, since that needs the compiler."""
        if not self._is_prepared:
            accuracy = 1e-10 if self._fixed else 0.03 * math.sqrt(self._tolerance)
            self._stages = stages_for(self._system, point.x, point.time, accuracy)
            self._watch, self._is_prepared = Watch(self._system, self._stages), True
        return self._stages

    def advance(self, point: Point, until: float) -> Point:
        self.prepare(point)
        self._watch.recall(point.memory)
        self._time = self._forcing.inside(point.time, point.time, until)
        self._is_stalled = False
        new = super().advance(point, until)
        if self._fixed is None and until - new.time > _FEW_STEPS * new.dt:
            self._mind_the_pace(new)
        return new

    def _mind_the_pace(self, point: Point) -> None:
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
                self._system.comm,
                f"the run crawls at t = {point.time:g}: its steps take the limit of "
                f"{MOST_STAGES} stages. {cure}",
            )

    def _may_rest(self, point: Point) -> bool:
        return super()._may_rest(point) or self._still_steps % 10 == 9

    def _within_a_cell(self, point: Point, wish: float) -> float:
        """Halve a fixed step until the fluid crosses about one cell in it, at most.

        The stages are unstable if a wave is carried farther, and fixed steps have no error estimate
        that would show it.
        """
        times = self._time, self._forcing.inside(point.time + wish, point.time, point.time + wish)
        if (cells := wish * max(map(self._system.passing_rate, times))) > _MOST_CELLS:
            wish /= 2 ** math.ceil(math.log2(cells / _MOST_CELLS))
            if not self._has_split:
                self._has_split = True
                self._rejections.note(point, wish, "the fluid crosses more than a cell in it")
        return wish

    def _longest(self, point: Point, wish: float) -> float:
        wish = min(wish, _FORCED_GROWTH * point.memory.get("forced_dt", math.inf))
        if self._fixed is not None:
            wish = self._within_a_cell(point, wish)
        if not math.isfinite(radius := self._watch.stiffness(point, self._time, wish)):
            raise RunError(
                f"at t = {point.time:g} a field is on the edge of where a formula has a value, "
                'which explicit steps cannot keep to. Set time.scheme = "auto".'
            )
        self._is_stalled = wish * radius > reach(MOST_STAGES)
        if self._is_stalled and self._fixed is not None:
            halvings = math.ceil(math.log2(self._fixed * radius / reach(MOST_STAGES)))
            wish = self._fixed / 2**halvings
            self._rejections.note(point, wish, f"it needs more than {MOST_STAGES} stages")
            return wish
        return reach(MOST_STAGES) / radius if self._is_stalled else wish

    def _growth_time(self, point: Point, time: float, horizon: float) -> float:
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
        return self._system.conservation.inflow(self._system.sources(t)[1])

    def _counting_outflow(
        self, point: Point, first: Array, rows: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Take the stages one by one. Return the last, and how much has left the domain."""
        throughput, u = self._system.throughput, first
        outflow = weights[0] * throughput.outflow(point.u, self._time)
        for row, weight in zip(rows, weights[1:], strict=True):
            throughput.add_outflow(u, row[0], weight, outflow)
            u = self._stages.advance([row])
        return u, outflow

    def _push(self, point: Point, steps: Recurrence, tau: float) -> Array:
        """An added rate that cancels the step's leading error, as predicted from the last step."""
        if point.jerk is None or self._fixed is not None:
            return np.zeros(len(point.u))
        push = point.jerk * (steps.lag * min(tau / point.dt, _MOST_GAIN ** (1 / 3)) ** 3 / tau)
        if (system := self._system).throughput:  # no account would show what the push brought
            sizes = system.unknowns.norms(push)
            room = system.freedom(point.u, self._time, point.sizes)
            system.conservation.restore(push, 0 * point.amounts, sizes, room)
        return push

    def _attempt(self, point: Point, tau: float, time: float) -> Attempt:
        system, unknowns = self._system, self._system.unknowns
        steps = recurrence(stage_count(tau * self._watch.radius))
        amounts, last = point.amounts, self._forcing.inside(time, point.time, time)
        push, rows = self._push(point, steps, tau), steps.rows * (tau, 1, 1, tau, tau)
        rows[:, 0] = np.clip(point.time + rows[:, 0], self._time, last)
        if system.is_forced:
            amounts = amounts + self._integral(self._inflow, steps, point.time, tau, time)
        if self._forcing:  # the push then mends the quadrature of the sources too
            amounts = amounts + tau * system.conservation.amounts(push)
        first = point.u + steps.first * tau * (point.rate + push)
        self._stages.begin(point.x, point.rate, first, push)
        carried = point.carried
        if throughput := system.throughput:
            u, outflow = self._counting_outflow(point, first, rows, tau * steps.weights())
            inflow = self._integral(throughput.inflow, steps, point.time, tau, time)
            amounts = amounts - system.conservation.inflow(outflow)
            carried = carried + throughput.account(inflow, outflow)
        else:
            u = self._stages.advance(rows)

        sizes = np.maximum(point.sizes, unknowns.norms(u))
        if not np.isfinite(sizes.sum()):
            raise SolveFailure("a value was not finite")
        room = system.freedom(u, last, sizes)
        self._correction = system.conservation.restore(u, amounts, sizes, room)
        evaluate = functools.partial(self._stages.evaluate, t=last)
        end = lifted(system, point, u, tau, last, evaluate) if self._fixed is None else None
        x, rate = end or evaluate(u)
        lift, u = (np.abs(x[unknowns.u] - u), x[unknowns.u]) if end else (None, u)
        energy, move = system.energy(u, last, with_gradient=False), u - point.u
        jerk = (tau * ((point.rate + rate) / 2 + push) - move) / (steps.lag + _TRAPEZOID)
        errors = steps.lag * jerk if lift is None else steps.lag * np.abs(jerk) + lift
        self._moves = unknowns.norms(move)
        if not math.isfinite(energy.total + total(system.comm, errors.sum())):
            raise SolveFailure("the energy was not finite")
        if system.energy_falls:  # and then by just the dissipation
            changes = unknowns.pairing * rate[unknowns.partner]
            dissipation = max(-total(system.comm, x[unknowns.y] @ changes), 0.0)
        else:
            dissipation = system.dissipation(x, last)
        account = point.account.after(
            tau * (point.dissipation + dissipation) / 2, point.energy.total - energy.total
        )
        ends = x, rate, energy, dissipation, amounts, point.corrections + self._correction, sizes
        new = Point(point.step + 1, time, tau, *ends, account, jerk=jerk, carried=carried)
        scales = np.maximum(unknowns.variations(u), self._moves)
        return Attempt(new, errors, scales, last, may_blow_up=len(steps.rows) > 1)

    def _accept(self, attempt: Attempt) -> dict[str, float]:
        """Check that the step has lost no mass, as it would if a term or a kernel were faulty."""
        system, new, time, forcing = self._system, attempt.point, attempt.last_time, self._forcing
        if (self._correction > system.conservation.worth(1e-13 * new.sizes)).any():
            require_no_leak(system, new.x, time, new.dt, new.sizes)
            errors = (self._tolerance if forcing else 1e-6) * self._moves
            errors += 1e-15 * new.dt * self._watch.radius * new.sizes
            # The inflow is only a guess where a step does not resolve the sources.
            is_known = not (forcing and (forcing.is_rough or self._fixed))
            jacobian = system.jacobian(new.x, time, new.dt)
            if is_known and exceeds_tolerance(
                system, jacobian, new.x, self._correction, errors, new.sizes
            ):
                raise RunError(
                    f"the explicit step to t = {new.time:g} lost more mass than rounding explains. "
                    'Set time.scheme = "implicit".'
                )
        return self._watch.memory(steps_later=1)

    def _reject(self, point: Point, until: float, tries: int, is_sound: bool) -> Point:
        self._watch.doubt(surely=tries > 0 or not is_sound)
        return point

    def forecast(self, point: Point, until: float) -> tuple[Point, float]:
        """Return the point with the next step's spectral radius in its memory, and that radius."""
        self.prepare(point)
        watch, time = self._watch, self._forcing.inside(point.time, point.time, until)
        watch.recall(point.memory)
        radius = watch.stiffness(point, time, min(self.wish(point), until - point.time))
        return replace(point, memory=point.memory | watch.memory(steps_later=0)), radius

    def adopted(self, point: Point, until: float) -> Point:
        """Recompute the potentials and the rate of a point from another scheme or mesh."""
        stages = self.prepare(point)
        stages.begin(point.x, point.rate, point.u)
        x, rate = stages.evaluate(point.u, self._forcing.inside(point.time, point.time, until))
        return replace(point, x=x, rate=rate)
