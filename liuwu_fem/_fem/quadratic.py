"""The nodes of a P2 vector function: the mesh's vertices, and the middles of its edges."""

import itertools

import basix.ufl
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._base.arrays import Array, Indices, Mask
from .._base.parallel import extent, gathered
from .._mesh.element import Basis
from .._mesh.location import located
from .boundary_facets import CORNER, BoundaryFacets
from .corners import Corners, corner_pairs
from .discretisation import Discretisation
from .domain import Domain
from .layout import BULK, WALL, DofMap, expanded
from .operators import Operator, global_range
from .spaces import ElementSpaces, broken_space, space_on, with_shape


def _wall_trace(grid: Discretisation, bulk: fem.FunctionSpace, wall: fem.FunctionSpace) -> Indices:
    """The degree of freedom of a P2 space in the bulk, for each of one on the wall's mesh."""
    domain, dimension = grid.domain, grid.domain.dimension
    cells = domain._wall_facets // (dimension + 1)
    corners = grid.nodes.trace[domain.wall_space.dofmap.list[: len(cells)]]
    places = (corners[:, :, None] == domain.bulk_space.dofmap.list[cells, None]).argmax(axis=2)
    first, second = places[:, corner_pairs(dimension - 1)].transpose(2, 0, 1)
    column_of = np.zeros((dimension + 1,) * 2, dtype=int)
    for column, (a, b) in enumerate(corner_pairs(dimension)):
        column_of[a, b] = column_of[b, a] = column
    index_map = wall.dofmap.index_map
    dofs = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=int)
    dofs[wall.dofmap.list[: len(cells)]] = bulk.dofmap.list[
        cells[:, None], column_of[first, second]
    ]
    return dofs


def _on_elements(
    grid: Discretisation,
    maker: ElementSpaces,
    plain: fem.FunctionSpace,
    dofs: Indices,
    with_wall: bool,
) -> tuple[list[fem.FunctionSpace], Indices]:
    """The spaces on cells of a higher degree, with the nodes of a `plain` one, and the trace."""
    domain, element = grid.domain, maker.elevation.element

    def basis(cell: str) -> Basis:
        return basix.ufl.element("Lagrange", cell, 2, shape=(domain.mesh.geometry.dim,))

    bulk = space_on(domain.mesh, basis(element.cell), plain.dofmap.index_map, dofs)
    if not with_wall:
        return [bulk], np.empty(0, dtype=int)
    cells, nodes = maker.facet_nodes(domain._wall_facets)
    trace = dofs[cells[:, None], nodes[:, : element.facet.quadratic_nodes]].ravel()
    return [bulk, broken_space(domain.wall_mesh, basis(element.facet.cell))], trace


