"""What a mesh file holds, whatever its format, and the simplices that are made of that."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.arrays import Array, Indices, Mask
from ..._base.errors import InputError
from ..limits import too_large
from ..mesh_data import (
    Group,
    MeshData,
    multiplicities,
    row_labels,
    rows_in,
    sides_of,
    split_quadrilaterals,
    tree_of,
    validated,
    without_repeats,
)

_MOST_GROUPS = 10_000  # an array with more values than this numbers the facets, and tags nothing
MOST_REGIONS = 200  # likewise for the cells
_CELLS_PER_NODE = 16  # twice what tetrahedra have, for a file that lists facets too
_GROUP_ARRAY = "gmsh:physical"  # as meshio names it. Its other arrays from gmsh are no groups
_FAMILY_ARRAY = "cell_tags"  # as meshio names the tags of a MED file
DAMAGED = "it is damaged, or cut short. Copy it or save it again."
_FEW_FACETS = {2: 6, 3: 12}  # around a hole of a few cells. gmsh gives a circle at least 7
_FLAT = np.cos(np.radians(170))
_SHARP = np.cos(np.radians(80))  # every simplex has a sharper angle between two of its facets


class Kind(NamedTuple):
    """A shape of cell. Every format lists the corners before any other nodes."""

    name: str
    dimension: int
    corners: int


POINT, LINE = Kind("point", 0, 1), Kind("line", 1, 2)
TRIANGLE, QUADRILATERAL = Kind("triangle", 2, 3), Kind("quadrilateral", 2, 4)
TETRAHEDRON, HEXAHEDRON = Kind("tetrahedron", 3, 4), Kind("hexahedron", 3, 8)
PRISM, PYRAMID = Kind("prism", 3, 6), Kind("pyramid", 3, 5)


class Block(NamedTuple):
    """Cells of one kind, as rows of nodes, and any arrays that have a value for each."""

    kind: Kind
    nodes: Indices
    arrays: Mapping[str, Array] = {}


@dataclass
class Contents:
    """The points, if the file has its own, its cells, and any sets of facets or cells it names."""

    points: Array | None
    blocks: list[Block]
    named: dict[str, list[Block]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    volumes: dict[str, list[Block]] = field(default_factory=dict)


def require_room(nodes: int, cells: int, most_nodes: float) -> None:
    """Refuse a file that declares too large a mesh. A compressed file's own size says little."""
    if (count := max(nodes, cells / _CELLS_PER_NODE)) > most_nodes:
        raise too_large(count, most_nodes)


def not_tetrahedra(kind: Kind) -> InputError:
    return InputError(
        f"it has cells of the kind '{kind.name}', and only tetrahedra will do in 3D: no hexahedra, "
        "prisms or pyramids. Mesh it again with tetrahedra, which in gmsh means without Recombine."
    )


def simplices(points: Array, block: Block, notices: dict[str, None]) -> Indices:
    """The simplices for a block of cells. Any notice for the user becomes a key of `notices`."""
    kind, rows = block.kind, block.nodes[:, : block.kind.corners]
    if block.nodes.shape[1] > kind.corners:
        notices["the cells are of higher order. Only their corners are used."] = None
    if kind.corners == kind.dimension + 1:
        return rows
    if (kind.dimension, kind.corners) == (2, 4):
        notices["each quadrilateral is split into two triangles."] = None
        return split_quadrilaterals(points, rows)
    raise not_tetrahedra(kind)


def _in_space(points: Array | None) -> Array:
    if points is None or points.ndim != 2 or not 0 < points.shape[1] <= 3:
        raise InputError("it holds no nodes. Name the file that has the mesh itself.")
    if points.dtype.kind not in "iuf":
        raise InputError(DAMAGED)
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def _checked(block: Block, count: int) -> Block:
    nodes = block.nodes
    if nodes.ndim != 2 or nodes.dtype.kind not in "iu" or nodes.shape[1] < block.kind.corners:
        raise InputError(DAMAGED)
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < count:
        raise InputError("its cells name nodes that it lacks. Save the mesh again.")
    return block._replace(nodes=nodes.astype(np.int64))


def _is_tags(name: str, values: Array) -> bool:
    if name.startswith(("vtk", "gmsh:")) and name != _GROUP_ARRAY:
        return False
    is_numbers = values.dtype.kind in "iuf" and values.size == len(values)
    return is_numbers and bool((np.isfinite(values) & (values == np.round(values))).all())


