"""The facets of the whole boundary, with the normals and smooth stretches that a flow needs."""

import itertools
from collections.abc import Sequence

import numpy as np
import ufl

from .._base.arrays import Array, Indices, Mask
from .._base.parallel import largest
from .._mesh.facets import facet_corners, of_facets
from .domain import Domain
from .layout import BULK

CORNER = 0.42  # the sine of half the angle from which a bend of the boundary is a corner
_DEGREE = 5  # of the Gauss rule on facets, at least
_FIRST_TAG = 2  # the wall has 1


def _normals(corners: Array, opposite: Array) -> Array:
    """The unit vector that points from each cell's last corner straight through its facet."""
    outward, edges = corners[:, 0] - opposite, corners[:, 1:] - corners[:, :1]
    if edges.size:
        along = np.linalg.qr(edges.transpose(0, 2, 1))[0]
        outward -= np.einsum("fik,fjk,fj->fi", along, along, outward)
    return np.asarray(outward / np.linalg.norm(outward, axis=1, keepdims=True))


class BoundaryFacets:
    """The facets of the whole boundary. Each array has a row for each of this rank's facets.

    With a degree above 1, they are those of the straight simplices that join the cells' corners.

    Attributes:
        points: the corners of each facet, and last its middle.
        dofs: the P1 degrees of freedom at those corners.
        normals: the outward unit normals.
        stretch: the number of its stretch, which is all the facets that are in the same parts.
        slack: how far its normal may be from that of the curved boundary that it stands for, as
            the sine of an angle. It is 0 on a stretch that is flat between its corners.
    """

    def __init__(self, domain: Domain) -> None:
        self._of_forms, domain = domain, domain._coarse
        self._domain, self._keys, geometry = domain, domain._boundary, domain.mesh.geometry
        corners = geometry.x[facet_corners(domain.mesh, self._keys)]
        self.points = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
        self.normals = _normals(corners, geometry.x[geometry.dofmaps[0].ravel()[self._keys]])
        self.dofs = of_facets(domain.bulk_space.dofmap.list, self._keys)
        self.is_wall: Mask = np.isin(self._keys, domain._wall_facets)
        members = np.column_stack([self.is_wall, *map(self.part, domain.boundaries)])
        kinds, own = np.unique(members, axis=0, return_inverse=True)
        rows = [tuple(row) for row in kinds.tolist()]
        self._stretches = sorted({row for found in domain.comm.allgather(rows) for row in found})
        self.stretch: Indices = np.array([*map(self._stretches.index, rows)], dtype=int)[own]
        bends = [self._bend(self.stretch == i) for i in range(len(self._stretches))]
        self.slack: Array = 2 * largest(domain.comm, [*bends, 0.0])[self.stretch]

    def _bend(self, facets: Mask) -> float:
        """The most by which one of these facets leans from its neighbours' mean, corners aside."""
        nodes, normals, dofs = self._domain._nodes, self.normals[facets], self.dofs[facets]

        def around(values: Array) -> Array:
            """For each corner, the sum of these values over all the facets that share it."""
            return nodes.spread(BULK, nodes.around(BULK, dofs, values))[dofs]

        means = np.stack([around(component[:, None]) for component in normals.T], axis=2)
        means /= np.linalg.norm(means, axis=2, keepdims=True) + 1e-12
        leans = np.linalg.norm(means - normals[:, None], axis=2)
        return float(leans[around((leans > CORNER).astype(float)) == 0].max(initial=0))

    def part(self, name: str) -> Mask:
        return np.isin(self._keys, self._domain._facets([name]))

    def greatest(self, values: Array) -> Array:
        """For each facet, the greatest over its stretch of some values that are not negative."""
        found = np.zeros(len(self._stretches) + 1)
        np.maximum.at(found, self.stretch, values)
        return largest(self._domain.comm, found)[self.stretch]

    def names(self, facets: Mask) -> list[str]:
        """The names of the parts that hold these facets. An unnamed part is given by its place."""
        found = {}
        for stretch in np.unique(self.stretch[facets]).tolist():
            parts = itertools.compress(self._domain.boundaries, self._stretches[stretch][1:])
            middle = self.points[facets & (self.stretch == stretch)][0, -1]
            place = ", ".join(f"{x:.4g}" for x in middle[: self._domain.mesh.geometry.dim])
            found[stretch] = next(map(repr, parts), f"the unnamed boundary near ({place})")
        everywhere = {k: v for own in self._domain.comm.allgather(found) for k, v in own.items()}
        return sorted(set(everywhere.values()))

    def measures(self, groups: Sequence[Mask]) -> list[ufl.Measure]:
        """A measure for each group of facets. They share a rule, so one form may use them all."""
        mesh, degree = self._of_forms.mesh, max(_DEGREE, 2 * self._of_forms.degree + 1)
        tags = [
            (tag, self._of_forms._spaces.coarse_entities(self._keys[group]))
            for tag, group in enumerate(groups, start=_FIRST_TAG)
        ]
        rule = {"quadrature_degree": degree} if self._domain.dimension > 1 else None
        return [ufl.Measure("ds", mesh, tag, rule, tags) for tag, _ in tags]
