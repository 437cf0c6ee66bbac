"""The meshes and the function spaces of a domain's sides: linear ones, and those of its degree.

The two spaces of a side number their degrees of freedom alike, so one local array serves both.
Forms take those of the domain's degree, and all else takes the linear ones.
"""

import functools
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from .._base.arrays import Indices
from .._mesh.element import Basis, Element
from .._mesh.elevation import Elevation
from .._mesh.facets import (
    cell_rows,
    facet_corners,
    integration_entities,
    numbers_by_key,
    of_facets,
    owned_cells,
)
from .._mesh.geometry import TaggedMesh, mesh_of, numbered_mesh
from .._mesh.symmetry import Weight
from .element_cells import ElementCells
from .operators import global_range


def space_on(mesh: Mesh, basis: Basis, nodes: IndexMap, dofs: Indices) -> fem.FunctionSpace:
    """A space whose degrees of freedom have these numbers in each cell."""
    element = fem.finiteelement(mesh.topology.cell_type, basis, np.float64)._cpp_object
    layout, width = cpp.fem.create_element_dof_layout(element, []), basis.block_size
    rows = graph.adjacencylist(np.ascontiguousarray(dofs, np.int32))._cpp_object
    dofmap = cpp.fem.DofMap(layout, nodes, width, rows, width)
    return fem.FunctionSpace(
        mesh, basis, cpp.fem.FunctionSpace_float64(mesh._cpp_object, element, dofmap)
    )


def broken_space(mesh: Mesh, basis: Basis) -> fem.FunctionSpace:
    """A space in which each cell has degrees of freedom of its own, one cell after another."""
    shape = mesh.topology.index_map(mesh.topology.dim).size_local, basis.dim // basis.block_size
    dofs = np.arange(shape[0] * shape[1]).reshape(shape)
    return space_on(mesh, basis, IndexMap(mesh.comm, dofs.size), dofs)


