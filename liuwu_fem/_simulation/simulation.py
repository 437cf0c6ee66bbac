"""A model on a domain, stepped through time, and the guard on what a script changes meanwhile."""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._adapt.mesher import Adapt
from .._base.arrays import Array
from .._base.errors import InputError, about, brief, choose, number, whole
from .._base.parallel import together, warn
from .._base.tables import data_frame
from .._fem.discretisation import Discretisation
from .._fem.domain import Domain, places_of, require_unmoved
from .._fem.serial_mesh import is_meant_to_adapt
from .._mesh.elevation import checked_degree
from .._model.equations import Equations, Preset, as_equations, lowered_model
from .._model.features import check_adapting_waves, check_degree
from .._model.given import check_noise
from .._model.kinds import Place
from .._model.lowered import LoweredModel
from .._model.manufactured import exact_of, manufacture
from .._problem.laying_out import mixed_space
from .._problem.problem import Problem
from .._problem.terms.velocity import SavedVelocity
from .._solvers.choice import Solver
from .._time.auto import Auto
from .._time.level import Level, level_of
from .._time.scheme import Scheme, check_adaptable, check_scheme
from .._time.system import System
from .adapting import AdaptiveLoop
from .clock import snapshot_times
from .columns import Column
from .first_mesh import first_mesh
from .initial import Initial, draws, draws_from, initial_fields, is_random, with_velocity
from .interruption import interruptible
from .loop import TimeLoop
from .progress import Progress
from .state import Log, State, edited_in

_MOST_SHOWN = 4  # states of one step that are kept, to be looked at for changes
if TYPE_CHECKING:
    from pandas import DataFrame

    from .steady import Search


class Fixtures:
    """What a script can reach but a run cannot follow: meshes, parameters and states' functions."""

    def __init__(self, domain: Domain, equations: Equations) -> None:
        self._domain, self._shown = domain, list[State]()
        owners = (equations, equations.model) if equations.model else (equations,)
        self._parameters: list[Mapping[str, object]] = [owner.parameters for owner in owners]
        self._as_they_were: list[dict[str, object]] = []

    def shown(self, state: State) -> State:
        """Note that the script gets this state, and return it."""
        self._shown = [s for s in self._shown if s.step == state.step][-_MOST_SHOWN:]
        self._shown.append(state)
        return state._with_ghosts()

    def require_unchanged(self, present: Domain) -> None:
        """Refuse to take a step after a change that it would ignore. Every rank must call this."""
        shown, self._shown = self._shown, []
        self._as_they_were = self._as_they_were or [dict(given) for given in self._parameters]
        with together(present.comm):
            for domain in {self._domain, present}:
                require_unmoved(domain)
            for now, before in zip(self._parameters, self._as_they_were, strict=True):
                if names := [name for name in before if now.get(name) not in (before[name],)]:
                    raise InputError(
                        f"the parameter {names[0]!r} was changed during the run, but formulas read "
                        "it only once. Write it as a formula of t, use domain.constant in a term "
                        "in UFL, or start a new Simulation from this state's fields."
                    )
            if edited := [name for state in shown for name in edited_in(state)]:
                raise InputError(
                    f"the values of state[{edited[0]!r}] were changed, but the run does not read "
                    "them. To go on from them, give that function to a new Simulation as its "
                    "start. For any other use, change a .copy() of it."
                )


class Defaults(NamedTuple):
    """The values that `run` takes for omitted arguments. `times` is a function of the end."""

    end: float | None = None
    times: Callable[[float], Sequence[float]] = lambda _: ()
    steady: float | None = None
    stop: str | None = None


