"""XDMF files, as DOLFINx, the earlier DOLFIN and meshio write them.

The first two give each set of tags a grid of its own, and meshio reads only a file with one grid.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import numpy as np

from .._arrays import Array, Indices
from .._errors import InputError, brief
from .._text import read_bytes
from . import cell_blocks as kinds
from .cell_blocks import DAMAGED, Block, Contents, Kind, require_room
from .copies import Copies
from .limits import most_bytes
from .xdmf_items import RESAVE, Items, not_read, setting, shape_of

_NAMED = {
    "polyvertex": kinds.POINT,
    **dict.fromkeys(["polyline", "edge"], kinds.LINE),
    **dict.fromkeys(["triangle", "tri"], kinds.TRIANGLE),
    **dict.fromkeys(["quadrilateral", "quad"], kinds.QUADRILATERAL),
    **dict.fromkeys(["tetrahedron", "tet"], kinds.TETRAHEDRON),
    **dict.fromkeys(["hexahedron", "hex"], kinds.HEXAHEDRON),
    "wedge": kinds.PRISM,
    "pyramid": kinds.PYRAMID,
}
# In a mixed list: the kind and its number of nodes, which for the first two the list itself gives.
_NUMBERED: dict[int, tuple[Kind, int]] = {
    1: (kinds.POINT, 0),
    2: (kinds.LINE, 0),
    4: (kinds.TRIANGLE, 3),
    5: (kinds.QUADRILATERAL, 4),
    6: (kinds.TETRAHEDRON, 4),
    7: (kinds.PYRAMID, 5),
    8: (kinds.PRISM, 6),
    9: (kinds.HEXAHEDRON, 8),
    34: (kinds.LINE, 3),
    35: (kinds.QUADRILATERAL, 9),
    36: (kinds.TRIANGLE, 6),
    37: (kinds.QUADRILATERAL, 8),
    38: (kinds.TETRAHEDRON, 10),
}
_INCLUDE = "{*}include[@href]"


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, OSError, OverflowError, RecursionError):
        raise InputError(f"it or its HDF5 file{DAMAGED.removeprefix('it')}") from None


def _grids(items: Items, parent: Element) -> Iterator[Element]:
    """Yield the grids that have cells. Of a series in time, only the first counts."""
    if (other := parent.find(_INCLUDE)) is not None:
        raise not_read("a part in another XML file,", other.attrib["href"])
    children = parent.findall("Domain") + parent.findall("Grid")
    for child in children[:1] if setting(parent, "CollectionType") == "temporal" else children:
        child = items.resolved(child)
        if setting(child, "GridType", "Type") == "subset":
            raise not_read("a grid with the GridType", "Subset")
        if child.find("Topology") is not None:
            yield child
        elif child.find("Geometry") is not None and child.find("{*}include") is None:
            raise InputError(f"one of its grids has a Geometry and no Topology. {RESAVE}")
        else:
            yield from _grids(items, child)


def _tags(grid: Element) -> list[Element]:
    """The arrays of a grid that may be tags, since they have one number for each cell."""
    return [
        attribute
        for attribute in grid.findall("Attribute")
        if setting(attribute, "Center") == "cell"
        and setting(attribute, "AttributeType", "Type", default="scalar") == "scalar"
    ]


def copy(path: Path, copies: Copies) -> str:
    with _reading():
        items, is_changed, names = Items(path, math.inf), False, dict[Path, str]()
        leaves = {
            item: items.file_of(item)
            for grid in _grids(items, items.root)
            for part in (*grid.findall("Topology"), *grid.findall("Geometry"), *_tags(grid))
            if not (part.tag == "Geometry" and items.is_elsewhere(part))
            for item in items.leaves(part)
            if setting(item, "Format", default="xml") != "xml"
        }
        for item, (file, place) in leaves.items():
            if file not in names:
                names[file] = copies.add(file, read_bytes(file, most_bytes()))
            is_changed |= (item.text or "").strip() != names[file] + place
            item.text = names[file] + place
    return copies.add(path, tostring(items.root) if is_changed else read_bytes(path, most_bytes()))


def _runs(words: Indices) -> Iterator[tuple[Kind, Indices]]:
    """The cells of a mixed list, in runs of one kind."""
    at = 0
    while at < len(words):
        if int(words[at]) not in _NUMBERED:
            raise InputError("it has cells of a kind that is not read. Mesh it with simplices.")
        kind, size = _NUMBERED[int(words[at])]
        head, size = (1, size) if size else (2, max(int(words[at + 1]), 1))
        count, most = 0, 0
        while count == most:  # it looks ever further, so that short runs stay cheap
            most = 4 * most + 4
            ahead = words[at : at + most * (head + size)]
            rows = ahead[: len(ahead) - len(ahead) % (head + size)].reshape(-1, head + size)
            count = int(np.argmin(np.append((rows[:, :head] == rows[0, :head]).all(1), False)))
        yield kind, rows[:count, head:]
        at += count * (head + size)


def _numbers(items: Items, topology: Element) -> Indices:
    """The list of a topology. Its numbers are whole, though it need not say so."""
    if len(found := items.within(topology)) != 1:
        raise InputError(f"its Topology does not list the cells' nodes in one array. {RESAVE}")
    values = items.values(found[0])
    if not ((np.abs(values) < 2**53) & (values == np.round(values))).all():
        raise InputError(f"the numbers of its cells' nodes are not whole, so {DAMAGED}")
    return values.astype(np.int64)


def _cells(items: Items, topology: Element) -> list[tuple[Kind, Indices]]:
    name = setting(topology, "TopologyType", "Type")
    if name == "mixed":
        runs = list(_runs(_numbers(items, topology).ravel()))
    elif kind := _NAMED.get(name.partition("_")[0]):
        words = _numbers(items, topology)
        if size := name.partition("_")[2] or topology.get("NodesPerElement"):
            words = words.reshape(-1, int(size))
        elif words.ndim != 2 or min(words.shape) == 1 < kind.corners:
            words = words.reshape(-1, kind.corners)
        runs = [(kind, words)]
    else:
        raise InputError(f"its cells are of the kind {brief(name)}. Mesh it with simplices.")
    count = sum(len(rows) for _, rows in runs)
    declared = topology.get("NumberOfElements", str(count))
    if math.prod(map(int, declared.split())) != count:
        raise InputError(f"it declares {declared} cells and lists {count}, so {DAMAGED}")
    order = [int(word) for word in topology.get("Order", "").split()]
    if order and any(order != list(range(rows.shape[1])) for _, rows in runs):
        raise not_read("cells whose nodes have the Order", topology.attrib["Order"])
    first = int(topology.get("BaseOffset", "0"))
    return [(kind, rows - first) for kind, rows in runs]


def _blocks(items: Items, grid: Element) -> Iterator[Block]:
    runs = [run for t in grid.findall("Topology") for run in _cells(items, items.resolved(t))]
    ends, arrays = np.cumsum([len(rows) for _, rows in runs], dtype=int), {}
    for attribute in _tags(grid) if runs else ():
        for values in map(items.values, items.within(attribute)[:1]):
            if values.size == ends[-1]:
                arrays[attribute.get("Name", "")] = np.split(values.ravel(), ends[:-1])
            elif not ends[-1] or values.size % ends[-1]:
                raise InputError(f"an array on its cells has the wrong length, so {DAMAGED}")
    for index, (kind, rows) in enumerate(runs):
        yield Block(kind, rows, {name: parts[index] for name, parts in arrays.items()})


def _points(items: Items, grid: Element, most_nodes: float) -> Array | None:
    """The points of a grid, or None if it has none of its own."""
    if (geometry := grid.find("Geometry")) is None or items.is_elsewhere(geometry):
        return None
    geometry, found = items.resolved(geometry), items.within(geometry)
    axes = setting(geometry, "GeometryType", "Type", default="xyz").upper()
    if axes not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(f"its geometry is of the kind {brief(axes)}. Save it with XY or XYZ.")
    if not found:
        return None
    if len(found) != len(axes.split("_")):
        raise InputError(f"its geometry of the kind {axes} has {len(found)} arrays. {RESAVE}")
    width, shape = len(axes.split("_")[0]), shape_of(found[0])
    if len(shape) > 1 and min(shape) > 1 and shape[-1] != width > 1:
        raise InputError(
            f"its geometry is of the kind {axes}, and has {shape[-1]} numbers for each node. "
            "Correct its GeometryType."
        )
    require_room(math.prod(shape) // width, 0, most_nodes)
    return np.hstack([items.values(item).reshape(-1, width) for item in found])


def read(path: Path, most_nodes: float) -> Contents:
    contents = Contents(None, [])
    with _reading():
        items = Items(path, most_nodes)
        for grid in _grids(items, items.root):
            contents.blocks += _blocks(items, grid)
            points = _points(items, grid, most_nodes)
            if contents.points is None:
                contents.points = points
            elif points is not None and not np.array_equal(points, contents.points, equal_nan=True):
                raise InputError("it holds more than one mesh. Save one of them by itself.")
    return contents
