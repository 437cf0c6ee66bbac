"""A block preconditioner that costs about one V-cycle for each unknown function.

A field that flows down the gradient of its potential obeys an equation of fourth order. With a
diagonal C that stands for both the energy's curvature s and the inertia of the flow,

    c = s + √(k/τm)      cΓ = sΓ + √(kΓ/τmΓ) + (k²/τmΓ)^⅓      C = c M + cΓ MΓ,

its block matrix is close to a product of the two elliptic operators A + C and τD + B C⁻¹Bᵀ.

Any other field obeys an equation of second order, once its potential is eliminated. That operator
joins the second of the two, together with the reactions by which such fields damp each other.
"""

import math

import numpy as np
from petsc4py import PETSc

from .._arrays import Array, Indices, compact, listed
from .._equations.statement import Variable
from .._parallel import anywhere, extent, summed
from .._space.operators import Operator, global_range, matrix_sum, wrap
from .jacobian import Jacobian, Role
from .multigrid import Cycle
from .options import Options
from .unknowns import side_of

_DRIFT = 2.0  # the factor by which τ may change before the cycles are built again
_CHANGE = 3.0  # the same for any coefficient


def _mobility(jacobian: Jacobian, name: str) -> Array:
    """It is kept above 0, unless it is 0 everywhere."""
    m = jacobian.coefficient("dissipation", name)
    return np.maximum(m, 1e-12 * max(extent(jacobian.unknowns.comm, m)[1], 0))


def _inertia(jacobian: Jacobian, field: Variable) -> Array:
    """One field's share of C, without the curvature, per volume or area."""
    unknowns, tau, site = jacobian.unknowns, jacobian.tau, jacobian.unknowns.site(field.name)
    k, flow = jacobian.coefficient("stiffness", field.name), tau * _mobility(jacobian, field.name)
    shortest = unknowns.grid.laplacians[side_of(field.on)] / site.weights
    if field.trace_of:
        epsilon = jacobian.coefficient("stiffness", field.trace_of)[site.nodes]
        waves, stiffness = (
            np.sqrt(k / flow) + np.cbrt(epsilon**2 / flow),
            epsilon * np.sqrt(shortest),
        )
    else:
        waves, stiffness = (
            np.where(k > 0, np.sqrt(k / flow), 1e-3 / (flow * shortest)),
            k * shortest,
        )
    yields = np.where(flow > 0, 1 / waves, 0.0)
    if field.tie == "free":
        loss = jacobian.own_nodal("dissipation")[unknowns.at(field.potential, site)]
        yields += tau * np.maximum(loss, 0) / (site.weights * field.weight**2)
    return np.where(yields > 0, 1 / yields, 1e6 * stiffness)  # a wall that cannot move


def _diagonal_plus(
    matrices: list[PETSc.Mat], diagonal: Array, jacobian: Jacobian, rows: bool
) -> PETSc.Mat:
    layout = jacobian.unknowns.balances if rows else jacobian.unknowns.fields
    own = jacobian.unknowns.nodal_matrix(
        layout, layout, slice(None), np.arange(layout.size), diagonal
    )
    return matrix_sum([*matrices, own.matrix])


def _scaled(matrix: PETSc.Mat, left: Array, right: Array | None = None) -> PETSc.Mat:
    comm = matrix.comm
    matrix.diagonalScale(wrap(left * 1.0, comm), None if right is None else wrap(right * 1.0, comm))
    return matrix


