"""A .geo script: the files that it names, and the copies of those on which gmsh works."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..._base.errors import InputError, about
from ..._base.text import decode, read_bytes
from ..limits import most_bytes
from . import gmsh_formats, gmsh_process
from .cell_blocks import unused_name

# Through these ONELAB parameters, a prepared script and the worker tell each other things.
SIZE, MESHED, REFINED, ASKED = "liuwu/size", "liuwu/meshed", "liuwu/refined", "liuwu/asked"
HOME = "@/"  # in a computed name, the folder of the main script

_COMMENT_OR_STRING = re.compile(r""""[^"]*"|'[^'\n]*'|//[^\n]*|/\*.*?\*/""", re.DOTALL)
_NAMES_A_FILE = re.compile(
    r"(?<![\w.])(Include|Merge|MergeWithBoundingBox)\b\s*(?=[\"A-Za-z])"
    r"|\b(ShapeFromFile|ListFromFile|FileExists)\s*[(\[]\s*"
    r"|\]\s*\.\s*(FileName)\s*=\s*"
)
_SIDE_EFFECT = re.compile(r"(?<![\w.])(?:Exit\s*|Save\b\s*[\"A-Za-z][^;]*);")
_MESH = re.compile(r"(?<![\w.])Mesh\b\s*[\w(][^;]*;")
_REFINE = re.compile(r"\bRefineMesh\s*;")
_REPARAMETRISE = re.compile(r"\bCreateGeometry\b")
_FOLDER = re.compile(r"\bCurrentDir(?:ectory)?\b")
_FILE = re.compile(r"\bCurrentFileName\b")
_LIMIT = f'GetNumber("{SIZE}", 0) / Mesh.MeshSizeFactor'
_BEFORE_MESHING = (
    f'SetNumber("{MESHED}", 1); If ({_LIMIT} > 0) Mesh.MeshSizeMax = {_LIMIT}; '
    f"Mesh.MeshSizeMin = Min(Mesh.MeshSizeMin, {_LIMIT}); EndIf "
)
Place = tuple[Path, int]  # of a computed name: the script, and where in it
_MOST_TRACES = 50  # each finds the files one level deeper, and no sound script nests so far


@dataclass(frozen=True)
class Reference:
    """The expression for a file's name, from `start` to `end` in the script."""

    keyword: str
    start: int
    end: int
    literal: str | None  # the name, unless it is computed


def _code(text: str) -> str:
    """The text with comments and the insides of strings blanked, and every place kept."""

    def blank(match: re.Match[str]) -> str:
        found = match[0]
        return " " * len(found) if found[0] == "/" else f'"{" " * (len(found) - 2)}"'

    return _COMMENT_OR_STRING.sub(blank, text)


def references(text: str) -> Iterator[Reference]:
    code, end = _code(text), 0
    for match in _NAMES_A_FILE.finditer(code):
        if match.start() < end:
            continue
        start, end, depth = match.end(), match.end(), 0
        while end < len(code) and code[end] != ";" and (depth or code[end] not in ")],"):
            depth += (code[end] in "([") - (code[end] in ")]")
            end += 1
        end = start + len(code[start:end].rstrip())
        literal = text[start + 1 : end - 1] if re.fullmatch('" *"', code[start:end]) else None
        yield Reference(match[1] or match[2] or match[3], start, end, literal)


def _replaced(text: str, pattern: re.Pattern[str], before: str, keep: bool) -> str:
    """Put `before` ahead of each match in the code, or in its place. No line moves."""
    pieces, done = [], 0
    for match in pattern.finditer(_code(text)):
        found = text[match.start() : match.end()]
        pieces += [text[done : match.start()], before, found if keep else "\n" * found.count("\n")]
        done = match.end()
    return "".join(pieces) + text[done:]


def moved(text: str, folder: str, name: str | None) -> str:
    """Rewrite a script from `folder`, so that it computes the same names beside the main one."""
    if name is not None:
        text = _replaced(text, _FILE, f'"{name}"', keep=False)
    if folder == ".":
        return text
    return _replaced(text, _FOLDER, f'StrCat(CurrentDirectory, "{folder}/")', keep=False)


