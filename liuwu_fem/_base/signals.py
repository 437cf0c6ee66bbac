"""Keeping our handling of signals, which MPI, PETSc and METIS each disturb."""

import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")
_MOST_SIGNALS = 3  # after which an interrupted ordering is not tried again


def hold_ignored_hangup() -> None:
    """If SIGHUP is ignored, as under nohup, block it in this thread and in all later ones.

    UCX and PETSc set handlers for it when they are loaded, which would end the run.
    """
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])


def take_back() -> None:
    """Restore our signal handlers, since UCX and PETSc treat SIGTERM and SIGHUP as crashes.

    Python does not know of them, so it still has the program's own handlers on record.
    """
    with suppress(ValueError):  # only the main thread may
        for number in (signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)
        is_ignored = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        if is_ignored and "petsc4py.PETSc" in sys.modules:  # it is the last to set one
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])


def take_back_all() -> None:
    """Do so for SIGPIPE too, in a process that is ours and not a user's script."""
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    take_back()


def renew_sigterm_handler() -> None:
    """Set our handler of SIGTERM again.

    METIS replaces it for a while, and restores it in a form that works only once.
    """
    if callable(handler := signal.getsignal(signal.SIGTERM)):
        with suppress(ValueError):  # only the main thread may
            signal.signal(signal.SIGTERM, handler)


def retry_after_sigterm(order: Callable[[], T]) -> T:
    """Have PETSc call METIS, which takes a SIGTERM for an error of its own.

    The signal is then sent again, and the call is repeated if the program is still there.
    """
    for _ in range(_MOST_SIGNALS):
        try:
            return order()
        except RuntimeError as error:
            if "METIS returned with an unspecified error" not in str(error):
                raise
        finally:
            renew_sigterm_handler()
        signal.raise_signal(signal.SIGTERM)
    return order()
