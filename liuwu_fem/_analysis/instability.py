"""Linear stability analysis, which finds instabilities that are still too small to see.

A stable method with a long step damps a growing mode, and no error estimate notices while the mode
is small. So the linearised problem is searched for such modes: by inverse iteration if a linear
solver is at hand, and else by Chebyshev filtering.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, listed
from .._base.errors import SolveFailure
from .._base.memory import Memory
from .._base.parallel import largest, summed
from .._fem.layout import BULK, WALL
from .._model import kinds
from .._model.features import has_waves
from .._model.lowered import FieldSpec
from .._problem.audit import stiffness_of
from .._problem.jacobian import Jacobian, Role, Sparse
from .._problem.problem import Problem
from .._solvers.linear import Accuracy, LinearSolver
from .spectrum import Linearised, OperatingPoint, SpectralRadius, probe

_K_AND_M: tuple[Role, Role] = ("stiffness", "dissipation")
_ITERATIONS, _ARNOLDI_ITERATIONS = 6, 12  # at each shift: a rough rate is enough to limit a step
_CONFIRMATIONS = 3  # further searches, of which two in a row must agree
_RUNG = 6.0  # inverse iteration at a shift τ finds rates down to about 1 / (_RUNG τ)
_MOVED = 0.15  # the change of the Jacobian's nodal part after which an earlier look is out of date
_BELOW = 0.8  # of a mode's time, as a shift: the matrix would be singular at that time itself
_AHEAD = 2.0  # how far beyond the present step a search for growth looks
_LIFETIME = 12.0  # e-foldings, after which a mode that was found may be gone


def _greatest(jacobian: Jacobian, values: Array) -> float:
    return float(largest(jacobian.unknowns.comm, values.max(initial=0))[0])


def _agility(jacobian: Jacobian) -> dict[str, float]:
    """By field, the square root of the rate at which a unit of its potential moves a node."""
    unknowns = jacobian.unknowns
    found = dict.fromkeys(unknowns.roots, 0.0)
    for field in unknowns.variables:
        if field.has_potential and not field.trace_of:
            site, side = unknowns.site(field.name), unknowns.side(field.name)
            along = jacobian.coefficient("dissipation", field.name) * unknowns.grid.laplacians[side]
            rates = along / site.weights + jacobian.relaxation(field)
            found[field.name] = _greatest(jacobian, rates) ** 0.5
    return found


def _concavities(jacobian: Jacobian) -> list[Array]:
    """For each side, the most by which the energy can be concave at each unknown of u.

    This is Gershgorin's bound, with each field weighted by how readily it moves.
    """
    unknowns, blocks = jacobian.unknowns, jacobian.nodal("stiffness")
    found = [-jacobian.row_sums("stiffness")[unknowns.u], np.zeros(unknowns.fields.size)]
    agility = _agility(jacobian) if any(b.row_block != b.column_block for b in blocks) else {}
    for block in blocks:
        is_wall = block.side == WALL and unknowns.lowered[block.row_block].on == "bulk"
        if block.row_block == block.column_block:
            found[is_wall][block.rows] -= block.values
        elif own := agility[block.row_block]:
            found[is_wall][block.rows] += np.abs(block.values) * agility[block.column_block] / own
    return found


def _relaxation(jacobian: Jacobian, field: FieldSpec) -> float:
    return _greatest(jacobian, jacobian.relaxation(field))


def _own_waves(jacobian: Jacobian, field: FieldSpec, concavities: list[Array]) -> float:
    """The growth rate of waves on a uniform state that is as unstable as the field's worst node."""
    unknowns, site = jacobian.unknowns, jacobian.unknowns.site(field.name)
    own, wall = (side[unknowns.fields[field.name]] / site.weights for side in concavities)
    k, m = (jacobian.greatest(role, field.name) for role in _K_AND_M)
    shortest = 2 * _greatest(
        jacobian, unknowns.grid.laplacians[unknowns.side(field.name)] / site.weights
    )
    c = _greatest(jacobian, own)
    traces = [v for v in unknowns.lowered.balances if v.trace_of == field.name]
    if not traces or any(v.tie == "zero" for v in traces):
        # The wall has no inertia, so its concavity acts on a layer of the bulk, if only one cell.
        layer = _greatest(jacobian, wall)
        c = max(c, min(layer, layer**2 / (k * shortest)) if k else layer)
    return m * (c * c / (4 * k) if k else c * shortest) + _relaxation(jacobian, field) * c


