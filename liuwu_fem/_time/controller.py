"""Gustafsson's predictive controller of the step size."""

import math
from dataclasses import dataclass, replace

from .._base.memory import Memory

_MOST_GROWTH = 5.0  # from one step to the next: an estimate says little about a much longer step
_SAFETY = 0.85  # of the ideal step, so that the next is seldom rejected
_NOISE = 5e-3  # of the tolerance: a smaller estimate may be the solver's error, and shows no trend


@dataclass(frozen=True)
class StepHistory(Memory):
    """What the last step tells the controller."""

    next_dt: float = 0.0  # the length of step that it proposes
    last_dt: float = 0.0
    last_error: float = 0.0
    forced_dt: float = math.inf  # its length, if something that depends on t held it to that
    rests: bool = False  # whether it was a jump, at a stable equilibrium

    def on_new_mesh(self) -> "StepHistory":
        return replace(self, rests=False)


@dataclass(frozen=True)
class Controller:
    """Proposes the length of each step from the errors of the last two.

    Attributes:
        order: the power of the step's length in the error estimate.
        fixed: the length of fixed steps, or None if the error is controlled.
    """

    order: int
    fixed: float | None

    def ideal(self, past: StepHistory, tau: float, error: float) -> float:
        """The step that would just meet the tolerance, with Gustafsson's term for the trend."""
        exponent = -1 / self.order
        ideal = _SAFETY * tau * max(error, 1e-10) ** exponent
        if past.last_error > _NOISE and _NOISE < error <= 1:
            ideal *= min(max(tau / past.last_dt * (error / past.last_error) ** exponent, 0.5), 2)
        return float(ideal)

    def rejected(self, tau: float, error: float) -> float:
        """The step to try after one whose error was too large."""
        return max(tau / 10, self.ideal(StepHistory(), tau, error))

    def accepted(
        self, past: StepHistory, proposed: float, tau: float, error: float, most: float, tries: int
    ) -> StepHistory:
        """The history after a step that was cut from `proposed` to τ, after some failed `tries`."""
        if self.fixed is not None:
            return StepHistory(min(2 * proposed, self.fixed))
        longest = (1.0 if tries else _MOST_GROWTH) * max(tau, proposed)
        return StepHistory(min(self.ideal(past, tau, error), longest, most), tau, error)


def fitted(dt_proposed: float, gap: float) -> float:
    """The step to take towards a stop that is `gap` away, if `dt_proposed` is the desired length.

    A gap of a few steps is divided evenly, since a very short last step would cost two
    factorisations.
    """
    if gap > 4 * dt_proposed:
        return dt_proposed
    return gap / max(1, math.ceil(gap / dt_proposed - 0.05))
