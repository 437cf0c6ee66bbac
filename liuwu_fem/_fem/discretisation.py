"""A domain as the solver sees it: nodes, quadrature weights and compiled forms."""

import functools
import weakref
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from .._base.arrays import Array, Indices
from .._base.parallel import anywhere, total
from .._mesh.facets import facet_corners, of_facets
from .._mesh.mesh_data import sizes
from .._mesh.symmetry import WEIGHTS, Weight
from .assembly import CompiledBlock, MatrixAssembler, assemble_vector
from .cubature import Simplices
from .domain import Domain
from .layout import BULK, GLOBAL, WALL, Entry, Layout
from .operators import connected_pieces

Region: TypeAlias = tuple[Sequence[str], Sequence[str]]
"""Some named parts of the boundary, or the wall if there are none; and the parts left out."""


class NodalQuadrature(NamedTuple):
    """Some of this rank's nodes, with the weights of vertex quadrature over what they cover."""

    nodes: Indices
    weights: Array
    points: Array


class Discretisation:
    """What the later layers may know of a domain, beyond its public names.

    Under a symmetry, all weights, sizes and matrices are those of the body that it stands for.

    Attributes:
        weight: the symmetry's factor in every integrand.
        sides: the sites of the whole bulk, of the whole wall, and of a global unknown.
        sizes: the volume, the wall's area, and 1.
        laplacian, pair: the matrix of ∫∇u·∇v on both sides, and the layout of its rows.
        laplacians: for each side, its diagonal.
        pieces: for each side, the number of the connected piece that each of its nodes is in.
            The numbers run from 0 to `piece_count` over all sides.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, self.comm, self.nodes = domain, domain.comm, domain._nodes
        self.spaces = self.nodes.spaces
        self.periodic_axes = domain._period.axes
        self.period, self.weight = domain._period, WEIGHTS[domain.symmetry]
        self._arguments = weakref.WeakKeyDictionary[Layout, list[dict[str, ufl.Argument]]]()
        self._traced = Layout([Entry("bulk", self.nodes), Entry("wall", self.nodes, WALL, "bulk")])
        u, v = ufl.TrialFunctions(domain.space), ufl.TestFunctions(domain.space)
        anchor = self.nodes.on(GLOBAL)
        self.sides = (
            self._site(v[BULK] * domain.dx_vertex),
            self._site(v[WALL] * domain.ds),
            NodalQuadrature(anchor, np.ones(len(anchor)), self.nodes.points[:, anchor]),
        )
        self.sizes = [total(self.comm, site.weights.sum()) for site in self.sides]

        bulk, wall = (ufl.inner(ufl.grad(u[side]), ufl.grad(v[side])) for side in (BULK, WALL))
        pair = domain._paired
        assembler = MatrixAssembler(self.compiled(bulk * domain.dx + wall * domain.ds), pair, pair)
        laplacian = assembler.assemble()
        ids = [self.nodes.ids[self.nodes.on(side)] + (side << 40) for side in (BULK, WALL)]
        self.piece_count, labels = connected_pieces(self.comm, laplacian.matrix, np.hstack(ids))
        self.laplacian, self.pair, self.pair_blocks = laplacian, pair, [*pair.blocks.values()]
        self.pieces = [labels[block] for block in self.pair_blocks] + [0 * anchor]
        self.laplacians = [laplacian.diagonal()[block] for block in self.pair_blocks]
        self.laplacians.append(np.zeros(len(anchor)))

    def _site(self, form: ufl.Form) -> NodalQuadrature:
        return self._weighted(assemble_vector(self.compiled(form), self._traced))

    def _weighted(self, weights: Array) -> NodalQuadrature:
        if len(nodes := np.flatnonzero(weights)) == self.nodes.size:
            return NodalQuadrature(nodes, weights, self.nodes.points)
        return NodalQuadrature(nodes, weights[nodes], self.nodes.points[:, nodes])

    def wall_site(self, without: Sequence[str]) -> NodalQuadrature:
        """The site of the wall, without some named parts."""
        if not without:
            return self.sides[WALL]
        return self._site(
            ufl.TestFunctions(self.domain.space)[WALL] * self.domain.ds(without=without)
        )

    def boundary_site(self, parts: Sequence[str]) -> NodalQuadrature:
        """The site of some named parts of the boundary, whether or not they are wall."""
        return self._on_facets(self.domain._facets(parts))

    def common_site(self, *regions: Region) -> NodalQuadrature:
        """The site of the facets that are in all of these regions."""
        return self._on_facets(self._common_facets(regions))

    def _common_facets(self, regions: Sequence[Region]) -> Indices:
        domain, found = self.domain, []
        for parts, without in regions:
            facets = domain._facets(parts) if parts else domain._wall_facets
            found.append(np.setdiff1d(facets, domain._facets(without)))
        return functools.reduce(np.intersect1d, found)

    def cells(self, side: int) -> Simplices:
        """This rank's cells of the bulk's mesh or of the wall's."""
        space = self.spaces[side]
        geometry, topology = space.mesh.geometry, space.mesh.topology
        own = slice(topology.index_map(topology.dim).size_local)
        rows = geometry.dofmaps[0][own], space.dofmap.list[own]
        return Simplices(self.comm, geometry.x, *rows, side, self.weight)

    def facets(self, *regions: Region) -> Simplices:
        """This rank's facets that are in all of these regions."""
        facets, cells = self._common_facets(regions), self.cells(BULK)
        dofs = of_facets(self.spaces[BULK].dofmap.list, facets)
        return cells._replace(corners=facet_corners(self.domain.mesh, facets), dofs=dofs)

    def on_seams(self, simplices: Simplices) -> Indices:
        """The numbers of those simplices that have a corner at a periodic image of its node."""
        found = np.zeros(len(simplices.dofs), dtype=bool)
        for axis in self.periodic_axes:
            own = self.nodes.spread(simplices.side, self.nodes.points[axis])[simplices.dofs]
            found |= (own != simplices.points[simplices.corners, axis]).any(axis=1)
        return np.flatnonzero(found)

    def broken_function(self, side: int) -> fem.Function:
        """A function of 1 that is linear in each cell of a side, and may jump between them."""
        function = fem.Function(fem.functionspace(self.spaces[side].mesh, ("DG", 1)))
        function.x.array[:] = 1.0
        return function

    def indicator(self, region: Region) -> ufl.core.expr.Expr:
        """A function on the wall that is 1 in the region and 0 elsewhere."""
        return self.domain.ds(*region[0], without=region[1])._factor

    def wall_pieces(self, region: Region, site: NodalQuadrature) -> tuple[int, Indices]:
        """The number of connected pieces of a region, and the piece of each node of its site."""
        layout = Layout([Entry("own", self.nodes, WALL)], {"own": site.nodes})
        v, u = (self.arguments(layout, number)["own"] for number in (0, 1))
        form = self.indicator(region) * ufl.inner(ufl.grad(u), ufl.grad(v)) * self.domain.ds
        links = MatrixAssembler(self.compiled(form), layout, layout).assemble()
        return connected_pieces(self.comm, links.matrix, self.nodes.ids[site.nodes])

    def _on_facets(self, facets: Indices) -> NodalQuadrature:
        dofs = of_facets(self.spaces[BULK].dofmap.list, facets)
        corners = facet_corners(self.domain.mesh, facets)
        return self._weighted(self._lumped(dofs, corners, self.weight))

    def _lumped(self, dofs: Indices, corners: Indices, weight: Weight) -> Array:
        """The integral of each node's hat function, over some of this rank's simplices."""
        points = self.domain.mesh.geometry.x
        shares = sizes(points, corners)[:, None] * weight.shares(points[corners, 0])
        return self.nodes.around(BULK, dofs, shares)

    def spacings(self, side: int) -> Array:
        """The spacing of the grid that has the same weights as each node of a side."""
        diagonal = np.maximum(self.laplacians[side], 1e-300)
        dimension = max(self.domain.dimension - side, 0)
        return np.sqrt(2 * dimension * self.sides[side].weights / diagonal)

    def paired(self, side: int, values: Array) -> Array:
        """A vector in the layout `pair`, which is 0 except on one side."""
        vector = np.zeros(self.pair.size)
        vector[self.pair_blocks[side]] = values
        return vector

    def stiffness_times(self, side: int, values: Array) -> Array:
        """The `laplacian` of one side, times some values at its nodes."""
        return (self.laplacian @ self.paired(side, values))[self.pair_blocks[side]]

    def plain_weights(self, side: int, site: NodalQuadrature) -> Array:
        """The length, area or volume of the mesh itself that each node of a site stands for."""
        if not self.weight.power:
            return site.weights
        mesh, plain = self.domain.mesh, WEIGHTS[None]
        cells = self.spaces[BULK].dofmap.list, mesh.geometry.dofmaps[0]
        count = mesh.topology.index_map(mesh.topology.dim).size_local
        dofs, corners = (
            of_facets(rows, self.domain._wall_facets) if side == WALL else rows[:count]
            for rows in cells
        )
        weighted, own = (self._lumped(dofs, corners, w)[site.nodes] for w in (self.weight, plain))
        return np.asarray(site.weights * own / weighted)

    def is_wall(self, parts: Sequence[str]) -> bool:
        facets = self.domain._facets(parts)
        return not anywhere(self.comm, not np.isin(facets, self.domain._wall_facets).all())

    def overlap(self, parts: Sequence[str]) -> bool:
        """Whether any facet is in two of these parts."""
        counts = [len(self.domain._facets([part])) for part in parts]
        return anywhere(self.comm, sum(counts) > len(self.domain._facets(parts)))

    def compiled(self, form: ufl.Form) -> list[CompiledBlock]:
        return self.domain._compiled(form)

    def arguments(self, layout: Layout, number: int) -> dict[str, ufl.Argument]:
        """The test functions of a layout, for number 0, or its trial functions, for 1."""
        if layout not in self._arguments:
            entries = [*enumerate(layout.entries.values())]
            self._arguments[layout] = [
                {e.name: ufl.Argument(e.element.spaces[e.support], n, part) for part, e in entries}
                for n in (0, 1)
            ]
        return self._arguments[layout][number].copy()

    def function(self, side: int, values: Array | float = 0.0, name: str = "f") -> fem.Function:
        """A function with this local array. It needs no communication, so one rank may ask."""
        return self.domain._function(WALL if side == WALL else BULK, values, name)

    @functools.cached_property
    def _copies(self) -> list[Array]:
        ones = (np.ones(size) for size in self.nodes.local_sizes[:GLOBAL])
        return [np.maximum(self.nodes.collect(side, local), 1) for side, local in enumerate(ones)]

    def nodal(self, side: int, function: fem.Function) -> Array:
        """The values at the nodes of any function on one side.

        Where a node has ghosts or periodic images, its value is the mean over those.
        """
        linear = self.function(side)
        linear.interpolate(function)
        linear.x.scatter_forward()
        return self.nodes.collect(side, linear.x.array) / self._copies[side]
