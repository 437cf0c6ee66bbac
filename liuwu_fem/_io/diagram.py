"""Branches of steady states, as they are found or as a folder holds them."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from .._base.errors import InputError
from .._base.tables import data_frame
from . import branch_folder, layout, sweep_folder
from .reader import Run, Sweep
from .sweep_folder import Value
from .units import Units, recorded

if TYPE_CHECKING:
    from pandas import DataFrame

    from .._simulation.state import State


@dataclass(frozen=True)
class Event:
    """A special point of a branch.

    Attributes:
        kind: "fold", "branch", "hopf" or "coexistence".
        value: the value of the number that is followed.
        branch: the number of its branch, which is 0 for the first.
        varied: in a phase diagram, the values of the other keys.
    """

    kind: str
    value: float
    branch: int
    varied: Mapping[str, Value]
    _states: Callable[[], Sequence[State | Run]] = field(repr=False, compare=False)

    @property
    def states(self) -> Sequence[State | Run]:
        """The state there, or the two that coexist. Those of a loaded diagram are `Run` objects."""
        return self._states()


class Diagram:
    """The branches of steady states that `follow` has found, or that `load` has read.

    Attributes:
        key: the name of the number that is followed.
        table: an array for each column of branch.csv. A phase diagram has the rows of all its
            combinations, and a column for each of its `varied` keys.
        events: a list of the events. Each has a `kind`, a `value`, a `branch`, its `states`, and
            the values that are `varied`.
        space_error: the greatest estimate of the error in space, at the events and the ends.
        units: those of its case, as in `Run.units`.
    """

    def __init__(
        self,
        key: str,
        rows: Sequence[Mapping[str, Value]],
        events: Sequence[Event],
        space_error: float,
        units: Units,
        varied: Sequence[str] = (),
    ) -> None:
        self.units = units
        self.key, self.events, self.varied = key, list(events), list(varied)
        self.table, self.space_error = sweep_folder.as_arrays(rows), space_error

    def to_pandas(self) -> DataFrame:
        """Return the table as a pandas table. This needs pandas."""
        return data_frame(self.table)

    def __repr__(self) -> str:
        events = ", ".join(f"{event.kind} at {event.value:.6g}" for event in self.events[:12])
        return f"Diagram({self.key}: {events or 'no events'}{', ...' * (len(self.events) > 12)})"


def _runs(folder: Path, names: Sequence[str]) -> list[Run]:
    return [Run(folder / branch_folder.STATES / Path(name).name) for name in names]


def _units(folders: Iterable[Path]) -> Units:
    """The units of the first state that is saved in any of these diagrams' folders."""
    states = (own for folder in folders for own in sorted(folder.glob(f"{branch_folder.STATES}/*")))
    return next(map(recorded, filter(None, map(layout.read_record, states))), Units())


def read_diagram(folder: Path) -> Diagram:
    try:
        record = branch_folder.read_record(folder) or {}
        members = [*map(sweep_folder.member_of, record.get("members", ()))]
        rows, events, errors = list[Mapping[str, Value]](), list[Event](), [0.0]
        for name, values, _ in members or [sweep_folder.Member("", {})]:
            if own := branch_folder.read_record(path := folder / name):
                rows += [values | row for row in branch_folder.read_table(path)]
                errors.append(own["space_error"])
                for event in own["events"]:
                    states = functools.partial(_runs, path, event["states"])
                    events.append(
                        Event(event["kind"], event["value"], event["branch"], values, states)
                    )
        units = _units([folder, *(folder / member.folder for member in members)])
        varied = [*members[0].values] if members else []
        return Diagram(record["key"], rows, events, max(errors), units, varied)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} is damaged. Repeat its command with --overwrite.") from None


def load(folder: str | os.PathLike[str]) -> Run | Sweep | Diagram:
    """Open the folder of a run, a sweep or some branches, and return a `Run`, `Sweep` or `Diagram`.

    This needs neither MPI nor DOLFINx.
    """
    if branch_folder.is_diagram(Path(folder)):
        return read_diagram(Path(folder))
    return Sweep(folder) if sweep_folder.is_sweep(Path(folder)) else Run(folder)