class Preconditioner:
    """An approximate inverse of one Jacobian, which also serves those that are near it."""

    def __init__(self, jacobian: Jacobian, curvature: Array, options: Options) -> None:
        self._unknowns = unknowns = jacobian.unknowns
        self._tau, b, partner = jacobian.tau, unknowns.pairing, unknowns.partner
        self._is_fourth = np.zeros(unknowns.fields.size, dtype=bool)
        # Plain diffusion beside a mobility acts as this much more curvature, if w is shifted too.
        self._shift, self._inertia = np.zeros((2, unknowns.fields.size))
        with np.errstate(all="ignore"):
            for field in unknowns.variables:
                self._add_field(jacobian, field)
        self._C = np.where(self._is_fourth, curvature + self._inertia, 1.0)
        self._is_flux = self._is_fourth[partner]  # of each balance: its unknown is w, and not d
        self._marks = self._marks_of(jacobian, curvature)
        self._loss = jacobian.tau * np.maximum(jacobian.own_nodal("dissipation")[unknowns.y], 0) / b
        self._retention = (
            1 + jacobian.tau * np.maximum(jacobian.own_nodal("diffusion")[unknowns.y], 0) / b
        )
        self._has_fourth = anywhere(unknowns.comm, self._is_fourth.any())
        self._has_second = anywhere(unknowns.comm, not self._is_fourth.all())
        self._has_shift = anywhere(unknowns.comm, self._shift.any())
        self._fourth = compact(np.flatnonzero(self._is_fourth))
        self._rows, self._columns = np.ones((2, len(b)))  # they scale the second operator

        stiffness = [operator.matrix for operator, _ in jacobian.sparse("stiffness")]
        own = jacobian.row_sums("stiffness")[unknowns.u]
        parts = []
        if self._has_fourth:
            first = _diagonal_plus(stiffness, self._C - own, jacobian, False)
            if self._has_second:
                numbers = global_range(unknowns.comm, len(own))[self._fourth].astype(PETSc.IntType)
                kept = PETSc.IS().createGeneral(numbers, comm=unknowns.comm)
                first = first.createSubMatrix(kept, kept)
            self._first = Cycle(first, "phi_", options)
            parts.append(self._of_potentials(jacobian))
        if self._has_second:
            bend = np.maximum(jacobian.curvature, 0)
            parts.append(
                self._of_fields(jacobian, _diagonal_plus(stiffness, bend - own, jacobian, False))
            )
        self._second = Cycle(
            self._sheared(matrix_sum(parts) if parts[1:] else parts[0]), "mu_", options
        )

        self._find_worth(jacobian, sum((A.getDiagonal().array for A in stiffness), 0 * own))

    def _find_worth(self, jacobian: Jacobian, stiffness: Array) -> None:
        """What each unknown is worth: a change of w by c moves its field by about 1.

        On an obstacle or beside a singularity, c is huge and the field hardly moves. There it is
        the force that matters, so the field's unit shrinks and the potential's stays.
        """
        unknowns, partner = self._unknowns, self._unknowns.partner
        resistance = np.where(self._is_fourth, self._C, stiffness + np.abs(jacobian.curvature))
        usual = np.where(stiffness > 0, 10 * (stiffness + self._inertia), np.inf)
        self._softness = np.minimum(
            1, np.divide(usual, resistance, out=np.ones(len(usual)), where=resistance > 0)
        )
        self._worth = (resistance * self._softness)[partner] / unknowns.pairing
        if anywhere(unknowns.comm, len(self._bulk)):  # μΓ takes the wall's share of c from μ
            for name in {v.trace_of for v in unknowns.variables if v.trace_of and v.tie == "free"}:
                own = self._worth[unknowns.balances[unknowns.statement[name].potential]]
                inner = np.delete(own, unknowns.grid.nodes.on_wall)
                amount, count = summed(unknowns.comm, [inner.sum(), len(inner)])
                own[unknowns.grid.nodes.on_wall] = (
                    amount / count if count else own[unknowns.grid.nodes.on_wall]
                )
        self._worth[self._worth == 0] = (
            1e100  # no field moves this potential, so it follows exactly
        )

    def _add_field(self, jacobian: Jacobian, field: Variable) -> None:
        unknowns, root = self._unknowns, self._unknowns.root_of[field.name]
        flows = field.has_potential and anywhere(unknowns.comm, _mobility(jacobian, root).any())
        if flows and field.tie != "zero":
            place, weights = unknowns.fields[field.name], unknowns.site(field.name).weights
            self._is_fourth[place] = True
            self._inertia[place] += weights * _inertia(jacobian, field)
            if not field.trace_of:
                diffusivity = jacobian.coefficient("diffusion", field.name)
                self._shift[place] = diffusivity / _mobility(jacobian, field.name)
                self._inertia[place] += weights * self._shift[place]

    def _of_potentials(self, jacobian: Jacobian) -> PETSc.Mat:
        """τD + B C⁻¹Bᵀ."""
        unknowns, layout, is_flux = self._unknowns, self._unknowns.balances, self._is_flux
        b, partner = unknowns.pairing, unknowns.partner
        wall, bulk = self._traces()
        left = is_flux * self._retention * b / self._C[partner]
        nodal = self._loss * b - jacobian.tau * jacobian.row_sums("dissipation")[unknowns.y]
        everything = np.arange(len(b))
        coupling = unknowns.nodal_matrix(
            layout,
            layout,
            np.concatenate([everything, wall, bulk]),
            np.concatenate([everything, bulk, wall]),
            np.concatenate(
                [left * b + is_flux * nodal, left[wall] * b[bulk], left[bulk] * b[wall]]
            ),
        )
        D = matrix_sum([operator.matrix for operator, _ in jacobian.sparse("dissipation")])
        _scaled(D, jacobian.tau * is_flux).axpy(
            1.0, coupling.matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        )
        return D

    def _traces(self) -> tuple[Indices, Indices]:
        """The balances of traces that have their own, and those of the bulk at the same nodes."""
        unknowns, empty = self._unknowns, np.empty(0, dtype=int)
        wall, at = unknowns.grid.nodes.on_wall, unknowns.balances.at
        pairs = [
            (at(v.potential, wall), at(unknowns.statement[v.trace_of].potential, wall))
            for v in unknowns.variables
            if v.trace_of and v.tie == "free"
        ]
        own, bulk = map(np.concatenate, zip((empty, empty), *pairs, strict=True))
        return own, bulk

    def _of_fields(self, jacobian: Jacobian, stiffness: PETSc.Mat) -> PETSc.Mat:
        """B + τ (diffusion + damping + relaxation × stiffness), for the fields of second order."""
        unknowns, layout, is_own = self._unknowns, self._unknowns.balances, ~self._is_flux
        (rows,) = np.nonzero(is_own)
        select = unknowns.nodal_matrix(
            unknowns.fields, layout, unknowns.partner[rows], rows, 1.0
        ).matrix
        matrices = [_scaled(stiffness.ptap(select).copy(), self._loss)]
        for operator, _ in jacobian.sparse("diffusion"):
            matrices.append(_scaled(operator.matrix.matMult(select).copy(), jacobian.tau * is_own))
        nodal = (
            self._retention * unknowns.pairing
            - jacobian.tau * jacobian.row_sums("diffusion")[unknowns.y]
        )
        matrices += self._exchanges(jacobian)
        matrix = _diagonal_plus(matrices, is_own * nodal, jacobian, True)
        return _scaled(matrix, self._rows, self._columns)

    def _exchanges(self, jacobian: Jacobian) -> list[PETSc.Mat]:
        """The couplings of a reaction that tends to an equilibrium, as a quick binding does.

        Multigrid needs them to see the slow mode, in which the fields move together. It also needs
        that mode to be constant and the matrix nearly symmetric, so this scales the fields.
        """
        unknowns, layout, first = self._unknowns, self._unknowns.balances, self._unknowns.y.start
        count, number = len(unknowns.roots), unknowns.roots.index
        damping = (self._retention - 1) * unknowns.pairing / jacobian.tau
        entries: dict[tuple[str, str], Array] = {}
        for block in jacobian.nodal("diffusion"):
            if (pair := (unknowns.root_of[block.row_block], block.column_block))[0] != pair[1]:
                nodes = layout.node_of[listed(block.rows) - first]
                entries.setdefault(pair, np.zeros(unknowns.grid.nodes.size))[nodes] += block.values
        matrices, equations = [], []
        for (i, j), values in entries.items():
            back = entries.get((j, i), 0 * values)
            (nodes,) = np.nonzero(values * back > 0)
            rows, columns = (layout.at(unknowns.statement[name].equation, nodes) for name in (i, j))
            share = np.sqrt(
                np.minimum(damping[rows] * damping[columns] / (values * back)[nodes], 1)
            )
            share *= ~(self._is_flux[rows] | self._is_flux[columns])
            terms = np.abs([values[nodes], back[nodes], damping[rows], damping[columns]]) @ share
            ij, ji, ii, jj = summed(unknowns.comm, terms)
            if min(ij, ji, ii, jj) > 0:
                coupling = jacobian.tau * share * values[nodes]
                matrices.append(
                    unknowns.nodal_matrix(layout, layout, rows, columns, coupling).matrix
                )
                column_ratio = (math.log(ii / ij) + math.log(ji / jj)) / 2
                difference = np.eye(count)[number(j)] - np.eye(count)[number(i)]
                equations.append((difference, (column_ratio, column_ratio + math.log(ij / ji))))
        if equations:
            differences, logarithms = map(np.array, zip(*equations, strict=True))
            columns, rows = np.exp(np.linalg.lstsq(differences, logarithms, rcond=None)[0]).T
            self._columns, self._rows = (
                unknowns.by_unknown(s)[unknowns.partner] for s in (columns, rows)
            )
        return matrices

    def _sheared(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Multigrid cannot bear the positive coupling of μ and μΓ at a node, so Q takes it out."""
        unknowns, layout = self._unknowns, self._unknowns.balances
        self._wall, self._bulk = wall, bulk = self._traces()
        self._shear = np.zeros(len(wall))
        if not anywhere(unknowns.comm, len(wall)):
            return matrix
        operator, marked = Operator(matrix), np.zeros(layout.size)
        marked[bulk] = 1.0
        self._shear = -np.maximum(0, (operator @ marked)[wall] / operator.diagonal()[wall])
        everything = np.arange(layout.size)
        entries = np.concatenate([np.ones(layout.size), self._shear])
        Q = unknowns.nodal_matrix(
            layout,
            layout,
            np.concatenate([everything, wall]),
            np.concatenate([everything, bulk]),
            entries,
        )
        return matrix.ptap(Q.matrix).copy()

    def _marks_of(self, jacobian: Jacobian, curvature: Array) -> list[Array]:
        """Positive arrays that change as the operators should."""
        unknowns = self._unknowns
        marks = [(curvature + self._inertia)[self._is_fourth]]
        if not jacobian.is_symmetric or not self._is_fourth.all():
            bend = np.maximum(jacobian.curvature, 0)[unknowns.partner] / unknowns.pairing
            nodal = (
                jacobian.own_nodal("diffusion")[unknowns.y]
                + bend * jacobian.own_nodal("dissipation")[unknowns.y]
            )
            marks.append(unknowns.pairing + self._tau * np.maximum(nodal, 0))
        roles: tuple[Role, ...] = ("stiffness", "dissipation", "diffusion")
        for role in roles:
            for _, hints in jacobian.sparse(role):
                marks += hints.marks
        return marks

    def suits(self, jacobian: Jacobian, curvature: Array) -> bool:
        if not 1 / _DRIFT <= jacobian.tau / self._tau <= _DRIFT:
            return False
        pairs = zip(self._marks_of(jacobian, curvature), self._marks, strict=True)
        moved = any(
            new is not old and ((new > _CHANGE * old) | (old > _CHANGE * new)).any()
            for new, old in pairs
        )
        return not anywhere(self._unknowns.comm, moved)

    def scale(self, units: Array) -> Array:
        """The size of each entry of x that is worth one unit of its field."""
        unknowns, own = self._unknowns, self._unknowns.by_unknown(units)
        result = np.empty(unknowns.size)
        result[unknowns.y] = self._worth * own[unknowns.partner]
        result[unknowns.u] = own * self._softness
        return result

    def __call__(self, jacobian: Jacobian, right: Array) -> Array:
        unknowns, fourth = self._unknowns, self._fourth
        force, x = np.zeros(unknowns.fields.size), np.zeros(unknowns.size)
        force[: unknowns.y.start] = right[: unknowns.y.start]
        d = x[unknowns.u]
        if self._has_fourth:
            d[fourth] = self._first(force[fourth])
        y = -right[unknowns.y] - self._retention * (unknowns.B @ d)
        if self._has_second:
            y = self._rows * (y + ~self._is_flux * self._loss * force[unknowns.partner])
        y[self._bulk] += self._shear * y[self._wall]
        y = self._second(y)
        y[self._wall] += self._shear * y[self._bulk]

        w = y * self._is_flux if self._has_second else y
        d += (w @ unknowns.B) / self._C
        if self._has_shift:
            w -= (self._shift * d)[unknowns.partner]
        if self._has_second:
            (rows,) = np.nonzero(~self._is_flux)
            d[unknowns.partner[rows]] = (self._columns * y)[rows]
            pull = jacobian.action(x, "stiffness")[unknowns.u] - force
            w[rows] = pull[unknowns.partner[rows]] / unknowns.pairing[rows]
        x[unknowns.w] = w[unknowns.w.start - unknowns.y.start :]
        return x
