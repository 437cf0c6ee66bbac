"""The approximate inverse for fields that have a mobility.

Let C be a diagonal that stands for both the energy's curvature s and the inertia of the flow:

    c = s + √(k/τm)      cΓ = sΓ + √(kΓ/τmΓ) + (k²/τmΓ)^⅓      C = c M + cΓ MΓ

The block matrix is then close to a product of the elliptic operators A + C and τD + B C⁻¹Bᵀ.
"""

import numpy as np
from petsc4py import PETSc

from ..._arrays import Array, Mask
from ..._equations.statement import Variable
from ..._parallel import anywhere, extent, summed
from ..._space.nodes import BULK
from ..._space.operators import Operator, matrix_sum, scaled
from ..jacobian import Jacobian
from ..options import Options
from ..unknowns import side_of
from .multigrid import Cycle

_FED = 0.1  # of the bulk's supply: a wall with a quicker flow than this sets its own inertia


def _mobility(jacobian: Jacobian, name: str) -> Array:
    """It is kept above 0, unless it is 0 everywhere."""
    m = jacobian.coefficient("dissipation", name)
    return np.maximum(m, 1e-12 * max(extent(jacobian.unknowns.comm, m)[1], 0))


def flowing(jacobian: Jacobian) -> Mask:
    """Whether each unknown of u belongs to a field that has a mobility."""
    unknowns = jacobian.unknowns
    found = [anywhere(unknowns.comm, _mobility(jacobian, root).any()) for root in unknowns.roots]
    has_potential = [unknowns.statement[root].has_potential for root in unknowns.roots]
    return unknowns.by_unknown(np.multiply(found, has_potential, dtype=float)) > 0


def _supply(jacobian: Jacobian, trace: Variable, name: str) -> Array:
    """The 1/cΓ of a trace that moves only by exchange with its field in the bulk."""
    unknowns, tau, site = jacobian.unknowns, jacobian.tau, jacobian.unknowns.site(trace.name)
    k, m = jacobian.coefficient("stiffness", name), _mobility(jacobian, name)
    through_bulk = np.sqrt(tau * m / k)[site.nodes]
    if trace.tie == "tied":
        return through_bulk
    raised = np.zeros(unknowns.size)
    raised[unknowns.at(trace.potential, site)] = 1.0
    gain = -jacobian.action(raised, "dissipation")
    rate = np.maximum(gain[unknowns.at(unknowns.statement[name].potential, site)], 0)
    return np.fmin(through_bulk, tau * rate / site.weights)


def _inertia(jacobian: Jacobian, field: Variable) -> Array:
    """One field's share of c, without the curvature."""
    unknowns, tau, site = jacobian.unknowns, jacobian.tau, jacobian.unknowns.site(field.name)
    k, flow = jacobian.coefficient("stiffness", field.name), tau * _mobility(jacobian, field.name)
    shortest = unknowns.grid.laplacians[side_of(field.on)] / site.weights  # a wave number squared
    if field.trace_of:
        if unknowns.grid.domain.dimension == 1:  # points have no waves of their own
            across = unknowns.grid.laplacians[BULK] / unknowns.site(field.trace_of).weights
            shortest = across[site.nodes]
        in_bulk = jacobian.coefficient("stiffness", field.trace_of)[site.nodes]
        waves = np.sqrt(k / flow) + np.cbrt(in_bulk**2 / flow)
        immobile = 1e6 * in_bulk * np.sqrt(shortest)
    else:
        waves = np.where(k > 0, np.sqrt(k / flow), 1e-3 / (flow * shortest))
        immobile = 1e6 * k * shortest
    compliance = np.where(flow > 0, 1 / waves, 0.0)
    if field.tie == "free":
        loss = jacobian.own_nodal("dissipation")[unknowns.at(field.potential, site)]
        compliance += tau * np.maximum(loss, 0) / (site.weights * field.weight**2)
    if field.trace_of:
        supply = _supply(jacobian, field, field.trace_of)
        compliance = np.where(compliance < _FED * supply, supply, compliance)
    return np.where(compliance > 0, 1 / compliance, immobile)


