"""The types that all time schemes share: their settings, and the stepper that applies them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from .._model.lowered import LoweredModel
from .._problem.problem import Problem
from .._solvers.choice import Solver
from .._solvers.linear import LinearSolver
from .forcing import Forcing
from .state import IntegratorState, Kept


class Stepper(ABC):
    """A scheme at work on one problem.

    Attributes:
        settings: the values in use, including defaults, as the table [time] of a case file.
        keeps_account: whether it fills in the `account` of its states.
        order_of_uneven_steps: its least order, if each step has another length than the last.
    """

    solver: LinearSolver
    settings: dict[str, object]
    keeps_account: bool
    order_of_uneven_steps = 2

    @property
    @abstractmethod
    def counts(self) -> dict[str, int]:
        """How often each event that a summary reports has happened, such as a rejected step."""

    def foresee(self) -> Iterator[str]:
        """Yield warnings about anything that it solves beside the fields, such as a flow."""
        yield from ()

    def is_slow(self, state: IntegratorState, threshold: float) -> bool:
        """Whether anything that it evolves beside the fields has a rate below the threshold."""
        return True

    def started(self, state: IntegratorState, time: float) -> IntegratorState:
        """Add what the scheme needs to a state at which a run begins or a formula switches."""
        return state

    def adopted(self, state: IntegratorState, until: float) -> IntegratorState:
        """Prepare a state from another mesh, whose potentials and rate are only interpolated."""
        return state

    def resumed(self, state: IntegratorState, kept: Kept | None) -> IntegratorState:
        """Prepare a state from a checkpoint, with what the same scheme kept there, if anything."""
        return state

    @abstractmethod
    def advance(self, state: IntegratorState, until: float) -> IntegratorState:
        """Take one step that ends at `until` or before it. Raise RunError if none can be taken."""


class Scheme(ABC):
    """The settings of a time scheme."""

    dt: float | str
    order: ClassVar[int]
    """The order of convergence in time."""

    @property
    def _is_nonlinear(self) -> bool:
        return True

    @property
    def _fixed_dt(self) -> float | None:
        return None if isinstance(self.dt, str) else float(self.dt)

    def _check(self, lowered: LoweredModel) -> None:  # noqa: B027
        """Refuse, by name, what this scheme cannot solve."""

    def _check_adaptable(self) -> None:  # noqa: B027
        """Refuse a mesh that adapts, if it cannot serve one."""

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
    scheme._check_adaptable()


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
