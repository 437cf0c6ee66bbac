"""One field of a VTK file or of an earlier run, on a mesh of its own."""

import functools
from pathlib import Path

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, choose, number
from ..._base.parallel import largest
from ..._fem.domain import Domain
from ..._fem.serial_mesh import bounding_box
from ..._mesh.location import Locator
from ..._mesh.mesh_data import sizes
from ..._mesh.readers.vtk import declared_size, joined, read_mesh, visible
from .. import vtk
from ..reader import Run
from ..sweep_folder import UNFINISHED
from ..vtk import SYMMETRY, Mesh
from .source import MAX_CELLS, MAX_POINTS, Source, real_values, require_within

_MOST_TIMES = 50  # that a domain may be as wide as its data. Beyond that, the units must differ
# pyvista knows more, and among those is the pickle.
SUFFIXES = (".vtu", ".pvtu", ".vtk", ".vti", ".vtr", ".vts", ".vtp")
_SIMPLICES = (10, 5, 3, 1)  # VTK's numbers for them, from the tetrahedron down


def _box(low: Array, high: Array) -> str:
    return " × ".join(f"[{a:.3g}, {b:.3g}]" for a, b in zip(low, high, strict=True))


class MeshField(Source):
    """A field that is linear in each cell, and takes the nearest value outside its mesh."""

    def __init__(
        self, name: str, points: Array, cells: Indices, values: Array, symmetry: str | None
    ) -> None:
        super().__init__(values, points, cells)
        self._name, self._points, self._cells, self._symmetry = name, points, cells, symmetry
        varying = np.flatnonzero(np.ptp(points, axis=0) > 1e-12 * self.extent())
        self._axes = int(varying.max(initial=0)) + 1  # along any others it is constant

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self._points[:, : self._axes], self._cells)

    def extent(self) -> float:
        return float(np.ptp(self._points, axis=0).max())

    def spacing(self) -> float:
        return float(np.ptp(self._points[self._cells], axis=1).max(axis=1).mean()) or np.inf

    def at(self, points: Array) -> Array:
        corners, weights, _ = self._locator(points[: self._axes].T)
        return np.asarray((self.values[corners] * weights).sum(axis=1).clip(self.low, self.high))

    def fit(self, domain: Domain) -> list[str]:
        if self._symmetry and domain.dimension > self._axes:
            raise InputError(
                f"its run has {self._symmetry} symmetry, and is not turned into a "
                f"{domain.dimension}D body. Give this domain the same symmetry."
            )
        if self._cells.shape[1] <= self._axes:  # a wall, which is meant to reach into the bulk
            return []
        corners, _, gaps = self._locator(domain.mesh.geometry.x[:, : self._axes])
        # The facets of a curved boundary fall short of it by less than their own size.
        gaps[gaps < np.ptp(self._points[corners], axis=1).max(axis=1) / 2] = 0.0
        if not (gap := largest(domain.comm, gaps.max(initial=0))[0]):
            return []
        low, high = (corner[: self._axes] for corner in bounding_box(domain))
        own = self._points[:, : self._axes]
        is_apart = (low > own.max(axis=0)).any() or (high < own.min(axis=0)).any()
        if is_apart or (high - low).max() > _MOST_TIMES * self.extent():
            raise InputError(
                f"its mesh spans {_box(own.min(axis=0), own.max(axis=0))}, which is next to none "
                f"of the domain's {_box(low, high)}. Give the two the same units and origin."
            )
        return [
            f"the domain reaches {gap:.3g} beyond its mesh, and gets the nearest value there. "
            "Check that the two have the same units and origin."
        ]

    def as_vtu(self) -> bytes:
        return b"".join(vtk.grid(self._points, self._cells, {self._name: self.values}))


def _fields(mesh: Mesh) -> dict[str, tuple[str, int | None]]:
    """For each name that may be asked for: the array, and its component if it is a vector."""
    found: dict[str, tuple[str, int | None]] = {}
    for name, array in (*mesh.cell_data.items(), *mesh.point_data.items()):
        if array.ndim == 1 and not name.startswith("vtk"):
            found[name] = name, None
        elif array.ndim == 2 and array.shape[1] <= 3:
            found |= {f"{name}_{'xyz'[i]}": (name, i) for i in range(array.shape[1])}
    return found


