"""The one part of an Abaqus input file, with its sets and surfaces and those of the assembly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices
from .._errors import InputError, brief
from .abaqus_deck import REWRITE, Card, cards, in_full, words
from .abaqus_lists import Elements, elements_of, nodes_of, rows, shape_of
from .cell_blocks import DAMAGED, require_room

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


class Faces(NamedTuple):
    """A piece of a surface: a set of nodes, or a face of each of a set of elements."""

    of: str
    numbers: Indices
    face: str


class Combination(NamedTuple):
    """A surface that is the union, the intersection or the difference of earlier ones."""

    operation: str
    surfaces: list[str]


class Model:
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
        self.surfaces: dict[str, list[Faces | Combination]] = {}
        self.shown: dict[str, str] = {}

        placed = list(self._placed(deck))
        self._read_mesh(placed)
        for keyword in ("elset", "nset", "surface"):  # each may use those before, wherever they are
            for card, scope, key in (entry for entry in placed if entry[0].keyword == keyword):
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
        self.points = _moved(np.concatenate([points for _, points in nodes]), self._instance)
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
                numbers += [int(number)] * name.startswith(prefix)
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

    def _surface(self, card: Card, scope: str) -> Iterator[Faces | Combination]:
        if "combine" in card.options:
            known = ["union", "intersection", "difference"]
            if (operation := in_full(card.options["combine"], known)) not in known:
                raise InputError(f"COMBINE must be one of {', '.join(known).upper()}. Correct it.")
            yield Combination(operation, [(scope + word).upper() for word in words(card.data)])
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


def _moved(points: Array, instance: Card | None) -> Array:
    """Move the points as their instance says: by a shift, and then by a turn about a line."""
    for line, given in rows(instance) if instance else ():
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
