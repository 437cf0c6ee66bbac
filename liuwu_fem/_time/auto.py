"""The scheme that takes explicit or implicit steps, whichever cover more time for their work."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace

from .._base.errors import RunError
from .._base.parallel import warn
from .._explicit.kernel import Stages
from .._problem.problem import Problem
from .._solvers.choice import Solver, create
from .._solvers.linear import LinearSolver
from .chebyshev import MOST_STAGES, ChebyshevStepper, reach, stage_count
from .controlled import Controlled, ControlledStepper, fitted
from .forcing import Forcing
from .implicit import Implicit
from .runge_kutta import ESDIRK4, ImplicitStepper
from .scheme import IntegratorState, Stepper

_USUAL_SOLVES, _USUAL_SETUPS, _USUAL_ITERATIONS = 22, 0.5, 110  # of an implicit step
_GAIN = 1.2  # that a switch must promise
_SETTLING = 3  # steps that a scheme gets before it is judged
_PATIENCE = 60  # implicit steps' worth of explicit work, after which those are tried anyway
_FORCED_STRIDE = 12.0  # like `stride`, for steps that follow something that depends on t
_FADING = 0.9  # of what was seen in one step, with each later one
_PREFIX = "auto "
_STRIDE = 3.0  # the usual length of an implicit step, in explicit ones, at the default tolerance
_RADIUS_STEPS = 12  # implicit steps between two estimates of the spectral radius
_EXPLICIT_TRIES = 8  # of one step, before an implicit one takes its place


class CostModel:
    """The prices of solves, set-ups and stages on one system.

    Each price has a fixed part, for Python, and a part for each unknown. They were fitted to the
    bundled cases, and depend neither on the machine nor on the ranks.

    Attributes:
        of_a_try: the work that any attempt at a step takes beside its solves and its stages.
    """

    def __init__(self, problem: Problem, solver: LinearSolver, is_forced: bool) -> None:
        self._solver, grid = solver, problem.unknowns.grid
        count, size = grid.nodes.count, problem.comm.allreduce(problem.unknowns.size)
        self.of_a_try = 7e5 + 20 * size + 2e6 * is_forced
        self._solve = 3e5 + 30 * size + (not problem.has_constant_transport) * (3e5 + 100 * size)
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
        work = _USUAL_SOLVES * self._solve + _USUAL_SETUPS * self._setup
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


@dataclass
class StiffnessSwitch:
    """What a run has learnt about the cost of the two schemes.

    It passes from step to step in a point's memory. Only the step of the scheme in use is known.
    That of the other is assumed to be in proportion to it, and each switch measures the proportion
    again. Comments that say "of late" mean a running average over the last few steps.
    """

    is_explicit: float
    usual_stride: float  # the length of an implicit step, in explicit ones
    implicit_work: float  # of a step, of late
    surprise: float = 1.0  # the stride that was last measured, over the usual one
    excess: float = 1.0  # the work of explicit steps, of late, over that of their stages alone
    longest: float = 0.0  # the longest explicit step, of late
    rejections: float = 0.0  # for each explicit step, of late
    radius: float = 0.0  # the spectral radius, as it was last estimated
    steps: float = 0.0  # since the last switch
    spent: float = 0.0  # the work since then
    owed: float = 0.0  # the work to be done between switches, which grows if they do not pay
    handed: float = 0.0  # the length of the other scheme's step at the switch
    stop: float = 0.0  # the next time at which a step must end
    spacing: float = 0.0  # how long it is from the last such time to that one

    def recalled(self, memory: Mapping[str, float], time: float, until: float) -> "StiffnessSwitch":
        """Read the choice from a point's memory. Whatever that lacks is taken from this choice."""
        names = (field.name for field in fields(self) if _PREFIX + field.name in memory)
        choice = replace(self, **{name: memory[_PREFIX + name] for name in names})
        if choice.stop != until:
            choice.stop, choice.spacing = until, until - time
        return choice

    def memory(self) -> dict[str, float]:
        return {_PREFIX + k: float(v) for k, v in asdict(self).items() if math.isfinite(v)}

    @property
    def stride(self) -> float:
        return self.usual_stride * self.surprise

    @property
    def is_settled(self) -> bool:
        return self.steps >= _SETTLING

    def note(self, tau: float, work: float, stages_work: float, rejections: int) -> None:
        """Record a step. If it was explicit, `stages_work` is the work of its stages alone."""
        self.steps, self.spent = self.steps + 1, self.spent + work
        self.longest = max(tau, _FADING * self.longest) * self.is_explicit
        self.rejections = (
            _FADING * self.rejections + (1 - _FADING) * rejections
        ) * self.is_explicit
        if (self.surprise < 1) == bool(self.is_explicit):
            self.surprise **= _FADING  # or a transient could shut out the other scheme for good
        if self.is_explicit:
            self.excess += (min(work / stages_work, 5) - self.excess) / 10
        else:
            self.implicit_work += (work - self.implicit_work) / 6

    def _implicit_step(self, explicit: float, stride: float) -> float:
        """Predict the length of an implicit step from that of an explicit one.

        It is never below the longest recent explicit step. Explicit steps that collapse have met a
        kink or a singularity, which need not shorten implicit ones.
        """
        return max(explicit * stride, self.longest)

    def _lengths(self, dt_proposed: float, forced: float) -> tuple[float, float]:
        """The expected lengths of the next explicit step and of the next implicit step."""
        if self.is_explicit:
            long = self._implicit_step(dt_proposed, self.stride)
            lengths = min(dt_proposed, forced), min(long, forced * _FORCED_STRIDE)
        else:
            lengths = (
                min(dt_proposed / self.stride, forced / _FORCED_STRIDE),
                min(dt_proposed, forced),
            )
        return fitted(lengths[0], self.spacing), fitted(lengths[1], self.spacing)

    def should_switch(
        self, dt_proposed: float, forced: float, price: Callable[[float], float]
    ) -> bool:
        """Whether the other scheme promises to cover more time for its work.

        Args:
            wish: the length of step that the accuracy allows.
            forced: the length that the formulas which depend on t allow.
            price: gives the work of an explicit step from τρ, its length times the spectral radius.
        """
        if self.steps == _SETTLING and self.handed:
            ratio = self.handed / dt_proposed if self.is_explicit else dt_proposed / self.handed
            self.surprise = min(max(ratio, 1.0), 1e3) / self.usual_stride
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

    def switch(self, dt_proposed: float, has_failed: bool = False) -> float:
        """Change to the other scheme, and return the length of step that it should try."""
        if has_failed or (self.handed and self.steps <= 2 * _SETTLING):
            self.owed = max(2 * self.owed, 4 * self.spent, 10 * has_failed * self.implicit_work)
        self.is_explicit, self.handed, self.steps, self.spent = (
            not self.is_explicit,
            dt_proposed,
            0,
            0,
        )
        return (
            dt_proposed / self.stride if self.is_explicit else self._implicit_step(dt_proposed, 3)
        )


