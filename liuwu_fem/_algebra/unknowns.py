"""Where each field and each potential is in the vector of unknowns, and how vectors are measured.

The vector x holds first the fields that have a potential, then those that have none, and then the
potentials. So two overlapping stretches of it matter:

    x = ( fields with a potential | fields without | potentials )
          └──────────── u ───────────────────────┘
                                    └──────── balances ────────┘

Each field evolves by one balance equation, in the rows of its potential if it has one, and else in
its own. The remaining rows define the potentials.
"""

import numpy as np

from .._arrays import Array, Index, Indices, compact, listed
from .._equations.kinds import Place
from .._equations.statement import Statement, Variable
from .._formulas.expression import Expression, variable
from .._parallel import largest, summed
from .._space.discretisation import Discretisation, Site
from .._space.layout import Entry, Layout
from .._space.nodes import BULK, WALL
from .._space.operators import Operator, global_range


def side_of(on: str) -> int:
    return WALL if on == "wall" else BULK


def _balance_entry(field: Variable, statement: Statement) -> Entry:
    tied = statement[field.trace_of].equation if field.trace_of and field.tie != "free" else None
    return Entry(field.equation, side_of(field.on), tied, field.weight * (field.tie != "zero"))


class Unknowns:
    """The layouts of a statement's fields and balances on a domain, and the pairing between them.

    Attributes:
        fields, balances: the layouts of x[u] and of x[y].
        u, y, w: the slices of x that hold the fields, the balances' unknowns, and the potentials.
        roots: the fields that are unknowns of their own. An array "by field" is in their order.
        names: those of all the fields, each followed by that of its potential if it has one.
        root_of: the root behind each name of a field or a potential.
        partner, pairing: for each balance, the unknown of u that it evolves, and its weight in B.
        mass: the weight of each unknown of u, over the bulk and the wall together.
    """

    def __init__(self, grid: Discretisation, statement: Statement) -> None:
        self.grid, self.comm, self.statement = grid, grid.comm, statement
        self.variables = variables = statement.variables
        ordered = sorted(variables, key=lambda v: not v.has_potential)
        self.fields = Layout(
            grid.nodes, [Entry(v.name, side_of(v.on), v.trace_of) for v in ordered]
        )
        ordered = sorted(variables, key=lambda v: v.has_potential)
        self.balances = Layout(grid.nodes, [_balance_entry(v, statement) for v in ordered])
        self.roots = list(self.fields.blocks)
        self.names = list(dict.fromkeys(n for v in variables for n in (v.name, v.equation)))
        self.root_of = {n: v.trace_of or v.name for v in variables for n in (v.name, v.potential)}

        n = self.fields.size
        first = sum(
            len(self.site(root).nodes) for root in self.roots if statement[root].has_potential
        )
        self.size = first + self.balances.size
        self.u, self.y, self.w = slice(0, n), slice(first, self.size), slice(n, self.size)
        self.partner: Indices = np.zeros(self.balances.size, dtype=int)
        self.pairing, self.mass = np.zeros(self.balances.size), np.zeros(n)
        for v in variables:
            rows, weights = self.balances[v.equation], self.site(v.name).weights
            self.partner[rows] = listed(self.fields[v.name])
            self.pairing[rows] += self.balances.entries[v.equation].weight * weights
            # A trace counts in proportion, so that the sum has the units of the field's own side.
            sizes = [
                grid.sizes[side_of(statement[name].on)] for name in (v.trace_of or v.name, v.name)
            ]
            self.mass[self.fields[v.name]] += weights * sizes[0] / (sizes[1] or 1.0)
        self.B = self.nodal_matrix(
            self.balances, self.fields, slice(None), self.partner, self.pairing
        )
        self._averages = [
            (
                self.fields[v.name],
                self.site(v.name).weights / size,
                self.roots.index(self.root_of[v.name]),
            )
            for v in variables
            if (size := grid.sizes[side_of(v.on)])
        ]
        self._lengths = [block.stop - block.start for block in self.fields.blocks.values()]

    def site(self, name: str) -> Site:
        """All the nodes at which a field or a potential exists."""
        return self.grid.sides[side_of(self.statement[name].on)]

    def site_of(self, place: Place) -> Site:
        if place.parts:
            return self.grid.boundary_site(place.parts)
        return self.grid.wall_site(place.without) if place.on == "wall" else self.grid.sides[BULK]

    def nodal_matrix(
        self, rows: Layout, columns: Layout, i: Index, j: Indices, values: Array | float
    ) -> Operator:
        """A matrix with entries that couple unknowns of this rank alone."""
        row, column = (global_range(self.comm, layout.size) for layout in (rows, columns))
        return Operator.from_entries(
            self.comm, (rows.size, columns.size), row[i], column[j], values
        )

    def diagonal_matrix(self, layout: Layout, values: Array) -> Operator:
        return self.nodal_matrix(layout, layout, slice(None), np.arange(layout.size), values)

    def free_traces(self) -> tuple[Indices, Indices]:
        """The balances of traces that have their own, and those of the bulk at the same nodes."""
        wall = self.grid.nodes.on_wall
        pairs = [[wall[:0], wall[:0]]]
        for v in self.variables:
            if v.trace_of and v.tie == "free":
                bulk = self.balances.at(self.statement[v.trace_of].potential, wall)
                pairs.append([self.balances.at(v.potential, wall), bulk])
        own, bulk = np.hstack(pairs)
        return own, bulk

    def in_blocks(self, formula: Expression) -> Expression:
        """The formula in terms of the unknowns themselves, with traces and ties put in."""
        entries = [*self.fields.entries.values(), *self.balances.entries.values()]
        return formula.substitute({e.name: e.weight * variable(e.block) for e in entries})

    def at(self, name: str, site: Site) -> Index:
        """Where x holds a field or a potential at the nodes of a site."""
        if name in self.fields.entries:
            return compact(self.fields.at(name, site.nodes))
        return compact(self.y.start + self.balances.at(name, site.nodes))

    def nodal(self, name: str, x: Array) -> Array:
        """A field or a potential at all nodes. One on the wall is 0 off it."""
        if name in self.fields.entries:
            return self.fields.nodal(name, x)
        return self.balances.nodal(name, x[self.y])

    def local(self, name: str, x: Array) -> Array:
        """The local array of the DOLFINx function of a field or a potential."""
        return self.grid.nodes.spread(side_of(self.statement[name].on), self.nodal(name, x))

    def blocks_of_x(self) -> list[slice]:
        names = {**self.fields.blocks, **self.balances.blocks}
        first = (0 if name in self.roots else self.y.start for name in names)
        blocks = (self.fields.blocks.get(name, names[name]) for name in names)
        return [
            slice(start + b.start, start + b.stop) for start, b in zip(first, blocks, strict=True)
        ]

    def by_unknown(self, by_field: Array) -> Array:
        """An array like u, which repeats each field's value."""
        return np.repeat(by_field, self._lengths)

    def masses(self, u: Array) -> Array:
        """The integral of each variable."""
        own = [self.site(v.name).weights @ u[self.fields[v.name]] for v in self.variables]
        return summed(self.comm, own)

    def extents(self, u: Array) -> Array:
        """The least and the greatest value, by field."""
        parts = (u[block] for block in self.fields.blocks.values())
        ends = [(-part.min(initial=np.inf), part.max(initial=-np.inf)) for part in parts]
        return largest(self.comm, ends) * (-1, 1)

    def norms(self, v: Array) -> Array:
        """Root mean squares by field. For a field with a trace, the larger of the two."""
        squares = summed(self.comm, [weights @ v[at] ** 2 for at, weights, _ in self._averages])
        result = np.zeros(len(self.roots))
        np.maximum.at(result, [root for *_, root in self._averages], squares)
        return np.sqrt(result)

    def deviations(self, u: Array) -> Array:
        """Each field less its mean."""
        own = [self.site(root).weights @ u[block] for root, block in self.fields.blocks.items()]
        sizes = [self.grid.sizes[side_of(self.statement[root].on)] for root in self.roots]
        return u - self.by_unknown(summed(self.comm, own) / sizes)

    def variations(self, u: Array) -> Array:
        """How much each field varies: its norm about its mean."""
        return self.norms(self.deviations(u))

    def metric(self, units: Array) -> Array:
        """The weights of an inner product that adds the fields' mean squares, each in its unit."""
        weights = np.zeros(self.fields.size)
        for at, average, root in self._averages:
            if units[root] > 1e-150:
                weights[at] += average / units[root] ** 2
        return weights
