"""The time loop, with its stops, steady states and changed inputs. `Simulation` is its face."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .._adapt.estimator import ErrorEstimator, Estimate, velocity_estimate
from .._analysis.advice import TableRanges, Validity, cautions
from .._analysis.instability import Growth, InstabilityDetector
from .._base.arrays import Array
from .._base.errors import InputError, RunError, about, number
from .._base.parallel import anywhere, largest, warn
from .._model.given import check_steady
from .._model.kinds import CellEnergy
from .._problem.consistency import admissible, require_resolved_exchange
from .._problem.problem import Problem
from .._problem.terms.base import Input
from .._solvers.choice import Solver, create
from .._solvers.error_norm import TINY
from .._solvers.linear import LinearSolver
from .._solvers.start import consistent_state
from .._time.forcing import Forcing
from .._time.scheme import Scheme, fixed_step, stepper_for
from .._time.state import IntegratorState, Kept
from .._time.system import System
from .clock import Clock
from .columns import Columns, Stop, first_moment
from .first_mesh import Remeshing
from .state import Findings, State, add_findings, possible_columns, row_of, supplied_column

# Rates below this share of the natural one are those of an interface on the mesh's grain.
_SLOWEST_GROWTH = 1e-6
# Of a run's time, at which its terms are looked at in advance. No period divides their gaps.
_SAMPLE_TIMES = np.append(np.arange(1, 64) * (math.sqrt(5) - 1) / 2 % 1, 1 - 1e-9)
_SAMPLE_TIMES.sort()
_STOP_SHARE = 0.01  # of the tolerance: the share of a step to which the moment of a stop is found


class TimeLoop:
    """A problem, a scheme at work on it, and the solution that they have reached.

    Attributes:
        current: the present solution.
        is_steady: whether the last run ended because nothing moved.
        next_look: the time before which the run cannot be found steady.
        findings: what is known of the last steady state that a search has found.
        met: the condition that ended the last run, if one did.
        landings: times, such as those of measured data, on which steps must end.
        remeshing: the meshes, if they adapt. The problem then changes with the mesh.
        estimate: the greatest error in space over the outputs after the start, if there were any.
    """

    def __init__(
        self,
        problem: Problem,
        u: Array,
        scheme: Scheme,
        solver: Solver,
        remeshing: Remeshing | None = None,
        is_quiet: bool = False,
    ) -> None:
        """One that `is_quiet` gives no warnings, since it only prepares another that will."""
        self._is_quiet = is_quiet
        self.problem, self._dt, self.remeshing = problem, fixed_step(scheme), remeshing
        self._scheme, self._solver, self._horizon = scheme, solver, 0.0
        self.estimate: Estimate | None = None
        self._estimator: ErrorEstimator | None = None
        self._has_cell_energy = bool(problem.unknowns.lowered.of_kind(CellEnergy))
        self._forcing, self._said = Forcing(problem), set[str]()
        self._first_masses = problem.unknowns.masses(u) if problem.fixed else None
        problem.check_rates(x := problem.potentials(u, 0.0))
        require_resolved_exchange(problem.lagged_jacobian(x, 0.0, 0.0))
        self.current = self.solution_at(admissible(problem, u, 0.0), 0.0)
        self._validity = Validity(problem, self.current.x)
        self._validity.require(problem, self.current.x, 0.0)
        degree = problem.unknowns.grid.domain.degree
        self._spacing = (remeshing.mesher.adapt.h or 0.0) / degree if remeshing else None
        self._say(cautions(problem, self.current.x, self._spacing))
        self._say(problem.cautions(self.current.x, 0.0))
        self.stepper = stepper_for(scheme, problem, solver, self._forcing)
        self.current = self.stepper.started(self.current, 0.0)
        self._own_columns = dict.fromkeys(self.current.columns, math.nan)
        taken = possible_columns(lowered := problem.unknowns.lowered, has_flow=True)
        for name in self._own_columns:
            if name in (*taken, *lowered.equations) or not str(name).isidentifier():
                raise InputError(f"the scheme cannot call a column {name!r}. Choose another name.")
        self._iterations = self.next_look = 0.0
        self._has_stepped = self.is_steady = False
        self._tolerance: float = getattr(scheme, "tolerance", 1e-3)
        self._earlier_counts: Counter[str] = Counter()
        self.met: str | None = None
        self.landings: Sequence[float] = ()
        self.findings: Findings | None = None

    @functools.cached_property
    def columns(self) -> Columns:
        """The columns that the user adds to the history."""
        unknowns, built_in = self.problem.unknowns, row_of(self._plain_state(self.current, True))
        return Columns(unknowns.lowered, built_in, unknowns.grid.domain.has_wall)

    def _say(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self._said and not self._is_quiet:
                self._said.add(message)
                warn(self.problem.comm, message)

    def _adopt(self, problem: Problem) -> None:
        """Make this problem the present one, with a new stepper."""
        forcing = Forcing(problem)
        stepper = stepper_for(self._scheme, problem, self._solver, forcing)
        self._earlier_counts, self._estimator = Counter(self.counts), None
        self.problem, self._forcing, self.stepper = problem, forcing, stepper

    def begin_anew(
        self, scheme: Scheme | None = None, problem: Problem | None = None, u: Array | None = None
    ) -> None:
        """Go on with another scheme, problem or fields, and with nothing that steps have learnt."""
        old, self._scheme = self.current, scheme or self._scheme
        self._dt = fixed_step(self._scheme)
        self._adopt(problem or self.problem)
        with np.errstate(all="ignore"):
            new = self.solution_at(
                admissible(self.problem, old.u if u is None else u, old.time), old.time
            )
        new = replace(new, step=old.step, sizes=np.maximum(old.sizes, new.sizes))
        self.current = self.stepper.started(new, old.time)

    def rest_at(self, problem: Problem, x: Array, sizes: Array, step: int) -> None:
        """Change to a steady state of a problem whose parameters may be others."""
        u, columns = x[problem.unknowns.u], self.columns
        for message in TableRanges(problem).complaints(x, 0.0):
            raise RunError(message)
        amounts, energy = problem.conservation.amounts(u), problem.energy(u, 0.0)
        self.current = IntegratorState(
            x,
            0 * u,
            sizes,
            step=step,
            time=0.0,
            energy=energy,
            dissipation=problem.dissipation(x, 0.0),
            amounts=amounts,
            corrections=0 * amounts,
            carried=0 * problem.boundary_flux.rates(u, 0.0),
            supplied=np.zeros(len(problem.fixed.names)) if problem.fixed else 0.0,
        )
        self.problem, self.is_steady, self._estimator = problem, True, None
        self.columns = columns.for_model(problem.unknowns.lowered)

    def _integrate_what_moves(self, end: float) -> None:
        old, start, self._horizon = self.problem, self._horizon, max(self._horizon, end)
        if end > start and self._forcing and old.is_outdated_by(start, end):
            self._adopt(Problem(old.unknowns, self.current.u, earlier=old))
            if not self.current.step:
                fresh = self.solution_at(self.current.u, self.current.time)
                fresh = replace(fresh, supplied=self.current.supplied)
                self.current = self.stepper.started(fresh, fresh.time)

    def foresee(self, end: float) -> None:
        """Look at the terms from now until the end, and refuse or warn of any trouble ahead."""
        self._integrate_what_moves(end)
        start, forcing = self.current.time, self._forcing
        times = [start]
        with np.errstate(all="ignore"):
            if forcing and end > start:
                times += (start + (end - start) * _SAMPLE_TIMES).tolist()
            problem = self.problem.with_velocity(self.current.velocity)
            self._say(problem.foresee(self.current.x, times, self._spacing))
            self._say(self.stepper.foresee())

    def _linear_solver(self) -> LinearSolver:
        """That of the stepper or, before there is one, a solver for the start alone."""
        if hasattr(self, "stepper"):
            return self.stepper.solver
        return create(self._solver, self.problem, is_nonlinear=True)

    def solution_at(self, u: Array, time: float) -> IntegratorState:
        """The solution with these fields, as if a run began there."""
        problem = self.problem
        x, rate, supplied = consistent_state(problem, self._linear_solver, u, time)
        u = x[problem.unknowns.u]
        energy, dissipation = problem.energy(u, time), problem.dissipation(x, time, rate)
        if anywhere(problem.comm, not math.isfinite(energy.total + dissipation + rate.sum())):
            raise InputError(
                "the start's energy or rate overflows. Scale the initial data and the model."
            )
        amounts = problem.conservation.amounts(u)
        sizes = np.maximum(problem.energy_analysis.reach, problem.unknowns.norms(u))
        sizes[sizes < TINY] = 0.0
        return IntegratorState(
            x,
            rate,
            sizes,
            time=time,
            energy=energy,
            dissipation=dissipation,
            amounts=amounts,
            corrections=0 * amounts,
            supplied=problem.supply.account(supplied) if problem.fixed else 0.0,
        )

    def _reinitialised(self, old: IntegratorState, u: Array, time: float) -> IntegratorState:
        """A run's solution with these fields, and with all that follows from them found anew."""
        new = self.solution_at(u, time)
        changes = {name: getattr(new, name) for name in ("x", "rate", "energy", "dissipation")}
        if self.problem.fixed:  # a value that jumps brings an amount at once
            gains = new.amounts - self.problem.conservation.amounts(u)
            changes |= {"amounts": old.amounts + gains, "supplied": old.supplied + new.supplied}
        return self.stepper.started(replace(old, jerk=None, **changes), time)

    def resume(
        self, solution: IntegratorState, estimate: Estimate | None, kept: Kept | None
    ) -> None:
        """Go on from a checkpoint's solution, which must lie on the present mesh.

        `kept` is the memory of a scheme on the public interface, if that has not changed.
        """
        self.current, self.estimate = self.stepper.resumed(solution, kept), estimate

    def system(self) -> System:
        """The present problem on the public interface, with a solver of its own."""
        solver = create(self._solver, self.problem, is_nonlinear=True)
        return System(self.problem, solver, self._forcing, self.current)

    def inputs_in_use(self) -> list[float]:
        """Numbers that sum up the constants and functions in the user's forms, for a checkpoint."""
        return [value for given in self.problem.inputs for value in given.summary()]

    def resume_with_inputs(self, saved: Sequence[float]) -> None:
        """Renew a solution from a checkpoint, if that was saved with other `inputs_in_use`."""
        present = self.inputs_in_use()
        if len(saved) != len(present) or not np.allclose(saved, present, rtol=1e-12, atol=0):
            self._renew([])

    def take_up_inputs(self) -> None:
        """Make any change of a constant or a function in a user's form take effect."""
        if inputs := self.problem.inputs:
            flags = largest(self.problem.comm, [given.has_changed for given in inputs])
            if flags.any():
                self._renew([given for given, flag in zip(inputs, flags, strict=True) if flag])

    def _renew(self, changed: Sequence[Input]) -> None:
        """Make the problem anew. Its matrices, kernel and conserved sums hold the old values."""
        old, span = self.current, self._forcing.span
        try:
            with np.errstate(all="ignore"):
                problem = Problem(self.problem.unknowns, old.u, earlier=self.problem)
                problem.check_inputs(old.x, changed)
                u = admissible(problem, old.u, old.time)
                self._adopt(problem)
                if self._forcing and span[1] > span[0]:
                    self._forcing.begin(*span)
                amounts = problem.conservation.amounts(u)
                corrections = old.corrections if old.amounts.shape == amounts.shape else 0 * amounts
                old = replace(old, amounts=amounts, corrections=corrections)
                old = old.with_memories(lambda own: own.for_new_coefficients())
                self.current = self._reinitialised(old, u, old.time)
        except InputError as error:
            raise InputError(
                f"a constant or a function was changed at t = {old.time:g}, but {error}"
            ) from None
        self.is_steady, self.next_look = False, 0.0

    def state(self, is_output: bool = True) -> State:
        state = self.columns.add_to(self._plain_state(self.current, is_output))
        if self.findings and self.findings.step == state.step:
            add_findings(state, self.findings)
        return state

    def carried(self, solution: IntegratorState) -> dict[str, list[float]]:
        """How much of each field has come in and gone out since t = 0, if the boundary is open."""
        names = [field.name for field in self.problem.boundary_flux.fields]
        amounts = solution.carried + np.zeros((2, len(names)))
        return dict(zip(names, amounts.T.tolist(), strict=True))

    def supplied(self, solution: IntegratorState) -> dict[tuple[str, str], float]:
        """How much of each field has entered at its fixed values, by the field and the part."""
        names = self.problem.fixed.names
        amounts = solution.supplied * bool(solution.step) + np.zeros(len(names))
        return dict(zip(names, (amounts + 0.0).tolist(), strict=True))

    def _plain_state(self, solution: IntegratorState, is_output: bool) -> State:
        more = {"energy_remeshed": self.remeshing.record.energy_change} if self.remeshing else {}
        for name, (came, went) in self.carried(solution).items():
            more |= {f"inflow_{name}": came, f"outflow_{name}": went}
        unknowns, energy_analysis = self.problem.unknowns, self.problem.energy_analysis
        supplied = self.supplied(solution)
        more |= {supplied_column(*names): amount for names, amount in supplied.items()}
        if self._first_masses is not None and not solution.step:  # nothing has entered yet
            held = {unknowns.lowered[name].family for name, _ in supplied}
            masses = zip(unknowns.variables, self._first_masses.tolist(), strict=True)
            more |= {field.mass: mass for field, mass in masses if field.family in held}
        if solid := self.problem.solid:
            more["energy_elastic"] = solid.strain_energy(solution.u, solution.time)
        more |= {**self._own_columns, **solution.columns}
        return State(unknowns, energy_analysis, solution, self._iterations, is_output, more, solid)

    @property
    def counts(self) -> dict[str, int]:
        """How often each event that a summary reports has happened, such as a rejected step."""
        solver = self.stepper.solver
        own = self.stepper.counts | {
            "solver_setups": solver.setups,
            "linear_solves": solver.solves,
            "krylov_iterations": solver.iterations,
        }
        if solid := self.problem.solid:
            own |= {
                "elastic_solves": solid.solver.solves,
                "elastic_iterations": solid.solver.iterations,
            }
        return {name: count + self._earlier_counts[name] for name, count in own.items()}

    def _estimator_at(self, solution: IntegratorState) -> ErrorEstimator:
        if self._estimator is None:
            problem = self.problem.with_velocity(solution.velocity)
            self._estimator = ErrorEstimator(problem, solution.x, solution.time)
        return self._estimator

    def present_estimate(self, u: Array | None = None) -> Estimate:
        """The error in space of the present fields, or of others that are near them."""
        now = self.current
        with np.errstate(all="ignore"):
            found = [
                self._estimator_at(now).estimate(now.u if u is None else u, now.time, now.velocity)
            ]
            if now.flow:
                found.append(velocity_estimate(self.problem, now.flow, now.time))
        sizes = [estimate.needed_size for estimate in found if estimate.needed_size]
        return Estimate(max(estimate.error for estimate in found), min(sizes, default=None))

    @property
    def drift(self) -> dict[str, float]:
        return self.problem.boundary_flux.report.by_name(
            self.problem.conservation.amounts(self.current.u) - self.current.amounts, signed=True
        )

    @property
    def corrections(self) -> dict[str, float]:
        return self.problem.boundary_flux.report.by_name(self.current.corrections)

    @property
    def dissipated_share(self) -> float | None:
        """The share of the energy released by fixed steps that was physical dissipation."""
        solution, (dissipated, released) = self.current, self.current.account
        is_known = self.stepper.keeps_account and dissipated > 1e-12 * released > 0
        if is_known and self.problem.is_beyond_rounding(
            released / 1e3, solution.u, solution.time, solution.energy
        ):
            return dissipated / released
        return None

    def _begin(self, end: float) -> None:
        """Look ahead at whatever depends on t."""
        solution, forcing = self.current, self._forcing
        forcing.begin(solution.time, end)
        if self._dt is not None:
            self._say(
                f"dt = {self._dt:g} is too long to follow how {label} changes with t. "
                'Lower dt, or use the default scheme with dt = "auto".'
                for label in forcing.unresolved(self._dt)
            )
        # A field that is still 0 has no scale, and would be followed through every decade of a
        # pulse's tail. What the pulse could bring gives it one, far below any that matters.
        if solution.sizes.all():
            return
        problem = self.problem.with_velocity(solution.velocity)
        for time, length in forcing.peaks():
            try:
                x, rate, _ = consistent_state(problem, self._linear_solver, solution.u, time)
            except RunError:  # by then the fields will be others
                if problem.has_explicit_rate:
                    raise
                continue
            reach = length * problem.unknowns.norms(rate) + problem.unknowns.norms(x[: len(rate)])
            sizes = np.nan_to_num(1e-6 * reach, posinf=0) * (solution.sizes == 0)
            self.current = replace(self.current, sizes=np.maximum(self.current.sizes, sizes))

    def resolve(self, x: Array) -> bool:
        """Have a mesh that adapts resolve a nearby state from now on. Return whether it changed."""
        return False

    def _advanced(self, clock: Clock) -> IntegratorState:
        """Take a step and return the new solution. It is on the mesh that `current` is then on."""
        return self._towards(self.current, clock.next_stop(self.current.time))

    def _towards(self, solution: IntegratorState, until: float) -> IntegratorState:
        """Take one step that ends at `until` or before it, and that crosses no formula's switch."""
        forcing, solver = self._forcing, self.stepper.solver
        if forcing:
            until = forcing.next_stop(solution.time, until)
            if self._dt is not None:
                order = self.stepper.order_of_uneven_steps
                until = forcing.next_fixed_stop(solution.time, until, self._dt, order)
            if forcing.switches_at(solution.time):
                time = forcing.inside(solution.time, solution.time, until)
                u = admissible(self.problem, solution.u, time)
                solution = self._reinitialised(solution, u, time)
        iterations, solves = solver.iterations, solver.solves
        new = self.stepper.advance(solution, until)
        self._iterations = (solver.iterations - iterations) / max(solver.solves - solves, 1)
        return new

    def _step(self, clock: Clock) -> IntegratorState:
        """Advance `current` by one step, and return the solution from which the step began."""
        new = self._advanced(clock)
        self._validity.require(self.problem, new.x, new.time)
        solution, self.current = self.current, new
        if not self.problem.has_constant_transport or self._has_cell_energy:
            self._say(self.problem.cautions(self.current.x, self.current.time))
        is_fixed = self.problem.is_gradient_flow and self.problem.has_constant_transport
        is_fixed &= not (self._has_cell_energy or self.problem.fixed or self.problem.solid)
        if not is_fixed or self.problem.has_noise or solution.step % 100 == 0:
            PETSc.garbage_cleanup(self.problem.comm)  # under MPI, nothing else frees a matrix
        if not self._has_stepped:
            self._has_stepped = True
            unused = self.stepper.solver.options.unused(self.problem.comm)
            self._say(f"nothing used the PETSc option {name!r}. Check its name." for name in unused)
        return solution

    def _end_at(self, stop: Stop, start: IntegratorState) -> None:
        """Go back from the present solution to the moment at which the condition came to hold."""

        def margin_at(solution: IntegratorState) -> float:
            return stop.margin(self.columns.add_to(self._plain_state(solution, False)))

        before, share = self.counts, _STOP_SHARE * self._tolerance
        self.current = first_moment(start, self.current, self._towards, margin_at, share)
        for name in before.keys() & {"explicit_steps", "implicit_steps"}:  # trials are no steps
            self._earlier_counts[name] -= self.counts[name] - before[name]
        self.met = stop.text

    def stop_at(self, condition: str | None) -> Stop | None:
        with about("time.stop"):
            return None if condition in (None, "") else Stop(str(condition), self.columns)

    def _time_to_move(self, end: float) -> float:
        """How soon a state that looks still may move, or infinity if not before the end."""
        solution = self.current
        if not self._forcing.is_settled(solution.time, end):
            return 0.0
        horizon = end - solution.time
        time, _ = InstabilityDetector(self.problem).by_inverse_iteration(
            Growth(), solution, solution.time, horizon, self.stepper.solver, _SLOWEST_GROWTH
        )
        return 5 * time if time < horizon else math.inf

    def run(
        self, end: float, times: Iterable[float], steady: float | None, condition: str | None = None
    ) -> Iterator[State]:
        """Yield the present state and each new one. They cannot give DOLFINx functions yet."""
        end = number("end", end, least=0)
        clock = Clock(end, [number("a time", t, least=0) for t in times], self._dt, self.landings)
        threshold = None if steady is None else number("steady", steady, above=0)
        if threshold:
            check_steady(self.problem.unknowns.lowered)
        stop = self.stop_at(condition)
        self.is_steady, self.met, self.next_look = False, None, 0.0
        self.foresee(end)
        if self._forcing and not clock.is_over(self.current.time):
            with np.errstate(all="ignore"):
                self._begin(end)
        state = self.state()
        if stop and stop.margin(state) > 0:
            self.met = stop.text
            self._say([f"time.stop holds at t = {state.time:g} already, so no step is taken."])
        yield state
        while not (clock.is_over(self.current.time) or self.is_steady or self.met):
            with np.errstate(all="ignore"):  # the schemes look for what is not finite
                start = self._step(clock)
                solution, state = self.current, self.state(clock.is_output(self.current.time))
                if stop and stop.margin(state) > 0:
                    self._end_at(stop, start)
                    state = self.state()
                elif (
                    threshold
                    and solution.time >= self.next_look
                    and (self.problem.unknowns.norms(solution.rate) < threshold).all()
                    and self.stepper.is_slow(solution, threshold)
                ):
                    self.next_look = solution.time + self._time_to_move(end)
                    self.is_steady = math.isinf(self.next_look)
            state.is_output |= self.is_steady
            if state.is_output:
                estimates = filter(None, (self.estimate, self.present_estimate()))
                self.estimate = max(estimates, key=lambda estimate: estimate.error)
            yield state
