"""A mesh as plain arrays, and the checks and repairs that a mesh from a file needs."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError, folded

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

# The share of a coordinate's size that arithmetic and a file's sixteen digits may have changed.
POSITION_ERROR = 16 * float(np.finfo(float).eps)
RESERVED_PLACES = ("bulk", "wall", "global")


@dataclass
class Group:
    """A physical group of facets or of cells, or those under one tag or one name."""

    name: str
    number: int | str  # its name again, if it has no number besides
    facets: Indices  # rows of nodes; -1 for a node that no cell has


@dataclass
class MeshData:
    """Simplices whose nodes are numbered from 0 with no gaps."""

    points: Array
    cells: Indices
    groups: list[Group]
    notices: list[str] = field(default_factory=list)
    periodic: list[int] = field(default_factory=list)  # the axes whose sides its maker has joined
    zones: Indices | None = None  # for each cell, the number of its zone
    regions: dict[str, list[int]] = field(default_factory=dict)  # the zones of each
    region_numbers: dict[str, str] = field(default_factory=dict)  # a group's number: its name
    middles: tuple[Indices, Array] | None = None  # some edges, and where the middle of each is


def zones_of(regions: Mapping[str, Mask], count: int) -> tuple[Indices, dict[str, list[int]]]:
    """Number the zones, which are the sets of cells that are in the same regions.

    Return the zone of each cell, and the zones of each region.
    """
    zones = np.zeros(count, dtype=np.int64)
    for cells in regions.values():
        keys = 2 * zones + ~cells
        zones = (np.cumsum(np.bincount(keys) > 0) - 1)[keys]
    return zones, {name: np.unique(zones[cells]).tolist() for name, cells in regions.items()}


def row_labels(rows: Indices) -> Indices:
    """A label for each row, the same for rows that hold the same set of nodes."""
    ordered = np.sort(rows, axis=1)
    order = np.lexsort(ordered.T[::-1])
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (np.diff(ordered[order], axis=0) != 0).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(is_new) - 1
    return labels


def rows_in(table: Indices, rows: Indices) -> Indices:
    """For each row, the number of one in the table that has the same entries, or −1."""
    labels = row_labels(np.vstack([table, rows]))
    numbers = np.full(len(labels), -1)
    numbers[labels[: len(table)]] = np.arange(len(table))
    return numbers[labels[len(table) :]]


def multiplicities(rows: Indices) -> Indices:
    """For each row, the number of rows that hold the same set of nodes."""
    labels = row_labels(rows)
    return np.bincount(labels)[labels]


def without_repeats(rows: Indices) -> Indices:
    return rows[np.sort(np.unique(row_labels(rows), return_index=True)[1])]


def sides_of(cells: Indices) -> Indices:
    """All the facets of some simplices, each as often as it has cells."""
    return np.concatenate([np.delete(cells, i, axis=1) for i in range(cells.shape[1])])


def edges_of(simplices: Indices) -> Indices:
    """The ends of each edge of each simplex, with the lower number first."""
    pairs = [*itertools.combinations(range(simplices.shape[1]), 2)]
    return np.sort(simplices[:, np.array(pairs, dtype=int).reshape(-1, 2)], axis=2)


def sorted_corners(corners: Iterable[Indices]) -> list[Indices]:
    """Sort each cell's corners, given an array for each corner. This is quicker than `np.sort`."""
    result = list(corners)
    for i, j in itertools.combinations(range(len(result)), 2):
        result[i], result[j] = np.minimum(result[i], result[j]), np.maximum(result[i], result[j])
    return result


def cells_around(cells: Indices, node_count: int) -> "csr_array":
    """The incidence matrix that has a row for each node, and a column for each cell."""
    from scipy.sparse import csr_array  # slow to load, and gmsh's process does not need it

    starts = np.arange(0, cells.size + 1, cells.shape[1])
    entries = np.ones(cells.size, dtype=bool), cells.ravel(), starts
    return csr_array(entries, (len(cells), node_count)).T.tocsr()


def sizes(points: Array, cells: Indices) -> Array:
    """The length, area or volume of each simplex, for points with three coordinates.

    A simplex that is a point has the size 1.
    """
    if cells.shape[1] == 1:
        return np.ones(len(cells))
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    if cells.shape[1] == 2:
        return np.linalg.norm(edges[:, 0], axis=1)
    if cells.shape[1] == 3:
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    return np.abs(np.linalg.det(edges)) / 6


