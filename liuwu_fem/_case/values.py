"""The types of a case file's values. Each function turns what was typed into what is meant."""

import math
from collections.abc import Callable, Mapping

from .._base.errors import InputError, Mistakes, brief, folded, number
from .._model.equations import symbol_for
from .._symbolic.parser import parse_number
from .document import Table

Constants = Mapping[str, float]
Convert = Callable[[object, Constants], object]


def quantity(value: object, constants: Constants) -> float:
    """A number; or text, which may be a formula of the parameters."""
    if isinstance(value, float):
        return value
    return parse_number(value, {name: symbol_for(name, own) for name, own in constants.items()})


def formula(value: object, _: Constants) -> float | str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"it must be a number, or a formula in quotes, not {brief(value)}.")
    if not isinstance(value, str):
        return number("it", value)
    try:
        return number("it", float(value))
    except ValueError:
        return value


def formula_or_infinity(value: object, constants: Constants) -> float | str:
    """A formula, or infinity in any of its spellings."""
    is_named = isinstance(value, str) and constants.get(value.strip()) == math.inf
    if is_named or folded(str(value)) in ("inf", "infinity"):
        return math.inf
    return formula(value, constants)


def text(value: object, _: Constants) -> str:
    if not isinstance(value, str):
        raise InputError(f"it must be text in quotes, not {brief(value)}.")
    return value.strip()


def path(value: object, constants: Constants) -> str:
    """A path with forward slashes. This undoes the escapes that TOML sees in a Windows path."""
    escapes = {ord(c): f"/{name}" for c, name in zip("\n\t\r\b\f", "ntrbf", strict=True)}
    return text(value, constants).translate(escapes).replace("\\", "/").replace("\0", "")


def part(value: object, constants: Constants) -> str:
    """The name or the number of a part of the boundary."""
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        return str(int(value))
    return text(value, constants)


def side(value: object, _: Constants) -> str:
    if not isinstance(value, str):
        raise InputError(f'it must be "bulk" or "wall", not {brief(value)}.')
    return value.strip()


def place(value: object, constants: Constants) -> object:
    """A side, a part of the boundary, or a list of parts."""
    return (list_of(part) if isinstance(value, list) else part)(value, constants)


def list_of(item: Convert) -> Convert:
    return lambda value, constants: [
        item(each, constants) for each in (value if isinstance(value, list) else [value])
    ]


def step(value: object, constants: Constants) -> float | str:
    return "auto" if folded(str(value)) == "auto" else quantity(value, constants)


def table(value: object, _: Constants) -> Table:
    if not isinstance(value, dict):
        raise InputError(f"it must be a table such as {{ key = value }}, not {brief(value)}.")
    return value


def by_field(value: object, constants: Constants) -> dict[str, float | str]:
    """A table of formulas, under the names of fields."""
    mistakes, entries = Mistakes(), {}
    for name, entry in table(value, constants).items():
        with mistakes.noted(f"for {brief(name)}, "):
            entries[name] = formula(entry, constants)
    mistakes.raise_any()
    return entries


def row(value: object, constants: Constants) -> object:
    """A field's own coefficient, or its row of a matrix."""
    return (by_field if isinstance(value, dict) else formula)(value, constants)
