"""Pseudo-transient continuation, which leads to a steady state by steps that need not be accurate.

Each step is one of backward Euler, linearised and then corrected once. It is as long as keeps that
correction small, so the last steps are Newton's. To climb to a saddle, the flow is reversed along
its leading modes, as in the gentlest ascent dynamics of E and Zhou (2011).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.arrays import ULP, Array
from .._base.errors import RunError, SolveFailure
from .._base.parallel import inner_products, summed, total
from .._problem.problem import EnergyValue, Problem
from .._solvers.choice import Solver
from .._time.controller import StepHistory
from .._time.forcing import Forcing
from .._time.scheme import Scheme, Stepper
from .._time.state import IntegratorState, Step
from .descent import Descent, can_descend
from .linearisation import Linearisation, SteadyProblem
from .neutral import RigidMotions
from .stability import stability_of

_AIM, _MOST = 0.25, 0.6  # the size of the correction, as a share of the step
_FARTHEST = 0.25  # of a field's size: the root mean square of one step
_SETTLED = 1e-7  # likewise, a step that may be the last, if its rate is only rounding
# The mesh itself pushes a state along its neutral motions, which no long step can follow. Such a
# creep counts as rest, if it is less than this share of a field's size in so many growth times.
_CREEP, _LONG = 1e-3, 1e4
_MOST_TRIES = 60
_ITERATIONS = 5  # of the descent, in one step


class PseudoStepper(Stepper):
    """Takes such steps. The `control` of a state says whether it `rests`."""

    def __init__(self, problem: Problem, solver: Solver, ascents: int) -> None:
        self.steady, self._problem, self._ascents = SteadyProblem(problem, solver), problem, ascents
        self.solver = self.steady.solver_for(problem.is_gradient_flow)
        self.settings, self.keeps_account = {}, False
        self._counts, self._hint = {"rejected_steps": 0}, 0.0
        self._descent: Descent | None = None

    @property
    def counts(self) -> dict[str, int]:
        return self._counts

    def _uphill(self, linear: Linearisation) -> Array:
        """Orthonormal rows, scaled, that span the modes along which the flow is reversed."""
        if not self._ascents:
            return np.zeros((0, len(linear.scales)))
        found = stability_of(linear, 0, self._ascents, self._hint)
        self._hint = float(np.abs(found.rates).max(initial=0))
        rows = found.true_modes[: self._ascents] * linear.scales
        gram = inner_products(self._problem.comm, rows, rows)
        return np.linalg.solve(np.linalg.cholesky(gram), rows)

    def _solver(self, linear: Linearisation, tau: float, uphill: Array) -> Callable[[Array], Array]:
        """The solve of a step in which each of those modes fades as quickly as it would change."""
        if not len(uphill):
            return lambda right: linear.solve(tau, right)
        comm, rows, u = self._problem.comm, uphill * linear.scales, linear.unknowns.u
        images = np.array([linear.stepped(tau, row / linear.scales) for row in uphill])
        thetas, vectors = np.linalg.eig(inner_products(comm, rows, images[:, u]))
        rates = 1 - 1 / thetas  # times τ
        factors = -1 / (thetas * (1 + np.abs(rates.real) + 1j * rates.imag))
        change = (vectors * ((factors - 1) / thetas) @ np.linalg.inv(vectors)).real

        def solve(right: Array) -> Array:
            x = linear.solve(tau, right)
            return np.asarray(x + change @ summed(comm, rows @ x[u]) @ images)

        return solve

    def _moved(self, state: IntegratorState, x: Array, change: Array) -> Array:
        """The vector x after a change, within its bounds and with the start's closed sums."""
        problem, new = self._problem, x + change
        if not np.isfinite(total(problem.comm, new.sum())):
            raise SolveFailure("a value was not finite")
        u, sizes = new[problem.unknowns.u], state.sizes
        problem.bounds.keep_inside(u, x[problem.unknowns.u], 0.0, sizes)
        due, sizes = self.steady.due(u, state.amounts), np.maximum(sizes, problem.unknowns.norms(u))
        problem.conservation.restore(u, due, sizes, problem.freedom(u, 0.0, sizes))
        return new

    def _size(self, change: Array, *states: Array) -> float:
        """The greatest root mean square of a field's change, as a share of the field's size."""
        problem, units = self._problem, np.max(states, axis=0)
        changes = problem.unknowns.norms(change[problem.unknowns.u] * ~problem.is_given)
        return float((changes / np.where(units > 0, units, np.inf)).max())

    def distance(self, state: IntegratorState) -> float:
        """The size of Newton's step from a state, which is infinite if there is none."""
        linear = Linearisation(self.steady, state.x, state.sizes)
        stage = self._problem.stage(state.u, 1 / linear.slowest, 0.0)
        try:
            new = self._moved(state, state.x, linear.solve(stage.tau, stage.residual(state.x)))
        except SolveFailure:
            return np.inf
        return self._size(
            new - state.x, state.sizes, self._problem.unknowns.norms(new[linear.unknowns.u])
        )

    def _attempt(
        self, state: IntegratorState, linear: Linearisation, tau: float, uphill: Array
    ) -> tuple[Array, float, float]:
        """The new x, the size of the step, and that of its correction as a share of it."""
        problem, x, u = self._problem, state.x, linear.unknowns.u
        stage, solve = problem.stage(state.u, tau, 0.0), self._solver(linear, tau, uphill)
        residual = stage.residual(x)
        first = self._moved(state, x, step := solve(residual))
        defect = stage.residual(first) - residual + linear.stage_matrix(tau) @ step
        if not np.isfinite(total(problem.comm, defect.sum())):
            raise SolveFailure("a value was not finite")
        new = self._moved(state, first, solve(problem.reduced(defect)))
        problem.kinetics.require_defined(new, 0.0)
        sizes = state.sizes, problem.unknowns.norms(new[u])
        size, correction = self._size(first - x, *sizes), self._size(new - first, *sizes)
        jump = self._size(first - x, np.where(state.sizes > 1e-3 * sizes[1], state.sizes, 0.0))
        return new, size, max(correction / max(size, _SETTLED), _AIM * jump / _FARTHEST)

    def _first_length(self, state: IntegratorState, linear: Linearisation) -> float:
        speed = self._size(state.rate, state.sizes)
        return 1 / max(100 * speed, 10 * linear.growth, 1e4 * linear.slowest)

    def _climbs(self, state: IntegratorState, u: Array, energy: EnergyValue) -> bool:
        """Whether a step that should go downhill raises the energy, or crosses a ridge."""
        problem = self._problem
        if self._ascents or not problem.energy_falls:
            return False
        slope = total(problem.comm, state.energy.gradient @ (u - state.u))
        rise = max(energy.total - state.energy.total, slope)
        return problem.is_beyond_rounding(rise, u, 0.0, energy)

    @staticmethod
    def _creeps(linear: Linearisation, change: Array, size: float, tau: float) -> bool:
        is_slow = size < _CREEP * min(1, tau * linear.growth / _LONG)
        return is_slow and all(RigidMotions(linear).among(change[None], np.ones(1, dtype=bool))[0])

    def _finished(
        self, state: IntegratorState, x: Array, energy: EnergyValue, tau: float
    ) -> IntegratorState:
        step, u = (
            Step(self._problem, state, tau, state.time + tau, 0.0),
            x[self._problem.unknowns.u],
        )
        step.amounts = self.steady.due(u, state.amounts)
        step.conserve(u)
        loss = self._problem.dissipation(x, 0.0)
        return step.finished(x, (u - state.u) / tau, energy, loss, loss)

    def _descended(self, state: IntegratorState) -> IntegratorState:
        """Some iterations of the descent. Its last step proposes a length for the next."""
        if not self._descent or self._descent.x is not state.x:
            linear = Linearisation(self.steady, state.x, state.sizes)
            self._descent = Descent(linear, state.energy, state.amounts)
        descent = self._descent
        for _ in range(_ITERATIONS):
            if not descent.is_over:
                descent.iterate()
        tau = max(descent.growth_time, 1e-6 * state.time)
        new = self._finished(state, descent.x, descent.energy, tau)
        return replace(new, control=StepHistory(_LONG * descent.growth_time * descent.is_over, tau))

    def advance(self, state: IntegratorState, until: float) -> IntegratorState:
        if not (state.control.next_dt or self._ascents) and can_descend(self._problem):
            with suppress(SolveFailure):
                return self._descended(state)
        problem, linear = self._problem, Linearisation(self.steady, state.x, state.sizes)
        tau = state.control.next_dt or self._first_length(state, linear)
        try:
            uphill, self.solver = self._uphill(linear), linear.solver
        except SolveFailure as failure:
            raise RunError(f"the search cannot go on, because {failure}.") from None
        for tries in range(_MOST_TRIES):
            tau = min(tau, 1 / linear.slowest)
            step = Step(problem, state, tau, state.time + tau, 0.0)
            try:
                x, size, share = self._attempt(state, linear, tau, uphill)
                energy = step.energy(u := x[problem.unknowns.u])
            except SolveFailure as failure:
                factor, cause = 0.25, str(failure)
            else:
                factor, cause = _AIM / max(share, 1e-3), "its correction was too large"
                if share <= _MOST and self._climbs(state, u, energy):
                    factor, cause = 0.25, "it raised the energy"
                elif share <= _MOST:
                    new = self._finished(state, x, energy, tau)
                    rests = size <= min(_SETTLED, ULP * tau * linear.quickest)
                    if not rests and (tries or state.control.rests):
                        rests = self._creeps(linear, u - state.u, size, tau)
                    factor = min(factor**0.7, 1.0 if tries else 30.0)
                    return replace(new, control=StepHistory(factor * tau, tau, rests=rests))
            self._counts["rejected_steps"] += 1
            tau *= max(factor, 0.1)
        raise RunError(
            f"the search came to a standstill: even a step of {tau:.3g} failed, because {cause}."
        )


@dataclass(frozen=True)
class PseudoTransient(Scheme):
    """The search for a steady state, which climbs along as many modes as it has `ascents`.

    It has no keys in a case file, so a record shows the `settings` of the scheme that it replaces.
    """

    ascents: int = 0
    settings: dict[str, object] = field(default_factory=dict)
    dt = "auto"
    order = 1

    def _stepper(self, problem: Problem, solver: Solver, forcing: Forcing) -> Stepper:
        stepper = PseudoStepper(problem, solver, self.ascents)
        stepper.settings = self.settings
        return stepper
