"""Taking possession of a run folder. Only rank 0 does."""

import fcntl
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from .._errors import InputError
from . import layout

_RESULTS = [layout.CHECKPOINT, "bulk.pvd", "wall.pvd", layout.HISTORY]


def refuse_taken(path: Path, may_reuse: bool) -> None:
    if not may_reuse and layout.read_record(path) is not None:
        raise InputError(
            f"{path} holds another run. Choose another folder with -o, continue it with --resume, "
            "or replace it with --overwrite."
        )


class Folder:
    """A locked folder. It removes and replaces only files that a run wrote."""

    def __init__(self, path: Path, may_reuse: bool) -> None:
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path / layout.LOCK, os.O_CREAT | os.O_RDWR, 0o666)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(f"{path} cannot be written ({reason}). Choose another -o.") from None
        try:
            self._claim(may_reuse)
        except InputError:
            self.release()
            raise

    def _claim(self, may_reuse: bool) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another run is writing to {self.path}. Wait for it, or choose another -o."
            ) from None
        except OSError:
            pass  # this file system has no locks
        refuse_taken(self.path, may_reuse)
        self.record = layout.read_record(self.path)
        if self.record is None:
            for name in [layout.RECORD, *_RESULTS]:
                self._refuse_foreign(name, self.path / name)
            for file in self._snapshots(0):
                self._refuse_foreign(file.name, file)

    def _refuse_foreign(self, name: str, file: Path) -> None:
        if file.exists():
            raise InputError(f"{self.path} has a {name} that no run wrote. Choose another -o.")

    def _snapshots(self, first: int) -> list[Path]:
        files = (self.path / layout.SNAPSHOTS).glob("*")
        matches = ((file, layout.SNAPSHOT_NAME.fullmatch(file.name)) for file in files)
        return [file for file, match in matches if match and int(match[2]) >= first]

    def inputs_to_write(self, inputs: Mapping[str, bytes]) -> dict[str, bytes]:
        """Those copies that are not here already as the user's own files."""
        ours = (self.record or {}).get("inputs", [])
        needed = {}
        for name, content in inputs.items():
            file = self.path / name
            if name in ours or not (file.is_file() and file.read_bytes() == content):
                needed[name] = content
                if name not in ours:
                    self._refuse_foreign(name, file)
        return needed

    def clear(self) -> None:
        """Remove the run before. Its checkpoint goes first, so that no half of it is resumed."""
        if self.record is not None:
            figures = [*layout.figures(self.path), layout.FIGURES]
            for name in [*_RESULTS, *self.record.get("inputs", []), *figures]:
                with layout.writing(self.path):
                    (self.path / Path(name).name).unlink(missing_ok=True)
            self.drop_snapshots(0)

    def drop_snapshots(self, first: int) -> None:
        for file in self._snapshots(first):
            with suppress(OSError):
                file.unlink()

    def release(self) -> None:
        os.close(self._lock)
