"""Choosing the length of a step from its error. A controller keeps no state of its own."""

from collections.abc import Mapping
from dataclasses import dataclass

_MOST_GROWTH = 5.0
_SAFETY = 0.85
_NOISE = 5e-3  # of the tolerance: a smaller estimate may be the solver's error, and shows no trend


@dataclass(frozen=True)
class Controller:
    """Reads the last step's results from a point's memory, and returns the next step's memory.

    Attributes:
        order: the power of the step's length in the error estimate.
        fixed: the length of fixed steps, or None if the error is controlled.
    """

    order: int
    fixed: float | None

    def ideal(self, memory: Mapping[str, float], tau: float, error: float) -> float:
        """The step that would just meet the tolerance, with Gustafsson's term for the trend."""
        exponent, last_error = -1 / self.order, memory.get("last_error", 0.0)
        ideal = _SAFETY * tau * max(error, 1e-10) ** exponent
        if last_error > _NOISE and _NOISE < error <= 1:
            ideal *= min(max(tau / memory["last_dt"] * (error / last_error) ** exponent, 0.5), 2)
        return float(ideal)

    def rejected(self, tau: float, error: float) -> float:
        """The step to try after one whose error was too large."""
        return max(tau / 10, self.ideal({}, tau, error))

    def accepted(
        self,
        memory: Mapping[str, float],
        wish: float,
        tau: float,
        error: float,
        most: float,
        is_first_try: bool,
    ) -> dict[str, float]:
        """The memory after an accepted step, which was meant to be `wish` and was cut to `tau`."""
        if self.fixed is not None:
            return {"next_dt": min(2 * wish, self.fixed)}
        growth = _MOST_GROWTH if is_first_try else 1.0
        step = min(self.ideal(memory, tau, error), growth * max(tau, wish), most)
        return {"next_dt": step, "last_dt": tau, "last_error": error}
