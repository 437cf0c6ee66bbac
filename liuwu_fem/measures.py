"""The numbers that are reported of a run, from the snapshots that `liuwu_fem.load` gives.

`level` is the value of φ on the interface.
"""

from typing import Any

import numpy as np

from ._arrays import Array
from ._errors import InputError, choose
from ._results.cells import plane_axes, simplices
from ._results.reader import Run
from ._space.mesh_data import sizes

__all__ = [
    "coarsening_length",
    "contact_angle",
    "interface_area",
    "l2_distance",
    "profile",
    "wetted_length",
]


def _cells(mesh: Any) -> tuple[Any, Array]:
    """The mesh as simplices, with their sizes."""
    grid = mesh.cast_to_unstructured_grid()
    if not grid.n_cells:
        return np.empty((0, 1), dtype=int), np.empty(0)
    cells = simplices(grid)
    return cells, sizes(np.asarray(grid.points, dtype=float), cells)


def interface_area(bulk: Any, level: float = 0.0) -> float:
    """The area of the surface φ = level; in 2D, its length."""
    return float(_cells(bulk.contour([level], scalars="phi"))[1].sum())


def coarsening_length(bulk: Any, level: float = 0.0) -> float:
    """The volume per area of interface: for stripes, their width. Infinite with no interface."""
    area = interface_area(bulk, level)
    return float(_cells(bulk)[1].sum() / area) if area else np.inf


def _segments(wall: Any, level: float) -> tuple[Any, Array, Array]:
    cells, lengths = _cells(wall)
    if cells.shape[1] != 2:
        raise InputError("this measure is for 2D runs, whose wall is a curve.")
    return cells, lengths, np.asarray(wall["psi"])[cells] - level


def wetted_length(wall: Any, level: float = 0.0) -> float:
    """The length of the wall on which ψ > level, in 2D."""
    _, lengths, ends = _segments(wall, level)
    return float(
        lengths @ (ends.clip(min=0).sum(axis=1) / np.abs(ends).sum(axis=1).clip(min=1e-300))
    )


def _angle(curve: Array, contact: Array, along: Array) -> float:
    """Where the circle through `curve` meets the wall's tangent; `along` points into φ > level."""
    inward = np.array([-along[1], along[0]])
    s, n = (curve - contact) @ along, (curve - contact) @ inward
    reach = np.hypot(s, n)
    n *= np.sign(n[np.argsort(reach)[: max(3, len(n) // 10)]].sum())
    s, n = s / reach.max(), n / reach.max()
    clear = np.abs(n) > 0.2 * np.abs(n).max()  # near the wall, the diffuse interface bends
    s, n = s[clear], n[clear]
    a, b, c, d = np.linalg.svd(np.stack([s * s + n * n, s, n, np.ones_like(s)], axis=1))[2][-1]
    # The roots of a s² + b s + d are the meetings; at the nearer, the s-slope has the sign of b.
    slope = np.sqrt(max(b * b - 4 * a * d, 0))
    return float(np.degrees(np.arctan2(slope, -c * np.sign(b))))


def contact_angle(bulk: Any, wall: Any, level: float = 0.0) -> float:
    """The angle in degrees through the phase with the larger φ, in 2D.

    A circle is fitted to each interface that meets the wall, without the fifth of its height next
    to the wall. The result is the mean over the contact points.
    """
    cells, _, ends = _segments(wall, level)
    axes = plane_axes(np.asarray(bulk.points))
    (crossed,) = np.nonzero((ends[:, 0] > 0) != (ends[:, 1] > 0))
    if not len(crossed):
        raise InputError("no interface meets the wall, so there is no contact angle.")
    contour = bulk.contour([level], scalars="phi").connectivity()
    points, pieces = contour.points @ axes.T, np.asarray(contour.point_data["RegionId"])
    angles = []
    for (p, q), (at_p, at_q) in zip(
        wall.points[cells[crossed]] @ axes.T, ends[crossed], strict=True
    ):
        contact = p + (q - p) * at_p / (at_p - at_q)
        curve = points[pieces == pieces[np.linalg.norm(points - contact, axis=1).argmin()]]
        if len(curve) >= 8:
            angles.append(
                _angle(curve, contact, (q - p) * np.sign(at_q - at_p) / np.linalg.norm(q - p))
            )
    if not angles:
        raise InputError("the interfaces at the wall span too few cells to have an angle.")
    return float(np.mean(angles))


def profile(bulk: Any, normal: Any, count: int = 100) -> tuple[Array, Array]:
    """φ averaged parallel to a wall, as `count` positions and the means there.

    `normal` is an axis such as "y" or a vector, for a flat wall: positions are coordinates along
    it. Or it is a wall's mesh, of any shape: positions are distances from it.
    """
    mesh = bulk.copy(deep=False)
    if hasattr(normal, "points"):
        nearest = normal.find_closest_cell(mesh.points, return_closest_point=True)[1]
        mesh["depth"] = np.linalg.norm(mesh.points - nearest, axis=1)
    else:
        is_axis = isinstance(normal, str)
        vector = (
            np.eye(3)["xyz".index(choose(normal, "xyz", "axis"))] if is_axis else np.array(normal)
        )
        mesh["depth"] = mesh.points[:, : len(vector)] @ vector / np.linalg.norm(vector)
    edges = np.linspace(mesh["depth"].min(), mesh["depth"].max(), count + 1)
    if edges[0] == edges[-1]:
        raise InputError("the mesh has no extent along that direction. Choose another.")
    positions, means = (edges[1:] + edges[:-1]) / 2, []
    for position in positions:
        layer = mesh.contour([position], scalars="depth")
        cells, areas = _cells(layer)
        means.append(
            areas @ layer["phi"][cells].mean(axis=1) / areas.sum() if len(areas) else np.nan
        )
    return positions, np.array(means)


def _interpolated(coarse: Any, points: Array) -> Array:
    """φ at points, extended linearly to those just beyond the chords of a curved wall."""
    holders, nearest = coarse.find_closest_cell(points, return_closest_point=True)
    corners = simplices(coarse)[holders]
    origins, values = coarse.points[corners[:, 0]], np.asarray(coarse["phi"])[corners]
    edges = coarse.points[corners[:, 1:]] - origins[:, None]
    if np.linalg.norm(points - nearest, axis=1).max() > np.abs(edges).max():
        raise InputError("the two meshes cover different domains, so they have no distance.")
    shares = np.einsum("pi,pij->pj", points - origins, np.linalg.pinv(edges))
    return np.asarray(values[:, 0] + (shares * (values[:, 1:] - values[:, :1])).sum(axis=1))


def l2_distance(first: Run | Any, second: Run | Any) -> float:
    """The L² norm of the difference of φ between two snapshots, or two runs' last.

    On different meshes, the coarser is interpolated at the points of the finer.
    """
    meshes = [given.bulk() if isinstance(given, Run) else given for given in (first, second)]
    coarse, fine = sorted(meshes, key=lambda mesh: mesh.n_points)
    same = np.array_equal(coarse.points, fine.points)
    values = coarse["phi"] if same else _interpolated(coarse, np.asarray(fine.points))
    cells, volumes = _cells(fine)
    gaps, corners = np.asarray(fine["phi"] - values)[cells], cells.shape[1]
    squares = ((gaps**2).sum(axis=1) + gaps.sum(axis=1) ** 2) / (corners * (corners + 1))
    return float(np.sqrt(volumes @ squares))
