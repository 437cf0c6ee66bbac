"""VTK's formats: writing its XML directly, and reading a snapshot's mesh as plain arrays.

Loading VTK would double a short run's time, and DOLFINx's writers cannot append to a series.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array, Indices, Mask

CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}  # by the number of corners
_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}
if TYPE_CHECKING:
    import pyvista

Mesh: TypeAlias = "pyvista.DataSet"  # in quotes, since VTK is slow to load

ZONE = "zone"  # the cell data that numbers the sets of cells which are in the same regions
ZONES = ".zones"  # in the field data, after the name of an array that does not live everywhere
SYMMETRY = ".symmetry"  # in the field data of a snapshot that has one
PERIODIC = ".periods"  # likewise: the domain's length along x, y and z, or 0 if it is not periodic


def _opening(kind: str) -> str:
    return (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
    )


COLLECTION_START = f"{_opening('Collection')}<Collection>\n".encode()
COLLECTION_END = b"</Collection>\n</VTKFile>\n"


def _active(fields: Iterable[str]) -> str:
    """The XML attribute that makes a viewer show the first field, if there is one."""
    return next((f' Scalars="{escape(name)}"' for name in fields), "")


def _described(name: str, array: np.ndarray) -> str:
    return f'Name="{escape(name)}" NumberOfComponents="{math.prod(array.shape[1:])}"'


def grid(
    points: Array, cells: Indices, fields: Mapping[str, Array], zones: Indices | None = None
) -> Iterator[bytes | memoryview]:
    """The bytes of a .vtu file, with its arrays appended raw."""
    arrays: list[np.ndarray] = []

    def declare(name: str, array: np.ndarray) -> str:
        offset = sum(8 + earlier.nbytes for earlier in arrays)
        arrays.append(np.ascontiguousarray(array, array.dtype.newbyteorder("<")))
        kind = f"{_TYPE_NAMES[array.dtype.kind]}{8 * array.itemsize}"
        return (
            f'<DataArray type="{kind}" {_described(name, array)} '
            f'format="appended" offset="{offset}"/>\n'
        )

    count, corners = cells.shape
    index = np.int32 if cells.size < 2**31 else np.int64
    yield (
        f"{_opening('UnstructuredGrid')}<UnstructuredGrid>\n"
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n'
        f"<Points>\n{declare('Points', points)}</Points>\n<Cells>\n"
        + declare("connectivity", cells.astype(index, copy=False).ravel())
        + declare("offsets", np.arange(corners, cells.size + 1, corners, dtype=index))
        + declare("types", np.full(count, CELL_TYPES[corners], dtype=np.uint8))
        + f"</Cells>\n<PointData{_active(fields)}>\n"
        + "".join(declare(name, values) for name, values in fields.items())
        + "</PointData>\n"
        + ("" if zones is None else f"<CellData>\n{declare(ZONE, zones.astype('i4'))}</CellData>\n")
        + '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
    ).encode()
    for array in arrays:
        yield array.nbytes.to_bytes(8, "little")
        yield array.ravel().data
    yield b"\n</AppendedData>\n</VTKFile>\n"


def pieces(files: Sequence[str], fields: Mapping[str, Array], has_zones: bool = False) -> bytes:
    """A .pvtu file, for pieces whose point data is like `fields`."""
    return (
        f'{_opening("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
        f"<PPointData{_active(fields)}>\n"
        + "".join(f'<PDataArray type="Float64" {_described(*f)}/>\n' for f in fields.items())
        + "</PPointData>\n"
        + (
            f'<PCellData><PDataArray type="Int32" Name="{ZONE}"/></PCellData>\n'
            if has_zones
            else ""
        )
        + "".join(f'<Piece Source="{file}"/>\n' for file in files)
        + "</PUnstructuredGrid>\n</VTKFile>\n"
    ).encode()


def entry(time: float, file: str) -> bytes:
    """One line of a .pvd file, in ASCII."""
    line = f'<DataSet timestep="{float(time)!r}" part="0" file="{escape(file)}"/>\n'
    return line.encode("ascii", "xmlcharrefreplace")


def simplices(mesh: Mesh) -> Indices:
    """The nodes of each cell, for a mesh whose cells are all simplices of one kind."""
    return np.asarray(mesh.cell_connectivity).reshape(mesh.n_cells, -1)


def living(cells: Indices, values: Array, zones: Indices | None, own: Sequence[int]) -> Mask:
    """The cells in which a field lives. It has values at all their nodes, and may name zones."""
    found = np.isfinite(values.reshape(len(values), -1)[:, 0])[cells].all(axis=1)
    return np.asarray(found & np.isin(zones, own) if zones is not None and len(own) else found)


def confined(mesh: Mesh, name: str) -> Mesh:
    """The part of a snapshot's mesh on which one of its arrays lives."""
    if name + ZONES not in mesh.field_data:
        return mesh
    arrays = np.asarray(mesh.point_data[name]), mesh.cell_data.get(ZONE)
    return mesh.extract_cells(living(simplices(mesh), *arrays, mesh.field_data[name + ZONES]))


