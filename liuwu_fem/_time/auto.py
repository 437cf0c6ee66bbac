"""The scheme that takes explicit or implicit steps, whichever cover more time for their work."""

import functools
import math
from dataclasses import dataclass, replace

from .._algebra.solver import Solver, create
from .._algebra.system import System
from .._errors import RunError
from .._parallel import warn
from .chebyshev import ChebyshevStepper
from .choice import Choice
from .controlled import Controlled, ControlledStepper
from .forcing import Forcing
from .implicit import Implicit
from .scheme import Point, Stepper
from .stepping import ImplicitStepper
from .tableau import ESDIRK4
from .work import Work

_STRIDE = 3.0  # the usual length of an implicit step, in explicit ones, at the default tolerance
_RADIUS_STEPS = 12  # implicit steps between two estimates of the spectral radius
_EXPLICIT_TRIES = 8  # of one step, before an implicit one takes its place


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

    def _stepper(self, system: System, solver: Solver, forcing: Forcing) -> Stepper:
        implicit = Implicit(self.dt, self.tolerance)
        if self._fixed_dt is not None or system.advection:
            return implicit._stepper(system, solver, forcing)
        return _Stepper(implicit, system, solver, forcing)


class _Stepper(Stepper):
    """Holds an explicit and an implicit stepper, and hands each step to one of them."""

    keeps_account = False

    def __init__(self, scheme: Implicit, system: System, solver: Solver, forcing: Forcing) -> None:
        self._comm, self.solver = system.comm, create(solver, system, is_nonlinear=True)
        self.settings = {"scheme": {"kind": "auto"}, "tolerance": scheme.tolerance}
        self._implicit = ImplicitStepper(scheme, ESDIRK4, system, self.solver, forcing)
        self._explicit = ChebyshevStepper(scheme, system, self.solver, forcing)
        self._explicit.most_tries, self._explicit.warns_of_crawling = _EXPLICIT_TRIES, False
        self._may_be_explicit = not forcing.is_rough  # a switch within one spoils its accuracy
        self._may_be_explicit &= not system.unknowns.statement.constraints
        self._may_be_explicit &= not any(own.moves for own in system.integrations)
        self._work = Work(system, self.solver, bool(forcing))
        self._taken = {"explicit_steps": 0, "implicit_steps": 0}
        # Whoever chooses a solver sees it at work, and its options checked, from the first step.
        self._first = Choice(
            is_explicit=solver == Solver(),
            usual_stride=_STRIDE * (Auto.tolerance / scheme.tolerance) ** (1 / 3 - 1 / 4),
            implicit_work=self._work.usual_implicit_step(),
        )

    @property
    def counts(self) -> dict[str, int]:
        explicit, implicit = self._explicit.counts, self._implicit.counts
        rejected = explicit["rejected_steps"] + implicit["rejected_steps"]
        return explicit | self._taken | {"rejected_steps": rejected}

    def _stepper(self, choice: Choice) -> ControlledStepper:
        return self._explicit if choice.is_explicit else self._implicit

    def _can_step_explicitly(self, point: Point) -> bool:
        try:
            if self._may_be_explicit:
                self._explicit.prepare(point)
        except RunError as error:
            self._may_be_explicit = False
            warn(self._comm, f"every step will be implicit, because {error}")
        return self._may_be_explicit

    def _wish(self, point: Point, choice: Choice) -> float:
        return min(self._stepper(choice).wish(point), 1e3 * choice.spacing)

    def _switched(self, point: Point, choice: Choice, has_failed: bool = False) -> Point:
        """Change to the other scheme, and return the point from which that one starts."""
        step = choice.switch(self._wish(point, choice), has_failed)
        point = replace(point, memory={"next_dt": step})
        return self._explicit.adopted(point, choice.stop) if choice.is_explicit else point

    def _chosen(self, point: Point, choice: Choice) -> Point:
        """Choose the scheme for the next step, and return the point in the form that it needs."""
        if not (choice.is_explicit or choice.is_settled):
            return point
        if point.memory.get("rests") or not self._can_step_explicitly(point):
            choice.is_explicit = False
            return point
        wish, forced = self._wish(point, choice), point.memory.get("forced_dt", math.inf)
        price = functools.partial(self._work.explicit_step, self._explicit.prepare(point))
        if choice.is_explicit:
            point, choice.radius = self._explicit.forecast(point, choice.stop)
        elif choice.steps % _RADIUS_STEPS == 0 or choice.should_switch(wish, forced, price):
            unknown = replace(point, memory={"next_dt": wish})
            choice.radius = self._explicit.forecast(unknown, choice.stop)[1]
        return self._switched(point, choice) if choice.should_switch(wish, forced, price) else point

    def _step(self, point: Point, choice: Choice) -> Point:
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

    def adopted(self, point: Point, until: float) -> Point:
        choice = self._first.recalled(point.memory, point.time, until)
        is_explicit = choice.is_explicit and self._can_step_explicitly(point)
        return self._explicit.adopted(point, until) if is_explicit else point

    def advance(self, point: Point, until: float) -> Point:
        choice = self._first.recalled(point.memory, point.time, until)
        point = self._chosen(point, choice)
        if choice.is_explicit:
            try:
                return self._step(point, choice)
            except RunError:  # if the model is at fault, the implicit step will say so too
                point = self._switched(point, choice, has_failed=True)
        return self._step(point, choice)
