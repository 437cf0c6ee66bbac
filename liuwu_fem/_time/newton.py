"""The nonlinear solve of one implicit stage."""

import math
from typing import NamedTuple

import numpy as np

from .._algebra.audit import exceeds_tolerance
from .._algebra.jacobian import Jacobian
from .._algebra.linear import Accuracy, LinearSolver, SolveFailure
from .._algebra.system import Stage, System
from .._arrays import Array
from .._parallel import anywhere
from .anderson import Anderson
from .renewal import Renewal

ROUNDING = 2e-14  # the noise in an update of a field, as a share of its size
_PATIENCE = 20  # iterations with one Jacobian
_SHARE = 0.1  # of u − z that may be error, since the stage's rate is taken from that difference
_FORCING = 0.02  # the reduction asked of an inexact linear solve


class Goal(NamedTuple):
    """Each field's error must fall below `share` of its scale, or of its move if that is more."""

    share: float
    scales: Array
    sizes: Array  # no update can be expected to fall below their rounding


class Solution(NamedTuple):
    x: Array
    correction: Array  # what the last update needed, to restore the conserved quantities


class _Progress:
    """The sizes of the updates, and what they say about the error that is left."""

    def __init__(self, contraction: float) -> None:
        self.contraction, self._last = contraction, math.inf
        self.sizes: list[float] = []  # since the Jacobian was last renewed

    def note(self, size: float) -> None:
        self.sizes.append(size)
        if self._last < math.inf:
            self.contraction = min(size / self._last, 0.9) if self._last else 0.0
        self._last = size

    @property
    def remainder(self) -> float:
        """The sum of all further updates, as a share of the last."""
        return max(self.contraction / (1 - self.contraction), 0.1)

    @property
    def stalls(self) -> bool:
        """An old Jacobian may well overshoot once, but not by far, and then it must make progress."""
        first, last, count = self.sizes[0], self.sizes[-1], len(self.sizes)
        return last > 100 * first or (count >= 6 and last > 0.3 * first) or count >= _PATIENCE


class Newton:
    """Solves a stage for x = (u, w). Anderson's acceleration makes up for the Jacobian's age."""

    def __init__(self, system: System, solver: LinearSolver) -> None:
        self._system, self._solver, self._unknowns = system, solver, system.unknowns
        self._anderson, self._renewal = Anderson(system.unknowns), Renewal(system, solver)
        self._contraction = 0.5

    def _update(self, stage: Stage, jacobian: Jacobian, x: Array, accuracy: Accuracy) -> Array:
        unknowns, right = self._unknowns, self._system.residual(stage, x)
        if anywhere(unknowns.comm, not math.isfinite(right.sum())):
            raise SolveFailure("a value was not finite")
        # In these units of w, another τ than the Jacobian's acts as another stiffness would.
        ratio = stage.tau / jacobian.tau
        right[: unknowns.y.start] *= ratio
        update = self._solver.solve(jacobian, right, accuracy)
        update[unknowns.w] /= ratio
        return update

    def solve(self, stage: Stage, guess: Array, safe: Array, goal: Goal) -> Solution:
        """Iterate from `guess` until the goal is met. `safe` is a u at which all is defined."""
        system, renewal, norms = self._system, self._renewal, self._unknowns.norms
        fields, conservation, bounds = self._unknowns.u, system.conservation, system.bounds
        amounts = conservation.amounts(stage.z) + stage.tau * conservation.inflow(stage.f)
        x, floor = guess.copy(), ROUNDING * goal.sizes
        bounds.keep_inside(x[fields], safe, stage.time, goal.sizes)
        units = np.maximum(np.maximum(goal.scales, norms(x[fields] - stage.z)), floor / goal.share)
        progress, best = _Progress(math.sqrt(max(self._contraction, 0.01))), x
        is_due, renewals = renewal.is_due(stage, x[fields]), 0
        for iteration in range(1, 3 * _PATIENCE):
            u, jacobian = x[fields], renewal.jacobian
            if is_due:
                renewals, progress.sizes = renewals + 1, []
            if is_due or jacobian is None or not self._solver.setup_cost:
                jacobian = renewal.renew(stage, x)
                self._anderson.restart()
            noise = np.divide(floor, units, out=np.ones(len(units)), where=units > 0).min() / 2
            update = self._update(
                stage, jacobian, x, Accuracy(units, noise * units.any(), _FORCING)
            )
            image = u + update[fields]
            sizes = np.maximum(goal.sizes, units)
            correction = conservation.restore(
                image, amounts, sizes, bounds.room(u, stage.time, sizes)
            )
            update[fields] = image - u
            changes = norms(update[fields])
            if not (changes < np.inf).all():
                raise SolveFailure("a value was not finite")
            if iteration == 1 or (changes[units == 0] > 0).any():
                units = np.maximum(units, changes * ((units == 0) | (iteration == 1)))
                self._anderson.restart(units)
            progress.note(float((changes / np.where(units > 0, units, 1)).max()))
            best = x if progress.sizes[-1] == min(progress.sizes) else best
            if iteration > 1:
                self._contraction = progress.contraction

            x = self._anderson(x, update)
            errors = np.maximum(changes, norms(x[fields] - u)) * progress.remainder
            is_linear = bounds.keep_inside(x[fields], u, stage.time, sizes)
            passed_kink = system.has_kinks and renewal.misleads(stage, x[fields])
            moves = norms(x[fields] - stage.z)
            allowed = np.minimum(goal.share * np.maximum(goal.scales, moves), _SHARE * moves)
            is_noise = changes <= np.maximum(floor, ROUNDING * moves)
            if (is_noise.all() and is_linear) or (
                is_linear and not passed_kink and (is_noise | (errors <= allowed)).all()
            ):
                explained = 100 * (
                    goal.share * np.maximum(units, moves) + self._solver.error * units
                )
                if exceeds_tolerance(system, jacobian, x, correction, explained, sizes):
                    raise SolveFailure(
                        "the linear solver lost more mass than its tolerance explains"
                    )
                renewal.note_stage(iteration)
                return Solution(x, correction)
            if passed_kink or not is_linear:  # only a true Newton step helps
                self._anderson.restart()
                is_due = (
                    passed_kink or len(progress.sizes) > 2 or renewal.misleads(stage, x[fields])
                )
                renewals = 0
            elif is_due := progress.stalls:
                if renewals or not self._solver.setup_cost:
                    break
                x = best
        raise SolveFailure("Newton's method did not converge")
