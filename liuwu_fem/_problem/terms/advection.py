"""The convection of bulk fields of degree 2 by a computed velocity, as products with matrices.

It is −v·∇φ at each node, which is accurate there, plus I(φ d). Here d is the discrete −∇·v at the
nodes, and I moves amounts from the nodes to the cells' corners. That term is 0 for the exact flow,
and keeps the mass. It also leaves a uniform field alone, since the pressure makes I d vanish.
"""

import functools

from petsc4py import PETSc

from ..._base.arrays import Array
from ..._fem.layout import BULK
from ..._fem.operators import Operator, global_range, matrix_sum, scaled
from ..._fem.quadratic import QuadraticNodes
from ..._fem.stencils import summed_gradient
from ..._model.lowered import FieldSpec
from ..._model.weak_forms import carried_fields
from ..space import MixedSpace


class NodalAdvection:
    """Its loss lacks what leaves through open sides, as that of the conservative form does.

    Attributes:
        fields: those that it carries.
    """

    def __init__(self, unknowns: MixedSpace, nodes: QuadraticNodes, gradient: Operator) -> None:
        """The transpose of `gradient` gives d, in which the flux through open sides counts."""
        self._unknowns, self._gradient = unknowns, gradient
        self._corners, self._slopes = nodes.corners, summed_gradient(unknowns.grid, BULK)
        self.fields = [f for f in carried_fields(unknowns.lowered) if f.on == "bulk"]
        numbers = global_range(nodes.comm, nodes.length).reshape(-1, nodes.width)
        picks = (Operator.selection(nodes.comm, own, nodes.length).matrix for own in numbers.T)
        self._components = [Operator(nodes.to_fields.matrix.matMult(pick)) for pick in picks]
        own = global_range(nodes.comm, size := unknowns.grid.nodes.size)
        self._identity = Operator.selection(nodes.comm, own, size).matrix
        self._known: tuple[Array, list[Array], Array, Array] | None = None

    def _of(self, v: Array) -> tuple[list[Array], Array, Array]:
        """The components of a velocity at the nodes, its d, and its flux out at each node."""
        if self._known is None or self._known[0] is not v:
            own, d = [component @ v for component in self._components], v @ self._gradient
            inner = sum(speed @ slope for speed, slope in zip(own, self._slopes, strict=True))
            self._known = v, own, d, inner - d
        return self._known[1:]

    def _amounts(self, field: FieldSpec, x: Array) -> Array:
        return field.capacity.value * self._unknowns.nodal(field.name, x)

    def add_loss(self, x: Array, v: Array, loss: Array) -> None:
        speeds, d, leaving = self._of(v)
        for field in self.fields:
            held = self._amounts(field, x)
            own = sum(s * (slope @ held) for s, slope in zip(speeds, self._slopes, strict=True))
            own -= self._corners.lumped(held * d) + held * leaving
            loss[self._unknowns.balances[field.equation]] += own

    def add_work(self, x: Array, work: Array) -> None:
        """Add the derivative by v of what the fields gain, times their potentials."""
        for field in (field for field in self.fields if field.has_potential):
            held, mu = self._amounts(field, x), self._unknowns.nodal(field.potential, x)
            work -= self._gradient @ (held * (mu - self._corners.raised(self._corners.of(mu))))
            for component, slope in zip(self._components, self._slopes, strict=True):
                work += (slope @ (held * mu) - mu * (slope @ held)) @ component

    def _in_balances(self, field: FieldSpec, matrix: PETSc.Mat) -> PETSc.Mat:
        rows = self._unknowns.selection(self._unknowns.balances, field.equation).matrix
        return rows.transposeMatMult(matrix)

    def by_fields(self, v: Array) -> list[PETSc.Mat]:
        """The derivatives of the loss by u, without the small term in d."""
        unknowns, (speeds, _, leaving) = self._unknowns, self._of(v)
        pairs = zip(speeds, self._slopes, strict=True)
        parts = [scaled(slope.matrix.copy(), speed) for speed, slope in pairs]
        own = matrix_sum([*parts, scaled(self._identity.copy(), -leaving)])
        return [
            self._in_balances(f, own.matMult(unknowns.selection(unknowns.fields, f.name).matrix))
            * f.capacity.value
            for f in self.fields
        ]

    def by_velocity(self, x: Array) -> list[PETSc.Mat]:
        """The derivatives by v of what the fields with a potential gain, with their outflow."""
        found = []
        for field in (field for field in self.fields if field.has_potential):
            held, pairs = self._amounts(field, x), zip(self._components, self._slopes, strict=True)
            parts = [scaled(own.matrix.copy(), -(slope @ held)) for own, slope in pairs]
            parts.append(self._corners.lumping.matMult(scaled(self._divergence.copy(), held)))
            found.append(self._in_balances(field, matrix_sum(parts)))
        return found

    @functools.cached_property
    def _divergence(self) -> PETSc.Mat:
        return self._gradient.matrix.transpose(PETSc.Mat())
