"""GMRES with the multigrid preconditioner."""

import math
import weakref
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._arrays import Array
from .._parallel import anywhere, largest
from .linear import LinearSolver, SolveFailure
from .multigrid import BlockPreconditioner
from .options import Options
from .system import System

_DRIFT = 2.0  # the factor by which τ may change before the cycles are built again


class _Shell:
    """Lets PETSc call a function of arrays, as a matrix or as a preconditioner."""

    def __init__(self, method: Callable[[Array], Array]) -> None:
        self._method = weakref.WeakMethod(method)  # PETSc must not keep the solver alive

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._method()(x.array_r)  # type: ignore[misc]

    mult = apply


class Iterative(LinearSolver):
    """Preconditioned from the left, so that the residual measures the error, in units of φ."""

    name = "iterative (GMRES, algebraic multigrid)"
    setup_cost = 0.0
    is_exact = False

    def __init__(self, system: System, options: Options, curvature: Array | None) -> None:
        """`curvature` is a positive stand-in for a diagonal that changes sign, if it will."""
        super().__init__(system, options)
        self._curvature = curvature
        self._built: tuple[float, Array, Array] | None = None
        size = (system.size + system.w_space.size, None)
        shell = _Shell(self._scaled_product)
        matrix = PETSc.Mat().createPython((size, size), shell, comm=system.comm)
        self._right, self._x = matrix.createVecs()
        self._ksp = ksp = PETSc.KSP().create(system.comm)
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(40)
        ksp.setTolerances(rtol=0.0, atol=0.0, max_it=200)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(self._scaled_inverse))
        with options.applied():
            ksp.setFromOptions()
        self._users_tolerances = ksp.getTolerances()[:2]

    def _scaled_product(self, y: Array) -> Array:
        return self.product(y * self._preconditioner.scale)

    def _scaled_inverse(self, right: Array) -> Array:
        return self._preconditioner(right) / self._preconditioner.scale

    def _is_stale(self, tau: float, curvature: Array, mobility: Array) -> bool:
        if self._built is None:
            return True
        old_tau, old_curvature, old_mobility = self._built
        slack = 0.01 * largest(self.system.comm, mobility.max(initial=0))[0]
        ratios = (
            (curvature + 1e-300) / (old_curvature + 1e-300),
            (mobility + slack) / (old_mobility + slack),
        )
        moved = any(np.abs(np.log(ratio)).max(initial=0) > math.log(3) for ratio in ratios)
        return anywhere(self.system.comm, moved) or not 1 / _DRIFT <= tau / old_tau <= _DRIFT

    def _prepare(self, tau: float) -> None:
        # Never a signed curvature: GMRES would report convergence on a wrong answer.
        floor = 0.0 if self._curvature is None else self._curvature
        curvature = np.maximum(self.diagonal, floor)
        mobility = self.system.dissipation.present_mobilities[0]
        if self._is_stale(tau, curvature, mobility):
            self.__dict__.pop("_preconditioner", None)
            PETSc.garbage_cleanup(self.system.comm)
            self._preconditioner = BlockPreconditioner(self.system, curvature, tau, self.options)
            self._built = tau, curvature, mobility
            self.setups += 1

    def solve(
        self, right: Array, guess: Array | None = None, error: float = 0.0, reduction: float = 0.0
    ) -> Array:
        ksp = self._ksp
        rtol, atol = self._users_tolerances
        if not (rtol or atol):
            rtol, atol = max(reduction, 1e-13), error * math.sqrt(self.system.nodes.count)
        ksp.setTolerances(rtol=rtol, atol=atol)
        self._right.array_w[:] = right if guess is None else right - self.product(guess)
        ksp.solve(self._right, self._x)
        self.solves += 1
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) <= 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            self._built = None
            count = ksp.getIterationNumber()
            raise SolveFailure(f"the Krylov solver ended with {names[reason]} at iteration {count}")
        correction = self._x.array_r * self._preconditioner.scale
        return correction if guess is None else guess + correction
