"""Lowering the energy by L-BFGS (Nocedal, 1980), which brings interfaces near to their rest.

Newton's method can move an interface by less than its width for each new factorisation. This needs
only one, of a convex stand-in for the Jacobian. Its solves also keep the conserved amounts, the
ties and the fixed values, so the minimisation has no constraints of its own.
"""

from collections import deque

import numpy as np

from .._base.arrays import Array
from .._base.parallel import largest, total
from .._problem.problem import EnergyValue, Problem
from .._solvers.linear import Accuracy
from .linearisation import Linearisation

_MEMORY, _MOST_CUTS = 12, 12
_SOFTENED = 0.4  # the stand-in's curvature, as a share of that across an interface
_FARTHEST = 0.5  # of a field's size: the most that one iteration changes it at any node
_NEAR = 3e-7  # of a field's size: the root mean square of a last iteration
_SUFFICIENT = 1e-4  # of the fall that the slope promises


def can_descend(problem: Problem) -> bool:
    """Whether a problem only lowers a smooth energy that has interfaces."""
    is_plain = not (problem.bounds or problem.has_kinks or problem.algebraic or problem.integrals)
    has_phases = any(problem.energy_analysis.concavities)
    return problem.energy_falls and is_plain and has_phases and not problem.solid


def _is_downhill(rise: float, first: float, last: float) -> bool:
    """Whether a step with these slopes at its ends falls enough, and crosses no ridge.

    A ridge would show in the cubic through the ends, as a slope that turns positive and back.
    """
    linear, square = 6 * rise - 4 * first - 2 * last, 3 * (first + last) - 6 * rise
    has_ridge = last < 0 and 0 < linear < -2 * square and linear**2 > 4 * square * first
    return rise < _SUFFICIENT * first and not has_ridge


class Descent:
    """The iterations on one mesh.

    Attributes:
        x, energy: the present state, and its energy.
        is_over: whether the energy has all but stopped falling.
        growth_time: the shortest time in which a disturbance of the first state could grow.
    """

    def __init__(self, linear: Linearisation, energy: EnergyValue, amounts: Array) -> None:
        problem = self._problem = linear.problem
        self.x, self.energy, self.is_over = linear.x.copy(), energy, False
        self.growth_time = 1 / (linear.growth or linear.quickest)
        self._linear, self._amounts, self._u = linear, amounts, linear.unknowns.u
        typical, own = problem.energy_analysis.typical, problem.curvature(linear.x[self._u], 0.0)
        curvature = np.where(typical > 0, _SOFTENED * typical, np.maximum(own, 0))
        self._matrix = problem.lagged_jacobian(linear.x, 0.0, 1e-3 / linear.slowest, curvature)
        self._solver = linear.steady.solver_for(True)
        self._pairs = deque[tuple[Array, Array, float]](maxlen=_MEMORY)

    def _dot(self, first: Array, second: Array) -> float:
        return total(self._problem.comm, first @ second)

    def _direction(self) -> Array:
        """The next change of u, followed by the potentials that go with it."""
        force, shares = -self.energy.gradient, []
        for step, change, product in reversed(self._pairs):
            shares.append(self._dot(step, force) / product)
            force = force - shares[-1] * change
        accuracy = Accuracy(self._linear.units)
        found = self._solver.solve(self._matrix, self._problem.padded(force), accuracy)
        for (step, change, product), share in zip(self._pairs, reversed(shares), strict=True):
            found[self._u] += (share - self._dot(change, found[self._u]) / product) * step
        return found

    def iterate(self) -> None:
        problem, units, old, new = (
            self._problem,
            self._linear.units,
            self.x[self._u],
            self._direction(),
        )
        step = new[self._u].copy()
        greatest = np.abs(step / problem.unknowns.by_unknown(units)).max(initial=0)
        step /= max(largest(problem.comm, greatest)[0] / _FARTHEST, 1)
        for _ in range(_MOST_CUTS):
            u = old + step
            problem.conservation.restore(u, self._linear.steady.due(u, self._amounts), units)
            energy = problem.energy(u, 0.0)
            slopes = (self._dot(own.gradient, step) for own in (self.energy, energy))
            if _is_downhill(energy.total - self.energy.total, *slopes):
                break
            step *= 0.4
        else:
            self.is_over = True
            return
        step, change = u - old, energy.gradient - self.energy.gradient
        if (product := self._dot(step, change)) > 0:
            self._pairs.append((step, change, product))
        new[self._u] = u
        self.x, self.energy = new, energy
        self.is_over = bool((problem.unknowns.norms(step) / units).max() < _NEAR)
