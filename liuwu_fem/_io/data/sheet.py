"""Columns of numbers, from text as a spreadsheet, an instrument or a script saves it."""

import csv
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, brief, folded, suggestion
from ..._base.text import decode

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
WORKBOOKS = (".xls", ".xlsx", ".ods", ".numbers")
MAX_BYTES, MAX_ROWS = 1e8, 1_000_000
_SEPARATORS = "\t;|, "
_SAMPLE = 200  # lines, from which the separator is found
_HEADER_ROWS = 4  # above the first numbers, among which the header is sought
_NUMBER = re.compile(r"[-+−–]?[.,]?\d[\d.,'’\u00a0\u202f ]*([eEdD][-+−]?\d+)?%?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"  # as in 1,234,567
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*)$")  # after a name in the header
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, as #DIV/0!
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average|median|min|max)[a-z]*:?$")
_PLAIN = str.maketrans("−–dD_\u00a0\u202f’'", "--ee?    ")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—"}


def require_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"it has over the limit of {MAX_ROWS:,} rows. Keep fewer.")


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def _split(lines: Iterable[str], separator: str) -> list[list[str]]:
    """A row for each line. The header of a script's file may be a comment."""
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader, rows = csv.reader(lines, delimiter=separator, skipinitialspace=True), list[list[str]]()
    try:
        for row in reader:  # a quoted cell may take several lines
            rows += [row, *[[]] * (reader.line_num - len(rows) - 1)]
    except csv.Error:
        raise InputError(f"row {len(rows) + 1} cannot be read. Close its quotation.") from None
    return rows


