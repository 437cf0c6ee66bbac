"""The elastic energy of one piece of a solid, cell by cell, for any strain and any fields."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.parallel import anywhere
from ..._fem.operators import Operator, global_range
from ..._fem.statics import Displacements
from ..._fem.stencils import cell_stencil
from ..._model import kinds
from ..._model.kinds import VOIGT
from ..._symbolic.expression import Expression, expression, variable
from ..._symbolic.program import at_points
from ..._symbolic.timeline import TimedProgram
from ..space import MixedSpace
from .sampling import blocks_in, require_finite

_HOOPS = {(1, "axial"): [1], (1, "spherical"): [1, 2], (2, "axial"): [2]}  # the axes that go round


def strained(dimension: int, symmetry: str | None) -> list[int]:
    """The components, in Voigt's order, that a displacement can strain. The others are 0."""
    hoops = _HOOPS.get((dimension, symmetry or ""), [])
    return [k for k, (_, j) in enumerate(VOIGT) if j < dimension or k in hoops]


class Curvatures(NamedTuple):
    """The second derivatives of the density at one state, times the weights of the cells.

    Attributes:
        by_fields: indexed by two fields and the cell.
        mixed: indexed by a field, a component of the strain and the cell.
    """

    by_fields: Array
    mixed: Array


