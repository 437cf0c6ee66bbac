"""A sweep's folder: sweep.json, which lists its runs, and sweep.csv, which sums them up.

How far a run has come is told by the run's own folder alone. So several jobs can work on one sweep,
and a kill at any moment leaves nothing that disagrees.
"""

import csv
import io
import json
import math
import os
import re
import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.errors import InputError
from .._base.files import locked
from . import layout
from .units import Units, with_unit

FORMAT, VERSION = "liuwu-sweep", 1
RECORD, TABLE = "sweep.json", "sweep.csv"
FAILURE = "failure.txt"  # in a run's folder: why the sweep's last attempt at it failed
UNFINISHED = ("waiting", "running", "interrupted", "failed")
RUN_SHAPE: layout.Shape = {
    "status": str,
    "time": int | float,
    "settings": {"time": {"end": int | float}},
}

Value: TypeAlias = int | float | str

CURE = "Make room or mend the permissions, and repeat the command."
_TAIL = 2**16  # bytes at the end of a history, which hold its last row
_NUMBER = re.compile(r"-?[\d.]+(e[-+]?\d+)?")
_FORMULA = re.compile(r"[-=+@'\s].*", re.S)  # text that a spreadsheet would evaluate


class Member(NamedTuple):
    """One run of a sweep."""

    folder: str  # its name inside the sweep's folder
    values: dict[str, Value]  # by the keys that vary
    end: float = 0.0  # its time.end


def short_names(keys: Iterable[str]) -> dict[str, str]:
    """For each key, its last part, or all of it if another key ends alike."""
    ends = {key: key.rpartition(".")[2] for key in keys}
    taken = [end.casefold() for end in ends.values()]
    return {key: end if taken.count(end.casefold()) == 1 else key for key, end in ends.items()}


def spellings(keys: Iterable[str]) -> dict[str, str]:
    """Map the full name and the short name of each key to its full name."""
    return {name: key for key, short in short_names(keys).items() for name in (key, short)}


def label(
    values: Mapping[str, Value], keys: Iterable[str] | None = None, units: Units | None = None
) -> str:
    """Describe a run's values, as in "L = 0.1 m, seed = 3". `keys` chooses some of them."""
    names = short_names(values)

    def shown(key: str) -> str:
        is_number = _NUMBER.fullmatch(text := f"{values[key]}")
        return with_unit(text, units.get(key) if units and is_number else None)

    return ", ".join(f"{names[key]} = {shown(key)}" for key in (values if keys is None else keys))


def status(folder: Path, end: float) -> str:
    """The status in a run's record, or "waiting" if it has yet to start or to reach this `end`."""
    record = layout.read_record(folder, RUN_SHAPE)
    found = record["status"] if record else "waiting"
    if record and found == "finished" and record["settings"]["time"]["end"] < end:
        found = "waiting"
    return "failed" if found in UNFINISHED and os.path.exists(folder / FAILURE) else str(found)


def note_failure(folder: Path, reason: str | None) -> None:
    """Note why a run failed, or remove the note if the reason is None.

    The run's record cannot serve for this, since a run may fail before it has one, or be killed.
    """
    with suppress(OSError):
        if reason is None:
            (folder / FAILURE).unlink()
        else:
            folder.mkdir(exist_ok=True)
            (folder / FAILURE).write_text(reason + "\n", errors="replace")


def number_in(cell: str | bytes) -> int | float:
    return int(cell) if cell.isdigit() else float(cell)


def _last_row(folder: Path) -> dict[str, Value]:
    """The last row of a run's history. It is empty if there is no complete row."""
    with suppress(OSError, ValueError, IndexError), (folder / layout.HISTORY).open("rb") as file:
        names = file.readline().decode("utf-8-sig").strip().split(",")
        file.seek(max(file.tell(), os.fstat(file.fileno()).st_size - _TAIL))
        cells = file.read().split(b"\n")[-2].split(b",")
        return dict(zip(names, map(number_in, cells), strict=True))
    return {}


def rows(folder: Path, members: Sequence[Member]) -> list[dict[str, Value]]:
    """For each run: its values, its folder, its status, and the last row of its history."""
    found = []
    for name, values, end in members:
        row = values | {"folder": name, "status": status(folder / name, end)}
        last = _last_row(folder / name)
        last = {f"history.{key}" if key in row else key: cell for key, cell in last.items()}
        found.append(row | last)
    return found


