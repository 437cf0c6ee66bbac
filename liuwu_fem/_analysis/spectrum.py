"""Chebyshev filtering, which finds the stiffest mode and any that grows from the rate alone.

Both come from Chebyshev's polynomials of the linearised rate J, applied to a little noise. These
stay within ±1 on an interval [−ρ, 0], and grow most quickly outside it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.memory import Memory
from .._base.parallel import largest, total
from .._explicit.kernel import Stages
from .._problem.problem import Problem
from .._symbolic.random import uniform

_AMPLITUDE = 1e-8  # of a field's scale: the root of the rounding error
_DEGREE, _ROUNDS = 6, 8  # of the search for the stiffest mode
_SEEN = 2.5  # how far the noise must grow for a mode to count
_MARGIN = 1.04  # of the radius, which is found from below
_LONGEST_WAIT = 24  # steps between two estimates of the radius


@dataclass(frozen=True)
class OperatingPoint:
    """A solution about which a problem can be linearised."""

    x: Array  # the fields and the potentials
    rate: Array  # u_t
    sizes: Array  # by field: how large it has been, which sets the level of its rounding errors

    @property
    def u(self) -> Array:
        return self.x[: len(self.rate)]

    @property
    def velocity(self) -> Array | None:
        """That of the fluid, if one is computed."""
        return None


@dataclass(frozen=True)
class SpectralRadius(Memory):
    """An estimate of the spectral radius, which is renewed as seldom as is safe."""

    radius: float = 0.0
    age: int = 0  # steps since it was estimated
    wait: int = 0  # steps that it is good for
    trend: float = 0.0  # its relative growth in a step

    @property
    def upper(self) -> float:
        """A bound of the spectral radius throughout the step."""
        return self.radius * _MARGIN * (1 + self.trend) ** (self.age + 1)

    def renewed(self, radius: float) -> "SpectralRadius":
        """Take a new estimate. The next is put off if this one is within the margin."""
        change = radius / self.radius - 1 if self.radius and self.age else 0.0
        wait = 2 * self.age if abs(change) < _MARGIN - 1 else self.age // 2
        trend = min(max(change, 0) / max(self.age, 1), 0.1)
        return SpectralRadius(radius, 0, min(max(wait, 1), _LONGEST_WAIT), trend)

    def doubted(self) -> "SpectralRadius":
        """After a failed step: an old estimate is due at once, and a new one is raised."""
        return replace(self, wait=self.age) if self.age else replace(self, radius=1.1 * self.radius)


class Disturbances:
    """The random vectors from which the searches start. They do not depend on the ranks.

    Attributes:
        even: noise of the same size everywhere.
        rough: noise that is weighted towards the smallest cells, where the stiffest mode tends to
            be.
    """

    def __init__(self, problem: Problem) -> None:
        unknowns = problem.unknowns
        self.even = 2 * probe(problem)
        self.rough = self.even.copy()
        for root, block in unknowns.fields.blocks.items():
            laplacian = unknowns.grid.laplacians[unknowns.side(root)]
            fineness = laplacian / unknowns.site(root).weights
            finest = largest(problem.comm, fineness.max(initial=0))[0] or 1.0
            self.rough[block] *= 0.02 + (fineness / finest) ** 8


class Linearised:
    """The linearised rate J at one point. Its vectors are in units of a small change of u."""

    def __init__(
        self, problem: Problem, stages: Stages, state: OperatingPoint, time: float, tau: float
    ) -> None:
        """The step's length τ is used to give a scale to a field that is still 0."""
        self._comm, self._stages, self._time, self._u = problem.comm, stages, time, state.u
        unknowns, sizes = problem.unknowns, state.sizes
        stages.begin(state.x, state.rate, state.u)
        self._x, self._rate = stages.evaluate(state.u, time)
        if not sizes.all():
            sizes = np.where(sizes > 0, sizes, np.maximum(tau * unknowns.norms(self._rate), 1e-100))
        spans = np.ptp([problem.energy_analysis.ranges[root] for root in unknowns.roots], axis=1)
        shares = np.clip(np.where(spans > 0, spans / sizes, 1), 1e-6, 1)  # less, if far from 0
        self._units = unknowns.by_unknown(_AMPLITUDE * sizes * np.sqrt(shares))
        if (distance := problem.bounds.distance_to_bound(state.u, time, sizes)) is not None:
            self._units *= np.sqrt(np.maximum(distance, 1e-14))

    def _norm(self, v: Array) -> float:
        return math.sqrt(total(self._comm, v @ v))

    def _scaled(self, v: Array) -> Array:
        return v / (largest(self._comm, max(v.max(initial=0), -v.min(initial=0)))[0] or 1.0)

    def _moved(self, v: Array) -> Array:
        result = self._units * v
        result += self._u
        return result

    def _times(self, v: Array) -> tuple[float, Array]:
        """Apply J to v. Return the factor by which v grows, and the direction of the result."""
        image = self._stages.evaluate(self._moved(v), self._time)[1]
        image -= self._rate
        image /= self._units
        return self._norm(image) / (self._norm(v) or 1.0), self._scaled(image)

    def _filter(self, v: Array, radius: float) -> Array:
        """Start to apply Chebyshev's polynomials for [−radius, 0] to v, with that of degree 1."""
        self._stages.begin(self._x, self._rate, self._moved(v))
        self._row = self._time, 2.0, -1.0, 4 / radius, -4 / radius
        return self._stages.advance([(self._time, 1.0, 0.0, 2 / radius, -2 / radius)])

    def _raised(self, degrees: int) -> Array:
        """Raise the polynomial's degree by so much, and return its product with v."""
        result = self._stages.advance([self._row] * degrees)
        result -= self._u
        result /= self._units
        return result

    def radius(self, v: Array) -> float:
        """Estimate the spectral radius from below. It is infinite if the rate is undefined."""
        try:
            for _ in range(3):
                radius, v = self._times(v)
            for _ in range(_ROUNDS):
                if not 0 < radius < math.inf:
                    break
                self._filter(v / 100, 0.8 * radius)
                filtered, before = self._raised(_DEGREE - 1), radius
                is_linear = self._norm(filtered) < 1e5 * self._norm(v)
                radius, v = self._times(self._scaled(filtered) if is_linear else v)
                if radius < 1.02 * before:
                    return max(radius, before)
        except SolveFailure:
            return math.inf
        return radius if radius >= 0 else math.inf

    def growth_time(self, v: Array, radius: float, horizon: float, nodes: int) -> float:
        """The time in which some mode grows e-fold; infinity if that is beyond `horizon`.

        Raises SolveFailure if a mode is stiffer than `radius` says.
        """
        # A mode of rate λ starts at 1/√nodes of the noise, and gains exp(2√(λ/ρ)) a degree.
        most = math.log(4 * _SEEN * math.sqrt(nodes)) / 2 * math.sqrt(radius * horizon)
        self._filter(v, radius)
        degree, size = 1, self._norm(v)
        least = _SEEN * size
        while degree < most or size > least:
            more = max(2, degree // (10 if size > least else 4))
            v, before = self._raised(more), size
            degree, size = degree + more, self._norm(v)
            if not size < math.inf:
                raise SolveFailure("a value was not finite")
            if before > least and (pace := math.log(size / before) / more) * degree > 3:
                if total(self._comm, v @ self._raised(1)) < 0:
                    raise SolveFailure("a stiff mode grew")
                return 1 / (radius * math.sinh(pace / 2) ** 2)
            least = max(least, 2 * size) if before > least else least  # it was a transient
        return math.inf


def probe(problem: Problem, draw: int = 0) -> Array:
    """A random vector of the same layout as u, which does not depend on the ranks."""
    layout = problem.unknowns.fields
    ids, values = problem.unknowns.grid.nodes.ids[layout.node_of], np.zeros(layout.size)
    for seed, block in enumerate(layout.blocks.values()):
        values[block] = uniform(ids[block], seed, f"probe {draw}" if draw else "probe") - 0.5
    return values * ~problem.is_given
