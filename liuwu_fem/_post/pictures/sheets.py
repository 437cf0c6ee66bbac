"""Panels of snapshots, laid out in a figure: one run's times, or several runs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._io.reader import Run
from . import flat, snapshot, views
from .layers import Layer
from .offscreen import rendered
from .style import DPI, figure, literal, spread
from .views import Choices

_KEY, _TITLE, _LINE = 1.0, 0.45, 0.2  # inches: for a colour bar, a title, and each further line
_MOST_PANELS, _MOST_IN_A_ROW = 8, 5  # that are still legible across a page
_WIDE, _TALL = 0.4, 1.4  # a panel's height over its width


class Panel(NamedTuple):
    run: Run
    time: float
    title: str


class Grid(NamedTuple):
    """The shape of a sheet, in which each layer has a block of panels."""

    columns: int  # of a block
    width: float  # of a panel, in inches
    abreast: int = 1  # how many blocks stand side by side


_Arrangement = tuple[list[Panel], Grid]


def aspect(run: Run) -> float:
    """The height of a panel over its width."""
    if not views.is_flat(run):
        return 1.0 if views.dimension(run) == 3 else 0.62
    sizes = np.ptp(snapshot.at(run, 0).places, axis=0)
    width, height = sizes + 2 * flat.margin() * sizes.max()
    return float(np.clip(height / width, 0.15, 3.0))


def size(panels: Sequence[Panel], layer_count: int, grid: Grid) -> tuple[float, float]:
    """The width and the height of a sheet, in inches."""
    rows, tiers = math.ceil(len(panels) / grid.columns), math.ceil(layer_count / grid.abreast)
    height = grid.width * aspect(panels[0].run) + _TITLE + _LINE * panels[0].title.count("\n")
    least = 2.0 if layer_count == 1 else 1.6  # for the label of a colour bar
    return grid.abreast * (grid.columns * grid.width + _KEY), tiers * max(rows * height, least)


class Sheet:
    """A figure in which each layer has a block of the same panels, and a key of its own.

    Attributes:
        figure: the figure.
        blocks: for each layer, the axes of its panels.
    """

    def __init__(
        self, layers: Sequence[Layer], panels: Sequence[Panel], grid: Grid, dpi: float = DPI["png"]
    ) -> None:
        """The figure will be saved at this `dpi`, which sets the size of 3D images."""
        self._layers, self._pixels = layers, round(1.3 * grid.width * dpi)
        self.figure = figure(*size(panels, len(layers), grid))
        columns, rows = grid.columns, math.ceil(len(panels) / grid.columns)
        tiers = math.ceil(len(layers) / grid.abreast)
        places = self.figure.add_gridspec(tiers * rows, grid.abreast * columns)
        self.blocks: list[list[Axes]] = []
        for index in range(len(layers)):
            tier, place = divmod(index, grid.abreast)
            cells = (divmod(number, columns) for number in range(len(panels)))
            spots = (places[tier * rows + row, place * columns + column] for row, column in cells)
            self.blocks.append([self.figure.add_subplot(spot) for spot in spots])
        self.show(panels)
        for layer, block in zip(layers, self.blocks, strict=True):
            layer.add_key(self.figure, block, len(layers) > 1)

    def show(self, panels: Sequence[Panel]) -> None:
        """Draw these panels, in place of any that are there."""
        for number, panel in enumerate(panels):  # a snapshot is read once for all layers
            for layer, block in zip(self._layers, self.blocks, strict=True):
                self._draw(block[number], layer, panel)

    def _draw(self, axes: Axes, layer: Layer, panel: Panel) -> None:
        run, time, title = panel
        for old in [*axes.collections, *axes.lines, *axes.images, *axes.patches]:
            old.remove()
        axes.set_title(literal(title), fontsize="medium", y=1)
        if views.dimension(run) == 3:
            shown = snapshot.at(run, run.index(time))
            axes.imshow(rendered(shown, lambda to: layer.draw(to, run, time), self._pixels))
        else:
            layer.draw(axes, run, time)
        if views.dimension(run) == 1:
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize="small")
        else:
            axes.set_axis_off()


def _of_one_run(run: Run, layer_count: int, times: Sequence[float], most: int) -> _Arrangement:
    """Arrange one run's times in a grid, or in a row for each layer if there are several."""
    shape = aspect(run)
    if layer_count > 1:
        indices = views.indices(run, times, min(most, 3 if shape < _WIDE else _MOST_IN_A_ROW))
        columns = len(indices)
    else:
        indices = views.indices(run, times, most)
        is_one_row = len(indices) <= (_MOST_PANELS if shape > _TALL else 3)
        columns = len(indices) if is_one_row else math.ceil(len(indices) / 2)
        columns = min(columns, 2 if shape < _WIDE else _MOST_PANELS)
    panels = [Panel(run, time, f"t = {time:.4g}") for time in run.times[indices]]
    widest = 4.2 if layer_count == 1 or shape < _WIDE else 3.0
    return panels, Grid(columns, min(widest, 11 / columns, 1.2 * widest / shape))


def _of_several(runs: Sequence[Run], layer_count: int, times: Sequence[float]) -> _Arrangement:
    """Arrange a column for each run. The rows are a few times, or several layers at the end."""
    later = runs[0].times[1:-1]
    early = later[spread(len(later) + 1, 3)[:-1]].tolist() if layer_count == 1 else []
    rows = [[run.times[run.index(time)] for run in runs] for time in times or early]
    if not times:
        rows.append([run.times[-1] for run in runs])
    panels = [
        Panel(run, time, f"{run.name}\nt = {time:.4g}")
        for row in rows
        for run, time in zip(runs, row, strict=True)
    ]
    widest = (4.0 if layer_count == 1 else 3.0) / max(aspect(runs[0]), 1)
    return panels, Grid(len(runs), max(min(2.2, widest), min(widest, 12 / len(runs))))


def _arranged(
    runs: Sequence[Run], layer_count: int, times: Sequence[float], most: int = _MOST_PANELS
) -> _Arrangement:
    if len(runs) == 1:
        return _of_one_run(runs[0], layer_count, times, most)
    return _of_several(runs, layer_count, times)


def snapshots(runs: Sequence[Run], layers: Sequence[Layer], choices: Choices) -> Figure:
    return Sheet(layers, *_arranged(runs, len(layers), choices.times), DPI[choices.format]).figure


def meshes(runs: Sequence[Run], layers: Sequence[Layer], choices: Choices) -> Figure:
    """Draw a few large panels, titled with their numbers of nodes. A second layer is a close-up."""
    panels, grid = _arranged(runs, 2, choices.times, most=3)
    counted = [
        Panel(run, time, f"{title}, {views.node_count(run, time):,} nodes")
        for run, time, title in panels
    ]
    sheet = Sheet(layers, counted, grid._replace(width=1.2 * grid.width), DPI[choices.format])
    for block in sheet.blocks[1:]:
        for axes in block:
            axes.set_title("within the frame", fontsize="medium", y=1)
    return sheet.figure
