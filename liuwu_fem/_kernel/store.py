"""What loops read and write: arrays with ghosts, packed sparse matrices, and their operands.

A matrix is packed in chunks of rows. On a grid whose nodes are sorted, most of a chunk is
runs of rows that share one stencil, which read consecutive entries of the vector and almost nothing
of the matrix. A run passes over a few odd rows, such as those at the end of a line. These, and all
the rows of an unstructured mesh, are then done in slices of eight, entry by entry.

On a grid of a higher degree, the operator is a sum of one for each axis. Those across the lines of
nodes are a stencil for each line. The one along them is a band, whose entries change from node to
node, but are the same on nearly all lines. A run then reads that band from a table that it shares.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from .._base.arrays import Array, Index, Indices, pieces
from .._fem.operators import wrap
from .._symbolic.expression import Expression
from .._symbolic.random import scrambled

CHUNK = 512  # rows, whose products stay in the processor's first cache
SLICE = 8  # rows, as many as the widest vector register has doubles
_LANES = 4  # rows that product.c takes at once
_SHORTEST_RUN, _LONGEST_GAP = 6, 4  # rows: the fewest in a run, and the most that it passes over
_NOISE_BITS = 19  # in which the equal entries of a uniform grid differ
_ODD = np.uint64(0x9E3779B97F4A7C15)  # which spreads small numbers over all bits
Call = Callable[[], object]


def _starts(counts: Indices) -> Indices:
    return np.cumsum(counts) - counts


def _ranges(starts: Indices, counts: Indices) -> Indices:
    """The numbers from each start, so many of each, one range after another."""
    return np.repeat(starts - _starts(counts), counts) + np.arange(counts.sum())


def _rounded(values: Array) -> Indices:
    return (values.view(np.uint64) + np.uint64(1 << _NOISE_BITS - 1)) >> _NOISE_BITS


def _band_apart(
    matrix: sparse.csr_array, own: Indices, reach: int
) -> tuple[sparse.csr_array, Array]:
    """The entries beyond a reach from each row's own column, and the others as a band.

    That has, for each row, the factors of the rises from each column to the next.
    """
    rows = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
    offsets, band = matrix.indices - own[rows], np.zeros((matrix.shape[0], 2 * reach))
    is_near = (np.abs(offsets) <= reach) & (offsets != 0)
    np.add.at(
        band, (rows[is_near], (offsets + reach - (offsets > 0))[is_near]), matrix.data[is_near]
    )
    band = np.hstack(
        [-band[:, :reach].cumsum(axis=1), band[:, : reach - 1 : -1].cumsum(axis=1)[:, ::-1]]
    )
    pointers = np.append(0, np.cumsum(~is_near))[matrix.indptr]
    far = matrix.data[~is_near], matrix.indices[~is_near], pointers
    return sparse.csr_array(far, matrix.shape), band


def _shared_bands(band: Array, starts: Indices, counts: Indices) -> tuple[Indices, Array]:
    """The block at which each run's band begins in a table, and that table.

    A block has a vector for each diagonal, with the entries of a few rows.
    """
    if not band.size:
        return 0 * starts, np.empty(0)
    salts = scrambled(np.arange(band.shape[1], dtype=np.uint64))
    rows = scrambled(np.add(_rounded(band), salts, dtype=np.uint64)).sum(axis=1)
    own, places = _ranges(starts, counts), _ranges(0 * starts, counts).astype(np.uint64)
    sums = np.append(np.uint64(0), scrambled(np.add(rows[own], places, dtype=np.uint64)).cumsum())
    _, first, which = np.unique(np.diff(sums[np.append(0, np.cumsum(counts))]), True, True)
    blocks = -(-counts[first] // _LANES)
    table = np.zeros((_LANES * blocks.sum(), band.shape[1]))
    table[_ranges(_LANES * _starts(blocks), counts[first])] = band[
        _ranges(starts[first], counts[first])
    ]
    return _starts(blocks)[which], Buffer(table.reshape(-1, _LANES, band.shape[1]).mT.ravel()).array


def _stencils(matrix: sparse.csr_array, own: Indices, has_band: bool) -> Indices:
    """A hash of each row's entries, and of where they lie as seen from the row."""
    found = np.zeros(matrix.shape[0], dtype=np.uint64)
    for part in pieces(len(found)):
        pointers, rows = matrix.indptr[part.start : part.stop + 1], np.arange(part.start, part.stop)
        entries, lengths = slice(pointers[0], pointers[-1]), np.diff(pointers)
        offsets = (matrix.indices[entries] - rows.repeat(lengths)).astype(np.uint64)
        sums = np.cumsum(scrambled(_rounded(matrix.data[entries]) + offsets * _ODD))
        origins = scrambled((own[part] - rows).astype(np.uint64)) * (has_band | (lengths > 0))
        found[part] = np.diff(np.append(np.uint64(0), sums)[pointers - pointers[0]]) + origins
    return found


