"""The symmetries under which a mesh stands for a body of more dimensions, and their weights."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Indices
from .._base.errors import InputError, choose
from .mesh_data import sizes

ON_AXIS = 1e-9  # of the mesh's extent along x: nearer points are on the axis


class Weight(NamedTuple):
    """The factor of every integrand, which is `factor` times x to the `power`."""

    factor: float
    power: int

    def mean(self, x: Array, functions: Sequence[Array] = ()) -> Array:
        """The exact mean, over each simplex, of the weight times some linear functions.

        `x` and each function have a row of values at the corners for each simplex.
        """
        factors, (count, corners) = [x] * self.power + [*functions], x.shape
        result = np.zeros(count)
        for chosen in itertools.product(range(corners), repeat=len(factors)):
            repeats = math.prod(math.factorial(chosen.count(i)) for i in set(chosen))
            result += repeats * math.prod(f[:, i] for f, i in zip(factors, chosen, strict=True))
        return result * (self.factor / math.perm(corners - 1 + len(factors), len(factors)))

    def shares(self, x: Array) -> Array:
        """The mean of the weight times each corner's hat function, in the shape of `x`."""
        if not self.power:
            return np.full(x.shape, self.factor / x.shape[1])
        return np.column_stack([self.mean(x, [hat[None]]) for hat in np.eye(x.shape[1])])

    def integrals(self, points: Array, cells: Indices, functions: Sequence[Array] = ()) -> Array:
        """As `mean`, times the size of each simplex."""
        return sizes(points, cells) * self.mean(points[cells, 0], functions)


WEIGHTS = {
    None: Weight(1.0, 0),
    "axial": Weight(2 * math.pi, 1),
    "spherical": Weight(4 * math.pi, 2),
}


def checked(symmetry: str | None, dimension: int, periodic_axes: Sequence[int] = ()) -> str | None:
    """Refuse a symmetry that this mesh cannot have, and return its proper spelling."""
    if symmetry is None:
        return None
    symmetry = choose(symmetry, filter(None, WEIGHTS), "symmetry")
    if dimension == 3:
        raise InputError(
            f"{symmetry} symmetry lets a mesh of fewer dimensions stand for a 3D body, and this "
            "mesh is 3D already. Remove symmetry, or mesh only a section: "
            + ("a rectangle, a disk or an annulus." if symmetry == "axial" else "an interval.")
        )
    if (symmetry, dimension) == ("spherical", 2):
        raise InputError(
            "spherical symmetry leaves only the radius, and this mesh is 2D. Use an interval, or "
            'symmetry = "axial".'
        )
    if 0 in periodic_axes:
        raise InputError(
            f"under {symmetry} symmetry x is a radius, so it cannot be periodic. Remove x from "
            "periodic, or remove symmetry."
        )
    return symmetry


def axis_name(symmetry: str | None) -> str:
    return "centre" if symmetry == "spherical" else "axis"
