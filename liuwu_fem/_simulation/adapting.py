"""The time loop with h-adaptivity: solve, estimate, remesh and transfer."""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from .._adapt.estimator import ErrorEstimator, bends_of
from .._adapt.mesher import SizeField
from .._adapt.size_field import SizeFieldBuilder, SizingState
from .._adapt.transfer import Transfer
from .._base.arrays import Array
from .._fem.discretisation import Discretisation
from .._fem.serial_mesh import DistributedMesh
from .._problem.laying_out import laid_out
from .._problem.problem import Problem
from .._time.small_values import forerunner_sizes
from .._time.state import IntegratorState
from .clock import Clock
from .first_mesh import MeshRecord, Remeshing
from .loop import TimeLoop

_MOST_RETAKES = 4  # of one step


def _problem_on(placed: DistributedMesh, old: Problem) -> Problem:
    unknowns = laid_out(Discretisation(placed.domain), old.unknowns.lowered, old.unknowns.spans)
    return Problem(unknowns, np.zeros(unknowns.fields.size), earlier=old)


def _transferred(
    transfer: Transfer, old: Problem, new: Problem, state: IntegratorState, time: float
) -> IntegratorState:
    """The rate is transferred too, since one found from the new fields would be mostly noise."""
    u = transfer.conserving(new, state.u, state.amounts, state.sizes, time)
    rate, amounts = transfer.fields(state.rate), old.conservation.amounts(state.rate)
    sizes, flow = old.unknowns.norms(state.rate), state.flow
    new.conservation.restore(rate, amounts, sizes, new.unknowns.proportions(rate, sizes))
    if flow and new.advection:
        flow = flow.on_new_mesh(new.advection.nodes, transfer.nodal)
    x, energy = transfer.with_potentials(state.x, u), new.energy(u, time)
    state = replace(state, x=x, rate=rate, energy=energy, jerk=None, flow=flow)
    return state.with_memories(lambda own: own.on_new_mesh())


class AdaptiveLoop(TimeLoop):
    """A time loop whose mesh adapts. Between steps, the solution is on its own step's mesh."""

    remeshing: Remeshing
    _builder: tuple[ErrorEstimator, SizeFieldBuilder] | None = None
    _sized: tuple[IntegratorState, SizeField] | None = None

    def resume_on(self, placed: DistributedMesh, record: MeshRecord) -> None:
        """Change to the mesh of a checkpoint. The caller must then `resume` from its solution."""
        self._adopt(_problem_on(placed, self.problem))
        self.remeshing = self.remeshing._replace(placed=placed, record=record)

    def _size_field(self, state: IntegratorState, clock: Clock) -> SizeField:
        if self._sized is None or self._sized[0] is not state:
            estimator, (mesher, placed, record) = self._estimator_at(state), self.remeshing
            began = time.monotonic()
            if self._builder is None or self._builder[0] is not estimator:
                self._builder = estimator, SizeFieldBuilder(mesher, placed, estimator)
            change = state.rate * min(state.control.next_dt or state.dt, 5 * state.dt)
            age, due = state.time - record.switched, clock.next_look(state.time) - record.switched
            bends = bends_of(self.problem, state.flow, due) if state.flow else None
            fleeting = [
                *compress(self.problem.unknowns.roots, forerunner_sizes(self.problem, state))
            ]
            moment = SizingState(
                state.x, state.time, change, age, due, state.velocity, bends, fleeting
            )
            self._sized = state, self._builder[1].build(moment, record.plateaus, {})
            record.seconds += time.monotonic() - began
        return self._sized[1]

    def _carry(
        self,
        source: DistributedMesh,
        old: Problem,
        state: IntegratorState,
        sizes: Sequence[SizeField],
        clock: Clock,
    ) -> None:
        """Bring a state from its own mesh to one that meets these size fields."""
        record, began, span = self.remeshing.record, time.monotonic(), self._forcing.span
        now = self._forcing.inside(state.time, state.time - state.dt, state.time)
        problem = _problem_on(placed := self.remeshing.mesher.mesh_for(sizes), old)
        transfer = Transfer(source, old.unknowns, placed, problem.unknowns)
        carried = _transferred(transfer, old, problem, state, now)
        self._adopt(problem)
        record.energy_change += carried.energy.total - self.current.energy.total
        self.remeshing, self.current = self.remeshing._replace(placed=placed), carried
        if self._forcing:
            self._forcing.begin(*span)
        if carried.flow and not carried.step:  # a wall that starts to move is a jump on any mesh
            self.current = self.stepper.started(replace(carried, flow=None), now)
        else:
            self.current = self.stepper.adopted(carried, clock.next_stop(state.time))
        record.note(sizes[-1], placed.node_count, is_retake=len(sizes) > 1)
        record.seconds += time.monotonic() - began

    def resolve(self, x: Array) -> bool:
        (mesher, placed, _), now, clock = (
            self.remeshing,
            self.current,
            Clock(2 * self.current.time, [], None),
        )
        if not (sizes := self._size_field(replace(now, x=x), clock)).is_too_coarse:
            return False
        mesher.keep(sizes.seeds)
        self._carry(placed, self.problem, now, [self._size_field(now, clock)], clock)
        return True

    def _advanced(self, clock: Clock) -> IntegratorState:
        """Take a step, after remeshing if that is due.

        If the solution leaves the fine cells during the step, the step is taken again, on a mesh
        that suits both its start and its end.
        """
        (mesher, placed, record), problem, start = self.remeshing, self.problem, self.current
        sizes = [first := self._size_field(start, clock)]
        is_unfit = first.is_too_coarse or mesher.is_wasteful(record.needed, first.count)
        is_due = start.step > 0 and is_unfit
        if self._forcing and self._forcing.switches_at(start.time):
            record.switched = start.time
        for _ in range(_MOST_RETAKES + 1):
            if is_due:
                self._carry(placed, problem, start, sizes, clock)
            new = super()._advanced(clock)
            sizes.append(last := self._size_field(new, clock))
            is_first_flow = new.step == 1 and new.flow is not None
            if not (is_due := last.is_too_coarse if is_first_flow else last.must_repeat_step):
                break
        return new
