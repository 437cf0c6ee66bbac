"""The mesh on which an adapting run starts, and the record that it keeps of its meshes."""

import functools
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .._adapt import probe
from .._adapt.estimator import ErrorEstimator, VelocityCurvature, relative_bends
from .._adapt.lengths import pattern_length, phase_length
from .._adapt.mesher import Adapt, Mesher, SizeField
from .._adapt.size_field import SizeFieldBuilder, SizingState
from .._adapt.transfer import Transfer
from .._base.arrays import Array
from .._base.errors import InputError, RunError
from .._base.parallel import anywhere
from .._fem.discretisation import Discretisation
from .._fem.domain import Domain
from .._fem.serial_mesh import DistributedMesh
from .._model.lowered import LoweredModel
from .._problem.laying_out import mixed_space
from .._problem.problem import Problem
from .._solvers.choice import Solver, create
from .._solvers.start import consistent_state
from .._symbolic.expression import Expression
from .._symbolic.regions import regions_in, with_regions
from .initial import Initial, NodalValues, draws, formula_of, initial_fields, is_random

_MOST_MESHES = 20  # each shows finer features than the last, and a jump would never stop doing so
_DRAWN_AT = 0.82  # of a width, or 1.3 ε: the greatest spacing of random values


@dataclass
class MeshRecord:
    """What a run has learnt of its meshes, and what they have cost. A checkpoint keeps it.

    Attributes:
        plateaus, needed: the `plateaus` and the `count` of the size field that the present mesh was
            made for.
        switched: the time at which a formula last switched.
        energy_change: the total change of the energy that the transfers have caused.
    """

    plateaus: dict[str, float] = field(default_factory=dict)
    needed: float = 0.0
    switched: float = 0.0
    count: int = 0
    retaken_steps: int = 0
    most_nodes: int = 0
    energy_change: float = 0.0
    seconds: float = 0.0

    def note(self, sizes: SizeField, nodes: int, is_retake: bool) -> None:
        """Count a new mesh."""
        self.plateaus, self.needed, self.count = sizes.plateaus, sizes.count, self.count + 1
        self.most_nodes = max(self.most_nodes, nodes)
        self.retaken_steps += is_retake


class Remeshing(NamedTuple):
    """The present mesh of an adapting run, with the maker and the record of all its meshes."""

    mesher: Mesher
    placed: DistributedMesh
    record: MeshRecord


class Start(NamedTuple):
    """The initial fields on one mesh."""

    placed: DistributedMesh
    problem: Problem
    u: Array


def _given_formulas(starts: Mapping[str, Initial], lowered: LoweredModel) -> Iterator[Expression]:
    """Yield the starts that are formulas, without their random parts."""
    for start in (start for start in starts.values() if isinstance(start, str)):
        formula = formula_of(start, lowered)
        drawn = (name for name in formula.variables if name[0] == "#")
        formula, regions = formula.substitute(dict.fromkeys(drawn, 0.5)), regions_in([formula])
        for region in (None, *regions):  # as it is in no region, and in each
            yield with_regions(formula, {name: float(name == region) for name in regions})


def _given_functions(
    starts: Mapping[str, Initial], lowered: LoweredModel
) -> Iterator[probe.Function]:
    """Yield the initial data that can be evaluated at any point, without their random parts."""

    def guarded(function: probe.Function, points: Array) -> Array:
        try:
            return np.asarray(function(points), dtype=float) + np.zeros(points.shape[1])
        except Exception:  # some of these points lie outside the domain
            return np.zeros(1)

    yield from map(probe.sampled, _given_formulas(starts, lowered))
    for start in starts.values():
        if callable(start) and not isinstance(start, fem.Function):
            yield functools.partial(guarded, start)  # type: ignore[arg-type]


