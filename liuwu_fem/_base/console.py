"""Printing while a run goes on."""

import os
from contextlib import suppress
from typing import TextIO


def print_safely(text: str, stream: TextIO, end: str = "\n") -> None:
    """Print text. A closed pipe, or an encoding that lacks a character, raises no error."""
    encoding = stream.encoding or "ascii"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, end=end, flush=True)
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 rank" or "2 ranks"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
