"""Consistent initialisation: the potentials w and the rate u_t that belong to given fields u.

Where ψ is an unknown of its own and μΓ is tied to μ, one balance holds both φ and ψ. The changes Z
that B does not see then pass mass between the two at a node, and Bᵀw = E′ + g has a solution only
if Zᵀ(E′ + g) = 0. A step keeps to that. A start must be brought there, and so must its rate.
"""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import InputError, RunError, SolveFailure
from .._base.parallel import anywhere, summed, total
from .._fem.layout import BULK
from .._fem.operators import Operator, global_range, krylov, matrix_sum, wrap
from .._model.features import rate_order
from .._model.lowered import FieldSpec
from .jacobian import Jacobian, Role
from .problem import Problem
from .space import MixedSpace

_MOST_ITERATIONS = 200  # next to a logarithm's singularity, damped steps gain only a little each
_MOST_HALVINGS = 40  # of a step, which is then below the rounding of the iterate
_SETTLED = 1e-13  # the relative length of an update that is only rounding
# Beyond these ratios to the terms of the bulk, rounding leaves those with too few digits.
_QUICKEST_EXCHANGE, _TIGHTEST_COUPLING = 1e13, 1e10


def _krylov(matrix: PETSc.Mat, right: Array, tolerance: float, is_symmetric: bool = False) -> Array:
    """Solve a system of the wall's size by CG or GMRES, with Jacobi's preconditioner."""
    method, most = ("cg", 100_000) if is_symmetric else ("gmres", 20_000)
    ksp, x = krylov(matrix, method, tolerance, most), np.zeros(len(right))
    ksp.setGMRESRestart(100)
    ksp.solve(wrap(right, matrix.comm), wrap(x, matrix.comm))
    if ksp.getConvergedReason() < 0:
        raise SolveFailure("the Krylov solver did not converge")
    return x


def _damped_newton(
    comm: MPI.Comm,
    x: Array,
    residual: Callable[[Array], Array],
    correction: Callable[[Array, Array], tuple[Array, float]],
    stalled: float,
) -> Array:
    """Newton's method with a backtracking line search. It raises SolveFailure if it fails.

    `correction` turns x and its residual into an update, and that update's relative length. If no
    share of an update lowers the residual, x is accepted only if that length is below `stalled`.
    """
    defect = residual(x)
    first = size = total(comm, defect @ defect)
    for _ in range(_MOST_ITERATIONS):
        update, length = correction(x, defect)
        if length <= _SETTLED:
            return x
        for _ in range(_MOST_HALVINGS):  # what is outside a logarithm's range is no number
            defect = residual(x + update)
            if (less := total(comm, defect @ defect)) < size:
                break
            update /= 2
        else:
            if length <= stalled or size <= 1e-24 * first:
                return x
            break
        if size / 4 < less <= 1e-24 * first:  # the residual has sunk to its rounding
            return x + update
        x, size = x + update, less
    raise SolveFailure("Newton's method did not converge")


def _exchanges(unknowns: MixedSpace) -> Operator:
    """The matrix Z, whose columns each pass mass between φ and ψ at one node."""
    rows, columns, values = unknowns.shared
    (own,) = np.nonzero(unknowns.lead[columns] < 0)
    comm, size = unknowns.comm, unknowns.fields.size
    places = np.concatenate([columns[own], unknowns.partner[rows[own]]])
    entries = np.concatenate([np.ones(len(own)), -(values / unknowns.lumped_mass[rows])[own]])
    where = global_range(comm, size)[places], np.tile(global_range(comm, len(own)), 2)
    return Operator.from_entries(comm, (size, len(own)), *where, entries)


def _failure(t: float) -> RunError:
    return RunError(
        f"at t = {t:g} no exchange between the bulk and the wall makes mu equal to beta times "
        "mu_wall, as this wall asks. Refine the mesh, or use a reaction wall with a small L."
    )


def _cancelling(jacobian: Jacobian, Z: Operator, defect: Array) -> Array:
    """The change along Z that cancels a force's share along Z, to first order."""
    return Z @ _krylov(projected(jacobian.operators("stiffness"), Z), -defect, 1e-11)


def admissible(problem: Problem, u: Array, t: float) -> Array:
    """The fields after the instant exchange that meets the constraint. No balance changes."""
    unknowns = problem.unknowns
    if not unknowns.is_constrained:
        return u
    Z, g = _exchanges(unknowns), problem.sources(t)[0]

    def residual(u: Array) -> Array:
        return (problem.gradient(u, t) + g) @ Z

    def correction(u: Array, defect: Array) -> tuple[Array, float]:
        change = _cancelling(problem.lagged_jacobian(problem.padded(u), t, 0.0), Z, defect)
        scale = np.maximum(unknowns.norms(u), problem.energy_analysis.reach).max()
        return change, unknowns.norms(change).max() / max(scale, 1e-300)

    try:
        return _damped_newton(problem.comm, u, residual, correction, _SETTLED**0.5)
    except SolveFailure:
        raise _failure(t) from None


def tangent(problem: Problem, x: Array, t: float, rate: Array) -> Array:
    """The rate that has the same B u_t as this one, and that keeps to the constraint."""
    jacobian, Z = problem.lagged_jacobian(x, t, 0.0), _exchanges(problem.unknowns)
    force = jacobian.action(problem.padded(rate), "stiffness")[problem.unknowns.u]
    try:
        return rate + _cancelling(jacobian, Z, force @ Z)
    except SolveFailure:
        raise _failure(t) from None


