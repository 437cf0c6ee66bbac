"""What every solver of the block system offers."""

from abc import ABC, abstractmethod

import numpy as np

from .._arrays import Array
from .options import Options
from .system import System


class SolveFailure(Exception):
    """A solve gave no answer that can be trusted. It is raised on every rank."""


class LinearSolver(ABC):
    """Solves, for stacked vectors x = (d, w),

    [ A + diagonal   −Bᵀ ] [ d ]
    [ −B            −τ D ] [ w ] = right
    """

    name: str
    setup_cost: float
    """The price of `prepare`, in solves."""
    is_exact: bool

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.options = system, options
        self.diagonal, self.tau = np.zeros(system.size), 0.0
        self.setups = self.solves = self.iterations = 0

    def prepare(self, diagonal: Array, tau: float) -> None:
        """Take this diagonal, this τ, and the system's present D."""
        self.diagonal, self.tau = diagonal, 0.0
        self._prepare(tau)
        self.tau = tau

    @abstractmethod
    def _prepare(self, tau: float) -> None: ...

    @abstractmethod
    def solve(
        self, right: Array, guess: Array | None = None, error: float = 0.0, reduction: float = 0.0
    ) -> Array:
        """An inexact solver may stop at this root-mean-square `error` or this `reduction`."""

    def product(self, x: Array) -> Array:
        system, n = self.system, self.system.size
        d, w = x[:n], x[n:]
        top = system.A @ d + self.diagonal * d - w @ system.B
        return np.concatenate([top, -(system.B @ d) - self.tau * (system.D @ w)])
