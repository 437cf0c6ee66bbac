"""The folder of `liuwu branch`: branch.json, branch.csv, and a run folder for each saved state.

With `--vary` it holds one such folder for each combination, which its own branch.json lists, and
events.csv. Only one rank uses this module.
"""

import csv
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from .._base.errors import InputError
from .._base.files import locked
from . import layout, sweep_folder
from .layout import Record
from .sweep_folder import CURE, Member, Value

FORMAT, VERSION = "liuwu-branch", 1
RECORD, TABLE, EVENTS, STATES = layout.DIAGRAM, "branch.csv", "events.csv", "states"
STATE_NAME = re.compile(r"\d+-(start|end|fold|branch|hopf|coexistence)")
_SHAPE: layout.Shape = {"key": str, "status": str}


def is_diagram(folder: Path) -> bool:
    """Whether branch.json, whole or not, says that `liuwu branch` wrote it."""
    return sweep_folder.has_format(folder / RECORD, FORMAT)


def read_record(folder: Path) -> Record | None:
    """The content of branch.json, or None if that is missing or damaged."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
        layout.check_version(folder, record["version"], VERSION)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None
    return record if layout.has_shape(record, _SHAPE) else None


def write_record(folder: Path, record: Record) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **record}, indent=2)
    layout.replace(folder / RECORD, text.encode(), CURE)


def write_table(
    path: Path, rows: Sequence[Mapping[str, Value]], header: Sequence[str] = ()
) -> None:
    layout.replace(path, sweep_folder.as_csv(rows, header).encode(errors="replace"), CURE)


def read_table(folder: Path) -> list[dict[str, Value]]:
    """The rows of branch.csv. There are none before the first point has been found."""
    with suppress(FileNotFoundError), (folder / TABLE).open(encoding="utf-8-sig") as file:
        return [
            {
                name: cell if name == "event" else sweep_folder.number_in(cell)
                for name, cell in row.items()
            }
            for row in csv.DictReader(file)
        ]
    return []


def write_events(folder: Path, key: str, members: Sequence[Member]) -> None:
    """Gather the events of a phase diagram's combinations."""
    first = dict.fromkeys([*members[0].values, key, "event", "branch"], "")
    tables = ((values, read_table(folder / name)) for name, values, _ in members)
    rows = [first | values | row for values, table in tables for row in table if row["event"]]
    write_table(folder / EVENTS, rows, sweep_folder.columns([first, *rows]))


def refuse_foreign(folder: Path) -> None:
    """Refuse a folder in which the results would replace or hide something else."""
    names = (layout.RECORD, sweep_folder.RECORD, RECORD, TABLE, EVENTS, STATES)
    present = [name for name in names if os.path.exists(folder / name)]
    if present and not is_diagram(folder):
        raise InputError(f"{folder} has {present[0]}, which is no branch's. Choose another folder.")


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create a folder, and keep other jobs out of it."""
    with layout.claiming(folder):
        refuse_foreign(folder)
        (folder / layout.LOCK).touch()
    try:
        with locked(folder / layout.LOCK, wait=False):
            yield
    except BlockingIOError:
        raise InputError(f"another job is writing to {folder}. Wait, or choose another.") from None
