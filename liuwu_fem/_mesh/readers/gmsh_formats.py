"""Reading gmsh's current model, and the parts of MSH and MED files that gmsh would misread."""

import codecs
import functools
import io
import itertools
import re
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, brief
from ..._base.text import decode
from ..mesh_data import Group, MeshData, validated
from .cell_blocks import DAMAGED, Block, Kind, simplices

Element = Callable[[int], tuple[int, int]]  # the dimension and the number of nodes of a kind

# The version, whether it is binary, the size of a count, and a 1 that shows the order of bytes.
_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+(\d)\s+([48])\s*?\n(.{4})", re.DOTALL)
_ELEMENTS = re.compile(rb"\$Elements\s+(\d{1,18})[ \t\r]*\n")
_DAMAGED = "its list of elements is damaged. Save the mesh again."
_READ = {"PO1", "SE2", "SE3", "TR3", "TR6", "QU4", "QU8", "QU9", "TE4", "T10"}
_READ |= {"HE8", "H20", "H27", "PE6", "P15", "PY5", "P13"}  # gmsh reads these, and we refuse them
_NAMES = {"POG": "polygons", "PO2": "curved polygons", "POE": "polyhedra"}
if TYPE_CHECKING:
    import gmsh

_NO_CELLS = (
    "it holds no triangles or tetrahedra. gmsh saves only what is in a physical group, once there "
    "is any: give the surface (or the volume) a physical group too, and mesh it with -2 (or -3)."
)


def checked(content: bytes) -> bytes:
    """Refuse content that is no whole MSH file. gmsh would run it as a script, or crash."""
    if content.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = decode(content).encode()
    content = content.lstrip()
    if not content.startswith((b"$MeshFormat", b"$Comments", b"$NOD")):
        raise InputError("it is no MSH file. Export the mesh from gmsh as MSH 2.2 or 4.1.")
    if not re.search(rb"\$End(Elements|ELM)", content, re.IGNORECASE) or not re.search(
        rb"\$End\w+\s*\Z", content[-200:], re.IGNORECASE
    ):
        if content.rstrip().endswith(b"$EndEntities"):
            raise InputError("it has no mesh, or is cut short. Mesh it (gmsh -2) and save again.")
        raise InputError("the file is cut short. Copy it or save it again.")
    return content


def without_fields(content: bytes) -> bytes:
    """Remove the values on the mesh. We use none, and gmsh cannot read some of meshio's."""
    return re.sub(rb"(?s)\$(NodeData|ElementData|ElementNodeData)\s.*?\$End\1\s*", b"", content)


def split_periodic(content: bytes) -> tuple[bytes, dict[int, Indices]]:
    """The file without its periodic section, and that section's pairs of nodes by dimension.

    In MSH 2 gmsh skips the section. In MSH 4 it moves the nodes by the shift that is written there,
    which is wrong in a file that it saved with a ScalingFactor.
    """
    form = _FORMAT.search(content)
    section = re.search(rb"(?s)\$Periodic[ \t\r]*\n(.*?)\$EndPeriodic\s*", content)
    if not form or not section:
        return content, {}
    pairs: dict[int, list[Indices]] = {}
    is_text = form[2] == b"0" or form[1].startswith(b"2")
    with suppress(ValueError):  # the pairs serve only for a notice
        for dimension, nodes in _text_links(section[1]) if is_text else _links(section[1], form):
            pairs.setdefault(dimension, []).append(nodes.reshape(-1, 2))
    rest = content[: section.start()] + content[section.end() :]
    return rest, {dimension: np.concatenate(rows) for dimension, rows in pairs.items()}


def _text_links(body: bytes) -> Iterator[tuple[int, Indices]]:
    dimension = 0
    for words in map(bytes.split, body.splitlines()):
        if len(words) == 3:
            dimension = int(words[0])
        elif len(words) == 2:
            yield dimension, np.array([int(word) for word in words])


def _links(body: bytes, form: re.Match[bytes]) -> Iterator[tuple[int, Indices]]:
    stream, order, size = io.BytesIO(body), "<" if form[4][0] else ">", f"i{int(form[3])}"

    def take(kind: str, count: int = 1) -> Indices:
        dtype = np.dtype(order + kind)
        data = stream.read(min(count * dtype.itemsize, len(body)))
        return np.frombuffer(data, dtype, min(count, len(body)))

    for _ in range(take(size).item()):
        dimension = int(take("i4", 3)[0])
        take("f8", take(size).item())
        yield dimension, take(size, 2 * take(size).item()).astype(np.int64)


