"""The eigenvalues with the greatest real parts, by SLEPc's Krylov-Schur method.

The operator is a step of backward Euler of length 1/σ, whose eigenvalues are θ = σ/(σ − λ). Each
shift σ shows the rates of about its own size, so the search goes down a ladder of them. All shifts
have the same invariant subspaces. What one has found is therefore deflated from every later search,
and a new random start then finds the other copies of a multiple eigenvalue.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.linalg import schur
from slepc4py import SLEPc

from .._analysis.spectrum import probe
from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.parallel import inner_products, summed, total
from .._fem.operators import wrap
from .._model.features import has_waves
from .._solvers.iterative import Shell
from .linearisation import Linearisation

_RUNG = 8.0  # the ratio of two shifts
_STANDS_OUT = 1.1  # a greater |θ| belongs to this shift, and the next would miss it
_TURNS = 0.1  # a lesser imaginary part of θ belongs to another shift
_BASIS, _GLANCE, _PATIENCE = 24, 2, 60  # vectors; restarts for a look, and for an answer
_TOLERANCE, _TIE = 1e-9, 1e-6
_MOST_SEARCHES = 500
Complexes = NDArray[np.complex128]


class Spectrum(NamedTuple):
    """Rates in falling order of their real parts, and a real vector like u for each.

    A complex pair has the real and the imaginary part of its mode.
    """

    rates: Complexes
    modes: Array


class _Subspace:
    """An invariant subspace of the scaled disturbances that keep the closed sums.

    Attributes:
        basis: orthonormal rows. The first are those of the sums, and the others span the subspace.
        matrix: the rate of change within it, in that basis.
    """

    def __init__(self, linear: Linearisation) -> None:
        self._linear, self._comm, self.searches = linear, linear.problem.comm, 0
        problem, self.matrix = linear.problem, np.zeros((0, 0))
        self.basis = np.zeros((0, len(linear.scales)))
        weights = linear.steady.closed @ problem.conservation.weights
        self._extend(weights * ~problem.is_given / linear.scales)
        self._first = len(self.basis)
        size = (len(linear.scales), None)
        self._operator = PETSc.Mat().createPython((size, size), Shell(self._step), comm=self._comm)
        self._size = int(total(self._comm, (~problem.is_given).sum()))
        self._is_whole = False

    def _beyond(self, row: Array) -> Array:
        for _ in range(2):
            row = row - summed(self._comm, self.basis @ row) @ self.basis
        return row

    def _noise(self) -> Array:
        linear, self.searches = self._linear, self.searches + 1
        sizes = linear.scales * linear.unknowns.by_unknown(linear.units)
        return np.asarray(probe(linear.problem, self.searches) * sizes)

    def _extend(self, rows: Array) -> None:
        for row in map(self._beyond, rows):
            self.basis = np.vstack([self.basis, row / total(self._comm, row @ row) ** 0.5])

    def _step(self, v: Array) -> Array:
        """A failure must not pass through PETSc, so it is kept until the search has ended."""
        linear = self._linear
        try:
            if self._failure is None:
                image = linear.stepped(1 / self._shift, v / linear.scales)
                return np.asarray(
                    image[linear.unknowns.u] * linear.scales * ~linear.problem.is_given
                )
        except (SolveFailure, KeyboardInterrupt, SystemExit) as error:
            self._failure: BaseException | None = error
        return v

    @property
    def rates(self) -> Complexes:
        found = np.linalg.eigvals(self.matrix).astype(complex)
        return found[np.lexsort([-found.imag, -found.real])]

    def search(
        self, shift: float, count: int, restarts: int, merit: Callable[[complex], float] = abs
    ) -> tuple[complex, int]:
        """Look for more eigenvalues of the greatest `merit`, and add those that converge.

        Return an estimate of the first θ, which is 0 if no mode is left, and the number added.
        """
        self._shift, self._failure = shift, None
        size = max(_BASIS, 2 * count + 8)
        if not self._is_whole and (room := self._size - len(self.basis)) <= 2 * size:
            self._is_whole = True  # so few are left that they are all found at once
            self._add(np.array([self._noise() for _ in range(room)]))
        start = self._beyond(self._step(noise := self._noise()))
        lengths = summed(self._comm, [start @ start, noise @ noise]) ** 0.5
        if self._is_whole or lengths[0] < 1e-14 * lengths[1]:
            return 0j, 0
        eps, seen = SLEPc.EPS().create(self._comm), [0j]
        eps.setOperators(self._operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(count, size)
        eps.setTolerances(_TOLERANCE, restarts)
        eps.setMonitor(lambda _, __, ___, values, ____: seen.append(max(values, key=merit)))
        if merit is not abs:
            eps.setWhichEigenpairs(SLEPc.EPS.Which.USER)
            eps.setEigenvalueComparison(lambda a, b, *_: int(np.sign(merit(b) - merit(a))))
        eps.setInitialSpace(wrap(start.copy(), self._comm))
        if len(self.basis):
            eps.setDeflationSpace([wrap(row, self._comm) for row in self.basis])
        if self._failure is None:
            eps.solve()
        if self._failure is not None:
            raise self._failure
        values = [complex(eps.getEigenvalue(i)) for i in range(eps.getConverged())]
        vectors = [v.array_r.copy() for v in eps.getInvariantSubspace()] if values else []
        eps.destroy()
        return complex(seen[-1]), self._add(np.reshape(vectors, (len(values), len(start))))

    def _add(self, rows: Array) -> int:
        """Add Schur vectors, except for any whose rates are infinite."""
        old, known, before = len(self.basis), len(self.matrix), self.basis
        if not len(rows):
            return 0
        self._extend(rows)
        images = np.array([self._step(row) for row in self.basis[old:]])
        if self._failure is not None:
            raise self._failure
        H = inner_products(self._comm, self.basis[self._first :], images)
        least = min(1e-3 * self._shift / self._linear.quickest, 1e-8)
        T, Z, count = schur(H[known:], sort=lambda a, b=0.0: abs(complex(a, b)) > least)
        Z, T = Z[:, :count], T[:count, :count]
        self.basis, coupling = np.vstack([before, Z.T @ self.basis[old:]]), H[:known] @ Z
        # The step's matrix H and the rates' A satisfy A H = σ (H − I).
        right = np.vstack(
            [self._shift * coupling - self.matrix @ coupling, self._shift * (T - np.eye(count))]
        )
        columns = np.linalg.solve(T.T, right.T).T
        self.matrix = np.hstack([np.pad(self.matrix, ((0, count), (0, 0))), columns])
        return int(count)

    def spectrum(self, count: int) -> Spectrum:
        """The first modes, and the partner of a last one that is complex."""
        rates, vectors = (own.astype(complex) for own in np.linalg.eig(self.matrix))
        is_real = np.abs(rates.imag) <= _TIE * np.abs(rates) + self._linear.slowest
        parts = np.where(rates.imag < 0, vectors.imag, vectors.real).T
        rates = np.where(is_real, rates.real, rates)
        order = np.lexsort([-rates.imag, -np.abs(rates.imag), -rates.real])
        order = order[: count + (len(order) > count and rates[order[count - 1]].imag > 0)]
        rates, parts = rates[order], parts[order]
        for i in np.flatnonzero(rates.imag == 0):  # any basis would do for a multiple rate
            for j in np.flatnonzero(np.abs(rates[:i] - rates[i]) <= _TIE * abs(rates[i])):
                parts[i] -= (parts[i] @ parts[j]) * parts[j]
            parts[i] /= np.linalg.norm(parts[i])
        return Spectrum(rates, parts @ self.basis[self._first :] / self._linear.scales)


def _last(space: _Subspace, count: int) -> float:
    """The real part that a rate must exceed, to be among the first."""
    if space.searches > _MOST_SEARCHES:
        raise SolveFailure("the eigenvalues did not converge")
    return float(space.rates[count - 1].real) if len(space.matrix) >= count else -math.inf


def _add_nearest(space: _Subspace, linear: Linearisation, count: int, shift: float) -> float:
    """Go down the ladder until the first rates are found, and return the shift that it took."""
    restarts = _GLANCE
    while True:
        last = _last(space, count)
        theta, added = space.search(shift, max(count - len(space.matrix), 1), restarts)
        if abs(theta) < 1e-3 * shift / linear.quickest:
            return shift
        rate, is_high = shift * (1 - 1 / theta), abs(theta) > 1 / _STANDS_OUT
        is_known = added or last - rate.real > 0.1 * abs(shift - rate)
        if is_known and rate.real <= last + _TIE * abs(rate) + linear.slowest:
            return shift
        if added:
            restarts = _GLANCE
        elif is_high and abs(theta) <= _STANDS_OUT and shift > linear.slowest:
            shift /= _RUNG
        elif restarts == _GLANCE:
            restarts = _PATIENCE
        else:
            raise SolveFailure("the eigenvalues did not converge")


def _add_oscillating(space: _Subspace, count: int, shift: float) -> None:
    """Add the complex rates of about the size of a shift that are among the first."""

    def merit(theta: complex) -> float:
        return abs(theta - 0.5) if abs(theta.imag) > _TURNS else abs(theta.imag) - 1

    restarts = _GLANCE
    while True:
        last = _last(space, count)
        theta, added = space.search(shift, 2, restarts, merit)
        if merit(theta) < 0:
            return
        rate = shift * (1 - 1 / theta)
        if rate.real <= last + (_TIE if added else -0.1) * abs(rate):
            return
        if not added and restarts == _PATIENCE:
            if rate.real < 0:  # a cloud of modes that fade, as in a strong flow
                return
            raise SolveFailure("the eigenvalues did not converge")
        restarts = _GLANCE if added else _PATIENCE


class Eigensolver:
    """Finds the modes of a state, without those of the closed sums, and keeps what it has found."""

    def __init__(self, linear: Linearisation, hint: float | None = None) -> None:
        """A `hint` is about the greatest rate, from a nearby state. It shortens the ladder."""
        self._linear, self._space = linear, _Subspace(linear)
        self._top = max(2.3 * linear.growth, 1e5 * linear.slowest)
        self._shift = min(max(_RUNG * hint, linear.slowest), self._top) if hint else self._top

    def leading(self, count: int) -> Spectrum:
        """The modes whose rates have the greatest real parts."""
        linear, space, problem = self._linear, self._space, self._linear.problem
        self._shift = _add_nearest(space, linear, count, self._shift)
        if not problem.is_gradient_flow and len(space.matrix):
            carries = problem.convection(linear.x[linear.unknowns.u], 0.0) is not None
            has_any_size = carries or has_waves(linear.unknowns.lowered)
            shift = linear.quickest if has_any_size else 2 * self._top
            found = max(np.abs(space.rates[:count]).max(), linear.slowest)
            while shift > min(self._shift, found) / _RUNG:
                _add_oscillating(space, count, shift)
                shift /= _RUNG
                found = max(np.abs(space.rates[:count]).max(), linear.slowest)
        return space.spectrum(count)
