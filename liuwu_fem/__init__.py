"""The Cahn-Hilliard equation with dynamic boundary conditions, in FEniCSx."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _shared_memory, _signals, _threads
from ._errors import InputError, RunError
from ._version import VERSION as __version__

_threads.default_to_one()
_threads.yield_when_crowded()
_shared_memory.use_sparingly()
_signals.hold_ignored_hangup()

if TYPE_CHECKING:
    from . import forms, measures, plot, potentials, terms, walls
    from ._adapt.settings import Adapt
    from ._algebra.solver import Solver
    from ._case.scripted import load_case
    from ._data.data import Data
    from ._equations.equations import Equations
    from ._equations.fields import Field
    from ._equations.model import Model
    from ._results.reader import Run
    from ._results.sweep import Sweep, load
    from ._results.writer import Writer
    from ._space.domain import Domain
    from ._time.auto import Auto
    from ._time.chebyshev import Chebyshev
    from ._time.implicit import Implicit
    from ._time.simulation import Simulation
    from ._time.stabilized import Stabilized
    from ._time.state import State

__all__ = [
    "Adapt",
    "Auto",
    "Chebyshev",
    "Data",
    "Domain",
    "Equations",
    "Field",
    "Implicit",
    "InputError",
    "Model",
    "Run",
    "RunError",
    "Simulation",
    "Solver",
    "Stabilized",
    "State",
    "Sweep",
    "Writer",
    "__version__",
    "forms",
    "load",
    "load_case",
    "measures",
    "plot",
    "potentials",
    "terms",
    "walls",
]

# Loaded on first use: reading results must not start MPI, and solving must not load VTK.
_HOMES = {
    "Adapt": "._adapt.settings",
    "Auto": "._time.auto",
    "Chebyshev": "._time.chebyshev",
    "load_case": "._case.scripted",
    "Data": "._data.data",
    "Domain": "._space.domain",
    "Equations": "._equations.equations",
    "Field": "._equations.fields",
    "Implicit": "._time.implicit",
    "Model": "._equations.model",
    "Run": "._results.reader",
    "Simulation": "._time.simulation",
    "Solver": "._algebra.solver",
    "Stabilized": "._time.stabilized",
    "State": "._time.state",
    "Sweep": "._results.sweep",
    "Writer": "._results.writer",
    "load": "._results.sweep",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        home = importlib.import_module(_HOMES[name], __name__)
        _signals.take_back()
        return getattr(home, name)
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
