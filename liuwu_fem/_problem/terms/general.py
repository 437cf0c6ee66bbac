"""Terms that are any UFL at all. They are assembled whenever they are needed."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..._base.arrays import Array
from ..._base.errors import InputError
from ..._base.parallel import anywhere, summed
from ..._fem.assembly import assemble_vector
from ..._fem.operators import Operator, krylov, matrix_sum, wrap
from ..._model import kinds
from ..._model.weak_forms import share_of_side
from ..._symbolic import random
from ..invariants import Constraint, Patches
from ..jacobian import Block, Role, Sparse
from ..space import MixedSpace
from .base import DiscreteTerm
from .forms import (
    FormFunctions,
    FormMatrix,
    compiled,
    form_of,
    tested_blocks,
    tested_by_value,
    tests_by_field,
)

_ITERATIONS = 500  # of CG, in the search for a negative mode: this only bounds the cost of a check


class _FormTerm(DiscreteTerm):
    """A linear form, which depends on the state, and its derivatives."""

    def __init__(self, unknowns: MixedSpace, term: kinds.Term, potentials: bool) -> None:
        super().__init__(unknowns, term)
        self._functions = FormFunctions(unknowns.grid, unknowns.lowered, potentials)
        self._matrices: list[FormMatrix] = []
        self._kept: list[Sparse] | None = None
        self.is_constant = True

    def _add_matrix(self, role: Role, form: ufl.Form) -> None:
        self._matrices.append(FormMatrix(self.unknowns, self.label, role, form))
        self.is_constant &= not self._functions.appear_in(form)

    def blocks(self, x: Array, t: float) -> list[Block]:
        if self._kept is None or not self.is_constant:
            self._functions.assign(self.unknowns, x, t)
            self._kept = [block for matrix in self._matrices for block in matrix.assemble()]
        return [*self._kept]

    def _require_finite(self, x: Array, vector: Array) -> None:
        sizes = [b.operator.matrix.norm() for b in self.blocks(x, 0.0) if isinstance(b, Sparse)]
        if anywhere(self.comm, not np.isfinite(vector.sum() + sum(sizes))):
            raise InputError(
                f"{self.label} or a derivative of it is not finite at the start. If it divides by "
                "a gradient or takes its length, add a small number under the root."
            )


class EnergyFormTerm(_FormTerm):
    def __init__(self, unknowns: MixedSpace, term: kinds.GeneralEnergy) -> None:
        super().__init__(unknowns, term, potentials=False)
        grid, domain = unknowns.grid, unknowns.grid.domain
        energy = form_of(self.label, 0, term.form, domain, self._functions.named)
        self.inputs = self._functions.inputs(self.label, energy)
        sides = share_of_side(domain, energy, "bulk"), share_of_side(domain, energy, "wall")
        self._values = [compiled(unknowns, self.label, form) for form in sides]
        v, u = (grid.arguments(unknowns.fields, number) for number in (0, 1))
        gradient = self._functions.derivative(energy, v)
        self._gradient = compiled(unknowns, self.label, gradient)
        self._add_matrix("stiffness", self._functions.derivative(gradient, u))
        self.formulas = self._functions.formulas(self.label, energy)

    def check(self, x: Array) -> None:
        gradient = np.zeros(self.unknowns.fields.size)
        self._require_finite(x, sum(self.energy(x, 0.0, gradient)) + gradient)

    def add_gradient(self, u: Array, t: float, gradient: Array) -> None:
        self._functions.assign(self.unknowns, u, t)
        gradient += assemble_vector(self._gradient, self.unknowns.fields)

    def energy(self, u: Array, t: float, gradient: Array) -> tuple[float, float]:
        self.add_gradient(u, t, gradient)
        bulk, wall = (sum(fem.assemble_scalar(p.form) for p in side) for side in self._values)
        return float(bulk), float(wall)

    def energy_noise(self, u: Array, t: float) -> float:
        """A bound on the energy's rounding error, which allows for terms as large as uᵀ|E″|u."""
        gradient = np.zeros(len(u))
        size = sum(map(abs, self.energy(u, t, gradient))) + np.abs(gradient) @ np.abs(u)
        operators = (b.operator for b in self.blocks(u, t) if isinstance(b, Sparse))
        return float(1e-14 * size + 1e-15 * sum(np.abs(A.diagonal()) @ u**2 for A in operators))


