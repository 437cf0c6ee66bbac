"""The linear, first-order, energy-stable scheme of Bao and Zhang."""

import math
from dataclasses import dataclass

import numpy as np

from .._algebra import curvature
from .._algebra.linear import SolveFailure
from .._algebra.solver import Solver, create
from .._algebra.system import System
from .._arrays import Array
from .._errors import InputError, Problems, RunError, number
from .._parallel import extent, total, warn
from .scheme import Point, Scheme, Stepper, span

_MARGIN = 0.1  # of the range of φ, on each side, that the default stabilisers cover
_ERROR = 4e-9  # allowed in an inexact solve, relative to how much φ varies


@dataclass(frozen=True)
class Stabilized(Scheme):
    """Explicit potentials, steadied by s1 (φⁿ⁺¹ − φⁿ) in the bulk and s2 (ψⁿ⁺¹ − ψⁿ) on the wall.

    The energy falls at any `dt` if s1 ≥ max F″/(2ε) and s2 ≥ max G″/(2δ). The defaults meet that
    over the wells and the initial values, with a margin. Stable is not accurate: the stabilisers
    slow the dynamics down unless `dt` is small.
    """

    dt: float
    s1: float | None = None
    s2: float | None = None
    order = 1
    _refactors = False

    def __post_init__(self) -> None:
        problems = Problems()
        with problems.noted():
            if self.dt == "auto":
                raise InputError('dt must be a number for the stabilized scheme, not "auto".')
            number("dt", self.dt, above=0)
        for name, value in (("s1", self.s1), ("s2", self.s2)):
            with problems.noted():
                number(name, 0 if value is None else value, least=0)
        problems.raise_any()

    def _stepper(self, system: System, solver: Solver, start: Array) -> Stepper:
        return _Stepper(self, system, solver, start)


class _Stepper(Stepper):
    def __init__(self, scheme: Stabilized, system: System, solver: Solver, start: Array) -> None:
        self._system, self._dt = system, float(scheme.dt)
        s1, s2 = scheme.s1, scheme.s2
        if s1 is None or s2 is None:
            bulk, wall = curvature.bounds(system, start, _MARGIN)
            s1, s2 = bulk / 2 if s1 is None else s1, wall / 2 if s2 is None else s2
        self._stabilisers = {"s1": float(s1), "s2": float(s2)}
        self.settings = {"scheme": {"kind": "stabilized", **self._stabilisers}}
        self.counts = {"energy_law_broken": 0}
        self._diagonal = s1 * system.bulk_mass + s2 * system.wall_mass
        self.solver = create(solver, system, None)
        self._right = np.zeros(system.size + system.w_space.size)
        self._earlier: list[Array] = []

    def _solve(self, point: Point, tau: float) -> Array:
        system, solver = self._system, self.solver
        if system.dissipation.follows_field:
            system.dissipation.update(point.u)
            solver.tau = 0.0
        if solver.tau != tau or solver.diagonal is not self._diagonal:
            solver.prepare(self._diagonal, tau)
        if solver.is_exact:
            return solver.solve(self._right)
        earlier = self._earlier or [np.concatenate([np.zeros(system.size), point.w])]
        guess = 2 * earlier[-1] - earlier[-2] if len(earlier) > 1 else earlier[-1]
        x = solver.solve(self._right, guess, _ERROR * max(system.variation(point.u), 1e-5))
        self._earlier = [*self._earlier[-1:], x]
        return x

    def advance(self, point: Point, until: float) -> Point:
        system, n = self._system, self._system.size
        tau, amounts = span(point.time, until, self._dt), point.amounts
        np.negative(point.energy.gradient, out=self._right[:n])
        if system.is_forced:
            g, f = system.sources(until)
            self._right[:n] -= g
            self._right[n:] = -tau * f
            amounts = amounts + tau * system.conservation.inflow(f)
        try:
            x = self._solve(point, tau)
        except SolveFailure as failure:
            raise RunError(
                f"the step from t = {point.time:g} failed: {failure}. "
                "Try a smaller dt, or the other solver.method."
            ) from None
        u, w = point.u + x[:n], x[n:]
        system.conservation.restore(u, amounts)
        energy = system.energy(u)
        dissipation = max(total(system.comm, w @ (system.D @ w)), 0.0)
        if not math.isfinite(energy.total + dissipation):
            raise RunError(
                f"the step from t = {point.time:g} gave values that are not finite, or outside the "
                f"potential's domain. {self._cure(point.u)} Or use the implicit scheme."
            )
        dissipated = point.dissipated + tau * dissipation
        new = Point(
            point.step + 1, until, tau, u, w, x[:n] / tau, energy, dissipation, dissipated, amounts
        )
        if energy.total - point.energy.total + tau * dissipation > 0 and not system.is_forced:
            self._examine(point, new)
        return new

    def _examine(self, old: Point, new: Point) -> None:
        """Say so if Eⁿ⁺¹ − Eⁿ ≤ −τ d(w, w) fails by more than rounding and the solver explain."""
        system = self._system
        excess = new.energy.total - old.energy.total + new.dt * new.dissipation
        noise = system.energy_noise(new.u, new.energy)
        noise += 1e-15 * new.dt * total(system.comm, system.D.diagonal() @ new.w**2)
        if excess > noise * (1 if self.solver.is_exact else 1e4):
            if not self.counts["energy_law_broken"]:
                warn(
                    system.comm,
                    f"the step to t = {new.time:g} broke the energy law by {excess:.3g}. "
                    + self._cure(np.where(np.abs(new.u) > np.abs(old.u), new.u, old.u)),
                )
            self.counts["energy_law_broken"] += 1

    def _cure(self, u: Array) -> str:
        low, high = extent(self._system.comm, u)
        bounds = zip(("s1", "s2"), curvature.bounds(self._system, u, _MARGIN), strict=True)
        needs = [f"{s} to {b / 2:.3g}" for s, b in bounds if b / 2 > self._stabilisers[s] * 1.001]
        advice = " and ".join(needs) or "s1 and s2"
        return f"With phi in [{low:.4g}, {high:.4g}], raise {advice}, or lower dt."
