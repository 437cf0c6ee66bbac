"""The numbers that are reported of a run, from the snapshots that `liuwu_fem.load` gives.

`field` names the field to measure. The default is φ, or ψ on a wall, or else the only field.

`level` is the field's value on the interface. The default is midway between the run's wells.
Where a mesh carries none, it is 0 if the field crosses 0, and else the middle of its range.

Under a symmetry, areas, volumes, means and norms are those of the body that the mesh stands for.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.spatial import KDTree

from ._arrays import Array, Indices
from ._errors import InputError, brief, choose, number, whole
from ._results import arcs
from ._results.cells import SYMMETRY, Section, edges, frame_of, plane_axes, section, simplices
from ._results.contents import WELLS, midway
from ._results.overlay import Sample, difference
from ._results.reader import Run
from ._space.mesh_data import sizes
from ._space.symmetry import WEIGHTS

__all__ = [
    "coarsening_length",
    "contact_angle",
    "interface_area",
    "l2_distance",
    "profile",
    "wetted_length",
]

_SIMPLICES = ({1}, {3}, {5}, {10})  # VTK's numbers for points, segments, triangles and tetrahedra
_ROUNDING = 1e-13  # as a share of the numbers that are compared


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


def _sample(mesh: Any, field: str | None) -> Sample:
    grid = _grid(mesh)
    arrays = [name for name, values in grid.point_data.items() if values.ndim == 1]
    fields = [name for name in arrays if name + WELLS in mesh.field_data]
    fields = fields or [name for name in arrays if name.partition("_")[0] != "mu"]
    name = _default(fields) if field is None else choose(field, arrays, "field of this mesh")
    values = np.asarray(grid.point_data[name], dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"{name} is not finite everywhere. Measure an earlier snapshot.")
    wells = np.asarray(mesh.field_data.get(name + WELLS, ())).tolist()
    symmetry = str(mesh.field_data[SYMMETRY][0]) if SYMMETRY in mesh.field_data else None
    points = np.asarray(grid.points, dtype=float)
    return Sample(grid, points, simplices(grid), name, values, wells, symmetry)


def _level(sample: Sample, level: float | None) -> float:
    if level is not None:
        return number("level", level)
    if sample.wells:
        return midway(*sample.wells)
    low, high = float(sample.values.min()), float(sample.values.max())
    return 0.0 if low < 0 < high else (low + high) / 2


def _noise(sample: Sample) -> float:
    return _ROUNDING * float(
        np.abs([sample.values.min(), sample.values.max(), *sample.wells]).max()
    )


def _require_extent(sample: Sample) -> None:
    if sample.cells.shape[1] == 1:
        raise InputError("the wall of a 1D run is points, with nothing along it. Give bulk().")


def _interface(sample: Sample, level: float) -> Section:
    """It parts values below the level from values above, by more than rounding."""
    _require_extent(sample)
    is_crossed = sample.values.min() + _noise(sample) < level < sample.values.max() - _noise(sample)
    return section(sample.cells if is_crossed else sample.cells[:0], sample.values, level)


def _integral(sample: Sample, cut: Section, *functions: Array) -> float:
    """Over a section, of the product of some nodal functions. A point counts as 1."""
    numbers = np.arange(cut.shares.size).reshape(cut.shares.shape)
    points, factors = cut.at_corners(sample.points).reshape(-1, 3), map(cut.at_corners, functions)
    return float(WEIGHTS[sample.symmetry].integrals(points, numbers, [*factors]).sum())


def interface_area(bulk: Any, level: float | None = None, *, field: str | None = None) -> float:
    """The area of the surface φ = level. With no symmetry, in 2D a length, and in 1D a count."""
    sample = _sample(bulk, field)
    return _integral(sample, _interface(sample, _level(sample, level)))


def coarsening_length(bulk: Any, level: float | None = None, *, field: str | None = None) -> float:
    """The volume per area of interface: for stripes, their width. Infinite with no interface."""
    sample, area = _sample(bulk, field), interface_area(bulk, level, field=field)
    volume = WEIGHTS[sample.symmetry].integrals(sample.points, sample.cells).sum()
    return float(volume / area) if area else np.inf


def _require_curve(wall: Any) -> None:
    if simplices(wall).shape[1] != 2:
        raise InputError("this measure is for 2D runs, whose wall is a curve. Give such a wall().")


def wetted_length(wall: Any, level: float | None = None, *, field: str | None = None) -> float:
    """The length of the wall on which ψ > level, in 2D.

    Under axial symmetry it is that in the half x ≥ 0: for a droplet, the radius of its base.
    """
    sample = _sample(wall, field)
    _require_curve(sample.grid)
    ends = sample.values[sample.cells] - _level(sample, level)
    ends[np.abs(ends) <= _noise(sample)] = 0.0
    spans = np.abs(ends).sum(axis=1)
    shares = ends.clip(min=0).sum(axis=1) / np.where(spans > 0, spans, 1)
    return float(sizes(sample.points, sample.cells) @ shares)


def _wall_segments(sample: Sample, wall: Any) -> Indices:
    """The wall's cells, as pairs of the bulk's nodes."""
    grid, frame = _grid(wall), frame_of(sample.grid)
    _require_curve(grid)
    gaps, nodes = KDTree(frame.points(sample.points)).query(frame.points(grid.points))
    segments, keys = np.sort(nodes[simplices(grid)], axis=1), [len(sample.points), 1]
    is_own = sample.cells.shape[1] == 3 and gaps.max() <= 1e-6
    if not is_own or not np.isin(segments @ keys, edges(sample.cells) @ keys).all():
        raise InputError(
            "that is not a 2D bulk and its wall. Give bulk() and wall() of one run, at one time."
        )
    return segments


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
    crossed, first, links = np.unique(
        cut.edges.reshape(-1, 2), axis=0, return_index=True, return_inverse=True
    )
    on_wall = {*map(tuple, segments.tolist()), *map(tuple, segments[:, ::-1].tolist())}
    contacts = [i for i, edge in enumerate(crossed.tolist()) if tuple(edge) in on_wall]
    if not contacts:
        raise InputError(
            f"no interface meets the wall at {sample.name} = {level:g}, so there is no contact "
            f"angle. The field spans {sample.values.min():g} to {sample.values.max():g}: check "
            "the level and the snapshot."
        )
    points = frame_of(sample.grid).points(sample.points)
    points = points @ plane_axes(points).T
    places, steps = cut.at_corners(points).reshape(-1, 2)[first], np.diff(points[crossed], axis=1)
    lengths = np.linalg.norm(steps[:, 0], axis=1)
    graph = sparse.csr_array((np.ones(len(cut.edges)), links.reshape(-1, 2).T), (len(crossed),) * 2)
    angles = []
    for contact in contacts:
        path = depth_first_order(graph, contact, directed=False, return_predecessors=False)
        # Each cell counts by its size, or the many small ones at a contact line would prevail.
        cell = float(np.quantile(lengths[path], 0.5, weights=lengths[path], method="inverted_cdf"))
        along = steps[contact, 0] / lengths[contact]
        if (found := arcs.angle(places[path], along, cell)) is not None:
            angles.append(found)
    if not angles:
        raise InputError(
            "the interfaces at the wall span too few cells, or bend too sharply there, to have an "
            "angle. Use a finer mesh, or a snapshot nearer to equilibrium."
        )
    return float(np.mean(angles))


def _depths(sample: Sample, normal: Any) -> Array:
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
    _require_extent(sample)
    depths = _depths(sample, normal)
    if np.ptp(depths) <= _ROUNDING * np.abs(sample.points).max():
        raise InputError("the mesh has no extent along that direction. Choose another.")
    bounds = np.linspace(depths.min(), depths.max(), whole("count", count, 1) + 1)
    positions, means = (bounds[1:] + bounds[:-1]) / 2, []
    least, most = depths[sample.cells].min(axis=1), depths[sample.cells].max(axis=1)
    for position in positions:
        layer = section(sample.cells[(least <= position) & (position < most)], depths, position)
        area = _integral(sample, layer)
        means.append(_integral(sample, layer, sample.values) / area if area else np.nan)
    return positions, np.array(means)


def _last(given: Run | Any, field: str | None) -> Sample:
    if not isinstance(given, Run):
        return _sample(given, field)
    field = _default(list(given.fields)) if field is None else field
    on_wall = [f.name for f in given.fields.values() if f.on == "wall"]
    is_on_wall = field.removeprefix("mu_") in (*on_wall, "wall")
    return _sample(given.wall() if is_on_wall else given.bulk(), field)


def l2_distance(first: Run | Any, second: Run | Any, *, field: str | None = None) -> float:
    """The L² norm of the difference of φ between two snapshots, or two runs' last.

    On different meshes, it is taken on cells as small as the finer one's in each place.
    """
    one, other = _last(first, field), _last(second, field)
    gap = difference(one, other)
    if one.name != other.name:
        raise InputError(
            f"one has the field {one.name} and the other {other.name}, so they have no distance. "
            "Name one that they share with field=."
        )
    squares = WEIGHTS[gap.symmetry].integrals(gap.points, gap.cells, [gap.values[gap.cells]] * 2)
    return float(np.sqrt(squares.sum()))
