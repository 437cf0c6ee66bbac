"""A table of two columns, as a function."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, about, brief
from ..._base.parallel import on_root
from ..._base.text import read_bytes
from ..._symbolic.curve import Curve
from ..._symbolic.expression import Patterned
from . import sheet

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how a workbook's file begins


def is_table(path: str | Path, columns: object) -> bool:
    return columns is not None or Path(path).suffix.lower() in (*sheet.SUFFIXES, *sheet.WORKBOOKS)


def read_text(path: Path) -> bytes:
    """The content of a table's file, which must be text."""
    content = read_bytes(path, sheet.MAX_BYTES)
    if content.startswith((_ZIP, _OLD_EXCEL)):
        raise InputError(f"{path}: a workbook is not read. Save its sheet as CSV.")
    return content


def curve_of(x: Array, y: Array, rows: Indices, name: str) -> Curve:
    """The function of two columns. The first, of this name, must rise or fall all the way."""
    is_new = np.append(True, (np.diff(x) != 0) | (np.diff(y) != 0))[: len(x)]
    x, y, rows = x[is_new], y[is_new], rows[is_new]
    if len(x) < 2:
        raise InputError("it needs at least two rows of numbers. Add some, or give a parameter.")
    steps = np.sign(np.diff(x))
    direction = 1 if steps.sum() >= 0 else -1
    for i in np.flatnonzero(steps != direction)[:1]:
        if steps[i]:
            raise InputError(
                f"{name} turns back from {x[i]:.12g} to {x[i + 1]:.12g} in row {rows[i + 1]}. "
                "Correct it, or sort the rows."
            )
        raise InputError(
            f"row {rows[i]} and row {rows[i + 1]} give two values at {name} = {x[i]:.12g}. Keep "
            f"one or, for a jump, change one's {name} a little."
        )
    with np.errstate(all="ignore"):
        if not np.isfinite([np.ptp(x), np.ptp(y), np.abs(np.diff(y) / np.diff(x)).max()]).all():
            raise InputError("its numbers or its slopes overflow. Choose other units.")
    return Curve(x[::direction].copy(), y[::direction].copy())


def of_text(content: bytes, columns: Sequence[str] | None) -> Curve:
    if columns is not None and (isinstance(columns, str) or len(columns) != 2):
        raise InputError(f'columns must name two, as in ["time", "flux"], not {brief(columns)}.')
    table = sheet.Sheet(content, str(columns[0]) if columns else None)
    places = [table.place(str(name)) for name in columns] if columns else [*table.names][:2]
    (x, y), rows = table.numbers(places)
    return curve_of(x, y, rows, table.names[places[0]])


def _of_arrays(given: object) -> Curve:
    try:
        x, y = np.array(given, dtype=float)
        (count,) = x.shape
    except (TypeError, ValueError):
        raise InputError("give a path, or a pair of arrays of equal length.") from None
    sheet.require_rows(count)
    for row in np.flatnonzero(~np.isfinite(x + y))[:1]:
        raise InputError(f"row {row + 1} is not finite. Give it numbers, or remove it.")
    return curve_of(x, y, np.arange(count) + 1, "x")


class Table(Patterned):
    """A table of two columns, as a function that is linear between its rows.

    Put it among a model's `parameters`, and any formula can call it by that name, as in "feed(t)"
    or "ocv(c)". You can also call it with numbers. Under MPI, every rank must create it.

    Args:
        source: the path of a text file, such as a CSV file, or a pair of arrays (x, y). Under MPI,
            the source of rank 0 is used.
        columns: the names of two columns in the file's header. The default is its first two.
        comm: the ranks that share it.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | tuple[ArrayLike, ArrayLike],
        columns: Sequence[str] | None = None,
        *,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        def load() -> Curve:
            if isinstance(source, str | os.PathLike):
                content = read_text(Path(source))
                with about(str(source)):
                    return of_text(content, columns)
            with about("table"):
                if columns is not None:
                    raise InputError("only a file has columns to choose. Remove columns.")
                return _of_arrays(source)

        self._curve = on_root(comm, load)
        super().__init__(self._curve)

    def __call__(self, x: ArrayLike) -> Array:
        """Return its values at some numbers."""
        return self._curve(np.asarray(x, dtype=float))
