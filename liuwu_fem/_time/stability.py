"""Finding instabilities that are still too small to see.

An L-stable method with a long step damps a growing mode, and no error estimate notices while the
mode is small. So the linearised flow is searched for such modes, by inverse iteration.
"""

import math
from dataclasses import replace

import numpy as np

from .._algebra.growth import fastest_growth
from .._algebra.jacobian import Jacobian
from .._algebra.linear import Accuracy, LinearSolver, SolveFailure
from .._algebra.system import System
from .._arrays import Array, Mask
from .._formulas.noise import uniform
from .._parallel import summed
from .scheme import Point

_ITERATIONS, _ARNOLDI_ITERATIONS = 6, 12
_RUNG = 6.0  # inverse iteration at a shift τ finds rates down to about 1 / (_RUNG τ)
_MOVED = 0.15  # the change of the Jacobian's nodal part after which an earlier look is out of date


def probe(system: System) -> Array:
    """A random vector of the same layout as u, which does not depend on the ranks."""
    layout = system.unknowns.fields
    ids, values = system.unknowns.grid.nodes.ids[layout.node_of], np.zeros(layout.size)
    for seed, block in enumerate(layout.blocks.values()):
        values[block] = uniform(ids[block], seed, "probe") - 0.5
    return values


def can_be_disturbed(system: System, u: Array, rate: Array) -> Mask:
    """Where u is open to a disturbance. A seed that is absent, and stays so, cannot grow."""
    return (
        (system.unknowns.by_unknown(system.feedback.seeds.astype(float)) == 0)
        | (u != 0)
        | (rate != 0)
    )


def _gradient_flow_rate(
    system: System, solver: LinearSolver, jacobian: Jacobian, units: Array, noise: Array
) -> float:
    """A lower bound on the largest rate of growth, so that an alarm is never false.

    The rates are real: they are the stationary values of −vᵀE″v / yᵀD y, where B v = −D y.
    """
    unknowns, first = system.unknowns, system.unknowns.y.start
    force, rate = noise * unknowns.mass / unknowns.by_unknown(units), -math.inf
    for _ in range(_ITERATIONS):
        right = np.zeros(unknowns.size)
        right[:first] = force[:first]
        x = solver.solve(jacobian, right, Accuracy(units, reduction=0.01))
        v, y = x[unknowns.u], x[unknowns.y]
        system.conservation.centre(y)
        terms = [
            v @ jacobian.action(x, "stiffness")[unknowns.u],
            -jacobian.tau * y @ (unknowns.B @ v),
        ]
        energy, size = summed(system.comm, terms)
        if not size > 0:
            break
        rate, force = -energy / size, -(y @ unknowns.B) / math.sqrt(size)
    return float(rate)


def _general_rate(
    system: System, solver: LinearSolver, jacobian: Jacobian, units: Array, noise: Array
) -> float:
    """The size of the quickest rate λ, real or complex, of a mode that grows.

    This is Arnoldi's method on one step of backward Euler, whose eigenvalues are 1/(1 − τλ). An
    estimate counts only if it is farther from the stable ones than its own error.
    """
    unknowns, count = system.unknowns, _ARNOLDI_ITERATIONS
    metric, basis = unknowns.metric(units), np.zeros((count + 1, unknowns.fields.size))
    H, v = np.zeros((count + 1, count)), noise * unknowns.by_unknown(units)
    for k in range(-2, count):  # the first steps only take the roughness out of the noise
        if k > 0:
            for _ in range(2):
                H[:k, k - 1] += (shares := summed(system.comm, basis[:k] @ (metric * v)))
                v -= shares @ basis[:k]
        length = math.sqrt(summed(system.comm, v @ (metric * v))[0])
        if k > 0:
            H[k, k - 1] = length
        if k == count - 1 or not length > 1e-12:
            break
        basis[max(k, 0)] = v / length
        right = np.zeros(unknowns.size)
        right[unknowns.y] = -(unknowns.B @ basis[max(k, 0)])
        v = solver.solve(jacobian, right, Accuracy(units, reduction=1e-3))[unknowns.u]
    if k <= 0:
        return -math.inf
    values, vectors = np.linalg.eig(H[:k, :k])
    margin = np.abs(values - 0.5) - 0.5
    is_sure = margin > 0.5 * H[k, k - 1] * np.abs(vectors[-1]) + 2e-3
    return float(np.abs((1 - 1 / values[is_sure]) / jacobian.tau).max(initial=-math.inf))


def has_moved(system: System, jacobian: Jacobian, seen: Jacobian | None) -> bool:
    """Whether the Jacobian has changed so much that an earlier search is out of date.

    A gradient flow with no forcing rarely becomes unstable, so for one the answer is always no.
    """
    if system.is_gradient_flow and not system.is_forced:
        return False
    if seen is None:
        return True
    new, old = (
        [b.values for b in j.nodal("stiffness", "dissipation", "diffusion")]
        + [j.row_sums("stiffness"), j.row_sums("diffusion")]
        for j in (jacobian, seen)
    )
    sums = [(np.abs(a - b).sum(), np.abs(b).sum()) for a, b in zip(new, old, strict=True)]
    changes, sizes = summed(system.comm, sums).T
    return bool((changes > _MOVED * sizes).any())


class Lookout:
    """Watches for modes that grow, and looks again only when what it knows may be out of date."""

    def __init__(self, system: System, solver: LinearSolver, slowest: float) -> None:
        """A rate of growth is ignored if it is below `slowest` times the quickest possible one."""
        self._system, self._solver, self._slowest = system, solver, slowest
        self._cleared, self._bound = 0.0, 0.0  # no mode grows e-fold within the first
        self._found, self._expires = math.inf, -math.inf
        self._seen: Jacobian | None = None

    def _rate(self, jacobian: Jacobian, shift: float, point: Point) -> float:
        system, sizes = self._system, point.sizes
        noise = probe(system) * can_be_disturbed(system, point.u, point.rate)
        find = _gradient_flow_rate if jacobian.is_symmetric else _general_rate
        units = np.where(sizes > 1e-150, sizes, sizes.max() or 1.0)
        try:
            return find(system, self._solver, replace(jacobian, tau=shift), units, noise)
        except SolveFailure:
            return 1 / shift  # the matrix is singular just where a mode grows at that rate

    def growth_time(self, point: Point, time: float, horizon: float) -> float:
        """The time in which some mode grows e-fold; infinity if that is well beyond `horizon`."""
        jacobian = self._system.jacobian(point.x, time, 0.0)
        bound = fastest_growth(jacobian)
        if horizon * bound <= 1:
            return math.inf
        longest = 1 / (self._slowest * bound)
        horizon = min(horizon, longest)
        if bound > 4 * self._bound or has_moved(self._system, jacobian, self._seen):
            self._cleared, self._bound, self._expires = 0.0, bound, -math.inf
            self._seen = (
                None if self._system.energy_falls and not self._system.is_forced else jacobian
            )
        if time < self._expires:
            return self._found
        shift = max(self._cleared, 0.8 / bound)
        while self._cleared < horizon:
            rate = self._rate(jacobian, shift, point)
            if rate * min(shift * _RUNG, longest) > 1:
                self._found, self._expires = 1 / rate, time + 8 / rate
                self._cleared = 0.8 / rate
                return self._found
            shift = self._cleared = shift * _RUNG
        return math.inf
