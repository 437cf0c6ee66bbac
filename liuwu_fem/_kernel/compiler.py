"""From the C source of a loop to a function, through a cache that many machines may share."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._base.errors import RunError
from .._base.files import cache_folder, is_whole, locked

# Nothing here lets the compiler reorder a sum or assume that a value is finite.
_FLAGS = ["-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
_ATTEMPTS = [  # from the quickest code to that which any compiler can make
    ["-march=native", "-DVECTOR_MATH", "-lmvec"],
    ["-march=native"],
    [],
]
_TRAITS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part", "cpu")


@functools.cache
def processor() -> str:
    """A description of this machine's processor, on which compiled code may depend."""
    try:
        with open("/proc/cpuinfo") as lines:
            first = lines.read(16384).split("\n\n")[0].splitlines()
    except OSError:
        first = []
    traits = [line for line in first if line.partition(":")[0].strip() in _TRAITS]
    return "\n".join([platform.machine(), *platform.libc_ver(), *(traits or [platform.node()])])


def _build(source: str, library: Path) -> None:
    """Compile a source. The library appears whole or not at all."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        Path(folder, "loop.c").write_text(source)
        for options in _ATTEMPTS:
            command = [*compiler, *_FLAGS, "loop.c", "-o", "loop.so", *options, "-lm"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
            if not done.returncode:
                Path(folder, "loop.so").replace(library)
                return
    raise OSError(f"{compiler[0]} says: {done.stderr.strip()[-300:]}")


@functools.lru_cache(maxsize=1024)
def _loaded(source: str, library: Path) -> Callable[[int], None]:
    with suppress(OSError, AttributeError):
        return _function(library)
    with locked(library.with_suffix(".lock")):  # with no locks, each rank builds its own
        with suppress(OSError, AttributeError):
            return _function(library)
        _build(source, library)
    return _function(library)


def _function(library: Path) -> Callable[[int], None]:
    if not is_whole(library):
        raise OSError(f"{library} is missing or cut short")
    function = ctypes.PyDLL(str(library)).entry
    function.argtypes, function.restype = [ctypes.c_void_p], None
    return function


def compiled(source: str) -> Callable[[int], None]:
    """Compile a source, or load it from the cache, and return its function `entry`.

    For a loop, that function takes the address of its arguments.
    """
    folder = cache_folder() / "kernels"
    name = hashlib.sha256("\n".join([processor(), *_FLAGS, source]).encode()).hexdigest()[:40]
    try:
        folder.mkdir(exist_ok=True)
        return _loaded(source, folder / f"{name}.so")
    except OSError as error:
        raise RunError(
            f"the kernel of explicit steps cannot be built: {error}. Set CC to a C compiler and "
            'XDG_CACHE_HOME to a folder with room, or set time.scheme = "implicit".'
        ) from None


@functools.cache
def product_address() -> int:
    """The address of the compiled sparse product, which all loops share."""
    function: Any = compiled(Path(__file__).with_name("product.c").read_text())
    return int(ctypes.cast(function, ctypes.c_void_p).value or 0)
