"""The potentials w and the rate u_t that belong to given fields u."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from .._arrays import Array, listed
from .._errors import InputError, RunError
from .._parallel import anywhere, largest, total
from .._space.nodes import BULK, WALL
from .._space.operators import Operator, global_range, matrix_sum, wrap
from .jacobian import Jacobian, Sparse
from .system import System
from .unknowns import Unknowns

_MOST_ITERATIONS = 100
_QUICKEST_EXCHANGE = 1e13


def null_space(unknowns: Unknowns) -> Operator | None:
    """The changes of w that Bᵀ does not see: at a wall node, force can pass from μ to μΓ."""
    b, (own, bulk) = unknowns.pairing, unknowns.free_traces()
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


def by_potentials(jacobian: Jacobian) -> list[Operator]:
    """The terms of the derivative of the flow by the potentials."""
    unknowns, layout = jacobian.unknowns, jacobian.unknowns.balances
    operators = [
        b.operator for b in jacobian.blocks if isinstance(b, Sparse) and b.role == "dissipation"
    ]
    for block in jacobian.nodal("dissipation"):
        rows, columns = (listed(index) - unknowns.y.start for index in (block.rows, block.columns))
        operators.append(unknowns.nodal_matrix(layout, layout, rows, columns, block.values))
    return operators


def projected(operators: Sequence[Operator], null: Operator) -> PETSc.Mat:
    """NᵀD N, for the sum D of some matrices."""
    return matrix_sum([operator.matrix.ptap(null.matrix) for operator in operators])


def require_resolved_exchange(jacobian: Jacobian) -> None:
    """An exchange that is too quick drowns the rest of the dissipation in rounding."""
    unknowns, sides = jacobian.unknowns, jacobian.unknowns.grid.sides
    diagonal = np.sum([D.diagonal() for D, _ in jacobian.sparse("dissipation")], axis=0)
    for name in (v.trace_of for v in unknowns.variables if v.trace_of and v.tie == "free"):
        mobility = largest(unknowns.comm, jacobian.coefficient("dissipation", name).max(initial=0))
        rest = mobility * unknowns.grid.laplacians[BULK][sides[WALL].nodes]
        rows = unknowns.balances.at(unknowns.statement[name].potential, sides[WALL].nodes)
        if anywhere(unknowns.comm, (diagonal[rows] > _QUICKEST_EXCHANGE * rest).any()):
            raise InputError(
                "the wall's exchange is too quick for double precision: L times the mobility is "
                f"under the limit of {1 / _QUICKEST_EXCHANGE:g} cell sizes. Use L = 0."
            )


def _share_force(system: System, null: Operator, x: Array, t: float, f: Array) -> None:
    """Newton's method for Nᵀ(f − flow) = 0, which is one step unless a rate is nonlinear in w."""
    comm, y = system.comm, system.unknowns.y
    defect = (f - system.flow(x, t)) @ null
    first = size = total(comm, defect @ defect)
    for _ in range(_MOST_ITERATIONS):
        ksp, shares = PETSc.KSP().create(comm), np.zeros(len(defect))
        ksp.setOperators(projected(by_potentials(system.jacobian(x, t, 0.0)), null))
        ksp.setType("cg" if system.is_gradient_flow else "gmres")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(
            rtol=1e-15 if system.is_gradient_flow else 1e-12, atol=0.0, max_it=100_000
        )
        ksp.solve(wrap(defect, comm), wrap(shares, comm))
        if ksp.getConvergedReason() < 0:
            break
        update, before = null @ shares, size
        x[y] += update
        if system.is_gradient_flow:
            return
        for _ in range(30):
            defect = (f - system.flow(x, t)) @ null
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


def potentials(system: System, u: Array, t: float) -> Array:
    """An x that solves  Bᵀw = E′(u) + g,  with all the force of a trace on the bulk's side."""
    unknowns, x = system.unknowns, system.padded(u)
    force = system.gradient(u, t) + system.sources(t)[0]
    for root in unknowns.roots:
        if (field := unknowns.statement[root]).has_potential:
            rows = unknowns.balances[field.potential]
            x[unknowns.y][rows] = force[unknowns.fields[root]] / unknowns.pairing[rows]
    return x


def consistent(system: System, u: Array, t: float) -> tuple[Array, Array]:
    """Solve  Bᵀw = E′(u) + g  and  B u_t = f − flow  for x = (u, w) and u_t.

    The first equation fixes w up to the null space N of Bᵀ. The second then asks Nᵀ(f − flow) = 0,
    which is a well-conditioned system of the wall's size.
    """
    unknowns, x, f = system.unknowns, potentials(system, u, t), system.sources(t)[1]
    if (null := null_space(unknowns)) is not None:
        _share_force(system, null, x, t, f)
    rates, rate = (f - system.flow(x, t)) / unknowns.pairing, np.zeros(len(u))
    for root in unknowns.roots:
        rate[unknowns.fields[root]] = rates[unknowns.balances[unknowns.statement[root].equation]]
    return x, rate
