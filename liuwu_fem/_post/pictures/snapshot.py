"""One saved state of a run, as the pictures need it, with its mirror image if it has one."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, Indices, Mask
from ..._base.errors import InputError
from ..._io.reader import Run
from ..._io.vtk import Frame, Mesh, as_grid, frame_of, plane_axes, simplices
from ..._mesh.symmetry import ON_AXIS

VELOCITY = "velocity"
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
    for name, values in mesh.point_data.items():
        signs = 1 - 2 * normal if values.shape[1:] == (3,) else 1  # a vector is mirrored too
        result.point_data[name] = np.concatenate([values, values[off] * signs])
    return result


def point_data(mesh: Mesh, name: str) -> Array:
    if name not in mesh.point_data:
        raise InputError(f"a snapshot of the run lacks {name}. Choose another field.")
    return np.asarray(mesh.point_data[name], dtype=float)


def values(mesh: Mesh, name: str) -> Array:
    """A number for each node: the field, or its length if it is a vector."""
    data = point_data(mesh, name)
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
