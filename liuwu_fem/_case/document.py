"""Reading a case file's TOML as people really type it, and the changes that --set makes."""

import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import tomli

from .._base.errors import InputError, Mistakes, brief, folded, suggestion
from .._base.text import decode, read_bytes
from .._io import layout
from .._symbolic.parser import names_in, spellings

Table: TypeAlias = dict[str, Any]  # of TOML, whose values have the types that the schema checks
Document: TypeAlias = Table  # the outermost table of a file
MAX_BYTES = 1_000_000
# A value whose mistake has been reported. No file can spell it, and no formula can be read from it.
UNREADABLE = f"?{uuid.uuid4().hex}"
_COMMA = "has a decimal comma. Write decimals with a point: 0.5, not 0,5."

_MOST_REPAIRS = 30
_ASSIGNMENT = re.compile(r"(\s*[\w.\-\"' ]+?\s*=)(.*)")
_PATH = re.compile(r'(?i)\b(?:file|facets|from)[ \t]*=[ \t]*"[^"\n]*"(?=[ \t]*(?:[,}#\n]|\Z))')
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u202f−", '"""\'\'  -')
_STRING_OR_COMMENT = re.compile(r"\"[^\"]*\"|'[^']*'|#.*")
Override: TypeAlias = str | tuple[str, object]  # as --set takes it, or a key and its value
# Setting one of these keys replaces its alternatives.
_REPLACES = {
    ("domain", "h"): ["cells"],
    ("domain", "cells"): ["h"],
    ("domain", "shape"): ["file", "facets"],
    ("domain", "file"): ["shape", "size", "cells", "radius", "radii", "height"],
    ("adapt", "h"): ["tolerance"],
    ("adapt", "tolerance"): ["h"],
    ("model", "epsilon"): ["gradient"],
    ("model", "gradient"): ["epsilon", "delta"],
    ("initial", "phi"): ["from"],
    ("initial", "from"): ["phi", "psi"],
}
# These change how far or how quickly a run goes, and not what it finds.
_FREE = ("time.end", "solver.", "output.checkpoint-seconds", "units.")


def _repaired(line: str) -> str:
    """Mend the slips in a line that have one meaning, such as curly quotes, .5 and True."""

    def mend(match: re.Match[str]) -> str:
        word = match[0]
        if word[0] in "\"'#":
            return word.replace("\\", "/")
        if word.lower() in ("true", "false", "inf"):
            return word.lower()
        return re.sub(r"\.(?!\d)", ".0", "0" * (word[0] == ".") + word)

    slips = r"|(?<![\w.])(?:\.\d+|\d+\.(?!\d))|\b(?i:true|false|inf)\b"
    return re.sub(_STRING_OR_COMMENT.pattern + slips, mend, line.translate(_TYPOGRAPHY))


def _with_slashes(text: str) -> str:
    """Turn the single backslashes of a path into slashes, or TOML would read \\t as a tab."""

    def mend(path: re.Match[str]) -> str:
        return re.sub(r"(\\\\|\\u[0-9a-fA-F]{4})|\\", lambda found: found[1] or "/", path[0])

    return _PATH.sub(mend, text)


def _table_around(lines: list[str], index: int) -> range | None:
    """The lines of a long { table } that holds a line. Of one that never ends, only the first."""
    first, depth = 0, 0
    for number, line in enumerate(lines):
        code = _STRING_OR_COMMENT.sub("", line)
        first = first if depth else number
        if depth and number >= index and code.lstrip().startswith("["):
            break
        depth = max(depth + code.count("{") - code.count("}"), 0)
        if not depth and number >= index:
            return range(first, number + 1) if number > first else None
    return range(first, first + 1) if depth else None


def _complaint(line: str, error: Exception) -> str:
    code = _STRING_OR_COMMENT.sub("", line)
    if re.search(r"\d,\d", code) and ("[" not in code or re.search(r"\d,0\d", code)):
        return f"{brief(line.strip())} {_COMMA}"
    reason = str(error).split(" (at ")[0].lower()
    if "overwrite" in reason or "twice" in reason:
        return f"{brief(line.strip())} repeats an earlier line. Keep one of the two."
    return (
        f"{brief(line.strip())} is not TOML ({reason}). Write key = value, with names and "
        "formulas in quotes."
    )


def read_case(path: Path) -> str:
    return decode(read_bytes(path, MAX_BYTES))


