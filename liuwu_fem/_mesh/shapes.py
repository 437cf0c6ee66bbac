"""The built-in shapes. Each rank builds its block of a uniform grid, and gmsh makes all others.

A grid has the nodes and the cells of DOLFINx's `create_rectangle` and `create_box`. An array over a
block has its axes in the order z, y, x, so that x runs quickest.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from dolfinx.common import IndexMap
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError, Mistakes, brief, number, whole
from .._base.parallel import only_on_root
from .._base.text import counted
from .element import KUHN, Element, lobatto
from .facets import facet_corners
from .geometry import Geometry, Grid, Round, TaggedMesh, distribute, numbered_mesh
from .readers.mesh_file import run_gmsh

Block: TypeAlias = tuple[range, ...]  # of cells or nodes, along x, y and perhaps z
_TAG = 1202  # of the messages by which an index map finds its neighbours
Marker = Callable[[Array], Mask]  # tests facets by their corners, shaped (axis, facet, corner)
Markers = dict[str, Marker]

_SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}
_COARSE_CELLS = {1: 32, 2: 200, 3: 216}  # of a grid that will adapt
_MOST_COARSE = 1000  # along one axis
_OPPOSITE_ENTITIES = {  # as OpenCASCADE numbers them
    2: ["Curve{2} = {4}", "Curve{3} = {1}"],
    3: ["Surface{2} = {1}", "Surface{4} = {3}", "Surface{6} = {5}"],
}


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
        along = np.arange(side.start, side.stop, side.step) - full.start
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


def _simplices(block: Block, nodes: Block, simplices: Indices) -> Indices:
    """Some simplices in each of a block's cells, as the positions of their corners among nodes."""
    steps = _positions(tuple(range(side.start, side.start + 2) for side in nodes), nodes)
    lowest, offsets = (own.astype(np.int32) for own in (_positions(block, nodes), steps[simplices]))
    return (lowest[:, None] + offsets.ravel()).reshape(-1, simplices.shape[1])


def _cells(block: Block, nodes: Block, order: Indices) -> Indices:
    """The block's simplices, as rows of local nodes."""
    cells = _simplices(block, nodes, KUHN[len(block)])
    return cells if (np.diff(order) > 0).all() else np.argsort(order).astype(np.int32)[cells]


def oriented_cells(cells: Sequence[int]) -> Indices:
    """The simplices of a whole grid, each with a positive orientation."""
    block, simplices = tuple(map(range, cells)), KUHN[len(cells)].copy()
    corners = simplices[..., None] >> np.arange(len(cells)) & 1
    is_negative = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    simplices[is_negative, :2] = simplices[is_negative, 1::-1]
    return _simplices(block, tuple(range(count + 1) for count in cells), simplices)


def _side(block: Block, cells: Sequence[int], axis: int, is_upper: int) -> Indices:
    """The keys of the block's facets in one side of the grid."""
    simplices, level = KUHN[len(block)], is_upper * (cells[axis] - 1)
    layer = (*block[:axis], range(level, level + 1), *block[axis + 1 :])
    is_off = (simplices >> axis & 1) != is_upper
    in_one = np.flatnonzero(is_off & (is_off.sum(axis=1, keepdims=True) == 1))
    return (_positions(overlap(block, layer), block)[:, None] * simplices.size + in_one).ravel()


def spanning(block: Block) -> Indices:
    """Simplices that have all the block's edges.

    The first one of a square, or the first two of a cube, have an edge in each direction. The
    remaining edges belong to those of its neighbours, unless it is at the block's side.
    """
    dimension, inner = len(block), tuple(side[1:-1] for side in block)
    is_needed = np.ones((_count(block), len(KUHN[dimension])), dtype=bool)
    is_needed[_positions(inner, block), max(dimension - 1, 1) :] = False
    return np.flatnonzero(is_needed).astype(np.int32)


def _points(ids: Indices, size: Sequence[float], cells: Sequence[int]) -> Array:
    steps = np.unravel_index(ids, [count + 1 for count in cells], order="F")
    # One rounding, so that the node at 35 hundredths passes the test x <= 0.35.
    return np.column_stack(steps) * np.array(size) / cells