class FourthOrder:
    """One V-cycle on each of the two operators."""

    def __init__(self, jacobian: Jacobian, own: Mask, curvature: Array, options: Options) -> None:
        """`own` marks the unknowns of u that it is for."""
        self._unknowns = unknowns = jacobian.unknowns
        self._own, self._own_balances = own, own[unknowns.partner]
        self._wall, self._bulk = unknowns.free_traces()
        self._retention = jacobian.retention(jacobian.tau)
        # Plain diffusion beside a mobility acts as this much more curvature, if w is shifted too.
        self._shift, self._inertia = np.zeros((2, len(own)))
        for field in (v for v in unknowns.variables if v.has_potential and v.tie != "zero"):
            place, weights = unknowns.fields[field.name], unknowns.site(field.name).weights
            self._inertia[place] += weights * _inertia(jacobian, field)
            if not field.trace_of:
                diffusivity = jacobian.coefficient("diffusion", field.name)
                self._shift[place] = np.where(
                    own[place], diffusivity / _mobility(jacobian, field.name), 0
                )
                self._inertia[place] += weights * self._shift[place]
        self._has_shift = bool(self._shift.any())
        self._C = np.where(own, curvature + self._inertia, np.inf)
        first = jacobian.stiffness_with(np.where(own, self._C, 0))
        self._stiffness = sum(
            (A.diagonal() for A, _ in jacobian.sparse("stiffness")), 0 * curvature
        )
        self._first = Cycle(first.matrix, own, "phi_", options)
        second = self._sheared(self._second_operator(jacobian))
        self._second = Cycle(second, self._own_balances, "mu_", options)

    def _second_operator(self, jacobian: Jacobian) -> PETSc.Mat:
        unknowns, wall, bulk = self._unknowns, self._wall, self._bulk
        b, everything = unknowns.pairing, np.arange(unknowns.balances.size)
        left = self._retention * b / self._C[unknowns.partner]
        loss = np.maximum(jacobian.own_nodal("dissipation"), 0) - jacobian.row_sums("dissipation")
        diagonal = left * b + jacobian.tau * loss[unknowns.y]
        rows, columns = np.hstack([everything, wall, bulk]), np.hstack([everything, bulk, wall])
        values = np.hstack([diagonal, left[wall] * b[bulk], left[bulk] * b[wall]])
        nodal = unknowns.nodal_matrix(unknowns.balances, unknowns.balances, rows, columns, values)
        D = matrix_sum([operator.matrix for operator, _ in jacobian.sparse("dissipation")])
        return matrix_sum([scaled(D, np.full(len(b), jacobian.tau)), nodal.matrix])

    def _sheared(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Multigrid cannot bear the positive coupling of μ and μΓ at a node, so Q takes it out."""
        unknowns, layout, wall, bulk = (
            self._unknowns,
            self._unknowns.balances,
            self._wall,
            self._bulk,
        )
        self._shear = np.zeros(len(wall))
        if not anywhere(unknowns.comm, len(wall)):
            return matrix
        operator, marked, everything = (
            Operator(matrix),
            np.zeros(layout.size),
            np.arange(layout.size),
        )
        marked[bulk] = 1.0
        self._shear = -np.maximum(0, (operator @ marked)[wall] / operator.diagonal()[wall])
        rows, columns = np.hstack([everything, wall]), np.hstack([everything, bulk])
        values = np.hstack([np.ones(layout.size), self._shear])
        return matrix.ptap(
            unknowns.nodal_matrix(layout, layout, rows, columns, values).matrix
        ).copy()

    def marks(self, jacobian: Jacobian, curvature: Array) -> Array:
        return np.where(self._own, curvature + self._inertia, 1.0)

    def set_worth(self, worth: Array) -> None:
        """What each entry of x is worth: a change of w by c moves its field by about 1.

        On an obstacle or beside a singularity, c is huge and the field hardly moves. There it is
        the force that matters, so the field's unit shrinks and the potential's stays.
        """
        unknowns, own, balances = self._unknowns, self._own, self._own_balances
        usual = np.where(self._stiffness > 0, 10 * (self._stiffness + self._inertia), np.inf)
        C = np.minimum(self._C, usual)
        potentials = C[unknowns.partner] / unknowns.pairing
        # Where μΓ takes the wall's share of c, μ is worth what it is in the bulk.
        for block in unknowns.balances.blocks.values():
            at_wall = self._bulk[(block.start <= self._bulk) & (self._bulk < block.stop)]
            inner = np.delete(potentials[block], at_wall - block.start)
            amount, count = summed(unknowns.comm, [inner.sum(), len(inner)])
            potentials[at_wall] = amount / count if count else potentials[at_wall]
        worth[unknowns.u][own] = C[own] / self._C[own]
        worth[unknowns.y][balances] = potentials[balances]

    def add_solution(self, jacobian: Jacobian, force: Array, balance: Array, x: Array) -> None:
        unknowns, wall, bulk = self._unknowns, self._wall, self._bulk
        d = self._first(force)
        y = -balance - self._retention * (unknowns.B @ d)
        y[bulk] += self._shear * y[wall]
        w = self._second(y)
        w[wall] += self._shear * w[bulk]
        d += (w @ unknowns.B) / self._C
        x[unknowns.u] += d
        x[unknowns.y] += w - (self._shift * d)[unknowns.partner] if self._has_shift else w
