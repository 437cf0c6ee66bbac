"""The cost model of explicit and implicit steps, and the rule that switches between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._base.memory import Memory
from .._explicit.kernel import Stages
from .._problem.problem import Problem
from .._solvers.dense import DenseCorrection
from .._solvers.linear import LinearSolver
from .controller import fitted
from .recurrence import MOST_STAGES, reach, stage_count

_USUAL_SOLVES, _USUAL_SETUPS, _USUAL_ITERATIONS = 22, 0.5, 110  # of an implicit step
_GAIN = 1.2  # that a switch must promise
_SETTLING = 3  # steps that a scheme gets before it is judged
_PATIENCE = 60  # implicit steps' worth of explicit work, after which those are tried anyway
_FORCED_STRIDE = 12.0  # like `stride`, for steps that follow something that depends on t
_FADING = 0.9  # of what was seen in one step, with each later one


class CostModel:
    """The prices of solves, set-ups and stages on one problem.

    Each price has a fixed part, for Python, and a part for each unknown. They were fitted to the
    bundled cases, and depend neither on the machine nor on the ranks.

    Attributes:
        of_a_try: the work that any attempt at a step takes beside its solves and its stages.
    """

    def __init__(self, problem: Problem, solver: LinearSolver, is_forced: bool) -> None:
        self._solid = problem.solid  # each of whose solves goes with one of the inner solver
        solver = solver.inner if isinstance(solver, DenseCorrection) else solver
        self._solver, grid = solver, problem.unknowns.grid
        count, size = grid.nodes.count, problem.comm.allreduce(problem.unknowns.size)
        self.of_a_try = 7e5 + 20 * size + 2e6 * is_forced
        self._solve = 3e5 + 30 * size + (not problem.has_constant_transport) * (3e5 + 100 * size)
        self._solve += self._solid.work if self._solid else 0.0
        self._iteration = 1e5 + 100 * size
        if solver.is_exact:
            fills = {1: 7.0, 2: 3.5 * math.log2(count + 1), 3: 14 * count ** (1 / 3)}
            fill = fills[grid.domain.dimension]
            triangular = fill * size**2 / (2 * count)
            self._solve += triangular
            self._setup = 2e6 + 1.3 * solver.setup_cost * triangular
        else:
            self._setup = 10 * self._iteration

    def usual_implicit_step(self) -> float:
        iterations = 0 if self._solver.is_exact else _USUAL_ITERATIONS
        work = _USUAL_SOLVES * (3 if self._solid else 1) * self._solve + _USUAL_SETUPS * self._setup
        return self.of_a_try + work + iterations * self._iteration

    def explicit_step(self, stages: Stages, stiffness: float) -> float:
        """The work of an explicit step of this τρ, if it needs no second try and no search."""
        return self.of_a_try + stages.work * (
            stage_count(stiffness) if stiffness < 1e300 else math.inf
        )

    def so_far(self, stages: Stages | None) -> float:
        """The work of all the solves so far, and of all the evaluations by these stages."""
        solver = self._solver
        work = solver.solves * self._solve + solver.setups * self._setup
        work += solver.iterations * self._iteration
        return work + (stages.work * stages.evaluations if stages else 0)


@dataclass(frozen=True)
class StiffnessSwitch(Memory):
    """What a run has learnt about the cost of the two schemes.

    Only the step of the scheme in use is known. That of the other is assumed to be in proportion to
    it, and each switch measures the proportion again. Comments that say "of late" mean a running
    average over the last few steps.
    """

    prefix = "auto "
    is_explicit: bool = False
    usual_stride: float = 0.0  # the length of an implicit step, in explicit ones
    implicit_work: float = 0.0  # of a step, of late
    surprise: float = 1.0  # the stride that was last measured, over the usual one
    excess: float = 1.0  # the work of explicit steps, of late, over that of their stages alone
    longest: float = 0.0  # the longest explicit step, of late
    rejections: float = 0.0  # for each explicit step, of late
    radius: float = 0.0  # the spectral radius, as it was last estimated
    steps: int = 0  # since the last switch
    spent: float = 0.0  # the work since then
    owed: float = 0.0  # the work to be done between switches, which grows if they do not pay
    handed: float = 0.0  # the length of the other scheme's step at the switch
    stop: float = 0.0  # the next time at which a step must end
    spacing: float = 0.0  # how long it is from the last such time to that one

    def on_new_mesh(self) -> "StiffnessSwitch":
        """The choice stands, but the work of each scheme is another."""
        return StiffnessSwitch(
            self.is_explicit, surprise=self.surprise, stop=self.stop, spacing=self.spacing
        )

    def towards(self, until: float, time: float, first: "StiffnessSwitch") -> "StiffnessSwitch":
        """Aim at the next stop. Whatever is not yet known is taken from the `first` guess."""
        return replace(
            self if self.stop else first,
            usual_stride=self.usual_stride or first.usual_stride,
            implicit_work=self.implicit_work or first.implicit_work,
            stop=until,
            spacing=self.spacing if self.stop == until else until - time,
        )

    @property
    def stride(self) -> float:
        return self.usual_stride * self.surprise

    @property
    def is_settled(self) -> bool:
        return self.steps >= _SETTLING

    def after(
        self, tau: float, work: float, stages_work: float, rejections: int
    ) -> "StiffnessSwitch":
        """Record a step. If it was explicit, `stages_work` is the work of its stages alone."""
        new = replace(self, steps=self.steps + 1, spent=self.spent + work)
        if (
            self.surprise < 1
        ) == self.is_explicit:  # or a transient could shut out the other scheme
            new = replace(new, surprise=self.surprise**_FADING)
        if not self.is_explicit:
            usual = self.implicit_work + (work - self.implicit_work) / 6
            radius = self.radius if math.isfinite(self.radius) else 0.0
            return replace(new, implicit_work=usual, longest=0.0, rejections=0.0, radius=radius)
        return replace(
            new,
            excess=self.excess + (min(work / stages_work, 5) - self.excess) / 10,
            longest=max(tau, _FADING * self.longest),
            rejections=_FADING * self.rejections + (1 - _FADING) * rejections,
        )

    def calibrated(self, dt_proposed: float) -> "StiffnessSwitch":
        """Measure the stride, if the steps have just settled after a switch."""
        if self.steps != _SETTLING or not self.handed:
            return self
        ratio = self.handed / dt_proposed if self.is_explicit else dt_proposed / self.handed
        return replace(self, surprise=min(max(ratio, 1.0), 1e3) / self.usual_stride)

    def _implicit_step(self, explicit: float, stride: float) -> float:
        """Predict the length of an implicit step from that of an explicit one.

        It is never below the longest recent explicit step. Explicit steps that collapse have met a
        kink or a singularity, which need not shorten implicit ones.
        """
        return max(explicit * stride, self.longest)

    def _lengths(self, dt_proposed: float, forced: float) -> tuple[float, float]:
        """The expected lengths of the next explicit step and of the next implicit step."""
        if self.is_explicit:
            short = min(dt_proposed, forced)
            long = min(self._implicit_step(dt_proposed, self.stride), forced * _FORCED_STRIDE)
        else:
            short = min(dt_proposed / self.stride, forced / _FORCED_STRIDE)
            long = min(dt_proposed, forced)
        return fitted(short, self.spacing), fitted(long, self.spacing)

    def should_switch(
        self, dt_proposed: float, forced: float, price: Callable[[float], float]
    ) -> bool:
        """Whether the other scheme promises to cover more time for its work.

        Args:
            dt_proposed: the length of step that the accuracy allows.
            forced: the length that the formulas which depend on t allow.
            price: gives the work of an explicit step from τρ, its length times the spectral radius.
        """
        short, long = self._lengths(dt_proposed, forced)
        if is_stalled := short * self.radius > reach(MOST_STAGES):
            short = max(reach(MOST_STAGES) / self.radius, 1e-30 * short)
        gain = (self.excess * price(short * self.radius) / short) / (self.implicit_work / long)
        is_free = self.spent >= self.owed and (self.is_settled or not self.handed)
        if not self.is_explicit:
            return is_free and self.is_settled and gain < 1 / _GAIN
        # Stiff noise, or their limit, can hold explicit steps far below what implicit ones reach.
        patience = 1 if is_stalled or self.rejections > 0.4 else _PATIENCE
        is_due = self.spent > patience * self.implicit_work + self.owed
        return gain > _GAIN * (1 if is_free else 4) or (is_due and 4 * short < self.spacing)

    def switched(self, dt_proposed: float, has_failed: bool) -> tuple["StiffnessSwitch", float]:
        """Change to the other scheme. Also return the length of step that it should try."""
        owed = self.owed
        if has_failed or (self.handed and self.steps <= 2 * _SETTLING):
            owed = max(2 * owed, 4 * self.spent, 10 * self.implicit_work if has_failed else 0.0)
        step = (
            self._implicit_step(dt_proposed, 3) if self.is_explicit else dt_proposed / self.stride
        )
        other = replace(self, is_explicit=not self.is_explicit, handed=dt_proposed, owed=owed)
        return replace(other, steps=0, spent=0.0), step
