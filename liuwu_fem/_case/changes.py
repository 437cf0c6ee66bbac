"""How a case differs from the copy of it that a run keeps in its folder."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from .._base.errors import Mistakes, brief, folded
from .._base.text import decode, read_bytes
from .._io import layout
from .document import parse_toml

# These change how far or how quickly a run goes, and not what it finds.
_FREE = ("time.end", "solver.", "output.checkpoint-seconds")


def _entries(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict) and (value or folded(key) == "adapt"):
            yield from _entries(value or {"mesh": "adapting"}, f"{prefix}{key}.")
        elif value != {}:
            yield prefix + key, value


def _in_case(old: bytes, new: bytes, free: tuple[str, ...]) -> Iterator[str]:
    before, now = (dict(_entries(parse_toml(decode(text), Mistakes()))) for text in (old, new))
    for key in before | now:
        if before.get(key) != now.get(key) and not folded(key).startswith(free):
            was, is_now = (brief(t[key]) if key in t else "not set" for t in (before, now))
            yield f"{key} was {was} and is now {is_now}"


def changes_since(folder: Path, files: Mapping[str, bytes], is_done: bool) -> list[str]:
    """Describe how a case's `files` differ from their copies in a run folder.

    A change of [output] is ignored if the run is not yet done.
    """
    found = list[str]()
    for name, content in files.items():
        if not (folder / name).is_file():  # a run may be killed before it has made its copies
            found += [f"its copy of {name} is missing"] * is_done
        elif (copy := read_bytes(folder / name, float("inf"))) == content:
            continue
        elif name == layout.CASE:
            found += _in_case(copy, content, _FREE if is_done else (*_FREE, "output."))
        else:
            found.append(f"{name} has changed")
    return found
