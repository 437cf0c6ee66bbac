"""The public functions that draw one curve: a column of the history, or a field along a path."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..._base.arrays import Array
from ..._base.errors import InputError, brief, choose, number
from ..._io.reader import Run
from ..._io.vtk import Mesh, confined, frame_of, plane_axes, simplices
from . import flat, intervals, snapshot, views
from .drawing import index_at, require_run
from .snapshot import Line, magnitude, values
from .style import Style, literal

_SAMPLES, _MOST_SAMPLES = 601, 20_001  # along a line. They are odd, so that one is its middle


def _curve(axes: Axes, x: Array, y: Array, labels: tuple[str, str], style: Style) -> Line2D:
    """Draw a curve and return it. Axes that have no labels yet are given these."""
    if not isinstance(axes, Axes):
        raise InputError(f"a curve is drawn on matplotlib's axes, not on {brief(axes)}.")
    across, up = map(literal, labels)
    axes.set(xlabel=axes.get_xlabel() or across, ylabel=axes.get_ylabel() or up)
    return axes.plot(x, y, **style)[0]


def history(axes: Axes, run: Run, column: str = "energy", **style: object) -> Line2D:
    """Draw a column of the history against time, and return the line.

    Args:
        axes: matplotlib's axes.
        run: the run, as `load` gives it.
        column: the name of a column of history.csv.
        style: keywords for matplotlib's `plot`, such as `color` and `label`.
    """
    require_run(run)
    name = choose(column, run.history, f"column in the history of {run.name}")
    labels = run.units.label("time"), run.units.label(name)
    return _curve(axes, run.history["time"], run.history[name], labels, style)


def _points(points: Sequence[Array], size: float) -> list[str]:
    """Format points for a label. Mere rounding is shown as 0, and z only if it is used."""
    table = np.where(np.abs(points) > 1e-12 * size, points, 0.0)
    table = table if table[:, 2].any() else table[:, :2]
    return [f"({', '.join(f'{x:.3g}' for x in point)})" for point in table]


def _pieces(wall: Mesh) -> list[tuple[list[int], Array]]:
    """For each piece of a 2D wall, its nodes in order and the length of wall up to each."""
    points, pieces, start = np.asarray(wall.points), [], 0.0
    for chain in flat.chains(simplices(wall), points):
        steps = np.linalg.norm(np.diff(points[chain], axis=0), axis=1)
        pieces.append((chain, start + np.cumsum([0, *steps])))
        start = pieces[-1][1][-1]
    return pieces


def along_wall(
    axes: Axes, run: Run, name: str | None = None, *, time: float | None = None, **style: object
) -> Line2D:
    """Draw a wall field of a 2D run against the length along the wall, and return the line.

    The pieces of a wall follow one another. A loop starts at its lowest point, and the leftmost
    of those. `axes`, `run` and `style` are as for `history`.

    Args:
        name: a field or a potential on the wall. The default is the first.
        time: the snapshot nearest to this time is drawn. The default is the last.
    """
    index = index_at(run, time)
    if not views.is_flat(run):
        raise InputError(f"the wall of {run.name} is no curve, since the run is not in 2D.")
    field = views.named(run, name, "wall")
    wall = confined(run.wall(index), field.name)
    pieces, at_nodes = _pieces(wall), values(wall, field.name)
    x = np.concatenate([[*lengths, np.nan] for _, lengths in pieces])
    y = np.concatenate([[*at_nodes[chain], np.nan] for chain, _ in pieces])
    (origin,) = _points([wall.points[pieces[0][0][0]]], frame_of(wall.points).size)
    label = f"{run.units.label('length')} along the wall from {origin}"
    if len(pieces) > 1:
        label += ", piece after piece"
    return _curve(axes, x[:-1], y[:-1], (label, views.label([run], field)), style)


def across(run: Run) -> Line:
    """The horizontal line through the middle."""
    mesh = run.bulk(0)
    points, centre = np.asarray(mesh.points), frame_of(mesh.points).centre
    direction = plane_axes(points)[0] if views.is_flat(run) else np.eye(3)[0]
    reach = (points - centre) @ direction
    return centre + reach.min() * direction, centre + reach.max() * direction


def _point(name: str, given: Sequence[float] | Array | float) -> Array:
    coordinates = [number(name, x) for x in np.atleast_1d(np.asarray(given, dtype=object))]
    if not 1 <= len(coordinates) <= 3:
        raise InputError(f"{name} must be a point such as (0, 0.5), not {brief(given)}.")
    return np.append(coordinates, [0.0, 0.0])[:3]


def _sampled(shown: snapshot.Snapshot, name: str, start: Array, end: Array) -> Array:
    """Sample a field along a line, closely enough for the smallest cells. It is NaN outside."""
    some = shown.points[shown.cells[:, :2]]  # one edge of each cell is enough to tell its size
    shortest = np.linalg.norm(some[:, 0] - some[:, 1], axis=1).min()
    count = int(np.clip(2 * np.linalg.norm(end - start) / shortest, _SAMPLES, _MOST_SAMPLES))
    points = np.linspace(start, end, count)
    if shown.dimension == 1:
        x = np.abs(points[:, 0]) if views.symmetry(shown.run) else points[:, 0]
        return intervals.values_at(shown.of_field(name).bulk, name, x)
    return magnitude(shown.of_field(name).sampled(points, [name])[0])


def along_line(
    axes: Axes,
    run: Run,
    name: str | None = None,
    *,
    start: Sequence[float] | Array | None = None,
    end: Sequence[float] | Array | None = None,
    time: float | None = None,
    **style: object,
) -> Line2D:
    """Draw a bulk field against the length along a straight line, and return the curve.

    The curve has gaps where the line is outside the domain. In 1D it is drawn against x. `axes`,
    `run` and `style` are as for `history`.

    Args:
        name: a field or a potential in the bulk. The default is the first.
        start, end: the line's two ends. The default is the horizontal line through the middle.
        time: the snapshot nearest to this time is drawn. The default is the last.
    """
    index, field = index_at(run, time), views.named(run, name, "bulk")
    if start is None and end is None:
        first, last = across(run)
    elif start is None or end is None:
        raise InputError("give both start and end, or neither.")
    else:
        first, last = _point("start", start), _point("end", end)
    if (first == last).all():
        raise InputError("start and end must be two different points.")
    shown = snapshot.at(run, index)
    y = _sampled(shown, field.name, first, last)
    if shown.dimension == 1 and first[0] != last[0]:
        x, label = np.linspace(first[0], last[0], len(y)), intervals.position(run)
    else:
        x = np.linspace(0, np.linalg.norm(last - first), len(y))
        origin, target = _points([first, last], shown.frame.size)
        label = f"{run.units.label('length')} along the line from {origin} to {target}"
    return _curve(axes, x, y, (label, views.label([run], field)), style)
