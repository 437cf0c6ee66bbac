"""Moving a run from mesh to mesh."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._adapt.estimator import ErrorEstimator
from .._adapt.mesher import Mesher, SizeField
from .._adapt.size_field import SizeFieldBuilder, SizingState
from .._adapt.transfer import Transfer
from .._adapt.velocity import bends_of
from .._base.arrays import Array
from .._fem.discretisation import Discretisation
from .._fem.serial_mesh import DistributedMesh
from .._problem.problem import Problem
from .._problem.space import MixedSpace
from .._time.state import IntegratorState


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

    def note(self, size_field: SizeField, nodes: int, is_retake: bool) -> None:
        """Count a new mesh."""
        self.plateaus, self.needed, self.count = (
            size_field.plateaus,
            size_field.count,
            self.count + 1,
        )
        self.most_nodes = max(self.most_nodes, nodes)
        self.retaken_steps += is_retake


class Remeshing:
    """The present mesh of an adapting run, and the making of the next."""

    def __init__(self, mesher: Mesher, placed: DistributedMesh, size_field: SizeField) -> None:
        self.adapt, self.mesher, self.placed = mesher.adapt, mesher, placed
        self.record = MeshRecord(
            size_field.plateaus, size_field.count, most_nodes=placed.node_count
        )
        self._builder: tuple[ErrorEstimator, SizeFieldBuilder] | None = None

    def size_field(
        self, estimator: ErrorEstimator, solution: IntegratorState, next_output: float
    ) -> SizeField:
        began, record = time.monotonic(), self.record
        if self._builder is None or self._builder[0] is not estimator:
            self._builder = estimator, SizeFieldBuilder(self.mesher, self.placed, estimator)
        change = solution.rate * min(solution.control.next_dt or solution.dt, 5 * solution.dt)
        times = solution.time - record.switched, next_output - record.switched
        bends = bends_of(estimator.problem, solution.flow, times[1]) if solution.flow else None
        moment = SizingState(solution.x, solution.time, change, *times, solution.velocity, bends)
        size_field = self._builder[1].build(moment, record.plateaus, {})
        record.seconds += time.monotonic() - began
        return size_field

    def move_to(self, placed: DistributedMesh, record: MeshRecord) -> None:
        self.placed, self.record = placed, record

    def is_due(self, size_field: SizeField) -> bool:
        return size_field.is_too_coarse or self.mesher.is_wasteful(
            self.record.needed, size_field.count
        )

    def carried(
        self,
        source: DistributedMesh,
        old: Problem,
        solution: IntegratorState,
        time: float,
        size_field: Sequence[SizeField],
    ) -> tuple[DistributedMesh, Problem, IntegratorState]:
        """Make a mesh for these sizes, and return it with the problem and the solution on it.

        The present mesh and the record stay as they are.
        """
        placed = self.mesher.mesh_for(size_field)
        problem = problem_on(placed, old)
        transfer = Transfer(source, old.unknowns, placed, problem.unknowns)
        u = transfer.conserving(problem, solution.u, solution.amounts, solution.sizes, time)
        x, rate = transfer.with_potentials(solution.x, u), _rate(transfer, old, problem, solution)
        flow = solution.flow
        if flow and problem.advection:
            flow = flow.on_new_mesh(problem.advection.nodes, transfer.nodal)
        new = replace(
            solution, x=x, rate=rate, energy=problem.energy(u, time), jerk=None, flow=flow
        )
        return placed, problem, new.with_memories(lambda own: own.on_new_mesh())


def problem_on(placed: DistributedMesh, old: Problem) -> Problem:
    unknowns = MixedSpace(Discretisation(placed.domain), old.unknowns.lowered, old.unknowns.spans)
    return Problem(unknowns, np.zeros(unknowns.fields.size), earlier=old)


def _rate(transfer: Transfer, old: Problem, new: Problem, solution: IntegratorState) -> Array:
    """Transfer the old rate. One computed from the new fields would be noise from interpolation."""
    rate, amounts = transfer.fields(solution.rate), old.conservation.amounts(solution.rate)
    sizes = old.unknowns.norms(solution.rate)
    new.conservation.restore(rate, amounts, sizes, new.unknowns.proportions(rate, sizes))
    return rate
