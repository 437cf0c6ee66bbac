"""Line plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .._arrays import Array, Indices
from .._errors import InputError
from .._results.cells import plane_axes, simplices
from .._results.reader import Run
from .style import figure, literal, spread, tidy

Line = tuple[Array, Array]


def _starts_quickly(run: Run) -> bool:
    """Whether much of what happens does so in the first fiftieth of the run."""
    time, energy = run.history["time"], run.history["energy"]
    early = time < time[-1] / 50
    return bool(early.sum() > 3 and np.ptp(energy[early]) > np.ptp(energy) / 3)


def _against_time(runs: Sequence[Run], panels: Mapping[str, Any], log: bool = False) -> Figure:
    """A panel for each titled function of a history."""
    result, log_time = figure(max(3.9 * len(panels), 6), 3.2), any(map(_starts_quickly, runs))
    rows = slice(int(log or log_time), None)  # 0 has no place on a log scale
    grid = result.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, values) in zip(grid, panels.items(), strict=True):
        for run in runs:
            time = run.history["time"][rows]
            marker = "o" if len(time) == 1 else ""
            axes.plot(time, values(run.history)[rows], marker=marker, label=literal(run.name))
        low, high = axes.dataLim.intervaly
        if log and high > 0:
            axes.set_yscale("log")
        elif 0 <= high - low < 1e-9 * (size := max(abs(low), abs(high), 1e-3)):
            axes.set_ylim(low - 0.05 * size, high + 0.05 * size)  # rounding is no trend
        axes.set_xscale("log" if log_time else "linear")
        tidy(axes, "time", title)
    if len(runs) > 1:
        result.legend(handles=list(grid[0].lines), loc="outside right center", frameon=False)
    return result


def _by_side(runs: Sequence[Run], quantity: str) -> Figure:
    bulk, wall = f"{quantity}_bulk", f"{quantity}_wall"
    panels = {f"total {quantity}": lambda history: history[bulk] + history[wall]}
    if any(run.has_wall for run in runs):
        panels |= {f"bulk {quantity}": lambda h: h[bulk], f"wall {quantity}": lambda h: h[wall]}
    return _against_time(runs, panels)


def energy(runs: Sequence[Run]) -> Figure:
    return _by_side(runs, "energy")


def mass(runs: Sequence[Run]) -> Figure:
    return _by_side(runs, "mass")


def steps(runs: Sequence[Run]) -> Figure:
    return _against_time(runs, {"step size": lambda history: history["dt"]}, log=True)


def _chains(cells: Indices, points: Array) -> list[list[int]]:
    """The wall's points in order along each of its pieces; a loop from its lowest left point."""
    neighbours: dict[int, set[int]] = {}
    for a, b in cells.tolist():
        neighbours.setdefault(a, set()).add(b)
        neighbours.setdefault(b, set()).add(a)

    def place(node: int) -> tuple[float, ...]:
        return tuple(points[node, ::-1].round(12))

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
        return [(r, -1, {"label": literal(f"{r.name}, t = {r.times[-1]:.4g}")}) for r in runs]
    indices = spread(len(runs[0].times), 7)
    colours = colormaps["viridis"](np.linspace(0.92, 0, len(indices)))
    styles = (
        {"label": f"t = {runs[0].times[i]:.4g}", "color": c}
        for i, c in zip(indices, colours, strict=True)
    )
    return [(runs[0], i, style) for i, style in zip(indices, styles, strict=True)]


def _point(point: Array) -> str:
    return f"({', '.join(f'{x:.3g}' for x in point.round(12) + 0.0)})"


def along_wall(runs: Sequence[Run]) -> Figure:
    result = figure(8, 3.4)
    axes = result.subplots()
    for run, index, style in _shown(runs):
        wall = run.wall(index)
        points, start = np.asarray(wall.points), 0.0
        chains, lengths, values = _chains(simplices(wall), points), [], []
        for chain in chains:
            arc = start + np.cumsum([0, *np.linalg.norm(np.diff(points[chain], axis=0), axis=1)])
            lengths += [*arc, np.nan]
            values += [*wall["psi"][chain], np.nan]
            if start:
                axes.axvline(start, color="0.7", linestyle=":")
            start = arc[-1]
        axes.plot(lengths, values, **style)
    origin = _point(points[chains[0][0], : 3 if points[:, 2].any() else 2])
    tidy(
        axes,
        f"length along the wall from {origin}" + ", piece after piece" * (len(chains) > 1),
        "ψ",
    )
    result.legend(loc="outside right center", frameon=False)
    return result


def along_line(runs: Sequence[Run], line: Line | None) -> Figure:
    """The default line is the horizontal one through the middle."""
    result = figure(8, 3.4)
    axes = result.subplots()
    if line is None:
        first = runs[0].bulk(0)
        is_flat = runs[0].info["mesh"]["dimension"] == 2
        direction = plane_axes(np.asarray(first.points))[0] if is_flat else np.eye(3)[0]
        centre = np.array(first.center)
        reach = (first.points - centre) @ direction
        ends = centre + reach.min() * direction, centre + reach.max() * direction
    else:
        ends = line
    found = False
    for run, index, style in _shown(runs):
        samples = run.bulk(index).sample_over_line(*ends, resolution=600)
        inside = samples["vtkValidPointMask"] > 0
        found |= inside.any()
        axes.plot(samples["Distance"], np.where(inside, samples["phi"], np.nan), **style)
    if line and not found:
        raise InputError("--line misses the domain. Give two points within it.")
    width = 3 if ends[0][2] or ends[1][2] else 2
    tidy(
        axes,
        f"length along the line from {_point(ends[0][:width])} to {_point(ends[1][:width])}",
        "φ",
    )
    result.legend(loc="outside right center", frameon=False)
    return result


def convergence_figure(label: str, sizes: Sequence[float], errors: Mapping[str, Array]) -> Figure:
    result = figure(9, 4)
    titles, names = (
        ("at the end", "maximum over time"),
        ("φ in L²", "φ in H¹", "ψ in L²", "ψ in H¹"),
    )
    for axes, title, table in zip(result.subplots(1, 2), titles, errors.values(), strict=True):
        for name, column in zip(names, table.T, strict=False):
            if (column > 0).all():
                slope = np.polyfit(np.log(sizes), np.log(column), 1)[0]
                axes.loglog(sizes, column, "o-", label=f"{name}: slope {slope:.2f}")
        tidy(axes, label, f"error, {title}")
        axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        axes.xaxis.set_minor_formatter(NullFormatter())
        if axes.lines:
            axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return result
