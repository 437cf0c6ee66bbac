"""A matrix whose blocks are multiples of one matrix on the nodes, and which need not be stored."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .._base.arrays import Array, pieces
from .layout import Layout
from .operators import Operator, global_range, matrix_sum


class Multiple(NamedTuple):
    """A block, by the names of the blocks of its rows and of its columns."""

    row: str
    column: str
    factor: float


class Multiples(Operator):
    """An explicit run never asks for its `matrix`, so all its fields share one Laplacian."""

    def __init__(
        self, nodal: Operator, rows: Layout, columns: Layout, blocks: Sequence[Multiple]
    ) -> None:
        self._nodal, self._layouts, self._blocks = nodal, (rows, columns), blocks
        self._places = [(rows.blocks[i], columns.blocks[j], factor) for i, j, factor in blocks]
        self.shape = rows.size, columns.size

    @functools.cached_property
    def matrix(self) -> PETSc.Mat:
        """Every rank must ask for it."""
        return Operator.from_csr(self._layouts[0].comm, self.rows(), self.shape[1]).matrix

    @property
    def is_empty(self) -> bool:
        return self._nodal.is_empty or not any(block.factor for block in self._blocks)

    def add_product(self, x: Array, total: Array) -> None:
        for rows, columns, factor in self._places:
            own, into = self._nodal @ x[columns], total[rows]
            for part in pieces(len(own)):
                into[part] += factor * own[part]

    def __matmul__(self, x: Array) -> Array:
        self.add_product(x, result := np.zeros(self.shape[0]))
        return result

    def __rmatmul__(self, y: Array) -> Array:
        result = np.zeros(self.shape[1])
        for rows, columns, factor in self._places:
            result[columns] += factor * (y[rows] @ self._nodal)
        return result

    def projected(self, basis: PETSc.Mat) -> PETSc.Mat:
        comm, products = self._layouts[0].comm, []
        numbers = global_range(comm, self.shape[0]).astype(PETSc.IntType)
        for *blocks, factor in self._places:
            sets = (PETSc.IS().createGeneral(numbers[block], comm=comm) for block in blocks)
            left, right = map(basis.createSubMatrix, sets)
            products.append(left.transposeMatMult(self._nodal.matrix).matMult(right) * factor)
        return matrix_sum(products)

    def diagonal(self) -> Array:
        result = np.zeros(self.shape[0])
        for rows, columns, factor in self._places:
            result[rows] += factor * self._nodal.diagonal() * (rows == columns)
        return result

    def rows(self) -> sparse.csr_array:
        """Every rank must ask for them."""
        comm, found = self._layouts[0].comm, []
        counts, sizes = np.array(comm.allgather((self._nodal.shape[1], self.shape[1]))).T
        for rows, columns, factor in self._places:
            own = self._nodal.rows()
            own.data *= factor
            # A rank's share of a block follows its share of the earlier blocks.
            shifts = np.cumsum(sizes - counts) - (sizes - counts) + comm.allgather(columns.start)
            ranks = np.searchsorted(counts.cumsum(), own.indices, "right") if comm.size > 1 else 0
            own.indices += shifts.astype(own.indices.dtype)[ranks]
            pointers = np.pad(own.indptr, (rows.start, self.shape[0] - rows.stop), "edge")
            found.append(
                sparse.csr_array((own.data, own.indices, pointers), (self.shape[0], sizes.sum()))
            )
        return sum(found[1:], found[0])
