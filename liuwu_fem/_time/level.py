"""The solution at one time, as a scheme on the public interface gets it."""

from typing import Any, NamedTuple

from .._base.arrays import Array
from .._problem.problem import Problem
from .state import IntegratorState


class Level(NamedTuple):
    """The solution at one time, as a scheme gets it.

    Attributes:
        u, w: the fields and their chemical potentials.
        time, dt: the time, and the length of the step that led to it, which is 0 at the start.
        energy: the free energy.
        memory: what the scheme has kept: numbers and arrays like u, by name. It may replace these
            entries, but must not change their arrays in place.
    """

    u: Array
    w: Array
    time: float
    dt: float
    energy: float
    memory: dict[str, Any]


def level_of(problem: Problem, state: IntegratorState) -> Level:
    u, w = (state.x[part].copy() for part in (problem.unknowns.u, problem.unknowns.w))
    return Level(u, w, state.time, state.dt, state.energy.total, dict(state.kept))
