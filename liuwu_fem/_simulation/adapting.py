"""The loop over steps, on a mesh that changes between them."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._adapt.mesher import SizeField
from .._base.arrays import Array
from .._fem.serial_mesh import DistributedMesh
from .._problem.problem import Problem
from .._solvers.choice import Solver
from .._time.scheme import IntegratorState, Scheme
from .clock import Clock
from .loop import TimeLoop
from .remeshing import Remeshing, unknowns_on

_MOST_RETAKES = 4  # of one step


class AdaptiveLoop(TimeLoop):
    """An evolution whose mesh adapts. Between steps, the point lies on the mesh of its own step."""

    remeshing: Remeshing

    def __init__(
        self, problem: Problem, u: Array, scheme: Scheme, solver: Solver, remeshing: Remeshing
    ) -> None:
        super().__init__(problem, u, scheme, solver, remeshing)
        self._needs: tuple[IntegratorState, SizeField] | None = None

    def resume_on(self, placed: DistributedMesh) -> None:
        """Change to the mesh of a checkpoint. The caller must then replace the point."""
        unknowns = unknowns_on(placed, self.problem)
        self._move(placed, Problem(unknowns, np.zeros(unknowns.fields.size), earlier=self.problem))

    def _move(self, placed: DistributedMesh, problem: Problem) -> None:
        """Make this mesh and this system the present ones, with a new stepper."""
        self._adopt(problem)
        self.remeshing.placed = placed

    def _needs_of(self, point: IntegratorState, clock: Clock) -> SizeField:
        if self._needs is None or self._needs[0] is not point:
            estimator, output = self._estimator_at(point), clock.next_output(point.time)
            self._needs = point, self.remeshing.needs(estimator, point, output)
        return self._needs[1]

    def _carry(
        self,
        source: DistributedMesh,
        old: Problem,
        point: IntegratorState,
        needs: Sequence[SizeField],
        clock: Clock,
    ) -> None:
        """Bring a point from its own mesh to one that meets these needs."""
        record, began, span = self.remeshing.record, time.monotonic(), self._forcing.span
        now = self._forcing.inside(point.time, point.time - point.dt, point.time)
        placed, problem, carried = self.remeshing.carried(source, old, point, now, needs)
        self._move(placed, problem)
        record.energy_change += carried.energy.total - self.point.energy.total
        self.point = carried
        if self._forcing:
            self._forcing.begin(*span)
        if carried.motion and not carried.step:  # a wall that starts to move is a jump on any mesh
            self.point = self.stepper.started(replace(carried, motion=None), now)
        else:
            self.point = self.stepper.adopted(carried, clock.next_stop(point.time))
        record.note(needs[-1], placed.node_count, is_retake=len(needs) > 1)
        record.seconds += time.monotonic() - began

    def _advanced(self, clock: Clock) -> IntegratorState:
        """Take a step, after remeshing if that is due.

        If the solution leaves the fine cells during the step, the step is taken again, on a mesh
        that suits both its start and its end.
        """
        start = self.remeshing.placed, self.problem, self.point
        needs = [self._needs_of(self.point, clock)]
        is_due = self.point.step > 0 and self.remeshing.is_due(needs[0])
        if self._forcing and self._forcing.switches_at(self.point.time):
            self.remeshing.record.switched = self.point.time
        for _ in range(_MOST_RETAKES + 1):
            if is_due:
                self._carry(*start, needs, clock)
            new = super()._advanced(clock)
            needs.append(self._needs_of(new, clock))
            is_first_flow = new.step == 1 and new.motion is not None
            if not (
                is_due := needs[-1].is_too_coarse if is_first_flow else needs[-1].must_repeat_step
            ):
                break
        return new