def _starts(
    usual: Mapping[str, Initial],
    lowered: LoweredModel,
    phi: Initial | None,
    psi: Initial | None,
    others: Mapping[str, Initial],
) -> dict[str, Initial]:
    """Collect the initial data of each field by its name, and refuse any that do not fit."""
    given = {name: start for name, start in (("phi", phi), ("psi", psi)) if start is not None}
    if not isinstance(others, Mapping):
        raise InputError(f'initial must be a mapping such as {{"b": 0.5}}, not {brief(others)}.')
    if twice := given.keys() & others.keys():
        raise InputError(f"{min(twice)} is given both by itself and in initial. Keep one.")
    starts = dict(usual)
    for name, start in (*given.items(), *others.items()):
        with about("initial"):
            starts[choose(name, lowered.names, "field")] = start
    for name in (v.name for v in lowered.variables if v.needs_start and v.name not in starts):
        raise InputError(f"the model needs a start. Give {name}.")
    return starts


@dataclass(frozen=True)
class Inputs:
    """The arguments of a simulation that state its problem."""

    domain: Domain
    model: Preset | Equations
    phi: Initial | None
    psi: Initial | None
    initial: Mapping[str, Initial]
    seed: int
    sources: Mapping[str, float | str]
    manufactured: Mapping[str, float | str] | None = None

    @functools.cached_property
    def _without_sources(self) -> LoweredModel:
        return lowered_model(self.model, places_of(self.domain))

    @functools.cached_property
    def starts(self) -> dict[str, Initial]:
        equations = as_equations(self.model)
        usual: dict[str, Initial] = {
            f.name: f.initial for f in equations.fields if f.initial is not None
        }
        if self.manufactured is not None:
            exact = exact_of(self.lowered)
            own = (field.name for field in self.lowered.named if not field.trace_of)
            usual = {name: exact[name].substitute({"t": 0.0}) for name in own}
        return _starts(usual, self._without_sources, self.phi, self.psi, self.initial)

    @functools.cached_property
    def lowered(self) -> LoweredModel:
        lowered = self._without_sources.with_sources(self.sources)
        return lowered if self.manufactured is None else manufacture(lowered, self.manufactured)


def _is_any_random(starts: Mapping[str, Initial], lowered: LoweredModel) -> bool:
    return any(is_random(start, lowered) for start in starts.values())


