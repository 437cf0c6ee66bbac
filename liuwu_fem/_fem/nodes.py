"""The nodes that carry unknowns."""

import numpy as np
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from mpi4py import MPI

from .._base.arrays import Array, Indices
from .._base.parallel import anywhere
from .._mesh.periodic import Period
from .operators import Operator, global_range

BULK, WALL = 0, 1
_SAMPLE = 10_000  # cells that are enough to tell a grid


def geometry_rows(space: fem.FunctionSpace) -> Indices:
    """The row of the mesh's coordinates for each local degree of freedom of a P1 space."""
    index_map = space.dofmap.index_map
    rows = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    rows[space.dofmap.list] = space.mesh.geometry.dofmaps[0]
    return rows


def _looks_like_grid(geometry: dmesh.Geometry) -> bool:
    """Whether each of this rank's cells has two corners with one x, as do those of a grid.

    A mesh of intervals counts as one, since its nodes can be put in a row.
    """
    if geometry.dim == 1:
        return True
    x = np.sort(geometry.x[geometry.dofmaps[0][:_SAMPLE], 0], axis=1)
    return bool((np.diff(x, axis=1).min(axis=1) <= 1e-9 * np.ptp(x, axis=1)).all())


class Nodes:
    """This rank's own nodes, without periodic images. A wall node is a bulk node too.

    A nodal array has a value for each of them. A local array belongs to a DOLFINx function on one
    side, `BULK` or `WALL`, and has ghosts and periodic images as well.

    The nodes of a grid are sorted by z, y and x, so that most rows of a matrix share one stencil.
    """

    def __init__(
        self, bulk: fem.FunctionSpace, wall: fem.FunctionSpace, wall_rows: Indices, period: Period
    ) -> None:
        geometry, index_map = bulk.mesh.geometry, bulk.dofmap.index_map
        self.comm: MPI.Comm = bulk.mesh.comm
        self.rows = rows = geometry_rows(bulk)
        owned_rows = rows[: index_map.size_local]
        image = period.is_image(geometry.x[owned_rows])
        (own,) = np.nonzero(~image)
        self.is_grid = not anywhere(self.comm, not _looks_like_grid(geometry))
        if self.is_grid:
            own = own[np.lexsort(geometry.x[owned_rows[own]].T)]
        self.points: Array = np.ascontiguousarray(geometry.x[owned_rows[own]].T)
        # Neither these numbers nor the coordinates depend on the partition.
        self.ids: Indices = geometry.input_global_indices[owned_rows[own]]
        self.size = len(self.ids)
        self.count: int = self.comm.allreduce(self.size)

        numbers = la.vector(index_map, dtype=np.int64)
        owned = numbers.array[: index_map.size_local]
        owned[own] = global_range(self.comm, self.size)
        owned[image] = period.originals(geometry.x[owned_rows], owned)
        numbers.scatter_forward()
        dof_of_row = np.zeros(len(geometry.x), dtype=np.int32)
        dof_of_row[rows] = np.arange(len(rows))
        self.trace: Indices = dof_of_row[wall_rows[geometry_rows(wall)]]  # wall dof: bulk dof
        self._spreads = [
            Operator.from_entries(
                self.comm, (len(owners), self.size), global_range(self.comm, len(owners)), owners
            )
            for owners in (numbers.array, numbers.array[self.trace])
        ]
        self.local_sizes, self._owned = (len(rows), len(self.trace)), index_map.size_local
        self.on_wall: Indices = np.flatnonzero(self.collect(WALL, np.ones(len(self.trace))))

    def on(self, side: int) -> Indices:
        return self.on_wall if side == WALL else np.arange(self.size)

    def owned_numbers(self) -> Indices:
        """The node's global number at each owned degree of freedom. All ranks must call this."""
        local = self.spread(BULK, global_range(self.comm, self.size).astype(float))
        return local[: self._owned].astype(np.int64)

    def spread(self, side: int, nodal: Array) -> Array:
        """The local array of the function with these values at the nodes."""
        return self._spreads[side] @ nodal

    def collect(self, side: int, local: Array) -> Array:
        """The transpose of `spread`: it adds up the local contributions to each node."""
        return local @ self._spreads[side]
