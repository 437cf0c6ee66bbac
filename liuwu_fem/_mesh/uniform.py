"""A uniform grid, of which each rank builds its own block.

The nodes and the cells are those of DOLFINx's `create_rectangle` and `create_box`. An array over a
block has its axes in the order z, y, x, so that x runs quickest.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from dolfinx.common import IndexMap
from mpi4py import MPI

from .._base.arrays import Array, Indices
from .geometry import TaggedMesh, numbered_mesh

Block: TypeAlias = tuple[range, ...]  # of cells or nodes, along x, y and perhaps z
# The simplices of a square or a cube. Bit i of a corner's number says if it is up along axis i.
_SIMPLICES = {
    1: np.array([[0, 1]]),
    2: np.array([[0, 1, 3], [0, 2, 3]]),
    3: np.array(
        [[0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4], [0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]]
    ),
}
_TAG = 1202  # of the messages by which an index map finds its neighbours


def _bisected(block: Block, ranks: int) -> list[Block]:
    long_enough = [axis for axis, side in enumerate(block) if len(side) > 1]
    if ranks == 1 or not long_enough:
        return [block] + [(range(0),) * len(block)] * (ranks - 1)
    # Later axes are cut sooner, since a block's nodes are numbered in rows along x.
    axis = max(long_enough, key=lambda axis: (len(block[axis]) * 2**axis, axis))
    side = block[axis]
    cut = min(max(round(len(side) * (ranks // 2) / ranks), 1), len(side) - 1)
    share = min(max(round(ranks * cut / len(side)), 1), ranks - 1)
    first, second = ((*block[:axis], half, *block[axis + 1 :]) for half in (side[:cut], side[cut:]))
    return _bisected(first, share) + _bisected(second, ranks - share)


def partition(cells: Sequence[int], ranks: int) -> list[Block]:
    """The squares or cubes of each rank, by recursive bisection. With too few, some have none."""
    return _bisected(tuple(map(range, cells)), ranks)


def own_nodes(block: Block, cells: Sequence[int]) -> Block:
    """The nodes that a block owns: all but those on upper sides that it shares with another."""
    return tuple(
        range(side.start, side.stop + (side.stop == count))
        for side, count in zip(block, cells, strict=True)
    )


def overlap(one: Block, other: Block) -> Block:
    return tuple(
        range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )


def _count(block: Block) -> int:
    return math.prod(map(len, block))


def _positions(part: Block, whole: Block) -> Indices:
    """Where a block's members come among those of a block that holds it."""
    positions = np.zeros(1, dtype=np.int64)
    for side, full in zip(part[::-1], whole[::-1], strict=True):
        along = np.arange(side.start, side.stop) - full.start
        positions = (positions[:, None] * len(full) + along).ravel()
    return positions


def _numbered(comm: MPI.Comm, nodes: Block, owned: list[Block]) -> tuple[IndexMap, Indices]:
    """The map of a rank's nodes, and their positions in its order: its own, and then the ghosts."""
    positions, ghosts, owners = [_positions(owned[comm.rank], nodes)], [], []
    first = 0
    for rank, theirs in enumerate(owned):
        if rank != comm.rank and _count(shared := overlap(nodes, theirs)):
            positions.append(_positions(shared, nodes))
            ghosts.append(first + _positions(shared, theirs))
            owners.append(np.full(_count(shared), rank, dtype=np.int32))
        first += _count(theirs)
    index_map = IndexMap(
        comm,
        len(positions[0]),
        np.concatenate([np.empty(0, dtype=np.int64), *ghosts]),
        np.concatenate([np.empty(0, dtype=np.int32), *owners]),
        _TAG,
    )
    return index_map, np.concatenate(positions)


def _cells(block: Block, nodes: Block, order: Indices) -> Indices:
    """The block's simplices, as rows of local nodes."""
    simplices = _SIMPLICES[len(block)]
    local = np.zeros(len(order), dtype=np.int32)
    local[order] = np.arange(len(order))
    lowest = _positions(block, nodes)
    steps = _positions(tuple(range(side.start, side.start + 2) for side in nodes), nodes)
    corners = local[lowest[:, None] + steps]
    return corners.take(simplices.ravel(), axis=1).reshape(-1, simplices.shape[1])


def _side(block: Block, cells: Sequence[int], axis: int, is_upper: int) -> Indices:
    """The keys of the block's facets in one side of the grid."""
    simplices, level = _SIMPLICES[len(block)], is_upper * (cells[axis] - 1)
    layer = (*block[:axis], range(level, level + 1), *block[axis + 1 :])
    is_off = (simplices >> axis & 1) != is_upper
    in_one = np.flatnonzero(is_off & (is_off.sum(axis=1, keepdims=True) == 1))
    return (_positions(overlap(block, layer), block)[:, None] * simplices.size + in_one).ravel()


def _spanning(block: Block) -> Indices:
    """Simplices that have all the block's edges.

    The first one of a square, or the first two of a cube, have an edge in each direction. The
    remaining edges belong to those of its neighbours, unless it is at the block's side.
    """
    dimension, inner = len(block), tuple(side[1:-1] for side in block)
    is_needed = np.ones((_count(block), len(_SIMPLICES[dimension])), dtype=bool)
    is_needed[_positions(inner, block), max(dimension - 1, 1) :] = False
    return np.flatnonzero(is_needed).astype(np.int32)


def _points(ids: Indices, size: Sequence[float], cells: Sequence[int]) -> Array:
    steps = np.unravel_index(ids, [count + 1 for count in cells], order="F")
    # One rounding, so that the node at 35 hundredths passes the test x <= 0.35.
    return np.column_stack(steps) * np.array(size) / cells


def uniform_grid(
    comm: MPI.Comm, size: Sequence[float], cells: Sequence[int], names: Sequence[Sequence[str]]
) -> TaggedMesh:
    """Build the grid. `names` has the names of the lower and the upper side along each axis."""
    blocks = partition(cells, comm.size)
    block = blocks[comm.rank]
    nodes = tuple(range(side.start, side.stop + bool(side)) for side in block)
    index_map, order = _numbered(comm, nodes, [own_nodes(other, cells) for other in blocks])
    ids = _positions(nodes, tuple(range(count + 1) for count in cells))[order]
    each = len(_SIMPLICES[len(cells)])
    cell_ids = _positions(block, tuple(map(range, cells)))[:, None] * each + np.arange(each)
    points, simplices = _points(ids, size, cells), _cells(block, nodes, order)
    mesh = numbered_mesh(comm, index_map, points, ids, simplices, cell_ids.ravel())
    parts = {
        name: _side(block, cells, axis, is_upper)
        for axis, pair in enumerate(names)
        for is_upper, name in enumerate(pair)
    }
    boundary = np.sort(np.concatenate([*parts.values()]))
    return TaggedMesh(mesh, boundary, parts, spanning=_spanning(block))
