"""The figures made of curves: histories, fields along a line or the wall, and convergence."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._io import reader
from ..._io.reader import Run, SavedField
from ..._io.units import Units, agreed, labelled
from . import graphs, views
from .snapshot import Line
from .style import (
    Style,
    add_legend,
    figure,
    flatten_rounding,
    literal,
    panel_grid,
    tidy,
    wide_panels,
)

_LONGEST_ABREAST = 12  # letters of the names in a legend of two columns
_MOST_TIMES = 7  # curves of one run, whose colours can be told apart


class _Curve(NamedTuple):
    values: Array | str  # or the name of a column of the history
    size: float = 0.0  # what their rounding is in proportion to
    unit: str | None = None  # of values that are no column

    def unit_in(self, run: Run) -> str | None:
        return run.units.get(self.values) if isinstance(self.values, str) else self.unit


_Panels = dict[str, dict[Run, _Curve]]  # by their labels
_OF_A_FLOW = {"total energy": "energy_total", "kinetic energy": "energy_kinetic"}


def has_energy(run: Run) -> bool:
    return any(run.history[column].any() for column in ("energy_bulk", "energy_wall"))


def _rests_in_wells(run: Run) -> bool:
    """Whether each field stays in one well, so that an energy of 0 is left as rounding alone."""

    def rests(field: reader.SavedField) -> bool:
        if not field.wells:
            return False
        gaps = np.abs(np.subtract.outer(field.wells, views.extent(run, field.name)))
        return bool(gaps.max(axis=1).min() < 1e-9 * np.ptp(field.wells))

    return all(rests(field) for field in run.fields.values() if not field.trace_of)


def _energy_size(run: Run) -> float:
    """The size to which the rounding in a run's energy is proportional."""
    parts = np.abs([run.history["energy_bulk"], run.history["energy_wall"]])
    size = float(parts[np.isfinite(parts)].max(initial=0))
    is_noise = _rests_in_wells(run) and np.ptp(run.history["energy"]) > 1e-9 * size
    return 1e10 * size if is_noise else size  # as if it were the last digits of a greater number


def starts_quickly(run: Run) -> bool:
    """Whether much of the energy's change comes in the first fiftieth of the run."""
    time, energy = run.history["time"], run.history["energy"]
    early, change = time < time[-1] / 50, np.ptp(energy)
    is_real = change > 1e-9 * _energy_size(run)
    return bool(is_real and early.sum() > 3 and np.ptp(energy[early]) > change / 3)


def _against_time(runs: Sequence[Run], panels: _Panels, log: bool = False) -> Figure:
    """Draw each panel's curves against time. A run has the same colour in all figures."""
    result, grid = panel_grid(len(panels))
    log_time, lines = any(map(starts_quickly, runs)), {}
    for axes, (title, curves) in zip(grid, panels.items(), strict=True):
        for run, curve in curves.items():
            rows = slice(int(log or log_time), None)  # 0 has no place on a log scale
            time = run.history["time"][rows]
            style: Style = {"marker": "o" if len(time) == 1 else "", "color": f"C{runs.index(run)}"}
            if isinstance(curve.values, str):
                lines[run] = graphs.history(axes, run, curve.values, **style)
                lines[run].set_data(time, run.history[curve.values][rows])
            else:
                (lines[run],) = axes.plot(time, curve.values[rows], **style)
            lines[run].set_label(literal(run.name))
        axes.relim()
        low, high = axes.dataLim.intervaly
        if log and high > 0:
            axes.set_yscale("log")
            if high - low < 1e-9 * high:
                axes.set_ylim(low / 10**1.1, high * 10**1.1)
        else:
            flatten_rounding(axes, max(curve.size for curve in curves.values()))
        axes.set_xscale("log" if log_time else "linear")
        unit = agreed(curve.unit_in(run) for run, curve in curves.items())
        tidy(axes, literal(Units.of(*curves).label("time")), literal(labelled(title, unit)))
    if len(runs) > 1:
        add_legend(result, (lines[run] for run in runs if run in lines))
    return result


def energy(runs: Sequence[Run]) -> Figure:
    """Draw the energies of the runs that have one."""
    shown, columns = list(filter(has_energy, runs)), {"total energy": "energy"}
    is_walled_model = views.is_model_alone(shown) and any(run.has_wall for run in shown)
    if is_walled_model or any(run.history["energy_wall"].any() for run in shown):
        columns |= {"bulk energy": "energy_bulk", "wall energy": "energy_wall"}
    if all(map(views.has_solid, shown)):
        columns |= {"elastic energy": "energy_elastic"}
    panels = {
        title: {run: _Curve(column, _energy_size(run)) for run in shown}
        for title, column in columns.items()
    }
    if flows := [run for run in shown if all(name in run.history for name in _OF_A_FLOW.values())]:
        panels = {"free energy": panels.pop("total energy")} | panels
        panels = {t: {run: _Curve(c) for run in flows} for t, c in _OF_A_FLOW.items()} | panels
    return _against_time(runs, panels)


