"""The force and the gain as expressions for a loop: matrix rows, formulas and fluxes on edges."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Indices, Mask, compact, pieces
from .._base.parallel import anywhere, largest
from .._fem.elements import Edges, conducting_edges
from .._fem.layout import BULK, Entry, Layout
from .._fem.operators import Operator, global_range
from .._kernel.loop import literally
from .._kernel.store import Buffer, Call, Operand, Packed, Store, entries, given, product, scalar
from .._problem.terms.base import NodalFormula, VariableFlux
from .._symbolic.expression import Expression, Term, apply, expression
from .workspace import NodeOperands, Vector, Workspace, localised

_ZERO_ROW_SUM = 1e-12  # of a row's entries: a sum below this is 0
_ANY_WIDTH = 1 << 62  # of rows whose columns are global numbers


class _MatrixProduct(NamedTuple):
    """A matrix whose columns are places in a buffer. `own` has each row's own node, if any."""

    matrix: sparse.csr_array
    buffer: Buffer
    own: Indices | None


def scaled_rows(matrix: sparse.csr_array, rows: Indices, divisors: Array) -> sparse.csr_array:
    picked = matrix[compact(rows)]
    for part in pieces(len(rows)):
        pointers = picked.indptr[part.start : part.stop + 1]
        picked.data[pointers[0] : pointers[-1]] /= np.repeat(divisors[part], np.diff(pointers))
    picked.eliminate_zeros()
    return picked


def _kept(matrix: sparse.csr_array, is_kept: Mask, in_place: bool = False) -> sparse.csr_array:
    result = matrix if in_place else matrix.copy()
    result.data *= is_kept
    result.eliminate_zeros()
    return result


def _row_sums(matrix: sparse.csr_array) -> Array:
    """The sum of each row, or 0 if that is only rounding."""
    found = np.zeros(matrix.shape[0])
    for part in pieces(len(found)):
        pointers = matrix.indptr[part.start : part.stop + 1]
        values, has_any = matrix.data[pointers[0] : pointers[-1]], np.diff(pointers) > 0
        starts = pointers[:-1][has_any] - pointers[0]
        sums, sizes = (np.add.reduceat(own, starts) for own in (values, np.abs(values)))
        found[part][has_any] = sums * (np.abs(sums) > _ZERO_ROW_SUM * sizes)
    return found


class _Blocks:
    """Finds the blocks of a layout that some global numbers are in."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.numbers = layout, global_range(layout.comm, layout.size)
        sizes = [block.stop - block.start for block in layout.blocks.values()]
        self._names, self._ends = [*layout.blocks], np.cumsum(layout.comm.allgather(sizes))

    def of(self, numbers: Indices) -> Indices:
        """The position among the blocks of the one that holds each number."""
        found = np.zeros(len(numbers), dtype=np.int16)
        if len(numbers):  # nearly all are in one stretch, and need no search
            usual = np.searchsorted(self._ends, numbers[len(numbers) // 2], side="right")
            low, high = np.append(0, self._ends)[usual : usual + 2].tolist()
            (others,) = np.nonzero((numbers < low) | (numbers >= high))
            found[:] = usual % len(self._names)
            found[others] = np.searchsorted(self._ends, numbers[others], "right") % len(self._names)
        return found

    def met(self, numbers: Indices) -> dict[str, int]:
        """The name and the position of each block that holds any of some rank's numbers."""
        return self.among(self.of(numbers))

    def among(self, positions: Indices) -> dict[str, int]:
        """The same, for the positions that `of` has given."""
        is_met = np.zeros(len(self._names))
        is_met[positions[np.flatnonzero(np.diff(positions))]] = is_met[positions[-1:]] = 1.0
        return {
            self._names[i]: i for i in np.flatnonzero(largest(self.layout.comm, is_met)).tolist()
        }