class Simulation:
    """A model on a domain, which `run` advances in time from given initial data.

    The arguments `model`, `scheme`, `solver` and `adapt` are kept as attributes of the same names,
    with their defaults filled in. They cannot be replaced.

    Between steps you may change the values of a constant or a function that a term in UFL uses, and
    the next step has the new ones. A change that cannot take effect raises `InputError`. That is
    one of a parameter, of the mesh's points, or of a function of the present state.

    Args:
        domain: the mesh and its walls.
        model: a `Model`, or `Equations`.
        phi: the initial φ of a `Model`. It may be a number, a formula in x, y and z, a DOLFINx
            function, or a Python function that takes n points as an array of shape (3, n).
        psi: the initial ψ on the wall, in any of the same forms. The default follows from `phi`.
            Unless the coupling is of Robin's kind, it replaces `phi` at the wall's nodes.
        initial: the initial values of named fields, by name and in any of the same forms. They
            replace the fields' own `initial`.
        seed: the seed of the random numbers that `uniform` and `normal` give in those formulas.
        scheme: the time scheme, which is `Auto()` by default. The others are `Implicit()`,
            `Chebyshev()`, `Stabilized(dt)`, `BDF2(dt)`, `SAV(dt)`, `ConvexSplitting(dt)`, and any
            `schemes.Scheme` of your own.
        solver: the linear solver. The default is `Solver()`, which chooses by the problem's size.
        sources: formulas in x, y, z and t. Each stands under the name of the field or chemical
            potential to whose equation it is added.
        adapt: an `Adapt` makes the mesh follow the fields, and the mesh of `domain` is then the
            coarsest. That is the default for a shape that was given neither `cells` nor `h`.
        history: further columns of the history, by name. Each is a formula such as "mean(phi)", or
            a function that takes a state and returns a number or a UFL form.
        manufactured: a formula in x, y, z and t for each field by name, and for any potential.
            Sources and fixed values are then derived so that these are the exact solution. They
            also give the start, unless that is among the other arguments.
    """

    def __init__(
        self,
        domain: Domain,
        model: Preset | Equations,
        phi: Initial | None = None,
        *,
        psi: Initial | None = None,
        initial: Mapping[str, Initial] | None = None,
        seed: int = 0,
        scheme: Scheme | None = None,
        solver: Solver | None = None,
        sources: Mapping[str, float | str] | None = None,
        adapt: Adapt | None = None,
        history: Mapping[str, Column] | None = None,
        manufactured: Mapping[str, float | str] | None = None,
        _drawn_on: Domain | None = None,
        _velocity: SavedVelocity | None = None,
    ) -> None:
        if not isinstance(domain, Domain):
            raise InputError(f"domain must be a Domain, not {brief(domain)}. Use Domain(mesh).")
        with together(domain.comm):
            require_unmoved(domain)
        self.model, self._defaults, self._log = model, Defaults(), Log()
        self.adapt = adapt or (Adapt() if is_meant_to_adapt(domain) else None)
        self.scheme, self.solver = scheme or Auto(), solver or Solver()
        if not isinstance(self.scheme, Scheme):
            raise InputError(
                f"scheme must be such as Implicit() or Stabilized(dt), not {brief(scheme)}."
            )
        if not isinstance(self.solver, Solver):
            raise InputError(f'solver must be such as Solver("direct"), not {brief(solver)}.')
        if not isinstance(self.adapt, Adapt | None):
            raise InputError(f"adapt must be such as Adapt(tolerance=1e-3), not {brief(adapt)}.")
        equations, seed = as_equations(model), whole("seed", seed, 0)
        given = domain, model, phi, psi, initial or {}, seed, sources or {}
        self._inputs = Inputs(*given, manufactured)
        starts, lowered = self._inputs.starts, self._inputs.lowered
        self._fixtures = Fixtures(domain, equations)
        self._last: State | None = None
        self._has_searched, self._velocity = False, _velocity
        lowered = with_velocity(lowered, _velocity) if _velocity else lowered
        check_scheme(self.scheme, lowered)
        if self.adapt:
            check_adaptable(self.scheme)
            check_adapting_waves(lowered, domain.dimension)
            checked_degree(domain.degree, domain.dimension, False, domain.symmetry)
        check_noise(lowered, bool(self.adapt), domain.symmetry)
        check_degree(lowered, domain.degree)
        with np.errstate(all="ignore"):  # what is not finite is looked for, and named
            if self.adapt:
                remeshing, problem, u = first_mesh(
                    domain, self.adapt, lowered, starts, seed, self.solver
                )
                self._loop: TimeLoop = AdaptiveLoop(problem, u, self.scheme, self.solver, remeshing)
            else:
                unknowns = mixed_space(Discretisation(domain), lowered)
                draw = draws(unknowns, seed)
                if _drawn_on and _is_any_random(starts, lowered):
                    draw = draws_from(_drawn_on, unknowns, seed)
                u = initial_fields(unknowns, starts, draw)
                self._loop = TimeLoop(Problem(unknowns, u), u, self.scheme, self.solver)
        self._loop.columns.add({} if history is None else history)
        for name in (
            n for n in starts if lowered[n].place == Place("wall") and not domain.has_wall
        ):
            warn(domain.comm, f"the domain has no wall, so nothing uses initial.{name}.")
        if seed and not _is_any_random(starts, lowered):
            warn(domain.comm, "no start calls uniform or normal, so nothing uses the seed.")

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("model", "scheme", "solver", "adapt") and name in vars(self):
            raise InputError(
                f"a simulation keeps its {name}. To go on with another, make a new Simulation, and "
                "give it the fields of this one's state as its start."
            )
        super().__setattr__(name, value)

    @property
    def domain(self) -> Domain:
        """The domain that was given, or its present refinement if the mesh adapts."""
        return self._loop.problem.unknowns.grid.domain

    @property
    def state(self) -> State:
        """The present state. Under MPI, every rank must read it."""
        self._loop.take_up_inputs()
        return self._fixtures.shown(self._loop.state())

    @property
    def system(self) -> System:
        """The model on the present mesh, with its constrained operators and its solvers."""
        return self._loop.system()

    @property
    def level(self) -> Level:
        """The present state as the vectors on which the `system` acts."""
        return level_of(self._loop.problem, self._loop.current)

    @property
    def is_steady(self) -> bool:
        """Whether the last call of `run` ended early because its `steady` threshold was met."""
        return self._loop.is_steady

    @property
    def is_stopped(self) -> bool:
        """Whether the last call of `run` ended early because its `stop` condition held."""
        return self._loop.met is not None

    @property
    def space_error(self) -> float:
        """An estimate of the relative error that the mesh causes.

        It is the error in the energy, divided by twice the gradient energy. The value is the
        greatest over the output times after the start, or that of the present state if there have
        been none. Under MPI, every rank must read it.
        """
        return (self._loop.estimate or self._loop.present_estimate()).error

    @property
    def drift(self) -> dict[str, float]:
        """How far each conserved quantity is from the value that it should have, by its name.

        The values are per unit of volume or of area. What sources have added, and what has crossed
        the boundary, does not count as drift.
        """
        return self._loop.drift

    @property
    def corrections(self) -> dict[str, float]:
        """The sum of all corrections to each conserved quantity, in the units of `drift`."""
        return self._loop.corrections

    @property
    def history(self) -> dict[str, Array]:
        """An array for each column of the history, over all the states that `run` has yielded."""
        return self._log.arrays()

    def to_pandas(self) -> "DataFrame":
        """Return the history as a pandas table, with a row for each step. This needs pandas."""
        return data_frame(self.history)

    def run(
        self,
        end: float | None = None,
        times: Iterable[float] | None = None,
        steady: float | None = None,
        *,
        every: float | None = None,
        stop: str | None = None,
        progress: bool = False,
    ) -> Iterator[State]:
        """Yield the present state, and then the state after each step, up to the time `end`.

        Steps are taken only as you iterate over the result. Call `run` again to go on from where it
        ended. If the simulation came from `load_case`, an omitted argument is taken from the case.

        Args:
            end: the time at which the run ends.
            times: the output times, whose states have `is_output` set. Error-controlled steps land
                on them exactly. With a fixed step, the nearest state is marked.
            steady: a threshold for ending early. The run ends, and sets `is_steady`, once the root
                mean square of each field's rate is below it, no instability is about to grow, and
                no formula will change with t.
            every: an interval whose multiples are added to the `times`.
            stop: a condition on the columns of the history, such as "energy < 0.5". The run ends,
                and sets `is_stopped`, at the moment at which it first holds. An empty string means
                that there is no condition.
            progress: whether to show how far the run has come, and the time that is left.
        """
        usual = self._defaults
        if end is None and usual.end is None:
            raise InputError("end is missing. Give the last time, as in run(end=1).")
        end = number("end", usual.end if end is None else end, least=0)
        if times is None:
            times = usual.times(end) if every is None else ()
        if every is not None:
            times = [*times, *snapshot_times({"every": every}, end)]
        if callable(stop):
            raise InputError(
                'stop is text, such as "own > 0". Give the function as history={"own": function}.'
            )
        steady = usual.steady if steady is None else steady
        if self._has_searched:
            self._loop.begin_anew(self.scheme)
            self._has_searched = False
        states = self._loop.run(end, times, steady, usual.stop if stop is None else stop)
        return self._watched(interruptible(self._loop, states), end, progress)

    def steady(self, unstable: int = 0, *, modes: int = 6, time: float | None = None) -> State:
        """Move to a steady state that has the present conserved amounts, and return it.

        The state has `eigenvalues`, `unstable` and `barriers`, and its modes as fields. If no such
        state is found, this raises `RunError`. A later `run` goes on from where the search ended.

        Args:
            unstable: how many modes must grow. With 0, the state is the stable one that lies
                downhill, or else the one that a run would reach. Any other is sought near the
                present fields.
            modes: how many rates and modes to find.
            time: formulas in t are taken at this time, from now on. The default is a case's end, or
                else the present time.
        """
        time = steady_time(self) if time is None else number("time", time)
        search = search_for(self, unstable, modes, time)
        for state in interruptible(self._loop, search.states()):
            self._log.note(state)
        self._last = state
        return self._fixtures.shown(state)

    def _take_up_changes(self, end: float) -> None:
        """Before a step, act on what the script has changed since the last one."""
        if self._loop.current.time < end * (1 - 1e-12):
            self._fixtures.require_unchanged(self.domain)
            self._loop.take_up_inputs()

    def _watched(self, states: Iterator[State], end: float, progress: bool) -> Iterator[State]:
        bar = Progress(self._loop.current.time, end, self.domain.comm) if progress else None
        try:
            self._take_up_changes(end)
            for state in states:
                self._last = state
                self._log.note(state)
                if bar:
                    bar.show(state.step, state.time, state.dt, state.energy)
                yield self._fixtures.shown(state)
                self._take_up_changes(end)
            if bar:
                bar.finish(state.step, state.time, state.dt, state.energy)
        finally:
            if bar:
                bar.close()


