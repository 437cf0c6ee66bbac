"""The direct solver: sparse factorisations, and the checks that each answer must pass."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._base.arrays import Array, Indices, listed
from .._base.errors import RunError, SolveFailure
from .._base.parallel import anywhere, summed, together
from .._base.signals import renew_sigterm_handler, retry_after_sigterm
from .._fem.operators import Operator, global_range, scaled, wrap
from .._problem.audit import block_sizes
from .._problem.jacobian import Held, Jacobian, Nodal
from .._problem.space import MixedSpace
from .._symbolic import random
from .linear import Accuracy, LinearSolver, Options

# What MUMPS reports in INFOG(1) when it cannot get memory, and when its workspace is too small.
_NO_MEMORY, _NO_WORKSPACE = (-5, -7, -13, -19), (-8, -9, -11, -14, -15, -17, -20)
_RESIDUAL = 1e-9  # of the terms of its row
_SAMPLE = slice(None, None, 31)  # of the unknowns, from which the size of the terms is estimated
_REFINEMENTS = 6  # which mend the cancellation that a general mass brings to a very short stage
_PATIENCE = 3  # factorisations in a row that fail without pivoting, before it is no longer tried


class AssembledJacobian:
    """Holds the matrix. Its pattern is found again only if a block has gained entries.

    Attributes:
        matrix, sizes: the last Jacobian, and the sizes of the terms of each of its entries.
        version: counts the patterns.
    """

    matrix: Operator
    sizes: Operator

    def __init__(self, unknowns: MixedSpace) -> None:
        self._unknowns, self._comm = unknowns, unknowns.comm
        self._own = global_range(self._comm, unknowns.size)
        self._counts: list[int] = []
        self.version = 0

    def _in_x(self, columns: Indices, span: slice) -> Indices:
        """Convert global numbers within a stretch of x to global numbers in all of x."""
        firsts = np.array(
            self._comm.allgather((self._unknowns.size, span.start, span.stop - span.start))
        )
        in_x, in_span = (np.cumsum(counts) - counts for counts in (firsts[:, 0], firsts[:, 2]))
        rank = np.searchsorted(in_span, columns, side="right") - 1
        return np.asarray(columns + (in_x + firsts[:, 1] - in_span)[rank])

    def _pattern(self, jacobian: Jacobian) -> tuple[Indices, Indices]:
        unknowns, own = self._unknowns, self._own
        balances, fields, _ = unknowns.pairs()
        has_potential, balances = fields < unknowns.y.start, own[unknowns.y][balances]
        rows = [balances, own[fields[has_potential]], own]
        columns = [own[fields], balances[has_potential], own]
        if held := jacobian.held:
            rows.append(own[held.rows])
            columns.append(own[held.columns])
        for block in jacobian.blocks:
            if isinstance(block, Nodal):
                rows.append(own[listed(block.rows)])
                columns.append(own[listed(block.columns)])
            else:
                pointers, indices, _ = block.operator.matrix.getValuesCSR()
                row_span, column_span = jacobian.spans(block.role)
                rows.append(np.repeat(own[row_span], np.diff(pointers)))
                columns.append(self._in_x(indices, column_span))
        return np.concatenate(rows), np.concatenate(columns)

    def load(self, jacobian: Jacobian) -> None:
        unknowns, (_, fields, b) = jacobian.unknowns, jacobian.unknowns.pairs()
        capacities, held = unknowns.pairs(unknowns.storage)[2], jacobian.held
        parts = [
            -jacobian.shift * capacities,
            -b[fields < unknowns.y.start],
            np.zeros(unknowns.size),
        ]
        parts += [np.zeros(len(held.rows))] if held else []
        for block in jacobian.blocks:
            own = (
                block.values
                if isinstance(block, Nodal)
                else block.operator.matrix.getValuesCSR()[2]
            )
            parts.append(jacobian.factor(block.role) * own)
        values, counts = np.concatenate(parts), [len(part) for part in parts]
        if anywhere(self._comm, counts != self._counts):
            shape, self._counts = (unknowns.size, unknowns.size), counts
            self.matrix = Operator.from_entries(self._comm, shape, *self._pattern(jacobian))
            self.sizes = Operator(self.matrix.matrix.copy())
            self.version += 1
        self.matrix.matrix.setValuesCOO(np.abs(values), PETSc.InsertMode.INSERT)
        self.matrix.matrix.copy(self.sizes.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.matrix.matrix.setValuesCOO(values, PETSc.InsertMode.INSERT)
        if held:
            self._hold(held)

    def _hold(self, held: Held) -> None:
        """Clear the held rows and columns, and give each of those rows a 1 in its own column."""
        size, own = self._unknowns.size, self._own
        is_kept, is_free = np.ones((2, size))
        is_kept[held.rows] = is_free[held.columns] = 0.0
        ones = Operator.from_entries(self._comm, (size, size), own[held.rows], own[held.columns])
        for operator in (self.matrix, self.sizes):
            matrix = scaled(operator.matrix, is_kept, is_free)
            matrix.axpy(1.0, ones.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)


def _factorisation(comm: MPI.Comm, package: str, symmetric: bool) -> PETSc.KSP:
    ksp = PETSc.KSP().create(comm)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky" if symmetric else "lu")
    ksp.getPC().setFactorSolverType(package)
    return ksp


class Mumps:
    """A factorisation by MUMPS, which scales to many ranks and can pivot."""

    def __init__(
        self, comm: MPI.Comm, options: Options, symmetric: bool, pivots: bool, hasty: bool = False
    ) -> None:
        """With `hasty`, it orders by minimum fill, which is quicker for a small 2D mesh."""
        self._comm, self._options, self._symmetric, self._pivots = comm, options, symmetric, pivots
        self._ksp = _factorisation(comm, "mumps", symmetric)
        self._version = 0
        # With pivoting, a tiny τ delays so many pivots that the workspace runs out.
        self._settings = {
            "mat_mumps_cntl_1": 0.01 * pivots,
            "mat_mumps_icntl_14": 30 + 270 * pivots,
        } | ({"mat_mumps_icntl_7": 2} if hasty else {})

    def factor(self, matrix: PETSc.Mat, version: int) -> None:
        """The pattern is analysed again only if its `version` is new."""
        with self._options.applied(self._settings):
            if version != self._version:
                self._version = version
                matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
                matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
                self._ksp.reset()
                self._ksp.setOperators(matrix)
                self._ksp.setFromOptions()
            self._ksp.getPC().setUp()
        renew_sigterm_handler()
        pc = self._ksp.getPC()
        is_mumps = pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps"
        code = pc.getFactorMatrix().getMumpsInfog(1) if is_mumps else 0
        if code in _NO_MEMORY or (self._pivots and code in _NO_WORKSPACE):
            raise RunError(
                f"the direct solver ran out of memory (MUMPS reports INFOG(1) = {code}). Set "
                'solver.method = "iterative", or use more machines.'
            )

    def solve(self, right: Array) -> Array:
        x = np.zeros_like(right)
        vectors = wrap(right, self._comm), wrap(x, self._comm)
        self._ksp.solve(*vectors)
        for vector in vectors:
            vector.destroy()
        return x if self._ksp.getConvergedReason() > 0 else x + np.nan


def _index_set(indices: Indices) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=MPI.COMM_SELF)


def _groups(unknowns: MixedSpace) -> tuple[Indices, Indices]:
    """For each entry of x, its node, and its field's number with its potential just after it.

    The node of a global unknown is −1.
    """
    nodes, ranks = np.zeros((2, unknowns.size), dtype=int)
    number, numbers = 0, global_range(unknowns.comm, unknowns.grid.nodes.size)
    for field in unknowns.variables:
        for second, name in enumerate((field.name, *(v.potential for v in field.balances))):
            number += second > 1  # the potential of each further sector stands alone
            if name in unknowns.fields.blocks or name in unknowns.balances.blocks:
                site = unknowns.site(name)
                nodes[unknowns.at(name, site)] = -1 if field.on == "global" else numbers[site.nodes]
                ranks[unknowns.at(name, site)] = 2 * number + (second > 0)
        number += 1
    return nodes, ranks


class Gathered:
    """A factorisation on rank 0 alone, which on small meshes is several times quicker than MUMPS.

    The nodes are in nested-dissection order, with each field just before its potential: D is only
    semidefinite, and rows are never exchanged. Each such pair is a 2 × 2 block, which halves the
    time to factor and leaves a solve fewer indices to read. An unknown that is alone is then paired
    with a dummy. The global unknowns come last.
    """

    def __init__(self, unknowns: MixedSpace, options: Options, symmetric: bool) -> None:
        self._comm, self._options, self._symmetric = unknowns.comm, options, symmetric
        self._width = 1 + any(field.has_potential for field in unknowns.variables)
        self._is_root = unknowns.comm.rank == 0
        gathered = unknowns.comm.gather(_groups(unknowns))
        self._nodes, self._ranks = np.hstack(gathered or [np.empty((2, 0), dtype=int)])
        self._everything = _index_set(np.arange(len(self._nodes)))
        self._array = np.zeros(unknowns.size)
        self._vector = wrap(self._array, unknowns.comm)
        self._ksp = _factorisation(MPI.COMM_SELF, "petsc", symmetric)
        self._ksp.getPC().setFactorOrdering("natural")
        self._ksp.getPC().setFactorPivot(zeropivot=1e-290)  # a tiny τ is no zero
        self._ksp.getPC().setFactorShift("none")
        self._version = 0

    def _slots(self, rows: Indices, columns: Indices) -> Indices:
        """The row of the factored matrix that each unknown gets."""
        if not self._is_root:
            return np.empty(0, dtype=int)
        count, ends = max(self._nodes.max() + 1, 1), self._nodes[np.array([rows, columns])]
        ends = ends[:, ends.min(axis=0) >= 0] if self._nodes.min() < 0 else ends
        links = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
        links = (links + links.T).tocsr()
        csr = links.indptr.astype(PETSc.IntType), links.indices.astype(PETSc.IntType), links.data
        graph = PETSc.Mat().createAIJ(links.shape, csr=csr, comm=MPI.COMM_SELF)
        method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        order = retry_after_sigterm(lambda: graph.getOrdering(method)[0].indices)
        position = np.append(np.argsort(order), count)[self._nodes]
        keys = position * (self._ranks.max() // 2 + 1) * 2 + self._ranks
        if self._width == 1:
            return np.unique(keys, return_inverse=True)[1]
        return 2 * np.unique(keys // 2, return_inverse=True)[1] + keys % 2

    def _arrange(self, pointers: Indices, columns: Indices) -> None:
        """Find the padded pattern, and the source of each value in (0, 1, *the gathered values)."""
        rows = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
        slots, width = self._slots(rows, columns), self._width
        size = (slots.max(initial=-1) // width + 1) * width
        self._right, self._x = (PETSc.Vec().createSeq(size, comm=MPI.COMM_SELF) for _ in range(2))
        self._scatter = PETSc.Scatter().create(
            self._vector, self._everything, self._right, _index_set(slots)
        )
        if self._is_root:
            dummies = np.setdiff1d(np.arange(size), slots)
            rows, columns = (np.concatenate([slots[i], dummies]) for i in (rows, columns))
            sources = np.concatenate([2 + np.arange(pointers[-1]), np.ones_like(dummies)])
            kept = columns // width >= rows // width if self._symmetric else slice(None)
            entries = sources[kept], (rows[kept], columns[kept])
            blocks = sparse.csr_array(entries, (size, size)).tobsr((width, width))
            blocks.sort_indices()
            self._pattern = (
                blocks.indptr.astype(PETSc.IntType),
                blocks.indices.astype(PETSc.IntType),
            )
            self._sources = blocks.data.ravel()

    def _load(self, values: Array, is_new: bool) -> None:
        csr = *self._pattern, np.concatenate([[0.0, 1.0], values])[self._sources]
        if is_new:
            create = PETSc.Mat().createSBAIJ if self._symmetric else PETSc.Mat().createBAIJ
            self._matrix = create(self._x.size, self._width, csr=csr, comm=MPI.COMM_SELF)
            self._ksp.reset()
            self._ksp.setOperators(self._matrix)
            self._ksp.setFromOptions()
        else:
            self._matrix.setValuesBlockedCSR(*csr)
            self._matrix.assemble()

    def factor(self, matrix: PETSc.Mat, version: int) -> None:
        if self._comm.size > 1:
            (matrix,) = matrix.createSubMatrices([self._everything])
        pointers, columns, values = matrix.getValuesCSR()
        if is_new := version != self._version:
            self._version = version
            self._arrange(pointers, columns)
        with together(self._comm), self._options.applied():
            if self._is_root:
                self._load(values, is_new)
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
        matrix, sizes, u = self._assembled.matrix, self._assembled.sizes, self._unknowns.u
        if anywhere(self._comm, not np.isfinite(x).all()):
            return False
        # At a tiny τ, d is the small difference of terms as large as right / diagonal.
        scales, diagonal = np.abs(x), sizes.diagonal()[u]
        scales[u] += 1e-4 * np.abs(right[u]) / np.where(diagonal > 0, diagonal, np.inf)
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

    def _refined(self, jacobian: Jacobian, right: Array) -> Array | None:
        """An answer that passes its check. With the plain mass, one that fails is not refined."""
        x, unknowns = self._factors.solve(right), self._unknowns
        is_plain = unknowns.C is unknowns.B and not (jacobian.held or jacobian.mass.blocks)
        for _ in range(0 if is_plain else _REFINEMENTS):
            if self._passes(x, right):
                return x
            x = x + self._factors.solve(right - self._assembled.matrix @ x)
        return x if self._passes(x, right) else None

    def _solve(
        self, jacobian: Jacobian, right: Array, accuracy: Accuracy, guess: Array | None
    ) -> Array:
        if jacobian.held:
            right[jacobian.held.rows] = 0.0  # in a copy
        if (x := self._refined(jacobian, right)) is not None:
            return x
        if self._factors is not self._pivoting:
            self._pivoting = self._pivoting or Mumps(
                self._comm, self.options, self._symmetric, pivots=True
            )
            self._factors = self._pivoting
            self._factors.factor(self._assembled.matrix.matrix, self._assembled.version)
            if (x := self._refined(jacobian, right)) is not None:
                return x
        raise SolveFailure("the matrix is singular to working precision")
