"""The monolithic matrix of the fluid and the fields, for stages in which those push back hard.

A change of v carries the fields on, which changes their potentials, and so the force. With C the
derivative of the fields' convection by v, and J their own Jacobian, the whole matrix is

    [ A     G   −λCᵀ    ]
    [ Gᵀ    0    0      ]
    [ −λC   0   (λ/τ) J ]

Only the velocity and the pressure are taken from its solution. They are smooth, so they are still
good when the interface has moved on since the matrix was made.
"""

import numpy as np

from .._base.arrays import Array
from .._fem.assembly import assemble_matrix
from .._fem.layout import Constraints
from .._fem.nodes import BULK
from .._fem.operators import Operator, global_range, scaled
from .._model import convection
from .._problem.problem import Problem
from .._problem.terms.convection import ComputedConvection
from .._problem.terms.forms import tests_by_field
from .._solvers.factors import AssembledJacobian
from .momentum import Mixture
from .saddle import FieldBlocks

_SWEEPS = 12  # of Ruiz's equilibration


class MonolithicBlocks:
    """Assembles the blocks that the fields add to the fluid's matrix."""

    def __init__(
        self,
        problem: Problem,
        advection: ComputedConvection,
        constraints: Constraints,
        mixture: Mixture,
    ) -> None:
        self._problem, self._constraints, self._scale = problem, constraints, mixture.scale
        unknowns, grid, held = problem.unknowns, problem.unknowns.grid, mixture.functions.named
        self._assembled = AssembledJacobian(unknowns)
        fields = [f for f in convection.carried_fields(unknowns.lowered) if f.has_potential]
        trials, tests = [*grid.arguments(advection.layout, 1).values()], tests_by_field(unknowns)
        forms = [advection.carried(trials, held, {f.name: tests[f.name] for f in fields})]
        for name in (f.name for f in fields if f.on == "bulk" and advection.bcs.crossed):
            ends = held[name], held[name], tests[name], advection.bcs.open_measure
            forms.append(convection.through_boundary(grid.domain, trials[BULK], *ends))
        self._compiled = [piece for form in forms for piece in grid.compiled(form)]
        numbers = global_range(problem.comm, unknowns.size)[unknowns.y]
        from_x = Operator.selection(problem.comm, numbers, unknowns.size).matrix
        self._rows = [matrix.matMult(from_x) for matrix in unknowns.balances.prolongations]

    def at(self, x: Array, v: Array, t: float, tau: float) -> FieldBlocks:
        """The mixture's functions must hold x."""
        assembled, factor = self._assembled, self._scale / tau
        carrying = assemble_matrix(self._compiled, self._rows, self._constraints.prolongations)
        carrying.scale(self._scale)
        assembled.load(self._problem.with_velocity(v).lagged_jacobian(x, t, tau))
        scales = np.ones(len(x))
        for _ in range(_SWEEPS):
            scales /= np.sqrt(factor * scales * (assembled.sizes @ scales))
        fields = scaled(assembled.matrix.matrix.copy(), np.full(len(x), factor))
        return FieldBlocks(carrying, fields, scales, assembled.version)