class ResidualFormTerm(_FormTerm):
    """Any loss. `unconserved` has the balances whose totals it does not keep."""

    has_loss = True

    def __init__(self, unknowns: MixedSpace, term: kinds.GeneralResidual) -> None:
        super().__init__(unknowns, term, potentials=True)
        grid, u = unknowns.grid, self._functions.named
        self._form = form_of(self.label, 1, term.form, grid.domain, u, tests_by_field(unknowns))
        self.inputs = self._functions.inputs(self.label, self._form)
        self._vector = compiled(unknowns, self.label, self._form)
        fields, balances = (
            grid.arguments(side, 1) for side in (unknowns.fields, unknowns.balances)
        )
        potentials = {name: trial for name, trial in balances.items() if name not in fields}
        self._add_matrix("diffusion", self._functions.derivative(self._form, fields))
        self._add_matrix("dissipation", self._functions.derivative(self._form, potentials))
        self.formulas = self._functions.formulas(self.label, self._form)
        self.ignores_potentials = self._functions.unknown.keys() <= fields.keys()
        names = [*unknowns.balances.entries]
        self.changed = tested_blocks(unknowns, self._form)
        self.unconserved = {names[part] for part in tested_by_value(self._form)}

    def check(self, x: Array) -> None:
        loss = np.zeros(self.unknowns.balances.size)
        self.add_loss(x, 0.0, loss)
        self._require_finite(x, loss)

    def add_loss(self, x: Array, t: float, loss: Array) -> None:
        self._functions.assign(self.unknowns, x, t)
        loss += assemble_vector(self._vector, self.unknowns.balances)

    def constraints(self, patches: Patches) -> list[Constraint]:
        return patches.losses(tested_by_value(self._form))


def require_symmetric_and_not_negative(
    unknowns: MixedSpace, label: str, operators: Sequence[Operator]
) -> None:
    comm, layout = unknowns.comm, unknowns.balances
    D = Operator(matrix_sum([operator.matrix for operator in operators]))
    sizes, diagonal = D.absolute(), D.diagonal()
    if anywhere(comm, not np.isfinite(sizes @ np.ones(layout.size)).all()):
        raise InputError(f"{label} is not finite at the start. Correct its form.")
    probe, ids = np.zeros(layout.size), unknowns.grid.nodes.ids[layout.node_of]
    for name, block in layout.blocks.items():
        probe[block] = random.uniform(ids[block], 0, name)
    if anywhere(comm, (np.abs(D @ probe - probe @ D) > 1e-10 * (sizes @ probe)).any()):
        raise InputError(
            f"{label} is not symmetric, so it is no dissipation. Make it so, or state it as a "
            "terms.ResidualForm."
        )

    # A negative mode shows on the diagonal, on constants, or as CG's negative curvature.
    is_negative = anywhere(comm, ((diagonal <= 0) & (sizes @ probe > 0)).any())
    for block in layout.blocks.values():
        constant = np.zeros(layout.size)
        constant[block] = 1.0
        value, size = summed(comm, [constant @ (D @ constant), constant @ (sizes @ constant)])
        is_negative |= value < -1e-12 * size
    if not is_negative:
        shift = np.where(diagonal > 0, 1e-10 * diagonal, 1.0)
        shifted = matrix_sum([D.matrix, unknowns.diagonal_matrix(layout, shift).matrix])
        ksp = krylov(shifted, "cg", 1e-8, _ITERATIONS)
        ksp.setTolerances(divtol=1e300)
        ksp.solve(wrap(np.sqrt(diagonal) * probe, comm), wrap(np.zeros(layout.size), comm))
        is_negative = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
    if is_negative:
        raise InputError(f"{label} can be negative, so it would raise the energy. Check its signs.")
