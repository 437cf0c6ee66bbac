"""Snapshots side by side, and in motion."""

import io
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from .._results.cells import frame_of, mirrored, plane_axes
from .._results.reader import Run
from . import flat, intervals, solid
from .style import GREY, figure, literal, spread
from .views import View, dimension, is_flat, symbol, symmetry, trace, views

_MOST_PANELS, _MOST_IN_A_ROW, _MOST_FRAMES = 8, 5, 100


class _Panel(NamedTuple):
    run: Run
    snapshot: int
    title: str


def _aspect(run: Run) -> float:
    if not is_flat(run):
        return 1.0 if dimension(run) == 3 else 0.62
    points = np.asarray(run.bulk(0).points)
    width, height = np.ptp(points @ plane_axes(points).T, axis=0)
    width = 2 * points[:, 0].max() if symmetry(run) else width
    return float(np.clip(height / width, 0.15, 1.5))


def _draw(axes: Any, panel: _Panel, view: View, inches: float, dpi: int) -> None:
    run, field = panel.run, view.field
    painted = field if field.on == "wall" else trace(run, field)
    bulk, on_wall = run.bulk(panel.snapshot), painted.name if painted else None
    wall = run.wall(panel.snapshot) if on_wall else None
    if wall is not None and painted and painted is not field:  # on the bulk field's scale
        wall[painted.name] = painted.alpha * wall[painted.name]
    axes.set_title(literal(panel.title), fontsize=10)
    if dimension(run) == 1:
        intervals.draw(axes, run, bulk, wall, view, on_wall)
        return
    if symmetry(run):
        width = float(np.ptp(bulk.points[:, 0]))
        bulk, wall = mirrored(bulk, width), mirrored(wall, width) if on_wall else None
        axes.axvline(0, color=GREY, linewidth=0.5, linestyle="-.")
    frame = frame_of(bulk)
    bulk, wall = frame.mesh(bulk), frame.mesh(wall) if on_wall else None
    if is_flat(run):
        flat.draw(axes, bulk, wall, view, on_wall, inches)
    else:
        axes.imshow(solid.render(bulk, wall, view, on_wall, round(1.3 * inches * dpi)))
    axes.set_axis_off()


def _label(run: Run, view: View) -> str:
    name, band = symbol(view.field), trace(run, view.field)
    painted = symbol(band) if band else ""
    painted = f"α{painted}" if band and band.alpha != 1 else painted
    if view.field.on == "wall":
        return f"{name} on the wall"
    if dimension(run) < 3:
        where = "in the band" if is_flat(run) else "in the dots"
        return f"{name} in the bulk, {painted} {where}" if band else name
    if view.level is None:
        return f"{name}, cut open"
    surface = f"in gold, {name} = {view.level:.5g}"
    if band:
        return f"{painted} on the wall; {surface}"
    return surface if view.is_model_alone else f"{name} on the boundary; {surface}"


def _sheet(
    blocks: Sequence[tuple[View, Sequence[_Panel]]],
    columns: int,
    width: float,
    dpi: int = 160,
    abreast: int = 1,
) -> Figure:
    """Each block has its panels in so many columns, and a colour bar of its own."""
    first, rows = blocks[0][1][0], math.ceil(len(blocks[0][1]) / columns)
    tiers, is_alone = math.ceil(len(blocks) / abreast), len(blocks) == 1
    height = width * _aspect(first.run) + 0.45 + 0.2 * first.title.count("\n")
    size = abreast * (columns * width + 1.0), tiers * max(rows * height, 2.0 if is_alone else 1.6)
    result = figure(*size, dpi)
    whole = result.subplots(tiers * rows, abreast * columns, squeeze=False)
    for axes in whole.ravel():
        axes.set_axis_off()
    for number, (view, panels) in enumerate(blocks):
        row, column = rows * (number // abreast), columns * (number % abreast)
        grid = list(whole[row : row + rows, column : column + columns].ravel())
        for axes, panel in zip(grid, panels, strict=False):
            _draw(axes, panel, view, width, dpi)
        label = literal(_label(first.run, view))
        if not is_alone:  # the bar is short
            label = label.replace("; ", ";\n").replace("bulk, ", "bulk,\n")
        bar = ScalarMappable(Normalize(*view.scale), view.colours)
        result.colorbar(bar, ax=grid, label=label, shrink=0.8, aspect=12 + 8 * rows, pad=0.02)
    return result


def snapshots(run: Run, shows_mesh: bool) -> Figure:
    """A grid of times for a single field, or else a row for each field."""
    shown, is_wide = views([run], shows_mesh), _aspect(run) < 0.4
    if len(shown) > 1:
        times = spread(len(run.times), 3 if is_wide else _MOST_IN_A_ROW)
        columns = len(times)
    else:
        times = spread(len(run.times), _MOST_PANELS)
        columns = len(times) if len(times) <= 3 else math.ceil(len(times) / 2)
        columns = min(columns, 2) if is_wide else columns
    panels = [_Panel(run, i, f"t = {run.times[i]:.4g}") for i in times]
    width = min(4.2 if len(shown) == 1 or is_wide else 3.0, 11 / columns)
    return _sheet([(view, panels) for view in shown], columns, width)


def comparison(runs: Sequence[Run], shows_mesh: bool) -> Figure:
    """A column for each run: near a few of the first run's times, or each field at the end."""
    times = runs[0].times[1:] if len(runs[0].times) > 1 else runs[0].times
    shown, panels = views(runs, shows_mesh), []
    for row in spread(len(times), 3)[0 if len(shown) == 1 else -1 :]:
        for run in runs:
            index = -1 if row == len(times) - 1 else run.index(times[row])
            panels.append(_Panel(run, index, f"{run.name}\nt = {run.times[index]:.4g}"))
    width = max(2.2, min(4.0 if len(shown) == 1 else 3.0, 12 / len(runs)))
    return _sheet([(view, panels) for view in shown], len(runs), width)


def animation(runs: Sequence[Run], shows_mesh: bool) -> bytes:
    """A GIF of the first run's snapshots, with those nearest in time of any others."""
    shown, columns = views(runs, shows_mesh), min(len(runs), 3)
    abreast = 1 if len(runs) > 1 else 2 if len(shown) == 4 else min(len(shown), 3)
    width = 5.0 if columns == len(shown) == 1 else 3.2

    def frames() -> Iterator[Image.Image]:
        for time in runs[0].times[spread(len(runs[0].times), _MOST_FRAMES)]:
            panels = [
                _Panel(run, run.index(time), f"{run.name}, t = {run.times[run.index(time)]:.4g}")
                for run in runs
            ]
            picture, blocks = io.BytesIO(), [(view, panels) for view in shown]
            _sheet(blocks, columns, width, 100, abreast).savefig(picture)
            yield Image.open(picture).convert("RGB").quantize(dither=Image.Dither.NONE)

    first, *rest = frames()
    result, pause = io.BytesIO(), int(np.clip(5000 / (len(rest) + 1), 60, 700))
    first.save(result, "GIF", save_all=True, append_images=rest, duration=pause, loop=0)
    return result.getvalue()
