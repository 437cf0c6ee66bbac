"""Stiffness switching: each step is explicit or implicit, whichever gains more for its work."""

import functools
from dataclasses import dataclass, replace

from .._base.errors import RunError
from .._base.parallel import warn
from .._model.features import has_robin_tie, has_waves
from .._problem.problem import Problem
from .._solvers.choice import Solver, create
from .chebyshev import ChebyshevStepper
from .controlled import Controlled, ControlledStepper
from .controller import StepHistory
from .forcing import Forcing
from .implicit import Implicit
from .runge_kutta import ESDIRK4, ImplicitStepper
from .scheme import Stepper
from .state import IntegratorState
from .switch import CostModel, StiffnessSwitch

_STRIDE = 3.0  # the usual length of an implicit step, in explicit ones, at the default tolerance
_RADIUS_STEPS = 12  # implicit steps between two estimates of the spectral radius


def _afresh(state: IntegratorState, switch: StiffnessSwitch, dt: float) -> IntegratorState:
    """The state as the other scheme gets it: with a step to try, and no memory of its own."""
    return replace(state.with_saved_memory({}), control=StepHistory(dt), switch=switch)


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
        self._explicit = ChebyshevStepper(scheme, problem, self.solver, forcing, has_fallback=True)
        self._may_be_explicit = not forcing.is_rough  # a switch within one spoils its accuracy
        lowered = problem.unknowns.lowered
        self._may_be_explicit &= problem.has_explicit_rate and not has_robin_tie(lowered)
        self._may_be_explicit &= not has_waves(lowered)  # for which it has no interval of stability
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

    def _stepper(self, state: IntegratorState) -> ControlledStepper:
        return self._explicit if state.switch.is_explicit else self._implicit

    def _can_step_explicitly(self, state: IntegratorState) -> bool:
        try:
            if self._may_be_explicit:
                self._explicit.prepare(state)
        except RunError as error:
            self._may_be_explicit = False
            warn(self._comm, f"every step will be implicit, because {error}")
        return self._may_be_explicit

    def _dt_proposed(self, state: IntegratorState) -> float:
        return min(self._stepper(state).dt_proposed(state), 1e3 * state.switch.spacing)

    def _switched(self, state: IntegratorState, has_failed: bool = False) -> IntegratorState:
        """Change to the other scheme, and return the state from which that one starts."""
        switch, dt = state.switch.switched(self._dt_proposed(state), has_failed)
        state = _afresh(state, switch, dt)
        return self._explicit.adopted(state, switch.stop) if switch.is_explicit else state

    def _chosen(self, state: IntegratorState) -> IntegratorState:
        """Choose the scheme for the next step, and return the state in the form that it needs."""
        switch, explicit = state.switch, self._explicit
        if not (switch.is_explicit or switch.is_settled):
            return state
        if state.control.rests or not self._can_step_explicitly(state):
            return replace(state, switch=replace(switch, is_explicit=False))
        dt, forced = self._dt_proposed(state), state.control.forced_dt
        price = functools.partial(self._work.explicit_step, explicit.prepare(state))
        switch = switch.calibrated(dt)
        if switch.is_explicit:
            state = explicit.forecast(state, switch.stop)
            switch = replace(switch, radius=state.spectrum.upper)
        elif switch.steps % _RADIUS_STEPS == 0 or switch.should_switch(dt, forced, price):
            spectrum = explicit.forecast(_afresh(state, switch, dt), switch.stop).spectrum
            switch = replace(switch, radius=spectrum.upper)
        state = replace(state, switch=switch)
        return self._switched(state) if switch.should_switch(dt, forced, price) else state

    def _step(self, state: IntegratorState) -> IntegratorState:
        """Take a step with the chosen scheme, and record how much work it took."""
        stepper, switch = self._stepper(state), state.switch
        stages = self._explicit.prepare(state) if switch.is_explicit else None
        before, rejected = self._work.so_far(stages), stepper.counts["rejected_steps"]
        new = stepper.advance(state, switch.stop)
        rejected = stepper.counts["rejected_steps"] - rejected
        work = self._work.so_far(stages) - before + (1 + rejected) * self._work.of_a_try
        plain = self._work.explicit_step(stages, new.dt * switch.radius) if stages else 0.0
        self._taken["explicit_steps" if stages else "implicit_steps"] += 1
        return replace(new, switch=switch.after(new.dt, work, plain, rejected))

    def adopted(self, state: IntegratorState, until: float) -> IntegratorState:
        switch = state.switch.towards(until, state.time, self._first)
        is_explicit = switch.is_explicit and self._can_step_explicitly(state)
        return self._explicit.adopted(state, until) if is_explicit else state

    def advance(self, state: IntegratorState, until: float) -> IntegratorState:
        switch = state.switch.towards(until, state.time, self._first)
        state = self._chosen(replace(state, switch=switch))
        if state.switch.is_explicit:
            try:
                return self._step(state)
            except RunError:  # if the model is at fault, the implicit step will say so too
                state = self._switched(state, has_failed=True)
        return self._step(state)
