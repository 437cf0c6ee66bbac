"""The measures of a domain: the rules at its nodes, the wall's, and the weight of a symmetry."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.classes import CompoundDerivative, FormArgument, GeometricQuantity, Grad, Zero
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .._base.arrays import Array, Indices
from .._base.errors import InputError, number, whole
from .._mesh.element import Element
from .._mesh.symmetry import Weight
from .._symbolic.form_domain import Function
from .spaces import Side, broken_space, with_shape

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}
_HIGHEST_DEGREE = 30  # of a Gauss rule. No element gains from more


def _with_axis(element: Element, power: int) -> tuple[Array, Indices]:
    """The nodes of an element and then those that are moved on an axis, and where each is there."""
    moved = element.on_axis(power).points
    is_moved = (moved != element.points).any(axis=1)
    places = np.where(is_moved, len(moved) + np.cumsum(is_moved) - 1, np.arange(len(moved)))
    return np.vstack([element.points, moved[is_moved]]), places


@functools.cache
def _rule(element: Element, power: int) -> dict[str, Any]:
    if element.is_box and not power:
        return {"quadrature_rule": "GLL", "quadrature_degree": 2 * element.degree - 1}
    points, weights = element.points, element.weights
    if power:  # each cell takes the points that are its own, by a function with their weights
        points = _with_axis(element, power)[0]
        weights = np.full(len(points), 1 / len(points))
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def nodal_rule(side: Side) -> dict[str, Any] | None:
    """The metadata of the rule whose points are the nodes of a side. Points need none."""
    if side.cells:
        return _rule(side.cells.element, side.cells.weight.power)
    return VERTEX_RULE if side.space.mesh.topology.dim else None


def has_rule(integral: ufl.Integral, rule: Mapping[str, Any] | None) -> bool:
    own = integral.metadata()
    return rule is not None and all(np.array_equal(own.get(key), rule[key]) for key in rule)


def _lives_on(mesh: ufl.Mesh, terminal: Function) -> bool:
    kinds = (FormArgument, GeometricQuantity)
    return isinstance(terminal, kinds) and ufl.domain.extract_unique_domain(terminal) == mesh


def _uses(mesh: ufl.Mesh, integrand: Function) -> bool:
    """Whether anything of a mesh is left in an integrand, once its derivatives are taken."""

    def has(own: Function) -> bool:
        return any(_lives_on(mesh, terminal) for terminal in traverse_unique_terminals(own))

    return has(integrand) and has(ufl.algorithms.expand_derivatives(integrand))


def _at_points(integrand: Function, bulk: ufl.Mesh, wall: ufl.Mesh) -> Function:
    """The integrand with no derivative along a wall of points, and with the bulk's position."""
    integrand = ufl.replace(integrand, {ufl.SpatialCoordinate(wall): ufl.SpatialCoordinate(bulk)})
    if not any(isinstance(node, CompoundDerivative) for node in unique_pre_traversal(integrand)):
        return integrand
    expanded = ufl.algorithms.expand_derivatives(integrand)
    zeros = {
        node: Zero(node.ufl_shape)
        for node in unique_pre_traversal(expanded)
        if isinstance(node, Grad) and _lives_on(wall, node.ufl_operands[0])
    }
    return ufl.replace(expanded, zeros)


@dataclass(frozen=True)
class WallMeasure:
    """`f * ds` integrates over the wall, and `f * ds("top")` over a named part of it.

    The rule is that of the nodes, unless a `degree` asks for Gauss's. FFCx gets a wall function's
    gradient wrong on the bulk mesh's facets, so an integrand that has one goes to the wall mesh's
    own cells. The wall of an interval is points, on which that gradient is 0.
    """

    _on_facets: ufl.Measure
    _on_cells: ufl.Measure
    _indicator: Callable[[Iterable[str | int]], Function]
    _factor: Function | int = 1

    def __call__(
        self,
        *parts: str | int,
        without: Sequence[str | int] = (),
        degree: int | None = None,
        **others: object,
    ) -> WallMeasure:
        """The measure of some named parts, or else of the whole wall, `without` some others.

        With a `degree`, it has the Gauss rule that is exact for polynomials of that degree.
        """
        if others:
            raise InputError(
                f"ds takes no {min(others)}. Give it names of parts, without or degree, as in "
                'ds("top", degree=4).'
            )
        result = replace(self, _factor=self._factor * self._indicator(parts)) if parts else self
        if without:
            result = replace(result, _factor=result._factor * (1 - self._indicator(without)))
        return result if degree is None else result._with_gauss_rule(degree)

    def _with_gauss_rule(self, degree: int) -> WallMeasure:
        degree = whole("degree", number("degree", degree, most=_HIGHEST_DEGREE), 0)
        if not self._on_cells.ufl_domain().topological_dimension:
            return self
        facets, cells = (
            measure.reconstruct(metadata={"quadrature_degree": degree})
            for measure in (self._on_facets, self._on_cells)
        )
        return replace(self, _on_facets=facets, _on_cells=cells)

    def __rmul__(self, integrand: Function) -> ufl.Form:
        integrand = ufl.as_ufl(self._factor * integrand)
        bulk, wall = self._on_facets.ufl_domain(), self._on_cells.ufl_domain()
        if not wall.topological_dimension:
            integrand = _at_points(integrand, bulk, wall)
            return ufl.Form([]) if isinstance(integrand, Zero) else integrand * self._on_facets
        terminals = list(traverse_unique_terminals(integrand))
        sensitive = [t for t in terminals if isinstance(t, GeometricQuantity)]
        for node in unique_pre_traversal(integrand):
            if isinstance(node, CompoundDerivative):
                sensitive.extend(traverse_unique_terminals(node))
        if not any(_lives_on(wall, terminal) for terminal in sensitive):
            return integrand * self._on_facets

        moved = {}
        for terminal in terminals:
            if isinstance(terminal, ufl.SpatialCoordinate):
                moved[terminal] = ufl.SpatialCoordinate(wall)
            elif _lives_on(bulk, terminal):
                raise InputError(
                    "one integrand has both a wall function's gradient and a bulk function, which "
                    "DOLFINx would integrate wrongly. Write the terms as separate integrals, or "
                    "put domain.trace(f) in the place of the bulk function f."
                )
        return ufl.replace(integrand, moved) * self._on_cells

    def _require_sound(self, form: ufl.Form) -> None:
        """Refuse an integral over another measure that has a function of the other mesh."""
        bulk, wall = self._on_facets.ufl_domain(), self._on_cells.ufl_domain()
        for integral in form.integrals():
            other = bulk if integral.ufl_domain() == wall else wall
            is_ours = integral.subdomain_data() is self._on_facets.subdomain_data()
            if not is_ours and _uses(other, integral.integrand()):
                raise InputError(
                    "an integral has a function of the wall with a measure of the bulk's mesh, or "
                    "the other way round, which DOLFINx may integrate wrongly. Use domain.ds."
                )

    def _simplest(self, integral: ufl.Integral) -> ufl.Integral:
        """An integral of wall functions alone goes to the wall mesh, which needs no bulk facets."""
        if integral.subdomain_data() is not self._on_facets.subdomain_data():
            return integral
        bulk, integrand = self._on_facets.ufl_domain(), integral.integrand()
        if any(_lives_on(bulk, terminal) for terminal in traverse_unique_terminals(integrand)):
            return integral
        return (integrand * self._on_cells.reconstruct(metadata=integral.metadata())).integrals()[0]


