"""The rate u_t as a function of u alone, many thousands of times over, for explicit schemes."""

from ..._arrays import Array
from ..system import System
from .kernel import Kernel, can_compile
from .stages import Assembled, Stages


def stages_for(system: System, x: Array, t: float, accuracy: float) -> Stages:
    """The compiled kernel, unless some term needs UFL itself.

    `accuracy` is the error that a stage's rate may have, relative to its change within the step.
    """
    recipe = system.recipe(x)
    if recipe is None or not can_compile(system, recipe):
        return Assembled(system)
    return Kernel(system, recipe, x, t, accuracy)