def _nodes(
    comm: MPI.Comm, blocks: list[Block], cells: Sequence[int]
) -> tuple[Block, IndexMap, Indices, Indices]:
    """This rank's block of nodes, their map and their order as `_numbered` gives them, and ids."""
    nodes = tuple(range(side.start, side.stop + bool(side)) for side in blocks[comm.rank])
    index_map, order = _numbered(comm, nodes, [own_nodes(other, cells) for other in blocks])
    ids = _positions(nodes, tuple(range(count + 1) for count in cells))[order]
    return nodes, index_map, order, ids


def uniform_grid(
    comm: MPI.Comm, size: Sequence[float], cells: Sequence[int], names: Sequence[Sequence[str]]
) -> TaggedMesh:
    """Build the grid. `names` has the names of the lower and the upper side along each axis."""
    blocks = partition(cells, comm.size)
    block, (nodes, index_map, order, ids) = blocks[comm.rank], _nodes(comm, blocks, cells)
    each = len(KUHN[len(cells)])
    cell_ids = _positions(block, tuple(map(range, cells)))[:, None] * each + np.arange(each)
    points, simplices = _points(ids, size, cells), _cells(block, nodes, order)
    mesh = numbered_mesh(comm, index_map, points, ids, simplices, cell_ids.ravel())
    parts = {
        name: _side(block, cells, axis, is_upper)
        for axis, pair in enumerate(names)
        for is_upper, name in enumerate(pair)
    }
    boundary = np.sort(np.concatenate([*parts.values()]))
    return TaggedMesh(mesh, boundary, parts, grid=Grid(size, cells))


def lattice(
    comm: MPI.Comm, grid: Grid, element: Element, power: int
) -> tuple[IndexMap, Array, Indices, Indices]:
    """The map, the points and the input numbers of the nodes of a grid's elements, and each one's.

    `power` is that of a symmetry's weight.
    """
    degree, cells = element.degree, [element.degree * count for count in grid.cells]
    blocks = [
        tuple(range(degree * side.start, degree * side.stop) for side in block)
        for block in partition(grid.cells, comm.size)
    ]
    nodes, index_map, order, ids = _nodes(comm, blocks, cells)
    steps, axes = np.unravel_index(ids, [count + 1 for count in cells], order="F"), []
    for axis, (length, count) in enumerate(zip(*grid, strict=True)):
        places = np.arange(count + 1)[:, None] + lobatto(degree)[0][:-1]
        places[0] = lobatto(degree, power * (axis == 0))[0][:-1]
        axes.append((places.ravel() * length / count)[steps[axis]])
    lowest = _positions(tuple(side[::degree] for side in blocks[comm.rank]), nodes)
    strides = np.cumprod([1, *map(len, nodes[:-1])])
    rows = np.argsort(order).astype(np.int32)[lowest[:, None] + element.steps @ strides]
    return index_map, np.column_stack(axes), ids, rows


def _several(name: str, values: Sequence[float], count: int) -> list[float]:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != count:
        raise InputError(
            f"{name} must be a list of {counted(count, 'number')}, not {brief(values)}. "
            "Write decimals with a point, not with a decimal comma."
        )
    return list(values)


def _lengths(**named: float) -> list[float]:
    with Mistakes() as mistakes:
        for name, value in named.items():
            with mistakes.noted():
                number(name, value, above=0)
                number(name, value, least=1e-30, most=1e30)
    return [float(value) for value in named.values()]


def _cell_size(h: float | None) -> dict[str, float]:
    return {} if h is None else {"h": h}


def _coarse_grid(size: Sequence[float]) -> list[int]:
    """Few cells, which are as near to squares or cubes as the sides allow."""
    dimension = len(size)
    usual = min((math.prod(size) / _COARSE_CELLS[dimension]) ** (1 / dimension), min(size) / 2)
    first = round(min(size) / usual)
    grids = [
        [min(round(count * length / min(size)), _MOST_COARSE) for length in size]
        for count in range(first, 2 * first + 1 if dimension < 3 else first + 4)
    ]

    def distortion(cells: list[int]) -> float:
        return round(float(np.ptp(np.log(np.divide(size, cells)))), 2)

    return min(grids, key=distortion)


def _plane(axis: int, level: float, scale: float) -> Marker:
    return lambda x: (np.abs(x[axis] - level) < 1e-9 * scale).all(axis=1)


