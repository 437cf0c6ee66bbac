"""The syntax of an Abaqus input file: its keywords, and its lists of nodes and elements."""

import difflib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, brief
from ..._base.text import decode, read_bytes
from ..limits import most_bytes
from . import cell_blocks as kinds
from .cell_blocks import Kind

REWRITE = "Have Abaqus/CAE write the mesh out, as one part."
_MOST_FILES = 1000  # included ones, so that repeated includes cannot grow exponentially
_COMMENT = re.compile(r"(?m)^[ \t]*\*\*.*\n?")
_KEYWORD = re.compile(
    r"(?m)^[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[^\n*]*=|[ \t]*(?i:gen)\w*[ \t]*$))*[^\n]*)\n?"
)
_SET = "generate instance internal unsorted"
# The keywords that are read, each with the options that are read or that leave the mesh alone.
_OPTIONS = {
    "node": "nset system input",
    "element": "type elset input",
    "nset": f"nset elset {_SET}",
    "elset": f"elset {_SET}",
    "surface": "name type combine internal trim property definition filletradius maxratio "
    "nooffset nothick scalethick regiontype",
    "include": "input",
    "part": "name",
    "instance": "name part",
    "assembly": "name",
    **dict.fromkeys(["endpart", "endinstance", "endassembly"], ""),
}
# These make, move or join nodes or elements. All others leave the mesh as it is.
_REFUSED = ["ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "import", "imperfection"]
_REFUSED += ["adjust", "tie", "symmetricmodelgeneration", "parametershapevariation"]
# The families of elements, each with the kinds that it has by their number of nodes.
_SOLID = {4: kinds.TETRAHEDRON, 10: kinds.TETRAHEDRON, 5: kinds.PYRAMID}
_SOLID |= {6: kinds.PRISM, 15: kinds.PRISM, 8: kinds.HEXAHEDRON, 20: kinds.HEXAHEDRON}
_FLAT = dict.fromkeys([3, 6], kinds.TRIANGLE) | dict.fromkeys([4, 8, 9], kinds.QUADRILATERAL)
_FAMILIES = {
    r"(?:[AD]|EM)?C3D(\d\d?)": _SOLID,
    r"(?:CPS|CPEG?|CG?AX|[AD]CAX|[AD]C2D|D?S|STRI|(?:SF)?M3D|R3D)(\d)": _FLAT,
}
_LINES = r"T[23]D|DC1D|R2D|RB[23]D|RAX|B[23]"


class Card(NamedTuple):
    """A keyword and its options' names, in full, in lower case and with no spaces, and its data."""

    keyword: str
    options: dict[str, str]
    data: str

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise InputError(f"a *{self.keyword.upper()} lacks {option.upper()}=. Add that.")
        return self.options[option]


def in_full(word: str, known: Iterable[str]) -> str:
    """The name that a word is short for, or else the word. Abaqus lets any name be shortened."""
    word = "".join(word.split()).lower()
    found = [name for name in known if word and name.startswith(word)]
    if len(found) > 1 and word not in found:
        options = " or ".join(found).upper()
        raise InputError(f"{word.upper()!r} may be short for {options}. Write it in full.")
    return found[0] if len(found) == 1 else word


def words(line: str) -> list[str]:
    """What stands between the commas, without quotes."""
    found = (word.replace('"', "").strip() for word in re.findall(r'(?:"[^"]*"|[^,\n])+', line))
    return [word for word in found if word]


def _card(line: str, data: str) -> Card:
    first, *rest = words(line) or [""]
    keyword = in_full(first, [*_OPTIONS, *_REFUSED, "parameter", "end"])  # two whole names
    known = _OPTIONS.get(keyword, "").split()
    pairs = (word.partition("=") for word in rest)
    return Card(keyword, {in_full(name, known): value.strip() for name, _, value in pairs}, data)


def flattened(path: Path) -> str:
    """The text with the files that it includes in their places, and without comments."""
    count, room = 0, most_bytes()

    def text_of(file: Path, within: tuple[Path, ...]) -> str:
        nonlocal count, room
        room -= len(content := read_bytes(file, room))
        if file.resolve() in within or (count := count + 1) > _MOST_FILES:
            raise InputError(
                f"{file.name} includes itself, or over {_MOST_FILES} files are included. Mend that."
            )

        def included(found: re.Match[str]) -> str:
            card = _card(found[1], "")
            has_file = card.keyword in ("node", "element") and "input" in card.options
            if not (has_file or card.keyword == "include"):
                return found[0]
            name = card.required("input").replace("\\", "/")
            target = file.parent / name if (file.parent / name).is_file() else path.parent / name
            line = re.sub(r'(?i),\s*in?p?u?t?\s*=\s*("[^"\n]*"|[^,\n]*)', "", found[1])
            head = "" if card.keyword == "include" else f"*{line}\n"
            return head + text_of(target, (*within, file.resolve())).rstrip("\n") + "\n"

        return _KEYWORD.sub(included, _COMMENT.sub("", decode(content)))

    return text_of(path, ())


def _check(card: Card) -> None:
    """Refuse a card that would give another mesh than the one that we make of the file."""
    keyword, options, data = card
    if keyword in _REFUSED:
        if data.strip() or keyword != "system":  # with no data, that only restores the usual axes
            raise InputError(f"it makes, moves or joins nodes by *{keyword.upper()}. {REWRITE}")
    elif keyword in _OPTIONS:
        for name in options.keys() - _OPTIONS[keyword].split():
            raise InputError(
                f"the option {brief(name.upper())} of *{keyword.upper()} is not read. {REWRITE}"
            )
    elif near := difflib.get_close_matches(keyword[:40], _OPTIONS, 1, 0.8):
        raise InputError(f"{brief('*' + keyword.upper())} is unknown. Write *{near[0].upper()}.")


def cards(text: str) -> Iterator[Card]:
    pieces = _KEYWORD.split(text)[1:]
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        _check(card := _card(line, data))
        yield card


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