class SolidPiece:
    """Some cells in which the stiffness and the misfit are each one formula.

    An array of strains or stresses has a row for each `strained` component.

    Attributes:
        names: the blocks of u on which the energy depends.
        means: for each, the matrix that gives its value in each cell.
        strain: the matrix that gives all the strains from a displacement.
        is_constant: whether the stiffness is the same at every state and time.
        is_quadratic: whether the energy is quadratic in the fields and the strain together.
    """

    def __init__(
        self, unknowns: MixedSpace, space: Displacements, term: kinds.ElasticEnergy
    ) -> None:
        grid, self._comm, self._label = unknowns.grid, unknowns.comm, term.label
        self.side = unknowns.side_of(term.place)
        self.stencil = stencil = cell_stencil(grid, grid.cells(self.side))
        self.active = active = strained(grid.domain.dimension, grid.domain.symmetry)
        self.strain, self.weights = (
            space.strain(stencil, [VOIGT[k] for k in active]),
            stencil.weights,
        )
        self._strains = [f"#e{k}" for k in active]
        term = term.mapped(unknowns.in_blocks)
        elastic = [(variable(f"#e{k}") if k in active else 0) - term.misfit[k] for k in range(6)]
        stress = [dot(row, elastic) for row in term.stiffness]
        self._symbolic = dot(stress, elastic) / 2
        density, stress = self._symbolic.bound, [own.bound for own in stress]
        self.names = [name for name in blocks_in(density) if name not in self._strains]
        self.means = [
            Operator(stencil.mean.matrix.matMult(unknowns.functional(name).matrix))
            for name in self.names
        ]
        forces, own = [density.derivative(n) for n in self.names], [stress[k] for k in active]
        self._matrix = [[entry.bound for entry in row] for row in term.stiffness]
        self.is_constant = not any(e.variables - {*"xyz"} for row in self._matrix for e in row)
        bends = [force.derivative(name) for force in forces for name in self.names]
        self.is_quadratic = self.is_constant and not any(map(blocks_in, bends))
        self.density, self.forces = self._sampler([density]), self._sampler(forces)
        self.stress, self.full_stress = self._sampler(own), self._sampler(stress)
        self.misfit = self._sampler([term.misfit[k].bound for k in active])
        self._bends = self._sampler([*bends, *(s.derivative(n) for n in self.names for s in own)])
        self._entries = self._sampler([self._matrix[i][j] for i in active for j in active])

    def _sampler(self, formulas: Sequence[Expression]) -> Callable[[Array, Array, float], Array]:
        """A function of the `values`, the strain and the time, with a row for each formula."""
        free, points = [*self.names, *self._strains], self.stencil.points
        program = functools.cache(lambda: TimedProgram(formulas, free, at_points(points)))

        def rows(values: Array, strain: Array, t: float) -> Array:
            result = np.empty((len(formulas), len(self.weights)))
            for row, own in zip(result, program()(t, *values, *strain), strict=True):
                row[:] = own
            return result

        return rows

    def values(self, u: Array) -> Array:
        """A row for each of the `names`, with its value in each cell."""
        return np.reshape([mean @ u for mean in self.means], (len(self.names), len(self.weights)))

    def strain_of(self, displacement: Array) -> Array:
        return (self.strain @ displacement).reshape(len(self.active), -1)

    def pull(self, stress: Array) -> Array:
        """The derivative of the energy by the displacement, at this stress."""
        return (stress * self.weights).ravel() @ self.strain

    def add_forces(self, forces: Array, gradient: Array) -> None:
        """Add to a vector like u some derivatives by the fields, which have the cells' weights."""
        for mean, own in zip(self.means, forces, strict=True):
            gradient += own @ mean

    def _unstrained(self) -> Array:
        return np.zeros((len(self.active), 1))

    def stiffness(self, values: Array, t: float) -> Array:
        """The matrix C of each cell, indexed by two components and the cell."""
        count = len(self.active)
        return self._entries(values, self._unstrained(), t).reshape(count, count, -1)

    def assembled(self, values: Array, t: float) -> PETSc.Mat:
        """Its share of the stiffness matrix K."""
        entries, size = (
            self.stiffness(values, t) * self.weights,
            self.strain.matrix.getLocalSize()[0],
        )
        numbers = global_range(self._comm, size).reshape(len(self.active), -1)
        pairs = itertools.product(enumerate(self.active), repeat=2)
        i, j = np.transpose([(a, b) for (a, k), (b, m) in pairs if self._matrix[k][m].value != 0])
        where = numbers[i].ravel(), numbers[j].ravel()
        middle = Operator.from_entries(self._comm, (size, size), *where, entries[i, j].ravel())
        return self.strain.matrix.transposeMatMult(middle.matrix.matMult(self.strain.matrix))

    def curvatures(self, values: Array, strain: Array, t: float) -> Curvatures:
        found, count = self._bends(values, strain, t) * self.weights, len(self.names)
        cells = len(self.weights)
        by_fields = found[: count**2].reshape(count, count, cells)
        return Curvatures(by_fields, found[count**2 :].reshape(count, len(self.active), cells))

    def slopes(self, values: Array, strain: Array, t: float) -> tuple[Array, Array]:
        """The derivatives of the forces on the fields, and of the stress, by the time."""
        slope = self._symbolic.derivative("t").bound
        found = self._sampler([*map(slope.derivative, (*self.names, *self._strains))])
        forces, stress = np.split(found(values, strain, t), [len(self.names)])
        return forces, stress

    def relaxed(self, own: Curvatures, stiffness: Array, free: Sequence[int]) -> Array:
        """The curvature by the fields, if some components of the strain give way in each cell."""
        at = [self.active.index(k) for k in free]
        matrices = (stiffness[at][:, at] * self.weights).transpose(2, 0, 1)
        mixed = own.mixed[:, at].transpose(2, 1, 0)
        if sum(k < 3 for k in free) < 2:  # it is diagonal, as for a wave along an axis
            moves = mixed / matrices.diagonal(axis1=1, axis2=2)[..., None]
        else:
            moves = np.linalg.solve(matrices, mixed)
        return np.asarray(own.by_fields - np.einsum("cki,ckj->ijc", mixed, moves))

    def require_stable(self, values: Array, t: float, error: Callable[[str], Exception]) -> None:
        """Raise an error unless the stiffness is positive for every strain, in each cell."""
        flat = self._all_entries(values, self._unstrained(), t)
        (a, d, e), (_, b, f), (_, _, c) = flat[:9].reshape(3, 3, -1) / (np.abs(flat[0]) + 1e-300)
        determinant = a * (b * c - f * f) - d * (d * c - e * f) + e * (d * f - b * e)
        is_stable = np.all([a > 0, a * b > d * d, determinant > 0, *(flat[9:] > 0)], axis=0)
        if anywhere(self._comm, not (is_stable & np.isfinite(flat).all(axis=0)).all()):
            raise error(
                f"{self._label} has no positive stiffness in places at t = {t:g}, so the solid "
                "would collapse. It needs young > 0 and -1 < poisson < 0.5, or for a cubic crystal "
                "c11 > |c12|, c11 + 2 c12 > 0 and c44 > 0, at every value that the fields take."
            )

    @functools.cached_property
    def _all_entries(self) -> Callable[[Array, Array, float], Array]:
        normal = [self._matrix[i][j] for i in range(3) for j in range(3)]
        return self._sampler([*normal, *(self._matrix[k][k] for k in range(3, 6))])

    def check(self, values: Array) -> None:
        self.require_stable(values, 0.0, InputError)
        for row in self.misfit(values, self._unstrained(), 0.0):
            what = f"{self._label}.misfit"
            require_finite(self._comm, row, self.stencil.points, what, "Correct the formula.")

    def prestress(self, values: Array, t: float) -> Array:
        """The stress with no displacement."""
        return self.stress(values, self._unstrained(), t)


def dot(first: Sequence[Expression], second: Sequence[Expression]) -> Expression:
    return sum((a * b for a, b in zip(first, second, strict=True)), expression(0.0))