def _marked(meshed: TaggedMesh, markers: Markers) -> TaggedMesh:
    mesh, facets = meshed.mesh, meshed.boundary
    corners = np.moveaxis(mesh.geometry.x[facet_corners(mesh, facets)], -1, 0)
    return TaggedMesh(
        mesh, facets, {name: facets[marker(corners)] for name, marker in markers.items()}
    )


def _unstructured(
    dimension: int,
    volume: float,
    h: float,
    script: Callable[[float, list[int]], str],
    markers: Markers,
    surfaces: Mapping[str, Round],
) -> Geometry:
    """A shape that gmsh meshes. It is drawn in units of h, so gmsh's tolerances suit any size."""

    def make(comm: MPI.Comm, axes: list[int]) -> TaggedMesh:
        text = f'SetFactory("OpenCASCADE");\n{script(1 / h, axes)}\n'
        text += "Mesh.MeshSizeMax = 1; MeshSize{PointsOf{Surface{:};}} = 1;"
        files = {"shape.geo": text.encode()}
        if data := only_on_root(comm, lambda: run_gmsh(files, None, math.inf)):
            data.points *= h
        return replace(_marked(distribute(comm, data), markers), surfaces={**surfaces})

    nodes = 1.15 * volume / h**dimension  # 2/√3, as for equilateral triangles
    return Geometry(dimension, nodes, list(markers), make)


def _block(dimension: int, size: Any, cells: Any, h: Any) -> Geometry:
    """An interval, a rectangle or a box. The arguments are the user's, and not yet checked."""
    with Mistakes() as mistakes:
        with mistakes.noted():
            size = [_lengths(size=length)[0] for length in _several("size", size, dimension)]
        with mistakes.noted():
            if cells is not None and h is not None:
                raise InputError("give cells or h, and not both: a uniform grid, or a size.")
            if cells is not None:
                cells = [whole("cells", count, 1) for count in _several("cells", cells, dimension)]
            if h is not None:
                (h,) = _lengths(h=h)
    if adapts := cells is None and h is None:
        cells = _coarse_grid(size)
    elif dimension == 1 and h is not None:
        cells, h = [math.ceil(size[0] / h * (1 - 1e-9))], None
    markers = {
        name: _plane(axis, level, size[axis])
        for axis, names in enumerate(_SIDES[dimension])
        for name, level in zip(names, (0, size[axis]), strict=True)
    }

    def script(unit: float, axes: list[int]) -> str:
        lengths = [length * unit for length in size]
        solid = "Rectangle" if dimension == 2 else "Box"
        lines = [f"{solid}(1) = {{0, 0, 0, {str(lengths)[1:-1]}}};"]
        for axis in axes:
            shift = str([lengths[axis] if i == axis else 0 for i in range(3)])[1:-1]
            lines.append(f"Periodic {_OPPOSITE_ENTITIES[dimension][axis]} Translate{{{shift}}};")
        return "\n".join(lines)

    def grid(comm: MPI.Comm, _: list[int]) -> TaggedMesh:
        return uniform_grid(comm, size, cells, _SIDES[dimension])

    if h is not None:
        return _unstructured(dimension, math.prod(size), h, script, markers, {})
    nodes = math.prod(n + 1.0 for n in cells)
    return Geometry(
        dimension, nodes, list(markers), grid, adapts=adapts, cells=() if adapts else cells
    )


def interval(
    size: Sequence[float] | float = (1,),
    cells: Sequence[int] | int | None = None,
    h: float | None = None,
) -> Geometry:
    lengths, counts = ([given] if isinstance(given, Real) else given for given in (size, cells))
    return _block(1, lengths, counts, h)


def rectangle(
    size: Sequence[float] = (1, 1), cells: Sequence[int] | None = None, h: float | None = None
) -> Geometry:
    return _block(2, size, cells, h)


def box(
    size: Sequence[float] = (1, 1, 1), cells: Sequence[int] | None = None, h: float | None = None
) -> Geometry:
    return _block(3, size, cells, h)


