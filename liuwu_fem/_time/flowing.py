"""The control of the steps of a run with a computed flow."""

import math
from collections.abc import Iterator
from dataclasses import replace

from .._algebra.fluid.fluid import Fluid
from .._algebra.fluid.numbers import Numbers, cautions, natural_speed, numbers_of
from .._algebra.linear import LinearSolver, SolveFailure
from .._algebra.parts.advection import Advection
from .._algebra.solver import Solver
from .._algebra.system import System
from .._errors import RunError
from .controlled import Attempt, Controlled
from .flow_method import FlowMethod, motion_of
from .flow_start import with_motion
from .forcing import Forcing
from .runge_kutta import RungeKutta
from .scheme import Point
from .stepping import ImplicitStepper
from .tableau import Tableau

_HARMLESS = 0.05  # of the time in which the natural speed crosses the domain
_MOST_GROWTH = 1.4  # from step to step, beyond that
_MOST_GAIN = 0.01  # of the kinetic energy. The clipping of the density explains less
_LABOURED = 14  # iterations of a stage, beyond which a longer step gains nothing


class FlowStepper(ImplicitStepper):
    """Implicit steps whose error includes that of the velocity.

    Attributes:
        numbers: the scales of the flow.
    """

    _method: FlowMethod
    numbers: Numbers

    def __init__(
        self,
        scheme: Controlled,
        tableau: Tableau,
        system: System,
        solvers: tuple[LinearSolver, Solver],
        forcing: Forcing,
        advection: Advection,
    ) -> None:
        self.fluid = Fluid(system, advection, solvers[1], solvers[0].options)
        super().__init__(scheme, tableau, system, solvers[0], forcing)
        self.numbers = numbers_of(system, advection)
        self._gamma = tableau.gamma

    def _made(self, tableau: Tableau, share: float) -> RungeKutta:
        return FlowMethod(tableau, self._system, self.solver, self._forcing, share, self.fluid)

    @property
    def counts(self) -> dict[str, int]:
        saddle = self.fluid.saddle
        own = {"flow_setups": saddle.setups, "flow_solves": saddle.solves}
        return super().counts | own | {"flow_iterations": saddle.iterations}

    def foresee(self) -> Iterator[str]:
        self.numbers = numbers_of(self._system, self.fluid.advection)
        self.fluid.natural = max(self.fluid.natural, self.numbers.speed)
        return cautions(self._system.interface, self.numbers)

    def _note_scale(self, point: Point) -> None:
        if not self.fluid.natural:
            arguments = self._system, self.fluid.advection, self.numbers, point.energy.total
            self.fluid.natural = natural_speed(*arguments)

    def _recall(self, point: Point) -> None:
        self._method.coupling.is_stiff |= "stiff" in point.memory and self.fluid.can_respond

    def _accept(self, attempt: Attempt) -> dict[str, float]:
        return super()._accept(attempt) | ({"stiff": 1.0} if self._method.coupling.is_stiff else {})

    def started(self, point: Point, time: float) -> Point:
        self._note_scale(point)
        self._method.coupling.forget()
        return with_motion(self._system, self.fluid, point, time)

    def adopted(self, point: Point, until: float) -> Point:
        """An interpolated velocity has a divergence, which the next step's matrix takes out."""
        self._note_scale(point)
        fluid, old, time = self.fluid, motion_of(point), point.time
        time = self._forcing.inside(time, time - point.dt, time)
        fluid.advection.move(old.velocity)
        fluid.momentum.assign(point.x, time)
        try:
            self._recall(point)
            tau = self._gamma * min(self.wish(point), until - time)
            self._method.coupling.renew(point.x, time, tau)
            state = fluid.projected(old.state, time)
        except SolveFailure:
            return self.started(point, time)
        return replace(
            point, motion=fluid.motion(point.x, time, state, old.acceleration, old.fastest)
        )

    @property
    def _harmless(self) -> float:
        """A step in which no instability of the flow can grow far.

        One long step would damp a ripple that is still too small for the error estimate. So longer
        steps grow only slowly, and the ripple comes to light on the way.
        """
        natural = self.fluid.natural
        return _HARMLESS * self.numbers.length / natural if natural else math.inf

    def _first_step(self, point: Point) -> float:
        """The fields may be at rest while the fluid is about to move."""
        motion, fluid = motion_of(point), self.fluid
        rate = fluid.norm(motion.acceleration, fluid.metric(point.u))
        time = max(motion.fastest, 0.1 * self.fluid.natural) / rate if rate else math.inf
        own = 0.3 * self._tolerance**0.25 * time or math.inf
        return self._fixed or min(super()._first_step(point), own, self._harmless)

    def is_slow(self, point: Point, threshold: float) -> bool:
        rate = self.fluid.norm(motion_of(point).acceleration, self.fluid.metric(point.u))
        return rate < threshold

    def _rested(self, point: Point, until: float) -> Point | None:
        return None

    def _energy_rise(self, old: Point, new: Point) -> tuple[float, float]:
        """The change of the total energy and the greater kinetic energy, in the units of E."""
        first, second = (motion.kinetic / motion.scale for motion in map(motion_of, (old, new)))
        return new.energy.total - old.energy.total + (second - first), max(first, second)

    def _raises_energy(self, old: Point, new: Point) -> bool:
        """The kinetic energy balances only as well as the mass does, so it has some allowance."""
        rise, kinetic = self._energy_rise(old, new)
        return self._system.total_energy_falls and self._system.is_beyond_rounding(
            rise - self._tolerance * kinetic, new.u, new.time, new.energy
        )

    def _with_gain(self, old: Point, new: Point) -> Point:
        """Note how far the total energy is above its least, and stop the run if that is far."""
        rise, kinetic = self._energy_rise(old, new)
        if not (self._system.total_energy_falls and (gain := old.memory.get("gain", 0) + rise) > 0):
            return new
        excess = gain - _MOST_GAIN * kinetic
        if self._system.is_beyond_rounding(excess / (new.step + 1), new.u, new.time, new.energy):
            raise RunError(
                f"at t = {new.time:g} the total energy has risen by over {_MOST_GAIN:.0%} of the "
                "kinetic energy, though nothing drives the flow. The mesh does not resolve a flow "
                "that is so swift at these densities. Refine it, or raise the viscosity."
            )
        return replace(new, memory=new.memory | {"gain": gain})

    def _reject(self, point: Point, until: float, tries: int, is_sound: bool) -> Point:
        if not is_sound:
            self._method.forget()
            self._method.coupling.forget()
        if tries == 2:  # the rates that the last step left may be at fault
            return self.started(point, self._forcing.inside(point.time, point.time, until))
        return point

    def advance(self, point: Point, until: float) -> Point:
        self._note_scale(point)
        self._recall(point)
        new = self._with_gain(point, super().advance(point, until))
        if self._fixed is not None:
            return new
        longest = max(_MOST_GROWTH * max(new.dt, min(self.wish(point), point.time)), self._harmless)
        if self._method.effort > _LABOURED:
            longest = new.dt * max(2 - self._method.effort / (1.5 * _LABOURED), 0.7)
        return replace(new, memory=new.memory | {"next_dt": min(new.memory["next_dt"], longest)})
