"""Panels of snapshots in a figure, with the key that explains their colours."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from ..._io.reader import Run, SavedField
from ..._io.units import Units, with_unit
from . import drawing, flat, scale_bar, snapshot, views
from .snapshot import VELOCITY
from .solid import Plotter, rendered, rendered_width
from .style import DIVERGING, DPI, Style, figure, literal, spread, wrapped
from .views import Choices, View

Target: TypeAlias = "Axes | Plotter"

_INTERFACE = "#ff5c39"  # stands out on every colour of the sequential scale
_KEY, _TITLE, _LINE = 1.0, 0.45, 0.2  # inches: for a colour bar, a title, and each further line
_MOST_PANELS, _MOST_IN_A_ROW = 8, 5  # that are still legible across a page
_WIDE, _TALL = 0.4, 1.4  # a panel's height over its width


class Layer(NamedTuple):
    """One thing to show in a set of panels, such as a field, with the key to its colours."""

    draw: Callable[[Target, Run, float], object]  # one panel, at a time
    add_key: Callable[[Figure, list[Axes], bool], object]  # beside these; true if room is short
    is_close_up: bool = False  # so that each panel has a scale of its own


def _restyled(view: View, choices: Choices) -> View:
    colours = choices.colours or view.colours
    return view._replace(scale=choices.limits or view.scale, colours=colours)


def chosen_views(runs: Sequence[Run], fields: Sequence[SavedField], choices: Choices) -> list[View]:
    """The views of some fields, with the range and the colours that the user has asked for."""
    return [_restyled(view, choices) for view in views.views(runs, fields)]


def _label(runs: Sequence[Run], view: View) -> str:
    run, units = runs[0], Units.of(*runs)
    name, band = views.label(runs, view.field), views.trace(run, view.field)
    painted = views.symbol(band) if band else ""
    painted = f"α{painted}" if band and band.alpha != 1 else painted
    if view.field.on == "wall":
        return f"{name} on {', '.join(view.field.parts) or 'the wall'}"
    if views.dimension(run) < 3:
        where = "in the band" if views.is_flat(run) else "in the dots"
        return f"{name} in the bulk, {painted} {where}" if band else name
    if view.level is None:
        return f"{name}, cut open"
    level = units.amount(view.level, view.field.name, 5)
    surface = f"in gold, {views.symbol(view.field)} = {level}"
    if band:
        return f"{units.label(painted, view.field.name)} on the wall; {surface}"
    return surface if view.is_model_alone else f"{name} on the boundary; {surface}"


def _beyond(view: View) -> str:
    """The ends of a colour bar that the field goes past, in matplotlib's words."""
    (low, high), (least, most) = view.scale, view.reached
    slack = (high - low) / 50
    if least < low - slack:
        return "both" if most > high + slack else "min"
    return "max" if most > high + slack else "neither"


def _painted(runs: Sequence[Run], view: View, shows_mesh: bool) -> Layer:
    def draw(target: Target, run: Run, time: float) -> None:
        drawing.field(
            target,
            run,
            view.field.name,
            time=time,
            limits=view.scale,
            colours=view.colours,
            level=view.level,
            mesh=shows_mesh,
        )

    def add_key(figure: Figure, grid: list[Axes], is_short: bool) -> None:
        label = literal(_label(runs, view))
        label = label.replace("; ", ";\n").replace("bulk, ", "bulk,\n") if is_short else label
        rows = len({axes.get_position().y0 for axes in grid})
        shape: Style = {"shrink": 0.8, "aspect": 12 + 8 * rows, "pad": 0.02}
        figure.colorbar(view.mappable(), ax=grid, label=label, extend=_beyond(view), **shape)

    return Layer(draw, add_key)


def is_moving(runs: Sequence[Run]) -> bool:
    """Whether all the runs have a velocity that can be drawn, be it computed or given."""
    return all(views.has_velocity(run) and views.dimension(run) > 1 for run in runs)


def greatest_speed(runs: Sequence[Run]) -> float | None:
    return max(views.extent(run, VELOCITY)[1] for run in runs) or None


