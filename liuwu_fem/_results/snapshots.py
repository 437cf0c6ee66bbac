"""The fields at the saved times."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices
from .._parallel import together
from .._space.natural import NaturalOrder
from . import layout, vtk

MOST_GATHERED = 3_000_000  # points; above this each rank writes its own piece
_FIELDS = {"bulk": ("phi", "mu"), "wall": ("psi", "mu_wall")}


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
    def __init__(self, order: NaturalOrder, folder: Path, saved: list[tuple[float, str]]) -> None:
        """`saved` has the time and the ending of each snapshot that is there already."""
        self._order, self._folder, self.saved = order, folder, saved
        domain = order.domain
        self._comm, self._gathered = domain.comm, order.count <= MOST_GATHERED
        self._series = layout.SERIES[: 1 + domain.has_wall]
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
        return self._order.domain._nodes.traced.values(field)[0]

    def write(self, time: float, phi: Array, mu: Array, mu_wall: Array) -> None:
        comm, folder = self._comm, self._folder / layout.SNAPSHOTS
        phi, mu, mu_wall = map(self._values, (phi, mu, mu_wall))
        for name, fields in zip(self._series, [(phi, mu), (phi, mu_wall)], strict=False):
            grid, stem = self._grids[name], f"{name}_{len(self.saved):06d}"
            own = f"{stem}.vtu" if self._gathered else f"{stem}_{comm.rank}.vtu"
            with together(comm):
                if len(grid.cells):
                    data = {n: f[grid.sources] for n, f in zip(_FIELDS[name], fields, strict=True)}
                    with layout.writing(folder):
                        folder.mkdir(exist_ok=True)
                    with layout.replacing(folder / own) as file:
                        file.writelines(vtk.grid(grid.points, grid.cells, data))
            if not self._gathered:
                files = comm.gather(own if len(grid.cells) else None)
                with together(comm):
                    if files:
                        content = vtk.pieces(list(filter(None, files)), _FIELDS[name])
                        layout.replace(folder / f"{stem}.pvtu", content)
        self.saved.append((time, "vtu" if self._gathered else "pvtu"))
        self.publish()

    def publish(self) -> None:
        """List the snapshots. The wall is first, so it has whatever the bulk has."""
        with together(self._comm):
            for name in reversed(self._series) if self._comm.rank == 0 else ():
                entries = [
                    (time, f"{layout.SNAPSHOTS}/{name}_{i:06d}.{ending}")
                    for i, (time, ending) in enumerate(self.saved)
                ]
                layout.replace(self._folder / f"{name}.pvd", vtk.collection(entries))
