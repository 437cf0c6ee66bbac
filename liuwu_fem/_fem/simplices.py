"""Some cells or facets as straight simplices, with the elements that those make up."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array, Indices
from .._mesh.mesh_data import sizes
from .._mesh.symmetry import WEIGHTS, Weight
from .element_cells import ElementCells


class Simplices(NamedTuple):
    """Some of this rank's cells or facets."""

    comm: MPI.Comm
    points: Array  # a row for each of the mesh's vertices
    corners: Indices  # for each simplex, the rows of its corners
    dofs: Indices  # likewise, their places in a local array of the side
    side: int
    weight: Weight
    elements: ElementCells | None = None  # for a degree above 1. Each has some simplices in turn

    @classmethod
    def joining(cls, comm: MPI.Comm, cells: ElementCells, side: int) -> "Simplices":
        """Those that join the nodes of some elements."""
        corners, dofs = cells.element.split(cells.rows), cells.element.split(cells.dofs)
        return cls(comm, cells.points, corners, dofs, side, cells.weight, cells)

    @property
    def nodes(self) -> Indices:
        """For each element, the places of its nodes in a local array."""
        return self.elements.dofs if self.elements else self.dofs

    def shares(self, is_weighted: bool = True) -> Array:
        """The weight of each of those, with or without the factor of a symmetry."""
        if self.elements:
            return self.elements.weights if is_weighted else self.elements.plain_weights
        weight = self.weight if is_weighted else WEIGHTS[None]
        own = weight.shares(self.points[self.corners, 0])
        return np.asarray(sizes(self.points, self.corners)[:, None] * own)
