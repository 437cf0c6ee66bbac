"""Abaqus input files: their cells, and the facets that their sets and surfaces stand for."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, brief
from ..mesh_data import multiplicities, rows_in
from . import cell_blocks as kinds
from .abaqus_deck import (
    REWRITE,
    Card,
    Elements,
    cards,
    elements_of,
    flattened,
    in_full,
    nodes_of,
    rows,
    shape_of,
    words,
)
from .cell_blocks import DAMAGED, Block, Contents, Copies, gaps, require_room, simplices

NONE: Indices = np.empty(0, dtype=np.int64)
_NAMED_BY = {
    "node": "nset",
    "element": "elset",
    "nset": "nset",
    "elset": "elset",
    "surface": "name",
}
_SURFACES = {"element": "elset", "node": "nset"}  # those of other types are no part of the mesh
_OTHER_SURFACES = ["segments", "cylinder", "revolution", "user", "cuttingsurface"]
_FACES = {  # S1, S2 and so on
    kinds.TRIANGLE: [[0, 1], [1, 2], [2, 0]],
    kinds.QUADRILATERAL: [[0, 1], [1, 2], [2, 3], [3, 0]],
    kinds.TETRAHEDRON: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
}
_FREE, _OF_SHELLS = ("", "EDGE"), ("SPOS", "SNEG", "END1", "END2")
Surface = tuple[Indices, Indices]  # rows of one node for a surface of nodes, and rows of facets


class Faces(NamedTuple):
    """A piece of a surface: a set of nodes, or a face of each of a set of elements."""

    of: str
    numbers: Indices
    face: str


class SetUnion(NamedTuple):
    """A surface that is the union, the intersection or the difference of earlier ones."""

    operation: str
    surfaces: list[str]


class AbaqusPart:
    """The nodes, elements, sets and surfaces of a file.

    A set of a part goes by INSTANCE.NAME, as it does in the assembly. Names know no letter case, so
    their keys are in capitals.

    Attributes:
        shown: the spelling of each name that is not internal.
        is_open: whether the file ends in a list of elements, and so has no mark for its end.
    """

    def __init__(self, text: str, most_nodes: float) -> None:
        deck, self._most = list(cards(text)), most_nodes
        keywords = [card.keyword for card in deck]
        if max(keywords.count("part"), keywords.count("instance")) > 1:
            raise InputError("it has several parts or instances. Merge them into one in Abaqus.")
        if any(keywords.count(key) != keywords.count(f"end{key}") for key in ("part", "assembly")):
            raise InputError(DAMAGED)
        require_room(sum(c.data.count("\n") for c in deck if c.keyword == "node"), 0, most_nodes)
        self._instance = next((card for card in deck if card.keyword == "instance"), None)
        self.prefix = f"{self._instance.required('name')}." if self._instance else ""
        self.is_open = keywords[-1:] == ["element"]
        self.elements: list[Elements] = []
        self.sets: dict[str, dict[str, Indices]] = {"nset": {}, "elset": {}}
        self.surfaces: dict[str, list[Faces | SetUnion]] = {}
        self.shown: dict[str, str] = {}

        placed = list(self._placed(deck))
        self._read_mesh(placed)
        for keyword in ("elset", "nset", "surface"):  # each may use those before, wherever they are
            for card, scope, key in placed:
                if card.keyword != keyword:
                    continue
                within = self.prefix if "instance" in card.options else scope or ""
                if keyword == "surface":
                    self.surfaces.setdefault(key, []).extend(self._surface(card, within))
                else:
                    self._add(keyword, key, self._members(card, within))

    def _placed(self, deck: list[Card]) -> Iterator[tuple[Card, str | None, str]]:
        """Each card of the mesh, its prefix or else None outside the part, and its name's key."""
        is_inside = all(card.keyword != "assembly" for card in deck)
        for card in deck:
            is_inside |= card.keyword in ("part", "instance")
            is_inside &= card.keyword not in ("endpart", "endinstance")
            if option := _NAMED_BY.get(card.keyword):
                name = ""
                if option in card.options or card.keyword not in ("node", "element"):
                    name = self.prefix * is_inside + card.required(option)
                if name and "internal" not in card.options:
                    self.shown.setdefault(name.upper(), name)
                yield card, self.prefix if is_inside else None, name.upper()

    def _read_mesh(self, placed: list[tuple[Card, str | None, str]]) -> None:
        """Read the nodes and the elements. Those outside the part are only springs and the like."""
        nodes = [(NONE, np.empty((0, 3)))]
        for card, scope, key in placed:
            if card.keyword not in ("node", "element"):
                continue
            numbers = NONE
            if card.keyword == "node" and scope is not None:
                nodes.append(nodes_of(card))
                numbers = nodes[-1][0]
            elif card.keyword == "element" and card.data.strip() and scope is not None:
                self.elements.append(elements_of(card))
                numbers = self.elements[-1].numbers
            elif card.keyword == "element" and card.data.strip():
                if shape_of(card.required("type")):
                    raise InputError(f"it has cells outside its part. {REWRITE}")
            if key:
                self._add(_NAMED_BY[card.keyword], key, numbers)
        self.nodes: Indices = np.concatenate([numbers for numbers, _ in nodes])
        self.points: Array = np.concatenate([points for _, points in nodes])
        if self._instance:
            self.points = _moved(self.points, self._instance)
        self._numbers = np.sort(np.concatenate([NONE, *(e.numbers for e in self.elements)]))
        if any(len(np.unique(n)) < len(n) for n in (self.nodes, self._numbers)):
            raise InputError(f"two of its nodes or its elements have one number. {REWRITE}")

    def _add(self, of: str, key: str, numbers: Indices) -> None:
        self.sets[of][key] = np.union1d(self.sets[of].get(key, NONE), numbers)

    def _present(self, of: str, numbers: Indices) -> Indices:
        """Refuse elements that the file lacks, since its body would have holes."""
        if of == "elset" and len(numbers):
            found = np.append(self._numbers, -1)[np.searchsorted(self._numbers, numbers)]
            for number in numbers[found != numbers]:
                raise InputError(
                    f"a set or a surface names the element {number}, which it lacks. Check that "
                    "no elements are lost, or correct the set."
                )
        return numbers

    def _named(self, of: str, scope: str, given: list[str]) -> Indices:
        """The members that some words stand for, each of which is a number or a set's name."""
        found, numbers, prefix = [], [], self.prefix.upper()
        for word in given:
            name = (scope + word).upper()
            if (number := name.removeprefix(prefix)).isdecimal() and len(number) < 19:
                if name.startswith(prefix):
                    numbers.append(int(number))
            elif name in self.sets[of]:
                found.append(self.sets[of][name])
            else:
                what = "nodes" if of == "nset" else "elements"
                raise InputError(
                    f"it uses the set of {what} {brief(word)}, and has not defined it. {REWRITE}"
                )
        return np.concatenate([*found, self._present(of, np.array(numbers, dtype=np.int64))])

    def _members(self, card: Card, scope: str) -> Indices:
        found = [NONE]
        if "generate" not in card.options:
            found.append(self._named(card.keyword, scope, words(card.data)))
        elif scope == self.prefix:
            for line, numbers in rows(card, is_whole=True):
                if not (2 <= len(numbers) <= 3 and numbers[0] <= numbers[1]):
                    raise InputError(
                        f"{brief(line.strip())} is no range. Write the first number, the last, and "
                        "the step."
                    )
                first, last, step = map(int, [*numbers, 1][:3])
                require_room(0, (last - first) // max(step, 1), self._most)
                found.append(np.arange(first, last + 1, max(step, 1)))
                self._present(card.keyword, found[-1][[0, -1]])  # it may span gaps in the numbers
        if card.keyword == "nset" and "elset" in card.options:
            chosen = self._named("elset", scope, [card.required("elset")])
            found += [e.nodes[np.isin(e.numbers, chosen)].ravel() for e in self.elements]
        return np.concatenate(found)

    def _surface(self, card: Card, scope: str) -> Iterator[Faces | SetUnion]:
        if "combine" in card.options:
            known = ["union", "intersection", "difference"]
            if (operation := in_full(card.options["combine"], known)) not in known:
                raise InputError(f"COMBINE must be one of {', '.join(known).upper()}. Correct it.")
            yield SetUnion(operation, [(scope + word).upper() for word in words(card.data)])
            return
        kind = in_full(card.options.get("type", "element"), [*_SURFACES, *_OTHER_SURFACES])
        if kind in _SURFACES:
            by_face: dict[str, list[str]] = {}
            for first, *rest in filter(None, map(words, card.data.split("\n"))):
                by_face.setdefault("".join(rest[:1]).upper(), []).append(first)
            for face, members in by_face.items():
                yield Faces(_SURFACES[kind], self._named(_SURFACES[kind], scope, members), face)
        elif kind not in _OTHER_SURFACES:
            raise InputError(f"a surface of the type {brief(kind.upper())} is not read. Remove it.")


def _moved(points: Array, instance: Card) -> Array:
    """Move the points as their instance says: by a shift, and then by a turn about a line."""
    for line, given in rows(instance):
        numbers = np.array([*given, *[0.0] * 7])
        start, axis = numbers[:3], numbers[3:6] - numbers[:3]
        is_known = len(given) <= 3 or (len(given) <= 7 and np.linalg.norm(axis) > 0)
        if not (is_known and (np.abs(numbers) < 1e100).all()):
            raise InputError(f"{brief(line.strip())} is no shift or turn of *INSTANCE. Correct it.")
        if len(given) <= 3:
            points = points + start
            continue
        from scipy.spatial.transform import Rotation  # slow to load, and few runs need it

        turn = Rotation.from_rotvec(numbers[6] * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points


def copy(path: Path, copies: Copies) -> str:
    return copies.add(path, flattened(path).encode())


def _ends(points: Array, lines: Indices) -> Indices:
    """The two ends of each line. Abaqus lists a middle node second, and meshio lists it last."""
    first, others = lines[:, :1], lines[:, 1:]
    far = np.abs(points[others] - points[first]).max(axis=2).argmax(axis=1, keepdims=True)
    return np.hstack([first, np.take_along_axis(others, far, axis=1)])


def _block(model: AbaqusPart, order: Indices, elements: Elements) -> Block:
    """Number the nodes of some elements from 0. `order` sorts the file's own numbers."""
    nodes = order.take(np.searchsorted(model.nodes, elements.nodes, sorter=order), mode="clip")
    for number in elements.nodes[model.nodes[nodes] != elements.nodes]:
        raise InputError(
            f"an element names the node {number}, which it lacks. Save the mesh again."
        )
    is_line = elements.kind == kinds.LINE
    return Block(elements.kind, _ends(model.points, nodes) if is_line else nodes)


def _combined(operation: str, first: Surface, second: Surface) -> Surface:
    def combine(a: Indices, b: Indices) -> Indices:
        if operation == "union":
            return np.vstack([a, b])
        return a[(rows_in(b, a) >= 0) == (operation == "intersection")]

    return combine(first[0], second[0]), combine(first[1], second[1])


class _Facets:
    """The facets that the sets and the surfaces of a model stand for, as rows of their corners."""

    def __init__(self, model: AbaqusPart, blocks: list[Block], dimension: int) -> None:
        self._model, self._none = model, np.empty((0, dimension), dtype=np.int64)
        pairs = [(e.numbers, b) for e, b in zip(model.elements, blocks, strict=True)]
        self._cells = [(n, b) for n, b in pairs if b.kind.dimension == dimension]
        self._skins = [(n, b) for n, b in pairs if b.kind.dimension == dimension - 1]
        sides = [(n, b.nodes[:, face]) for n, b in self._cells for face in _FACES[b.kind]]
        owners, rows = (np.concatenate(column) for column in zip(*sides, strict=True))
        is_outer = multiplicities(rows) == 1
        self._owners, self._outer = owners[is_outer], rows[is_outer]
        self._is_inner = np.zeros(len(model.nodes), dtype=bool)
        self._is_inner[rows], self._is_inner[self._outer] = True, False
        self._surfaces: dict[str, Surface] = {}
        empty: Surface = NONE[:, None], self._none
        for key, entries in model.surfaces.items():
            parts = (self._of_entry(entry) for entry in entries)
            union = functools.partial(_combined, "union")
            self._surfaces[key] = functools.reduce(union, parts, empty)

    def _of_nodes(self, numbers: Indices) -> Indices:
        """The boundary facets of a set of nodes. A set that reaches into the bulk has none."""
        if ((is_in := np.isin(self._model.nodes, numbers)) & self._is_inner).any():
            return self._none
        return self._outer[is_in[self._outer].all(axis=1)]

    def _of_elements(self, numbers: Indices) -> Indices:
        blocks = (Block(b.kind, b.nodes[np.isin(own, numbers)]) for own, b in self._skins)
        return np.vstack([self._none, *(simplices(self._model.points, b, {}) for b in blocks)])

    def _of_faces(self, numbers: Indices, face: str) -> Indices:
        found = [self._of_elements(numbers)]
        if face in _FREE:
            found.append(self._outer[np.isin(self._owners, numbers)])
        if face in (*_FREE, *_OF_SHELLS):
            return np.vstack(found)
        for own, block in self._cells:
            if len(rows := block.nodes[np.isin(own, numbers)]):
                if not re.fullmatch(f"[SE][1-{len(_FACES[block.kind])}]", face):
                    raise InputError(
                        f"a surface names the face {brief(face)} of a {block.kind.name}, which has "
                        f"S1 to S{len(_FACES[block.kind])}. Correct it."
                    )
                found.append(rows[:, _FACES[block.kind][int(face[1]) - 1]])
        return np.vstack(found)

    def _of_entry(self, entry: Faces | SetUnion) -> Surface:
        if isinstance(entry, Faces):
            if entry.of == "nset":
                return entry.numbers[:, None], self._none
            return NONE[:, None], self._of_faces(entry.numbers, entry.face)
        if missing := [key for key in entry.surfaces or [""] if key not in self._surfaces]:
            name = brief(missing[0])
            raise InputError(
                f"it combines the surface {name}, and has not defined it before. {REWRITE}"
            )
        parts = (self._surfaces[key] for key in entry.surfaces)
        return functools.reduce(functools.partial(_combined, entry.operation), parts)

    def under(self, key: str) -> Indices:
        """The facets of a name. A surface outranks a set of elements, and that a set of nodes."""
        nodes, facets = self._surfaces.get(key, (NONE, self._none))
        if len(found := np.vstack([facets, self._of_nodes(nodes)])):
            return found
        if len(found := self._of_elements(self._model.sets["elset"].get(key, NONE))):
            return found
        return self._of_nodes(self._model.sets["nset"].get(key, NONE))


def _by_shown_name(model: AbaqusPart, found: dict[str, list[Block]]) -> dict[str, list[Block]]:
    names = {key: model.shown[key] for key in found}
    for key in found:
        if key.startswith(model.prefix.upper()) and key[len(model.prefix) :] not in found:
            names[key] = names[key][len(model.prefix) :]
    return {names[key]: blocks for key, blocks in found.items()}


def _named(model: AbaqusPart, blocks: list[Block], dimension: int) -> dict[str, list[Block]]:
    facets = _Facets(model, blocks, dimension)
    kind = kinds.TRIANGLE if dimension == 3 else kinds.LINE
    found = {key: rows for key in model.shown if len(rows := facets.under(key))}
    return _by_shown_name(model, {key: [Block(kind, rows)] for key, rows in found.items()})


def _volumes(model: AbaqusPart, blocks: list[Block], dimension: int) -> dict[str, list[Block]]:
    """The sets of elements that hold cells, unless there are too many to be regions."""
    found: dict[str, list[Block]] = {}
    sets = {key: own for key, own in model.sets["elset"].items() if key in model.shown}
    for key, numbers in sets.items() if len(sets) <= kinds.MOST_REGIONS else ():
        for elements, (kind, nodes, _) in zip(model.elements, blocks, strict=True):
            if kind.dimension == dimension and len(
                rows := nodes[np.isin(elements.numbers, numbers)]
            ):
                found.setdefault(key, []).append(Block(kind, rows))
    return _by_shown_name(model, found)


def _signs_of_loss(model: AbaqusPart, blocks: list[Block], dimension: int) -> list[str]:
    """The format does not count its elements, so only the mesh can show that some are lost."""
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    if model.is_open and (spare := len(model.points) - len(used)):
        return [f"{spare:,} of its nodes are in no element. Check that the file is not cut short."]
    cells = [simplices(model.points, b, {}) for b in blocks if b.kind.dimension == dimension]
    if not len(places := gaps(model.points, np.vstack(cells), model.is_open)):
        return []
    where = ", ".join(f"{x:.6g}" for x in places[0])
    return [
        f"its body has holes or notches, one of them near ({where}). If it should have none, the "
        "file lacks some elements: check that it is not cut short."
    ]


@np.errstate(all="ignore")  # coordinates that are not finite are refused later
def read(path: Path, most_nodes: float) -> Contents:
    model = AbaqusPart(flattened(path), most_nodes)
    dimension = max((elements.kind.dimension for elements in model.elements), default=0)
    if dimension < 2 or not len(model.nodes):
        raise InputError("it holds no triangles or tetrahedra. Name the file with the mesh.")
    order = np.argsort(model.nodes)
    blocks = [_block(model, order, elements) for elements in model.elements]
    named, notices = _named(model, blocks, dimension), _signs_of_loss(model, blocks, dimension)
    return Contents(model.points, blocks, named, notices, _volumes(model, blocks, dimension))
