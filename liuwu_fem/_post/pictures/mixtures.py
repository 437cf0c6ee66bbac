"""Fields that are the shares of several phases, and the one picture that shows them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb

from ..._base.arrays import Array
from ..._io.reader import Run, SavedField
from ..._io.vtk import Mesh
from . import views
from .snapshot import values

# Those of Okabe and Ito, which readers who are colour-blind can tell apart.
_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#f0e442")
REST = "#e8e8e8"  # of what the phases leave over
_OVERSHOOT = 0.2  # by which a share may leave the range from 0 to 1


class Phase(NamedTuple):
    field: SavedField
    absent: float  # the field's value where there is none of the phase
    pure: float  # and where there is nothing else
    colour: tuple[float, float, float]


def _ends(run: Run, field: SavedField) -> tuple[float, float]:
    """A field's values without its phase and in the pure phase.

    They are its wells if it has two. Otherwise they are 0 and 1 if it stays about within those, or
    else the ends of its range.
    """
    low, high = views.extent(run, field.name)
    is_share = low > -_OVERSHOOT and high < 1 + _OVERSHOOT
    return field.wells or ((0.0, 1.0) if is_share or low == high else (low, high))


def phases(run: Run, fields: Sequence[SavedField]) -> list[Phase]:
    count = len(fields)
    turbo = colormaps["turbo"](np.linspace(0.05, 0.95, count))
    colours = _COLOURS if count <= len(_COLOURS) else [to_hex(row) for row in turbo]
    return [
        Phase(field, *_ends(run, field), to_rgb(colour))
        for field, colour in zip(fields, colours, strict=False)
    ]


def shares(bulk: Mesh, mixture: Sequence[Phase]) -> Array:
    """A row for each phase, with its share at each node."""
    rows = [(values(bulk, p.field.name) - p.absent) / (p.pure - p.absent) for p in mixture]
    return np.clip(rows, 0, 1)


def blend(table: Array, mixture: Sequence[Phase]) -> Array:
    """The colour at each node, from the phases' shares."""
    table = table / table.sum(axis=0).clip(min=1)
    palette = np.array([phase.colour for phase in mixture])
    return (table.T @ palette + np.outer(1 - table.sum(axis=0), to_rgb(REST))).clip(0, 1)


def has_rest(run: Run, mixture: Sequence[Phase]) -> bool:
    """Whether the phases leave room for another, at the start or at the end."""
    totals = (shares(run.bulk(index), mixture).sum(axis=0) for index in (0, -1))
    return any(total.min() < 1 - _OVERSHOOT for total in totals)


def candidates(run: Run, fields: Sequence[SavedField]) -> list[SavedField]:
    """The bulk fields that can have interfaces, since they have two wells or a gradient energy."""
    tables = run.info["settings"].get("field", {})
    return [
        field
        for field in fields
        if field.on == "bulk" and (field.wells or tables.get(field.name, {}).get("gradient"))
    ]


def found(run: Run, fields: Sequence[SavedField]) -> list[SavedField]:
    """The fields that make a mixture in the last snapshot, or none if fewer than two do.

    While the shares add up to more than 1, the field that overlaps most with the others is dropped.
    """
    members = candidates(run, fields)
    if len(members) < 2:
        return []
    table = shares(run.bulk(), phases(run, members))
    while np.quantile(table.sum(axis=0), 0.99) > 1 + _OVERSHOOT:
        worst = int((table * (table.sum(axis=0) - table)).sum(axis=1).argmax())
        table = np.delete(table, worst, axis=0)
        del members[worst]
    return members if len(members) > 1 else []
