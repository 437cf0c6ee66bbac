"""A three-term recurrence on the rate, which is all that a Chebyshev method needs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import RunError, SolveFailure
from .._base.parallel import anywhere
from .._problem.consistency import consistent
from .._problem.problem import Problem


class Stages(ABC):
    """The stages of an explicit step, which each follow from the two before.

    With the rate F(Y, t), each row (t, a, b, c, d) of coefficients gives the next stage:

        Y ← Y₀ + a (Y − Y₀) + b (Y_before − Y₀) + c (F(Y, t) + p) + d (F₀ + p)

    The push p is a small rate that is the same at every stage.

    Attributes:
        evaluations: how often the rate has been evaluated.
        work: the cost of a stage, in nanoseconds of one typical core.
    """

    is_compiled: bool
    work: float
    evaluations = 0

    @abstractmethod
    def begin(self, x: Array, rate: Array, first: Array, push: Array | None = None) -> None:
        """Start from Y₀ with its potentials and its rate F₀. The next stage is `first`."""

    @abstractmethod
    def advance(self, rows: Array | Sequence[Sequence[float]]) -> Array:
        """Take some stages, and return the last. It may not be finite."""

    @abstractmethod
    def evaluate(self, u: Array, t: float) -> tuple[Array, Array]:
        """The vector x and the exact rate of a state near Y₀. This ends the recurrence."""


class Assembled(Stages):
    """Stages that take the rate from the problem itself, and so serve any model."""

    is_compiled = False

    def __init__(self, problem: Problem) -> None:
        self._problem, unknowns = problem, problem.unknowns
        has_solve = anywhere(problem.comm, len(unknowns.free_traces()[0]))
        self.work = (2e5 + 150 * problem.comm.allreduce(unknowns.size)) * (1 + 4 * has_solve)

    def begin(self, x: Array, rate: Array, first: Array, push: Array | None = None) -> None:
        self._start, self._rate = x[: len(rate)], rate
        self._push = 0.0 if push is None else push
        self._moves = first - self._start, np.zeros(len(rate))

    def advance(self, rows: Array | Sequence[Sequence[float]]) -> Array:
        for t, a, b, c, d in rows:
            now, before = self._moves
            rate = self.evaluate(self._start + now, t)[1]
            move = a * now + b * before + c * rate + d * self._rate + (c + d) * self._push
            self._moves = move, now
        return self._start + self._moves[0]

    def evaluate(self, u: Array, t: float) -> tuple[Array, Array]:
        problem = self._problem
        self.evaluations += 1
        if anywhere(problem.comm, not np.isfinite(u.sum())):
            raise SolveFailure("a value was not finite")
        PETSc.garbage_cleanup(problem.comm)
        try:
            return consistent(problem, u, t)
        except RunError:
            problem.sources(t)  # no shorter step cures a source that has no value
            raise SolveFailure("the chemical potentials on the wall could not be found") from None