def trace_of(
    function: fem.Function, wall_space: fem.FunctionSpace, points: Array, cells: Indices
) -> fem.Function:
    """Interpolate a function at the wall's `points`. `cells` has the bulk's cell at each wall cell.

    The function may be a vector or a tensor. If it jumps at a node, that node gets the mean over
    the wall's cells that meet there. Every rank must call this.
    """
    shape, dofs = function.ufl_shape, wall_space.dofmap.list.ravel()
    count = wall_space.dofmap.dof_layout.num_dofs
    element, size = function.function_space.ufl_element(), int(np.prod(shape))
    if element.is_mixed or element.is_quadrature:
        raise InputError(
            "trace cannot evaluate a function of a mixed or a quadrature space. Take one part of "
            "it with .sub(i).collapse(), or project it onto a Lagrange space."
        )
    values = function.eval(points[dofs], cells.repeat(count).astype(np.int32))
    sums = la.vector(wall_space.dofmap.index_map, size + 1)
    table = sums.array.reshape(-1, size + 1)
    np.add.at(table, dofs, np.column_stack([values.reshape(-1, size), np.ones(len(dofs))]))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    trace = fem.Function(with_shape(wall_space, shape) if shape else wall_space)
    trace.x.array[:] = (table[:, :-1] / table[:, -1:]).ravel()
    return trace


def _lumped(side: Side, weight: Weight) -> fem.Function:
    """The weight for the rule at the nodes, which then gives each the integral of its function.

    The weight's own value would give the nodes on the axis no mass.
    """
    mesh = side.space.mesh
    if cells := side.cells:
        rule, (points, moved) = nodal_rule(side), _with_axis(cells.element, weight.power)
        assert rule is not None
        basis = basix.ufl.quadrature_element(
            cells.element.cell, points=points, weights=rule["quadrature_weights"]
        )
        function = fem.Function(broken_space(mesh, basis))
        places = np.where(cells.on_axis[:, None], moved, np.arange(len(moved)))
        shares = len(points) * cells.weights / cells.plain_weights.sum(axis=1, keepdims=True)
        np.put_along_axis(function.x.array.reshape(-1, len(points)), places, shares, axis=1)
        return function
    function = fem.Function(fem.functionspace(mesh, ("DG", min(mesh.topology.dim, 1))))
    x = np.maximum(mesh.geometry.x[mesh.geometry.dofmaps[0], 0], 0)
    function.x.array[function.function_space.dofmap.list] = x.shape[1] * weight.shares(x)
    return function


class Weighting:
    """Multiplies each integral by a symmetry's weight, unless it has that weight already."""

    def __init__(self, weight: Weight, bulk: Side, wall: Side, wall_tags: object) -> None:
        """`wall_tags` is the subdomain data of integrals over the wall's facets."""
        self._weight, self._power = weight, weight.power
        self._wall, self._wall_tags = wall.space.mesh.ufl_domain(), wall_tags
        self._factor = fem.Constant(bulk.space.mesh, weight.factor)
        self._lumped, self._rules = dict[ufl.Mesh, Function](), dict[ufl.Mesh, Any]()
        self.add(bulk)
        self.add(wall)

    def add(self, side: Side) -> None:
        """Serve the integrals over the cells of a further side."""
        if self._power and (mesh := side.space.mesh.ufl_domain()) not in self._lumped:
            self._lumped[mesh], self._rules[mesh] = _lumped(side, self._weight), nodal_rule(side)

    def _weighted(self, integral: ufl.Integral) -> ufl.Integral:
        integrand, mesh = integral.integrand(), integral.ufl_domain()
        own = self._factor, *self._lumped.values()
        if any(t is known for t in traverse_unique_terminals(integrand) for known in own):
            return integral
        over = mesh if integral.integral_type() == "cell" else None
        over = self._wall if integral.subdomain_data() is self._wall_tags else over
        if over in self._rules and (not self._rules[over] or has_rule(integral, self._rules[over])):
            weight = self._lumped[over]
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
