"""The implicit scheme, and the trapezoidal steps that it takes if there is thermal noise."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from .._base.arrays import Array
from .._base.errors import RunError, SolveFailure
from .._base.parallel import warn
from .._flow.fluid import Fluid
from .._problem.audit import require_no_leak
from .._problem.consistency import consistent
from .._problem.problem import Problem
from .._solvers.choice import Solver, create
from .._solvers.linear import LinearSolver
from .._solvers.newton import Newton, StoppingCriteria
from .controlled import UNUSED_TOLERANCE, Controlled
from .flow_steps import FlowStepper
from .forcing import Forcing
from .runge_kutta import ESDIRK4, FIXED_STEP_ERROR, ImplicitStepper, Tableau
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


@dataclass(frozen=True)
class Implicit(Controlled):
    """An implicit, L-stable Runge-Kutta scheme of order 4.

    Stability does not limit its steps, so it suits stiff problems and the approach to an
    equilibrium. With thermal noise, it uses the trapezoidal rule instead.

    Args:
        dt: "auto" to choose each step from an estimate of its error, or the length of fixed steps.
        tolerance: the error that is allowed in one step if `dt` is "auto". It is relative to how
            much each field varies.
    """

    _tableau: ClassVar[Tableau] = ESDIRK4
    order = ESDIRK4.order

    def _stepper(self, problem: Problem, solver: Solver, forcing: Forcing) -> Stepper:
        linear = create(solver, problem, is_nonlinear=True)
        if problem.has_noise:
            return ThermalStepper(self, FIXED_STEP_ERROR, problem, linear, forcing)
        if advection := problem.advection:
            fluid = Fluid(problem, advection, solver, linear.options)
            return FlowStepper(self, self._tableau, problem, linear, forcing, fluid)
        return ImplicitStepper(self, self._tableau, problem, linear, forcing)
