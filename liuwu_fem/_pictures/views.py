"""Which fields the pictures of some runs show, under what labels and on what colour scales."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._results.contents import Field, midway, range_columns
from .._results.reader import Run
from .style import DIVERGING, SEQUENTIAL

_ROUNDING = 1e-12  # as a share of a field's size


class View(NamedTuple):
    """One field as it is painted, with its trace on the wall if a run has that."""

    field: Field
    scale: tuple[float, float]
    colours: str
    level: float | None  # of the interface that stands for a bulk field in 3D
    is_model_alone: bool  # whether the runs have no field but the Cahn-Hilliard model's
    shows_mesh: bool = False


def dimension(run: Run) -> int:
    return int(run.info["mesh"]["dimension"])


def is_flat(run: Run) -> bool:
    return dimension(run) == 2


def symmetry(run: Run) -> str | None:
    return run.info["mesh"].get("symmetry")


def is_model(field: Field) -> bool:
    """Whether it is the Cahn-Hilliard model's, and not a field that merely has such a name."""
    return field.mass in ("mass_bulk", "mass_wall")


def is_model_alone(runs: Sequence[Run]) -> bool:
    return all(is_model(field) for run in runs for field in run.fields.values())


def symbol(field: Field) -> str:
    return {"phi": "φ", "psi": "ψ"}.get(field.name, field.name) if is_model(field) else field.name


def trace(run: Run, field: Field) -> Field | None:
    """The field on the wall that is coupled to this one, as its trace or otherwise."""
    return next((other for other in run.fields.values() if other.bulk == field.name), None)


def _has(run: Run, field: Field) -> bool:
    return field.name in run.fields and run.fields[field.name].on == field.on


def shared(runs: Sequence[Run]) -> list[Field]:
    """The fields that all runs have on the same side, and the traces of those that any has."""
    found = {f.name: f for f in runs[0].fields.values() if all(_has(run, f) for run in runs)}
    if not found:
        lists = (
            f"{run.name} has {', '.join(f'{f.name} ({f.on})' for f in run.fields.values())}"
            for run in runs
        )
        raise InputError(f"the runs share no field: {'; '.join(lists)}. Plot each by itself.")
    traces = [f for run in runs for f in run.fields.values() if f.bulk in found]
    return list((found | {f.name: f for f in traces if f.name not in found}).values())


def having(runs: Sequence[Run], field: Field) -> list[Run]:
    return [run for run in runs if _has(run, field)]


def extent(run: Run, name: str, saved_only: bool = False) -> tuple[float, float]:
    """The least and the greatest value of a field, in all steps or at the snapshots."""
    rows = np.isin(run.history["time"], run.times)
    values = np.array([run.history[column] for column in range_columns(run.fields[name])])
    values = values[:, rows] if saved_only and rows.any() else values
    values = values / (run.fields[name].alpha if run.fields[name].trace_of else 1.0)
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def size(runs: Sequence[Run], name: str) -> float:
    """What the rounding in a field is in proportion to."""
    return max(abs(value) for run in runs for value in extent(run, name))


def _view(runs: Sequence[Run], field: Field) -> View:
    """One range for all snapshots, centred between the wells if the field reaches both sides."""
    ends = [value for run in runs for value in extent(run, field.name, saved_only=True)]
    for run, band in ((run, trace(run, field)) for run in runs):
        ends += [band.alpha * v for v in extent(run, band.name, saved_only=True)] if band else []
    low, high = min(ends), max(ends)
    wells = next(filter(None, (run.fields[field.name].wells for run in runs)), None)
    unit = (wells[1] - wells[0]) / 2 if wells else 0.0
    magnitude, is_model_run = max(-low, high, unit), is_model_alone(runs)
    colours = DIVERGING if wells or is_model_run else SEQUENTIAL
    if high - low <= _ROUNDING * magnitude:
        reach = unit or magnitude or 1.0
        return View(field, (low - reach, high + reach), colours, None, is_model_run)
    if wells and low < (middle := midway(*wells)) < high:
        reach = max(middle - low, high - middle)
        return View(field, (middle - reach, middle + reach), colours, middle, is_model_run)
    level = midway(low, high) if is_model_run else None
    return View(field, (low, high), colours, level, is_model_run)


def views(runs: Sequence[Run], shows_mesh: bool = False) -> list[View]:
    """One for each shared field but a trace, which is painted with its bulk field."""
    fields = shared(runs)
    names = [field.name for field in fields]
    return [
        _view(runs, field)._replace(shows_mesh=shows_mesh)
        for field in fields
        if any(run.fields[field.name].bulk not in names for run in having(runs, field))
        and len(having(runs, field)) == len(runs)
    ]
