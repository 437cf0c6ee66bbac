"""A block preconditioner that costs one V-cycle on the whole system.

With a diagonal C that stands for both the potentials' curvature and the inertia of the flow,

    c = s + √(ε/τm)      cΓ = sΓ + √(δκ/τmΓ) + (ε²/τmΓ)^⅓      C = c M + cΓ MΓ,

the block matrix is close to a product of the two elliptic operators A + C and τD + B C⁻¹Bᵀ.
"""

import numpy as np
from petsc4py import PETSc

from .._arrays import Array
from .._space.operators import Operator, global_range, wrap
from .options import Options
from .system import System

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


class _Cycle:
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


def _inertia(system: System, tau: float) -> Array:
    """C without the curvature. It reads the wall's law off D, and so serves any wall."""
    model, wall = system.model, system.nodes.on_wall
    m, m_wall = system.dissipation.present_mobilities
    if not system.dissipation.is_uniform:  # a node is as mobile as the cells around it
        stiffness = system.A.diagonal() - system.A_wall.diagonal()
        m = np.maximum(m, m - (system.A @ m - system.A_wall @ m) / (2 * stiffness))
    inertia = system.bulk_mass * np.sqrt(model.epsilon / (tau * m))
    loss, diagonal = system.D @ np.ones(system.w_space.size), system.D.diagonal()
    if weight := system.w_space.weights[1]:
        rows, mass, flow = system.wall_unknowns, system.wall_mass[wall], tau * m_wall
        waves = np.sqrt(model._terms.delta * model.kappa / flow) + np.cbrt(model.epsilon**2 / flow)
        diffuses = loss[rows] < 0.999 * diagonal[rows]
        relaxes = np.where(loss[rows] > 1e-11 * diagonal[rows], loss[rows], 0) / (mass * weight**2)
        inertia[wall] += mass / (tau * relaxes + diffuses / waves)
    return inertia


class BlockPreconditioner:
    def __init__(self, system: System, curvature: Array, tau: float, options: Options) -> None:
        self._system, comm, n = system, system.comm, system.size
        self._C = C = curvature + _inertia(system, tau)
        first = system.A.matrix.copy()
        first.setDiagonal(wrap(C, comm), PETSc.InsertMode.ADD_VALUES)
        self._first = _Cycle(first, "phi_", options)

        b, nodes = system.pairing, system.w_space.nodes
        shape, rows = (len(b), len(b)), global_range(comm, len(b))
        wall, bulk = rows[n:], rows[nodes[n:]]
        diagonal, coupling = b * b / C[nodes], b[n:] * b[nodes[n:]] / C[nodes[n:]]
        second = Operator.from_entries(
            comm,
            shape,
            np.concatenate([rows, wall, bulk]),
            np.concatenate([rows, bulk, wall]),
            np.concatenate([diagonal, coupling, coupling]),
        )
        second.matrix.axpy(tau, system.D.matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        # Multigrid cannot bear the positive coupling of μ and μΓ at a node: Q takes it out.
        coupling = (second @ np.where(np.arange(len(b)) < n, 1.0, 0.0))[n:]
        self._shear = -np.maximum(0, coupling / second.diagonal()[n:])
        matrix = second.matrix
        if comm.allreduce(len(wall)):
            entries = np.concatenate([np.ones(len(b)), self._shear])
            Q = Operator.from_entries(
                comm, shape, np.concatenate([rows, wall]), np.concatenate([rows, bulk]), entries
            )
            matrix = matrix.ptap(Q.matrix).copy()
        self._second = _Cycle(matrix, "mu_", options)
        self._partners = nodes[n:]

        # What a unit of each unknown is worth: a change of w by c moves φ by about 1.
        worth = C / (np.ones(len(b)) @ system.B)
        self.scale = np.concatenate([np.ones(n), worth[nodes]])

    def __call__(self, right: Array) -> Array:
        system, n = self._system, self._system.size
        u = self._first(right[:n])
        y = -right[n:] - system.B @ u
        y[self._partners] += self._shear * y[n:]
        w = self._second(y)
        w[n:] += self._shear * w[self._partners]
        return np.concatenate([u + (w @ system.B) / self._C, w])