def looked_up(expression: str, names: Mapping[str, str], label: int | None) -> str:
    """An expression that turns each value of `expression` into its entry in `names`.

    With a `label`, it also reports each value under `ASKED`.
    """
    if label is None and len(names) == 1:
        return f'"{next(iter(names.values()))}"' + "\n" * expression.count("\n")
    result = f'StrReplace({expression}, CurrentDirectory, "{HOME}")'
    if label is not None:
        # Each value needs a name of its own, and "Delete All" would remove a counter.
        result = f'DefineString[{result}, Name Sprintf("{ASKED}/{label}/%.0f", Rand(1e15))]'
    result = f'StrCat("<", {result}, ">")'
    for value, name in names.items():
        result = f'StrReplace({result}, "<{value}>", "{name}")'
    return result


def for_tracing(text: str) -> str:
    """Remove a script's meshing and side effects, to learn only the names that it computes."""
    for pattern in (_SIDE_EFFECT, _MESH, _REFINE):
        text = _replaced(text, pattern, "", keep=False)
    return text + "\n"


def for_meshing(text: str) -> str:
    """Prepare a script for meshing: remove Save and Exit, and make it obey `SIZE`."""
    text = _replaced(text, _SIDE_EFFECT, "", keep=False)
    text = _replaced(text, _MESH, _BEFORE_MESHING, keep=True)
    count = f'SetNumber("{REFINED}", GetNumber("{REFINED}", 0) + 1); '
    text = _replaced(text, _REFINE, count, keep=True)
    return _replaced(text, _REPARAMETRISE, f'SetNumber("{MESHED}", -1); ', keep=True) + "\n"


def _gather(
    path: Path, computed: Mapping[Place, list[str]], traced: list[Place] | None = None
) -> dict[str, bytes]:
    """The files side by side, given the values of the computed names.

    With `traced`, the scripts report the values of each computed name, under its index there.
    """
    files: dict[str, bytes] = {}
    names: dict[tuple[Path, bool], str] = {}

    def relink(given: str, script: Path, keyword: str) -> str:
        given = given.replace("\\", "/")
        folder = path.parent if given.startswith(HOME) else script.parent
        target = folder / given.removeprefix(HOME)
        if not os.path.isfile(target):  # the script may yet write it, or gmsh will name it
            return given.removeprefix(HOME)
        return add(target, keyword == "Include")

    def add(file: Path, is_script: bool) -> str:
        name = f"{file.name}.geo" if is_script and file.suffix.lower() != ".geo" else file.name
        if (key := (file.resolve(), name.lower().endswith(".geo"))) in names:
            return names[key]
        names[key] = name = unused_name(name, files)
        files[name] = read_bytes(file, most_bytes())
        if name.lower().endswith(".geo"):
            files[name] = rewritten(file, name, decode(files[name])).encode()
        return name

    def rewritten(file: Path, name: str, text: str) -> str:
        folder = os.path.relpath(file.parent.resolve(), path.parent.resolve())
        text = moved(text, folder, file.name if name != file.name else None)
        pieces, done = [], 0
        for found in references(text):
            place, expression = (file, found.start), text[found.start : found.end]
            if found.literal is not None:
                expression = f'"{relink(found.literal, file, found.keyword)}"'
            elif traced is not None or place in computed:
                known = {v: relink(v, file, found.keyword) for v in computed.get(place, [])}
                if traced is not None:
                    traced.append(place)
                label = None if traced is None else len(traced) - 1
                expression = looked_up(expression, known, label)
            pieces += [text[done : found.start], expression]
            done = found.end
        return "".join(pieces) + text[done:]

    add(path, False)
    return files


def prepared(files: Mapping[str, bytes], script: Callable[[str], str]) -> dict[str, bytes]:
    """Make files ready for gmsh: pass each .geo file through `script`, and check each MSH file."""

    def prepare(name: str, content: bytes) -> bytes:
        kind = Path(name).suffix.lower()
        if kind == ".geo":
            return script(content.decode()).encode()
        return gmsh_formats.checked(content) if kind == ".msh" else content

    return {name: prepare(name, content) for name, content in files.items()}


def gathered_files(path: Path) -> dict[str, bytes]:
    """Gather a script with all the files that it names.

    Only gmsh can tell which names a script computes, and each file that is found may compute more.
    So gmsh is asked until the names stop changing.
    """
    computed: dict[Place, list[str]] = {}
    for _ in range(_MOST_TRACES):
        places: list[Place] = []
        files = _gather(path, computed, places)
        if not places:
            return files
        with about(str(path)):
            values = gmsh_process.ask("trace", prepared(files, for_tracing))
        found = {places[label]: names for label, names in values.items()}
        if found == computed:
            return _gather(path, computed)
        computed = found
    raise InputError(f"{path}: the file names that it computes keep changing. Write them out.")
