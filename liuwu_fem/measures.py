"""The numbers that are reported of a run, from the snapshots that `liuwu_fem.load` gives.

`field` names the field to measure. The default is φ, or ψ on a wall, or else the only field.

`level` is the field's value on the interface. The default is midway between the run's wells.
Where a mesh carries none, it is 0 if the field crosses 0, and else the middle of its range.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.spatial import KDTree

from ._arrays import Array, Indices
from ._errors import InputError, brief, choose, number, whole
from ._results import arcs
from ._results.cells import Section, frame_of, plane_axes, section, simplices
from ._results.contents import WELLS, midway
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

_SIMPLICES = ({3}, {5}, {10})  # VTK's numbers for segments, triangles and tetrahedra
_ROUNDING = 1e-13  # as a share of the numbers that are compared
_OVERHANG = 0.25  # of a cell: how far a curved boundary may lie beyond its chords


class _Sample(NamedTuple):
    """One field on a mesh of simplices."""

    grid: Any
    points: Array
    cells: Indices
    name: str
    values: Array
    wells: list[float]


def _grid(mesh: Any) -> Any:
    if not hasattr(mesh, "cast_to_unstructured_grid"):
        raise InputError(f"{brief(mesh)} is no snapshot. Give a run's bulk() or wall().")
    grid = mesh.cast_to_unstructured_grid()
    if grid.n_cells and set(np.unique(grid.celltypes).tolist()) not in _SIMPLICES:
        grid = grid.triangulate()
    if set(np.unique(grid.celltypes).tolist()) not in _SIMPLICES:
        raise InputError("the mesh has no cells of one dimension. Give a run's bulk() or wall().")
    return grid


def _default(names: Sequence[str]) -> str:
    if found := [name for name in ("phi", "psi") if name in names] or names[: len(names) == 1]:
        return found[0]
    if not names:
        raise InputError("the mesh has no field. If the run's are on the wall, give its wall().")
    raise InputError(f"there are several fields: {', '.join(names)}. Choose one with field=.")


def _sample(mesh: Any, field: str | None) -> _Sample:
    grid = _grid(mesh)
    arrays = [name for name, values in grid.point_data.items() if values.ndim == 1]
    fields = [name for name in arrays if name + WELLS in mesh.field_data]
    fields = fields or [name for name in arrays if name.partition("_")[0] != "mu"]
    name = _default(fields) if field is None else choose(field, arrays, "field of this mesh")
    values = np.asarray(grid.point_data[name], dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"{name} is not finite everywhere. Measure an earlier snapshot.")
    wells = np.asarray(mesh.field_data.get(name + WELLS, ())).tolist()
    return _Sample(grid, np.asarray(grid.points, dtype=float), simplices(grid), name, values, wells)


def _level(sample: _Sample, level: float | None) -> float:
    if level is not None:
        return number("level", level)
    if sample.wells:
        return midway(*sample.wells)
    low, high = float(sample.values.min()), float(sample.values.max())
    return 0.0 if low < 0 < high else (low + high) / 2


def _noise(sample: _Sample) -> float:
    return _ROUNDING * float(
        np.abs([sample.values.min(), sample.values.max(), *sample.wells]).max()
    )


def _interface(sample: _Sample, level: float) -> Section:
    """It parts values below the level from values above, by more than rounding."""
    is_crossed = sample.values.min() + _noise(sample) < level < sample.values.max() - _noise(sample)
    return section(sample.cells if is_crossed else sample.cells[:0], sample.values, level)


def _areas(cut: Section, points: Array) -> Array:
    """The size of each simplex of a section; 1 for a point."""
    count, corners = cut.shares.shape
    if corners == 1:
        return np.ones(count)
    numbers = np.arange(count * corners).reshape(count, corners)
    return sizes(cut.at_corners(points).reshape(-1, 3), numbers)


def interface_area(bulk: Any, level: float | None = None, *, field: str | None = None) -> float:
    """The area of the surface φ = level; in 2D, its length."""
    sample = _sample(bulk, field)
    return float(_areas(_interface(sample, _level(sample, level)), sample.points).sum())


def coarsening_length(bulk: Any, level: float | None = None, *, field: str | None = None) -> float:
    """The volume per area of interface: for stripes, their width. Infinite with no interface."""
    sample, area = _sample(bulk, field), interface_area(bulk, level, field=field)
    return float(sizes(sample.points, sample.cells).sum() / area) if area else np.inf


def _require_curve(wall: Any) -> None:
    if simplices(wall).shape[1] != 2:
        raise InputError("this measure is for 2D runs, whose wall is a curve. Give such a wall().")


def wetted_length(wall: Any, level: float | None = None, *, field: str | None = None) -> float:
    """The length of the wall on which ψ > level, in 2D."""
    sample = _sample(wall, field)
    _require_curve(sample.grid)
    ends = sample.values[sample.cells] - _level(sample, level)
    ends[np.abs(ends) <= _noise(sample)] = 0.0
    spans = np.abs(ends).sum(axis=1)
    shares = ends.clip(min=0).sum(axis=1) / np.where(spans > 0, spans, 1)
    return float(sizes(sample.points, sample.cells) @ shares)


def _wall_segments(sample: _Sample, wall: Any) -> Indices:
    """The wall's cells, as pairs of the bulk's nodes."""
    grid, frame = _grid(wall), frame_of(sample.grid)
    _require_curve(grid)
    gaps, nodes = KDTree(frame.points(sample.points)).query(frame.points(grid.points))
    if sample.cells.shape[1] != 3 or gaps.max() > 1e-6:
        raise InputError("that is not a 2D bulk and its wall. Give bulk() and wall() of one run.")
    return np.asarray(nodes[simplices(grid)])


def contact_angle(
    bulk: Any, wall: Any, level: float | None = None, *, field: str | None = None
) -> float:
    """The angle in degrees through the phase with the larger φ, in 2D.

    A circle is fitted to each interface that meets the wall, without the fifth of its height next
    to the wall. Where no circle fits, an ellipse or another conic is tried, and then a circle on
    ever shorter parts at the wall. The result is the mean over the contact points that have a fit.
    """
    sample = _sample(bulk, field)
    level, segments = _level(sample, level), _wall_segments(sample, wall)
    cut = _interface(sample, level)
    edges, first, links = np.unique(
        cut.edges.reshape(-1, 2), axis=0, return_index=True, return_inverse=True
    )
    on_wall = {*map(tuple, segments.tolist()), *map(tuple, segments[:, ::-1].tolist())}
    contacts = [i for i, edge in enumerate(edges.tolist()) if tuple(edge) in on_wall]
    if not contacts:
        raise InputError(
            f"no interface meets the wall at {sample.name} = {level:g}, so there is no contact "
            f"angle. The field spans {sample.values.min():g} to {sample.values.max():g}: check "
            "the level and the snapshot."
        )
    points = frame_of(sample.grid).points(sample.points)
    points = points @ plane_axes(points).T
    places, steps = cut.at_corners(points).reshape(-1, 2)[first], np.diff(points[edges], axis=1)
    lengths = np.linalg.norm(steps[:, 0], axis=1)
    graph = sparse.csr_array((np.ones(len(cut.edges)), links.reshape(-1, 2).T), (len(edges),) * 2)
    angles = []
    for contact in contacts:
        path = depth_first_order(graph, contact, directed=False, return_predecessors=False)
        along, cell = steps[contact, 0] / lengths[contact], float(np.median(lengths[path]))
        if (found := arcs.angle(places[path], along, cell)) is not None:
            angles.append(found)
    if not angles:
        raise InputError(
            "the interfaces at the wall span too few cells, or bend too sharply there, to have an "
            "angle. Use a finer mesh, or a snapshot nearer to equilibrium."
        )
    return float(np.mean(angles))


def _depths(sample: _Sample, normal: Any) -> Array:
    if hasattr(normal, "points"):
        frame = frame_of(sample.grid)
        points = frame.points(sample.points)
        nearest = frame.mesh(_grid(normal)).find_closest_cell(points, return_closest_point=True)[1]
        return np.asarray(frame.size * np.linalg.norm(points - nearest, axis=1))
    if isinstance(normal, str):
        return sample.points[:, "xyz".index(choose(normal, "xyz", "axis"))]
    parts = list(normal) if np.iterable(normal) else []
    vector = np.array([number("each part of normal", part) for part in parts])
    if len(vector) > 3 or not vector.any():
        raise InputError(f"{brief(normal)} is no direction. Give an axis, a vector or a wall.")
    return sample.points[:, : len(vector)] @ (vector / np.linalg.norm(vector))


def profile(
    bulk: Any, normal: Any, count: int = 100, *, field: str | None = None
) -> tuple[Array, Array]:
    """φ averaged parallel to a wall, as `count` positions and the means there.

    `normal` is an axis such as "y" or a vector, for a flat wall: positions are coordinates along
    it. Or it is a wall's mesh, of any shape: positions are distances from it.
    """
    sample = _sample(bulk, field)
    depths = _depths(sample, normal)
    if np.ptp(depths) <= _ROUNDING * np.abs(sample.points).max():
        raise InputError("the mesh has no extent along that direction. Choose another.")
    edges = np.linspace(depths.min(), depths.max(), whole("count", count, 1) + 1)
    positions, means = (edges[1:] + edges[:-1]) / 2, []
    least, most = depths[sample.cells].min(axis=1), depths[sample.cells].max(axis=1)
    for position in positions:
        layer = section(sample.cells[(least <= position) & (position < most)], depths, position)
        areas, values = _areas(layer, sample.points), layer.at_corners(sample.values)
        means.append(areas @ values.mean(axis=1) / areas.sum() if areas.any() else np.nan)
    return positions, np.array(means)


def _different_domains() -> InputError:
    return InputError(
        "the two meshes cover different domains, so they have no distance. Compare two bulks, or "
        "two walls, of one shape and size."
    )


def _is_box(sample: _Sample) -> bool:
    sides = np.sort(np.ptp(sample.points, axis=0))[1 - sample.cells.shape[1] :]
    return bool(abs(sizes(sample.points, sample.cells).sum() - sides.prod()) < 1e-9 * sides.prod())


def _interpolated(source: _Sample, points: Array) -> Array:
    """A field at points, extended linearly to those just beyond the chords of a curved wall."""
    frame = frame_of(source.grid)
    grid, points = frame.mesh(source.grid), frame.points(points)
    holders, nearest = grid.find_closest_cell(points, return_closest_point=True)
    corners, values = np.asarray(grid.points)[source.cells[holders]], source.values
    edges, values = corners[:, 1:] - corners[:, :1], values[source.cells[holders]]
    allowed = _OVERHANG * np.linalg.norm(edges, axis=2).max(axis=1)
    if (np.linalg.norm(points - nearest, axis=1) > allowed).any():
        raise _different_domains()
    shares = np.einsum("pi,pij->pj", points - corners[:, 0], np.linalg.pinv(edges))
    return np.asarray(values[:, 0] + (shares * (values[:, 1:] - values[:, :1])).sum(axis=1))


def _on_finer(coarse: _Sample, fine: _Sample) -> Array:
    if coarse.cells.shape[1] != fine.cells.shape[1]:
        raise _different_domains()
    if np.array_equal(coarse.points, fine.points):
        return coarse.values
    gap = np.abs(np.subtract(coarse.grid.bounds, fine.grid.bounds)).max()
    if gap > 1e-6 * frame_of(fine.grid).size and _is_box(coarse) and _is_box(fine):
        raise _different_domains()  # straight sides leave no room for doubt
    _interpolated(fine, coarse.points)  # each must cover the other
    return _interpolated(coarse, fine.points)


def _last(given: Run | Any, field: str | None) -> _Sample:
    if not isinstance(given, Run):
        return _sample(given, field)
    field = _default(list(given.fields)) if field is None else field
    on_wall = [f.name for f in given.fields.values() if f.on == "wall"]
    is_on_wall = field.removeprefix("mu_") in (*on_wall, "wall")
    return _sample(given.wall() if is_on_wall else given.bulk(), field)


def l2_distance(first: Run | Any, second: Run | Any, *, field: str | None = None) -> float:
    """The L² norm of the difference of φ between two snapshots, or two runs' last.

    On different meshes, the coarser is interpolated at the points of the finer.
    """
    coarse, fine = sorted((_last(first, field), _last(second, field)), key=lambda s: len(s.points))
    values = _on_finer(coarse, fine)
    if coarse.name != fine.name:
        raise InputError(
            f"one has the field {coarse.name} and the other {fine.name}, so they have no distance. "
            "Name one that they share with field=."
        )
    gaps, corners = (fine.values - values)[fine.cells], fine.cells.shape[1]
    squares = ((gaps**2).sum(axis=1) + gaps.sum(axis=1) ** 2) / (corners * (corners + 1))
    return float(np.sqrt(sizes(fine.points, fine.cells) @ squares))
