"""Printing lines, warnings and failures on the terminal."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from .._base.errors import InputError, RunError
from .._base.parallel import LOG
from .._base.text import print_safely


def say(text: str, end: str = "\n") -> None:
    """Print text from rank 0 only."""
    if MPI.COMM_WORLD.rank == 0:
        print_safely(text, sys.stdout, end)


def say_here(text: str) -> None:
    """Print a line from any rank. It is written in one piece, so others' lines cannot split it."""
    print_safely(text + "\n", sys.stdout, end="")


def failure_text(error: Exception) -> str:
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the memory ran out. Use a coarser mesh, or more machines."
    reason = " ".join(str(error).split())[-400:]
    return f"{type(error).__name__}: {reason} (LIUWU_DEBUG=1 shows where)"


def complain(text: str) -> None:
    erase_progress = "\r\033[K" if sys.stdout.isatty() and sys.stderr.isatty() else ""
    print_safely(erase_progress + text, sys.stderr)


class _Warnings(logging.Handler):
    def __init__(self, at_once: bool) -> None:
        super().__init__()
        self._at_once = at_once
        self.seen: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self.seen:
            self.seen.append(record.getMessage())
            if self._at_once:
                complain(f"warning: {self.seen[-1]}")


@contextmanager
def warnings_shown(at_once: bool = True) -> Iterator[list[str]]:
    """Collect each different warning in a list. With `at_once`, also print it as it comes."""
    handler = _Warnings(at_once)
    LOG.addHandler(handler)
    try:
        yield handler.seen
    finally:
        LOG.removeHandler(handler)
