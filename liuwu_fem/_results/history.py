"""history.csv, which is never behind and never ends in half a row."""

import errno
import operator
import os
from contextlib import suppress
from pathlib import Path

from .._errors import InputError
from .._time.state import COLUMNS, State
from . import layout

_VALUES = operator.attrgetter(*COLUMNS)
_ROW = ",".join(["%r"] * len(COLUMNS)) + "\n"


class History:
    def __init__(self, path: Path, last_step: int | None) -> None:
        """Start the file, or cut it back to the row of `last_step`."""
        self._path = path
        self._size = 0 if last_step is None else self._end_of(last_step)
        with layout.writing(path):
            self._file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
            os.ftruncate(self._file, self._size)
        if last_step is None:
            self._append(",".join(COLUMNS) + "\n")

    def _end_of(self, step: int) -> int:
        size, start = 0, b"%d," % step
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            for line in file:
                size += len(line)
                if line.startswith(start) and line.endswith(b"\n"):
                    return size
        raise InputError(
            f"{self._path} lacks the row of step {step}, at which the checkpoint is. Restore the "
            "file, or start a new run from this one with initial.from."
        )

    def _append(self, line: str) -> None:
        try:
            if os.pwrite(self._file, line.encode(), self._size) < len(line):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError:
            with layout.writing(self._path):
                os.ftruncate(self._file, self._size)
                raise
        self._size += len(line)

    def write(self, state: State) -> None:
        self._append(_ROW % _VALUES(state))

    def sync(self) -> None:
        with layout.writing(self._path):
            os.fsync(self._file)

    def close(self) -> None:
        os.close(self._file)
