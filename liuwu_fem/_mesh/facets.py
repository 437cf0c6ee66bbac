"""The facets of a mesh's cells, and the sizes of those cells.

A facet's key is its cell's local number times the count of a cell's corners, plus the number of the
corner opposite. DOLFINx numbers all the facets of a mesh or none, which on a grid of tetrahedra
takes longer than all the rest of the set-up. Keys need no such numbering.

DOLFINx too places a facet by the corner opposite, except in an interval, where it is the corner.
"""

import itertools

import numpy as np
from dolfinx import la
from dolfinx import mesh as dmesh

from .._base.arrays import Array, Indices, Mask

SLACK = 1.01  # a cell may be this multiple of the size that was asked for
_STRETCHED = 1.8  # a longest edge beyond this multiple of a cell's size counts in place of it
# A tie between two longest edges must be settled alike on opposite periodic sides, whose numbers
# differ. So lengths are measured through this map, which leaves no ties.
SKEW = np.eye(3) + 1e-5 * np.array([[1.0, 0.31, 0.17], [0.0, 2.3, 0.43], [0.0, 0.0, 3.9]])


class NumberedMesh(dmesh.Mesh):
    """A mesh whose vertices have the numbers of their points."""


def cell_rows(mesh: dmesh.Mesh) -> Indices:
    """The rows of `mesh.geometry.x` at the corners of each cell. The geometry's own are a copy."""
    if isinstance(mesh, NumberedMesh):
        dim = mesh.topology.dim
        return np.asarray(mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1))
    return np.asarray(mesh.geometry.dofmaps[0])


def owned_cells(mesh: dmesh.Mesh, by_cell: Indices | None = None) -> Indices:
    """The rows of this rank's own cells in a dofmap, which by default is the geometry's."""
    rows, dim = cell_rows(mesh) if by_cell is None else by_cell, mesh.topology.dim
    return rows.reshape(-1, dim + 1)[: mesh.topology.index_map(dim).size_local]


def numbers_by_key(mesh: dmesh.Mesh) -> Indices:
    """DOLFINx's number of the facet behind each key. All the mesh's ranks must call this."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    numbers = topology.connectivity(dim, dim - 1).array
    return numbers.reshape(-1, 2)[:, ::-1].ravel() if dim == 1 else numbers


def _ends(mesh: dmesh.Mesh, numbers: Indices) -> Indices:
    """The keys of the boundary of a mesh of intervals.

    DOLFINx's own search may take a point between two ranks for an end.
    """
    own = numbers[: 2 * mesh.topology.index_map(1).size_local]
    cells_at = la.vector(mesh.topology.index_map(0))
    cells_at.array[:] = np.bincount(own, minlength=len(cells_at.array))
    cells_at.scatter_reverse(la.InsertMode.add)
    cells_at.scatter_forward()
    return np.flatnonzero(cells_at.array[own] == 1)


def boundary_facets(mesh: dmesh.Mesh) -> Indices:
    """The sorted keys of this rank's share of the boundary."""
    numbers = numbers_by_key(mesh)
    if mesh.topology.dim == 1:
        return _ends(mesh, numbers)
    return np.flatnonzero(np.isin(numbers, dmesh.exterior_facet_indices(mesh.topology)))


def outer_facets(cells: Indices, is_outer: Mask) -> Indices:
    """The sorted keys of the facets whose corners are all among some nodes."""
    marks = is_outer[cells]
    return np.flatnonzero(marks.sum(axis=1, keepdims=True) - marks == cells.shape[1] - 1)


def of_facets(by_corner: Indices, facets: Indices) -> Indices:
    """From an array with a row of corners for each cell, take a row of corners for each facet."""
    count = by_corner.shape[1]
    cells, opposite = np.divmod(facets, count)
    places = np.arange(count - 1)
    return by_corner[cells[:, None], places + (places >= opposite[:, None])]


def facet_corners(mesh: dmesh.Mesh, facets: Indices) -> Indices:
    """The rows of `mesh.geometry.x` at the corners of each facet."""
    return of_facets(cell_rows(mesh), facets)


def integration_entities(mesh: dmesh.Mesh, facets: Indices) -> Indices:
    """The facets as DOLFINx integrates over them: each one's cell, and then its place."""
    cells, opposite = np.divmod(facets, mesh.topology.dim + 1)
    places = 1 - opposite if mesh.topology.dim == 1 else opposite
    return np.column_stack([cells, places]).astype(np.int32).ravel()


def signed_volumes(corners: Array) -> Array:
    """d! times the volume of each simplex. It has no sign where there are more coordinates."""
    sides = corners[:, 1:] - corners[:, :1]
    if sides.shape[1:] == (3, 3):
        return np.einsum("ij,ij->i", np.cross(sides[:, 0], sides[:, 1]), sides[:, 2])
    if sides.shape[1:] == (2, 2):
        return sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    return np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1)))


def plain_sizes(corners: Array) -> Array:
    """(d! × volume)^(1/d), which is the spacing of a grid. A point has the size 0."""
    if not (dimension := corners.shape[1] - 1):
        return np.zeros(len(corners))
    return np.abs(signed_volumes(corners)) ** (1 / dimension)


def cell_sizes(points: Array, cells: Indices, is_outer: Mask, least: float) -> Array:
    """The size of each cell, as refinement judges it.

    That is more than its plain size if the cell is stretched, or has a larger facet on the
    boundary. A cell whose plain size is at most `least` keeps that size.
    """
    corners = points[cells]
    plain, squares = plain_sizes(corners), np.zeros(len(cells))
    for i, j in itertools.combinations(range(cells.shape[1]), 2):
        side = corners[:, i] - corners[:, j]
        np.maximum(squares, np.einsum("ij,ij->i", side, side), out=squares)
    sizes = np.maximum(plain, np.sqrt(squares) / _STRETCHED)
    keys = outer_facets(cells, is_outer)
    np.maximum.at(sizes, keys // cells.shape[1], plain_sizes(points[of_facets(cells, keys)]))
    return np.where(plain > SLACK * least, sizes, plain)
