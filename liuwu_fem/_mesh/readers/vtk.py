"""VTK files, as VTK itself reads them."""

import logging
import math
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._base.errors import InputError
from ..._base.text import read_bytes
from ..limits import most_bytes
from . import cell_blocks as kinds
from .cell_blocks import DAMAGED, Block, Contents, Copies, require_room

if TYPE_CHECKING:
    import pyvista

_HEAD = 2**16  # bytes in which a file declares its size
_GHOSTS = "vtkGhostType"
_NO_CELL = 1 | 8 | 32  # its marks for a copy, a cell that finer ones replace, and a hidden cell
_CONVERT = """
import sys, pyvista
with pyvista.VtkErrorCatcher(send_to_logging=False) as complaints:
    mesh = pyvista.read(sys.argv[1])
if complaints.events:
    sys.exit(1)
mesh.cast_to_unstructured_grid().save(sys.argv[2])
"""
_KINDS = {  # by VTK's numbers, which differ with the order
    number: kind
    for kind, numbers in {
        kinds.POINT: (1, 2),
        kinds.LINE: (3, 21, 35, 68),
        kinds.TRIANGLE: (5, 22, 34, 69),
        kinds.QUADRILATERAL: (9, 23, 28, 70),
        kinds.TETRAHEDRON: (10, 24, 71),
        kinds.HEXAHEDRON: (11, 12, 25, 29, 72),
        kinds.PRISM: (13, 26, 32, 73),
        kinds.PYRAMID: (14, 27, 74),
    }.items()
    for number in numbers
}


def declared_size(content: bytes) -> tuple[int, int]:
    """The points and the cells that a file's head speaks of, or 0 where it does not."""
    head = content[:_HEAD]
    points = [*map(int, re.findall(rb"(?:NumberOfPoints=[\"']|\nPOINTS)\s*(\d{1,30})", head))]
    cells = [*map(int, re.findall(rb"NumberOfCells=[\"']\s*(\d{1,30})", head))]
    for text in re.findall(rb"(?:WholeExtent=[\"']|\nDIMENSIONS)([-\d ]{5,200})", head):
        ends = [int(word) for word in re.findall(rb"-?\d+", text)]
        sides = [b - a + 1 for a, b in zip(ends[::2], ends[1::2], strict=False)]
        points.append(math.prod(ends if len(ends) == 3 else sides))
    return max(points, default=0), max(cells, default=0)


def _read(path: Path) -> "pyvista.DataSet | None":
    import pyvista

    def is_own(record: logging.LogRecord) -> bool:
        return "pyvista" not in record.pathname

    logging.root.addFilter(is_own)  # it passes VTK's complaints on to that logger
    try:
        with pyvista.vtk_verbosity("off"), warnings.catch_warnings():
            warnings.filterwarnings("error", "The VTK reader", UserWarning)
            return pyvista.read(path)
    except (OSError, ValueError, RuntimeError, UserWarning):
        return None
    finally:
        logging.root.removeFilter(is_own)


def read_mesh(path: Path) -> "pyvista.DataSet | None":
    """Read a mesh. If the file is damaged, of which VTK would only warn, return None.

    The reader of the legacy format may crash on such a file, so it gets a process of its own.
    """
    if path.suffix.lower() != ".vtk":
        return _read(path)
    with tempfile.TemporaryDirectory(prefix="liuwu-") as place:
        converted = Path(place, "mesh.vtu")
        program = [sys.executable, "-P", "-c", _CONVERT, str(path.absolute()), str(converted)]
        done = subprocess.run(program, cwd=place, stdin=subprocess.DEVNULL, capture_output=True)
        return None if done.returncode else _read(converted)


def _require_sound(mesh: "pyvista.UnstructuredGrid") -> None:
    """Refuse cells on which VTK's filters would crash."""
    nodes, offsets = mesh.cell_connectivity, np.asarray(mesh.GetCells().GetOffsetsArray())
    counts = np.diff(offsets)
    if len(counts) != len(mesh.celltypes) or (counts < 0).any() or offsets[-1] != len(nodes):
        raise InputError(DAMAGED)
    for number in np.unique(mesh.celltypes).tolist():
        if number in _KINDS and counts[mesh.celltypes == number].min() < _KINDS[number].corners:
            raise InputError(DAMAGED)
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < mesh.n_points:
        raise InputError("its cells name nodes that it lacks. Save the mesh again.")


def visible(given: "pyvista.DataSet") -> "pyvista.UnstructuredGrid":
    """A mesh without the cells that its file marks as hidden or as copies."""
    marks = np.asarray(given.cell_data.pop(_GHOSTS, np.zeros(1))).astype(int) & _NO_CELL
    if marks.all():
        raise InputError("all of its cells are marked as hidden. Save it again.")
    _require_sound(mesh := given.cast_to_unstructured_grid())
    return mesh.extract_cells(marks == 0) if marks.any() else mesh


def joined(mesh: "pyvista.UnstructuredGrid", content: bytes) -> "pyvista.UnstructuredGrid":
    """If a mesh's file has several pieces, merge the nodes that they share."""
    if len(re.findall(rb"<Piece[\s>]", content)) < 2:
        return mesh
    return mesh.clean(tolerance=0, average_point_data=False, produce_merge_map=False)


def copy(path: Path, copies: Copies) -> str:
    return copies.add(path, read_bytes(path, most_bytes()))


def read(path: Path, most_nodes: float) -> Contents:
    require_room(*declared_size(content := read_bytes(path, most_bytes())), most_nodes)
    if (mesh := read_mesh(path)) is None or not mesh.n_points:
        raise InputError(DAMAGED)
    mesh, blocks = joined(visible(mesh), content), []
    types, nodes = mesh.celltypes, mesh.cell_connectivity
    offsets = np.asarray(mesh.GetCells().GetOffsetsArray())
    counts = np.diff(offsets)
    for number in np.unique(types).tolist():
        if number not in _KINDS:
            raise InputError(
                f"it has cells of VTK's type {number}, such as polygons or pixels. Turn them into "
                "triangles or tetrahedra, as ParaView's filter Tetrahedralize does."
            )
        for count in np.unique(counts[types == number]):
            chosen = (types == number) & (counts == count)
            arrays = {name: np.asarray(array)[chosen] for name, array in mesh.cell_data.items()}
            rows = nodes[offsets[:-1][chosen, None] + np.arange(count)]
            blocks.append(Block(_KINDS[number], rows, arrays))
    return Contents(np.asarray(mesh.points), blocks)
