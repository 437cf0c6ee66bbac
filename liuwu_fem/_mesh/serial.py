"""A whole mesh on the first rank: gathering it there, and dividing it among the ranks again."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx.common import IndexMap
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._base.parallel import gathered
from .facets import facet_corners, of_facets, outer_facets, owned_cells
from .geometry import TaggedMesh, distribute, numbered_mesh, one_side
from .mesh_data import Group, MeshData, rows_in


@dataclass(frozen=True)
class SerialMesh:
    """A whole mesh as plain arrays, which are empty on every rank but the first.

    Attributes:
        facets: the corners of each facet of the boundary, periodic sides included, and of each
            facet of an inner part.
        members: a row for each named part, which says which of those facets it has.
        zones: the zone of each cell.
    """

    points: Array
    cells: Indices
    facets: Indices
    members: Mask
    zones: Indices


def _sorted_rows(rows: Indices) -> tuple[Indices, Indices]:
    """The rows in an order that does not depend on the partition, and that order."""
    rows = np.sort(rows, axis=1)
    return rows[order := np.lexsort(rows.T[::-1])], order


def whole_mesh(meshed: TaggedMesh) -> SerialMesh:
    """Gather a mesh. Its nodes come in the order of their input numbers."""
    mesh, comm, geometry = meshed.mesh, meshed.mesh.comm, meshed.mesh.geometry
    local, owned = geometry.input_global_indices, slice(geometry.index_map().size_local)
    ids, by_id = np.unique(gathered(comm, local[owned]), return_index=True)

    def corners(rows: Indices) -> tuple[Indices, Indices]:
        return _sorted_rows(np.searchsorted(ids, gathered(comm, local[rows])))

    keys = np.union1d(meshed.boundary, meshed.inner_facets)
    (facets, order), (cells, by_cell) = map(corners, (facet_corners(mesh, keys), owned_cells(mesh)))
    members = np.zeros((len(meshed.parts), len(facets)), dtype=bool)
    for row, part in zip(members, meshed.parts.values(), strict=True):
        row[:] = gathered(comm, np.isin(keys, part))[order]
    points = gathered(comm, geometry.x[owned, : geometry.dim])[by_id]
    return SerialMesh(points, cells, facets, members, gathered(comm, meshed.cell_zones)[by_cell])


def _partitioned(comm: MPI.Comm, serial: SerialMesh, names: list[str]) -> TaggedMesh:
    if comm.rank:
        return distribute(comm, None)
    parts = zip(names, serial.members, strict=True)
    groups = [Group(name, 0, serial.facets[members]) for name, members in parts]
    return distribute(comm, MeshData(serial.points, serial.cells, groups, zones=serial.zones))


def _in_place(comm: MPI.Comm, serial: SerialMesh, names: list[str]) -> TaggedMesh:
    """One rank needs no partition, and a refinement leaves neighbouring cells near each other."""
    ids = np.argsort(np.unique(serial.cells, return_index=True)[1])
    cells, numbers = np.argsort(ids)[serial.cells], np.arange(len(serial.cells))
    mesh = numbered_mesh(comm, IndexMap(comm, len(ids)), serial.points[ids], ids, cells, numbers)
    keys = outer_facets(serial.cells, np.isin(np.arange(len(ids)), serial.facets))
    found = rows_in(serial.facets, of_facets(serial.cells, keys))
    keys, found = keys[found >= 0], found[found >= 0]
    result = TaggedMesh(mesh, keys[np.bincount(found)[found] == 1], {}, zones=serial.zones)
    kept = one_side(result, keys, found)
    for name, row in zip(names, serial.members[:, found[kept]], strict=True):
        result.parts[name] = keys[kept][row]
    return result


def divided(serial: SerialMesh, like: TaggedMesh) -> TaggedMesh:
    """Spread a whole mesh over the ranks. Its parts and its regions have the names of another."""
    comm = like.mesh.comm
    new = (_in_place if comm.size == 1 else _partitioned)(comm, serial, [*like.parts])
    own = {name: getattr(new, name) for name in ("mesh", "boundary", "parts", "zones")}
    return replace(like, **own, grid=None)
