"""GMRES with a block preconditioner that costs one V-cycle for each field and each potential.

A field that flows down the gradient of its potential obeys an equation of fourth order, and any
other field one of second order. Each group has an approximate inverse of its own. The fields that
have no rate come last, as in the method of Gauss and Seidel, and global unknowns are eliminated.
Other cross terms between fields are left to the Krylov method.
"""

import functools
import math
import weakref
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.parallel import anywhere
from .._fem.operators import krylov
from .._problem.jacobian import Jacobian, Sparse
from .._problem.space import MixedSpace
from .border import Border
from .fourth_order import FourthOrder, fourth_order_fields
from .linear import Accuracy, LinearSolver, Options
from .second_order import SecondOrder

_DRIFT = 2.0  # the factor by which τ may change before the cycles are built again
_CHANGE = 3.0  # the same for any coefficient


def kept_product(jacobian: Jacobian, x: Array) -> Array:
    """The product with a vector whose held entries are 0, in the rows that are kept."""
    result = jacobian @ x
    if jacobian.held:
        jacobian.held.reduce(result)
    return result


class Preconditioner:
    """An approximate inverse of one Jacobian, which also serves those that are near it."""

    def __init__(self, jacobian: Jacobian, curvature: Array, options: Options) -> None:
        """`curvature` is a positive stand-in for the Jacobian's own."""
        self._unknowns, self._tau, comm = jacobian.unknowns, jacobian.tau, jacobian.unknowns.comm
        unknowns, is_fourth_order = self._unknowns, fourth_order_fields(jacobian)
        is_global, has_rate = (
            unknowns.by_unknown(own) > 0 for own in (unknowns.is_global, unknowns.has_rate)
        )
        is_second_order = ~(is_fourth_order | is_global)
        self._groups = list[FourthOrder | SecondOrder]()
        with np.errstate(all="ignore"):
            if anywhere(comm, is_fourth_order.any()):
                self._groups.append(FourthOrder(jacobian, is_fourth_order, curvature, options))
            if anywhere(comm, (own := is_second_order & has_rate).any()):
                self._groups.append(SecondOrder(jacobian, own, options))
            self._together = len(self._groups)
            if anywhere(comm, (own := is_second_order & ~has_rate).any()):
                self._groups.append(SecondOrder(jacobian, own, options))
        self._marks = self._marks_of(jacobian, curvature)
        self._sensitivities = np.ones(self._unknowns.size)
        with np.errstate(all="ignore"):
            for group in self._groups:
                group.set_sensitivities(self._sensitivities)

    def _marks_of(self, jacobian: Jacobian, curvature: Array) -> list[Array]:
        """Positive arrays that change as the operators should."""
        marks = [group.marks(jacobian, curvature) for group in self._groups]
        if not jacobian.is_symmetric:
            marks.append(jacobian.retention(self._tau))
        structures = (block.structure for block in jacobian.blocks if isinstance(block, Sparse))
        return marks + [mark for own in structures if own for mark in own.marks]

    def suits(self, jacobian: Jacobian, curvature: Array) -> bool:
        if not 1 / _DRIFT <= jacobian.tau / self._tau <= _DRIFT:
            return False
        pairs = zip(self._marks_of(jacobian, curvature), self._marks, strict=True)
        moved = any(((a > _CHANGE * b) | (b > _CHANGE * a)).any() for a, b in pairs if a is not b)
        return not anywhere(self._unknowns.comm, moved)

    def scale(self, units: Array) -> Array:
        """For each entry of x, the change that corresponds to one unit of its field."""
        unknowns, own = self._unknowns, self._unknowns.by_unknown(units)
        result = np.empty(unknowns.size)
        result[unknowns.y], result[unknowns.u] = own[unknowns.partner], own
        return result * self._sensitivities

    def __call__(self, jacobian: Jacobian, right: Array) -> Array:
        unknowns, first = self._unknowns, self._unknowns.y.start
        force, x = np.zeros(unknowns.fields.size), np.zeros(unknowns.size)
        for number, group in enumerate(self._groups):
            if number and number == self._together:
                right = right - kept_product(jacobian, x)
            force[:first] = right[:first]
            group.add_solution(jacobian, force, right[unknowns.y], x)
            if jacobian.held:
                x[jacobian.held.columns] = 0.0
        return x


