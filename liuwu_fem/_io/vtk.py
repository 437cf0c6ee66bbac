"""VTK's XML formats, written directly.

Loading VTK would double a short run's time, and DOLFINx's writers cannot append to a series.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape

import numpy as np

from .._base.arrays import Array, Indices

CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}  # by the number of corners
_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}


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
    points: Array, cells: Indices, fields: Mapping[str, Array]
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
        + '</PointData>\n</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
    ).encode()
    for array in arrays:
        yield array.nbytes.to_bytes(8, "little")
        yield array.ravel().data
    yield b"\n</AppendedData>\n</VTKFile>\n"


def pieces(files: Sequence[str], fields: Mapping[str, Array]) -> bytes:
    """A .pvtu file, for pieces whose point data is like `fields`."""
    return (
        f'{_opening("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
        f"<PPointData{_active(fields)}>\n"
        + "".join(f'<PDataArray type="Float64" {_described(*f)}/>\n' for f in fields.items())
        + "</PPointData>\n"
        + "".join(f'<Piece Source="{file}"/>\n' for file in files)
        + "</PUnstructuredGrid>\n</VTKFile>\n"
    ).encode()


def entry(time: float, file: str) -> bytes:
    """One line of a .pvd file, in ASCII."""
    line = f'<DataSet timestep="{float(time)!r}" part="0" file="{escape(file)}"/>\n'
    return line.encode("ascii", "xmlcharrefreplace")
