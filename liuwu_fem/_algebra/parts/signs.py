"""The test that a user's dissipation is symmetric and not negative."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..._errors import InputError
from ..._formulas import noise
from ..._parallel import anywhere, summed
from ..._space.operators import Operator, matrix_sum, wrap
from ..unknowns import Unknowns

_ITERATIONS = 500


def require_symmetric_and_not_negative(
    unknowns: Unknowns, label: str, operators: Sequence[Operator]
) -> None:
    comm, layout = unknowns.comm, unknowns.balances
    D = Operator(matrix_sum([operator.matrix for operator in operators]))
    sizes, diagonal = D.absolute(), D.diagonal()
    if anywhere(comm, not np.isfinite(sizes @ np.ones(layout.size)).all()):
        raise InputError(f"{label} is not finite at the start. Correct its form.")
    probe, ids = np.zeros(layout.size), unknowns.grid.nodes.ids[layout.node_of]
    for name, block in layout.blocks.items():
        probe[block] = noise.uniform(ids[block], 0, name)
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
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(shifted)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-8, atol=0.0, divtol=1e300, max_it=_ITERATIONS)
        ksp.solve(wrap(np.sqrt(diagonal) * probe, comm), wrap(np.zeros(layout.size), comm))
        is_negative = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
    if is_negative:
        raise InputError(f"{label} can be negative, so it would raise the energy. Check its signs.")