class RowAssembler:
    """A sum of matrix products and formulas, with a row for each entry of a layout.

    A matrix is kept as differences from the row's own node, and the sum of the row. A constant then
    gives exactly what it should, however the entries were rounded.
    """

    def __init__(self, space: Workspace, layout: Layout, formulas: list[NodalFormula]) -> None:
        self._space, self.layout = space, layout
        bulk = space.unknowns.grid.sides[BULK]
        self._everywhere = [term for term in formulas if term.site is bulk]
        self._on_sites = [term for term in formulas if term.site is not bulk]
        self._rows = _Blocks(layout)
        self._products: dict[str, list[_MatrixProduct]] = {}  # by the block of their rows
        self._sums: dict[str, Array] = {}  # by the block that they multiply
        self._arrays: list[Buffer] = []

    def add_matrices(self, operators: list[Operator], vector: Vector, sign: float) -> None:
        parts: dict[tuple[str, bool], list[sparse.csr_array]] = {}
        columns = _Blocks(vector.layout)
        for operator in operators:
            (rows := operator.rows()).data *= sign
            for key, part in self._split(rows, columns):
                parts.setdefault(key, []).append(part)
        for (name, has_own), found in parts.items():
            own = self._own(vector.layout, name) if has_own else None
            matrix = localised(sum(found[1:], found[0]), vector.store)
            self._keep(_MatrixProduct(matrix, vector.buffer, own))

    def add_product(self, operator: Operator, store: Store, buffer: Buffer) -> None:
        self._keep(_MatrixProduct(localised(operator.rows(), store), buffer, None))

    def add_array(self, buffer: Buffer) -> None:
        self._arrays.append(buffer)

    def _keep(self, found: _MatrixProduct) -> None:
        for block in self._rows.met(self._rows.numbers[np.diff(found.matrix.indptr) > 0]):
            self._products.setdefault(block, []).append(found)

    @functools.cached_property
    def _summed(self) -> dict[str, list[str]]:
        """For each block of the rows, the blocks whose sums are not 0 there."""
        found: dict[str, list[str]] = {}
        for name, sums in self._sums.items():
            for block in self._rows.met(self._rows.numbers[sums != 0]):
                found.setdefault(block, []).append(name)
        return found

    def _own(self, columns: Layout, name: str) -> Indices:
        """For each row, the unknown of a block at the row's node, or −1 if it has none there."""
        block, places = columns.blocks[name], np.full(columns.entries[name].element.size, -1)
        places[columns.node_of[block]] = np.arange(block.start, block.stop)
        return places[self.layout.node_of]

    def _split(
        self, matrix: sparse.csr_array, columns: _Blocks
    ) -> Iterator[tuple[tuple[str, bool], sparse.csr_array]]:
        """Split a matrix by the block of each column, and by whether the row's node is in it.

        The matrix is used up.
        """
        matrix.eliminate_zeros()
        comm, numbers = (
            self._space.comm,
            np.append(columns.numbers, -1).astype(matrix.indices.dtype),
        )
        blocks = columns.among(block_of := columns.of(matrix.indices))
        for name, i in blocks.items():
            part = _kept(matrix, block_of == i) if len(blocks) > 1 else matrix
            own, lengths = numbers[self._own(columns.layout, name)], np.diff(part.indptr)
            self._sums[name] = self._sums.get(name, 0) + _row_sums(part) * (own >= 0)
            if anywhere(comm, lengths[own < 0].any()):
                yield (name, False), _kept(part, (own < 0).repeat(lengths))
            is_other = (own >= 0).repeat(lengths) & (own.repeat(lengths) != part.indices)
            if anywhere(comm, is_other.any()):
                yield (name, True), _kept(part, is_other, in_place=True)

    def at(self, block: str, view: NodeOperands, divisors: Array) -> Expression:
        """An expression for a block's rows at some nodes, divided by `divisors`.

        It lacks the terms on the wall and on parts of the boundary, which `on_sites` adds. Every
        call of `add_matrices` must come before the first of this.
        """
        space, rows = self._space, self.layout.at(block, view.nodes)
        terms: list[Expression] = []
        holder = self.layout.entries[block].block
        for matrix, buffer, own in self._products.get(holder, ()):
            if anywhere(space.comm, (picked := scaled_rows(matrix, rows, divisors)).nnz):
                packed = Packed(picked, None if own is None else own[rows], space.reach)
                terms.append(product(packed, buffer))
        for name in self._summed.get(holder, ()):
            factor = space.coefficient(self._sums[name][rows] / divisors, view.nodes)
            if factor.value != 0:
                terms.append(literally("*", factor, view[name]))
        for buffer in self._arrays:
            terms.append(
                space.coefficient(1 / divisors, view.nodes) * entries(buffer, compact(rows))
            )
        for _, site, formula in (term for term in self._everywhere if term.block == block):
            terms.append(
                space.coefficient(site.weights[view.nodes] / divisors, view.nodes)
                * view.value(formula)
            )
        return sum(terms, expression(0.0))

    def on_sites(
        self, block: str, divisors: Array, target: Callable[[Indices], Operand], factor: Term = 1.0
    ) -> list[Call]:
        """Loops that add the terms of the wall and of parts of the boundary to a target.

        `divisors` is a nodal array, and nothing is added where it is infinite.
        """
        space, calls = self._space, []
        for _, site, formula in (term for term in self._on_sites if term.block == block):
            factors = np.zeros(len(divisors))
            factors[site.nodes] = site.weights / divisors[site.nodes]
            (nodes,) = np.nonzero(factors)
            amount = space.coefficient(factors[nodes], nodes) * NodeOperands(space, nodes).value(
                formula
            )
            if amount.value != 0:
                total = target(nodes)
                calls += space.loop(len(nodes), [(total, total + factor * amount)])
        return calls


