"""Named functions on the bulk and on the wall, as one vector of unknowns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, Index, Indices, compact
from .nodes import BULK, WALL, Nodes
from .operators import global_range


class Entry(NamedTuple):
    """A function in a layout. It is `weight` times the unknowns of its block.

    That block is its own, unless `tied` names the block of another function.
    """

    name: str
    side: int
    tied: str | None = None
    weight: float = 1.0

    @property
    def block(self) -> str:
        return self.tied or self.name


class Layout:
    """The division of a vector into named blocks. Each rank holds its share of every block.

    `layout["psi"]` says where in a vector the values of psi are. A trace, a tie and a periodic side
    are all the same thing here: degrees of freedom that share an unknown.

    Attributes:
        entries: by name. An entry's position is its part in a mixed UFL space.
        blocks: the slice of each block.
        node_of: the node of each unknown.
    """

    def __init__(
        self, nodes: Nodes, entries: Sequence[Entry], extents: Mapping[str, Indices] | None = None
    ) -> None:
        """`extents` has the nodes of each function that exists on only some of its side."""
        self.nodes, self.comm = nodes, nodes.comm
        self.entries = {entry.name: entry for entry in entries}
        self._extents = {e.name: nodes.on_wall for e in entries if e.side == WALL} | {
            **(extents or {})
        }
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
        return self._extents[name] if name in self._extents else self.nodes.on(BULK)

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
        padded = np.zeros(self.nodes.size)
        padded[self._extents[name]] = values
        return padded

    def local(self, name: str, vector: Array) -> Array:
        """The local array of the DOLFINx function that a vector holds under this name."""
        return self.nodes.spread(self.entries[name].side, self.nodal(name, vector))

    def add(self, name: str, local: Array, vector: Array) -> None:
        """The transpose of `local`: it adds local contributions to a vector."""
        entry = self.entries[name]
        nodal = self.nodes.collect(entry.side, local)
        vector[self[name]] += entry.weight * nodal[self._extents.get(name, ...)]

    def columns(self, name: str) -> Indices:
        """The global number of the unknown behind each of a function's local degrees of freedom.

        It is −1 where the function does not exist.
        """
        if name not in self._columns:
            numbers, side = np.full(self.nodes.size, -1.0), self.entries[name].side
            numbers[self.nodes_of(name)] = global_range(self.comm, self.size)[self[name]]
            self._columns[name] = self.nodes.spread(side, numbers).astype(PETSc.IntType)
        return self._columns[name]
