"""Positivity clipping, and the relative accuracy of traces of a field that may grow."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Array, Mask
from .._base.parallel import largest, summed
from .._problem.problem import Problem
from .._solvers.error_norm import TAIL, TINY, traces
from .state import IntegratorState

_SPENT = 1e-40  # of its size: a seed that only feeds others is followed no further
_FADED = 1e11  # times the tolerance: the most by which a seed's past size outweighs its present one
_FORERUNNER = 1e-4  # of what a field would receive if the others were at their peaks
_EXPLAINED = 1e-6  # of an undershoot: a rate that brings less than this is rounding


def _followed(problem: Problem, state: IntegratorState) -> Mask:
    """The seeds that keep their relative accuracy as they fade.

    A trace of one that only feeds others adds nothing while those are plentiful everywhere.
    """
    _, seeds, feeders = problem.feedback
    if not feeders.any():
        return seeds
    is_scarce = problem.unknowns.extents(state.u)[:, 0] <= TAIL * state.sizes
    return seeds if is_scarce[seeds & ~feeders].any() else seeds & ~feeders


def rounding_sizes(problem: Problem, state: IntegratorState, tolerance: float) -> Array:
    """By field, the size whose rounding error is as good as 0.

    That is how large the field has been, unless it is a seed that has faded since.
    """
    if not problem.feedback.seeds.any():
        return state.sizes
    present = _FADED * tolerance * problem.unknowns.norms(state.u)
    is_faded = _followed(problem, state) & (present > 0)
    least = np.maximum(_SPENT * state.sizes * problem.feedback.feeders, TINY)
    return np.where(is_faded, np.minimum(state.sizes, np.maximum(present, least)), state.sizes)


def forerunner_sizes(problem: Problem, state: IntegratorState) -> Array:
    """By field, a size below which it is a mere forerunner of what is to come, or else 0.

    An empty region is first fed by the far tail of another field, and so rises through hundreds of
    decades. That tail has no relative accuracy, and nor can what it feeds. Such a field is measured
    against what it would have become if the others had already arrived. A seed is no forerunner.
    """
    unknowns, found = problem.unknowns, np.zeros(len(state.sizes))
    most = problem.conservation.available(state.sizes) * unknowns.is_plain * ~problem.feedback.seeds
    if not (state.time and (waiting := [*np.flatnonzero(state.sizes < _FORERUNNER * most)])):
        return found
    blocks, (low, high) = [*unknowns.fields.blocks.values()], unknowns.extents(state.u).T
    peaks = np.where(high < -low, low, high)

    def feed(i: int, others: Array, own: float = 0.0) -> float:
        """The mean rate at which reactions change field i, if it has this value."""
        x, weights = state.x.copy(), unknowns.mass[blocks[i]]
        x[unknowns.u], x[blocks[i]] = others, own
        with np.errstate(all="ignore"):
            rates = np.abs(problem.kinetics.rate(x, state.time)[blocks[i]])
            amount, size = summed(problem.comm, np.array([weights @ rates, weights.sum()]))
            return float(amount / size)

    def level(i: int) -> float:
        arrived = unknowns.by_unknown(peaks)
        if not feed(i, state.u) < _FORERUNNER * (full := feed(i, arrived)) < np.inf:
            return 0.0
        trials = min(state.time * full, most[i]) * 0.01 ** np.arange(10)
        return next((own for own in trials if abs(feed(i, arrived, own) / full - 1) < 0.5), 0.0)

    while levels := {i: own for i in waiting if state.sizes[i] < _FORERUNNER * (own := level(i))}:
        for i, own in levels.items():
            found[i], peaks[i] = _FORERUNNER * own, own
            waiting.remove(i)
    return found


def trace_decay(problem: Problem, state: IntegratorState, time: float) -> float:
    """The quickest relative rate at which reactions wear down any of the `traces`.

    A step must be short beside this, as it must beside the growth of an instability.
    """
    if not problem.feedback.seeds.any():
        return 0.0
    least = problem.unknowns.by_unknown(_SPENT * state.sizes * problem.feedback.feeders)
    is_trace = traces(problem, state.u, _followed(problem, state))
    (at,) = np.nonzero(is_trace & (np.abs(state.u) > least))
    falls = -state.rate[at] / state.u[at]
    if not largest(problem.comm, falls.max(initial=0))[0] > 0:
        return 0.0
    falls = np.minimum(falls, -problem.kinetics.rate(state.x, time)[at] / state.u[at])
    return float(largest(problem.comm, falls.max(initial=0))[0])


def without_underflow(problem: Problem, state: IntegratorState) -> IntegratorState:
    """Set to 0, in place, each value of a seed that is too small to be followed.

    Long steps would leave such a value far too large, and it could grow back from there.
    """
    if problem.feedback.seeds.any():
        least = problem.unknowns.by_unknown(np.where(problem.feedback.seeds, TINY, 0.0))
        is_lost = (np.abs(state.u) < least) & (state.u != 0)
        for values in (state.u, state.rate, *([] if state.jerk is None else [state.jerk])):
            values[is_lost] = 0.0
    return state


def without_undershoot(
    problem: Problem,
    start: IntegratorState,
    new: Array,
    tau: float,
    time: float,
    evaluate: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array] | None:
    """Undo the undershoots that a step has caused, or return None if it has caused none.

    A field that was nowhere negative is raised to 0, and the conserved sums are restored. If its
    rate then points downwards at one of those nodes, the equations or the mesh take it below 0, and
    it is left as it was. The caller must count the change as an error of the step.

    The step has the length τ, and has led to the fields `new`. `evaluate` returns the vector x and
    the rate of some fields, and this function returns those of the raised ones.
    """
    unknowns = problem.unknowns
    if not unknowns.is_plain.any():
        return None
    is_clipped = unknowns.is_plain & (unknowns.extents(new)[:, 0] < 0)
    if is_clipped.any():
        is_clipped &= unknowns.extents(start.u)[:, 0] >= 0
        is_clipped &= ~problem.algebraic.fields if problem.algebraic else True
    while is_clipped.any():
        floors = unknowns.by_unknown(np.where(is_clipped, 0.0, -np.inf))
        floors[problem.is_given] = -np.inf
        u, amounts = np.maximum(new, floors), problem.conservation.amounts(new)
        sizes = np.maximum(start.sizes, unknowns.norms(new))
        for _ in range(2):  # a sum may have to take from a value that is all but 0
            problem.conservation.restore(u, amounts, sizes, problem.freedom(u, time, sizes))
            np.maximum(u, floors, out=u)
        x, rate = evaluate(u)
        falls = (new < floors) & (tau * rate < _EXPLAINED * new)
        blocks = unknowns.fields.blocks.values()
        if not (is_driven := largest(problem.comm, [falls[b].any() for b in blocks]) > 0).any():
            return x, rate
        is_clipped &= ~is_driven
    return None
