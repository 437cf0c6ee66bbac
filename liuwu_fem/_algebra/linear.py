"""What every solver of a Jacobian offers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from .._arrays import Array
from .jacobian import Jacobian
from .options import Options


class SolveFailure(Exception):
    """A solve gave no answer that can be trusted. It is raised on every rank.

    Attributes:
        is_explained: whether the message names what is wrong with the model.
    """

    def __init__(self, message: str, is_explained: bool = False) -> None:
        super().__init__(message)
        self.is_explained = is_explained


class Accuracy(NamedTuple):
    """When an inexact solver may stop: at a root-mean-square error, or at a reduction of it.

    The error is a share of `units`, which has a size for each field. A field whose unit is 0 does
    not count.
    """

    units: Array
    error: float = 0.0
    reduction: float = 0.0


class LinearSolver(ABC):
    """A solver of Jacobians. It keeps its set-up for the last one, and no other state.

    Attributes:
        setup_cost: the cost of setting up for a new Jacobian, as a number of solves.
        error: an estimate of the last solve's error, in the units of its `Accuracy`.
    """

    name: str
    setup_cost: float
    is_exact: bool

    def __init__(self, options: Options) -> None:
        self.options, self.error = options, 0.0
        self.setups = self.solves = self.iterations = 0
        self._jacobian: Jacobian | None = None

    def holds(self, jacobian: Jacobian | None) -> bool:
        return jacobian is not None and jacobian is self._jacobian

    def solve(
        self, jacobian: Jacobian, right: Array, accuracy: Accuracy, guess: Array | None = None
    ) -> Array:
        """Solve `jacobian @ x = right`. Raise SolveFailure if the answer cannot be trusted."""
        is_new, self._jacobian = not self.holds(jacobian), None
        if is_new:
            self._prepare(jacobian)
        self.solves += 1
        x = self._solve(jacobian, right, accuracy, guess)
        self._jacobian = jacobian
        return x

    @abstractmethod
    def _prepare(self, jacobian: Jacobian) -> None: ...

    @abstractmethod
    def _solve(
        self, jacobian: Jacobian, right: Array, accuracy: Accuracy, guess: Array | None
    ) -> Array: ...