@dataclass(frozen=True)
class Auto(Controlled):
    """The default scheme, which changes between explicit and implicit steps as a run goes on.

    Each step is taken by `Chebyshev` or by `Implicit`, whichever covers more time for its work. The
    work is counted and not timed, so a run repeats exactly. With a fixed step or a flow, this
    scheme is the same as `Implicit`.

    Args:
        dt: "auto" to choose each step from an estimate of its error, or the length of fixed steps.
        tolerance: the error that is allowed in one step if `dt` is "auto". It is relative to how
            much each field varies.
    """

    order = Implicit.order

    def _stepper(self, problem: Problem, solver: Solver, forcing: Forcing) -> Stepper:
        implicit = Implicit(self.dt, self.tolerance)
        if self._fixed_dt is not None or problem.advection:
            return implicit._stepper(problem, solver, forcing)
        return _SwitchingStepper(implicit, problem, solver, forcing)


class _SwitchingStepper(Stepper):
    """Holds an explicit and an implicit stepper, and hands each step to one of them."""

    keeps_account = False

    def __init__(
        self, scheme: Implicit, problem: Problem, solver: Solver, forcing: Forcing
    ) -> None:
        self._comm, self.solver = problem.comm, create(solver, problem, is_nonlinear=True)
        self.settings = {"scheme": {"kind": "auto"}, "tolerance": scheme.tolerance}
        self._implicit = ImplicitStepper(scheme, ESDIRK4, problem, self.solver, forcing)
        self._explicit = ChebyshevStepper(scheme, problem, self.solver, forcing)
        self._explicit.most_tries, self._explicit.warns_of_crawling = _EXPLICIT_TRIES, False
        self._may_be_explicit = not forcing.is_rough  # a switch within one spoils its accuracy
        self._may_be_explicit &= not problem.unknowns.lowered.constraints
        self._may_be_explicit &= not any(own.moves for own in problem.integrations)
        self._work = CostModel(problem, self.solver, bool(forcing))
        self._taken = {"explicit_steps": 0, "implicit_steps": 0}
        # Whoever chooses a solver sees it at work, and its options checked, from the first step.
        self._first = StiffnessSwitch(
            is_explicit=solver == Solver(),
            usual_stride=_STRIDE * (Auto.tolerance / scheme.tolerance) ** (1 / 3 - 1 / 4),
            implicit_work=self._work.usual_implicit_step(),
        )

    @property
    def counts(self) -> dict[str, int]:
        explicit, implicit = self._explicit.counts, self._implicit.counts
        rejected = explicit["rejected_steps"] + implicit["rejected_steps"]
        return explicit | self._taken | {"rejected_steps": rejected}

    def _stepper(self, choice: StiffnessSwitch) -> ControlledStepper:
        return self._explicit if choice.is_explicit else self._implicit

    def _can_step_explicitly(self, point: IntegratorState) -> bool:
        try:
            if self._may_be_explicit:
                self._explicit.prepare(point)
        except RunError as error:
            self._may_be_explicit = False
            warn(self._comm, f"every step will be implicit, because {error}")
        return self._may_be_explicit

    def _dt_proposed(self, point: IntegratorState, choice: StiffnessSwitch) -> float:
        return min(self._stepper(choice).dt_proposed(point), 1e3 * choice.spacing)

    def _switched(
        self, point: IntegratorState, choice: StiffnessSwitch, has_failed: bool = False
    ) -> IntegratorState:
        """Change to the other scheme, and return the point from which that one starts."""
        step = choice.switch(self._dt_proposed(point, choice), has_failed)
        point = replace(point, memory={"next_dt": step})
        return self._explicit.adopted(point, choice.stop) if choice.is_explicit else point

    def _chosen(self, point: IntegratorState, choice: StiffnessSwitch) -> IntegratorState:
        """Choose the scheme for the next step, and return the point in the form that it needs."""
        if not (choice.is_explicit or choice.is_settled):
            return point
        if point.memory.get("rests") or not self._can_step_explicitly(point):
            choice.is_explicit = False
            return point
        dt_proposed, forced = (
            self._dt_proposed(point, choice),
            point.memory.get("forced_dt", math.inf),
        )
        price = functools.partial(self._work.explicit_step, self._explicit.prepare(point))
        if choice.is_explicit:
            point, choice.radius = self._explicit.forecast(point, choice.stop)
        elif choice.steps % _RADIUS_STEPS == 0 or choice.should_switch(dt_proposed, forced, price):
            unknown = replace(point, memory={"next_dt": dt_proposed})
            choice.radius = self._explicit.forecast(unknown, choice.stop)[1]
        return (
            self._switched(point, choice)
            if choice.should_switch(dt_proposed, forced, price)
            else point
        )

    def _step(self, point: IntegratorState, choice: StiffnessSwitch) -> IntegratorState:
        """Take a step with the chosen scheme, and record how much work it took."""
        stepper = self._stepper(choice)
        stages = self._explicit.prepare(point) if choice.is_explicit else None
        before, rejected = self._work.so_far(stages), stepper.counts["rejected_steps"]
        new = stepper.advance(point, choice.stop)
        rejected = stepper.counts["rejected_steps"] - rejected
        work = self._work.so_far(stages) - before + (1 + rejected) * self._work.of_a_try
        plain = self._work.explicit_step(stages, new.dt * choice.radius) if stages else 0.0
        choice.note(new.dt, work, plain, rejected)
        self._taken["explicit_steps" if stages else "implicit_steps"] += 1
        return replace(new, memory=new.memory | choice.memory())

    def adopted(self, point: IntegratorState, until: float) -> IntegratorState:
        choice = self._first.recalled(point.memory, point.time, until)
        is_explicit = choice.is_explicit and self._can_step_explicitly(point)
        return self._explicit.adopted(point, until) if is_explicit else point

    def advance(self, point: IntegratorState, until: float) -> IntegratorState:
        choice = self._first.recalled(point.memory, point.time, until)
        point = self._chosen(point, choice)
        if choice.is_explicit:
            try:
                return self._step(point, choice)
            except RunError:  # if the model is at fault, the implicit step will say so too
                point = self._switched(point, choice, has_failed=True)
        return self._step(point, choice)
