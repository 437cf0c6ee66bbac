"""Implicit steps of the fields together with the fluid that carries them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import RunError, SolveFailure
from .._flow.coupling import MOST_ITERATIONS, NOISE, Coupling, Speeds
from .._flow.fluid import Fluid, Motion
from .._flow.numbers import Numbers, cautions, natural_speed, numbers_of
from .._problem.consistency import consistent
from .._problem.problem import Problem, Stage
from .._problem.terms.advection import AdvectionTerm
from .._solvers.acceleration import Anderson
from .._solvers.choice import Solver
from .._solvers.linear import LinearSolver
from .._solvers.newton import Goal, Solution
from .controlled import Attempt, Controlled
from .forcing import Forcing
from .runge_kutta import ImplicitStepper, RungeKutta, Stages, Tableau, extrapolated
from .scheme import IntegratorState

_AGREEMENT = 1e-8  # of the velocity, to which Stokes flow is found
_FADED = 0.1  # of the greatest speed so far: a slower flow is followed only to that accuracy
_FAINT = 0.03  # likewise, of the natural speed
_HARMLESS = 0.05  # of the time in which the natural speed crosses the domain
_MOST_GROWTH = 1.4  # from step to step, beyond that
_MOST_GAIN = 0.01  # of the kinetic energy. The clipping of the density explains less
_LABOURED = 14  # iterations of a stage, beyond which a longer step gains nothing


class _Start:
    def __init__(self, problem: Problem, fluid: Fluid, point: IntegratorState, time: float) -> None:
        self._problem, self._fluid, self.point, self._time = problem, fluid, point, time

    def _follow(self, state: Array) -> None:
        """Give the point the potentials and the rates that belong to a state of the fluid."""
        fluid, u, time = self._fluid, self.point.u, self._time
        fluid.advection.move(state[fluid.v])
        x, rate = consistent(self._problem, u, time)
        fluid.momentum.assign(x, time)
        dissipation = self._problem.dissipation(x, time)
        self.point = replace(self.point, x=x, rate=rate, dissipation=dissipation)

    def with_inertia(self, state: Array) -> tuple[Array, Array]:
        """The state and the acceleration. Both come from the limit of a very short step."""
        fluid, time, tau = self._fluid, self._time, self._fluid.instant(self.point.u)
        self._follow(fluid.held(state, time))
        fluid.renew(self.point.x, time, tau)
        self._follow(state := fluid.projected(state, time))
        moment = max(tau, 1e-7 * time)
        rate = (fluid.given(time + moment) - fluid.given(time)) / moment
        for _ in range(2):
            defect = fluid.momentum.defect(rate, state[fluid.p])
            change = fluid.change(defect, tau * fluid.divergence(rate))
            rate += change[fluid.v] / tau
            state[fluid.p] += change[fluid.p]
        return state, rate

    def without_inertia(self, state: Array) -> tuple[Array, Array]:
        """Stokes flow follows from the forces. Those on the wall depend on it in turn."""
        fluid, metric = self._fluid, self._fluid.metric(self.point.u)
        self._follow(state := fluid.held(state, self._time))
        fluid.renew(self.point.x, self._time, 1.0)
        anderson = Anderson(fluid.comm, fluid.size, fluid.v.stop, MOST_ITERATIONS)
        anderson.restart(metric)
        for _ in range(4 * MOST_ITERATIONS):
            v, p = state[fluid.v], state[fluid.p]
            update = fluid.change(fluid.momentum.defect(0 * v, p), fluid.divergence(v))
            allowed = max(NOISE * fluid.natural, _AGREEMENT * fluid.norm(v, metric))
            if fluid.norm(update[fluid.v], metric) <= allowed:
                return np.concatenate([v, p + update[fluid.p]]), 0 * v
            self._follow(state := anderson(state, update))
        raise SolveFailure("the forces and the flow did not come to agree")


def with_motion(
    problem: Problem, fluid: Fluid, point: IntegratorState, time: float
) -> IntegratorState:
    """The point with a motion that fits its fields. It replaces the fluid's matrix."""
    start, old = _Start(problem, fluid, point, time), point.motion
    solve = start.with_inertia if fluid.has_inertia else start.without_inertia
    try:
        state, rate = solve(old.state if old else fluid.initial())
    except SolveFailure as failure:
        raise RunError(
            f"the flow at t = {time:g} cannot be found: {failure}. Check that the mesh resolves "
            "the fields, or try the other solver.method."
        ) from None
    motion = fluid.motion(start.point.x, time, state, rate, old.fastest if old else 0.0)
    return replace(start.point, motion=motion)


def motion_of(point: IntegratorState) -> Motion:
    assert point.motion is not None
    return point.motion