def null_space(unknowns: MixedSpace) -> Operator | None:
    """The changes of w that Bᵀ does not see: at a wall node, force can pass between balances."""
    b, (own, bulk) = unknowns.lumped_mass, unknowns.free_traces()
    if not anywhere(unknowns.comm, len(own)):
        return None
    rows, columns = global_range(unknowns.comm, len(b)), global_range(unknowns.comm, len(own))
    return Operator.from_entries(
        unknowns.comm,
        (len(b), len(own)),
        np.concatenate([rows[own], rows[bulk]]),
        np.tile(columns, 2),
        np.concatenate([np.ones(len(own)), -b[own] / b[bulk]]),
    )


def projected(operators: Sequence[Operator], null: Operator) -> PETSc.Mat:
    """NᵀD N, for the sum D of some matrices."""
    return matrix_sum([operator.projected(null.matrix) for operator in operators])


def require_resolved_exchange(jacobian: Jacobian) -> None:
    """Refuse an exchange so quick, or a coupling so tight, that rounding hides the other terms."""
    unknowns, comm = jacobian.unknowns, jacobian.unknowns.comm

    def in_bulk(role: Role, field: FieldSpec) -> Array:
        most = jacobian.greatest(role, field.family)
        return most * unknowns.grid.laplacians[BULK][unknowns.site(field.name).nodes]

    for field in (v for v in unknowns.lowered.balances if v.bulk and v.tie == "free"):
        exchange = jacobian.exchange(field) * unknowns.site(field.name).weights
        if anywhere(comm, (exchange > _QUICKEST_EXCHANGE * in_bulk("dissipation", field)).any()):
            raise InputError(
                "the wall's exchange is too quick for double precision: L times the mobility is "
                f"under the limit of {1 / _QUICKEST_EXCHANGE:g} cell sizes. Use L = 0."
            )
    for field, *_ in unknowns.joints():
        most = _TIGHTEST_COUPLING * field.compliance * in_bulk("stiffness", field)
        if anywhere(comm, (unknowns.site(field.name).weights > most).any()):
            raise InputError(
                "the coupling is too tight for double precision: K times epsilon, or times the "
                f"gradient, is under the limit of {1 / _TIGHTEST_COUPLING:g} cell sizes. Use K = 0."
            )


def _with_shared_force(problem: Problem, null: Operator, x: Array, t: float, f: Array) -> Array:
    """Solve Nᵀ(f − loss) = 0 for x. That takes one step, unless a rate is nonlinear in w."""
    comm, y, is_linear = problem.comm, problem.unknowns.y, problem.is_linear_in_potentials

    def residual(x: Array) -> Array:
        return (f - problem.loss(x, t)) @ null

    def correction(x: Array, defect: Array) -> tuple[Array, float]:
        matrix = projected(problem.lagged_jacobian(x, t, 0.0).operators("dissipation"), null)
        update = np.zeros(len(x))
        update[y] = null @ _krylov(matrix, defect, 1e-15 if is_linear else 1e-12, is_linear)
        change, size = summed(comm, [update @ update, x[y] @ x[y]]) ** 0.5
        return update, change / max(size, 1e-300)

    try:
        if is_linear:
            return np.asarray(x + correction(x, residual(x))[0])
        return _damped_newton(comm, x, residual, correction, 0.01)  # a jump may leave no root
    except SolveFailure:
        raise RunError(
            f"the chemical potentials at t = {t:g} cannot be found. Refine the mesh, so that it "
            "has nodes off the wall, and check any rate that uses mu or mu_wall there."
        ) from None


def free_rate(problem: Problem, u: Array, t: float) -> tuple[Array, Array]:
    """Solve  Bᵀw = E′(u) + g  and  C u_t = f − loss  for x = (u, w) and u_t, with nothing fixed.

    The first equation fixes w up to the null space N of Bᵀ. The second then asks Nᵀ(f − loss) = 0,
    which is a well-conditioned system of the wall's size.
    """
    unknowns, x, f = problem.unknowns, problem.potentials(u, t), problem.sources(t)[1]
    if (null := null_space(unknowns)) is not None:
        x = _with_shared_force(problem, null, x, t, f)
    rate = unknowns.per_mass(gains := f - problem.loss(x, t))
    rows, columns, values = unknowns.shared
    np.subtract.at(
        rate, unknowns.partner[rows], values * rate[columns] / unknowns.lumped_mass[rows]
    )
    for _ in rate_order(unknowns.lowered) or ():  # substitution, since C is triangular
        rate += unknowns.per_mass(gains - (problem.mass(x, t) @ rate)[unknowns.y])
    return x, tangent(problem, x, t, rate) if unknowns.is_constrained else rate


def hold(problem: Problem, x: Array, rate: Array, t: float) -> None:
    """Give each fixed value its own rate, in place, and the potential that relaxes it so."""
    unknowns, (rows, columns, *_) = problem.unknowns, problem.fixed.held
    slopes, is_relaxed = problem.fixed.slopes(t), rows < unknowns.y.start
    if anywhere(problem.comm, is_relaxed.any()):
        balances = unknowns.lead[columns[is_relaxed]]
        losses = problem.relaxations(x, t)[balances]
        excess = (rate[columns] - slopes)[is_relaxed] * unknowns.storage[balances]
        x[unknowns.y.start + balances] += excess / np.where(losses > 0, losses, np.inf)
    rate[columns] = slopes


def consistent(problem: Problem, u: Array, t: float) -> tuple[Array, Array]:
    """The vector x and the rate of some fields, for a problem that has an explicit rate."""
    x, rate = free_rate(problem, u, t)
    if problem.fixed:
        hold(problem, x, rate, t)
    return x, rate
