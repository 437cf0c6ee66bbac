"""The base class of data, and data on a regular lattice, such as a NumPy array."""

import hashlib
import io
import math
from abc import abstractmethod

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.lib import format as npy
from numpy.typing import ArrayLike, NDArray

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._fem.domain import Domain
from ..._fem.serial_mesh import bounding_box
from ..._symbolic.expression import Pattern

# Every rank holds all the data, so its size is limited.
MAX_BYTES = 1e9
MAX_VALUES = 40_000_000
MAX_POINTS = 3_000_000
MAX_CELLS = 20_000_000
NPY_MAGIC = npy.MAGIC_PREFIX


def require_within(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"it has {count:,} {what}, over the limit of {limit:,}. Crop it, or make it coarser."
        )


def real_values(given: NDArray[np.generic]) -> Array:
    if given.dtype.kind not in "biuf":
        raise InputError(f"it holds values of the type {given.dtype}. Give real numbers.")
    if not given.size:
        raise InputError("it holds no values. Save it again.")
    values = np.array(given, dtype=float, order="C")
    if count := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{count:,} of its values are NaN or infinite. Give each a number.")
    return values


class Source(Pattern):
    """Values that have been read. Every rank holds them all.

    Attributes:
        values: all of them, in the shape that the kind of data has.
        notices: what the user should hear of how they were read.
    """

    def __init__(self, values: Array, *layout: NDArray[np.generic]) -> None:
        """`layout` has the other arrays that decide the value at a point, for the digest."""
        self.values, self.notices = values, list[str]()
        self.low, self.high = float(values.min()), float(values.max())
        digest = hashlib.sha256(repr(values.shape).encode())
        for array in (values, *layout):
            digest.update(np.ascontiguousarray(array).data)
        self.digest = digest.hexdigest()[:16]

    @abstractmethod
    def fit(self, domain: Domain) -> list[str]:
        """Place the data on a domain, and return any warnings. Every rank must call this."""

    def on_mesh(self, mesh: Mesh) -> fem.Function:
        function = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
        function.interpolate(self.at)
        return function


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


def of_array(given: ArrayLike) -> Lattice:
    try:
        array = np.asanyarray(given)
    except ValueError:
        raise InputError("its rows differ in length. Give a rectangular array.") from None
    require_within(array.size, MAX_VALUES, "values")
    if np.ma.is_masked(array):
        raise InputError("some of its values are masked. Give each a number.")
    if (count := array.squeeze().ndim) > 3:
        raise InputError(f"it has {count} axes. Give it one for each of x, y and z at most.")
    return Lattice(real_values(array), is_image=False)


def of_npy(content: bytes) -> Lattice:
    """Read a .npy file. Its header is checked first, so nothing huge or pickled is loaded."""
    stream = io.BytesIO(content)
    try:
        is_first = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = header(stream)
        require_within(math.prod(shape), MAX_VALUES, "values")
        if dtype.hasobject:
            raise InputError(
                "it holds pickled Python objects, which are never loaded. Save plain numbers, as "
                "numpy.save(name, numpy.asarray(values, float)) does."
            )
        real_values(np.zeros(1, dtype.base if dtype.itemsize <= 16 else "S1"))
        array = npy.read_array(io.BytesIO(content), allow_pickle=False)
    except InputError:
        raise
    except Exception:  # a damaged header fails in Python's own parser, in many ways
        raise InputError("it is damaged, or cut short. Save it again.") from None
    return of_array(array)
