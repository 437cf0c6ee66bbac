"""The meshes of a run, each made from the coarsest by longest-edge bisection in DOLFINx."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError, Mistakes, RunError, number, whole
from .._base.parallel import extent, gathered, on_root, only_on_root
from .._fem.domain import Domain
from .._fem.interpolation import located
from .._fem.serial_mesh import DistributedMesh, SerialMesh
from .._mesh.boundary import Period
from .._mesh.facets import SLACK, cell_sizes, of_facets, outer_facets, signed_volumes
from .._mesh.geometry import Round, most_nodes, numbered_mesh
from .._mesh.mesh_data import rows_in, tree_of

USUAL_TOLERANCE = 2e-3  # the default, against which a fixed mesh is judged too
_DIRECTION = np.array([np.cos(0.6), np.sin(0.6)])  # no side or diagonal of a grid is at this angle
_RIGHT = 1e-6  # the cosine of an angle that counts as a right one
# DOLFINx settles a tie between two longest edges by their numbers, which differ on opposite
# periodic sides. It sees the points through this map, which leaves no ties.
_SKEW = np.eye(3) + 1e-5 * np.array([[1.0, 0.31, 0.17], [0.0, 2.3, 0.43], [0.0, 0.0, 3.9]])
_NONE = -1  # no node, as `rows_in` marks it
if TYPE_CHECKING:
    from scipy.spatial import KDTree
_MEMORY_SHARE = 1 / 3  # two meshes exist at once, and the first rank holds a whole one besides
_WASTE = 0.6  # a mesh is replaced when this share of its nodes would do
_OVERESTIMATE = 30.0  # the factor by which a coarse mesh may overrate the nodes that are needed
_FINEST = 1e-9  # of the greatest coordinate: smaller cells would lose too many digits
_STEEP = 0.6  # the slope of the sizes away from a curved boundary, or from a formula's feature
_ANGLES = {2: 0.5, 3: 2.0}  # that a facet of a round shape may span, over √tolerance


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


def with_even_diagonals(points: Array, cells: Indices, first_new: int) -> Indices:
    """Split each rectangle of two triangles along the diagonal that is nearer to one direction.

    Bisection leaves nodes with four triangles beside nodes with eight, of twice the lumped mass,
    and an interface may stick to that grain. Either diagonal gives the same stiffness, so the flip
    changes only the masses. Rectangles with no node from `first_new` on stay as they are, and so
    does any mesh but a 2D one.
    """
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
    result = cells.copy()
    result[halves[one[turns]]] = np.column_stack([a, c, d])[turns]
    result[halves[other[turns]]] = np.column_stack([b, d, c])[turns]
    return result


class TooManyNodes(Exception):
    """A refinement has passed its limit."""


def _united(supports: Indices, width: int) -> Indices:
    """The distinct entries of each row, sorted and padded in front; none if they do not fit."""
    rows = np.sort(supports, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = _NONE
    rows.sort(axis=1)
    return np.where((rows[:, :-width] == _NONE).all(axis=1)[:, None], rows[:, -width:], _NONE)


class _Refiner:
    """A mesh that is being refined from the coarsest one.

    A node's support is the set of the coarsest mesh's boundary nodes between which it lies. That
    tells which facet, and so which named part, it is in, without any geometry.
    """

    def __init__(self, base: SerialMesh, surfaces: Mapping[int, Round], period: Period) -> None:
        self._base, self._period = base, period
        self.points, self.cells, self._width = base.points, base.cells, base.facets.shape[1]
        self._supports = np.full((len(base.points), self._width), _NONE)
        self._supports[base.facets, -1] = base.facets
        self._curved = [
            (shape, self._faces(base.facets[base.members[row]])) for row, shape in surfaces.items()
        ]

    def _faces(self, facets: Indices) -> Indices:
        """The supports that a new node in one of these facets may have."""
        if self._width < 3:
            return facets
        edges = facets[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2)
        return np.vstack([facets, np.pad(edges, ((0, 0), (1, 0)), constant_values=_NONE)])

    def _skewed(self) -> Array:
        width = self.points.shape[1]
        return (self.points - self.points[0]) @ _SKEW[:width, :width]

    def split(self, cells: Mask) -> None:
        """Bisect these cells, and as many others as keep the mesh conforming."""
        skewed, count, corners = self._skewed(), len(self.points), self.cells.shape[1]
        comm, numbers = MPI.COMM_SELF, (np.arange(count), self.cells, np.arange(len(self.cells)))
        mesh = numbered_mesh(comm, IndexMap(comm, count), skewed, *numbers)
        mesh.topology.create_entities(1)
        edges = mesh.topology.connectivity(1, 0).array.reshape(-1, 2)
        of_cells = np.arange(len(self.cells))[:, None]
        if corners > 2:
            of_cells = mesh.topology.connectivity(corners - 1, 1).array.reshape(len(self.cells), -1)
        sides = skewed[edges[:, 1]] - skewed[edges[:, 0]]
        lengths, own = np.einsum("ij,ij->i", sides, sides), of_cells[cells]
        marked = np.unique(own[np.arange(len(own)), lengths[own].argmax(axis=1)])

        (outer,) = np.nonzero(self.is_outer[edges].all(axis=1))
        twins = self._period.twins(self.points[edges[outer]].mean(axis=1))
        while True:
            option = dmesh.RefinementOption.none
            finer = dmesh.refine(mesh, marked.astype(np.int32), None, option)[0].geometry
            points = np.empty((len(finer.x), skewed.shape[1]))
            points[finer.input_global_indices] = finer.x[:, : skewed.shape[1]]
            distances, nodes = tree_of(points[count:]).query(skewed[edges[outer]].mean(axis=1))
            is_split = distances**2 < 1e-12 * lengths[outer]
            if not (lacking := np.isin(twins, twins[is_split]) & ~is_split).any():
                break
            marked = np.union1d(marked, outer[lacking])
        self.cells = finer.input_global_indices[finer.dofmaps[0]]
        width = skewed.shape[1]
        added = self.points[0] + points[count:] @ np.linalg.inv(_SKEW[:width, :width])
        self._add(added, nodes[is_split], edges[outer[is_split]])

    def _add(self, points: Array, outer: Indices, parents: Indices) -> None:
        """Add new points. `outer` selects those whose two `parents` are on the boundary."""
        points[outer] = self.points[parents].mean(axis=1)  # exactly in a flat side
        supports = np.full((len(points), self._width), _NONE)
        supports[outer] = _united(self._supports[parents].reshape(-1, 2 * self._width), self._width)
        self.points = straight = np.vstack([self.points, points])
        self._supports = np.vstack([self._supports, supports])
        outer = outer + len(straight) - len(points)
        for shape, faces in self._curved:
            moved = outer[rows_in(faces, self._supports[outer]) != _NONE]
            self._move(moved, shape.nearest(straight[moved]))

    def _move(self, nodes: Indices, places: Array) -> None:
        """Put nodes on the true surface, except where that would crush a cell."""
        straight, self.points = self.points, self.points.copy()
        self.points[nodes] = places
        cells = self.cells[np.isin(self.cells, nodes).any(axis=1)]
        before = signed_volumes(straight[cells])
        while len(crushed := cells[signed_volumes(self.points[cells]) / before < 0.1]):
            self.points[crushed] = straight[crushed]

    @property
    def is_outer(self) -> Mask:
        """Whether each node may be on the boundary."""
        return np.asarray(self._supports[:, -1] != _NONE)

    def mesh(self) -> SerialMesh:
        facets = of_facets(self.cells, outer_facets(self.cells, self.is_outer))
        supports = _united(self._supports[facets].reshape(len(facets), -1), self._width)
        parents = rows_in(self._base.facets, supports)
        members = self._base.members[:, parents[parents != _NONE]]
        return SerialMesh(self.points, self.cells, facets[parents != _NONE], members)


def refined(
    base: SerialMesh,
    size_at: Callable[[Array], Array],
    surfaces: Mapping[int, Round],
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
    refiner = _Refiner(base, surfaces, period)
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
        points, self._fewest = self._base.points, 0
        self.bounds: Array = on_root(self._comm, lambda: np.array([points.min(0), points.max(0)]))
        self.coarsest = extent(self._comm, self.given.sizes_at_nodes(0.0)[0])[1]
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
                return refined(base, size_at, surfaces, period, least, self._most)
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
        """Refine the coarsest mesh for these seeds, and along round shapes.

        A polygon gains area as its corners move out to the circle, and the fields must make up for
        that to keep their masses. So most of it is gained before the start.
        """
        size_function, tolerance = self._size_function(seeds, _STEEP), tolerance_of(self.adapt)
        angle = _ANGLES.get(self.given.domain.dimension, 1) * math.sqrt(tolerance)

        def size_at(points: Array) -> Array:
            sizes = size_function(points)
            for radius, axes in self.given.surfaces.values():
                gaps = np.abs(np.linalg.norm(points[:, :axes], axis=1) - radius)
                sizes = np.minimum(sizes, angle * radius + _STEEP * gaps)
            return sizes

        self._base = self._refined(self._base, size_at)
        self._fewest = self._comm.bcast(len(self._base.points))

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
        cells = with_even_diagonals(whole.points, whole.cells, len(self.given.serial.points))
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
