"""The figures of a sweep: histories averaged over seeds, last values, and limits."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from ..._base.errors import InputError, about, choose
from ..._io.reader import Run, SavedField, Sweep
from ..._io.sweep_folder import Value, short_names, spellings
from ..._io.units import Units, agreed, dimension_of_body, labelled
from ..measures.distances import distance_over_time
from . import curves, ensembles, views
from .ensembles import XY, Fit, Quantities, SweepPoint
from .style import EDGES, Style, add_legend, flatten_rounding, literal, panel_grid, spread, tidy

_MOST_RUNS, _MOST_SEEDS = 6, 3  # whose fields are drawn
_COLOURS = 10  # that can be told apart, and so the most entries in a legend
_ENERGIES = ("energy", "energy_bulk", "energy_wall")
_OVER_SEEDS = ": the mean over seeds, and one standard deviation either side"
_MOST_MARKS = 30  # the points of a curve are marked if it has no more
_NEAREST = 3  # values, from which the order towards a limit is fitted


class SweepChoices(NamedTuple):
    """What the user has asked to see, beyond the usual."""

    columns: Sequence[str] = ()  # of the history, or measures
    against: str | None = None  # a column, or a key that varies
    fit: tuple[float, float] | None = None
    field: str | None = None  # that measures and distances are of


_Span = tuple[float, float]
Drawing = tuple[str, Callable[[], Figure]]  # a caption, and how to make the figure


def _colour(place: int, count: int) -> ColorType:
    return f"C{place}" if count <= _COLOURS else colormaps["viridis"](0.9 * place / (count - 1))


def _short(text: object) -> str:
    return literal(f"{text}" if len(f"{text}") <= 60 else f"{text}"[:59] + "…")


@contextmanager
def _panels(count: int) -> Iterator[tuple[Figure, list[Axes]]]:
    """Make a figure with so many axes. They share one legend if they all have the same entries."""
    result, grid = panel_grid(count, 3.8 if count == 1 else 2.8)
    yield result, grid
    entries = [axes.get_legend_handles_labels() for axes in result.axes]
    entries = [([h[k] for k in spread(len(h), _COLOURS + 4)], names) for h, names in entries]
    if any(names != entries[0][1] for _, names in entries):
        for axes, (handles, _) in zip(result.axes, entries, strict=True):
            if handles:
                axes.legend(handles=handles, frameon=False, fontsize="small")
    elif entries[0][0]:
        add_legend(result, entries[0][0])
        result.set_figwidth(result.get_figwidth() + 0.07 * max(map(len, entries[0][1])))


def _draw_fit(axes: Axes, fit: Fit) -> None:
    ends = np.array([fit.low, fit.high])
    axes.plot(ends, fit.factor * ends**fit.exponent, "--", color=EDGES, linewidth=1, zorder=3)


def _legend_entry(*parts: str) -> str:
    """Join the parts of a legend's entry. matplotlib would skip one that starts with "_"."""
    text = ", ".join(filter(None, parts))
    return f" {text}" if text.startswith("_") else text


def _with_label(text: str, label: str) -> str:
    return f"{text} with {label}" if label else text


