"""The weight of a symmetry, 2πx or 4πx², as a factor of every UFL integrand."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import traverse_unique_terminals

from .._mesh.symmetry import Weight
from .._symbolic.form_domain import Function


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
