"""One cycle of algebraic multigrid."""

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, Index, Mask, compact
from .._base.parallel import anywhere
from .._fem.operators import global_range
from .linear import Options

_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_strong_threshold": 0.25,
    # One sweep down and its mirror up: a fifth more iterations than PETSc's default, but quicker.
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": True,
}
# Aggressive coarsening makes a cycle a third cheaper. For φ it costs no iterations. For μ it does,
# on unstructured meshes and on several ranks, so that cycle saves by a short interpolation.
_COARSENING: dict[str, dict[str, object]] = {
    "phi_": {
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_agg_nl": 1,
        "pc_hypre_boomeramg_agg_num_paths": 2,
    },
    "mu_": {"pc_hypre_boomeramg_P_max": 3},
    "pressure_": {"pc_hypre_boomeramg_P_max": 4},
    "velocity_": {"pc_hypre_boomeramg_P_max": 4, "pc_hypre_boomeramg_strong_threshold": 0.5},
}


def algebraic(prefix: str) -> dict[str, object]:
    """The PETSc options of one cycle, for the matrix that goes by this prefix."""
    has_hypre = PETSc.Sys.hasExternalPackage("hypre")
    return {**_HYPRE, **_COARSENING[prefix]} if has_hypre else {"pc_type": "gamg"}


class Cycle:
    """One V-cycle on some of a matrix's rows and columns. The others' results are 0."""

    def __init__(self, matrix: PETSc.Mat, kept: Mask, prefix: str, options: Options) -> None:
        self._kept: Index = compact(np.flatnonzero(kept))
        if anywhere(comm := matrix.comm.tompi4py(), not kept.all()):
            numbers = global_range(comm, len(kept))[kept].astype(PETSc.IntType)
            matrix = matrix.createSubMatrix(*[PETSc.IS().createGeneral(numbers, comm=comm)] * 2)
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(prefix)
        self._pc.setOperators(matrix)
        settings = algebraic(prefix)
        with options.applied({prefix + name.lower(): value for name, value in settings.items()}):
            self._pc.setFromOptions()
            self._pc.setUp()
        self._right, self._x = matrix.createVecs()

    def __call__(self, right: Array) -> Array:
        self._right.array_w[:] = right[self._kept]
        self._pc.apply(self._right, self._x)
        if self._x.getLocalSize() == len(right):
            return self._x.array_r.copy()
        result = np.zeros(len(right))
        result[self._kept] = self._x.array_r
        return result
