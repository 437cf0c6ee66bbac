"""How a command's process begins and ends: quick imports, and signals such as Ctrl-C."""

import gc
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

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


def defer_numpy_tools() -> None:
    """Load two slow parts of NumPy only if they are used. SciPy would otherwise import them."""
    for name in ("numpy.f2py", "numpy.testing"):
        if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(sys.modules["numpy"], name.removeprefix("numpy."), module)


def ending_at_once() -> AbstractContextManager[list[int]]:
    """Raise a signal as soon as it comes, and end the process if compiled code prevents that."""
    from .._simulation import interruption

    return interruption.signals_noted(patience=0, grace=_GRACE)
