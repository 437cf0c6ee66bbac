"""A simulation whose model has one number that varies, as a family of problems."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._adapt.estimator import ErrorEstimator
from .._adapt.mesher import SizeField
from .._adapt.size_field import SizeFieldBuilder, SizingState
from .._adapt.transfer import Transfer
from .._base.arrays import Array
from .._base.errors import InputError
from .._base.parallel import anywhere
from .._equilibria.family import Family, Member
from .._equilibria.linearisation import SteadyProblem, closed_sums
from .._equilibria.points import Point
from .._fem.discretisation import Discretisation
from .._model.autonomous import are_alike, at_time
from .._problem.laying_out import laid_out, mixed_space
from .._problem.problem import Problem
from .._problem.space import MixedSpace
from .._symbolic.structure import may_jump
from .first_mesh import Remeshing, first_mesh
from .initial import draws, formula_of, initial_fields
from .simulation import Inputs, Simulation, inputs_of, loop_of, with_loop
from .steady import add_stability, refuse_what_never_rests

_SAMPLES = np.cos(np.linspace(0, np.pi, 17))  # of the range, at which rough amounts are found
_MOST_DEGREE = 8
_KEPT = 8  # models


def _smoothed(values: Array, amounts: Array) -> Callable[[float], Array]:
    """The polynomial of the least degree that fits some amounts about as well as any."""
    middle, half = values.mean(), np.ptp(values) / 2
    places = (values - middle) / half
    fits = [chebyshev.chebfit(places, amounts, degree) for degree in range(_MOST_DEGREE + 1)]
    errors = np.array([np.abs(chebyshev.chebval(places, f).T - amounts).max(axis=0) for f in fits])
    enough = 2 * errors[-1] + 1e-13 * np.abs(amounts).max(axis=0)
    fit = fits[int((errors <= enough).all(axis=1).argmax())]
    return lambda value: np.asarray(chebyshev.chebval((value - middle) / half, fit))


def _sum_count(problem: Problem) -> int:
    """How many sums a problem conserves, or 0 if none of them constrains a steady state."""
    return problem.conservation.count * bool(len(closed_sums(problem)))


class Variation(NamedTuple):
    """A number that varies: its name, its first and its last value, and the inputs for a value."""

    key: str
    ends: tuple[float, float]
    inputs: Callable[[float], Inputs]


@contextmanager
def naming(key: str, value: float) -> Iterator[None]:
    """Say in any refusal for which value it holds."""
    try:
        yield
    except InputError as error:
        raise InputError(*(f"with {key} = {value:.6g}: {own}" for own in error.problems)) from None


class Varied:
    """Makes the problem and the start for any value, given the simulation for the first."""

    def __init__(self, simulation: Simulation, variation: Variation, time: float) -> None:
        self.simulation, self.variation, self._time = simulation, variation, time
        self._inputs = functools.lru_cache(_KEPT)(variation.inputs)
        self._first, self._seed = loop_of(simulation).problem, inputs_of(simulation).seed
        self._sums = _sum_count(self._first)
        self._amounts: Callable[[float], Array] | None = None
        starts = [self._start(value) for value in variation.ends]
        self._check(*starts)
        if self._sums and (simulation.adapt or self._may_jump()):
            self._amounts = self._rough_amounts(*starts)

    def _may_jump(self) -> bool:
        """Whether the start's amounts may change in steps, as a sharp edge passes the nodes."""
        first, last = (
            [formula_of(s, own.lowered) for s in own.starts.values() if isinstance(s, str)]
            for own in map(self._inputs, self.variation.ends)
        )
        return any(
            may_jump(a, "xyz") and not are_alike(a, b) for a, b in zip(first, last, strict=False)
        )

    def _start(self, value: float) -> tuple[Problem, Array]:
        """The start for a value, on a mesh that resolves it."""
        with naming(self.variation.key, value):
            inputs, simulation = self._inputs(value), self.simulation
            lowered = at_time(inputs.lowered, self._time)
            if simulation.adapt:
                arguments = lowered, inputs.starts, self._seed, simulation.solver
                return first_mesh(inputs.domain, simulation.adapt, *arguments)[1:]
            unknowns = mixed_space(self._first.unknowns.grid, lowered)
            u = initial_fields(unknowns, inputs.starts, draws(unknowns, self._seed))
            return Problem(unknowns, u), u

    def _rough_amounts(self, *ends: tuple[Problem, Array]) -> Callable[[float], Array]:
        first, last = self.variation.ends
        values = (first + last) / 2 + (first - last) / 2 * _SAMPLES
        values[[0, -1]] = first, last

        def amounts(problem: Problem, u: Array) -> Array:
            return problem.conservation.amounts(u)

        known = {value: amounts(*own) for value, own in zip((first, last), ends, strict=True)}
        if np.array_equal(known[first], known[last]) and np.array_equal(
            known[first], amounts(*self._start(values[5]))
        ):
            return lambda _: known[first]
        found = [known[v] if v in known else amounts(*self._start(float(v))) for v in values]
        return _smoothed(values, np.array(found))

    def _require_alike(self, is_alike: bool, value: float) -> None:
        if anywhere(self._first.comm, not is_alike):
            first, key = self.variation.ends[0], self.variation.key
            raise InputError(
                f"the model has other unknowns or conserved amounts for {key} = {value:.6g} than "
                f"for {first:.6g}. Leave out a value such as 0, which switches a term off."
            )

    def _check(self, first: tuple[Problem, Array], last: tuple[Problem, Array]) -> None:
        """Refuse a number that changes the layout of the unknowns, or that changes nothing."""
        ends, problem = self.variation.ends, first[0]
        for own, _ in (first, last):
            refuse_what_never_rests(own)
        x = problem.potentials(problem.energy_analysis.generic(0), 0.0)
        x *= 1 + np.sin(np.arange(len(x))) / 100
        found, slopes = [], []
        for value in (*ends, ends[0] + 0.37 * (ends[1] - ends[0])):
            own = self.problem(problem.unknowns, value, first[1], problem)
            own.fixed.impose(y := x.copy(), 0.0)
            sums = closed_sums(own) @ own.conservation.amounts(self._fields(own, value))
            slopes.append(own.jacobian(x, 0.0) @ x)
            found.append(np.concatenate([own.rhs(y, 0.0), y, own.mass(y, 0.0) @ y, sums]))

        def are_equal(arrays: list[Array]) -> bool:
            flags = (np.array_equal(own, arrays[0], equal_nan=True) for own in arrays)
            return not anywhere(problem.comm, not all(flags))

        self.is_additive = are_equal(slopes)
        if are_equal(found):
            amounts = [own.conservation.amounts(u) for own, u in (first, last)]
            if np.array_equal(amounts[0], amounts[1]) or not self._sums:
                raise InputError(
                    f"{self.variation.key} changes neither the equations nor a conserved amount, "
                    "so it changes no steady state. Follow another number."
                )

    def _fields(self, problem: Problem, value: float) -> Array:
        unknowns, starts = problem.unknowns, self._inputs(value).starts
        if self.simulation.adapt:  # a start that belongs to one mesh does not vary
            starts = {
                name: s if isinstance(s, str | float | int) else 0.0 for name, s in starts.items()
            }
        return initial_fields(unknowns, starts, draws(unknowns, self._seed))

    def problem(self, like: MixedSpace, value: float, u: Array, alike: Problem | None) -> Problem:
        """The problem for a value, whose unknowns must be `like` some others."""
        with naming(self.variation.key, value):
            unknowns = mixed_space(like.grid, at_time(self._inputs(value).lowered, self._time))
        self._require_alike(
            (unknowns.names, unknowns.u, unknowns.y, unknowns.size)
            == (like.names, like.u, like.y, like.size),
            value,
        )
        with naming(self.variation.key, value):
            problem = Problem(unknowns, u, alike=alike)
        self._require_alike(_sum_count(problem) == self._sums, value)
        return problem

    def member(
        self, like: MixedSpace, value: float, u: Array, alike: SteadyProblem | None
    ) -> Member:
        problem = self.problem(like, value, u, alike.problem if alike else None)
        with naming(self.variation.key, value):
            steady = SteadyProblem(problem, self.simulation.solver, alike)
            steady.require_balanced()
            if self._amounts or not len(steady.closed):
                return Member(value, steady, self._amounts(value) if self._amounts else np.zeros(0))
            return Member(value, steady, problem.conservation.amounts(self._fields(problem, value)))

    def at(self, point: Point, number: int, modes: int = 0) -> Simulation:
        """A simulation that is at a point, as if after so many steps. It reports so many modes."""
        solution, loop = point.solution, copy.copy(loop_of(self.simulation))
        family = solution.family
        assert isinstance(family, MeshFamily)
        loop.remeshing, problem = (
            family.remeshing,
            family.at(point.value, solution.z).steady.problem,
        )
        loop.rest_at(problem, solution.z[:-1], solution.sizes, number)
        if modes:
            add_stability(loop, point.stability, modes, point.unstable, [], point.nearest_modes)
        return with_loop(self.simulation, self._inputs(point.value), loop)


