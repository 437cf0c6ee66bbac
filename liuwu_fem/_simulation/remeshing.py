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
from .._flow.fluid import Motion
from .._problem.problem import Problem
from .._problem.space import MixedSpace
from .._time.scheme import IntegratorState


@dataclass
class MeshRecord:
    """What a run has learnt of its meshes, and what they have cost. A checkpoint keeps it.

    Attributes:
        plateaus, needed: the `plateaus` and the `count` of the needs that the present mesh was made
            for.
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

    def note(self, needs: SizeField, nodes: int, is_retake: bool) -> None:
        """Count a new mesh."""
        self.plateaus, self.needed, self.count = needs.plateaus, needs.count, self.count + 1
        self.most_nodes = max(self.most_nodes, nodes)
        self.retaken_steps += is_retake


class Remeshing:
    """The present mesh of an adapting run, and the making of the next."""

    def __init__(self, mesher: Mesher, placed: DistributedMesh, needs: SizeField) -> None:
        self.adapt, self.mesher, self.placed = mesher.adapt, mesher, placed
        self.record = MeshRecord(needs.plateaus, needs.count, most_nodes=placed.node_count)
        self._builder: tuple[ErrorEstimator, SizeFieldBuilder] | None = None

    def needs(
        self, estimator: ErrorEstimator, point: IntegratorState, next_output: float
    ) -> SizeField:
        began, record = time.monotonic(), self.record
        if self._builder is None or self._builder[0] is not estimator:
            self._builder = estimator, SizeFieldBuilder(self.mesher, self.placed, estimator)
        change = point.rate * min(point.memory.get("next_dt", point.dt), 5 * point.dt)
        times = point.time - record.switched, next_output - record.switched
        bends = bends_of(estimator.problem, point.motion, times[1]) if point.motion else None
        moment = SizingState(point.x, point.time, change, *times, bends)
        needs = self._builder[1].needs(moment, record.plateaus, {})
        record.seconds += time.monotonic() - began
        return needs

    def is_due(self, needs: SizeField) -> bool:
        return needs.is_too_coarse or self.mesher.is_wasteful(self.record.needed, needs.count)

    def carried(
        self,
        source: DistributedMesh,
        old: Problem,
        point: IntegratorState,
        time: float,
        needs: Sequence[SizeField],
    ) -> tuple[DistributedMesh, Problem, IntegratorState]:
        """Make a mesh for these needs, and return it with the system and the point on it.

        The present mesh and the record stay as they are.
        """
        placed = self.mesher.mesh_for(needs)
        unknowns = unknowns_on(placed, old)
        transfer = Transfer(source, old.unknowns, placed, unknowns)
        problem = Problem(unknowns, np.zeros(unknowns.fields.size), earlier=old)
        u = transfer.conserving(problem, point.u, point.amounts, point.sizes, time)
        x, rate = transfer.with_potentials(point.x, u), _rate(transfer, old, problem, point)
        memory = {name: value for name, value in point.memory.items() if name in KEPT}
        energy, motion = problem.energy(u, time), _motion(transfer, problem, point.motion)
        return (
            placed,
            problem,
            replace(point, x=x, rate=rate, energy=energy, memory=memory, jerk=None, motion=motion),
        )


# What a scheme has learnt that holds on any mesh.
KEPT = {"next_dt", "last_dt", "last_error", "forced_dt", "bound", "cleared", "expires", "stiff"}
KEPT |= {f"auto {name}" for name in ("is_explicit", "surprise", "stop", "spacing")}
KEPT |= {"gain"}


def unknowns_on(placed: DistributedMesh, old: Problem) -> MixedSpace:
    unknowns = MixedSpace(Discretisation(placed.domain), old.unknowns.lowered)
    unknowns.spans = old.unknowns.spans
    return unknowns


def _motion(transfer: Transfer, new: Problem, old: Motion | None) -> Motion | None:
    if old is None or new.advection is None:
        return None
    nodes = new.advection.nodes
    carry, pressure = old.nodes.carried_to(nodes), transfer.nodal(old.state[old.nodes.count :])
    state = np.concatenate([carry @ old.velocity, pressure])
    return replace(old, nodes=nodes, state=state, acceleration=carry @ old.acceleration)


def _rate(transfer: Transfer, old: Problem, new: Problem, point: IntegratorState) -> Array:
    """Transfer the old rate. One computed from the new fields would be noise from interpolation."""
    rate, amounts = transfer.fields(point.rate), old.conservation.amounts(point.rate)
    sizes = old.unknowns.norms(point.rate)
    new.conservation.restore(rate, amounts, sizes, new.unknowns.proportions(rate, sizes))
    return rate
