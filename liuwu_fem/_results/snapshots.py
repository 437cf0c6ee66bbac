"""The fields at the saved times."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices
from .._parallel import together
from .._space.natural import NaturalOrder
from . import layout, vtk
from .series import Series

MOST_GATHERED = 3_000_000  # points; above this each rank writes its own piece


class _Grid(NamedTuple):
    points: Array
    cells: Indices
    sources: Indices  # where each point's value is found


def _grid(points: Array, cells: Indices, sources: Indices) -> _Grid:
    """Only the points in use, and cells that are not inside out."""
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    points, cells = points[used], (np.cumsum(used, dtype=np.int32) - 1)[cells]
    for part in np.array_split(cells, len(cells) // 200_000 + 1) if cells.shape[1] > 2 else []:
        edges = points[part[:, 1:]] - points[part[:, :1]]
        normals = np.cross(edges[:, 0], edges[:, 1])
        turns = np.einsum("ij,ij->i", normals, edges[:, 2]) if part.shape[1] == 4 else normals[:, 2]
        part[turns < 0, :2] = part[turns < 0, 1::-1]
    return _Grid(points, cells, sources[used])


class Snapshots:
    def __init__(
        self, order: NaturalOrder, folder: Path, saved: list[tuple[float, str]], has_wall: bool
    ) -> None:
        """`saved` has the time and the ending of each snapshot that is there already."""
        self._order, self._folder, self.saved = order, folder, saved
        domain = order.domain
        self._comm, self._gathered = domain.comm, order.count <= MOST_GATHERED
        self._series = layout.SERIES[: 1 + has_wall]
        self._lists: dict[str, Series] = {}
        self._grids = self._whole_grids() if self._gathered else self._own_grids()

    def _gather(self, array: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.gather(array) or [array[:0]])

    def _whole_grids(self) -> dict[str, _Grid]:
        order, geometry = self._order, self._order.domain.mesh.geometry
        ids = geometry.input_global_indices.astype(np.int32)
        points = np.zeros((order.count if self._comm.rank == 0 else 0, 3))
        points[self._gather(ids)] = self._gather(geometry.x)
        grids = {}
        for name in self._series:
            cells = np.sort(self._gather(ids[order.cells(name == "wall")]), axis=1)
            grids[name] = _grid(points, cells[np.lexsort(cells.T[::-1])], np.arange(len(points)))
        return grids

    def _own_grids(self) -> dict[str, _Grid]:
        points = self._order.domain.mesh.geometry.x
        dofs = np.zeros(len(points), dtype=int)
        dofs[self._order.rows] = np.arange(len(self._order.rows))
        return {
            name: _grid(points, self._order.cells(name == "wall"), dofs) for name in self._series
        }

    def _values(self, field: Array) -> Array:
        if self._gathered:
            return self._gather(self._order.to_slice(field))
        return self._order.to_local(field)

    def write(self, time: float, fields: Mapping[str, Mapping[str, Array]]) -> None:
        """`fields` has, for the bulk and for the wall, values at the nodes by name."""
        comm, folder = self._comm, self._folder / layout.SNAPSHOTS
        for name in self._series:
            values = {key: self._values(field) for key, field in fields[name].items()}
            grid, stem = self._grids[name], f"{name}_{len(self.saved):06d}"
            own = f"{stem}.vtu" if self._gathered else f"{stem}_{comm.rank}.vtu"
            with together(comm):
                if len(grid.cells):
                    data = {key: field[grid.sources] for key, field in values.items()}
                    with layout.writing(folder):
                        folder.mkdir(exist_ok=True)
                    with layout.replacing(folder / own) as file:
                        file.writelines(vtk.grid(grid.points, grid.cells, data))
            if not self._gathered:
                files = comm.gather(own if len(grid.cells) else None)
                with together(comm):
                    if files:
                        content = vtk.pieces(list(filter(None, files)), list(values))
                        layout.replace(folder / f"{stem}.pvtu", content)
        self.saved.append((time, "vtu" if self._gathered else "pvtu"))
        self.publish()

    def _entry(self, name: str, index: int) -> tuple[float, str]:
        time, ending = self.saved[index]
        return time, f"{layout.SNAPSHOTS}/{name}_{index:06d}.{ending}"

    def publish(self) -> None:
        """List the new snapshots. The wall is first, so it has whatever the bulk has."""
        count = len(self.saved)
        with together(self._comm):
            for name in reversed(self._series) if self._comm.rank == 0 else ():
                if name in self._lists:
                    self._lists[name].append(*self._entry(name, count - 1))
                else:
                    entries = [self._entry(name, index) for index in range(count)]
                    self._lists[name] = Series(self._folder / f"{name}.pvd", entries)
