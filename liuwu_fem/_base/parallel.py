"""Collective operations: reductions over the ranks, and errors that every rank raises."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from .arrays import Array
from .errors import InputError, RunError

LOG = logging.getLogger("liuwu_fem")
T = TypeVar("T")


def _reduced(comm: MPI.Comm, values: ArrayLike, operation: MPI.Op) -> Array:
    result = np.array(values, dtype=float, ndmin=1)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def summed(comm: MPI.Comm, values: ArrayLike) -> Array:
    """The sum of each value over the ranks."""
    return _reduced(comm, values, MPI.SUM)


def largest(comm: MPI.Comm, values: ArrayLike) -> Array:
    """The maximum of each value over the ranks."""
    return _reduced(comm, values, MPI.MAX)


def total(comm: MPI.Comm, value: ArrayLike) -> float:
    return float(summed(comm, value)[0])


def inner_products(comm: MPI.Comm, first: Array, second: Array) -> Array:
    """The product of each row of one array with each row of another, over all the ranks."""
    return summed(comm, first @ second.T).reshape(len(first), len(second))


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    return total(comm, bool(flag)) > 0


def extent(comm: MPI.Comm, values: Array) -> tuple[float, float]:
    """The least and the greatest value of an array that is spread over the ranks."""
    low, high = largest(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)]).tolist()
    return -low, high


def gathered(comm: MPI.Comm, array: np.ndarray) -> np.ndarray:
    """Join the rows of all ranks on rank 0. The other ranks get an empty array."""
    return array if comm.size == 1 else np.concatenate(comm.gather(array) or [array[:0]])


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If the block fails on any rank, raise its error on all. The block must not communicate."""
    error = None
    try:
        yield
    except (InputError, RunError) as raised:
        error = raised
    if anywhere(comm, error is not None):
        first = next(e for e in comm.allgather(error) if e is not None)
        raise error if error is not None and str(error) == str(first) else first


def only_on_root(comm: MPI.Comm, action: Callable[[], T]) -> T | None:
    """Do something on rank 0, which keeps the result. Every rank raises its failure."""
    with together(comm):
        return action() if comm.rank == 0 else None


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Do something on rank 0, and give every rank its result or its failure."""
    return comm.bcast(only_on_root(comm, action))


def warn(comm: MPI.Comm, message: str) -> None:
    """Log a warning on rank 0 alone, so that the user sees it once."""
    if comm.rank == 0:
        LOG.warning(message)


class _Warnings(logging.Handler):
    def __init__(self, show: Callable[[str], None] | None) -> None:
        super().__init__()
        self._show = show
        self.seen: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self.seen:
            self.seen.append(record.getMessage())
            if self._show:
                self._show(self.seen[-1])


@contextmanager
def warnings_collected(show: Callable[[str], None] | None = None) -> Iterator[list[str]]:
    """Collect each different warning in a list. With nothing to `show` them, they go no further."""
    handler, before = _Warnings(show), (LOG.handlers, LOG.propagate)
    LOG.handlers = [*(LOG.handlers if show else ()), handler]
    LOG.propagate &= show is not None
    try:
        yield handler.seen
    finally:
        LOG.handlers, LOG.propagate = before
