"""The arrays that loops read and write, and the operands by which a formula reads them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .._base.arrays import Array, Index, Indices
from .._fem.operators import wrap
from .._symbolic.expression import Expression
from .packing import SLICE, Packed

Call = Callable[[], object]


class Buffer:
    """An array that loops find through `address`, so that two buffers can swap without a copy."""

    def __init__(self, values: ArrayLike = ()) -> None:
        self.address = np.zeros(1, dtype=np.int64)
        self.vectors: tuple[PETSc.Vec, ...] = ()  # of its own entries and of its ghosts
        self.hold(np.asarray(values, dtype=float))

    def hold(self, values: Array) -> None:
        room = np.zeros(len(values) + 2 * SLICE)
        start = -(room.ctypes.data // 8) % SLICE  # that of a line of the cache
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