def _trace_waves(jacobian: Jacobian, field: FieldSpec, concavities: list[Array]) -> float:
    """The growth rate of waves along the wall.

    The bulk's gradient energy holds them back, and the bulk's flow feeds them.
    """
    unknowns, site, root = jacobian.unknowns, jacobian.unknowns.site(field.name), field.family
    whole = unknowns.site(field.whole)
    bends = concavities[WALL if field.trace_of else BULK][unknowns.places(field)]
    c = _greatest(jacobian, bends / whole.weights[np.searchsorted(whole.nodes, site.nodes)])
    k, m = (jacobian.greatest(role, field.name) for role in _K_AND_M)
    epsilon = jacobian.greatest("stiffness", root)
    mobility = jacobian.greatest("dissipation", root)
    if field.trace_of and epsilon:
        waves = min(c * c / (4 * k) if k else np.inf, 4 * c**3 / (27 * epsilon**2))
        supply = mobility * c * c / (4 * epsilon)
    else:  # only the mesh is certain to limit how short they are
        across = unknowns.grid.laplacians[unknowns.side(root)] / unknowns.site(root).weights
        shortest = 2 * _greatest(jacobian, unknowns.at_nodes(root, across, site.nodes))
        waves = c * c / (4 * k) if k else c * shortest
        supply = mobility * c * shortest**0.5
    if field.tie == "free":
        supply = min(supply, c * _greatest(jacobian, jacobian.exchange(field)))
    supply /= (field.weight * field.scale) ** 2
    return max(m * waves, supply) + _relaxation(jacobian, field) * c


def _reaction(jacobian: Jacobian) -> float:
    """The Perron root of the largest rates at which each field feeds each other one."""
    unknowns, number = jacobian.unknowns, jacobian.unknowns.roots.index
    count, first = len(unknowns.roots), unknowns.y.start
    feeds, pulls, bends = np.zeros((3, count, count))
    own = -jacobian.own_nodal("diffusion")[unknowns.y] / unknowns.lumped_mass
    for name, rows in unknowns.balances.blocks.items():
        i = number(unknowns.root_of[name])
        feeds[i, i] = max(feeds[i, i], own[rows].max(initial=0))
    for block in jacobian.nodal("stiffness", "diffusion", "dissipation"):
        i, j = (number(unknowns.root_of[name]) for name in (block.row_block, block.column_block))
        at = listed(block.rows)
        weights = (
            unknowns.mass[at] if block.role == "stiffness" else unknowns.lumped_mass[at - first]
        )
        if block.role == "stiffness":
            bends[i, j] += np.abs(block.values / weights).max(initial=0)
        elif block.role == "dissipation":
            sizes = -block.values if i == j else np.abs(block.values)
            pulls[i, j] += (sizes / weights).max(initial=0)
        elif i != j:
            feeds[i, j] += np.abs(block.values / weights).max(initial=0)
    for matrix in jacobian.blocks:
        if isinstance(matrix, Sparse) and matrix.structure is None and matrix.role == "diffusion":
            absolute = matrix.operator.absolute()
            for j, ones in enumerate(np.eye(count)):
                rates = absolute @ unknowns.by_unknown(ones) / unknowns.lumped_mass
                for name, rows in unknowns.balances.blocks.items():
                    feeds[number(unknowns.root_of[name]), j] += rates[rows].max(initial=0)
    feeds, pulls, bends = largest(unknowns.comm, [feeds, pulls, bends])
    return float(np.linalg.eigvals(feeds + pulls @ bends).real.max())


