"""The base of a scheme that takes fixed steps, and is written on the public `System` alone."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from .._base.arrays import Array
from .._base.errors import InputError, number
from .._model import gradient_flows
from .._model.lowered import LoweredModel
from .._problem.problem import Problem
from .._solvers.choice import Solver
from . import scheme as base
from .fixed_steps import FixedStepper
from .forcing import Forcing
from .level import Level
from .system import System

_SCOPES = {
    "any": ("fields alone", gradient_flows.beyond_fields),
    "gradient flows": ("gradient flows alone", gradient_flows.beyond_gradient_flow),
    "cahn-hilliard": ("the Cahn-Hilliard model alone", gradient_flows.beyond_one_phase_field),
}


@dataclass(frozen=True)
class Scheme(base.Scheme):
    """The base class of a scheme of your own. It needs an `order` and a `step`.

    To give it further settings, make it a frozen dataclass. Whatever changes from step to step
    belongs in the level's `memory`, which a checkpoint saves.

    Args:
        dt: the length of each step. One is shorter if the run ends, or a formula switches, in it.
    """

    dt: float
    name: ClassVar[str] = ""
    """What messages and `run.json` call it. The default is the name of its class."""
    serves: ClassVar[Literal["any", "gradient flows", "cahn-hilliard"]] = "gradient flows"
    """The models that it is for. Any other is refused, with the names of the terms at fault."""
    is_linear: ClassVar[bool] = False
    """Whether it never calls `System.newton`. The solver is then chosen for a constant matrix."""
    conserves: ClassVar[bool] = True
    """Whether it conserves what the model does. A run then ends if a step loses more than the
    solver's tolerance explains. Otherwise the loss shows as drift."""
    falling: ClassVar[str | None] = None
    """The column that its theory says must fall, such as "energy". A run warns if it rises."""

    def __post_init__(self) -> None:
        if self.dt == "auto":
            raise InputError(f'dt must be a number for the {self._name} scheme, not "auto".')
        number("dt", self.dt, above=0)

    def start(self, system: System, level: Level) -> None:
        """Fill `level.memory`, as a run begins, and again where a formula switches."""

    @abstractmethod
    def step(self, system: System, level: Level, tau: float) -> tuple[Array, Array]:
        """Return u and w at the time `level.time + tau`. The next level gets `level.memory`."""

    def columns(self, system: System, level: Level) -> Mapping[str, float]:
        """Further columns of the history, which must have the same names at every level."""
        return {}

    def settings(self, system: System) -> dict[str, Any]:
        """The values in use, for `run.json`. A resumed run keeps its memory if they are equal."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name != "dt"}

    def advice(self, system: System, level: Level, u: Array) -> str:
        """A sentence for the user, if a step from a level to u has broken the energy law."""
        return "Lower dt."

    @property
    def _name(self) -> str:
        return self.name or type(self).__name__

    @property
    def _is_nonlinear(self) -> bool:
        return not self.is_linear

    def _check(self, lowered: LoweredModel) -> None:
        if self.serves not in _SCOPES or not hasattr(self, "order"):
            raise InputError(
                f"the {self._name} scheme needs an order, and serves must be one of: "
                f"{', '.join(_SCOPES)}."
            )
        scope, beyond = _SCOPES[self.serves]
        if names := ", ".join(dict.fromkeys(beyond(lowered))):
            raise InputError(
                f"the {self._name} scheme is for {scope}, and cannot take {names}. Use the "
                "implicit scheme."
            )

    def _check_adaptable(self) -> None:
        raise InputError(
            f"the {self._name} scheme cannot run on a mesh that adapts. Use the default scheme, or "
            "give the domain cells or h and leave out adapt."
        )

    def _stepper(self, problem: Problem, solver: Solver, forcing: Forcing) -> base.Stepper:
        return FixedStepper(self, self._name, problem, solver, forcing)