def loop_of(simulation: Simulation) -> TimeLoop:
    return simulation._loop


def search_for(simulation: Simulation, unstable: int, modes: int, time: float) -> "Search":
    """Prepare a simulation for a search, and refuse one that cannot have a steady state."""
    from .steady import Search  # a run need not load SLEPc

    simulation._fixtures.require_unchanged(simulation.domain)
    simulation._loop.take_up_inputs()
    search = Search(simulation._loop, simulation.solver, unstable, modes)
    with np.errstate(all="ignore"):
        search.hold_time(time)
    simulation._has_searched = True
    return search


def present_state(simulation: Simulation) -> State:
    """The state that the simulation is at. It is an output only if `run` has yielded it as one."""
    loop, last = simulation._loop, simulation._last
    return last if last and last.step == loop.current.step else loop.state(is_output=False)


def inputs_of(simulation: Simulation) -> Inputs:
    return simulation._inputs


def remade(
    simulation: Simulation,
    inputs: Inputs,
    adapt: Adapt | None,
    scheme: Scheme | None = None,
    drawn_on: Domain | None = None,
) -> Simulation:
    """A simulation of other inputs for the same fields, which is like this one in all else."""
    new = Simulation(
        inputs.domain,
        inputs.model,
        inputs.phi,
        psi=inputs.psi,
        initial=inputs.initial,
        seed=inputs.seed,
        scheme=scheme or simulation.scheme,
        solver=simulation.solver,
        sources=inputs.sources,
        adapt=adapt,
        manufactured=inputs.manufactured,
        _drawn_on=drawn_on,
        _velocity=simulation._velocity if inputs is simulation._inputs else None,
    )
    new._loop.columns = simulation._loop.columns.for_model(inputs.lowered)
    new._defaults = simulation._defaults
    return new


def with_loop(simulation: Simulation, inputs: Inputs, loop: TimeLoop) -> Simulation:
    """A copy of a simulation, whose loop has come to a state for other inputs."""
    new, fixtures = copy.copy(simulation), Fixtures(inputs.domain, as_equations(inputs.model))
    vars(new).update(model=inputs.model, _inputs=inputs, _loop=loop, _fixtures=fixtures)
    return new


def set_model(simulation: Simulation, model: Preset | Equations) -> None:
    """Begin a simulation anew with another model of the same fields."""
    new = remade(simulation, replace(simulation._inputs, model=model), simulation.adapt)
    vars(simulation).update(model=model, _inputs=new._inputs, _loop=new._loop)


def steady_time(simulation: Simulation) -> float:
    """The time at which a search takes the formulas in t, unless it is given one."""
    end = simulation._defaults.end
    return simulation._loop.current.time if end is None else end


def defaults_of(simulation: Simulation) -> Defaults:
    return simulation._defaults


def set_defaults(simulation: Simulation, defaults: Defaults) -> None:
    simulation._defaults = defaults
