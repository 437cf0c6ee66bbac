"""What a study can plot of its runs, and the statistics over runs that differ by their seeds."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import InputError, folded
from ..._io import sweep_folder
from ..._io.reader import Run, Sweep
from ..._io.sweep_folder import Value
from ..._io.units import Units
from ..measures.named import NAMED
from .style import spread

_MOST_TIMES = 4000  # on a mean curve
_SAMPLES = 200  # of a curve, for a fit
XY = tuple[Array, Array]  # a curve


class Quantities:
    """The columns and the measures of some runs. A snapshot is measured on demand, and once.

    Attributes:
        names: the columns that all the runs have, and then the measures of any other names.
    """

    def __init__(self, runs: Sequence[Run], field: str | None) -> None:
        self._columns = [c for c in runs[0].history if all(c in run.history for run in runs)]
        self.names = list(dict.fromkeys([*self._columns, *NAMED]))
        self._field = field
        self._known: dict[str, dict[tuple[Run, int], float]] = {}
        self._gaps: dict[str, list[tuple[int, str]]] = {}

    def _measure(self, run: Run, name: str, index: int) -> float:
        """Measure a snapshot. If it has no value, note the reason and return NaN."""
        try:
            named, read = NAMED[name], {"bulk": run.bulk, "wall": run.wall}
            value = named.measure(*(read[side](index) for side in named.sides), field=self._field)
            if np.isfinite(value):
                return value
            reason = f"the measure gives {value}."
        except InputError as error:
            reason = str(error)
        where = f"In {run.folder} at t = {run.times[index]:g}"
        self._gaps.setdefault(name, []).append((index, f"{where}: {reason}"))
        return np.nan

    def _measured(self, run: Run, name: str, indices: range) -> Array:
        known = self._known.setdefault(name, {})
        known |= {(run, k): self._measure(run, name, k) for k in indices if (run, k) not in known}
        return np.array([known[run, index] for index in indices], dtype=float)

    def refuse_absent(self) -> None:
        """Refuse a measure that none of the snapshots so far has had."""
        for name, gaps in self._gaps.items():
            if len(gaps) == len(self._known[name]):
                raise InputError(f"no snapshot has a {name}. {gaps[-1][1]}")

    def gaps(self) -> Iterator[str]:
        """Describe the snapshots with no value, except the start, which often has no interface."""
        for name, gaps in self._gaps.items():
            if later := [reason for index, reason in gaps if index]:
                share = f"{len(later)} of {len(self._known[name])} snapshots"
                yield f"{name} is left out for {share}. {later[0]}"

    def last(self, run: Run, name: str) -> float:
        if name in self._columns:
            return float(run.history[name][-1])
        final = run.index(run.history["time"][-1])
        return float(self._measured(run, name, range(final, final + 1))[0])

    def curve(self, run: Run, x: str, y: str) -> tuple[Array, Array, Array]:
        """The times and the values of x and y, at each step, or at each snapshot for a measure."""
        if x in self._columns and y in self._columns:
            return run.history["time"], run.history[x], run.history[y]
        across, up = (
            np.interp(run.times, run.history["time"], run.history[name])
            if name in self._columns
            else self._measured(run, name, range(len(run.times)))
            for name in (x, y)
        )
        return run.times, across, up


class SweepPoint(NamedTuple):
    """One run, with its place in a sweep. A run by itself has no values."""

    source: str  # the name of its sweep or its own, where several folders are drawn
    values: dict[str, Value]
    run: Run
    units: Units | None = None  # those on which the runs of its sweep agree

    def label(self, without: Iterable[str] = ()) -> str:
        keys = [key for key in self.values if key not in without]
        values = sweep_folder.label(self.values, keys, self.units)
        return ", ".join(filter(None, [self.source, values]))

    def named_run(self) -> Run:
        """The run under its label, which reads better than its folder's name."""
        run = copy.copy(self.run)
        run.name = self.label() or run.name
        return run


class Fit(NamedTuple):
    """The power law y = factor x^exponent, from x = low to high."""

    exponent: float
    error: float  # the standard error of the mean over seeds; 0 with one seed
    factor: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.exponent:.3f} ± {self.error:.3f}" if self.error else f"{self.exponent:.3f}"


