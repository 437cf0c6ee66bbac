"""Raising the degree of a mesh: the nodes of its elements, and the linear mesh that joins them.

Files, pictures and measures see only that linear mesh. Its simplices come element by element.
"""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem, la
from dolfinx.common import IndexMap

from .._base.arrays import Array, Indices
from .._base.errors import InputError, number, whole
from .._base.parallel import gathered
from .element import BOXES, HIGHEST_DEGREE, SIMPLICES, Element, element_of
from .facets import owned_cells
from .geometry import Round, Surface, TaggedMesh, numbered_mesh
from .mesh_data import edges_of, rows_in
from .serial import SerialMesh, divided, whole_mesh
from .shapes import lattice
from .symmetry import ON_AXIS, WEIGHTS

_CRUSHED = 0.2  # of a straight cell's Jacobian: an edge that leaves less is bent only half as far


def checked_degree(degree: float, dimension: int, is_grid: bool, symmetry: str | None) -> int:
    """Refuse a degree that these cells cannot have. `is_grid` says that they can be boxes."""
    degree = whole("degree", number("degree", degree, most=HIGHEST_DEGREE), 1)
    cure = "Give a rectangle or a box its cells, with no regions and no adapt"
    if degree > 2 and not is_grid:
        raise InputError(
            f"degree {degree} needs a uniform grid that does not adapt. {cure}, or take degree 2."
        )
    if degree > 1 and symmetry and dimension > 1 and not is_grid:
        raise InputError(
            f"degree {degree} cannot go with {symmetry} symmetry on triangles, whose nodes on the "
            f"axis would have no mass. {cure}, or take degree 1."
        )
    return degree


@dataclass(frozen=True)
class Elevation:
    """A mesh of elements.

    Attributes:
        nodes: for each of this rank's elements, the rows of its nodes among the `linear` points.
        linear: the mesh that joins the nodes.
        coarse: the simplices that join just the elements' corners, element by element.
        is_curved: whether the edges of any element are.
    """

    element: Element
    nodes: Indices
    linear: TaggedMesh
    coarse: TaggedMesh
    is_curved: bool

    def facets(self, keys: Indices) -> Indices:
        """For some facets of the linear mesh, the element's facet that each is in.

        That is given as the element's number times its count of facets, plus the facet's number.
        """
        return _element_facets(self.element, self.element.simplices, keys)

    def coarse_facets(self, keys: Indices) -> Indices:
        """Likewise, for facets of the `coarse` mesh."""
        return _element_facets(self.element, self.element.whole_simplices, keys)


def _element_facets(element: Element, simplices: Indices, keys: Indices) -> Indices:
    cells, places = np.divmod(keys, simplices.size)
    return cells * len(element.facet_corners) + element.facets_of(simplices)[places]


def _linear_facets(element: Element, coarse: Indices) -> Indices:
    """The sorted keys of the linear mesh's facets in some facets of the coarse one."""
    own, count = _element_facets(element, element.whole_simplices, coarse), element.simplices.size
    cells, facets = np.divmod(np.unique(own), len(element.facet_corners))
    rows, places = np.nonzero(element.facets_of(element.simplices) == facets[:, None])
    return np.sort(cells[rows] * count + places)


def _bent(
    serial: SerialMesh, surfaces: dict[int, Surface], element: Element
) -> tuple[Indices, Array]:
    """The edges in curved parts, and how far the middle of each is from that of its chord."""
    points, edges, offsets = serial.points, np.empty((0, 2), dtype=int), serial.points[:0]
    for row, shape in surfaces.items() if element.dimension > 1 else ():
        own = np.unique(edges_of(serial.facets[serial.members[row]]).reshape(-1, 2), axis=0)
        if not isinstance(shape, Round):  # its gradient would lead out of the other facets
            others = edges_of(serial.facets[~serial.members[row]]).reshape(-1, 2)
            own = own[rows_in(others, own) < 0]
        middles = points[own].mean(axis=1)
        edges = np.vstack([edges, own])
        offsets = np.vstack([offsets, shape.nearest(middles) - middles])
    if not len(edges):
        return edges, offsets
    cells = serial.cells[np.isin(serial.cells, edges).sum(axis=1) > 1]
    numbers = rows_in(edges, edges_of(cells)[:, ::-1].reshape(-1, 2)).reshape(len(cells), -1)
    slopes = (element.slopes @ element.lower(2))[..., element.corners :]
    sides = (points[cells[:, 1:]] - points[cells[:, :1]])[:, None]
    offsets = np.vstack([offsets, 0 * offsets[:1]])
    while True:
        jacobians = sides + np.einsum("rqe,cei->cqri", slopes, offsets[numbers])
        ratios = np.linalg.det(jacobians @ np.linalg.pinv(sides)).min(axis=1)
        if (ratios >= _CRUSHED).all():
            return edges, offsets[:-1]
        offsets[numbers[ratios < _CRUSHED]] /= 2


def _placed(keys: Indices, serial: SerialMesh, bent: tuple[Indices, Array], degree: int) -> Array:
    """The point of each node of a mesh of triangles or tetrahedra, from its `_keys`."""
    corners, (edges, offsets) = keys[:, 2:], bent
    counts = (corners >= 0).sum(axis=1, keepdims=True)
    points = (serial.points[corners] * (corners >= 0)[..., None]).sum(axis=1) / counts
    (near,) = np.nonzero(np.isin(corners, edges).sum(axis=1) > 1)
    if len(near):
        numbers = rows_in(edges, edges_of(corners[near]).reshape(-1, 2)).reshape(len(near), -1)
        moves = np.vstack([offsets, 0 * offsets[:1]])[numbers].sum(axis=1)
        points[near] += (degree / counts[near]) ** 2 * moves
    return points


