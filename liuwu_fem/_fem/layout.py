"""The layout of named functions in one vector of unknowns, and the constraints on them.

All constraints are one affine map, x = P x̃ + x_D(t), from the unknowns x̃ to DOLFINx's degrees of
freedom. A `Layout` gives P for traces, ties and periodic sides, in which degrees of freedom share
an unknown. `Constraints` completes it with the values that are fixed, wholly or in one direction.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, Index, Indices, compact
from .nodes import BULK, WALL, DofMap
from .operators import Operator, global_range


class Entry(NamedTuple):
    """A function of some element on a support. It is `weight` times the unknowns of its block.

    That block is its own, unless `tied` names the block of another function of the same element.
    """

    name: str
    element: DofMap
    support: int = BULK
    tied: str | None = None
    weight: float = 1.0

    @property
    def block(self) -> str:
        return self.tied or self.name


class Layout:
    """The division of a vector into named blocks. Each rank holds its share of every block.

    `layout["psi"]` says where in a vector the values of psi are.

    Attributes:
        entries: by name. An entry's position is its part in a mixed UFL space.
        blocks: the slice of each block.
        node_of: for each unknown, its place in a nodal array of its element.
    """

    def __init__(
        self, entries: Sequence[Entry], extents: Mapping[str, Indices] | None = None
    ) -> None:
        """`extents` has the nodes of each function that exists on only some of its support."""
        self.comm, self.entries = entries[0].element.comm, {entry.name: entry for entry in entries}
        self._extents = {e.name: e.element.on_wall for e in entries if e.support == WALL}
        self._extents |= extents or {}
        own = {entry.name: self.nodes_of(entry.name) for entry in entries if entry.tied is None}
        ends = np.cumsum([0, *map(len, own.values())]).tolist()
        self.blocks = {name: slice(*ends[i : i + 2]) for i, name in enumerate(own)}
        self.node_of: Indices = np.concatenate([np.empty(0, dtype=int), *own.values()])
        self.size: int = ends[-1]
        self._places = {e.name: compact(self.at(e.name, self.nodes_of(e.name))) for e in entries}
        self._columns: dict[str, Indices] = {}

    def __getitem__(self, name: str) -> Index:
        return self._places[name]

    def nodes_of(self, name: str) -> Indices:
        return self._extents[name] if name in self._extents else self.entries[name].element.on(BULK)

    def at(self, name: str, nodes: Indices) -> Indices:
        """The positions of a function's unknowns at some of the nodes at which it exists."""
        block = self.entries[name].block
        if block in self._extents:
            nodes = np.searchsorted(self._extents[block], nodes)
        return self.blocks[block].start + nodes

    def nodal(self, name: str, vector: Array) -> Array:
        """A function's values at all nodes. One on the wall is 0 off it."""
        entry = self.entries[name]
        values = entry.weight * vector[self[name]]
        if name not in self._extents:
            return values
        padded = np.zeros(entry.element.length)
        padded[self._extents[name]] = values
        return padded

    def local(self, name: str, vector: Array) -> Array:
        """The local array of the DOLFINx function that a vector holds under this name."""
        entry = self.entries[name]
        return entry.element.spread(entry.support, self.nodal(name, vector))

    def add(self, name: str, local: Array, vector: Array) -> None:
        """The transpose of `local`: it adds local contributions to a vector."""
        entry = self.entries[name]
        nodal = entry.element.collect(entry.support, local)
        vector[self[name]] += entry.weight * nodal[self._extents.get(name, ...)]

    def columns(self, name: str) -> Indices:
        """The global number of the unknown behind each of a function's local degrees of freedom.

        It is −1 where the function does not exist.
        """
        if name not in self._columns:
            entry = self.entries[name]
            numbers = np.full(entry.element.length, -1.0)
            numbers[self.nodes_of(name)] = global_range(self.comm, self.size)[self[name]]
            self._columns[name] = entry.element.spread(entry.support, numbers).astype(PETSc.IntType)
        return self._columns[name]

    @functools.cached_property
    def prolongations(self) -> list[PETSc.Mat]:
        """The rows of P for each entry."""
        matrices = []
        for name, element, support, _, weight in self.entries.values():
            columns = self.columns(name)[element.owned(support)]
            matrices.append(Operator.selection(self.comm, columns, self.size, weight).matrix)
        return matrices


class Constraints:
    """A layout with Dirichlet and slip conditions. Its vectors keep their length.

    Attributes:
        free, fixed: the projections Q and I − Q, which keep the unknown and the given part.
        given: the function x_D of the time. It is 0 in the unknown part.
        prolongations: the rows of P for each entry, with Q among their factors.
    """

    def __init__(self, layout: Layout, free: Array, given: Callable[[float], Array]) -> None:
        """`free` has the diagonal blocks of Q: a square matrix for each node of the vector."""
        self.layout, self.given = layout, given
        self.free, self.fixed = map(self._matrix, (free, np.eye(free.shape[1]) - free))
        self.prolongations = [matrix.matMult(self.free.matrix) for matrix in layout.prolongations]

    def _matrix(self, blocks: Array) -> Operator:
        comm, size, width = self.layout.comm, self.layout.size, blocks.shape[1]
        node, i, j = np.nonzero(blocks)
        numbers = global_range(comm, size)
        places = numbers[width * node + i], numbers[width * node + j]
        return Operator.from_entries(comm, (size, size), *places, blocks[node, i, j])

    def imposed(self, vector: Array, t: float) -> Array:
        """The vector with the same unknown part, and with the values that are given at a time."""
        return self.free @ vector + self.given(t)
