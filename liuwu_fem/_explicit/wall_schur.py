"""The Schur complement on the wall, which divides the force on a trace between μ and μΓ.

With the null space N of Bᵀ, the potentials change by N δ, where NᵀD N δ = Nᵀ(f − loss). One of the
two sides is stiffer. Its potential is first guessed not to have changed within the step, and the
rate is read from the other side. A rough δ then does least harm. Where sectors meet, their
potentials share the force on ψ in the same way, whether or not ψ is a trace.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, Index, Indices, compact, listed
from .._base.errors import SolveFailure
from .._base.parallel import anywhere, largest, summed
from .._fem.operators import Operator, global_range, krylov, wrap
from .._kernel.store import Buffer, Call, Packed, Store, entries, given, product, scalar
from .._problem.consistency import null_space, projected
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem
from .._problem.space import MixedSpace
from .._problem.terms.base import KernelSpec
from .._symbolic import random
from .._symbolic.expression import Expression
from .rows import EdgeFluxOperator, RowAssembler, scaled_rows
from .workspace import NodeOperands, Workspace, localised

EXACT = 1e-11  # the reduction of the residual that counts as no error
_MOST_ITERATIONS = 200  # to find the spectrum: a matrix that needs more does not suit Chebyshev's
_FEW_SUMS = 8  # that the wall's solve keeps by a correction of its own
_LONGEST_ITERATION = 60  # of Chebyshev's: a matrix that needs more goes to conjugate gradients
_BY_SECTOR = 1e-7  # the accuracy of a stage's solve on a wall with several laws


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


class ConjugateGradients(WallSolver):
    """PETSc's conjugate gradients, for a matrix that changes or is poorly conditioned."""

    def __init__(
        self, space: Workspace, S: Operator, store: Store, right: Buffer, renew: list[Call]
    ) -> None:
        self._store, self._right, self._delta = store, right, store.buffer()
        self._ksp = krylov(S.matrix, "cg", EXACT, 100_000)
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
    ksp = krylov(S.matrix, "cg", 1e-13, _MOST_ITERATIONS)
    ksp.setComputeSingularValues(True)
    comm = S.matrix.comm
    ksp.solve(wrap(np.sqrt(S.diagonal()) * probe, comm), wrap(np.zeros(len(probe)), comm))
    high, low = ksp.computeExtremeSingularValues()
    if ksp.getConvergedReason() < 0 or not low > 0:
        return 0.0, math.inf
    below, above = math.floor(16 * math.log2(low) - 0.3), math.ceil(16 * math.log2(high) + 0.3)
    return 2 ** (below / 16), 2 ** (above / 16)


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


class _Changing:
    """The matrix NᵀD N, where some conductances in D depend on the state.

    Attributes:
        renew: the calls that bring the matrix `S` up to date.
    """

    def __init__(
        self, space: Workspace, fixed: Operator, null: Operator, edge_fluxes: list[EdgeFluxOperator]
    ) -> None:
        comm, size = space.comm, fixed.matrix.getLocalSize()[0]
        constant = fixed.rows().tocoo()
        rows, columns = [global_range(comm, size)[constant.row]], [constant.col]
        self._fixed, self.renew = constant.data, list[Call]()
        self._terms: list[tuple[Buffer, Indices, Array]] = []
        for edge_flux in edge_fluxes:
            G = Operator(edge_flux.losses.matrix.transposeMatMult(null.matrix)).rows()
            lengths = np.diff(G.indptr)
            (edges,) = np.nonzero(lengths)
            values = Buffer(np.zeros(len(edges)))
            target = entries(values, slice(0, len(edges)))
            self.renew += space.loop(len(edges), [(target, edge_flux.conductances(edges))])
            width = int(largest(comm, lengths.max(initial=0))[0])  # 2, but where sectors meet
            for i, j in np.ndindex(width, width):
                (which,) = np.nonzero(lengths[edges] > max(i, j))
                first = G.indptr[edges[which]]
                rows.append(G.indices[first + i])
                columns.append(G.indices[first + j])
                self._terms.append((values, which, G.data[first + i] * G.data[first + j]))
        self.S = Operator.from_entries(comm, (size, size), np.hstack(rows), np.hstack(columns))
        self.renew.append(self._assemble)

    def _assemble(self) -> None:
        values = [buffer.array[which] * factors for buffer, which, factors in self._terms]
        self.S.matrix.setValuesCOO(np.concatenate([self._fixed, *values]), PETSc.InsertMode.INSERT)


class _Stretch(NamedTuple):
    """The nodes at which one block of the balances shares its unknowns with one lead block."""

    names: tuple[str, str]
    nodes: Indices
    places: Index  # in the wall's system


def _stretches(unknowns: MixedSpace, own: Indices, leads: Indices) -> Iterator[_Stretch]:
    blocks = unknowns.balances.blocks.items()
    for (lead, first), (name, second) in itertools.combinations(blocks, 2):
        is_here = (second.start <= own) & (own < second.stop)
        (places,) = np.nonzero(is_here & (first.start <= leads) & (leads < first.stop))
        if anywhere(unknowns.comm, len(places)):
            yield _Stretch((name, lead), unknowns.balances.node_of[own[places]], compact(places))


