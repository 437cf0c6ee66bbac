"""When steps stop, and at which times snapshots are saved."""

import bisect
import math
from collections.abc import Iterable, Mapping
from typing import Any

from .._base.errors import InputError, Mistakes, number

MAX_SNAPSHOTS = 20_000  # more than this is taken for a slip, which could fill a disk
SAME_TIME = 1e-7  # of t: a step that ends so near a landing has reached it
_DECADES = 5  # below the end, that `per_decade` covers unless `first` says otherwise


class Clock:
    """The times at which steps must end.

    A clock keeps no state, so a resumed run meets the same stops as an undisturbed one.
    """

    def __init__(
        self, end: float, times: Iterable[float], dt: float | None, landings: Iterable[float] = ()
    ) -> None:
        """Even a fixed step ends on each of the `landings`, though they are no outputs."""
        self._dt = dt
        self._end = end
        outputs = {self._nearest_step(t) for t in times if 0 < t < end} | {end}
        self._outputs = sorted(outputs)
        # Times that differ by rounding are one, or a step between them would be empty.
        pairs = zip(self._outputs, self._outputs[1:], strict=False)
        self._outputs = [a for a, b in pairs if b - a > 1e-12 * b] + [end]
        self._landings = [*sorted(landings), math.inf]

    def _nearest_step(self, time: float) -> float:
        if self._dt is None:
            return time
        on_grid = math.floor(time / self._dt + 0.5) * self._dt
        return self._end if self._end - time < abs(on_grid - time) else self._capped(on_grid)

    def _capped(self, time: float) -> float:
        return self._end if time > self._end - 1e-7 * (self._dt or 0) else time

    def is_over(self, time: float) -> bool:
        return time >= self._end * (1 - 1e-13)

    def next_stop(self, time: float) -> float:
        """The time that the next step may not pass: an output, a landing, or a multiple of dt."""
        if self._dt is None:
            stop = self._outputs[bisect.bisect_right(self._outputs, time * (1 + 1e-13))]
        else:
            stop = self._capped((math.floor(time / self._dt + 1e-7) + 1) * self._dt)
        landing = self._landings[bisect.bisect_right(self._landings, time * (1 + SAME_TIME))]
        return landing if landing * (1 + SAME_TIME) < stop else stop

    def _next_output(self, time: float) -> float:
        return self._outputs[min(bisect.bisect_left(self._outputs, time), len(self._outputs) - 1)]

    def next_look(self, time: float) -> float:
        """The first output or landing that is not before this time."""
        return min(
            self._next_output(time), self._landings[bisect.bisect_left(self._landings, time)]
        )

    def is_output(self, time: float) -> bool:
        return self._next_output(time) == time


def _within_limit(key: str, count: float) -> None:
    if count > MAX_SNAPSHOTS:
        raise InputError(
            f"{key} asks for {count:.3g} snapshots, over the limit of {MAX_SNAPSHOTS}. Save fewer."
        )


def snapshot_times(output: Mapping[str, Any], end: float) -> list[float]:
    """All the times that the keys `times`, `every` and `per_decade` of [output] ask for."""
    mistakes, times = Mistakes(), set()
    with mistakes.noted():
        _within_limit("times", len(output.get("times", [])))
        times |= {number("times", t, least=0) for t in output.get("times", [])}
    if "every" in output:
        with mistakes.noted():
            every = number("every", output["every"], above=0)
            _within_limit("every", end / every)
            times |= {float(f"{k * every:.15g}") for k in range(1, math.ceil(end / every))}
    if "per_decade" in output:
        with mistakes.noted():
            count = number("per_decade", output["per_decade"], above=0, most=MAX_SNAPSHOTS)
            first = number("first", output.get("first", max(end, 1e-290) / 10**_DECADES), above=0)
            low, high = (count * math.log10(t) for t in (first, max(end, first)))
            _within_limit("per_decade", high - low)
            times |= {10 ** (k / count) for k in range(math.ceil(low - 1e-9), math.ceil(high))}
    elif "first" in output:
        mistakes.add("first is where per_decade starts. Add per_decade, or remove it.")
    mistakes.raise_any()
    _within_limit("output", len(times))
    return sorted(times)