def _one_a_row(values: Array, columns: Indices) -> sparse.csr_array:
    pointers = np.arange(len(values) + 1)
    return sparse.csr_array((values, columns, pointers), (len(values), _ANY_WIDTH))


class EdgeFluxOperator:
    """The loss is Gᵀ (c ∘ G w), where G takes differences along edges and c is linear in m.

    A flux with no gradient is the case in which each edge is a single node.

    Attributes:
        update: the calls that find m from the fields.
        conduct: the calls that then find the fluxes, from w.
        losses: −Gᵀ, which turns the fluxes into gains of the balances.
    """

    def __init__(self, space: Workspace, term: VariableFlux, gain: RowAssembler) -> None:
        self._space, self.term, grid = space, term, space.unknowns.grid
        self._side = term.side
        self._m = Vector(Layout([Entry("m", grid.nodes, self._side)]))
        self.update = self._coefficient()
        self._rows: Edges | None = None
        self._conductances = localised(self._edges(), self._m.store)
        self._count = count = self._conductances.shape[0]

        edges = Store(space.comm, count)
        fluxes = edges.buffer()
        flux = self.conductances(np.arange(count)) * self._drop()
        self.conduct = space.loop(count, [(entries(fluxes, slice(0, count)), flux)])
        self.conduct += edges.exchange(fluxes)
        self.losses = self._losses()
        del self._rows
        gain.add_product(self.losses, edges, fluxes)
        space.stores += [self._m.store, edges]

    def _coefficient(self) -> list[Call]:
        space, floor, nodes = self._space, self.term.floor, self._space.nodes[self._side]
        self._least, calls = Buffer([0.0 if callable(floor) else floor]), list[Call]()
        calls += [self._move_floor] if callable(floor) else []
        value = apply(
            "max", NodeOperands(space, nodes).value(self.term.formula), scalar(self._least, 0)
        )
        if self.term.wall_floor and space.unknowns.grid.domain.has_wall:
            on_wall = np.isin(nodes, space.unknowns.grid.nodes.on_wall)
            value = apply("max", value, given(np.where(on_wall, self.term.wall_floor, 0.0)))
        calls += space.loop(len(nodes), [(self._m.at("m", nodes), value)])
        return calls + self._m.exchange()

    def span(self, first: float, last: float) -> None:
        """Take a floor that depends on t as linear between these times, since it is costly."""
        if callable(floor := self.term.floor):
            start = floor(first)
            slope = (floor(last) - start) / (last - first) if last > first else 0.0
            self._line = first, start, slope

    def _move_floor(self) -> None:
        first, start, slope = self._line
        self._least.array[0] = start + slope * (self._space.numbers.array[0] - first)

    def _edges(self) -> sparse.csr_array:
        """For each edge, a row that gives c from m."""
        grid, layout = self._space.unknowns.grid, self._m.layout
        if not self.term.follows_gradient:
            site, weights = grid.sides[self._side], np.zeros(grid.nodes.size)
            weights[site.nodes] = site.weights
            return _one_a_row(weights[self._space.nodes[self._side]], self._of(layout, "m").indices)
        self._rows = conducting_edges(
            grid.nodes.sides[self._side], self._space.is_grid, grid.weight
        )
        rows = self._rows.conductances
        csr = rows.data, layout.columns("m")[rows.indices], rows.indptr
        return sparse.csr_array(csr, (rows.shape[0], _ANY_WIDTH))

    def _of(self, layout: Layout, name: str) -> sparse.csr_array:
        """The rows of G for one function, with the global numbers of its unknowns."""
        if self._rows is None:
            places = layout.at(name, self._space.nodes[self._side])
            numbers = global_range(layout.comm, layout.size)[places, None]
            factors = np.ones(numbers.shape)
        else:
            numbers, factors = layout.columns(name, self._side)[self._rows.dofs], self._rows.factors
        pointers = np.arange(0, numbers.size + 1, numbers.shape[1])
        entries = layout.entries[name].weight * factors.ravel(), numbers.ravel(), pointers
        return sparse.csr_array(entries, (len(numbers), _ANY_WIDTH))

    def _drop(self) -> Expression:
        """The difference G w along each edge."""
        space, name = self._space, self.term.column
        rows = self._of(space.unknowns.layout_of(name), name)
        return space.product(name, rows, is_difference=self._rows is not None)

    def _losses(self) -> Operator:
        balances, count = self._space.unknowns.balances, self._count
        rows = self._of(balances, self.term.row)
        where = rows.indices, global_range(balances.comm, count).repeat(np.diff(rows.indptr))
        return Operator.from_entries(balances.comm, (balances.size, count), *where, -rows.data)

    def conductances(self, edges: Indices) -> Operand:
        return product(Packed(self._conductances[edges]), self._m.buffer)
