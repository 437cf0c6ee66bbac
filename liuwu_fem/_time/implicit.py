"""The fully implicit scheme, with control of its error."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._algebra.audit import require_no_leak
from .._algebra.linear import SolveFailure
from .._algebra.rest import is_at_rest
from .._algebra.solver import Solver, create
from .._algebra.start import consistent
from .._algebra.system import System
from .._arrays import Array
from .._errors import Problems, number
from .._parallel import warn
from .controller import Controller
from .forcing import Forcing
from .newton import ROUNDING
from .rejections import Rejections
from .runge_kutta import Attempt, RungeKutta
from .scheme import Point, Scheme, Stepper, span
from .stability import Lookout
from .tableau import ESDIRK4, Tableau

_NEWTON_SHARE = 0.2  # of the tolerance
_FORCING_SHARE = 0.03  # likewise, for what depends on t: those errors may all have one sign
_FIXED_STEP_ERROR = 1e-10  # of Newton's method, so that order studies see the scheme alone
_GROWTH_ERROR = 8e-4  # the leading coefficient of exp(z) − R(z) for ESDIRK4
_SLOWEST_GROWTH = 1e-9  # of the quickest possible: below this, rounding raises false alarms
_STILL = 1e-10  # of a field's size: a long step that moves it less may have reached equilibrium
_MOST_TRIES = 60
UNUSED_TOLERANCE = 'a fixed dt does not use the tolerance. Remove that, or set dt = "auto".'


@dataclass(frozen=True)
class Implicit(Scheme):
    """An L-stable Runge-Kutta method of order 4.

    Args:
        dt: "auto" for error-controlled steps, or a number for fixed ones.
        tolerance: with "auto", the error allowed per step, relative to how much each field varies.
    """

    dt: float | str = "auto"
    tolerance: float = 1e-3
    _tableau: ClassVar[Tableau] = ESDIRK4
    order = ESDIRK4.order
    _is_nonlinear = True

    def __post_init__(self) -> None:
        problems = Problems()
        with problems.noted():
            number("dt", 1 if self.dt == "auto" else self.dt, above=0)
        with problems.noted():
            number("tolerance", self.tolerance, least=1e-10, most=0.1)
        problems.raise_any()

    def _stepper(self, system: System, solver: Solver, forcing: Forcing) -> Stepper:
        return _Stepper(self, system, solver, forcing)


class _Stepper(Stepper):
    def __init__(self, scheme: Implicit, system: System, solver: Solver, forcing: Forcing) -> None:
        self._system, self._forcing, self._tableau = system, forcing, scheme._tableau
        self._fixed, self._tolerance = scheme._fixed_dt, scheme.tolerance
        self.settings = {"scheme": {"kind": "implicit"}, "tolerance": scheme.tolerance}
        self._rejections = Rejections(system, is_fixed=self._fixed is not None)
        self.counts = self._rejections.counts
        self.keeps_account = self._fixed is not None and system.energy_falls
        self.solver = create(solver, system, is_nonlinear=True)
        share = _NEWTON_SHARE * scheme.tolerance if self._fixed is None else _FIXED_STEP_ERROR
        self._method = RungeKutta(self._tableau, system, self.solver, forcing, share)
        self._controller = Controller(self._tableau.estimate_order, self._fixed)
        self._lookout = Lookout(system, self.solver, _SLOWEST_GROWTH)
        if self._fixed is not None and scheme.tolerance != Implicit.tolerance:
            warn(system.comm, UNUSED_TOLERANCE)

    def _first_step(self, point: Point) -> float:
        unknowns = self._system.unknowns
        speeds, variations = unknowns.norms(point.rate), unknowns.variations(point.u)
        is_uniform = variations <= ROUNDING * point.sizes
        scales = np.where(
            is_uniform, 0.01 * point.sizes, np.maximum(variations, 1e-9 * point.sizes)
        )
        counts = (speeds > 0) & (scales > 0)
        times = 0.3 * self._tolerance**0.25 * scales[counts] / speeds[counts]
        return self._fixed or float(times.min(initial=math.inf))

    def _error(self, attempt: Attempt, seen: Array) -> float:
        """The largest of the fields' errors, each as a share of what the tolerance allows it."""
        if self._fixed is not None:
            return 0.0
        allowed = self._tolerance * attempt.scales + 30 * ROUNDING * (attempt.point.sizes + seen)
        return float((attempt.errors / np.where(allowed > 0, allowed, 1)).max())

    def _stable_step(self, point: Point) -> float:
        """The longest step that no instability outruns. A state at exact rest has none to grow."""
        if self._fixed is not None or not self._system.unknowns.norms(point.rate).any():
            return math.inf
        # The estimate also understates the error of a mode that it does see grow, which is
        # _GROWTH_ERROR (λτ)⁵, once λτ is above 0.2.
        most = min(max((self._tolerance / _GROWTH_ERROR) ** 0.2, 0.3), 1.5)
        time = self._forcing.inside(point.time, point.time - point.dt, point.time)
        return most * self._lookout.growth_time(point.x, time, point.sizes, point.dt / most)

    def _raises_energy(self, old: Point, new: Point) -> bool:
        system, rise = self._system, new.energy.total - old.energy.total
        return system.energy_falls and system.is_beyond_rounding(rise, new.u, new.time, new.energy)

    def _length(self, point: Point, wish: float, gap: float) -> float:
        """A step near the wish that fits the next stop, and sees all that depends on t."""
        rule = np.array([0.0, *self._tableau.times]), self._tableau.weights
        while True:
            # Equal steps up to a stop that is near: a sliver would cost two factorisations.
            tau = wish if gap > 4 * wish else gap / max(1, math.ceil(gap / wish - 0.05))
            if self._fixed is not None or not self._forcing or tau < 1e-10 * point.time:
                return tau
            error = self._forcing.error(point.time, tau, *rule, _FORCING_SHARE * self._tolerance)
            if error <= 1 or tau < 1e-14 * gap:
                return tau
            wish = tau * min(max(0.9 * error ** (-1 / self._tableau.order), 0.3), 0.8)

    def _rested(self, point: Point, until: float) -> Point | None:
        """The same state at the next stop, if it is a stable equilibrium until then.

        Steps of any length would be as accurate, but beyond some 1e13 of the natural time their
        matrix is singular to working precision.
        """
        system, time = self._system, self._forcing.inside(point.time, 0.0, point.time)
        is_long = self._fixed is None and point.dt > 0.1 * point.time
        if not (is_long or point.memory.get("rests")) or not self._forcing.is_settled(
            point.time, until
        ):
            return None
        is_still = (point.dt * system.unknowns.norms(point.rate) <= _STILL * point.sizes).all()
        if not (is_still and is_at_rest(system, point.x, time, point.sizes)):
            return None
        later = replace(point, step=point.step + 1, time=until, dt=until - point.time)
        if math.isfinite(self._stable_step(later)):
            return None
        return replace(later, rate=0 * point.rate, memory=point.memory | {"rests": 1.0})

    def advance(self, point: Point, until: float) -> Point:
        if (rested := self._rested(point, until)) is not None:
            return rested
        wish = point.memory.get("next_dt") or self._first_step(point)
        gap, cause = span(point.time, until, self._fixed or 0.0), "its error was too large"
        seen = np.zeros(len(point.sizes))  # how large a longer try made each field that is still 0
        for tries in range(_MOST_TRIES):
            tau = self._length(point, wish, gap)
            if tau < gap and point.time + tau / 1024 == point.time:
                break
            try:
                attempt = self._method.attempt(
                    point, tau, until if tau == gap else point.time + tau
                )
            except SolveFailure as failure:
                wish, cause = tau / 2, str(failure)
                self._method.forget()
            else:
                new, error = attempt.point, self._error(attempt, seen)
                seen = np.maximum(seen, new.sizes * (point.sizes == 0))
                if not error <= 1:
                    wish, cause = self._controller.rejected(tau, error), "its error was too large"
                elif self._raises_energy(point, new):
                    wish, cause = tau / 2, "it raised the energy"
                    self._method.forget()
                elif tau > 1.25 * (most := self._stable_step(new)):
                    wish, cause = most, "it stepped over an instability"
                else:
                    require_no_leak(self._system, new.x, attempt.last_time, tau, new.sizes)
                    self._method.remember(attempt)
                    memory = self._controller.accepted(
                        point.memory, wish, tau, error, most, tries == 0
                    )
                    return replace(new, memory=memory)
            self._rejections.note(point, wish, cause)
            if tries == 1:  # the rate that the last step left may be at fault
                x, rate = consistent(
                    self._system, point.u, self._forcing.inside(point.time, point.time, until)
                )
                point = replace(point, x=x, rate=rate)
        raise self._rejections.collapse(point, wish, cause)