class Study:
    """The figures that compare the runs of some sweeps and folders.

    Attributes:
        runs: a few runs that stand for the rest, in the figures that every run has.
        all_runs: all the finished runs.
        omissions: a sentence for each sweep that has unfinished runs, which are left out.
        findings: a line for each exponent that the figures drawn so far have fitted.
    """

    def __init__(self, sources: Sequence[Run | Sweep], request: SweepChoices) -> None:
        self._points = points = ensembles.points_of(sources)
        self._groups, self._fit = ensembles.grouped(points), request.fit
        self._is_sweep = any(isinstance(source, Sweep) for source in sources)
        self.findings: list[str] = []
        self.omissions = [*ensembles.omissions(sources)]
        first, *others = self._groups.values()
        shown = [group[0] for group in (first, *others)] if others else first[:_MOST_SEEDS]
        most = _MOST_RUNS if self._is_sweep else len(shown)
        self.runs = [shown[k].named_run() for k in spread(len(shown), most)]
        self.all_runs = [point.named_run() for point in points]

        self._units = Units.of(*self.all_runs)
        self._field = request.field
        self._quantities = Quantities([point.run for point in points], request.field)
        known = self._quantities.names
        self._is_chosen = bool(request.columns)
        self._columns = [choose(name, known, "column or measure") for name in request.columns]
        info = points[0].run.info
        self._columns = list(dict.fromkeys(self._columns)) or [
            name
            for name in (*info.get("global_fields", ()), *info["settings"].get("history", ()))
            if all(name in point.run.history for point in points)
        ]
        keys = [key for key in points[0].values if all(key in p.values for p in points)]
        self._keys = short_names(keys)
        self._x, self._key = "time", min(keys, key=self._rank, default=None)
        self._fits_last_values = False
        if request.against:
            varied = spellings(keys)
            name = choose(request.against, [*known, *varied], "column or varied key")
            if name in known:
                self._x = name
            else:
                self._key, self._fits_last_values = varied[name], True
        if request.fit and not self._columns:
            raise InputError("--fit needs a column to fit. Name one with --columns.")

    def remarks(self) -> list[str]:
        """What a reader of the figures drawn so far must know, such as that runs are missing."""
        return [*self.omissions, *views.disputes(self.all_runs), *self._quantities.gaps()]

    def _values(self, key: str) -> list[Value]:
        return list(dict.fromkeys(point.values[key] for point in self._points))

    def _is_numeric(self, key: str) -> bool:
        return not any(isinstance(value, str) for value in self._values(key))

    def _rank(self, key: str) -> tuple[bool, bool, int]:
        """A sorting key for the varied keys. The least makes the best horizontal axis."""
        return ensembles.is_seed(key), not self._is_numeric(key), -len(self._values(key))

    def drawings(self) -> dict[str, Drawing]:
        """The figures by their files' stems. They replace a run's usual ones of those stems."""
        runs, found = [point.run for point in self._points], dict[str, Drawing]()
        for run in runs:
            if not len(run.history.get("time", ())) or not {*_ENERGIES} <= run.history.keys():
                if not self._is_sweep:
                    return {}  # the usual figures say what the run lacks
                raise InputError(f"{run.folder} has no whole history. Remove it, and sweep again.")
        note = _OVER_SEEDS if any(len(group) > 1 for group in self._groups.values()) else ""
        energies = ["energy"] if any(map(curves.has_energy, runs)) else []
        own = [name for name in self._columns if name != self._x]
        if self._x != "time" and not self._is_chosen:
            own = own or energies
        if own:
            fit = None if self._fits_last_values else self._fit
            draw = functools.partial(self._histories, own, self._x, fit)
            found["history"] = f"{', '.join(own)} against {self._x}{note}", draw
        if energies and self._is_sweep:
            has_parts = any(run.history["energy_wall"].any() for run in runs)
            parts = _ENERGIES if has_parts else energies
            draw = functools.partial(self._histories, parts, "time", None)
            found["energy"] = f"Energy{note}", draw
        last = self._columns if self._is_chosen else self._columns + energies
        if not self._is_chosen and np.ptp([run.history["time"][-1] for run in runs]):
            last = [*last, "time"]
        if self._key and last:
            draw = functools.partial(self._last_values, last, self._key)
            note = "" if ensembles.is_seed(self._key) else note
            found["final"] = f"The last values against {self._keys[self._key]}{note}", draw
        if self._key and self._limits(self._key):
            caption = "The distance to the run at each limit: the greatest over the saved times"
            found["limits"] = caption, functools.partial(self._distances, self._key)
        return {
            stem: (". ".join([text, *self.omissions]), draw) for stem, (text, draw) in found.items()
        }

    def _fitted(self, what: str, lines: Sequence[XY], span: _Span, dense: bool) -> Fit:
        with about(f"--fit of {what}"):
            fit = ensembles.power_law(lines, *span, dense)
        self.findings.append(f"{what}: exponent {fit}, from {fit.low:g} to {fit.high:g}")
        return fit

    def _histories(self, columns: Sequence[str], x: str, span: _Span | None) -> Figure:
        """Draw columns against x, as means over the seeds. Fit power laws over `span`, if given."""
        runs = {label: [p.run for p in group] for label, group in self._groups.items()}
        is_log = bool(span) or (x == "time" and any(map(curves.starts_quickly, self.runs)))
        with _panels(len(columns)) as (result, panels):
            for axes, column in zip(panels, columns, strict=True):
                lines = {
                    label: [self._quantities.curve(run, x, column) for run in seeds]
                    for label, seeds in runs.items()
                }
                self._quantities.refuse_absent()
                for place, (label, seeds) in enumerate(runs.items()):
                    parts, found = [_short(label)], lines[label]
                    if len(seeds) > 1:
                        parts.append(f"{len(seeds)} seeds")
                    if span:
                        what = _with_label(f"{column} against {x}", label)
                        pairs = [curve[1:] for curve in found]
                        _draw_fit(axes, fit := self._fitted(what, pairs, span, True))
                        parts.append(f"exponent {fit}")
                    across = ensembles.at_shared_times([c[:2] for c in found]).mean(axis=0)
                    rows = ensembles.at_shared_times([c[::2] for c in found])
                    mean, band = rows.mean(axis=0), ensembles.deviation(rows)
                    if is_log:
                        across = np.where((across > 0) & ((mean > 0) | (not span)), across, np.nan)
                    colour = _colour(place, len(runs))
                    marker = "." if len(mean) <= _MOST_MARKS else ""
                    axes.plot(
                        across, mean, color=colour, marker=marker, label=_legend_entry(*parts)
                    )
                    if len(seeds) > 1:
                        ends = mean - band, mean + band
                        axes.fill_between(across, *ends, color=colour, alpha=0.25, linewidth=0)
                axes.set_xscale("log" if is_log and axes.dataLim.xmax > 0 else "linear")
                if span:
                    axes.set_yscale("log", nonpositive="mask")
                else:
                    flatten_rounding(axes)
                tidy(axes, literal(self._units.label(x)), literal(self._units.label(column)))
        return result

    def _last_values(self, columns: Sequence[str], key: str) -> Figure:
        """Draw the columns' last values against a key. A value such as inf is drawn as a level."""
        values, name = self._values(key), self._keys[key]
        span = self._fit if self._fits_last_values else None
        if self._is_numeric(key):
            numbers = np.sort(np.array(values, dtype=float))
            positive = numbers[(numbers > 0) & np.isfinite(numbers)]
            is_wide = len(positive) > 1 and numbers[0] >= 0 and positive[-1] >= 30 * positive[0]
            is_log = bool(span) or (is_wide and not ensembles.is_seed(key))
            on_axis = positive if is_log else numbers[np.isfinite(numbers)]
            places: dict[Value, float] = {value: value for value in on_axis.tolist()}
        elif span:
            raise InputError(f"--fit needs numbers, and {name} has text. Choose another --against.")
        else:
            is_log, places = False, {value: k for k, value in enumerate(values)}
        groups = ensembles.grouped(self._points, [key])
        with _panels(len(columns)) as (result, panels):
            for axes, column in zip(panels, columns, strict=True):
                ends = {p.run: self._quantities.last(p.run, column) for p in self._points}
                self._quantities.refuse_absent()
                for place, (label, points) in enumerate(groups.items()):
                    entry = _short(label)
                    if span:
                        what = _with_label(f"the last {column} against {name}", label)
                        lines = _by_seed(points, key, ends)
                        _draw_fit(axes, fit := self._fitted(what, lines, span, False))
                        entry = _legend_entry(entry, f"exponent {fit}")
                    lasts: dict[Value, list[float]] = {}
                    for point in points:
                        lasts.setdefault(point.values[key], []).append(ends[point.run])
                    colour = _colour(place, len(groups))
                    placed = [value for value in places if value in lasts]
                    errors = [ensembles.deviation(np.array(lasts[value])) for value in placed]
                    is_joined = self._is_numeric(key) and not ensembles.is_seed(key)
                    axes.errorbar(
                        [places[value] for value in placed],
                        [np.mean(lasts[value]) for value in placed],
                        errors if np.nansum(errors) else None,
                        fmt="o-" if is_joined else "o",
                        color=colour,
                        capsize=3,
                        label=_legend_entry(entry),
                    )
                    for value in lasts:
                        if value in places:
                            continue
                        level = f"{name} = {value}" if place == 0 else ""
                        dashes = "--" if value == math.inf else ":"
                        axes.axhline(np.mean(lasts[value]), color=colour, ls=dashes, label=level)
                axes.set(xscale="log" if is_log else "linear", yscale="log" if span else "linear")
                if not self._is_numeric(key):
                    ticks = [_short(value) for value in places]
                    is_long = len("".join(ticks)) > 30
                    slant: Style = {"rotation": 25, "ha": "right"} if is_long else {}
                    axes.set_xticks(list(places.values()), ticks, **slant)
                    axes.margins(x=0.2)
                elif not is_log and len(places) <= _COLOURS:
                    axes.set_xticks(list(places.values()))
                if not span:
                    flatten_rounding(axes)
                up = self._units.label(f"last {column}", column)
                tidy(axes, literal(self._units.label(name, key)), literal(up))
        return result

    def _limits(self, key: str) -> list[float]:
        """Those of 0 and inf that the key takes, if it has enough other values to fit an order."""
        if ensembles.is_seed(key) or not self._is_numeric(key):
            return []
        values = np.array(self._values(key), dtype=float)
        between = values[(values > 0) & np.isfinite(values)]
        if len(between) < _NEAREST or between.max() < 30 * between.min():
            return []
        if not functools.reduce(np.intersect1d, [p.run.times for p in self._points]).any():
            return []  # they stopped at different times, and saved nothing on the way
        return [limit for limit in (0, math.inf) if limit in values]

    def _distances(self, key: str) -> Figure:
        """Draw how the distance to the run at each limit falls as the key approaches that limit."""
        name, limits = self._keys[key], self._limits(key)
        field = views.shared([p.run for p in self._points], [*filter(None, [self._field])])[0]
        at_limit = {(p.label([key]), p.values[key]): p.run for p in self._points}
        groups = ensembles.grouped(self._points, [key])
        with _panels(len(limits)) as (result, panels):
            for axes, limit in zip(panels, limits, strict=True):
                for place, (label, points) in enumerate(groups.items()):
                    between = [
                        point
                        for point in points
                        if 0 < float(point.values[key]) < math.inf
                        and (point.label([key]), limit) in at_limit
                    ]
                    pairs = [(p.run, at_limit[p.label([key]), limit]) for p in between]
                    distances = {
                        run: distance_over_time(run, other, field=field.name)[1].max()
                        for run, other in pairs
                    }
                    lines = _by_seed(between, key, distances)
                    lines = [(1 / x[::-1], y[::-1]) if limit else (x, y) for x, y in lines]
                    entry = _short(label)
                    if lines and all(len(y) >= _NEAREST and y.min() > 0 for _, y in lines):
                        reach = max(x[_NEAREST - 1] for x, _ in lines)
                        _draw_fit(axes, fit := ensembles.power_law(lines, 0, reach, False))
                        entry = _legend_entry(entry, f"order {fit}")
                        towards = _with_label(f"towards {name} = {limit}", label)
                        self.findings.append(f"{towards}: order {fit}")
                    for seed, (x, y) in enumerate(lines):
                        colour = _colour(place, len(groups))
                        axes.plot(x, y, "o-", color=colour, label="" if seed else entry)
                axes.set(xscale="log", yscale="log" if axes.dataLim.ymax > 0 else "linear")
                what = f"L² distance of {views.symbol(field)} to {name} = {limit}"
                unit = self._units.product({key: -1 if limit else 1})
                across = labelled(f"1 / {name}" if limit else name, unit)
                unit = agreed(_unit_of_distance(run, field) for run in self.all_runs)
                up = f"{what}\n({unit})" if unit else what  # one line would outgrow the axis
                tidy(axes, literal(across), literal(up))
        return result


def _unit_of_distance(run: Run, field: SavedField) -> str | None:
    body = dimension_of_body(views.dimension(run), views.symmetry(run))
    return run.units.product({field.name: 1, "length": (body - (field.on == "wall")) / 2})


def _by_seed(points: Sequence[SweepPoint], key: str, measure: Mapping[Run, float]) -> list[XY]:
    """For each seed: the values of the key in rising order, and a measure of each one's run."""
    pairs: dict[str, list[tuple[float, float]]] = {}
    for point in points:
        pair = float(point.values[key]), measure[point.run]
        pairs.setdefault(point.label([key]), []).append(pair)
    return [(x, y) for x, y in (np.array(sorted(line)).T for line in pairs.values())]
