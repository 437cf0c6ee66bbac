"""Following the steady states of a case or a simulation, as one of its numbers changes."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from .._adapt.mesher import Adapt
from .._base.errors import InputError, RunError, brief, choose, folded, number, whole
from .._base.parallel import on_root, only_on_root
from .._case.case import Case
from .._case.scripted import case_of
from .._io import branch_folder, record
from .._io.branch_writer import BranchWriter
from .._io.diagram import Diagram, Event
from .._io.writer import Origin, origin_of
from .._model.equations import Equations, Preset, as_equations
from .._simulation import interruption
from .._simulation.branches import OWN_COLUMNS, Branches, Row
from .._simulation.simulation import (
    Inputs,
    Simulation,
    inputs_of,
    present_state,
    remade,
    steady_time,
)
from .._simulation.state import State, row_of
from .._simulation.varied import Variation, Varied, naming
from .._symbolic.expression import Patterned
from .._symbolic.parser import names_in

_OF_THE_MESH = ("domain", "region", "adapt", "data")
_OF_THE_RUN = ("time", "output", "solver", "history", "exact", "version")
_IN_ONE_DIMENSION = 1e-4  # the default tolerance of a mesh that adapts
_NARROWEST = 1e-6  # of the values: a narrower range would be lost in their rounding


class Request(NamedTuple):
    """The number to follow, its first and its last value, and the options of `liuwu branch`."""

    key: str
    ends: tuple[float, float]
    switch: bool = False
    unstable: int = 0

    def checked(self) -> "Request":
        first, last = (number(f"a value of {self.key}", end) for end in self.ends)
        if not _NARROWEST * max(abs(first), abs(last)) < abs(last - first) < math.inf:
            raise InputError(f"the range of {self.key} is empty, or too narrow. Widen it.")
        return self._replace(ends=(first, last), unstable=whole("unstable", self.unstable, 0))


class Study:
    """The work on one diagram. Creating it checks both ends of the range."""

    def __init__(
        self,
        simulation: Simulation,
        request: Request,
        inputs: Callable[[float], Inputs],
        origin_at: Callable[[float], Origin],
        time: float,
    ) -> None:
        self.simulation, self.request, self._origin_at = simulation, request, origin_at
        varied = Varied(simulation, Variation(request.key, request.ends, inputs), time)
        self.branches = Branches(varied, request.unstable, request.switch, time)
        self._comm = simulation.domain.comm

    def run(
        self,
        folder: Path | None,
        report: Callable[[Row | None], None] = lambda _: None,
        heading: Mapping[str, object] | None = None,
    ) -> Diagram:
        """Follow the branches. If one ends too soon, raise RunError after all the others."""
        branches, (key, ends, switch, _) = self.branches, self.request
        heading = {"key": key, "range": ends, "switch": switch, **(heading or {})}
        writer = folder and BranchWriter(self._comm, branches, folder, heading, self._origin_at)
        patience = interruption.PATIENCE if self._comm.size == 1 else math.inf
        with (
            interruption.signals_noted(patience, math.inf, not interruption.is_noting()),
            writer.opened() if writer else nullcontext(),
        ):
            for row in branches.found():
                if row and writer:
                    writer.write(row)
                report(row)
                interruption.raise_noted(self._comm)
            if branches.failures:
                raise RunError(
                    " ".join(
                        [*dict.fromkeys(branches.failures), "Try a finer mesh, or another range."]
                    )
                )
        events = [
            Event(str(row.point.kind), row.point.value, row.branch, {}, _states(row).copy)
            for row in branches.events
        ]
        units = record.units_of(self.simulation, self._origin_at(ends[0]).tables)
        return Diagram(key, branches.table(), events, branches.space_error, units)


def _states(row: Row) -> list[State]:
    return [own.saved.state for own in (row, row.partner) if own and own.saved]


def _finer(adapt: Adapt | None, dimension: int) -> Adapt | None:
    """A fold is more sensitive to the mesh than an energy is, and in 1D a fine one costs little."""
    if adapt and dimension == 1 and adapt.h is None and adapt.tolerance is None:
        return replace(adapt, tolerance=_IN_ONE_DIMENSION)
    return adapt


def _refuse_new_mesh(key: str, case: Case, other: Case) -> None:
    old, new = case.tables, other.tables
    used = {n for table in old["region"].values() for n in names_in(str(table.get("where", "")))}
    lengths = [own.tables["parameters"] | own.tables.get("model", {}) for own in (case, other)]
    changed = ["region"] * any(lengths[0].get(name) != lengths[1].get(name) for name in used)
    changed += [name for name in ("adapt", "data") if old.get(name) != new.get(name)]
    changed += ["domain"] * any(
        old["domain"][name] != value
        for name, value in new["domain"].items()
        if name not in ("shape", "symmetry")
    )
    if changed:
        raise InputError(
            f"[{changed[0]}] depends on {key}, but a branch has one domain. Give it a number."
        )


def require_followable(key: str) -> None:
    table, dot, _ = key.partition(".")
    if not dot:
        raise InputError(f"{brief(key)} is no key of a case. Name its table, as in parameters.h.")
    if folded(table) in (*_OF_THE_MESH, *_OF_THE_RUN):
        cure = "Use liuwu sweep, or --vary." if folded(table) in _OF_THE_MESH else "Follow another."
        raise InputError(f"{key} cannot be followed, since it is no number of the model. {cure}")


def of_case(case: Case, request: Request, warnings: list[str]) -> Study:
    """The study of a case, which must have the first value already."""
    key, varied = request.key, functools.partial(case.varied, request.key)
    with naming(key, request.ends[1]):
        last = varied(request.ends[1])
    _refuse_new_mesh(key, case, last)
    case.adapt = _finer(case.adapt, case.domain_table.geometry.dimension)
    simulation = case.simulation(case.domain_table.domain())

    def inputs(value: float) -> Inputs:
        own = varied(value)
        phi, psi = map(own.tables["initial"].get, ("phi", "psi"))
        given = inputs_of(simulation)
        return replace(given, model=own.equations, phi=phi, psi=psi, sources=own.tables["source"])

    def origin_at(value: float) -> Origin:
        own = varied(value)
        return Origin(own.name, own.tables, only_on_root(case.comm, own.files) or {}, warnings)

    return Study(simulation, request, inputs, origin_at, case.end)


def _with_parameter(given: Preset | Equations, key: str) -> Callable[[float], Preset | Equations]:
    """The model as a function of one of its parameters."""
    equations = as_equations(given)
    owners = [equations.parameters, equations.model.parameters if equations.model else {}]
    known = [
        name for own in owners for name, value in own.items() if not isinstance(value, Patterned)
    ]
    name = choose(key.removeprefix("parameters."), known, "parameter")

    def changed(model: Any, value: float) -> Any:
        if getattr(model, "model", None):
            return replace(
                model, model=changed(model.model, value), parameters=values(model, value)
            )
        return replace(model, parameters=values(model, value))

    def values(model: Preset | Equations, value: float) -> dict[str, object]:
        return {own: value if own == name else old for own, old in model.parameters.items()}

    return functools.partial(changed, given)


def of_simulation(
    simulation: Simulation, request: Request, model: Callable[[float], Preset | Equations]
) -> Study:
    def inputs(value: float) -> Inputs:
        return replace(inputs_of(simulation), model=model(value))

    with naming(request.key, request.ends[0]):
        first = remade(
            simulation,
            inputs(request.ends[0]),
            _finer(simulation.adapt, simulation.domain.dimension),
        )
    tables = {"units": units} if (units := origin_of(simulation).tables.get("units")) else {}
    return Study(first, request, inputs, lambda _: Origin(tables=tables), steady_time(simulation))


def follow(
    source: Simulation | str | os.PathLike[str],
    key: str | Callable[[float], Preset | Equations],
    first: float,
    last: float,
    *,
    switch: bool = False,
    unstable: int = 0,
    changes: Mapping[str, object] | None = None,
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Diagram:
    """Follow a steady state round its folds as a number changes, as `liuwu branch` does.

    If a branch cannot be followed to the end of the range, this raises `RunError`.

    Args:
        source: a simulation, which is left as it is, or else a case's path or name.
        key: the number. For a case it is any key of the model, as in "parameters.h". For a
            simulation it is the name of a parameter, or else a function that makes the model from
            the number, as in `lambda epsilon: Model(epsilon)`.
        first, last: the range. The branch begins with the steady state that the start leads to at
            the first value, and has the start's conserved amounts at each value.
        switch: whether to follow the branches that split off from that one, too.
        unstable: how many modes of the first state must grow.
        changes, comm: for a case, as in `load_case`.
        folder: where to save the diagram and the states at its events, for `liuwu plot`.
        overwrite: whether to replace a diagram that the folder already holds.
    """
    names = [*inspect.signature(key).parameters] if callable(key) else [key]
    if not (names and isinstance(names[0], str)) or (
        callable(key) and not isinstance(source, Simulation)
    ):
        raise InputError(f'key must be a name such as "parameters.h", not {brief(key)}.')
    request = Request(names[0], (first, last), bool(switch), unstable).checked()
    if isinstance(source, Simulation):
        if changes:
            raise InputError("changes are for a case. Give a simulation its values as you make it.")
        model = key if callable(key) else _with_parameter(source.model, key)
        if request.key in (*OWN_COLUMNS, *row_of(present_state(source))):
            request = request._replace(key=f"parameters.{request.key}")
        study = of_simulation(source, request, model)
    elif isinstance(source, str | os.PathLike):
        require_followable(request.key)
        study = of_case(
            case_of(source, changes, comm, [(request.key, request.ends[0])]), request, []
        )
    else:
        raise InputError(f"source must be a Simulation or a case, not {brief(source)}.")
    path = None if folder is None else Path(folder)
    if (
        path
        and not overwrite
        and on_root(study.simulation.domain.comm, lambda: branch_folder.is_diagram(path))
    ):
        raise InputError(f"{path} holds a diagram. Choose another folder, or give overwrite=True.")
    return study.run(path)
