"""The velocity of an earlier run, as the start of a flow."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._parallel import largest
from ..._space.discretisation import Discretisation
from ..._space.domain import Domain
from ..._space.quadratic import QuadraticNodes


@dataclass(frozen=True, eq=False)
class SavedVelocity:
    """A velocity on the mesh of `domain`. Rank 0 has its `rows`, as a checkpoint holds them."""

    domain: Domain
    rows: Array


class CarriedVelocity:
    """A saved velocity at the nodes of any mesh of its domain. It serves as a `GivenVector`."""

    label, is_zero = "initial.from", False

    def __init__(self, saved: SavedVelocity, domain: Domain, nodes: QuadraticNodes) -> None:
        source = nodes if domain is saved.domain else QuadraticNodes(Discretisation(saved.domain))
        values = source.from_whole(saved.rows)
        values = values if source is nodes else source.carried_to(nodes) @ values
        self._comm, self._values = nodes.comm, values.reshape(-1, nodes.dimension)

    def __call__(self, t: float) -> Array:
        return self._values

    def greatest(self, t: float) -> float:
        return float(largest(self._comm, np.linalg.norm(self._values, axis=1).max(initial=0))[0])