def with_arrows(runs: Sequence[Run], layers: Sequence[Layer]) -> list[Layer]:
    """Add the velocity's arrows to the first layer, if there is one."""
    first, *others = layers

    def draw(target: Target, run: Run, time: float) -> None:
        first.draw(target, run, time)
        if VELOCITY in snapshot.at(run, run.index(time)).bulk.point_data:
            drawing.velocity(target, run, time=time, speed=greatest_speed(runs))

    return [first._replace(draw=draw) if is_moving(runs) else first, *others]


def of_fields(runs: Sequence[Run], fields: Sequence[SavedField], choices: Choices) -> list[Layer]:
    return [_painted(runs, view, choices.mesh) for view in chosen_views(runs, fields, choices)]


def of_mixture(runs: Sequence[Run], members: Sequence[SavedField], choices: Choices) -> Layer:
    patches: list[Patch] = []

    def draw(target: Target, run: Run, time: float) -> None:
        names = [field.name for field in members]
        patches[:] = drawing.mixture(target, run, names, time=time, mesh=choices.mesh)

    def add_key(figure: Figure, grid: list[Axes], is_short: bool) -> None:
        has_rest = any(views.has_rest(run, views.phases(run, members)) for run in runs)
        rest = [Patch(color=views.REST, label="the rest")] if has_rest else []
        _add_legend(figure, grid, [*patches, *rest])

    return Layer(draw, add_key)


def _add_legend(figure: Figure, grid: list[Axes], handles: Sequence[Artist]) -> None:
    # A hidden colour bar gives the legend the same room as any other key.
    room = figure.colorbar(ScalarMappable(), ax=grid, pad=0.02).ax
    room.clear()
    room.set_axis_off()
    columns = 1 + (len(handles) - 1) // 8
    room.legend(handles=handles, loc="center left", frameon=False, ncols=columns, borderaxespad=0)


def regions(runs: Sequence[Run], choices: Choices) -> Figure:
    """Draw one panel for each run, with its regions and membranes."""
    key: list[Artist] = []

    def draw(target: Target, run: Run, time: float) -> None:
        key[:] = drawing.regions(target, run, time=time, mesh=choices.mesh)

    layer = Layer(draw, lambda figure, grid, _: _add_legend(figure, grid, key))
    times = [run.times[run.index(choices.times[-1]) if choices.times else 0] for run in runs]
    panels = [Panel(r, t, r.name * (len(runs) > 1)) for r, t in zip(runs, times, strict=True)]
    grid = Grid(len(runs), min(4.2 / max(aspect(runs[0]), 1), 11 / len(runs)))
    return Sheet([layer], panels, grid, DPI[choices.format]).figure


def modes(run: Run, fields: Sequence[SavedField], choices: Choices) -> Figure:
    """Draw a steady state's modes, with a row for each field. Each has a scale of its own."""
    rates, time = run.info["eigenvalues"][:_MOST_PANELS], run.times[-1]
    unit = run.units.product({"time": -1})
    pair = "({:.3g}{:+.3g}i)" if unit else "{:.3g}{:+.3g}i"
    titles = [with_unit(pair.format(a, b) if b else f"{a:.3g}", unit) for a, b in rates]
    panels = [Panel(run, time, f"mode {i}: {title}") for i, title in enumerate(titles, 1)]

    def layer(field: SavedField) -> Layer:
        names = itertools.cycle([f"mode{i}_{field.name}" for i in range(1, 1 + len(rates))])

        def draw(target: Target, run: Run, time: float) -> None:
            saved, name = run.bulk() if field.on == "bulk" else run.wall(), next(names)
            peak = float(np.nanmax(np.abs(saved[name]))) or 1.0
            style: Style = {"limits": (-peak, peak), "colours": choices.colours or DIVERGING}
            drawing.field(target, run, name, time=time, mesh=choices.mesh, **style)

        def add_key(figure: Figure, grid: list[Axes], is_short: bool) -> None:
            scale = ScalarMappable(Normalize(-1, 1), choices.colours or DIVERGING)
            label = literal(f"{views.symbol(field)}, over its peak")
            figure.colorbar(scale, ax=grid, label=label, shrink=0.8, pad=0.02)

        return Layer(draw, add_key)

    layers = [layer(field) for field in fields if not field.trace_of]
    columns = len(panels) if len(layers) > 1 else min(len(panels), 3)
    grid = Grid(columns, min(3.4 / max(aspect(run), 1), 12 / columns))
    return Sheet(layers, panels, grid, DPI[choices.format]).figure