def split_quadrilaterals(points: Array, quads: Indices) -> Indices:
    """Two triangles for each, along the diagonal that lies inside and makes the fatter halves."""
    ways = quads[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    corners = points[ways]
    sides = corners[..., 1:, :] - corners[..., :1, :]
    normals = np.cross(sides[..., 0, :], sides[..., 1, :])
    quality = np.einsum("qwi,qwi->qw", normals[:, :, 0], normals[:, :, 1])
    second = quality[:, 1] > quality[:, 0] * (1 + 1e-9)
    return ways[np.arange(len(quads)), second.astype(int)].reshape(-1, 3)


def validated(
    points: Array,
    cells: Indices,
    groups: list[Group],
    notices: list[str],
    shifts: Array,
    volumes: Sequence[Group] = (),
    middles: tuple[Indices, Array] | None = None,
) -> MeshData:
    """Drop repeated cells and unused nodes, and refuse what no solver could use.

    `shifts` lead from one to the other of the nodes that the mesh's maker has declared periodic.
    """
    cells = without_repeats(cells)
    regions = _regions(cells, volumes, [group.name for group in groups])
    used = np.unique(cells)
    renumber = np.full(len(points), -1)
    renumber[used] = np.arange(len(used))
    points, cells = points[used], renumber[cells]
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite. Mesh the geometry again.")
    _check_cells(points, cells)
    if len(np.unique(points, axis=0)) < len(points):
        notices.append(
            "some nodes coincide, so there is a boundary between the parts that meet there. "
            "To join them, use Coherence or BooleanFragments in gmsh."
        )
    if cells.shape[1] == 3:
        points = _in_plane(points, notices)
    groups = [Group(g.name, g.number, without_repeats(renumber[g.facets])) for g in groups]
    periodic = _joined_axes(points, np.abs(shifts[:, : points.shape[1]]), notices)
    middles = middles and (renumber[middles[0]], middles[1][:, : points.shape[1]])
    return MeshData(points, cells, groups, notices, periodic, *regions, middles)


def _regions(
    cells: Indices, volumes: Sequence[Group], parts: Sequence[str]
) -> tuple[Indices, dict[str, list[int]], dict[str, str]]:
    """The zones and the numbers of some groups of cells.

    A group that has only a number, or the name of a part or a side, is called region_ and that.
    """
    taken, regions, numbers = {*map(folded, [*parts, *RESERVED_PLACES])}, dict[str, Mask](), {}
    for name, number, rows in ((g.name, str(g.number), g.facets) for g in volumes if len(g.facets)):
        name = f"region_{name}" if name.lstrip("-").isdigit() or folded(name) in taken else name
        is_all = np.array_equal(rows, cells)
        own = np.ones(len(cells), dtype=bool) if is_all else rows_in(rows, cells) >= 0
        regions[name], numbers[number] = own | regions.get(name, False), name
    return *zones_of(regions, len(cells)), numbers


def _joined_axes(points: Array, shifts: Array, notices: list[str]) -> list[int]:
    """The axes along which some shifts go straight across the whole mesh."""
    extents = np.ptp(points, axis=0)
    tolerance = 1e-7 * extents.max() + POSITION_ERROR * np.abs(points).max()
    moves = shifts > tolerance
    across = (~moves | (extents - shifts <= tolerance)).all(axis=1)
    if not across.all():
        notices.append(
            "it declares periodic sides that domain.periodic cannot join, since they are not "
            "opposite sides of its bounding box. They are an ordinary boundary here."
        )
    return np.flatnonzero(moves[across & (moves.sum(axis=1) == 1)].any(axis=0)).tolist()


def _check_cells(points: Array, cells: Indices) -> None:
    dimension = cells.shape[1] - 1
    diameters = np.ptp(points[cells], axis=1).max(axis=1)
    least_heights = 1e-12 * diameters + POSITION_ERROR / 8 * np.abs(points).max(axis=1)[cells[:, 0]]
    flat = sizes(points, cells) <= least_heights * diameters ** (dimension - 1)
    if flat.any():
        where = ", ".join(f"{x:.6g}" for x in points[cells[flat][0]].mean(axis=0))
        raise InputError(
            f"{flat.sum()} of the cells have no volume, the first near ({where}). "
            "Remove repeated points and slivers from the geometry, and mesh it again."
        )
    if np.bincount(row_labels(sides_of(cells))).max() > 2:
        raise InputError(
            "more than two cells share a side, so parts of the mesh overlap or branch. "
            "Join the parts with BooleanFragments; for a solid, mesh its volume (gmsh -3)."
        )


def _in_plane(points: Array, notices: list[str]) -> Array:
    """Two coordinates for the plane z = 0; any other plane keeps its three."""
    extent = np.ptp(points, axis=0).max()
    rounding = POSITION_ERROR * np.abs(points).max()
    if np.abs(points[:, 2]).max() <= 1e-12 * extent + rounding:
        return points[:, :2]
    centred = points - points[0]  # first, so that the mean loses no digits far from the origin
    centred -= centred.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    if np.abs(centred @ normal).max() > 1e-5 * extent + rounding:
        raise InputError(
            "it is a curved surface, with no cells inside. For a solid, mesh the volume (gmsh -3) "
            "and give it a physical group; a 2D mesh must lie in one plane."
        )
    notices.append("the mesh's plane is not z = 0. Formulas and results use the file's x, y and z.")
    return points


def tree_of(points: Array, box: Array | None = None) -> "KDTree":
    """A k-d tree of the points. With `box`, they repeat at those periods."""
    from scipy.spatial import KDTree  # it takes a tenth of a short run, and few runs need it

    return KDTree(points, boxsize=box, balanced_tree=False)
