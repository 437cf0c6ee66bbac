"""Some cells or some facets of a domain, as a mesh of their own, and the choice of those."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from .._base.arrays import Indices, Mask
from .._base.parallel import anywhere
from .._mesh.boundary import Boundary
from .._mesh.facets import of_facets, outer_facets, owned_cells
from .._mesh.geometry import region_name
from .._mesh.mesh_data import row_labels
from .layout import BULK, WALL, Nodes
from .measures import Weighting, nodal_rule
from .spaces import LinearSpaces, Side

THE_WALL = "#wall"  # among the names of parts


class Selection(NamedTuple):
    """Some named regions or parts, or the bulk or the wall if there are none, `without` others.

    Each of the `limits` says whether its names are of regions, the names, and whether to keep what
    is in them or what is not. A facet is in a region if a cell on either side of it is.
    """

    names: Sequence[str] = ()
    without: Sequence[str] = ()
    limits: Sequence[tuple[bool, Sequence[str], bool]] = ()


class Subdomain:
    """Some regions or some parts of the boundary, as `Domain.on` gives them.

    Attributes:
        mesh, space: their DOLFINx mesh, and the space of the fields on it.
        dx, dx_vertex: its measures, by Gauss's rule and by the values at the nodes.
        x: the position, in UFL.
    """

    def __init__(self, side: Side, weighting: Weighting) -> None:
        self.space, self.mesh = side.space, side.space.mesh
        self.x = ufl.SpatialCoordinate(self.mesh)
        weighting.add(side)
        self.dx = weighting.measure(ufl.Measure("dx", self.mesh))
        self.dx_vertex = self.dx(metadata=rule) if (rule := nodal_rule(side)) else self.dx

    def constant(self, value: float) -> fem.Constant:
        """A number for use in forms on this mesh."""
        return fem.Constant(self.mesh, float(value))


class Subdomains:
    """The subdomains of one domain. Each is a further side, with a number after `GLOBAL`.

    Every rank must call each method.

    Attributes:
        kinds: for each side, `BULK` if it is made of cells, and `WALL` if it is made of facets.
        members: for each side, the numbers of this rank's cells, or the keys of its facets.
        inner: the keys of the facets of the inner parts.
        made: the subdomain of each further side.
    """

    def __init__(
        self,
        spaces: LinearSpaces,
        boundary: Boundary,
        wall: Indices,
        nodes: Nodes,
        weighting: Weighting,
    ) -> None:
        self._meshed, self._boundary, self._nodes = spaces.meshed, boundary, nodes
        self._comm, self._weighting, self._spaces = nodes.comm, weighting, spaces
        self.kinds, self.made = {BULK: BULK, WALL: WALL}, dict[int, Subdomain]()
        self.inner = boundary.inner
        self.members: dict[int, Indices] = {WALL: wall}

    def zones(self, names: Iterable[str]) -> list[int]:
        regions, numbers = self._meshed.regions, self._meshed.region_numbers
        return [zone for name in names for zone in regions[region_name(name, [*regions], numbers)]]

    @functools.cached_property
    def _beyond(self) -> Indices:
        """The zone of the second cell at each inner facet, which may belong to another rank."""
        mesh, inner, nodes = self._meshed.mesh, self._boundary.inner, self._nodes
        dofs, zones = (
            owned_cells(mesh, nodes.sides[BULK].linear.dofmap.list),
            self._meshed.cell_zones,
        )
        is_on = nodes.spread(BULK, nodes.around(BULK, of_facets(dofs, inner))) > 0
        keys, numbers = outer_facets(dofs, is_on), nodes.numbers[dofs]
        found = np.column_stack([zones[keys // dofs.shape[1]], of_facets(numbers, keys)])
        found = np.vstack(self._comm.allgather(found))
        labels = row_labels(np.vstack([found[:, 1:], of_facets(numbers, inner)]))
        sums = np.bincount(labels[: len(found)], found[:, 0]).astype(int)
        return np.asarray(sums[labels[len(found) :]] - zones[inner // dofs.shape[1]])

    def is_inner(self, facets: Indices) -> Mask:
        return np.isin(facets, self._boundary.inner)

    def sides_in(self, facets: Indices, regions: Sequence[str]) -> Mask:
        """Whether each facet's two cells are in some regions. An outer one's counts twice."""
        own = self._meshed.cell_zones[facets // (self._meshed.mesh.topology.dim + 1)]
        zones, is_inner = np.array([own, own]), self.is_inner(facets)
        zones[1, is_inner] = self._beyond[np.searchsorted(self._boundary.inner, facets[is_inner])]
        return np.isin(zones, self.zones(regions))

    def on_borders(self, side: int) -> Mask:
        """Whether a region's border or an inner part passes through each node of some cells."""
        nodes, zones = self._nodes, self._meshed.cell_zones
        if not anywhere(self._comm, zones.any() or len(self.inner)):
            return np.zeros(len(nodes.on(side)), dtype=bool)
        dofs = owned_cells(self._meshed.mesh, nodes.sides[BULK].linear.dofmap.list)
        own = self.members.get(side, slice(None))
        count, first, second = (
            nodes.around(BULK, dofs[own], zones[own, None].astype(float) ** power)
            for power in range(3)
        )
        within = self.inner[self._beyond == zones[self.inner // dofs.shape[1]]]
        is_on = (count * second > first**2) | (nodes.around(BULK, of_facets(dofs, within)) > 0)
        return np.asarray(is_on[nodes.on(side)])

    def parts(self, names: Sequence[str]) -> Indices:
        named = self._boundary.of(name for name in names if name != THE_WALL)
        return np.union1d(named, self.members[WALL]) if THE_WALL in names else named

    def holds(self, kind: int, members: Indices, is_region: bool, names: Sequence[str]) -> Mask:
        """Whether each of some cells or facets is in any of some regions or parts."""
        if kind == BULK:
            return np.isin(self._meshed.cell_zones[members], self.zones(names))
        if is_region:
            return np.asarray(self.sides_in(members, names).any(axis=0))
        return np.isin(members, self.parts(names))

    def chosen(self, kind: int, *selections: Selection) -> Indices:
        """The cells or the facets that are in all of some selections."""
        members: Indices
        if kind == BULK:
            members = np.arange(len(self._meshed.cell_zones))
        else:
            members, *others = (self.parts(own.names or [THE_WALL]) for own in selections)
            for other in others:
                members = np.intersect1d(members, other)
        for names, without, limits in selections:
            own = [(True, names, True)] * (kind == BULK), [(kind == BULK, without, False)], limits
            for is_region, some, is_kept in (limit for each in own for limit in each if limit[1]):
                members = members[self.holds(kind, members, is_region, some) == is_kept]
        return members

    def side(self, kind: int, *selections: Selection) -> int:
        """The number of the side that is made of what is `chosen`."""
        if not any(map(any, selections)):
            return kind
        members, mesh = self.chosen(kind, *selections), self._meshed.mesh
        if kind == BULK and not anywhere(self._comm, len(members) < len(owned_cells(mesh))):
            return BULK
        for side, own in self.members.items():
            if self.kinds[side] == kind and not anywhere(
                self._comm, not np.array_equal(own, members)
            ):
                return side
        support = (self._spaces.of_cells if kind == BULK else self._spaces.of_facets)(members)
        subdomain, side = Subdomain(support, self._weighting), self._nodes.add_support(support)
        self.kinds[side], self.members[side], self.made[side] = kind, members, subdomain
        return side