class QuadraticNodes(DofMap):
    """The nodes of the vector P2 element, or of Q2 on the squares and cubes of a higher degree.

    The two have the same nodes, so all but the forms can take them as those of P2 on simplices.

    Attributes:
        corners: the nodes at the vertices, which have their own nodal arrays.
        points: their coordinates, of shape (size, 3).
        ends: the numbers, in the input mesh, of the two vertices between which each node lies.
        weights: the volume for which each node stands. All are positive.
        on_outline: for each facet of the boundary, the local degrees of freedom at its corners, and
            then those at its edges.
        linear: the matrix that interpolates a P1 nodal array here.
        to_fields: the matrix that gives one component at the nodes of the fields.
    """

    def __init__(self, grid: Discretisation, with_wall: bool = False) -> None:
        """Unless it is made `with_wall`, the bulk is its only support."""
        fields, self.corners = grid, Corners(grid)
        self._grid = grid = self.corners.grid
        domain, trace = grid.domain, np.empty(0, dtype=int)
        blank, points = velocity_function(domain, BULK)
        spaces, straight = [bulk := blank.function_space], points.T
        if isinstance(maker := fields.domain._spaces, ElementSpaces):
            dofs = self.corners.by_cell(bulk.dofmap.list)
            spaces, trace = _on_elements(fields, maker, bulk, dofs, with_wall)
            if (own := maker.bulk.cells) and own.is_curved:
                points = points.copy()
                points.T[dofs] = own.points[own.rows[:, : dofs.shape[1]]]
        elif with_wall:
            spaces.append(velocity_function(domain, WALL)[0].function_space)
            trace = _wall_trace(grid, *spaces)
        super().__init__(spaces, straight[: bulk.dofmap.index_map.size_local], trace, grid.period)
        self._cells, self._pairs = bulk.dofmap.list, np.array(corner_pairs(domain.dimension))
        self.points, self._straight = points.T[self.own], straight[self.own]
        self._blank = fem.Function(spaces[BULK])

        corners, ends = domain.bulk_space.dofmap.list, np.zeros((len(points.T), 2), int)
        ends[self._cells] = corners[:, self._pairs]
        ids = domain.mesh.geometry.input_global_indices[grid.nodes.rows]
        self.ends: Indices = np.sort(ids[ends[self.own]], axis=1)
        rows, shape = global_range(self.comm, self.size), (self.size, grid.nodes.size)
        columns = grid.nodes.numbers[ends[self.own]].ravel()
        self.linear = Operator.from_entries(self.comm, shape, rows.repeat(2), columns, 0.5)
        (at_vertex,) = np.nonzero(self.ends[:, 0] == self.ends[:, 1])
        self._injection = Operator.from_entries(
            self.comm, shape[::-1], columns[2 * at_vertex], rows[at_vertex]
        )
        self.to_fields = self._injection
        if fields is not grid:
            self.to_fields = self.corners.interpolation(2, self.numbers[dofs], self.size)
        self.weights = self.linear @ (grid.sides[BULK].weights / (np.ones(self.size) @ self.linear))

        cells, opposite = np.divmod(domain._boundary, domain.dimension + 1)
        columns_of = [np.flatnonzero((self._pairs != o).all(1)) for o in range(corners.shape[1])]
        self.on_outline: Indices = self._cells[cells[:, None], np.array(columns_of)[opposite]]

    def function(self, values: Array | float = 0.0, name: str = "f") -> fem.Function:
        """A function with this local array. It needs no communication, so one rank may ask."""
        function = self._blank.copy()
        function.x.array[:], function.name = values, name
        return function

    def at_nodes(self, vector: Array) -> Array:
        """A row of components for each node of the fields."""
        return np.column_stack([self.to_fields @ own for own in vector.reshape(-1, self.width).T])

    def bends(self, vector: Array) -> Array:
        """At each vertex, the root mean square of how far its edges' middles are from linear."""
        columns = vector.reshape(-1, self.width).T
        linear = np.column_stack([self.linear @ (self._injection @ own) for own in columns])
        squares = ((vector.reshape(linear.shape) - linear) ** 2).sum(axis=1)
        is_edge = 1.0 * (self.ends[:, 0] != self.ends[:, 1])
        return np.asarray(np.sqrt((squares @ self.linear) / (is_edge @ self.linear)))

    def errors(self, vector: Array) -> tuple[Array, Array]:
        """At each vertex, the error that a smooth vector would have, and the size of the cells.

        In one dimension the root mean square of that error is h³|v‴|/174. The second derivatives of
        the cells at a vertex scatter by h|v‴|/2.
        """
        cells, nodes, width = self._grid.cells(BULK), self._grid.nodes, self.width
        corners = cells.points[cells.corners][..., :width]
        sides = corners[:, 1:] - corners[:, :1]
        slopes = np.vstack([-np.ones(width), np.eye(width)]) @ np.linalg.inv(sides).mT
        first, second = self._pairs[width + 1 :].T
        bubbles = 4 * np.einsum("nei,nej->neij", slopes[:, first], slopes[:, second])
        values = self.spread(BULK, vector).reshape(-1, width)[self._cells[: len(corners)]]
        rises = values[:, width + 1 :] - (values[:, first] + values[:, second]) / 2
        bends = np.einsum("nec,neij->cijn", rises, bubbles + bubbles.mT).reshape(width**3, -1)

        counts = nodes.around(BULK, cells.dofs)

        def mean(by_cell: Array) -> Array:
            return nodes.around(BULK, cells.dofs, by_cell[:, None]) / counts

        scatter = mean((bends**2).sum(axis=0)) - sum(mean(row) ** 2 for row in bends)
        sizes = mean(np.abs(np.linalg.det(sides)) ** (1 / width))
        return sizes**2 * np.sqrt(np.maximum(scatter, 0)) / 87, sizes

    def _order(self) -> Indices:
        """On rank 0: the ranks' nodes, in an order that does not depend on the partition."""
        return np.lexsort(gathered(self.comm, self.ends).T)

    def gather(self, vector: Array) -> Array:
        """All of a vector on rank 0, with a row for each node."""
        return gathered(self.comm, vector.reshape(-1, self.width))[self._order()]

    def scatter(self, rows: Array) -> Array:
        """The reverse of `gather`."""
        ends = np.cumsum(self.comm.allgather(self.size))[:-1]
        parts = np.split(rows[np.argsort(self._order())], ends)
        return np.asarray(self.comm.scatter(parts if self.comm.rank == 0 else None)).ravel()

    def coarsening(self, free: PETSc.Mat) -> PETSc.Mat:
        """The matrix that interpolates a P1 vector here. `free` keeps the unknown part of each."""
        width, shape = self.width, (self.length, self.width * self._grid.nodes.size)

        def by_component(operator: Operator, sizes: tuple[int, int]) -> PETSc.Mat:
            own = operator.rows().tocoo()
            places = global_range(self.comm, own.shape[0])[own.row], own.col.astype(np.int64)
            rows, columns = (expanded(index, width) for index in places)
            return Operator.from_entries(
                self.comm, sizes, rows, columns, own.data.repeat(width)
            ).matrix

        linear = by_component(self.linear, shape)
        injection = by_component(self._injection, shape[::-1])
        at_vertices = injection.matMult(free).matMult(injection.transpose(PETSc.Mat()))
        result = free.matMult(linear).matMult(at_vertices)
        result.setBlockSizes(1, width)
        return result

    def carried_to(self, target: "QuadraticNodes") -> Operator:
        """The matrix that interpolates a vector at the nodes of another mesh of the same domain."""
        comm, width, mesh = self.comm, self.width, self._grid.domain.mesh
        count = mesh.topology.index_map(width).size_local
        rows = mesh.geometry.dofmaps[0][:count]
        places = gathered(comm, mesh.geometry.x[rows, :width]).reshape(-1, width)
        ids = gathered(comm, mesh.geometry.input_global_indices[rows]).ravel()
        numbers = gathered(comm, self.numbers[self._cells[:count]])
        points = gathered(comm, target._straight[:, :width])
        columns, values = numbers[:0], np.empty(0)
        if comm.rank == 0:
            _, first, cells = np.unique(ids, return_index=True, return_inverse=True)
            cells = cells.reshape(-1, width + 1)
            corners, weights, _ = located(places[first], cells, points)
            keys = np.sort(cells[:, self._pairs], axis=2) @ [len(first), 1]
            keys, where = np.unique(keys, return_index=True)
            wanted = np.sort(corners[:, self._pairs], axis=2) @ [len(first), 1]
            columns = numbers.ravel()[where[np.searchsorted(keys, wanted)]]
            a, b = weights[:, self._pairs].transpose(2, 0, 1)
            values = np.where(self._pairs[:, 0] == self._pairs[:, 1], a * (2 * a - 1), 4 * a * b)
        entries = np.arange(len(points)).repeat(len(self._pairs)), columns.ravel()
        i, j = (expanded(index, width) for index in entries)
        shape = target.length, self.length
        return Operator.from_entries(comm, shape, i, j, values.ravel().repeat(width))

    def rigid_motions(self) -> list[Array]:
        """The translations and rotations that the symmetry and the periodic sides allow."""
        grid, width = self._grid, self.width
        axes, is_axial = np.eye(width), grid.domain.symmetry == "axial"
        found = [np.tile(axis, self.size) for axis in axes[int(is_axial) :]]
        for i, j in itertools.combinations(range(width), 2):
            if not (is_axial or {i, j} & {*grid.periodic_axes}):
                turned = np.outer(self.points[:, i], axes[j]) - np.outer(self.points[:, j], axes[i])
                found.append(turned.ravel())
        return found


