"""The boundary of a mesh and its named parts, without the periodic sides and any axis."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from dolfinx import mesh as dmesh

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError, Mistakes
from .._base.parallel import anywhere, extent
from .facets import boundary_facets, facet_corners, numbers_by_key
from .geometry import TaggedMesh, part_name
from .periodic import Period
from .symmetry import ON_AXIS, axis_name

Parts = Mapping[str, Indices | Callable[[Array], Mask]]


def with_parts(mesh: dmesh.Mesh, boundaries: Parts) -> TaggedMesh:
    """Check a user's DOLFINx mesh, and find its parts from local facets or from tests of points."""
    kind, geometry = mesh.topology.cell_name(), mesh.geometry
    simplices = kind in ("triangle", "tetrahedron") or (kind, geometry.dim) == ("interval", 1)
    if not simplices or geometry.cmaps[0].degree != 1 or geometry.x.dtype != np.float64:
        raise InputError(
            "the mesh must be of straight triangles or tetrahedra, or of intervals with one "
            "coordinate, in float64."
        )
    result = TaggedMesh(mesh, boundary_facets(mesh), {})
    outer = numbers_by_key(mesh)[result.boundary]
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    for name, part in boundaries.items():
        if callable(part):
            part = dmesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, part)
            part = np.intersect1d(part, outer)  # in 1D it may offer points between the ranks
        facets = np.asarray(part)
        result.parts[name] = result.boundary[np.isin(outer, facets)]
        if anywhere(mesh.comm, not np.isin(facets[facets < owned], outer).all()):
            result.inside.add(name)
    return result


def _on_axis(mesh: dmesh.Mesh, facets: Indices, symmetry: str) -> Indices:
    """Select the facets that lie in x = 0. A mesh that cannot have the symmetry is refused."""
    if mesh.geometry.dim > mesh.topology.dim:
        raise InputError(
            "axial symmetry is about the y axis, and this mesh does not lie in the plane z = 0. "
            "Draw it in that plane."
        )
    low, high = extent(mesh.comm, mesh.geometry.x[:, 0])
    if low < -(tolerance := ON_AXIS * (high - low)):
        raise InputError(
            f"under {symmetry} symmetry x is the distance from the {axis_name(symmetry)}, and this "
            f"mesh reaches x = {low:.6g}. Mesh only the half with x ≥ 0, or remove symmetry."
        )
    return facets[(mesh.geometry.x[facet_corners(mesh, facets), 0] <= tolerance).all(axis=1)]


class Boundary:
    """The facets that can be wall.

    Attributes:
        facets: the keys of this rank's share of them.
        names: the names of the parts that hold any of them.
    """

    def __init__(self, meshed: TaggedMesh, period: Period, symmetry: str | None) -> None:
        mesh, facets, comm = meshed.mesh, meshed.boundary, meshed.mesh.comm
        self._meshed, self._symmetry = meshed, symmetry
        axis = _on_axis(mesh, facets, symmetry) if symmetry else facets[:0]
        is_joined = period.holds(mesh.geometry.x[facet_corners(mesh, facets)])
        if period.axes and not anywhere(comm, is_joined.any()):
            raise InputError("periodic: this shape has no flat opposite sides. Remove periodic.")
        self.facets: Indices = facets[~is_joined & ~np.isin(facets, axis)]

        def reaching(some: Indices) -> tuple[str, ...]:
            return tuple(
                name
                for name, part in meshed.parts.items()
                if name not in meshed.inside and anywhere(comm, np.isin(part, some).any())
            )

        self.names, self._on_axis = reaching(self.facets), reaching(axis) if symmetry else ()

    def _part(self, given: str | int) -> Indices:
        meshed = self._meshed
        name = part_name(given, list(meshed.parts), meshed.numbers)
        if name in meshed.inside:
            raise InputError(
                f"{name!r} is not all on the boundary, and a wall inside the domain has no "
                "meaning. Name only parts of the boundary, or cut a hole there."
            )
        if name not in self.names and name in self._on_axis:
            raise InputError(
                f"{name!r} is the {axis_name(self._symmetry)} of the {self._symmetry} symmetry, "
                "which is no boundary, so it has no wall and no flux. Remove it."
            )
        if name not in self.names:
            raise InputError(f"{name!r} is periodic or empty, so it is no wall. Remove it.")
        return meshed.parts[name]

    def of(self, parts: Iterable[str | int]) -> Indices:
        """The sorted keys of the facets of some named parts."""
        mistakes = Mistakes()
        found: list[Indices] = [np.empty(0, dtype=int)]
        for given in [parts] if isinstance(parts, str | int) else parts:
            with mistakes.noted():
                found.append(self._part(given))
        mistakes.raise_any()
        return np.intersect1d(np.concatenate(found), self.facets)
