"""The Cahn-Hilliard equation with dynamic boundary conditions, in FEniCSx."""

import importlib
from typing import TYPE_CHECKING, Any

from ._base import process, signals
from ._base.errors import InputError, RunError
from ._version import VERSION as __version__

process.default_to_one_thread()
process.yield_when_crowded()
process.fit_shared_memory()
signals.hold_ignored_hangup()

if TYPE_CHECKING:
    from . import forms, measures, plot, potentials, schemes, terms, walls
    from ._adapt.mesher import Adapt
    from ._case.scripted import load_case
    from ._fem.domain import Domain
    from ._io.data.data import Data
    from ._io.data.table import Table
    from ._io.diagram import Diagram, load
    from ._io.fit_record import Fit
    from ._io.reader import Run, Sweep
    from ._io.writer import Writer
    from ._model.equations import Equations
    from ._model.fields import Field
    from ._presets.cahn_hilliard import Model
    from ._simulation.simulation import Simulation
    from ._simulation.state import State
    from ._solvers.choice import Solver
    from ._studies.convergence import converge
    from ._studies.fitting import fit
    from ._studies.following import follow
    from ._studies.orders import Study
    from ._time.auto import Auto
    from ._time.bdf2 import BDF2
    from ._time.chebyshev import Chebyshev
    from ._time.convex_splitting import ConvexSplitting
    from ._time.implicit import Implicit
    from ._time.sav import SAV
    from ._time.stabilized import Stabilized

__all__ = [
    "BDF2",
    "SAV",
    "Adapt",
    "Auto",
    "Chebyshev",
    "ConvexSplitting",
    "Data",
    "Diagram",
    "Domain",
    "Equations",
    "Field",
    "Fit",
    "Implicit",
    "InputError",
    "Model",
    "Run",
    "RunError",
    "Simulation",
    "Solver",
    "Stabilized",
    "State",
    "Study",
    "Sweep",
    "Table",
    "Writer",
    "__version__",
    "converge",
    "fit",
    "follow",
    "forms",
    "load",
    "load_case",
    "measures",
    "plot",
    "potentials",
    "schemes",
    "terms",
    "walls",
]

# Loaded on first use: reading results must not start MPI, and solving must not load VTK.
_HOMES = {
    "Adapt": "._adapt.mesher",
    "Auto": "._time.auto",
    "BDF2": "._time.bdf2",
    "ConvexSplitting": "._time.convex_splitting",
    "SAV": "._time.sav",
    "Study": "._studies.orders",
    "converge": "._studies.convergence",
    "Chebyshev": "._time.chebyshev",
    "load_case": "._case.scripted",
    "Data": "._io.data.data",
    "Diagram": "._io.diagram",
    "Domain": "._fem.domain",
    "Equations": "._model.equations",
    "Field": "._model.fields",
    "Fit": "._io.fit_record",
    "Implicit": "._time.implicit",
    "Model": "._presets.cahn_hilliard",
    "Run": "._io.reader",
    "Simulation": "._simulation.simulation",
    "Solver": "._solvers.choice",
    "Stabilized": "._time.stabilized",
    "State": "._simulation.state",
    "Sweep": "._io.reader",
    "Table": "._io.data.table",
    "Writer": "._io.writer",
    "fit": "._studies.fitting",
    "follow": "._studies.following",
    "load": "._io.diagram",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        home = importlib.import_module(_HOMES[name], __name__)
        signals.take_back()
        return getattr(home, name)
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
