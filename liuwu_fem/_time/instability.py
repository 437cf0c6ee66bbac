"""Finding instabilities that are still too small to see.

An L-stable method with a long step damps a growing mode, and no error estimate notices while the
mode is small. So the linearised flow is searched for such modes, by inverse iteration.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace

import numpy as np

from .._analysis.growth import fastest_growth
from .._base.arrays import Array, Mask
from .._base.errors import SolveFailure
from .._base.parallel import summed
from .._explicit.kernel import Stages
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem
from .._solvers.linear import Accuracy, LinearSolver
from .scheme import IntegratorState
from .spectrum import Disturbances, Linearised, probe

_ITERATIONS, _ARNOLDI_ITERATIONS = 6, 12
_RUNG = 6.0  # inverse iteration at a shift τ finds rates down to about 1 / (_RUNG τ)
_MOVED = 0.15  # the change of the Jacobian's nodal part after which an earlier look is out of date
_MARGIN = 1.04  # of the radius, which is found from below
_LONGEST_WAIT = 24  # steps between two estimates of the radius
_AHEAD = 2.0  # how far beyond the present step a search for growth looks
_LIFETIME = 12.0  # e-foldings, after which a mode that was found may be gone


def can_be_disturbed(problem: Problem, u: Array, rate: Array) -> Mask:
    """Where u is open to a disturbance. A seed that is absent, and stays so, cannot grow."""
    return (
        (problem.unknowns.by_unknown(problem.feedback.seeds.astype(float)) == 0)
        | (u != 0)
        | (rate != 0)
    )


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


def _general_rate(
    problem: Problem, solver: LinearSolver, jacobian: Jacobian, units: Array, noise: Array
) -> float:
    """The size of the quickest rate λ, real or complex, of a mode that grows.

    This is Arnoldi's method on one step of backward Euler, whose eigenvalues are 1/(1 − τλ). An
    estimate counts only if it is farther from the stable ones than its own error.
    """
    unknowns, count = problem.unknowns, _ARNOLDI_ITERATIONS
    metric, basis = unknowns.metric(units), np.zeros((count + 1, unknowns.fields.size))
    H, v = np.zeros((count + 1, count)), noise * unknowns.by_unknown(units)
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
        right = np.zeros(unknowns.size)
        right[unknowns.y] = -(unknowns.B @ basis[max(k, 0)])
        v = solver.solve(jacobian, right, Accuracy(units, reduction=1e-3))[unknowns.u]
    if k <= 0:
        return -math.inf
    values, vectors = np.linalg.eig(H[:k, :k])
    margin = np.abs(values - 0.5) - 0.5
    is_sure = margin > 0.5 * H[k, k - 1] * np.abs(vectors[-1]) + 2e-3
    return float(np.abs((1 - 1 / values[is_sure]) / jacobian.tau).max(initial=-math.inf))


def has_moved(problem: Problem, jacobian: Jacobian, seen: Jacobian | None) -> bool:
    """Whether the Jacobian has changed so much that an earlier search is out of date.

    A gradient flow with no forcing rarely becomes unstable, so for one the answer is always no.
    """
    if problem.is_gradient_flow and not problem.is_forced:
        return False
    if seen is None:
        return True
    new, old = (
        [b.values for b in j.nodal("stiffness", "dissipation", "diffusion")]
        + [j.row_sums("stiffness"), j.row_sums("diffusion")]
        for j in (jacobian, seen)
    )
    sums = [(np.abs(a - b).sum(), np.abs(b).sum()) for a, b in zip(new, old, strict=True)]
    changes, sizes = summed(problem.comm, sums).T
    return bool((changes > _MOVED * sizes).any())


class InstabilityDetector:
    """Watches for modes that grow, and looks again only when what it knows may be out of date."""

    def __init__(self, problem: Problem, solver: LinearSolver, slowest: float) -> None:
        """A rate of growth is ignored if it is below `slowest` times the quickest possible one."""
        self._problem, self._solver, self._slowest = problem, solver, slowest
        self._cleared, self._bound = 0.0, 0.0  # no mode grows e-fold within the first
        self._found, self._expires = math.inf, -math.inf
        self._seen: Jacobian | None = None

    def _rate(self, jacobian: Jacobian, shift: float, point: IntegratorState) -> float:
        problem, sizes = self._problem, point.sizes
        noise = probe(problem) * can_be_disturbed(problem, point.u, point.rate)
        find = _gradient_flow_rate if jacobian.is_symmetric else _general_rate
        units = np.where(sizes > 1e-150, sizes, sizes.max() or 1.0)
        try:
            return find(problem, self._solver, replace(jacobian, tau=shift), units, noise)
        except SolveFailure:
            return 1 / shift  # the matrix is singular just where a mode grows at that rate

    def growth_time(self, point: IntegratorState, time: float, horizon: float) -> float:
        """The time in which some mode grows e-fold; infinity if that is well beyond `horizon`."""
        jacobian = self._problem.lagged_jacobian(point.x, time, 0.0)
        bound = fastest_growth(jacobian)
        if horizon * bound <= 1:
            return math.inf
        longest = 1 / (self._slowest * bound)
        horizon = min(horizon, longest)
        if bound > 4 * self._bound or has_moved(self._problem, jacobian, self._seen):
            self._cleared, self._bound, self._expires = 0.0, bound, -math.inf
            self._seen = (
                None if self._problem.energy_falls and not self._problem.is_forced else jacobian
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


@dataclass
class _Known:
    """What is known of the spectrum. Points remember it, so a resumed run repeats exactly."""

    radius: float = 0.0
    age: float = 0.0  # steps since the radius was estimated
    wait: float = 0.0  # steps that it is good for
    trend: float = 0.0  # its relative growth in a step
    bound: float = 0.0  # no mode grows more quickly than this
    cleared: float = 0.0  # no mode grows e-fold within this time
    expires: float = 0.0  # until this time, one does in just that


class Watch:
    """Estimates the spectral radius and searches for growing modes, as seldom as is safe."""

    def __init__(self, problem: Problem, stages: Stages) -> None:
        self._problem, self._stages, self._noise = problem, stages, Disturbances(problem)
        self._known = _Known()
        self._seen: Jacobian | None = None

    def recall(self, memory: Mapping[str, float]) -> None:
        self._known = _Known(*(memory.get(field.name, 0.0) for field in fields(_Known)))

    def memory(self, steps_later: int) -> dict[str, float]:
        return asdict(self._known) | {"age": self._known.age + steps_later}

    @property
    def radius(self) -> float:
        """A bound of the spectral radius throughout the step."""
        return self._known.radius * _MARGIN * (1 + self._known.trend) ** (self._known.age + 1)

    def stiffness(self, point: IntegratorState, time: float, tau: float) -> float:
        """Return `radius`, after making a new estimate if one is due."""
        known = self._known
        if known.age >= known.wait:
            linearised = Linearised(self._problem, self._stages, point, time, tau)
            before, known.radius = known.radius, linearised.radius(self._noise.rough)
            change = known.radius / before - 1 if before and known.age else 0.0
            known.trend = min(max(change, 0) / max(known.age, 1), 0.1)
            is_calm = abs(change) < 0.04
            known.wait = min(max(2 * known.age if is_calm else known.age // 2, 1), _LONGEST_WAIT)
            known.age = 0
        return self.radius

    def doubt(self, surely: bool) -> None:
        """React to a failed step, whose cause may be that the radius was too small."""
        if self._known.age:
            self._known.wait = self._known.age if surely else self._known.wait
        elif surely:
            self._known.radius *= 1.1

    def _review(self, point: IntegratorState, time: float) -> None:
        problem, known = self._problem, self._known
        jacobian = problem.lagged_jacobian(point.x, time, 0.0)
        bound = fastest_growth(jacobian)
        if bound > 4 * known.bound or has_moved(problem, jacobian, self._seen):
            known.cleared = known.expires = 0.0
            self._seen = None if problem.energy_falls and not problem.is_forced else jacobian
        known.bound = bound

    def growth_time(self, point: IntegratorState, time: float, horizon: float) -> float:
        """The time in which some mode grows e-fold; infinity if that is well beyond `horizon`."""
        problem, known = self._problem, self._known
        if known.age == 0 or problem.is_forced or not problem.is_gradient_flow:
            self._review(point, time)
        if time < known.expires:
            return known.cleared
        if horizon * min(known.bound, self.radius) <= 1 or horizon <= known.cleared:
            return math.inf
        linearised = Linearised(problem, self._stages, point, time, point.dt)
        nodes, horizon = problem.unknowns.grid.nodes.count, _AHEAD * horizon
        noise = self._noise.even * can_be_disturbed(problem, point.u, point.rate)
        for _ in range(8):
            try:
                found = linearised.growth_time(noise, self.radius, horizon, nodes)
            except SolveFailure:
                known.radius *= 1.15
            else:
                known.cleared = min(found, horizon)
                known.expires = time + _LIFETIME * found if found < horizon else 0.0
                return found if found < horizon else math.inf
        return 1 / known.bound
