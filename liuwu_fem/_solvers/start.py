"""Consistent initialisation of a differential-algebraic problem, by a damped Newton method.

The unknowns are the rates of the fields that have one, and the values of all else. The matrix is
that of a very short stage, whose update of a field is then τ times that of its rate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, RunError, SolveFailure
from .._base.parallel import anywhere, largest, summed
from .._problem.audit import block_sizes, stiffness_of, with_forces
from .._problem.consistency import consistent
from .._problem.problem import Problem
from .linear import Accuracy, LinearSolver

_SHORT = 1e-7  # the stage's length, times the quickest rate of the problem
_SOLVED, _STALLED = 1e-14, 1e-9  # residuals, as shares of the terms of their rows
_SETTLING = 3
_MOST_ITERATIONS, _MOST_HALVINGS, _MOST_IMPULSES = 200, 40, 40


class ConsistentState(NamedTuple):
    """A state that meets all the equations, and what entered each fixed balance on the way."""

    x: Array
    rate: Array
    supplied: Array


class _Initialisation:
    def __init__(self, problem: Problem, solver: LinearSolver, x: Array, t: float) -> None:
        self._problem, self._solver, self._t = problem, solver, t
        self._unknowns = unknowns = problem.unknowns
        assert problem.algebraic is not None
        self._part, self._jacobian = problem.algebraic, problem.lagged_jacobian(x, t, 0.0)
        self._tau = _SHORT / (stiffness_of(self._jacobian) or 1 / _SHORT)
        self._is_rate = np.zeros(unknowns.size, dtype=bool)
        self._is_rate[unknowns.u] = ~self._part.is_algebraic
        self._factors = np.where(np.arange(unknowns.size) < unknowns.y.start, 1.0, self._tau)
        self._is_timed = True

    def _raw_residual(self, x: Array, rate: Array) -> Array:
        """M ẋ − F. A constraint is taken at the end of the short stage, to bring in its rate."""
        problem, t = self._problem, self._t
        residual = problem.mass(x, t) @ rate - problem.rhs(x, t)
        if self._part.has_constraints:
            residual -= self._tau * (problem.jacobian(x, t) @ rate)
            residual -= self._tau * problem.time_derivative(x, t) if self._is_timed else 0.0
        return residual

    def _residual(self, x: Array, rate: Array) -> Array:
        return self._problem.reduced(self._factors * self._raw_residual(x, rate))

    def _sizes(self, x: Array, rate: Array) -> Array:
        """The size of the terms in each row. It is infinite where there are none."""
        unknowns, jacobian, first = self._unknowns, self._jacobian, self._unknowns.y.start
        values, (g, f) = (
            with_forces(jacobian, block_sizes(unknowns, x)),
            self._problem.sources(self._t),
        )
        sizes = jacobian.sizes(values, "stiffness", "dissipation", "diffusion")
        sizes[:first] += np.abs(values[unknowns.y] @ unknowns.B)[:first]
        sizes += jacobian.mass.row_sizes(block_sizes(unknowns, rate))
        sizes += np.abs(np.concatenate([g[:first], f]))
        sizes[self._problem.integrals.places] = 0.0  # which are evaluated, and have no error
        return np.where(sizes > 0, self._factors * sizes, np.inf)

    def _error(self, residual: Array, sizes: Array) -> float:
        shares = np.nan_to_num(np.abs(residual) / sizes, nan=np.inf)
        return float(largest(self._unknowns.comm, shares.max(initial=0))[0])

    def _update(self, x: Array, residual: Array) -> Array:
        norms = self._unknowns.norms(x[self._unknowns.u])
        units = np.where(norms > 0, norms, norms.max() or 1.0)
        accuracy = Accuracy(units * np.where(self._part.fields, 1.0, _SHORT), reduction=1e-8)
        return self._solver.solve(self._jacobian, residual, accuracy)

    def _moved(self, x: Array, rate: Array, update: Array) -> tuple[Array, Array]:
        new, u = x + update * ~self._is_rate, self._unknowns.u
        self._problem.bounds.keep_inside(new[u], x[u], self._t, self._unknowns.norms(x[u]))
        self._problem.integrals.fill(new, self._t)
        return new, rate + update * self._is_rate / self._tau

    def _is_nearer(self, x: Array, update: Array, residual: Array) -> bool:
        """Deuflhard's test of natural monotonicity, which does not depend on the rows' scales."""
        comm = self._unknowns.comm
        if anywhere(comm, not np.abs(residual).max(initial=0) < 1e150):
            return False
        scales = block_sizes(self._unknowns, np.abs(x) + np.abs(update))
        weights = ~self._is_rate / np.where(scales > 0, scales, np.inf)
        steps = (weights * own for own in (self._update(x, residual), update))
        later, first = summed(comm, [own @ own for own in steps])
        return bool(later < first)

    def _moves_only_rates(self, x: Array, update: Array) -> bool:
        allowed = _STALLED * block_sizes(self._unknowns, x)
        return not anywhere(self._unknowns.comm, (np.abs(update) * ~self._is_rate > allowed).any())

    def _solved(self, x: Array) -> tuple[Array, Array]:
        """The rate of an absent field is mere rounding, so its row may never seem to be met.

        But the rates enter linearly. A few updates that move nothing else thus settle them.
        """
        rate, fixed, last, settled = np.zeros(len(x)), self._problem.fixed, np.inf, 0
        rate[fixed.held.columns] = fixed.slopes(self._t) * self._is_timed
        rate *= self._is_rate
        residual = self._residual(x, rate)
        for iteration in range(_MOST_ITERATIONS):
            self._jacobian = self._problem.lagged_jacobian(x, self._t, self._tau)
            sizes = self._sizes(x, rate)
            error = self._error(
                residual, np.minimum(sizes, np.abs(residual) + 1e-300) if not iteration else sizes
            )
            if error <= _SOLVED or last / 2 < error <= _STALLED or settled == _SETTLING:
                return x, rate
            update, last = self._update(x, residual), error
            settled = settled + 1 if self._moves_only_rates(x, update) else 0
            for halvings in range(_MOST_HALVINGS):
                trial = self._moved(x, rate, update / 2**halvings)
                later = self._residual(*trial)
                is_near = self._error(later, sizes) < max(self._error(residual, sizes), _STALLED)
                if is_near or settled or self._is_nearer(x, update, later):
                    break
            else:
                break
            (x, rate), residual = trial, later
        raise SolveFailure("Newton's method did not converge")

    def _projected(self, x: Array) -> Array:
        """Bring the fields onto the constraints, by impulses of the multipliers at a fixed time.

        Each short stage also moves them along the constraints, and that is taken back.
        """
        norms, u, self._is_timed = self._unknowns.norms, self._unknowns.u, False
        move = self._tau * self._solved(x)[1]
        for count in range(1, _MOST_IMPULSES):
            x, last = x + move, move
            move = self._tau * self._solved(x)[1]
            if (norms((move - last)[u]) <= 1e-3 * norms(move[u]) + 1e-12 * norms(x[u])).all():
                self._is_timed = True
                return x - count * move
        raise SolveFailure("the constraints cannot be met")

    def solve(self, x: Array) -> tuple[Array, Array]:
        found, rate = self._solved(self._projected(x) if self._part.has_constraints else x)
        self._part.centre(found)
        if self._part.gauges:
            residual = self._raw_residual(found, rate)
            self._part.require_solvable(self._jacobian, found, residual, self._t)
        return found, rate[self._unknowns.u]


def _failure(problem: Problem, t: float, cause: SolveFailure) -> InputError | RunError:
    assert problem.algebraic is not None
    unknowns = problem.unknowns
    roots = (
        root for root, own in zip(unknowns.roots, problem.algebraic.fields, strict=True) if own
    )
    names = " and ".join(root for root in roots if not unknowns.lowered[root].integral)
    if not names:
        return (RunError if t else InputError)(
            f"the equations give no rates at t = {t:g}, because {cause}. Check the signs of any "
            "terms in dt, and the fixed values."
        )
    return (RunError if t else InputError)(
        f"no solution was found for {names} at t = {t:g}, because {cause}. Where a field has no "
        "rate, its equation must hold at every moment. Check that it can, and give an initial "
        "value that is near the solution."
    )


def consistent_state(
    problem: Problem, solver: Callable[[], LinearSolver], given: Array, t: float
) -> ConsistentState:
    """Impose the fixed values on some fields, and find all that has no rate, and then the rates.

    A value that is fixed with no supply takes what it needs from the rest of its field.
    """
    unknowns, fixed, u = problem.unknowns, problem.fixed, given

    def entered(u: Array) -> Array:
        change = problem.mass(problem.padded(u), t) @ problem.padded(u - given)
        return change[unknowns.y][fixed.rows]

    if fixed:
        fixed.impose(u := given.copy(), t)
        amounts = problem.conservation.amounts(given) + problem.supply.inflow(entered(u))
        sizes = unknowns.norms(u)
        freedom = problem.freedom(u, t, sizes)
        freedom = np.ones(len(u)) if freedom is None else freedom
        freedom[unknowns.partner[fixed.rows]] = 0.0
        problem.conservation.restore(u, amounts, sizes, freedom)
    if problem.has_explicit_rate:
        x, rate = consistent(problem, u, t)
    else:
        fixed.impose(x := problem.potentials(u, t), t)
        try:
            x, rate = _Initialisation(problem, solver(), x, t).solve(x)
        except SolveFailure as failure:
            problem.sources(t)
            raise _failure(problem, t, failure) from None
    return ConsistentState(x, rate, entered(x[unknowns.u]) if fixed else np.zeros(0))