class Shell:
    """Lets PETSc call a function of arrays, as a matrix or as a preconditioner."""

    def __init__(self, method: Callable[[Array], Array]) -> None:
        self._method = weakref.WeakMethod(method)  # PETSc must not keep the solver alive

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._method()(x.array_r)  # type: ignore[misc]

    mult = apply


def require_converged(ksp: PETSc.KSP, name: str) -> None:
    if (reason := ksp.getConvergedReason()) <= 0:
        names = {code: text for text, code in vars(PETSc.KSP.ConvergedReason).items()}
        count = ksp.getIterationNumber()
        raise SolveFailure(f"{name} ended with {names[reason]} at iteration {count}")


class Iterative(LinearSolver):
    """GMRES, preconditioned from the left so that its residual measures the fields' errors."""

    name = "iterative (GMRES, algebraic multigrid)"
    setup_cost = 0.0
    is_exact = False

    def __init__(self, unknowns: MixedSpace, options: Options, typical: Array | None) -> None:
        """`typical` is a positive stand-in for the curvature, if that may become negative."""
        super().__init__(options)
        self._unknowns, self._typical = unknowns, typical
        self._preconditioner: Preconditioner | None = None
        self._inverse: Callable[[Array], Array] = np.copy
        size = (unknowns.size, None)
        shell = Shell(self._scaled_product)
        matrix = PETSc.Mat().createPython((size, size), shell, comm=unknowns.comm)
        self._right, self._x = matrix.createVecs()
        self._ksp = ksp = krylov(matrix, "gmres", 0.0, 200, "python")
        ksp.setGMRESRestart(40)
        ksp.getPC().setPythonContext(Shell(self._scaled_inverse))
        with options.applied():
            ksp.setFromOptions()
        self._users_tolerances = ksp.getTolerances()[:2]

    def _scaled_product(self, y: Array) -> Array:
        return kept_product(self._present, y * self._scale)

    def _scaled_inverse(self, right: Array) -> Array:
        return self._inverse(right) / self._scale

    def _prepare(self, jacobian: Jacobian) -> None:
        self._present = jacobian
        # Never a signed curvature: GMRES would report convergence on a wrong answer.
        curvature = jacobian.resistance(0.0 if self._typical is None else self._typical)
        if self._preconditioner is None or not self._preconditioner.suits(jacobian, curvature):
            self._preconditioner, self._inverse = None, np.copy
            PETSc.garbage_cleanup(self._unknowns.comm)
            self._preconditioner = Preconditioner(jacobian, curvature, self.options)
            self.setups += 1
        elif self.solves % 16 == 0:
            PETSc.garbage_cleanup(self._unknowns.comm)
        self._inverse = functools.partial(self._preconditioner, jacobian)
        if self._unknowns.is_global.any():
            product = functools.partial(kept_product, jacobian)
            self._inverse = Border(self._unknowns, product, self._inverse)

    def _solve(
        self, jacobian: Jacobian, right: Array, accuracy: Accuracy, guess: Array | None
    ) -> Array:
        assert self._preconditioner is not None
        ksp, root_of_count = self._ksp, math.sqrt(self._unknowns.grid.nodes.count)
        # A global unknown follows from the others, and need not be measured.
        counts = accuracy.units > 1e-290
        counts &= ~self._unknowns.is_global if (counts & ~self._unknowns.is_global).any() else True
        units = np.where(counts, accuracy.units, 1e50 * (accuracy.units.max() or 1e-50))
        self._scale = self._preconditioner.scale(units)
        rtol, atol = self._users_tolerances
        if not (rtol or atol):
            rtol, atol = max(accuracy.reduction, 1e-13), accuracy.error * root_of_count
        ksp.setTolerances(rtol=rtol, atol=atol)
        self._right.array_w[:] = right if guess is None else right - jacobian @ guess
        with self.options.explained():
            ksp.solve(self._right, self._x)
        self.iterations += ksp.getIterationNumber()
        self.error = ksp.getResidualNorm() / root_of_count
        if ksp.getConvergedReason() <= 0:
            self._preconditioner = None
        require_converged(ksp, "the Krylov solver")
        correction = self._x.array_r * self._scale
        return correction if guess is None else guess + correction
