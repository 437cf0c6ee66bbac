"""The matrix of a compiled form on this rank's cells. PETSc later adds up the rows of ghosts."""

import numpy as np
from dolfinx import fem, la

from .._base.arrays import Array, Indices

_MOST_GROWTHS = 2  # of a pattern, before it takes every entry: each costs a new analysis


def _zeros(form: fem.Form, spanning: Indices | None) -> la.MatrixCSR:
    """A matrix for the form. Its pattern is found from the `spanning` cells, if they are given."""
    if spanning is not None:
        no_kernel = {fem.IntegralType.cell: [(0, 0, spanning, np.empty(0, dtype=np.int8))]}
        make = fem.form_cpp_class(np.float64)
        form = fem.Form(make(form.function_spaces, no_kernel, [], [], False, [], form.mesh))
    return fem.create_matrix(form)


class LocalMatrix:
    """A matrix that stores only the entries that have ever been more than rounding.

    On a grid of right triangles the others are 2 entries in 7, and on one of tetrahedra 8 in 15.

    Attributes:
        counts, columns, values: the number of entries in each row, and their columns and values.
    """

    counts: Indices
    columns: Indices
    values: Array

    def __init__(self, form: fem.Form, spanning: Indices | None, is_fixed: bool = False) -> None:
        """A form that `is_fixed` depends on the mesh alone, so it is assembled only once."""
        self.form, self._is_fixed = form, is_fixed
        self._matrix: la.MatrixCSR | None = _zeros(form, spanning)
        self._kept = np.zeros(len(self._matrix.data), dtype=bool)
        self._keep(self._matrix)
        self._growths = 0
        self._outflow: Array | None = None

    def _keep(self, matrix: la.MatrixCSR) -> None:
        self._places = np.flatnonzero(self._kept)
        self.counts = np.diff(np.searchsorted(self._places, matrix.indptr))
        self.columns = matrix.indices[self._places]

    def assemble(self) -> None:
        if (matrix := self._matrix) is None:
            return
        matrix.set_value(0.0)
        fem.assemble_matrix(matrix, self.form)
        size, counts = np.abs(matrix.data), np.diff(matrix.indptr)
        largest = np.maximum.reduceat(size, matrix.indptr[:-1][counts > 0])
        self._kept |= ~(size <= np.repeat(1e-15 * largest, counts[counts > 0]))
        if np.count_nonzero(self._kept) > len(self.columns):
            self._growths += 1
            if self._growths > _MOST_GROWTHS:
                # DOLFINx adds columns for other ranks' cells, which this rank never fills.
                nodes = self.form.function_spaces[1].dofmap.index_map
                self._kept |= matrix.indices < nodes.size_local + nodes.num_ghosts
            self._keep(matrix)
        self.values, self._outflow = matrix.data[self._places], None
        if self._is_fixed:
            self._matrix = None
            del self._kept, self._places

    def outflow(self) -> Array:
        """Minus the sum of each row, without its diagonal entry."""
        if self._outflow is None:
            rows = np.arange(len(self.counts), dtype=np.int32).repeat(self.counts)
            others = np.where(self.columns != rows, self.values, 0)
            starts = (np.cumsum(self.counts) - self.counts)[self.counts > 0]
            self._outflow = np.zeros(len(self.counts))
            self._outflow[self.counts > 0] = -np.add.reduceat(others, starts)
        return self._outflow