def columns(table: Iterable[Mapping[str, Value]]) -> list[str]:
    return list(dict.fromkeys(name for row in table for name in row))


def _cell(value: Value) -> Value:
    return f"'{value}" if isinstance(value, str) and _FORMULA.fullmatch(value) else value


def _publish(path: Path, text: str) -> None:
    """Replace a file through a temporary one of a unique name, since several jobs may do so."""
    own = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    layout.replace(own, text.encode(errors="replace"), CURE)
    with layout.writing(path, CURE):
        own.replace(path)


def as_csv(table: Sequence[Mapping[str, Value]], header: Sequence[str] = ()) -> str:
    names, text = header or columns(table), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, names))
    writer.writerows([_cell(row.get(name, "")) for name in names] for row in table)
    return text.getvalue()


def as_arrays(table: Sequence[Mapping[str, Value]]) -> dict[str, np.ndarray]:
    """An array for each column. Text is held as `str`, and a value that a row lacks is NaN."""
    found = {}
    for name in columns(table):
        cells = [row.get(name, math.nan) for row in table]
        has_text = any(isinstance(cell, str) for cell in cells)
        found[name] = np.array(cells, dtype=object if has_text else float)
    return found


def write_table(folder: Path, members: Sequence[Member]) -> list[str]:
    """Write sweep.csv, and return the status of each run."""
    # The lock keeps a job from writing an older table over a newer one.
    with layout.writing(folder, CURE), locked(folder / layout.LOCK):
        _publish(folder / TABLE, as_csv(table := rows(folder, members)))
    return [str(row["status"]) for row in table]


def listed(members: Sequence[Member]) -> list[layout.Record]:
    """The members as strict JSON holds them, which has no infinity."""
    runs = [member._asdict() for member in members]
    for run in runs:
        run["values"] = {k: "inf" if v == math.inf else v for k, v in run["values"].items()}
    return runs


def write_record(folder: Path, name: str, members: Sequence[Member]) -> None:
    """Make the folder a sweep of these runs."""
    record = {"format": FORMAT, "version": VERSION, "name": name, "runs": listed(members)}
    with layout.claiming(folder):
        _publish(folder / RECORD, json.dumps(record, indent=2))


def has_format(record: Path, name: str) -> bool:
    """Whether a file of JSON, whole or not, begins with the name of a format."""
    with suppress(OSError, ValueError), record.open("rb") as file:
        return f'"{name}"'.encode() in file.read(200)
    return False


def is_sweep(folder: Path) -> bool:
    return has_format(folder / RECORD, FORMAT)


def member_of(run: Mapping[str, object]) -> Member:
    folder, values, end = run["folder"], run["values"], run["end"]
    if not (isinstance(folder, str) and isinstance(values, dict) and isinstance(end, int | float)):
        raise TypeError
    is_inside = Path(folder).name == folder != ".."
    if not (is_inside and all(isinstance(value, Value) for value in values.values())):
        raise ValueError
    return Member(folder, {k: math.inf if v == "inf" else v for k, v in values.items()}, end)


def read_members(folder: Path) -> list[Member] | None:
    """The runs that sweep.json lists, or None if it is damaged."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        layout.check_version(folder, record["version"], VERSION)
        members = [member_of(run) for run in record["runs"]]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None
    return members if len({tuple(member.values) for member in members}) == 1 else None


def refuse_taken(folder: Path, keys: Sequence[str], overwrite: bool) -> None:
    """Refuse a folder in which a sweep over these keys would replace or hide something else."""
    # Look at the files first, since another job of this sweep may be just creating them.
    names = layout.RECORD, layout.DIAGRAM, RECORD, TABLE
    present = [name for name in names if os.path.exists(folder / name)]
    if not is_sweep(folder):
        if present:
            raise InputError(f"{folder} has a {present[0]} that no sweep wrote. Choose another -o.")
    elif (members := read_members(folder)) and not overwrite and {*members[0].values} != {*keys}:
        raise InputError(
            f"{folder} holds a sweep over {', '.join(members[0].values)}. Choose another folder "
            "with -o, or replace it with --overwrite."
        )
