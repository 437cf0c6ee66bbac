"""The boundary of a mesh: its periodic sides, and its named parts without those and any axis."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError, Mistakes
from .._base.parallel import anywhere, extent, summed
from .facets import boundary_facets, facet_corners, numbers_by_key, owned_cells
from .geometry import BORDER, TaggedMesh, add_group, part_name
from .mesh_data import POSITION_ERROR, Group, tree_of, without_repeats
from .symmetry import ON_AXIS, axis_name

Parts = Mapping[str, Indices | Callable[[Array], Mask]]


def _nearest(places: Array, points: Array) -> tuple[Array, Indices]:
    """The distance from each point to the nearest place, and its number."""
    numbers = {tuple(place): number for number, place in enumerate(places.tolist())}
    with suppress(KeyError):  # a grid's sides match exactly, which saves importing SciPy
        found = [numbers[tuple(point)] for point in points.tolist()]
        return np.zeros(len(points)), np.array(found, dtype=int)
    return tree_of(places).query(points)


class Period:
    """The sides of the mesh's bounding box along some axes, joined in pairs."""

    def __init__(self, comm: MPI.Comm, points: Array, axes: list[int]) -> None:
        self._comm, self.axes = comm, axes
        bounds = np.array([extent(comm, coordinate) for coordinate in points.T])
        self._low, self._high = bounds[axes].T
        rounding = POSITION_ERROR * np.abs(bounds).max()
        self._tolerance = 1e-9 * (self._high - self._low).max(initial=0) + rounding
        self._mismatch = 1e-7 * np.ptp(bounds, axis=1).max() + rounding  # of a node and its image

    def _on(self, points: Array, side: Array) -> Mask:
        return np.abs(points[..., self.axes] - side) <= self._tolerance

    def is_image(self, points: Array) -> Mask:
        """Whether each point repeats one on an opposite side."""
        return np.asarray(self._on(points, self._high).any(axis=-1))

    def shortest(self, axis: int, differences: Array) -> Array:
        """Differences of a coordinate, each taken the short way round."""
        if axis not in self.axes:
            return differences
        length = (self._high - self._low)[self.axes.index(axis)]
        return np.asarray(differences - length * np.round(differences / length))

    def inside(self, axis: int, coordinates: Array) -> Array:
        """The images of some coordinates along a periodic axis that lie within the domain."""
        middle = (self._high + self._low)[self.axes.index(axis)] / 2
        return middle + self.shortest(axis, coordinates - middle)

    def lengths(self, dimension: int) -> Array:
        """The period along each axis, or 0 where there is none."""
        lengths = np.zeros(dimension)
        lengths[self.axes] = self._high - self._low
        return lengths

    def _wrapped(self, points: Array) -> Array:
        """A copy of the points, with those on an upper side moved to the opposite one."""
        result, is_high = points.copy(), self._on(points, self._high)
        result[:, self.axes] = np.where(is_high, self._low, points[:, self.axes])
        return result

    def twins(self, points: Array) -> Indices:
        """A label for each point, which it shares with its periodic images alone."""
        labels = np.arange(len(points))
        if (is_image := self.is_image(points)).any():
            others = labels[~is_image]
            distances, nearest = _nearest(points[others], self._wrapped(points[is_image]))
            is_twin = distances <= self._mismatch
            labels[labels[is_image][is_twin]] = others[nearest[is_twin]]
        return labels

    def holds(self, corners: Array) -> Mask:
        """Whether each facet, given by its corners, lies in a periodic side."""
        on = self._on(corners, self._low).all(axis=1) | self._on(corners, self._high).all(axis=1)
        return np.asarray(on.any(axis=-1))

    def originals(self, points: Array, labels: Indices) -> Indices:
        """For each image among this rank's points, the label of the point that it repeats."""
        if not self.axes:
            return np.empty(0, dtype=int)
        low, high = self._on(points, self._low), self._on(points, self._high)
        offered = low.any(axis=1) & ~high.any(axis=1)
        places = np.concatenate(self._comm.allgather(points[offered]))
        offers = np.concatenate(self._comm.allgather(labels[offered]))
        distance, nearest = _nearest(places, self._wrapped(points[high.any(axis=1)]))
        unmatched = anywhere(self._comm, (distance > self._mismatch).any())
        if unmatched or summed(self._comm, low.sum(axis=0) - high.sum(axis=0)).any():
            raise InputError(
                "periodic: the nodes of opposite sides do not match. Use a rectangle or a box, "
                "or mesh the sides alike with gmsh's Periodic."
            )
        return offers[nearest]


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
    numbers = numbers_by_key(mesh)[: owned_cells(mesh).size]
    outer = numbers[result.boundary]
    for name, part in boundaries.items():
        if callable(part):
            part = dmesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, part)
            part = np.intersect1d(part, outer)  # in 1D it may offer points between the ranks
        keys = np.flatnonzero(np.isin(numbers, part))
        if anywhere(mesh.comm, not np.isin(keys, result.boundary).all()):
            rows = mesh.comm.allgather(geometry.input_global_indices[facet_corners(mesh, keys)])
            add_group(result, Group(name, name, without_repeats(np.vstack(rows))))
        else:
            result.parts[name] = keys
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
        facets: the keys of this rank's share of the outer ones.
        inner: likewise, of those of the inner parts that lie between two cells.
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
        self.inner: Indices = np.setdiff1d(meshed.inner_facets, np.union1d(self.facets, axis))
        self._all = np.union1d(self.facets, self.inner)

        self._named = [name for name in meshed.parts if not name.startswith(BORDER)]
        self._usable = [name for name in self._named if name not in meshed.stray]

        def reaching(some: Indices) -> tuple[str, ...]:
            return tuple(
                name
                for name, part in meshed.parts.items()
                if name in self._usable and anywhere(comm, np.isin(part, some).any())
            )

        outer, self._on_axis = reaching(self.facets), reaching(axis) if symmetry else ()
        self.names = tuple(n for n in self._usable if n in outer or n in meshed.inner)

    def _part(self, given: str | int) -> Indices:
        meshed = self._meshed
        if str(given) in meshed.regions:
            raise InputError(
                f"{given!r} is a region, and this needs a part of the boundary. For its border, "
                "define an inner part with between."
            )
        name = part_name(given, self._named, meshed.numbers)
        if name in meshed.stray:
            raise InputError(
                f"{name!r} is not made of sides of the cells, so the mesh does not follow it. "
                "Embed it in the mesh, with BooleanFragments in gmsh."
            )
        if name not in self.names and name in self._on_axis:
            raise InputError(
                f"{name!r} is the {axis_name(self._symmetry)} of the {self._symmetry} symmetry, "
                "which is no boundary, so it has no wall and no flux. Remove it."
            )
        if name not in self.names:
            raise InputError(f"{name!r} is periodic or empty, so it is no wall. Remove it.")
        return np.intersect1d(
            meshed.parts[name], self._all if name in meshed.inner else self.facets
        )

    def of(self, parts: Iterable[str | int]) -> Indices:
        """The sorted keys of the facets of some named parts."""
        with Mistakes() as mistakes:
            found: list[Indices] = [np.empty(0, dtype=int)]
            for given in [parts] if isinstance(parts, str | int) else parts:
                with mistakes.noted():
                    found.append(self._part(given))
        return np.unique(np.concatenate(found))
