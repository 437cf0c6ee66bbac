"""A 1D run: a snapshot as a profile, all of them against time, and the wall's points."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._base.arrays import Array
from ..._io.reader import Run, SavedField
from ..._io.units import Units
from ..._io.vtk import Mesh, confined, section, simplices
from . import views
from .snapshot import Snapshot, values
from .style import (
    EDGES,
    GREY,
    Style,
    add_legend,
    figure,
    flatten_rounding,
    literal,
    spread,
    tidy,
    wide_panels,
    wrapped,
)
from .views import REST, View

_PLAIN = (-2, 4)  # the powers of ten beyond which the labels of ticks would overlap
_MOST_TIMES, _SAMPLES = 300, 1200  # along t and x, about as many as a panel has pixels


def position(run: Run) -> str:
    return run.units.label("radius" if views.symmetry(run) else "x", "length")


def _in_order(bulk: Mesh, name: str) -> tuple[Array, Array]:
    """The nodes from left to right, and a field's values there."""
    order = np.argsort(x := np.asarray(bulk.points)[:, 0])
    return x[order], values(bulk, name)[order]


def values_at(bulk: Mesh, name: str, places: Array) -> Array:
    """Interpolate a field at some places. The result is NaN where there is no cell."""
    ends = np.sort(np.asarray(bulk.points)[simplices(bulk), 0], axis=1)
    low, high = ends[np.argsort(ends[:, 0])].T + 1e-12 * np.ptp(ends) * np.array([[-1], [1]])
    cells = np.searchsorted(low, places) - 1
    is_inside = (cells >= 0) & (places <= high[cells])
    return np.where(is_inside, np.interp(places, *_in_order(bulk, name)), np.nan)


def _finish(axes: Axes, snapshot: Snapshot, floor: float, top: float, shows_mesh: bool) -> None:
    """Set the limits and the labels, and mark the nodes below the floor."""
    x = snapshot.points[:, 0]
    if shows_mesh:
        axes.vlines(x, floor - (top - floor) / 17, floor, colors=EDGES, linewidths=0.4)
        floor -= (top - floor) / 17
    axes.set(xlim=(x.min() - np.ptp(x) / 25, x.max() + np.ptp(x) / 25), ylim=(floor, top))
    axes.set_xlabel(literal(position(snapshot.run)))
    axes.ticklabel_format(axis="x", scilimits=_PLAIN)
    for place in x[snapshot.borders()[0].ravel()]:
        axes.axvline(place, color=GREY, linewidth=0.7, linestyle="--")


def _stretches(snapshot: Snapshot, name: str) -> list[Array]:
    """For each interval on which a field lives, a row of places and a row of its values."""
    part = snapshot.of_field(name)
    x, y = _in_order(part.bulk, name)
    gaps = np.flatnonzero(~np.isin(x[:-1], part.points[part.cells, 0].min(axis=1)))
    return np.split(np.array([x, y]), gaps + 1, axis=1)


def draw(
    axes: Axes, snapshot: Snapshot, view: View, on_wall: Array | None, shows_mesh: bool
) -> None:
    """Draw a bulk field as a curve that is painted below, and a wall field as dots."""
    low, high = view.scale
    colours: Style = {"cmap": view.colours, "norm": Normalize(low, high)}
    floor = low - (high - low) / 8
    for x, y in _stretches(snapshot, view.field.name) if view.field.on == "bulk" else ():
        heights = [np.minimum(y, floor), y]
        axes.pcolormesh([x, x], heights, [y, y], shading="gouraud", rasterized=True, **colours)
        axes.plot(x, y, color=EDGES, linewidth=1, marker="." if shows_mesh else "", markersize=3)
    if on_wall is not None:
        ends = snapshot.wall.points[:, 0]
        axes.scatter(ends, on_wall, 60, on_wall, edgecolors=EDGES, zorder=3, **colours)
    _finish(axes, snapshot, floor, high + (high - low) / 12, shows_mesh)


def draw_stacked(
    axes: Axes,
    snapshot: Snapshot,
    shares: Array,
    colours: Sequence[tuple[float, float, float]],
    shows_mesh: bool,
) -> None:
    """Draw the shares of a mixture's phases, one above another."""
    order = np.argsort(x := snapshot.points[:, 0])
    axes.fill_between([x.min(), x.max()], 1, color=REST, linewidth=0)
    axes.stackplot(x[order], (shares / shares.sum(axis=0).clip(min=1))[:, order], colors=colours)
    _finish(axes, snapshot, 0, 1, shows_mesh)


