"""The public functions that draw one snapshot, on matplotlib's axes or on a pyvista plotter."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import cbook, colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..._base.arrays import Array
from ..._base.errors import InputError, brief, choose, number
from ..._io.reader import Run, midway
from . import flat, intervals, snapshot, views
from .scale_bar import add as add_scale_bar
from .snapshot import VELOCITY, Snapshot, values
from .solid import Scene
from .style import EDGES, GREY, literal

if TYPE_CHECKING:
    import pyvista

_BLANK = (0.93, 0.93, 0.93)  # the colour of the bulk where a field does not live
_OF_REGIONS = ("#f2c9a0", "#a9cfe5", "#a8dcc4", "#e6c3d8", "#f3ecaa", "#c9c3e6", "#d0d0d0")
_OF_MEMBRANES = ("#222222", "#b03a00", "#005a8d", "#007556", "#8d3f6b")


def index_at(run: Run, time: float | None) -> int:
    """The number of the snapshot that is nearest to a time, or of the last."""
    require_run(run)
    nearest = run.index(0.0 if time is None else number("time", time))
    return len(run.times) - 1 if time is None else nearest


def require_run(run: object) -> None:
    if not isinstance(run, Run):
        raise InputError(f"run must be a Run, as liuwu_fem.load gives it, not {brief(run)}.")


def _checked_limits(limits: Sequence[float]) -> tuple[float, float]:
    if np.shape(limits) != (2,):
        raise InputError(f"limits must be a pair such as (-1, 1), not {brief(limits)}.")
    low, high = (number("limits", end) for end in limits)
    if not low < high:
        raise InputError(
            f"limits must go from a low value to a higher one, not {low:g} to {high:g}."
        )
    return low, high


def checked_colours(colours: str | Colormap) -> str | Colormap:
    return colours if isinstance(colours, Colormap) else choose(colours, colormaps, "colour map")


def _snapshot(target: object, run: Run, time: float | None) -> Snapshot:
    """The snapshot to draw, if the target can show it."""
    import pyvista

    index = index_at(run, time)
    if isinstance(target, Axes):
        if views.dimension(run) == 3:
            raise InputError(f"{run.name} is in 3D. Draw it on a pyvista.Plotter, not on axes.")
    elif not isinstance(target, pyvista.BasePlotter):
        raise InputError(f"draw on matplotlib's axes or a pyvista plotter, not {brief(target)}.")
    elif views.dimension(run) == 1:
        raise InputError(f"{run.name} is in 1D. Draw it on matplotlib's axes, not on a plotter.")
    return snapshot.at(run, index)


def field(
    target: Axes | pyvista.Plotter,
    run: Run,
    name: str | None = None,
    *,
    time: float | None = None,
    limits: tuple[float, float] | None = None,
    colours: str | Colormap | None = None,
    level: float | None = None,
    mesh: bool = False,
    scale_bar: bool = False,
) -> ScalarMappable:
    """Paint one field of a snapshot.

    Args:
        target: matplotlib's axes for a run in 1D or 2D, or a pyvista plotter for one in 2D or 3D.
        run: the run, as `load` gives it.
        name: a field, a potential such as "mu", "pressure", "velocity" for the speed,
            "displacement" for its length, "stress" for von Mises's, or a component such as
            "stress_xy". The default is the run's first field.
        time: the snapshot nearest to this time is drawn. The default is the last.
        limits: the values at the two ends of the colour scale. The default suits all snapshots.
        colours: a colour map of matplotlib, or its name.
        level: in 3D, the value whose surface is shown. The default is midway between the field's
            wells, and a field that has none is shown cut open.
        mesh: whether to draw the cells' edges.
        scale_bar: whether to draw a 2D run with a scale bar, in place of matplotlib's two axes.

    Returns:
        The colour scale, which `Figure.colorbar` takes.
    """
    shown = _snapshot(target, run, time)
    if scale_bar and not (isinstance(target, Axes) and shown.dimension == 2):
        raise InputError("a scale bar is for a 2D run on matplotlib's axes. Leave it out.")
    usual = views.view([run], painted := views.named(run, name))
    view = usual._replace(
        scale=usual.scale if limits is None else _checked_limits(limits),
        colours=usual.colours if colours is None else checked_colours(colours),
        level=usual.level if level is None else number("level", level),
    )
    part = shown.of_field(painted.name) if painted.on == "bulk" else shown
    on_wall: Array | None
    if painted.on == "wall":
        in_bulk, on_wall = None, values(shown.wall, painted.name)
    else:
        in_bulk, band = values(part.bulk, painted.name), views.trace(run, painted)
        on_wall = band.alpha * values(shown.wall, band.name) if band else None
    scale = view.mappable()
    if not isinstance(target, Axes):
        if part is not shown or (in_bulk is None and painted.parts):
            Scene(target, shown).backdrop(_BLANK)
        Scene(target, part).field(view, in_bulk, on_wall, mesh)
    elif shown.dimension == 1:
        intervals.draw(target, shown, view, on_wall, mesh)
    else:
        low, high = view.scale
        room = flat.LONE_BAND if in_bulk is None else flat.BAND
        if in_bulk is None or part is not shown:
            behind = np.tile(_BLANK, (len(shown.points), 1))
            flat.add_triangles(target, shown.places, shown.cells, behind)
        if in_bulk is not None:
            shares = (in_bulk - low) / (high - low)
            flat.add_shaded(target, part.places, part.cells, shares, scale.cmap)
            behind = scale.cmap(shares)
        if on_wall is None:  # a line would be drawn over the band
            flat.draw_segments(target, shown.places[shown.borders()[0]], GREY, 0.6)
        if on_wall is not None:
            flat.paint_band(target, shown, (on_wall - low) / (high - low), scale.cmap, room)
        if mesh:
            flat.draw_mesh(target, part, behind)
        flat.fit(target, shown, room)
        if scale_bar:
            target.set_axis_off()
            add_scale_bar(target, run.units.get("length"))
    return scale


def mixture(
    target: Axes | pyvista.Plotter,
    run: Run,
    names: Sequence[str] | None = None,
    *,
    time: float | None = None,
    mesh: bool = False,
) -> list[Patch]:
    """Paint several fields at once, each as a phase with a colour of its own.

    A phase's share runs from 0 at its field's lower well to 1 at the upper one. What the phases
    leave over is pale grey. `target`, `run`, `time` and `mesh` are as for `field`.

    Args:
        names: the fields to paint. The default is the bulk fields that can have interfaces, and
            that hardly overlap in the last snapshot.

    Returns:
        A patch for each phase, with its colour and its name, which `legend(handles=...)` takes.
    """
    shown = _snapshot(target, run, time)
    if names is None:
        members = views.found(run, list(run.fields.values()))
    else:
        listed = [names] if isinstance(names, str) else names
        members = [views.named(run, name, "bulk") for name in listed]
    if not members:
        raise InputError(f"no fields of {run.name} are the phases of a mixture. Give their names.")
    phases = views.phases(run, members)
    shares = views.shares(shown.bulk, phases)
    colours = views.blend(shares, phases)
    if not isinstance(target, Axes):
        Scene(target, shown).fill(colours, mesh)
    elif shown.dimension == 1:
        intervals.draw_stacked(target, shown, shares, [phase.colour for phase in phases], mesh)
    else:
        flat.add_triangles(target, shown.places, shown.cells, colours)
        if mesh:
            flat.draw_mesh(target, shown, colours)
        flat.fit(target, shown)
    return [Patch(color=p.colour, label=literal(views.symbol(p.field))) for p in phases]


def regions(
    target: Axes | pyvista.Plotter, run: Run, *, time: float | None = None, mesh: bool = False
) -> list[Artist]:
    """Paint each region in a colour of its own, and in 2D draw the membranes between them.

    `target`, `run`, `time` and `mesh` are as for `field`.

    Returns:
        A patch for each region and a line for each membrane, which `legend(handles=...)` takes.
    """
    shown = _snapshot(target, run, time)
    if not (listed := views.regions(run)):
        raise InputError(f"{run.name} has no regions. Give [region.NAME] in its case.")
    zones = np.unique(shown.zones).tolist()
    colours = dict(zip(zones, itertools.cycle(_OF_REGIONS), strict=False))
    names = {z: " and ".join(n for n, own in listed.items() if z in own) for z in zones}
    key: list[Artist] = [
        Patch(color=colours[z], label=literal(names[z] or "the rest")) for z in zones
    ]
    if isinstance(target, Axes) and shown.dimension == 1:
        intervals.draw_zones(target, shown, colours, mesh)
        return key
    for zone, colour in colours.items():
        part = shown.of_zone(zone)
        paint = np.tile(to_rgb(colour), (len(part.points), 1))
        if not isinstance(target, Axes):
            Scene(target, part).fill(paint, mesh)
            continue
        flat.add_triangles(target, part.places, part.cells, paint)
        if mesh:
            flat.draw_mesh(target, part, paint)
    if isinstance(target, Axes):
        (facets, sides), parts = shown.borders(), run.info["settings"].get("boundary", {})
        flat.draw_segments(target, shown.places[facets], GREY, 0.6)
        membranes = {name: part["between"] for name, part in parts.items() if "between" in part}
        for (name, pair), colour in zip(membranes.items(), itertools.cycle(_OF_MEMBRANES)):
            first, second = (np.isin(sides, listed[choose(n, listed, "region")]) for n in pair)
            is_on = (first & second[:, ::-1]).any(axis=1)
            flat.draw_segments(target, shown.places[facets[is_on]], colour, 2)
            key.append(Line2D([], [], color=colour, linewidth=2, label=literal(name)))
        flat.fit(target, shown)
    return key


def _prepare(axes: Axes, shown: Snapshot) -> None:
    """Fit empty axes to the domain. Any others keep the limits that they have."""
    if axes.get_autoscalex_on() and not axes.has_data():
        flat.fit(axes, shown)


def interface(
    target: Axes | pyvista.Plotter,
    run: Run,
    name: str | None = None,
    *,
    time: float | None = None,
    level: float | None = None,
    **style: object,
) -> None:
    """Draw the curve or the surface on which a bulk field has one value.

    `target`, `run`, `name` and `time` are as for `field`. In 1D it is a line at each crossing.

    Args:
        level: the field's value on the interface. The default is midway between its wells, or
            else the middle of its range.
        style: keywords for matplotlib's `Line2D` or for pyvista's `add_mesh`, such as `color`.
    """
    shown, drawn = _snapshot(target, run, time), views.named(run, name, "bulk")
    middle = midway(*(drawn.wells or views.extent(run, drawn.name, saved_only=True)))
    level = middle if level is None else number("level", level)
    part = shown.of_field(drawn.name)
    at_nodes = values(part.bulk, drawn.name)
    if not isinstance(target, Axes):
        Scene(target, part).level(at_nodes, level, style)
        return
    line = {"color": EDGES, "linewidth": 1.0} | cbook.normalize_kwargs(style, Line2D)
    if shown.dimension == 1:
        intervals.draw_level(target, part, at_nodes, level, line)
    else:
        _prepare(target, shown)
        flat.draw_level(target, part, at_nodes, level, line)


def velocity(
    target: Axes | pyvista.Plotter,
    run: Run,
    *,
    time: float | None = None,
    streamlines: bool = False,
    speed: float | None = None,
    **style: object,
) -> None:
    """Draw a computed or a given velocity, as arrows on a regular grid or as streamlines.

    `target`, `run` and `time` are as for `field`.

    Args:
        streamlines: whether to draw streamlines in place of arrows.
        speed: the scale of the arrows. At this speed, an arrow is a little longer than the
            distance to the next one. The default is the greatest speed in all snapshots, so that
            arrows can be compared between them.
        style: keywords for matplotlib's `quiver` or `streamplot`, or for pyvista's `add_mesh`.
    """
    shown = _snapshot(target, run, time)
    if not views.has_velocity(run) or shown.dimension == 1:
        raise InputError(
            f"{run.name} has no velocity to draw. That needs [flow] or [convection], in 2D or 3D."
        )
    greatest = views.extent(run, VELOCITY)[1] or 1.0
    speed = greatest if speed is None else number("speed", speed, above=0)
    if isinstance(target, Axes):
        _prepare(target, shown)
        (flat.draw_streamlines if streamlines else flat.draw_arrows)(target, shown, speed, style)
    else:
        scene = Scene(target, shown)
        (scene.streamlines if streamlines else scene.arrows)(speed, style)
