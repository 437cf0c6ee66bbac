"""The base of a scheme that is written on the public `System` alone, and the stepper for it."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, RunError, SolveFailure, brief, number
from .._base.parallel import anywhere, together, total, warn
from .._model import gradient_flows
from .._model.lowered import LoweredModel
from .._problem.audit import exceeds_tolerance, require_no_leak
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem, Stage
from .._solvers.choice import Solver, create
from . import scheme as base
from .forcing import Forcing
from .level import Level, level_of
from .scheme import Stepper, span
from .state import IntegratorState, Kept, Step
from .system import NotFinite, System

_AUDIT_EVERY = 50  # steps, since a small leak can hide within an inexact solver's tolerance
_SCOPES = {
    "any": ("fields alone", gradient_flows.beyond_fields),
    "gradient flows": ("gradient flows alone", gradient_flows.beyond_gradient_flow),
    "cahn-hilliard": ("the Cahn-Hilliard model alone", gradient_flows.beyond_one_phase_field),
}


@dataclass(frozen=True)
class Scheme(base.Scheme):
    """The base class of a scheme of your own. It needs an `order` and a `step`.

    To give it further settings, make it a frozen dataclass. Whatever changes from step to step
    belongs in the level's `memory`, which a checkpoint saves.

    Args:
        dt: the length of each step. One is shorter if the run ends, or a formula switches, in it.
    """

    dt: float
    name: ClassVar[str] = ""
    """What messages and `run.json` call it. The default is the name of its class."""
    serves: ClassVar[Literal["any", "gradient flows", "cahn-hilliard"]] = "gradient flows"
    """The models that it is for. Any other is refused, with the names of the terms at fault."""
    is_linear: ClassVar[bool] = False
    """Whether it never calls `System.newton`. The solver is then chosen for a constant matrix."""
    conserves: ClassVar[bool] = True
    """Whether it conserves what the model does. A run then ends if a step loses more than the
    solver's tolerance explains. Otherwise the loss shows as drift."""
    falling: ClassVar[str | None] = None
    """The column that its theory says must fall, such as "energy". A run warns if it rises."""

    def __post_init__(self) -> None:
        if self.dt == "auto":
            raise InputError(f'dt must be a number for the {self._name} scheme, not "auto".')
        number("dt", self.dt, above=0)

    def start(self, system: System, level: Level) -> None:
        """Fill `level.memory`, as a run begins, and again where a formula switches."""

    @abstractmethod
    def step(self, system: System, level: Level, tau: float) -> tuple[Array, Array]:
        """Return u and w at the time `level.time + tau`. The next level gets `level.memory`."""

    def columns(self, system: System, level: Level) -> Mapping[str, float]:
        """Further columns of the history, which must have the same names at every level."""
        return {}

    def settings(self, system: System) -> dict[str, Any]:
        """The values in use, for `run.json`. A resumed run keeps its memory if they are equal."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name != "dt"}

    def advice(self, system: System, level: Level, u: Array) -> str:
        """A sentence for the user, if a step from a level to u has broken the energy law."""
        return "Lower dt."

    @property
    def _name(self) -> str:
        return self.name or type(self).__name__

    @property
    def _is_nonlinear(self) -> bool:
        return not self.is_linear

    def _check(self, lowered: LoweredModel) -> None:
        if self.serves not in _SCOPES or not hasattr(self, "order"):
            raise InputError(
                f"the {self._name} scheme needs an order, and serves must be one of: "
                f"{', '.join(_SCOPES)}."
            )
        scope, beyond = _SCOPES[self.serves]
        if names := ", ".join(dict.fromkeys(beyond(lowered))):
            raise InputError(
                f"the {self._name} scheme is for {scope}, and cannot take {names}. Use the "
                "implicit scheme."
            )

    def _check_adaptable(self) -> None:
        raise InputError(
            f"the {self._name} scheme cannot run on a mesh that adapts. Use the default scheme, or "
            "give the domain cells or h and leave out adapt."
        )

    def _stepper(self, problem: Problem, solver: Solver, forcing: Forcing) -> Stepper:
        return FixedStepper(self, problem, solver, forcing)


def require_steady_energy(scheme: Scheme, system: System) -> None:
    if system.follows_time:
        raise InputError(
            f"the {scheme.name} scheme cannot take an energy that depends on t. Use the "
            "implicit scheme."
        )


class FixedStepper(Stepper):
    """Lets a `Scheme` take each step, and then keeps the accounts and checks its laws."""

    order_of_uneven_steps = 1  # a scheme with two levels then begins anew

    def __init__(self, scheme: Scheme, problem: Problem, solver: Solver, forcing: Forcing) -> None:
        self._scheme, self._problem, self._forcing = scheme, problem, forcing
        self._name, self.solver = scheme._name, create(solver, problem, not scheme.is_linear)
        self._system = System(problem, self.solver, forcing, None)
        self.keeps_account = not (self._system._beyond or problem.fixed)
        self._breaches = self._next_audit = 0
        self.settings = {"scheme": {"kind": self._name, **scheme.settings(self._system)}}

    @property
    def counts(self) -> dict[str, int]:
        return {"energy_law_broken": self._breaches}

    def _keeping(self, state: IntegratorState, kept: Kept) -> IntegratorState:
        """The state with the scheme's memory and its columns."""
        scheme, system, kept = self._scheme, self._system, dict(kept)
        if kept:
            with together(system.comm):
                for name, value in kept.items():
                    is_numeric = isinstance(value, int | float | np.number | np.ndarray)
                    fits = is_numeric and np.shape(value) in ((), state.u.shape)
                    if not (fits and str(name).isidentifier()):
                        raise InputError(
                            f"the {self._name} scheme keeps {brief(value)} as {name!r}. Keep "
                            "numbers and arrays like u, under names such as before."
                        )
        state = replace(state, kept=kept)
        columns = scheme.columns(system, level_of(self._problem, state))
        return replace(state, columns={name: float(value) for name, value in columns.items()})

    def started(self, state: IntegratorState, time: float) -> IntegratorState:
        self._system._begin(state)
        level = level_of(self._problem, state)._replace(time=time, memory={})
        self._scheme.start(self._system, level)
        state, falling = self._keeping(state, level.memory), self._scheme.falling
        if falling not in (None, "energy", *state.columns):
            raise InputError(f"falling names {falling!r}, which is no column. Add it to columns.")
        return state

    def resumed(self, state: IntegratorState, kept: Kept | None) -> IntegratorState:
        state = self.started(state, state.time)
        return self._keeping(state, {**state.kept, **kept}) if kept else state

    def _stepped(self, state: IntegratorState, level: Level, tau: float) -> tuple[Array, bool]:
        """The x that the scheme returns, and whether its step has backward Euler's form."""
        result, unknowns = self._scheme.step(self._system, level, tau), self._problem.unknowns
        shapes = [np.shape(own) for own in result] if isinstance(result, tuple) else []
        if anywhere(unknowns.comm, shapes != [state.u.shape, state.x[unknowns.w].shape]):
            raise InputError(
                f"the step of the {self._name} scheme must return u and w, as System.solve does."
            )
        solved = self._system._solved
        is_last = solved is not None and solved.u is result[0] and solved.stage.tau == tau
        return np.concatenate(result), solved is not None and is_last and solved.stage.z is level.u

    def advance(self, state: IntegratorState, until: float) -> IntegratorState:
        problem, system, scheme = self._problem, self._system, self._scheme
        tau, level = span(state.time, until, scheme.dt), level_of(problem, state)
        time = self._forcing.inside(until, state.time, until)
        step = Step(problem, state, tau, until, time)
        system._begin(state, until)
        try:
            x, is_euler = self._stepped(state, level, tau)
            if anywhere(problem.comm, not math.isfinite(x.sum())):
                raise NotFinite
            self._settle(step, state, x, tau, is_euler)
            if not math.isfinite((energy := problem.energy(x[: len(level.u)], time, False)).total):
                raise NotFinite
        except NotFinite:
            raise RunError(
                f"the step from t = {state.time:g} gave values that are not finite, or outside the "
                f"potential's domain. {scheme.advice(system, level, state.u)} "
                "Or use the implicit scheme."
            ) from None
        except SolveFailure as failure:
            raise RunError(
                f"the step from t = {state.time:g} failed: {failure}. "
                "Try a smaller dt, or the other solver.method."
            ) from None
        rate = (x[problem.unknowns.u] - state.u) / tau
        dissipation, work = self._losses(x, rate, tau, time)
        before = (
            problem.energy(state.u, time, False) if problem.energy_follows_time else state.energy
        )
        shift = before.total - state.energy.total  # the work of a potential that follows the time
        mean = dissipation if is_euler else (state.dissipation + dissipation) / 2
        new = step.finished(x, rate, energy, dissipation, mean, work + shift)
        new = self._keeping(new, level.memory)
        if new.columns.keys() != state.columns.keys():
            raise InputError(f"the {self._name} scheme must give the same columns at each level.")
        if scheme.falling == "energy" and is_euler and self.keeps_account:
            excess = tau * dissipation - (before.total - energy.total + work)
            self._examine(level, new, excess - 1e-12 * abs(work), time)
        elif scheme.falling and problem.energy_falls and state.dt in (0, tau):
            first, second = (
                own.columns.get(scheme.falling, own.energy.total) for own in (state, new)
            )
            self._examine(level, new, second - first - 1e-12 * abs(first), time)
        return new

    def _jacobian(self, x: Array, time: float, tau: float) -> Jacobian:
        solved = self._system._solved
        return (solved and solved.jacobian) or self._problem.lagged_jacobian(x, time, tau)

    def _settle(
        self, step: Step, state: IntegratorState, x: Array, tau: float, is_euler: bool
    ) -> None:
        """Count what has entered, and restore the conserved sums if the step should keep them.

        A step of backward Euler's form gains just what the sources give at its end. For any other,
        the scheme's own sum is not known, so its gap to the midpoint rule is left as drift.
        """
        problem, time, solved = self._problem, step.last, self._system._solved
        u, stage = x[problem.unknowns.u], solved.stage if solved and is_euler else None
        step.corrections += self._system._corrections
        if problem.fixed.is_open:
            step.supply(tau * problem.supply_rates(x, (u - state.u) / tau, time))
        if problem.is_forced and not stage:
            middle = self._forcing.inside(state.time + tau / 2, state.time, time)
            step.add(tau, problem.stage(u, 0.0, middle), (u + state.u) / 2)
        if not self._scheme.conserves or (problem.is_forced and not stage):
            step.observe(u, stage)
            return
        drift: Array | float = 0.0
        if problem.is_forced:  # what steps of another form have left is no leak
            drift = problem.conservation.amounts(state.u) - state.amounts
        step.amounts = step.amounts + drift
        correction = step.conserve(u, stage)
        step.amounts = step.amounts - drift
        if correction.any():
            self._audit(step, state, x, tau, correction)

    def _audit(
        self, step: Step, state: IntegratorState, x: Array, tau: float, correction: Array
    ) -> None:
        problem, time, sizes, solved = self._problem, step.last, step.sizes, self._system._solved
        errors = 100 * solved.error if solved else 0 * sizes
        is_excessive = (correction > problem.conservation.bound_by_field(1e-13 * sizes)).any() and (
            exceeds_tolerance(problem, self._jacobian(x, time, tau), x, correction, errors, sizes)
        )
        if is_excessive or state.step + 1 >= self._next_audit:
            self._next_audit = state.step + 1 + _AUDIT_EVERY
            require_no_leak(problem, x, time, tau, sizes)
        if is_excessive:
            raise RunError(
                f"the step to t = {state.time + tau:g} lost more mass than the solver's tolerance "
                "explains. Remove your PETSc options, or try the other solver.method. A scheme of "
                "your own that does not conserve must say conserves = False."
            )

    def _losses(self, x: Array, rate: Array, tau: float, time: float) -> tuple[float, float]:
        """The dissipation at the step's end, and the work of sources and convection in the step."""
        problem, solved = self._problem, self._system._solved
        if not self.keeps_account:
            return problem.dissipation(x, time, rate), 0.0
        w, work = x[at := problem.unknowns.w], 0.0
        if problem.is_forced:
            stage: Stage = solved.stage if solved else problem.stage(rate, tau, time)
            work = total(problem.comm, tau * (stage.f @ w - stage.g @ rate))
        if not problem.is_gradient_flow:
            carried = self._jacobian(x, time, tau).action(x, "diffusion")[at]
            work -= tau * total(problem.comm, w @ carried)
        if solved and solved.jacobian:  # whose mobility is the one that the scheme took
            dissipation = total(problem.comm, w @ solved.jacobian.action(x, "dissipation")[at])
            return max(dissipation, 0), work
        return problem.dissipation(x, time), work

    def _examine(self, level: Level, new: IntegratorState, excess: float, time: float) -> None:
        """Warn if the energy law fails by more than rounding and the solver explain."""
        problem, y = self._problem, new.x[self._problem.unknowns.y]
        slack = excess / (1 if self.solver.is_exact and self._scheme.is_linear else 1e4)
        if excess <= 0 or not problem.is_beyond_rounding(slack, new.u, time, new.energy):
            return
        operators = self._jacobian(new.x, time, new.dt).sparse("dissipation")
        rounding = sum(operator.diagonal() @ y**2 for operator, _ in operators)
        slack -= 1e-15 * new.dt * total(problem.comm, rounding)
        if problem.is_beyond_rounding(slack, new.u, time, new.energy):
            if not self._breaches:
                warn(
                    problem.comm,
                    f"the step to t = {new.time:g} broke the energy law by {excess:.3g}. "
                    + self._scheme.advice(self._system, level, new.u),
                )
            self._breaches += 1
