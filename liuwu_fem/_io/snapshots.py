"""Writing what grows as a run goes on: history.csv, the snapshots and their .pvd file."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError
from .._base.parallel import LOG, gathered, only_on_root, together
from .._fem.layout import BULK
from .._fem.serial_mesh import CACHED, NaturalOrder
from .._mesh.mesh_data import sorted_corners
from . import layout, vtk

_LEAST_ROOM = 1024  # bytes
MOST_GATHERED = 3_000_000  # points; above this each rank writes its own piece


class History:
    def __init__(self, path: Path, columns: Sequence[str], last_step: int | None) -> None:
        """Start the file, or cut it back to the row of `last_step` and keep the columns it has."""
        self._path, self._columns = path, list(columns)
        self._size = 0 if last_step is None else self._end_of(last_step)
        with layout.writing(path):
            self._file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
            os.ftruncate(self._file, self._size)
        if last_step is None:
            self._append(",".join(columns) + "\n")

    def warn_of_changes(self, columns: Sequence[str], added: Collection[str]) -> None:
        """Warn if the file's columns differ from the run's. `added` names the user's own."""
        if new := [name for name in added if name not in self._columns]:
            LOG.warning(
                f"a resumed history keeps its columns, so it will not record {', '.join(new)}."
            )
        if gone := [name for name in self._columns if name not in columns]:
            LOG.warning(f"the history's {', '.join(gone)} will be nan from here on.")

    def _end_of(self, step: int) -> int:
        size, start = 0, b"%d," % step
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            for line in file:
                if not size:
                    self._columns = line.decode("utf-8-sig", "replace").strip().split(",")
                size += len(line)
                if line.startswith(start) and line.endswith(b"\n"):
                    return size
        raise InputError(
            f"{self._path} lacks the row of step {step}, at which the checkpoint is. Restore the "
            "file, or start a new run from this one with initial.from."
        )

    def _append(self, line: str) -> None:
        content = line.encode()
        try:
            layout.write_at(self._file, content, self._size)
        except OSError:
            with layout.writing(self._path):
                os.ftruncate(self._file, self._size)
                raise
        self._size += len(content)

    def write(self, row: Mapping[str, float]) -> None:
        self._append(",".join([repr(row.get(name, math.nan)) for name in self._columns]) + "\n")

    def sync(self) -> None:
        with layout.writing(self._path):
            os.fsync(self._file)

    def close(self) -> None:
        os.close(self._file)


class Series:
    """The .pvd file that lists a run's snapshots, which is valid XML at every moment.

    Blank room lies before the closing tags. An entry goes into it without its "<", which makes it
    plain text however much of it arrives, and that one byte then turns it into an element. When the
    room is used up, the file doubles in size, so the mean cost of an entry is constant.
    """

    def __init__(self, path: Path, entries: Sequence[tuple[float, str]]) -> None:
        """Write the file whole, with the time and the file of each snapshot so far."""
        self._path = path
        self._rewrite([vtk.entry(time, file) for time, file in entries])

    def _rewrite(self, lines: list[bytes]) -> None:
        listed = vtk.COLLECTION_START + b"".join(lines)
        room = max(len(listed), _LEAST_ROOM)
        content = listed + b" " * room + b"\n" + vtk.COLLECTION_END
        layout.replace(self._path, content)
        self._lines, self._size = lines, len(content)
        self._place, self._limit = len(listed), len(listed) + room

    def _insert(self, line: bytes) -> bool:
        """Write the line into the blank room if possible, and return whether that was done.

        A line with an entity such as &amp; cannot go there, since half of an entity is not valid
        XML.
        """
        if self._place + len(line) > self._limit or b"&" in line:
            return False
        with layout.writing(self._path), suppress(FileNotFoundError):
            descriptor = os.open(self._path, os.O_WRONLY)
            try:
                if os.fstat(descriptor).st_size == self._size:  # else it is not as it was left
                    layout.write_at(descriptor, line[1:], self._place + 1)
                    layout.write_at(descriptor, line[:1], self._place)
                    return True
            finally:
                os.close(descriptor)
        return False

    def append(self, time: float, file: str) -> None:
        """List one more snapshot. After a failure, the file lists those before it."""
        line = vtk.entry(time, file)
        if self._insert(line):
            self._lines.append(line)
            self._place += len(line)
        else:
            self._rewrite([*self._lines, line])


class SavedMesh(NamedTuple):
    points: Array
    cells: Indices
    sources: Indices  # where each point's value is found
    zones: Indices | None  # of the cells


def _is_inside_out(coordinates: Array, cells: Indices) -> Mask:
    """Which cells have a negative orientation. `coordinates` has a row for each axis."""
    corners = coordinates.take(cells.T, axis=1)
    x, y, z = corners[:, 1:] - corners[:, :1]
    turns = x[0] * y[1] - y[0] * x[1]
    if cells.shape[1] == 4:
        across = (y[0] * z[1] - z[0] * y[1]) * x[2] + (z[0] * x[1] - x[0] * z[1]) * y[2]
        turns = across + turns * z[2]
    return np.asarray(turns < 0)