def is_seed(key: str) -> bool:
    return folded(key).rpartition(".")[2] == "seed"


def points_of(sources: Sequence[Run | Sweep]) -> list[SweepPoint]:
    """List the runs. A sweep gives its finished ones, with the keys that take several values."""
    points, are_distinct = [], len({source.name for source in sources}) == len(sources)
    for source in sources:
        name = ""
        if len(sources) > 1:
            name = source.name if are_distinct else str(source.folder)
        if isinstance(source, Run):
            points.append(SweepPoint(name, {}, source))
            continue
        keys = [key for key, values in source.values.items() if len(values) > 1]
        if not source:
            raise InputError(
                f"no run of {source.folder} has finished. Wait for one, repeat the sweep's "
                "command, or plot the folder of one run."
            )
        units = Units.of(*(run for _, run in source))
        points += [SweepPoint(name, {k: own[k] for k in keys}, run, units) for own, run in source]
    return points


def omissions(sources: Sequence[Run | Sweep]) -> Iterator[str]:
    for sweep in sources:
        if isinstance(sweep, Sweep) and (missing := len(sweep.table["status"]) - len(sweep)):
            total = missing + len(sweep)
            yield f"Left out as unfinished: {missing} of the {total} runs of {sweep.name}."


def grouped(
    points: Sequence[SweepPoint], without: Iterable[str] = ()
) -> dict[str, list[SweepPoint]]:
    """Group the runs that differ only in their seeds and in these keys, under a shared label."""
    ignored = {*without, *(key for point in points for key in point.values if is_seed(key))}
    groups: dict[str, list[SweepPoint]] = {}
    for point in points:
        groups.setdefault(point.label(ignored), []).append(point)
    return groups


def at_shared_times(curves: Sequence[XY]) -> Array:
    """Interpolate curves of times and values to shared times, as a row for each curve."""
    if len(curves) == 1:
        return curves[0][1][None]
    times = np.unique(np.concatenate([own for own, _ in curves]))
    times = times[times <= min(own[-1] for own, _ in curves)]
    times = times[spread(len(times), _MOST_TIMES)]
    return np.array([np.interp(times, own, values) for own, values in curves])


def deviation(rows: Array) -> Array:
    """The sample standard deviation of each column, or 0 for a single row."""
    return rows.std(axis=0, ddof=int(len(rows) > 1))


def power_law(curves: Sequence[XY], low: float, high: float, are_continuous: bool) -> Fit:
    """Fit a power law to each curve of x and y by least squares, and return their mean.

    Continuous curves are sampled evenly in log x, so that the size of the steps has no weight.
    """
    curves = [(x[keep], y[keep]) for x, y in curves for keep in [(x > 0) & np.isfinite(x)]]
    if are_continuous and any((np.diff(x) < 0).any() for x, _ in curves):
        raise InputError("the horizontal axis turns back. Plot against one that only rises.")
    inside = [x[(low <= x) & (x <= high)] for x, _ in curves]
    if min(map(len, inside)) < 2:
        raise InputError(f"fewer than two points lie from {low:g} to {high:g}. Widen the range.")
    if are_continuous:
        low = max(low, *(x[0] for x, _ in curves))
        high = min(high, *(x[-1] for x, _ in curves))
        if low >= high:
            raise InputError("the seeds' curves do not overlap there. Choose another range.")
        samples = np.geomspace(low, high, _SAMPLES)
    else:
        low, high = min(map(min, inside)), max(map(max, inside))
    lines = []
    for (x, y), own in zip(curves, inside, strict=True):
        at = samples if are_continuous else own
        with np.errstate(all="ignore"):
            logs = np.interp(np.log(at), np.log(x), np.log(y))
        if not np.isfinite(logs).all():
            raise InputError("a power law needs values above 0. Choose another range or column.")
        lines.append(np.polyfit(np.log(at), logs, 1))
    slope, intercept = np.mean(lines, axis=0)
    error = deviation(np.array(lines))[0] / np.sqrt(len(lines))
    return Fit(float(slope), float(error), float(np.exp(intercept)), float(low), float(high))
