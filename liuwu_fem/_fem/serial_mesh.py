"""A mesh and its fields in the order of the input, which is the same on any number of ranks."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from .._base.arrays import Array, Indices
from .._base.parallel import anywhere, extent, gathered
from .._mesh.facets import (
    cell_sizes,
    facet_corners,
    owned_cells,
    plain_sizes,
)
from .._mesh.geometry import Round
from .._mesh.serial import SerialMesh, divided, whole_mesh
from .._mesh.shapes import oriented_cells
from .._symbolic.random import scrambled
from .domain import Domain
from .element_cells import ElementCells
from .layout import BULK
from .operators import Operator

CACHED = 4096  # cells whose corners fit in a processor's cache


class NaturalOrder:
    """Moves nodal fields to and from slices of the input's order: one slice for each rank."""

    def __init__(self, domain: Domain) -> None:
        self.domain, comm, self.geometry = domain, domain.comm, domain._meshed.mesh.geometry
        self.is_grid = domain._meshed.grid is not None
        self.rows = domain._nodes.rows  # of the coordinates, for each local dof
        self._owned = domain.bulk_space.dofmap.index_map.size_local
        self.ids: Indices = self.geometry.input_global_indices[self.rows[: self._owned]]
        self.count: int = max(comm.allgather(int(self.ids.max(initial=-1)))) + 1
        self.sizes = np.diff(np.arange(comm.size + 1) * self.count // comm.size)

    @functools.cached_property
    def _outward(self) -> Operator:
        nodes = self.domain._nodes
        shape = (self.sizes[nodes.comm.rank], nodes.size)
        return Operator.summing(
            nodes.comm, shape, self.ids, nodes.owned_numbers(), np.ones(len(self.ids))
        )

    def to_slice(self, field: Array) -> Array:
        return self._outward @ field

    def to_local(self, field: Array) -> Array:
        """The field at each local degree of freedom, in the order of `rows`."""
        return self.domain._nodes.spread(BULK, field)

    def from_slice(self, values: Array) -> Array:
        nodes = self.domain._nodes
        return Operator.selection(nodes.comm, nodes.ids, len(values)) @ values

    def cells(self, side: int = BULK) -> Indices:
        """This rank's own cells, or the facets of a side, as rows of the mesh's coordinates."""
        mesh, members = self.domain._meshed.mesh, self.domain._subdomains.members
        return owned_cells(mesh) if side == BULK else facet_corners(mesh, members[side])

    def grid_cells(self) -> Indices | None:
        """On rank 0, the cells of a uniform grid in their order, as the input numbers of corners.

        The orientation of each is positive. Any other mesh gives None.
        """
        if not (grid := self.domain._meshed.grid):
            return None
        return oriented_cells(grid.cells if self.domain.comm.rank == 0 else [0] * len(grid.cells))

    def zones(self, side: int) -> Indices | None:
        """The zone of each of those, if they are cells and the domain has several zones."""
        zones = self.domain._meshed.cell_zones
        return zones if side == BULK and anywhere(self.domain.comm, zones.any()) else None

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the nodes' places and of the cells, which the partition does not change."""
        geometry = self.geometry
        # Single precision forgives the last digits, in which two builds of gmsh may differ.
        places = (geometry.x[self.rows[: self._owned]].astype(np.float32) + 0).view(np.uint32)
        keys = self.ids.astype(np.uint64)
        for coordinate in places.T:
            keys = scrambled(keys) + coordinate
        corners = scrambled(geometry.input_global_indices.astype(np.uint64) + 1)
        local, cells = int(scrambled(keys).sum()), self.cells()
        for start in range(0, len(cells), CACHED):
            sums = corners.take(cells[start : start + CACHED].T).sum(axis=0, dtype=np.uint64)
            local += int(scrambled(sums).sum())
        return f"{self.domain.comm.allreduce(local) % 2**64:016x}"


class DistributedMesh:
    """A distributed domain, together with its whole mesh on rank 0.

    Attributes:
        serial: the simplices that join the corners of its cells.
    """

    def __init__(self, domain: Domain, serial: SerialMesh | None = None) -> None:
        self.domain, self.comm, self.period = domain, domain.comm, domain._period
        self.node_count = domain._nodes.count
        self._local_ids = domain._meshed.mesh.geometry.input_global_indices
        owned = domain._nodes.rows[: domain.bulk_space.dofmap.index_map.size_local]
        self._ids, self._order = np.unique(self._gathered_ids(owned), return_index=True)
        self.serial = serial or whole_mesh(domain._cells)
        self.surfaces = domain._meshed.surfaces_by_row

    def _gathered_ids(self, rows: Indices) -> Indices:
        return gathered(self.comm, self._local_ids[rows])

    @functools.cached_property
    def linear(self) -> SerialMesh:
        """The simplices that join all its nodes."""
        return self.serial if self.domain.degree == 1 else whole_mesh(self.domain._meshed)

    @functools.cached_property
    def _points(self) -> Array:
        nodes = self.domain._nodes
        own = self.domain._meshed.mesh.geometry.x[nodes.rows[nodes.owned(BULK)]]
        return gathered(self.comm, own)[self._order]

    def elements(self, side: int) -> ElementCells | None:
        """All the elements of a side, unless they are linear or points."""
        if not (own := self.domain._nodes.sides[side].cells):
            return None
        rows = np.searchsorted(self._ids, self._gathered_ids(own.rows))
        rows = rows[np.lexsort(np.sort(rows[:, : own.element.corners], axis=1).T)]
        return replace(own, points=self._points, rows=rows, dofs=rows)

    @functools.cached_property
    def numbers(self) -> Indices:
        """The global number of the node at each point. A periodic image has its original's."""
        return gathered(self.comm, self.domain._nodes.owned_numbers())[self._order]

    def simplices(self, side: int) -> Indices:
        """The corners of each cell or facet of a side."""
        if side == BULK:
            return self.linear.cells
        mesh, subdomains = self.domain._meshed.mesh, self.domain._subdomains
        own = subdomains.members[side]
        rows = (
            owned_cells(mesh)[own] if subdomains.kinds[side] == BULK else facet_corners(mesh, own)
        )
        return np.searchsorted(self._ids, self._gathered_ids(rows))

    def sizes_at_nodes(self, least: float, side: int = BULK) -> Array:
        """The size of the largest cell, or facet, at each node of a side."""
        if self.domain.degree > 1:
            own = self._element_sizes(BULK, least)
            if self.domain._subdomains.kinds[side] != BULK and self.domain.dimension > 1:
                own = np.minimum(self._element_sizes(side, least), own)
            return own[self.domain._nodes.on(side)]
        points, cells = self.serial.points, self.serial.cells
        is_outer = np.isin(np.arange(len(points)), self.serial.facets)
        sizes = self._greatest(cells, cell_sizes(points, cells, is_outer, least))
        if self.domain._subdomains.kinds[side] != BULK:
            facets = self.simplices(side)
            sizes = np.minimum(self._greatest(facets, plain_sizes(points[facets])), sizes)
        return sizes[self.domain._nodes.on(side)]

    def _element_sizes(self, side: int, least: float) -> Array:
        cells = self.elements(side)
        assert cells is not None
        sizes = cells.sizes
        if side == BULK and not cells.element.is_box:
            is_outer, corners = np.zeros(len(cells.points), dtype=bool), cells.element.corners
            is_outer[self.serial.facets] = True
            sizes = cell_sizes(
                cells.points[:, : self.serial.points.shape[1]],
                cells.rows[:, :corners],
                is_outer,
                least,
            )
        return self._greatest(cells.rows, sizes)

    def _greatest(self, simplices: Indices, values: Array) -> Array:
        """At each of this rank's nodes, the greatest value of the simplices at it or its images."""
        count = self.domain._nodes.size
        by_number = np.zeros(self.node_count if self.comm.rank == 0 else 0)
        np.maximum.at(by_number, self.numbers[simplices].ravel(), values.repeat(simplices.shape[1]))
        return self.comm.scatter(np.split(by_number, np.cumsum(self.comm.allgather(count))[:-1]))

    def with_mesh(self, serial: SerialMesh) -> DistributedMesh:
        """The same domain on another mesh of it, which is divided among the ranks afresh."""
        return DistributedMesh(self.domain._on_finer(divided(serial, self.domain._cells)), serial)


def is_meant_to_adapt(domain: Domain) -> bool:
    """Whether the domain was made with no `cells` and no `h`, so that its mesh should adapt."""
    return domain._meshed.adapts


def radii_of(domain: Domain) -> list[float]:
    """The radii of a whole disk, ball or annulus. Any other domain has none."""
    surfaces = [domain._meshed.surfaces.get(name) for name in domain.boundaries]
    radii = [s.radius for s in surfaces if isinstance(s, Round) and s.axes == domain.dimension]
    return [] if domain.symmetry or domain.regions or len(radii) < len(surfaces) else radii


def bounding_box(domain: Domain) -> tuple[Array, Array]:
    """The lowest and the highest corner. A round shape counts in full, however coarse its mesh."""
    low, high = np.transpose([extent(domain.comm, axis) for axis in domain.mesh.geometry.x.T])
    for radius, axes in (s for s in domain._meshed.surfaces.values() if isinstance(s, Round)):
        high[:axes] = np.maximum(high[:axes], radius)
        low[:axes] = np.where(low[:axes] < -radius / 2, np.minimum(low[:axes], -radius), low[:axes])
    return low, high


def zones_by_region(domain: Domain) -> dict[str, list[int]]:
    return domain._meshed.regions
