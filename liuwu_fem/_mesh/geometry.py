"""Geometries that are not meshed yet, and the distributed DOLFINx meshes made of them."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Protocol

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError, brief, choose
from .._base.parallel import on_root, only_on_root, summed, total, warn
from .._symbolic.regions import Places
from . import limits
from .curved import QuadraticSurface
from .element import SIMPLICES
from .facets import NumberedMesh, boundary_facets, facet_corners, outer_facets, owned_cells
from .mesh_data import Group, MeshData, rows_in
from .readers import mesh_file

BORDER = "#border "  # starts the name of a part that only records the shape of a region


def nodes_per_vertex(dimension: int, degree: int) -> int:
    """About how many nodes a mesh of simplices has for each of its vertices."""
    return degree if min(dimension, degree) == 1 else {2: 6, 3: 27}[dimension]


def ufl_mesh(corners: int, width: int) -> ufl.Mesh:
    """Straight simplices with so many corners, whose points have `width` coordinates."""
    degree = min(corners - 1, 1)
    return ufl.Mesh(basix.ufl.element("Lagrange", SIMPLICES[corners - 1], degree, shape=(width,)))


def numbered_mesh(
    comm: MPI.Comm, nodes: IndexMap, points: Array, ids: Indices, cells: Indices, cell_ids: Indices
) -> dmesh.Mesh:
    """Make the mesh. Unlike `create_mesh`, this builds no graph and reorders nothing.

    Args:
        nodes: the map of the local nodes, which are also the vertices.
        points, ids: the coordinates and the input index of each of them.
        cells, cell_ids: this rank's own cells as rows of local nodes, and their input indices.
    """
    domain, both = ufl_mesh(cells.shape[1], points.shape[1]), (nodes, cells)
    return mesh_of(comm, domain, both, both, points, ids, cell_ids)


def mesh_of(
    comm: MPI.Comm,
    domain: ufl.Mesh,
    vertices: tuple[IndexMap, Indices],
    nodes: tuple[IndexMap, Indices],
    points: Array,
    ids: Indices,
    cell_ids: Indices,
) -> dmesh.Mesh:
    """As `numbered_mesh`, for any cells. `vertices` and `nodes` are each a map and a row a cell."""
    element = fem.coordinate_element(domain.ufl_coordinate_element().basix_element)
    corners, rows = (np.ascontiguousarray(own[1], np.int32) for own in (vertices, nodes))
    topology = cpp.mesh.Topology(
        dmesh.to_type(domain.ufl_coordinate_element().cell_type.name),
        vertices[0],
        IndexMap(comm, len(rows)),
        graph.adjacencylist(corners)._cpp_object,
        np.ascontiguousarray(cell_ids, np.int64),
    )
    geometry = dmesh.create_geometry(
        nodes[0], rows, element, np.ascontiguousarray(points), np.ascontiguousarray(ids, np.int64)
    )
    kind = NumberedMesh if vertices is nodes else dmesh.Mesh
    return kind(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), domain)


class Surface(Protocol):
    """The true shape of a curved part."""

    def nearest(self, points: Array) -> Array: ...


class Round(NamedTuple):
    """A circle, a cylinder or a sphere: the points whose first few coordinates have one length."""

    radius: float
    axes: int

    def nearest(self, points: Array) -> Array:
        result, own = points.copy(), points[:, : self.axes]
        result[:, : self.axes] *= self.radius / np.linalg.norm(own, axis=1, keepdims=True)
        return result


class Grid(NamedTuple):
    """A uniform grid with a corner at the origin."""

    size: Sequence[float]
    cells: Sequence[int]


@dataclass
class TaggedMesh:
    """A distributed mesh, with the keys of the local facets of its boundary and its named parts.

    An inner facet has the key of just one of its two cells. A zone is a set of cells that are in
    the same regions.
    """

    mesh: dmesh.Mesh
    boundary: Indices
    parts: dict[str, Indices]
    numbers: dict[str, str] = field(default_factory=dict)  # a physical group's number: its name
    inner: set[str] = field(default_factory=set)  # the parts that have facets between two cells
    stray: set[str] = field(default_factory=set)  # those with facets that are no sides of cells
    surfaces: dict[str, Surface] = field(default_factory=dict)  # by the name of the part
    adapts: bool = False  # whether it is only the coarsest of the meshes that a run should use
    zones: Indices | None = None  # for each of this rank's own cells
    regions: dict[str, list[int]] = field(default_factory=dict)  # the zones of each
    region_numbers: dict[str, str] = field(default_factory=dict)
    grid: Grid | None = None  # if it is one, with the simplices of each square or cube together

    @property
    def cell_zones(self) -> Indices:
        count = len(owned_cells(self.mesh))
        return np.zeros(count, dtype=int) if self.zones is None else self.zones

    @property
    def inner_facets(self) -> Indices:
        """The sorted keys of the facets of all the inner parts."""
        return np.unique(np.concatenate([self.boundary[:0], *map(self.parts.get, self.inner)]))

    @property
    def surfaces_by_row(self) -> dict[int, Surface]:
        """The true shape of each curved part, by its position among the parts."""
        return {[*self.parts].index(name): shape for name, shape in self.surfaces.items()}


@dataclass
class Geometry:
    """A domain that is not meshed yet. Its names and its size can be checked before that work."""

    dimension: int
    nodes: float  # an estimate
    names: list[str]
    make: Callable[[MPI.Comm, list[int]], TaggedMesh]  # given the periodic axes
    numbers: dict[str, str] = field(default_factory=dict)
    adapts: bool = False  # whether nobody has chosen the size of its cells
    half: "Geometry | None" = None  # the part with x ≥ 0, of a shape that is centred on the axis
    regions: list[str] = field(default_factory=list)
    region_numbers: dict[str, str] = field(default_factory=dict)
    cells: Sequence[int] = ()  # along each axis, if a user has asked for a uniform grid

    def of_degree(self, degree: int) -> "Geometry":
        """The same geometry, with an estimate of the nodes that elements of a degree would have."""
        if degree == 1:
            return self
        if self.cells:
            return replace(self, nodes=math.prod(degree * n + 1.0 for n in self.cells))
        return replace(self, nodes=self.nodes * nodes_per_vertex(self.dimension, degree))

    def under(self, symmetry: str | None) -> "Geometry":
        """The geometry to mesh under a symmetry: the half with x ≥ 0, if it has one."""
        return self.half if symmetry and self.half else self

    def meshed(self, comm: MPI.Comm, periodic_axes: list[int]) -> TaggedMesh:
        return replace(self.make(comm, periodic_axes), adapts=self.adapts)

    def check_size(self, comm: MPI.Comm) -> None:
        if self.nodes > (most := most_nodes(comm, self.dimension)):
            raise limits.too_large(self.nodes, most)


def places_of(
    regions: Iterable[str],
    region_numbers: Mapping[str, str],
    parts: Iterable[str],
    numbers: Mapping[str, str],
) -> Places:
    return Places(
        {**region_numbers, **{name: name for name in regions}},
        {**numbers, **{name: name for name in parts if not name.startswith(BORDER)}},
    )


def spelt_as_known(given: str, names: Sequence[str]) -> str:
    """A name with its spaces, for which a formula has to write _."""
    return given if given in names else {n.replace(" ", "_"): n for n in names}.get(given, given)


def part_name(given: str | int, names: Sequence[str], numbers: dict[str, str]) -> str:
    """The part of the boundary that a name or a group's number stands for."""
    if str(given) in numbers and given not in names:
        return numbers[str(given)]
    return choose(spelt_as_known(str(given), names), names, "part of the boundary")


