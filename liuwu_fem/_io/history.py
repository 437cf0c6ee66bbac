"""Writing history.csv, which is always up to date and never ends in half a row."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from .._base.errors import InputError
from .._base.parallel import LOG
from . import layout


class History:
    def __init__(self, path: Path, columns: Sequence[str], last_step: int | None) -> None:
        """Start the file, or cut it back to the row of `last_step` and keep the columns it has."""
        self._path, self._columns = path, list(columns)
        self._size = 0 if last_step is None else self._end_of(last_step)
        with layout.writing(path):
            self._file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
            os.ftruncate(self._file, self._size)
        if last_step is None:
            self._append(",".join(columns) + "\n")

    def warn_of_changes(self, columns: Sequence[str], added: Collection[str]) -> None:
        """Warn if the file's columns differ from the run's. `added` names the user's own."""
        if new := [name for name in added if name not in self._columns]:
            LOG.warning(
                f"a resumed history keeps its columns, so it will not record {', '.join(new)}."
            )
        if gone := [name for name in self._columns if name not in columns]:
            LOG.warning(f"the history's {', '.join(gone)} will be nan from here on.")

    def _end_of(self, step: int) -> int:
        size, start = 0, b"%d," % step
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            for line in file:
                if not size:
                    self._columns = line.decode("utf-8-sig", "replace").strip().split(",")
                size += len(line)
                if line.startswith(start) and line.endswith(b"\n"):
                    return size
        raise InputError(
            f"{self._path} lacks the row of step {step}, at which the checkpoint is. Restore the "
            "file, or start a new run from this one with initial.from."
        )

    def _append(self, line: str) -> None:
        content = line.encode()
        try:
            layout.write_at(self._file, content, self._size)
        except OSError:
            with layout.writing(self._path):
                os.ftruncate(self._file, self._size)
                raise
        self._size += len(content)

    def write(self, row: Mapping[str, float]) -> None:
        self._append(",".join([repr(row.get(name, math.nan)) for name in self._columns]) + "\n")

    def sync(self) -> None:
        with layout.writing(self._path):
            os.fsync(self._file)

    def close(self) -> None:
        os.close(self._file)
