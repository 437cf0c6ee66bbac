"""Assembly of forms that span several functions, on the bulk and on the wall."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from .._arrays import Array, Indices
from .._errors import InputError
from .._parallel import anywhere
from .layout import Entry, Layout
from .operators import Operator


class Piece(NamedTuple):
    """A compiled form over one mesh, with one function for each of its arguments."""

    parts: list[int]  # the positions of those functions in their layouts
    form: fem.Form


def _twin(constant: fem.Constant, mesh: ufl.Mesh) -> fem.Constant:
    """The same constant on another mesh: FFCx cannot mix meshes in a cell integral."""
    twin = fem.Constant(mesh, constant.value)
    twin._cpp_object = constant._cpp_object
    return twin


def _blocks(whole: ufl.Form) -> Iterator[ufl.Form]:
    if all(argument.part() is None for argument in whole.arguments()):
        yield whole
        return
    for row in ufl.extract_blocks(whole):
        yield from (b for b in (row if isinstance(row, tuple) else [row]) if b is not None)


def _by_mesh(form: ufl.Form, placed: Callable[[ufl.Integral], ufl.Integral]) -> Iterator[ufl.Form]:
    integrals = [placed(integral) for integral in form.integrals()]
    for mesh in dict.fromkeys(integral.ufl_domain() for integral in integrals):
        yield ufl.Form([integral for integral in integrals if integral.ufl_domain() == mesh])


def pieces(
    form: ufl.Form,
    compiler: Callable[[ufl.Form], fem.Form],
    bulk: object,
    placed: Callable[[ufl.Integral], ufl.Integral],
) -> list[Piece]:
    """An argument that is no part of a mixed space counts as the first if it is on the bulk.

    `placed` may move an integral to another mesh.
    """
    result = []
    expanded = ufl.algorithms.expand_derivatives(form) if form.integrals() else form
    for whole in _by_mesh(expanded, placed):
        for block in (b for mixed in _blocks(whole) for b in _by_mesh(mixed, placed)):
            arguments, mesh = block.arguments(), block.integrals()[0].ufl_domain()
            parts = [
                int(a.ufl_function_space().mesh is not bulk) if a.part() is None else a.part()
                for a in arguments
            ]
            # Without their parts, the like terms of several fields are compiled only once.
            plain = {a: ufl.Argument(a.ufl_function_space(), a.number()) for a in arguments}
            twins = {constant: _twin(constant, mesh) for constant in block.constants()}
            block = ufl.replace(block, twins | plain)
            try:
                check_form_arity(remove_complex_nodes(block), block.arguments())
            except ArityMismatch:
                raise InputError(
                    "the form is not linear in its test and trial functions. Give each of its "
                    "terms one of each as a factor."
                ) from None
            result.append(Piece(parts, compiler(block)))
    return result


def assemble_vector(compiled: Sequence[Piece], layout: Layout) -> Array:
    entries, vector = list(layout.entries.values()), np.zeros(layout.size)
    for (part,), form in compiled:
        local = np.zeros(layout.nodes.local_sizes[entries[part].side])
        fem.assemble_vector(local, form)
        layout.add(entries[part].name, local, vector)
    return vector


class _Local:
    """One piece's matrix on this rank's cells. PETSc later adds up the rows of ghosts."""

    def __init__(self, form: fem.Form, row: Entry, column: Entry) -> None:
        self.form, self.row, self.column = form, row, column
        self.matrix: la.MatrixCSR = fem.create_matrix(form)
        self.kept = np.zeros(len(self.matrix.data), dtype=bool)
        self._counts = np.diff(self.matrix.indptr)
        self._starts = self.matrix.indptr[:-1][self._counts > 0]

    def assemble(self) -> bool:
        """True if an entry that has always been 0, to rounding, no longer is."""
        self.matrix.set_value(0.0)
        fem.assemble_matrix(self.matrix, self.form)
        if not len(size := np.abs(self.matrix.data)):
            return False
        largest = np.maximum.reduceat(size, self._starts)
        new = ~(size <= np.repeat(1e-15 * largest, self._counts[self._counts > 0])) & ~self.kept
        self.kept |= new
        return bool(new.any())

    def by_entry(self, rows: Indices) -> Indices:
        return np.repeat(rows, self._counts)

    def outflow(self) -> Array:
        """Minus the sum of each row without its diagonal entry."""
        result, rows = np.zeros(len(self._counts)), np.arange(len(self._counts), dtype=np.int32)
        if len(self._starts):
            others = np.where(self.matrix.indices != self.by_entry(rows), self.matrix.data, 0)
            result[self._counts > 0] = -np.add.reduceat(others, self._starts)
        return result


class MatrixAssembler:
    """A bilinear form between two layouts, as a matrix with no stored zeros.

    On a grid of right triangles those are 2 entries in 7, and on one of tetrahedra 8 in 15.
    """

    def __init__(self, compiled: Sequence[Piece], rows: Layout, columns: Layout) -> None:
        self._rows, self._columns = rows, columns
        tests, trials = list(rows.entries.values()), list(columns.entries.values())
        self._locals = [
            _Local(form, tests[i], trials[j])
            for (i, j), form in compiled
            if tests[i].weight * trials[j].weight
        ]
        self._work: Operator | None = None

    def assemble(self) -> Operator:
        """A new matrix, with the present values of the form's coefficients."""
        grown = [local.assemble() for local in self._locals]
        values = [p.matrix.data[p.kept] * (p.row.weight * p.column.weight) for p in self._locals]
        entries = np.concatenate([np.empty(0), *values])
        if self._work is not None and not anywhere(self._rows.comm, any(grown)):
            self._work.matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT)
        else:
            rows: list[Indices] = [np.empty(0, dtype=int)]
            columns = rows.copy()
            for p in self._locals:
                rows.append(p.by_entry(self._rows.columns(p.row.name))[p.kept])
                columns.append(self._columns.columns(p.column.name)[p.matrix.indices[p.kept]])
            shape, i, j = (self._rows.size, self._columns.size), np.hstack(rows), np.hstack(columns)
            self._work = Operator.from_entries(self._rows.comm, shape, i, j, entries)
        return Operator(self._work.matrix.copy())

    def outflows(self) -> dict[str, Array]:
        """How strongly the last matrix couples each node to its neighbours on the same side.

        There is a nodal array for each test function. For a Laplacian it is the diagonal.
        """
        found: dict[str, Array] = {}
        for p in self._locals:
            if p.row.side == p.column.side:
                nodal = self._rows.nodes.collect(p.row.side, p.outflow())
                found[p.row.name] = found.get(p.row.name, 0.0) + nodal
        return found
