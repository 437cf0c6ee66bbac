"""The iterative solver of the velocity and the pressure."""

import numpy as np
from petsc4py import PETSc

from ..._arrays import Array
from ..._space.operators import scaled, wrap
from ..iterative import Shell, require_converged
from ..options import Options
from ..preconditioner.multigrid import Cycle, algebraic
from .saddle import Blocks, Saddle

_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
}


def _lifted(matrix: PETSc.Mat, share: float) -> PETSc.Mat:
    """The same matrix, made regular by a share of its diagonal, and by 1 in its empty rows."""
    diagonal = matrix.getDiagonal().array
    is_empty = diagonal <= 1e-14 * matrix.getDiagonal().max()[1]
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    lifted = np.where(is_empty, matrix.getDiagonal().max()[1], (1 + share) * diagonal)
    matrix.setDiagonal(wrap(lifted, matrix.comm))
    return matrix


class Krylov(Saddle):
    """Flexible GMRES, with a block triangular preconditioner.

    The velocity gets one multigrid cycle: a sweep on the P2 nodes, and algebraic multigrid on the
    vertices. The Schur complement is that of Cahouet and Chabard (1988), a mass matrix for the
    viscosity and a Laplacian for the inertia.
    """

    name, setup_cost = "iterative (FGMRES, multigrid)", 2.0

    def __init__(self, options: Options, coarsening: PETSc.Mat) -> None:
        """`coarsening` interpolates the free velocities from those at the vertices."""
        super().__init__(options)
        self._coarsening, self._comm = coarsening, coarsening.comm
        self._ksp: PETSc.KSP | None = None

    def _velocity_cycle(self, matrix: PETSc.Mat) -> PETSc.PC:
        pc = PETSc.PC().create(self._comm)
        pc.setOptionsPrefix("velocity_")
        pc.setOperators(matrix)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._coarsening)
        coarse = _lifted(matrix.ptap(self._coarsening), 1e-8)
        coarse.setBlockSize(self._coarsening.getBlockSizes()[1])
        pc.getMGCoarseSolve().setOperators(coarse)
        settings = _SMOOTHER | {f"mg_coarse_{k}": v for k, v in algebraic("velocity_").items()}
        with self._options.applied({f"velocity_{k}": v for k, v in settings.items()}):
            pc.setFromOptions()
            pc.setUp()
            pc.apply(*matrix.createVecs())  # its levels read their options only now
        return pc

    def _prepare(self, blocks: Blocks) -> None:
        self._blocks, G = blocks, blocks.gradient.matrix
        self._count = G.getLocalSize()[0]
        self._velocity = self._velocity_cycle(blocks.momentum.matrix)
        self._force, self._change = blocks.momentum.matrix.createVecs()
        self._laplacian = None
        if blocks.inertia is not None:
            laplacian = G.transposeMatMult(scaled(G.copy(), 1 / blocks.inertia))
            everything = np.ones(len(blocks.fluidity), dtype=bool)
            self._laplacian = Cycle(
                _lifted(laplacian, 1e-9), everything, "pressure_", self._options
            )
        if self._ksp is None:
            size = (len(blocks.scales), None)
            matrix = PETSc.Mat().createPython((size, size), Shell(self._product), comm=self._comm)
            self._right, self._x = matrix.createVecs()
            self._ksp = ksp = PETSc.KSP().create(self._comm)
            ksp.setOptionsPrefix("flow_")
            ksp.setOperators(matrix)
            ksp.setType("fgmres")
            ksp.setGMRESRestart(60)
            ksp.setTolerances(rtol=0.0, atol=0.0, max_it=600)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(Shell(self._inverse))
            with self._options.applied():
                ksp.setFromOptions()
            self._users_reduction = ksp.getTolerances()[0]

    def _product(self, y: Array) -> Array:
        A, G, *_ = self._blocks
        v, p = np.split(self._scales * y, [self._count])
        return self._scales * np.concatenate([A @ v + G @ p, v @ G])

    def _inverse(self, right: Array) -> Array:
        force, divergence = np.split(right / self._scales, [self._count])
        p = -divergence / self._blocks.fluidity
        if self._laplacian:
            p -= self._laplacian(divergence)
        self._force.array_w[:] = force - self._blocks.gradient @ p
        self._velocity.apply(self._force, self._change)
        return np.concatenate([self._change.array_r, p]) / self._scales

    def _solve(self, right: Array, reduction: float) -> Array:
        assert self._ksp is not None
        self._right.array_w[:] = right
        self._ksp.setTolerances(rtol=self._users_reduction or reduction)
        with self._options.explained():
            self._ksp.solve(self._right, self._x)
        self.iterations += self._ksp.getIterationNumber()
        require_converged(self._ksp, "the flow's Krylov solver")
        return np.array(self._x.array_r)
