"""One saved state of a run, as the pictures need it, with its mirror image if it has one."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, Indices, Mask
from ..._base.errors import InputError
from ..._io.reader import Run
from ..._io.vtk import ZONE, Frame, Mesh, as_grid, confined, frame_of, plane_axes, simplices
from ..._mesh.symmetry import ON_AXIS
from ..._model.kinds import ELASTIC_NAMES

VELOCITY, DISPLACEMENT, STRESS = "velocity", "displacement", "stress"
Line = tuple[Array, Array]  # the two ends


class Plane(NamedTuple):
    """The plane on which one coordinate has one value."""

    axis: int
    place: float

    def __str__(self) -> str:
        return f"{'xyz'[self.axis]}={self.place:g}"


def is_in(plane: Plane, mesh: Mesh, width: float) -> Mask:
    """For each node, whether it is in a plane. `width` is that of the domain across the plane."""
    return np.abs(np.asarray(mesh.points)[:, plane.axis] - plane.place) <= ON_AXIS * width


def mirrored(mesh: Mesh, width: float, plane: Plane) -> Mesh:
    """A mesh and its image in a plane, joined where they touch. `width` is as for `is_in`."""
    points, cells = np.asarray(mesh.points), simplices(mesh)
    (off,) = np.nonzero(~is_in(plane, mesh, width))
    images, normal = np.arange(len(points)), np.eye(3)[plane.axis]
    images[off] = len(points) + np.arange(len(off))
    added = points[off] * (1 - 2 * normal) + 2 * plane.place * normal
    turned = np.column_stack([cells[:, 1::-1], cells[:, 2:]])  # so that volumes stay positive
    result = as_grid(np.vstack([points, added]), np.vstack([cells, images[turned]]))
    flip = 1 - 2 * normal
    signs = {(3,): flip, (9,): np.outer(flip, flip).ravel()}  # of a vector and of a tensor
    for name, values in mesh.point_data.items():
        image = values[off] * signs.get(values.shape[1:], 1)
        result.point_data[name] = np.concatenate([values, image])
    result.cell_data.update({name: np.tile(own, 2) for name, own in mesh.cell_data.items()})
    result.field_data.update(mesh.field_data)
    return result


def _array_of(mesh: Mesh, name: str) -> str:
    """The name of an array, from its own or from that of a component."""
    return ELASTIC_NAMES[name][0] if name in ELASTIC_NAMES and name not in mesh.point_data else name


def point_data(mesh: Mesh, name: str) -> Array:
    if (array := _array_of(mesh, name)) != name:
        return point_data(mesh, array)[:, ELASTIC_NAMES[name][1]]
    if name not in mesh.point_data:
        raise InputError(f"a snapshot of the run lacks {name}. Choose another field.")
    return np.asarray(mesh.point_data[name], dtype=float)


def values(mesh: Mesh, name: str) -> Array:
    """A number for each node: the field, a vector's length, or von Mises's measure of a stress."""
    return magnitude(point_data(mesh, name))


def magnitude(data: Array) -> Array:
    if data.shape[1:] == (9,):
        data = np.sqrt(1.5) * (data - data[:, ::4].mean(axis=1, keepdims=True) * np.eye(3).ravel())
    return np.linalg.norm(data, axis=1) if data.ndim > 1 else data


class Snapshot:
    """The meshes at one time. In 2D, those of an axially symmetric run are mirrored."""

    def __init__(self, run: Run, index: int) -> None:
        self.run, self.index = run, index
        self.dimension = int(run.info["mesh"]["dimension"])
        self.is_mirrored = self.dimension == 2 and bool(run.info["mesh"].get("symmetry"))
        saved = run.bulk(index)
        self._width = float(np.ptp(saved.points[:, 0]))
        self.bulk: Mesh = self._whole(saved)
        self.points: Array = np.asarray(self.bulk.points, dtype=float)
        self.cells: Indices = simplices(self.bulk)

    def _whole(self, mesh: Mesh) -> Mesh:
        return mirrored(mesh, self._width, Plane(0, 0.0)) if self.is_mirrored else mesh

    def _part(self, bulk: Mesh) -> Snapshot:
        """The same snapshot, seen in the same way, with only some of its cells."""
        part = copy.copy(self)
        part.frame, part.basis = self.frame, self.basis
        part.bulk, part.cells = bulk, simplices(bulk)
        part.points = np.asarray(bulk.points, dtype=float)
        part.places = part.points @ self.basis.T
        return part

    def of_field(self, name: str) -> Snapshot:
        """The part in which a bulk field lives."""
        bulk = confined(self.bulk, _array_of(self.bulk, name))
        return self if bulk is self.bulk else self._part(bulk)

    def of_zone(self, zone: int) -> Snapshot:
        return self._part(self.bulk.extract_cells(self.zones == zone))

    @property
    def zones(self) -> Indices:
        """For each cell, a number that tells the regions in which it lies."""
        return np.asarray(self.bulk.cell_data.get(ZONE, np.zeros(len(self.cells), dtype=int)))

    def borders(self) -> tuple[Indices, Indices]:
        """The nodes of each facet between two zones, and those zones."""
        count, zones = self.cells.shape[1], self.zones
        near = np.zeros((len(self.points), zones.max() + 1), dtype=bool)
        near[self.cells, zones[:, None]] = True
        (some,) = np.nonzero((near.sum(axis=1) > 1)[self.cells].any(axis=1))
        corners = [*itertools.combinations(range(count), count - 1)]
        facets = np.sort(self.cells[some], axis=1)[:, corners].reshape(-1, count - 1)
        order = np.lexsort(facets.T)
        facets, own = facets[order], zones[some].repeat(count)[order]
        (first,) = np.nonzero((facets[1:] == facets[:-1]).all(axis=1) & (own[1:] != own[:-1]))
        return facets[first], np.column_stack([own[first], own[first + 1]])

    @functools.cached_property
    def wall(self) -> Mesh:
        return self._whole(self.run.wall(self.index))

    @functools.cached_property
    def frame(self) -> Frame:
        return frame_of(self.bulk.points)

    @functools.cached_property
    def basis(self) -> Array:
        """In 2D, the directions in space of a picture's two axes."""
        return plane_axes(self.points)

    @functools.cached_property
    def places(self) -> Array:
        """In 2D, the nodes' two coordinates in a picture."""
        return self.points @ self.basis.T

    def sampled(self, points: Array, names: Sequence[str]) -> list[Array]:
        """Sample the named point data at points in space. The result is NaN outside the domain."""
        import pyvista

        samples = pyvista.PolyData(self.frame.points(points)).sample(self.frame.mesh(self.bulk))
        found = [point_data(samples, name).copy() for name in names]
        for data in found:
            data[samples["vtkValidPointMask"] == 0] = np.nan
        return found


@functools.lru_cache(maxsize=1)
def at(run: Run, index: int) -> Snapshot:
    """Read a snapshot. The last one is cached, since several things are often drawn of it."""
    return Snapshot(run, index)
