"""The result of a fit, and fit.json, which holds it."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError
from . import layout
from .layout import Record
from .units import Units, with_unit

FORMAT, VERSION = "liuwu-fit", 1
_MISFIT = 4.0  # a reduced χ² above this shows that the model or the errors are wrong
_STRONG = 0.95  # a correlation that is worth a remark


@dataclass(frozen=True)
class Fit:
    """The result of `fit`. Printing it shows its table.

    Attributes:
        values, errors: the best value of each parameter and its standard error, by name. An error
            is infinite if the data does not limit the parameter at all.
        correlation: the matrix of the parameters' correlations, in the order of `values`.
        undetermined: the names of the parameters that the data cannot determine.
        at_bounds: the names of those that have ended on one of their bounds.
        status: "converged", "not converged", "interrupted" or "running".
        message: why it has not converged.
        chi_squared: the sum of the squared residuals, each divided by its error, for each degree
            of freedom. It is None unless every column has errors.
        runs, failed_runs: the number of trial runs, and of those that failed.
        columns: for each fitted column, arrays of the `time`, the `data`, its `error` and the
            `model`. An error that was not given is the scatter about the fit.
        keys: the key of each parameter in a case file, if the fit is of a case.
        units: the unit of each parameter and column that has one, and that of "time".
    """

    values: dict[str, float]
    errors: dict[str, float]
    correlation: Array
    undetermined: list[str]
    at_bounds: list[str]
    status: str
    message: str
    chi_squared: float | None
    runs: int
    failed_runs: int
    columns: dict[str, dict[str, Array]]
    keys: dict[str, str]
    units: dict[str, str]

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Fit:
        """Read the fit.json of a folder."""
        path = Path(folder, layout.FIT)
        try:
            record = json.loads(path.read_bytes())
            if record.pop("format") == FORMAT:
                layout.check_version(path, record.pop("version"), VERSION)
                return cls(**_from_json(record))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            pass
        raise InputError(f"{path} is missing or damaged. Repeat the fit with --overwrite.")

    def __str__(self) -> str:
        rows = [(name, *cells(self, name)) for name in self.values]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([*(f"  {line}" for line in lines), *remarks(self)])


def _from_json(record: Record) -> Record:
    errors = {name: record["errors"][name] for name in record["values"]}
    return record | {
        "values": {name: float(value) for name, value in record["values"].items()},
        "errors": {name: math.inf if own is None else float(own) for name, own in errors.items()},
        "correlation": np.array(record["correlation"], dtype=float).reshape(len(errors), -1),
        "columns": {
            name: {
                key: np.array(own[key], dtype=float) for key in ("time", "data", "error", "model")
            }
            for name, own in record["columns"].items()
        },
    }


def _to_json(value: object) -> object:
    """Strict JSON has null in the place of what is not finite."""
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return [*map(_to_json, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write(fit: Fit, folder: Path) -> None:
    record = _to_json({"format": FORMAT, "version": VERSION} | asdict(fit))
    cure = "Make room or mend the permissions, and run again with --resume."
    layout.replace(folder / layout.FIT, json.dumps(record, indent=1).encode(), cure)


def is_fit(folder: Path) -> bool:
    """Whether a folder has a fit.json, whole or not, that a fit wrote."""
    with suppress(OSError), (folder / layout.FIT).open("rb") as file:
        return f'"{FORMAT}"'.encode() in file.read(100)
    return False


def estimate(fit: Fit, name: str) -> str:
    """A value with its error and its unit, as in "1.234 ± 0.056 m/s"."""
    value, error = fit.values[name], fit.errors[name]
    text = f"{value:.4g}"
    if 0 < error < math.inf:
        digits = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
        text = f"{value:#.{min(max(digits, 2), 8)}g} ± {error:#.2g}".replace(". ", " ").rstrip(".")
    return with_unit(text, Units(fit.units).get(name))


def cells(fit: Fit, name: str) -> tuple[str, str]:
    """The estimate of a parameter and any notes on it, for a row of a table."""
    notes = ["undetermined"] * (name in fit.undetermined) + ["on its bound"] * (
        name in fit.at_bounds
    )
    return estimate(fit, name), ", ".join(notes)


def _is_systematic(data: Array, model: Array) -> bool:
    """Whether the residuals matter, and follow each other, by the test of Durbin and Watson."""
    misses = data - model
    ratio = np.sum(np.diff(misses) ** 2) / max(np.sum(misses**2), 1e-300)
    return bool(misses.std() > 0.01 * data.std() and ratio < 2 - 6 / math.sqrt(len(data)))


def remarks(fit: Fit) -> Iterator[str]:
    """Sentences on how far a fit can be trusted."""
    names = [*fit.values]
    if fit.status != "converged":
        yield f"The fit has not converged: {fit.message}"
    if fit.undetermined:
        yield (
            f"The data cannot determine {', '.join(fit.undetermined)}: other values fit as well. "
            "Fix one of those by other means, or measure another column."
        )
    for i, j in zip(*np.nonzero(np.abs(np.triu(fit.correlation, 1)) > _STRONG), strict=True):
        yield f"{names[i]} and {names[j]} have a correlation of {fit.correlation[i, j]:.3f}."
    if fit.chi_squared is None:
        units = Units(fit.units)
        for name, own in fit.columns.items():
            scatter = units.amount(np.sqrt(np.mean((own["data"] - own["model"]) ** 2)), name, 2)
            yield f"The residuals of {name} have a root mean square of {scatter}."
            if _is_systematic(own["data"], own["model"]):
                yield "They are not random. Start from other values, or change the model."
    elif fit.chi_squared > _MISFIT:
        yield (
            f"χ² is {fit.chi_squared:.3g} for each degree of freedom, so the model misses the data "
            "by far more than its errors. The parameters' errors are then too small."
        )
    else:
        yield f"χ² is {fit.chi_squared:.3g} for each degree of freedom."