def _grid(points: Array, cells: Indices, sources: Indices, zones: Indices | None) -> SavedMesh:
    """Make a grid without unused points, and with every cell in positive orientation."""
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    points, numbers = points[used], np.cumsum(used, dtype=np.int32) - 1
    coordinates, result = points.T.copy(), np.empty(cells.shape, dtype=np.int32)
    for start in range(0, len(cells), CACHED):
        part = numbers.take(cells[start : start + CACHED], out=result[start : start + CACHED])
        if cells.shape[1] > 2:
            swap, (first, second) = _is_inside_out(coordinates, part), part.T[:2]
            part[:, 0], part[:, 1] = np.where(swap, second, first), np.where(swap, first, second)
    return SavedMesh(points, result, sources[used], zones)


def _in_order(cells: Indices) -> tuple[Indices, Indices]:
    """Sort the corners of each cell, and then the cells. Also return the order of those."""
    if cells.shape[1] == 1:
        return cells[order := np.argsort(cells[:, 0])], order
    corners = sorted_corners(cells.T)
    pairs = [a.astype(np.int64) << 32 | b for a, b in (corners[-2:], corners[:2])]
    return np.column_stack(corners).take(order := np.lexsort(pairs), axis=0), order


def whole_grids(order: NaturalOrder, sides: Mapping[str, int]) -> dict[str, SavedMesh]:
    """Gather the meshes of the bulk and the wall on rank 0. The other ranks get no cells.

    The result is the same on any number of ranks.
    """
    comm, geometry = order.domain.comm, order.geometry
    ids = geometry.input_global_indices.astype(np.int32)
    points = np.zeros((order.count if comm.rank == 0 else 0, 3))
    points[gathered(comm, ids)] = gathered(comm, geometry.x)
    grids = {}
    for name, side in sides.items():
        if side == BULK and (cells := order.grid_cells()) is not None:
            grids[name] = SavedMesh(points, cells, np.arange(len(points)), None)
            continue
        cells, sorting = _in_order(gathered(comm, ids.take(order.cells(side))))
        zones = None if (own := order.zones(side)) is None else gathered(comm, own)[sorting]
        grids[name] = _grid(points, cells, np.arange(len(points)), zones)
    return grids


class Snapshots:
    def __init__(
        self, comm: MPI.Comm, folder: Path, saved: list[tuple[float, str]], has_wall: bool
    ) -> None:
        """`saved` has the time and the ending of each snapshot that is there already."""
        self._comm, self._folder, self.saved = comm, folder, saved
        self._series = layout.SERIES[: 1 + has_wall]
        self._lists: dict[str, Series] = {}
        self._order: NaturalOrder | None = None

    def _use(self, order: NaturalOrder, sides: Mapping[str, int]) -> None:
        """Prepare the meshes to save, if the order is new."""
        if order is self._order:
            return
        self._order, self._gathered = order, order.count <= MOST_GATHERED
        sides = {name: sides[name] for name in self._series}
        if self._gathered:
            self._grids = whole_grids(order, sides)
            return
        points = order.geometry.x
        dofs = np.zeros(len(points), dtype=int)
        dofs[order.rows] = np.arange(len(order.rows))
        self._grids = {
            n: _grid(points, order.cells(s), dofs, order.zones(s)) for n, s in sides.items()
        }

    def _values(self, order: NaturalOrder, field: Array) -> Array:
        if field.ndim > 1:
            return np.column_stack([self._values(order, part.copy()) for part in field.T])
        if self._gathered:
            return gathered(self._comm, order.to_slice(field))
        return order.to_local(field)

    def write(
        self,
        time: float,
        order: NaturalOrder,
        sides: Mapping[str, int],
        fields: Mapping[str, Mapping[str, Array]],
    ) -> None:
        """Save a snapshot. `fields` has the nodal arrays by their side and then by their name."""
        self._use(order, sides)
        comm, folder = self._comm, self._folder / layout.SNAPSHOTS
        for name in self._series:
            values = {key: self._values(order, field) for key, field in fields[name].items()}
            grid, stem = self._grids[name], f"{name}_{len(self.saved):06d}"
            own = f"{stem}.vtu" if self._gathered else f"{stem}_{comm.rank}.vtu"
            with together(comm):
                if len(grid.cells):
                    data = {key: field[grid.sources] for key, field in values.items()}
                    with layout.writing(folder):
                        folder.mkdir(exist_ok=True)
                    with layout.replacing(folder / own) as file:
                        file.writelines(vtk.grid(grid.points, grid.cells, data, grid.zones))
            if not self._gathered:
                files = comm.gather(own if len(grid.cells) else None)
                with together(comm):
                    if files:
                        content = vtk.pieces([*filter(None, files)], values, grid.zones is not None)
                        layout.replace(folder / f"{stem}.pvtu", content)
        if self._gathered and order.is_grid:  # its cells are large, and quickly made again
            self._order, self._grids = None, {}
        self.saved.append((time, "vtu" if self._gathered else "pvtu"))
        self.publish()

    def _entry(self, name: str, index: int) -> tuple[float, str]:
        time, ending = self.saved[index]
        return time, f"{layout.SNAPSHOTS}/{name}_{index:06d}.{ending}"

    def publish(self) -> None:
        """List the new snapshots in the .pvd files.

        The wall's list is written first, so a reader finds in it every time that the bulk's has.
        """
        count = len(self.saved)

        def update() -> None:
            for name in reversed(self._series):
                if name in self._lists:
                    self._lists[name].append(*self._entry(name, count - 1))
                else:
                    entries = [self._entry(name, index) for index in range(count)]
                    self._lists[name] = Series(self._folder / f"{name}.pvd", entries)

        only_on_root(self._comm, update)
