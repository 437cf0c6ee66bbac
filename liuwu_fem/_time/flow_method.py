"""One Runge-Kutta step of the fields together with the fluid that carries them."""

from dataclasses import replace

import numpy as np

from .._algebra.fluid.fluid import Fluid, Motion
from .._algebra.linear import LinearSolver
from .._algebra.system import Stage, System
from .._arrays import Array
from .controlled import Attempt
from .coupling import NOISE, Coupling, Speeds
from .forcing import Forcing
from .newton import Goal, Solution
from .runge_kutta import RungeKutta, Stages, extrapolated
from .scheme import Point
from .tableau import Tableau

_FADED = 0.1  # of the greatest speed so far: a slower flow is followed only to that accuracy
_FAINT = 0.03  # likewise, of the natural speed


def motion_of(point: Point) -> Motion:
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
        system: System,
        solver: LinearSolver,
        forcing: Forcing,
        share: float,
        fluid: Fluid,
    ) -> None:
        super().__init__(tableau, system, solver, forcing, share)
        self._fluid, self.coupling = fluid, Coupling(system, fluid, self._newton)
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
        return solution, Stage(*stage[:3], *self._system.sources(stage.time))

    def attempt(self, point: Point, tau: float, time: float, lifts: bool) -> Attempt:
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
