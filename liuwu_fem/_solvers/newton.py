"""The modified Newton method that solves one implicit stage of the fields."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Mask
from .._base.errors import SolveFailure
from .._base.parallel import anywhere
from .._problem.audit import exceeds_tolerance
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem, Stage
from .acceleration import Anderson, LaggedJacobian
from .error_norm import ErrorNorm, traces
from .linear import Accuracy, LinearSolver

UPDATE_NOISE = 2e-14  # the noise in an update of a field, as a share of its size
_PATIENCE = 20  # iterations with one Jacobian
_SHARE = 0.1  # of u − z that may be error, since the stage's rate is taken from that difference
_FINEST = 2e-3  # of the usual goal: no reduction asks for less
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


class _Progress:
    """The sizes of the updates, and what they say about the error that is left.

    Attributes:
        units: for each field, the size against which its updates are measured.
        sizes: the size of each update since the Jacobian was renewed, in the field that moved most.
    """

    def __init__(self, criteria: StoppingCriteria, moves: Array, contraction: float) -> None:
        self._criteria, self._floor = criteria, UPDATE_NOISE * criteria.sizes
        self.units = np.maximum(np.maximum(criteria.scales, moves), self._floor / criteria.share)
        self.contraction, self._last = contraction, math.inf
        self.sizes: list[float] = []

    def accuracy(self, reduction: float) -> Accuracy:
        counts = self.units > 0
        noise = (self._floor[counts] / self.units[counts]).min() if counts.any() else 0.0
        return Accuracy(self.units, noise / 2, reduction)

    def note(self, changes: Array) -> bool:
        """Record an update, and return whether the units have changed.

        They do when a field that was uniform starts to move, and so gets a scale.
        """
        if not (changes < np.inf).all():
            raise SolveFailure("a value was not finite")
        outgrown = (self._criteria.scales <= self._floor) & (changes > 3 * self.units)
        if outgrown.any():
            self.units = np.where(outgrown, changes, self.units)
            self.sizes = []
            self._last = math.inf
        self.sizes.append(size := float((changes / np.where(self.units > 0, self.units, 1)).max()))
        if self._last < math.inf:
            self.contraction = min(size / self._last, 0.9) if self._last else 0.0
        self._last = size
        return bool(outgrown.any())

    def is_noise(self, changes: Array) -> Mask:
        return changes <= self._floor

    def is_small(self, changes: Array) -> bool:
        return bool((changes <= self._criteria.share * self.units).all())

    def is_done(self, changes: Array, steps: Array, moves: Array, way: Array | None) -> bool:
        """Whether the error that is left in each field is small enough.

        Args:
            changes: the size of each field's last update.
            steps: the size of the step that the acceleration made of that update.
            moves: the size of u − z, which is the field's move in this stage.
            way: the distance from the first guess, if the criteria have a reduction.
        """
        errors = steps * max(self.contraction / (1 - self.contraction), 0.1)
        allowed = np.minimum(
            self._criteria.share * np.maximum(self._criteria.scales, moves), _SHARE * moves
        )
        if way is not None:
            allowed = (self._criteria.reduction * way).clip(_FINEST * allowed, allowed)
        return bool((self.is_noise(changes) | (errors <= allowed)).all())

    @property
    def stalls(self) -> bool:
        """Whether the iteration gains too little. An old Jacobian may overshoot once."""
        first, last, count = self.sizes[0], self.sizes[-1], len(self.sizes)
        return last > 100 * first or (count >= 6 and last > 0.3 * first) or count >= _PATIENCE


class Newton:
    """Solves a stage for x = (u, w). Anderson's acceleration makes up for an old Jacobian."""

    def __init__(self, problem: Problem, solver: LinearSolver) -> None:
        self._problem, self._solver, self._unknowns = problem, solver, problem.unknowns
        self._anderson = Anderson(problem.comm, problem.unknowns.size, problem.unknowns.fields.size)
        self._lag = LaggedJacobian(problem, solver)
        self._contraction = 0.5
        # On which side of a kink a node ends must not be left to the error of a linear solve.
        self._forcing = _FORCING**2 if problem.has_kinks else _FORCING

    def _update(self, stage: Stage, jacobian: Jacobian, x: Array, accuracy: Accuracy) -> Array:
        unknowns, right = self._unknowns, stage.residual(x)
        if anywhere(unknowns.comm, not math.isfinite(right.sum())):
            raise SolveFailure("a value was not finite")
        # In these units of w, another τ than the Jacobian's acts as another stiffness would.
        ratio = stage.tau / jacobian.tau
        right[: unknowns.y.start] *= ratio
        update = self._solver.solve(jacobian, right, accuracy)
        update[unknowns.w] /= ratio
        return update

    def _freedom(self, jacobian: Jacobian, u: Array, time: float, sizes: Array) -> Array | None:
        """How freely each unknown may move to restore the masses. On an obstacle it may not."""
        freedom = self._problem.freedom(u, time, sizes)
        if not self._problem.has_kinks:
            return freedom
        typical = self._problem.energy_analysis.typical
        stiffness = np.maximum(jacobian.density_curvature, typical)
        shares = np.divide(typical, stiffness, out=np.ones(len(u)), where=typical > 0)
        return shares if freedom is None else freedom * shares

    def _measure(
        self, old: Array, new: Array, criteria: StoppingCriteria
    ) -> Callable[[Array], Array]:
        """The norm of an update. For a field with no potential, it sees every node."""
        unknowns = self._unknowns
        if not unknowns.is_plain.any():
            return unknowns.norms
        return ErrorNorm(
            self._problem, old, new, np.maximum(criteria.scales, unknowns.norms(new - old))
        )

    def _polished(self, stage: Stage, jacobian: Jacobian, x: Array, progress: _Progress) -> Array:
        """Iterate further on the traces of seeds, which are too small for the norm to see.

        Their equations are linear and the step is short beside their growth, so this converges.
        """
        problem, fields, seeds = self._problem, self._unknowns.u, self._problem.feedback.seeds
        if seeds.any() and anywhere(problem.comm, (at := traces(problem, x[fields], seeds)).any()):
            for _ in range(_POLISHES):
                update = self._update(stage, jacobian, x, progress.accuracy(self._forcing))
                x[fields][at] += update[fields][at]
        return x

    def solve(
        self, stage: Stage, guess: Array, safe: Array, criteria: StoppingCriteria
    ) -> Solution:
        """Iterate from `guess` until the criteria are met. Every formula is defined at `safe`."""
        problem, lag, norms = stage.problem, self._lag, self._unknowns.norms
        fields, conservation, time = self._unknowns.u, problem.conservation, stage.time
        amounts = conservation.amounts(stage.z) + stage.tau * conservation.inflow(stage.f)
        x = best = guess.copy()
        problem.bounds.keep_inside(x[fields], safe, time, criteria.sizes)
        progress = _Progress(
            criteria, norms(x[fields] - stage.z), math.sqrt(max(self._contraction, 0.01))
        )
        self._anderson.restart(self._unknowns.metric(progress.units))
        is_due, has_renewed = lag.is_due(stage, x[fields]), False
        for iteration in range(1, 3 * _PATIENCE):
            u, jacobian = x[fields], lag.jacobian
            if is_due:
                has_renewed, progress.sizes = True, []
            if is_due or jacobian is None or not self._solver.setup_cost:
                jacobian = lag.renew(stage, x)
                self._anderson.restart()
            update = self._update(stage, jacobian, x, progress.accuracy(self._forcing))
            image = u + update[fields]
            sizes = np.maximum(criteria.sizes, progress.units * criteria.share)
            freedom = self._freedom(jacobian, u if problem.bounds else image, time, sizes)
            due = problem.boundary_flux.due(amounts, stage.tau, image, time, sizes, freedom)
            correction = conservation.restore(image, due, sizes, freedom)
            update[fields] = image - u
            if iteration == 1:
                measure = self._measure(safe, image, criteria)
            if progress.note(changes := measure(update[fields])):
                self._anderson.restart(self._unknowns.metric(progress.units))
            best = x if progress.sizes[-1] == min(progress.sizes) else best
            self._contraction = progress.contraction if iteration > 1 else self._contraction

            x = self._anderson(x, update)
            steps = np.maximum(changes, measure(x[fields] - u))
            problem.kinetics.slow_near_roots(x[fields], u, time)
            is_linear = problem.bounds.keep_inside(x[fields], u, time, sizes)
            is_linear &= not (
                passed_kink := problem.has_kinks
                and not progress.is_noise(changes).all()
                and lag.misleads(stage, x[fields])
            )
            way = norms(x[fields] - guess[fields]) if criteria.reduction < 1 else None
            moves = norms(x[fields] - stage.z)
            is_done = is_linear and progress.is_done(changes, steps, moves, way)
            doubts = lag.doubts(stage, x, update[fields]) if is_done or iteration > 1 else None
            if doubts is not None and not progress.is_small(measure(doubts)):
                self._anderson.restart()
                is_due, has_renewed = True, False
                continue
            if is_done:
                errors = (
                    criteria.share * np.maximum(progress.units, moves)
                    + self._solver.error * progress.units
                )
                if exceeds_tolerance(problem, jacobian, x, correction, 100 * errors, sizes):
                    raise SolveFailure(
                        "the linear solver lost more mass than its tolerance explains"
                    )
                lag.policy.note(iteration)
                return Solution(stage, self._polished(stage, jacobian, x, progress), correction)
            if not is_linear:  # only a true Newton step helps
                self._anderson.restart()
                is_due = passed_kink or len(progress.sizes) > 2 or lag.misleads(stage, x[fields])
                has_renewed = False
            elif is_due := progress.stalls:
                if has_renewed or not self._solver.setup_cost:
                    break
                x = best
        raise SolveFailure("Newton's method did not converge")
