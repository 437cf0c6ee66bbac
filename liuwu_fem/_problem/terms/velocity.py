"""The interpolation of a velocity that is given by formulas."""

from collections.abc import Sequence

import numpy as np
import ufl
from mpi4py import MPI

from ..._base.arrays import Array
from ..._base.errors import InputError, RunError
from ..._base.parallel import largest, together
from ..._fem.discretisation import Discretisation
from ..._fem.quadratic import quadratic_vectors
from ..._symbolic.expression import Expression
from ..._symbolic.program import at_points
from ..._symbolic.timeline import TimedProgram


class Sampled:
    """Some formulas of the position and the time, at an array of points with a row for each."""

    def __init__(self, formulas: Sequence[Expression], points: Array) -> None:
        self.points, self._shape = points, (*points.shape[:-1], len(formulas))
        self._program = TimedProgram(formulas, [], at_points(np.moveaxis(points, -1, 0)))

    def __call__(self, t: float) -> Array:
        result = np.empty(self._shape)
        for i, values in enumerate(self._program(t)):
            result[..., i] = values
        return result

    def finite(self, comm: MPI.Comm, label: str, t: float) -> Array:
        """The values at a list of points. If any is not finite, all ranks raise an error."""
        values = self(t)
        with together(comm):
            if not (finite := np.isfinite(values).all(axis=1)).all():
                where = ", ".join(f"{x:.4g}" for x in self.points[np.argmin(finite)])
                raise (RunError if t else InputError)(
                    f"{label} is not finite at ({where}) and t = {t:g}. Correct the formula."
                )
        return values


def for_each_axis(label: str, formulas: Sequence[Expression], dimension: int) -> list[Expression]:
    """The three components of a vector that must suit a domain of this dimension."""
    if len(formulas) < dimension or any(f.value != 0 for f in formulas[dimension:]):
        noun = "components" if len(formulas) > 1 else "component"
        raise InputError(
            f"{label} has {len(formulas)} {noun}, and the domain is {dimension}D. Give one for "
            "each axis."
        )
    return [*formulas, *[0.0 * formulas[0]] * 3][:3]


class Velocity:
    """A given velocity on one side, the bulk or the wall.

    Attributes:
        formulas: one for each of three axes.
        given: the function that interpolates them.
        mended: the same, less the gradient of `potential`.
    """

    def __init__(
        self, grid: Discretisation, side: int, label: str, formulas: Sequence[Expression]
    ) -> None:
        self._comm, self.side, self.label = grid.comm, side, label
        dimension = grid.domain.mesh.geometry.dim
        self.formulas = for_each_axis(label, formulas, dimension)
        self.given, points = quadratic_vectors(grid.domain, side)
        self._values = Sampled(formulas[:dimension], points.T)
        self._at_nodes = Sampled(formulas, grid.sides[side].points.T)
        self.potential = grid.function(side)
        self.mended = self.given - ufl.grad(self.potential)

    def values(self, t: float) -> Array:
        """The local array of the given function."""
        return self._values.finite(self._comm, self.label, t).ravel()

    def speeds(self, t: float) -> Array:
        """The speed at the nodes of its side."""
        return np.asarray(np.linalg.norm(self._at_nodes(t), axis=1))

    def greatest_speed(self, t: float) -> float:
        return float(largest(self._comm, np.nan_to_num(self.speeds(t)).max(initial=0))[0])

    def gradient(self, points: Array) -> Sampled:
        """The nine entries of the velocity's gradient at these points, row by row."""
        return Sampled([f.derivative(axis) for f in self.formulas for axis in "xyz"], points)
