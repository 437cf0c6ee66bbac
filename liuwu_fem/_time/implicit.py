"""The fully implicit scheme, with control of its error."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .._algebra import curvature
from .._algebra.linear import SolveFailure
from .._algebra.solver import Solver, create
from .._algebra.start import consistent
from .._algebra.system import System
from .._arrays import Array
from .._errors import Problems, RunError, number
from .._parallel import total, warn
from .newton import Newton, Stage
from .scheme import Point, Scheme, Stepper, span
from .stability import Lookout
from .tableau import ESDIRK4, Tableau

_ROUNDING = 2e-14  # the size of the noise in an update of φ
_NEWTON_SHARE = 0.2  # of the tolerance
_FIXED_STEP_ERROR = 1e-10  # of Newton's method, so that order studies see the scheme alone
_GROWTH_ERROR = 8e-4  # the leading coefficient of exp(z) − R(z) for ESDIRK4
_MOST_GROWTH = 5.0
_MOST_TRIES = 60

Stages = list[tuple[float, Array]]  # (u, w) by time


@dataclass(frozen=True)
class Implicit(Scheme):
    """An L-stable Runge-Kutta method of order 4.

    Args:
        dt: "auto" for error-controlled steps, or a number for fixed ones.
        tolerance: with "auto", the error allowed per step, relative to how much φ varies.
    """

    dt: float | str = "auto"
    tolerance: float = 1e-3
    _tableau: ClassVar[Tableau] = ESDIRK4
    order = ESDIRK4.order
    _refactors = True

    def __post_init__(self) -> None:
        problems = Problems()
        with problems.noted():
            number("dt", 1 if self.dt == "auto" else self.dt, above=0)
        with problems.noted():
            number("tolerance", self.tolerance, least=1e-10, most=0.1)
        problems.raise_any()

    def _stepper(self, system: System, solver: Solver, start: Array) -> Stepper:
        return _Stepper(self, system, solver, start)


def _extrapolated(known: Stages, t: float, step: float) -> Array:
    """The parabola through the stage values nearest in time that are not too near each other."""
    chosen: Stages = []
    for time, x in sorted(known, key=lambda pair: abs(pair[0] - t)):
        if len(chosen) < 3 and all(abs(time - other) > 0.101 * step for other, _ in chosen):
            chosen.append((time, x))
    result = np.zeros_like(chosen[0][1])
    for time, x in chosen:
        result += math.prod((t - s) / (time - s) for s, _ in chosen if s != time) * x
    return result


class _Attempt(NamedTuple):
    point: Point
    error: float  # as a share of the tolerance
    stages: Stages


class _Stepper(Stepper):
    def __init__(self, scheme: Implicit, system: System, solver: Solver, start: Array) -> None:
        self._system, self._tableau = system, scheme._tableau
        self._fixed, self._tolerance = scheme._fixed_dt, scheme.tolerance
        self.settings = {"scheme": {"kind": "implicit"}, "tolerance": scheme.tolerance}
        self.counts = {"rejected_steps": 0}
        typical = curvature.typical(system, start)
        self.solver = create(solver, system, typical)
        self._newton = Newton(system, self.solver, start, typical)
        self._lookout = Lookout(system, self.solver)
        self._stages: Stages = []  # of the last step, by time from its end
        self._last = (1.0, 0.0)  # its length and its error

    def _attempt(self, point: Point, tau: float, time: float) -> _Attempt:
        system, tableau, n = self._system, self._tableau, self._system.size
        conservation, implicit = system.conservation, tableau.gamma * tau
        floor = _ROUNDING * (1 + system.norm(point.u))
        variation = system.variation(point.u)
        share = _NEWTON_SHARE * self._tolerance if self._fixed is None else _FIXED_STEP_ERROR
        rates = np.empty((len(tableau.weights), n))
        rates[0] = point.rate
        x = np.concatenate([point.u, point.w])
        known = [*self._stages, (0.0, x)]
        dissipations = [point.dissipation]
        inflows = [conservation.inflow(system.sources(point.time)[1])]
        for i, (row, c) in enumerate(zip(tableau.rows, tableau.times, strict=True), start=1):
            z = point.u + tau * (np.array(row) @ rates[:i])
            stage = Stage(z, implicit, *system.sources(point.time + c * tau))
            guess = _extrapolated(known, c * tau, tau)
            error = share * max(variation, system.norm(x[:n] - point.u))
            x = self._newton.solve(stage, guess, x[:n], error, floor)
            rates[i] = (x[:n] - z) / implicit
            known.append((c * tau, x))
            w = conservation.centred(x[n:])
            dissipations.append(max(total(system.comm, w @ system.dissipation.times(x[:n], w)), 0))
            inflows.append(conservation.inflow(stage.f))

        u, amounts = x[:n], point.amounts + tau * tableau.weights @ np.array(inflows)
        self._newton.restore(u, amounts, u)
        energy = system.energy(u)
        if not math.isfinite(energy.total):
            raise SolveFailure("the energy was not finite")
        dissipated = point.dissipated + tau * float(tableau.weights @ dissipations)
        ends = u, x[n:], rates[-1].copy(), energy, dissipations[-1], dissipated, amounts
        estimate = system.norm(tau * ((tableau.weights - tableau.embedded) @ rates))
        scale = max(variation, system.variation(u), system.norm(u - point.u))
        error = estimate / (self._tolerance * scale + 30 * floor) if self._fixed is None else 0.0
        stages = [(s - tau, x) for s, x in known[len(self._stages) : -1]]
        return _Attempt(Point(point.step + 1, time, tau, *ends), error, stages)

    def _first_step(self, point: Point) -> float:
        speed = self._system.norm(point.rate)
        reach = 0.3 * self._tolerance**0.25 * max(self._system.variation(point.u), 1e-9)
        return self._fixed or (reach / speed if speed else math.inf)

    def _limit(self, point: Point) -> float:
        """The longest step that no instability outruns. A state at exact rest has none to grow."""
        if self._fixed is not None or not self._system.norm(point.rate):
            return math.inf
        # The estimate also understates the error of a mode that it does see grow, which is
        # _GROWTH_ERROR (λτ)⁵, once λτ is above 0.2.
        most = min(max((self._tolerance / _GROWTH_ERROR) ** 0.2, 0.3), 1.5)
        return most * self._lookout.growth_time(point.u, point.time, point.dt / most)

    def _raises_energy(self, old: Point, new: Point) -> bool:
        system, rise = self._system, new.energy.total - old.energy.total
        return rise > 0 and not system.is_forced and rise > system.energy_noise(new.u, new.energy)

    def _ideal(self, tau: float, error: float) -> float:
        """The step that would just meet the tolerance; after Gustafsson, it follows the trend."""
        exponent, (last_tau, last_error) = -1 / self._tableau.estimate_order, self._last
        ideal = 0.85 * tau * max(error, 1e-10) ** exponent
        if last_error > 1e-3 and 1e-3 < error <= 1:
            ideal *= min(max(tau / last_tau * (error / last_error) ** exponent, 0.5), 2)
        return ideal

    def advance(self, point: Point, until: float) -> Point:
        wish = point.next_dt or self._first_step(point)
        gap = span(point.time, until, self._fixed or 0.0)
        growth, cause = _MOST_GROWTH, "its error was too large"
        for tries in range(_MOST_TRIES):
            # Equal steps up to a stop that is near: a sliver would cost two factorisations.
            tau = wish if gap > 4 * wish else gap / max(1, math.ceil(gap / wish - 0.05))
            if tau < gap and point.time + tau / 1024 == point.time:
                break
            try:
                new, error, stages = self._attempt(
                    point, tau, until if tau == gap else point.time + tau
                )
            except SolveFailure as failure:
                wish, cause, self._stages = tau / 2, str(failure), []
            else:
                ideal = self._ideal(tau, error)
                if not error <= 1:
                    wish, cause = max(tau / 10, ideal), "its error was too large"
                elif self._raises_energy(point, new):
                    wish, cause, self._stages = tau / 2, "it raised the energy", []
                elif tau > 1.25 * (limit := self._limit(new)):
                    wish, cause = limit, "it stepped over an instability"
                else:
                    self._last, self._stages = (tau, error), stages
                    new.next_dt = min(ideal, growth * max(tau, wish), limit)
                    if self._fixed is not None:
                        new.next_dt = min(2 * wish, self._fixed)
                    return new
            if self._fixed is not None and not self.counts["rejected_steps"]:
                warn(
                    self._system.comm,
                    f"the fixed step from t = {point.time:g} is split, because {cause}. "
                    'Lower dt, or use dt = "auto".',
                )
            if tries == 1:  # the rate that the last step left may be at fault
                point.rate, point.w = consistent(self._system, point.u, point.time)
            self.counts["rejected_steps"] += 1
            growth = 1.0
        raise RunError(
            f"the time step collapsed at t = {point.time:.9g}: even at dt = {wish:.3g}, {cause}. "
            "Check that the potentials are bounded below, and that they and the sources are smooth."
        )
