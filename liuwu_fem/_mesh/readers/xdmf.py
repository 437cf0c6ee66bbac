"""XDMF files, as DOLFINx, the earlier DOLFIN and meshio write them.

DOLFINx and DOLFIN give each set of tags a grid of its own, and meshio reads only one grid.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring, tostring

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, brief
from ..._base.text import decode, read_bytes
from ..limits import most_bytes
from . import cell_blocks as kinds
from .cell_blocks import DAMAGED, Block, Contents, Copies, Kind, require_room

_LETTERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_DEEPEST = 20  # references in a chain, beyond which it is taken for a circle
RESAVE = "Save the mesh again with meshio or DOLFINx."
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


def setting(element: Element, *names: str, default: str = "") -> str:
    """The value of the first of these attributes that an element has, in lower case."""
    return next((element.attrib[n] for n in names if n in element.attrib), default).strip().lower()


def not_read(what: str, value: str) -> InputError:
    return InputError(f"it has {what} {brief(value)}, which is not read. {RESAVE}")


def shape_of(item: Element) -> list[int]:
    if not (shape := [int(word) for word in item.get("Dimensions", "").split()]) or min(shape) < 0:
        raise InputError(f"one of its arrays does not give its Dimensions. {RESAVE}")
    return shape


class Items:
    """An XDMF file's tree, and the values of its DataItems."""

    def __init__(self, path: Path, most_nodes: float) -> None:
        self._folder, self._most_nodes = path.parent, most_nodes
        try:
            self.root = fromstring(decode(read_bytes(path, most_bytes())).lstrip())
        except ParseError as error:
            raise InputError(f"it is no whole XML file ({error}), so {DAMAGED}") from None
        if self.root.tag != "Xdmf":
            raise InputError("it is no XDMF file. Check the path.")

    def resolved(self, element: Element) -> Element:
        """The element that this one refers to, or else itself."""
        for _ in range(_DEEPEST):
            if (place := element.get("Reference")) is None:
                return element
            place = (element.text or "").strip() if place.upper() == "XML" else place
            try:
                found = self.root.find("." + re.sub(r"^/Xdmf(?=/)", "", place))
            except (SyntaxError, TypeError, KeyError):
                found = None
            if found is None or found.tag != element.tag:
                raise InputError(f"its Reference to {brief(place)} cannot be followed. {RESAVE}")
            element = found
        raise InputError(f"its References go round in a circle. {RESAVE}")

    def is_elsewhere(self, geometry: Element) -> bool:
        """Whether a geometry only refers to the nodes of a mesh that this file does not have.

        A file of tags may do so.
        """
        arrays = self.root.findall(".//Geometry/DataItem") + self.root.findall("Domain/DataItem")
        is_reference = "Reference" in geometry.attrib or bool(geometry.findall("*[@Reference]"))
        return is_reference and all("Reference" in item.attrib for item in arrays)

    def within(self, element: Element) -> list[Element]:
        return [self.resolved(item) for item in self.resolved(element).findall("DataItem")]

    def leaves(self, element: Element, depth: int = 0) -> Iterator[Element]:
        """The items that hold the values of an element, in themselves or in a file."""
        if depth < 3:
            for item in self.within(element):
                yield from self.leaves(item, depth + 1) if len(item) else [item]

    def file_of(self, item: Element) -> tuple[Path, str]:
        """The file that has an item's values, and their place in it."""
        name, place = (item.text or "").strip().replace("\\", "/"), ""
        if setting(item, "Format") == "hdf":
            found = re.fullmatch(r"((?:[A-Za-z]:/)?[^:]*):(.*)", name)
            name, place = (found[1], f":{found[2]}") if found else (name, "")
        beside = self._folder / Path(name).name  # a full path is that of the machine that wrote it
        return self._folder / name if (self._folder / name).is_file() else beside, place

    def values(self, item: Element) -> np.ndarray:
        shape = shape_of(item)
        require_room(0, math.prod(shape) // 10, self._most_nodes)
        if (order := setting(item, "Major", default="row")) != "row":
            raise not_read("an array with the Major", order)
        kind = setting(item, "ItemType", "Type", default="uniform")
        if kind == "hyperslab":
            values = self._slab(item)
        elif kind != "uniform":
            raise not_read("an array with the ItemType", item.get("ItemType", kind))
        elif (form := setting(item, "Format", default="xml")) == "xml":
            is_float = _number_type(item)[0] == "f"
            values = np.array((item.text or "").split(), dtype=float if is_float else np.int64)
        elif form in ("binary", "hdf"):
            file, place = self.file_of(item)
            if not file.is_file():
                raise InputError(
                    f"its arrays are in {file}, which does not exist. Copy that file too."
                )
            count = math.prod(shape)
            values = _from_hdf(file, place, count) if form == "hdf" else _raw(file, item, count)
        else:
            raise not_read("an array with the Format", item.get("Format", ""))
        if values.size != math.prod(shape):
            raise InputError(
                f"an array has {values.size:,} values where its Dimensions ask for "
                f"{math.prod(shape):,}, so {DAMAGED}"
            )
        return values.reshape(shape)

    def _slab(self, item: Element) -> np.ndarray:
        """A part of an array, given by its start, its stride and its count along each axis."""
        if len(parts := self.within(item)) != 2 or any(map(len, parts)):
            raise InputError(f"a HyperSlab must hold two plain arrays. {RESAVE}")
        choice, whole = map(self.values, parts)
        if not (np.abs(choice) < 2**53).all() or (choice < 0).any():
            raise InputError(DAMAGED)
        ranges = choice.astype(np.int64).reshape(3, whole.ndim).T.tolist()
        return whole[tuple(slice(a, a + step * count, step) for a, step, count in ranges)]


def _number_type(item: Element) -> str:
    """NumPy's name for the type of an item's values."""
    if (name := setting(item, "DataType", "NumberType", default="float")) not in _LETTERS:
        raise not_read("an array with the NumberType", name)
    return _LETTERS[name] + item.get("Precision", "1" if name.endswith("char") else "4")


def _raw(file: Path, item: Element, count: int) -> np.ndarray:
    if (packing := setting(item, "Compression", default="raw")) != "raw":
        raise not_read("an array with the Compression", packing)
    dtype = np.dtype((">" if setting(item, "Endian") == "big" else "<") + _number_type(item))
    content, start = read_bytes(file, most_bytes()), int(item.get("Seek", "0"))
    if not 0 <= start <= len(content) - count * dtype.itemsize:
        raise InputError(f"{file} is too short for its arrays, so {DAMAGED}")
    return np.frombuffer(content, dtype, count, start)


def _from_hdf(file: Path, place: str, count: int) -> np.ndarray:
    if file.stat().st_size > most_bytes():
        raise InputError(
            f"{file} is over the limit of {most_bytes() / 1e6:.4g} MB. Save the mesh by itself."
        )
    import h5py  # slow to load, and few runs need it

    with h5py.File(file, "r", locking=False) as arrays:
        if not isinstance(array := arrays.get(place[1:]), h5py.Dataset) or array.size != count:
            raise InputError(f"{file} has other arrays than it describes. Save the two again.")
        return np.asarray(array)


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
    if not runs:
        return
    ends, arrays = np.cumsum([len(rows) for _, rows in runs], dtype=int), {}
    for attribute in _tags(grid):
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
