"""One implicit stage of the fields, as a system for the modified Newton loop."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.parallel import anywhere
from .._problem.audit import exceeds_tolerance
from .._problem.problem import Problem, Stage
from .acceleration import Anderson, LaggedJacobian, NonlinearSystem, Verdict, newton_loop
from .error_norm import ErrorNorm, traces
from .linear import Accuracy, LinearSolver

UPDATE_NOISE = 2e-14  # the noise in an update of a field, as a share of its size
_PATIENCE = 20  # iterations with one Jacobian
_SHARE = 0.1  # of u − z that may be error, since the stage's rate is taken from that difference
_FINEST = 2e-3  # of the usual goal: no reduction asks for less
_GLOBAL_SHARE = 0.1  # of the effect that all of its terms could have
_POLISHES = 2  # more iterations on the traces of seeds, whose equations are linear
_FORCING = 0.02  # the reduction asked of an inexact linear solve


class StoppingCriteria(NamedTuple):
    """When to stop: each field's error is below `share` of its scale, or of its move if larger."""

    share: float
    scales: Array
    sizes: Array  # no update can be expected to fall below their rounding
    reduction: float = math.inf  # the error must also be this share of the way from the guess


class Solution(NamedTuple):
    stage: Stage
    x: Array
    correction: Array  # what the last update needed, to restore the conserved quantities


