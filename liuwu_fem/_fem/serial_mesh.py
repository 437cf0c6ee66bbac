"""A mesh and its fields in the order of the input, which is the same on any number of ranks."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
from dolfinx.common import IndexMap
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._base.parallel import extent, gathered
from .._mesh.facets import (
    cell_sizes,
    facet_corners,
    of_facets,
    outer_facets,
    owned_cells,
    plain_sizes,
)
from .._mesh.geometry import Round, TaggedMesh, distribute, numbered_mesh
from .._mesh.mesh_data import Group, MeshData, rows_in
from .._symbolic.random import scrambled
from .domain import Domain
from .layout import BULK
from .operators import Operator

CACHED = 4096  # cells whose corners fit in a processor's cache


class NaturalOrder:
    """Moves nodal fields to and from slices of the input's order: one slice for each rank."""

    def __init__(self, domain: Domain) -> None:
        self.domain, comm = domain, domain.comm
        self.rows = domain._nodes.rows  # of the coordinates, for each local dof
        self._owned = domain.bulk_space.dofmap.index_map.size_local
        self.ids: Indices = domain.mesh.geometry.input_global_indices[self.rows[: self._owned]]
        self.count: int = max(comm.allgather(int(self.ids.max(initial=-1)))) + 1
        self.sizes = np.diff(np.arange(comm.size + 1) * self.count // comm.size)

    @functools.cached_property
    def _outward(self) -> Operator:
        nodes = self.domain._nodes
        shape = (self.sizes[nodes.comm.rank], nodes.size)
        return Operator.from_entries(nodes.comm, shape, self.ids, nodes.owned_numbers())

    def to_slice(self, field: Array) -> Array:
        return self._outward @ field

    def to_local(self, field: Array) -> Array:
        """The field at each local degree of freedom, in the order of `rows`."""
        return self.domain._nodes.spread(BULK, field)

    def from_slice(self, values: Array) -> Array:
        nodes = self.domain._nodes
        return Operator.selection(nodes.comm, nodes.ids, len(values)) @ values

    def cells(self, wall: bool) -> Indices:
        """This rank's own cells, or wall facets, as rows of the mesh's coordinates."""
        mesh = self.domain.mesh
        return facet_corners(mesh, self.domain._wall_facets) if wall else owned_cells(mesh)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the nodes' places and of the cells, which the partition does not change."""
        geometry = self.domain.mesh.geometry
        # Single precision forgives the last digits, in which two builds of gmsh may differ.
        places = (geometry.x[self.rows[: self._owned]].astype(np.float32) + 0).view(np.uint32)
        keys = self.ids.astype(np.uint64)
        for coordinate in places.T:
            keys = scrambled(keys) + coordinate
        corners = scrambled(geometry.input_global_indices.astype(np.uint64) + 1)
        local, cells = int(scrambled(keys).sum()), self.cells(wall=False)
        for start in range(0, len(cells), CACHED):
            sums = corners.take(cells[start : start + CACHED].T).sum(axis=0, dtype=np.uint64)
            local += int(scrambled(sums).sum())
        return f"{self.domain.comm.allreduce(local) % 2**64:016x}"


@dataclass(frozen=True)
class SerialMesh:
    """A whole mesh as plain arrays, which are empty on every rank but the first.

    Attributes:
        facets: the corners of each facet of the boundary, periodic sides included.
        members: a row for each named part, which says which of those facets it has.
    """

    points: Array
    cells: Indices
    facets: Indices
    members: Mask


def _sorted_rows(rows: Indices) -> tuple[Indices, Indices]:
    """The rows in an order that does not depend on the partition, and that order."""
    rows = np.sort(rows, axis=1)
    return rows[order := np.lexsort(rows.T[::-1])], order


def _divided(comm: MPI.Comm, serial: SerialMesh, names: list[str]) -> TaggedMesh:
    parts = zip(names, serial.members, strict=True)
    groups = [Group(name, 0, serial.facets[members]) for name, members in parts]
    return distribute(
        comm, MeshData(serial.points, serial.cells, groups) if comm.rank == 0 else None
    )


def _in_place(comm: MPI.Comm, serial: SerialMesh, names: list[str]) -> TaggedMesh:
    """One rank needs no partition, and a refinement leaves neighbouring cells near each other."""
    ids = np.argsort(np.unique(serial.cells, return_index=True)[1])
    cells, numbers = np.argsort(ids)[serial.cells], np.arange(len(serial.cells))
    mesh = numbered_mesh(comm, IndexMap(comm, len(ids)), serial.points[ids], ids, cells, numbers)
    keys = outer_facets(serial.cells, np.isin(np.arange(len(ids)), serial.facets))
    found = rows_in(serial.facets, of_facets(serial.cells, keys))
    keys, members = keys[found >= 0], serial.members[:, found[found >= 0]]
    return TaggedMesh(
        mesh, keys, {name: keys[row] for name, row in zip(names, members, strict=True)}
    )


class DistributedMesh:
    """A distributed domain, together with its whole mesh on rank 0."""

    def __init__(self, domain: Domain, serial: SerialMesh | None = None) -> None:
        self.domain, self.comm, self.period = domain, domain.comm, domain._period
        self.node_count = domain._nodes.count
        self._local_ids = domain.mesh.geometry.input_global_indices
        owned = domain._nodes.rows[: domain.bulk_space.dofmap.index_map.size_local]
        self._ids, self._order = np.unique(self._gathered_ids(owned), return_index=True)
        self.serial = serial or self._gathered(owned)

    def _gathered_ids(self, rows: Indices) -> Indices:
        return gathered(self.comm, self._local_ids[rows])

    def _corners(self, rows: Indices) -> Indices:
        return np.searchsorted(self._ids, self._gathered_ids(rows))

    def _gathered(self, owned: Indices) -> SerialMesh:
        mesh, meshed = self.domain.mesh, self.domain._meshed
        points = gathered(self.comm, mesh.geometry.x[owned, : mesh.geometry.dim])[self._order]
        facets, order = _sorted_rows(self._corners(facet_corners(mesh, meshed.boundary)))
        members = np.zeros((len(meshed.parts), len(facets)), dtype=bool)
        for row, part in zip(members, meshed.parts.values(), strict=True):
            row[:] = gathered(self.comm, np.isin(meshed.boundary, part))[order]
        return SerialMesh(
            points, _sorted_rows(self._corners(owned_cells(mesh)))[0], facets, members
        )

    @property
    def surfaces(self) -> dict[int, Round]:
        """The true shape of each curved part, by its row in `members`."""
        names = list(self.domain._meshed.parts)
        return {names.index(name): shape for name, shape in self.domain._meshed.surfaces.items()}

    @functools.cached_property
    def numbers(self) -> Indices:
        """The global number of the node at each point. A periodic image has its original's."""
        return gathered(self.comm, self.domain._nodes.owned_numbers())[self._order]

    @functools.cached_property
    def wall(self) -> Indices:
        """The corners of each facet of the wall."""
        return self._corners(facet_corners(self.domain.mesh, self.domain._wall_facets))

    def sizes_at_nodes(self, least: float) -> list[Array]:
        """The size of the largest cell at each node, and of the largest facet at each wall node."""
        points, cells = self.serial.points, self.serial.cells
        is_outer = np.isin(np.arange(len(points)), self.serial.facets)
        bulk = self._greatest(cells, cell_sizes(points, cells, is_outer, least))
        wall = np.minimum(self._greatest(self.wall, plain_sizes(points[self.wall])), bulk)
        return [bulk, wall[self.domain._nodes.on_wall]]

    def _greatest(self, simplices: Indices, values: Array) -> Array:
        """At each of this rank's nodes, the greatest value of the simplices at it or its images."""
        count = self.domain._nodes.size
        by_number = np.zeros(self.node_count if self.comm.rank == 0 else 0)
        np.maximum.at(by_number, self.numbers[simplices].ravel(), values.repeat(simplices.shape[1]))
        return self.comm.scatter(np.split(by_number, np.cumsum(self.comm.allgather(count))[:-1]))

    def with_mesh(self, serial: SerialMesh) -> DistributedMesh:
        """The same domain on another mesh of it, which is divided among the ranks afresh."""
        meshed = self.domain._meshed
        new = (_in_place if self.comm.size == 1 else _divided)(self.comm, serial, [*meshed.parts])
        new = replace(meshed, mesh=new.mesh, boundary=new.boundary, parts=new.parts, spanning=None)
        return DistributedMesh(self.domain._on_finer(new), serial)


def is_meant_to_adapt(domain: Domain) -> bool:
    """Whether the domain was made with no `cells` and no `h`, so that its mesh should adapt."""
    return domain._meshed.adapts


def bounding_box(domain: Domain) -> tuple[Array, Array]:
    """The lowest and the highest corner. A round shape counts in full, however coarse its mesh."""
    low, high = np.transpose([extent(domain.comm, axis) for axis in domain.mesh.geometry.x.T])
    for radius, axes in domain._meshed.surfaces.values():
        high[:axes] = np.maximum(high[:axes], radius)
        low[:axes] = np.where(low[:axes] < -radius / 2, np.minimum(low[:axes], -radius), low[:axes])
    return low, high
