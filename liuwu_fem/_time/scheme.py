"""The types that all time schemes share: settings, a stepper, and the point that it advances."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from .._base.arrays import Array
from .._base.errors import InputError
from .._flow.fluid import Motion
from .._model.lowered import LoweredModel
from .._problem.problem import EnergyValue, Problem
from .._solvers.choice import Solver
from .._solvers.linear import LinearSolver
from .forcing import Forcing


class Account(NamedTuple):
    """Sums over the steps so far, whose ratio says whether fixed steps keep the true pace."""

    dissipated: float = 0.0  # the integral of d(w, w), by the scheme's own quadrature
    released: float = 0.0  # the energy that the steps took out, with all that was put in

    def after(self, dissipated: float, released: float) -> "Account":
        return Account(self.dissipated + dissipated, self.released + released)


@dataclass(frozen=True, slots=True)
class IntegratorState:
    """The discrete solution at one time: all that a scheme needs to go on."""

    step: int
    time: float
    dt: float
    x: Array  # the fields and the potentials
    rate: Array  # u_t
    energy: EnergyValue
    dissipation: float  # d(w, w)
    amounts: Array  # what the conserved quantities should be
    corrections: Array  # the sum of all that was done to restore them
    sizes: Array  # by field: how large it has been, which sets the level of its rounding errors
    account: Account = field(default_factory=Account)
    memory: dict[str, float] = field(default_factory=dict)  # whatever the scheme has learnt
    jerk: Array | None = None  # dt³ times the third derivative of u, if the scheme has use for it
    carried: Array | float = 0.0  # the account of what has come in and gone out since t = 0
    motion: Motion | None = None  # of the fluid, if its velocity is computed

    @property
    def u(self) -> Array:
        return self.x[: len(self.rate)]


class Stepper(ABC):
    """A scheme at work on one system.

    Attributes:
        settings: the values in use, including defaults, as the table [time] of a case file.
        keeps_account: whether it fills in the `account` of its points.
    """

    solver: LinearSolver
    settings: dict[str, object]
    keeps_account: bool

    @property
    @abstractmethod
    def counts(self) -> dict[str, int]:
        """How often each event that a summary reports has happened, such as a rejected step."""

    def foresee(self) -> Iterator[str]:
        """Yield warnings about anything that it solves beside the system, such as a flow."""
        yield from ()

    def is_slow(self, point: IntegratorState, threshold: float) -> bool:
        """Whether anything that it evolves beside the fields has a rate below the threshold."""
        return True

    def started(self, point: IntegratorState, time: float) -> IntegratorState:
        """Add what the scheme needs to a point at which a run begins or a formula switches."""
        return point

    def adopted(self, point: IntegratorState, until: float) -> IntegratorState:
        """Prepare a point from another mesh, whose potentials and rate are only interpolated."""
        return point

    @abstractmethod
    def advance(self, point: IntegratorState, until: float) -> IntegratorState:
        """Take one step that ends at `until` or before it. Raise RunError if none can be taken."""


class Scheme(ABC):
    """The settings of a time scheme."""

    dt: float | str
    order: ClassVar[int]
    """The order of convergence in time."""
    _is_nonlinear: ClassVar[bool]

    @property
    def _fixed_dt(self) -> float | None:
        return None if isinstance(self.dt, str) else float(self.dt)

    def _check(self, lowered: LoweredModel) -> None:  # noqa: B027
        """Refuse, by name, what this scheme cannot solve."""

    @abstractmethod
    def _stepper(self, problem: Problem, solver: Solver, forcing: Forcing) -> Stepper: ...


def fixed_step(scheme: Scheme) -> float | None:
    return scheme._fixed_dt


def is_nonlinear(scheme: Scheme) -> bool:
    """Whether the scheme's matrix holds the energy's own curvature, and so changes."""
    return scheme._is_nonlinear


def check_scheme(scheme: Scheme, lowered: LoweredModel) -> None:
    scheme._check(lowered)


def stepper_for(scheme: Scheme, problem: Problem, solver: Solver, forcing: Forcing) -> Stepper:
    return scheme._stepper(problem, solver, forcing)


def check_adaptable(scheme: Scheme) -> None:
    if not scheme._is_nonlinear:
        raise InputError(
            "the stabilized scheme cannot run on a mesh that adapts. Use the default scheme, or "
            "give the domain cells or h and leave out adapt."
        )


def span(start: float, end: float, usual: float) -> float:
    """The length end − start, or the usual step if they differ only by rounding.

    A length that differed in its last digits would cause a new factorisation.
    """
    gap = end - start
    return usual if abs(gap - usual) <= 1e-9 * usual + 4 * math.ulp(end) else gap


def later(start: float, tau: float, until: float) -> float:
    """The time at which a step ends, if it may not pass `until`.

    A quick event late in a run needs steps that are too short to change the time. Each counts as
    the least change that double precision has, so the times of the steps still rise.
    """
    end = max(start + tau, math.nextafter(start, math.inf))
    return until if end >= until * (1 - 2e-13) else end
