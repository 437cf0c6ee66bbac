"""Consistent initialisation: the potentials w and the rate u_t that belong to given fields u.

Where ψ is an unknown of its own and μΓ is tied to μ, one balance holds both φ and ψ. The changes Z
that B does not see then pass mass between the two at a node, and Bᵀw = E′ + g has a solution only
if Zᵀ(E′ + g) = 0. A step keeps to that. A start must be brought there, and so must its rate.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import InputError, RunError
from .._base.parallel import anywhere, total
from .._fem.nodes import BULK
from .._fem.operators import Operator, global_range, matrix_sum, wrap
from .._model.lowered import FieldSpec
from .jacobian import Jacobian, Role
from .problem import Problem
from .space import MixedSpace

_MOST_EXCHANGES = 200
_SETTLED = 1e-13
_MOST_ITERATIONS = 100
_QUICKEST_EXCHANGE = 1e13
_TIGHTEST_COUPLING = 1e10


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


def _cancelling(jacobian: Jacobian, Z: Operator, force: Array, t: float) -> Array:
    """The change along Z that cancels a force's share along Z, to first order."""
    comm, right = jacobian.unknowns.comm, -(force @ Z)
    ksp, shares = PETSc.KSP().create(comm), np.zeros(len(right))
    ksp.setOperators(matrix_sum([A.matrix.ptap(Z.matrix) for A in jacobian.operators("stiffness")]))
    ksp.setType("gmres")
    ksp.setGMRESRestart(100)
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-11, atol=0.0, max_it=20_000)
    ksp.solve(wrap(right, comm), wrap(shares, comm))
    if ksp.getConvergedReason() < 0:
        raise _failure(t)
    return Z @ shares


def admissible(problem: Problem, u: Array, t: float) -> Array:
    """The fields after the instant exchange that meets the constraint. No balance changes."""
    unknowns, comm = problem.unknowns, problem.comm
    if not unknowns.is_constrained:
        return u
    Z, g = _exchanges(unknowns), problem.sources(t)[0]

    def defect(fields: Array) -> float:
        along = (problem.gradient(fields, t) + g) @ Z
        return total(comm, along @ along)

    size = defect(u)
    for _ in range(_MOST_EXCHANGES):
        jacobian = problem.lagged_jacobian(problem.padded(u), t, 0.0)
        change = _cancelling(jacobian, Z, problem.gradient(u, t) + g, t)
        scale = np.maximum(unknowns.norms(u), problem.energy_analysis.reach).max()
        if (length := unknowns.norms(change).max()) <= _SETTLED * scale:
            return u
        for _ in range(40):  # a value outside a logarithm's range is no number, and so no less
            if (less := defect(u + change)) < size:
                break
            change /= 2
        else:
            if length <= _SETTLED**0.5 * scale:
                return u
            break
        u, size = u + change, less
    raise _failure(t)


def tangent(problem: Problem, x: Array, t: float, rate: Array) -> Array:
    """The rate that has the same B u_t as this one, and that keeps to the constraint."""
    jacobian = problem.lagged_jacobian(x, t, 0.0)
    force = jacobian.action(problem.padded(rate), "stiffness")[problem.unknowns.u]
    return rate + _cancelling(jacobian, _exchanges(problem.unknowns), force, t)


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
    return matrix_sum([operator.matrix.ptap(null.matrix) for operator in operators])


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


def _share_force(problem: Problem, null: Operator, x: Array, t: float, f: Array) -> None:
    """Newton's method for Nᵀ(f − loss) = 0, which is one step unless a rate is nonlinear in w."""
    comm, y = problem.comm, problem.unknowns.y
    defect = (f - problem.loss(x, t)) @ null
    first = size = total(comm, defect @ defect)
    for _ in range(_MOST_ITERATIONS):
        ksp, shares = PETSc.KSP().create(comm), np.zeros(len(defect))
        ksp.setOperators(
            projected(problem.lagged_jacobian(x, t, 0.0).operators("dissipation"), null)
        )
        ksp.setType("cg" if problem.is_linear_in_potentials else "gmres")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(
            rtol=1e-15 if problem.is_linear_in_potentials else 1e-12, atol=0.0, max_it=100_000
        )
        ksp.solve(wrap(defect, comm), wrap(shares, comm))
        if ksp.getConvergedReason() < 0:
            break
        update, before = null @ shares, size
        x[y] += update
        if problem.is_linear_in_potentials:
            return
        for _ in range(30):
            defect = (f - problem.loss(x, t)) @ null
            if (size := total(comm, defect @ defect)) <= before:
                break
            update /= 2
            x[y] -= update
        is_rounding = total(comm, update @ update) <= 1e-22 * total(comm, x[y] @ x[y])
        if is_rounding or (size <= 1e-24 * first and size > before / 4):
            return
    raise RunError(
        f"the chemical potentials at t = {t:g} cannot be found. Refine the mesh, so that it has "
        "nodes off the wall, and check any rate that uses mu or mu_wall there."
    )


def potentials(problem: Problem, u: Array, t: float) -> Array:
    """An x that solves  Bᵀw = E′(u) + g,  with all the force on an unknown in its lead balance."""
    unknowns, x = problem.unknowns, problem.padded(u)
    force, w = problem.gradient(u, t) + problem.sources(t)[0], x[unknowns.y]
    rows, columns, values = unknowns.shared
    np.subtract.at(
        force, columns, values * force[unknowns.partner[rows]] / unknowns.lumped_mass[rows]
    )
    (led,) = np.nonzero(unknowns.lead[: unknowns.y.start] >= 0)
    w[unknowns.lead[led]] = force[led] / unknowns.lumped_mass[unknowns.lead[led]]
    return x


def consistent(problem: Problem, u: Array, t: float) -> tuple[Array, Array]:
    """Solve  Bᵀw = E′(u) + g  and  B u_t = f − loss  for x = (u, w) and u_t.

    The first equation fixes w up to the null space N of Bᵀ. The second then asks Nᵀ(f − loss) = 0,
    which is a well-conditioned system of the wall's size.
    """
    unknowns, x, f = problem.unknowns, potentials(problem, u, t), problem.sources(t)[1]
    if (null := null_space(unknowns)) is not None:
        _share_force(problem, null, x, t, f)
    rate = np.append((f - problem.loss(x, t)) / unknowns.lumped_mass, 0.0)[unknowns.lead]
    rows, columns, values = unknowns.shared
    np.subtract.at(
        rate, unknowns.partner[rows], values * rate[columns] / unknowns.lumped_mass[rows]
    )
    return x, tangent(problem, x, t, rate) if unknowns.is_constrained else rate
