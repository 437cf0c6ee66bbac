"""What a row of panels shows, and the key that explains its colours."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from ..._io.reader import Run, SavedField
from . import drawing, flat, mixtures, snapshot, views
from .snapshot import VELOCITY
from .solid import Plotter
from .style import Style, literal
from .views import Choices, View

Target: TypeAlias = "Axes | Plotter"

_INTERFACE = "#ff5c39"  # stands out on every colour of the sequential scale


class Layer(NamedTuple):
    """One thing to show in a set of panels, such as a field, with the key to its colours."""

    draw: Callable[[Target, Run, float], object]  # one panel, at a time
    add_key: Callable[[Figure, list[Axes], bool], object]  # beside these; true if room is short


def _restyled(view: View, choices: Choices) -> View:
    colours = choices.colours or view.colours
    return view._replace(scale=choices.limits or view.scale, colours=colours)


def chosen_views(runs: Sequence[Run], fields: Sequence[SavedField], choices: Choices) -> list[View]:
    """The views of some fields, with the range and the colours that the user has asked for."""
    return [_restyled(view, choices) for view in views.views(runs, fields)]


def _label(run: Run, view: View) -> str:
    name, band = views.symbol(view.field), views.trace(run, view.field)
    painted = views.symbol(band) if band else ""
    painted = f"α{painted}" if band and band.alpha != 1 else painted
    if view.field.on == "wall":
        return f"{name} on the wall"
    if views.dimension(run) < 3:
        where = "in the band" if views.is_flat(run) else "in the dots"
        return f"{name} in the bulk, {painted} {where}" if band else name
    if view.level is None:
        return f"{name}, cut open"
    surface = f"in gold, {name} = {view.level:.5g}"
    if band:
        return f"{painted} on the wall; {surface}"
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
        label = literal(_label(runs[0], view))
        label = label.replace("; ", ";\n").replace("bulk, ", "bulk,\n") if is_short else label
        rows = len({axes.get_position().y0 for axes in grid})
        shape: Style = {"shrink": 0.8, "aspect": 12 + 8 * rows, "pad": 0.02}
        figure.colorbar(view.mappable(), ax=grid, label=label, extend=_beyond(view), **shape)

    return Layer(draw, add_key)


def flowing(runs: Sequence[Run]) -> bool:
    return all(views.has_flow(run) and views.dimension(run) > 1 for run in runs)


def greatest_speed(runs: Sequence[Run]) -> float | None:
    return max(views.extent(run, VELOCITY)[1] for run in runs) or None


def with_arrows(runs: Sequence[Run], layers: Sequence[Layer]) -> list[Layer]:
    """Add the velocity's arrows to the first layer, if there is a flow."""
    first, *others = layers

    def draw(target: Target, run: Run, time: float) -> None:
        first.draw(target, run, time)
        drawing.velocity(target, run, time=time, speed=greatest_speed(runs))

    return [first._replace(draw=draw) if flowing(runs) else first, *others]


def of_fields(runs: Sequence[Run], fields: Sequence[SavedField], choices: Choices) -> list[Layer]:
    return [_painted(runs, view, choices.mesh) for view in chosen_views(runs, fields, choices)]


def of_mixture(runs: Sequence[Run], members: Sequence[SavedField], choices: Choices) -> Layer:
    patches: list[Patch] = []

    def draw(target: Target, run: Run, time: float) -> None:
        names = [field.name for field in members]
        patches[:] = drawing.mixture(target, run, names, time=time, mesh=choices.mesh)

    def add_key(figure: Figure, grid: list[Axes], is_short: bool) -> None:
        has_rest = any(mixtures.has_rest(run, mixtures.phases(run, members)) for run in runs)
        handles = [*patches, Patch(color=mixtures.REST, label="the rest")] if has_rest else patches
        # A hidden colour bar gives the legend the same room as any other key.
        room = figure.colorbar(ScalarMappable(), ax=grid, pad=0.02).ax
        room.clear()
        room.set_axis_off()
        columns = 1 + (len(handles) - 1) // 8
        room.legend(
            handles=handles, loc="center left", frameon=False, ncols=columns, borderaxespad=0
        )

    return Layer(draw, add_key)


def of_flow(runs: Sequence[Run], choices: Choices) -> list[Layer]:
    """The speed with its streamlines, and the pressure. Each has the interface drawn over it."""
    first = next((f for f in views.shared(runs) if f.on == "bulk" and f.wells), None)

    def layer(name: str) -> Layer:
        field = views.named(runs[0], name)
        is_chosen = name in (views.named(runs[0], given).name for given in choices.fields)
        # The start's pressure may be far outside the range of all later ones.
        view = views.view(runs, field, () if name == VELOCITY else choices.times)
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

    return [layer(VELOCITY), layer("pressure")]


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

    return [layer._replace(draw=whole), layer._replace(draw=close)]
