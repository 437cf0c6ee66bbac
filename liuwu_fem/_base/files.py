"""Files that several jobs share: advisory locks, and the cache of compiled code."""

import fcntl
import os
import struct
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import RunError


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Hold an exclusive lock on a file. Yield False if its file system has no locks.

    Without `wait`, raise BlockingIOError if another process holds the lock.
    """
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_held = True
        except OSError as error:
            if isinstance(error, BlockingIOError) and not wait:
                raise
            is_held = False
        yield is_held


def cache_folder() -> Path:
    """The folder for compiled code. It is our own, since we delete unfinished files in it."""
    from dolfinx import jit  # it starts MPI, which a reader of results must not do

    usual = jit.get_options()["cache_dir"] / "liuwu"
    for folder in (usual, Path(tempfile.gettempdir(), f"liuwu-cache-{os.getuid()}")):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                return folder
    raise RunError(f"{usual} cannot be written. Set XDG_CACHE_HOME to a folder that can.")


def is_whole(library: Path) -> bool:
    """Whether a library has all its bytes. Loading one that is cut short would kill the process.

    The table of its sections comes last, and its header says where that ends.
    """
    if sys.platform != "linux":
        return library.exists()
    try:
        with library.open("rb", buffering=0) as file:
            magic, start, size, count = struct.unpack("=4s36xQ10xHH", file.read(62))
            file.seek(start + size * (count - 1))
            return magic == b"\x7fELF" and len(last := file.read(size)) == size and any(last)
    except (OSError, OverflowError, struct.error):
        return False
