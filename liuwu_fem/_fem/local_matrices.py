"""The matrix of a form on this rank's cells, between its local degrees of freedom."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from .._base.arrays import Array, Indices
from .element_cells import ElementCells

_MOST_GROWTHS = 2  # of a pattern, before it takes every entry: each costs a new analysis


class LocalMatrix(ABC):
    """A matrix whose pattern may only grow. Entries that have the same place add up.

    Attributes:
        counts, columns, values: the number of entries in each row, and their columns and values.
    """

    counts: Indices
    columns: Indices
    values: Array
    _outflow: Array | None = None

    @abstractmethod
    def assemble(self) -> None:
        """Take the present values of the form's coefficients."""

    def release(self) -> None:  # noqa: B027
        """Note that the entries are not needed before the next assembly."""

    def rows(self) -> Indices:
        return np.arange(len(self.counts), dtype=np.int32).repeat(self.counts)

    def outflow(self) -> Array:
        """Minus the sum of each row, without its diagonal entry."""
        if self._outflow is None:
            others = np.where(self.columns != self.rows(), self.values, 0)
            starts = (np.cumsum(self.counts) - self.counts)[self.counts > 0]
            self._outflow = np.zeros(len(self.counts))
            self._outflow[self.counts > 0] = -np.add.reduceat(others, starts)
        return self._outflow


def _zeros(form: fem.Form, spanning: Indices | None) -> la.MatrixCSR:
    """A matrix for the form. Its pattern is found from the `spanning` cells, if they are given."""
    if spanning is not None:
        no_kernel = {fem.IntegralType.cell: [(0, 0, spanning, np.empty(0, dtype=np.int8))]}
        make = fem.form_cpp_class(np.float64)
        form = fem.Form(make(form.function_spaces, no_kernel, [], [], False, [], form.mesh))
    return fem.create_matrix(form)


class CompiledMatrix(LocalMatrix):
    """One that DOLFINx assembles. It keeps the entries that have ever been more than rounding.

    On a grid of right triangles the others are 2 entries in 7, and on one of tetrahedra 8 in 15.
    """

    def __init__(self, form: fem.Form, spanning: Indices | None, is_fixed: bool = False) -> None:
        """A form that `is_fixed` depends on the mesh alone, so it is assembled only once."""
        self.form, self._is_fixed = form, is_fixed
        self._matrix: la.MatrixCSR | None = _zeros(form, spanning)
        self._kept = np.zeros(len(self._matrix.data), dtype=bool)
        self._keep(self._matrix)
        self._growths = 0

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


class NodalMatrix(LocalMatrix):
    """A matrix between DOLFINx's coefficients, as one between the values at the nodes."""

    def __init__(self, inner: LocalMatrix, changes: Sequence[sparse.csr_array]) -> None:
        """`changes` give the coefficients from those values, for the rows and for the columns."""
        self._inner, (self._left, self._right), self._count = inner, changes, -1
        self._used: Array | None = None

    def assemble(self) -> None:
        (inner := self._inner).assemble()
        if inner.values is self._used:
            return
        self._used, shape = inner.values, (self._left.shape[0], self._right.shape[0])
        matrix = sparse.csr_array((inner.values, (inner.rows(), inner.columns)), shape)
        if len(inner.values) != self._count:
            ones = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape)
            pattern = (abs(self._left.T) @ ones @ abs(self._right)).tocsr()
            self.counts, self.columns = np.diff(pattern.indptr), pattern.indices
        product, rows = (self._left.T @ matrix @ self._right).tocsr(), self.rows()
        values = product[rows, self.columns] if len(self.columns) else np.empty(0)
        greatest = np.zeros(shape[0])
        np.maximum.at(greatest, rows, np.abs(values))
        self.values = np.where(np.abs(values) <= 1e-13 * greatest[rows], 0.0, values)
        self._count, self._outflow = len(inner.values), None


class BoxMatrix(LocalMatrix):
    """∫ m ∇u·∇v or ∫ m u v on boxes, by the rule at the nodes.

    The first couples a node only along the lines through it, and the second not at all. DOLFINx
    would find every entry of each cell's matrix, at a cost that grows as the ninth power of the
    degree in 3D.
    """

    def __init__(
        self,
        cells: ElementCells,
        size: int,
        factors: Sequence[fem.Function | fem.Constant],
        has_gradients: bool,
    ) -> None:
        """The coefficient m is the product of the `factors`, which have values at the nodes."""
        self._cells, self._factors, self._has_gradients = cells, factors, has_gradients
        element, columns = cells.element, cells.dofs[..., None]
        if has_gradients:
            count, steps = element.degree + 1, element.steps
            node_at = np.zeros((count,) * element.dimension, dtype=int)
            node_at[*steps.T] = np.arange(len(steps))
            # For each axis and node, the nodes of its line.
            self._lines = [
                np.moveaxis(node_at, r, -1)[*np.delete(steps, r, axis=1).T].reshape(-1, count)
                + 0 * steps[:, :1]
                for r in range(element.dimension)
            ]
            columns = cells.dofs[:, np.hstack(self._lines)]
        self._order = np.argsort(cells.dofs, axis=None, kind="stable")
        self.counts = columns.shape[2] * np.bincount(cells.dofs.ravel(), minlength=size)
        self.columns, self._is_known = self._by_row(columns), False

    def _by_row(self, entries: np.ndarray) -> np.ndarray:
        return entries.reshape(-1, entries.shape[2])[self._order].ravel()

    def assemble(self) -> None:
        if self._is_known:
            return
        cells, weights, self._is_known = self._cells, self._cells.weights, not self._factors
        for factor in self._factors:
            if isinstance(factor, fem.Constant):
                weights = weights * factor.value
            else:
                dofs = factor.function_space.dofmap.list
                weights = weights * factor.x.array[dofs.reshape(len(weights), dofs.shape[1])]
        entries = [weights[..., None]] if not self._has_gradients else []
        for r, lines in enumerate(self._lines if self._has_gradients else ()):
            slopes, nodes = cells.element.slopes[r], np.arange(len(lines))
            # Indexed by the row's node, the point on its line, and the column on that line.
            table = slopes[lines, nodes[:, None], None] * slopes[lines[:, :, None], lines[:, None]]
            scaled = weights * (cells.inverses[:, :, r] ** 2).sum(axis=2)
            entries.append((scaled.T[lines].mT @ table).swapaxes(0, 1))
        self.values, self._outflow = self._by_row(np.concatenate(entries, axis=2)), None
