"""The meshes of a run, each made from the coarsest by longest-edge bisection in DOLFINx."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._base.arrays import Array, Indices
from .._base.errors import InputError, Mistakes, RunError, number, whole
from .._base.parallel import extent, gathered, on_root, only_on_root
from .._fem.domain import Domain
from .._fem.serial_mesh import DistributedMesh
from .._mesh.boundary import Period
from .._mesh.facets import SLACK, cell_sizes
from .._mesh.geometry import Round, Surface, most_nodes, nodes_per_vertex
from .._mesh.location import located
from .._mesh.mesh_data import edges_of, rows_in, tree_of
from .._mesh.refinement import Refiner
from .._mesh.serial import SerialMesh

USUAL_TOLERANCE = 2e-3  # the default, against which a fixed mesh is judged too
_DIRECTION = np.array([np.cos(0.6), np.sin(0.6)])  # no side or diagonal of a grid is at this angle
_RIGHT = 1e-6  # the cosine of an angle that counts as a right one
if TYPE_CHECKING:
    from scipy.spatial import KDTree
_MEMORY_SHARE = 1 / 3  # two meshes exist at once, and the first rank holds a whole one besides
_WASTE = 0.6  # a mesh is replaced when this share of its nodes would do
_OVERESTIMATE = 30.0  # the factor by which a coarse mesh may overrate the nodes that are needed
_FINEST = 1e-9  # of the greatest coordinate: smaller cells would lose too many digits
_STEEP = 0.6  # the slope of the sizes away from a curved boundary, or from a formula's feature
_ANGLES = {2: 0.5, 3: 2.0}  # that a facet of a round shape may span, over √tolerance
_CURVED_ANGLE = 1.5  # the same for degree 2, over the fourth root


@dataclass(frozen=True)
class Adapt:
    """Refine and coarsen the mesh during a run. The domain's own mesh is the coarsest.

    Args:
        tolerance: the error that the mesh may cause in the energy, as a share of twice the gradient
            energy. The default is 2e-3.
        h: the size of the cells at interfaces, which you may give in place of a tolerance. No cell
            is refined beyond it.
        max_nodes: the most nodes that the mesh may have. A run that needs more stops. The default
            is what the memory allows.
    """

    tolerance: float | None = None
    h: float | None = None
    max_nodes: int | None = None

    def __post_init__(self) -> None:
        with Mistakes() as mistakes:
            with mistakes.noted():
                if self.tolerance is not None:
                    number("tolerance", self.tolerance, least=1e-8, most=0.1)
            with mistakes.noted():
                if self.h is not None:
                    number("h", self.h, above=0)
            with mistakes.noted():
                if self.max_nodes is not None:
                    whole("max_nodes", self.max_nodes, 1)
            if self.tolerance is not None and self.h is not None:
                mistakes.add("h takes the place of tolerance. Give only one of them.")


def tolerance_of(adapt: Adapt) -> float:
    """The tolerance in force. If `h` is given, the usual one holds away from the interfaces."""
    return adapt.tolerance or USUAL_TOLERANCE


def with_even_diagonals(mesh: SerialMesh, first_new: int) -> Indices:
    """Split each rectangle of two triangles along the diagonal that is nearer to one direction.

    Bisection leaves nodes with four triangles beside nodes with eight, of twice the lumped mass,
    and an interface may stick to that grain. Either diagonal gives the same stiffness, so the flip
    changes only the masses. Rectangles with no node from `first_new` on stay as they are, and so do
    those across a border or an inner part, and any mesh but a 2D one.
    """
    points, cells = mesh.points, mesh.cells
    if cells.shape[1] != 3:
        return cells
    corners = points[cells][..., :2]
    forth, back = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    lengths = np.linalg.norm(forth, axis=2) * np.linalg.norm(back, axis=2)
    halves, at = np.nonzero(np.abs((forth * back).sum(axis=2)) < _RIGHT * lengths)
    tips = cells[halves, at]
    ends = np.sort([cells[halves, at - 1], cells[halves, at - 2]], axis=0)
    order = np.lexsort(ends)
    (paired,) = np.nonzero((np.diff(ends[:, order]) == 0).all(axis=0))
    one, other = order[paired], order[paired + 1]
    (a, b), c, d = ends[:, one], tips[one], tips[other]
    old, new = (np.abs((points[p] - points[q])[:, :2] @ _DIRECTION) for p, q in ((a, b), (c, d)))
    skew = np.linalg.norm(points[a] + points[b] - points[c] - points[d], axis=1)
    turns = (new > old) & (skew < _RIGHT * new) & (np.max([b, c, d], axis=0) >= first_new)
    turns &= mesh.zones[halves[one]] == mesh.zones[halves[other]]
    turns[turns] = rows_in(mesh.facets, np.column_stack([a, b])[turns]) < 0
    result = cells.copy()
    result[halves[one[turns]]] = np.column_stack([a, c, d])[turns]
    result[halves[other[turns]]] = np.column_stack([b, d, c])[turns]
    return result


class TooManyNodes(Exception):
    """A refinement has passed its limit."""


def refined(
    base: SerialMesh,
    size_at: Callable[[Array], Array],
    surfaces: Mapping[int, Surface],
    period: Period,
    least: float,
    most_nodes: float,
) -> SerialMesh:
    """A refinement in which no cell is larger than its corners ask for.

    The cells that have the most levels to go are split first, so the mesh is large only in the
    last passes.

    Args:
        least: cells of this size are small enough, whatever their shape.
    """
    refiner = Refiner(base, surfaces, period)
    targets, level = np.maximum(size_at(base.points), least), 2 ** (1 / (base.cells.shape[1] - 1))
    levels_to_go = math.inf
    while True:
        sizes = cell_sizes(refiner.points, refiner.cells, refiner.is_outer, least) / SLACK
        asked = targets[refiner.cells]
        # The last pass uncovers a few more cells at the fringes, which are not worth another.
        if (sizes <= (asked.min(axis=1) if levels_to_go else asked.max(axis=1))).all():
            return refiner.mesh()
        excess = sizes / asked.min(axis=1)
        levels_to_go = max(min(levels_to_go, math.ceil(math.log(excess.max(), level))) - 1, 0)
        is_marked = excess > level**levels_to_go * (1 - 1e-9)
        if len(targets) + is_marked.sum() / 10 > most_nodes:
            raise TooManyNodes
        refiner.split(is_marked)
        if len(refiner.points) > most_nodes:
            raise TooManyNodes
        targets = np.append(targets, np.maximum(size_at(refiner.points[len(targets) :]), least))


def quantised(factors: Array) -> Array:
    """Round factors towards 1, to a power of √2. Few distinct sizes are quicker to look up."""
    return np.asarray(2 ** (np.trunc(2 * np.log2(factors)) / 2))


def _along_border(mesh: SerialMesh, row: int, shape: Surface, angle: float) -> Array:
    """Seeds for facets that span an angle, from the sagitta of each edge of a curved border."""
    ends = mesh.points[edges_of(mesh.facets[mesh.members[row]]).reshape(-1, 2)]
    middles, lengths = ends.mean(axis=1), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    spans = 8 * np.linalg.norm(shape.nearest(middles) - middles, axis=1) / lengths
    sizes = lengths * angle / spans.clip(1e-3 * angle, 0.5)
    seeds = [*np.pad(middles, ((0, 0), (0, 3 - middles.shape[1]))).T, sizes, lengths / 2]
    seeds[3:] = 2 ** (np.ceil(2 * np.log2(seeds[3:])) / 2)  # few sizes are quicker to look up
    return np.column_stack(seeds)[sizes < lengths]


class SizeFunction:
    """The graded size function of some seeds, which gives a size of cell at any point.

    A seed asks for its own size within its margin. Beyond that, the size grows at `slope`.

    Args:
        seeds: a row for each: three coordinates, the size and the margin.
        periods: the period along each of the mesh's axes, or 0.
        bounds: the mesh's least and greatest coordinates.
    """

    def __init__(self, seeds: Array, slope: float, periods: Array, bounds: Array) -> None:
        self._slope, self._diameter = slope, float(np.linalg.norm(bounds[1] - bounds[0]))
        self._origin = bounds[0] - 2 * self._diameter * (periods == 0)
        self._box = np.where(periods > 0, periods, 8 * self._diameter)
        self._kinds: list[tuple[float, float, KDTree]] = []
        for size in np.unique(seeds[:, 3]):
            alike = seeds[seeds[:, 3] == size]
            for margin in np.unique(alike[:, 4])[::-1]:
                places = alike[alike[:, 4] == margin, : len(periods)]
                if len(places := places[self(places, margin) > size]):  # the others add nothing
                    box = self._box if periods.any() else None
                    self._kinds.append((size, margin, tree_of(self._inside(places), box)))

    def _inside(self, points: Array) -> Array:
        return (points - self._origin) % self._box % self._box

    def __call__(self, points: Array, farther: float = 0.0) -> Array:
        """The sizes at these points, if each were so much `farther` from every seed."""
        sizes, places = np.full(len(points), self._diameter), self._inside(points)
        for size, margin, tree in self._kinds:
            if len(may_gain := np.flatnonzero(sizes > size)):
                reach = margin + (sizes[may_gain].max() - size) / self._slope
                gaps = tree.query(places[may_gain], distance_upper_bound=reach)[0]
                asked = size + self._slope * np.maximum(gaps + farther - margin, 0)
                sizes[may_gain] = np.minimum(sizes[may_gain], asked)
        return sizes


@dataclass(frozen=True)
class SizeField:
    """Sizes of cell, and whether the present mesh has them.

    Attributes:
        seeds: a row for each of this rank's nodes that asks: its place, a size and a margin.
        slope: how quickly the size may grow with the distance beyond a margin.
        plateaus: the size of the cells across each feature, such as an interface, by its name.
        count: about how many nodes that takes, with no margins.
        is_too_coarse: whether the present mesh should be replaced before the next step.
        must_repeat_step: whether the last step should be taken again, on a better mesh.
        high_peclet: the fields whose cells must be small because of their Péclet number.
    """

    seeds: Array
    slope: float
    plateaus: dict[str, float]
    count: float
    is_too_coarse: bool
    must_repeat_step: bool
    high_peclet: list[str]


class Mesher:
    """Makes the meshes of a run from the coarsest, and keeps the refinements that last.

    Attributes:
        given: the domain as it was given.
        bounds: its least and greatest coordinates.
        coarsest: the size of its largest cell.
        finest: the size below which no cell is split, so that every refinement ends.
    """

    def __init__(self, domain: Domain, adapt: Adapt) -> None:
        self.adapt, self._comm, self.given = adapt, domain.comm, DistributedMesh(domain)
        self._base = self.given.serial
        self._by_memory = int(_MEMORY_SHARE * most_nodes(domain.comm, domain.dimension))
        self._most = min(int(adapt.max_nodes or self._by_memory), self._by_memory)
        self._each = nodes_per_vertex(domain.dimension, domain.degree)
        points, self._fewest = self._base.points, 0
        self.bounds: Array = on_root(self._comm, lambda: np.array([points.min(0), points.max(0)]))
        self.coarsest = extent(self._comm, self.given.sizes_at_nodes(0.0))[1]
        self.finest = _FINEST * float(np.abs(self.bounds).max())
        if on_root(self._comm, lambda: len(np.unique(points, axis=0)) < len(points)):
            raise InputError(
                "adapt: some nodes of the mesh coincide, and a field could cross the crack between "
                "them on a new mesh. Join the parts, leave a gap, or remove [adapt]."
            )

    def _refined(
        self, base: SerialMesh, size_at: Callable[[Array], Array], least: float | None = None
    ) -> SerialMesh:
        surfaces, period = self.given.surfaces, self.given.period
        least = max(least or self.adapt.h or 0.0, self.finest)

        def refine() -> SerialMesh:
            try:
                return refined(base, size_at, surfaces, period, least, self._most / self._each)
            except TooManyNodes:
                raise self._too_large() from None

        return only_on_root(self._comm, refine) or base

    def _too_large(self) -> RunError:
        key = "tolerance" if self.adapt.h is None else "h"
        source, cure = "this memory", "run on more machines"
        if self._most < self._by_memory:
            source, cure = "adapt.max_nodes", "raise that limit"
        return RunError(
            f"the mesh needs more than {self._most:,} nodes, the limit of {source}. "
            f"Raise adapt.{key}, or {cure}."
        )

    def _size_function(self, seeds: Array, slope: float) -> SizeFunction:
        periods = self.given.period.lengths(self.bounds.shape[1])
        return SizeFunction(gathered(self._comm, seeds), slope, periods, self.bounds)

    def keep(self, seeds: Array) -> None:
        """Refine the coarsest mesh for these seeds, and along round shapes and curved borders.

        A polygon gains area as its corners move out to the circle, and the fields must make up for
        that to keep their masses. So most of it is gained before the start.
        """
        tolerance, surfaces = tolerance_of(self.adapt), self.given.surfaces
        angle = _ANGLES.get(self.given.domain.dimension, 1) * math.sqrt(tolerance)
        if self.given.domain.degree > 1:  # whose facets are curved
            angle = _CURVED_ANGLE * tolerance**0.25
        rounds = [shape for shape in surfaces.values() if isinstance(shape, Round)]
        along = [
            _along_border(self.given.serial, row, shape, angle)
            for row, shape in surfaces.items()
            if not isinstance(shape, Round)
        ]
        size_function = self._size_function(np.vstack([seeds, *along]), _STEEP)

        def size_at(points: Array) -> Array:
            sizes = size_function(points)
            for radius, axes in rounds:
                gaps = np.abs(np.linalg.norm(points[:, :axes], axis=1) - radius)
                sizes = np.minimum(sizes, angle * radius + _STEEP * gaps)
            return sizes

        self._base = self._refined(self._base, size_at)
        self._fewest = self._each * self._comm.bcast(len(self._base.points))

    def uniform(self, size: float, near_boundary: bool) -> DistributedMesh:
        """The given mesh, refined to cells of this size everywhere or only near the boundary."""
        given = self.given.serial

        def size_at(points: Array) -> Array:
            if not near_boundary:
                return np.full(len(points), size)
            return size + np.maximum(located(given.points, given.facets, points)[2] - size, 0)

        whole = self._refined(given, size_at, size)
        is_same = on_root(self._comm, lambda: len(whole.points) == len(given.points))
        return self.given if is_same else self.given.with_mesh(whole)

    def is_wasteful(self, made_for: float, needed: float) -> bool:
        """Whether a mesh that was made for some count of nodes should give way to a coarser."""
        return needed + self._fewest < _WASTE * (made_for + self._fewest)

    def mesh(self, seeds: Array, slope: float = _STEEP) -> DistributedMesh:
        whole = self._refined(self._base, self._size_function(seeds, slope))
        cells = with_even_diagonals(whole, len(self.given.serial.points))
        return self.given.with_mesh(replace(whole, cells=cells))

    def mesh_for(self, fields: Sequence[SizeField]) -> DistributedMesh:
        """Make a mesh that meets all of these size fields."""
        try:
            if fields[-1].count > _OVERESTIMATE * self._most:
                raise self._too_large()
            return self.mesh(np.vstack([f.seeds for f in fields]), min(f.slope for f in fields))
        except RunError as error:
            if not fields[-1].high_peclet:
                raise
            names = ", ".join(fields[-1].high_peclet)
            raise RunError(
                f"{error} The cause is the high Péclet number of {names}, so a greater diffusion "
                "would also do."
            ) from None
