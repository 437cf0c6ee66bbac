"""Writing a simulation into a run folder."""

from __future__ import annotations

import json
import math
import os
import signal
import time
import weakref
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import TracebackType

from .._base.errors import InputError, Mistakes, RunError, require_mapping
from .._base.parallel import on_root, only_on_root, warn
from .._fem.domain import Domain
from .._fem.serial_mesh import NaturalOrder
from .._simulation import interruption
from .._simulation.columns import reducible
from .._simulation.simulation import Simulation, loop_of, present_state
from .._simulation.state import State, arrays_of, row_of, saved_sides, unknowns_of
from . import checkpoint, defaults, layout, record
from .folder import Folder
from .layout import Record
from .record import plain, settings_of
from .snapshots import History, Snapshots
from .units import checked

_TIME_TO_SAVE = 600.0  # seconds after a signal, beyond which a checkpoint is given up


@dataclass
class Origin:
    """What a case file and the command line know about a run, and its simulation does not."""

    name: str = ""
    tables: Record = field(default_factory=dict)
    files: Mapping[str, bytes] = field(default_factory=dict)  # to copy into the folder
    warnings: list[str] = field(default_factory=list)
    began: float = field(default_factory=time.monotonic)
    end: float = math.inf
    record: Record = field(default_factory=dict)
    """The writer keeps this equal to run.json."""


_ORIGINS: weakref.WeakKeyDictionary[Simulation, Origin] = weakref.WeakKeyDictionary()


def remember_origin(simulation: Simulation, origin: Origin) -> None:
    """Have every later writer of this simulation record the case that it came from."""
    _ORIGINS[simulation] = origin


def origin_of(simulation: Simulation) -> Origin:
    """The case that a simulation came from. It is empty if there was none."""
    return _ORIGINS.get(simulation, Origin())