def _records(words: Indices, count: int, is_binary: bool, element: Element) -> Indices:
    """For each element: its number, its kind, how many tags it has, and where they start."""
    view, found, at = words.data, array("q"), 0
    try:
        while len(found) < 4 * count:
            if is_binary:
                (kind, alike, tags), at, head = view[at : at + 3], at + 3, 1
            else:
                (kind, tags), alike, head = view[at + 1 : at + 3], 1, 3
            size = head + tags + element(kind)[1]
            if tags < 0 or alike < 0 or at + alike * size > len(words):
                raise InputError(_DAMAGED)
            for _ in range(alike):
                found.extend((view[at], kind, tags, at + head))
                at += size
    except ValueError:
        raise InputError(_DAMAGED) from None
    return np.asarray(found).reshape(-1, 4).T


def _own_entities(dimension: Indices, group: Indices, entity: Indices) -> Indices:
    """Renumber the entities so that each lies in one group. Its first group keeps its number."""
    keys = np.column_stack([dimension, entity, group])
    starts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(axis=1)))
    numbers: dict[tuple[int, ...], int] = {}
    taken: set[tuple[int, ...]] = set()
    runs, fresh = list(map(tuple, keys[starts].tolist())), int(entity.max(initial=0))
    for key in dict.fromkeys(runs):
        if key[1] < 0 or key[:2] in taken:
            numbers[key] = fresh = fresh + 1
        else:
            numbers[key] = key[1]
            taken.add(key[:2])
    return np.repeat([numbers[key] for key in runs], np.diff(starts, append=len(keys)))


