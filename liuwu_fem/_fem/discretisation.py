"""A domain as the solver sees it: nodes, quadrature weights and compiled forms."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from .._base.arrays import Array, Indices
from .._base.parallel import anywhere, total
from .._mesh.facets import facet_corners, of_facets, owned_cells
from .._mesh.symmetry import WEIGHTS
from .assembly import CompiledBlock, MatrixAssembler, assemble_vector
from .domain import Domain
from .layout import BULK, GLOBAL, WALL, Entry, Layout
from .measures import WallMeasure
from .operators import Operator, connected_pieces
from .simplices import Simplices
from .spaces import broken_space
from .subdomains import Selection, Subdomain

_Arguments: TypeAlias = dict[str, ufl.Argument]


class NodalQuadrature(NamedTuple):
    """Some of this rank's nodes, with the weights of the rule at the nodes over what they cover."""

    nodes: Indices
    weights: Array
    points: Array


class Discretisation:
    """What the later layers may know of a domain, beyond its public names.

    Under a symmetry, all weights, sizes and matrices are those of the body that it stands for.

    Attributes:
        weight: the symmetry's factor in every integrand.
        sides: the site of each side: the bulk, the wall, a global unknown, and then each subdomain
            that `side` has been asked for.
        sizes: the volume or the area of each side. That of a global unknown is 1.
        stiffness, laplacians: the Laplacian of each side, and its diagonal.
        pair: the layout of a function in the bulk beside one on the wall.
        pieces: for each side, the number of the connected piece that each of its nodes is in.
            The numbers are below its `piece_counts`, and the bulk and the wall share one count.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, self.comm, self.nodes = domain, domain.comm, domain._nodes
        self.spaces = self.nodes.spaces
        self.periodic_axes = domain._period.axes
        self.period, self.weight = domain._period, WEIGHTS[domain.symmetry]
        self.subdomains = domain._subdomains
        self._arguments = weakref.WeakKeyDictionary[Layout, dict[int, list[_Arguments]]]()
        self._traced = Layout([Entry("bulk", self.nodes), Entry("wall", self.nodes, WALL, "bulk")])
        v = ufl.TestFunctions(domain.space)
        anchor, self.pair = self.nodes.on(GLOBAL), domain._paired
        self.sides = {
            BULK: self._site(BULK, v[BULK] * domain.dx_vertex),
            WALL: self._site(WALL, v[WALL] * domain.ds),
            GLOBAL: NodalQuadrature(anchor, np.ones(len(anchor)), self.nodes.points[:, anchor]),
        }
        self.sizes = {side: total(self.comm, s.weights.sum()) for side, s in self.sides.items()}
        self.stiffness, self.laplacians = dict[int, Operator](), {GLOBAL: np.zeros(len(anchor))}
        self.pieces, self.piece_counts = {GLOBAL: 0 * anchor}, {GLOBAL: 1}
        for side, measure in ((BULK, domain.dx_vertex), (WALL, domain.ds)):
            self._add_laplacian(side, measure)
        self.pieces[WALL] += self.piece_counts[BULK]
        count = self.piece_counts[BULK] + self.piece_counts[WALL]
        self.piece_counts |= {BULK: count, WALL: count}

    def _add_laplacian(self, side: int, measure: ufl.Measure | WallMeasure) -> None:
        layout = Layout([Entry("own", self.nodes, side)])
        v, u = (self.arguments(layout, number, side)["own"] for number in (0, 1))
        form = (
            ufl.inner(ufl.grad(u), ufl.grad(v)) * measure if self.dimension(side) else ufl.Form([])
        )
        pieces = self.compiled(form)
        shared = pieces[0].on_nodes if pieces else None
        own = self.stiffness[side] = (
            shared() if shared else MatrixAssembler(pieces, layout, layout).assemble()
        )
        self.laplacians[side], ids = own.diagonal(), self.nodes.ids[self.nodes.on(side)]
        if side == BULK and self.domain._cells.grid:  # which is all of a piece
            self.piece_counts[side], self.pieces[side] = 1, np.zeros(len(ids), dtype=int)
        else:
            self.piece_counts[side], self.pieces[side] = connected_pieces(
                self.comm, own.matrix, ids
            )

    def side(self, kind: int, *selections: Selection) -> int:
        """The side of the cells, for `BULK`, or of the facets that are in all these selections."""
        side = kind if kind == GLOBAL else self.domain._side(kind, *selections)
        if side not in self.sides:
            self.sides[side] = site = self._weighted(self._lumped(self.cells(side)))
            self.sizes[side] = total(self.comm, site.weights.sum())
            self._add_laplacian(side, self.subdomain(side).dx_vertex)
        return side

    def subdomain(self, side: int) -> Subdomain:
        return self.subdomains.made[side]

    def kind(self, side: int) -> int:
        """`BULK` for a side of cells, `WALL` for one of facets, or else `GLOBAL`."""
        return self.subdomains.kinds.get(side, GLOBAL)

    def dimension(self, side: int) -> int:
        return max(self.domain.dimension - self.kind(side), 0)

    def _site(self, side: int, form: ufl.Form) -> NodalQuadrature:
        if cells := self.nodes.sides[side].cells:
            return self._weighted(self.nodes.around(side, cells.dofs, cells.weights))
        if (block := self.domain._compiler.uniform) and side == BULK and not self.weight.power:
            return self._weighted(self.nodes.collect(BULK, block.weights()))
        return self._weighted(assemble_vector(self.compiled(form), self._traced))

    def _weighted(self, weights: Array) -> NodalQuadrature:
        if len(nodes := np.flatnonzero(weights)) == self.nodes.size:
            return NodalQuadrature(nodes, weights, self.nodes.points)
        return NodalQuadrature(nodes, weights[nodes], self.nodes.points[:, nodes])

    def boundary_site(self, parts: Sequence[str]) -> NodalQuadrature:
        """The site of some named parts of the boundary, whether or not they are wall."""
        return self._on_facets(self.domain._facets(parts))

    def common_site(self, *selections: Selection) -> NodalQuadrature:
        """The site of the facets that are in all of these selections."""
        return self._on_facets(self.subdomains.chosen(WALL, *selections))

    def cells(self, side: int) -> Simplices:
        """This rank's cells of a side's own mesh."""
        space, _, _, cells = self.nodes.sides[side]
        if cells:
            return Simplices.joining(self.comm, cells, side)
        rows = owned_cells(space.mesh), owned_cells(space.mesh, space.dofmap.list)
        return Simplices(self.comm, space.mesh.geometry.x, *rows, side, self.weight)

    def within_bulk(self, side: int) -> Simplices:
        """The same cells or facets, with the degrees of freedom of the bulk."""
        members = self.subdomains.members.get(side)
        if members is None:
            return self.cells(BULK)
        return (
            self._as_simplices(members) if self.kind(side) == WALL else self._holding(members, True)
        )

    def behind(self, side: int) -> Simplices:
        """The cell behind each facet of a side."""
        return self._holding(
            self.domain._spaces.entities(self.subdomains.members[side])[::2], False
        )

    def _holding(self, cells: Indices, are_simplices: bool) -> Simplices:
        """Some of the bulk's cells, given by their own numbers or by all of their simplices'."""
        whole = self.cells(BULK)
        if not (own := whole.elements):
            return whole._replace(corners=whole.corners[cells], dofs=whole.dofs[cells])
        count = len(own.element.simplices)
        cells = cells[::count] // count if are_simplices else cells
        own = replace(own, rows=own.rows[cells], dofs=own.dofs[cells])
        return Simplices.joining(self.comm, own, BULK)

    def facets(self, *selections: Selection) -> Simplices:
        """This rank's facets that are in all of these selections."""
        return self._as_simplices(self.subdomains.chosen(WALL, *selections))

    def _as_simplices(self, facets: Indices) -> Simplices:
        if cells := self.domain._spaces.facet_cells(facets):
            return Simplices.joining(self.comm, cells, BULK)
        space = self.nodes.sides[BULK].linear
        rows = facet_corners(space.mesh, facets), of_facets(space.dofmap.list, facets)
        return Simplices(self.comm, space.mesh.geometry.x, *rows, BULK, self.weight)

    def on_seams(self, simplices: Simplices) -> Indices:
        """The numbers of those simplices that have a corner at a periodic image of its node."""
        found = np.zeros(len(simplices.dofs), dtype=bool)
        for axis in self.periodic_axes:
            own = self.nodes.spread(simplices.side, self.nodes.points[axis])[simplices.dofs]
            found |= (own != simplices.points[simplices.corners, axis]).any(axis=1)
        return np.flatnonzero(found)

    def broken_function(self, side: int) -> fem.Function:
        """A function of 1 that has the fields' element in each cell, and may jump between them."""
        space = self.spaces[side]
        if self.nodes.sides[side].cells:
            function = fem.Function(broken_space(space.mesh, space.ufl_element()))
        else:
            function = fem.Function(fem.functionspace(space.mesh, ("DG", 1)))
        function.x.array[:] = 1.0
        return function

    def indicator(self, parts: Sequence[str], without: Sequence[str]) -> ufl.core.expr.Expr:
        """A function on the wall that is 1 on some parts, or else all of it, `without` others."""
        return self.domain.ds(*parts, without=without)._factor

    def _on_facets(self, facets: Indices) -> NodalQuadrature:
        return self._weighted(self._lumped(self._as_simplices(facets)))

    def _lumped(self, simplices: Simplices, is_weighted: bool = True) -> Array:
        """The integral of each node's function, over some of this rank's simplices."""
        return self.nodes.around(simplices.side, simplices.nodes, simplices.shares(is_weighted))

    def cell_sizes(self, side: int) -> Array:
        """The size of the cells around each node of a side."""
        if not (cells := self.nodes.sides[side].cells):
            return self.spacings(side)
        sums = self.nodes.around(side, cells.dofs, cells.weights * cells.sizes[:, None])
        return sums[self.sides[side].nodes] / self.sides[side].weights

    def spacings(self, side: int) -> Array:
        """The spacing of the grid that has the same weights as each node of a side."""
        diagonal = np.maximum(self.laplacians[side], 1e-300)
        return np.sqrt(2 * self.dimension(side) * self.sides[side].weights / diagonal)

    def stiffness_times(self, side: int, values: Array) -> Array:
        """The Laplacian of one side, times some values at its nodes."""
        return self.stiffness[side] @ values

    def plain_weights(self, side: int, site: NodalQuadrature) -> Array:
        """The length, area or volume of the mesh itself that each node of a site stands for."""
        if not self.weight.power:
            return site.weights
        weighted, own = (
            self._lumped(self.cells(side), is_so)[site.nodes] for is_so in (True, False)
        )
        return np.asarray(site.weights * own / weighted)

    def node_distances(self, side: int, site: NodalQuadrature) -> Array:
        """The distance between the nodes of a site, from the volume that each stands for.

        For a degree above 1 it comes from the sizes of the cells, and is given for the whole side.
        """
        if (degree := self.domain.degree) > 1:
            return self.cell_sizes(side) / degree
        return self.plain_weights(side, site) ** (1 / (self.domain.dimension - self.kind(side)))

    def is_wall(self, parts: Sequence[str]) -> bool:
        facets = self.subdomains.parts(parts)
        return not anywhere(self.comm, not np.isin(facets, self.domain._wall_facets).all())

    def is_inner(self, parts: Sequence[str]) -> bool:
        """Whether any facet of some parts lies between two cells."""
        return anywhere(self.comm, self.subdomains.is_inner(self.subdomains.parts(parts)).any())

    def overlap(self, parts: Sequence[str]) -> bool:
        """Whether any facet is in two of these parts."""
        counts = [len(self.domain._facets([part])) for part in parts]
        return anywhere(self.comm, sum(counts) > len(self.domain._facets(parts)))

    def compiled(self, form: ufl.Form) -> list[CompiledBlock]:
        return self.domain._compiled(form)

    def taken_on(self, support: int, side: int) -> int:
        """The side on which a form over `side` takes a function that has some support."""
        return side if side > GLOBAL else self.kind(support)

    def arguments(self, layout: Layout, number: int, side: int = BULK) -> _Arguments:
        """The test functions of a layout, for number 0, or its trial functions, for 1.

        They are for a form over the bulk and the wall, unless `side` is that of a subdomain.
        """
        if side not in (known := self._arguments.setdefault(layout, {})):
            entries = layout.entries.values()
            spaces = {e.name: e.element.spaces[self.taken_on(e.support, side)] for e in entries}
            known[side] = [
                {name: ufl.Argument(spaces[name], n, part) for part, name in enumerate(spaces)}
                for n in (0, 1)
            ]
        return known[side][number].copy()

    def function(self, side: int, values: Array | float = 0.0, name: str = "f") -> fem.Function:
        """A function with this local array. It needs no communication, so one rank may ask."""
        return self.domain._function(BULK if side == GLOBAL else side, values, name)

    def nodal(self, side: int, function: fem.Function) -> Array:
        """The values at the nodes of any function on one side.

        Where a node has ghosts or periodic images, its value is the mean over those.
        """
        own = self.function(side)
        own.interpolate(function)
        own.x.scatter_forward()
        local = own.x.array.copy()
        if (cells := self.nodes.sides[side].cells) and cells.on_axis.any():
            dofs, table = cells.dofs[cells.on_axis], cells.kinds[1][0].coefficients
            local[dofs] = np.linalg.solve(table, own.x.array[dofs].T).T
        copies = self.nodes.collect(side, np.ones(len(local)))
        return self.nodes.collect(side, local) / np.maximum(copies, 1)
