"""Printing lines, warnings and failures on the terminal."""

import sys
from contextlib import AbstractContextManager

from mpi4py import MPI

from .._base.parallel import warnings_collected
from .._base.text import print_safely


def say(text: str, end: str = "\n") -> None:
    """Print text from rank 0 only."""
    if MPI.COMM_WORLD.rank == 0:
        print_safely(text, sys.stdout, end)


def say_here(text: str) -> None:
    """Print a line from any rank. It is written in one piece, so others' lines cannot split it."""
    print_safely(text + "\n", sys.stdout, end="")


def complain(text: str) -> None:
    erase_progress = "\r\033[K" if sys.stdout.isatty() and sys.stderr.isatty() else ""
    print_safely(erase_progress + text, sys.stderr)


def warnings_shown() -> AbstractContextManager[list[str]]:
    """Print each different warning as it comes, and collect them in a list."""
    return warnings_collected(lambda message: complain(f"warning: {message}"))
