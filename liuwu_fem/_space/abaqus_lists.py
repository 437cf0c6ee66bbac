"""The lists of nodes and elements in an Abaqus input file."""

import re
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices
from .._errors import InputError, brief
from . import cell_blocks as kinds
from .abaqus_deck import REWRITE, Card, in_full
from .cell_blocks import Kind

# The families of elements, each with the kinds that it has by their number of nodes.
_SOLID = {4: kinds.TETRAHEDRON, 10: kinds.TETRAHEDRON, 5: kinds.PYRAMID}
_SOLID |= {6: kinds.PRISM, 15: kinds.PRISM, 8: kinds.HEXAHEDRON, 20: kinds.HEXAHEDRON}
_FLAT = dict.fromkeys([3, 6], kinds.TRIANGLE) | dict.fromkeys([4, 8, 9], kinds.QUADRILATERAL)
_FAMILIES = {
    r"(?:[AD]|EM)?C3D(\d\d?)": _SOLID,
    r"(?:CPS|CPEG?|CG?AX|[AD]CAX|[AD]C2D|D?S|STRI|(?:SF)?M3D|R3D)(\d)": _FLAT,
}
_LINES = r"T[23]D|DC1D|R2D|RB[23]D|RAX|B[23]"


class Elements(NamedTuple):
    """Elements of one kind. Their nodes go by the file's own numbers."""

    kind: Kind
    numbers: Indices
    nodes: Indices


def _unreadable(card: Card, line: str, fault: str) -> InputError:
    return InputError(
        f"the line {brief(line.strip())} of *{card.keyword.upper()} {fault}. Correct it, and check "
        "that the file is not cut short."
    )


def _fields(line: str) -> list[str]:
    """What stands between the commas. A blank field is 0, unless it ends the line."""
    return [field.strip() or "0" for field in line.rstrip(", \t").split(",")]


def rows(card: Card, is_whole: bool = False) -> list[tuple[str, list[float]]]:
    """Each line of a card that is not blank, with its numbers."""
    found = []
    for line in filter(str.strip, card.data.split("\n")):
        try:
            fields = _fields(line.upper().replace("D", "E").replace("_", "?"))
            numbers: list[float] = [*map(int if is_whole else float, fields)]
        except ValueError:
            wanted = "whole numbers" if is_whole else "numbers"
            raise _unreadable(card, line, f"must hold {wanted}, with commas between") from None
        if is_whole and not 0 <= min(numbers) <= max(numbers) < 2**62:
            raise _unreadable(card, line, "has a number that is out of range")
        found.append((line, numbers))
    return found


def nodes_of(card: Card) -> tuple[Indices, Array]:
    """The number and the position of each node. The normal that may follow is of no use to us."""
    if in_full(card.options.get("system", "r"), ["rectangular"]) != "rectangular":
        raise InputError(f"its nodes are not in Cartesian coordinates. {REWRITE}")
    found = rows(card)
    for line, numbers in found:
        if len(numbers) > 7 or not (numbers[0].is_integer() and 0 <= numbers[0] < 2**53):
            raise _unreadable(card, line, "must hold a node's number and its coordinates")
    table = np.array([[*numbers, 0, 0, 0][:4] for _, numbers in found], dtype=float).reshape(-1, 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def shape_of(name: str) -> tuple[Kind, int] | None:
    """The shape of a type of element and its number of nodes, unless it is no cell or facet."""
    for pattern, family in _FAMILIES.items():
        if (found := re.match(pattern, name.upper())) and int(found[1]) in family:
            return family[int(found[1])], int(found[1])
    return None


def elements_of(card: Card) -> Elements:
    name, found = card.required("type").upper(), rows(card, is_whole=True)
    if re.match(_LINES, name):  # meshio gives three nodes to a type that has two
        kind, size = kinds.LINE, max(len(found[0][1]) - 1, 2)
    elif shape := shape_of(name):
        kind, size = shape
    else:
        raise InputError(
            f"its elements of the type {brief(name)} are not read. Save it without them."
        )
    if kind.dimension == 3 and kind != kinds.TETRAHEDRON:
        raise kinds.not_tetrahedra(kind)
    table: list[float] = []
    for index, (line, numbers) in enumerate(found, start=1):
        lacking = size + 1 - len(table) % (size + 1) - len(numbers)
        goes_on = line.rstrip().endswith(",") and index < len(found)
        if lacking < 0 or (lacking and not goes_on):
            raise _unreadable(card, line, f"does not give its element {size} nodes")
        table += numbers
    whole = np.array(table, dtype=np.int64).reshape(-1, size + 1)
    if kind == kinds.LINE:  # a beam's last node may only say how its section is turned
        whole = whole[:, : 3 if re.match("B[23]1", name) else 4]
    return Elements(kind, whole[:, 0], whole[:, 1:])
