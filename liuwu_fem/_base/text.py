"""Text for people: reading their files in any usual encoding, and printing as a run goes on."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from charset_normalizer import from_bytes

from .errors import InputError, suggestion

# Any bytes are Latin-1, so a comment in some other encoding does no harm.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]


def read_bytes(path: Path, limit: float) -> bytes:
    """Read a file of at most `limit` bytes, or raise an error that says why that fails."""
    try:
        if path.is_file() and path.stat().st_size > limit:
            content = None
        else:
            with path.open("rb") as file:
                content = file.read() if path.is_file() else file.read(min(int(limit) + 1, 2**24))
    except FileNotFoundError:
        alike = [p.name for p in path.parent.glob("*") if p.suffix.lower() == path.suffix.lower()]
        cure = suggestion(path.name, sorted(alike)[:20]) if alike else "Check the path."
        raise InputError(f"{path} does not exist. {cure}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path} cannot be read ({reason}). Check the path.") from None
    if content is None or len(content) > limit:
        raise InputError(f"{path} is over the limit of {limit / 1e6:.4g} MB. Is it the right file?")
    return content


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16 or Windows-1252, and give every line the same ending."""
    # Formulas and tables of numbers look like noise beside prose, so nothing is refused as noise.
    matches = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    # For the same reason a lone µ or − can make valid UTF-8 look worse than its garbled form.
    match = min(matches, key=lambda own: own.encoding != "utf_8" or b"\0" in content)
    return str(match).replace("\r\n", "\n").replace("\r", "\n")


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
