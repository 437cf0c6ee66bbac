"""The solve of one implicit stage of the fields and the fluid together.

The two are solved in turn until they agree, so the result is that of one monolithic solve. The
fields' matrix and the fluid's are factored apart, each when it needs it.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.parallel import anywhere
from .._problem.problem import Problem, Stage
from .._solvers.acceleration import Anderson, Thrift
from .._solvers.newton import UPDATE_NOISE, Goal, Newton, Solution
from .fluid import Fluid

MOST_ITERATIONS = 60
NOISE = 1e-11  # of the natural speed: no update of the velocity can be expected to fall below it
_DEPTH = 30
_INNER = 0.5  # of the error that the stage may have: what a solve of the fields may leave
_REDUCTION = 0.1  # likewise, of the change that a new velocity causes: more would mislead Anderson
_FORCING = 0.03  # the reduction asked of an inexact linear solve
_DRIFT = 2.0  # the factor by which τ may differ from that of the fluid's matrix
_MISLEADING = 4.0  # the same for the fluid's resistance at any node
_USUAL, _STRAIN = 3, 12  # iterations of a stage, and the excess over that which shows stiffness
_LEAP = 10.0  # of an update: a longer step shows that Anderson's history misleads
_PATIENCE = 12  # iterations that gain less than a factor of 3


class Speeds(NamedTuple):
    """What an error of the velocity is measured against.

    Attributes:
        metric: the weights of the velocity's mean square.
        least: the speed that counts if the fluid's own is less.
        noise: the rounding error of an update.
    """

    metric: Array
    least: float
    noise: float


class _Made(NamedTuple):
    """The length of stage and the fluid's resistance for which its matrix was made."""

    tau: float
    resistance: Array


class Coupling:
    """It solves a stage, and decides when the fluid needs a new matrix.

    Attributes:
        iterations: those of the last stage.
        is_stiff: whether the fields push back so hard that the fluid's matrix must allow for it.
            That matrix costs more, so it is used only once the other has laboured.
    """

    def __init__(self, problem: Problem, fluid: Fluid, newton: Newton) -> None:
        self._problem, self._fluid, self._newton = problem, fluid, newton
        self._anderson = Anderson(problem.comm, fluid.size, fluid.v.stop, _DEPTH)
        self._thrift = Thrift()
        self._made: _Made | None = None
        self.iterations, self._strain, self.is_stiff = 0, 0, False

    def begin(self, speeds: Speeds) -> None:
        """Start a step. Its stages share what Anderson's method learns."""
        self._speeds = speeds
        self._anderson.restart(speeds.metric)

    def renew(self, x: Array, t: float, tau: float) -> None:
        self.forget()
        self._fluid.renew(x, t, tau, self.is_stiff)
        self._made = _Made(tau, self._fluid.resistance(x[self._problem.unknowns.u], tau))
        self._thrift.restart(self._fluid.saddle.setup_cost)
        self._anderson.restart()

    def forget(self) -> None:
        """The fluid's matrix is of no use any more."""
        self._made = None

    def _strained(self) -> bool:
        """Note an iteration. True if the stages turn out to be stiff just now."""
        self._strain += 1
        if self.is_stiff or self._strain <= _STRAIN or not self._fluid.can_respond:
            return False
        self.is_stiff = True
        return True

    def _is_due(self, u: Array, tau: float) -> bool:
        fluid, made = self._fluid, self._made
        if made is None:
            return True
        if (fluid.has_inertia or self.is_stiff) and not 1 / _DRIFT < tau / made.tau < _DRIFT:
            return True
        changes = np.abs(np.log(fluid.resistance(u, made.tau) / made.resistance))
        return self._thrift.is_due or anywhere(fluid.comm, (changes > math.log(_MISLEADING)).any())

    def _fields(self, stage: Stage, v: Array, guess: Array, safe: Array, goal: Goal) -> Solution:
        problem = self._problem
        self._fluid.advection.move(v)
        if problem.boundary_flux:  # what enters depends on the velocity
            stage = Stage(*stage[:3], *problem.sources(stage.time))
        goal = goal._replace(share=_INNER * goal.share, reduction=_REDUCTION)
        return self._newton.solve(stage, guess, safe, goal)

    def solve(
        self, stage: Stage, past: Array, guesses: tuple[Array, Array], safe: Array, goal: Goal
    ) -> tuple[Solution, Array]:
        """The fields and the fluid's state. It leaves the fields moving with that velocity.

        `past` is what the earlier stages give the velocity, as `stage.z` is for the fields.
        """
        fluid, unknowns, (metric, least, noise) = self._fluid, self._problem.unknowns, self._speeds
        tau, fields, state = stage.tau, unknowns.u, fluid.held(guesses[1], stage.time)
        x = self._fields(stage, state[fluid.v], guesses[0], safe, goal).x
        is_due, sizes = self._is_due(x[fields], tau), list[float]()
        has_renewed, self._strain = False, max(self._strain - _USUAL, 0)
        self._anderson.pass_on()
        for self.iterations in range(1, MOST_ITERATIONS):
            u, v, p = x[fields], state[fluid.v], state[fluid.p]
            fluid.momentum.assign(x, stage.time)
            if is_due:
                self.renew(x, stage.time, tau)
                has_renewed, sizes = True, []
            defect = fluid.momentum.defect((v - past) / tau, p)
            update = fluid.change(defect, fluid.divergence(v), _FORCING)
            sizes.append(fluid.norm(update[fluid.v], metric))
            plain, state = state + update, self._anderson(state, update)
            if fluid.norm(state[fluid.v] - v, metric) > _LEAP * sizes[-1]:
                self._anderson.restart()
                state = plain
            solution = self._fields(stage, state[fluid.v], x, u, goal)
            x, speed = solution.x, fluid.norm(state[fluid.v], metric)

            step = max(sizes[-1], fluid.norm(state[fluid.v] - v, metric))
            moves = unknowns.norms(x[fields] - stage.z)
            allowed = np.minimum(goal.share * np.maximum(goal.scales, moves), 0.3 * moves)
            is_still = unknowns.norms(x[fields] - u) <= allowed + 10 * UPDATE_NOISE * goal.sizes
            variation = fluid.variation(state[fluid.v], metric)  # a stream must not hide an error
            is_near = step <= min(goal.share * max(variation, least), speed)
            if step <= noise or (is_near and is_still.all()):
                self._thrift.note(self.iterations)
                return solution, state
            is_slow = len(sizes) > _PATIENCE and min(sizes) > min(sizes[:-_PATIENCE]) / 3
            if self._strained():
                is_due = True
            elif (is_due := is_slow or sizes[-1] > 1e3 * sizes[0]) and has_renewed:
                break
        raise SolveFailure("the fields and the flow did not come to agree")
