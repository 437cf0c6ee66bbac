"""Fields along a line, and along the wall."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from .._arrays import Array, Indices
from .._errors import InputError
from .._results.cells import frame_of, plane_axes, simplices
from .._results.contents import Field
from .._results.reader import Run
from . import intervals, views
from .style import figure, flatten_rounding, literal, spread, stack, tidy

Line = tuple[Array, Array]

_SAMPLES, _MOST_SAMPLES = 601, 20_001


def _chains(cells: Indices, points: Array) -> list[list[int]]:
    """The wall's points in order along each of its pieces; a loop from its lowest left point."""
    places = ((points - points.min(axis=0)) / np.ptp(points, axis=0).max()).round(9)
    neighbours: dict[int, set[int]] = {}
    for a, b in cells.tolist():
        neighbours.setdefault(a, set()).add(b)
        neighbours.setdefault(b, set()).add(a)

    def place(node: int) -> tuple[float, ...]:
        return tuple(places[node, ::-1])

    chains = []
    for start in sorted(neighbours, key=lambda node: (len(neighbours[node]) != 1, place(node))):
        chain = [start]
        while neighbours[chain[-1]]:
            following = min(neighbours[chain[-1]], key=place)
            neighbours[chain[-1]].remove(following)
            neighbours[following].remove(chain[-1])
            chain.append(following)
        if len(chain) > 1:
            chains.append(chain)
    return chains


def _shown(runs: Sequence[Run]) -> list[tuple[Run, int, dict[str, Any]]]:
    """One run at several times, or several runs at their last."""
    if len(runs) > 1:
        return [
            (run, -1, {"label": literal(f"{run.name}, t = {run.times[-1]:.4g}"), "color": f"C{i}"})
            for i, run in enumerate(runs)
        ]
    indices = spread(len(runs[0].times), 7)
    colours = colormaps["viridis"](np.linspace(0.92, 0, len(indices)))
    styles = (
        {"label": f"t = {runs[0].times[i]:.4g}", "color": c}
        for i, c in zip(indices, colours, strict=True)
    )
    return [(runs[0], i, style) for i, style in zip(indices, styles, strict=True)]


def _points(points: Sequence[Array], size: float) -> list[str]:
    """As text, without what is mere rounding in a domain of this size, and with z if it is used."""
    table = np.where(np.abs(points) > 1e-12 * size, points, 0.0)
    table = table if table[:, 2].any() else table[:, :2]
    return [f"({', '.join(f'{x:.3g}' for x in point)})" for point in table]


def _panels(fields: Sequence[Field]) -> tuple[Figure, list[Any]]:
    result = figure(8, max(3.4, 2.0 * len(fields) + 0.6))
    return result, stack(result, len(fields))


def _finish(result: Figure, runs: Sequence[Run], fields: Sequence[Field], label: str) -> Figure:
    for axes, field in zip(result.axes, fields, strict=True):
        flatten_rounding(axes, views.size(views.having(runs, field), field.name))
        tidy(axes, label * (axes is result.axes[-1]), literal(views.symbol(field)))
    lines = {line.get_gid(): line for axes in result.axes for line in axes.lines if line.get_gid()}
    result.legend(handles=list(lines.values()), loc="outside right center", frameon=False)
    return result


def along_wall(runs: Sequence[Run], fields: Sequence[Field]) -> Figure:
    result, grid = _panels(fields)
    for number, (run, index, style) in enumerate(_shown(runs)):
        wall = run.wall(index)
        points = np.asarray(wall.points)
        chains, starts, lengths = _chains(simplices(wall), points), [0.0], []
        for chain in chains:
            steps = np.linalg.norm(np.diff(points[chain], axis=0), axis=1)
            lengths += [*(starts[-1] + np.cumsum([0, *steps])), np.nan]
            starts.append(lengths[-2])
        for axes, field in zip(grid, fields, strict=True):
            if views.having([run], field):
                for start in starts[1:-1]:
                    axes.axvline(start, color="0.7", linestyle=":")
                values = np.concatenate([[*wall[field.name][chain], np.nan] for chain in chains])
                axes.plot(lengths, values, gid=str(number), **style)
    (origin,) = _points([points[chains[0][0]]], frame_of(wall).size)
    label = f"length along the wall from {origin}" + ", piece after piece" * (len(chains) > 1)
    return _finish(result, runs, fields, label)


def _across(run: Run) -> Line:
    """The horizontal line through the middle."""
    mesh = run.bulk(0)
    points, centre = np.asarray(mesh.points), frame_of(mesh).centre
    direction = plane_axes(points)[0] if views.is_flat(run) else np.eye(3)[0]
    reach = (points - centre) @ direction
    return centre + reach.min() * direction, centre + reach.max() * direction


def _sampled(run: Run, index: int, line: Line, names: Sequence[str]) -> tuple[Array, list[Array]]:
    """Lengths along a line, close enough for the smallest cells, and each field there or NaN."""
    import pyvista

    bulk, (start, end) = run.bulk(index), line
    length, nodes = np.linalg.norm(end - start), np.asarray(bulk.points)
    some = simplices(bulk)[:, :2]  # one edge of each cell is enough to tell its size
    shortest = np.linalg.norm(nodes[some[:, 0]] - nodes[some[:, 1]], axis=1).min()
    count = int(np.clip(2 * length / shortest, _SAMPLES, _MOST_SAMPLES))
    lengths, points = np.linspace(0, length, count), np.linspace(start, end, count)
    if views.symmetry(run):
        points[:, 0] = np.abs(points[:, 0])
    if views.dimension(run) == 1:
        return lengths, [intervals.values_at(bulk, name, points[:, 0]) for name in names]
    frame = frame_of(bulk)
    samples = pyvista.PolyData(frame.points(points)).sample(frame.mesh(bulk))
    inside = samples["vtkValidPointMask"] > 0
    return lengths, [np.where(inside, samples.point_data[name], np.nan) for name in names]


def along_line(runs: Sequence[Run], fields: Sequence[Field], line: Line | None) -> Figure:
    (result, grid), (start, end), found = _panels(fields), line or _across(runs[0]), False
    is_along_x = all(views.dimension(run) == 1 for run in runs) and end[0] != start[0]
    for number, (run, index, style) in enumerate(_shown(runs)):
        places, rows = _sampled(run, index, (start, end), [field.name for field in fields])
        places = np.linspace(start[0], end[0], len(places)) if is_along_x else places
        for axes, values in zip(grid, rows, strict=True):
            found |= not np.isnan(values).all()
            axes.plot(places, values, gid=str(number), **style)
    if line and not found:
        raise InputError("--line misses the domain. Give two points within it.")
    ends = _points([start, end], frame_of(runs[0].bulk(0)).size)
    label = "length along the line from {} to {}".format(*ends)
    return _finish(result, runs, fields, intervals.position(runs[0]) if is_along_x else label)
