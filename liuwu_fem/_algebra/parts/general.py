"""Terms that are any UFL at all. They are assembled whenever they are needed."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem

from ..._arrays import Array
from ..._equations import kinds
from ..._equations.standard import share_of_side, total
from ..._errors import InputError
from ..._parallel import anywhere
from ..._space.assembly import assemble_vector
from ..invariants import Constraint, Patches
from ..jacobian import Block, Role, Sparse
from ..unknowns import Unknowns
from .functions import Functions, form_of, tested_by_value, tests_by_field
from .matrix import FormMatrix, compiled
from .part import Part


class _General(Part):
    """A linear form, which depends on the state, and its derivatives."""

    def __init__(self, unknowns: Unknowns, term: kinds.Term, potentials: bool) -> None:
        super().__init__(unknowns, term)
        self._functions = Functions(unknowns.grid, unknowns.statement, potentials)
        self._matrices: list[FormMatrix] = []
        self._kept: list[Sparse] | None = None
        self.is_constant = True

    def _derivative(self, form: ufl.Form, directions: Mapping[str, ufl.Argument]) -> ufl.Form:
        pairs = (
            (f, directions[name])
            for name, f in self._functions.unknown.items()
            if name in directions
        )
        # Integral by integral, since an argument on one mesh must not enter those of another.
        forms = [
            ufl.algorithms.expand_derivatives(
                ufl.derivative(ufl.Form([integral]), function, direction)
            )
            for function, direction in pairs
            for integral in form.integrals()
            if function in ufl.Form([integral]).coefficients()
        ]
        return total(forms)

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


class GeneralEnergy(_General):
    def __init__(self, unknowns: Unknowns, term: kinds.GeneralEnergy) -> None:
        super().__init__(unknowns, term, potentials=False)
        grid = unknowns.grid
        energy = form_of(self.label, 0, term.form, grid.domain, self._functions.named)
        self.inputs = self._functions.inputs(self.label, energy)
        sides = (
            share_of_side(grid.domain, energy, "bulk"),
            share_of_side(grid.domain, energy, "wall"),
        )
        self._values = [compiled(unknowns, self.label, form) for form in sides]
        v, u = (grid.arguments(unknowns.fields, number) for number in (0, 1))
        gradient = self._derivative(energy, v)
        self._gradient = compiled(unknowns, self.label, gradient)
        self._add_matrix("stiffness", self._derivative(gradient, u))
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


class GeneralResidual(_General):
    """Any flow. `changed` has the balances whose totals it does not keep."""

    flows = True

    def __init__(self, unknowns: Unknowns, term: kinds.GeneralResidual) -> None:
        super().__init__(unknowns, term, potentials=True)
        grid, u = unknowns.grid, self._functions.named
        self._form = form_of(self.label, 1, term.form, grid.domain, u, tests_by_field(unknowns))
        self.inputs = self._functions.inputs(self.label, self._form)
        self._vector = compiled(unknowns, self.label, self._form)
        fields, balances = (
            grid.arguments(side, 1) for side in (unknowns.fields, unknowns.balances)
        )
        potentials = {name: trial for name, trial in balances.items() if name not in fields}
        self._add_matrix("diffusion", self._derivative(self._form, fields))
        self._add_matrix("dissipation", self._derivative(self._form, potentials))
        self.formulas = self._functions.formulas(self.label, self._form)
        names = [*unknowns.balances.entries]
        self.changed = {names[part] for part in tested_by_value(self._form)}

    def check(self, x: Array) -> None:
        flow = np.zeros(self.unknowns.balances.size)
        self.add_flow(x, 0.0, flow)
        self._require_finite(x, flow)

    def add_flow(self, x: Array, t: float, flow: Array) -> None:
        self._functions.assign(self.unknowns, x, t)
        flow += assemble_vector(self._vector, self.unknowns.balances)

    def constraints(self, patches: Patches) -> list[Constraint]:
        return patches.losses(tested_by_value(self._form))