def _keys(element: Element, corners: Indices) -> Indices:
    """What tells each node of some cells from all others, whichever cell it is seen from.

    That is the number of the corners between which it lies, its place along an interval, and the
    numbers of those corners, with −1 for each of the others.
    """
    is_between = element.lower(1) > 0
    ends = np.sort(np.where(is_between, corners[:, None], -1), axis=2)
    counts = is_between.sum(axis=1)
    places = element.steps[:, 0] * (counts > 1) if element.is_box else 0 * counts
    heads = np.broadcast_to(np.column_stack([counts, places]), (*ends.shape[:2], 2))
    return np.concatenate([heads, ends], axis=2)


def _numbered(
    coarse: TaggedMesh, element: Element, power: int
) -> tuple[IndexMap, Array, Indices, Indices, bool]:
    """As `lattice`, on any mesh. The last result says whether an edge is curved."""
    mesh, comm = coarse.mesh, coarse.mesh.comm
    dofmap, serial = fem.functionspace(mesh, element.basis).dofmap, whole_mesh(coarse)
    nodes, owned = dofmap.list.copy(), dofmap.index_map.size_local
    keys = np.zeros((owned + dofmap.index_map.num_ghosts, 2 + element.corners), dtype=np.int64)
    keys[nodes] = _keys(element, mesh.geometry.input_global_indices[owned_cells(mesh)])
    keys = gathered(comm, keys[:owned])
    ids = np.argsort(np.lexsort(keys.T[::-1]))
    vertices = np.sort(keys[keys[:, 0] == 1, -1])
    keys[:, 2:] = np.where(keys[:, 2:] < 0, -1, np.searchsorted(vertices, keys[:, 2:]))
    bent = _bent(serial, coarse.surfaces_by_row if comm.rank == 0 else {}, element)
    points = _placed(keys, serial, bent, element.degree)
    if element.is_box:
        (inner,) = np.nonzero(keys[:, 0] > 1)
        low, high = np.sort(serial.points[keys[inner, 2:], 0], axis=1).T
        lines = [np.sort(own.points[:, 0]) for own in (element, element.on_axis(power))]
        is_on_axis = low <= ON_AXIS * serial.points.max(initial=0)
        points[inner, 0] = low + (high - low) * np.array(lines)[is_on_axis * 1, keys[inner, 1]]
    table = la.vector(dofmap.index_map, 1 + mesh.geometry.dim)
    rows = table.array.reshape(-1, 1 + mesh.geometry.dim)
    ends = np.cumsum(comm.allgather(owned))[:-1]
    rows[:owned] = comm.scatter(np.split(np.column_stack([ids, points]), ends))
    table.scatter_forward()
    is_curved = comm.bcast(bool(bent[1].any()))
    return dofmap.index_map, rows[:, 1:].copy(), rows[:, 0].astype(np.int64), nodes, is_curved


def _left_to_right(coarse: TaggedMesh) -> TaggedMesh:
    """A mesh of intervals, in which the first corner of each has the lower x."""
    mesh, geometry = coarse.mesh, coarse.mesh.geometry
    cells = owned_cells(mesh)
    is_turned = np.diff(geometry.x[cells, 0])[:, 0] < 0

    def turned(keys: Indices) -> Indices:
        return np.sort(keys ^ is_turned[keys // 2])

    arrays = geometry.x[:, :1], geometry.input_global_indices
    cells = np.where(is_turned[:, None], cells[:, ::-1], cells)
    own = numbered_mesh(
        mesh.comm, geometry.index_map(), *arrays, cells, mesh.topology.original_cell_index
    )
    parts = {name: turned(keys) for name, keys in coarse.parts.items()}
    return replace(coarse, mesh=own, boundary=turned(coarse.boundary), parts=parts)


def elevated(coarse: TaggedMesh, degree: int, symmetry: str | None) -> Elevation:
    """Give a mesh elements of some degree. Those of a uniform grid are its squares or cubes."""
    comm, dimension, power = coarse.mesh.comm, coarse.mesh.topology.dim, WEIGHTS[symmetry].power
    if comm.allreduce(coarse.mesh.topology.index_map(dimension).num_ghosts):
        coarse = divided(whole_mesh(coarse), coarse)
    if coarse.grid and not coarse.adapts:
        element, is_curved = element_of(BOXES[dimension], degree), False
        index_map, points, ids, nodes = lattice(comm, coarse.grid, element, power)
    else:
        element = element_of(SIMPLICES[dimension], degree)
        coarse = _left_to_right(coarse) if dimension == 1 else coarse
        index_map, points, ids, nodes, is_curved = _numbered(coarse, element, power)
    whole_count, count = len(element.whole_simplices), len(element.simplices)
    first = coarse.mesh.topology.original_cell_index[::whole_count] // whole_count * count
    cells = element.split(nodes)
    cell_ids = (first[:, None] + np.arange(count)).ravel()
    linear = replace(
        coarse,
        mesh=numbered_mesh(comm, index_map, points, ids, cells, cell_ids),
        boundary=_linear_facets(element, coarse.boundary),
        parts={name: _linear_facets(element, keys) for name, keys in coarse.parts.items()},
        zones=None if coarse.zones is None else coarse.zones[::whole_count].repeat(count),
        grid=None,
    )
    return Elevation(element, nodes, linear, coarse, is_curved)
