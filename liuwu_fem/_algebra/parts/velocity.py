"""A given velocity on a mesh. It enters forms as a P2 function, so no formula is ever compiled."""

from collections.abc import Sequence

import numpy as np
import ufl

from ..._arrays import Array
from ..._errors import InputError, RunError
from ..._formulas.expression import Expression
from ..._formulas.program import at_points
from ..._formulas.timeline import TimedProgram
from ..._parallel import largest, together
from ..._space.discretisation import Discretisation
from ..._space.quadratic import quadratic_vectors


class Sampled:
    """Some formulas of the position and the time, at an array of points with a row for each."""

    def __init__(self, formulas: Sequence[Expression], points: Array) -> None:
        self._shape = *points.shape[:-1], len(formulas)
        self._program = TimedProgram(formulas, [], at_points(np.moveaxis(points, -1, 0)))

    def __call__(self, t: float) -> Array:
        result = np.empty(self._shape)
        for i, values in enumerate(self._program(t)):
            result[..., i] = values
        return result


def for_each_axis(label: str, formulas: Sequence[Expression], dimension: int) -> list[Expression]:
    """The three components of a vector that must suit a domain of this dimension."""
    if len(formulas) < dimension or any(f.value != 0 for f in formulas[dimension:]):
        raise InputError(
            f"{label} has {len(formulas)} component{'s' * (len(formulas) > 1)}, and the "
            f"domain is {dimension}D. Give one for each axis."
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
        self.given, self._points = quadratic_vectors(grid.domain, side)
        self._values = Sampled(formulas[:dimension], self._points.T)
        self._at_nodes = Sampled(formulas, grid.sides[side].points.T)
        self.potential = grid.function(side)
        self.mended = self.given - ufl.grad(self.potential)

    def values(self, t: float) -> Array:
        """The local array of the given function."""
        values = self._values(t)
        with together(self._comm):
            if not (finite := np.isfinite(values).all(axis=1)).all():
                where = ", ".join(f"{x:.4g}" for x in self._points[:, np.argmin(finite)])
                raise (RunError if t else InputError)(
                    f"{self.label} is not finite at ({where}) and t = {t:g}. Correct the formula."
                )
        return values.ravel()

    def speeds(self, t: float) -> Array:
        """The speed at the nodes of its side."""
        return np.asarray(np.linalg.norm(self._at_nodes(t), axis=1))

    def greatest_speed(self, t: float) -> float:
        return float(largest(self._comm, np.nan_to_num(self.speeds(t)).max(initial=0))[0])

    def gradient(self, points: Array) -> Sampled:
        """The nine entries of the velocity's gradient at these points, row by row."""
        return Sampled([f.derivative(axis) for f in self.formulas for axis in "xyz"], points)
