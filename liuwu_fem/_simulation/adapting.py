"""The loop over steps, on a mesh that changes between them."""

import time
from collections.abc import Sequence
from dataclasses import replace

from .._adapt.mesher import SizeField
from .._base.arrays import Array
from .._fem.serial_mesh import DistributedMesh
from .._problem.problem import Problem
from .._solvers.choice import Solver
from .._time.scheme import Scheme
from .._time.state import IntegratorState
from .clock import Clock
from .loop import TimeLoop
from .remeshing import MeshRecord, Remeshing, problem_on

_MOST_RETAKES = 4  # of one step


class AdaptiveLoop(TimeLoop):
    """A time loop whose mesh adapts. Between steps, the solution is on its own step's mesh."""

    remeshing: Remeshing

    def __init__(
        self, problem: Problem, u: Array, scheme: Scheme, solver: Solver, remeshing: Remeshing
    ) -> None:
        super().__init__(problem, u, scheme, solver, remeshing)
        self._size_field: tuple[IntegratorState, SizeField] | None = None

    def resume_on(self, placed: DistributedMesh, record: MeshRecord) -> None:
        """Change to the mesh of a checkpoint. The caller must then `resume` from its solution."""
        self._adopt(problem_on(placed, self.problem))
        self.remeshing.move_to(placed, record)

    def _size_field_of(self, solution: IntegratorState, clock: Clock) -> SizeField:
        if self._size_field is None or self._size_field[0] is not solution:
            estimator, output = self._estimator_at(solution), clock.next_output(solution.time)
            self._size_field = solution, self.remeshing.size_field(estimator, solution, output)
        return self._size_field[1]

    def _carry(
        self,
        source: DistributedMesh,
        old: Problem,
        solution: IntegratorState,
        size_field: Sequence[SizeField],
        clock: Clock,
    ) -> None:
        """Bring a solution from its own mesh to one that meets these size fields."""
        record, began, span = self.remeshing.record, time.monotonic(), self._forcing.span
        now = self._forcing.inside(solution.time, solution.time - solution.dt, solution.time)
        placed, problem, carried = self.remeshing.carried(source, old, solution, now, size_field)
        self._adopt(problem)
        self.remeshing.move_to(placed, record)
        record.energy_change += carried.energy.total - self.current.energy.total
        self.current = carried
        if self._forcing:
            self._forcing.begin(*span)
        if carried.flow and not carried.step:  # a wall that starts to move is a jump on any mesh
            self.current = self.stepper.started(replace(carried, flow=None), now)
        else:
            self.current = self.stepper.adopted(carried, clock.next_stop(solution.time))
        record.note(size_field[-1], placed.node_count, is_retake=len(size_field) > 1)
        record.seconds += time.monotonic() - began

    def _advanced(self, clock: Clock) -> IntegratorState:
        """Take a step, after remeshing if that is due.

        If the solution leaves the fine cells during the step, the step is taken again, on a mesh
        that suits both its start and its end.
        """
        start = self.remeshing.placed, self.problem, self.current
        size_field = [self._size_field_of(self.current, clock)]
        is_due = self.current.step > 0 and self.remeshing.is_due(size_field[0])
        if self._forcing and self._forcing.switches_at(self.current.time):
            self.remeshing.record.switched = self.current.time
        for _ in range(_MOST_RETAKES + 1):
            if is_due:
                self._carry(*start, size_field, clock)
            new = super()._advanced(clock)
            size_field.append(self._size_field_of(new, clock))
            is_first_flow = new.step == 1 and new.flow is not None
            is_due = (
                size_field[-1].is_too_coarse if is_first_flow else size_field[-1].must_repeat_step
            )
            if not is_due:
                break
        return new
