"""Direct solvers: PETSc's own Cholesky on one rank, or MUMPS on all."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._arrays import Array, Indices
from .._parallel import anywhere, largest, together
from .._space.operators import global_range, wrap
from .linear import LinearSolver, SolveFailure
from .options import Options
from .system import System


def _factorisation(comm: MPI.Comm, package: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(comm)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType(package)
    return ksp


class _Mumps:
    """Scales to many ranks, and pivots if asked to."""

    def __init__(self, system: System, options: Options, pivots: bool) -> None:
        self._comm, self._options = system.comm, options
        self._ksp = _factorisation(system.comm, "mumps")
        self._entries = -1
        # With pivoting, a tiny τ delays so many pivots that the workspace runs out.
        self._settings = {
            "mat_mumps_cntl_1": 0.01 * pivots,
            "mat_mumps_icntl_14": 30 + 270 * pivots,
        }

    def factor(self, matrix: PETSc.Mat) -> None:
        with self._options.applied(self._settings):
            if (entries := matrix.getInfo()["nz_used"]) != self._entries:
                self._entries, self._matrix = entries, matrix
                self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
                self._ksp.reset()
                self._ksp.setOperators(self._matrix)
                self._ksp.setFromOptions()
            else:
                matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._ksp.getPC().setUp()

    def solve(self, right: Array) -> Array:
        x = np.zeros_like(right)
        vectors = wrap(right, self._comm), wrap(x, self._comm)
        self._ksp.solve(*vectors)
        for vector in vectors:
            vector.destroy()
        return x if self._ksp.getConvergedReason() > 0 else x + np.nan


class _Gathered:
    """Rank 0 solves alone, which on small meshes is several times quicker than MUMPS on all.

    The nodes are in nested-dissection order, each with φ before μ: D is only semidefinite, and
    there is no pivoting. `blocked` makes each pair a 2 × 2 block, which halves the time to factor
    and slows the solve a little; a μΓ is then paired with a dummy unknown.
    """

    def __init__(self, system: System, options: Options, blocked: bool) -> None:
        self._comm, self._options, self._blocked = system.comm, options, blocked
        self._is_root = system.comm.rank == 0
        self._order, self._slots = self._ordering(system)
        size = self._slots[-1] + 2 - self._slots[-1] % 2 if self._is_root else 0
        self._right, self._x = (
            PETSc.Vec().createSeq(size, comm=MPI.COMM_SELF),
            PETSc.Vec().createSeq(size, comm=MPI.COMM_SELF),
        )
        self._array = np.zeros(system.size + system.w_space.size)
        self._vector = wrap(self._array, system.comm)
        sets = [_index_set(self._order), _index_set(self._slots)]
        self._scatter = PETSc.Scatter().create(self._vector, sets[0], self._right, sets[1])
        self._ksp = _factorisation(MPI.COMM_SELF, "petsc")
        self._ksp.getPC().setFactorOrdering("natural")
        self._ksp.getPC().setFactorPivot(zeropivot=1e-290)  # a tiny τ is no zero
        self._ksp.getPC().setFactorShift("none")
        self._entries = -1

    def _ordering(self, system: System) -> tuple[Indices, Indices]:
        """On rank 0: the unknowns in the order of elimination, and the row that each gets."""
        comm, n = system.comm, system.size
        owner = global_range(comm, n)[np.concatenate([np.arange(n), system.w_space.nodes])]
        owners = comm.gather(owner)
        everything = _index_set(np.arange(system.nodes.count * self._is_root))
        (graph,) = system.A.matrix.createSubMatrices([everything])
        if owners is None:
            return np.empty(0, dtype=int), np.empty(0, dtype=int)
        method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        position = np.argsort(graph.getOrdering(method)[0].indices)
        owner = position[np.concatenate(owners)]
        order = np.argsort(owner, kind="stable")
        is_third = np.zeros(len(order), dtype=bool)
        is_third[2:] = owner[order][2:] == owner[order][:-2]
        return order, np.arange(len(order)) + np.cumsum(is_third) - is_third

    def _layout(self, pointers: Indices, columns: Indices) -> tuple[Indices, Indices, Indices]:
        """The padded pattern, and the source of each value in (0, 1, *the gathered values)."""
        size = self._x.size
        dummies = np.setdiff1d(np.arange(size), self._slots)
        rows = np.concatenate([np.repeat(self._slots, np.diff(pointers)), dummies])
        columns = np.concatenate([self._slots[columns], dummies])
        sources = np.concatenate([2 + np.arange(pointers[-1]), np.ones_like(dummies)])
        width = 2 if self._blocked else 1
        upper = columns // width >= rows // width
        entries = sources[upper], (rows[upper], columns[upper])
        blocks = sparse.csr_array(entries, (size, size)).tobsr((width, width))
        blocks.sort_indices()
        return blocks.indptr, blocks.indices, blocks.data.ravel()

    def _load(self, gathered: PETSc.Mat) -> None:
        pointers, columns, values = gathered.getValuesCSR()
        if is_new := len(values) != self._entries:  # patterns only grow, so a count tells
            self._entries, self._pattern = len(values), self._layout(pointers, columns)
        pointers, columns = (part.astype(PETSc.IntType) for part in self._pattern[:2])
        csr = pointers, columns, np.concatenate([[0.0, 1.0], values])[self._pattern[2]]
        if is_new:
            self._matrix = PETSc.Mat().createSBAIJ(
                self._x.size, 1 + self._blocked, csr=csr, comm=MPI.COMM_SELF
            )
            self._ksp.reset()
            self._ksp.setOperators(self._matrix)
            self._ksp.setFromOptions()
        else:
            self._matrix.setValuesBlockedCSR(*csr)
            self._matrix.assemble()

    def factor(self, matrix: PETSc.Mat) -> None:
        (gathered,) = matrix.createSubMatrices([_index_set(self._order)])
        with together(self._comm), self._options.applied():
            if self._is_root:
                self._load(gathered)
                self._ksp.getPC().setUp()

    def solve(self, right: Array) -> Array:
        self._array[:] = right
        self._scatter.scatter(self._vector, self._right)
        if self._is_root:
            self._ksp.solve(self._right, self._x)
            if self._ksp.getConvergedReason() <= 0:
                self._x.set(np.nan)
        self._scatter.scatter(self._x, self._vector, mode=PETSc.ScatterMode.REVERSE)
        return self._array.copy()


def _index_set(indices: Indices) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=MPI.COMM_SELF)


class Direct(LinearSolver):
    """Factors without pivoting, checks the first solve, and turns to pivoting if that fails."""

    is_exact = True

    def __init__(self, system: System, options: Options, gathered: bool, refactors: bool) -> None:
        super().__init__(system, options)
        self.name = "direct (PETSc Cholesky)" if gathered else "direct (MUMPS)"
        dimension, count = system.domain.dimension, system.nodes.count
        self.setup_cost = max(12.0, count**0.5 / 7 if dimension == 2 else count ** (2 / 3) / 6)
        self._usual = (
            _Gathered(system, options, refactors) if gathered else _Mumps(system, options, False)
        )
        self._factors = self._usual
        self._unchecked = True
        self._negated = system.B.matrix.copy()
        self._negated.scale(-1.0)
        self._transposed = self._negated.transpose(PETSc.Mat())

    def _factor(self, tau: float) -> None:
        system = self.system
        top, bottom = system.A.matrix.copy(), system.D.matrix.copy()
        top.setDiagonal(wrap(self.diagonal, system.comm), PETSc.InsertMode.ADD_VALUES)
        bottom.scale(-tau)
        blocks = [[top, self._transposed], [self._negated, bottom]]
        self._factors.factor(PETSc.Mat().createNest(blocks, comm=system.comm).convert("aij"))
        del top, bottom, blocks
        PETSc.garbage_cleanup(system.comm)

    def _prepare(self, tau: float) -> None:
        self._factors, self._unchecked = self._usual, True
        self._factor(tau)
        self.setups += 1

    def _is_solution(self, x: Array, right: Array) -> bool:
        """Whether the residual of each row is small beside the terms of that row."""
        system, n = self.system, self.system.size
        if anywhere(system.comm, not np.isfinite(x).all()):
            return False
        stiffness = system.A.diagonal() + np.abs(self.diagonal)
        # At a tiny τ, d is the small difference of terms as large as right / stiffness.
        parts = np.abs(x[:n]) + 1e-4 * np.abs(right[:n]) / stiffness, np.abs(x[n:])
        d, w = largest(system.comm, [part.max(initial=0) for part in parts])
        top = stiffness * d + np.full(len(x) - n, w) @ system.B
        terms = np.concatenate([top, system.pairing * d + self.tau * system.D.diagonal() * w])
        return not anywhere(system.comm, (np.abs(self.product(x) - right) > 1e-9 * terms).any())

    def solve(
        self, right: Array, guess: Array | None = None, error: float = 0.0, reduction: float = 0.0
    ) -> Array:
        self.solves += 1
        x = self._factors.solve(right)
        if self._unchecked and not self._is_solution(x, right):
            self._factors = _Mumps(self.system, self.options, pivots=True)
            self._factor(self.tau)
            x = self._factors.solve(right)
            if not self._is_solution(x, right):
                self.tau = 0.0
                raise SolveFailure("the matrix is singular to working precision")
        self._unchecked = False
        return x
