"""The mesh and its fields in the order of the input, which is the same on any number of ranks."""

import functools

import numpy as np

from .._base.arrays import Array, Indices
from .._mesh.facets import facet_corners, owned_cells
from .._symbolic.random import scrambled
from .domain import Domain
from .nodes import BULK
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