def _tagged(facets: list[Block]) -> Iterator[tuple[str, Block]]:
    """The facets under each value of an array of whole numbers.

    A −1 marks a facet that has no tag, unless other tags are negative too, as SALOME's all are.
    """
    names = {name: None for block in facets for name in block.arrays}
    arrays = [n for n in names if all(_is_tags(n, b.arrays[n]) for b in facets if n in b.arrays)]
    for name in arrays:
        blocks = [block for block in facets if name in block.arrays]
        is_signed = name == _FAMILY_ARRAY or any((b.arrays[name] < -1).any() for b in blocks)
        for block in blocks:
            values = block.arrays[name].ravel()
            if len(tags := np.unique(values[is_signed | (values >= 0)])) > _MOST_GROUPS:
                raise InputError(
                    f"its array {name!r} has over {_MOST_GROUPS:,} different tags for the facets. "
                    "Save the mesh without that array."
                )
            for tag in tags:
                label = f"{name}_{int(tag)}" if len(arrays) > 1 else str(int(tag))
                yield label, Block(block.kind, block.nodes[values == tag])


def _sets(contents: Contents, dimension: int, count: int) -> dict[str, list[Block]]:
    facets = [_checked(b, count) for b in contents.blocks if b.kind.dimension == dimension - 1]
    sets = dict(contents.named)
    for name, block in _tagged(facets):
        sets.setdefault(name, []).append(block)
    return sets


def _volumes(contents: Contents, cells: list[Block]) -> dict[str, list[Block]]:
    """The named sets of cells, and those under each value of an array that has few values."""
    sets = dict(contents.volumes)
    for i, block in enumerate(cells):
        few = {n: v for n, v in block.arrays.items() if len(np.unique(v)) <= MOST_REGIONS}
        cells[i] = block._replace(arrays=few)
    for name, block in _tagged(cells):
        sets.setdefault(name, []).append(block)
    return sets


def _renumbering(points: Array, own: Array | None) -> Indices:
    """For each node of a second file, the mesh's node at the same place, or else −1."""
    if own is None or np.array_equal(own := _in_space(own), points):
        return np.arange(len(points))

    is_single = [np.array_equal(x, x.astype(np.float32)) for x in (points, own)]
    tolerance = (1e-6 if any(is_single) else 1e-10) * np.abs(points).max()
    gaps, nearest = tree_of(np.nan_to_num(points)).query(np.nan_to_num(own))
    return np.where(gaps <= tolerance, nearest, -1)


def _sets_apart(points: Array, dimension: int, facets: Contents) -> dict[str, list[Block]]:
    """The sets of facets in a second file, in the mesh's own numbering."""
    numbers = _renumbering(points, facets.points)
    try:
        sets = _sets(facets, dimension, len(numbers))
    except InputError as error:
        raise InputError(f"in the file of its facets, {error}") from None
    if not sets:
        raise InputError(
            f"the file of its facets has no tags on {'lines' if dimension == 2 else 'triangles'}. "
            "Save a whole number for each facet with them, or remove facets."
        )
    sets = {n: [b._replace(nodes=numbers[b.nodes]) for b in blocks] for n, blocks in sets.items()}
    if any((block.nodes < 0).any() for blocks in sets.values() for block in blocks):
        raise InputError(
            "the file of its facets has nodes where the mesh has none. Save both from one mesh."
        )
    return sets


@np.errstate(all="ignore")  # coordinates that are not finite are refused at the end
def assembled(contents: Contents, facets: Contents | None = None) -> MeshData:
    """The cells of the highest dimension, and the groups of facets, perhaps of a second file."""
    dimension = max((b.kind.dimension for b in contents.blocks if len(b.nodes)), default=0)
    if dimension < 2:
        raise InputError(
            "it holds no triangles or tetrahedra. Name the file that has the cells themselves. One "
            "that has only the tags of the boundary goes under facets."
        )
    points, notices = _in_space(contents.points), dict.fromkeys(contents.notices)

    def joined(blocks: list[Block]) -> Indices:
        checked = (_checked(block, len(points)) for block in blocks)
        return np.concatenate([simplices(points, block, notices) for block in checked])

    solid = [b for b in contents.blocks if b.kind.dimension == dimension and len(b.nodes)]
    cells = joined(solid)
    volumes = [Group(name, name, joined(own)) for name, own in _volumes(contents, solid).items()]
    if facets:
        sets = _sets_apart(points, dimension, facets)
    else:
        sets = _sets(contents, dimension, len(points))
    groups = [Group(name, name, joined(blocks)) for name, blocks in sets.items()]
    if facets and (rows_in(sides_of(cells), np.vstack([g.facets for g in groups])) < 0).any():
        raise InputError(
            "the file of its facets has some that are no sides of its cells. Save both from one "
            "mesh, and in one run of the program."
        )
    return validated(points, cells, groups, list(notices), np.empty((0, 3)), volumes)


