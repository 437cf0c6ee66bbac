"""A 2D snapshot: a bulk field, a wall field in a band round the bulk, or both."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from scipy.spatial import KDTree

from .._arrays import Array
from .._results.cells import edges, plane_axes, simplices
from .style import EDGES, PALE
from .views import View

# The wall's band, from and to these shares of the domain's size outside it.
_BAND, _LONE_BAND = (0.008, 0.035), (0.008, 0.08)
_LUMINANCE = np.array([0.3, 0.59, 0.11, 0.0])  # of red, green, blue and opacity
_BLANK = ListedColormap(["#eeeeee"])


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


def _draw_edges(axes: Any, bulk: Any, places: Array, view: View, points_per_unit: float) -> None:
    """An edge is pale on a dark colour, and thin if it is short, so that the field still shows."""
    pairs = edges(simplices(bulk))
    ends, is_dark = places[pairs], np.zeros(len(pairs), dtype=bool)
    if view.field.on == "bulk":
        values = np.asarray(bulk.point_data[view.field.name])[pairs].mean(axis=1)
        is_dark = colormaps[view.colours](Normalize(*view.scale)(values)) @ _LUMINANCE < 0.4
    widths = np.clip(
        np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) * points_per_unit / 12, 0.02, 0.35
    )
    for colour, some in ((PALE, is_dark), (EDGES, ~is_dark)):
        lines = LineCollection(list(ends[some]), colors=colour, linewidths=widths[some], alpha=0.7)
        axes.add_collection(lines)


def draw(axes: Any, bulk: Any, wall: Any, view: View, on_wall: str | None, inches: float) -> None:
    """`on_wall` names the field of the band, if there is one. `inches` is the panel's width."""
    basis = plane_axes(np.asarray(bulk.points))
    colours = {"cmap": view.colours, "norm": Normalize(*view.scale), "shading": "gouraud"}
    x, y = (bulk.points @ basis.T).T
    size, shares = max(np.ptp(x), np.ptp(y)), _BAND if view.field.on == "bulk" else _LONE_BAND
    if view.field.on == "bulk":
        axes.tripcolor(x, y, simplices(bulk), bulk.point_data[view.field.name], **colours)
    else:
        axes.tripcolor(x, y, simplices(bulk), np.zeros_like(x), shading="gouraud", cmap=_BLANK)
    if view.shows_mesh:
        _draw_edges(axes, bulk, np.c_[x, y], view, 72 * inches / size)
    if on_wall:
        points, cells, outward = wall.points @ basis.T, simplices(wall), _outward(bulk, wall, basis)
        inner, outer = (points + share * size * outward for share in shares)
        (p, q), n = cells.T, len(points)
        triangles = np.vstack([np.c_[p, q, q + n], np.c_[p, q + n, p + n]])
        values = np.tile(wall.point_data[on_wall], 2)
        axes.tripcolor(*np.vstack([inner, outer]).T, triangles, values, **colours)
        rims = np.concatenate([inner[cells], outer[cells]])
        axes.add_collection(LineCollection(list(rims), colors="#333333", linewidths=0.4))
    pad = (shares[1] + _BAND[1] / 2) * size
    axes.set(xlim=(x.min() - pad, x.max() + pad), ylim=(y.min() - pad, y.max() + pad), aspect=1)
