"""The nodes that carry unknowns, the layout of named functions in one vector, and its constraints.

All constraints are one affine map, x = P x̃ + x_D(t), from the unknowns x̃ to DOLFINx's degrees of
freedom. A `Layout` gives P for traces, ties and periodic sides, in which degrees of freedom share
an unknown. `Constraints` completes it with the values that are fixed, wholly or in one direction.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .._base.arrays import Array, Index, Indices, compact
from .._base.parallel import anywhere, total
from .._mesh.boundary import Period
from .._mesh.facets import cell_rows
from .operators import Operator, global_range
from .spaces import Side

BULK, WALL, GLOBAL = 0, 1, 2  # the supports of a function, beside subdomains
_SAMPLE = 10_000  # cells that are enough to tell a grid


def _looks_like_grid(mesh: dmesh.Mesh) -> bool:
    """Whether each of this rank's cells has two corners with one x, as do those of a grid.

    A mesh of intervals counts as one, since its nodes can be put in a row.
    """
    if mesh.geometry.dim == 1:
        return True
    x = np.sort(mesh.geometry.x[cell_rows(mesh)[:_SAMPLE], 0], axis=1)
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
        self._all = np.arange(self.length)
        self._all.flags.writeable = False

        numbers = la.vector(spaces[BULK].dofmap.index_map, dtype=np.int64)
        owned = numbers.array[: len(points)]
        owned[self.own] = global_range(self.comm, self.size)
        owned[image] = period.originals(points, owned)
        numbers.scatter_forward()
        self.numbers: Indices = numbers.array.astype(PETSc.IntType)
        sources = [expanded(n, self.width) for n in (self.numbers, self.numbers[trace])]
        spreads = (Operator.selection(self.comm, n, self.length) for n in sources)
        self._spreads = dict(enumerate(spreads))
        self.local_sizes = [len(n) for n in sources]
        self.on_wall: Indices = np.flatnonzero(self.collect(WALL, np.ones(len(sources[WALL]))))

    def on(self, side: int) -> Indices:
        return self.on_wall if side == WALL else self._all

    def owned(self, side: int) -> slice:
        """The part of a local array that has no ghosts."""
        return slice(self.width * self.spaces[side].dofmap.index_map.size_local)

    def spread(self, side: int, nodal: Array) -> Array:
        """The local array that has these values at the nodes."""
        return self._spreads[side] @ nodal

    def collect(self, side: int, local: Array) -> Array:
        """The transpose of `spread`: it adds up the local contributions to each node."""
        return local @ self._spreads[side]

    def to_coefficients(self, side: int) -> sparse.csr_array | None:
        """The matrix from a local array to the coefficients of its function, if those differ."""
        return None

    def expand(self, side: int, nodal: Array) -> Array:
        """The array of the DOLFINx function that has these values at the nodes."""
        local, change = self.spread(side, nodal), self.to_coefficients(side)
        return local if change is None else np.asarray(change @ local)

    def around(self, side: int, dofs: Indices, values: Array | float = 1.0) -> Array:
        """At each node, the sum over all ranks of values given at some local degrees of freedom."""
        shares = np.broadcast_to(values, dofs.shape).ravel()
        local = np.bincount(self.width * dofs.ravel(), shares, self.local_sizes[side])
        return self.collect(side, local.astype(float))[:: self.width]


class Nodes(DofMap):
    """The nodes of the fields, which are the vertices of the linear mesh.

    Those of a grid are sorted by z, y and x, so that most rows of a matrix share one stencil.

    A function on the support `GLOBAL` is a constant. Its one unknown is kept at the first node of
    the input mesh, and all of its degrees of freedom share that. Later supports are subdomains.

    Attributes:
        sides: the spaces of each support.
        traces: for each support on a mesh of its own, the bulk's degree of freedom at each of its.
    """

    def __init__(self, bulk: Side, wall: Side, period: Period, is_lattice: bool) -> None:
        """The nodes of a uniform grid, which `is_lattice`, are in their order already."""
        geometry, self.rows, self.sides = bulk.linear.mesh.geometry, bulk.rows, [bulk, wall, bulk]
        if bulk.cells:
            self.is_grid = bulk.cells.element.is_box
        else:
            self.is_grid = not anywhere(
                bulk.space.mesh.comm, not _looks_like_grid(bulk.linear.mesh)
            )
        self._dof_of_row = dof_of_row = np.zeros(len(geometry.x), dtype=np.int32)
        dof_of_row[self.rows] = np.arange(len(self.rows))
        points = geometry.x[self.rows[: bulk.space.dofmap.index_map.size_local]]
        trace = dof_of_row[wall.rows]
        super().__init__(
            (bulk.space, wall.space), points, trace, period, self.is_grid and not is_lattice
        )
        self.points: Array = np.ascontiguousarray(points[self.own].T)
        # Neither these numbers nor the coordinates depend on the partition.
        self.ids: Indices = geometry.input_global_indices[self.rows[self.own]]
        self.count: int = self.comm.allreduce(self.size)
        first = self.comm.allreduce(int(self.ids.min(initial=1 << 62)), MPI.MIN)
        self._anchor = np.flatnonzero(self.ids == first)
        self.spaces: list[fem.FunctionSpace] = [side.space for side in self.sides]
        self._changes: dict[int, sparse.csr_array | None] = {}
        self.local_sizes.append(self.local_sizes[BULK])
        self.traces, self._on = {WALL: trace}, {WALL: self.on_wall, GLOBAL: self._anchor}

    def add_support(self, support: Side) -> int:
        """Add some cells or facets as a further support, and return its number."""
        side, trace = len(self.spaces), self._dof_of_row[support.rows]
        self.sides.append(support)
        self.spaces.append(support.space)
        self.local_sizes.append(len(trace))
        self._spreads[side] = Operator.selection(self.comm, self.numbers[trace], self.size)
        self.traces[side] = trace
        self._on[side] = np.flatnonzero(self.collect(side, np.ones(len(trace))))
        return side

    def on(self, side: int) -> Indices:
        return super().on(side) if side == BULK else self._on[side]

    def spread(self, side: int, nodal: Array) -> Array:
        if side == GLOBAL:
            return np.full(self.local_sizes[side], total(self.comm, nodal[self._anchor].sum()))
        return super().spread(side, nodal)

    def collect(self, side: int, local: Array) -> Array:
        if side != GLOBAL:
            return super().collect(side, local)
        nodal = np.zeros(self.size)
        nodal[self._anchor] = total(self.comm, local.sum())
        return nodal

    def to_coefficients(self, side: int) -> sparse.csr_array | None:
        """They differ in the cells on an axis, whose nodes are not those of DOLFINx's element."""
        if side not in self._changes:
            cells, size = self.sides[side].cells, self.local_sizes[side]
            self._changes[side] = (
                cells.to_coefficients(size) if cells and cells.weight.power else None
            )
        return self._changes[side]

    def dof_points(self, side: int) -> Array:
        """The points at which the coefficients of a function on a side are its values."""
        points = self.sides[BULK].linear.mesh.geometry.x[self.sides[side].rows]
        return points if (change := self.to_coefficients(side)) is None else change @ points

    def owned_numbers(self) -> Indices:
        return self.numbers[self.owned(BULK)]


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

    def seen_on(self, side: int | None) -> int:
        """The support of its local array, in a form that takes it on some side, or on its own."""
        return self.support if side is None or self.support == GLOBAL else side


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
        self._extents = {e.name: e.element.on(e.support) for e in entries if e.support != BULK}
        self._extents |= extents or {}
        own = {entry.name: self.nodes_of(entry.name) for entry in entries if entry.tied is None}
        ends = np.cumsum([0, *map(len, own.values())]).tolist()
        self.blocks = {name: slice(*ends[i : i + 2]) for i, name in enumerate(own)}
        self.node_of: Indices = np.concatenate(
            [np.empty(0), *own.values()], dtype=np.int32, casting="unsafe"
        )
        self.size: int = ends[-1]
        self._places = {e.name: compact(self.at(e.name, self.nodes_of(e.name))) for e in entries}
        self._columns: dict[tuple[str, int], Indices] = {}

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
        return entry.element.expand(entry.support, self.nodal(name, vector))

    def add(self, name: str, local: Array, vector: Array, side: int | None = None) -> None:
        """The transpose of `local`: it adds local contributions to a vector."""
        entry = self.entries[name]
        if (change := entry.element.to_coefficients(side := entry.seen_on(side))) is not None:
            local = local @ change
        nodal = entry.element.collect(side, local)
        vector[self[name]] += entry.weight * nodal[self._extents.get(name, ...)]

    def columns(self, name: str, side: int | None = None) -> Indices:
        """The global number of the unknown behind each of a function's local degrees of freedom.

        It is −1 where the function does not exist.
        """
        entry = self.entries[name]
        if (key := (name, entry.seen_on(side))) not in self._columns:
            numbers = np.full(entry.element.length, -1.0)
            numbers[self.nodes_of(name)] = global_range(self.comm, self.size)[self[name]]
            self._columns[key] = entry.element.spread(key[1], numbers).astype(PETSc.IntType)
        return self._columns[key]

    @functools.cached_property
    def prolongations(self) -> list[PETSc.Mat]:
        """The rows of P for each entry."""
        matrices = []
        for name, element, support, _, weight in self.entries.values():
            columns, owned = self.columns(name), element.owned(support)
            if (change := element.to_coefficients(support)) is None:
                own = Operator.selection(self.comm, columns[owned], self.size, weight)
            else:
                own = Operator.from_rows(self.comm, weight * change[owned], columns, self.size)
            matrices.append(own.matrix)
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
