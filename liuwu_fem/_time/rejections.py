"""Counting rejected steps, and saying so when they show that a run is in trouble."""

from .._algebra.system import System
from .._errors import RunError
from .._formulas.structure import may_jump
from .._parallel import warn
from .scheme import Point

_BATCH = 100  # rejections
_STANDSTILL = 1e-8  # of the time so far, if a whole batch gains no more
_EVENT = 1e-4  # of a field's size: a batch that moves it more is no standstill
_KEEP_DEFINED = "Write the rates so that they keep the fields where the formula has a value."
_CRAWL = 3  # batches, if they come with fewer than two accepted steps for each


class Rejections:
    def __init__(self, system: System, is_fixed: bool) -> None:
        self._system, self._is_fixed = system, is_fixed
        self.counts = {"rejected_steps": 0}
        self._batch_began: Point | None = None

    def _has_advanced(self, point: Point) -> bool:
        """Whether the last batch has gained some time, or else followed a quick event."""
        start, unknowns = self._batch_began, self._system.unknowns
        if point.time - (start.time if start else 0.0) > _STANDSTILL * point.time:
            return True
        if start is None:
            return point.step > 0
        return bool((unknowns.norms(point.u - start.u) > _EVENT * point.sizes).any())

    def note(self, point: Point, wish: float, cause: str, is_explained: bool = False) -> None:
        """Count a rejected step. Raise RunError if the run has come to a standstill."""
        self.counts["rejected_steps"] += 1
        count, comm = self.counts["rejected_steps"], self._system.comm
        if self._is_fixed and count == 1:
            warn(
                comm,
                f"the fixed step from t = {point.time:g} is split, because {cause}. "
                'Lower dt, or use dt = "auto".',
            )
        if count % _BATCH == 0:
            if not self._has_advanced(point):
                raise self.collapse(point, wish, cause, is_explained)
            self._batch_began = point
        if count == _CRAWL * _BATCH and point.step < 2 * count and not self._is_fixed:
            warn(
                comm,
                f"the run crawls at t = {point.time:g}: {count} steps have been rejected, the last "
                f"because {cause}. {self._suspects()}",
            )

    def collapse(self, point: Point, wish: float, cause: str, is_explained: bool) -> RunError:
        return RunError(
            f"the time step collapsed at t = {point.time:.9g}: even at dt = {wish:.3g}, {cause}. "
            + (_KEEP_DEFINED if is_explained else self._suspects())
        )

    def _suspects(self) -> str:
        unknowns = self._system.unknowns
        names = {*unknowns.fields.blocks, *unknowns.balances.blocks}
        if jumps := [f.label for f in self._system.formulas if may_jump(f.expression, names)]:
            return (
                f"A jump of {' or '.join(dict.fromkeys(jumps))} with the fields can leave a step "
                "with no solution: smooth it, for example by tanh."
            )
        return (
            "The solution may blow up. Check that the potentials and energies are bounded below, "
            "and that they, the rates and the sources are smooth."
        )