def parse_toml(text: str, mistakes: Mistakes) -> Document:
    """The file's tables. A line that cannot be read is noted and passed over."""
    lines = _with_slashes(text).split("\n")
    for number, line in enumerate(lines, start=1):
        code = _STRING_OR_COMMENT.sub("", line)
        if re.search(r"\[\s*-?\d+,\d+([,;]\s+-?\d+(,\d+)?)+\s*\]", code):
            mistakes.add(f"line {number}: {brief(line.strip())} {_COMMA}")
            lines[number - 1] = _blanked(line)
    for _ in range(_MOST_REPAIRS):
        try:
            return tomli.loads("\n".join(lines))
        except (RecursionError, ValueError) as error:
            place = re.search(r"at line (\d+)", str(error))
            if not isinstance(error, tomli.TOMLDecodeError):
                mistakes.add("a value is too long or too deeply nested. Simplify it.")
                break
            index = int(place[1]) - 1 if place else len("\n".join(lines).rstrip().split("\n")) - 1
            line = lines[index]
            if _repaired(line) != line:
                lines[index] = _repaired(line)
                continue
            if table := _table_around(lines, index):  # it is passed over as a whole
                at = index if index in table else table.start
                mistakes.add(f"line {at + 1}: {_complaint(lines[at], error)}")
                blanks = [_blanked(lines[table.start]), *[""] * (len(table) - 1)]
                lines[table.start : table.stop] = blanks
                continue
            if line != _blanked(line):
                mistakes.add(f"line {index + 1}: {_complaint(line, error)}")
            if not _ASSIGNMENT.match(line) or (
                "unclosed" in str(error).lower() and "{" not in line
            ):
                break  # what follows would be misread
            lines[index] = _blanked(line) if line != _blanked(line) else ""
    raise InputError(*mistakes.found or ["the file has too many slips of TOML. Is it a case file?"])


def _blanked(line: str) -> str:
    match = _ASSIGNMENT.match(line[:300])
    return f'{match[1]} "{UNREADABLE}"' if match else ""


def readable(table: Mapping[str, object]) -> Table:
    """The entries of a table, without those whose mistakes have been reported already."""
    return {key: value for key, value in table.items() if value != UNREADABLE}


def key_in(table: Mapping[str, object], name: str) -> str:
    """The spelling that `name` has in the table."""
    return name if name in table else next((k for k in table if folded(k) == folded(name)), name)


def entry(document: Document, *keys: str) -> Any:
    """What stands under a path of keys, however they are spelt, or else None."""
    found: Any = document
    for key in keys:
        found = found.get(key_in(found, key)) if isinstance(found, dict) else None
    return found


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _tables_in(kind: object) -> list[Document]:
    return [*kind.values()] if isinstance(kind, dict) else []


def names_used(document: Document) -> set[str]:
    """Every name that would be used if each text in the document were a formula."""
    tables = [table for name, table in document.items() if folded(name) not in ("data", "units")]
    times = [entry(table, "time") for table in _tables_in(entry(document, "data"))]
    return {
        s for text in _texts([tables, times]) for name in names_in(text) for s in spellings(name)
    }


def read_value(text: str) -> object:
    """Read text as a TOML value, or return it unchanged if it is not one."""
    try:
        (value,) = tomli.loads(f"value = {_repaired(text)}").values()
    except (ValueError, RecursionError):
        return text
    return value


def apply_overrides(document: Document, overrides: Sequence[Override], mistakes: Mistakes) -> None:
    added = []
    for override in overrides:
        if isinstance(override, str):
            target, equals, text = override.partition("=")
            value = read_value(text.strip())
        else:
            (target, value), equals = override, "="
        *tables, last = path = [part.strip() for part in target.split(".")]
        if not equals or not all(path):
            mistakes.add(f"--set {brief(override)} must read table.key=value.")
            continue
        table = document
        for name in tables:
            key = key_in(table, name)
            if not isinstance(table.get(key), dict):
                # A choice's name becomes its kind, and a field's coefficient its own entry.
                own = path[1] if folded(path[0]) == "field" else "kind"
                table[key] = {own: table[key]} if key in table else {}
            table = table[key]
        for other in _REPLACES.get((folded(path[0]), folded(last)), []) if len(path) == 2 else []:
            table.pop(key_in(table, other), None)
        if list(map(folded, tables)) == ["parameters"] and key_in(table, last) not in table:
            added.append(last)
        table[key_in(table, last)] = value
    for name in added:
        now = document[key_in(document, "parameters")]
        is_mentioned = len(re.findall(rf"\b{re.escape(name)}\b", repr(document))) > 1
        if isinstance(now, dict) and not (is_mentioned or name in names_used(document)):
            known = [k for k in now if k not in added]
            mistakes.add(f"--set parameters.{name}: no formula uses it. {suggestion(name, known)}")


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
