"""The symmetries under which a mesh stands for a body of more dimensions, and their weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import traverse_unique_terminals

from .._base.arrays import Array, Indices
from .._base.errors import InputError, choose
from .._symbolic.form_domain import Function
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


def _lumped(mesh: Mesh, weight: Weight) -> fem.Function:
    """The weight for the vertex rule, which then gives a node the integral of its hat function.

    The weight's own value would give the nodes on the axis no mass.
    """
    function = fem.Function(fem.functionspace(mesh, ("DG", min(mesh.topology.dim, 1))))
    x = np.maximum(mesh.geometry.x[mesh.geometry.dofmaps[0], 0], 0)
    function.x.array[function.function_space.dofmap.list] = x.shape[1] * weight.shares(x)
    return function


class Weighting:
    """Multiplies each integral by a symmetry's weight, unless it has that weight already."""

    def __init__(self, weight: Weight, bulk: Mesh, wall: Mesh, wall_tags: object) -> None:
        """`wall_tags` is the subdomain data of integrals over the wall's facets."""
        self._power, self._wall, self._wall_tags = weight.power, wall.ufl_domain(), wall_tags
        if weight.power:
            self._factor = fem.Constant(bulk, weight.factor)
            self._in_bulk, self._on_wall = _lumped(bulk, weight), _lumped(wall, weight)

    def _weighted(self, integral: ufl.Integral) -> ufl.Integral:
        integrand, mesh = integral.integrand(), integral.ufl_domain()
        own = self._factor, self._in_bulk, self._on_wall
        if any(t is known for t in traverse_unique_terminals(integrand) for known in own):
            return integral
        is_lumped = integral.metadata().get("quadrature_rule") == "vertex"
        is_wall = mesh == self._wall or integral.subdomain_data() is self._wall_tags
        if is_wall and (is_lumped or not self._wall.topological_dimension):
            weight = self._on_wall
        elif is_lumped and integral.integral_type() == "cell":
            weight = self._in_bulk
        else:
            weight = self._factor * ufl.SpatialCoordinate(mesh)[0] ** self._power
        return integral.reconstruct(weight * integrand)

    def __call__(self, form: ufl.Form) -> ufl.Form:
        return ufl.Form([*map(self._weighted, form.integrals())]) if self._power else form

    def measure(self, plain: ufl.Measure) -> ufl.Measure:
        return _WeightedMeasure(plain, self) if self._power else plain


class _WeightedMeasure(ufl.Measure):
    """A measure whose integrals have the weight even if DOLFINx assembles them directly."""

    def __init__(self, plain: ufl.Measure, weighting: Weighting) -> None:
        where = plain.integral_type(), plain.ufl_domain(), plain.subdomain_id()
        super().__init__(*where, plain.metadata(), plain.subdomain_data())
        self._weighting = weighting

    def reconstruct(self, *arguments: object, **options: object) -> ufl.Measure:
        return self._weighting.measure(super().reconstruct(*arguments, **options))

    def __rmul__(self, integrand: Function) -> ufl.Form:
        form = super().__rmul__(integrand)
        return form if form is NotImplemented else self._weighting(form)