def _whole(column: str) -> str:
    """The column of a field's mass, from that of its mass under one of the wall's laws."""
    return column.partition(".")[0]


def _combined(run: Run, weights: Mapping[str, float], supplies: Sequence[Array] = ()) -> _Curve:
    """The curve of a weighted sum of masses, less any supplies.

    The rounding in a mass is proportional to its field's size times the volume, even if the mass is
    0.
    """
    room = {"bulk": run.info["mesh"]["volume"], "wall": run.info["mesh"]["wall_area"]}
    shares = {_whole(column): abs(weight) for column, weight in weights.items()}
    size = sum(
        shares.get(field.mass, 0.0) * views.size([run], name) * room[field.on]
        for name, field in run.fields.items()
    )
    total = np.sum([w * run.history[column] for column, w in weights.items()], axis=0)
    has_plain_term = 1 in map(abs, weights.values())  # any other weight may have a unit
    unit = agreed(map(run.units.get, weights)) if has_plain_term else None
    return _Curve(total - sum(supplies), size, unit)


def _supplies(run: Run, weights: Mapping[str, float]) -> list[Array]:
    """What each part with a fixed value has added to a weighted sum of masses."""
    return [
        weights[field.mass] * run.history[own["column"]]
        for name, field in run.fields.items()
        for own in run.info.get("supplied", {}).get(name, {}).values()
        if field.mass in weights
    ]


def mass(runs: Sequence[Run]) -> Figure:
    """Draw the conserved quantities, and then each field's mass that is not one of them."""
    fields, panels = views.shared(runs), _Panels()
    conserved = {run: reader.conserved(run.info) for run in runs}
    for run in runs:
        columns = {run.fields[f.name].mass for f in fields if views.having([run], f)}
        for name, weights in conserved[run].items():
            if columns.intersection(map(_whole, weights)):
                label = name if name.endswith(" mass") else f"{name} (conserved)"
                if supplies := _supplies(run, weights):
                    label = f"{name}, less what entered"
                panels.setdefault(label, {})[run] = _combined(run, weights, supplies)
    for field in fields:
        own = {run: {run.fields[field.name].mass: 1.0} for run in views.having(runs, field)}
        is_kept = (w in conserved[run].values() and not _supplies(run, w) for run, w in own.items())
        has_amount = (
            run.info["settings"].get("field", {}).get(field.name, {}).get("capacity") != 0
            for run in own
        )
        if not all(is_kept) and any(has_amount):
            is_alone = views.is_model_alone(runs)
            name = f"{field.on} mass" if is_alone else f"mass of {views.symbol(field)}"
            panels[name] = {run: _combined(run, weights) for run, weights in own.items()}
    return _against_time(runs, panels)


def steps(runs: Sequence[Run]) -> Figure:
    curves = {run: _Curve("dt") for run in runs}
    return _against_time(runs, {"step size": curves}, log=True)


def nodes(runs: Sequence[Run]) -> Figure:
    """Draw the number of nodes. A run whose history has no such column kept one mesh."""
    counts = {run: run.history.get("nodes", run.info["mesh"]["nodes"]) for run in runs}
    curves = {run: _Curve(count + 0 * run.history["time"]) for run, count in counts.items()}
    result = _against_time(runs, {"nodes": curves})
    for line in result.axes[0].lines:
        line.set_drawstyle("steps-post")
    result.axes[0].set_ylim(0, 1.08 * result.axes[0].dataLim.ymax)
    return result


def _shown(runs: Sequence[Run], times: Sequence[float]) -> list[tuple[Run, Style]]:
    """Each curve's run and keywords: one run at several times, or several runs at their last."""
    if len(runs) > 1:
        last = [run.times[run.index(times[-1]) if times else -1] for run in runs]
        return [
            (run, {"time": t, "label": literal(label), "color": f"C{i}"})
            for i, (run, t) in enumerate(zip(runs, last, strict=True))
            for label in [f"{run.name}, {views.moment(run, t)}"]
        ]
    chosen = runs[0].times[views.indices(runs[0], times, _MOST_TIMES)]
    colours = colormaps["viridis"](np.linspace(0.92, 0, len(chosen)))
    return [
        (runs[0], {"time": t, "label": literal(views.moment(runs[0], t)), "color": colour})
        for t, colour in zip(chosen, colours, strict=True)
    ]