def fastest_growth(jacobian: Jacobian) -> float:
    unknowns, concavities = jacobian.unknowns, _concavities(jacobian)
    rates = [
        (_trace_waves if field.bulk else _own_waves)(jacobian, field, concavities)
        for field in unknowns.lowered.balances
        if field.has_potential
        and field.tie != "zero"
        and unknowns.grid.sizes[unknowns.side(field.name)]
        and field.has_rate
    ]
    bound = max(rates, default=0.0) + (0.0 if jacobian.is_symmetric else _reaction(jacobian))
    if unknowns.C is unknowns.B and not jacobian.mass.blocks:
        return bound
    shares = unknowns.storage / unknowns.lumped_mass
    least = -largest(unknowns.comm, -shares[shares > 0].min(initial=1.0))[0]
    return max(bound / least, stiffness_of(jacobian) if _has_loop(jacobian) else 0.0)


def _has_loop(jacobian: Jacobian) -> bool:
    """Whether a field that has no rate follows one that has, and so may act back on it."""
    unknowns = jacobian.unknowns
    if (moves := 1.0 * unknowns.has_rate).all():
        return False
    x = np.concatenate([unknowns.by_unknown(moves), np.ones(unknowns.size - unknowns.u.stop)])
    sizes = jacobian.sizes(x, "dissipation", "diffusion")[unknowns.y]
    return _greatest(jacobian, sizes * (unknowns.by_unknown(moves)[unknowns.partner] == 0)) > 0


@dataclass(frozen=True)
class Growth(Memory):
    """What is known of growing modes. They belong to the equations, and not to the mesh."""

    bound: float = 0.0  # no mode grows more quickly than this
    cleared: float = 0.0  # no mode grows e-fold within this time
    expires: float = 0.0  # until this time, one does in just that

    def on_new_mesh(self) -> "Growth":
        return self

    def for_new_coefficients(self) -> "Growth":
        return Growth()


def _gradient_flow_rate(
    problem: Problem, solver: LinearSolver, jacobian: Jacobian, units: Array, noise: Array
) -> float:
    """A lower bound on the largest rate of growth, so that an alarm is never false.

    The rates are real: they are the stationary values of −vᵀE″v / yᵀD y, where B v = −D y.
    """
    unknowns, first = problem.unknowns, problem.unknowns.y.start
    force, rate = noise * unknowns.mass / unknowns.by_unknown(units), -math.inf
    for _ in range(_ITERATIONS):
        right = np.zeros(unknowns.size)
        right[:first] = force[:first]
        x = solver.solve(jacobian, right, Accuracy(units, reduction=0.01))
        v, y = x[unknowns.u], x[unknowns.y]
        problem.conservation.centre(y)
        terms = [
            v @ jacobian.action(x, "stiffness")[unknowns.u],
            -jacobian.tau * y @ (unknowns.B @ v),
        ]
        energy, size = summed(problem.comm, terms)
        if not size > 0:
            break
        rate, force = -energy / size, -(y @ unknowns.B) / math.sqrt(size)
    return float(rate)


