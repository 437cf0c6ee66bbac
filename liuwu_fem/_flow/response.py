"""How the fields push back when the velocity changes, as blocks of the fluid's matrix.

A change of v carries the fields on, which changes their potentials, and so the force. With C the
derivative of the fields' flow by v, and J their own Jacobian, the whole matrix is

    [ A     G   −λCᵀ    ]
    [ Gᵀ    0    0      ]
    [ −λC   0   (λ/τ) J ]

Only the velocity and the pressure are taken from its solution. They are smooth, so they are still
good when the interface has moved on since the matrix was made.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._base.arrays import Array
from .._fem.nodes import BULK
from .._fem.operators import Operator, global_range, matrix_sum, scaled
from .._model import convection
from .._model.lowered import FieldSpec
from .._problem.problem import Problem
from .._problem.space import side_of
from .._problem.terms.advection import AdvectionTerm
from .._solvers.factors import AssembledJacobian
from .saddle import Reply

_SWEEPS = 12  # of Ruiz's equilibration


class Response:
    def __init__(
        self, problem: Problem, advection: AdvectionTerm, free: PETSc.Mat, scale: float
    ) -> None:
        """`free` keeps the unknown part of a velocity, and `scale` is λ."""
        self._problem, self._advection, self._scale = problem, advection, scale
        self._free, self._assembled, unknowns = (
            free,
            AssembledJacobian(problem.unknowns),
            problem.unknowns,
        )
        fields = convection.carried_fields(unknowns.lowered)
        self._forms = [(f, form) for f in fields if f.has_potential for form in self._forms_of(f)]
        rows = global_range(problem.comm, unknowns.size)[unknowns.y]
        shape, columns = (unknowns.size, len(rows)), global_range(problem.comm, len(rows))
        self._into_x = Operator.from_entries(problem.comm, shape, rows, columns).matrix

    def _forms_of(self, field: FieldSpec) -> list[fem.Form]:
        advection, grid = self._advection, self._problem.unknowns.grid
        trials = [ufl.TrialFunction(v.function_space) for v in advection.velocities]
        held, test = advection.functions.named, ufl.TestFunction(grid.spaces[side_of(field.on)])
        forms = [advection.carried(trials, held, {field.name: test})]
        if field.on == "bulk" and advection.bcs.crossed:
            ends = held[field.name], held[field.name], test, advection.bcs.passages
            forms.append(convection.through_boundary(grid.domain, trials[BULK], *ends))
        return [piece.form for form in forms for piece in grid.compiled(form)]

    def _carrying(self) -> PETSc.Mat:
        """−C, with a row for each entry of x."""
        balances, comm, parts = self._problem.unknowns.balances, self._problem.comm, []
        for field, form in self._forms:
            (matrix := petsc.assemble_matrix(form)).assemble()
            numbers = balances.columns(field.equation), self._advection.numbers(side_of(field.on))
            sizes = balances.size, self._advection.nodes.count
            rows, columns = (
                Operator.from_entries(comm, (owned, size), global_range(comm, owned), n[:owned])
                for owned, size, n in zip(matrix.getLocalSize(), sizes, numbers, strict=True)
            )
            matrix.scale(balances.entries[field.equation].weight)
            parts.append(rows.matrix.transposeMatMult(matrix).matMult(columns.matrix))
        return self._into_x.matMult(matrix_sum(parts)).matMult(self._free)

    def reply(self, x: Array, t: float, tau: float) -> Reply:
        """The advection's functions must hold x."""
        assembled, factor = self._assembled, self._scale / tau
        carrying = self._carrying()
        carrying.scale(self._scale)
        assembled.load(self._problem.lagged_jacobian(x, t, tau))
        scales = np.ones(len(x))
        for _ in range(_SWEEPS):
            scales /= np.sqrt(factor * scales * (assembled.sizes @ scales))
        fields = scaled(assembled.matrix.matrix.copy(), np.full(len(x), factor))
        return Reply(carrying, fields, scales, assembled.version)
