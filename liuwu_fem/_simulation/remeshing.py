"""What a run whose mesh adapts knows of its meshes."""

from dataclasses import dataclass, field
from typing import NamedTuple

from .._adapt.mesher import Mesher, SizeField
from .._fem.serial_mesh import DistributedMesh


@dataclass
class MeshRecord:
    """What a run has learnt of its meshes, and what they have cost. A checkpoint keeps it.

    Attributes:
        plateaus, needed: the `plateaus` and the `count` of the size field that the present mesh was
            made for.
        switched: the time at which a formula last switched.
        energy_change: the total change of the energy that the transfers have caused.
    """

    plateaus: dict[str, float] = field(default_factory=dict)
    needed: float = 0.0
    switched: float = 0.0
    count: int = 0
    retaken_steps: int = 0
    most_nodes: int = 0
    energy_change: float = 0.0
    seconds: float = 0.0

    def note(self, sizes: SizeField, nodes: int, is_retake: bool) -> None:
        """Count a new mesh."""
        self.plateaus, self.needed, self.count = sizes.plateaus, sizes.count, self.count + 1
        self.most_nodes = max(self.most_nodes, nodes)
        self.retaken_steps += is_retake


class Remeshing(NamedTuple):
    """The present mesh of an adapting run, with the maker and the record of all its meshes."""

    mesher: Mesher
    placed: DistributedMesh
    record: MeshRecord
