"""A 2D snapshot on matplotlib's axes: the bulk, a band for the wall, the mesh and the flow."""

from collections.abc import Callable

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import TriMesh
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation

from ..._base.arrays import Array, Indices, Mask
from ..._io.units import labelled
from ..._io.vtk import edges, section, simplices
from .snapshot import VELOCITY, Snapshot
from .style import EDGES, GREY, PALE, Style, literal

_OF_A_HOLE = 0.3  # the share of its radius that a band may take
# The wall's band, from and to these shares of the domain's size outside it.
BAND, LONE_BAND = (0.008, 0.035), (0.008, 0.08)
_LUMINANCE = np.array([0.3, 0.59, 0.11])  # of red, green and blue
_STEEP, _MOST_STEEP = 0.15, 20_000  # a share of the colour scale, and a number of cells
_MOST_AS_VECTORS, _EDGES_IN_A_LINE = 20_000, 10_000  # edges, beyond which viewers or Agg are slow
_ARROWS, _STREAM_GRID, _CELLS_IN_A_WINDOW = 16, 120, 40  # across a square of the same area


def chains(cells: Indices, points: Array) -> list[list[int]]:
    """The points of each piece of the wall, in order. A loop starts at its lowest left point."""
    places = ((points - points.min(axis=0)) / np.ptp(points, axis=0).max()).round(9)
    neighbours: dict[int, set[int]] = {}
    for a, b in cells.tolist():
        neighbours.setdefault(a, set()).add(b)
        neighbours.setdefault(b, set()).add(a)

    def place(node: int) -> tuple[float, ...]:
        return tuple(places[node, ::-1])

    found = []
    for start in sorted(neighbours, key=lambda node: (len(neighbours[node]) != 1, place(node))):
        chain = [start]
        while neighbours[chain[-1]]:
            following = min(neighbours[chain[-1]], key=place)
            neighbours[chain[-1]].remove(following)
            neighbours[following].remove(chain[-1])
            chain.append(following)
        if len(chain) > 1:
            found.append(chain)
    return found


def _opposite(snapshot: Snapshot, segments: Indices) -> tuple[Array, Mask]:
    """For each segment of the wall, the third corner of a cell, and whether it has two cells."""
    # The wall's nodes are copies of the bulk's, and are found by two coordinates, as one number.
    first, second = np.argsort(np.abs(np.cross(*snapshot.basis)))[:2]
    in_bulk, on_wall = (
        mesh_points[:, first] + 1j * mesh_points[:, second]
        for mesh_points in (snapshot.points, np.asarray(snapshot.wall.points))
    )
    order = np.argsort(on_wall)
    nearest = order[np.searchsorted(on_wall[order], in_bulk).clip(max=len(order) - 1)]
    numbers = np.where(on_wall[nearest] == in_bulk, nearest, -1)
    cells = snapshot.cells[(numbers[snapshot.cells] >= 0).sum(axis=1) >= 2]
    sides = numbers[np.concatenate([cells[:, [1, 2]], cells[:, [2, 0]], cells[:, [0, 1]]])]
    keys, wanted = (np.sort(p, axis=1) @ np.array([len(on_wall), 1]) for p in (sides, segments))
    order = np.argsort(keys)
    low, high = np.searchsorted(keys[order], [wanted, wanted + 1])
    return snapshot.places[cells.T.ravel()[order[low]]], high - low > 1


def _outward(snapshot: Snapshot, points: Array, segments: Indices) -> Array:
    """For each point of the wall, the outward vector that ends one unit from its segments."""
    opposite = _opposite(snapshot, segments)[0]
    normals = (points[segments[:, 1]] - points[segments[:, 0]]) @ np.array([[0, -1], [1, 0]])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    normals *= np.sign(((points[segments[:, 0]] - opposite) * normals).sum(axis=1))[:, None]
    mean = np.zeros_like(points)
    np.add.at(mean, segments, normals[:, None])
    mean /= np.bincount(segments.ravel(), minlength=len(points)).clip(min=1)[:, None]
    return mean / (mean**2).sum(axis=1, keepdims=True).clip(min=0.3)


def band_steps(snapshot: Snapshot, points: Array, segments: Indices, width: float) -> Array:
    """For each point of the wall, the vector across its band. It is shorter in a small hole."""
    steps = _outward(snapshot, points, segments)
    for chain in chains(segments, points):
        if chain[0] != chain[-1]:
            continue
        loop = chain[1:]
        radius = ((points[loop].mean(axis=0) - points[loop]) * steps[loop]).sum(axis=1).mean()
        if radius > 0:  # the steps lead towards the loop's middle
            steps[loop] *= min(1, _OF_A_HOLE * radius / width)
    return width * steps


def _broken(segments: Array) -> Array:
    """The x and the y of one line with a gap after each segment, which is quick to draw."""
    gaps = np.full((len(segments), 1, 2), np.nan)
    return np.concatenate([segments, gaps], axis=1).reshape(-1, 2).T


def _add_line(axes: Axes, line: Line2D) -> Line2D:
    line.set_in_layout(False)
    axes.add_artist(line)
    return line