class MeshFamily(Family):
    """The problems on one mesh of a varied simulation. `remeshing` has that mesh, if it adapts."""

    def __init__(self, varied: Varied, problem: Problem, remeshing: Remeshing | None) -> None:
        super().__init__(problem, varied.variation.ends, varied.is_additive)
        self._varied, self.remeshing = varied, remeshing

    def _made(self, value: float, u: Array, alike: SteadyProblem | None) -> Member:
        return self._varied.member(self.unknowns, value, u, alike)

    def _size_field(self, z: Array, change: Array) -> SizeField:
        assert self.remeshing
        (mesher, placed, record), x = self.remeshing, z[:-1]
        estimator = ErrorEstimator(self.at(float(z[-1]), z).steady.problem, x, 0.0)
        moment = SizingState(x, 0.0, change[self.unknowns.u], np.inf, np.inf)
        return SizeFieldBuilder(mesher, placed, estimator).build(moment, record.plateaus, {})

    def refitted(self, states: Sequence[tuple[Array, Array]]) -> Family:
        if not self.remeshing:
            return self
        (mesher, _, record), last = self.remeshing, self._size_field(*states[-1])
        is_unfit = last.is_too_coarse or mesher.is_wasteful(record.needed, last.count)
        if not (last.must_repeat_step if len(states) > 1 else is_unfit):
            return self
        placed = mesher.mesh_for([*(self._size_field(*own) for own in states[:-1]), last])
        (record := replace(record)).note(last, placed.node_count, is_retake=len(states) > 1)
        old = self.at(float(states[0][0][-1]), states[0][0]).steady.problem
        unknowns = laid_out(Discretisation(placed.domain), old.unknowns.lowered)
        problem = Problem(unknowns, np.zeros(unknowns.fields.size), earlier=old)
        return MeshFamily(self._varied, problem, Remeshing(mesher, placed, record))

    def carried(self, source: Family, z: Array) -> Array:
        if source is self:
            return z
        assert isinstance(source, MeshFamily) and source.remeshing and self.remeshing
        transfer = Transfer(
            source.remeshing.placed, source.unknowns, self.remeshing.placed, self.unknowns
        )
        return np.append(
            transfer.with_potentials(z[:-1], transfer.like_u(z[source.unknowns.u])), z[-1]
        )
