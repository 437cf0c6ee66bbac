"""A displacement in linear elements: its strain, its rigid motions and its solver."""

import itertools
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .._base.arrays import Array, Mask
from .._base.errors import SolveFailure
from .._base.parallel import anywhere, extent, inner_products, largest, summed, total
from .._base.signals import renew_sigterm_handler
from .discretisation import Discretisation
from .operators import Operator, global_range, krylov, scaled, wrap
from .stencils import Stencil

# Up to so many nodes, by dimension, a factorisation is quicker than multigrid over a whole run.
_FACTORED_UP_TO = {1: np.inf, 2: 400_000, 3: 12_000}
_RESIDUAL = 1e-9  # of the terms of the rows, for an answer from a factorisation
_STALE = 3.0  # times the pace of a new preconditioner, at which an old one is made anew
_MULTIGRID = {
    "pc_gamg_threshold": 0.0,
    "pc_gamg_aggressive_coarsening": 1,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "pbjacobi",
    "mg_levels_ksp_max_it": 2,
}


class Displacements:
    """The vectors that have the components of a displacement at each node of a side, in turn.

    Attributes:
        components: for each axis, the matrix that gives that component as a nodal array.
        masses: for each entry, the weight of its node.
    """

    def __init__(self, grid: Discretisation, side: int) -> None:
        self.grid, self.side, self.site = grid, side, grid.sides[side]
        self.width = width = grid.domain.dimension
        self.size, self.masses = width * len(self.site.nodes), self.site.weights.repeat(width)
        numbers = np.full((grid.nodes.size, width), -1)
        numbers[self.site.nodes] = global_range(grid.comm, self.size).reshape(-1, width)
        self.components = [Operator.selection(grid.comm, own, self.size) for own in numbers.T]

    def strain(self, stencil: Stencil, pairs: Sequence[tuple[int, int]]) -> Operator:
        """The matrix that gives some components at a stencil's points, one after another.

        A shear is doubled. Along an axis that the mesh lacks, the strain is that of a hoop, u/x.
        Each is the exact mean over a cell of the whole body, so a uniform stress is in balance.
        """

        def rows(i: int, j: int) -> sparse.csr_array:
            slope, axis = (stencil.slopes[j], i) if i < self.width else (stencil.hoop, 0)
            assert slope is not None
            return Operator(slope.matrix.matMult(self.components[axis].matrix)).rows()

        found = sparse.vstack([rows(i, j) + rows(j, i) if i != j else rows(i, i) for i, j in pairs])
        found, comm = found.tocoo(), self.grid.comm
        numbers = global_range(comm, found.shape[0])[found.row]
        return Operator.from_entries(
            comm, (found.shape[0], self.size), numbers, found.col, found.data
        )

    def motions(self, only_allowed: bool = False) -> Array:
        """The shifts and the turns, as rows, or just those that symmetry and periods allow."""
        grid, width, found = self.grid, self.width, []
        bounds = np.array([extent(grid.comm, row) for row in self.site.points])
        places = (self.site.points - bounds.mean(axis=1)[:, None]) / np.ptp(bounds, axis=1).max()
        is_round = only_allowed and bool(grid.weight.power)
        for axis in range(is_round, width):
            found.append(np.tile(np.eye(width)[axis], len(self.site.nodes)))
        for a, b in itertools.combinations(range(width), 2):
            if not (is_round or (only_allowed and {a, b} & {*grid.periodic_axes})):
                turn = np.zeros((len(self.site.nodes), width))
                turn[:, a], turn[:, b] = -places[b], places[a]
                found.append(turn.ravel())
        return np.reshape(found, (len(found), self.size))

    def rigid(self, is_fixed: Mask) -> Array:
        """The motions of each piece that no fixed entry prevents, orthonormal by the `masses`."""
        comm, motions, found = self.grid.comm, self.motions(only_allowed=True), []
        pieces = self.grid.pieces[self.side].repeat(self.width)
        for piece in sorted({*np.concatenate(comm.allgather(np.unique(pieces))).tolist()}):
            own = motions * (pieces == piece)
            values, vectors = np.linalg.eigh(_gram(self, own, is_fixed))
            own = vectors[:, values <= 1e-12 * values.max(initial=0)].T @ own
            found += [*np.linalg.solve(np.linalg.cholesky(_gram(self, own, self.masses)), own)]
        return np.reshape(found, (len(found), self.size))

    def pins(self, rigid: Array) -> Mask:
        """As few entries as prevent some motions, chosen by Gaussian elimination with pivoting."""
        comm, rest, found = self.grid.comm, rigid.copy(), np.zeros(self.size, dtype=bool)
        ids = (self.width * self.grid.nodes.ids[self.site.nodes, None] + range(self.width)).ravel()
        for i, row in enumerate(rest):
            is_large = np.abs(row) >= 0.999 * largest(comm, np.abs(row).max(initial=0))[0]
            pin = ids == -largest(comm, -ids[is_large].min(initial=1 << 52))[0]
            values = summed(comm, rest[:, pin].sum(axis=1))
            rest[i + 1 :] -= np.outer(values[i + 1 :] / values[i], row)
            found |= pin
        return found


