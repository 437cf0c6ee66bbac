"""The fluid at a moment that no step leads to: the start of a run, or the switch of a formula."""

from dataclasses import replace

import numpy as np

from .._algebra.fluid.fluid import Fluid
from .._algebra.linear import SolveFailure
from .._algebra.start import consistent
from .._algebra.system import System
from .._arrays import Array
from .._errors import RunError
from .anderson import Anderson
from .coupling import MOST_ITERATIONS, NOISE
from .scheme import Point

_AGREEMENT = 1e-8  # of the velocity, to which Stokes flow is found


class _Start:
    def __init__(self, system: System, fluid: Fluid, point: Point, time: float) -> None:
        self._system, self._fluid, self.point, self._time = system, fluid, point, time

    def _follow(self, state: Array) -> None:
        """Give the point the potentials and the rates that belong to a state of the fluid."""
        fluid, u, time = self._fluid, self.point.u, self._time
        fluid.advection.move(state[fluid.v])
        x, rate = consistent(self._system, u, time)
        fluid.momentum.assign(x, time)
        dissipation = self._system.dissipation(x, time)
        self.point = replace(self.point, x=x, rate=rate, dissipation=dissipation)

    def with_inertia(self, state: Array) -> tuple[Array, Array]:
        """The state and the acceleration. Both come from the limit of a very short step."""
        fluid, time, tau = self._fluid, self._time, self._fluid.instant(self.point.u)
        self._follow(fluid.held(state, time))
        fluid.renew(self.point.x, time, tau)
        self._follow(state := fluid.projected(state, time))
        moment = max(tau, 1e-7 * time)
        rate = (fluid.given(time + moment) - fluid.given(time)) / moment
        for _ in range(2):
            defect = fluid.momentum.defect(rate, state[fluid.p])
            change = fluid.change(defect, tau * fluid.divergence(rate))
            rate += change[fluid.v] / tau
            state[fluid.p] += change[fluid.p]
        return state, rate

    def without_inertia(self, state: Array) -> tuple[Array, Array]:
        """Stokes flow follows from the forces. Those on the wall depend on it in turn."""
        fluid, metric = self._fluid, self._fluid.metric(self.point.u)
        self._follow(state := fluid.held(state, self._time))
        fluid.renew(self.point.x, self._time, 1.0)
        anderson = Anderson(fluid.comm, fluid.size, fluid.v.stop, MOST_ITERATIONS)
        anderson.restart(metric)
        for _ in range(4 * MOST_ITERATIONS):
            v, p = state[fluid.v], state[fluid.p]
            update = fluid.change(fluid.momentum.defect(0 * v, p), fluid.divergence(v))
            allowed = max(NOISE * fluid.natural, _AGREEMENT * fluid.norm(v, metric))
            if fluid.norm(update[fluid.v], metric) <= allowed:
                return np.concatenate([v, p + update[fluid.p]]), 0 * v
            self._follow(state := anderson(state, update))
        raise SolveFailure("the forces and the flow did not come to agree")


def with_motion(system: System, fluid: Fluid, point: Point, time: float) -> Point:
    """The point with a motion that fits its fields. It replaces the fluid's matrix."""
    start, old = _Start(system, fluid, point, time), point.motion
    solve = start.with_inertia if fluid.has_inertia else start.without_inertia
    try:
        state, rate = solve(old.state if old else fluid.initial())
    except SolveFailure as failure:
        raise RunError(
            f"the flow at t = {time:g} cannot be found: {failure}. Check that the mesh resolves "
            "the fields, or try the other solver.method."
        ) from None
    motion = fluid.motion(start.point.x, time, state, rate, old.fastest if old else 0.0)
    return replace(start.point, motion=motion)
