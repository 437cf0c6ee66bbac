"""What a state asks of a mesh."""

from dataclasses import dataclass

from .._arrays import Array


@dataclass(frozen=True)
class Needs:
    """Sizes of cell, and whether the present mesh has them.

    Attributes:
        seeds: a row for each of this rank's nodes that asks: its place, a size and a margin.
        slope: how quickly the size may grow with the distance beyond a margin.
        plateaus: the size of the cells across each feature, such as an interface, by its name.
        count: about how many nodes that takes, with no margins.
        is_short: whether the present mesh should be replaced before the next step.
        is_outrun: whether the step that led here should be taken again, on a better mesh.
        swift: the fields whose cells must be small because of their Péclet number.
    """

    seeds: Array
    slope: float
    plateaus: dict[str, float]
    count: float
    is_short: bool
    is_outrun: bool
    swift: list[str]
