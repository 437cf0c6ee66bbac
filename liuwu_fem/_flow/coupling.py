"""The block Gauss-Seidel iteration between the fields and the fluid, with Anderson's acceleration.

The two are solved in turn until they agree, so the result is that of one monolithic solve. The
fields' matrix and the fluid's are factored apart, each when it needs it.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.parallel import anywhere
from .._problem.consistency import consistent
from .._problem.problem import Problem, Stage
from .._solvers.acceleration import Anderson, JacobianLagPolicy
from .._solvers.newton import UPDATE_NOISE, Newton, Solution, StoppingCriteria
from .fluid import Fluid

_MOST_ITERATIONS = 60  # of a stage: a shorter step then costs less than more of them
NOISE = 1e-11  # of the natural speed: no update of the velocity can be expected to fall below it
_AGREEMENT = 1e-8  # of the velocity, to which Stokes flow is found at a start
_DEPTH = 30  # of Anderson's history, which all the stages of a step share
_INNER = 0.5  # of the error that the stage may have: what a solve of the fields may leave
_REDUCTION = 0.1  # likewise, of the change that a new velocity causes: more would mislead Anderson
_FORCING = 0.03  # the reduction asked of an inexact linear solve
_DRIFT = 2.0  # the factor by which τ may differ from that of the fluid's matrix
_MISLEADING = 4.0  # the same for the fluid's resistance at any node
_USUAL, _STRAIN = 3, 12  # iterations of a stage, and the excess over that which shows stiffness
_LEAP = 10.0  # of an update: a longer step shows that Anderson's history misleads
_PATIENCE = 12  # iterations that gain less than a factor of 3


class VelocityNorm(NamedTuple):
    """What an error of the velocity is measured against.

    Attributes:
        metric: the weights of the velocity's mean square.
        least: the speed that counts if the fluid's own is less.
        noise: the rounding error of an update.
    """

    metric: Array
    least: float
    noise: float


class Coupling:
    """It solves a stage or a start, and decides when the fluid needs a new matrix.

    Attributes:
        iterations: those of the last stage.
        is_stiff: whether the fields push back so hard that the fluid's matrix must allow for it.
            That matrix costs more, so it is used only once the other has laboured.
    """

    def __init__(self, problem: Problem, fluid: Fluid, newton: Newton) -> None:
        self._problem, self._fluid, self._newton = problem, fluid, newton
        self._anderson = Anderson(problem.comm, fluid.size, fluid.v.stop, _DEPTH)
        self._lag = JacobianLagPolicy(_DRIFT)
        self.iterations, self._strain, self.is_stiff = 0, 0, False

    def begin(self, norm: VelocityNorm) -> None:
        """Start a step. Its stages share what Anderson's method learns."""
        self._norm = norm
        self._anderson.restart(norm.metric)

    def expect_stiffness(self) -> None:
        self.is_stiff = self._fluid.can_respond

    def renew(self, x: Array, v: Array, t: float, tau: float) -> None:
        self.forget()
        self._fluid.renew(x, v, t, tau, self.is_stiff)
        self._resistance = self._fluid.resistance(x[self._problem.unknowns.u], tau)
        self._lag.restart(tau, self._fluid.saddle.setup_cost)
        self._anderson.restart()

    def forget(self) -> None:
        """Note that the fluid's matrix is of no use any more."""
        self._lag.restart()

    def _strained(self) -> bool:
        """Note an iteration. True if the stages turn out to be stiff just now."""
        self._strain += 1
        if self.is_stiff or self._strain <= _STRAIN:
            return False
        self.expect_stiffness()
        return self.is_stiff

    def _is_due(self, u: Array, tau: float) -> bool:
        fluid, lag = self._fluid, self._lag
        if lag.is_due(tau if fluid.has_inertia or self.is_stiff else lag.tau):
            return True
        changes = np.abs(np.log(fluid.resistance(u, lag.tau) / self._resistance))
        return anywhere(fluid.comm, (changes > math.log(_MISLEADING)).any())

    def solve(
        self,
        stage: Stage,
        past: Array,
        guesses: tuple[Array, Array],
        safe: Array,
        criteria: StoppingCriteria,
    ) -> tuple[Solution, Array]:
        """Return the solution of the fields, whose stage has the final velocity, and the fluid's.

        `past` is what the earlier stages give the velocity, as `stage.z` is for the fields.
        """
        fluid, unknowns, (metric, least, noise) = self._fluid, self._problem.unknowns, self._norm
        tau, fields, y = stage.tau, unknowns.u, fluid.imposed(guesses[1], stage.time)
        inner = criteria._replace(share=_INNER * criteria.share, reduction=_REDUCTION)
        x = self._newton.solve(stage.with_velocity(y[fluid.v]), guesses[0], safe, inner).x
        is_due, sizes = self._is_due(x[fields], tau), list[float]()
        has_renewed, self._strain = False, max(self._strain - _USUAL, 0)
        self._anderson.pass_on()
        for self.iterations in range(1, _MOST_ITERATIONS):
            u, v, p = x[fields], y[fluid.v], y[fluid.p]
            if is_due:
                self.renew(x, v, stage.time, tau)
                has_renewed, sizes = True, []
            defect = fluid.momentum.defect(x, v, p, stage.time, (v - past) / tau)
            update = fluid.change(defect, v, _FORCING)
            sizes.append(fluid.norm(update[fluid.v], metric))
            plain, y = y + update, self._anderson(y, update)
            if fluid.norm(y[fluid.v] - v, metric) > _LEAP * sizes[-1]:
                self._anderson.restart()
                y = plain
            solution = self._newton.solve(stage.with_velocity(y[fluid.v]), x, u, inner)
            x, speed = solution.x, fluid.norm(y[fluid.v], metric)

            step = max(sizes[-1], fluid.norm(y[fluid.v] - v, metric))
            moves = unknowns.norms(x[fields] - stage.z)
            allowed = np.minimum(criteria.share * np.maximum(criteria.scales, moves), 0.3 * moves)
            is_still = unknowns.norms(x[fields] - u) <= allowed + 10 * UPDATE_NOISE * criteria.sizes
            variation = fluid.variation(y[fluid.v], metric)  # a stream must not hide an error
            is_near = step <= min(criteria.share * max(variation, least), speed)
            if step <= noise or (is_near and is_still.all()):
                self._lag.note(self.iterations)
                return solution, y
            is_slow = len(sizes) > _PATIENCE and min(sizes) > min(sizes[:-_PATIENCE]) / 3
            if self._strained():
                is_due = True
            elif (is_due := is_slow or sizes[-1] > 1e3 * sizes[0]) and has_renewed:
                break
        raise SolveFailure("the fields and the flow did not come to agree")

    def start(self, u: Array, y: Array, t: float) -> tuple[Array, Array, Array, Array]:
        """Consistent initialisation: the x, u_t, y and v_t that belong to u and to a guess of y."""
        self.forget()
        find = self._with_inertia if self._fluid.has_inertia else self._without_inertia
        return find(u, self._fluid.imposed(y, t), t)

    def _consistent(self, u: Array, y: Array, t: float) -> tuple[Array, Array]:
        return consistent(self._problem.with_velocity(y[self._fluid.v]), u, t)

    def _with_inertia(self, u: Array, y: Array, t: float) -> tuple[Array, Array, Array, Array]:
        """The pressure and the acceleration come from the limit of a very short step."""
        fluid, tau, given = self._fluid, self._fluid.instant(u), self._fluid.constraints.given
        fluid.renew(self._consistent(u, y, t)[0], y[fluid.v], t, tau)
        x, rate = self._consistent(u, y := fluid.projected(y, t), t)
        moment = max(tau, 1e-7 * t)
        acceleration = (given(t + moment) - given(t)) / moment
        for _ in range(2):
            defect = fluid.momentum.defect(x, y[fluid.v], y[fluid.p], t, acceleration)
            change = fluid.change(defect, tau * acceleration)
            acceleration += change[fluid.v] / tau
            y[fluid.p] += change[fluid.p]
        return x, rate, y, acceleration

    def _without_inertia(self, u: Array, y: Array, t: float) -> tuple[Array, Array, Array, Array]:
        """Stokes flow follows from the forces. Those on the wall depend on it in turn."""
        fluid, metric = self._fluid, self._fluid.metric(u)
        x, rate = self._consistent(u, y, t)
        fluid.renew(x, y[fluid.v], t, 1.0)
        anderson = Anderson(fluid.comm, fluid.size, fluid.v.stop, _MOST_ITERATIONS)
        anderson.restart(metric)
        for _ in range(4 * _MOST_ITERATIONS):  # a start has no shorter step to fall back on
            v, p = y[fluid.v], y[fluid.p]
            update = fluid.change(fluid.momentum.defect(x, v, p, t, 0 * v), v)
            allowed = max(NOISE * fluid.natural, _AGREEMENT * fluid.norm(v, metric))
            if fluid.norm(update[fluid.v], metric) <= allowed:
                return x, rate, np.concatenate([v, p + update[fluid.p]]), 0 * v
            x, rate = self._consistent(u, y := anderson(y, update), t)
        raise SolveFailure("the forces and the flow did not come to agree")
