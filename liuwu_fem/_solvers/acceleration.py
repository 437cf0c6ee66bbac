"""The modified Newton loop, with Anderson's acceleration (1965) and a lagged matrix.

Both save factorisations. A stage of the fields, a stage with a fluid and the start of a Stokes flow
are each a `NonlinearSystem` for this one loop.
"""

import enum
from abc import ABC, abstractmethod

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array, Index
from .._base.errors import SolveFailure
from .._base.parallel import anywhere, summed
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem, Stage
from .linear import LinearSolver

_DRIFT = 2.5  # the factor by which τ may differ from the Jacobian's
_MISLEADING = 4.0  # the same for the curvature at a node, where it can change abruptly
_LEAP = 2.0  # the same for the stiffness of a reaction
_RECENT = 5  # stages that are averaged, which are those of one step


class Anderson:
    """Combines the latest iterates so that their combined update f is as small as possible.

    Only the first `measured` entries of f count, in an inner product that `restart` sets.
    """

    def __init__(self, comm: MPI.Comm, size: int, measured: int, depth: int = 8) -> None:
        self._comm, self._measured, self._depth = comm, slice(0, measured), depth
        self._changes = np.empty((depth, measured))
        self._moves = np.empty((depth, size))
        self._gram = np.zeros((depth, depth))
        self._metric = np.empty(0)
        self.restart()

    def restart(self, metric: Array | None = None) -> None:
        """Forget the history. A `metric` gives the weights of the inner product from now on."""
        self._count = 0
        self.pass_on()
        if metric is not None:
            self._metric = metric

    def pass_on(self) -> None:
        """Begin another iteration but keep the history, which helps if the two are much alike."""
        self._last: tuple[Array, Array] | None = None

    def _products(self, count: int, v: Array) -> Array:
        return summed(self._comm, self._changes[:count] @ (self._metric * v))

    def __call__(self, x: Array, f: Array) -> Array:
        """Return the next iterate, from the present one and its plain update."""
        image, residual = x + f, f[self._measured]
        if self._last is not None:
            i = self._count % self._depth
            np.subtract(image, self._last[0], out=self._moves[i])
            np.subtract(residual, self._last[1], out=self._changes[i])
            self._count += 1
            k = min(self._count, self._depth)
            self._gram[i, :k] = self._gram[:k, i] = self._products(k, self._changes[i])
        self._last = image, residual
        if not (k := min(self._count, self._depth)):
            return image.copy()
        norms = np.sqrt(self._gram.diagonal()[:k]) + 1e-150
        gram = self._gram[:k, :k] / np.outer(norms, norms) + 1e-10 * np.eye(k)
        weights = np.linalg.solve(gram, self._products(k, residual) / norms) / norms
        return image - weights @ self._moves[:k]


class Verdict(enum.Enum):
    """What an iteration has shown."""

    CONVERGED = enum.auto()
    GAINING = enum.auto()
    DAMPED = enum.auto()  # the update was cut short, so it says nothing about the matrix
    MISLED = enum.auto()  # the matrix must be renewed
    STALLED = enum.auto()  # likewise, unless that has been tried already


class NonlinearSystem(ABC):
    """Equations for `newton_loop`, which know their own updates and when those are small enough.

    Attributes:
        failure: what to say if they do not converge within `most_iterations`.
        iterations: the number of the present iteration.
        sizes: those of the updates since the matrix was renewed, as the system measures them.
    """

    failure: str
    most_iterations: int
    iterations: int
    sizes: list[float]

    @abstractmethod
    def update(self, x: Array, renews: bool) -> Array:
        """Newton's update of x, from a new matrix if it `renews`."""

    @abstractmethod
    def judge(self, x: Array, update: Array, accelerated: Array) -> tuple[Array, Verdict]:
        """Choose the next iterate, given the plain update of x and the accelerated iterate."""


