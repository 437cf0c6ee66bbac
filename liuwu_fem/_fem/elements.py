"""A form's matrix before assembly: as a matrix for each cell, or a weight for each edge."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .._base.arrays import Array, Indices
from .._mesh.facets import owned_cells
from .._mesh.symmetry import Weight
from .discretisation import Discretisation
from .element_cells import ElementCells
from .spaces import Side, geometry_rows

_CHUNK = 100_000  # cells at a time


class ElementMatrices:
    """The matrices of a bilinear form on each cell of one side.

    Each cell's corners are in the order of their numbers in the input mesh, so nothing here depends
    on the partition but which cells a rank has.

    Attributes:
        parts: those of the form's arguments. A matrix has the corners of each, one after another.
        ids, dofs: for each cell, its corners' numbers and their local degrees of freedom.
    """

    def __init__(self, grid: Discretisation, side: int, integrals: Sequence[ufl.Integral]) -> None:
        form, mesh = ufl.Form(integrals), grid.spaces[side].mesh
        apart = fem.functionspace(mesh, ("DG", 1))
        arguments = {a: ufl.Argument(apart, a.number(), a.part()) for a in form.arguments()}
        self.parts: list[int] = sorted({argument.part() for argument in arguments})
        self._pieces = grid.compiled(ufl.replace(form, arguments))
        ids = mesh.geometry.input_global_indices[owned_cells(mesh)]
        order, count = ids.argsort(axis=1), len(ids)
        self.ids: Indices = np.take_along_axis(ids, order, axis=1)
        self.dofs: Indices = np.take_along_axis(grid.spaces[side].dofmap.list[:count], order, 1)
        self._rows = np.take_along_axis(apart.dofmap.list[:count], order, axis=1)

    def assemble(self) -> Array:
        """An array of matrices, with the present values of the form's coefficients."""
        (count, corners), size = self._rows.shape, len(self.parts)
        found = np.zeros((count, size, corners, size, corners))
        places = self._rows.argsort(axis=1).argsort(axis=1)  # a row has just its cell's columns
        for piece in self._pieces:
            matrix, (i, j) = fem.assemble_matrix(piece.form), map(self.parts.index, piece.parts)
            entries = matrix.data[matrix.indptr[self._rows][:, :, None] + places[:, None, :]]
            found[:, i, :, j, :] += entries * (1 if piece.factor is None else piece.factor.value)
        return found.reshape(count, size * corners, size * corners)


class Edges(NamedTuple):
    """The form ∫ m ∇w·∇v on this rank's cells, as the sum of (conductances @ m) (G w) (G v).

    A row of G is the difference along an edge, or with a higher degree a slope at a node of a cell.

    Attributes:
        dofs, factors: for each row of G, some local degrees of freedom and their factors.
    """

    dofs: Indices
    factors: Array
    conductances: sparse.csr_array


def _couplings(corners: Array, pairs: tuple[Indices, ...]) -> Array:
    """For each cell, −∫∇λi·∇λj for some pairs of its corners. A right angle gives exactly 0."""
    sides, dimension = corners[:, 1:] - corners[:, :1], corners.shape[1] - 1
    unit = np.abs(sides).max(initial=0) or 1.0
    metric = (sides / unit) @ (sides / unit).transpose(0, 2, 1)
    slopes = np.vstack([-np.ones(dimension), np.eye(dimension)])
    sizes = np.sqrt(np.linalg.det(metric)) * unit ** (dimension - 2) / math.factorial(dimension)
    values = -(slopes @ np.linalg.inv(metric) @ slopes.T)[:, *pairs] * sizes[:, None]
    return values * (np.abs(values) > 1e-12 * values.max(axis=1, keepdims=True))


def _slopes_of(cells: ElementCells, size: int) -> Edges:
    rows = [cells.gradient_rows(axis) for axis in range(3)]
    width = max(dofs.shape[1] for dofs, _ in rows)
    gaps = [[(0, 0), (0, width - dofs.shape[1])] for dofs, _ in rows]
    dofs = np.vstack([np.pad(own[0], gap, "edge") for own, gap in zip(rows, gaps, strict=True)])
    factors = np.vstack([np.pad(own[1], gap) for own, gap in zip(rows, gaps, strict=True)])
    (kept,) = np.nonzero(factors.any(axis=1))
    at = kept % max(cells.dofs.size, 1)
    entries = cells.weights.ravel()[at], cells.dofs.ravel()[at], np.arange(len(kept) + 1)
    return Edges(dofs[kept], factors[kept], sparse.csr_array(entries, (len(kept), size)))


def conducting_edges(side: Side, is_grid: bool, weight: Weight) -> Edges:
    """Find the edges. On a grid they are sorted by direction and place, for quick access."""
    if side.cells:
        return _slopes_of(side.cells, len(side.rows))
    space = side.space
    cells = owned_cells(space.mesh, space.dofmap.list)
    points = space.mesh.geometry.x[geometry_rows(space)]
    count, width = len(points), cells.shape[1]
    pairs = np.triu_indices(width, 1)
    chunks = np.array_split(cells, 1 + len(cells) // _CHUNK)
    values = np.vstack([_couplings(points[chunk], pairs) for chunk in chunks])
    cell, pair = np.nonzero(values)
    # The ends of an edge are taken in the order of their coordinates.
    ranked = np.lexsort(points.T) if is_grid else np.arange(count)
    ends = np.sort(np.argsort(ranked)[[cells[cell, side[pair]] for side in pairs]], axis=0)
    keys, edge = np.unique(ends[0] * count + ends[1], return_inverse=True)
    first, second = (ranked[end] for end in np.divmod(keys, count or 1))

    by_cell = sparse.csr_array((values[cell, pair], (edge, cell)), (len(keys), len(cells)))
    shares = weight.shares(points[cells, 0])
    means = shares.ravel(), cells.ravel(), np.arange(0, cells.size + 1, width)
    conductances = by_cell @ sparse.csr_array(means, (len(cells), count))
    order = np.arange(len(keys))
    if is_grid:
        order = np.lexsort(np.sign(points[second] - points[first]).T)
    dofs = np.column_stack([first, second])[order]
    return Edges(dofs, np.broadcast_to([-1.0, 1.0], dofs.shape), conductances[order])
