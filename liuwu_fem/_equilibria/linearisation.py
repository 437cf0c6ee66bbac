"""The equations near one state: their exact Jacobian, its resolvent and their closed sums."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from .._analysis.instability import fastest_growth
from .._base.arrays import Array
from .._base.errors import InputError
from .._problem.audit import stiffness_of
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem
from .._solvers.choice import Solver, exact_solver
from .._solvers.linear import Accuracy, LinearSolver

_RESOLVED = 1e-12  # of the quickest rate: rounding hides any that is slower


def units_of(sizes: Array) -> Array:
    """The unit of each field. One that has no size yet borrows the greatest."""
    return np.where(sizes > 1e-150, sizes, sizes.max() or 1.0)


def closed_sums(problem: Problem) -> Array:
    """The combinations of the conserved sums, as rows, that nothing can enter or leave."""
    unknowns, count, gains = problem.unknowns, problem.conservation.count, []
    for seed in range(count if problem.fixed.is_open or problem.boundary_flux else 0):
        u = 1 + np.random.default_rng([seed, problem.comm.rank]).random(unknowns.fields.size)
        gains.append(problem.supply.inflow(u[unknowns.partner[problem.fixed.rows]]))
        gains.append(np.zeros(count) + problem.boundary_flux.loss(u, 0.0))
    rows = [own / np.abs(own).max() for own in gains if own.any()]
    return null_space(np.array(rows), 1e-10).T if rows else np.eye(count)


class SteadyProblem:
    """A problem that does not depend on t, with what every search on its mesh needs."""

    def __init__(
        self, problem: Problem, solver: Solver, alike: "SteadyProblem | None" = None
    ) -> None:
        """It shares the solvers of one that is `alike`, but for the values of its coefficients."""
        self.problem, self.unknowns, self.comm = problem, problem.unknowns, problem.comm
        self.solver_for: Callable[[bool], LinearSolver] = (
            alike.solver_for
            if alike
            else functools.cache(functools.partial(exact_solver, solver, problem))
        )
        self.closed = closed_sums(problem)

    def require_balanced(self) -> None:
        """Refuse sources under which no state can be steady."""
        conservation, sources = self.problem.conservation, self.problem.sources(0.0)[1]
        net = self.closed @ conservation.inflow(sources)
        gross = np.abs(self.closed) @ conservation.bound_by_balance(np.abs(sources))
        if (np.abs(net) > 1e-9 * gross).any():
            raise InputError(
                "the sources change a conserved amount for ever, so no state is steady. Balance "
                "them, or add a reaction or a fixed value that takes the amount away."
            )

    def due(self, u: Array, amounts: Array) -> Array:
        """The amounts of u, changed as little as brings the `closed` ones to those given."""
        own = self.problem.conservation.amounts(u)
        return np.asarray(own + self.closed.T @ self.closed @ (amounts - own))


class Linearisation:
    """The equations M v′ = J v of a small disturbance v of a state x.

    Attributes:
        scales: the factors that make the Euclidean norm of a vector like u its root mean square,
            with each field in units of its size.
        quickest, slowest: bounds on the sizes of the rates, and on those that rounding leaves.
        growth: a bound on the rate at which a disturbance can grow.
    """

    def __init__(self, steady: SteadyProblem, x: Array, sizes: Array) -> None:
        self.steady, self.problem, self.unknowns, self.x = (
            steady,
            steady.problem,
            steady.unknowns,
            x,
        )
        self.units = units_of(sizes)
        self.scales = np.sqrt(self.unknowns.metric(self.units))
        self._jacobian = self.problem.jacobian(x, 0.0)
        self.solver: LinearSolver = steady.solver_for(self._jacobian.is_symmetric)
        self.stage_matrix = functools.lru_cache(1)(self._stage_matrix)

    @functools.cached_property
    def quickest(self) -> float:
        return stiffness_of(self._jacobian) or 1.0

    @property
    def slowest(self) -> float:
        return _RESOLVED * self.quickest

    @functools.cached_property
    def growth(self) -> float:
        return fastest_growth(self.problem.lagged_jacobian(self.x, 0.0, 0.0))

    def _stage_matrix(self, tau: float) -> Jacobian:
        return replace(self._jacobian, tau=tau, shift=1.0)

    def solve(self, tau: float, right: Array) -> Array:
        """Solve with the matrix of a step of backward Euler."""
        return self.solver.solve(self.stage_matrix(tau), right, Accuracy(self.units, 0.0, 1e-10))

    def stepped(self, tau: float, v: Array) -> Array:
        """The vector x that such a step makes of a disturbance. A mode is divided by 1 − τλ."""
        self._jacobian.mass.add_in_stage(-v, tau, right := np.zeros(self.unknowns.size))
        return self.solve(tau, right)
