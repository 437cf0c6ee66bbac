"""One cycle of algebraic multigrid."""

from petsc4py import PETSc

from .._arrays import Array
from .options import Options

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
_COARSENING = {
    "phi_": {
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_agg_nl": 1,
        "pc_hypre_boomeramg_agg_num_paths": 2,
    },
    "mu_": {"pc_hypre_boomeramg_P_max": 3},
}


class Cycle:
    """One V-cycle on a matrix."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, options: Options) -> None:
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(prefix)
        self._pc.setOperators(matrix)
        has_hypre = PETSc.Sys.hasExternalPackage("hypre")
        settings = _HYPRE | _COARSENING[prefix] if has_hypre else {"pc_type": "gamg"}
        with options.applied({prefix + name.lower(): value for name, value in settings.items()}):
            self._pc.setFromOptions()
            self._pc.setUp()
        self._right, self._x = matrix.createVecs()

    def __call__(self, right: Array) -> Array:
        self._right.array_w[:] = right
        self._pc.apply(self._right, self._x)
        return self._x.array_r.copy()
