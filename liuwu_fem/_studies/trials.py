"""The runs of a fit: what is run, and how a history is read at the data's times."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._adapt.mesher import tolerance_of
from .._base.arrays import Array
from .._base.errors import InputError, RunError, brief
from .._case.case import Case
from .._case.document import Override
from .._case.scripted import simulation_of
from .._io.data.measured import Measured
from .._simulation.clock import SAME_TIME
from .._simulation.columns import Column
from .._simulation.interruption import PATIENCE, interruptible, limited
from .._simulation.simulation import Simulation, defaults_of, inputs_of, loop_of, remade
from .._simulation.state import State, row_of
from .._time.controlled import Controlled
from .outcomes import Outcome, recording_outcome

_TWIN = 0.7  # of each tolerance, which is enough for a run to take other steps on other meshes
_LEAST_NOISE = 0.01  # of the tolerance in time, as the twin may happen to take the same steps
_OF_FIXED_STEPS = 1e-8  # the noise that the solvers leave


class OfCase(NamedTuple):
    """A case file as the fit found it, with the key of each parameter that is free."""

    source: str
    text: str
    overrides: Sequence[Override]
    functions: Mapping[str, Column]
    keys: Mapping[str, str]

    def simulation(
        self, comm: MPI.Comm, values: Mapping[str, float], warnings: list[str] | None = None
    ) -> Simulation:
        overrides = [*self.overrides, *((self.keys[name], own) for name, own in values.items())]
        case = Case(comm, self.source, overrides, self.text, self.functions)
        return simulation_of(case, warnings=warnings)


class OfFunction(NamedTuple):
    """A user's function that makes a simulation from the values of its arguments."""

    make: Callable[..., Simulation]

    def simulation(
        self, comm: MPI.Comm, values: Mapping[str, float], warnings: list[str] | None = None
    ) -> Simulation:
        if not isinstance(made := self.make(**values), Simulation):
            raise InputError(f"the function must return a Simulation, not {brief(made)}.")
        return made


def _tolerance(simulation: Simulation) -> float:
    """That of the error in time, or 0 for fixed steps."""
    scheme = simulation.scheme
    return scheme.tolerance if isinstance(scheme, Controlled) and scheme.dt == "auto" else 0.0


def least_noise(simulation: Simulation) -> float:
    return max(_LEAST_NOISE * _tolerance(simulation), _OF_FIXED_STEPS)


def adapts(simulation: Simulation) -> bool:
    """Whether its steps or its mesh do."""
    return bool(_tolerance(simulation) or simulation.adapt)


def _twin(simulation: Simulation) -> Simulation:
    scheme, adapt = simulation.scheme, simulation.adapt
    if isinstance(scheme, Controlled) and (tolerance := _tolerance(simulation)):
        scheme = replace(scheme, tolerance=max(_TWIN * tolerance, 1e-10))
    if adapt and adapt.h:
        adapt = replace(adapt, h=_TWIN**0.25 * adapt.h)
    elif adapt:
        adapt = replace(adapt, tolerance=_TWIN**0.5 * tolerance_of(adapt))
    return remade(simulation, inputs_of(simulation), adapt, scheme)


def states_of(simulation: Simulation, measured: Measured, end: float) -> Iterator[State]:
    """Run with steps that end on the data's times. A run that is steady before those goes on."""
    loop, usual = loop_of(simulation), defaults_of(simulation)
    loop.landings = measured.times.tolist()
    return interruptible(loop, loop.run(end, usual.times(usual.end or end), None, usual.stop))


class Task(NamedTuple):
    """One run of a fit, as it is handed to a worker."""

    subject: OfCase | OfFunction
    values: Mapping[str, float]
    is_twin: bool
    measured: Measured
    most_steps: float


def _model(simulation: Simulation, task: Task) -> tuple[Array, int]:
    """The history's value at each point of the data, and the number of steps."""
    times, series, rows = task.measured.times, task.measured.series, list[list[float]]()
    for state in states_of(simulation, task.measured, float(times[-1])):
        if state.step > task.most_steps:
            raise RunError(f"it had come only to t = {state.time:.3g} in {state.step:,} steps.")
        if new := times.searchsorted(state.time * (1 + 2 * SAME_TIME), "right") - len(rows):
            row = row_of(state)
            rows += [[row[name] for name in series]] * new
    if len(rows) < len(times):
        raise RunError(
            f"time.stop ended it at t = {state.time:.4g}, before the data's end at {times[-1]:.4g}."
        )
    found = []
    for (name, own), column in zip(series.items(), np.transpose(rows), strict=True):
        found.append(values := column[times.searchsorted(own.time)])
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            raise RunError(f"its {name} is {values[i]} at t = {own.time[i]:.4g}.")
    return np.concatenate(found), state.step


def perform(comm: MPI.Comm, task: Task) -> Outcome:
    """Do a run. If it succeeds, the outcome's record has its `model` and its `steps`."""
    # A signal waits for the step to end, since one raised at once may land in a finalizer.
    patience = PATIENCE if comm.size == 1 else math.inf
    with recording_outcome(comm, "refused") as outcome, limited(patience):
        simulation = task.subject.simulation(comm, task.values)
        model, steps = _model(_twin(simulation) if task.is_twin else simulation, task)
        outcome.status, outcome.record = "finished", {"model": model, "steps": steps}
    return outcome