def of_motion(runs: Sequence[Run], names: Sequence[str], choices: Choices) -> list[Layer]:
    """Layers for a flow or a solid, with the interface over each, and streamlines on a speed."""
    first = next((f for f in views.shared(runs) if f.on == "bulk" and f.wells), None)

    def layer(name: str) -> Layer:
        field = views.named(runs[0], name)
        is_chosen = name in (views.named(runs[0], given).name for given in choices.fields)
        # The start's pressure may be far outside the range of all later ones.
        view = views.view(runs, field, choices.times if name == "pressure" else ())
        below = _painted(runs, _restyled(view, choices) if is_chosen else view, choices.mesh)

        def draw(target: Target, run: Run, time: float) -> None:
            below.draw(target, run, time)
            if name == VELOCITY:
                speed = greatest_speed(runs)
                drawing.velocity(target, run, time=time, streamlines=True, speed=speed, color="w")
            if first:
                above: Style = {"zorder": 3} if isinstance(target, Axes) else {"opacity": 0.5}
                drawing.interface(target, run, first.name, time=time, color=_INTERFACE, **above)

        return below._replace(draw=draw)

    return [*map(layer, names)]


def with_close_up(layer: Layer) -> list[Layer]:
    """A 2D layer with a frame round its finest cells, and the same layer seen within that frame."""

    def whole(target: Axes, run: Run, time: float) -> None:
        layer.draw(target, run, time)
        (x, y), sizes = flat.finest_window(snapshot.at(run, run.index(time)))
        target.add_artist(Rectangle((x, y), *sizes, fill=False, color="#ffd400", zorder=3))

    def close(target: Axes, run: Run, time: float) -> None:
        layer.draw(target, run, time)
        (x, y), (width, height) = flat.finest_window(snapshot.at(run, run.index(time)))
        target.set(xlim=(x, x + width), ylim=(y, y + height))

    return [layer._replace(draw=whole), layer._replace(draw=close, is_close_up=True)]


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


def _wrapped(title: str, width: float) -> str:
    """Fit the run's name to a panel. The time's line stays whole, as all frames share a layout."""
    name, parting, time = title.rpartition("\n")
    return wrapped(name, width) + parting + time


def size(panels: Sequence[Panel], layer_count: int, grid: Grid) -> tuple[float, float]:
    """The width and the height of a sheet, in inches."""
    rows, tiers = math.ceil(len(panels) / grid.columns), math.ceil(layer_count / grid.abreast)
    breaks = max(_wrapped(panel.title, grid.width).count("\n") for panel in panels)
    height = grid.width * aspect(panels[0].run) + _TITLE + _LINE * breaks
    least = 2.0 if layer_count == 1 else 1.6  # for the label of a colour bar
    block = max(rows * height, least) + scale_bar.HEIGHT * (views.dimension(panels[0].run) > 1)
    return grid.abreast * (grid.columns * grid.width + _KEY), tiers * block


def _add_scale_bar(axes: Axes, panel: Panel) -> None:
    """Give a panel in 2D or 3D its scale bar. One in 1D has an axis instead."""
    run, time, _ = panel
    if (dimension := views.dimension(run)) > 1:
        width = rendered_width(snapshot.at(run, run.index(time))) if dimension == 3 else None
        scale_bar.add(axes, run.units.get("length"), width)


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
        self._grid = grid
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
                if layer.is_close_up or self._is_lowest_left(panels, number):
                    _add_scale_bar(block[number], panel)

    def _is_lowest_left(self, panels: Sequence[Panel], number: int) -> bool:
        """Whether a panel is that of its run's panels under which their one scale bar belongs."""
        alike = (k for k, other in enumerate(panels) if other.run is panels[number].run)
        return number == max(alike, key=lambda k: (k // self._grid.columns, -k))

    def _draw(self, axes: Axes, layer: Layer, panel: Panel) -> None:
        run, time, title = panel
        for old in [*axes.collections, *axes.lines, *axes.images, *axes.patches, *axes.artists]:
            old.remove()
        axes.set_title(literal(_wrapped(title, self._grid.width)), fontsize="medium", y=1)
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
    panels = [Panel(run, time, views.moment(run, time)) for time in run.times[indices]]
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
        Panel(run, time, f"{run.name}\n{views.moment(run, time)}")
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
