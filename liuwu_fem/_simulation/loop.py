"""The loop over steps. `Simulation` is its public face."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .._adapt.estimator import ErrorEstimator, Estimate
from .._adapt.velocity import velocity_estimate
from .._analysis.advice import Validity, cautions
from .._base.arrays import Array
from .._base.errors import InputError, number
from .._base.parallel import anywhere, warn
from .._model.surroundings import check_steady
from .._problem.consistency import admissible, consistent, potentials, require_resolved_exchange
from .._problem.problem import Problem
from .._solvers.choice import Solver
from .._solvers.error_norm import TINY
from .._time.forcing import Forcing
from .._time.instability import InstabilityDetector
from .._time.scheme import IntegratorState, Scheme, fixed_step, stepper_for
from .clock import Clock
from .columns import Columns
from .remeshing import Remeshing
from .state import State, row_of
from .stop import Stop, first_moment

# Rates below this share of the natural one are those of an interface on the mesh's grain.
_SLOWEST_GROWTH = 1e-6
# Of a run's time, at which its terms are looked at in advance. No period divides their gaps.
_SAMPLE_TIMES = np.append(np.arange(1, 64) * (math.sqrt(5) - 1) / 2 % 1, 1 - 1e-9)
_SAMPLE_TIMES.sort()
_STOP_SHARE = 0.01  # of the tolerance: the share of a step to which the moment of a stop is found


class TimeLoop:
    """A system, a scheme at work on it, and the point that they have reached.

    Attributes:
        point: the present solution. It may be replaced between runs, as when a run is resumed.
        is_steady: whether the last run ended because nothing moved.
        next_look: the time before which the run cannot be found steady.
        met: the condition that ended the last run, if one did.
        remeshing: what makes the meshes, if they adapt. The system then changes with the mesh.
        estimate: the greatest error in space over the outputs after the start, if there were any.
    """

    def __init__(
        self,
        problem: Problem,
        u: Array,
        scheme: Scheme,
        solver: Solver,
        remeshing: Remeshing | None = None,
    ) -> None:
        self.problem, self._dt, self.remeshing = problem, fixed_step(scheme), remeshing
        self._scheme, self._solver, self._horizon = scheme, solver, 0.0
        self.estimate: Estimate | None = None
        self._estimator: ErrorEstimator | None = None
        self._forcing, self._said = Forcing(problem), set[str]()
        problem.check_rates(x := potentials(problem, u, 0.0))
        require_resolved_exchange(problem.lagged_jacobian(x, 0.0, 0.0))
        self.point = self.point_at(admissible(problem, u, 0.0), 0.0)
        self._validity = Validity(problem, self.point.x)
        self._validity.require(problem, self.point.x, 0.0)
        self._spacing = (remeshing.adapt.h or 0.0) if remeshing else None
        self._say(cautions(problem, self.point.x, self._spacing))
        self._say(problem.cautions(self.point.x, 0.0))
        self.stepper = stepper_for(scheme, problem, solver, self._forcing)
        self.point = self.stepper.started(self.point, 0.0)
        self._iterations = self.next_look = 0.0
        self._has_stepped = self.is_steady = False
        self._tolerance: float = getattr(scheme, "tolerance", 1e-3)
        self._earlier_counts: Counter[str] = Counter()
        self.met: str | None = None

    @functools.cached_property
    def columns(self) -> Columns:
        """The columns that the user adds to the history."""
        unknowns, built_in = self.problem.unknowns, row_of(self._plain_state(self.point, True))
        return Columns(unknowns.lowered, built_in, unknowns.grid.domain.has_wall)

    def _say(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self._said:
                self._said.add(message)
                warn(self.problem.comm, message)

    def _adopt(self, problem: Problem) -> None:
        """Make this system the present one, with a new stepper."""
        forcing = Forcing(problem)
        stepper = stepper_for(self._scheme, problem, self._solver, forcing)
        self._earlier_counts, self._estimator = Counter(self.counts), None
        self.problem, self._forcing, self.stepper = problem, forcing, stepper

    def _integrate_what_moves(self, end: float) -> None:
        old, start, self._horizon = self.problem, self._horizon, max(self._horizon, end)
        if end > start and self._forcing and old.is_outdated_by(start, end):
            self._adopt(Problem(old.unknowns, self.point.u, earlier=old))
            if not self.point.step:
                fresh = self.point_at(self.point.u, self.point.time)
                self.point = self.stepper.started(fresh, fresh.time)

    def foresee(self, end: float) -> None:
        """Look at the terms from now until the end, and refuse or warn of any trouble ahead."""
        self._integrate_what_moves(end)
        start, forcing = self.point.time, self._forcing
        times = [start]
        with np.errstate(all="ignore"):
            if forcing and end > start:
                times += (start + (end - start) * _SAMPLE_TIMES).tolist()
            self._say(self.problem.foresee(self.point.x, times, self._spacing))
            self._say(self.stepper.foresee())

    def point_at(self, u: Array, time: float) -> IntegratorState:
        """The point with these fields, as if a run began there."""
        problem = self.problem
        x, rate = consistent(problem, u, time)
        energy, dissipation = problem.energy(u, time), problem.dissipation(x, time)
        if anywhere(problem.comm, not math.isfinite(energy.total + dissipation + rate.sum())):
            raise InputError(
                "the start's energy or rate overflows. Scale the initial data and the model."
            )
        amounts = problem.conservation.amounts(u)
        sizes = np.maximum(problem.energy_analysis.reach, problem.unknowns.norms(u))
        sizes[sizes < TINY] = 0.0
        return IntegratorState(
            0, time, 0.0, x, rate, energy, dissipation, amounts, 0 * amounts, sizes
        )

    def state(self, is_output: bool = True) -> State:
        return self.columns.add_to(self._plain_state(self.point, is_output))

    def carried(self, point: IntegratorState) -> dict[str, list[float]]:
        """How much of each field has come in and gone out since t = 0, if the boundary is open."""
        names = [field.name for field in self.problem.boundary_flux.fields]
        amounts = point.carried + np.zeros((2, len(names)))
        return dict(zip(names, amounts.T.tolist(), strict=True))

    def _plain_state(self, point: IntegratorState, is_output: bool) -> State:
        more = {"energy_remeshed": self.remeshing.record.energy_change} if self.remeshing else {}
        for name, (came, went) in self.carried(point).items():
            more |= {f"inflow_{name}": came, f"outflow_{name}": went}
        unknowns, energy_analysis = self.problem.unknowns, self.problem.energy_analysis
        return State(unknowns, energy_analysis, point, self._iterations, is_output, more)

    @property
    def counts(self) -> dict[str, int]:
        """How often each event that a summary reports has happened, such as a rejected step."""
        solver = self.stepper.solver
        own = self.stepper.counts | {
            "solver_setups": solver.setups,
            "linear_solves": solver.solves,
            "krylov_iterations": solver.iterations,
        }
        return {name: count + self._earlier_counts[name] for name, count in own.items()}

    def _estimator_at(self, point: IntegratorState) -> ErrorEstimator:
        if self._estimator is None:
            self._estimator = ErrorEstimator(self.problem, point.x, point.time)
        return self._estimator

    def present_estimate(self) -> Estimate:
        with np.errstate(all="ignore"):
            found = [self._estimator_at(point := self.point).estimate(point.u, point.time)]
            found += (
                [velocity_estimate(self.problem, point.motion, point.time)] if point.motion else []
            )
        cures = [estimate.cure for estimate in found if estimate.cure]
        return Estimate(max(estimate.error for estimate in found), min(cures, default=None))

    @property
    def drift(self) -> dict[str, float]:
        return self.problem.boundary_flux.report.by_name(
            self.problem.conservation.amounts(self.point.u) - self.point.amounts, signed=True
        )

    @property
    def corrections(self) -> dict[str, float]:
        return self.problem.boundary_flux.report.by_name(self.point.corrections)

    @property
    def dissipated_share(self) -> float | None:
        """The share of the energy released by fixed steps that was physical dissipation."""
        point, (dissipated, released) = self.point, self.point.account
        is_known = self.stepper.keeps_account and dissipated > 1e-12 * released > 0
        if is_known and self.problem.is_beyond_rounding(
            released / 1e3, point.u, point.time, point.energy
        ):
            return dissipated / released
        return None

    def _begin(self, end: float) -> None:
        """Look ahead at whatever depends on t."""
        problem, point, forcing = self.problem, self.point, self._forcing
        forcing.begin(point.time, end)
        if self._dt is not None:
            self._say(
                f"dt = {self._dt:g} is too long to follow how {label} changes with t. "
                'Lower dt, or use the default scheme with dt = "auto".'
                for label in forcing.unresolved(self._dt)
            )
        # A field that is still 0 has no scale, and would be followed through every decade of a
        # pulse's tail. What the pulse could bring gives it one, far below any that matters.
        for time, length in forcing.peaks() if not point.sizes.all() else ():
            rates = problem.unknowns.norms(consistent(problem, point.u, time)[1])
            sizes = np.nan_to_num(1e-6 * length * rates, posinf=0) * (point.sizes == 0)
            self.point = replace(self.point, sizes=np.maximum(self.point.sizes, sizes))

    def _advanced(self, clock: Clock) -> IntegratorState:
        """Take a step and return the new point, which is on the same mesh as `point` then is."""
        return self._towards(self.point, clock.next_stop(self.point.time))

    def _towards(self, point: IntegratorState, until: float) -> IntegratorState:
        """Take one step that ends at `until` or before it, and that crosses no formula's switch."""
        forcing, solver = self._forcing, self.stepper.solver
        if forcing:
            until = forcing.next_stop(point.time, until)
            if forcing.switches_at(point.time):
                time = forcing.inside(point.time, point.time, until)
                fresh = self.point_at(admissible(self.problem, point.u, time), time)
                point = replace(
                    point,
                    x=fresh.x,
                    rate=fresh.rate,
                    energy=fresh.energy,
                    dissipation=fresh.dissipation,
                    jerk=None,
                )
                point = self.stepper.started(point, time)
        iterations, solves = solver.iterations, solver.solves
        new = self.stepper.advance(point, until)
        self._iterations = (solver.iterations - iterations) / max(solver.solves - solves, 1)
        return new

    def _step(self, clock: Clock) -> IntegratorState:
        """Advance `point` by one step, and return the point from which the step began."""
        new = self._advanced(clock)
        self._validity.require(self.problem, new.x, new.time)
        point, self.point = self.point, new
        if not self.problem.has_constant_transport:
            self._say(self.problem.cautions(self.point.x, self.point.time))
        if (
            not self.problem.is_gradient_flow
            or self.problem.has_noise
            or not self.problem.has_constant_transport
            or point.step % 100 == 0
        ):
            PETSc.garbage_cleanup(self.problem.comm)  # under MPI, nothing else frees a matrix
        if not self._has_stepped:
            self._has_stepped = True
            unused = self.stepper.solver.options.unused(self.problem.comm)
            self._say(f"nothing used the PETSc option {name!r}. Check its name." for name in unused)
        return point

    def _end_at(self, stop: Stop, start: IntegratorState) -> None:
        """Go back from the present point to the moment at which the condition came to hold."""

        def margin_at(point: IntegratorState) -> float:
            return stop.margin(self.columns.add_to(self._plain_state(point, False)))

        before, share = self.counts, _STOP_SHARE * self._tolerance
        self.point = first_moment(start, self.point, self._towards, margin_at, share)
        for name in before.keys() & {"explicit_steps", "implicit_steps"}:  # trials are no steps
            self._earlier_counts[name] -= self.counts[name] - before[name]
        self.met = stop.text

    def stop_at(self, condition: str | None) -> Stop | None:
        try:
            return None if condition in (None, "") else Stop(str(condition), self.columns)
        except InputError as error:
            raise InputError(f"time.stop: {error}") from None

    def _time_to_move(self, end: float) -> float:
        """How soon a state that looks still may move, or infinity if not before the end."""
        point = self.point
        if not self._forcing.is_settled(point.time, end):
            return 0.0
        detector, horizon = (
            InstabilityDetector(self.problem, self.stepper.solver, _SLOWEST_GROWTH),
            end - point.time,
        )
        time = detector.growth_time(point, point.time, horizon)
        return 5 * time if time < horizon else math.inf

    def run(
        self, end: float, times: Iterable[float], steady: float | None, condition: str | None = None
    ) -> Iterator[State]:
        """Yield the present state and each new one. They cannot give DOLFINx functions yet."""
        end = number("end", end, least=0)
        clock = Clock(end, [number("a time", t, least=0) for t in times], self._dt)
        threshold = None if steady is None else number("steady", steady, above=0)
        if threshold:
            check_steady(self.problem.unknowns.lowered)
        stop = self.stop_at(condition)
        self.is_steady, self.met, self.next_look = False, None, 0.0
        self.foresee(end)
        if self._forcing and not clock.is_over(self.point.time):
            with np.errstate(all="ignore"):
                self._begin(end)
        state = self.state()
        if stop and stop.margin(state) > 0:
            self.met = stop.text
            self._say([f"time.stop holds at t = {state.time:g} already, so no step is taken."])
        yield state
        while not (clock.is_over(self.point.time) or self.is_steady or self.met):
            with np.errstate(all="ignore"):  # the schemes look for what is not finite
                start = self._step(clock)
                point, state = self.point, self.state(clock.is_output(self.point.time))
                if stop and stop.margin(state) > 0:
                    self._end_at(stop, start)
                    state = self.state()
                elif (
                    threshold
                    and point.time >= self.next_look
                    and (self.problem.unknowns.norms(point.rate) < threshold).all()
                    and self.stepper.is_slow(point, threshold)
                ):
                    self.next_look = point.time + self._time_to_move(end)
                    self.is_steady = math.isinf(self.next_look)
            state.is_output |= self.is_steady
            if state.is_output:
                estimates = filter(None, (self.estimate, self.present_estimate()))
                self.estimate = max(estimates, key=lambda estimate: estimate.error)
            yield state
