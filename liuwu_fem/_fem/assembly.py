"""Assembly of forms that span several functions, on the bulk and on the wall."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._base.arrays import Array, Indices
from .._base.parallel import anywhere
from .compiler import CompiledBlock as CompiledBlock
from .layout import Entry, Layout
from .local_matrix import LocalMatrix
from .operators import Operator, matrix_sum


def assemble_vector(compiled: Sequence[CompiledBlock], layout: Layout) -> Array:
    entries, vector = list(layout.entries.values()), np.zeros(layout.size)
    for piece in compiled:
        entry = entries[piece.parts[0]]
        local = np.zeros(entry.element.local_sizes[entry.support])
        fem.assemble_vector(local, piece.form)
        layout.add(entry.name, local, vector)
    return vector


def assemble_matrix(
    compiled: Sequence[CompiledBlock], rows: Sequence[PETSc.Mat], columns: Sequence[PETSc.Mat]
) -> PETSc.Mat:
    """The Galerkin product PᵀA P of a form between two layouts, given their `prolongations`.

    Unlike `MatrixAssembler` it takes vector elements, and keeps one pattern whatever the values.
    """
    blocks: dict[tuple[int, ...], list[PETSc.Mat]] = {}
    for piece in compiled:
        (matrix := petsc.assemble_matrix(piece.form)).assemble()
        if piece.factor is not None:
            matrix.scale(float(piece.factor.value))
        blocks.setdefault(tuple(piece.parts), []).append(matrix)
    products = []
    for (i, j), (first, *others) in blocks.items():
        A, left, right = matrix_sum([first, *others]) if others else first, rows[i], columns[j]
        products.append(A.ptap(left) if left is right else left.transposeMatMult(A).matMult(right))
    return matrix_sum(products) if len(products) > 1 else products[0]


class _Placed:
    """One piece's matrix, and the functions of its rows and its columns."""

    def __init__(self, piece: CompiledBlock, row: Entry, column: Entry) -> None:
        self.matrix = piece.shared or LocalMatrix(piece.form, piece.spanning)
        self.row, self.column, self._factor = row, column, piece.factor

    @property
    def factor(self) -> float:
        return 1.0 if self._factor is None else float(self._factor.value)

    def values(self) -> Array:
        self.matrix.assemble()
        return self.matrix.values * (self.factor * self.row.weight * self.column.weight)


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays or [np.empty(0)])


class MatrixAssembler:
    """A bilinear form between two layouts of scalar functions, as a matrix with no stored zeros."""

    def __init__(self, compiled: Sequence[CompiledBlock], rows: Layout, columns: Layout) -> None:
        self._rows, self._columns = rows, columns
        tests, trials = list(rows.entries.values()), list(columns.entries.values())
        ends = ((piece, tests[piece.parts[0]], trials[piece.parts[1]]) for piece in compiled)
        self._placed = [_Placed(piece, i, j) for piece, i, j in ends if i.weight * j.weight]
        self._work: Operator | None = None
        self._count = 0

    def assemble(self) -> Operator:
        """A new matrix, with the present values of the form's coefficients."""
        entries = _joined([p.values() for p in self._placed])
        if self._work is not None and not anywhere(self._rows.comm, len(entries) > self._count):
            self._work.matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT)
        else:
            shape, self._count = (self._rows.size, self._columns.size), len(entries)
            self._work = Operator.from_entries(self._rows.comm, shape, *self._pattern(), entries)
        return Operator(self._work.matrix.copy())

    def _pattern(self) -> tuple[Indices, Indices]:
        rows, columns = [], []
        for p in self._placed:
            rows.append(self._rows.columns(p.row.name).repeat(p.matrix.counts))
            columns.append(self._columns.columns(p.column.name)[p.matrix.columns])
        return _joined(rows), _joined(columns)

    def outflows(self) -> dict[str, Array]:
        """How strongly the last matrix couples each node to its neighbours on the same side.

        There is a nodal array for each test function. For a Laplacian it is the diagonal.
        """
        found: dict[str, Array] = {}
        for p in self._placed:
            if p.row.support == p.column.support:
                nodal = p.factor * p.row.element.collect(p.row.support, p.matrix.outflow())
                found[p.row.name] = found.get(p.row.name, 0.0) + nodal
        return found
