"""Solvers of the saddle-point system for a change of the velocity and the pressure.

    [ A   G ] [ v ]   [ force      ]
    [ Gᵀ  0 ] [ p ] = [ divergence ]

Both solve it scaled, so that the diagonals of A and of its Schur complement are near 1. Then no
tolerance has units, and a light phase counts as much as a heavy one.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.parallel import summed
from .._fem.operators import Operator, krylov, scaled, wrap
from .._solvers.direct import Mumps
from .._solvers.iterative import Shell, require_converged
from .._solvers.linear import Options
from .._solvers.multigrid import Cycle, algebraic

_SHIFT = 1e-12  # of the diagonal: it settles a constant pressure or a rigid motion that is free
_RESIDUAL = 1e-8  # a factorisation that leaves more than this has lost half of its digits
_FEW = 200_000  # unknowns, up to which a good ordering takes longer than a factorisation
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
}


class FieldBlocks(NamedTuple):
    """The rows that the fields may add: −λC and (λ/τ)J, their scales, and J's pattern's number."""

    convection: PETSc.Mat
    jacobian: PETSc.Mat
    scales: Array
    version: int


class Blocks(NamedTuple):
    """The matrix of the fluid, and what a preconditioner needs to know of it.

    Attributes:
        momentum, gradient: A and G. Where the velocity is given, A has a multiple of the identity.
        scales: by which the velocity's and then the pressure's rows and columns are multiplied.
        inertia: ρ/τ times its volume, for each entry of the velocity. It is None for Stokes flow.
        fluidity: its volume over η, for each entry of the pressure.
        fields: only a factorisation can take it.
    """

    momentum: Operator
    gradient: Operator
    scales: Array
    inertia: Array | None
    fluidity: Array
    fields: FieldBlocks | None


class Saddle(ABC):
    """A solver that holds one matrix at a time.

    Attributes:
        setup_cost: the price of a new matrix, in iterations of a stage.
    """

    name: str
    setup_cost: float

    def __init__(self, options: Options) -> None:
        self._options = options
        self.setups = self.solves = self.iterations = 0

    def load(self, blocks: Blocks) -> None:
        self._scales = blocks.scales
        self._prepare(blocks)
        self.setups += 1
        PETSc.garbage_cleanup(blocks.momentum.matrix.comm)

    def solve(self, right: Array, reduction: float) -> Array:
        """An inexact solver stops at this reduction of the residual."""
        self.solves += 1
        return self._scales * self._solve(self._scales * right, reduction)

    @abstractmethod
    def _prepare(self, blocks: Blocks) -> None: ...

    @abstractmethod
    def _solve(self, right: Array, reduction: float) -> Array: ...


class DirectSaddle(Saddle):
    name, setup_cost = "direct (MUMPS)", 12.0
    _version = 0  # of the pattern

    def _prepare(self, blocks: Blocks) -> None:
        A, G, fields = blocks.momentum.matrix, blocks.gradient.matrix, blocks.fields
        self._comm, size = A.comm.tompi4py(), G.getSizes()[1]
        corner = PETSc.Mat().createAIJ((size, size), nnz=(1, 0), comm=A.comm)
        corner.setDiagonal(wrap(np.zeros(size[0]), self._comm))
        corner.assemble()
        rows, scales = [[A, G], [G.transpose(PETSc.Mat()), corner]], self._scales
        if fields:
            rows = [[*rows[0], fields.convection.transpose(PETSc.Mat())], [*rows[1], None]]
            rows.append([fields.convection, None, fields.jacobian])
            scales = np.concatenate([scales, fields.scales])
        self._padding = np.zeros(len(scales) - len(self._scales))
        matrix = scaled(PETSc.Mat().createNest(rows, comm=A.comm).convert("aij"), scales, scales)
        shifts = np.repeat([_SHIFT, -_SHIFT, 0], [A.getLocalSize()[0], size[0], len(self._padding)])
        matrix.setDiagonal(wrap(shifts, self._comm), PETSc.InsertMode.ADD)
        version = 1 + (fields.version if fields else 0)
        if version != self._version:
            self._matrix, self._version = Operator(matrix), version
            hasty = A.getBlockSize() < 3 and matrix.getSize()[0] < _FEW
            self._factors = Mumps(self._comm, self._options, False, pivots=True, hasty=hasty)
        else:  # the same pattern is not analysed again
            matrix.copy(self._matrix.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._factors.factor(self._matrix.matrix, version)

    def _solve(self, right: Array, reduction: float) -> Array:
        x = self._factors.solve(right := np.concatenate([right, self._padding]))
        gap = self._matrix @ x - right
        error, size = summed(self._comm, [gap @ gap, x @ x + right @ right])
        if not error <= _RESIDUAL**2 * size < np.inf:
            raise SolveFailure("the matrix of the flow is singular to working precision")
        return x[: len(self._scales)]


def _regularised(matrix: PETSc.Mat, share: float) -> PETSc.Mat:
    """The same matrix, made regular by a share of its diagonal, and by 1 in its empty rows."""
    diagonal = matrix.getDiagonal().array
    is_empty = diagonal <= 1e-14 * matrix.getDiagonal().max()[1]
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    lifted = np.where(is_empty, matrix.getDiagonal().max()[1], (1 + share) * diagonal)
    matrix.setDiagonal(wrap(lifted, matrix.comm))
    return matrix


class IterativeSaddle(Saddle):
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
        coarse = _regularised(matrix.ptap(self._coarsening), 1e-8)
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
                _regularised(laplacian, 1e-9), everything, "pressure_", self._options
            )
        if self._ksp is None:
            size = (len(blocks.scales), None)
            matrix = PETSc.Mat().createPython((size, size), Shell(self._product), comm=self._comm)
            self._right, self._x = matrix.createVecs()
            self._ksp = ksp = krylov(matrix, "fgmres", 0.0, 600, "python")
            ksp.setOptionsPrefix("flow_")
            ksp.setGMRESRestart(60)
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
