"""The table [units], which names the units for labels. Nothing is converted."""

from collections.abc import Iterable, Mapping

from .._base.errors import InputError, Mistakes, choose
from .document import UNREADABLE

_BASIC = ("length", "time", "energy")
_LONGEST = 40  # characters, so that a label still fits its axis


def checked(given: Mapping[str, str], names: Iterable[str], mistakes: Mistakes) -> dict[str, str]:
    """The units under the proper spellings of their keys, which are basic or among `names`."""
    known, units = [*dict.fromkeys([*_BASIC, *names])], dict[str, str]()
    for spelt, unit in given.items():
        with mistakes.noted("units: "):
            name = choose(spelt, known, "field, column or parameter")
            if name in units:
                raise InputError(f"{name} is given twice, in two spellings. Keep one.")
            if unit != UNREADABLE and (len(unit) > _LONGEST or not unit.isprintable()):
                raise InputError(f"that of {name} must be one line of up to {_LONGEST} characters.")
            units[name] = unit
    return units
