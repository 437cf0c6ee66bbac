"""Assembly of forms that span the bulk and the wall."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._arrays import Array, Indices
from .._parallel import anywhere
from .nodes import Space
from .operators import Operator

Compiler = Callable[[ufl.Form], Any]


def _twin(constant: Any, mesh: ufl.Mesh) -> Any:
    """The same constant on another mesh: FFCx cannot mix meshes in a cell integral."""
    twin = fem.Constant(mesh, constant.value)
    twin._cpp_object = constant._cpp_object
    return twin


def pieces(form: ufl.Form, compiler: Compiler, bulk: Any) -> list[tuple[list[int], Any]]:
    """The form as compiled pieces of one block and one mesh each, with their arguments' sides."""

    def blocks(whole: ufl.Form) -> Iterator[ufl.Form]:
        if all(argument.part() is None for argument in whole.arguments()):
            yield whole
            return
        for row in ufl.extract_blocks(whole):
            yield from (b for b in (row if isinstance(row, tuple) else [row]) if b is not None)

    result = []
    expanded = ufl.algorithms.expand_derivatives(form) if form.integrals() else form
    for mesh in expanded.ufl_domains():
        for block in blocks(ufl.Form([i for i in expanded.integrals() if i.ufl_domain() == mesh])):
            sides = [int(a.ufl_function_space().mesh is not bulk) for a in block.arguments()]
            twins = {constant: _twin(constant, mesh) for constant in block.constants()}
            result.append((sides, compiler(ufl.replace(block, twins))))
    return result


def assemble_vector(compiled: list[tuple[list[int], Any]], space: Space) -> Array:
    local = [np.zeros(len(columns)) for columns in space.columns]
    for (side,), piece in compiled:
        fem.assemble_vector(local[side], piece)
    return space.collect(*local)


class MatrixAssembler:
    """A bilinear form between two spaces, as a matrix with no stored zeros.

    On a grid of right triangles those are 2 entries in 7, and on one of tetrahedra 8 in 15.
    """

    operator: Operator

    def __init__(self, compiled: list[tuple[list[int], Any]], rows: Space, columns: Space) -> None:
        self._pieces = [(sides, piece, fem.create_matrix(piece)) for sides, piece in compiled]
        self._rows, self._columns = rows, columns
        self._kept = [np.zeros(len(local.data), dtype=bool) for _, _, local in self._pieces]
        self.assemble()

    def assemble(self) -> Operator:
        """Assemble again, with the present values of the form's coefficients."""
        grown = not hasattr(self, "operator")
        values: list[Array] = [np.empty(0)]
        for ((i, j), piece, local), kept in zip(self._pieces, self._kept, strict=True):
            local.set_value(0.0)
            fem.assemble_matrix(local, piece)  # PETSc adds up the ghost rows below
            size, starts = np.abs(local.data), local.indptr[:-1][np.diff(local.indptr) > 0]
            counts = np.diff(starts, append=len(size))
            noise = np.repeat(1e-15 * np.maximum.reduceat(size, starts), counts) if len(size) else 0
            new = ~(size <= noise) & ~kept
            grown |= bool(new.any())
            kept |= new
            values.append(local.data[kept] * (self._rows.weights[i] * self._columns.weights[j]))
        if not anywhere(self._rows.comm, grown):
            self.operator.matrix.setValuesCOO(np.concatenate(values), PETSc.InsertMode.INSERT)
            return self.operator

        rows: list[Indices] = [np.empty(0, dtype=int)]
        columns = rows.copy()
        for ((i, j), _, local), kept in zip(self._pieces, self._kept, strict=True):
            rows.append(np.repeat(self._rows.columns[i], np.diff(local.indptr))[kept])
            columns.append(self._columns.columns[j][local.indices[kept]])
        shape = (self._rows.size, self._columns.size)
        entries = np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
        self.operator = Operator.from_entries(self._rows.comm, shape, *entries)
        return self.operator