def _finish(result: Figure, runs: Sequence[Run], fields: Sequence[SavedField]) -> Figure:
    last = result.axes[-1]
    if Units.of(*runs).get("length") is None:  # the first run to be drawn has labelled the axes
        for axes, run in itertools.product(result.axes, runs):
            unit = literal(labelled("", run.units.get("length")))
            axes.set_xlabel(axes.get_xlabel().replace(unit, "", 1))
    for axes, field in zip(result.axes, fields, strict=True):
        flatten_rounding(axes, views.size(views.having(runs, field), field.name))
        is_repeated = axes is not last and axes.get_xlabel() == last.get_xlabel()
        if is_repeated:
            axes.sharex(last)
        tidy(axes, "" if is_repeated else axes.get_xlabel(), literal(views.label(runs, field)))
    last.autoscale(axis="x")
    lines = {line.get_gid(): line for axes in result.axes for line in axes.lines if line.get_gid()}
    add_legend(result, lines.values())
    return result


def along_wall(runs: Sequence[Run], fields: Sequence[SavedField], times: Sequence[float]) -> Figure:
    result, grid = wide_panels(len(fields))
    for number, (run, style) in enumerate(_shown(runs, times)):
        for axes, field in zip(grid, fields, strict=True):
            if views.having([run], field):
                curve = graphs.along_wall(axes, run, field.name, gid=f"curve{number}", **style)
                lengths = np.asarray(curve.get_xdata())
                for joint in lengths[np.flatnonzero(np.isnan(lengths)) - 1]:
                    axes.axvline(joint, color="0.7", linestyle=":")
    return _finish(result, runs, fields)


def along_line(
    runs: Sequence[Run], fields: Sequence[SavedField], times: Sequence[float], line: Line | None
) -> Figure:
    result, grid = wide_panels(len(fields))
    (start, end), found = line or graphs.across(runs[0]), False
    for number, (run, style) in enumerate(_shown(runs, times)):
        for axes, field in zip(grid, fields, strict=True):
            curve = graphs.along_line(
                axes, run, field.name, start=start, end=end, gid=f"curve{number}", **style
            )
            found |= not np.isnan(np.asarray(curve.get_ydata())).all()
    if line and not found:
        raise InputError("--line misses the domain. Give two points within it.")
    return _finish(result, runs, fields)


def convergence_figure(
    label: str, sizes: Sequence[float], errors: Mapping[str, Array], names: Sequence[str]
) -> Figure:
    """Draw the errors against the sizes, with reference slopes. `names` label the columns."""
    columns = 2 if max(map(len, names)) <= _LONGEST_ABREAST else 1
    result = figure(9, 4 + 0.22 * max(math.ceil(len(names) / columns) - 2, 0))
    titles = "at the end", "maximum over time"
    for axes, title, table in zip(result.subplots(1, 2), titles, errors.values(), strict=True):
        lowest: dict[int, float] = {}  # by the nearest whole order: where its line ends
        for place, (name, column) in enumerate(zip(names, table.T, strict=True)):
            if (column > 0).all():
                slope = np.polyfit(np.log(sizes), np.log(column), 1)[0]
                if (order := round(slope)) > 0:
                    below = (column * np.divide(sizes[-1], sizes) ** order).min() / 2
                    lowest[order] = min(lowest.get(order, math.inf), below)
                style = "osD^v"[place // 10 % 5] + "-"  # there are ten colours
                axes.loglog(sizes, column, style, label=f"{literal(name)}: slope {slope:.2f}")
        tidy(axes, literal(label), f"error, {title}")
        axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        axes.xaxis.set_minor_formatter(NullFormatter())
        if axes.lines:
            above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.05)}  # clear of the letter
            axes.legend(handles=list(axes.lines), frameon=False, ncols=columns, **above)
        for order, error in lowest.items():
            ends = sizes[-1], sizes[-2]
            axes.plot(ends, error * np.divide(ends, ends[0]) ** order, "--", color="0.4", lw=1)
            middle = math.sqrt(ends[0] * ends[1]), error * (ends[1] / ends[0]) ** (order / 2)
            offset = {"xytext": (3, -3), "textcoords": "offset points"}
            axes.annotate(f"slope {order}", middle, va="top", color="0.3", size="small", **offset)
    return result