def _growing_mode(
    problem: Problem, solver: LinearSolver, jacobian: Jacobian, units: Array, v: Array
) -> tuple[complex, Array] | None:
    """The quickest rate λ, real or complex, at which a mode in v grows, and that mode.

    This is Arnoldi's method on one step of backward Euler, whose eigenvalues are 1/(1 − τλ). An
    estimate counts only if it is farther from the stable ones than its own error.
    """
    unknowns, count = problem.unknowns, _ARNOLDI_ITERATIONS
    metric, basis = (
        unknowns.metric(units) * ~problem.is_given,
        np.zeros((count + 1, unknowns.fields.size)),
    )
    H = np.zeros((count + 1, count))
    for k in range(-2, count):  # the first steps only take the roughness out of the noise
        if k > 0:
            for _ in range(2):
                H[:k, k - 1] += (shares := summed(problem.comm, basis[:k] @ (metric * v)))
                v -= shares @ basis[:k]
        length = math.sqrt(summed(problem.comm, v @ (metric * v))[0])
        if k > 0:
            H[k, k - 1] = length
        if k == count - 1 or not length > 1e-12:
            break
        basis[max(k, 0)] = v / length
        jacobian.mass.add_in_stage(
            -basis[max(k, 0)], jacobian.tau, right := np.zeros(unknowns.size)
        )
        v = solver.solve(jacobian, right, Accuracy(units, reduction=1e-3))[unknowns.u]
    if k <= 0:
        return None
    values, vectors = np.linalg.eig(H[:k, :k])
    margin = np.abs(values - 0.5) - 0.5
    is_sure = margin > 0.5 * H[k, k - 1] * np.abs(vectors[-1]) + 2e-3
    if not is_sure.any():
        return None
    rates = (1 - 1 / values[is_sure]) / jacobian.tau
    quickest = np.abs(rates).argmax()
    return complex(rates[quickest]), vectors[:, is_sure][:, quickest].real @ basis[:k]


def _general_rate(
    problem: Problem, solver: LinearSolver, jacobian: Jacobian, units: Array, noise: Array
) -> float:
    """The size of that rate.

    Undamped waves lie on the very edge of the stable rates, so any error would make one seem to
    grow. Among them, a rate counts only if a search that starts from its own mode finds it again.
    """
    search = functools.partial(_growing_mode, problem, solver, jacobian, units)
    found = search(noise * problem.unknowns.by_unknown(units))
    if not has_waves(problem.unknowns.lowered):
        return abs(found[0]) if found else -math.inf
    for _ in range(_CONFIRMATIONS):
        if found is None or (again := search(found[1])) is None:
            break
        if abs(again[0] - found[0]) < 0.1 * found[0].real:
            return abs(again[0])
        found = again
    return -math.inf