def as_grid(points: Array, cells: Indices) -> Mesh:
    """Make a pyvista mesh of these simplices."""
    import pyvista

    return pyvista.UnstructuredGrid({CELL_TYPES[cells.shape[1]]: cells}, points)


def edges(cells: Indices) -> Indices:
    """Each edge of some simplices once, as a sorted pair of nodes."""
    corners = np.sort(cells, axis=1).T.astype(np.int64)
    first, second = (corners[ends] for ends in np.triu_indices(cells.shape[1], 1))
    count = int(cells.max(initial=0)) + 1
    return np.column_stack(np.divmod(np.unique(first * count + second), count))


class Frame(NamedTuple):
    """Coordinates in which a mesh has the size 1 and is centred on the origin.

    VTK has absolute tolerances and draws in single precision, so it gets every mesh in its frame.
    """

    centre: Array
    size: float

    def points(self, points: Array) -> Array:
        return (np.asarray(points, dtype=float) - self.centre) / self.size

    def mesh(self, mesh: Mesh) -> Mesh:
        """A copy of a mesh in these coordinates, which shares its cells and its data."""
        result = mesh.cast_to_unstructured_grid().copy(deep=False)
        result.SetPoints(None)
        result.points = self.points(mesh.points)
        return result


def frame_of(points: Array) -> Frame:
    rows = np.array(points.T, dtype=float, order="C")
    low, high = rows.min(axis=1), rows.max(axis=1)
    return Frame((low + high) / 2, float(np.linalg.norm(high - low)))


def plane_axes(points: Array) -> Array:
    """Two orthonormal rows that span a flat mesh's plane: the coordinate axes, where they can."""
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    first, second = np.delete(np.eye(3), np.abs(normal).argmax(), axis=0)
    first -= (first @ normal) * normal
    first /= np.linalg.norm(first)
    second -= (second @ normal) * normal + (second @ first) * first
    return np.array([first, second / np.linalg.norm(second)])


class Section(NamedTuple):
    """A level set, as simplices whose corners lie on the edges of the mesh."""

    edges: Indices  # for each corner of each simplex, the nodes below and above it
    shares: Array  # how far it is from the first towards the second

    def at_corners(self, values: Array) -> Array:
        """Interpolate values at the mesh's nodes to the corners of each simplex."""
        below, above = values[self.edges[..., 0]], values[self.edges[..., 1]]
        shares = self.shares.reshape(self.shares.shape + (1,) * (values.ndim - 1))
        return below + (above - below) * shares

    def in_faces(self, points: Array) -> Array:
        """The ends of the lines in which a section of tetrahedra meets their faces."""
        is_in_face = (self.edges == np.roll(self.edges, 1, axis=1)).any(axis=2)
        corners = self.at_corners(points)
        return np.stack([corners, np.roll(corners, 1, axis=1)], axis=2)[is_in_face]


# By the number of a cell's corners and of those below the level, which are put first.
CUT_EDGES = {
    (2, 1): [[[0, 1]]],
    (3, 1): [[[0, 1], [0, 2]]],
    (3, 2): [[[0, 2], [1, 2]]],
    (4, 1): [[[0, 1], [0, 2], [0, 3]]],
    (4, 2): [[[0, 2], [0, 3], [1, 3]], [[0, 2], [1, 3], [1, 2]]],
    (4, 3): [[[0, 3], [1, 3], [2, 3]]],
}


def below_first(cells: Indices, is_above: Mask) -> Iterator[tuple[int, Indices]]:
    """Yield the cells that a level cuts, grouped by how many of their corners are below it.

    Each group comes with that number, and each cell lists those corners first.
    """
    above = is_above[cells]
    counts = cells.shape[1] - above.sum(axis=1)
    for count in range(1, cells.shape[1]):
        cut = counts == count
        yield count, np.take_along_axis(cells[cut], np.argsort(above[cut], axis=1), axis=1)


def section(cells: Indices, values: Array, level: float) -> Section:
    """The set on which a linear field equals `level`, with no tolerance of any kind."""
    corners, parts = cells.shape[1], []
    for count, ordered in below_first(cells, values > level):
        parts.append(ordered[:, CUT_EDGES[corners, count]].reshape(-1, corners - 1, 2))
    crossed = np.concatenate(parts)
    low, high = values[crossed[..., 0]], values[crossed[..., 1]]
    return Section(crossed, (level - low) / (high - low))
