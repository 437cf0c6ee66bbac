"""The keywords of an Abaqus input file, with their lines of data."""

import difflib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from .._errors import InputError, brief
from .._text import decode, read_bytes
from .limits import most_bytes

REWRITE = "Have Abaqus/CAE write the mesh out, as one part."
_MOST_FILES = 1000
_COMMENT = re.compile(r"(?m)^[ \t]*\*\*.*\n?")
_KEYWORD = re.compile(
    r"(?m)^[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[^\n*]*=|[ \t]*(?i:gen)\w*[ \t]*$))*[^\n]*)\n?"
)
_SET = "generate instance internal unsorted"
# The keywords that are read, each with the options that are read or that leave the mesh alone.
_OPTIONS = {
    "node": "nset system input",
    "element": "type elset input",
    "nset": f"nset elset {_SET}",
    "elset": f"elset {_SET}",
    "surface": "name type combine internal trim property definition filletradius maxratio "
    "nooffset nothick scalethick regiontype",
    "include": "input",
    "part": "name",
    "instance": "name part",
    "assembly": "name",
    **dict.fromkeys(["endpart", "endinstance", "endassembly"], ""),
}
# These make, move or join nodes or elements. All others leave the mesh as it is.
_REFUSED = ["ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "import", "imperfection"]
_REFUSED += ["adjust", "tie", "symmetricmodelgeneration", "parametershapevariation"]


class Card(NamedTuple):
    """A keyword and its options' names, in full, in lower case and with no spaces, and its data."""

    keyword: str
    options: dict[str, str]
    data: str

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise InputError(f"a *{self.keyword.upper()} lacks {option.upper()}=. Add that.")
        return self.options[option]


def in_full(word: str, known: Iterable[str]) -> str:
    """The name that a word is short for, or else the word. Abaqus lets any name be shortened."""
    word = "".join(word.split()).lower()
    found = [name for name in known if word and name.startswith(word)]
    if len(found) > 1 and word not in found:
        options = " or ".join(found).upper()
        raise InputError(f"{word.upper()!r} may be short for {options}. Write it in full.")
    return found[0] if len(found) == 1 else word


def words(line: str) -> list[str]:
    """What stands between the commas, without quotes."""
    found = (word.replace('"', "").strip() for word in re.findall(r'(?:"[^"]*"|[^,\n])+', line))
    return [word for word in found if word]


def _card(line: str, data: str) -> Card:
    first, *rest = words(line) or [""]
    keyword = in_full(
        first, [*_OPTIONS, *_REFUSED, "parameter", "end"]
    )  # those two are whole names
    known = _OPTIONS.get(keyword, "").split()
    pairs = (word.partition("=") for word in rest)
    return Card(keyword, {in_full(name, known): value.strip() for name, _, value in pairs}, data)


def flattened(path: Path) -> str:
    """The text with the files that it includes in their places, and without comments."""
    count, room = 0, most_bytes()

    def text_of(file: Path, within: tuple[Path, ...]) -> str:
        nonlocal count, room
        room -= len(content := read_bytes(file, room))
        if file.resolve() in within or (count := count + 1) > _MOST_FILES:
            raise InputError(
                f"{file.name} includes itself, or over {_MOST_FILES} files are included. Mend that."
            )

        def included(found: re.Match[str]) -> str:
            card = _card(found[1], "")
            has_file = card.keyword in ("node", "element") and "input" in card.options
            if not (has_file or card.keyword == "include"):
                return found[0]
            name = card.required("input").replace("\\", "/")
            target = file.parent / name if (file.parent / name).is_file() else path.parent / name
            line = re.sub(r'(?i),\s*in?p?u?t?\s*=\s*("[^"\n]*"|[^,\n]*)', "", found[1])
            head = "" if card.keyword == "include" else f"*{line}\n"
            return head + text_of(target, (*within, file.resolve())).rstrip("\n") + "\n"

        return _KEYWORD.sub(included, _COMMENT.sub("", decode(content)))

    return text_of(path, ())


def _check(card: Card) -> None:
    """Refuse a card that would give another mesh than the one that we make of the file."""
    keyword, options, data = card
    if keyword in _REFUSED:
        if data.strip() or keyword != "system":  # with no data, that only restores the usual axes
            raise InputError(f"it makes, moves or joins nodes by *{keyword.upper()}. {REWRITE}")
    elif keyword in _OPTIONS:
        for name in options.keys() - _OPTIONS[keyword].split():
            raise InputError(
                f"the option {brief(name.upper())} of *{keyword.upper()} is not read. {REWRITE}"
            )
    elif near := difflib.get_close_matches(keyword[:40], _OPTIONS, 1, 0.8):
        raise InputError(f"{brief('*' + keyword.upper())} is unknown. Write *{near[0].upper()}.")


def cards(text: str) -> Iterator[Card]:
    pieces = _KEYWORD.split(text)[1:]
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        _check(card := _card(line, data))
        yield card
