"""Interpolation from one mesh to another."""

import numpy as np
from dolfinx import fem

from .._base.arrays import Array, Indices
from .._mesh.facets import owned_cells
from .._mesh.location import Locator, located
from .element_cells import ElementCells
from .layout import BULK, WALL
from .operators import Operator
from .serial_mesh import DistributedMesh
from .spaces import geometry_rows


class GatheredSpace:
    """A space of linear functions, whose whole mesh every rank holds.

    Attributes:
        nodes, cells: the mesh, in the order of the nodes' input numbers.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        mesh, rows = space.mesh, owned_cells(space.mesh)
        self._comm, self._dofs = mesh.comm, owned_cells(mesh, space.dofmap.list)
        ids = self._joined(np.asarray(mesh.geometry.input_global_indices)[rows])
        _, self._firsts, cells = np.unique(ids, return_index=True, return_inverse=True)
        self.cells = cells.reshape(ids.shape)
        self.nodes = self._joined(mesh.geometry.x[rows]).reshape(-1, 3)[self._firsts]

    def _joined(self, own: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(own))

    def values(self, local: Array) -> Array:
        """The values at all the nodes, from a function's local array."""
        return self._joined(local[self._dofs]).ravel()[self._firsts]


class Prolongation:
    """Linear interpolation into a space on another mesh, which extrapolates beyond the first."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self._source = whole = GatheredSpace(source)
        points = target.mesh.geometry.x[geometry_rows(target)]
        self._corners = located(whole.nodes, whole.cells, points)[0]
        corners = whole.nodes[self._corners]
        inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
        self._shares = np.einsum("pi,pij->pj", points - corners[:, 0], inverses)

    def __call__(self, local: Array) -> Array:
        """The target's local array, from the source's."""
        values = self._source.values(local)[self._corners]
        return values[:, 0] + (self._shares * (values[:, 1:] - values[:, :1])).sum(axis=1)


def _in_elements(cells: ElementCells, among: Indices, points: Array) -> tuple[Indices, Array]:
    """For each point, the nodes of the nearest element that is `among` some, and their weights."""
    element, points = cells.element, np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    (own,) = np.nonzero(np.isin(cells.rows, among).all(axis=1))
    simplices = element.split(cells.rows[own])
    found = own[Locator(cells.points, simplices).simplices(points) // len(element.simplices)]
    return cells.rows[found], cells.basis_at(found, points)


def interpolation(
    source: DistributedMesh, target: DistributedMesh, sides: tuple[int, int] = (BULK, BULK)
) -> Operator:
    """The matrix that takes the nodal arrays of one side to the same side of the target.

    Where a side of cells meets the wall, its values come from the wall.
    """
    numbers, new_numbers, points = source.numbers, target.numbers, target.linear.points
    cells, new_cells = source.simplices(sides[0]), target.simplices(sides[1])
    wall, new_wall = (
        facets[np.isin(facets, own).all(axis=1) & (facets.shape[1] < own.shape[1])]
        for facets, own in ((source.simplices(WALL), cells), (target.simplices(WALL), new_cells))
    )
    rows, columns, values = [new_numbers[:0]], [numbers[:0]], [np.empty(0)]
    on_wall = np.isin(new_numbers, new_numbers[new_wall]) & bool(len(wall))
    # Of a node and its periodic images, one that is in a facet of the wall stands for them all.
    (used,) = np.nonzero(np.bincount(new_cells.ravel(), minlength=len(points)))
    ranked = used[np.argsort(~np.isin(used, new_wall), kind="stable")]
    own = ranked[np.unique(new_numbers[ranked], return_index=True)[1]]
    groups = (sides[0], cells, own[~on_wall[own]]), (WALL, wall, own[on_wall[own]])
    for side, simplices, chosen in groups:
        elements = source.elements(side)
        if len(chosen):
            if elements:
                corners, weights = _in_elements(elements, np.unique(simplices), points[chosen])
            else:
                corners, weights, _ = located(source.linear.points, simplices, points[chosen])
            point, corner = np.nonzero(weights)
            rows.append(new_numbers[chosen[point]])
            columns.append(numbers[corners[point, corner]])
            values.append(weights[point, corner])
    shape = target.domain._nodes.size, source.domain._nodes.size
    entries = np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
    return Operator.from_entries(source.comm, shape, *entries)