class FlowMethod(RungeKutta):
    """The velocity has stages and rates of its own, beside those of the fields.

    Attributes:
        effort: the most iterations that a stage of the last attempt took.
    """

    def __init__(
        self,
        tableau: Tableau,
        problem: Problem,
        solver: LinearSolver,
        forcing: Forcing,
        share: float,
        fluid: Fluid,
    ) -> None:
        super().__init__(tableau, problem, solver, forcing, share)
        self._fluid, self.coupling = fluid, Coupling(problem, fluid, self._newton)
        self.effort = 0
        self._earlier_states: Stages = []

    def speeds(self, u: Array, fastest: float) -> Speeds:
        least = max(_FADED * fastest, _FAINT * self._fluid.natural)
        return Speeds(self._fluid.metric(u), least, NOISE * max(fastest, self._fluid.natural))

    def remember(self) -> None:
        super().remember()
        self._earlier_states = [(s - self._tau, y) for s, y in self._states[-len(self._rates) : -1]]

    def _solve(
        self, number: int, stage: Stage, guess: Array, safe: Array, goal: Goal
    ) -> tuple[Solution, Stage]:
        fluid, tableau, tau = self._fluid, self._tableau, self._tau
        row, time = tableau.rows[number - 1], tableau.times[number - 1] * tau
        past = self._first + tau * sum(a * rate for a, rate in zip(row, self._rates, strict=True))
        guesses = guess, extrapolated(self._states, time, tau)
        solution, state = self.coupling.solve(stage, past, guesses, safe, goal)
        self._rates.append((state[fluid.v] - past) / stage.tau)
        self._states.append((time, state))
        self.effort = max(self.effort, self.coupling.iterations)
        return solution, Stage(*stage[:3], *self._problem.sources(stage.time))

    def attempt(self, point: IntegratorState, tau: float, time: float, lifts: bool) -> Attempt:
        fluid, motion, tableau = self._fluid, motion_of(point), self._tableau
        speeds = self.speeds(point.u, motion.fastest)
        self._tau, self.effort = tau, 0
        self._first, self._rates = motion.velocity, [motion.acceleration]
        earlier = self._earlier_states if self._earlier and point.x is self._earlier_end else []
        self._states = [*earlier, (0.0, motion.state)]
        self.coupling.begin(speeds)
        fluid.advection.move(motion.velocity)
        attempt = super().attempt(point, tau, time, lifts)

        rates = np.array(self._rates) * fluid.has_inertia
        state, x = self._states[-1][1], attempt.point.x
        new = fluid.motion(x, attempt.last_time, state, rates[-1], motion.fastest)
        error = fluid.norm(tau * (tableau.weights - tableau.embedded) @ rates, speeds.metric)
        scale = max(speeds.least, *(fluid.norm(m.velocity, speeds.metric) for m in (motion, new)))
        return attempt._replace(
            point=replace(attempt.point, motion=new), flow_error=error / (scale or 1.0)
        )


