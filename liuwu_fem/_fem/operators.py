"""PETSc's matrices, acting on each rank's NumPy arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from .._base.arrays import Array, Indices
from .._base.parallel import anywhere, largest


class Operator:
    """A distributed sparse matrix: `operator @ x`, and `y @ operator` for its transpose."""

    __array_ufunc__ = None  # so that NumPy leaves `y @ operator` to this class

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self.shape: tuple[int, int] = matrix.getLocalSize()

    @functools.cached_property
    def _vectors(self) -> list[PETSc.Vec]:
        """For the columns and the rows. Other arrays take the place of their own, which is idle."""
        own = np.empty(max(self.shape))
        sizes = zip(self.shape[::-1], self.matrix.getSize()[::-1], strict=True)
        return [PETSc.Vec().createWithArray(own[: s[0]], s, comm=self.matrix.comm) for s in sizes]

    @property
    def is_empty(self) -> bool:
        return not self.matrix.getInfo()["nz_used"]

    @classmethod
    def from_csr(cls, comm: MPI.Comm, rows: sparse.csr_array, width: int) -> Operator:
        """The matrix with this rank's rows, in global columns. The rank has `width` of those."""
        arrays = (
            *(own.astype(PETSc.IntType, copy=False) for own in (rows.indptr, rows.indices)),
            rows.data,
        )
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes([(rows.shape[0], None), (width, None)])
        matrix.setType("aij")
        matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
        matrix.setPreallocationCSR(arrays)
        return cls(matrix)

    @classmethod
    def from_entries(
        cls,
        comm: MPI.Comm,
        shape: tuple[int, int],
        rows: Indices,
        columns: Indices,
        values: ArrayLike = 1.0,
    ) -> Operator:
        """Make a matrix from its local shape, and from entries with global indices.

        Repeated entries add up, and one with a negative index is ignored. `setValuesCOO` can then
        give it other values, in the same order.
        """
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes([(size, None) for size in shape])
        matrix.setType("aij")
        # Empty rows would pass for rows of one pattern, and a product would then visit them all.
        matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        entries = np.broadcast_to(values, rows.shape).astype(float)
        matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT)
        return cls(matrix)

    @classmethod
    def summing(
        cls, comm: MPI.Comm, shape: tuple[int, int], rows: Indices, columns: Indices, values: Array
    ) -> Operator:
        """The same for a matrix that keeps its values, with much less time and memory."""
        sizes, others = np.array(comm.allgather(shape)), None
        first, width = sizes[: comm.rank, 0].sum(), int(sizes[:, 1].sum())
        if not (is_own := (rows >= first) & (rows < first + shape[0]) & (columns >= 0)).all():
            others = rows[~is_own], columns[~is_own], values[~is_own]
            rows, columns, values = rows[is_own], columns[is_own], values[is_own]
        own = sparse.csr_array(
            (values, (rows - int(first) if first else rows, columns)), (shape[0], width)
        )
        del rows, columns, values, is_own
        matrix = cls.from_csr(comm, own, shape[1]).matrix
        if anywhere(comm, others is not None and (np.minimum(*others[:2]) >= 0).any()):
            none = np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0)
            sent = cls.from_entries(comm, shape, *(others or none)).matrix
            matrix.axpy(1.0, sent, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return cls(matrix)

    @classmethod
    def selection(cls, comm: MPI.Comm, columns: Indices, size: int, value: float = 1.0) -> Operator:
        """The matrix that picks some entries of a vector, of which this rank has `size`."""
        kept = columns[has_any := columns >= 0]
        entries = np.full(len(kept), float(value)), kept, np.append(0, np.cumsum(has_any))
        return cls.from_csr(
            comm, sparse.csr_array(entries, (len(columns), comm.allreduce(size))), size
        )

    @classmethod
    def from_rows(
        cls, comm: MPI.Comm, rows: sparse.csr_array, columns: Indices, size: int
    ) -> Operator:
        """The matrix with this rank's rows, whose columns have these global numbers."""
        own = global_range(comm, rows.shape[0]).repeat(np.diff(rows.indptr))
        return cls.from_entries(comm, (rows.shape[0], size), own, columns[rows.indices], rows.data)

    def _apply(
        self, method: Callable[[PETSc.Vec, PETSc.Vec], None], right: Array, left: Array
    ) -> None:
        columns, rows = self._vectors
        columns.placeArray(right)
        rows.placeArray(left)
        method(columns, rows)
        columns.resetArray()
        rows.resetArray()

    def __matmul__(self, x: Array) -> Array:
        self._apply(
            self.matrix.mult, np.require(x, float, ["C", "W"]), result := np.empty(self.shape[0])
        )
        return result

    def __rmatmul__(self, y: Array) -> Array:
        result, transposed = np.empty(self.shape[1]), self.matrix.multTranspose
        self._apply(
            lambda right, left: transposed(left, right), result, np.require(y, float, ["C", "W"])
        )
        return result

    def add_product(self, x: Array, total: Array) -> None:
        """Add `self @ x` to `total`, with no copies. Both must be contiguous."""
        self._apply(lambda right, left: self.matrix.multAdd(right, left, left), x, total)

    def rows(self) -> sparse.csr_array:
        """This rank's rows, with the global numbers of their columns."""
        pointers, columns, values = self.matrix.getValuesCSR()
        shape = self.matrix.getLocalSize()[0], self.matrix.getSize()[1]
        return sparse.csr_array((values, columns, pointers), shape)

    def absolute(self, power: int = 1) -> Operator:
        """The matrix of the absolute values of the entries, or of a power of those."""
        pointers, columns, values = self.matrix.getValuesCSR()
        csr, comm = (pointers, columns, np.abs(values) ** power), self.matrix.comm
        return Operator(PETSc.Mat().createAIJ(self.matrix.getSizes(), csr=csr, comm=comm))

    def projected(self, basis: PETSc.Mat) -> PETSc.Mat:
        """The Galerkin product with a matrix on both sides."""
        return self.matrix.ptap(basis)

    def diagonal(self) -> Array:
        self.matrix.getDiagonal(wrap(result := np.zeros(self.shape[0]), self.matrix.comm))
        return result


def matrix_sum(matrices: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """A new matrix, whose pattern is the union of theirs."""
    result = matrices[0].copy()
    for matrix in matrices[1:]:
        result.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return result


def scaled(matrix: PETSc.Mat, rows: ArrayLike, columns: ArrayLike | None = None) -> PETSc.Mat:
    """Multiply a matrix's rows, and perhaps its columns, by factors in place, and return it."""
    right = None if columns is None else wrap(np.array(columns, float), matrix.comm)
    matrix.diagonalScale(wrap(np.array(rows, float), matrix.comm), right)
    return matrix


def krylov(
    matrix: PETSc.Mat, method: str, reduction: float, most: int, pc: str = "jacobi"
) -> PETSc.KSP:
    """A Krylov solver that stops at a reduction of the residual, or after the `most` iterations."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType(method)
    ksp.getPC().setType(pc)
    ksp.setTolerances(rtol=reduction, atol=0.0, max_it=most)
    return ksp


def wrap(array: Array, comm: MPI.Comm) -> PETSc.Vec:
    """A PETSc vector that shares the memory of `array`."""
    return PETSc.Vec().createWithArray(array, size=(len(array), None), comm=comm)


def global_range(comm: MPI.Comm, size: int) -> Indices:
    """The global indices of this rank's `size` entries."""
    return np.arange(size) + sum(comm.allgather(size)[: comm.rank])


def _components(count: int, one: Indices, other: Indices) -> tuple[int, Indices]:
    """For a graph's edges: the number of its components, and that of each of its vertices.

    In each round every tree joins its lowest neighbour, as in the method of Shiloach and Vishkin.
    SciPy would do it as well, but importing it takes as long as setting up a small case.
    """
    roots = np.arange(count, dtype=one.dtype)
    while len(one):
        np.minimum.at(roots, np.maximum(one, other), np.minimum(one, other))
        while ((above := roots[roots]) != roots).any():
            roots = above
        one, other = roots[one], roots[other]
        one, other = one[apart := one != other], other[apart]
    is_root = roots == np.arange(count)
    return int(is_root.sum()), (np.cumsum(is_root) - 1)[roots]


def connected_pieces(comm: MPI.Comm, matrix: PETSc.Mat, ids: Indices) -> tuple[int, Indices]:
    """The number of connected pieces of a symmetric matrix's graph, and each local row's piece.

    The pieces come in the order of their rows' least `ids`, whatever the partition.
    """
    pointers, columns, _ = matrix.getValuesCSR()
    start, end = matrix.getOwnershipRange()
    rows = np.arange(start, end, dtype=columns.dtype).repeat(np.diff(pointers))
    own = np.flatnonzero((start <= columns) & (columns < rows))
    count, labels = _components(end - start, rows[own] - start, columns[own] - start)
    labels = global_range(comm, count)[labels]

    # Only the joins between ranks' pieces are shared.
    remote = np.flatnonzero((columns < start) | (columns >= end))
    mine, theirs = labels.astype(float), np.zeros(len(remote))
    source, target = wrap(mine, comm), wrap(theirs, MPI.COMM_SELF)
    wanted = PETSc.IS().createGeneral(columns[remote], comm=MPI.COMM_SELF)
    PETSc.Scatter().create(source, wanted, target, None).scatter(source, target)
    joins = np.unique(np.stack([labels[rows[remote] - start], theirs.astype(int)]), axis=1)
    joins, count = np.hstack(comm.allgather(joins)), comm.allreduce(count)
    count, merged = _components(count, *joins)
    labels, least = merged[labels], np.full(count, np.inf)
    np.minimum.at(least, labels, ids.astype(float))
    return count, np.argsort(np.argsort(-largest(comm, -least)))[labels]
