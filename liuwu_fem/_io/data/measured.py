"""The measured data to which a history is fitted."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, about, brief, folded, suggestion
from ..units import Units
from .sheet import Sheet, plain_name
from .table import read_text

_OF_THE_STEPS = ("step", "dt", "iterations", "nodes")  # columns of a history, but no results
_ERROR = "_error"


class Series(NamedTuple):
    """The values of one column at some times, and their standard errors if those are known."""

    time: Array
    values: Array
    errors: Array | None


class Measured(NamedTuple):
    """The series by their columns' names, remarks on other columns, and the header's units."""

    series: dict[str, Series]
    notices: list[str]
    units: dict[str, str]

    def other_units(self, known: Mapping[str, str]) -> Iterator[str]:
        """Yield a warning for each column whose heading has another unit than the case gives it."""
        for name, unit in self.units.items():
            if unit and name in known and Units(self.units).get(name) != known[name]:
                yield (
                    f"the data has {name} in {unit}, and the case has it in {known[name]}. Nothing "
                    "is converted."
                )

    @property
    def times(self) -> Array:
        return np.unique(np.concatenate([own.time for own in self.series.values()]))


def _matched(
    headings: Iterable[str], columns: Collection[str], notices: list[str]
) -> Iterator[tuple[str, str]]:
    """Yield each heading that means a column of the history or its error, with its proper name."""
    results = [name for name in columns if name not in _OF_THE_STEPS]
    known = [*results, *(name + _ERROR for name in results if name != "time")]
    for heading in headings:
        alike = [name for name in known if plain_name(name) == plain_name(heading)]
        if alike:
            yield heading, heading if heading in alike else alike[0]
        elif (cure := suggestion(heading, known)).startswith("Did you mean"):
            raise InputError(f"the history has no column {brief(heading)}. {cure} Or remove it.")
        elif folded(heading) not in _OF_THE_STEPS:
            notices.append(f"the history has no column {brief(heading)}, so that is not fitted.")


def _names(headings: list[str], columns: Collection[str], notices: list[str]) -> dict[str, str]:
    """The heading of each column to read, by its proper name. The time comes first."""
    if "time" not in map(plain_name, headings):
        raise InputError(
            "it has no column 'time'. Give it a header, with that name over the times."
        )
    found = {"time": ""}
    for heading, name in _matched(headings, columns, notices):
        if found.get(name):
            raise InputError(f"it has the column {name} twice. Keep one.")
        found[name] = heading
    for name in (name for name in found if name not in columns):
        if name.removesuffix(_ERROR) not in found:
            raise InputError(f"it has {name}, but not {name.removesuffix(_ERROR)}. Add that.")
    if len(found) < 2:
        results = ", ".join(name for name in columns if name not in ("time", *_OF_THE_STEPS))
        raise InputError(
            f"none of its columns ({', '.join(map(brief, headings))}) is one of the history's. "
            f"Define yours in [history], or name it as one of: {results}."
        )
    return found


def _series(
    table: Mapping[str, Array], rows: Indices, columns: Collection[str]
) -> dict[str, Series]:
    time, found = table["time"], {}
    for i in np.flatnonzero(~(time >= 0))[:1]:
        raise InputError(
            f"row {rows[i]} has the time {time[i]:g}, but a run starts at 0. Remove that row, or "
            "shift the times."
        )
    for name in (name for name in table if name in columns and name != "time"):
        (given,) = np.nonzero(~np.isnan(table[name]))
        given = given[np.argsort(time[given], kind="stable")]
        errors = None if name + _ERROR in columns else table.get(name + _ERROR)
        if not len(given):
            raise InputError(f"its column {name} is empty. Remove it.")
        for i in () if errors is None else given[~(errors[given] > 0)][:1]:
            raise InputError(
                f"row {rows[i]} needs an error above 0 in {name + _ERROR}. Give one, or remove "
                "that row or that column."
            )
        found[name] = Series(
            time[given], table[name][given], None if errors is None else errors[given]
        )
    if not max(own.time[-1] for own in found.values()):
        raise InputError("all its times are 0. Give it later ones.")
    return found


def of_file(path: Path, columns: Collection[str]) -> Measured:
    """Read a table, for a history with these columns. An empty cell is a missing measurement."""
    content, notices = read_text(path), list[str]()
    with about(str(path)):
        sheet = Sheet(content, "time")
        names = _names([*sheet.names.values()], columns, notices)
        places = [*map(sheet.place, names.values())]
        values, rows = sheet.numbers(places, optional=places[1:])
        series = _series(dict(zip(names, values, strict=True)), rows, columns)
    units = dict(zip(names, map(sheet.unit, places), strict=True))
    return Measured(series, [f"{path}: {notice}" for notice in notices], units)


def of_arrays(given: Mapping[str, ArrayLike], columns: Collection[str]) -> Measured:
    """Likewise for a mapping of arrays, or a table of pandas. NaN is a missing measurement."""
    notices = list[str]()
    with about("the data"):
        if not hasattr(given, "keys"):
            raise InputError(
                f'give a path, or a mapping such as {{"time": t}}, not {brief(given)}.'
            )
        names = _names([*map(str, given)], columns, notices)
        try:
            values = np.array([given[heading] for heading in names.values()], dtype=float)
            _, count = values.shape
        except (TypeError, ValueError):
            raise InputError("its columns must be arrays of numbers, of one length.") from None
        for i in np.flatnonzero(np.isinf(values).any(axis=0))[:1]:
            raise InputError(f"row {i + 1} is infinite. Remove it.")
        series = _series(dict(zip(names, values, strict=True)), np.arange(count) + 1, columns)
    return Measured(series, notices, {})
