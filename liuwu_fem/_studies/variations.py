"""From `--vary KEY=V1,V2` to the combinations of a sweep, each with the name of its folder."""

import hashlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._base.errors import InputError, Mistakes, brief, folded
from .._case.document import read_value
from .._io.sweep_folder import Member, Value, short_names

MAX_RUNS = 10_000  # more is likely a mistyped range
_LONGEST_VALUE, _LONGEST_NAME = 24, 120  # characters, in a folder's name
_TOKEN = re.compile(r"""["“„][^"“”]*["“”]|['‘][^'’]*['’]|.""", re.S)
_RANGE = re.compile(r"([+-]?\d{1,15})\s*:\s*([+-]?\d{1,15})(?:\s*:\s*([+-]?\d{1,15}))?")


class _Choice(NamedTuple):
    """One value of one key."""

    typed: str
    value: Value  # as a table shows it
    identity: str  # the same for every spelling of the value, such as 1e-3 and 0.001


class Combination(NamedTuple):
    member: Member
    overrides: list[str]  # as --set takes them


def _split(text: str) -> Iterator[str]:
    """Split text at the commas that are outside brackets and quotes."""
    item, depth = "", 0
    for token in _TOKEN.findall(text + ","):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth < 0 or token in ('"', "'"):
            break
        if token == "," and not depth:
            yield item.strip()
            item = ""
        else:
            item += token
    else:
        if not depth:
            return
    raise InputError("a bracket or a quote has no partner. Add it.")


def _too_many(count: int) -> InputError:
    return InputError(f"{count:,} runs are over the limit of {MAX_RUNS:,}. Vary fewer values.")


def _expanded(item: str) -> list[str]:
    """The values for which an item stands: itself, or those of a range."""
    if not (match := _RANGE.fullmatch(item)):
        if re.fullmatch(r"[-+\d.eE\s]*(:[-+\d.eE\s]*)+", item):
            raise InputError(
                f"{brief(item)} is no range. Use whole numbers, as in 0:8, or list the values."
            )
        if re.fullmatch(r"0\d+", item):
            raise InputError(f"{item} looks like part of a decimal. Write 0.05, and not 0,05.")
        return [item]
    step = int(match[3] or 1)
    numbers = range(int(match[1]), int(match[2]), step) if step else range(0)
    if not numbers:
        raise InputError(f"the range {item} is empty. Write FIRST:END, where 0:8 is 0 to 7.")
    if len(numbers) > MAX_RUNS:
        raise _too_many(len(numbers))
    return list(map(str, numbers))


def _choice(typed: str) -> _Choice:
    value = read_value(typed)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if isinstance(value, str):
        return _Choice(typed, value, value)
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return _Choice(typed, value if is_number else typed, repr(value))  # type: ignore[arg-type]


def _choices(text: str) -> list[_Choice]:
    found: dict[str, _Choice] = {}
    for item in filter(None, _split(text)):
        for choice in map(_choice, _expanded(item)):
            if choice.identity in found:
                raise InputError(
                    f"{brief(choice.typed)} comes twice. Give each value once, and write "
                    "decimals with a point."
                )
            found[choice.identity] = choice
        if len(found) > MAX_RUNS:
            raise _too_many(len(found))
    if not found:
        raise InputError("it has no values. List them, as in 0.01,0.02.")
    return list(found.values())


def _safe(text: str, longest: int, allowed: str) -> str:
    """Make text fit for a folder's name. If it must be changed, a digest keeps it unique."""
    if re.fullmatch(f"[{allowed}]{{1,{longest}}}", text) and not re.search(r"\.$|\.\.", text):
        return text
    words = re.sub(r"[^A-Za-z0-9]+", "-", text)[:longest].strip("-")
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{words}_{digest}".lstrip("_")


def _folder(labels: Sequence[str], choices: Sequence[_Choice]) -> str:
    """The name of a run's folder.

    It depends only on the run's own values, so a later sweep finds the run again. A value with
    capitals gets a digest, since some file systems do not tell capitals from small letters.
    """
    parts = [
        f"{_safe(label, 40, 'A-Za-z0-9_.')}={_safe(choice.identity, _LONGEST_VALUE, 'a-z0-9.+-')}"
        for label, choice in zip(labels, choices, strict=True)
    ]
    return _safe("_".join(sorted(parts)), _LONGEST_NAME, "A-Za-z0-9_.=+-")


def meaning(key: str) -> str:
    """A form of a key that is the same for all its spellings. Capitals count only in parameters."""
    table, _, rest = key.partition(".")
    return f"parameters.{rest}" if folded(table) == "parameters" else folded(key)


def combinations(variations: Sequence[str]) -> list[Combination]:
    """Every combination of the values. The last key changes most quickly."""
    mistakes, by_key = Mistakes(), dict[str, list[_Choice]]()
    for variation in variations:
        target, equals, text = variation.partition("=")
        path = [part.strip() for part in target.split(".")]
        if not equals or not all(path):
            mistakes.add(f"--vary {brief(variation)} must read table.key=value,value.")
        elif meaning(key := ".".join(path)) in map(meaning, by_key):
            mistakes.add(f"--vary {key[:60]} is given twice. Put all its values in one list.")
        else:
            with mistakes.noted(f"--vary {key[:60]}: "):
                by_key[key] = _choices(text)
    mistakes.raise_any()
    if (count := math.prod(map(len, by_key.values()))) > MAX_RUNS:
        raise _too_many(count)
    labels, result = list(short_names(by_key).values()), []
    for choices in itertools.product(*by_key.values()):
        chosen = dict(zip(by_key, choices, strict=True))
        member = Member(_folder(labels, choices), {key: c.value for key, c in chosen.items()})
        result.append(Combination(member, [f"{key}={c.typed}" for key, c in chosen.items()]))
    return result