def with_shape(space: fem.FunctionSpace, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """The space of vectors or tensors whose components are in a scalar one, node by node."""
    basis = basix.ufl.blocked_element(space.ufl_element(), shape)
    return space_on(space.mesh, basis, space.dofmap.index_map, space.dofmap.list)


def geometry_rows(space: fem.FunctionSpace) -> Indices:
    """The row of the mesh's coordinates for each local degree of freedom of a P1 space."""
    index_map = space.dofmap.index_map
    rows = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    rows[space.dofmap.list] = cell_rows(space.mesh)
    return rows


def _used(nodes: IndexMap, cells: Indices) -> tuple[IndexMap, Indices, Indices]:
    """The map of just those nodes that some cells have, the cells in it, and each node's row."""
    count = nodes.size_local + nodes.num_ghosts
    is_used, number_of_row = np.zeros(count, dtype=bool), np.zeros(count, dtype=np.int32)
    is_used[cells] = True
    own, rows = cpp.common.create_sub_index_map(
        nodes, np.flatnonzero(is_used).astype(np.int32), True
    )
    number_of_row[rows] = np.arange(len(rows))
    return own, number_of_row[cells], rows


def _submesh(mesh: Mesh, corners: Indices) -> tuple[Mesh, Indices]:
    """A mesh of some simplices, and the row of the whole mesh's coordinates for each node."""
    geometry = mesh.geometry
    nodes, cells, rows = _used(geometry.index_map(), corners)
    points, ids = geometry.x[rows, : geometry.dim], geometry.input_global_indices[rows]
    return numbered_mesh(
        mesh.comm, nodes, points, ids, cells, global_range(mesh.comm, len(cells))
    ), rows


class Side(NamedTuple):
    """The spaces on some cells or facets.

    Attributes:
        rows: for each local degree of freedom, its row among the points of the bulk's linear mesh.
        cells: its elements, unless they are linear or points.
    """

    linear: fem.FunctionSpace
    space: fem.FunctionSpace
    rows: Indices
    cells: ElementCells | None = None


class LinearSpaces:
    """Makes the sides of a domain of degree 1. Every rank must call each method.

    Attributes:
        meshed: the linear mesh, by whose cells and facets all sides are chosen.
        bulk: the side of all the cells.
    """

    def __init__(self, meshed: TaggedMesh, is_in_order: bool) -> None:
        """If the mesh's nodes are `in_order` already, they are not numbered anew."""
        self.meshed, mesh, geometry = meshed, meshed.mesh, meshed.mesh.geometry
        basis = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
        if is_in_order:
            space = space_on(mesh, basis, geometry.index_map(), cell_rows(mesh))
            self.bulk = Side(space, space, np.arange(len(geometry.x), dtype=np.int32))
        else:
            self.bulk = Side(space := fem.functionspace(mesh, basis), space, geometry_rows(space))

    def _side(self, corners: Indices) -> Side:
        mesh, rows = _submesh(self.meshed.mesh, corners)
        space = fem.functionspace(mesh, ("Lagrange", 1) if mesh.topology.dim else ("DG", 0))
        return Side(space, space, rows[geometry_rows(space)])

    def of_cells(self, cells: Indices) -> Side:
        return self._side(owned_cells(self.meshed.mesh)[cells])

    def of_facets(self, facets: Indices) -> Side:
        mesh = self.meshed.mesh
        topology, dim = mesh.topology, mesh.topology.dim
        # An integral over the bulk's facets expects a wall cell's corners in the order of their
        # global numbers.
        vertices = of_facets(topology.connectivity(dim, 0).array.reshape(-1, dim + 1), facets)
        numbers = topology.index_map(0).local_to_global(vertices.ravel()).reshape(-1, dim)
        corners = facet_corners(mesh, facets)
        return self._side(np.take_along_axis(corners, numbers.argsort(axis=1), axis=1))

    def facet_cells(self, facets: Indices) -> ElementCells | None:
        """The elements of some facets, with the degrees of freedom of the bulk."""
        return None

    def entities(self, facets: Indices) -> Indices:
        """The facets as DOLFINx integrates over them: each one's cell, and then its place."""
        return integration_entities(self.meshed.mesh, facets)

    def coarse_entities(self, facets: Indices) -> Indices:
        """The same, for facets of the simplices that join the corners of the cells."""
        return self.entities(facets)

    def places(self, facets: Indices, among: Indices) -> Indices:
        """For each of some facets, its cell in the side that is made `among` others."""
        return np.searchsorted(among, facets)

    def _numbers(self, facets: Indices) -> Indices:
        return numbers_by_key(self.meshed.mesh)[facets]

    def entity_map(self, wall: Side, facets: Indices) -> dmesh.EntityMap:
        """What a form needs to find the wall's cell at a facet."""
        bulk, numbers = self.bulk.space.mesh.topology, self._numbers(facets)
        return dmesh.entity_map(bulk, wall.space.mesh.topology, bulk.dim - 1, numbers)


class ElementSpaces(LinearSpaces):
    """The same for a higher degree. The cells or facets of a side must fill whole elements."""

    def __init__(self, elevation: Elevation, weight: Weight) -> None:
        super().__init__(elevation.linear, is_in_order=True)
        self.elevation, self._weight, self._points = (
            elevation,
            weight,
            elevation.linear.mesh.geometry.x,
        )
        self.bulk = self._raised(self.bulk, elevation.element, elevation.nodes)

    def _cells(self, element: Element, rows: Indices, dofs: Indices) -> ElementCells:
        return ElementCells(
            element, self._points, rows, dofs, self._weight, self.elevation.is_curved
        )

    def _raised(self, side: Side, element: Element, rows: Indices) -> Side:
        """Give a linear side the elements that have these nodes."""
        geometry, nodes = self.meshed.mesh.geometry, side.linear.dofmap.index_map
        dof_of_row = np.zeros(len(geometry.x), dtype=np.int32)
        dof_of_row[side.rows] = np.arange(len(side.rows))
        dofs, comm, is_curved = dof_of_row[rows], self.meshed.mesh.comm, self.elevation.is_curved
        vertices = shape = _used(nodes, dofs[:, : element.corners])
        if is_curved:
            shape = _used(nodes, dofs[:, : element.quadratic_nodes])
        basis = basix.ufl.element("Lagrange", element.cell, 1 + is_curved, shape=(geometry.dim,))
        own = side.rows[shape[2]]
        arrays = geometry.x[own, : geometry.dim], geometry.input_global_indices[own]
        cell_ids = global_range(comm, len(dofs))
        mesh = mesh_of(comm, ufl.Mesh(basis), vertices[:2], shape[:2], *arrays, cell_ids)
        space = space_on(mesh, element.basis, nodes, dofs)
        return side._replace(space=space, cells=self._cells(element, rows, dofs))

    def of_cells(self, cells: Indices) -> Side:
        element, nodes = self.elevation.element, self.elevation.nodes
        count = len(element.simplices)
        return self._raised(super().of_cells(cells), element, nodes[cells[::count] // count])

    def _cells_and_places(self, of_elements: Indices) -> Indices:
        own = np.divmod(np.unique(of_elements), len(self.elevation.element.facet_corners))
        return np.column_stack(own).astype(np.int32).ravel()

    @functools.cached_property
    def _vertex_numbers(self) -> Indices:
        topology, count = self.bulk.space.mesh.topology, self.elevation.element.corners
        vertices = topology.connectivity(topology.dim, 0).array
        return np.asarray(topology.index_map(0).local_to_global(vertices).reshape(-1, count))

    def facet_nodes(self, facets: Indices) -> tuple[Indices, Indices]:
        """For the elements' facets that some facets fill: the cell of each, and its nodes in that.

        DOLFINx expects a facet's corners in the order of their global numbers, except that the last
        of a quadrilateral is opposite the first.
        """
        element, (cells, places) = self.elevation.element, self.entities(facets).reshape(-1, 2).T
        corners = element.facet_corners[places]
        numbers = self._vertex_numbers[cells[:, None], corners]
        if corners.shape[1] == 4:
            numbers[np.arange(len(cells)), 3 - numbers.argmin(axis=1)] = np.iinfo(numbers.dtype).max
        corners = np.take_along_axis(corners, numbers.argsort(axis=1), axis=1)
        orders, which = np.unique(
            np.vstack([element.facet_corners, corners]), axis=0, return_inverse=True
        )
        nodes = np.array([element.facet_nodes(own) for own in orders])
        return cells, nodes[which[len(element.facet_corners) :]]

    def facet_cells(self, facets: Indices) -> ElementCells | None:
        if self.elevation.element.dimension == 1:
            return None
        cells, nodes = self.facet_nodes(facets)
        rows = self.elevation.nodes[cells[:, None], nodes]
        return self._cells(self.elevation.element.facet, rows, rows)

    def of_facets(self, facets: Indices) -> Side:
        if cells := self.facet_cells(facets):
            return self._raised(super().of_facets(facets), cells.element, cells.rows)
        cells_and_ends = self.entities(facets).reshape(-1, 2).T
        return self._side(self.elevation.nodes[*cells_and_ends][:, None])

    def entities(self, facets: Indices) -> Indices:
        return self._cells_and_places(self.elevation.facets(facets))

    def coarse_entities(self, facets: Indices) -> Indices:
        return self._cells_and_places(self.elevation.coarse_facets(facets))

    def places(self, facets: Indices, among: Indices) -> Indices:
        own, others = map(self.elevation.facets, (facets, among))
        return np.searchsorted(np.unique(others), own)

    def _numbers(self, facets: Indices) -> Indices:
        topology, own = self.bulk.space.mesh.topology, self.elevation.facets(facets)
        topology.create_connectivity(topology.dim - 1, topology.dim)
        numbers = topology.connectivity(topology.dim, topology.dim - 1).array
        return np.asarray(numbers[np.unique(own)])