class FlowStepper(ImplicitStepper):
    """Implicit steps whose error includes that of the velocity.

    Attributes:
        numbers: the scales of the flow.
    """

    _method: FlowMethod
    numbers: Numbers

    def __init__(
        self,
        scheme: Controlled,
        tableau: Tableau,
        problem: Problem,
        solvers: tuple[LinearSolver, Solver],
        forcing: Forcing,
        advection: AdvectionTerm,
    ) -> None:
        self.fluid = Fluid(problem, advection, solvers[1], solvers[0].options)
        super().__init__(scheme, tableau, problem, solvers[0], forcing)
        self.numbers = numbers_of(problem, advection)
        self._gamma = tableau.gamma

    def _made(self, tableau: Tableau, share: float) -> RungeKutta:
        return FlowMethod(tableau, self._problem, self.solver, self._forcing, share, self.fluid)

    @property
    def counts(self) -> dict[str, int]:
        saddle = self.fluid.saddle
        own = {"flow_setups": saddle.setups, "flow_solves": saddle.solves}
        return super().counts | own | {"flow_iterations": saddle.iterations}

    def foresee(self) -> Iterator[str]:
        self.numbers = numbers_of(self._problem, self.fluid.advection)
        self.fluid.natural = max(self.fluid.natural, self.numbers.speed)
        return cautions(self._problem.interface, self.numbers)

    def _note_scale(self, point: IntegratorState) -> None:
        if not self.fluid.natural:
            arguments = self._problem, self.fluid.advection, self.numbers, point.energy.total
            self.fluid.natural = natural_speed(*arguments)

    def _recall(self, point: IntegratorState) -> None:
        self._method.coupling.is_stiff |= "stiff" in point.memory and self.fluid.can_respond

    def _accept(self, attempt: Attempt) -> dict[str, float]:
        return super()._accept(attempt) | ({"stiff": 1.0} if self._method.coupling.is_stiff else {})

    def started(self, point: IntegratorState, time: float) -> IntegratorState:
        self._note_scale(point)
        self._method.coupling.forget()
        return with_motion(self._problem, self.fluid, point, time)

    def adopted(self, point: IntegratorState, until: float) -> IntegratorState:
        """An interpolated velocity has a divergence, which the next step's matrix takes out."""
        self._note_scale(point)
        fluid, old, time = self.fluid, motion_of(point), point.time
        time = self._forcing.inside(time, time - point.dt, time)
        fluid.advection.move(old.velocity)
        fluid.momentum.assign(point.x, time)
        try:
            self._recall(point)
            tau = self._gamma * min(self.dt_proposed(point), until - time)
            self._method.coupling.renew(point.x, time, tau)
            state = fluid.projected(old.state, time)
        except SolveFailure:
            return self.started(point, time)
        return replace(
            point, motion=fluid.motion(point.x, time, state, old.acceleration, old.fastest)
        )

    @property
    def _harmless(self) -> float:
        """A step in which no instability of the flow can grow far.

        One long step would damp a ripple that is still too small for the error estimate. So longer
        steps grow only slowly, and the ripple comes to light on the way.
        """
        natural = self.fluid.natural
        return _HARMLESS * self.numbers.length / natural if natural else math.inf

    def _first_step(self, point: IntegratorState) -> float:
        """The fields may be at rest while the fluid is about to move."""
        motion, fluid = motion_of(point), self.fluid
        rate = fluid.norm(motion.acceleration, fluid.metric(point.u))
        time = max(motion.fastest, 0.1 * self.fluid.natural) / rate if rate else math.inf
        own = 0.3 * self._tolerance**0.25 * time or math.inf
        return self._fixed or min(super()._first_step(point), own, self._harmless)

    def is_slow(self, point: IntegratorState, threshold: float) -> bool:
        rate = self.fluid.norm(motion_of(point).acceleration, self.fluid.metric(point.u))
        return rate < threshold

    def _rested(self, point: IntegratorState, until: float) -> IntegratorState | None:
        return None

    def _energy_rise(self, old: IntegratorState, new: IntegratorState) -> tuple[float, float]:
        """The change of the total energy and the greater kinetic energy, in the units of E."""
        first, second = (motion.kinetic / motion.scale for motion in map(motion_of, (old, new)))
        return new.energy.total - old.energy.total + (second - first), max(first, second)

    def _raises_energy(self, old: IntegratorState, new: IntegratorState) -> bool:
        """The kinetic energy balances only as well as the mass does, so it has some allowance."""
        rise, kinetic = self._energy_rise(old, new)
        return self._problem.total_energy_falls and self._problem.is_beyond_rounding(
            rise - self._tolerance * kinetic, new.u, new.time, new.energy
        )

    def _with_gain(self, old: IntegratorState, new: IntegratorState) -> IntegratorState:
        """Note how far the total energy is above its least, and stop the run if that is far."""
        rise, kinetic = self._energy_rise(old, new)
        if not (
            self._problem.total_energy_falls and (gain := old.memory.get("gain", 0) + rise) > 0
        ):
            return new
        excess = gain - _MOST_GAIN * kinetic
        if self._problem.is_beyond_rounding(excess / (new.step + 1), new.u, new.time, new.energy):
            raise RunError(
                f"at t = {new.time:g} the total energy has risen by over {_MOST_GAIN:.0%} of the "
                "kinetic energy, though nothing drives the flow. The mesh does not resolve a flow "
                "that is so swift at these densities. Refine it, or raise the viscosity."
            )
        return replace(new, memory=new.memory | {"gain": gain})

    def _reject(
        self, point: IntegratorState, until: float, tries: int, is_sound: bool
    ) -> IntegratorState:
        if not is_sound:
            self._method.forget()
            self._method.coupling.forget()
        if tries == 2:  # the rates that the last step left may be at fault
            return self.started(point, self._forcing.inside(point.time, point.time, until))
        return point

    def advance(self, point: IntegratorState, until: float) -> IntegratorState:
        self._note_scale(point)
        self._recall(point)
        new = self._with_gain(point, super().advance(point, until))
        if self._fixed is not None:
            return new
        longest = max(
            _MOST_GROWTH * max(new.dt, min(self.dt_proposed(point), point.time)), self._harmless
        )
        if self._method.effort > _LABOURED:
            longest = new.dt * max(2 - self._method.effort / (1.5 * _LABOURED), 0.7)
        return replace(new, memory=new.memory | {"next_dt": min(new.memory["next_dt"], longest)})
