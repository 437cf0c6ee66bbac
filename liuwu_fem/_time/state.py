"""The state of a time integrator, and the step that leads from one state to the next."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._analysis.instability import Growth
from .._analysis.spectrum import OperatingPoint, SpectralRadius
from .._base.arrays import Array
from .._base.errors import SolveFailure
from .._base.memory import Memory
from .._flow.fluid import FlowState
from .._problem.problem import EnergyValue, Problem, Stage
from .controller import StepHistory
from .switch import StiffnessSwitch

Kept: TypeAlias = Mapping[str, Any]
"""Numbers, and vectors like u, by name."""


class Account(NamedTuple):
    """Sums over the steps so far, whose ratio says whether fixed steps keep the true pace."""

    dissipated: float = 0.0  # the integral of d(w, w), by the scheme's own quadrature
    released: float = 0.0  # the energy that the steps took out, with all that was put in


@dataclass(frozen=True)
class FlowHistory(Memory):
    """What the steps of a flow have shown, all of which holds on any mesh."""

    stiff: bool = False  # whether the fluid's matrix needs the blocks of the fields
    gain: float = 0.0  # how far the total energy is above its least, if nothing drives the flow

    def on_new_mesh(self) -> "FlowHistory":
        return self


@dataclass(frozen=True, kw_only=True)
class IntegratorState(OperatingPoint):
    """The discrete solution at one time: all that a scheme needs to go on."""

    step: int = 0
    time: float
    dt: float = 0.0
    energy: EnergyValue
    dissipation: float  # d(w, w)
    amounts: Array  # what the conserved quantities should be
    corrections: Array  # the sum of all that was done to restore them
    account: Account = field(default_factory=Account)
    carried: Array | float = 0.0  # the account of what has come in and gone out since t = 0
    supplied: Array | float = 0.0  # what has entered at the fixed values since t = 0, by account
    jerk: Array | None = None  # dt³ times the third derivative of u, if the scheme has use for it
    flow: FlowState | None = None
    control: StepHistory = field(default_factory=StepHistory)
    spectrum: SpectralRadius = field(default_factory=SpectralRadius)
    growth: Growth = field(default_factory=Growth)
    switch: StiffnessSwitch = field(default_factory=StiffnessSwitch)
    flow_history: FlowHistory = field(default_factory=FlowHistory)
    kept: Kept = field(default_factory=dict)  # by a scheme that is written on the public interface
    columns: Mapping[str, float] = field(default_factory=dict)  # that it adds to the history

    @property
    def velocity(self) -> Array | None:
        return self.flow.velocity if self.flow else None

    def _memories(self) -> dict[str, Memory]:
        return {name: own for name, own in vars(self).items() if isinstance(own, Memory)}

    def with_memories(self, change: Callable[[Memory], Any]) -> "IntegratorState":
        """The same solution, with one change made to the memory of each component."""
        return replace(self, **{name: change(own) for name, own in self._memories().items()})

    def saved_memory(self) -> dict[str, float]:
        return {key: v for own in self._memories().values() for key, v in own.saved().items()}

    def with_saved_memory(self, saved: Mapping[str, float]) -> "IntegratorState":
        return self.with_memories(lambda own: own.restored(saved))


class Step:
    """A step under way. It keeps the accounts, projects onto the invariants and builds the state.

    Attributes:
        last: the time at which formulas are evaluated for its end, which is before any switch.
        amounts, corrections, carried: as in a state, but so far.
        sizes: those of the new state, once its fields have been observed.
    """

    def __init__(
        self, problem: Problem, start: IntegratorState, tau: float, end: float, last: float
    ) -> None:
        self._problem, self._start, self._tau, self._end, self.last = problem, start, tau, end, last
        self.amounts, self.corrections = start.amounts.copy(), start.corrections.copy()
        self.carried, self._supplied = start.carried, np.zeros(len(problem.fixed.rows))

    def supply(self, amounts: Array) -> None:
        """Count what has entered each balance whose place a fixed value takes."""
        self._supplied += amounts
        self.amounts += self._problem.supply.inflow(amounts)

    def add(self, weight: float, stage: Stage, u: Array) -> None:
        """Count the sources and the outflow at one point of the step's rule of quadrature."""
        problem, time = stage.problem, stage.time
        if problem.is_forced:
            boundary_flux = problem.boundary_flux
            gain = problem.conservation.inflow(stage.f) - boundary_flux.loss(u, time)
            self.amounts += weight * gain
            self.carried = self.carried + weight * boundary_flux.rates(u, time)

    def observe(self, u: Array, stage: Stage | None = None) -> Array:
        """Bring the accounts up to the new fields, and return the sizes of those.

        If they solve an implicit `stage`, its sources count as the last point of the quadrature.
        """
        problem, time = stage.problem if stage else self._problem, self.last
        self.sizes = sizes = np.maximum(self._start.sizes, problem.unknowns.norms(u))
        if not np.isfinite(sizes.sum()):
            raise SolveFailure("a value was not finite")
        if stage and problem.is_forced:
            self.amounts = self.amounts + stage.tau * problem.conservation.inflow(stage.f)
        if problem.fixed.is_open:  # the solver's own error there is no leak, but a flux
            self.supply((stage or problem.stage(u, 0.0, time)).unexplained(u, self.amounts, sizes))
        return sizes

    def conserve(self, u: Array, stage: Stage | None = None) -> Array:
        """`observe` the new fields, restore their invariants in place, and return the change."""
        problem, time = stage.problem if stage else self._problem, self.last
        conservation, boundary_flux = problem.conservation, problem.boundary_flux
        freedom = problem.freedom(u, time, sizes := self.observe(u, stage))
        if stage and problem.is_forced:
            self.amounts = boundary_flux.due(self.amounts, stage.tau, u, time, sizes, freedom)
        self.corrections += (correction := conservation.restore(u, self.amounts, sizes, freedom))
        if stage:
            self.carried = self.carried + stage.tau * boundary_flux.rates(u, time)
        return correction

    def energy(self, u: Array, with_gradient: bool = True) -> EnergyValue:
        energy = self._problem.energy(u, self.last, with_gradient)
        if not math.isfinite(energy.total):
            raise SolveFailure("the energy was not finite")
        return energy

    def finished(
        self,
        x: Array,
        rate: Array,
        energy: EnergyValue,
        dissipation: float,
        mean_dissipation: float,
        work: float = 0.0,
    ) -> IntegratorState:
        """The new state, with blank memories. `work` is the energy that was put in on the way."""
        start = self._start
        dissipated = start.account.dissipated + self._tau * mean_dissipation
        released = start.account.released + (start.energy.total - energy.total + work)
        return IntegratorState(
            x,
            rate,
            self.sizes,
            step=start.step + 1,
            time=self._end,
            dt=self._tau,
            energy=energy,
            dissipation=dissipation,
            amounts=self.amounts,
            corrections=self.corrections,
            account=Account(dissipated, released),
            carried=self.carried,
            supplied=start.supplied
            + (self._problem.supply.account(self._supplied) if self._problem.fixed else 0.0),
        )
