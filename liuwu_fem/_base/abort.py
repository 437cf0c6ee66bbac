"""Ending all ranks when one fails, so that none is left waiting."""

import os
import sys
import time
from collections.abc import Callable
from types import TracebackType

from mpi4py import MPI

_WAIT = 2.0  # seconds for the other ranks to meet the same error
# A barrier on a communicator of its own cannot be mistaken for what other ranks are waiting in.
_own: list[MPI.Comm] = []


def prepare() -> None:
    """Make an uncaught exception on any rank end the whole job. Every rank must call this."""

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report_once(lambda: sys.__excepthook__(kind, error, trace), 1)

    if not _own:
        _own.append(MPI.COMM_WORLD.Dup())
        if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
            sys.excepthook = hook


def report_once(report: Callable[[], None], status: int) -> None:
    """Have one rank report a failure.

    If every rank has failed, this returns. Otherwise it ends all the ranks, since the others would
    wait for ever.
    """
    (comm,) = _own
    arrival = comm.Ibarrier()
    deadline = time.monotonic() + _WAIT + min(0.3 * comm.rank, 5.0)
    while not (everyone := arrival.Test()) and time.monotonic() < deadline:
        time.sleep(0.005)
    if comm.rank == 0 or not everyone:
        report()
        sys.stderr.flush()
    if not everyone:
        time.sleep(0.1)  # for mpirun to pass the message on
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a second one
        MPI.COMM_WORLD.Abort(status)