class InstabilityDetector:
    """Searches for modes that grow, but only when what is known of them may be out of date.

    Each search returns the time in which some mode grows e-fold, or infinity if that is well beyond
    its `horizon`, and then what is known afterwards.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._seen: Jacobian | None = None
        self._linearised_at: Array | None = None

    def _has_moved(self, jacobian: Jacobian) -> bool:
        """Whether the Jacobian has changed so much that an earlier search is out of date."""
        if self._seen is None:
            return True
        new, old = (
            [b.values for b in j.nodal("stiffness", "dissipation", "diffusion")]
            + [j.row_sums("stiffness"), j.row_sums("diffusion")]
            + [
                np.array(b.operator.matrix.norm())
                for b in j.blocks
                if isinstance(b, Sparse) and not b.structure
            ]
            for j in (jacobian, self._seen)
        )
        sums = [(np.abs(a - b).sum(), np.abs(b).sum()) for a, b in zip(new, old, strict=True)]
        changes, sizes = summed(self._problem.comm, sums).T
        return bool((changes > _MOVED * sizes).any())

    @property
    def _may_destabilise(self) -> bool:
        """A gradient flow with no forcing rarely becomes unstable, so only its bound is watched."""
        return self._problem.is_forced or not self._problem.is_gradient_flow

    def _is_due(self, state: OperatingPoint) -> bool:
        """Whether to linearise again between explicit steps.

        Formulas of gradients make that far dearer than a step. So it then waits until some field
        has moved by a twentieth of its variation, unless the equations themselves change.
        """
        unknowns, kept = self._problem.unknowns, self._linearised_at
        is_dear = unknowns.lowered.of_kind(kinds.CellEnergy)
        if kept is None or self._problem.is_forced or not is_dear:
            return self._may_destabilise
        blocks, comm = unknowns.fields.blocks.values(), self._problem.comm
        totals, counts = summed(comm, [(kept[b].sum(), len(kept[b])) for b in blocks]).T
        spread = np.abs(kept - unknowns.by_unknown(totals / np.maximum(counts, 1)))
        sums = [(np.abs(state.u - kept)[b].sum(), spread[b].sum()) for b in blocks]
        changes, sizes = summed(comm, sums).T
        return self._may_destabilise and bool((changes > _MOVED / 3 * sizes).any())

    def _linearised(self, state: OperatingPoint, time: float) -> tuple[Jacobian, float]:
        jacobian = self._problem.with_velocity(state.velocity).lagged_jacobian(state.x, time, 0.0)
        return jacobian, fastest_growth(jacobian)

    def _reviewed(self, known: Growth, jacobian: Jacobian, bound: float) -> Growth:
        if bound > 4 * known.bound or (self._may_destabilise and self._has_moved(jacobian)):
            self._seen = jacobian if self._may_destabilise else None
            return Growth(bound)
        return known

    def _disturbance(self, noise: Array, state: OperatingPoint) -> Array:
        """The noise where u is open to it. A seed that is absent, and stays so, cannot grow."""
        is_seed = self._problem.unknowns.by_unknown(self._problem.feedback.seeds.astype(float)) > 0
        return noise * (~is_seed | (state.u != 0) | (state.rate != 0))

    def by_inverse_iteration(
        self,
        known: Growth,
        state: OperatingPoint,
        time: float,
        horizon: float,
        solver: LinearSolver,
        slowest: float,
    ) -> tuple[float, Growth]:
        """Try ever longer shifts. A rate below `slowest` times the quickest possible is ignored."""
        jacobian, bound = self._linearised(state, time)
        if horizon * bound <= 1:
            return math.inf, known
        if time < (known := self._reviewed(known, jacobian, bound)).expires:
            return known.cleared, known
        find = _gradient_flow_rate if jacobian.is_symmetric else _general_rate
        units = np.where(state.sizes > 1e-150, state.sizes, state.sizes.max() or 1.0)
        cleared = _BELOW * known.cleared if known.expires else known.cleared
        shift, longest = max(cleared, _BELOW / bound), 1 / (slowest * bound)
        while cleared < min(horizon, longest):
            noise = self._disturbance(probe(self._problem), state)
            try:
                rate = find(self._problem, solver, replace(jacobian, tau=shift), units, noise)
            except SolveFailure:
                rate = 1 / shift  # the matrix is singular just where a mode grows at that rate
            if rate * min(shift * _RUNG, longest) > 1:
                return 1 / rate, Growth(known.bound, 1 / rate, time + 8 / rate)
            shift = cleared = shift * _RUNG
        return math.inf, Growth(known.bound, cleared)

    def by_filtering(
        self,
        known: Growth,
        state: OperatingPoint,
        time: float,
        horizon: float,
        spectrum: SpectralRadius,
        linearise: Callable[[], Linearised],
        noise: Array,
    ) -> tuple[float, Growth, SpectralRadius]:
        """Filter the noise. The spectral radius is raised if it proves too small."""
        if spectrum.age == 0 or self._is_due(state):
            self._linearised_at = state.u.copy()
            jacobian, bound = self._linearised(state, time)
            known = replace(self._reviewed(known, jacobian, bound), bound=bound)
        if time < known.expires:
            return known.cleared, known, spectrum
        if horizon * min(known.bound, spectrum.upper) <= 1 or horizon <= known.cleared:
            return math.inf, known, spectrum
        linearised, noise = linearise(), self._disturbance(noise, state)
        nodes, horizon = self._problem.unknowns.grid.nodes.count, _AHEAD * horizon
        for _ in range(8):
            try:
                found = linearised.growth_time(noise, spectrum.upper, horizon, nodes)
            except SolveFailure:
                spectrum = replace(spectrum, radius=1.15 * spectrum.radius)
            else:
                if found < horizon:
                    return found, Growth(known.bound, found, time + _LIFETIME * found), spectrum
                return math.inf, Growth(known.bound, horizon), spectrum
        return 1 / known.bound, known, spectrum
