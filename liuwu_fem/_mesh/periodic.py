"""Periodic boundaries: the matching of nodes and facets on opposite sides."""

from contextlib import suppress

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError
from .._base.parallel import anywhere, extent, summed
from .mesh_data import POSITION_ERROR, tree_of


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