def region_name(given: str | int, names: Sequence[str], numbers: Mapping[str, str]) -> str:
    """The region that a name or a group's number stands for."""
    if not names:
        raise InputError(
            f"{brief(given)} is no region, and the domain has none. Define one in a table "
            '[region.NAME], or with regions={"NAME": "x < 0.5"}.'
        )
    if str(given) in numbers:
        return numbers[str(given)]
    return choose(spelt_as_known(str(given), names), names, "region")


def periodic_axes(periodic: Sequence[str], dimension: int) -> list[int]:
    given = [periodic] if isinstance(periodic, str) else periodic
    return sorted({"xyz".index(choose(a, "xyz"[:dimension], "periodic axis")) for a in given})


def memory_of(comm: MPI.Comm) -> float:
    """The bytes of all the machines that the ranks run on."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), limits.available_memory()))).values())


def most_nodes(comm: MPI.Comm, dimension: int) -> float:
    return min(memory_of(comm) / limits.BYTES_PER_NODE[dimension], limits.MOST_NODES[dimension])


def one_side(meshed: TaggedMesh, keys: Indices, labels: Indices) -> Mask:
    """Choose one of the keys that share each label, on any rank, whatever the partition.

    It is that of the cell in the lower zone, or else with the lower corner opposite.
    """
    mesh, comm = meshed.mesh, meshed.mesh.comm
    opposite = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0].ravel()[keys]]
    ranks = meshed.cell_zones[keys // (mesh.topology.dim + 1)].astype(np.int64) << 40 | opposite
    every_label, every_rank = (np.concatenate(comm.allgather(own)) for own in (labels, ranks))
    least = np.full(every_label.max(initial=-1) + 1, np.iinfo(np.int64).max)
    np.minimum.at(least, every_label, every_rank)
    return np.asarray(ranks == least[labels])


def add_group(meshed: TaggedMesh, group: Group) -> None:
    """Add a part, whose facets every rank has as rows of input numbers."""
    mesh, comm, name, found = meshed.mesh, meshed.mesh.comm, group.name, meshed.boundary
    ids = mesh.geometry.input_global_indices
    found = found[rows_in(group.facets, ids[facet_corners(mesh, found)]) >= 0]
    if (outer := total(comm, len(found))) < len(group.facets):
        keys = outer_facets(owned_cells(mesh), np.isin(ids, group.facets))
        labels = rows_in(group.facets, ids[facet_corners(mesh, keys)])
        found = keys[labels >= 0][one_side(meshed, keys[labels >= 0], labels[labels >= 0])]
    if (count := total(comm, len(found))) > outer:
        meshed.inner.add(name)
    if not 0 < count == len(group.facets):
        meshed.stray.add(name)
    meshed.parts[name] = np.union1d(meshed.parts.get(name, found), found)


def distribute(comm: MPI.Comm, data: MeshData | None) -> TaggedMesh:
    """Spread rank 0's mesh over the ranks."""
    header = data and (data.points.shape[1], data.cells.shape[1], len(data.cells), data.groups)
    width, corners, count, groups = comm.bcast(header)
    if count < comm.size:
        raise InputError(f"{count} cells are too few for {comm.size} ranks. Use fewer ranks.")
    points = data.points if data else np.empty((0, width))
    cells = data.cells if data else np.empty((0, corners), dtype=np.int64)
    mesh = dmesh.create_mesh(comm, cells, ufl_mesh(corners, width), points)
    result = TaggedMesh(mesh, boundary_facets(mesh), {})
    zones, result.regions, result.region_numbers = comm.bcast(
        data and (data.zones if np.any(data.zones) else None, data.regions, data.region_numbers)
    )
    if zones is not None:
        result.zones = zones[mesh.topology.original_cell_index[: len(owned_cells(mesh))]]
    for group in groups:
        add_group(result, group)
        result.numbers[str(group.number)] = group.name
    return result


