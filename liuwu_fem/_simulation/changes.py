"""What a script changes between steps. Each change takes effect, or is refused."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .._base.parallel import largest, together
from .._fem.domain import Domain, require_unmoved
from .._model.equations import Equations
from .._problem.consistency import admissible
from .._problem.problem import Problem
from .._problem.terms.base import Input
from .._time.scheme import IntegratorState
from .loop import TimeLoop
from .remeshing import KEPT
from .state import State, edited_in

# What a scheme has learnt that still holds when a coefficient has another value.
_STILL_TRUE = KEPT - {"bound", "cleared", "expires"}
_MOST_SHOWN = 4  # states of one step that are kept, to be looked at for changes


def inputs_in_use(loop: TimeLoop) -> list[float]:
    """Numbers that sum up the constants and functions in the user's forms, for a checkpoint."""
    return [value for given in loop.problem.inputs for value in given.summary()]


def resume_with_inputs(loop: TimeLoop, saved: Sequence[float]) -> None:
    """Renew a point from a checkpoint, if that was saved with other `inputs_in_use`."""
    present = inputs_in_use(loop)
    if len(saved) != len(present) or not np.allclose(saved, present, rtol=1e-12, atol=0):
        _renew(loop, [])


def take_up_inputs(loop: TimeLoop) -> None:
    """Make any change of a constant or a function in a user's form take effect."""
    if inputs := loop.problem.inputs:
        flags = largest(loop.problem.comm, [given.has_changed for given in inputs])
        if flags.any():
            _renew(loop, [given for given, flag in zip(inputs, flags, strict=True) if flag])


def _renew(loop: TimeLoop, changed: Sequence[Input]) -> None:
    """Make the system anew. Its matrices, kernel and conserved sums hold the old values."""
    old, point, span = loop.problem, loop.point, loop._forcing.span
    try:
        with np.errstate(all="ignore"):
            problem = Problem(old.unknowns, point.u, earlier=old)
            kept = {id(given.holder) for given in problem.inputs}
            for given in changed:
                if id(given.holder) not in kept:
                    raise InputError(
                        f"{given.label} makes that one anew each time it is called, so the change "
                        "would be lost. Make it once, outside the term's function."
                    )
            problem.check_inputs(point.x)
            u = admissible(problem, point.u, point.time)
            loop._adopt(problem)
            if loop._forcing and span[1] > span[0]:
                loop._forcing.begin(*span)
            fresh = _refreshed(point, loop.point_at(u, point.time))
            loop.point = loop.stepper.started(fresh, point.time)
    except InputError as error:
        raise InputError(
            f"a constant or a function was changed at t = {point.time:g}, but {error}"
        ) from None
    loop.is_steady, loop.next_look = False, 0.0


def _refreshed(old: IntegratorState, fresh: IntegratorState) -> IntegratorState:
    """A run's point, with all that follows from its fields taken from a fresh one."""
    has_same_sums = old.amounts.shape == fresh.amounts.shape
    return replace(
        old,
        x=fresh.x,
        rate=fresh.rate,
        energy=fresh.energy,
        dissipation=fresh.dissipation,
        amounts=fresh.amounts,
        corrections=old.corrections if has_same_sums else fresh.corrections,
        memory={name: value for name, value in old.memory.items() if name in _STILL_TRUE},
        jerk=None,
    )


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
