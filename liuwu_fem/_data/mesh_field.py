"""Values at the nodes of a mesh of their own."""

import functools

import numpy as np

from .._arrays import Array, Indices
from .._errors import InputError
from .._parallel import largest
from .._results import vtk
from .._space.domain import Domain
from .._space.interpolation import Locator
from .._space.whole import bounding_box
from .source import Source

_MOST_TIMES = 50  # that a domain may be as wide as its data. Beyond that, the units must differ


def _box(low: Array, high: Array) -> str:
    return " × ".join(f"[{a:.3g}, {b:.3g}]" for a, b in zip(low, high, strict=True))


class MeshField(Source):
    """A field that is linear in each cell, and takes the nearest value outside its mesh."""

    def __init__(
        self, name: str, points: Array, cells: Indices, values: Array, symmetry: str | None
    ) -> None:
        super().__init__(values, points, cells)
        self._name, self._points, self._cells, self._symmetry = name, points, cells, symmetry
        varying = np.flatnonzero(np.ptp(points, axis=0) > 1e-12 * self.extent())
        self._axes = int(varying.max(initial=0)) + 1  # along any others it is constant

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self._points[:, : self._axes], self._cells)

    def extent(self) -> float:
        return float(np.ptp(self._points, axis=0).max())

    def spacing(self) -> float:
        return float(np.ptp(self._points[self._cells], axis=1).max(axis=1).mean()) or np.inf

    def at(self, points: Array) -> Array:
        corners, weights, _ = self._locator(points[: self._axes].T)
        return np.asarray((self.values[corners] * weights).sum(axis=1).clip(self.low, self.high))

    def fit(self, domain: Domain) -> list[str]:
        if self._symmetry and domain.dimension > self._axes:
            raise InputError(
                f"its run has {self._symmetry} symmetry, and is not turned into a "
                f"{domain.dimension}D body. Give this domain the same symmetry."
            )
        if self._cells.shape[1] <= self._axes:  # a wall, which is meant to reach into the bulk
            return []
        corners, _, gaps = self._locator(domain.mesh.geometry.x[:, : self._axes])
        # The facets of a curved boundary fall short of it by less than their own size.
        gaps[gaps < np.ptp(self._points[corners], axis=1).max(axis=1) / 2] = 0.0
        if not (gap := largest(domain.comm, gaps.max(initial=0))[0]):
            return []
        low, high = (corner[: self._axes] for corner in bounding_box(domain))
        own = self._points[:, : self._axes]
        is_apart = (low > own.max(axis=0)).any() or (high < own.min(axis=0)).any()
        if is_apart or (high - low).max() > _MOST_TIMES * self.extent():
            raise InputError(
                f"its mesh spans {_box(own.min(axis=0), own.max(axis=0))}, which is next to none "
                f"of the domain's {_box(low, high)}. Give the two the same units and origin."
            )
        return [
            f"the domain reaches {gap:.3g} beyond its mesh, and gets the nearest value there. "
            "Check that the two have the same units and origin."
        ]

    def as_vtu(self) -> bytes:
        return b"".join(vtk.grid(self._points, self._cells, {self._name: self.values}))