def _runs(stencils: Indices) -> tuple[Indices, Indices, Indices]:
    """The first row and the length of each run, and the rows that no run gets right."""
    is_new = np.diff(stencils, prepend=~stencils[:1]) != 0
    (starts,) = np.nonzero(is_new)
    counts = np.diff(starts, append=len(stencils))
    is_long = counts >= _SHORTEST_RUN
    odd = _ranges(starts[~is_long], counts[~is_long])
    starts, ends = starts[is_long], (starts + counts)[is_long]
    goes_on = (np.diff(stencils[starts]) == 0) & (starts[1:] - ends[:-1] <= _LONGEST_GAP)
    starts = np.append(starts[:1], starts[1:][~goes_on])
    ends = np.append(ends[:-1][~goes_on], ends[-1:])
    return starts, ends - starts, odd


class Packed:
    """A packed matrix.

    With `own`, row i gives Σ a_ij (x_j − x[own[i]]), which is 0 for a constant.

    The vector must have room for `SLICE` entries before it and twice as many after it. A chunk's
    result must have room for `SLICE` more at each end.

    Attributes:
        table: the `Matrix` of product.c.
        entries: the number of its entries.
    """

    def __init__(
        self, matrix: sparse.csr_array, own: Indices | None = None, reach: int = 0
    ) -> None:
        """The entries within a `reach` of each row's own may be taken as a band."""
        size, self._matrix = matrix.shape[0], matrix
        self._lengths = lengths = np.diff(matrix.indptr)
        self._own = np.zeros(size, dtype=int) if own is None else own
        if own is None:
            self._own[lengths > 0] = matrix.indices[matrix.indptr[:-1][lengths > 0]]
        far, band = matrix, np.zeros((0, 0))
        if reach := reach * (own is not None):
            far, band = _band_apart(matrix, self._own, reach)
        starts, counts, odd = _runs(_stencils(far, self._own, bool(reach)))
        firsts, table = _shared_bands(band, starts, counts)
        # A run is cut where a chunk ends.
        parts = (starts + counts - 1) // CHUNK - starts // CHUNK + 1
        run, chunks = np.arange(len(starts)).repeat(parts), _ranges(starts // CHUNK, parts)
        skipped = np.maximum(CHUNK * chunks - starts[run], 0)
        counts = np.minimum((starts + counts)[run], CHUNK * (chunks + 1)) - starts[run] - skipped
        runs = self._stencil_runs(far, starts[run], skipped, counts, firsts[run])
        self.entries = matrix.nnz
        bounds = np.arange(0, size + CHUNK, CHUNK)
        slice_counts = -(-np.diff(np.searchsorted(odd, bounds)) // SLICE)
        arrays = [
            np.searchsorted(starts[run] + skipped, bounds),
            np.append(0, np.cumsum(slice_counts)),
            *runs,
            table,
            *self._slices(odd, slice_counts),
        ]
        kinds = (np.float64 if array.dtype == np.float64 else np.int32 for array in arrays)
        self._arrays = [*map(np.ascontiguousarray, arrays, kinds)]
        addresses = [array.ctypes.data for array in self._arrays]
        self.table = np.array([own is not None, reach, *addresses], dtype=np.int64)
        del self._matrix, self._own, self._lengths

    def _stencil_runs(
        self,
        matrix: sparse.csr_array,
        models: Indices,
        skipped: Indices,
        counts: Indices,
        bands: Indices,
    ) -> tuple[Indices, Indices, Array]:
        """Pack runs that each have the stencil of a row, and begin so many rows after it."""
        early = skipped % _LANES  # so that it begins with a block of its band
        widths, firsts = np.diff(matrix.indptr)[models], (models + skipped) % CHUNK - early
        skipped, counts = skipped - early, counts + early
        entries, own = _ranges(matrix.indptr[models], widths), self._own[models] + skipped
        runs = firsts, counts, widths, own, _starts(widths), bands + skipped // _LANES
        columns = matrix.indices[entries] + skipped.repeat(widths)
        return np.column_stack(runs), columns, matrix.data[entries]

    def _slices(self, rows: Indices, counts: Indices) -> tuple[Indices, Indices, Array]:
        """Pack rows into slices. Rows of like length share one, so that few zeros are added."""
        rows = rows[np.lexsort([self._lengths[rows], rows // CHUNK])]
        chunk, lengths, matrix = rows // CHUNK, self._lengths[rows], self._matrix
        in_chunk = np.arange(len(rows)) - np.searchsorted(chunk, chunk)
        place = SLICE * _starts(counts)[chunk] + in_chunk
        targets, own, widths = np.zeros((3, counts.sum(), SLICE), dtype=int)
        targets[:] = CHUNK  # where a lane with no row leaves its result
        targets.flat[place], widths.flat[place] = rows % CHUNK, lengths
        own.flat[place] = np.where(lengths > 0, self._own[rows], 0)
        widths = widths.max(axis=1)

        lines = _ranges(_starts(widths)[place // SLICE], lengths)
        where = lines, np.repeat(place % SLICE, lengths)
        entries = _ranges(matrix.indptr[rows], lengths)
        columns, values = np.repeat(own, widths, axis=0), np.zeros((widths.sum(), SLICE))
        columns[where], values[where] = matrix.indices[entries], matrix.data[entries]
        return np.column_stack([widths, _starts(widths), targets, own]), columns, values


class Buffer:
    """An array that loops find through `address`, so that two buffers can swap without a copy."""

    def __init__(self, values: ArrayLike = ()) -> None:
        self.address = np.zeros(1, dtype=np.int64)
        self.vectors: tuple[PETSc.Vec, ...] = ()  # of its own entries and of its ghosts
        self.hold(np.asarray(values, dtype=float))

    def hold(self, values: Array) -> None:
        room = np.zeros(len(values) + 4 * SLICE)
        start = SLICE + -(room.ctypes.data // 8) % SLICE  # that of a line of the cache
        self.array = room[start : start + len(values)]
        self.array[:] = values
        self.address[0] = self.array.ctypes.data

    def swap(self, other: Buffer) -> None:
        self.array, other.array = other.array, self.array
        self.vectors, other.vectors = other.vectors, self.vectors
        self.address[0], other.address[0] = other.address[0], self.address[0]


class Store:
    """A distributed vector, in buffers that have its ghosts after its end.

    Ask first for all the `columns` that loops will read, and then `allocate`.
    """

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm, self.size = comm, size
        self._first = sum(comm.allgather(size)[: comm.rank])
        self._ghosts: Indices = np.empty(0, dtype=int)  # their global numbers
        self._buffers: list[Buffer] = []

    def columns(self, numbers: Indices) -> Indices:
        """The places in a buffer of the entries with these global numbers."""
        if self._comm.size == 1:
            return numbers
        places = numbers - self._first
        is_ghost = (places < 0) | (places >= self.size)
        others = numbers[is_ghost]
        self._ghosts = np.append(self._ghosts, np.setdiff1d(others, self._ghosts))
        ranking = np.argsort(self._ghosts)
        found = np.searchsorted(self._ghosts, others, sorter=ranking)
        places[is_ghost] = self.size + ranking[found]
        return places

    def buffer(self) -> Buffer:
        self._buffers.append(Buffer())
        return self._buffers[-1]

    def allocate(self) -> None:
        for buffer in self._buffers:
            buffer.hold(np.zeros(self.size + len(self._ghosts)))
            if self._comm.size > 1:
                own, ghosts = np.split(buffer.array, [self.size])
                buffer.vectors = wrap(own, self._comm), wrap(ghosts, PETSc.COMM_SELF)
        if self._comm.size > 1:
            own, ghosts = self._buffers[0].vectors
            wanted = PETSc.IS().createGeneral(self._ghosts.astype(PETSc.IntType), PETSc.COMM_SELF)
            self._update = PETSc.Scatter().create(own, wanted, ghosts, None)

    def exchange(self, buffer: Buffer) -> list[Call]:
        """The calls that update the ghosts of a buffer. On one rank there are none."""
        return [lambda: self._update.scatter(*buffer.vectors)] if self._comm.size > 1 else []

    def own(self, buffer: Buffer) -> Array:
        """A view of this rank's own entries."""
        return buffer.array[: self.size]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Operand(Expression):
    """A value that a loop reads or writes. By default it is the entry `start + i` of a buffer."""

    operation: str = "operand"
    buffer: Buffer
    start: int = 0
    is_scalar: bool = False  # the entry `start`, whatever i is
    indices: Indices | None = None  # the entry `indices[i]`
    matrix: Packed | None = None  # row i of its product with the buffer


def entries(buffer: Buffer, index: Index) -> Operand:
    if isinstance(index, slice):
        return Operand(buffer=buffer, start=index.start)
    return Operand(buffer=buffer, indices=index.astype(np.int32))


def scalar(buffer: Buffer, place: int) -> Operand:
    return Operand(buffer=buffer, start=place, is_scalar=True)


def product(matrix: Packed, buffer: Buffer) -> Operand:
    return Operand(buffer=buffer, matrix=matrix)


def given(values: Array) -> Operand:
    return Operand(buffer=Buffer(values))