def velocity_function(domain: Domain, side: int) -> tuple[fem.Function, Array]:
    """A vector function of degree 2 or more on one side, and its rows' points, of shape (3, n).

    Unlike those that DOLFINx tabulates, the points are the same on any ranks, bit for bit.
    """
    mesh = domain.wall_mesh if side == WALL else domain.mesh
    if domain.degree > 1:
        space = with_shape(domain._nodes.spaces[side], (mesh.geometry.dim,))
        return fem.Function(space), np.ascontiguousarray(domain._nodes.dof_points(side).T)
    family = "DG" if side == WALL else "Lagrange"  # the wall's mesh has no numbered edges
    function = fem.Function(fem.functionspace(mesh, (family, 2, (mesh.geometry.dim,))))
    dofs, corners = function.function_space.dofmap.list, mesh.geometry.dofmaps[0]
    points = np.zeros((len(function.x.array) // mesh.geometry.dim, 3))
    for column, pair in enumerate(corner_pairs(mesh.topology.dim)):
        points[dofs[:, column]] = mesh.geometry.x[corners[:, pair]].mean(axis=1)
    return function, np.ascontiguousarray(points.T)


def _weights(corners: Array) -> tuple[Array, Array]:
    """For each corner of each facet: its share of the turn around the node, and of its normal.

    The second are the weights of N. Max (J. Graphics Tools 4, 1999), which give a circle and a
    sphere their exact normals however uneven the facets are.
    """
    after, before = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    lengths = np.linalg.norm(after, axis=2) * np.linalg.norm(before, axis=2)
    if corners.shape[1] == 2:
        return np.ones_like(lengths), lengths**-0.5
    angles = np.arccos(((after * before).sum(axis=2) / lengths).clip(-1, 1))
    return angles / np.pi, np.sin(angles) / lengths


def along_boundary(
    nodes: QuadraticNodes, outline: BoundaryFacets, closed: Mask, is_axial: bool
) -> Array:
    """For each node, the matrix that projects a vector onto the tangents of the closed facets.

    A gentle bend has one normal. A corner, or an edge in 3D, has one for each of its sides.
    """
    width, dofs = nodes.width, nodes.on_outline[closed]
    normals, at_edges = outline.normals[closed, :width], np.ones((len(dofs), dofs.shape[1] - width))
    shares, leans = (np.hstack([w, at_edges]) for w in _weights(outline.points[closed, :-1]))
    mean = np.column_stack([nodes.around(BULK, dofs, leans * n[:, None]) for n in normals.T])
    products = [
        nodes.around(BULK, dofs, shares * (m * n)[:, None]) for m in normals.T for n in normals.T
    ]
    spread = np.column_stack(products).reshape(-1, width, width)
    if is_axial:
        radii = nodes.points[:, 0]
        on_axis = radii <= 1e-9 * extent(nodes.comm, radii)[1]
        mean[on_axis & ~mean.any(axis=1), 0] = 1.0
        spread[on_axis, 0, 0] += 1.0

    result = np.tile(np.eye(width), (nodes.size, 1, 1))
    (held,) = np.nonzero(spread.any(axis=(1, 2)))
    sizes, directions = np.linalg.eigh(spread[held])
    counts = sizes > CORNER**2 / (1 - CORNER**2) * sizes[:, -1:]
    lengths = np.linalg.norm(mean[held], axis=1)
    is_smooth = (counts.sum(axis=1) == 1) & (lengths > 0)
    directions[is_smooth, :, -1] = mean[held[is_smooth]] / lengths[is_smooth, None]
    result[held] -= np.einsum("nik,nk,njk->nij", directions, counts, directions)
    return np.where(np.abs(result) > 1e-14, result, 0.0)
