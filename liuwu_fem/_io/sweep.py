"""Reading a sweep's folder, whether its runs have finished or not."""

import functools
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from .._base.errors import InputError, brief, choose
from . import sweep_folder
from .reader import Run
from .sweep_folder import Member, Value


class Sweep:
    """The results of `liuwu sweep`, as `load` returns them.

    Iterating over a sweep yields a pair for each finished run: a dictionary of the values that were
    varied, and the `Run`. The length of a sweep is the number of its finished runs.

    Attributes:
        folder, name: the path of the sweep's folder, and that folder's name.
        values: the values of each key that varies, in the order in which they were given.
        table: an array for each column of sweep.csv, with the runs as they stood when the sweep was
            loaded. Text is held as `str`, and a value that a run lacks is NaN.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.name = self.folder.resolve().name
        members = sweep_folder.read_members(self.folder)
        if not members:
            raise InputError(
                f"{self.folder / sweep_folder.RECORD} is missing or damaged. Repeat the sweep's "
                "command, which writes it anew."
            )
        self._members = members
        self.values: dict[str, list[Value]] = {
            key: list(dict.fromkeys(member.values[key] for member in members))
            for key in members[0].values
        }
        rows = sweep_folder.rows(self.folder, members)
        self.table: dict[str, np.ndarray] = {}
        for name in sweep_folder.columns(rows):
            cells = [row.get(name, math.nan) for row in rows]
            has_text = any(isinstance(cell, str) for cell in cells)
            self.table[name] = np.array(cells, dtype=object if has_text else float)
        self._open = functools.cache(lambda name: Run(self.folder / name))

    def _finished(self) -> list[Member]:
        pairs = zip(self._members, self.table["status"], strict=True)
        return [member for member, status in pairs if status not in sweep_folder.UNFINISHED]

    def __len__(self) -> int:
        """The number of finished runs."""
        return len(self._finished())

    def __iter__(self) -> Iterator[tuple[dict[str, Value], Run]]:
        return ((dict(member.values), self._open(member.folder)) for member in self._finished())

    def run(self, values: Mapping[str, Value] | None = None, /, **named: Value) -> Run:
        """Return the one run that has these values, whether or not it has finished.

        A key may be given in full, as in `run({"model.wall.L": 1})`, or by its last part, as in
        `run(L=1)`.
        """
        keys = sweep_folder.spellings(self.values)
        wanted = {
            keys[choose(name, keys, "key of this sweep")]: value
            for name, value in {**(values or {}), **named}.items()
        }
        for key, value in wanted.items():
            if value not in self.values[key]:
                known = brief(self.values[key])
                raise InputError(f"no run has {key} = {brief(value)}. Choose from: {known}.")
        if open_keys := [k for k, all_ in self.values.items() if all_[1:] and k not in wanted]:
            raise InputError(f"several runs have these values. Give {', '.join(open_keys)} too.")
        return self._open(next(m.folder for m in self._members if m.values | wanted == m.values))

    def __repr__(self) -> str:
        done = f"{len(self)} of {len(self._members)} runs finished"
        return f"Sweep({str(self.folder)!r}, over {', '.join(self.values)}, {done})"


def load(folder: str | os.PathLike[str]) -> Run | Sweep:
    """Open the folder of a run or of a sweep, and return a `Run` or a `Sweep`.

    This needs neither MPI nor DOLFINx.
    """
    return Sweep(folder) if sweep_folder.is_sweep(Path(folder)) else Run(folder)
