"""Bifurcation diagrams, and the phase diagram of their events."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, choose
from ..._io import sweep_folder
from ..._io.diagram import Diagram
from ..._io.units import labelled
from . import style

_MARKS = {"fold": "o", "branch": "s", "hopf": "^", "coexistence": "D"}
_NAMES = {"branch": "branch point", "hopf": "Hopf point"}
_NO_MEASURES = ("branch", "step", "time", "dt", "dissipation", "iterations", "nodes", "unstable")
_MOST_PANELS, _MOST_LABELS = 4, 12


def _combinations(diagram: Diagram) -> list[str]:
    """For each row, the values of the keys that vary, as text."""
    rows = zip(*(diagram.table[key] for key in diagram.varied), strict=True)
    shown = ([f"{v:g}" if isinstance(v, float) else v for v in row] for row in rows)
    values = (dict(zip(diagram.varied, row, strict=True)) for row in shown)
    labels = [sweep_folder.label(own, units=diagram.units) for own in values]
    return labels or [""] * len(diagram.table["branch"])


def _curves(diagram: Diagram) -> Iterator[tuple[str, Indices]]:
    """The rows of each branch, with its label. In a phase diagram that names the combination."""
    names = zip(_combinations(diagram), diagram.table["branch"], strict=True)
    for (label, number), rows in itertools.groupby(enumerate(names), lambda own: own[1]):
        yield label or f"branch {number:g}", np.array([i for i, _ in rows])


def _colours(diagram: Diagram) -> dict[str, Any]:
    labels = [*dict.fromkeys(label for label, _ in _curves(diagram))]
    if len(labels) <= 10 and not diagram.varied:
        return {label: f"C{i}" for i, label in enumerate(labels)}
    return dict(
        zip(labels, colormaps[style.SEQUENTIAL](np.linspace(0, 0.9, len(labels))), strict=True)
    )


def _mark(kind: str) -> dict[str, Any]:
    return {"marker": _MARKS[kind], "ls": "", "ms": 5, "mfc": "white", "color": style.EDGES}


def _column(diagram: Diagram, name: str) -> str:
    numbers = [own for own, cells in diagram.table.items() if cells.dtype == float]
    return choose(name, numbers, "column of this diagram")


def _title(diagram: Diagram, column: str) -> str:
    name = sweep_folder.short_names([diagram.key, *diagram.varied]).get(column, column)
    units = diagram.units
    unit = units.product({"time": -1}) if column == "growth" else units.get(column)
    return style.literal(labelled(name, unit))


def branch(
    axes: Axes, diagram: Diagram, column: str = "energy", against: str | None = None, **look: Any
) -> list[Line2D]:
    """Draw a column of a diagram's table, with the unstable parts dashed and the events marked.

    Args:
        axes: matplotlib's axes.
        diagram: what `follow` or `load` has returned.
        column: the column for the vertical axis.
        against: that for the horizontal axis. The default is the number that was followed.
        look: keywords for the lines, such as `color`.
    """
    table, colours, lines = diagram.table, _colours(diagram), list[Line2D]()
    names = _column(diagram, against or diagram.key), _column(diagram, column)
    x, y = (table[name] for name in names)
    for label, rows in _curves(diagram):
        grows = np.maximum(table["unstable"][rows[:-1]], table["unstable"][rows[1:]]) > 0
        for steps in np.split(np.arange(len(grows)), 1 + np.flatnonzero(np.diff(grows))):
            if len(steps):
                own = rows[steps[0] : steps[-1] + 2]
                dashes = {"color": colours[label], "ls": "--" if grows[steps[0]] else "-"}
                lines += axes.plot(x[own], y[own], **dashes | look)
    for i in np.flatnonzero(table["event"] == "coexistence"):
        is_same = table[diagram.key] == table[diagram.key][i]
        axes.plot(x[is_same], y[is_same], ls=":", color=style.GREY)
    for kind in _MARKS:
        axes.plot(x[table["event"] == kind], y[table["event"] == kind], **_mark(kind))
    axes.set(xlabel=_title(diagram, names[0]), ylabel=_title(diagram, names[1]))
    return lines


def _telling(diagram: Diagram) -> list[str]:
    """The columns that best tell the states apart: the user's own, or else the fields' extremes."""
    table = diagram.table
    others = {diagram.key, *diagram.varied, *_NO_MEASURES, "growth", "event"}

    def varies(name: str) -> bool:
        cells = table[name][np.isfinite(table[name])]
        return len(cells) > 0 and np.ptp(cells) > 1e-3 * np.abs(cells).max() > 0

    names = [name for name in table if name not in others and varies(name)]
    built_in = ("energy", "mass_", "supplied_", "inflow_", "outflow_")
    own = [n for n in names if not n.startswith(built_in) and not n.endswith(("_min", "_max"))]
    usual = [n for n in names if n.endswith("_max")][::-1] + [
        n for n in names if n.startswith("mass_")
    ]
    chosen = (own or usual or [n for n in names if n.endswith("_min")])[: _MOST_PANELS - 2]
    return [*chosen, *["energy"] * ("energy" in names), "growth"]


def _bifurcations(diagram: Diagram, columns: Sequence[str], against: str | None) -> Figure:
    figure, panels = style.panel_grid(len(columns), 3.2)
    for axes, column in zip(panels, columns, strict=True):
        branch(axes, diagram, column, against)
        style.tidy(axes, axes.get_xlabel(), axes.get_ylabel())
        style.flatten_rounding(axes)
    keys = [
        Line2D([], [], color=style.EDGES, ls=ls, label=t)
        for ls, t in (("-", "stable"), ("--", "unstable"))
    ]
    kinds = [kind for kind in _MARKS if kind in diagram.table["event"]]
    keys += [Line2D([], [], label=_NAMES.get(kind, kind), **_mark(kind)) for kind in kinds]
    if len(colours := [*_colours(diagram).items()]) > 1:
        shown = (colours[i] for i in style.spread(len(colours), _MOST_LABELS))
        keys += [Line2D([], [], color=colour, label=style.literal(text)) for text, colour in shown]
    figure.set_figwidth(figure.get_figwidth() + 1.4)
    style.add_legend(figure, keys)
    return figure


def _phases(diagram: Diagram, vertical: str) -> Figure:
    """The events against a key that varies. A line joins those of like kind and place in order."""
    table, lines = diagram.table, dict[tuple[object, ...], list[int]]()
    (rows,), combinations = np.nonzero(table["event"] != ""), _combinations(diagram)
    names = [(combinations[i], table["event"][i], table["branch"][i]) for i in rows]
    counts, seen = Counter(names), Counter[object]()
    for i, name in zip(rows, names, strict=True):
        others = (table[key][i] for key in diagram.varied if key != vertical)
        lines.setdefault((*name[1:], seen[name], counts[name], *others), []).append(i)
        seen[name] += 1
    figure, (axes,) = style.panel_grid(1, 4.0)
    heights: Array = table[vertical]
    if heights.dtype != float or not np.isfinite(heights).all():
        heights = np.array(
            [style.literal(f"{v:g}" if isinstance(v, float) else v) for v in heights]
        )
    keys = {}
    for (kind, *_), own in lines.items():
        own.sort(key=lambda i: heights[i] if heights.dtype == float else i)
        look: dict[str, Any] = _mark(str(kind)) | {
            "ls": "-" if kind == "coexistence" else "--",
            "color": f"C{[*_MARKS].index(str(kind))}",
        }
        (keys[kind],) = axes.plot(
            table[diagram.key][own], heights[own], label=_NAMES.get(str(kind), kind), **look
        )
    style.tidy(axes, _title(diagram, diagram.key), _title(diagram, vertical))
    style.add_legend(figure, keys.values())
    return figure


def drawings(
    diagram: Diagram, columns: Sequence[str], against: str | None
) -> dict[str, Callable[[], Figure]]:
    """The figures of a diagram, by the stems of their files."""
    if not diagram.table:
        raise InputError("the diagram has no point yet. Wait for its command, or repeat that.")
    vertical = sweep_folder.spellings(diagram.varied).get(against or "")
    found = {
        "branch": functools.partial(
            _bifurcations, diagram, columns or _telling(diagram), None if vertical else against
        )
    }
    if diagram.varied and diagram.events:
        return found | {
            "phases": functools.partial(_phases, diagram, vertical or diagram.varied[0])
        }
    return {**found}
