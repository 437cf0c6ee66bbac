"""A solver for Jacobians that have dense blocks, which are known only by their action."""

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.parallel import total
from .._fem.operators import krylov
from .._problem.jacobian import Jacobian
from .._problem.space import MixedSpace
from .iterative import Shell, require_converged
from .linear import Accuracy, LinearSolver

_UNMEASURED = 1e60  # the unit of an entry that follows from the others
_INNER = 0.1  # of the reduction that is asked for, in each solve of an inexact inner solver


class DenseCorrection(LinearSolver):
    """GMRES, with another solver for the sparse matrix P that stands in for the Jacobian J.

    It starts from the solution x₀ for P. The correction solves (I + P⁻¹N) d = −P⁻¹N x₀, where
    N = J − P. That changes only forces, so every iterate meets the balances as x₀ does.
    """

    is_exact = False

    def __init__(self, unknowns: MixedSpace, inner: LinearSolver) -> None:
        super().__init__(inner.options)
        self._unknowns, self.inner = unknowns, inner
        self.name, self.setup_cost = f"GMRES over {inner.name}", inner.setup_cost / 3
        size = (unknowns.size, None)
        matrix = PETSc.Mat().createPython((size, size), Shell(self._product), comm=unknowns.comm)
        self._right, self._x = matrix.createVecs()
        self._ksp = krylov(matrix, "gmres", 0.0, 100, "none")

    def _prepare(self, jacobian: Jacobian) -> None:
        self._present = jacobian

    def _inner(self, right: Array, guess: Array | None = None) -> Array:
        x = self.inner.solve(self._present.sparse_stand_in, right, self._accuracy, guess)
        self.setups = self.inner.setups
        return x

    def _defect(self, x: Array) -> Array:
        """P⁻¹N x."""
        return self._inner(self._present.beyond_stand_in(x))

    def _product(self, y: Array) -> Array:
        return y + self._defect(y * self._scale) / self._scale

    def _solve(
        self, jacobian: Jacobian, right: Array, accuracy: Accuracy, guess: Array | None
    ) -> Array:
        unknowns, ksp, before = self._unknowns, self._ksp, self.inner.iterations
        self._accuracy = Accuracy(accuracy.units, 0.0, _INNER * accuracy.reduction)
        x = self._inner(right, guess)
        metric = np.append(unknowns.metric(accuracy.units), np.zeros(len(x) - unknowns.u.stop))
        self._scale = np.maximum(metric, _UNMEASURED**-2) ** -0.5
        size = total(unknowns.comm, metric @ x**2) ** 0.5
        allowed = max(max(accuracy.reduction, 1e-10) * size, accuracy.error)
        if jacobian.dense and size > accuracy.error:
            correction = -self._defect(x)
            self.error = total(unknowns.comm, metric @ correction**2) ** 0.5
            if self.error > allowed:
                self._right.array_w[:] = correction / self._scale
                ksp.setTolerances(atol=allowed)
                ksp.solve(self._right, self._x)
                self.iterations += ksp.getIterationNumber() * self.inner.is_exact
                require_converged(ksp, "the Krylov solver")
                correction, self.error = self._x.array_r * self._scale, ksp.getResidualNorm()
            x = x + correction
        self.iterations += self.inner.iterations - before
        self.error += self.inner.error
        return x
