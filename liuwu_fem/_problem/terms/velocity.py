"""A given velocity on a mesh, and the facets through which it crosses the boundary."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..._base.arrays import Array, Mask
from ..._base.errors import InputError, Mistakes, RunError
from ..._base.parallel import anywhere, largest, together
from ..._fem.boundary_facets import BoundaryFacets
from ..._fem.discretisation import Discretisation
from ..._fem.quadratic import quadratic_vectors
from ..._symbolic.expression import Expression
from ..._symbolic.program import at_points
from ..._symbolic.timeline import TimedProgram
from ..space import MixedSpace

_TANGENT = 1e-4  # of the greatest speed: a velocity that crosses more slowly is meant not to
_ANY_TIMES = [0.0, *(1.07 * 10.0 ** np.arange(-15, 15, 1 / 3))]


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


class BoundaryVelocity(NamedTuple):
    """A given velocity at the outline's points, and its greatest size, as functions of t."""

    label: str
    on_facets: Callable[[float], Array]
    greatest_speed: Callable[[float], float]
    is_timed: bool


class OpenFacets:
    """The open facets: those of a part with an inflow, and those through which fluid ever leaves.

    Attributes:
        inlets: the facets of each part that has an inflow.
        outlets: the other open facets.
    """

    def __init__(
        self,
        unknowns: MixedSpace,
        inflow: Mapping[str, Mapping[str, object]],
        outline: BoundaryFacets,
        velocity: BoundaryVelocity,
    ) -> None:
        self._comm, self._inflow, self._outline = unknowns.comm, inflow, outline
        self._velocity = velocity
        self._fields = [field.name for field in unknowns.variables if field.on == "bulk"]
        self.inlets: dict[str, Mask] = {}
        self._has_inflow = np.zeros(len(outline.is_wall), dtype=bool)
        mistakes = Mistakes()
        for part in inflow:
            with mistakes.noted(f"boundary.{part[:50]}.inflow: "):
                self._add_inlet(part)
        mistakes.raise_any()

        self.outlets = np.zeros(len(outline.is_wall), dtype=bool)
        for t in _ANY_TIMES if velocity.is_timed else [0.0]:
            outward, speeds, allowed = self._normal_speeds(t)
            is_left = outline.greatest((outward > allowed).any(axis=1).astype(float)) > 0
            self.outlets |= is_left & (np.abs(outward) > outline.slack[:, None] * speeds).any(1)
        self.outlets &= ~(outline.is_wall | self._has_inflow)

    def _add_inlet(self, part: str) -> None:
        facets = self._outline.part(part)
        if anywhere(self._comm, (facets & self._outline.is_wall).any()):
            raise InputError(
                f"{part!r} is a wall, which no fluid crosses. List only the other parts in "
                "domain.walls, whose default is the whole boundary."
            )
        if anywhere(self._comm, (facets & self._has_inflow).any()):
            raise InputError("it overlaps another part that has an inflow. Give each facet one.")
        self.inlets[part] = facets
        self._has_inflow |= facets

    def _normal_speeds(self, t: float) -> tuple[Array, Array, Array]:
        """At each facet's points: v·n, |v|, and the v·n that may still mean a tangent velocity."""
        outline = self._outline
        values = np.nan_to_num(self._velocity.on_facets(t), posinf=0.0, neginf=0.0)
        speeds = np.linalg.norm(values, axis=2)
        allowed = outline.slack * outline.greatest(speeds.max(axis=1))
        allowed += (_TANGENT + outline.slack**2 / 4) * self._velocity.greatest_speed(t)
        return np.einsum("fpi,fi->fp", values, outline.normals), speeds, allowed[:, None]

    def faults(self, t: float) -> list[str]:
        """A message for each way in which the velocity wrongly crosses the boundary at t."""
        outline, (outward, _, allowed) = self._outline, self._normal_speeds(t)
        leaves, enters = (outward > allowed).any(axis=1), (outward < -allowed).any(axis=1)
        is_bare, when = ~(outline.is_wall | self._has_inflow), f" at t = {t:g}" * bool(t)
        example = ", ".join(f"{name} = 0" for name in self._fields)
        cases = {
            "crosses the wall through {}. Make it tangent there, or list only the other parts in "
            "domain.walls.": outline.is_wall & (leaves | enters),
            "enters through {}, where there is no inflow. Say what it brings in [boundary.NAME], "
            f"as in inflow = {{ {example} }}.": is_bare & enters,
            "leaves through {} too briefly for that to be taken for an outlet. Give it an inflow, "
            "which keeps it open.": is_bare & ~self.outlets & leaves,
        }
        for part, facets in self.inlets.items():
            if lacking := [name for name in self._fields if name not in self._inflow[part]]:
                text = f"enters through {{}}, and boundary.{part}.inflow lacks {', '.join(lacking)}"
                cases[f"{text}. Give a value for each field in the bulk."] = facets & enters
        found = []
        for text, facets in cases.items():
            if anywhere(self._comm, facets.any()):
                where = " and ".join(outline.names(facets)) + when
                found.append(f"{self._velocity.label} {text.replace('{}', where, 1)}")
        return found

    def idle_inlets(self, times: Sequence[float]) -> Iterator[str]:
        """The parts with an inflow through which nothing enters at any of these times."""
        enters = np.zeros(len(self.outlets), dtype=bool)
        for t in times if self.inlets else ():
            enters |= (self._normal_speeds(t)[0] < 0).any(axis=1)
        for part, facets in self.inlets.items():
            if not anywhere(self._comm, (facets & enters).any()):
                yield part
