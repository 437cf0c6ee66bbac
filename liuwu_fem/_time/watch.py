"""What explicit steps know of the spectrum, and when they look at it again."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields

from .._algebra.explicit import Stages
from .._algebra.growth import fastest_growth
from .._algebra.jacobian import Jacobian
from .._algebra.linear import SolveFailure
from .._algebra.system import System
from .scheme import Point
from .spectrum import Disturbances, Linearised
from .stability import can_be_disturbed, has_moved

_MARGIN = 1.04  # of the radius, which is found from below
_LONGEST_WAIT = 24  # steps between two estimates of the radius
_AHEAD = 2.0  # how far beyond the present step a search for growth looks
_LIFETIME = 12.0  # e-foldings, after which a mode that was found may be gone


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

    def __init__(self, system: System, stages: Stages) -> None:
        self._system, self._stages, self._noise = system, stages, Disturbances(system)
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

    def stiffness(self, point: Point, time: float, tau: float) -> float:
        """Return `radius`, after making a new estimate if one is due."""
        known = self._known
        if known.age >= known.wait:
            linearised = Linearised(self._system, self._stages, point, time, tau)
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

    def _review(self, point: Point, time: float) -> None:
        system, known = self._system, self._known
        jacobian = system.jacobian(point.x, time, 0.0)
        bound = fastest_growth(jacobian)
        if bound > 4 * known.bound or has_moved(system, jacobian, self._seen):
            known.cleared = known.expires = 0.0
            self._seen = None if system.energy_falls and not system.is_forced else jacobian
        known.bound = bound

    def growth_time(self, point: Point, time: float, horizon: float) -> float:
        """The time in which some mode grows e-fold; infinity if that is well beyond `horizon`."""
        system, known = self._system, self._known
        if known.age == 0 or system.is_forced or not system.is_gradient_flow:
            self._review(point, time)
        if time < known.expires:
            return known.cleared
        if horizon * min(known.bound, self.radius) <= 1 or horizon <= known.cleared:
            return math.inf
        linearised = Linearised(system, self._stages, point, time, point.dt)
        nodes, horizon = system.unknowns.grid.nodes.count, _AHEAD * horizon
        noise = self._noise.even * can_be_disturbed(system, point.u, point.rate)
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
