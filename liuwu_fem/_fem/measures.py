"""The measures of a domain: the wall's, with its mesh and traces, and the weight of a symmetry."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh
from ufl.classes import CompoundDerivative, FormArgument, GeometricQuantity, Grad, Zero
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .._base.arrays import Indices
from .._base.errors import InputError, number, whole
from .._mesh.facets import facet_corners, numbers_by_key, of_facets, owned_cells
from .._mesh.geometry import numbered_mesh
from .._mesh.symmetry import Weight
from .._symbolic.form_domain import Function
from .operators import global_range

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}
_HIGHEST_DEGREE = 30  # of a Gauss rule. Linear functions gain nothing from more


def wall_mesh(mesh: dmesh.Mesh, facets: Indices) -> tuple[dmesh.Mesh, Indices]:
    """A mesh with a cell for each facet, and the row of the bulk's coordinates for each node."""
    topology, dim = mesh.topology, mesh.topology.dim
    # An integral over the bulk's facets expects a wall cell's corners in the order of their
    # global numbers.
    vertices = of_facets(topology.connectivity(dim, 0).array.reshape(-1, dim + 1), facets)
    numbers = topology.index_map(0).local_to_global(vertices.ravel()).reshape(-1, dim)
    corners = np.take_along_axis(facet_corners(mesh, facets), numbers.argsort(axis=1), axis=1)
    return _submesh(mesh, corners)


def cell_mesh(mesh: dmesh.Mesh, cells: Indices) -> tuple[dmesh.Mesh, Indices]:
    """The same as `wall_mesh`, for some of the bulk's cells."""
    return _submesh(mesh, owned_cells(mesh)[cells])


def _submesh(mesh: dmesh.Mesh, corners: Indices) -> tuple[dmesh.Mesh, Indices]:
    geometry = mesh.geometry
    is_used = np.zeros(len(geometry.x), dtype=bool)
    is_used[corners] = True
    used = np.flatnonzero(is_used).astype(np.int32)
    nodes, rows = cpp.common.create_sub_index_map(geometry.index_map(), used, True)
    node_of_row = np.zeros(len(geometry.x), dtype=np.int32)
    node_of_row[rows] = np.arange(len(rows))
    points, ids = geometry.x[rows, : geometry.dim], geometry.input_global_indices[rows]
    cells, cell_ids = node_of_row[corners], global_range(mesh.comm, len(corners))
    return numbered_mesh(mesh.comm, nodes, points, ids, cells, cell_ids), rows


def entity_map(mesh: dmesh.Mesh, wall: dmesh.Mesh, facets: Indices) -> dmesh.EntityMap:
    """What a form needs to find the wall's cell at a facet. All ranks must call this."""
    numbers = numbers_by_key(mesh)[facets]
    return dmesh.entity_map(mesh.topology, wall.topology, mesh.topology.dim - 1, numbers)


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


def trace_of(function: fem.Function, wall_space: fem.FunctionSpace, cells: Indices) -> fem.Function:
    """Interpolate a function at the wall's nodes. `cells` has the bulk's cell at each wall cell.

    The function may be a vector or a tensor. If it jumps at a node, that node gets the mean over
    the wall's cells that meet there. Every rank must call this.
    """
    wall, shape = wall_space.mesh, function.ufl_shape
    corners = wall.topology.dim + 1
    rows, dofs = owned_cells(wall).ravel(), owned_cells(wall, wall_space.dofmap.list).ravel()
    element, size = function.function_space.ufl_element(), int(np.prod(shape))
    if element.is_mixed or element.is_quadrature:
        raise InputError(
            "trace cannot evaluate a function of a mixed or a quadrature space. Take one part of "
            "it with .sub(i).collapse(), or project it onto a Lagrange space."
        )
    values = function.eval(wall.geometry.x[rows], cells.repeat(corners).astype(np.int32))
    sums = la.vector(wall_space.dofmap.index_map, size + 1)
    table = sums.array.reshape(-1, size + 1)
    np.add.at(table, dofs, np.column_stack([values.reshape(-1, size), np.ones(len(dofs))]))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    family = ("Lagrange", 1) if wall.topology.dim else ("DG", 0)
    trace = fem.Function(fem.functionspace(wall, (*family, shape)) if shape else wall_space)
    trace.x.array[:] = (table[:, :-1] / table[:, -1:]).ravel()
    return trace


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
        self._weight, self._power = weight, weight.power
        self._wall, self._wall_tags = wall.ufl_domain(), wall_tags
        self._factor, self._lumped = fem.Constant(bulk, weight.factor), dict[ufl.Mesh, Function]()
        self.add(bulk)
        self.add(wall)

    def add(self, mesh: Mesh) -> None:
        """Serve the integrals over the cells of a further mesh."""
        if self._power and mesh.ufl_domain() not in self._lumped:
            self._lumped[mesh.ufl_domain()] = _lumped(mesh, self._weight)

    def _weighted(self, integral: ufl.Integral) -> ufl.Integral:
        integrand, mesh = integral.integrand(), integral.ufl_domain()
        own = self._factor, *self._lumped.values()
        if any(t is known for t in traverse_unique_terminals(integrand) for known in own):
            return integral
        is_lumped = integral.metadata().get("quadrature_rule") == "vertex"
        over = mesh if integral.integral_type() == "cell" else None
        over = self._wall if integral.subdomain_data() is self._wall_tags else over
        if over and over in self._lumped and (is_lumped or not over.topological_dimension):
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
