"""A factorised preconditioner for fields that have a mobility.

Let C be a diagonal that stands for both the energy's curvature s and the inertia of the flow:

    c = s + √(k/τm)      cΓ = sΓ + √(kΓ/τmΓ) + (k²/τmΓ)^⅓      C = c M + cΓ MΓ

The block matrix is then close to a product of the elliptic operators A + C and τD + B C⁻¹Bᵀ.
The energy of a Robin coupling goes into C whole, so that both tend to the trace's as K does to 0.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .._base.arrays import Array, Indices, Mask
from .._base.parallel import anywhere, extent, summed
from .._fem.operators import Operator, matrix_sum, scaled
from .._model.lowered import FieldSpec
from .._problem.jacobian import Jacobian
from .._problem.space import MixedSpace
from .linear import Options
from .multigrid import Cycle

_FED = 0.1  # of the bulk's supply: a wall with a quicker flow than this sets its own inertia


class NodalStiffness:
    """A diagonal, plus the 2 × 2 blocks by which a coupling holds ψ to φ at each wall node."""

    def __init__(self, unknowns: MixedSpace, diagonal: Array) -> None:
        self._unknowns = unknowns
        self._joints = [
            (wall, bulk, field.alpha, unknowns.site(field.name).weights / field.compliance)
            for field, wall, bulk in unknowns.joints()
        ]
        self._units = np.ones(len(diagonal))
        self._felt, self._cross = self.felt(diagonal), []
        for wall, bulk, alpha, s in self._joints:
            self._units[wall] = 1 / alpha
            self._cross.append((wall, bulk, alpha * s / (s + diagonal[bulk]) / self._felt[wall]))

    def felt(self, diagonal: Array) -> Array:
        """The stiffness that each unknown shows, if the one that it is coupled to gives way."""
        result = diagonal.copy() if self._joints else diagonal
        for wall, bulk, alpha, s in self._joints:
            result[wall] += alpha**2 / (1 / s + 1 / diagonal[bulk])
            result[bulk] += 1 / (1 / s + alpha**2 / diagonal[wall])
        return result

    def behind(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The product of a matrix of this rank's own unknowns with C⁻¹."""
        result, size = matrix.copy(), len(self._felt)
        result.data /= self._felt[result.indices]
        for wall, bulk, values in self._cross:
            half = sparse.csr_array((values, (wall, bulk)), (size, size))
            result = result + matrix @ (half + half.T)
        return result

    def divided(self, force: Array) -> Array:
        """C⁻¹ times a force."""
        result = force / self._felt
        for wall, bulk, values in self._cross:
            result[wall] += values * force[bulk]
            result[bulk] += values * force[wall]
        return result

    def coupled(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A matrix with the blocks added, in terms of αψ, so that its slow mode is constant."""
        layout = self._unknowns.fields
        if self._joints:
            matrix = scaled(matrix, self._units, self._units)
        for wall, bulk, _, s in self._joints:
            rows, columns = np.hstack([wall, bulk] * 2), np.hstack([wall, bulk, bulk, wall])
            values = np.hstack([s, s, -s, -s])
            blocks = self._unknowns.nodal_matrix(layout, layout, rows, columns, values)
            matrix = matrix_sum([matrix, blocks.matrix])
        return matrix

    def solved(self, cycle: Callable[[Array], Array], force: Array) -> Array:
        """Apply a cycle that was built on a `coupled` matrix, and convert back from αψ to ψ."""
        return self._units * cycle(self._units * force) if self._joints else cycle(force)


def _carriers(unknowns: MixedSpace, names: list[str], diagonal: Array) -> Indices:
    """For each node, the balance of that μΓ which its neighbours hold least, or else −1."""
    layout, size = unknowns.balances, unknowns.grid.nodes.size
    found, best = np.full(size, -1), np.full(size, -1.0)
    for name in names:
        nodes = layout.nodes_of(name)
        rows = layout.at(name, nodes)
        shares = unknowns.lumped_mass[rows] ** 2 / diagonal[rows]
        wins = shares > best[nodes]
        found[nodes[wins]], best[nodes[wins]] = rows[wins], shares[wins]
    return found


class Shear:
    """The change Q. At each node it adds to one μΓ a multiple of μ, and of any other μΓ there.

    Attributes:
        matrix: Qᵀ times the given one times Q.
        faced: the balances of μ at the nodes that have a μΓ of their own.
    """

    def __init__(self, unknowns: MixedSpace, matrix: PETSc.Mat) -> None:
        layout, lowered = unknowns.balances, unknowns.lowered
        free = [v for v in lowered.balances if v.bulk and v.tie == "free"]
        self._own = self._other = self.faced = np.empty(0, dtype=int)
        self._factors, self.matrix = np.empty(0), matrix
        if not anywhere(unknowns.comm, any(len(layout.nodes_of(v.potential)) for v in free)):
            return
        operator, everything = Operator(matrix), np.arange(layout.size)
        diagonal = operator.diagonal()
        for family in dict.fromkeys(v.family for v in free):
            names, mu = [v.potential for v in free if v.family == family], lowered[family].potential
            carriers = _carriers(unknowns, names, diagonal)
            self.faced = np.append(self.faced, layout.at(mu, np.flatnonzero(carriers >= 0)))
            for name in (mu, *names):
                nodes, marked = layout.nodes_of(name), np.zeros(layout.size)
                own, other = carriers[nodes], layout.at(name, nodes)
                own, other = own[kept := (own >= 0) & (own != other)], other[kept]
                marked[layout.blocks[name]] = 1.0
                factors = -np.maximum(0, (operator @ marked)[own] / diagonal[own])
                self._own, self._other = np.append(self._own, own), np.append(self._other, other)
                self._factors = np.append(self._factors, factors)
        rows, columns = np.append(everything, self._own), np.append(everything, self._other)
        values = np.append(np.ones(layout.size), self._factors)
        Q = unknowns.nodal_matrix(layout, layout, rows, columns, values)
        self.matrix = matrix.ptap(Q.matrix).copy()

    def restrict(self, y: Array) -> None:
        """Multiply by Qᵀ, in place."""
        y[self._other] += self._factors * y[self._own]

    def extend(self, w: Array) -> None:
        """Multiply by Q, in place."""
        np.add.at(w, self._own, self._factors * w[self._other])


def _mobility(jacobian: Jacobian, name: str) -> Array:
    """A field's mobility, raised to just above 0 unless it is 0 everywhere."""
    m = jacobian.coefficient("dissipation", name)
    return np.maximum(m, 1e-12 * max(extent(jacobian.unknowns.comm, m)[1], 0))


def fourth_order_fields(jacobian: Jacobian) -> Mask:
    """Whether each unknown of u is in a family that has a mobility, or two potentials at a node."""
    unknowns, families = jacobian.unknowns, set()
    for field in (v for v in unknowns.lowered.balances if v.has_potential):
        is_apart = field.bulk and field.tie == "free"
        if anywhere(unknowns.comm, is_apart or _mobility(jacobian, field.name).any()):
            families.add(field.family)
    found = [unknowns.lowered[root].family in families for root in unknowns.roots]
    return unknowns.by_unknown(np.array(found, dtype=float)) > 0


def _supply(jacobian: Jacobian, field: FieldSpec) -> Array:
    """The 1/cΓ of a ψ that moves only by exchange with the bulk."""
    tau, site = jacobian.tau, jacobian.unknowns.site(field.name)
    k, m = jacobian.coefficient("stiffness", field.family), _mobility(jacobian, field.family)
    through_bulk = jacobian.unknowns.at_nodes(field.family, np.sqrt(tau * m / k), site.nodes)
    if field.tie == "tied":
        return through_bulk
    return np.fmin(through_bulk, tau * jacobian.exchange(field))


def _inertia(jacobian: Jacobian, field: FieldSpec) -> Array:
    """The share of c that a field or a sector has, without the curvature."""
    unknowns, tau, site = jacobian.unknowns, jacobian.tau, jacobian.unknowns.site(field.name)
    k = jacobian.coefficient("stiffness", field.name)
    mobility_step = tau * _mobility(jacobian, field.name)
    whole = unknowns.site(field.whole)
    shortest = (
        unknowns.grid.laplacians[unknowns.side(field.name)] / whole.weights
    )  # a wave number squared
    if field.bulk:
        shortest = unknowns.at_nodes(field.whole, shortest, site.nodes)
        if unknowns.grid.domain.dimension == 1:  # points have no waves of their own
            across = unknowns.grid.laplacians[unknowns.side(field.bulk)]
            shortest = unknowns.at_nodes(
                field.bulk, across / unknowns.site(field.bulk).weights, site.nodes
            )
        ratio = (field.alpha * field.scale) ** 2
        in_bulk = ratio * unknowns.at_nodes(
            field.bulk, jacobian.coefficient("stiffness", field.bulk), site.nodes
        )
        held = np.cbrt(in_bulk**2 / mobility_step)
        if field.compliance:  # the bulk and the coupling give way one behind the other
            held = np.fmax(
                1 / (1 / held + field.compliance / ratio), 1e-3 / (mobility_step * shortest)
            )
        waves = np.sqrt(k / mobility_step) + held
        immobile = 1e6 * in_bulk * np.sqrt(shortest)
    else:
        waves = np.where(k > 0, np.sqrt(k / mobility_step), 1e-3 / (mobility_step * shortest))
        immobile = 1e6 * k * shortest
    compliance = np.where(mobility_step > 0, 1 / waves, 0.0) + tau * np.maximum(
        jacobian.relaxation(field), 0
    )
    if field.bulk:
        supply = _supply(jacobian, field)
        compliance = np.where(compliance < _FED * supply, supply, compliance)
    return np.where(compliance > 0, 1 / compliance, immobile)


class FourthOrder:
    """One V-cycle on each of the two operators."""

    def __init__(self, jacobian: Jacobian, own: Mask, curvature: Array, options: Options) -> None:
        """`own` marks the unknowns of u that it is for."""
        self._unknowns = unknowns = jacobian.unknowns
        self._own, self._own_balances = own, own[unknowns.partner]
        self._retention = jacobian.retention(jacobian.tau)
        # Plain diffusion beside a mobility acts as this much more curvature, if w is shifted too.
        self._shift, self._inertia = np.zeros((2, len(own)))
        for field in (v for v in unknowns.lowered.balances if v.has_potential and v.tie != "zero"):
            place, weights = unknowns.places(field), unknowns.site(field.name).weights
            self._inertia[place] += weights * _inertia(jacobian, field)
            if not field.bulk:
                diffusivity = jacobian.coefficient("diffusion", field.name)
                mobility = _mobility(jacobian, field.name)
                self._shift[place] = np.where(
                    own[place] & (mobility > 0), diffusivity / mobility, 0
                )
                self._inertia[place] += weights * self._shift[place]
        self._has_shift = bool(self._shift.any())
        self._stiffness = sum(
            (A.diagonal() for A, _ in jacobian.sparse("stiffness")), 0 * curvature
        )
        self._limit_inertia(jacobian)
        if jacobian.held:  # a field meets no inertia where a reservoir has replaced its balance
            rows = jacobian.held.rows[jacobian.held.rows >= unknowns.y.start] - unknowns.y.start
            places = unknowns.partner[rows]
            self._inertia[places] = np.minimum(self._inertia[places], self._stiffness[places] / 100)
        free = jacobian.free(own)
        self._C = np.where(free, curvature + self._inertia, np.inf)
        self._nodal = NodalStiffness(unknowns, self._C)
        first = self._nodal.coupled(jacobian.stiffness_with(np.where(free, self._C, 0)).matrix)
        self._first = Cycle(first, free, "phi_", options)
        self._shear = Shear(unknowns, self._second_operator(jacobian))
        kept = jacobian.free(self._own_balances, unknowns.y.start)
        self._second = Cycle(self._shear.matrix, kept, "mu_", options)

    def _limit_inertia(self, jacobian: Jacobian) -> None:
        """Limit c where φ exchanges with a separate ψ, which meets no inertia at any step."""
        unknowns = self._unknowns
        for field in (v for v in unknowns.lowered.balances if v.compliance):
            nodes, weights, _ = unknowns.site(field.name)
            at = unknowns.fields.at(field.family, nodes)
            most = self._stiffness[at] + weights / field.compliance
            exchanges = field.tie == "tied" or jacobian.exchange(field) > 0
            self._inertia[at] = np.minimum(self._inertia[at], np.where(exchanges, most, np.inf))

    def _second_operator(self, jacobian: Jacobian) -> PETSc.Mat:
        unknowns, layout = self._unknowns, self._unknowns.balances
        rows, columns, values = unknowns.pairs()
        B = sparse.csr_array((values, (rows, columns)), (layout.size, unknowns.fields.size))
        loss = np.maximum(jacobian.own_nodal("dissipation"), 0) - jacobian.row_sums("dissipation")
        local = self._nodal.behind((sparse.diags_array(self._retention) @ B).tocsr()) @ B.T
        local = (local + sparse.diags_array(jacobian.tau * loss[unknowns.y])).tocoo()
        nodal = unknowns.nodal_matrix(layout, layout, local.row, local.col, local.data)
        D = matrix_sum([operator.matrix for operator, _ in jacobian.sparse("dissipation")])
        return matrix_sum([scaled(D, np.full(layout.size, jacobian.tau)), nodal.matrix])

    def marks(self, jacobian: Jacobian, curvature: Array) -> Array:
        return np.where(self._own, curvature + self._inertia, 1.0)

    def set_sensitivities(self, sensitivities: Array) -> None:
        """Set the change of each entry of x that corresponds to a unit change of its field.

        For a potential that is about c.

        On an obstacle or beside a singularity, c is huge and the field hardly moves. There it is
        the force that matters, so the field's unit shrinks and the potential's stays.
        """
        unknowns, own, balances = self._unknowns, self._own, self._own_balances
        usual = np.where(self._stiffness > 0, 10 * (self._stiffness + self._inertia), np.inf)
        C = np.minimum(self._C, usual)
        potentials = self._nodal.felt(C)[unknowns.partner] / np.abs(unknowns.lumped_mass)
        # Where μΓ takes the wall's share of c, μ is as sensitive as it is in the bulk.
        faced = self._shear.faced
        for block in unknowns.balances.blocks.values():
            at_wall = faced[(block.start <= faced) & (faced < block.stop)]
            inner = np.delete(potentials[block], at_wall - block.start)
            amount, count = summed(unknowns.comm, [inner.sum(), len(inner)])
            potentials[at_wall] = amount / count if count else potentials[at_wall]
        sensitivities[unknowns.u][own] = np.where(np.isfinite(self._C), C / self._C, 1.0)[own]
        sensitivities[unknowns.y][balances] = potentials[balances]

    def add_solution(self, jacobian: Jacobian, force: Array, balance: Array, x: Array) -> None:
        unknowns = self._unknowns
        d = self._nodal.solved(self._first, force)
        y = -balance - self._retention * (unknowns.B @ d)
        self._shear.restrict(y)
        w = self._second(y)
        self._shear.extend(w)
        d += self._nodal.divided(w @ unknowns.B)
        x[unknowns.u] += d
        x[unknowns.y] += w - (self._shift * d)[unknowns.partner] if self._has_shift else w
