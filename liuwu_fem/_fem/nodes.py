"""Degree-of-freedom maps: the nodes of a finite element that carry unknowns."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from mpi4py import MPI

from .._base.arrays import Array, Indices
from .._base.parallel import anywhere
from .._mesh.periodic import Period
from .operators import Operator, global_range

BULK, WALL = 0, 1  # the supports of a function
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


def expanded(numbers: Indices, width: int) -> Indices:
    """The numbers of all the components at some nodes, node by node."""
    return (width * numbers[:, None] + np.arange(width)).ravel() if width > 1 else numbers


class DofMap:
    """This rank's own nodes of one element, without periodic images. Wall nodes are among them.

    A nodal array has each node's components in turn. A local array belongs to a DOLFINx function on
    one support, `BULK` or `WALL`, and has ghosts and periodic images as well.

    Attributes:
        spaces: the function space on each support.
        size, width, length: the number of nodes, of components at each, and of both together.
        own: the local degree of freedom of each node.
        numbers: the global number of the node at each local degree of freedom of the bulk.
        trace: the degree of freedom of the bulk at each one of the wall.
        on_wall: the entries of a nodal array that lie on the wall.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        points: Array,
        trace: Indices,
        period: Period,
        is_sorted: bool = False,
    ) -> None:
        """`points` has a row for each owned degree of freedom. The nodes may be sorted by them."""
        self.spaces, self.trace = spaces, trace
        self.comm: MPI.Comm = spaces[BULK].mesh.comm
        self.width: int = spaces[BULK].dofmap.index_map_bs
        image = period.is_image(points)
        (own,) = np.nonzero(~image)
        self.own: Indices = own[np.lexsort(points[own].T)] if is_sorted else own
        self.size, self.length = len(own), len(own) * self.width

        numbers = la.vector(spaces[BULK].dofmap.index_map, dtype=np.int64)
        owned = numbers.array[: len(points)]
        owned[self.own] = global_range(self.comm, self.size)
        owned[image] = period.originals(points, owned)
        numbers.scatter_forward()
        self.numbers: Indices = numbers.array.copy()
        sources = [expanded(n, self.width) for n in (self.numbers, self.numbers[trace])]
        self._spreads = [Operator.selection(self.comm, n, self.length) for n in sources]
        self.local_sizes = [len(n) for n in sources]
        self.on_wall: Indices = np.flatnonzero(self.collect(WALL, np.ones(len(sources[WALL]))))

    def on(self, side: int) -> Indices:
        return self.on_wall if side == WALL else np.arange(self.length)

    def owned(self, side: int) -> slice:
        """The part of a local array that has no ghosts."""
        return slice(self.width * self.spaces[side].dofmap.index_map.size_local)

    def spread(self, side: int, nodal: Array) -> Array:
        """The local array of the function with these values at the nodes."""
        return self._spreads[side] @ nodal

    def collect(self, side: int, local: Array) -> Array:
        """The transpose of `spread`: it adds up the local contributions to each node."""
        return local @ self._spreads[side]

    def around(self, side: int, dofs: Indices, values: Array | float = 1.0) -> Array:
        """At each node, the sum over all ranks of values given at some local degrees of freedom."""
        shares = np.broadcast_to(values, dofs.shape).ravel()
        local = np.bincount(self.width * dofs.ravel(), shares, self.local_sizes[side])
        return self.collect(side, local.astype(float))[:: self.width]


class Nodes(DofMap):
    """The nodes of the scalar P1 element, which are the mesh's vertices.

    Those of a grid are sorted by z, y and x, so that most rows of a matrix share one stencil.
    """

    def __init__(
        self, bulk: fem.FunctionSpace, wall: fem.FunctionSpace, wall_rows: Indices, period: Period
    ) -> None:
        geometry, self.rows = bulk.mesh.geometry, geometry_rows(bulk)
        self.is_grid = not anywhere(bulk.mesh.comm, not _looks_like_grid(geometry))
        dof_of_row = np.zeros(len(geometry.x), dtype=np.int32)
        dof_of_row[self.rows] = np.arange(len(self.rows))
        points = geometry.x[self.rows[: bulk.dofmap.index_map.size_local]]
        trace = dof_of_row[wall_rows[geometry_rows(wall)]]
        super().__init__((bulk, wall), points, trace, period, self.is_grid)
        self.points: Array = np.ascontiguousarray(points[self.own].T)
        # Neither these numbers nor the coordinates depend on the partition.
        self.ids: Indices = geometry.input_global_indices[self.rows[self.own]]
        self.count: int = self.comm.allreduce(self.size)

    def owned_numbers(self) -> Indices:
        return self.numbers[self.owned(BULK)]
