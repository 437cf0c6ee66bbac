"""A 1D run: a snapshot as a profile, all of them against time, and the wall's points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .._arrays import Array
from .._results.cells import simplices
from .._results.contents import Field
from .._results.reader import Run
from . import views
from .style import EDGES, figure, flatten_rounding, literal, spread, stack, tidy
from .views import View

_MOST_TIMES, _SAMPLES = 300, 1200


def position(run: Run) -> str:
    return "radius" if views.symmetry(run) else "x"


def in_order(bulk: Any, name: str | None) -> tuple[Array, Array]:
    """The nodes from left to right, and a field's values there."""
    order = np.argsort(x := np.asarray(bulk.points)[:, 0])
    return x[order], np.asarray(bulk.point_data[name])[order] if name else 0 * x


def values_at(bulk: Any, name: str, places: Array) -> Array:
    """NaN where there is no cell."""
    ends = np.sort(np.asarray(bulk.points)[simplices(bulk), 0], axis=1)
    low, high = ends[np.argsort(ends[:, 0])].T + 1e-12 * np.ptp(ends) * np.array([[-1], [1]])
    cells = np.searchsorted(low, places) - 1
    is_inside = (cells >= 0) & (places <= high[cells])
    return np.where(is_inside, np.interp(places, *in_order(bulk, name)), np.nan)


def draw(axes: Any, run: Run, bulk: Any, wall: Any, view: View, on_wall: str | None) -> None:
    """A bulk field is a curve, painted below, and the field `on_wall` is a dot at each point."""
    is_bulk, (low, high) = view.field.on == "bulk", view.scale
    x, values = in_order(bulk, view.field.name if is_bulk else None)
    colours = {"cmap": view.colours, "norm": Normalize(low, high)}
    floor, top = low - (high - low) / 8, high + (high - low) / 12
    if is_bulk:
        heights = [np.full(len(x), floor), values]
        axes.pcolormesh([x, x], heights, [values, values], shading="gouraud", **colours)
        axes.plot(x, values, color=EDGES, linewidth=1, marker="." * view.shows_mesh, markersize=3)
    if on_wall:
        ends, there = wall.points[:, 0], wall.point_data[on_wall]
        axes.scatter(ends, there, 60, there, edgecolors=EDGES, zorder=3, **colours)
    if view.shows_mesh:
        axes.vlines(x, floor - (high - low) / 14, floor, colors=EDGES, linewidths=0.4)
        floor -= (high - low) / 14
    axes.set(xlim=(x[0] - np.ptp(x) / 25, x[-1] + np.ptp(x) / 25), ylim=(floor, top))
    axes.set_axis_on()
    tidy(axes, position(run), "")
    axes.grid(False)
    axes.tick_params(labelsize=8)


def _saved(run: Run) -> tuple[list[int], str]:
    """The snapshots to show against time, and the scale that suits their times."""
    indices = spread(len(run.times), _MOST_TIMES)
    later = run.times[indices][1:]
    is_log = len(later) > 2 and np.median(later) < later[-1] / 8
    return (indices[1:], "log") if is_log else (indices, "linear")


def space_time(runs: Sequence[Run], shown: Sequence[View]) -> Figure:
    """A row for each field and a column for each run. A snapshot fills the times nearest it."""
    result = figure(1.2 + min(6.0, 11 / len(runs)) * len(runs), 0.4 + 3.2 * len(shown))
    grid = result.subplots(len(shown), len(runs), squeeze=False)
    for run, column in zip(runs, grid.T, strict=True):
        indices, scale = _saved(run)
        meshes, times = [run.bulk(index) for index in indices], run.times[indices]
        middles = (
            np.sqrt(times[1:] * times[:-1]) if scale == "log" else times[1:] / 2 + times[:-1] / 2
        )
        x = np.linspace(meshes[0].bounds[0], meshes[0].bounds[1], _SAMPLES + 1)
        for axes, view in zip(column, shown, strict=True):
            rows = [values_at(mesh, view.field.name, (x[1:] + x[:-1]) / 2) for mesh in meshes]
            colours = {"cmap": view.colours, "norm": Normalize(*view.scale)}
            image = axes.pcolormesh(x, [times[0], *middles, times[-1]], rows, **colours)
            axes.set(xlabel=position(run), ylabel="time", yscale=scale)
            axes.set_title(literal(run.name) if len(runs) > 1 else "", fontsize=10)
            if run is runs[-1]:
                result.colorbar(image, ax=axes, label=literal(views.symbol(view.field)), pad=0.02)
    return result


def at_ends(runs: Sequence[Run], fields: Sequence[Field]) -> Figure:
    """Each wall field against time, at each point of the wall."""
    result = figure(8, max(3.4, 2.0 * len(fields) + 0.6))
    grid, lines = stack(result, len(fields)), dict[tuple[int, int], Any]()
    saved = [_saved(run) for run in runs]
    for number, (run, (indices, _)) in enumerate(zip(runs, saved, strict=True)):
        walls = [run.wall(index) for index in indices]
        for axes, field in zip(grid, fields, strict=True):
            if not views.having([run], field):
                continue
            places, table = np.swapaxes([in_order(wall, field.name) for wall in walls], 0, 1)
            for end, (place, values) in enumerate(zip(places[0], table.T, strict=True)):
                label = f"{literal(run.name)}, " * (len(runs) > 1) + f"x = {place:.4g}"
                style = {"color": f"C{number if len(runs) > 1 else end}", "label": label}
                line = ("." if len(indices) < 40 else "") + ("-", "--")[end % 2]
                (lines[number, end],) = axes.plot(run.times[indices], values, line, **style)
    for axes, field in zip(grid, fields, strict=True):
        axes.set_xscale("log" if all(scale == "log" for _, scale in saved) else "linear")
        flatten_rounding(axes, views.size(views.having(runs, field), field.name))
        tidy(axes, "time" * (axes is grid[-1]), literal(views.symbol(field)))
    result.legend(handles=list(lines.values()), loc="outside right center", frameon=False)
    return result
