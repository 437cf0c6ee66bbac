"""Integration over the wall, safe from the ways in which submesh integrals go wrong silently."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import ufl
from ufl.classes import CompoundDerivative, FormArgument, GeometricQuantity, Grad, Zero
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .._errors import InputError, number, whole
from .._form_domain import Function

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}
_HIGHEST_DEGREE = 30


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

    The rule is the vertex rule, unless a `degree` asks for Gauss's. FFCx gets a wall function's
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
            if integral.subdomain_data() is not self._on_facets.subdomain_data() and _uses(
                other, integral.integrand()
            ):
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
