"""Finding instabilities that are still too small to see.

An L-stable method with a long step damps a growing mode, and no error estimate notices while the
mode is small. The linearised flow has real rates λ, the stationary values of

    −vᵀE″v / yᵀD y      where  B v = −D y,

so any trial pair gives a lower bound of the largest, and an alarm is never false.
"""

import math

import numpy as np

from .._algebra.curvature import fastest_growth
from .._algebra.linear import LinearSolver, SolveFailure
from .._algebra.system import System
from .._arrays import Array
from .._formulas import noise
from .._parallel import summed

_ITERATIONS = 6
_RUNG = 6.0  # inverse iteration at a shift τ finds rates down to about 1 / (_RUNG τ)


def _growth_rate(system: System, solver: LinearSolver, u: Array, shift: float) -> float:
    """A lower bound of the largest rate, by inverse iteration, sharp for rates near 1/shift."""
    n, curvature = system.size, system.curvature(u)
    y = noise.uniform(system.nodes.ids[system.w_space.nodes], 0, "probe")
    y[n:] = y[n:] * 7 % 1
    system.dissipation.update(u)
    rate = -math.inf
    try:
        solver.prepare(curvature, shift)
        for _ in range(_ITERATIONS):
            right = np.concatenate([-(system.conservation.centred(y) @ system.B), 0 * y])
            x = solver.solve(right, reduction=0.01)
            v, y = x[:n], system.conservation.centred(x[n:])
            terms = [v @ (system.A @ v + curvature * v), -shift * y @ (system.B @ v)]
            energy, size = summed(system.comm, terms)
            if not size > 0:
                break
            rate, y = -energy / size, y / math.sqrt(size)
    except SolveFailure:
        return 1 / shift  # the matrix is singular just where a mode grows at that rate
    return rate


class Lookout:
    """Watches for modes that grow, and looks again only when what it knows may be out of date."""

    def __init__(self, system: System, solver: LinearSolver) -> None:
        self._system, self._solver = system, solver
        self._cleared, self._bound = 0.0, 0.0
        self._found, self._expires = math.inf, -math.inf

    def growth_time(self, u: Array, time: float, horizon: float) -> float:
        """The time in which some mode grows e-fold, or infinity if that is beyond `horizon`."""
        bound = fastest_growth(self._system, u)
        if horizon * bound <= 1:
            return math.inf
        if bound > 4 * self._bound:  # the state is much less stable than at the last look
            self._cleared, self._bound, self._expires = 0.0, bound, -math.inf
        if time < self._expires:
            return self._found
        shift = max(self._cleared, 0.8 / bound)
        while self._cleared < horizon:
            rate = _growth_rate(self._system, self._solver, u, shift)
            if rate * shift * _RUNG > 1:
                self._found, self._expires = 1 / rate, time + 8 / rate
                self._cleared = 0.8 / rate
                return self._found
            shift = self._cleared = shift * _RUNG
        return math.inf
