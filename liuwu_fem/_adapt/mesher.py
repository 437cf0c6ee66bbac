"""The meshes of a run. Each is refined afresh from the coarsest, to meet a size field."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, RunError
from .._base.parallel import extent, gathered, on_root, only_on_root
from .._fem.domain import Domain
from .._fem.interpolation import located
from .._fem.serial_mesh import DistributedMesh, SerialMesh
from .._mesh.geometry import most_nodes
from .._mesh.mesh_data import tree_of
from .refinement import TooManyNodes, refined, with_even_diagonals
from .settings import Adapt, tolerance_of

if TYPE_CHECKING:
    from scipy.spatial import KDTree
_MEMORY_SHARE = 1 / 3  # two meshes exist at once, and the first rank holds a whole one besides
_WASTE = 0.6  # a mesh is replaced when this share of its nodes would do
_OVERESTIMATE = 30.0  # the factor by which a coarse mesh may overrate the nodes that are needed
_FINEST = 1e-9  # of the greatest coordinate: smaller cells would lose too many digits
_STEEP = 0.6  # the slope of the sizes away from a curved boundary, or from a formula's feature
_ANGLES = {2: 0.5, 3: 2.0}  # that a facet of a round shape may span, over √tolerance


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