def from_data(comm: MPI.Comm, load: Callable[[], MeshData], label: str) -> Geometry:
    """The geometry of a mesh that rank 0 loads."""
    if data := only_on_root(comm, load):
        for notice in data.notices:
            warn(comm, f"{label}: {notice}")
    numbers = on_root(comm, lambda: {str(g.number): g.name for g in data.groups} if data else {})
    corners, nodes = summed(comm, [data.cells.shape[1], len(data.points)] if data else [0, 0])
    names = list(dict.fromkeys(numbers.values()))

    def make(comm: MPI.Comm, axes: list[int]) -> TaggedMesh:
        if data and not set(data.periodic) <= set(axes):
            inert = " and ".join("xyz"[axis] for axis in data.periodic if axis not in axes)
            listed = ", ".join(f'"{"xyz"[axis]}"' for axis in sorted({*axes, *data.periodic}))
            warn(
                comm,
                f"{label}: it declares periodic sides along {inert}, which are an ordinary "
                f"boundary here. To join them, set domain.periodic = [{listed}].",
            )
        meshed = distribute(comm, data)
        has_middles = data is not None and data.middles is not None
        surface = comm.bcast(QuadraticSurface(data) if data and has_middles else None)
        if surface and len(surface.facets):
            add_group(meshed, Group(name := f"{BORDER}curved", name, surface.facets))
            meshed.surfaces[name] = surface
        return meshed

    own = comm.bcast(data and {"regions": [*data.regions], "region_numbers": data.region_numbers})
    return Geometry(int(corners) - 1, nodes, names, make, numbers, **own)


def from_file(
    comm: MPI.Comm, path: Path, h: float | None, facets: Path | None, is_curved: bool = False
) -> Geometry:
    """If it `is_curved`, a mesh from gmsh keeps the shape of its facets."""
    load = functools.partial(mesh_file.read, path, h, most_nodes(comm, 2), facets, is_curved)
    return from_data(comm, load, path.name)