def _half(whole: Geometry, h: float, radii: dict[str, float], markers: Markers) -> Geometry:
    """The part of a disk or an annulus with x ≥ 0. Its side on the axis is in no named part."""

    def script(unit: float, _: list[int]) -> str:
        outer, *inner = sorted((unit * radius for radius in radii.values()), reverse=True)
        rim = [(0, -outer), (outer, 0), (0, outer)]
        rim += [point for r in inner for point in ((0, r), (r, 0), (0, -r))]
        lines = [f"Point({i}) = {{{x}, {y}, 0}};" for i, (x, y) in enumerate([(0, 0), *rim], 1)]
        for i in range(len(rim)):
            start, end = i + 2, (i + 1) % len(rim) + 2
            if i % 3 == 2:
                lines.append(f"Line({i + 1}) = {{{start}, {end}}};")
            else:
                lines.append(f"Circle({i + 1}) = {{{start}, 1, {end}}};")
        return "\n".join([*lines, f"Curve Loop(1) = {{1:{len(rim)}}}; Plane Surface(1) = {{1}};"])

    def off_axis(marker: Marker) -> Marker:
        return lambda x: marker(x) & ~_plane(0, 0, max(radii.values()))(x)

    surfaces = {name: Round(radius, 2) for name, radius in radii.items()}
    shape = _unstructured(2, 0, h, script, {k: off_axis(m) for k, m in markers.items()}, surfaces)
    return replace(shape, nodes=whole.nodes / 2, adapts=whole.adapts)


def _round(dimension: int, solid: str, radius: float, h: float | None) -> Geometry:
    r, *sizes = _lengths(radius=radius, **_cell_size(h))
    size = sizes[0] if sizes else r / (6 if dimension == 2 else 3.5)
    markers: Markers = {"outer": lambda x: np.ones(x.shape[1], dtype=bool)}
    shape = _unstructured(
        dimension,
        math.pi * r**2 * (1 if dimension == 2 else 4 / 3 * r),
        size,
        lambda unit, _: f"{solid}(1) = {{0, 0, 0, {r * unit}}};",
        markers,
        {"outer": Round(r, dimension)},
    )
    shape = replace(shape, adapts=h is None)
    half = _half(shape, size, {"outer": r}, markers) if dimension == 2 else None
    return replace(shape, half=half)


def disk(radius: float = 1, h: float | None = None) -> Geometry:
    return _round(2, "Disk", radius, h)


def ball(radius: float = 1, h: float | None = None) -> Geometry:
    return _round(3, "Sphere", radius, h)


def annulus(radii: Sequence[float], h: float | None = None) -> Geometry:
    first, second = _several("radii", radii, 2)
    named = {"the inner radius": first, "the outer radius": second}
    inner, outer, *sizes = _lengths(**named, **_cell_size(h))
    if inner >= outer:
        raise InputError(f"radii must be [inner, outer], the smaller first, not {brief(radii)}.")

    def script(unit: float, _: list[int]) -> str:
        return (
            f"Disk(1) = {{0, 0, 0, {outer * unit}}}; Disk(2) = {{0, 0, 0, {inner * unit}}};\n"
            "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
        )

    def is_inner(x: Array) -> Mask:
        return np.hypot(x[0, :, 0], x[1, :, 0]) < (inner + outer) / 2

    markers = {"inner": is_inner, "outer": lambda x: ~is_inner(x)}
    size = sizes[0] if sizes else min(outer / 6, (outer - inner) / 2, max(inner / 2, outer / 30))
    surfaces = {"inner": Round(inner, 2), "outer": Round(outer, 2)}
    shape = _unstructured(2, math.pi * (outer**2 - inner**2), size, script, markers, surfaces)
    shape = replace(shape, adapts=h is None)
    return replace(shape, half=_half(shape, size, {"inner": inner, "outer": outer}, markers))


def cylinder(radius: float = 1, height: float = 1, h: float | None = None) -> Geometry:
    r, length, *sizes = _lengths(radius=radius, height=height, **_cell_size(h))
    bottom, top = _plane(2, -length / 2, length), _plane(2, length / 2, length)
    shape = _unstructured(
        3,
        math.pi * r**2 * length,
        sizes[0] if sizes else min(r / 3, length / 2),
        lambda unit, _: (
            f"Cylinder(1) = {{0, 0, {-length * unit / 2}, 0, 0, {length * unit}, {r * unit}}};"
        ),
        {"side": lambda x: ~(bottom(x) | top(x)), "bottom": bottom, "top": top},
        {"side": Round(r, 2)},
    )
    return replace(shape, adapts=h is None)


SHAPES: dict[str, Callable[..., Geometry]] = {
    make.__name__: make for make in (interval, rectangle, box, disk, annulus, ball, cylinder)
}
