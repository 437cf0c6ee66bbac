"""A flux whose coefficient changes, as the fluxes through the edges of the mesh."""

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Indices
from .._fem.elements import edges_of
from .._fem.layout import Entry, Layout
from .._fem.operators import Operator, global_range
from .._kernel.packing import Packed
from .._kernel.store import Buffer, Call, Operand, Store, entries, given, product, scalar
from .._problem.space import side_of
from .._problem.terms.base import VariableFlux
from .._symbolic.expression import Expression, apply
from .rows import RowAssembler, localised
from .workspace import NodeOperands, Vector, Workspace

_ANY_WIDTH = 1 << 62  # of rows whose columns are global numbers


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
        self._side = side_of(space.unknowns.lowered[term.row].on)
        self._m = Vector(Layout([Entry("m", grid.nodes, self._side)]))
        self.update = self._coefficient()
        self._ends: list[Indices] = []
        self._conductances = localised(self._edges(), self._m.store)
        self._count = count = self._conductances.shape[0]

        edges = Store(space.comm, count)
        fluxes = edges.buffer()
        flux = self.conductances(np.arange(count)) * self._drop()
        self.conduct = space.loop(count, [(entries(fluxes, slice(0, count)), flux)])
        self.conduct += edges.exchange(fluxes)
        self.losses = self._losses()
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
            return _one_a_row(weights[self._space.nodes[self._side]], *self._numbers(layout, "m"))
        *self._ends, rows = edges_of(grid.spaces[self._side], self._space.is_grid, grid.weight)
        csr = rows.data, layout.columns("m")[rows.indices], rows.indptr
        return sparse.csr_array(csr, (rows.shape[0], _ANY_WIDTH))

    def _numbers(self, layout: Layout, name: str) -> list[Indices]:
        """The global numbers of a function's unknowns at each end of the edges."""
        if self._ends:
            return [layout.columns(name)[end] for end in self._ends]
        places = layout.at(name, self._space.nodes[self._side])
        return [global_range(layout.comm, layout.size)[places]]

    def _drop(self) -> Expression:
        """The difference G w along each edge."""
        space, name = self._space, self.term.column
        w = space.fields if name in space.unknowns.fields.entries else space.potentials
        *first, second = self._numbers(w.layout, name)
        own = w.store.columns(first[0]) if first else None
        rows = _one_a_row(np.full(self._count, w.layout.entries[name].weight), second)
        return product(Packed(localised(rows, w.store), own), w.buffer)

    def _losses(self) -> Operator:
        balances, count = self._space.unknowns.balances, self._count
        ends = self._numbers(balances, self.term.row)
        weight = balances.entries[self.term.row].weight
        values = np.repeat([weight, -weight][-len(ends) :], count)
        where = np.concatenate(ends), np.tile(global_range(balances.comm, count), len(ends))
        return Operator.from_entries(balances.comm, (balances.size, count), *where, values)

    def conductances(self, edges: Indices) -> Operand:
        return product(Packed(self._conductances[edges]), self._m.buffer)
