"""The loop over steps, on a mesh that changes between them."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._adapt.needs import Needs
from .._algebra.solver import Solver
from .._algebra.system import System
from .._arrays import Array
from .._space.whole import Placed
from .clock import Clock
from .evolution import Evolution
from .remeshing import Remeshing, unknowns_on
from .scheme import Point, Scheme

_MOST_RETAKES = 4  # of one step


class Adapting(Evolution):
    """An evolution whose mesh adapts. Between steps, the point lies on the mesh of its own step."""

    remeshing: Remeshing

    def __init__(
        self, system: System, u: Array, scheme: Scheme, solver: Solver, remeshing: Remeshing
    ) -> None:
        super().__init__(system, u, scheme, solver, remeshing)
        self._needs: tuple[Point, Needs] | None = None

    def resume_on(self, placed: Placed) -> None:
        """Change to the mesh of a checkpoint. The caller must then replace the point."""
        unknowns = unknowns_on(placed, self.system)
        self._move(placed, System(unknowns, np.zeros(unknowns.fields.size), earlier=self.system))

    def _move(self, placed: Placed, system: System) -> None:
        """Make this mesh and this system the present ones, with a new stepper."""
        self._adopt(system)
        self.remeshing.placed = placed

    def _needs_of(self, point: Point, clock: Clock) -> Needs:
        if self._needs is None or self._needs[0] is not point:
            gauge, output = self._gauge_at(point), clock.next_output(point.time)
            self._needs = point, self.remeshing.needs(gauge, point, output)
        return self._needs[1]

    def _carry(
        self, source: Placed, old: System, point: Point, needs: Sequence[Needs], clock: Clock
    ) -> None:
        """Bring a point from its own mesh to one that meets these needs."""
        record, began, span = self.remeshing.record, time.monotonic(), self._forcing.span
        now = self._forcing.inside(point.time, point.time - point.dt, point.time)
        placed, system, carried = self.remeshing.carried(source, old, point, now, needs)
        self._move(placed, system)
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

    def _advanced(self, clock: Clock) -> Point:
        """Take a step, after remeshing if that is due.

        If the solution leaves the fine cells during the step, the step is taken again, on a mesh
        that suits both its start and its end.
        """
        start = self.remeshing.placed, self.system, self.point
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
            if not (is_due := needs[-1].is_short if is_first_flow else needs[-1].is_outrun):
                break
        return new
