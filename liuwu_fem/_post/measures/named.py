"""The measures that give one number, by the names that case files and `liuwu plot` know."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .angles import contact_angle
from .layers import wetting_layer
from .phases import coarsening_length, droplet_volumes, interface_area, wetted_area, wetted_length
from .snapshot import Source
from .spectra import structure_moment


class NamedMeasure(NamedTuple):
    measure: Callable[..., float]  # takes a source for each side, then any level, and `field`
    sides: tuple[str, ...] = ("bulk",)
    has_level: bool = True


def _count(bulk: Source, level: float | None = None, *, field: str | None, phase: str) -> float:
    return len(droplet_volumes(bulk, level, field=field, phase=phase))


NAMED = {
    "contact_angle": NamedMeasure(contact_angle, ("bulk", "wall")),
    "wetted_area": NamedMeasure(wetted_area, ("wall",)),
    "wetted_length": NamedMeasure(wetted_length, ("wall",)),
    "wetting_layer": NamedMeasure(wetting_layer, ("bulk", "wall")),
    "interface_area": NamedMeasure(interface_area),
    "coarsening_length": NamedMeasure(coarsening_length),
    "droplet_count": NamedMeasure(partial(_count, phase="above")),
    "hole_count": NamedMeasure(partial(_count, phase="below")),
    "structure_moment": NamedMeasure(structure_moment, has_level=False),
}
