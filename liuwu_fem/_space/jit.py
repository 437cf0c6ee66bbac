"""Compiling forms, in a cache that survives a killed compilation."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dolfinx import fem, jit
from mpi4py import MPI

from .._errors import RunError
from .._parallel import on_root


def _cache() -> Path:
    """A folder of our own, since we clear away what looks unfinished in it."""
    usual = jit.get_options()["cache_dir"] / "liuwu"
    for folder in (usual, Path(tempfile.gettempdir(), f"liuwu-cache-{os.getuid()}")):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                return folder
    raise RunError(f"{usual} cannot be written. Set XDG_CACHE_HOME to a folder that can.")


@contextmanager
def _sole_use(comm: MPI.Comm, folder: Path) -> Iterator[None]:
    """FFCx takes a source with no ".cached" file for a compilation under way, and waits for it.

    While rank 0 holds this lock none is under way, so any such source was left by a killed run.
    """
    if comm.rank != 0:
        yield
        return
    with (folder / "lock").open("w") as lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        names = set(os.listdir(folder))
        for name in names:
            if name.endswith(".c") and f"{name}.cached" not in names:
                (folder / name).unlink()
        yield


def compile_form(comm: MPI.Comm, form: Any, entity_maps: list[Any]) -> Any:
    folder = on_root(comm, _cache)
    with _sole_use(comm, folder):
        return fem.form(form, entity_maps=entity_maps, jit_options={"cache_dir": folder})
