"""The linear, first-order, energy-stable scheme of Bao and Zhang."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, Mistakes, RunError, SolveFailure, number
from .._base.parallel import extent, total, warn
from .._model import kinds
from .._model.lowered import LoweredModel
from .._problem.audit import exceeds_tolerance, require_no_leak
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem, Stage
from .._solvers.choice import Solver, create
from .._solvers.linear import Accuracy
from .._symbolic.regions import regions_in
from .forcing import Forcing
from .scheme import Scheme, Stepper, span
from .state import IntegratorState, Stabilisers, Step

_MARGIN = 0.1  # of the range of φ, on each side, that the default stabilisers cover
_AUDIT_EVERY = 50  # steps, since a small leak can hide within an inexact solver's tolerance
_ERROR = 4e-9  # allowed in an inexact solve, relative to how much φ varies


@dataclass(frozen=True)
class Stabilized(Scheme):
    """The linear, first-order scheme of Bao and Zhang, which takes fixed steps.

    It evaluates the potentials F and G at the start of each step. For stability it adds s1 (φⁿ⁺¹ −
    φⁿ) to the chemical potential in the bulk, and s2 (ψⁿ⁺¹ − ψⁿ) to that on the wall. The energy
    then falls at any `dt`, provided that s1 ≥ max F″/(2ε) and s2 ≥ max G″/(2δ).

    A stable step need not be accurate: the added terms slow the dynamics down unless `dt` is small.
    The scheme solves one phase field with its field on the wall, as a `Model` has them. It takes no
    further fields, reactions or terms in UFL.

    Args:
        dt: the length of each step.
        s1: the stabiliser in the bulk. The default meets the bound above, with a margin, for all
            values between the wells and in the initial data.
        s2: the stabiliser on the wall, with the same kind of default.
    """

    dt: float
    s1: float | None = None
    s2: float | None = None
    order = 1
    _is_nonlinear = False

    def __post_init__(self) -> None:
        with Mistakes() as mistakes:
            with mistakes.noted():
                if self.dt == "auto":
                    raise InputError('dt must be a number for the stabilized scheme, not "auto".')
                number("dt", self.dt, above=0)
            for name, value in (("s1", self.s1), ("s2", self.s2)):
                with mistakes.noted():
                    number(name, 0 if value is None else value, least=0)

    def _check(self, lowered: LoweredModel) -> None:
        if beyond := [*dict.fromkeys(_beyond_the_scheme(lowered))]:
            raise InputError(
                "the stabilized scheme is for the Cahn-Hilliard model alone, and cannot take "
                f"{', '.join(beyond)}. Use the implicit scheme."
            )

    def _stepper(self, problem: Problem, solver: Solver, forcing: Forcing) -> Stepper:
        return _StabilizedStepper(self, problem, solver, forcing)


def _beyond_the_scheme(lowered: LoweredModel) -> Iterator[str]:
    """Yield the name of each field and term that is outside the structure that the scheme needs."""
    first = lowered.variables[0]
    pair = {v.on: v for v in lowered.variables if v.family == first.name and v.has_potential}
    pair = pair if first.on == "bulk" else {}
    yield from (
        v.name if v.integral else f"field.{v.name}"
        for v in lowered.variables
        if v not in pair.values()
    )
    yield from (lowered.label(f"field.{v.name}.on") for v in pair.values() if v.parts)
    if regions_in(formula for term in lowered.terms for formula in term.formulas):
        yield "inside"
    yield from (f"field.{v.name}.capacity" for v in pair.values() if v.capacity.value != 1)
    for term in lowered.terms:
        if isinstance(term, kinds.LocalEnergy):
            own = pair.get(term.place.on)  # only this field has a stabiliser on that side
            held = {own.name, own.trace_of} if own else set()
            if term.penalty:
                yield "the double-obstacle potential"
            elif term.density.variables - {*"xyzt"} - held:
                yield term.label
        elif isinstance(term, kinds.LocalRate):
            if term.is_reaction and not term.is_dormant:
                yield term.label
        elif isinstance(term, kinds.Dissipation):
            if term.is_general:
                yield term.label
        elif isinstance(term, kinds.Diffusion):
            if lowered[term.fluxes[0].row] in pair.values():
                yield term.label
        elif not isinstance(term, kinds.QuadraticEnergy | kinds.GivenVelocity):
            yield term.label


class _StabilizedStepper(Stepper):
    """Each step is one Newton iteration for backward Euler, with the stabilisers as curvatures."""

    keeps_account = True

    def __init__(
        self, scheme: Stabilized, problem: Problem, solver: Solver, forcing: Forcing
    ) -> None:
        self._problem, self._forcing, self._dt = problem, forcing, float(scheme.dt)
        given = {"s1": scheme.s1, "s2": scheme.s2}
        self._defaulted = [name for name, value in given.items() if value is None]
        needed = self._needed(0.0) if self._defaulted else {}
        self._first = {name: float(needed[name] if s is None else s) for name, s in given.items()}
        self.settings = {"scheme": {"kind": "stabilized", **self._first}}
        self._breaches = 0
        self.solver = create(solver, problem, is_nonlinear=False)
        self._jacobian: tuple[tuple[float, ...], Jacobian] | None = None
        self._earlier: list[Array] = []
        self._next_audit = 0
        if scheme.s2 is not None and not problem.unknowns.grid.domain.has_wall:
            warn(problem.comm, "the domain has no wall, so nothing uses s2.")

    @property
    def counts(self) -> dict[str, int]:
        return {"energy_law_broken": self._breaches}

    def _needed(self, time: float, values: Sequence[float] = ()) -> dict[str, float]:
        """The least stabilisers that are safe: half of the greatest curvature on each side."""
        unknowns = self._problem.unknowns
        energy_analysis = self._problem.energy_analysis
        needed = {"s1": 0.0, "s2": 0.0}
        for profile in energy_analysis.profiles:
            name, field = ("s1", "s2")[profile.term.side], unknowns.variables[profile.term.side]
            own = unknowns.lowered[profile.root]
            curvature = energy_analysis.greatest_curvature(
                profile, 1, time, _MARGIN, [v / own.alpha for v in values]
            )
            needed[name] = max(needed[name], curvature / 2 / field.scale**2)
        return needed

    def _stabilisers(self, state: IntegratorState, time: float) -> dict[str, float]:
        """The stabilisers for a step. The defaults rise if a changing potential needs more."""
        stabilisers = self._first | state.stabilisers.saved()
        if self._defaulted and self._problem.energy_follows_time:
            needed = self._needed(time, self._problem.unknowns.extents(state.u)[0].tolist())
            stabilisers |= {
                s: 1.1 * needed[s] for s in self._defaulted if needed[s] > stabilisers[s]
            }
        return stabilisers

    def _matrix(
        self, state: IntegratorState, stage: Stage, stabilisers: dict[str, float]
    ) -> Jacobian:
        problem, key = self._problem, (stage.tau, *stabilisers.values())
        if self._jacobian is None or self._jacobian[0] != key or not problem.has_constant_transport:
            curvature = np.zeros(len(state.u))
            for field, s in zip(problem.unknowns.variables, stabilisers.values(), strict=False):
                weights = problem.unknowns.site(field.name).weights
                curvature[problem.unknowns.fields[field.name]] += s * field.scale**2 * weights
            self._jacobian = key, problem.lagged_jacobian(state.x, stage.time, stage.tau, curvature)
        return self._jacobian[1]

    def _solve(
        self, state: IntegratorState, jacobian: Jacobian, right: Array
    ) -> tuple[Array, Array]:
        """Return the change of u joined with the new w, and a bound on its error for each field."""
        if self.solver.is_exact:
            return self.solver.solve(jacobian, right, Accuracy(state.sizes)), 0 * state.sizes
        units = np.maximum(self._problem.unknowns.variations(state.u), 1e-5 * state.sizes)
        earlier = self._earlier or [state.x - self._problem.padded(state.u)]
        guess = 2 * earlier[-1] - earlier[-2] if len(earlier) > 1 else earlier[-1]
        x = self.solver.solve(jacobian, right, Accuracy(units, _ERROR), guess)
        self._earlier = [*self._earlier[-1:], x]
        return x.copy(), max(_ERROR, self.solver.error) * (units if units.any() else 1.0 + units)

    def advance(self, state: IntegratorState, until: float) -> IntegratorState:
        problem, unknowns = self._problem, self._problem.unknowns
        tau = span(state.time, until, self._dt)
        time = self._forcing.inside(until, state.time, until)
        step, stage = Step(problem, state, tau, until, time), problem.stage(state.u, tau, time)
        before = problem.energy(state.u, time) if problem.energy_follows_time else state.energy
        stabilisers = self._stabilisers(state, time)
        jacobian = self._matrix(state, stage, stabilisers)
        right = stage.residual_at_rest(before.gradient)
        if not problem.is_gradient_flow:  # convection, which is linear and so is taken implicitly
            right += tau * jacobian.action(state.x, "diffusion")
        try:
            x, error = self._solve(state, jacobian, right)
        except SolveFailure as failure:
            raise RunError(
                f"the step from t = {state.time:g} failed: {failure}. "
                "Try a smaller dt, or the other solver.method."
            ) from None
        u, w = x[unknowns.u], x[unknowns.w]
        rate, work = u / tau, 0.0
        if problem.is_forced:
            work = total(problem.comm, tau * (stage.f @ w - stage.g @ rate))
        u += state.u
        if not problem.is_gradient_flow:
            work -= tau * total(problem.comm, w @ jacobian.action(x, "diffusion")[unknowns.w])
        losses = jacobian.action(x, "dissipation")[unknowns.w]
        dissipation = max(total(problem.comm, w @ losses), 0.0)
        try:
            if not math.isfinite(dissipation):
                raise SolveFailure("a value was not finite")
            correction, energy = step.conserve(u, stage), step.energy(u)
        except SolveFailure:
            raise RunError(
                f"the step from t = {state.time:g} gave values that are not finite, or outside the "
                f"potential's domain. {self._cure(state.u, time, stabilisers)} "
                "Or use the implicit scheme."
            ) from None
        shift = before.total - state.energy.total  # the work of a potential that follows the time
        new = step.finished(x, rate, energy, dissipation, dissipation, work + shift)
        if correction.any():
            self._audit(new, time, jacobian, correction, error)
        if (excess := tau * dissipation - (before.total - energy.total + work)) > 0:
            self._examine(state, new, jacobian, excess - 1e-12 * abs(work), time, stabilisers)
        raised = {name: s for name, s in stabilisers.items() if s != self._first[name]}
        return replace(new, stabilisers=Stabilisers(**raised))

    def _audit(
        self, new: IntegratorState, time: float, jacobian: Jacobian, correction: Array, error: Array
    ) -> None:
        problem = self._problem
        sizes = new.sizes
        is_excessive = exceeds_tolerance(problem, jacobian, new.x, correction, 100 * error, sizes)
        if is_excessive or new.step >= self._next_audit:
            self._next_audit = new.step + _AUDIT_EVERY
            require_no_leak(problem, new.x, time, new.dt, sizes)
        if is_excessive:
            raise RunError(
                f"the step to t = {new.time:g} lost more mass than the solver's tolerance "
                "explains. Remove your PETSc options, or try the other solver.method."
            )

    def _examine(
        self,
        old: IntegratorState,
        new: IntegratorState,
        jacobian: Jacobian,
        excess: float,
        time: float,
        stabilisers: dict[str, float],
    ) -> None:
        """Warn if Eⁿ⁺¹ − Eⁿ ≤ −τ d(w, w) fails by more than rounding and the solver explain."""
        problem, w = self._problem, new.x[self._problem.unknowns.w]
        slack = excess / (1 if self.solver.is_exact else 1e4)
        if not problem.is_beyond_rounding(slack, new.u, time, new.energy):
            return
        diagonals = (operator.diagonal() for operator, _ in jacobian.sparse("dissipation"))
        slack -= (
            1e-15 * new.dt * total(problem.comm, sum(diagonal @ w**2 for diagonal in diagonals))
        )
        if problem.is_beyond_rounding(slack, new.u, time, new.energy):
            if not self._breaches:
                both = np.concatenate([problem.unknowns.extents(p.u)[0] for p in (old, new)])
                warn(
                    problem.comm,
                    f"the step to t = {new.time:g} broke the energy law by {excess:.3g}. "
                    + self._cure(both, time, stabilisers),
                )
            self._breaches += 1

    def _cure(self, values: Array, time: float, stabilisers: dict[str, float]) -> str:
        low, high = extent(self._problem.comm, values)
        needed = self._needed(time, (low, high))
        raised = [
            f"{name} to {s:.3g}" for name, s in needed.items() if s > stabilisers[name] * 1.001
        ]
        advice = " and ".join(raised) or "s1 and s2"
        return f"With phi in [{low:.4g}, {high:.4g}], raise {advice}, or lower dt."