class Newton(NonlinearSystem):
    """Solves stages for x = (u, w). Each update is projected so that it keeps the invariants.

    An update is measured against a unit for each field, and its size is that of the field that
    moved most. The unknowns that are given, such as a Lagrange multiplier, follow from the others.

    Attributes:
        floors: for each field that has no rate, the size whose rounding error it cannot get below.
    """

    failure, most_iterations = "Newton's method did not converge", 3 * _PATIENCE

    def __init__(self, problem: Problem, solver: LinearSolver) -> None:
        self._solver, self._unknowns = solver, problem.unknowns
        self._anderson = Anderson(problem.comm, problem.unknowns.size, problem.unknowns.fields.size)
        self._lag = LaggedJacobian(problem, solver)
        self._learnt_contraction = 0.5
        self.floors, self._floors_for = np.zeros((2, len(problem.unknowns.roots)))
        self._is_measured = ~problem.is_given if problem.algebraic else None
        # On which side of a kink a node ends must not be left to the error of a linear solve.
        self._forcing = _FORCING**2 if problem.has_kinks else _FORCING

    def solve(
        self, stage: Stage, guess: Array, safe: Array, criteria: StoppingCriteria
    ) -> Solution:
        """Iterate from `guess` until the criteria are met. Every formula is defined at `safe`."""
        criteria = criteria._replace(scales=self.at_least(criteria.scales))
        self._stage, self._guess, self._safe, self._criteria = stage, guess, safe, criteria
        problem, unknowns, conservation = stage.problem, self._unknowns, stage.problem.conservation
        self._amounts = conservation.amounts(stage.z) + stage.tau * conservation.inflow(stage.f)
        x = self._best = guess.copy()
        problem.bounds.keep_inside(u := x[unknowns.u], safe, stage.time, criteria.sizes)
        problem.fixed.impose(x, stage.time)
        self._noise = UPDATE_NOISE * np.maximum(criteria.sizes, self.floors)
        moves = unknowns.norms(u - stage.z)
        self._set_units(np.max([criteria.scales, moves, self._noise / criteria.share], axis=0))
        self._contraction = math.sqrt(max(self._learnt_contraction, 0.01))
        x = newton_loop(self, x, self._anderson, self._lag.is_due(stage, u))
        self._lag.policy.note(self.iterations)
        return Solution(stage, self._polished(x), self._correction)

    def at_least(self, scales: Array) -> Array:
        """The scales of the fields. That of a global one with no rate follows its causes."""
        return np.maximum(scales, _GLOBAL_SHARE * self.floors * self._unknowns.is_global)

    def response(self, change: Array, units: Array) -> Array:
        """How the fields of the last stage would change, to first order, with this change of z."""
        jacobian, right = self._jacobian, np.zeros(self._unknowns.size)
        jacobian.mass.add_in_stage(-change, jacobian.tau, right)
        x = self._solver.solve(jacobian, right, Accuracy(units, reduction=0.1))
        if part := self._stage.problem.algebraic:
            part.centre(x)
        return x[self._unknowns.u]

    def _set_units(self, units: Array) -> None:
        self._units, self.sizes, self._last_size = units, [], math.inf
        self._anderson.restart(self._measured(self._unknowns.metric(units)))

    def _measured(self, values: Array) -> Array:
        return values if self._is_measured is None else values * self._is_measured

    def _find_floors(self, x: Array) -> None:
        """Solve for the effect of the other fields' terms, were they all to have one sign."""
        unknowns, part, jacobian = self._unknowns, self._stage.problem.algebraic, self._jacobian
        if part is None or not (wanted := part.fields & ~part.multipliers).any():
            return
        norms = unknowns.norms(x[unknowns.u]) * ~part.fields
        if self.floors.any() and (norms <= 2 * self._floors_for).all():
            return
        others = np.abs(x)
        others[unknowns.u] *= ~part.is_algebraic
        right = jacobian.sizes(others, "stiffness", "dissipation", "diffusion")
        right[unknowns.y] *= jacobian.tau * (unknowns.storage == 0)
        right[: unknowns.y.start] *= part.is_algebraic[: unknowns.y.start]
        effect = self._solver.solve(jacobian, right, Accuracy(self._units, reduction=0.1))
        self.floors, self._floors_for = wanted * unknowns.norms(effect[unknowns.u]), norms
        self._noise = np.maximum(self._noise, UPDATE_NOISE * self.floors)
        self._criteria = self._criteria._replace(scales=self.at_least(self._criteria.scales))
        if (self._units < (least := self.at_least(self._noise / self._criteria.share))).any():
            self._set_units(np.maximum(self._units, least))

    def _plain_update(self, x: Array) -> Array:
        unknowns, right, jacobian = self._unknowns, self._stage.residual(x), self._jacobian
        if anywhere(unknowns.comm, not math.isfinite(right.sum())):
            raise SolveFailure("a value was not finite")
        counts = self._units > 0
        noise = (self._noise[counts] / self._units[counts]).min() if counts.any() else 0.0
        # In these units of w, another τ than the Jacobian's acts as another stiffness would.
        ratio = self._stage.tau / jacobian.tau
        right[: unknowns.y.start] *= ratio
        if part := self._stage.problem.algebraic:  # and a row with no rate is just a multiple
            right[part.is_bare] /= ratio
        update = self._solver.solve(
            jacobian, right, Accuracy(self._units, noise / 2, self._forcing)
        )
        update[unknowns.w] /= ratio
        return update

    def _freedom(self, u: Array) -> Array | None:
        """How freely each unknown may move to restore the masses. On an obstacle it may not."""
        problem = self._stage.problem
        freedom = problem.freedom(u, self._stage.time, self._field_sizes)
        if not problem.has_kinks:
            return freedom
        typical = problem.energy_analysis.typical
        stiffness = np.maximum(self._jacobian.density_curvature, typical)
        shares = np.divide(typical, stiffness, out=np.ones(len(u)), where=typical > 0)
        return shares if freedom is None else freedom * shares

    def _norm_for(self, new: Array) -> Callable[[Array], Array]:
        """The norm of an update. For a field with no potential, it sees every node."""
        unknowns, old = self._unknowns, self._safe
        if not unknowns.is_plain.any():
            return unknowns.norms
        scales = np.maximum(self._criteria.scales, unknowns.norms(new - old))
        return ErrorNorm(self._stage.problem, old, new, scales)

    def update(self, x: Array, renews: bool) -> Array:
        stage, criteria, fields = self._stage, self._criteria, self._unknowns.u
        if renews or not self._solver.setup_cost:
            self._jacobian = self._lag.renew(stage, x)
            self._anderson.restart()
        update, u, problem = self._plain_update(x), x[fields], stage.problem
        if problem.algebraic:
            problem.algebraic.centre(moved := x + update)
            self._find_floors(moved)
            update = moved - x if problem.algebraic.gauges else update
        image = u + update[fields]
        self._field_sizes = sizes = np.maximum(criteria.sizes, self._units * criteria.share)
        freedom = self._freedom(u if problem.bounds else image)
        amounts = self._amounts
        if problem.fixed.is_open:
            amounts = amounts + problem.supply.inflow(stage.unexplained(image, amounts))
        due = problem.boundary_flux.due(amounts, stage.tau, image, stage.time, sizes, freedom)
        self._correction = problem.conservation.restore(image, due, sizes, freedom)
        update[fields] = image - u
        if self.iterations == 1:
            self._norm = self._norm_for(image)
        self._note(self._norm(self._measured(update[fields])))
        if self.sizes[-1] == min(self.sizes):
            self._best = x
        return update

    def _note(self, changes: Array) -> None:
        """Record the size of an update. A field that was uniform gets a unit once it moves."""
        if not (changes < np.inf).all():
            raise SolveFailure("a value was not finite")
        if (outgrown := (self._criteria.scales <= self._noise) & (changes > 3 * self._units)).any():
            self._set_units(np.where(outgrown, changes, self._units))
        size = float((changes / np.where(self._units > 0, self._units, 1)).max())
        if (last := self._last_size) < math.inf:
            self._contraction = min(size / last, 0.9) if last else 0.0
        if self.iterations > 1:
            self._learnt_contraction = self._contraction
        self._changes, self._last_size = changes, size
        self.sizes.append(size)

    def _is_accurate(self, u: Array, steps: Array, moves: Array) -> bool:
        """Whether the error that is left in each field is small enough.

        Args:
            steps: the size of the step that the acceleration made of the last update.
            moves: the size of u − z, which is the field's move in this stage.
        """
        share, scales, _, reduction = self._criteria
        errors = steps * max(self._contraction / (1 - self._contraction), 0.1)
        allowed, part = share * np.maximum(scales, moves), self._stage.problem.algebraic
        allowed = np.minimum(
            allowed, np.where(part.fields if part else False, np.inf, _SHARE * moves)
        )
        if reduction < 1:
            way = self._unknowns.norms(u - self._guess[self._unknowns.u])
            allowed = (reduction * way).clip(_FINEST * allowed, allowed)
        return bool(((self._changes <= self._noise) | (errors <= allowed)).all())

    def judge(self, x: Array, update: Array, accelerated: Array) -> tuple[Array, Verdict]:
        stage, lag, fields, share = self._stage, self._lag, self._unknowns.u, self._criteria.share
        problem, old, x, u = stage.problem, x[fields], accelerated, accelerated[fields]
        steps = np.maximum(self._changes, self._norm(self._measured(u - old)))
        problem.kinetics.slow_near_roots(u, old, stage.time)
        is_linear = problem.bounds.keep_inside(u, old, stage.time, self._field_sizes)
        has_moved = (self._changes > self._noise).any()
        passed_kink = problem.has_kinks and has_moved and lag.misleads(stage, u)
        moves = self._unknowns.norms(u - stage.z)
        is_done = is_linear and not passed_kink and self._is_accurate(u, steps, moves)
        doubts = lag.doubts(stage, x, update[fields]) if is_done or self.iterations > 1 else None
        if passed_kink or not (doubts is None or (self._norm(doubts) <= share * self._units).all()):
            return x, Verdict.MISLED
        if is_done:
            errors = share * np.maximum(self._units, moves) + self._solver.error * self._units
            arguments = x, self._correction, 100 * errors, self._field_sizes
            if exceeds_tolerance(problem, self._jacobian, *arguments):
                raise SolveFailure("the linear solver lost more mass than its tolerance explains")
            return x, Verdict.CONVERGED
        first, last, count = self.sizes[0], self.sizes[-1], len(self.sizes)
        if not is_linear:  # only a true Newton step helps
            return x, Verdict.MISLED if count > 2 or lag.misleads(stage, u) else Verdict.DAMPED
        # An old Jacobian may overshoot once.
        if not (last > 100 * first or (count >= 6 and last > 0.3 * first) or count >= _PATIENCE):
            return x, Verdict.GAINING
        if not self._solver.setup_cost:  # each of its matrices was new
            raise SolveFailure(self.failure)
        return self._best, Verdict.STALLED

    def _polished(self, x: Array) -> Array:
        """Iterate further on the traces of seeds, which are too small for the norm to see.

        Their equations are linear and the step is short beside their growth, so this converges.
        """
        problem, u = self._stage.problem, x[self._unknowns.u]
        seeds = problem.feedback.seeds
        if seeds.any() and anywhere(problem.comm, (at := traces(problem, u, seeds)).any()):
            for _ in range(_POLISHES):
                u[at] += self._plain_update(x)[self._unknowns.u][at]
        return x
