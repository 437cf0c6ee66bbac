"""The meshes of a run: each is built afresh from the coarsest, for what a state needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._errors import InputError, RunError
from .._parallel import extent, gathered, on_root, together
from .._space.diagonals import with_even_diagonals
from .._space.domain import Domain
from .._space.geometry import most_nodes
from .._space.interpolation import located
from .._space.refinement import TooManyNodes, refined
from .._space.sizing import Sizing
from .._space.whole import Placed, Whole
from .needs import Needs
from .settings import Adapt, tolerance_of

_MEMORY_SHARE = 1 / 3  # two meshes exist at once, and the first rank holds a whole one besides
_WASTE = 0.6  # a mesh is replaced when this share of its nodes would do
_DOUBT = 30.0  # the factor by which a coarse mesh may overrate the nodes that are needed
_FINEST = 1e-9  # of the greatest coordinate: smaller cells would lose too many digits
_STEEP = 0.6  # the slope of the sizes away from a curved boundary, or from a formula's feature
_ANGLES = {2: 0.5, 3: 2.0}  # that a facet of a round shape may span, over √tolerance


class Mesher:
    """Makes the meshes of a run from the coarsest, and keeps the refinements that last.

    Attributes:
        given: the domain as it was given.
        bounds: its least and greatest coordinates.
        coarsest: the size of its largest cell.
        finest: the size below which no cell is split, so that every refinement ends.
    """

    def __init__(self, domain: Domain, adapt: Adapt) -> None:
        self.adapt, self._comm, self.given = adapt, domain.comm, Placed(domain)
        self._base = self.given.whole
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
        self, base: Whole, size_at: Callable[[Array], Array], least: float | None = None
    ) -> Whole:
        given, least = self.given, max(least or self.adapt.h or 0.0, self.finest)
        with together(self._comm):
            if self._comm.rank != 0:
                return base
            try:
                return refined(
                    base,
                    lambda points: np.maximum(size_at(points), least),
                    given.surfaces,
                    given.period,
                    least,
                    self._most,
                )
            except TooManyNodes:
                raise self._too_large() from None

    def _too_large(self) -> RunError:
        key = "tolerance" if self.adapt.h is None else "h"
        source, cure = "this memory", "run on more machines"
        if self._most < self._by_memory:
            source, cure = "adapt.max_nodes", "raise that limit"
        return RunError(
            f"the mesh needs more than {self._most:,} nodes, the limit of {source}. "
            f"Raise adapt.{key}, or {cure}."
        )

    def _sizing(self, seeds: Array, slope: float) -> Sizing:
        periods = self.given.period.lengths(self.bounds.shape[1])
        return Sizing(gathered(self._comm, seeds), slope, periods, self.bounds)

    def keep(self, seeds: Array) -> None:
        """Refine the coarsest mesh for these seeds, and along round shapes.

        A polygon gains area as its corners move out to the circle, and the fields must make up for
        that to keep their masses. So most of it is gained before the start.
        """
        sizing, tolerance = self._sizing(seeds, _STEEP), tolerance_of(self.adapt)
        angle = _ANGLES.get(self.given.domain.dimension, 1) * math.sqrt(tolerance)

        def size_at(points: Array) -> Array:
            sizes = sizing(points)
            for radius, axes in self.given.surfaces.values():
                gaps = np.abs(np.linalg.norm(points[:, :axes], axis=1) - radius)
                sizes = np.minimum(sizes, angle * radius + _STEEP * gaps)
            return sizes

        self._base = self._refined(self._base, size_at)
        self._fewest = self._comm.bcast(len(self._base.points))

    def uniform(self, size: float, near_boundary: bool) -> Placed:
        """The given mesh, refined to cells of this size everywhere or only near the boundary."""
        given = self.given.whole

        def size_at(points: Array) -> Array:
            gaps = (
                located(given.points, given.facets, points)[2]
                if near_boundary
                else 0 * points[:, 0]
            )
            return size + np.maximum(gaps - size, 0)

        whole = self._refined(given, size_at, size)
        is_same = on_root(self._comm, lambda: len(whole.points) == len(given.points))
        return self.given if is_same else self.given.with_mesh(whole)

    def is_wasteful(self, made_for: float, needed: float) -> bool:
        """Whether a mesh that was made for some count of nodes should give way to a coarser."""
        return needed + self._fewest < _WASTE * (made_for + self._fewest)

    def mesh(self, seeds: Array, slope: float = _STEEP) -> Placed:
        whole = self._refined(self._base, self._sizing(seeds, slope))
        cells = with_even_diagonals(whole.points, whole.cells, len(self.given.whole.points))
        return self.given.with_mesh(replace(whole, cells=cells))

    def mesh_for(self, needs: Sequence[Needs]) -> Placed:
        """Make a mesh that meets all of these needs."""
        if needs[-1].count > _DOUBT * self._most:
            raise self._too_large()
        return self.mesh(np.vstack([n.seeds for n in needs]), min(n.slope for n in needs))
