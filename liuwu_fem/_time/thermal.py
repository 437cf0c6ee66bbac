"""The stochastic trapezoidal rule, for steps with thermal noise."""

import math
from dataclasses import replace

from .._base.arrays import Array
from .._base.errors import RunError, SolveFailure
from .._base.parallel import warn
from .._problem.audit import require_no_leak
from .._problem.consistency import consistent
from .._problem.problem import Problem
from .._solvers.linear import LinearSolver
from .._solvers.newton import Newton, StoppingCriteria
from .controlled import UNUSED_TOLERANCE, Controlled
from .forcing import Forcing
from .scheme import Stepper, span
from .state import IntegratorState, Step

_MOST_HALVINGS = 8  # of a step that fails: it then has 256 parts, and dt itself is at fault


class ThermalStepper(Stepper):
    """Takes trapezoidal steps, which give each wave its right variance at any length of step.

    The noise of a step depends only on the step's number, so a resumed run meets the same noise.
    """

    keeps_account = False

    def __init__(
        self,
        scheme: Controlled,
        share: float,
        problem: Problem,
        solver: LinearSolver,
        forcing: Forcing,
    ) -> None:
        """`share` is the error that Newton's method may leave, relative to each field's scale."""
        self._dt, self._share, self._problem = float(scheme.dt), share, problem
        self._forcing, self.solver = forcing, solver
        self.settings = {"scheme": {"kind": "implicit"}}
        if scheme.tolerance != Controlled.tolerance:
            warn(problem.comm, UNUSED_TOLERANCE)
        self._newton, self._splits = Newton(problem, solver), 0

    @property
    def counts(self) -> dict[str, int]:
        return {"rejected_steps": self._splits}

    def _kick(self, start: float, end: float, tau: float, stream: str) -> Array:
        middle = self._forcing.inside((start + end) / 2, start, end)
        return math.sqrt(tau) * self._problem.kick(middle, stream)

    def _step(self, state: IntegratorState, tau: float, end: float, kick: Array) -> IntegratorState:
        problem, unknowns, half = self._problem, self._problem.unknowns, tau / 2
        first, last = (self._forcing.inside(t, state.time, end) for t in (state.time, end))
        step = Step(problem, state, tau, end, last)
        stage = problem.stage(state.u + half * state.rate, half, last)
        sizes = state.sizes + unknowns.norms(state.u)
        criteria = StoppingCriteria(self._share, unknowns.variations(state.u), sizes)
        kicked = stage._replace(f=stage.f + kick / half)
        _, x, correction = self._newton.solve(kicked, state.x, state.u, criteria)
        step.corrections += correction
        step.add(half, problem.stage(state.u, 0.0, first), state.u)
        step.conserve(u := x[unknowns.u], stage)
        energy = step.energy(u)
        # The stage's own potentials have shared the kick between the bulk and the wall.
        x, rate = consistent(problem, u, last)
        dissipation = problem.dissipation(x, last)
        return step.finished(x, rate, energy, dissipation, (state.dissipation + dissipation) / 2)

    def _covered(
        self, state: IntegratorState, tau: float, end: float, kick: Array, number: int, path: str
    ) -> IntegratorState:
        """Take a step. If it fails, take two halves whose random kicks add up to its own."""
        try:
            return self._step(state, tau, end, kick)
        except SolveFailure as failure:
            cure = "Lower dt or noise.temperature."
            if len(path) == _MOST_HALVINGS:
                raise RunError(
                    f"the step from t = {state.time:g} failed: even at dt = {tau:.3g}, {failure}. "
                    + cure
                ) from None
            if not self._splits:
                message = f"the fixed step from t = {state.time:g} is split, because {failure}."
                warn(self._problem.comm, f"{message} {cure}")
        self._splits += 1
        early = (kick + self._kick(state.time, end, tau, f"{number} {path}half")) / 2
        middle = self._covered(state, tau / 2, end - tau / 2, early, number, path + "a")
        return self._covered(middle, tau / 2, end, kick - early, number, path + "b")

    def advance(self, state: IntegratorState, until: float) -> IntegratorState:
        tau, number = span(state.time, until, self._dt), state.step + 1
        kick = self._kick(state.time, until, tau, str(number))
        new = self._covered(state, tau, until, kick, number, "")
        last = self._forcing.inside(until, state.time, until)
        require_no_leak(self._problem, new.x, last, tau, new.sizes)
        return replace(new, step=number, dt=tau)