def _chosen(field: str | None, names: list[str]) -> str:
    if not names:
        raise InputError("it holds a mesh and no values. Save a field with it.")
    if field is None and len(names) > 1 and "phi" not in names:
        raise InputError(f"it holds {', '.join(names[:30])}. Choose one with field.")
    return choose(field or (names[0] if len(names) == 1 else "phi"), names, "field of it")


def _simplices(mesh: Mesh) -> tuple[Mesh, Indices]:
    """Split a mesh into simplices. Return it, and its cells of the highest dimension."""
    mesh = mesh.cast_to_unstructured_grid()
    if not np.isin(mesh.celltypes, _SIMPLICES).all():
        mesh = mesh.triangulate()
    by_type = mesh.cells_dict
    cells = next((by_type[kind] for kind in _SIMPLICES if kind in by_type), np.empty((0, 1)))
    return mesh, np.asarray(cells, dtype=np.int64)


def _at_nodes(mesh: Mesh, array: str) -> Mesh:
    """Average an array on the cells to the nodes. Facets among the cells have no say in that."""
    mesh = mesh.cast_to_unstructured_grid()
    if mesh.min_cell_dimensionality < (top := mesh.max_cell_dimensionality):
        kinds, first = np.unique(mesh.celltypes, return_index=True)
        dimensions = np.array([mesh.get_cell(i).dimension for i in first])
        mesh = mesh.extract_cells(np.isin(mesh.celltypes, kinds[dimensions == top]))
    if (values := np.array(mesh.cell_data[array])).dtype.kind != "f":
        values = real_values(values)  # VTK would round the mean of whole numbers
    mesh.clear_data()
    mesh.cell_data[array] = values
    return mesh.cell_data_to_point_data()


def _field_of(mesh: Mesh, name: str) -> MeshField:
    require_within(mesh.n_points, MAX_POINTS, "points")
    require_within(mesh.n_cells, MAX_CELLS, "cells")
    array, component = _fields(mesh)[name]
    symmetry = str(mesh.field_data[SYMMETRY][0]) if SYMMETRY in mesh.field_data else None
    mesh, cells = _simplices(mesh if array in mesh.point_data else _at_nodes(mesh, array))
    values = np.asarray(mesh.point_data[array])
    points: Array = real_values(np.asarray(mesh.points))
    if cells.size and not 0 <= cells.min() <= cells.max() < len(points):
        raise InputError("its cells name points that it lacks. Save it again.")
    spans = np.ptp(points[cells], axis=1).max(axis=1) ** (cells.shape[1] - 1)
    if not len(cells := cells[sizes(points, cells) > 1e-7 * spans]):
        raise InputError("it has no cell of any size. Save it again.")
    values = real_values(values if component is None else values[:, component])
    return MeshField(name, points, cells, values, symmetry)


def of_file(path: Path, content: bytes, field: str | None) -> MeshField:
    points, cells = declared_size(content)
    require_within(points, MAX_POINTS, "points")
    require_within(cells, MAX_CELLS, "cells")
    mesh = read_mesh(path)
    if mesh is None or not mesh.n_cells:
        raise InputError("it is damaged, or has no cells. Save it again.")
    require_within(mesh.n_points, MAX_POINTS, "points")
    name = _chosen(field, list(_fields(mesh)))
    is_nodal, mesh = _fields(mesh)[name][0] in mesh.point_data, visible(mesh)
    return _field_of(mesh if is_nodal else joined(mesh, content), name)


def of_run(run: Run, field: str | None, time: float | None) -> MeshField:
    """Read a field from the snapshot that is nearest to the time, or else from the last."""
    index = -1 if time is None else run.index(number("time", time, least=0))
    sides = [run.bulk(index), *([run.wall(index)] if run.has_wall else [])]
    meshes = {name: mesh for mesh in sides for name in _fields(mesh)}
    is_plain = field is None and len(run.fields) == 1
    name = _chosen(next(iter(run.fields)) if is_plain else field, list(meshes))
    result, saved = _field_of(meshes[name], name), run.times[index]
    if time is not None and abs(saved - time) > 1e-6 * time:
        result.notices.append(f"it has no snapshot at t = {time:g}, so that of {saved:g} is used.")
    elif time is None and run.info["status"] in UNFINISHED:
        result.notices.append(f"its run is unfinished, so the snapshot of t = {saved:g} is used.")
    return result
