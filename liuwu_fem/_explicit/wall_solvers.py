"""Two ways to solve S δ = r, the symmetric system of the wall's size that each stage has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, Index
from .._base.errors import SolveFailure
from .._base.parallel import summed
from .._fem.operators import Operator, wrap
from .._kernel.packing import Packed
from .._kernel.store import Buffer, Call, Store, entries, given, product, scalar
from .._symbolic.expression import Expression
from .rows import localised, scaled_rows
from .workspace import Workspace

EXACT = 1e-11  # the reduction of the residual that counts as no error
_MOST_ITERATIONS = 200


class WallSolver(ABC):
    """A solver that reads r from the buffer `right`, and gives δ to loops by `solution`.

    Attributes:
        rough, exact: the calls that solve to the accuracy of a stage, and to rounding.
    """

    rough: list[Call]
    exact: list[Call]

    @abstractmethod
    def solution(self, places: Index) -> Expression:
        """Some entries of δ."""

    @abstractmethod
    def is_sound(self) -> bool:
        """Finish setting up, once the stores are allocated. False if it cannot be trusted."""


def _conjugate_gradients(matrix: PETSc.Mat, reduction: float) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=reduction, atol=0.0, max_it=100_000)
    return ksp


class ConjugateGradients(WallSolver):
    """PETSc's conjugate gradients, for a matrix that changes or is poorly conditioned."""

    def __init__(
        self, space: Workspace, S: Operator, store: Store, right: Buffer, renew: list[Call]
    ) -> None:
        self._store, self._right, self._delta = store, right, store.buffer()
        self._ksp = _conjugate_gradients(S.matrix, EXACT)
        self._vectors = S.matrix.createVecs()
        self.rough = self.exact = [*renew, self._solve]
        space.work[self._solve] = 4e4 + 150 * S.matrix.getSize()[0]

    def solution(self, places: Index) -> Expression:
        return entries(self._delta, places)

    def is_sound(self) -> bool:
        return True

    def _solve(self) -> None:
        right, delta = self._vectors
        right.array_w[:] = self._store.own(self._right)
        self._ksp.solve(right, delta)
        if self._ksp.getConvergedReason() < 0:
            raise SolveFailure("the chemical potentials on the wall could not be found")
        self._store.own(self._delta)[:] = delta.array_r


def spectrum(S: Operator, probe: Array) -> tuple[float, float]:
    """Bounds of the eigenvalues of S over its diagonal, rounded so that all rank counts agree."""
    ksp = _conjugate_gradients(S.matrix, 1e-13)
    ksp.setComputeSingularValues(True)
    ksp.setTolerances(max_it=_MOST_ITERATIONS)
    comm = S.matrix.comm
    ksp.solve(wrap(np.sqrt(S.diagonal()) * probe, comm), wrap(np.zeros(len(probe)), comm))
    high, low = ksp.computeExtremeSingularValues()
    if ksp.getConvergedReason() < 0 or not low > 0:
        return 0.0, math.inf
    return 2 ** (math.floor(16 * math.log2(low) - 0.3) / 16), 2 ** (
        math.ceil(16 * math.log2(high) + 0.3) / 16
    )


def iterations(low: float, high: float, reduction: float) -> float:
    """The number of Chebyshev's iterations for a reduction, on a spectrum within these bounds."""
    return math.acosh(1 / reduction) / math.acosh((high + low) / (high - low)) if low else math.inf


class ChebyshevIteration(WallSolver):
    """A fixed number of Chebyshev's iterations, which need no inner products.

    The solution is then corrected along a few vectors Z, so that the residual is orthogonal to
    them. They are chosen so that a rough solution loses no mass.
    """

    def __init__(
        self,
        space: Workspace,
        S: Operator,
        store: Store,
        right: Buffer,
        Z: Array,
        probe: Array,
        bounds: tuple[float, float],
        reduction: float,
    ) -> None:
        self._space, self._S, self._store, self._right = space, S, store, right
        self._Z, self._probe, self._bounds = Z, probe, bounds
        self._all, diagonal = slice(0, store.size), S.diagonal()
        self._matrix = Packed(
            scaled_rows(localised(S.rows(), store), np.arange(store.size), diagonal)
        )
        self._target = given(1 / diagonal) * entries(right, self._all)
        self._deltas, self._shares = (store.buffer(), store.buffer()), Buffer(np.zeros(len(Z)))
        self._plain = self._iteration(reduction), self._iteration(EXACT)
        self.rough, self.exact = ([*calls] for calls in self._plain)

    def solution(self, places: Index) -> Expression:
        along = (scalar(self._shares, i) * given(z[places]) for i, z in enumerate(self._Z))
        return sum(along, entries(self._deltas[0], places))

    def _iteration(self, reduction: float) -> list[Call]:
        space, size, (low, high) = self._space, self._store.size, self._bounds
        count = math.ceil(iterations(low, high, reduction))
        new, old = self._deltas[:: 1 if count % 2 else -1]  # so that the last is the first
        step, spread, weight = 2 / (low + high), (high - low) / (high + low), 2.0
        start = [(entries(new, self._all), step * self._target)]
        calls = space.loop(size, [*start, (entries(old, self._all), 0 * self._target)])
        for _ in range(count - 1):
            weight = 1 / (1 - spread**2 * weight / 4)
            now, before = entries(new, self._all), entries(old, self._all)
            change = now - before + step * (self._target - product(self._matrix, new))
            calls += self._store.exchange(new)
            calls += space.loop(size, [(before, before + weight * change)])
            new, old = old, new
        return calls

    def _solved(self, calls: list[Call], right: Array) -> Array:
        self._store.own(self._right)[:] = right
        for call in calls:
            call()
        return self._store.own(self._deltas[0]).copy()

    def _correction(self, calls: list[Call]) -> Callable[[], None]:
        """The call that corrects the solution along Z.

        If P is the iteration, the multiples of Z are (ZᵀS Z)⁻¹ (Z − P S Z)ᵀ r.
        """
        comm, size, shares = self._space.comm, self._store.size, self._shares.array
        images = np.array([self._S @ z for z in self._Z])
        gram = summed(comm, images @ self._Z.T)
        norms = np.sqrt(gram.diagonal())[:, None]
        left = self._Z - [self._solved(calls, image) for image in images]
        weights = np.linalg.pinv(gram / norms / norms.T, 1e-10, True) @ (left / norms) / norms
        right = self._right.array[:size]

        def correct() -> None:
            np.dot(weights, right, out=shares)
            if comm.size > 1:
                shares[:] = summed(comm, shares)

        return correct

    def is_sound(self) -> bool:
        """Check the bounds of the spectrum by one solve. S never changes, so one is enough."""
        scale = np.sqrt(self._S.diagonal())
        defect = self._S @ self._solved(self._plain[1], scale * self._probe) / scale - self._probe
        left, whole = summed(self._space.comm, [defect @ defect, self._probe @ self._probe])
        for calls, plain in zip((self.rough, self.exact), self._plain, strict=True):
            calls += [self._correction(plain)] if len(self._Z) else []
        return bool(left <= (10 * EXACT) ** 2 * whole)
