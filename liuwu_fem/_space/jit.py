"""Compiling forms, in a cache that survives a killed compilation and jobs that run side by side.

FFCx keeps a module as a source, a library and a ".cached" file, which says that it is finished.
"""

import atexit
import fcntl
import functools
import os
import re
import shutil
import struct
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import cffi
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import EntityMap
from mpi4py import MPI

from .._errors import RunError
from .._parallel import on_root

_OWN = "job-"
_OF_THE_TOOLS = r"CompileError|LinkError|\[Errno|cache load|shared object"
_ABANDONED = 86400  # seconds after which a job's own folder is taken for that of a killed job


def cache_folder() -> Path:
    """The folder for compiled code. It is our own, since we delete unfinished files in it."""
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


@functools.cache
def _clear_damaged(folder: Path) -> None:
    """Delete the libraries that a full disk or a crash has cut short, once in each process."""
    for library in folder.glob("*.so"):
        if not is_whole(library):
            library.unlink(missing_ok=True)


def _modules(folder: Path) -> dict[str, list[str]]:
    """The library, the ".cached" file and the source of each finished module, in that order."""
    names = set(os.listdir(folder))
    libraries = {name.split(".")[0]: name for name in names if name.endswith(".so")}
    files = {stem: [name, f"{stem}.c.cached", f"{stem}.c"] for stem, name in libraries.items()}
    return {stem: parts for stem, parts in files.items() if names.issuperset(parts)}


def _clear_unfinished(folder: Path) -> None:
    """Delete what a killed compilation has left.

    FFCx waits for a source that has no ".cached" file, and fails on a ".cached" file alone.
    """
    finished = _modules(folder)
    for name in os.listdir(folder):
        if name.endswith((".c", ".c.cached")) and name.split(".")[0] not in finished:
            (folder / name).unlink(missing_ok=True)


@functools.cache
def _own_folder(shared: Path) -> Path:
    """A cache for this process alone, which starts with links to the finished modules."""
    for old in shared.glob(f"{_OWN}*"):
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > _ABANDONED:
                shutil.rmtree(old)
    own = Path(tempfile.mkdtemp(prefix=_OWN, dir=shared))
    atexit.register(shutil.rmtree, own, ignore_errors=True)
    for parts in _modules(shared).values():
        with suppress(OSError):  # with no links, the module is compiled again
            for name in parts:
                (own / name).symlink_to(Path("..", name))
    return own


def _publish(own: Path, shared: Path) -> None:
    """Offer the new modules to later jobs. Each file appears whole."""
    known = _modules(shared)
    with suppress(OSError):
        for stem, parts in _modules(own).items():
            for name in parts if stem not in known else ():
                shutil.copy(own / name, own / "part")
                (own / "part").replace(shared / name)


@contextmanager
def _sole_use(shared: Path) -> Iterator[Path]:
    """A cache in which no other job compiles, so that anything unfinished there is abandoned."""
    with (shared / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            folder = shared
        except OSError:  # some cluster file systems have no locks
            _clear_damaged(shared)
            folder = _own_folder(shared)
            folder.mkdir(exist_ok=True)
        _clear_damaged(folder)
        _clear_unfinished(folder)
        yield folder
        if folder != shared:
            _publish(folder, shared)


def _not_compiled(error: Exception | str, folder: Path) -> RunError:
    reason = " ".join(str(error).rpartition("Error: ")[2].split())[-300:]
    return RunError(
        f"the forms cannot be compiled ({reason}). Install a C compiler, or set CC to one. If you "
        f"have one, see that {folder} has room and allows programs to run, or set XDG_CACHE_HOME."
    )


def compile_form(comm: MPI.Comm, form: ufl.Form, entity_maps: list[EntityMap]) -> fem.Form:
    with ExitStack() as held:
        folder = on_root(comm, lambda: held.enter_context(_sole_use(cache_folder())))
        try:
            return fem.form(form, entity_maps=entity_maps, jit_options={"cache_dir": folder})
        except (cffi.VerificationError, ImportError, OSError) as error:  # on one rank
            raise _not_compiled(error, folder) from None
        except RuntimeError as error:
            if "JIT" not in str(error):
                raise
            # On several ranks, DOLFINx raises this on all, and only the first has the reason.
            if not re.search(_OF_THE_TOOLS, reason := comm.bcast(str(error))):
                raise
            raise _not_compiled(reason, folder) from None
