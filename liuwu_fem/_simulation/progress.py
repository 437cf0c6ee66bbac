"""How far a run has come, and the time that it has left."""

import bisect
import math
import shutil
import sys
import time

from mpi4py import MPI

from .._base.text import duration, print_safely

_FEWEST_STEPS = 12  # for a pace that is not that of a fixed step
_SPREAD = 3.0  # the greatest ratio of the guesses that still makes an estimate


class Forecast:
    """Estimates the time that is left from the pace so far.

    With a fixed step, the pace is assumed to go on. A controlled step grows by orders of magnitude
    and stalls at each event, so several guesses are made. The time t may advance by equal amounts
    or by equal factors, at its recent pace or at its pace over a longer time, and the step may
    regain its greatest length. There is an estimate only while these guesses agree.
    """

    def __init__(self, start: float, end: float) -> None:
        self._start, self._end = start, end
        self._marks: list[tuple[float, float]] = []  # the clock, and t
        self._longest = 0.0  # of the steps
        self._steps = self._growths = self._at_longest = 0

    def note(self, clock: float, t: float, dt: float) -> None:
        if t <= self._start or dt <= 0:
            return
        if len(self._marks) > 1 and clock - self._marks[-2][0] < self._since_first(clock) / 200:
            self._marks.pop()  # so that their number grows only as the logarithm of the time
        self._marks.append((clock, t))
        self._steps += 1
        if dt > 1.001 * self._longest:
            self._longest, self._at_longest = dt, 0
            self._growths += 1
        self._at_longest += dt > 0.999 * self._longest

    def _since_first(self, clock: float) -> float:
        return clock - self._marks[0][0]

    def _guesses(self, share: float) -> tuple[float, float]:
        """The seconds left if t goes on by equal amounts, and if it goes on by equal factors.

        The pace is taken from the latest `share` of the seconds so far.
        """
        now, t = self._marks[-1]
        index = bisect.bisect(self._marks, (now - share * self._since_first(now), math.inf))
        then, t_then = self._marks[min(max(index - 1, 0), len(self._marks) - 2)]
        if t <= t_then:
            return math.inf, math.inf
        by_amounts = (self._end - t) / (t - t_then)
        by_factors = math.log1p((self._end - t) / t) / math.log1p((t - t_then) / t_then)
        return (now - then) * by_amounts, (now - then) * by_factors

    def _is_fixed(self) -> bool:
        """Whether the steps look fixed.

        This must allow for fixed steps that are cut short at output times, and for a controlled
        step that is held for a while.
        """
        least = 4 if self._growths <= 2 else 100
        return self._at_longest >= max(least, self._steps / 2)

    def seconds_left(self) -> float | None:
        if len(self._marks) < 2:
            return None
        now, t = self._marks[-1]
        if t >= self._end:
            return 0.0
        if self._is_fixed():
            left = self._guesses(1 / 2)[0]
            return left if left < math.inf else None
        if self._steps < _FEWEST_STEPS:
            return None
        guesses = [guess for share in (1 / 2, 1 / 4, 1 / 8) for guess in self._guesses(share)]
        low, high = min(guesses), max(guesses)
        left = math.sqrt(low * high)
        unstalled = (self._end - t) / self._longest * self._since_first(now) / (self._steps - 1)
        return left if high <= _SPREAD * low < math.inf and left <= _SPREAD * unstalled else None


class Progress:
    """Shows a bar with the time left on a terminal, and prints plain lines anywhere else."""

    def __init__(self, start: float, end: float, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self._comm = comm
        self._end, self._is_bar = end, sys.stdout.isatty()
        self._began = time.monotonic()
        self._due = self._began + (0 if self._is_bar else 1)
        self._forecast = Forecast(start, end)

    def _say(self, text: str, end: str = "\n") -> None:
        if self._comm.rank == 0:
            print_safely(text, sys.stdout, end)

    def _position(self, step: int, t: float, dt: float, energy: float) -> tuple[float, str]:
        share = t / self._end if self._end else 1.0
        text = f"{share:4.0%}  t = {t:<9.4g} step {step}  dt = {dt:<8.2g}"
        return share, text + (f" E = {energy:.7g}" if energy else "")  # a model need not have one

    def finish(self, step: int, t: float, dt: float, energy: float) -> None:
        """Leave one line in place of the bar."""
        self.close()
        took = duration(time.monotonic() - self._began)
        self._say(f"{self._position(step, t, dt, energy)[1]}  in {took}")

    def show(self, step: int, t: float, dt: float, energy: float) -> None:
        self._forecast.note(now := time.monotonic(), t, dt)
        if now < self._due:
            return
        elapsed = now - self._began
        self._due = now + (0.1 if self._is_bar else min(max(2.0, elapsed / 4), 60.0))
        left = "?" if (seconds := self._forecast.seconds_left()) is None else duration(seconds)
        share, text = self._position(step, t, dt, energy)
        text += f"  {left} left"
        if self._is_bar:
            bar = f"[{'#' * round(16 * share):.<16}] {text}"
            self._say(f"\r{bar[: shutil.get_terminal_size().columns - 1]}\033[K", end="")
        else:
            self._say(text)

    def close(self) -> None:
        if self._is_bar:
            self._say("\r\033[K", end="")
