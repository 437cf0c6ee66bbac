"""Geometries that are not meshed yet, and the distributed DOLFINx meshes made of them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap
from mpi4py import MPI

from .._base.arrays import Array, Indices
from .._base.errors import InputError, choose
from .._base.parallel import on_root, only_on_root, summed, total, warn
from . import limits
from .facets import boundary_facets, facet_corners
from .mesh_data import MeshData, row_labels
from .readers import mesh_file

_CELLS = {1: "point", 2: "interval", 3: "triangle", 4: "tetrahedron"}  # by the number of corners


def ufl_mesh(corners: int, width: int) -> ufl.Mesh:
    """Straight simplices with so many corners, whose points have `width` coordinates."""
    degree = min(corners - 1, 1)
    return ufl.Mesh(basix.ufl.element("Lagrange", _CELLS[corners], degree, shape=(width,)))


def numbered_mesh(
    comm: MPI.Comm, nodes: IndexMap, points: Array, ids: Indices, cells: Indices, cell_ids: Indices
) -> dmesh.Mesh:
    """Make the mesh. Unlike `create_mesh`, this builds no graph and reorders nothing.

    Args:
        nodes: the map of the local nodes, which are also the vertices.
        points, ids: the coordinates and the input index of each of them.
        cells, cell_ids: this rank's own cells as rows of local nodes, and their input indices.
    """
    domain = ufl_mesh(cells.shape[1], points.shape[1])
    element = fem.coordinate_element(domain.ufl_coordinate_element().basix_element)
    cells = np.ascontiguousarray(cells, np.int32)
    topology = cpp.mesh.Topology(
        dmesh.to_type(_CELLS[cells.shape[1]]),
        nodes,
        IndexMap(comm, len(cells)),
        graph.adjacencylist(cells)._cpp_object,
        np.ascontiguousarray(cell_ids, np.int64),
    )
    geometry = dmesh.create_geometry(
        nodes, cells, element, np.ascontiguousarray(points), np.ascontiguousarray(ids, np.int64)
    )
    return dmesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), domain)


class Round(NamedTuple):
    """A circle, a cylinder or a sphere: the points whose first few coordinates have one length."""

    radius: float
    axes: int

    def nearest(self, points: Array) -> Array:
        result, own = points.copy(), points[:, : self.axes]
        result[:, : self.axes] *= self.radius / np.linalg.norm(own, axis=1, keepdims=True)
        return result


@dataclass
class TaggedMesh:
    """A distributed mesh, and the keys of the local facets of its boundary and its named parts."""

    mesh: dmesh.Mesh
    boundary: Indices
    parts: dict[str, Indices]
    numbers: dict[str, str] = field(default_factory=dict)  # a physical group's number: its name
    inside: set[str] = field(default_factory=set)  # groups that are not on the boundary
    spanning: Indices | None = None  # some local cells that have all the edges, if any are known
    surfaces: dict[str, Round] = field(default_factory=dict)  # the true shapes of curved parts
    adapts: bool = False  # whether it is only the coarsest of the meshes that a run should use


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

    def under(self, symmetry: str | None) -> "Geometry":
        """The geometry to mesh under a symmetry: the half with x ≥ 0, if it has one."""
        return self.half if symmetry and self.half else self

    def meshed(self, comm: MPI.Comm, periodic_axes: list[int]) -> TaggedMesh:
        return replace(self.make(comm, periodic_axes), adapts=self.adapts)

    def check_size(self, comm: MPI.Comm) -> None:
        if self.nodes > (most := most_nodes(comm, self.dimension)):
            raise limits.too_large(self.nodes, most)


def part_name(given: str | int, names: Sequence[str], numbers: dict[str, str]) -> str:
    """The part of the boundary that a name or a group's number stands for."""
    if str(given) in numbers and given not in names:
        return numbers[str(given)]
    return choose(str(given), names, "part of the boundary")


def periodic_axes(periodic: Sequence[str], dimension: int) -> list[int]:
    given = [periodic] if isinstance(periodic, str) else periodic
    return sorted({"xyz".index(choose(a, "xyz"[:dimension], "periodic axis")) for a in given})


def memory_of(comm: MPI.Comm) -> float:
    """The bytes of all the machines that the ranks run on."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), limits.available_memory()))).values())


def most_nodes(comm: MPI.Comm, dimension: int) -> float:
    return min(memory_of(comm) / limits.BYTES_PER_NODE[dimension], limits.MOST_NODES[dimension])


def distribute(comm: MPI.Comm, data: MeshData | None) -> TaggedMesh:
    """Spread rank 0's mesh over the ranks."""
    header = data and (data.points.shape[1], data.cells.shape[1], len(data.cells), data.groups)
    width, corners, count, groups = comm.bcast(header)
    if count < comm.size:
        raise InputError(f"{count} cells are too few for {comm.size} ranks. Use fewer ranks.")
    points = data.points if data else np.empty((0, width))
    cells = data.cells if data else np.empty((0, corners), dtype=np.int64)
    mesh = dmesh.create_mesh(comm, cells, ufl_mesh(corners, width), points)
    result = TaggedMesh(mesh, facets := boundary_facets(mesh), {})

    local = mesh.geometry.input_global_indices[facet_corners(mesh, facets)]
    for group in groups:
        labels = row_labels(np.concatenate([local, group.facets]))
        found = facets[np.isin(labels[: len(local)], labels[len(local) :])]
        result.parts[group.name] = np.union1d(result.parts.get(group.name, found), found)
        result.numbers[str(group.number)] = group.name
        if not 0 < total(comm, len(found)) == len(group.facets):
            result.inside.add(group.name)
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
        return distribute(comm, data)

    return Geometry(int(corners) - 1, nodes, names, make, numbers)


def from_file(comm: MPI.Comm, path: Path, h: float | None, facets: Path | None) -> Geometry:
    load = functools.partial(mesh_file.read, path, h, most_nodes(comm, 2), facets)
    return from_data(comm, load, path.name)
