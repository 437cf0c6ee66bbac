"""Block elimination and multigrid, for fields that diffuse, relax or react with no mobility.

With a relaxation L, their potentials can be eliminated node by node. What is left for the fields is

    C + τ (diffusion + damping by reactions + L × stiffness)
"""

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, Mask, compact, listed
from .._base.parallel import summed
from .._fem.operators import Operator, matrix_sum, scaled
from .._problem.jacobian import Jacobian
from .linear import Options
from .multigrid import Cycle


def _couplings(jacobian: Jacobian) -> dict[tuple[str, str], Array]:
    """For each pair of fields, how much the second adds to the loss of the first at each node."""
    unknowns, found = jacobian.unknowns, dict[tuple[str, str], Array]()
    for block in jacobian.nodal("diffusion"):
        pair = unknowns.root_of[block.row_block], block.column_block
        if pair[0] != pair[1]:
            nodes = unknowns.balances.node_of[listed(block.rows) - unknowns.y.start]
            found.setdefault(pair, np.zeros(unknowns.grid.nodes.size))[nodes] += block.values
    return found


def _exchanges(jacobian: Jacobian, own: Mask) -> tuple[list[PETSc.Mat], Array]:
    """The couplings of reactions that tend to an equilibrium, as a quick binding does.

    Multigrid needs them to see the slow mode, in which the fields move together. It also needs that
    mode to be constant and the matrix nearly symmetric. So this returns, beside the couplings, a
    factor for each field's columns and one for its rows.
    """
    unknowns, layout, couplings = jacobian.unknowns, jacobian.unknowns.fields, _couplings(jacobian)
    damping = np.zeros(layout.size)
    damping[unknowns.partner] = np.maximum(jacobian.own_nodal("diffusion")[unknowns.y], 0)
    unit = dict(zip(unknowns.roots, np.eye(len(unknowns.roots)), strict=True))
    matrices, differences, logarithms = [], [np.zeros(len(unit))], [np.zeros(2)]
    for (i, j), forth in couplings.items():
        back = couplings.get((j, i), 0 * forth)
        (nodes,) = np.nonzero(forth * back > 0)
        rows, columns = layout.at(i, nodes), layout.at(j, nodes)
        # A pair may not outweigh the damping of its fields, or the matrix could be indefinite.
        share = np.sqrt(np.minimum(damping[rows] * damping[columns] / (forth * back)[nodes], 1))
        share *= own[rows] & own[columns]
        entries = np.abs([forth[nodes], back[nodes], damping[rows], damping[columns]])
        ij, ji, ii, jj = totals = summed(unknowns.comm, entries @ share)
        if totals.min() > 0:
            values = jacobian.tau * share * forth[nodes]
            matrices.append(unknowns.nodal_matrix(layout, layout, rows, columns, values).matrix)
            of_columns = (np.log(ii / ij) + np.log(ji / jj)) / 2
            differences.append(unit[j] - unit[i])
            logarithms.append(np.array([of_columns, of_columns + np.log(ij / ji)]))
    return matrices, np.exp(np.linalg.lstsq(np.array(differences), np.array(logarithms))[0].T)


class SecondOrder:
    """One V-cycle on all those fields together."""

    def __init__(self, jacobian: Jacobian, own: Mask, options: Options) -> None:
        """`own` marks the unknowns of u that it is for."""
        self._unknowns = unknowns = jacobian.unknowns
        self._tau = jacobian.tau
        (balances,) = np.nonzero(own[unknowns.partner])
        fields = unknowns.partner[balances]
        self._balances, self._fields = compact(balances), compact(fields)
        has_potential = fields < unknowns.y.start
        self._potentials = compact(balances[has_potential])  # among the balances
        self._driven = compact(fields[has_potential])  # the fields of those potentials
        self._relaxation = self._in_fields(self._relaxation_of(jacobian))
        # The energy of a field with no rate may be at a maximum, and its rows then change sign.
        is_concave = jacobian.stiffness_with(0 * jacobian.curvature).diagonal() < 0
        curvature = np.where(is_concave, np.minimum(jacobian.curvature, 0), jacobian.resistance())
        stiffness = jacobian.stiffness_with(curvature)
        self._resistance = np.abs(stiffness.diagonal())
        select = unknowns.nodal_matrix(
            unknowns.fields, unknowns.balances, fields, balances, self._tau
        )
        nodal = jacobian.retention(self._tau) * unknowns.lumped_mass
        nodal -= self._tau * jacobian.row_sums("diffusion")[unknowns.y]
        exchanges, factors = _exchanges(jacobian, own)
        self._columns, self._rows = map(unknowns.by_unknown, factors)
        matrices = [
            scaled(stiffness.matrix, self._relaxation),
            unknowns.diagonal_matrix(unknowns.fields, self._in_fields(nodal)).matrix,
            *(select.matrix.matMult(K.matrix) for K, _ in jacobian.sparse("diffusion")),
            *exchanges,
        ]
        matrix = matrix_sum(matrices)
        self._rows = np.where(Operator(matrix).diagonal() < 0, -self._rows, self._rows)
        matrix, kept = scaled(matrix, self._rows, self._columns), jacobian.free(own)
        self._cycle = Cycle(matrix, kept, "mu_", options)

    def _in_fields(self, by_balance: Array) -> Array:
        result = np.zeros(self._unknowns.fields.size)
        result[self._fields] = by_balance[self._balances]
        return result

    def _relaxation_of(self, jacobian: Jacobian) -> Array:
        """The step τ times the relaxation L, for each balance."""
        loss = np.maximum(jacobian.own_nodal("dissipation")[self._unknowns.y], 0)
        return self._tau * loss / self._unknowns.lumped_mass

    def marks(self, jacobian: Jacobian, curvature: Array) -> Array:
        relaxation = self._relaxation_of(jacobian)[self._balances]
        bend = jacobian.resistance()[self._fields]
        return self._unknowns.lumped_mass[self._balances] + relaxation * bend

    def set_sensitivities(self, sensitivities: Array) -> None:
        """Set, for each potential, the change that a unit change of its field makes in it."""
        sizes = self._resistance[self._driven] / self._unknowns.lumped_mass[self._potentials]
        # One that its own field does not move follows from the others, and need not be measured.
        sensitivities[self._unknowns.y][self._potentials] = np.where(sizes > 0, sizes, 1e100)

    def add_solution(self, jacobian: Jacobian, force: Array, balance: Array, x: Array) -> None:
        unknowns, driven, potentials = self._unknowns, self._driven, self._potentials
        right = self._relaxation * force - self._in_fields(balance)
        if jacobian.held and jacobian.held.balance:
            jacobian.held.balance(whole := np.concatenate([right, 0 * x[unknowns.w]]))
            right = whole[unknowns.u]
        x[unknowns.u] += self._columns * self._cycle(self._rows * right)
        if any(field.has_potential for field in unknowns.variables):
            pull = jacobian.action(x, "stiffness")[driven] - force[driven]
            if jacobian.mass.blocks:
                pull += jacobian.action(x, "viscosity")[driven] / jacobian.tau
            w = pull / unknowns.lumped_mass[potentials]
            if jacobian.held:  # where the potential's definition is dropped, its balance gives it
                losses = self._relaxation[driven] * unknowns.lumped_mass[potentials]
                is_dropped = np.isin(listed(driven), jacobian.held.rows)
                w = np.where(
                    is_dropped, -balance[potentials] / np.where(losses > 0, losses, np.inf), w
                )
            x[unknowns.y][potentials] = w
