"""Implicit Runge-Kutta steps of the fields together with the fluid that carries them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import RunError, SolveFailure
from .._flow.coupling import NOISE, Coupling, VelocityNorm
from .._flow.fluid import FlowState, Fluid
from .._problem.problem import Problem, Stage
from .._solvers.linear import LinearSolver
from .._solvers.newton import Solution, StoppingCriteria
from .controlled import Attempt, Controlled
from .forcing import Forcing
from .runge_kutta import ImplicitStepper, Stages, Tableau, extrapolated
from .state import FlowHistory, IntegratorState

_FADED = 0.1  # of the greatest speed so far: a slower flow is followed only to that accuracy
_FAINT = 0.03  # likewise, of the natural speed
_HARMLESS = 0.05  # of the time in which the natural speed crosses the domain
_MOST_GROWTH = 1.4  # from step to step, beyond that
_MOST_GAIN = 0.01  # of the kinetic energy. The clipping of the density explains less
_LABOURED = 14  # iterations of a stage, beyond which a longer step gains nothing


def _flow_of(state: IntegratorState) -> FlowState:
    assert state.flow is not None
    return state.flow


class FlowStepper(ImplicitStepper):
    """The velocity has stages and rates beside those of the fields, and an error of its own."""

    def __init__(
        self,
        scheme: Controlled,
        tableau: Tableau,
        problem: Problem,
        solver: LinearSolver,
        forcing: Forcing,
        fluid: Fluid,
    ) -> None:
        super().__init__(scheme, tableau, problem, solver, forcing)
        self.fluid, self._coupling = fluid, Coupling(problem, fluid, self._newton)
        self._effort = 0  # the most iterations that a stage of the last attempt took
        self._earlier_flows: Stages = []

    def _solve(
        self, number: int, stage: Stage, guess: Array, safe: Array, criteria: StoppingCriteria
    ) -> Solution:
        tableau, tau = self._tableau, self._tau
        row, time = tableau.rows[number - 1], tableau.times[number - 1] * tau
        past = self._first + tau * sum(a * rate for a, rate in zip(row, self._rates, strict=True))
        guesses = guess, extrapolated(self._flows, time, tau)
        solution, y = self._coupling.solve(stage, past, guesses, safe, criteria)
        self._rates.append((y[self.fluid.v] - past) / stage.tau)
        self._flows.append((time, y))
        self._effort = max(self._effort, self._coupling.iterations)
        return solution

    def _attempt(self, state: IntegratorState, tau: float, time: float) -> Attempt:
        fluid, old, tableau = self.fluid, _flow_of(state), self._tableau
        metric, least = fluid.metric(state.u), max(_FADED * old.fastest, _FAINT * fluid.natural)
        self._tau, self._effort = tau, 0
        self._first, self._rates = old.velocity, [old.acceleration]
        earlier = self._earlier_flows if self._earlier and state.x is self._earlier_end else []
        self._flows = [*earlier, (0.0, old.vector)]
        self._coupling.begin(VelocityNorm(metric, least, NOISE * max(old.fastest, fluid.natural)))
        attempt = super()._attempt(state, tau, time)

        rates, y = np.array(self._rates) * fluid.has_inertia, self._flows[-1][1]
        new = fluid.state(attempt.state.x, attempt.last_time, y, rates[-1], old.fastest)
        error = fluid.norm(tau * (tableau.weights - tableau.embedded) @ rates, metric)
        scale = max(least, *(fluid.norm(flow.velocity, metric) for flow in (old, new))) or 1.0
        return attempt._replace(state=replace(attempt.state, flow=new), flow_error=error / scale)

    def _accept(self, attempt: Attempt) -> IntegratorState:
        self._earlier_flows = [(s - self._tau, y) for s, y in self._flows[-len(self._rates) : -1]]
        return super()._accept(attempt)

    @property
    def counts(self) -> dict[str, int]:
        saddle = self.fluid.saddle
        own = {"flow_setups": saddle.setups, "flow_solves": saddle.solves}
        return super().counts | own | {"flow_iterations": saddle.iterations}

    def foresee(self) -> Iterator[str]:
        return self.fluid.foresee()

    def _recall(self, state: IntegratorState) -> None:
        self.fluid.note_energy(state.energy.total)
        if state.flow_history.stiff:
            self._coupling.expect_stiffness()

    def started(self, state: IntegratorState, time: float) -> IntegratorState:
        """Give the state a flow that fits its fields, and the potentials and rates of that flow."""
        fluid, old = self.fluid, state.flow
        fluid.note_energy(state.energy.total)
        try:
            guess = old.vector if old else fluid.initial()
            x, rate, y, acceleration = self._coupling.start(state.u, guess, time)
        except SolveFailure as failure:
            raise RunError(
                f"the flow at t = {time:g} cannot be found: {failure}. Check that the mesh "
                "resolves the fields, or try the other solver.method."
            ) from None
        flow = fluid.state(x, time, y, acceleration, old.fastest if old else 0.0)
        dissipation = self._problem.dissipation(x, time)
        return replace(state, x=x, rate=rate, dissipation=dissipation, flow=flow)

    def adopted(self, state: IntegratorState, until: float) -> IntegratorState:
        """An interpolated velocity has a divergence, which the next step's matrix takes out."""
        self._recall(state)
        fluid, old = self.fluid, _flow_of(state)
        time = self._forcing.inside(state.time, state.time - state.dt, state.time)
        tau = self._tableau.gamma * min(self.dt_proposed(state), until - time)
        try:
            self._coupling.renew(state.x, old.velocity, time, tau)
            y = fluid.projected(old.vector, time)
        except SolveFailure:
            return self.started(state, time)
        return replace(state, flow=fluid.state(state.x, time, y, old.acceleration, old.fastest))

    @property
    def _harmless(self) -> float:
        """A step in which no instability of the flow can grow far.

        One long step would damp a ripple that is still too small for the error estimate. So longer
        steps grow only slowly, and the ripple comes to light on the way.
        """
        natural = self.fluid.natural
        return _HARMLESS * self.fluid.scales.length / natural if natural else math.inf

    def _first_step(self, state: IntegratorState) -> float:
        """The fields may be at rest while the fluid is about to move."""
        flow, fluid = _flow_of(state), self.fluid
        rate = fluid.norm(flow.acceleration, fluid.metric(state.u))
        time = max(flow.fastest, 0.1 * self.fluid.natural) / rate if rate else math.inf
        own = 0.3 * self._tolerance**0.25 * time or math.inf
        return self._fixed or min(super()._first_step(state), own, self._harmless)

    def is_slow(self, state: IntegratorState, threshold: float) -> bool:
        rate = self.fluid.norm(_flow_of(state).acceleration, self.fluid.metric(state.u))
        return rate < threshold

    def _rested(self, state: IntegratorState, until: float) -> IntegratorState | None:
        return None

    def _energy_rise(self, old: IntegratorState, new: IntegratorState) -> tuple[float, float]:
        """The change of the total energy and the greater kinetic energy, in the units of E."""
        first, second = (flow.kinetic / flow.scale for flow in map(_flow_of, (old, new)))
        return new.energy.total - old.energy.total + (second - first), max(first, second)

    def _raises_energy(self, old: IntegratorState, new: IntegratorState) -> bool:
        """The kinetic energy balances only as well as the mass does, so it has some allowance."""
        rise, kinetic = self._energy_rise(old, new)
        return self._problem.total_energy_falls and self._problem.is_beyond_rounding(
            rise - self._tolerance * kinetic, new.u, new.time, new.energy
        )

    def _gain(self, old: IntegratorState, new: IntegratorState) -> float:
        """How far the total energy is above its least. The run is stopped if that is far."""
        rise, kinetic = self._energy_rise(old, new)
        gain = old.flow_history.gain + rise
        if not (self._problem.total_energy_falls and gain > 0):
            return 0.0
        excess = gain - _MOST_GAIN * kinetic
        if self._problem.is_beyond_rounding(excess / (new.step + 1), new.u, new.time, new.energy):
            raise RunError(
                f"at t = {new.time:g} the total energy has risen by over {_MOST_GAIN:.0%} of the "
                "kinetic energy, though nothing drives the flow. The mesh does not resolve a flow "
                "that is so swift at these densities. Refine it, or raise the viscosity."
            )
        return gain

    def _reject(
        self, state: IntegratorState, until: float, tries: int, is_sound: bool
    ) -> IntegratorState:
        if not is_sound:
            self._earlier = []
            self._coupling.forget()
        if tries == 2:  # the rates that the last step left may be at fault
            return self.started(state, self._forcing.inside(state.time, state.time, until))
        return state

    def advance(self, state: IntegratorState, until: float) -> IntegratorState:
        self._recall(state)
        new = super().advance(state, until)
        history = FlowHistory(self._coupling.is_stiff, self._gain(state, new))
        new = replace(new, flow_history=history)
        if self._fixed is not None:
            return new
        longest = max(
            _MOST_GROWTH * max(new.dt, min(self.dt_proposed(state), state.time)), self._harmless
        )
        if self._effort > _LABOURED:
            longest = new.dt * max(2 - self._effort / (1.5 * _LABOURED), 0.7)
        return replace(new, control=replace(new.control, next_dt=min(new.control.next_dt, longest)))
