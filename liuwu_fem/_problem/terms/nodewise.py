"""How values at the nodes of a site enter the equations, and the blocks of their derivatives.

Most rows and columns lie at those same nodes. A global field and a gradient do not.
"""

import numpy as np

from ..._base.arrays import Array, Index, compact, listed
from ..._base.parallel import total
from ..._fem.discretisation import NodalQuadrature
from ..._fem.operators import Operator, scaled
from ..jacobian import Block, Nodal, Role, Sparse, layouts_of
from ..space import MixedSpace


def finite(derivatives: Array) -> Array:
    """Replace derivatives that are not finite by 0.

    A square root has a value at 0 but no slope, and Newton's method can do without that entry.
    """
    if np.isfinite(derivatives.sum()):
        return derivatives
    return np.nan_to_num(derivatives, posinf=0, neginf=0)


class Nodewise:
    """The rows and the columns of x, as a term at the nodes of one site sees them."""

    def __init__(self, unknowns: MixedSpace, site: NodalQuadrature, side: int) -> None:
        self._unknowns, self._site, self._side = unknowns, site, side
        self._places: dict[tuple[str, int], Index | None] = {}

    def _at(self, name: str, first: int = 0) -> Index | None:
        """Where a block is at these nodes, counted from `first`, or None if it is not there."""
        if (name, first) not in self._places:
            unknowns, is_here = self._unknowns, self._unknowns.is_nodal(name, self._site)
            own = compact(listed(unknowns.at(name, self._site)) - first) if is_here else None
            self._places[name, first] = own
        return self._places[name, first]

    def are_nodal(self, *names: str) -> bool:
        return all(self._at(name) is not None for name in names)

    def add(self, block: str, amounts: Array, vector: Array, first: int = 0) -> None:
        """Add to a block of a vector that starts at the entry `first` of x."""
        if (place := self._at(block, first)) is not None:
            vector[place] += amounts
        else:
            own = listed(self._unknowns.at(block, self._unknowns.site(block)))
            vector[own - first] += total(self._unknowns.comm, amounts.sum())

    def block(self, role: Role, row: str, column: str, values: Array) -> Block:
        rows, columns = self._at(row), self._at(column)
        if rows is not None and columns is not None:
            return Nodal(role, row, column, rows, columns, values, self._side)
        unknowns, nodal = self._unknowns, np.zeros(self._unknowns.grid.nodes.size)
        tested = layouts_of(unknowns, role)[0]
        nodal[self._site.nodes] = values / tested.entries[row].weight
        right = scaled(unknowns.functional(column).matrix.copy(), nodal)
        matrix = unknowns.selection(tested, row).matrix.transposeMatMult(right)
        return Sparse(role, Operator(matrix), None)
