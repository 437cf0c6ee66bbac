"""Abaqus input files: their cells, and the facets that their sets and surfaces stand for."""

import functools
import re
from pathlib import Path

import numpy as np

from .._arrays import Array, Indices
from .._errors import InputError, brief
from . import cell_blocks as kinds
from .abaqus_deck import REWRITE, flattened
from .abaqus_lists import Elements
from .abaqus_model import NONE, Combination, Faces, Model
from .cell_blocks import Block, Contents, simplices
from .copies import Copies
from .holes import gaps
from .mesh_data import row_labels, rows_in

_FACES = {  # S1, S2 and so on
    kinds.TRIANGLE: [[0, 1], [1, 2], [2, 0]],
    kinds.QUADRILATERAL: [[0, 1], [1, 2], [2, 3], [3, 0]],
    kinds.TETRAHEDRON: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
}
_FREE, _OF_SHELLS = ("", "EDGE"), ("SPOS", "SNEG", "END1", "END2")
Surface = tuple[Indices, Indices]  # rows of one node for a surface of nodes, and rows of facets


def copy(path: Path, copies: Copies) -> str:
    return copies.add(path, flattened(path).encode())


def _ends(points: Array, lines: Indices) -> Indices:
    """The two ends of each line. Abaqus lists a middle node second, and meshio lists it last."""
    first, others = lines[:, :1], lines[:, 1:]
    far = np.abs(points[others] - points[first]).max(axis=2).argmax(axis=1, keepdims=True)
    return np.hstack([first, np.take_along_axis(others, far, axis=1)])


def _block(model: Model, order: Indices, elements: Elements) -> Block:
    """Number the nodes of some elements from 0. `order` sorts the file's own numbers."""
    nodes = order.take(np.searchsorted(model.nodes, elements.nodes, sorter=order), mode="clip")
    for number in elements.nodes[model.nodes[nodes] != elements.nodes]:
        raise InputError(
            f"an element names the node {number}, which it lacks. Save the mesh again."
        )
    return Block(
        elements.kind, _ends(model.points, nodes) if elements.kind == kinds.LINE else nodes
    )


def _combined(operation: str, first: Surface, second: Surface) -> Surface:
    def combine(a: Indices, b: Indices) -> Indices:
        if operation == "union":
            return np.vstack([a, b])
        return a[(rows_in(b, a) >= 0) == (operation == "intersection")]

    return combine(first[0], second[0]), combine(first[1], second[1])


class _Facets:
    """The facets that the sets and the surfaces of a model stand for, as rows of their corners."""

    def __init__(self, model: Model, blocks: list[Block], dimension: int) -> None:
        self._model, self._none = model, np.empty((0, dimension), dtype=np.int64)
        pairs = [(e.numbers, b) for e, b in zip(model.elements, blocks, strict=True)]
        self._cells = [(n, b) for n, b in pairs if b.kind.dimension == dimension]
        self._skins = [(n, b) for n, b in pairs if b.kind.dimension == dimension - 1]
        sides = [(n, b.nodes[:, face]) for n, b in self._cells for face in _FACES[b.kind]]
        owners, rows = (np.concatenate(column) for column in zip(*sides, strict=True))
        labels = row_labels(rows)
        is_outer = np.bincount(labels)[labels] == 1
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
        for own, block in self._cells if face not in (*_FREE, *_OF_SHELLS) else ():
            if len(rows := block.nodes[np.isin(own, numbers)]):
                if not re.fullmatch(f"[SE][1-{len(_FACES[block.kind])}]", face):
                    raise InputError(
                        f"a surface names the face {brief(face)} of a {block.kind.name}, which has "
                        f"S1 to S{len(_FACES[block.kind])}. Correct it."
                    )
                found.append(rows[:, _FACES[block.kind][int(face[1]) - 1]])
        return np.vstack(found)

    def _of_entry(self, entry: Faces | Combination) -> Surface:
        if isinstance(entry, Faces):
            if entry.of == "nset":
                return entry.numbers[:, None], self._none
            return NONE[:, None], self._of_faces(entry.numbers, entry.face)
        for key in (key for key in entry.surfaces or [""] if key not in self._surfaces):
            raise InputError(
                f"it combines the surface {brief(key)}, and has not defined it before. {REWRITE}"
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


def _named(model: Model, blocks: list[Block], dimension: int) -> dict[str, list[Block]]:
    facets, kind = (
        _Facets(model, blocks, dimension),
        kinds.TRIANGLE if dimension == 3 else kinds.LINE,
    )
    found = {key: rows for key in model.shown if len(rows := facets.under(key))}
    names = {key: model.shown[key] for key in found}
    for key in (key for key in found if key.startswith(model.prefix.upper())):
        if key[len(model.prefix) :] not in found:
            names[key] = names[key][len(model.prefix) :]
    return {names[key]: [Block(kind, rows)] for key, rows in found.items()}


def _signs_of_loss(model: Model, blocks: list[Block], dimension: int) -> list[str]:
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
    model = Model(flattened(path), most_nodes)
    dimension = max((elements.kind.dimension for elements in model.elements), default=0)
    if dimension < 2 or not len(model.nodes):
        raise InputError("it holds no triangles or tetrahedra. Name the file with the mesh.")
    order = np.argsort(model.nodes)
    blocks = [_block(model, order, elements) for elements in model.elements]
    named, notices = _named(model, blocks, dimension), _signs_of_loss(model, blocks, dimension)
    return Contents(model.points, blocks, named, notices)
