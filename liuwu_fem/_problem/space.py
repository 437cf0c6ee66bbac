"""The mixed space: where each field and potential is among the unknowns, and the norms of those.

The vector x holds first the fields that have a potential, then those that have none, and then the
potentials. So two overlapping stretches of it matter:

    x = ( fields with a potential | fields without | potentials )
          └──────────── u ───────────────────────┘
                                    └──────── balances ────────┘

Each field evolves by one balance equation, in the rows of its potential if it has one, and else in
its own. The remaining rows define the potentials. A field with sectors has a balance on each.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Index, Indices, Mask, Values, compact, listed, weighted_product
from .._base.errors import InputError
from .._base.parallel import anywhere, largest, summed, total
from .._fem.discretisation import Discretisation, NodalQuadrature
from .._fem.layout import BULK, GLOBAL, WALL, Entry, Layout, Nodes
from .._fem.operators import Operator, global_range
from .._fem.simplices import Simplices
from .._fem.stencils import recovered_gradient
from .._fem.subdomains import THE_WALL, Selection
from .._model.features import has_robin_tie
from .._model.kinds import Place, QuadraticEnergy, Transport
from .._model.lowered import FieldSpec, LoweredModel
from .._symbolic.calculus import GRADIENT, split_name
from .._symbolic.expression import Expression, variable


def side_of(on: str) -> int:
    return {"bulk": BULK, "wall": WALL, "global": GLOBAL}[on]


def selection(place: Place) -> Selection:
    return Selection(place.parts, place.without, place.limits)


def _balance_entry(field: FieldSpec, lowered: LoweredModel, nodes: Nodes, side: int) -> Entry:
    tied = lowered[field.bulk].equation if field.bulk and field.tie != "free" else None
    weight = 0.0 if field.tie == "zero" else field.weight
    return Entry(field.equation, nodes, side, tied, weight)


def _require_parts_fit(grid: Discretisation, lowered: LoweredModel) -> None:
    """The parts that have a law or a mobility of their own must be wall, and must not overlap."""
    terms = (term for term in lowered.terms if isinstance(term, Transport | QuadraticEnergy))
    places = dict.fromkeys((term.place.parts, term.place.without) for term in terms)
    for membranes, parts in (place for place in places if place[1]):
        for part in (part for part in parts if not (membranes or grid.is_wall([part]))):
            raise InputError(f"{part!r} is not all part of the wall. Add it to walls.")
        if grid.overlap(parts):
            raise InputError(
                f"the parts {', '.join(parts)} overlap. Give each facet one law and one "
                "value of each coefficient."
            )


class MixedSpace:
    """The layouts of a model's fields and balances on a domain, and the pairing between them.

    Attributes:
        fields, balances: the layouts of x[u] and of x[y].
        u, y, w: the slices of x that hold the fields, the balances' unknowns, and the potentials.
        roots: the fields that are unknowns of their own. An array "by field" is in their order.
        is_plain: by field, whether it has no potential, and so only diffuses, drifts and reacts.
        is_global, has_rate: by field, whether it is one number, and whether it has a capacity.
        names: those of all the fields, each followed by that of its potential if it has one,
            and then those of the sectors' potentials.
        root_of: the root behind each name of a field or a potential.
        partner, lumped_mass: for each balance, the unknown that it evolves and its weight in B.
        storage: for each balance, that weight in C, which is B with the capacities.
        shared: the other entries of B, where a balance holds a second field: rows, columns, values.
        lead: for each unknown of u, the first balance that has it as its partner, or else −1.
        is_constrained: whether any unknown has no lead.
        mass: the weight of each unknown of u, over the bulk and the wall together.
        spans: the spans of time that runs have covered, or are about to.
    """

    def __init__(
        self, grid: Discretisation, lowered: LoweredModel, spans: Sequence[tuple[float, float]] = ()
    ) -> None:
        self.grid, self.comm, self.lowered = grid, grid.comm, lowered
        self.spans = [*spans]
        self.variables = variables = lowered.variables
        ordered = sorted(variables, key=lambda v: not v.has_potential)
        self._sides = {v.name: self.side_of(v.place) for v in variables}
        entries = [
            Entry(v.name, grid.nodes, self.side(v.name), v.trace_of, v.scale) for v in ordered
        ]
        self.fields = Layout(entries)
        _require_parts_fit(grid, lowered)
        self._sites: dict[str, NodalQuadrature] = {}
        for v in lowered.balances:
            if v.extent:
                site = grid.common_site(selection(v.extent))
                self._sites |= {v.name: site, v.potential: site}
        ordered = sorted(lowered.balances, key=lambda v: v.has_potential)
        extents = {v.equation: self._sites[v.name].nodes for v in ordered if v.extent}
        entries = [_balance_entry(v, lowered, grid.nodes, self.side(v.name)) for v in ordered]
        self.balances = Layout(entries, extents)
        self.roots = list(self.fields.blocks)
        self.is_plain = np.array([not lowered[root].has_potential for root in self.roots])
        self.is_global = np.array([lowered[root].on == "global" for root in self.roots])
        self.has_rate = np.array([lowered[root].has_rate for root in self.roots])
        self.names = list(dict.fromkeys(n for v in variables for n in (v.name, v.equation)))
        self.names += extents
        everything = [*variables, *lowered.balances]
        self.root_of = {n: v.root for v in everything for n in (v.name, v.potential)}

        n = self.fields.size
        first = sum(
            len(self.site(root).nodes) for root in self.roots if lowered[root].has_potential
        )
        self.size = first + self.balances.size
        self.u, self.y, self.w = slice(0, n), slice(first, self.size), slice(n, self.size)
        self._pair()
        self.storage, self.C = self.lumped_mass, self.B
        self._divisors = self.storage
        self._amounts = {v.name: self.site(v.name).weights for v in everything}
        self._selections: dict[tuple[Layout, str], Operator] = {}
        self._gradients: dict[int, list[Operator]] = {}
        self._functionals: dict[str, Operator] = {}
        self.mass = np.zeros(n)
        for v in variables:
            weights = self.site(v.name).weights
            # A trace counts in proportion, so that the sum has the units of the field's own side.
            sizes = [grid.sizes[self.side(name)] for name in (v.trace_of or v.name, v.name)]
            self.mass[self.fields[v.name]] += weights * sizes[0] / (sizes[1] or 1.0)
        self._averages = [
            (
                self.fields[v.name],
                self.site(v.name).weights,
                size,
                self.roots.index(self.root_of[v.name]),
            )
            for v in variables
            if (size := grid.sizes[self.side(v.name)])
        ]
        self._lengths = [block.stop - block.start for block in self.fields.blocks.values()]

    def _pair(self) -> None:
        size, count = self.balances.size, self.fields.size
        self.partner: Indices = np.zeros(size, dtype=int)
        self.lumped_mass, shared = np.zeros(size), sparse.coo_array((size, count))
        for v in self.lowered.balances:
            rows, columns = listed(self.balances[v.equation]), listed(self.places(v))
            values = self.balances.entries[v.equation].weight * v.scale * self.site(v.name).weights
            if v.tie == "free" or v.trace_of:
                self.partner[rows] = columns
                self.lumped_mass[rows] += values
            else:
                shared = (
                    shared + sparse.coo_array((values, (rows, columns)), shared.shape)
                ).tocoo()
        self.shared: tuple[Indices, Indices, Array] = shared.row, shared.col, shared.data
        self.lead: Indices = np.full(count, -1)
        for block in reversed(self.balances.blocks.values()):
            self.lead[self.partner[block]] = listed(block)
        self.is_constrained = has_robin_tie(self.lowered) and anywhere(
            self.comm, (self.lead < 0).any()
        )
        self.B = self.nodal_matrix(self.balances, self.fields, *self.pairs())

    def set_capacities(self, capacities: Mapping[str, Values]) -> None:
        """Give the fields and the sectors their capacities, at their nodes."""
        self.storage = np.zeros(self.balances.size)
        for name, capacity in capacities.items():
            if self.lowered[name].on != "global":  # whose column of the history is its value
                self._amounts[name] = capacity * self.site(name).weights
        for v in (v for v in self.lowered.balances if v.tie == "free" or v.trace_of):
            weight = self.balances.entries[v.equation].weight * v.scale * capacities[v.name]
            self.storage[self.balances[v.equation]] += weight * self.site(v.name).weights
        self.C = self.nodal_matrix(self.balances, self.fields, *self.pairs(self.storage))
        self._divisors = np.where(self.storage != 0, self.storage, np.inf)

    def pairs(self, own: Array | None = None) -> tuple[Indices, Indices, Array]:
        """The rows, columns and values of this rank's entries of B, or of C for `storage`."""
        rows, columns, values = self.shared
        return (
            np.concatenate([np.arange(self.balances.size), rows]),
            np.concatenate([self.partner, columns]),
            np.concatenate([self.lumped_mass if own is None else own, values]),
        )

    def side(self, name: str) -> int:
        """The side on which a field or its potential lives. For a sector, that is the wall."""
        return self._sides[self.lowered[name].whole]

    def side_of(self, place: Place) -> int:
        """The side that is made of just the cells or the facets of a place."""
        return self.grid.side(side_of(place.on), selection(place))

    def side_for_forms(self, place: Place) -> int:
        """Likewise, but the wall for some whole parts of it, on which a form has a factor."""
        is_wall = place.on == "wall" and not place.limits and THE_WALL not in place.parts
        is_wall = is_wall and self.grid.is_wall([*place.parts, *place.without])
        return WALL if is_wall else self.side_of(place)

    def at_nodes(self, name: str, values: Array, nodes: Indices) -> Array:
        """From values at all the nodes of a field, take those at some of them."""
        return np.asarray(values[np.searchsorted(self.site(name).nodes, nodes)])

    def site(self, name: str) -> NodalQuadrature:
        """All the nodes at which a field, a sector or a potential exists."""
        return self._sites.get(name) or self.grid.sides[self.side(name)]

    def places(self, field: FieldSpec) -> Index:
        """Where u holds a field, or the values of one on a sector."""
        if not field.sector_of:
            return self.fields[field.name]
        return compact(self.fields.at(field.sector_of, self.site(field.name).nodes))

    def site_of(self, place: Place, sector: FieldSpec | None = None) -> NodalQuadrature:
        """The site of a place, or of the part of it that lies in a sector."""
        if sector and sector.extent:
            return self.grid.common_site(selection(place), selection(sector.extent))
        if place.on == "wall" and not place.is_whole:
            return self.grid.common_site(selection(place))
        return self.grid.sides[self.side_of(place)]

    def simplices_of(self, place: Place, sector: FieldSpec | None = None) -> Simplices:
        """The cells or the facets that make up that site."""
        places = (place, sector.extent) if sector and sector.extent else (place,)
        if place.on == "bulk":
            return self.grid.cells(self.side_of(place))
        return self.grid.facets(*map(selection, places))

    def nodal_matrix(
        self, rows: Layout, columns: Layout, i: Index, j: Indices, values: Array | float
    ) -> Operator:
        """A matrix with entries that couple unknowns of this rank alone."""
        row, column = (global_range(self.comm, layout.size) for layout in (rows, columns))
        shape, entries = (rows.size, columns.size), np.broadcast_to(values, len(j)).astype(float)
        return Operator.summing(self.comm, shape, row[i], column[j], entries)

    def diagonal_matrix(self, layout: Layout, values: Array) -> Operator:
        return self.nodal_matrix(layout, layout, slice(None), np.arange(layout.size), values)

    def free_traces(self) -> tuple[Indices, Indices]:
        """The balances that evolve an unknown without being its lead, and the lead of each."""
        leads = self.lead[self.partner]
        (own,) = np.nonzero(leads != np.arange(len(leads)))
        return own, leads[own]

    def joints(self) -> list[tuple[FieldSpec, Indices, Indices]]:
        """Each wall field with a Robin coupling, and where u holds it and its bulk field."""
        wall, at = self.grid.nodes.on_wall, self.fields.at
        held = (v for v in self.variables if 0 < v.compliance < np.inf)
        return [(v, at(v.name, wall), at(str(v.bulk), wall)) for v in held]

    def in_blocks(self, formula: Expression) -> Expression:
        """The formula in terms of the unknowns themselves, with traces and ties put in."""
        entries = [*self.balances.entries.values(), *self.fields.entries.values()]
        return self.within(
            formula.substitute({e.name: e.weight * variable(e.block) for e in entries})
        )

    def within(self, formula: Expression) -> Expression:
        """The formula with 0 for each derivative along an axis that the domain does not have."""
        absent = GRADIENT[self.grid.domain.dimension :]
        names = [name for name in formula.variables if split_name(name)[0] in absent]
        return formula.substitute(dict.fromkeys(names, 0.0)) if names else formula

    def layout_of(self, name: str) -> Layout:
        """The layout that has a field or a potential, given by its name or that of a derivative."""
        return self.fields if split_name(name)[1] in self.fields.entries else self.balances

    def span_of(self, name: str) -> slice:
        return self.u if self.layout_of(name) is self.fields else self.y

    def is_nodal(self, name: str, site: NodalQuadrature) -> bool:
        """Whether x holds a variable at a site's nodes, unlike a gradient or a global field."""
        if split_name(name)[0]:
            return False
        return self.lowered[name].on != "global" or site is self.grid.sides[GLOBAL]

    def selection(self, layout: Layout, name: str) -> Operator:
        """The matrix that takes a vector to the nodal array of one of its functions."""
        if (layout, name) not in self._selections:
            entry, nodes = layout.entries[name], self.grid.nodes
            numbers = np.full(nodes.size, -1)
            numbers[layout.nodes_of(name)] = global_range(self.comm, layout.size)[layout[name]]
            if entry.support == GLOBAL:
                numbers[:] = largest(self.comm, numbers.max(initial=-1))[0]
            own = Operator.selection(self.comm, numbers, layout.size, entry.weight)
            self._selections[layout, name] = own
        return self._selections[layout, name]

    def functional(self, name: str) -> Operator:
        """The matrix that takes `span_of` x to the nodal array of a block, or of a gradient."""
        if name not in self._functionals:
            (operator, own), layout = split_name(name), self.layout_of(name)
            matrix = self.selection(layout, own).matrix
            if not operator:
                matrix = matrix * (1 / layout.entries[own].weight)
            else:
                if (side := self.side(own)) not in self._gradients:
                    self._gradients[side] = recovered_gradient(self.grid, side)
                matrix = self._gradients[side][GRADIENT.index(operator)].matrix.matMult(matrix)
            self._functionals[name] = Operator(matrix)
        return self._functionals[name]

    def reader(self, name: str, site: NodalQuadrature) -> Callable[[Array], Array]:
        """A function that takes x to a variable's values at a site. Every rank must call that."""
        if self.is_nodal(name, site):
            place = self.at(name, site)
            return lambda x: x[place]
        if not split_name(name)[0]:
            own = self.at(name, self.site(name))
            return lambda x: np.full(len(site.nodes), total(self.comm, x[own].sum()))
        operator, span, nodes = self.functional(name), self.span_of(name), compact(site.nodes)
        return lambda x: (operator @ x[span])[nodes]

    def at(self, name: str, site: NodalQuadrature) -> Index:
        """Where x holds a field or a potential at the nodes of a site."""
        if name in self.fields.entries:
            return compact(self.fields.at(name, site.nodes))
        return compact(self.y.start + self.balances.at(name, site.nodes))

    def nodal(self, name: str, x: Array) -> Array:
        """A field or a potential at all nodes. One on the wall is 0 off it.

        Where sectors meet, the field's potential is the weighted mean of theirs.
        """
        if name in self.fields.entries:
            return self.fields.nodal(name, x)
        if name in self.balances.entries:
            return self.balances.nodal(name, x[self.y])
        mean, whole = np.zeros(self.grid.nodes.size), self.site(name)
        for sector in self.lowered[name].sectors:
            nodes, weights, _ = self.site(sector.name)
            mean[nodes] += weights * self.nodal(sector.potential, x)[nodes]
        mean[whole.nodes] /= whole.weights
        return mean

    def local(self, name: str, x: Array, side: int | None = None) -> Array:
        """The local array of a field or a potential, on its own side or in a form over another."""
        own = self.side(name)
        own = own if side is None or own == GLOBAL else self.grid.taken_on(own, side)
        return self.grid.nodes.expand(own, self.nodal(name, x))

    def blocks_of_x(self) -> list[slice]:
        names = {**self.fields.blocks, **self.balances.blocks}
        first = (0 if name in self.roots else self.y.start for name in names)
        blocks = (self.fields.blocks.get(name, names[name]) for name in names)
        return [
            slice(start + b.start, start + b.stop) for start, b in zip(first, blocks, strict=True)
        ]

    def by_unknown(self, by_field: Array | Mask) -> Array:
        """An array like u, which repeats each field's value."""
        return np.repeat(by_field, self._lengths)

    def capacity(self, name: str) -> Array:
        """A field's capacity times the weight of each node, which is 0 where it does not live."""
        nodal = np.zeros(self.grid.nodes.size)
        nodal[self.site(name).nodes] = self._amounts[name]
        return nodal

    def masses(self, u: Array) -> Array:
        """The integral of each variable times its capacity, or the value of a global one."""
        return self._integrals(self.variables, u)

    def sector_masses(self, u: Array) -> dict[str, float]:
        """The integral over each sector, by its column in the history."""
        sectors = [sector for v in self.variables for sector in v.sectors]
        masses = self._integrals(sectors, u).tolist() if sectors else []
        return {sector.mass: mass for sector, mass in zip(sectors, masses, strict=True)}

    def _integrals(self, fields: Sequence[FieldSpec], u: Array) -> Array:
        own = [v.scale * (self._amounts[v.name] @ u[self.places(v)]) for v in fields]
        return summed(self.comm, own)

    def extents(self, u: Array) -> Array:
        """The least and the greatest value, by field."""
        lengths = np.asarray(self._lengths)
        starts, ends = lengths.cumsum() - lengths, np.full((len(lengths), 2), -np.inf)
        ends[lengths > 0, 0] = -np.minimum.reduceat(u, starts[lengths > 0])
        ends[lengths > 0, 1] = np.maximum.reduceat(u, starts[lengths > 0])
        return largest(self.comm, ends) * (-1, 1)

    def norms(self, v: Array) -> Array:
        """The root mean square of each field.

        With a trace, the larger of the bulk's and the wall's.
        """
        result = self._root_mean_squares(v)
        if (is_tiny := result < 1e-140).any():  # their squares may have underflowed
            scaled = self._root_mean_squares(v * self.by_unknown(np.where(is_tiny, 1e150, 0.0)))
            result = np.where(is_tiny, scaled / 1e150, result)
        return result

    def _root_mean_squares(self, v: Array) -> Array:
        squares = summed(
            self.comm,
            [weighted_product(w, v[at], v[at]) / size for at, w, size, _ in self._averages],
        )
        result = np.zeros(len(self.roots))
        np.maximum.at(result, [root for *_, root in self._averages], squares)
        return np.sqrt(result)

    @functools.cached_property
    def _partners(self) -> list[tuple[slice, Index]]:
        return [(block, compact(self.partner[block])) for block in self.balances.blocks.values()]

    def paired(self, x: Array, rate: Array) -> float:
        """This rank's sum, over the balances, of the unknown of each times its partner's gain."""
        y, masses = x[self.y], self.lumped_mass
        return sum(weighted_product(masses[b], y[b], rate[at]) for b, at in self._partners)

    def per_mass(self, by_balance: Array) -> Array:
        """The rates of the fields, like u, that these rates of their balances would bring."""
        return np.append(by_balance / self._divisors, 0.0)[self.lead]

    def proportions(self, u: Array, sizes: Array) -> Array:
        """Each value as a share of its field's size, or 1 if that field has a potential."""
        shares = np.abs(u) / self.by_unknown(np.where(sizes > 0, sizes, np.inf))
        shares[: self.y.start] = 1.0
        return shares

    def from_nearest_to_zero(self, u: Array) -> Array:
        """Each field less the value in its range that is nearest to 0."""
        return u - self.by_unknown(np.clip(0.0, *self.extents(u).T))

    def variations(self, u: Array) -> Array:
        """How much each field varies: its norm about its mean."""
        own = [self.site(root).weights @ u[block] for root, block in self.fields.blocks.items()]
        sizes = [self.grid.sizes[self.side(root)] for root in self.roots]
        return self.norms(u - self.by_unknown(summed(self.comm, own) / sizes))

    def metric(self, units: Array) -> Array:
        """The weights of an inner product that adds the fields' mean squares, each in its unit."""
        weights = np.zeros(self.fields.size)
        for at, own, size, root in self._averages:
            if units[root] > 1e-150:
                weights[at] += own / size / units[root] ** 2
        return weights