def newton_loop(system: NonlinearSystem, x: Array, anderson: Anderson, renews: bool) -> Array:
    """Iterate from x to the solution, with a new matrix at once if it `renews`."""
    system.sizes, has_renewed = [], False
    for iteration in range(1, system.most_iterations):
        system.iterations = iteration
        if renews:
            system.sizes, has_renewed = [], True
            anderson.restart()
        update = system.update(x, renews)
        x, verdict = system.judge(x, update, anderson(x, update))
        if verdict is Verdict.CONVERGED:
            return x
        if verdict is Verdict.STALLED and has_renewed:
            break
        if verdict is Verdict.DAMPED:
            has_renewed = False
            anderson.restart()
        renews = verdict in (Verdict.MISLED, Verdict.STALLED)
    raise SolveFailure(system.failure)


class JacobianLagPolicy:
    """Decides when a lagged matrix is renewed, for the fields and for the fluid alike.

    A factorisation costs dozens of solves, so one serves for many stages and steps. A new one is
    due if τ has drifted. It also pays once the latest stages cost more than the average stage since
    the last one, where that average includes the price of factorising.

    Attributes:
        tau: that of the present matrix, or 0 if there is none.
    """

    def __init__(self, drift: float) -> None:
        """`drift` is the factor by which a stage's τ may differ from the matrix's."""
        self._drift = drift
        self.restart()

    def restart(self, tau: float = 0.0, price: float = 0.0) -> None:
        """Note a new matrix and its price in iterations, or by default that there is none."""
        self.tau, self._cost, self._stages, self._recent_cost = tau, price, 0, 0.0

    def note(self, iterations: int) -> None:
        """Note what a stage has cost."""
        self._cost += iterations
        self._stages += 1
        self._recent_cost += (iterations - self._recent_cost) / min(self._stages, _RECENT)

    def is_due(self, tau: float) -> bool:
        is_near = self.tau / self._drift < tau < self.tau * self._drift
        return not is_near or self._recent_cost * self._stages > self._cost


class LaggedJacobian:
    """Keeps the fields' Jacobian, and knows the changes at single nodes that make it mislead.

    An iterative solver has no cost of setting up, and gets the present Jacobian every time.
    """

    jacobian: Jacobian | None = None

    def __init__(self, problem: Problem, solver: LinearSolver) -> None:
        self._problem, self._solver = problem, solver
        self.policy = JacobianLagPolicy(_DRIFT)
        self._dampings: list[tuple[Index, Array]] = []

    def renew(self, stage: Stage, x: Array) -> Jacobian:
        self.jacobian = stage.problem.lagged_jacobian(x, stage.time, stage.tau)
        self._dampings = self._problem.kinetics.dampings(x, stage.time)
        self.policy.restart(stage.tau, self._solver.setup_cost)
        return self.jacobian

    def is_due(self, stage: Stage, u: Array) -> bool:
        is_held = self._solver.holds(self.jacobian)
        return not is_held or self.policy.is_due(stage.tau) or self.misleads(stage, u)

    def doubts(self, stage: Stage, x: Array, update: Array) -> Array | None:
        """How large the update to x may really have to be, wherever a reaction's slope has leapt.

        A Jacobian that overstates the slope makes updates look small, however far they are from the
        solution. The result is like u, or None if no slope has changed much.
        """
        problem, result = self._problem, np.zeros(len(update))
        if not self._dampings:
            return None
        pairs = zip(self._dampings, problem.kinetics.dampings(x, stage.time), strict=True)
        for (places, before), (_, now) in pairs:
            old, new = 1 + stage.tau * before, 1 + stage.tau * now
            has_leapt = (old > _LEAP * new) | (new > _LEAP * old)
            result[places] = np.maximum(result[places], has_leapt * old * np.abs(update[places]))
        return result if anywhere(problem.comm, result.any()) else None

    def misleads(self, stage: Stage, u: Array) -> bool:
        """Whether some node has come to a kink, or has left a kink or a singularity.

        A curvature that is far too large makes updates look small that should be large, and one
        that is far too small makes them overshoot.
        """
        problem = self._problem
        if self.jacobian is None or not (problem.has_kinks or problem.bounds.has_singularity):
            return False
        old = self.jacobian.density_curvature
        new = problem.curvature(u, stage.time)
        typical = problem.energy_analysis.typical
        differs = old > _MISLEADING * (np.abs(new) + typical)
        if problem.has_kinks:
            differs |= new > _MISLEADING * (np.abs(old) + typical)
        return anywhere(problem.comm, differs.any())
