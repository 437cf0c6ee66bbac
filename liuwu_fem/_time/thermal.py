"""Steps with thermal noise."""

import math
from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import RunError, SolveFailure
from .._base.parallel import warn
from .._problem.audit import require_no_leak
from .._problem.consistency import consistent
from .._problem.problem import Problem, Stage
from .._solvers.linear import LinearSolver
from .._solvers.newton import Goal, Newton
from .controlled import UNUSED_TOLERANCE, Controlled
from .forcing import Forcing
from .scheme import IntegratorState, Stepper, span

_MOST_HALVINGS = 8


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

    def _step(
        self, point: IntegratorState, tau: float, end: float, kick: Array, number: int
    ) -> IntegratorState:
        problem, unknowns, half = self._problem, self._problem.unknowns, tau / 2
        conservation, boundary_flux = problem.conservation, problem.boundary_flux
        first, last = (self._forcing.inside(t, point.time, end) for t in (point.time, end))
        g, f = problem.sources(last)
        stage = Stage(point.u + half * point.rate, half, last, g, f + kick / half)
        sizes = point.sizes + unknowns.norms(point.u)
        goal = Goal(self._share, unknowns.variations(point.u), sizes)
        x, corrections = self._newton.solve(stage, point.x, point.u, goal)

        u = x[unknowns.u]
        gain = conservation.inflow(problem.sources(first)[1] + f) - boundary_flux.loss(
            point.u, first
        )
        before, sizes = (
            boundary_flux.rates(point.u, first),
            np.maximum(point.sizes, unknowns.norms(u)),
        )
        room = problem.freedom(u, last, sizes)
        amounts = boundary_flux.due(point.amounts + half * gain, half, u, last, sizes, room)
        corrections = (
            corrections + point.corrections + conservation.restore(u, amounts, sizes, room)
        )
        if not math.isfinite((energy := problem.energy(u, last)).total):
            raise SolveFailure("the energy was not finite")
        # The stage's own potentials have shared the kick between the bulk and the wall.
        x, rate = consistent(problem, u, last)
        ends = x, rate, energy, problem.dissipation(x, last), amounts, corrections, sizes
        carried = point.carried + half * (before + boundary_flux.rates(u, last))
        return IntegratorState(number, end, tau, *ends, carried=carried)

    def _covered(
        self, point: IntegratorState, tau: float, end: float, kick: Array, number: int, path: str
    ) -> IntegratorState:
        """Take a step. If it fails, take two halves whose random kicks add up to its own."""
        try:
            return self._step(point, tau, end, kick, number)
        except SolveFailure as failure:
            cure = "Lower dt or noise.temperature."
            if len(path) == _MOST_HALVINGS:
                raise RunError(
                    f"the step from t = {point.time:g} failed: even at dt = {tau:.3g}, {failure}. "
                    + cure
                ) from None
            if not self._splits:
                message = f"the fixed step from t = {point.time:g} is split, because {failure}."
                warn(self._problem.comm, f"{message} {cure}")
        self._splits += 1
        early = (kick + self._kick(point.time, end, tau, f"{number} {path}half")) / 2
        middle = self._covered(point, tau / 2, end - tau / 2, early, number, path + "a")
        return self._covered(middle, tau / 2, end, kick - early, number, path + "b")

    def advance(self, point: IntegratorState, until: float) -> IntegratorState:
        tau, number = span(point.time, until, self._dt), point.step + 1
        kick = self._kick(point.time, until, tau, str(number))
        new = self._covered(point, tau, until, kick, number, "")
        last = self._forcing.inside(until, point.time, until)
        require_no_leak(self._problem, new.x, last, tau, new.sizes)
        return replace(new, dt=tau)
