"""Event location by Brent's method: the moment at which a condition that ends a run first holds."""

import math
from collections.abc import Callable
from dataclasses import replace

from .._base.errors import InputError, brief
from .._symbolic.program import evaluate
from .._symbolic.reductions import is_condition, margin
from .._time.state import IntegratorState
from .columns import Columns
from .state import State

_LEAST = 1e-300  # margin, so that its sign always tells whether the condition holds


class Stop:
    """A condition on the columns of the history."""

    def __init__(self, text: str, columns: Columns) -> None:
        self.text, self._columns = text, columns
        self._condition = columns.parse(text if isinstance(text, str) else 0)
        if not is_condition(self._condition.formula):
            raise InputError(
                f"{brief(text)} is no condition on the history's columns. Write a comparison, "
                'such as "energy < 0.5".'
            )
        self._margin = margin(self._condition.formula)

    def margin(self, state: State) -> float:
        """A number that is positive if the condition holds, and negative otherwise.

        It varies smoothly where the columns do, so its root can be searched for. Every rank must
        call this.
        """
        numbers = self._columns.numbers(self._condition, state)
        truth, size = (
            abs(evaluate(formula, 1, numbers).item())
            for formula in (self._condition.formula, self._margin)
        )
        size = max(size, _LEAST) if math.isfinite(size) else 1.0
        return size if truth > 0 else -size


def first_moment(
    start: IntegratorState,
    end: IntegratorState,
    advance: Callable[[IntegratorState, float], IntegratorState],
    margin_at: Callable[[IntegratorState], float],
    share: float,
) -> IntegratorState:
    """Shorten a step at whose end a condition holds, until it only just does.

    Each trial is a step of the scheme itself, so the result is as accurate as any other point. Its
    time is found to a `share` of the step.
    """
    from scipy.optimize import brentq  # slow to load, and needed once at most

    def margin_of(solution: IntegratorState) -> float:
        """The margin with the start's step and dt, since those two do not vary within a step."""
        return margin_at(replace(solution, step=start.step, dt=start.dt))

    margins, best = {start.time: margin_of(start), end.time: margin_of(end)}, end
    if not margins[start.time] < 0 < margins[end.time]:
        return end

    def trial(time: float) -> float:
        nonlocal best
        if time not in margins:
            solution = advance(start, time)
            while solution.time < time:
                solution = advance(solution, time)
            margins[time] = margin_of(solution)
            if margins[time] > 0 and time < best.time:
                best = replace(solution, step=end.step, dt=time - start.time)
        return margins[time]

    precision = share * (end.time - start.time)
    brentq(trial, start.time, end.time, xtol=precision, rtol=1e-10, disp=False)
    return best if margin_at(best) > 0 else end