def _gram(space: Displacements, rows: Array, weights: Array | Mask) -> np.ndarray:
    return inner_products(space.grid.comm, rows * weights, rows)


class StaticSolver:
    """Solves K u = f, where some entries of u are 0, by factors or by multigrid.

    If K changes, the old factors or cycles precondition the method of conjugate gradients, until
    that has become slow.

    Attributes:
        solves, iterations: how many there have been.
    """

    def __init__(self, space: Displacements, is_held: Mask) -> None:
        self._space, self._comm, self._is_free = space, space.grid.comm, (~is_held).astype(float)
        self.solves = self.iterations = 0
        self.is_direct = True
        self._base: Operator | None = None
        self.choose("auto")

    def choose(self, method: str) -> None:
        """Use "direct" factors or "iterative" multigrid from now on, or for "auto" the quicker."""
        is_small = self._space.grid.nodes.count <= _FACTORED_UP_TO[self._space.width]
        is_direct = method == "direct" or (method == "auto" and is_small) or self._space.width == 1
        if is_direct != self.is_direct:
            self.is_direct, self._base = is_direct, None

    def held(self, matrix: PETSc.Mat) -> Operator:
        """A copy of K in which each held entry has a row and a column of its own."""
        result = scaled(matrix.copy(), self._is_free, self._is_free)
        result.setDiagonal(matrix.getDiagonal())
        result.setBlockSize(self._space.width)
        result.setOption(PETSc.Mat.Option.SPD, True)
        return Operator(result)

    def _prepare(self, operator: Operator) -> None:
        self._base, self._first_pace = operator, 0.0
        self._sizes = np.abs(operator.diagonal())
        self._ksp = ksp = krylov(operator.matrix, "cg", 0.0, 500, "gamg")
        ksp.setOptionsPrefix("elastic_")
        database, ours = PETSc.Options("elastic_"), {}
        if self.is_direct:
            ksp.getPC().setType("cholesky")
            # PETSc's own factors are twice as quick to apply, and in 3D far slower to make.
            alone = "cholmod" if self._space.width == 3 else "petsc"
            ksp.getPC().setFactorSolverType(kind := alone if self._comm.size == 1 else "mumps")
            if kind == "petsc":
                ksp.getPC().setFactorOrdering("nd")
            ksp.getPC().setFactorPivot(zeropivot=1e-290)
        else:
            motions = self._space.motions() * self._is_free
            values, vectors = np.linalg.eigh(_gram(self._space, motions, self._is_free))
            is_kept = values > 1e-10 * values.max()
            basis = (vectors[:, is_kept] / np.sqrt(values[is_kept])).T @ motions
            modes = [wrap(row, self._comm).copy() for row in basis]
            operator.matrix.setNearNullSpace(PETSc.NullSpace().create(False, modes, self._comm))
            ours = {name: value for name, value in _MULTIGRID.items() if not database.hasName(name)}
        for name, value in ours.items():
            database[name] = value
        ksp.setFromOptions()
        ksp.setUp()
        for name in ours:
            database.delValue(name)
        renew_sigterm_handler()
        ksp.getPC().setReusePreconditioner(True)

    def _iterated(self, operator: Operator, right: Array, reduction: float) -> Array | None:
        """The answer, or None if the preconditioner has failed or has become too slow."""
        ksp, x, is_stale = self._ksp, np.zeros(len(right)), operator is not self._base
        ksp.setOperators(operator.matrix, self._base.matrix if self._base else None)
        digits = -np.log10(reduction)
        most = int(_STALE * self._first_pace * digits) + 3 if is_stale else 500
        ksp.setTolerances(rtol=reduction, max_it=most)
        ksp.solve(wrap(right, self._comm), wrap(x, self._comm))
        self.iterations += ksp.getIterationNumber()
        if not is_stale:
            self._first_pace = ksp.getIterationNumber() / digits
        return x if ksp.getConvergedReason() > 0 else None

    def _factored(self, operator: Operator, right: Array) -> Array | None:
        """The answer from the operator's own factors, if it passes its check."""
        x, self._first_pace = np.zeros(len(right)), 0.3
        self._ksp.getPC().apply(wrap(right, self._comm), wrap(x, self._comm))
        own = np.abs(operator @ x - right).sum(), self._sizes @ np.abs(x)
        gap, terms = summed(self._comm, own)
        return x if gap <= _RESIDUAL * terms < np.inf else None

    def solve(self, operator: Operator, right: Array, reduction: float) -> Array:
        """Solve with a `held` matrix. An iteration may stop at this reduction of its error."""
        right, self.solves = right * self._is_free, self.solves + 1
        if not np.isfinite(total(self._comm, right.sum())):
            raise SolveFailure("a value was not finite")
        if not anywhere(self._comm, right.any()):
            return right
        is_stale = self._base is not None and operator is not self._base
        if is_stale and (x := self._iterated(operator, right, reduction)) is not None:
            return x
        if operator is not self._base:
            self._prepare(operator)
        x = (
            self._factored(operator, right)
            if self.is_direct
            else self._iterated(operator, right, reduction)
        )
        if x is None:
            self._base = None
            raise SolveFailure("the elastic body has no equilibrium", is_explained=True)
        return x