class _Starter:
    """Puts the initial data on any mesh.

    A formula is evaluated afresh on each mesh. Random values and DOLFINx functions belong to one
    mesh, and are transferred from there.
    """

    def __init__(
        self, mesher: Mesher, lowered: LoweredModel, starts: Mapping[str, Initial], seed: int
    ) -> None:
        self._lowered_model, self._starts, self._seed = lowered, starts, seed
        meshes = [s.placed for s in starts.values() if isinstance(s, NodalValues) and s.placed]
        self._fixed = [n for n, s in starts.items() if isinstance(s, NodalValues | fem.Function)]
        self._random = [name for name, start in starts.items() if is_random(start, lowered)]
        placed = meshes[0] if meshes else mesher.given
        unknowns = mixed_space(Discretisation(placed.domain), lowered)
        u = initial_fields(unknowns, starts, draws(unknowns, seed))
        self.source = self._drawn = Start(placed, Problem(unknowns, u), u)
        if self._random and math.isfinite(width := self._shortest_width()):
            spacing = _DRAWN_AT * width * placed.domain.degree
            on_wall = all(lowered[name].on == "wall" for name in self._random)
            if (finer := mesher.uniform(spacing, on_wall)) is not placed:
                self._drawn = self.on(finer, draws_afresh=True)

    def _shortest_width(self) -> float:
        _, problem, u = self.source
        x = problem.potentials(u, 0.0)
        return min(
            min(
                phase_length(problem, w.root, w.gradient),
                pattern_length(problem, x, name, w.diffusion),
            )
            for name, w in ErrorEstimator(problem, x, 0.0).fields.items()
            if not w.field.trace_of
        )

    def on(self, placed: DistributedMesh, draws_afresh: bool = False) -> Start:
        unknowns = mixed_space(Discretisation(placed.domain), self._lowered_model)

        @functools.cache
        def transfer(source: int) -> Transfer:
            old = (self.source, self._drawn)[source]
            return Transfer(old.placed, old.problem.unknowns, placed, unknowns)

        def draw(variable: str, name: str) -> Array:
            return transfer(1).nodal(
                draws(self._drawn.problem.unknowns, self._seed)(variable, name)
            )

        starts = dict(self._starts)
        if self._fixed:
            carried = transfer(0).fields(self.source.u)
            starts |= {n: NodalValues(unknowns.fields.nodal(n, carried)) for n in self._fixed}
        u = initial_fields(unknowns, starts, draws(unknowns, self._seed) if draws_afresh else draw)
        problem = Problem(unknowns, u)
        if len(self._fixed) == len(starts):
            _, old, old_u = self.source
            amounts, sizes = old.conservation.amounts(old_u), old.unknowns.norms(old_u)
            u = transfer(0).conserving(problem, old_u, amounts, sizes, 0.0)
        return Start(placed, problem, u)

    def floors(self, mesher: Mesher) -> dict[str, float]:
        """The smallest useful cell for each field whose start is known only at some nodes."""
        found: dict[str, float] = {}
        for names, (placed, problem, u) in (
            (self._fixed, self.source),
            (self._random, self._drawn),
        ):
            if names:
                builder = SizeFieldBuilder(
                    mesher, placed, ErrorEstimator(problem, problem.padded(u), 0.0)
                )
                families = {self._lowered_model[name].family for name in names}
                tied = (v.name for v in self._lowered_model.variables if v.family in families)
                found |= dict.fromkeys(tied, builder.finest)
        return found

    @property
    def first(self) -> Start | None:
        """The start on a mesh that already shows some of its features, if there is one."""
        return self._drawn if self._random else self.source if self._fixed else None


def first_mesh(
    domain: Domain,
    adapt: Adapt,
    lowered: LoweredModel,
    starts: Mapping[str, Initial],
    seed: int,
    solver: Solver,
) -> tuple[Remeshing, Problem, Array]:
    """Make the first mesh. Return it with the problem and the initial fields."""
    began = time.monotonic()
    try:
        mesher = Mesher(domain, adapt)
        (placed, problem, u), size_field = _settled(mesher, lowered, starts, seed, solver)
    except RunError as error:  # nothing has run yet
        raise InputError(str(error)) from None
    record = MeshRecord(size_field.plateaus, size_field.count, most_nodes=placed.node_count)
    record.seconds = time.monotonic() - began
    return Remeshing(mesher, placed, record), problem, u


def _shown(start: Start, solver: Solver) -> Array:
    """The start that a mesh must resolve, with its fixed values and all that has no rate."""
    _, problem, u = start
    if problem.has_explicit_rate and not problem.fixed:
        return problem.padded(u)
    return consistent_state(problem, lambda: create(solver, problem, True), u, 0.0).x


def _settled(
    mesher: Mesher, lowered: LoweredModel, starts: Mapping[str, Initial], seed: int, solver: Solver
) -> tuple[Start, SizeField]:
    """Make meshes until one is as fine as the initial data on it demand."""
    starter, whole = _Starter(mesher, lowered, starts, seed), mesher.given.serial
    in_bulk, on_boundary = probe.patterns(starter.source.problem)
    mesher.keep(
        np.vstack([probe.features(whole, in_bulk), probe.features(whole, on_boundary, True)])
    )
    floors = starter.floors(mesher)

    def size_field_of(start: Start, earlier: Mapping[str, float]) -> SizeField:
        x = _shown(start, solver)
        estimator, bends = ErrorEstimator(start.problem, x, 0.0), None
        if flow := start.problem.advection:
            bends = VelocityCurvature(relative_bends(flow.nodes, flow.initial(0.0).ravel()))
        moment = SizingState(x, 0.0, bends=bends)
        return SizeFieldBuilder(mesher, start.placed, estimator).build(moment, earlier, floors)

    seeds = probe.features(whole, _given_functions(starts, lowered))
    known = [] if starter.first is None else [size_field_of(starter.first, {}).seeds]
    size_field = size_field_of(starter.on(mesher.mesh(np.vstack([seeds, *known]))), {})
    in_bulk_alone = {name: start for name, start in starts.items() if lowered[name].on == "bulk"}
    formulas = [*_given_formulas(in_bulk_alone, lowered)] if mesher.adapt.h is None else []
    for _ in range(_MOST_MESHES):
        start = starter.on(mesher.mesh_for([size_field]))
        later = size_field_of(start, size_field.plateaus)
        if not (later.is_too_coarse or mesher.is_wasteful(size_field.count, later.count)):
            hidden = [probe.hidden_features(start.placed.linear, formula) for formula in formulas]
            if not anywhere(start.problem.comm, sum(map(len, hidden))):
                break
            mesher.keep(np.vstack(hidden))
        size_field = later
    return start, size_field