def draw_zones(
    axes: Axes, snapshot: Snapshot, colours: Mapping[int, str], shows_mesh: bool
) -> None:
    ends = np.sort(snapshot.points[snapshot.cells, 0], axis=1)
    for zone, colour in colours.items():
        spans = [(low, high - low) for low, high in ends[snapshot.zones == zone]]
        axes.broken_barh(spans, (0, 1), color=colour, linewidth=0, antialiased=False)
    axes.set_yticks([])
    _finish(axes, snapshot, 0, 1, shows_mesh)


def draw_level(axes: Axes, snapshot: Snapshot, at_nodes: Array, level: float, style: Style) -> None:
    for x in section(snapshot.cells, at_nodes, level).at_corners(snapshot.points[:, 0]).ravel():
        axes.axvline(x, **style)


def _saved(run: Run) -> tuple[list[int], str]:
    """The snapshots to show against time, and the scale that suits their times."""
    indices = spread(len(run.times), _MOST_TIMES)
    later = run.times[indices][1:]
    is_log = len(later) > 2 and np.median(later) < later[-1] / 8
    return (indices[1:], "log") if is_log else (indices, "linear")


def space_time(runs: Sequence[Run], shown: Sequence[View]) -> Figure:
    """Paint each field against x and t, with a row for each field and a column for each run."""
    width = min(6.0, 11 / len(runs))
    result = figure(1.2 + width * len(runs), 0.4 + 3.2 * len(shown))
    grid = result.subplots(len(shown), len(runs), squeeze=False)
    for run, column in zip(runs, grid.T, strict=True):
        indices, scale = _saved(run)
        meshes, times = [run.bulk(index) for index in indices], run.times[indices]
        before, after = times[:-1], times[1:]
        middles = np.sqrt(after * before) if scale == "log" else after / 2 + before / 2
        x = np.linspace(meshes[0].bounds[0], meshes[0].bounds[1], _SAMPLES + 1)
        for axes, view in zip(column, shown, strict=True):
            rows = [values_at(mesh, view.field.name, (x[1:] + x[:-1]) / 2) for mesh in meshes]
            colours = {"cmap": view.colours, "norm": Normalize(*view.scale)}
            image = axes.pcolormesh(x, [times[0], *middles, times[-1]], rows, **colours)
            image.set_rasterized(True)
            axes.set(xlabel=literal(position(run)), yscale=scale)
            axes.set_ylabel(literal(run.units.label("time")))
            axes.ticklabel_format(axis="x", scilimits=_PLAIN)
            axes.set_title(literal(wrapped(run.name, width)) * (len(runs) > 1), fontsize="medium")
            if run is runs[-1]:
                result.colorbar(
                    image, ax=axes, label=literal(views.label(runs, view.field)), pad=0.02
                )
    return result


def at_ends(runs: Sequence[Run], fields: Sequence[SavedField]) -> Figure:
    """Draw each wall field against time, with a curve for each point of the wall."""
    result, grid = wide_panels(len(fields))
    lines: dict[tuple[int, int], Line2D] = {}
    saved = [_saved(run) for run in runs]
    for number, (run, (indices, _)) in enumerate(zip(runs, saved, strict=True)):
        walls = [run.wall(index) for index in indices]
        for axes, field in zip(grid, fields, strict=True):
            if not views.having([run], field):
                continue
            own = (confined(wall, field.name) for wall in walls)
            places, table = np.swapaxes([_in_order(wall, field.name) for wall in own], 0, 1)
            for end, (place, curve) in enumerate(zip(places[0], table.T, strict=True)):
                label = literal(f"x = {run.units.amount(place, 'length')}")
                if len(runs) > 1:
                    label = f"{literal(run.name)}, {label}"
                style: Style = {"color": f"C{number if len(runs) > 1 else end}", "label": label}
                line = ("." if len(indices) < 40 else "") + ("-", "--")[end % 2]
                (lines[number, end],) = axes.plot(run.times[indices], curve, line, **style)
    for axes, field in zip(grid, fields, strict=True):
        axes.set_xscale("log" if all(scale == "log" for _, scale in saved) else "linear")
        flatten_rounding(axes, views.size(views.having(runs, field), field.name))
        time = Units.of(*runs).label("time") if axes is grid[-1] else ""
        tidy(axes, literal(time), literal(views.label(runs, field)))
    add_legend(result, lines.values())
    return result
