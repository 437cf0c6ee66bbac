"""Snapshots side by side, and in motion."""

import io
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import KDTree

from .._arrays import Array
from .._results.cells import plane_axes, simplices
from .._results.reader import Run
from . import solid
from .style import COLOURS, figure, literal, spread

_MOST_PANELS, _MOST_FRAMES = 8, 100
_BAND = 0.008, 0.035  # the wall's band, from and to these shares of the domain's size outside it


def colour_scale(runs: Sequence[Run]) -> tuple[float, float]:
    """One range for all snapshots, about 0 if φ takes both signs."""
    rows = [(run.history, np.isin(run.history["time"], run.times)) for run in runs]
    low = min(history["phi_min"][saved].min() for history, saved in rows)
    high = max(history["phi_max"][saved].max() for history, saved in rows)
    if low < 0 < high:
        return -max(-low, high), max(-low, high)
    return (low, high) if high - low > 1e-12 else (low - 1, high + 1)


def is_flat(run: Run) -> bool:
    return bool(run.info["mesh"]["dimension"] == 2)


def _aspect(run: Run) -> float:
    if not is_flat(run):
        return 1.0
    points = np.asarray(run.bulk(0).points)
    width, height = np.ptp(points @ plane_axes(points).T, axis=0)
    return float(np.clip(height / width, 0.15, 1.5))


def _outward(bulk: Any, wall: Any, basis: Array) -> Array:
    """At each point of a 2D wall, the step that leaves its segments by one unit."""
    points, cells = bulk.points @ basis.T, simplices(bulk)
    segments = simplices(wall)
    ends = KDTree(bulk.points).query(wall.points)[1][segments]
    sides = np.sort(np.concatenate([cells[:, [1, 2]], cells[:, [2, 0]], cells[:, [0, 1]]]), axis=1)
    keys, wanted = (pairs @ np.array([len(points), 1]) for pairs in (sides, np.sort(ends, axis=1)))
    order = np.argsort(keys)
    opposite = points[cells.T.ravel()[order[np.searchsorted(keys[order], wanted)]]]
    normals = (points[ends[:, 1]] - points[ends[:, 0]]) @ np.array([[0, -1], [1, 0]])
    turns = np.sign(((points[ends[:, 0]] - opposite) * normals).sum(axis=1))
    normals *= (turns / np.linalg.norm(normals, axis=1))[:, None]
    mean = np.zeros((wall.n_points, 2))
    np.add.at(mean, segments, normals[:, None])
    mean /= np.bincount(segments.ravel())[:, None]
    return mean / (mean**2).sum(axis=1, keepdims=True).clip(min=0.3)


def _draw(axes: Any, run: Run, index: int, scale: tuple[float, float], pixels: int) -> None:
    bulk, wall = run.bulk(index), run.wall(index) if run.has_wall else None
    axes.set_axis_off()
    if not is_flat(run):
        axes.imshow(solid.render(bulk, wall, scale, pixels))
        return
    basis, colours = (
        plane_axes(np.asarray(bulk.points)),
        {"cmap": COLOURS, "norm": Normalize(*scale)},
    )
    x, y = (bulk.points @ basis.T).T
    size = max(np.ptp(x), np.ptp(y))
    axes.tripcolor(x, y, simplices(bulk), bulk["phi"], shading="gouraud", **colours)
    if wall is not None:
        points, cells, outward = wall.points @ basis.T, simplices(wall), _outward(bulk, wall, basis)
        inner, outer = (points + share * size * outward for share in _BAND)
        (p, q), n = cells.T, len(points)
        triangles = np.vstack([np.c_[p, q, q + n], np.c_[p, q + n, p + n]])
        band = *np.vstack([inner, outer]).T, triangles, np.tile(wall["psi"], 2)
        axes.tripcolor(*band, shading="gouraud", **colours)
        rims = np.concatenate([inner[cells], outer[cells]])
        axes.add_collection(LineCollection(list(rims), colors="#333333", linewidths=0.4))
    pad = 1.5 * _BAND[1] * size
    axes.set(xlim=(x.min() - pad, x.max() + pad), ylim=(y.min() - pad, y.max() + pad), aspect=1)


def _panels(
    panels: Sequence[tuple[Run, int, str]],
    columns: int,
    scale: tuple[float, float],
    width: float,
    dpi: int = 160,
) -> Figure:
    rows, first = math.ceil(len(panels) / columns), panels[0][0]
    height = width * _aspect(first) + 0.45 + 0.2 * panels[0][2].count("\n")
    result = figure(columns * width + 1.0, max(rows * height, 2.0), dpi)
    grid = result.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid[len(panels) :]:
        axes.set_axis_off()
    for axes, (run, index, title) in zip(grid, panels, strict=False):
        _draw(axes, run, index, scale, round(1.3 * width * dpi))
        axes.set_title(literal(title), fontsize=10)
    label = "φ in the bulk, ψ in the band" if first.has_wall else "φ"
    if not is_flat(first):
        label = f"ψ on the wall; in gold, φ = {sum(scale) / 2:.2g}"
    bar = ScalarMappable(Normalize(*scale), COLOURS)
    result.colorbar(bar, ax=list(grid), label=label, shrink=0.8, aspect=12 + 8 * rows, pad=0.02)
    return result


def snapshots(run: Run) -> Figure:
    shown = spread(len(run.times), _MOST_PANELS)
    columns = len(shown) if len(shown) <= 3 else math.ceil(len(shown) / 2)
    columns = min(columns, 2) if _aspect(run) < 0.4 else columns
    panels = [(run, i, f"t = {run.times[i]:.4g}") for i in shown]
    return _panels(panels, columns, colour_scale([run]), min(4.2, 11 / columns))


def comparison(runs: Sequence[Run]) -> Figure:
    """A column for each run, at the snapshots nearest to a few of the first run's times."""
    times = runs[0].times[1:] if len(runs[0].times) > 1 else runs[0].times
    panels = []
    for row in spread(len(times), 3):
        for run in runs:
            index = -1 if row == len(times) - 1 else run.index(times[row])
            panels.append((run, index, f"{run.name}\nt = {run.times[index]:.4g}"))
    return _panels(panels, len(runs), colour_scale(runs), max(2.2, min(4.0, 12 / len(runs))))


def animation(runs: Sequence[Run]) -> bytes:
    """A GIF of the first run's snapshots, with those nearest in time of any others."""
    scale, columns = colour_scale(runs), min(len(runs), 3)

    def frames() -> Iterator[Image.Image]:
        for time in runs[0].times[spread(len(runs[0].times), _MOST_FRAMES)]:
            panels = [
                (run, run.index(time), f"{run.name}, t = {run.times[run.index(time)]:.4g}")
                for run in runs
            ]
            picture = io.BytesIO()
            _panels(panels, columns, scale, 5.0 if columns == 1 else 3.2, 100).savefig(picture)
            yield Image.open(picture).convert("RGB").quantize(dither=Image.Dither.NONE)

    first, *rest = frames()
    result, pause = io.BytesIO(), int(np.clip(5000 / (len(rest) + 1), 60, 700))
    first.save(result, "GIF", save_all=True, append_images=rest, duration=pause, loop=0)
    return result.getvalue()