class WallSchurSolve:
    """Corrects potentials that were found with the whole force in the lead balances.

    Attributes:
        trace: the wall's field, or its first sector that has a share.
        reads_wall: whether the trace's rate is that of the wall's balance, or else the bulk's.
    """

    def __init__(
        self,
        space: Workspace,
        problem: Problem,
        spec: KernelSpec,
        gain: RowAssembler,
        edge_fluxes: list[EdgeFluxOperator],
        jacobian: Jacobian,
        accuracy: float,
    ) -> None:
        unknowns, self._space = problem.unknowns, space
        self._rows = own, bulk = unknowns.free_traces()
        self._stretches = list(_stretches(unknowns, own, bulk))
        self.trace = unknowns.lowered[self._stretches[0].names[0]]
        self._ratio = ratio = unknowns.lumped_mass[own] / unknowns.lumped_mass[bulk]
        diagonal = np.sum([D.diagonal() for D in jacobian.operators("dissipation")], axis=0)
        stiffness = summed(space.comm, np.sum([diagonal[own], diagonal[bulk] * ratio**2], axis=1))
        is_mixed = bool(self.trace.sector_of or self._stretches[1:])
        self.reads_wall = bool(stiffness[0] < stiffness[1]) and not is_mixed
        if is_mixed:  # no one side is the softer under all laws, so δ is not rough
            accuracy = min(accuracy, _BY_SECTOR)

        self._store = Store(space.comm, len(own))
        self._right, self._anchor = self._store.buffer(), Buffer(np.zeros(len(own)))
        space.stores.append(self._store)
        self._before: list[Call] = []
        for names, nodes, places in self._stretches:
            on_wall, in_bulk = (space.potentials.at(name, nodes) for name in names)
            guess = entries(self._anchor, places) + (
                in_bulk * given(1 / ratio[places]) if self.reads_wall else 0.0
            )
            moves = [(on_wall, guess), (in_bulk, in_bulk - given(ratio[places]) * guess)]
            self._before += space.loop(len(nodes), moves)
        self._before += space.potentials.exchange()
        blocks, entry = {n for s in self._stretches for n in s.names}, unknowns.balances.entries
        edge_fluxes = [
            c
            for c in edge_fluxes
            if c.term.column in entry and entry[c.term.column].block in blocks
        ]
        self._before += [call for edge_flux in edge_fluxes for call in edge_flux.conduct]
        self._before += [call for s in self._stretches for call in self._defect(gain, s)]

        null = null_space(unknowns)
        assert null is not None
        constant = [b.operator for b in spec.matrices if b.role == "dissipation"]
        nothing = unknowns.diagonal_matrix(unknowns.balances, np.zeros(unknowns.balances.size))
        S = Operator(projected(constant or [nothing], null))
        if edge_fluxes:
            changing = _Changing(space, S, null, edge_fluxes)
            self._solvers: list[WallSolver] = [
                ConjugateGradients(space, changing.S, self._store, self._right, changing.renew)
            ]
        else:
            self._solvers = [
                *self._quick(problem, S, accuracy),
                ConjugateGradients(space, S, self._store, self._right, []),
            ]

    def _defect(self, gain: RowAssembler, stretch: _Stretch) -> list[Call]:
        """The calls that put Nᵀ(f − loss) into the right side."""
        space, (names, nodes, own) = self._space, stretch
        view, divisors = NodeOperands(space, nodes), (np.ones(len(nodes)), -1 / self._ratio[own])
        wall, bulk = (gain.at(name, view, d) for name, d in zip(names, divisors, strict=True))
        calls = space.loop(len(nodes), [(entries(self._right, own), wall + bulk)])
        places = np.zeros(len(space.nodes[0]), dtype=int)
        places[nodes] = listed(own)
        for name, on_wall in zip(names, divisors, strict=True):
            nodal = np.full(len(places), np.inf)
            nodal[nodes] = on_wall
            calls += gain.on_sites(name, nodal, lambda some: entries(self._right, places[some]))
        return calls

    def _quick(self, problem: Problem, S: Operator, accuracy: float) -> list[WallSolver]:
        """A list with Chebyshev's iteration, or an empty one if that does not suit the matrix."""
        grid, (own, bulk) = problem.unknowns.grid, self._rows
        # An error at the wall acts across one cell, and the true flow across the whole domain.
        reduction = accuracy * min(1, 10 / grid.nodes.count ** (1 / grid.domain.dimension))
        probe = (
            random.uniform(grid.nodes.ids[problem.unknowns.balances.node_of[own]], 0, "wall") - 0.5
        )
        bounds, sums = spectrum(S, probe), problem.conservation.combinations
        leaks = sums[:, bulk] / self._ratio if self.reads_wall else sums[:, own]
        (used,) = np.nonzero(summed(problem.comm, abs(leaks).sum(axis=1)))
        if len(used) > _FEW_SUMS or iterations(*bounds, reduction) > _LONGEST_ITERATION:
            return []
        Z = leaks.tocsr()[used].toarray()
        return [
            ChebyshevIteration(
                self._space, S, self._store, self._right, Z, probe, bounds, reduction
            )
        ]

    def calls(self) -> tuple[list[Call], list[Call]]:
        """The calls for a stage, and those for an exact rate.

        The stores must be allocated first.
        """
        solver = next(solver for solver in self._solvers if solver.is_sound())
        after: list[Call] = []
        for names, nodes, places in self._stretches:
            on_wall, in_bulk = (self._space.potentials.at(name, nodes) for name in names)
            change, ratio = solver.solution(places), given(self._ratio[places])
            moves = [(on_wall, on_wall + change), (in_bulk, in_bulk - ratio * change)]
            after += self._space.loop(len(nodes), moves)
        return [*self._before, *solver.rough, *after], [*self._before, *solver.exact, *after]

    def anchor(self, x: Array) -> None:
        """Take the potentials at the start of a step for the first guess."""
        own, bulk = (x[self._space.unknowns.y][rows] for rows in self._rows)
        self._anchor.array[:] = -bulk / self._ratio if self.reads_wall else own
