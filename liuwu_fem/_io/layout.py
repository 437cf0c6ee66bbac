"""The names in a run folder, and how any file there is written."""

import errno
import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import UnionType
from typing import IO, Any, TypeAlias

from .._base.errors import InputError, RunError

# A table of run.json or of a checkpoint's meta.json. Its values may be of any type that JSON has.
Record: TypeAlias = dict[str, Any]
# The type that a value must have, or for a table, the shape of each key that it must have.
Shape: TypeAlias = type | UnionType | Mapping[str, "Shape"]

FORMAT, VERSION = "liuwu-run", 3
RECORD, HISTORY, CASE, CHECKPOINT = "run.json", "history.csv", "case.toml", "checkpoint.npz"
DIAGRAM = "branch.json"  # the record of `liuwu branch`
FIT = "fit.json"  # that of `liuwu fit`
SERIES = ("bulk", "wall")
SNAPSHOTS = "snapshots"
SNAPSHOT_NAME = re.compile(r"(bulk|wall)_(\d{6,})(_\d+)?\.p?vtu(\.part)?")
FIGURES = ".figures"  # the names of the files that `liuwu plot` wrote
LOCK = ".lock"
SPARE = "inputs"  # the folder for copies of the inputs, when their own places may be the user's

_RESUME = (
    "What was saved before is whole: make room or mend the permissions, and run again with "
    "--resume."
)
_RECORD_SHAPE: Shape = {  # what every version of run.json has, and readers rely on
    **dict.fromkeys(["status", "message", "solver"], str),
    **dict.fromkeys(["drift", "versions", "settings"], dict),
    **dict.fromkeys(["warnings", "inputs"], list),
    "ranks": int,
    "dissipated_share": object,
    "timings": {"total": int | float},
    "mesh": {"dimension": int, "nodes": int, "volume": int | float, "wall_area": int | float},
}


@contextmanager
def writing(path: Path, cure: str = _RESUME) -> Iterator[None]:
    """Turn a failure to write into a RunError that names the path and the cure."""
    try:
        yield
    except OSError as error:
        raise RunError(f"{path} cannot be written ({error.strerror}). {cure}") from None


@contextmanager
def claiming(folder: Path) -> Iterator[None]:
    """Create an output folder. If that or the block cannot write, raise an InputError."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{folder} cannot be written ({reason}). Choose another -o.") from None


@contextmanager
def replacing(path: Path, durable: bool = False, cure: str = _RESUME) -> Iterator[IO[bytes]]:
    """Open a temporary file, which takes the place of `path` only once it is complete."""
    part = path.with_name(path.name + ".part")
    try:
        with writing(path, cure):
            with part.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            part.replace(path)
    finally:
        with suppress(OSError):
            part.unlink(missing_ok=True)


def replace(path: Path, content: bytes, cure: str = _RESUME) -> None:
    with replacing(path, cure=cure) as file:
        file.write(content)


def write_at(descriptor: int, content: bytes, place: int) -> None:
    """Write into an open file at an offset. A write that falls short counts as a full disk."""
    if os.pwrite(descriptor, content, place) < len(content):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def has_shape(value: object, shape: Shape) -> bool:
    if not isinstance(shape, Mapping):
        return isinstance(value, shape)
    return isinstance(value, dict) and all(
        key in value and has_shape(value[key], inner) for key, inner in shape.items()
    )


def _record_bytes(folder: Path) -> bytes:
    with suppress(OSError, ValueError):
        return (folder / RECORD).read_bytes()
    return b""


def read_record(folder: Path, shape: Shape = _RECORD_SHAPE) -> Record | None:
    """Read the folder's run.json. Return None unless a run wrote it and it has this shape."""
    try:
        record = json.loads(_record_bytes(folder))
    except (ValueError, RecursionError):
        return None
    if not has_shape(record, {"format": str, "version": int}) or record["format"] != FORMAT:
        return None
    if record["version"] > VERSION:
        check_version(folder, record["version"], VERSION)
    return record if has_shape(record, shape) else None


def is_marked(folder: Path) -> bool:
    """Whether run.json, whole or not, says that a run wrote it."""
    return re.search(rb'"format":\s*"%b"' % FORMAT.encode(), _record_bytes(folder)) is not None


def checkpoint_notes(folder: Path) -> Record | None:
    """Read the meta.json of the folder's checkpoint, or return None if no run wrote one."""
    failures = (OSError, ValueError, KeyError, EOFError, RuntimeError)
    with (
        suppress(*failures, zipfile.BadZipFile, zlib.error),
        zipfile.ZipFile(folder / CHECKPOINT) as archive,
    ):
        notes = json.loads(archive.read("meta.json"))
        if has_shape(notes, {"version": int, "step": int, "settings": dict}):
            return notes
    return None


def check_version(path: Path, found: object, known: int) -> None:
    if found not in range(1, known + 1):
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {known}. "
            "Upgrade liuwu-fem."
        )


def figures(folder: Path) -> list[str]:
    """The names of the files that `liuwu plot` has written into a folder."""
    with suppress(OSError, ValueError):
        return (folder / FIGURES).read_text(errors="replace").split()
    return []
