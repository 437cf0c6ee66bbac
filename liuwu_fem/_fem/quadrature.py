"""Integrals, extremes and errors of a formula of the fields, over one side of a domain."""

import copy
import functools
import itertools
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError, RunError
from .._base.parallel import summed, total
from .._mesh.mesh_data import sizes
from .._symbolic.expression import Expression
from .._symbolic.program import at_points, evaluate
from .._symbolic.reductions import level, tests
from .._symbolic.ufl_bridge import to_ufl
from .assembly import assemble_vector
from .discretisation import Discretisation
from .layout import BULK, WALL, Entry, Layout
from .operators import krylov, wrap
from .stencils import hat_gradients

Values = Mapping[str, Array | float]
"""For each variable but x, y and z: a number, or a local array of the bulk."""


class Quadrature:
    """Integrates by the rule at the nodes, and cuts any cell in which the formula jumps.

    The cut follows the jump of the linear function that joins the nodes. So the size of a region
    such as phi > 0 is exact for that, and changes smoothly as the field does.

    Attributes:
        size: the volume or the area of the side, over all ranks.
    """

    def __init__(self, grid: Discretisation, side: int) -> None:
        self._grid, self._side, self._comm, self._weight = grid, side, grid.comm, grid.weight
        simplices, self.size = grid.within_bulk(side), grid.sizes[side]
        self._elements, dofs = simplices.elements, simplices.nodes
        is_used = np.bincount(dofs.ravel(), minlength=len(grid.nodes.rows)) > 0
        self._used: Indices = np.flatnonzero(is_used)
        self._cells: Indices = (np.cumsum(is_used, dtype=np.int32) - 1)[dofs]
        self._points: Array = simplices.points[grid.nodes.rows[self._used]]
        self._weights = np.bincount(
            self._cells.ravel(), simplices.shares().ravel(), len(self._used)
        )

    def _slopes(self, local: Array, axis: int, is_along: bool) -> Array:
        """A component of a gradient at each node of each cell, along it or in the one behind."""
        grid, dofs = self._grid, self._used[self._cells]
        behind = None if is_along or grid.kind(self._side) == BULK else grid.behind(self._side)
        elements, own = (
            (self._elements, dofs) if behind is None else (behind.elements, behind.nodes)
        )
        if not elements:
            points = grid.nodes.sides[BULK].linear.mesh.geometry.x[grid.nodes.rows[own]]
            slopes = (hat_gradients(points)[:, axis] * local[own]).sum(axis=1)
            return slopes.repeat(dofs.shape[1])
        places = (dofs[:, :, None] == own[:, None]).argmax(axis=2) if behind else None
        slopes = elements.gradient(local[own])[axis]
        return (slopes if places is None else np.take_along_axis(slopes, places, axis=1)).ravel()

    def broken(
        self, values: Values, gradients: Mapping[str, tuple[Array, int, bool]]
    ) -> tuple["Quadrature", dict[str, Array | float]]:
        """The same rule with nodes of its own for each cell, and its values with some gradients.

        Each gradient is given by a local array, an axis, and whether it is taken along the wall.
        """
        dofs, rule = self._used[self._cells], copy.copy(self)
        found = {
            name: own[dofs.ravel()] if isinstance(own, np.ndarray) else own
            for name, own in values.items()
        }
        found |= {name: self._slopes(*own) for name, own in gradients.items()}
        rule._used, rule._points = np.arange(dofs.size), self._points[self._cells.ravel()]
        rule._cells = rule._used.reshape(dofs.shape)
        rule._weights = self._weights_in(slice(None)).ravel()
        return rule, found

    def _shares(self, points: Array, cells: Indices) -> Array:
        return sizes(points, cells)[:, None] * self._weight.shares(points[cells, 0])

    def _weights_in(self, cells: Mask | slice) -> Array:
        if self._elements:
            return self._elements.weights[cells]
        return self._shares(self._points, self._cells[cells])

    def _variables(self, formula: Expression, values: Values) -> dict[str, Array | float]:
        own = {name: values[name] for name in formula.variables - set("xyz")}
        at_nodes = {n: v[self._used] if isinstance(v, np.ndarray) else v for n, v in own.items()}
        return {**at_points(self._points.T), **at_nodes}

    def maximum(self, formula: Expression, values: Values) -> float:
        """The greatest value at any node. It is NaN if any value is."""
        found = evaluate(formula, len(self._used), self._variables(formula, values))
        return float(np.max(self._comm.allgather(found.max(initial=-np.inf))))

    def integral(self, formula: Expression, values: Values) -> float:
        variables, count = self._variables(formula, values), len(self._used)
        found, jumps = evaluate(formula, count, variables), tests(formula)
        if not jumps:
            return total(self._comm, self._weights @ found)
        is_cut = np.zeros(len(self._cells), dtype=bool)
        for test in jumps:
            sides = np.sign(np.nan_to_num(evaluate(level(test), count, variables))).astype(np.int8)
            first, *others = sides[self._cells.T]
            for other in others:
                is_cut |= other != first
        cut, shares = self._cells[is_cut], self._weights_in(is_cut)
        weights = self._weights - np.bincount(cut.ravel(), shares.ravel(), count)
        weights[weights < 1e-12 * self._weights] = 0.0  # all that is left of them is rounding
        if self._elements:
            cut = self._elements.element.split(cut)
        own = weights @ found + self._in_pieces(formula, jumps, variables, cut)
        return total(self._comm, own)

    def _in_pieces(
        self, formula: Expression, jumps: list[Expression], variables: Values, cut: Indices
    ) -> float:
        """The integral over some cells, by the midpoint rule on the pieces between the jumps."""
        if not len(cut):
            return 0.0
        fields = {name: v for name, v in variables.items() if isinstance(v, np.ndarray)}
        # In the order of their positions, the corners do not depend on the partition.
        order = np.lexsort(np.moveaxis(self._points[cut], -1, 0))
        cut = np.take_along_axis(cut, order, axis=1)
        pieces = np.stack([field[cut] for field in fields.values()], axis=-1)  # x, y and z lead

        def at(places: Array, wanted: Expression) -> Array:
            columns = places.reshape(-1, len(fields)).T
            given = {**variables, **dict(zip(fields, columns, strict=True))}
            return evaluate(wanted, columns.shape[1], given).reshape(places.shape[:-1])

        for test in jumps:
            pieces = _split(np.dstack([pieces, at(pieces, level(test))]))[..., :-1]
        middles = pieces[:, 0] + (pieces - pieces[:, :1]).mean(axis=1)
        corners = np.arange(pieces[..., 0].size).reshape(pieces.shape[:2])
        weights = self._shares(pieces[..., :3].reshape(-1, 3), corners).sum(axis=1)
        return float(weights @ at(middles, formula))


