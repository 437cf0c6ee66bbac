"""The arrays of an XDMF file, which stand in its text, in binary files or in HDF5 files."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from .._errors import InputError, brief
from .._text import decode, read_bytes
from .cell_blocks import DAMAGED, require_room
from .limits import most_bytes

_LETTERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_DEEPEST = 20
RESAVE = "Save the mesh again with meshio or DOLFINx."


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
        for item in self.within(element) if depth < 3 else ():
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
