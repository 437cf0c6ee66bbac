"""Values on a regular lattice, stretched over a domain's bounding box."""

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._space.domain import Domain
from .._space.whole import bounding_box
from .source import Source


class Lattice(Source):
    """An array that is indexed [x, y, z], and interpolated linearly along each axis."""

    def __init__(self, values: Array, is_image: bool) -> None:
        """The pixels of an image fill the box. The outer values of an array lie on its sides."""
        super().__init__(values, np.array([is_image]))
        self._is_image, self._grid = is_image, values.squeeze()
        self._axes = [*range(min(self._grid.ndim, 3))]
        self._corner, self._sides = np.zeros(3), np.ones(3)

    def fit(self, domain: Domain) -> list[str]:
        shape, dimension = self.values.shape, domain.dimension
        if self._grid.ndim > dimension:
            kind = "an image of" if self._is_image else "an array of"
            cure = "Give it one axis for each of the domain's"
            if not self._is_image and shape[-1] in (3, 4):
                cure += ", and none for colours"
            raise InputError(
                f"it is {kind} {' × '.join(map(str, shape))} values, and the domain is "
                f"{dimension}D. {cure}."
            )
        axes = [axis for axis, count in enumerate(shape) if count > 1]
        self._axes = axes if max(axes, default=0) < dimension else [*range(len(axes))]
        self._corner, far = bounding_box(domain)
        self._sides = far - self._corner
        return []

    def extent(self) -> float:
        return float(self._sides.max())

    def spacing(self) -> float:
        return float(min(self._sides[self._axes] / self._grid.shape, default=np.inf))

    def at(self, points: Array) -> Array:
        from scipy.ndimage import map_coordinates  # slow to load, and few runs need it

        if not self._axes or self._grid.ndim > 3:  # the latter is refused once there is a domain
            return np.full(points.shape[1], self.low)
        indices = []
        for axis, count in zip(self._axes, self._grid.shape, strict=True):
            share = ((points[axis] - self._corner[axis]) / self._sides[axis]).clip(0, 1)
            indices.append(share * count - 0.5 if self._is_image else share * (count - 1))
        values = map_coordinates(self._grid, indices, order=1, mode="nearest")
        return np.asarray(values.clip(self.low, self.high))