def add_triangles(axes: Axes, places: Array, cells: Indices, colours: Array) -> None:
    """Add coloured triangles. A PDF or an SVG gets an image, as viewers shade them slowly."""
    triangles = TriMesh(Triangulation(places[:, 0], places[:, 1], cells), facecolors=colours)
    triangles.set(rasterized=True, in_layout=False)
    axes.add_collection(triangles, autolim=False)


def _quartered(nodes: Array, cells: Indices) -> tuple[Array, Indices]:
    """Split each cell that spans much of the colour scale into four.

    A row of `nodes` has x, y and the node's place on the colour scale.
    """
    is_steep = np.ptp(nodes[:, 2].clip(0, 1)[cells.T], axis=0) > _STEEP
    steep = cells[is_steep]
    if not 0 < len(steep) <= _MOST_STEEP:
        return nodes, cells
    middles = (nodes[steep] + nodes[np.roll(steep, -1, axis=1)]) / 2
    new = len(nodes) + np.arange(steep.size).reshape(-1, 3)
    corners = np.stack([steep, new, np.roll(new, 1, axis=1)], axis=2).reshape(-1, 3)
    return np.vstack([nodes, middles.reshape(-1, 3)]), np.vstack([cells[~is_steep], corners, new])


def add_shaded(
    axes: Axes, places: Array, cells: Indices, shares: Array, colour: Callable[[Array], Array]
) -> None:
    """Add shaded triangles. Steep ones are split, as matplotlib blends only near colours well."""
    nodes = np.column_stack([places, shares])
    for _ in range(3):
        nodes, cells = _quartered(nodes, cells)
    add_triangles(axes, nodes, cells, colour(nodes[:, 2]))


def margin(band: tuple[float, float] = BAND) -> float:
    """The room round a domain, for a band, as a share of the domain's size."""
    return band[1] + BAND[1] / 2


def _axis_name(direction: Array) -> str:
    return "xyz"[direction.argmax()] if direction.max() > 1 - 1e-9 else "length"


def fit(axes: Axes, snapshot: Snapshot, band: tuple[float, float] = BAND) -> None:
    """Show the whole domain, with room for a band. Axes with no labels get the unit of length."""
    low, high = snapshot.places.min(axis=0), snapshot.places.max(axis=0)
    pad = margin(band) * (high - low).max()
    axes.set(xlim=(low[0] - pad, high[0] + pad), ylim=(low[1] - pad, high[1] + pad), aspect=1)
    if unit := snapshot.run.units.get("length"):
        x, y = (literal(labelled(_axis_name(direction), unit)) for direction in snapshot.basis)
        axes.set(xlabel=axes.get_xlabel() or x, ylabel=axes.get_ylabel() or y)
    if snapshot.is_mirrored:
        axis = [0, 0], [low[1] - pad, high[1] + pad]
        _add_line(axes, Line2D(*axis, color=GREY, linewidth=0.5, linestyle="-."))


def paint_band(
    axes: Axes,
    snapshot: Snapshot,
    shares: Array,
    colour: Callable[[Array], Array],
    band: tuple[float, float],
) -> None:
    """Paint a wall field as a band just outside the domain, or astride a membrane within it."""
    points, cells = np.asarray(snapshot.wall.points) @ snapshot.basis.T, simplices(snapshot.wall)
    cells = cells[np.isfinite(shares[cells]).all(axis=1)]
    width = band[1] * np.ptp(snapshot.places, axis=0).max()
    is_inner = _opposite(snapshot, cells)[1]

    def strip(inner: Array, outer: Array, cells: Indices, shares: Array) -> None:
        (p, q), n = cells.T, len(inner)
        triangles = np.vstack([np.c_[p, q, q + n], np.c_[p, q + n, p + n]])
        add_shaded(axes, np.vstack([inner, outer]), triangles, np.tile(shares, 2), colour)
        draw_segments(axes, np.concatenate([inner[cells], outer[cells]]), "#333333", 0.4)

    if not is_inner.all():
        steps = band_steps(snapshot, points, cells[~is_inner], width)
        strip(points + band[0] / band[1] * steps, points + steps, cells[~is_inner], shares)
    for chain in chains(cells[is_inner], points):
        ends = [chain[-2], chain[1]] if chain[0] == chain[-1] else [chain[0], chain[-1]]
        along = points[[*chain[1:], ends[1]]] - points[[ends[0], *chain[:-1]]]
        steps = along @ [[0, -1], [1, 0]] / np.linalg.norm(along, axis=1, keepdims=True) * width / 3
        segments = np.c_[: len(chain) - 1, 1 : len(chain)]
        strip(points[chain] - steps, points[chain] + steps, segments, shares[chain])


def draw_segments(axes: Axes, ends: Array, colour: str, width: float) -> None:
    if len(ends):
        _add_line(
            axes, Line2D(*_broken(ends), color=colour, linewidth=width, solid_capstyle="round")
        )