class Writer:
    """Saves the states of a simulation in a run folder, as `liuwu run` does.

    Use it in a `with` block, at whose end it saves a checkpoint and completes run.json. Under MPI,
    every rank must make the same calls.

        with Writer(simulation, "runs/mine") as writer:
            for state in simulation.run(end=0.5, times=[0.1]):
                writer.write(state)

    Within the block, SIGTERM, SIGHUP or Ctrl-C saves a checkpoint, and then ends the script by
    `SystemExit` or `KeyboardInterrupt`. A signal for which you have set a handler is left to you.

    Args:
        simulation: the simulation whose states will be written.
        folder: the run folder, which is created if it does not exist.
        overwrite: whether to replace a run that the folder already holds.
        resume: whether to move the simulation to the folder's checkpoint, if it has one, and to go
            on from there.
        units: the units for the labels of pictures, as in a case's `[units]`, such as
            {"length": "m", "time": "s"}. They are added to any that the simulation's case has.
    """

    def __init__(
        self,
        simulation: Simulation,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        resume: bool = False,
        units: Mapping[str, str] | None = None,
        _origin: Origin | None = None,
    ) -> None:
        self._simulation, self._path, self._comm = simulation, Path(folder), simulation.domain.comm
        begun_in = defaults.adopt(simulation, self._path) if resume else layout.VERSION
        self._loop = loop_of(simulation)
        known = _ORIGINS.get(simulation) or Origin(self._path.resolve().name)
        self._origin = _origin or replace(known, began=time.monotonic())
        self._known_order = NaturalOrder(simulation.domain)
        self._settings = settings_of(simulation, self._origin.tables)
        if units is not None:
            self._settings["units"] = self._settings.get("units", {}) | self._checked(units)
        self._inputs = list[str]()
        self._written = self._checkpointed = -1  # steps
        self._past = record.Past(self._loop.current.energy.total, begun_in=begun_in)

        def claim() -> None:
            self._folder = Folder(self._path, overwrite or resume)

        only_on_root(self._comm, claim)
        try:
            self._open(resume)
        except BaseException:
            if self._comm.rank == 0:
                self._folder.release()
            raise

    def _checked(self, units: Mapping[str, str]) -> dict[str, str]:
        require_mapping("units", units, '{"length": "m", "time": "s"}')
        lowered = self._loop.problem.unknowns.lowered
        names = [*reducible(lowered), *row_of(self._loop.state()), *self._settings["parameters"]]
        with Mistakes() as mistakes:
            return checked(units, names, mistakes)

    def _order(self, domain: Domain) -> NaturalOrder:
        if self._known_order.domain is not domain:
            self._known_order = NaturalOrder(domain)
        return self._known_order

    def _open(self, resume: bool) -> None:
        """Resume the run in the folder or clear it away, and begin the record and the history."""
        path, saved = self._path / layout.CHECKPOINT, []
        if resumed := resume and on_root(self._comm, path.exists):
            meta, self._past = checkpoint.resume(path, self._loop, self._settings)
            if meta["time"] > self._origin.end * (1 + 1e-12):
                raise InputError(
                    f"{self._path} is at t = {meta['time']:g} already. Raise time.end."
                )
            self._loop.resume_with_inputs(meta.get("in_forms", []))
            saved = meta["snapshots"]
            self._written = self._checkpointed = meta["step"]
        elif resume and on_root(self._comm, self._has_steps):
            raise InputError(f"{path} is missing. Restore it, or start again with --overwrite.")
        self._snapshots = Snapshots(self._comm, self._path, saved, self._has_wall_fields())
        columns = list(row_of(self._loop.state()))
        self._stepping_since = time.monotonic()
        outcome = record.outcome(self._simulation, self._past, is_final=False)

        def prepare() -> None:
            inputs = self._folder.inputs_to_write(self._origin.files)
            self._inputs = list(inputs)
            if resumed:
                self._history = History(self._path / layout.HISTORY, columns, self._written)
                self._history.warn_of_changes(columns, self._loop.columns.given)
                self._inputs = sorted({*inputs, *(self._folder.record or {}).get("inputs", [])})
            else:
                self._folder.clear()
            self._write_record("running", "", outcome)
            for name, content in inputs.items():
                layout.replace(self._path / name, content)
            if not resumed:
                self._history = History(self._path / layout.HISTORY, columns, None)

        only_on_root(self._comm, prepare)
        if resumed:
            self._snapshots.publish()
            only_on_root(self._comm, lambda: self._folder.drop_snapshots(len(saved)))

    def _has_wall_fields(self) -> bool:
        unknowns = self._loop.problem.unknowns
        return "wall" in saved_sides(unknowns) and any(v.on == "wall" for v in unknowns.variables)

    def _has_steps(self) -> bool:
        """Whether the history goes beyond the start, in which case a checkpoint should exist."""
        with suppress(OSError), (self._path / layout.HISTORY).open("rb") as file:
            return file.read(10_000).count(b"\n") > 2
        return False

    def _write_record(self, status: str, message: str, outcome: Record) -> None:
        now, origin = time.monotonic(), self._origin
        origin.record = plain(
            {
                "format": layout.FORMAT,
                "version": layout.VERSION,
                "name": origin.name,
                "status": status,
                "message": message,
                **outcome,
                "warnings": origin.warnings,
                "timings": {
                    "setup": self._stepping_since - origin.began,
                    "stepping": now - self._stepping_since,
                    "total": now - origin.began,
                },
                "settings": self._settings,
                "inputs": self._inputs,
            }
        )
        layout.replace(self._path / layout.RECORD, json.dumps(origin.record, indent=2).encode())

    def write(self, state: State) -> None:
        """Add a row to the history, and save a snapshot too if the state's `is_output` is set."""
        if state.step <= self._written:
            return
        with interruption.limited():
            only_on_root(self._comm, lambda: self._history.write(row_of(state)))
            if state.is_output:
                self._snapshot(state)
            is_first, self._written = self._written < 0, state.step
            if is_first:
                self.checkpoint()

    def _snapshot(self, state: State) -> None:
        if not self._snapshots.saved or self._snapshots.saved[-1][0] < state.time:
            order, sides = self._order(state.domain), saved_sides(unknowns_of(state))
            self._snapshots.write(state.time, order, sides, arrays_of(state))

    def checkpoint(self) -> None:
        """Save all that is needed to resume the run from the last state that was written."""
        if not self._checkpointed < self._written == self._loop.current.step:
            return
        with interruption.limited():
            only_on_root(self._comm, lambda: self._history.sync())
            notes = {
                "snapshots": self._snapshots.saved,
                "inputs": self._inputs,
                "settings": self._settings,
            }
            if in_forms := self._loop.inputs_in_use():
                notes["in_forms"] = in_forms
            order = self._order(self._simulation.domain)
            checkpoint.save(self._path / layout.CHECKPOINT, self._loop, order, self._past, notes)
            self._checkpointed = self._written

    def _close(self, status: str, message: str) -> None:
        try:
            if status == "interrupted":  # a script need not have written every state
                self.write(present_state(self._simulation))
            self.checkpoint()
            if status != "interrupted" and self._written == self._loop.current.step:
                self._snapshot(self._loop.state())
        except RunError as error:
            status, message = "failed", message or str(error)
            raise
        finally:
            outcome = record.outcome(self._simulation, self._past, is_final=True)
            only_on_root(self._comm, lambda: self._write_record(status, message, outcome))

    def __enter__(self) -> Writer:
        self._is_outermost = not interruption.is_noting()
        patience = interruption.PATIENCE if self._comm.size == 1 else math.inf
        self._block = ExitStack()
        self._block.enter_context(
            interruption.signals_noted(patience, interruption.GRACE, is_script=True)
        )
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        with self._block, interruption.limited(grace=_TIME_TO_SAVE):
            try:
                self._close_after(error)
            finally:
                if self._comm.rank == 0:
                    self._history.close()
                    self._folder.release()
            if error is None and self._is_outermost:  # a signal may have come after the last step
                interruption.raise_noted(self._comm)

    def _close_after(self, error: BaseException | None) -> None:
        cause = interruption.cause_of(error)
        if error is None:
            ended = "steady" if self._simulation.is_steady else "finished"
            self._close("stopped" if self._loop.met else ended, self._loop.met or "")
        elif cause and cause.ranks >= self._comm.size:
            interruption.answer()
            self._close("interrupted", "")
            if self._is_outermost:
                warn(
                    self._comm,
                    f"{signal.Signals(cause.number).name} stopped the run at "
                    f"t = {self._loop.current.time:g}. It is saved in {self._path}; to go on, "
                    "give the Writer resume=True.",
                )
        # Any other error may be this rank's alone, and saving would then wait for ever.
        elif isinstance(error, RunError | InputError):
            with suppress(RunError):
                self._close("failed", str(error))


def writer_for(
    origin: Origin, simulation: Simulation, folder: Path, overwrite: bool, resume: bool
) -> Writer:
    """A writer that also records what only the command line knows."""
    return Writer(simulation, folder, overwrite=overwrite, resume=resume, _origin=origin)