def _separator(lines: Sequence[str]) -> str:
    """The one that cuts the most lines into numbers. A comma or a space may also be in a number."""
    sample = [line[:2000].replace('"', "") for line in lines[:: 1 + len(lines) // _SAMPLE]]

    def merit(separator: str) -> tuple[int, bool, float]:
        rows = [[*map(_is_number, filter(None, row))] for row in _split(sample, separator)]
        cells = [cell for row in rows if sum(row) > 1 for cell in row]
        return sum(sum(row) > 1 for row in rows), separator not in ", ", np.mean(cells or 0).item()

    return max(_SEPARATORS, key=merit)


def _float(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return math.nan


class Sheet:
    """The cells of a table, below its header.

    Attributes:
        names: the heading of each column that has one, without its unit, by the column's place.
            If there is no header, the columns are called "1", "2" and so on.
    """

    def __init__(self, content: bytes, heading: str | None = None) -> None:
        """If one `heading` is known, the header is the row that has it."""
        lines = decode(content).split("\n")
        require_rows(sum(map(bool, lines)) - _SAMPLE)  # some lines are no data
        self._separator = _separator(lines)
        self._comments = {i for i, line in enumerate(lines) if _COMMENT.match(line)}
        for i in self._comments:
            lines[i] = lines[i][1:]
        self._rows = _split(lines, self._separator)
        self._header, first = self._find_header(heading)
        if self._header < 0:
            filled = (place for place, cell in enumerate(self._rows[first]) if cell.strip())
            self.names = {place: str(number) for number, place in enumerate(filled, 1)}
        else:
            self.names = self._headings(self._header)
        is_aligned = self._header >= 0 and self._separator != " "
        self._whole_headings = dict(enumerate(self._rows[self._header] if is_aligned else ()))
        self._width = len(self._rows[first if self._header < 0 else self._header])

    def _headings(self, row: int) -> dict[int, str]:
        cells = [cell.strip() for cell in self._rows[row]]
        if self._separator == " ":  # a unit then stands by itself
            cells = [cell for cell in cells if _UNIT.sub("", cell)]
        return {place: _UNIT.sub("", cell) or cell for place, cell in enumerate(cells) if cell}

    def _numeric(self, row: int) -> tuple[int, ...]:
        """The places of a row's numbers."""
        cells = () if row in self._comments else self._rows[row]
        return tuple(place for place, cell in enumerate(cells) if _is_number(cell))

    def _find_header(self, heading: str | None) -> tuple[int, int]:
        """The numbers of the header's row, which is -1 if there is none, and of the first data."""
        filled = (i for i, row in enumerate(self._rows) if "".join(row).strip())
        sample = map(self._numeric, range(0, len(self._rows), 1 + len(self._rows) // _SAMPLE))
        if not (usual := Counter(own[:2] for own in sample if len(own) > 1).most_common(1)):
            raise InputError("no row has two numbers. Give a table with a column for each.")
        above = list[int]()  # a title may have numbers too, but hardly where the data has
        for first in filled:
            if {*usual[0][0]} <= {*self._numeric(first)}:
                break
            above.append(first)
        for row in reversed(above if heading else ()):
            if plain_name(str(heading)) in map(plain_name, self._headings(row).values()):
                return row, first
        places = {place for place, cell in enumerate(self._rows[first]) if cell.strip()}

        def words(row: int) -> tuple[int, int]:
            own = [place for place, name in self._headings(row).items() if not _is_number(name)]
            return len(places.intersection(own)), -len(set(own) - places) * (row in self._comments)

        header = max(reversed(above[-_HEADER_ROWS:]), key=words, default=-1)
        return (header if above and words(header)[0] > 1 else -1), first

    def place(self, name: str) -> int:
        """The place of the column of a name, in any letter case, with or without its unit."""
        whole = self._whole_headings
        for names, spell in ((whole, str.strip), (self.names, str), (self.names, plain_name)):
            found = [place for place, own in names.items() if spell(own) == spell(name)]
            if len(found) > 1:
                raise InputError(f"row {self._header + 1} has {brief(name)} twice. Rename one.")
            if found:
                return found[0]
        raise InputError(f"it has no column {brief(name)}. {suggestion(name, self.names.values())}")

    def unit(self, place: int) -> str:
        """What stands in brackets, or after a slash, in the heading of a column."""
        found = _UNIT.search(self._whole_headings.get(place, "").strip())
        return found[1].removeprefix("/").strip("()[] ") if found else ""

    def _decimal_mark(self, text: str) -> str:
        """A point or a comma, for a cell on each line. One that might group proves nothing."""
        proofs, doubts = dict[str, int](), dict[str, int]()
        for mark, other in (".,", ",."):
            grouped = _GROUPED.format(mark=mark)
            patterns = {
                mark: rf"^(?!{grouped}$)[-+\d {other}]*[{mark}]\d+(?:[eE][-+]?\d+)?%?$",
                other: rf"^{grouped}[{mark}]\d{{3}}$",
                "": rf"^{grouped}$",
            }
            for proved, pattern in patterns.items() if mark in text else ():
                if found := re.search(pattern, text, re.MULTILINE):
                    own = proofs if proved else doubts
                    own.setdefault(proved or mark, text.count("\n", 0, found.start()))
        if len(proofs) > 1:
            first, second = (self._quoted(text, at) for at in sorted(proofs.values()))
            raise InputError(f"{first} and {second} differ in their decimal mark. Use one for all.")
        for mark in () if proofs else doubts:
            if mark == "," or self._separator == ";":
                raise InputError(
                    f"{self._quoted(text, doubts[mark])} could have a decimal mark or a thousands "
                    "separator. Save the table with no such separator, and not with three decimals."
                )
        return next(iter(proofs), ".")

    def _quoted(self, text: str, index: int) -> str:
        row = self._header + 2 + index % (len(self._rows) - self._header - 1)
        cell = text.split("\n")[index]
        return f"{brief(cell)} in row {row}"

    def _values(self, places: Sequence[int]) -> Array:
        """A row for each of some columns, which has NaN for each cell that is no number."""
        body = self._rows[self._header + 1 :]
        cells = [row[place].strip() if place < len(row) else "" for place in places for row in body]
        for row in (row for row in self._comments if row > self._header):
            cells[row - self._header - 1 :: len(body)] = [""] * len(places)
        text = "\n".join(cells).translate(_PLAIN)
        mark = self._decimal_mark(text)
        for other in (other for other in " .," if other != mark and other in text):
            pattern = rf"^{_GROUPED.format(mark=other)}(?=[{mark}]|$)"
            text = re.sub(pattern, lambda n: re.sub("[ .,]", "", n[0]), text, flags=re.MULTILINE)
        values = np.array([*map(_float, text.replace(mark, ".").split("\n"))])
        return np.where(np.isfinite(values), values, np.nan).reshape(len(places), -1)

    def _is_text(self, row: int, places: Sequence[int], has_data_around: bool) -> bool:
        """Whether a row is empty, a comment, the header again, or has units, notes or sums."""
        cells = [own.strip() for place in places for own in self._rows[row][place : place + 1]]
        if row in self._comments or not any(cells) or self._rows[row] == self._rows[self._header]:
            return True
        is_note = _SUMMARY.match(cells[0]) or not any(map(_is_number, cells))
        return bool(is_note) and not has_data_around

    def numbers(
        self, places: Sequence[int], optional: Collection[int] = ()
    ) -> tuple[Array, Indices]:
        """The values in some columns, with a row for each, and the numbers of the file's rows.

        A cell of an `optional` column may be empty, and is then NaN.
        """
        values, start = self._values(places), self._header + 1
        is_kept, (whole,) = np.ones(values.shape[1], bool), np.nonzero(~np.isnan(values[0]))
        for index in np.flatnonzero(np.isnan(values).any(axis=0)).tolist():
            row = start + index
            if self._is_text(row, places, len(whole) > 0 and whole[0] <= index <= whole[-1]):
                is_kept[index] = False
                continue
            for place in np.compress(np.isnan(values[:, index]), places).tolist():
                cell = "".join(self._rows[row][place : place + 1]).strip()
                if place not in optional or cell.lower() not in _MISSING:
                    raise InputError(
                        f"row {row + 1} has {brief(cell) if cell else 'nothing'} for "
                        f"{self._column(place)}. Give it a finite number, or remove the row."
                    )
        (kept,) = np.nonzero(is_kept)
        require_rows(len(kept))
        for row in (start + kept).tolist():
            if len(cells := self._rows[row]) > self._width and any(
                map(_is_number, cells[self._width :])
            ):
                raise InputError(
                    f"row {row + 1} has more numbers than the table has columns. If it has decimal "
                    "commas, write points, or separate the columns with ;."
                )
        return values[:, kept], start + kept + 1

    def _column(self, place: int) -> str:
        return f"column {self.names[place]}" if self._header < 0 else brief(self.names[place])


def plain_name(name: str) -> str:
    """A heading with no unit, in one letter case, and with one mark between its words."""
    return folded(_UNIT.sub("", name) or name).replace(" ", "-")
