"""Matrices that give values and gradients at the middles of cells and of edges."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Indices
from .._mesh.mesh_data import sizes
from .discretisation import Discretisation
from .layout import BULK
from .operators import Operator, global_range, scaled
from .simplices import Simplices


class Stencil(NamedTuple):
    """A rule of quadrature, with the matrices that take a nodal array to its points.

    Attributes:
        mean: gives the value at each point.
        slopes: give the gradient's component along each axis. On edges there is just one, which
            gives the difference between the two ends.
        order: the number of the cell or the edge of each point.
        hoop: under a symmetry, gives the mean of the value over x in each cell of the whole body.
    """

    weights: Array
    points: Array
    mean: Operator
    slopes: list[Operator]
    order: Indices
    hoop: Operator | None = None


def _operator(grid: Discretisation, corners: Indices, values: Array) -> Operator:
    """A matrix with a row for each simplex, whose corners are given by global numbers."""
    values = np.broadcast_to(values, corners.shape)
    rows = np.repeat(global_range(grid.comm, len(corners)), corners.shape[1])
    columns = np.where(values != 0, corners, -1).ravel()
    shape = len(corners), grid.nodes.size
    return Operator.from_entries(grid.comm, shape, rows, columns, values.ravel())


def hat_gradients(corners: Array) -> Array:
    """The gradient of each corner's hat function, indexed by simplex, axis and corner."""
    sides = corners[:, 1:] - corners[:, :1]
    unit = np.abs(sides).max(initial=0) or 1.0
    sides = sides / unit
    slopes = np.linalg.solve(sides @ sides.transpose(0, 2, 1), sides).transpose(0, 2, 1) / unit
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
    greatest = np.abs(slopes).max(axis=(1, 2), keepdims=True, initial=0)
    return np.asarray(slopes * (np.abs(slopes) > 1e-12 * greatest))


def cell_stencil(grid: Discretisation, simplices: Simplices, is_weighted: bool = True) -> Stencil:
    """The midpoint rule, or that at the nodes of elements of a degree above 1.

    On a grid, cells of one shape follow each other, for quick access.

    The weights have the factor of a symmetry only if the rule `is_weighted`. Each point is then
    its cell's centre of mass, so that the cells' weights add up to those of the nodes.
    """
    nodes, points, side = grid.nodes, simplices.points, simplices.side
    numbers = nodes.numbers if side == BULK else nodes.numbers[nodes.traces[side]]
    if cells := simplices.elements:
        rows = (cells.gradient_rows(axis) for axis in range(grid.domain.dimension))
        slopes = [_operator(grid, numbers[dofs], values) for dofs, values in rows]
        mean = _operator(grid, numbers[cells.dofs].reshape(-1, 1), np.ones(1))
        weights, places = simplices.shares(is_weighted).ravel(), points[cells.rows.ravel()].T
        return Stencil(weights, places, mean, slopes, np.arange(len(weights)))
    numbers, corners = numbers[simplices.dofs], points[simplices.corners]
    highs = (corners > corners.mean(axis=1, keepdims=True)).sum(axis=1) * nodes.is_grid
    order = np.lexsort([numbers.min(axis=1), *highs.T])
    numbers, corners, own = numbers[order], corners[order], simplices.corners[order]
    weights = grid.weight.integrals(points, own) if is_weighted else sizes(points, own)
    gradients = hat_gradients(corners)
    slopes = [_operator(grid, numbers, gradients[:, a]) for a in range(grid.domain.dimension)]
    shares, hoop = np.full(numbers.shape, 1 / numbers.shape[1]), None
    if is_weighted and (weight := grid.weight).power:
        parts, lesser = weight.shares(corners[..., 0]), weight._replace(power=weight.power - 1)
        whole = parts.sum(axis=1, keepdims=True)
        shares = np.divide(parts, whole, out=shares, where=whole > 0)
        hoop = _operator(
            grid, numbers, lesser.shares(corners[..., 0]) / np.where(whole > 0, whole, np.inf)
        )
    centres = np.einsum("ck,cka->ac", shares, corners)
    return Stencil(weights, centres, _operator(grid, numbers, shares), slopes, order, hoop)


def edge_stencil(grid: Discretisation, side: int) -> Stencil:
    """The edges of a side. With their weights, the differences along them give ∫∇u·∇v."""
    nodes, laplacian = grid.nodes, grid.stiffness[side]
    own = global_range(grid.comm, nodes.size)[nodes.on(side)]
    links = laplacian.rows().tocoo()
    fetch = Operator.selection(grid.comm, links.col, laplacian.shape[1])
    first, second = own[links.row], (fetch @ own.astype(float)).astype(int)
    starts = grid.sides[side].points[:, links.row]
    ends = [fetch @ row for row in grid.sides[side].points]
    steps = np.array([grid.period.shortest(a, ends[a] - starts[a]) for a in range(3)])
    is_edge = (first < second) & (np.abs(links.data) > 1e-12 * grid.laplacians[side][links.row])
    (kept,) = np.nonzero(is_edge)
    kept = kept[np.lexsort([first[kept], *(np.sign(steps[:, kept]) * nodes.is_grid)])]
    numbers, middles = np.column_stack([first, second])[kept], (starts + steps / 2)[:, kept]
    for axis in grid.periodic_axes:
        middles[axis] = grid.period.inside(axis, middles[axis])
    mean, step = (_operator(grid, numbers, np.array(own)) for own in ([0.5, 0.5], [-1.0, 1.0]))
    return Stencil(-links.data[kept], middles, mean, [step], kept)


def recovered_gradient(grid: Discretisation, side: int) -> list[Operator]:
    """For each axis, the matrix that gives each node the mean gradient of the cells around it."""
    weights, _, mean, slopes, *_ = cell_stencil(grid, grid.cells(side), is_weighted=False)
    around = weights @ mean
    gather = scaled(mean.matrix.copy(), weights, 1 / np.where(around > 0, around, np.inf))
    return [Operator(gather.transposeMatMult(slope.matrix)) for slope in slopes]


def summed_gradient(grid: Discretisation, side: int) -> list[Operator]:
    """For each axis, the matrix of ∫ ∂u v by the rule at the nodes of elements."""
    weights, _, mean, slopes, *_ = cell_stencil(grid, grid.cells(side))
    gather = scaled(mean.matrix, weights)
    return [Operator(gather.transposeMatMult(slope.matrix)) for slope in slopes]