def one_group_per_entity(content: bytes, element: Element) -> bytes:
    """Rewrite an MSH 2 file so that no entity has elements of several groups.

    The format gives each element its group, but gmsh gives that group to the element's whole
    entity. Programs that know nothing of entities put all elements in one, so their groups would
    merge.
    """
    form = _FORMAT.search(content)
    head = form and form[1].startswith(b"2") and _ELEMENTS.search(content)
    if not form or not head or not int(head[1]):
        return content
    end, is_binary = content.find(b"$EndElements", head.end()), form[2] != b"0"
    body, integer = content[head.end() : end], "<i4" if form[4][0] else ">i4"
    try:
        if is_binary:
            words = np.frombuffer(body, integer, len(body) // 4).astype(np.int64)
        else:
            words = np.fromstring(body, np.int64, sep=" ")
    except ValueError:
        raise InputError(_DAMAGED) from None
    element = functools.cache(element)
    numbers, kinds, tags, starts = _records(words, int(head[1]), is_binary, element)
    present, which = np.unique(kinds, return_inverse=True)
    dimension = np.array([element(kind)[0] for kind in present.tolist()])[which]
    group = np.where(tags > 0, words[starts], 0)
    entity = np.where(tags > 1, words.take(starts + 1, mode="clip"), -1)
    own = _own_entities(dimension, group, entity)
    if np.array_equal(own, entity):
        return content

    new = io.BytesIO()
    for kind in present.tolist():
        rows = np.flatnonzero(kinds == kind)
        nodes = words[(starts + tags)[rows, None] + np.arange(element(kind)[1])]
        table = np.column_stack([numbers[rows], group[rows], own[rows], nodes])
        if is_binary:
            new.write(np.append([kind, len(rows), 2], table).astype(integer).tobytes())
        else:
            np.savetxt(new, np.insert(table, [1, 1], [kind, 2], axis=1), fmt="%d")
    return content[: head.end()] + new.getvalue() + (b"\n" if is_binary else b"") + content[end:]


def check_med(path: Path) -> None:
    """Refuse a file of which gmsh would read only some meshes, or only some cells."""
    import h5py  # slow to load, and few runs need it

    places: list[str] = []
    try:
        with h5py.File(path, "r", locking=False) as file:
            meshes = list(file["ENS_MAA"])
            file["ENS_MAA"].visit(places.append)
    except (OSError, KeyError, RuntimeError):
        raise InputError(f"it holds no mesh in the MED format, or {DAMAGED}") from None
    if len(meshes) != 1:
        raise InputError(f"it holds {len(meshes)} meshes. Export one of them by itself.")
    found = {place.split("/MAI/")[1].split("/")[0] for place in places if "/MAI/" in place}
    for kind in sorted(found - _READ):
        raise InputError(
            f"it has cells of the kind {brief(_NAMES.get(kind, kind))}, which are not read. Mesh "
            "it with triangles or tetrahedra."
        )


def shifts_between(model: "type[gmsh.model]", pairs: Indices) -> Array:
    """The vector from the second node of each pair to the first, if the model has both nodes."""
    tags, coordinates, _ = model.mesh.getNodes()
    tags, first = np.unique(tags.astype(np.int64), return_index=True)
    present = pairs[np.isin(pairs, tags).all(axis=1)]
    ends = coordinates.reshape(-1, 3)[first[np.searchsorted(tags, present)]]
    return ends[:, 0] - ends[:, 1]


def _middles(
    model: "type[gmsh.model]", kind: int, rows: Indices, points: Array
) -> tuple[Indices, Array]:
    """The edges of some cells of a higher order, and the middle of each."""
    _, dimension, _, size, places, corners = model.mesh.getElementProperties(kind)
    pairs = np.array([*itertools.combinations(range(corners), 2)])
    if corners > dimension + 1:  # a quadrilateral has no diagonals
        pairs = pairs[np.diff(pairs)[:, 0] != 2]
    local = np.pad(places.reshape(size, -1)[pairs].mean(axis=1), [(0, 0), (0, 3 - dimension)])
    table = model.mesh.getBasisFunctions(kind, local.ravel(), "Lagrange")[1].reshape(-1, size)
    return rows[:, pairs].reshape(-1, 2), (table @ points[rows]).reshape(-1, 3)


def extract(
    model: "type[gmsh.model]",
    grouped_only: bool = False,
    scale: float = 1.0,
    joined: Sequence[Mapping[int, Array]] = (),
    is_curved: bool = False,
) -> MeshData:
    """The cells of the highest dimension, and the groups of facets and of cells.

    With `grouped_only`, cells in no physical group are left out if any is in one, as gmsh does
    when it saves. `joined` has shifts of periodic nodes that the model lacks, by their dimension.
    If the mesh `is_curved`, it keeps the middles of the edges of cells of a higher order.
    """
    dimension = next((d for d in (3, 2) if len(model.mesh.getElementTypes(d))), None)
    if dimension is None:
        raise InputError(_NO_CELLS)
    tags, coordinates, _ = model.mesh.getNodes()
    tags, first = np.unique(tags, return_index=True)
    points = scale * coordinates.reshape(-1, 3)[first]
    notices: dict[str, None] = {}
    middles: list[tuple[Indices, Array]] = []

    def elements(dim: int, entities: list[int]) -> Indices:
        found: list[Indices] = [np.empty((0, dim + 1), dtype=np.int64)]
        for entity in entities:
            kinds, _, node_lists = model.mesh.getElements(dim, entity)
            for kind, nodes in zip(kinds, node_lists, strict=True):
                name, _, _, size, _, corners = model.mesh.getElementProperties(kind)
                rows = np.searchsorted(tags, nodes.reshape(-1, size))
                if is_curved and size > corners:
                    if dim == dimension and corners <= 4:
                        middles.append(_middles(model, kind, rows, points))
                    rows = rows[:, :corners]
                found.append(simplices(points, Block(Kind(name, dim, corners), rows), notices))
        return np.concatenate(found)

    def members(dim: int, number: int) -> list[int]:
        return list(model.getEntitiesForPhysicalGroup(dim, number))

    grouped = {e for group in model.getPhysicalGroups(dimension) for e in members(*group)}
    cells = elements(dimension, sorted(grouped) if grouped_only and grouped else [-1])
    if not len(cells):
        raise InputError(_NO_CELLS)
    groups, volumes = (
        [
            Group(model.getPhysicalName(d, n).rstrip() or str(n), n, elements(d, members(d, n)))
            for _, n in model.getPhysicalGroups(d)
        ]
        for d in (dimension - 1, dimension)
    )
    shifts = [np.empty((0, 3)), *(file[dimension - 1] for file in joined if dimension - 1 in file)]
    links = [model.mesh.getPeriodicNodes(*entity) for entity in model.getEntities(dimension - 1)]
    if pairs := [np.column_stack(link[1:3]) for link in links if len(link[1])]:
        shifts.append(shifts_between(model, np.concatenate(pairs).astype(np.int64)))
    curved = (
        (np.vstack([m[0] for m in middles]), np.vstack([m[1] for m in middles]))
        if middles
        else None
    )
    moves = scale * np.concatenate(shifts)
    return validated(points, cells, groups, list(notices), moves, volumes, curved)
