"""The direct solver, and the checks that each of its answers must pass."""

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.parallel import anywhere, summed
from .._problem.audit import block_sizes
from .._problem.jacobian import Jacobian
from .._problem.space import MixedSpace
from .._symbolic import random
from .factors import AssembledJacobian, Gathered, Mumps
from .linear import Accuracy, LinearSolver, Options

_RESIDUAL = 1e-9  # of the terms of its row
_SAMPLE = slice(None, None, 31)  # of the unknowns, from which the size of the terms is estimated
_PATIENCE = 3  # factorisations in a row that fail without pivoting, before it is no longer tried


class Direct(LinearSolver):
    """A direct solver that factors without pivoting, and pivots if an answer fails its check.

    The first answer from a factorisation is checked row by row. Each later one is checked by a
    random sum of the rows (Freivalds, 1977), which costs two dot products.
    """

    is_exact = True

    def __init__(
        self, unknowns: MixedSpace, options: Options, symmetric: bool, gathered: bool
    ) -> None:
        super().__init__(options)
        self._unknowns, self._comm, self._symmetric = unknowns, unknowns.comm, symmetric
        kind = "Cholesky" if symmetric else "LU"
        self.name = f"direct (PETSc {kind})" if gathered else "direct (MUMPS)"
        dimension, count = unknowns.grid.domain.dimension, unknowns.grid.nodes.count
        self.setup_cost = max(12.0, {1: 0, 2: count**0.5 / 7, 3: count ** (2 / 3) / 6}[dimension])
        self._factors = self._usual = (
            Gathered(unknowns, options, symmetric)
            if gathered
            else Mumps(self._comm, options, symmetric, pivots=False)
        )
        self._pivoting: Mumps | None = None
        self._failures = 0
        self._assembled = AssembledJacobian(unknowns)
        self._signs = random.uniform(np.arange(unknowns.size), self._comm.rank, "checksum") - 0.5
        self._checksum: tuple[Array, Array, Array] | None = None

    def _prepare(self, jacobian: Jacobian) -> None:
        self._assembled.load(jacobian)
        self._failures = self._failures + 1 if self._factors is self._pivoting else 0
        if self._failures < _PATIENCE or self._failures % (4 * _PATIENCE) == 0:
            self._factors = self._usual
        self._factors.factor(self._assembled.matrix.matrix, self._assembled.version)
        self._checksum = None
        self.setups += 1
        PETSc.garbage_cleanup(self._comm)

    def _passes_each_row(self, x: Array, right: Array) -> bool:
        """Whether the residual of each row is small beside the terms of that row."""
        matrix, sizes, first = self._assembled.matrix, self._assembled.sizes, self._unknowns.y.start
        if anywhere(self._comm, not np.isfinite(x).all()):
            return False
        # At a tiny τ, d is the small difference of terms as large as right / stiffness.
        scales, stiffness = np.abs(x), sizes.diagonal()[:first]
        scales[:first] += 1e-4 * np.abs(right[:first]) / np.where(stiffness > 0, stiffness, np.inf)
        scales = block_sizes(self._unknowns, scales)
        terms = sizes @ scales
        if anywhere(self._comm, (np.abs(matrix @ x - right) > _RESIDUAL * terms + 1e-300).any()):
            return False
        if self._checksum is None and anywhere(self._comm, scales.any()):
            weights = self._signs / np.where(terms > 1e-290, terms, np.inf)
            self._checksum = weights, weights @ matrix, (np.abs(weights) @ sizes)[_SAMPLE].copy()
        return True

    def _passes(self, x: Array, right: Array) -> bool:
        if self._checksum is not None:
            weights, row, sizes = self._checksum
            gap, size = summed(
                self._comm, [row @ x - weights @ right, _SAMPLE.step * sizes @ np.abs(x[_SAMPLE])]
            )
            if abs(gap) <= _RESIDUAL * size / self._unknowns.grid.nodes.count**0.5 < np.inf:
                return True
        return self._passes_each_row(x, right)

    def _solve(
        self, jacobian: Jacobian, right: Array, accuracy: Accuracy, guess: Array | None
    ) -> Array:
        if self._passes(x := self._factors.solve(right), right):
            return x
        if self._factors is not self._pivoting:
            self._pivoting = self._pivoting or Mumps(
                self._comm, self.options, self._symmetric, pivots=True
            )
            self._factors = self._pivoting
            self._factors.factor(self._assembled.matrix.matrix, self._assembled.version)
            if self._passes(x := self._factors.solve(right), right):
                return x
        raise SolveFailure("the matrix is singular to working precision")