def _split(pieces: Array) -> Array:
    """Cut simplices, edge by edge, until the last of their values has one sign in each.

    `pieces` is indexed by the simplex, the corner and the value. All values are linear.
    """
    for i, j in itertools.combinations(range(pieces.shape[1]), 2):
        a, b = pieces[:, i, -1], pieces[:, j, -1]
        (crossed,) = np.nonzero((np.sign(a) * np.sign(b) < 0) & np.isfinite(a - b))
        others, share = pieces[crossed], a[crossed] / (a[crossed] - b[crossed])
        crossing = others[:, i] + share[:, None] * (others[:, j] - others[:, i])
        crossing[:, -1] = 0.0
        pieces[crossed, i] = others[:, j] = crossing
        pieces = np.concatenate([pieces, others])
    return pieces


class Distance:
    """The norms of the difference between a function on one side and a formula.

    They are those of L² and H¹, and that of the dual of H¹ among the mesh's own functions.
    """

    def __init__(self, grid: Discretisation, side: int, exact: Expression | None = None) -> None:
        domain, self._comm = grid.domain, grid.comm
        self._field = fem.Function(domain._nodes.spaces[side])
        mesh = self._field.function_space.mesh
        at_points = not mesh.topology.dim
        if at_points and side != WALL:  # no form can take the position on such a mesh
            raise InputError("a field on points other than the wall has no norm. Leave it out.")
        mesh = domain.mesh if at_points else mesh
        self._time = fem.Constant(mesh, 0.0)
        constant = functools.partial(fem.Constant, mesh)
        place = SimpleNamespace(mesh=mesh, x=ufl.SpatialCoordinate(mesh), constant=constant)
        error = self._field - (0 if exact is None else to_ufl(exact, place, {"t": self._time}))
        if at_points:
            forms = [error**2 * domain.ds] * 2
        else:
            dx = ufl.Measure("dx", mesh, metadata={"quadrature_degree": 2 * domain.degree + 2})
            # UFL takes the gradient of x for the identity, even on a curve or a surface.
            gradient = ufl.Jacobian(mesh) * ufl.JacobianInverse(mesh) * ufl.grad(error)
            forms = [error**2 * dx, (error**2 + gradient**2) * dx]
        self._forms = [domain._compiled(form) for form in forms]
        self._layout, self._load = Layout([Entry("own", grid.nodes, side)]), None
        if not at_points:
            self._load = domain._compiled(error * grid.arguments(self._layout, 0, side)["own"] * dx)
            matrix = grid.stiffness[side].matrix.copy()
            matrix.setDiagonal(
                wrap(grid.sides[side].weights.copy(), self._comm), PETSc.InsertMode.ADD
            )
            self._riesz = krylov(matrix, "cg", 1e-7, 2000, "gamg")

    def _dual(self, load: Array) -> float:
        """Solve for the function that stands for a functional, whose norm is then the same."""
        if not 0 < (size := total(self._comm, np.abs(load).sum())) < np.inf:
            return size
        x = np.zeros(len(load := load / size))
        self._riesz.solve(wrap(load, self._comm), wrap(x, self._comm))
        if self._riesz.getConvergedReason() < 0:
            raise RunError("the dual norm of an error cannot be found. Check the mesh's quality.")
        return size * total(self._comm, x @ load) ** 0.5

    def __call__(self, values: Array, time: float = 0.0) -> Array:
        """The three norms, for a function's local array."""
        self._field.x.array[:], self._time.value = values, time
        squares = [sum(fem.assemble_scalar(piece.form) for piece in form) for form in self._forms]
        norms = np.sqrt(summed(self._comm, squares))
        dual = self._dual(assemble_vector(self._load, self._layout)) if self._load else norms[0]
        return np.append(norms, dual)
