"""The names in a run folder, and how any file there is written."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from .._errors import InputError, RunError

FORMAT, VERSION = "liuwu-run", 1
RECORD, HISTORY, CASE, CHECKPOINT = "run.json", "history.csv", "case.toml", "checkpoint.npz"
SERIES = ("bulk", "wall")
SNAPSHOTS = "snapshots"
SNAPSHOT_NAME = re.compile(r"(bulk|wall)_(\d{6,})(_\d+)?\.p?vtu(\.part)?")
FIGURES = ".figures"  # the names of the files that `liuwu plot` wrote
LOCK = ".lock"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Word any failure to write as one message."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path} cannot be written ({error.strerror}). What was saved before is whole: "
            "make room or mend the permissions, and run again with --resume."
        ) from None


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole."""
    part = path.with_name(path.name + ".part")
    try:
        with writing(path):
            with part.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            part.replace(path)
    finally:
        with suppress(OSError):
            part.unlink(missing_ok=True)


def replace(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def read_record(folder: Path) -> dict[str, Any] | None:
    """The folder's run.json, if it is one of ours."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        return None
    check_version(folder, record.get("version"), VERSION)
    return record


def check_version(path: Path, found: object, known: int) -> None:
    if found not in range(1, known + 1):
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {known}. "
            "Upgrade liuwu-fem."
        )


def figures(folder: Path) -> list[str]:
    with suppress(OSError):
        return (folder / FIGURES).read_text().split()
    return []
