"""What a time scheme of your own is written with.

Subclass `Scheme`, and give it a `step`. That gets the `System`, which is the model on its mesh with
the solvers of the core, and the present `Level`. A `Simulation` then runs it like any other scheme.
"""

from ._time.fixed_steps import Scheme
from ._time.level import Level
from ._time.operators import Operators
from ._time.system import Curvatures, Density, System

__all__ = ["Curvatures", "Density", "Level", "Operators", "Scheme", "System"]
