"""The block Gauss-Seidel iteration between the fields and the fluid, with Anderson's acceleration.

The two are solved in turn until they agree, so the result is that of one monolithic solve. The
fields' matrix and the fluid's are factored apart, each when it needs it.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.parallel import anywhere
from .._problem.consistency import consistent
from .._problem.problem import Problem, Stage
from .._solvers.acceleration import (
    Anderson,
    JacobianLagPolicy,
    NonlinearSystem,
    Verdict,
    newton_loop,
)
from .._solvers.newton import UPDATE_NOISE, Newton, Solution, StoppingCriteria
from .fluid import Fluid

_MOST_ITERATIONS = 60  # of a stage: a shorter step then costs less than more of them
NOISE = 1e-11  # of the natural speed: no update of the velocity can be expected to fall below it
_AGREEMENT = 1e-8  # of the velocity, to which Stokes flow is found at a start
_DEPTH = 30  # of Anderson's history, which all the stages of a step share
_INNER = 0.5  # of the error that the stage may have: what a solve of the fields may leave
_REDUCTION = 0.3  # likewise, of the change that a new velocity causes: more would mislead Anderson
_LEAST_LEFT = 0.15  # of an update: the least error that it is taken to leave
_FORCING = 0.03  # the reduction asked of an inexact linear solve
# The factor by which τ may differ from that of the fluid's matrix. Steps often double exactly, so
# with 2 itself, rounding would decide, and the number of ranks would change the result.
_DRIFT = 1.99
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


class Coupling(NonlinearSystem):
    """It solves a stage or a start, and decides when the fluid needs a new matrix.

    Attributes:
        is_stiff: whether the fields push back so hard that the fluid's matrix must allow for it.
            That matrix costs more, so it is used only once the other has laboured.
    """

    failure, most_iterations = "the fields and the flow did not come to agree", _MOST_ITERATIONS

    def __init__(self, problem: Problem, fluid: Fluid, newton: Newton) -> None:
        self._problem, self._fluid, self._newton = problem, fluid, newton
        self._anderson = Anderson(problem.comm, fluid.size, fluid.v.stop, _DEPTH)
        self._lag = JacobianLagPolicy(_DRIFT)
        self.iterations, self._strain, self.is_stiff = 0, 0, False
        self._contraction = 0.5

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
        self._stage, self._past, self._criteria = stage, past, criteria
        y = self._fluid.imposed(guesses[1], stage.time)
        renews = self._is_due(self._follow(y, guesses[0], safe), stage.tau)
        self._strain = max(self._strain - _USUAL, 0)
        self._anderson.pass_on()
        y = newton_loop(self, y, self._anderson, renews)
        self._lag.note(self.iterations)
        return self._solution, y

    def _follow(self, y: Array, guess: Array, safe: Array) -> Array:
        """Solve the stage of the fields for the velocity in y, and return the fields."""
        inner = self._criteria._replace(share=_INNER * self._criteria.share, reduction=_REDUCTION)
        stage = self._stage.with_velocity(y[self._fluid.v])
        self._solution = self._newton.solve(stage, guess, safe, inner)
        return self._solution.x[self._problem.unknowns.u]

    def update(self, y: Array, renews: bool) -> Array:
        fluid, stage, x, v = self._fluid, self._stage, self._solution.x, y[self._fluid.v]
        if renews:
            self.renew(x, v, stage.time, stage.tau)
        defect = fluid.momentum.defect(x, v, y[fluid.p], stage.time, (v - self._past) / stage.tau)
        return fluid.change(defect, v, _FORCING)

    def _share_left(self) -> float:
        """The error that is left after an update, as a share of it, if the updates keep falling."""
        if len(self.sizes) > 1:
            self._contraction = min(self.sizes[-1] / (self.sizes[-2] or math.inf), 0.5)
        ratio = self._contraction if len(self.sizes) > 1 else min(2 * self._contraction, 0.5)
        return max(ratio / (1 - ratio), _LEAST_LEFT)

    def judge(self, y: Array, update: Array, accelerated: Array) -> tuple[Array, Verdict]:
        fluid, norms, (metric, least, noise) = self._fluid, self._problem.unknowns.norms, self._norm
        (share, scales, field_sizes, _), sizes, v = self._criteria, self.sizes, y[fluid.v]
        sizes.append(fluid.norm(update[fluid.v], metric))
        if (step := fluid.norm(accelerated[fluid.v] - v, metric)) > _LEAP * sizes[-1]:
            self._anderson.restart()
            accelerated, step = y + update, 0.0
        y, step, old = accelerated, max(sizes[-1], step), self._solution.x[self._problem.unknowns.u]
        u = self._follow(y, self._solution.x, old)
        moves, left = norms(u - self._stage.z), self._share_left()
        allowed = np.minimum(share * np.maximum(scales, moves), 0.3 * moves)
        is_still = left * norms(u - old) <= allowed + 10 * UPDATE_NOISE * field_sizes
        variation = fluid.variation(y[fluid.v], metric)  # a stream must not hide an error
        is_near = left * step <= min(share * max(variation, least), fluid.norm(y[fluid.v], metric))
        if step <= noise or (is_near and is_still.all()):
            return y, Verdict.CONVERGED
        if self._strained():
            return y, Verdict.MISLED
        is_slow = len(sizes) > _PATIENCE and min(sizes) > min(sizes[:-_PATIENCE]) / 3
        return y, Verdict.STALLED if is_slow or sizes[-1] > 1e3 * sizes[0] else Verdict.GAINING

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
        fluid, stokes = self._fluid, _StokesStart(self._problem, self._fluid, u, t)
        anderson = Anderson(fluid.comm, fluid.size, fluid.v.stop, _MOST_ITERATIONS)
        anderson.restart(stokes.metric)
        y = newton_loop(stokes, y, anderson, renews=True)
        return stokes.x, stokes.rate, y, 0 * y[fluid.v]


class _StokesStart(NonlinearSystem):
    """Stokes flow follows from the forces, and those on the wall depend on it in turn."""

    failure = "the forces and the flow did not come to agree"
    most_iterations = 4 * _MOST_ITERATIONS  # a start has no shorter step to fall back on

    def __init__(self, problem: Problem, fluid: Fluid, u: Array, t: float) -> None:
        self._problem, self._fluid, self._u, self._t = problem, fluid, u, t
        self.metric = fluid.metric(u)

    def update(self, y: Array, renews: bool) -> Array:
        fluid, t, v = self._fluid, self._t, y[self._fluid.v]
        self.x, self.rate = consistent(self._problem.with_velocity(v), self._u, t)
        if renews:
            fluid.renew(self.x, v, t, 1.0)
        return fluid.change(fluid.momentum.defect(self.x, v, y[fluid.p], t, 0 * v), v)

    def judge(self, y: Array, update: Array, accelerated: Array) -> tuple[Array, Verdict]:
        fluid, v = self._fluid, y[self._fluid.v]
        allowed = max(NOISE * fluid.natural, _AGREEMENT * fluid.norm(v, self.metric))
        if not fluid.norm(update[fluid.v], self.metric) <= allowed:
            return accelerated, Verdict.GAINING
        return np.concatenate([v, (y + update)[fluid.p]]), Verdict.CONVERGED
