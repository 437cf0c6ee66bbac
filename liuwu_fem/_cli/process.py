"""How a command's process begins and ends: quick imports, and signals such as Ctrl-C."""

import gc
import importlib.util
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from .._base import signals

_LAUNCHED = ("PMI_", "PMIX_", "OMPI_", "SLURM_")  # variables that MPI's launchers set begin so
_MEMORY_EVENTS = "UCX_MEM_EVENTS"
_GRACE = 3.0  # seconds, for work that has nothing to save


@contextmanager
def uncollected() -> Iterator[None]:
    """Hide what is imported in this block from the garbage collector, since modules never die."""
    was_enabled, known = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > known:
            gc.freeze()
        if was_enabled:
            gc.enable()


@contextmanager
def without_network_hooks() -> Iterator[None]:
    """Keep UCX from hooking the memory allocator in a lone process, which is slow and useless."""
    if _MEMORY_EVENTS in os.environ or any(name.startswith(_LAUNCHED) for name in os.environ):
        yield
        return
    os.environ[_MEMORY_EVENTS] = "no"
    try:
        yield
    finally:
        del os.environ[_MEMORY_EVENTS]


def defer_numpy_tools() -> None:
    """Load two slow parts of NumPy only if they are used. SciPy would otherwise import them."""
    for name in ("numpy.f2py", "numpy.testing"):
        if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(sys.modules["numpy"], name.removeprefix("numpy."), module)


def take_back_signals() -> None:
    """Undo PETSc's handlers, which treat signals as crashes. A signal then ends the program."""
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    signals.take_back()


def ending_at_once() -> AbstractContextManager[list[int]]:
    """Raise a signal as soon as it comes, and end the process if compiled code prevents that."""
    from .._simulation import interruption

    return interruption.signals_noted(patience=0, grace=_GRACE)
