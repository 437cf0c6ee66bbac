"""Which Jacobian Newton's method uses, and when it gets a new one."""

import numpy as np

from .._algebra.jacobian import Jacobian
from .._algebra.linear import LinearSolver
from .._algebra.system import Stage, System
from .._arrays import Array, Index
from .._parallel import anywhere

_DRIFT = 2.5  # the factor by which τ may differ from the Jacobian's
_MISLEADING = 4.0  # the same for the curvature at a node, where it can change abruptly
_LEAP = 2.0  # the same for the stiffness of a reaction


class Thrift:
    """Decides when a new factorisation pays.

    It does once the latest stages cost more than the average stage since the last one, where that
    average includes the price of factorising.
    """

    def __init__(self) -> None:
        self.restart(0.0)

    def restart(self, price: float) -> None:
        self._cost, self._stages, self._recent_cost = price, 0, 0.0  # in solves

    def note(self, iterations: int) -> None:
        self._cost += iterations
        self._stages += 1
        self._recent_cost += (iterations - self._recent_cost) / min(self._stages, 5)

    @property
    def is_due(self) -> bool:
        return self._recent_cost * self._stages > self._cost


class Renewal:
    """Keeps the Jacobian, and says when it should be renewed.

    A factorisation costs dozens of solves, so one serves for many stages and steps. An iterative
    solver has no such cost, and gets the present Jacobian every time.
    """

    jacobian: Jacobian | None = None

    def __init__(self, system: System, solver: LinearSolver) -> None:
        self._system, self._solver = system, solver
        self.thrift = Thrift()
        self._dampings: list[tuple[Index, Array]] = []

    def renew(self, stage: Stage, x: Array) -> Jacobian:
        self.jacobian = self._system.jacobian(x, stage.time, stage.tau)
        self._dampings = self._system.kinetics.dampings(x, stage.time)
        self.thrift.restart(self._solver.setup_cost)
        return self.jacobian

    def is_due(self, stage: Stage, u: Array) -> bool:
        if self.jacobian is None or not self._solver.holds(self.jacobian):
            return True
        is_near = 1 / _DRIFT < stage.tau / self.jacobian.tau < _DRIFT
        return not is_near or self.thrift.is_due or self.misleads(stage, u)

    def doubts(self, stage: Stage, x: Array, update: Array) -> Array | None:
        """How large the update to x may really have to be, wherever a reaction's slope has leapt.

        A Jacobian that overstates the slope makes updates look small, however far they are from the
        solution. The result is like u, or None if no slope has changed much.
        """
        system, result = self._system, np.zeros(len(update))
        if not self._dampings:
            return None
        pairs = zip(self._dampings, system.kinetics.dampings(x, stage.time), strict=True)
        for (places, before), (_, now) in pairs:
            old, new = 1 + stage.tau * before, 1 + stage.tau * now
            has_leapt = (old > _LEAP * new) | (new > _LEAP * old)
            result[places] = np.maximum(result[places], has_leapt * old * np.abs(update[places]))
        return result if anywhere(system.comm, result.any()) else None

    def misleads(self, stage: Stage, u: Array) -> bool:
        """Whether some node has come to a kink, or has left a kink or a singularity.

        A curvature that is far too large makes updates look small that should be large, and one
        that is far too small makes them overshoot.
        """
        system = self._system
        if self.jacobian is None or not (system.has_kinks or system.bounds.has_singularity):
            return False
        old, new, typical = (
            self.jacobian.density_curvature,
            system.curvature(u, stage.time),
            system.landscape.typical,
        )
        differs = old > _MISLEADING * (np.abs(new) + typical)
        if system.has_kinks:
            differs |= new > _MISLEADING * (np.abs(old) + typical)
        return anywhere(system.comm, differs.any())
