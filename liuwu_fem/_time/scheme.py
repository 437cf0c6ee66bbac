"""What a time scheme is."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from .._algebra.linear import LinearSolver
from .._algebra.solver import Solver
from .._algebra.system import Energy, System
from .._arrays import Array


@dataclass(slots=True)
class Point:
    """The discrete solution at one time: all that a scheme needs to go on."""

    step: int
    time: float
    dt: float
    u: Array
    w: Array
    rate: Array  # u_t
    energy: Energy
    dissipation: float  # d(w, w)
    dissipated: float  # its integral over time, by the scheme's own quadrature
    amounts: Array  # what the conserved quantities should be
    next_dt: float = 0.0  # the step to try next; 0 when there is no experience yet


class Stepper(ABC):
    """A scheme at work on one system."""

    solver: LinearSolver
    settings: dict[str, Any]
    """The values in use, defaults too, as the [time] of a case file."""
    counts: dict[str, int]
    """Events that a summary should report."""

    @abstractmethod
    def advance(self, point: Point, until: float) -> Point:
        """One accepted step, to `until` or short of it. Raises RunError if none can be taken."""


class Scheme(ABC):
    """The settings of a time scheme."""

    dt: float | str
    order: ClassVar[int]
    """The order of convergence in time."""
    _refactors: ClassVar[bool]

    @property
    def _fixed_dt(self) -> float | None:
        return None if isinstance(self.dt, str) else float(self.dt)

    @abstractmethod
    def _stepper(self, system: System, solver: Solver, start: Array) -> Stepper: ...


def span(start: float, end: float, usual: float) -> float:
    """end − start, or the usual step if they differ by rounding, which must not cost a factor."""
    gap = end - start
    return usual if abs(gap - usual) <= 1e-9 * usual + 4 * math.ulp(end) else gap
