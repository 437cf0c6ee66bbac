"""What a measure is given, as plain arrays: a run's snapshot, or a live state."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..._base.arrays import Array, Indices, Mask
from ..._base.errors import InputError, brief, choose, number
from ..._io.reader import WELLS, midway
from ..._io.vtk import CELL_TYPES, PERIODIC, SYMMETRY, ZONE, ZONES, Mesh, living, simplices

if TYPE_CHECKING:  # at run time these would load VTK and start MPI
    import pyvista

    from ..._simulation.state import State

Source: TypeAlias = "pyvista.DataSet | State"
"""What a measure takes. `on_states` turns each state into `Sides` before the measure sees it."""

SAME_VALUE = 1e-13  # as a share of the numbers that are compared


class Sample(NamedTuple):
    """One field on a mesh of simplices."""

    points: Array
    cells: Indices
    name: str
    values: Array
    wells: list[float]
    symmetry: str | None
    periods: Mapping[int, float]  # the length of the domain along each periodic axis


class MeshArrays(NamedTuple):
    """The bulk or the wall at one time.

    Attributes:
        arrays: values at the points, by name. A vector has a row for each point.
        wells: for each of the arrays that is a field, its two wells or none.
        fields: the names from which the default field is chosen.
        periods: the length of the domain along each periodic axis.
        living: for each array that does not live everywhere, the cells in which it does.
    """

    points: Array
    cells: Indices
    arrays: Mapping[str, Array]
    wells: Mapping[str, list[float]]
    fields: Sequence[str]
    symmetry: str | None
    periods: Mapping[int, float]
    living: Mapping[str, Mask]


class Sides(NamedTuple):
    """A state, gathered on one rank."""

    bulk: MeshArrays
    wall: MeshArrays | None


def _is_of_simplices(grid: Mesh) -> bool:
    if not grid.n_cells:
        return False
    kinds = grid.celltypes
    return kinds[0] in CELL_TYPES.values() and bool((kinds == kinds[0]).all())


def _of_mesh(mesh: Mesh) -> MeshArrays:
    if not hasattr(mesh, "cast_to_unstructured_grid"):
        raise InputError(
            f"{brief(mesh)} is no snapshot. Give a run's bulk() or wall(), or a state."
        )
    grid = mesh if hasattr(mesh, "cell_connectivity") else mesh.cast_to_unstructured_grid()
    if grid.n_cells and not _is_of_simplices(grid):
        grid = grid.triangulate()
    if not _is_of_simplices(grid):
        raise InputError("the mesh has no cells of one dimension. Give a run's bulk() or wall().")
    arrays = {name: np.asarray(values) for name, values in grid.point_data.items()}
    notes = {name: np.asarray(values).tolist() for name, values in mesh.field_data.items()}
    wells = {name: notes[name + WELLS] for name in arrays if name + WELLS in notes}
    scalars = [name for name, values in arrays.items() if values.ndim == 1 and name != "pressure"]
    return MeshArrays(
        np.asarray(grid.points, dtype=float),
        simplices(grid),
        arrays,
        wells,
        [*wells] or [name for name in scalars if name.partition("_")[0] != "mu"],
        notes[SYMMETRY][0] if SYMMETRY in notes else None,
        {axis: period for axis, period in enumerate(notes.get(PERIODIC, ())) if period},
        {
            name: living(simplices(grid), values, grid.cell_data.get(ZONE), notes[name + ZONES])
            for name, values in arrays.items()
            if name + ZONES in notes
        },
    )


def arrays_in(given: Source, field: str | None = None, on_wall: bool = False) -> MeshArrays:
    """Turn a source into arrays. A state gives its wall if that is asked for or has the field."""
    if not isinstance(given, Sides):
        return _of_mesh(given)
    bulk, wall = given
    if wall is None:
        if on_wall:
            raise InputError("the domain has no wall. Name one with walls=.")
        return bulk
    if field is not None:
        field = choose(field, {**bulk.arrays, **wall.arrays}, "field of this state")
    is_in_bulk = bool(bulk.fields) if field is None else field in bulk.arrays
    return bulk if is_in_bulk and not on_wall else wall


def default_field(names: Sequence[str]) -> str:
    if len(names) == 1:
        return names[0]
    if found := [name for name in ("phi", "psi") if name in names]:
        return found[0]
    if not names:
        raise InputError("the mesh has no field. If the run's are on the wall, give its wall().")
    raise InputError(f"there are several fields: {', '.join(names)}. Choose one with field=.")


def finite(name: str, values: Array) -> Array:
    if not np.isfinite(values := np.asarray(values, dtype=float)).all():
        raise InputError(f"{name} is not finite everywhere. Measure an earlier snapshot.")
    return values


def sample_in(snapshot: MeshArrays, field: str | None) -> Sample:
    """One scalar field of a snapshot."""
    points, cells, arrays, wells, fields, symmetry, periods, confined = snapshot
    if field is None:
        name = default_field(fields)
    elif arrays[name := choose(field, arrays, "field of this mesh")].ndim > 1:
        raise InputError(
            f"{name} is a vector, and this measure takes a scalar. Store a part of it in the "
            f'snapshot, as in bulk["u"] = bulk["{name}"][:, 0], and measure that.'
        )
    values = arrays[name]
    if name in confined:
        used, corners = np.unique(cells := cells[confined[name]], return_inverse=True)
        points, cells, values = points[used], corners.reshape(cells.shape), values[used]
    values = finite(name, values)
    return Sample(points, cells, name, values, wells.get(name, []), symmetry, periods)


def sample_of(given: Source, field: str | None, on_wall: bool = False) -> Sample:
    return sample_in(arrays_in(given, field, on_wall), field)


def level_of(sample: Sample, level: float | None) -> float:
    """The level that was given, or else the default that `liuwu_fem.measures` describes."""
    if level is not None:
        return number("level", level)
    if sample.wells:
        return midway(*sample.wells)
    low, high = float(sample.values.min()), float(sample.values.max())
    return 0.0 if low < 0 < high else (low + high) / 2


def noise_of(sample: Sample) -> float:
    """The size of the differences in the field that are only rounding."""
    ends = [sample.values.min(), sample.values.max(), *sample.wells]
    return SAME_VALUE * float(np.abs(ends).max())


def require_extent(sample: Sample) -> None:
    if sample.cells.shape[1] == 1:
        raise InputError("the wall of a 1D run is points, with nothing along it. Give bulk().")