class _Edges(Line2D):
    """Edges of about one length. They are thin if they look short, so that the field shows."""

    def __init__(self, segments: Array, length: float, colour: str) -> None:
        super().__init__(*_broken(segments), color=colour, alpha=0.7, solid_capstyle="butt")
        self._length = length

    @allow_rasterization
    def draw(self, renderer: RendererBase) -> None:
        start, end = self.get_transform().transform(np.array([[0, 0], [self._length, 0]]))[:, 0]
        points = abs(end - start) / renderer.points_to_pixels(1.0)
        self.set_linewidth(float(np.clip(points / 12, 0.02, 0.45)))
        super().draw(renderer)


def draw_mesh(axes: Axes, snapshot: Snapshot, colours: Array) -> None:
    """Draw the cells' edges. An edge is pale where the `colours` of its nodes are dark."""
    pairs = edges(snapshot.cells)
    ends = snapshot.places[pairs]
    is_dark: Mask = (colours[:, :3] @ _LUMINANCE)[pairs].mean(axis=1) < 0.4
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    groups = 2 * np.log2(lengths / lengths.min()).round().astype(int) + is_dark
    for group in np.unique(groups):
        (members,) = np.nonzero(groups == group)
        for some in np.array_split(members, 1 + len(members) // _EDGES_IN_A_LINE):
            line = _Edges(ends[some], float(lengths[some].mean()), PALE if group % 2 else EDGES)
            line.set_rasterized(len(pairs) > _MOST_AS_VECTORS)
            _add_line(axes, line)


def finest_window(snapshot: Snapshot) -> tuple[Array, Array]:
    """The corner and the sizes of a close-up of the finest cells, in the shape of the domain.

    It is centred on the lowest of those cells, where an interface may meet a floor, and of several
    such on the rightmost.
    """
    corners, whole = snapshot.places[snapshot.cells], np.ptp(snapshot.places, axis=0)
    cell_sizes = np.sqrt(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])))
    finest = corners[cell_sizes < 1.2 * cell_sizes.min()].mean(axis=1)
    middle = finest[(finest @ np.array([1e-2, -1])).argmax()]
    sizes = whole * min(0.5, _CELLS_IN_A_WINDOW * cell_sizes.min() / np.sqrt(whole.prod()))
    low = snapshot.places.min(axis=0)
    return np.clip(middle - sizes / 2, low, low + whole - sizes), sizes


def draw_level(axes: Axes, snapshot: Snapshot, values: Array, level: float, style: Style) -> None:
    segments = section(snapshot.cells, values, level).at_corners(snapshot.places)
    _add_line(axes, Line2D(*_broken(segments), **{"solid_capstyle": "round", **style}))


def _velocity_on_grid(snapshot: Snapshot, count: int) -> tuple[Array, Array, Array, float]:
    """The x and the y of the middles of a grid's squares, the velocity there, and their size."""
    low, sizes = snapshot.places.min(axis=0), np.ptp(snapshot.places, axis=0)
    side = max(np.sqrt(sizes.prod()), sizes.max() / 1.5)  # a long domain is drawn smaller
    counts = (count * sizes / side).round().clip(max(2, count // 4)).astype(int)
    x, y = (low[i] + sizes[i] * (np.arange(counts[i]) + 0.5) / counts[i] for i in range(2))
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    points = snapshot.points[0] + (grid.reshape(-1, 2) - snapshot.places[0]) @ snapshot.basis
    (velocity,) = snapshot.sampled(points, [VELOCITY])
    return x, y, (velocity @ snapshot.basis.T).reshape(grid.shape), float((sizes / counts).max())


def draw_arrows(axes: Axes, snapshot: Snapshot, speed: float, style: Style) -> None:
    """Draw arrows. At this speed, an arrow is a little longer than the distance to the next."""
    x, y, velocity, spacing = _velocity_on_grid(snapshot, _ARROWS)
    arrows = 1.25 * spacing * velocity / speed
    is_seen = np.linalg.norm(arrows, axis=2) > 0.05 * spacing
    places = (grid[is_seen] for grid in np.meshgrid(x, y))
    usual: Style = {"color": "white", "edgecolor": EDGES, "linewidth": 0.25, "pivot": "middle"}
    sizes: Style = {"units": "xy", "angles": "xy", "scale_units": "xy", "scale": 1}
    if is_seen.any():
        axes.quiver(
            *places, *arrows[is_seen].T, **{**usual, **sizes, "width": spacing / 13, **style}
        )


def draw_streamlines(axes: Axes, snapshot: Snapshot, speed: float, style: Style) -> None:
    """Draw streamlines, except where the fluid is nearly at rest compared with this speed."""
    x, y, velocity, _ = _velocity_on_grid(snapshot, _STREAM_GRID)
    is_still = ~(np.linalg.norm(velocity, axis=2) > 1e-3 * speed)
    u, v = (np.ma.array(part / speed, mask=is_still) for part in np.moveaxis(velocity, 2, 0))
    density = tuple(0.75 * len(line) / _STREAM_GRID for line in (x, y))
    usual: Style = {"color": "white", "linewidth": 0.5, "arrowsize": 0.6, "density": density}
    if not is_still.all():
        axes.streamplot(x, y, u, v, **{**usual, **style})