def unused_name(name: str, taken: Collection[str]) -> str:
    """A file's name, with a prefix if it differs from one that is taken by no more than case."""
    while name.casefold() in map(str.casefold, taken):
        name = f"{len(taken)}-{name}"
    return name


class Copies:
    """A set of copies. `files` has their contents, under names that differ by more than case."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}

    def add(self, path: Path, content: bytes) -> str:
        """Add a file, and return the name of its copy. A file that is added twice has one copy."""
        if (key := path.resolve()) not in self._names:
            name = unused_name(path.name, self.files)
            self._names[key], self.files[name] = name, content
        return self._names[key]


def _components(rows: Indices) -> Indices:
    """A label for each row, the same for rows that shared nodes connect."""
    from scipy.sparse.csgraph import connected_components  # slow to load, and few runs need it

    links = np.repeat(rows[:, 0], rows.shape[1]), rows.ravel()
    graph = sparse.coo_array((np.ones(rows.size), links), (rows.max() + 1,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1][rows[:, 0]])


def _around_cavities(points: Array, cells: Indices, facets: Indices, most: float) -> Mask:
    """Which facets surround a cavity that has at most so many of them."""
    shells, body = _components(facets), np.zeros(len(points), dtype=np.int64)
    body[cells] = _components(cells)[:, None]
    # The facet that reaches farthest from any point is on the outside of its piece of the body.
    order = np.argsort(-np.linalg.norm(points[facets] - points[facets[0, 0]], axis=2).max(axis=1))
    outermost = order[np.unique(body[facets[order, 0]], return_index=True)[1]]
    return ~np.isin(shells, shells[outermost]) & (np.bincount(shells)[shells] <= most)


def _away(points: Array, ridges: Indices, tips: Indices) -> Array:
    """Unit vectors from nodes or edges to other nodes. From an edge they go at right angles."""
    vectors = points[tips] - points[ridges[:, 0]]
    if ridges.shape[1] == 2:
        along = _away(points, ridges[:, :1], ridges[:, 1])
        vectors -= along * (vectors * along).sum(axis=1, keepdims=True)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _at_notches(points: Array, facets: Indices, behind: Indices) -> Indices:
    """The facets in a notch that is sharp, or that has only one facet on each of its sides.

    `behind` has the node of each facet's cell that is not in the facet.
    """
    ridges, tips = sides_of(facets), facets.T.ravel()
    labels = row_labels(ridges)
    order = np.argsort(labels)
    a, b = order[np.bincount(labels)[labels[order]] == 2].reshape(-1, 2).T
    first, second, inward = (
        _away(points, ridges[a], nodes) for nodes in (tips[a], tips[b], behind[a % len(facets)])
    )
    cosine = (first * second).sum(axis=1)
    is_void = ((second - cosine[:, None] * first) * inward).sum(axis=1) < -1e-9
    a, b, is_bent = a % len(facets), b % len(facets), cosine > _FLAT

    def has(chosen: Mask) -> Mask:
        return np.isin(np.arange(len(facets)), [a[chosen], b[chosen]])

    is_lone = has(is_bent & ~is_void) & ~has(~is_bent)
    return np.asarray(a[is_void & ((cosine > _SHARP) | (is_lone[a] & is_lone[b]))])


def gaps(points: Array, cells: Indices, is_suspect: bool) -> Array:
    """Points at the holes of a few cells, and where the boundary touches itself.

    If the mesh is suspect already, holes of any size count too, and so do notches.
    """
    cells = without_repeats(cells)
    sides = sides_of(cells)
    is_outer = multiplicities(sides) == 1
    if not len(facets := sides[is_outer]):
        return np.empty((0, 3))
    most = np.inf if is_suspect else _FEW_FACETS[facets.shape[1]]
    is_found = _around_cavities(points, cells, facets, most)
    is_found[np.flatnonzero(multiplicities(sides_of(facets)) > 2) % len(facets)] = True
    if is_suspect:
        is_found[_at_notches(points, facets, cells.T.ravel()[is_outer])] = True
    return np.asarray(points[facets[is_found]].mean(axis=1))
