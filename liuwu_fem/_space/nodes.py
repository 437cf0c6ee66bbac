"""The nodes that carry unknowns, and the spaces of bulk-and-wall fields built on them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import la
from mpi4py import MPI

from .._arrays import Array, Indices
from .operators import Operator, global_range
from .periodic import Period


@dataclass
class Space:
    """Pairs of a bulk and a wall function, as one vector of unknowns.

    Each local degree of freedom, ghosts too, is its side's weight times the unknown in `columns`,
    or 0 where that is -1. A trace, a tie and a periodic side are all just repeated columns.
    """

    comm: MPI.Comm
    nodes: Indices  # the node of each unknown of this rank
    columns: tuple[Indices, Indices]
    weights: tuple[float, float]

    @property
    def size(self) -> int:
        return len(self.nodes)

    @functools.cached_property
    def _spread(self) -> Operator:
        columns = np.concatenate(self.columns)
        values = np.repeat(self.weights, [len(side) for side in self.columns])
        rows = global_range(self.comm, len(columns))
        return Operator.from_entries(self.comm, (len(columns), self.size), rows, columns, values)

    def values(self, vector: Array) -> tuple[Array, Array]:
        """The local arrays of the bulk and the wall function that a vector stands for."""
        both, split = self._spread @ vector, len(self.columns[0])
        return both[:split], both[split:]

    def collect(self, bulk: Array, wall: Array) -> Array:
        """The transpose of `values`: adds up local contributions to each unknown."""
        return np.concatenate([bulk, wall]) @ self._spread


def geometry_rows(space: Any) -> Indices:
    """The row of the mesh's coordinates for each local degree of freedom of a P1 space."""
    index_map = space.dofmap.index_map
    rows = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    rows[space.dofmap.list] = space.mesh.geometry.dofmaps[0]
    return rows


class Nodes:
    """This rank's own nodes, without periodic images. A wall node is a bulk node too."""

    def __init__(self, bulk: Any, wall: Any, wall_rows: Indices, period: Period) -> None:
        geometry, index_map = bulk.mesh.geometry, bulk.dofmap.index_map
        self.comm: MPI.Comm = bulk.mesh.comm
        rows = geometry_rows(bulk)
        owned_rows = rows[: index_map.size_local]
        image = period.is_image(geometry.x[owned_rows])
        self.points: Array = np.ascontiguousarray(geometry.x[owned_rows[~image]].T)
        # Neither these numbers nor the coordinates depend on the partition.
        self.ids: Indices = geometry.input_global_indices[owned_rows[~image]]
        self.size = len(self.ids)
        self.count: int = self.comm.allreduce(self.size)

        numbers = la.vector(index_map, dtype=np.int64)
        owned = numbers.array[: index_map.size_local]
        owned[~image] = global_range(self.comm, self.size)
        owned[image] = period.originals(geometry.x[owned_rows], owned)
        numbers.scatter_forward()
        dof_of_row = np.zeros(len(geometry.x), dtype=np.int32)
        dof_of_row[rows] = np.arange(len(rows))
        self.trace: Indices = dof_of_row[wall_rows[geometry_rows(wall)]]  # wall dof: bulk dof
        columns = numbers.array.copy()
        self.traced = Space(self.comm, np.arange(self.size), (columns, columns[self.trace]), (1, 1))
        touches = self.traced.collect(np.zeros(len(rows)), np.ones(len(self.trace)))
        self.on_wall: Indices = np.flatnonzero(touches)

    def tied(self, weight: float) -> Space:
        """The wall's function is `weight` times the trace of the bulk's."""
        bulk, wall = self.traced.columns
        columns = (bulk, wall if weight else np.full_like(wall, -1))
        return Space(self.comm, self.traced.nodes, columns, (1, weight))

    def paired(self, weight: float = 1.0) -> Space:
        """The wall has unknowns of its own, which follow the bulk's on each rank."""
        numbers = global_range(self.comm, self.size + len(self.on_wall))
        at_wall = np.zeros(self.size)
        at_wall[self.on_wall] = numbers[self.size :]
        bulk = self.traced.values(numbers[: self.size].astype(float))[0].astype(np.int64)
        wall = self.traced.values(at_wall)[1].astype(np.int64)
        nodes = np.concatenate([self.traced.nodes, self.on_wall])
        return Space(self.comm, nodes, (bulk, wall), (1, weight))
