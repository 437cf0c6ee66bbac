"""The error that a mesh causes in ½∫|∇u|², node by node, for one function u.

In one dimension, linear elements with lumped masses lower ½∫u′² by (h²/24) ∫u″². The same is found
here on any mesh, from how far a node's neighbours are from the plane that fits them best. With
degree 2, u‴ takes the place of u″, and shows in how u″ jumps from cell to cell. With a higher one,
the decay of Legendre's modes within the cells is carried on to the first modes that they lack.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._base.arrays import Array, Indices, pieces
from .._base.parallel import summed
from .._fem.discretisation import Discretisation
from .._fem.element_cells import ElementCells
from .._fem.layout import WALL
from .._fem.operators import Operator
from .._mesh.element import lobatto

_CHUNK = 50_000  # nodes
_MOST_KEPT = 500_000  # nodes, whose stencils are worth their memory
_BERNOULLI = (1 / 6, 1 / 30, 1 / 42, 1 / 30, 5 / 66, 691 / 2730, 7 / 6)  # the sizes of B₂, B₄, …
# The error over h² times the variance of the second derivatives, by the dimension of a simplex.
# These are fitted to the error of interpolation.
_OF_SIMPLICES = {2: 0.009, 3: 0.014}
_KINK = 0.03  # the variance of the tangents at a corner of the wall


def _on_a_line(degree: int) -> float:
    """The error in one dimension, over the square of h to the degree times the next derivative."""
    return (math.factorial(degree) / math.factorial(2 * degree)) ** 2 / (4 * degree + 2)


def error_of_interface(degree: int) -> float:
    """The error over ∫u′², for a hyperbolic tangent whose width ℓ is one cell. ℓ² ∫u″² is ∫u′².

    For other cells it is this times their size to twice the degree.
    """
    moments = [4**n * _BERNOULLI[n] / _BERNOULLI[0] for n in (1, degree)]
    return _on_a_line(degree) * moments[1] / moments[0] ** degree


class LocalErrors(NamedTuple):
    errors: Array  # at each node of the side
    energy: float  # this rank's share of ∫|∇u|²


class _Stencils(NamedTuple):
    """The edges from some nodes. Each array has an entry for each edge."""

    nodes: slice
    starts: Indices  # counted from the first of those nodes
    ends: Indices
    roots: Array  # of the edges' weights
    planes: list[Array]  # an orthonormal basis of the differences that linear functions have

    def sums(self, values: Array) -> Array:
        return np.bincount(self.starts, values, self.nodes.stop - self.nodes.start)

    def differences(self, values: Array) -> Array:
        return values[self.ends] - values[self.nodes][self.starts]


class _PlaneFit:
    """The error at each node of some cells, from a least-squares fit of a plane to its neighbours.

    A field may have a kink at a border that the mesh follows, so the nodes there show no error.
    """

    def __init__(self, grid: Discretisation, side: int) -> None:
        self._grid, self._side, self._laplacian = grid, side, grid.stiffness[side]
        columns, self._size = self._laplacian.rows().indices, self._laplacian.shape[1]
        self._first = self._laplacian.matrix.getOwnershipRange()[0]
        self._ghosts = np.unique(
            columns[(columns < self._first) | (columns >= self._first + self._size)]
        )
        self._fetch = Operator.selection(grid.comm, self._ghosts, self._size)
        self._points = [self._with_ghosts(row) for row in grid.sides[side].points]
        del columns
        self._kept = list(self._stencils()) if grid.nodes.size <= _MOST_KEPT else None
        self._kinks = np.flatnonzero(grid.subdomains.on_borders(side))

    def _with_ghosts(self, values: Array) -> Array:
        ghosts = self._fetch @ values
        return np.concatenate([values, ghosts]) if len(ghosts) else values

    def _stencils(self) -> Iterator[_Stencils]:
        grid, matrix, size = self._grid, self._laplacian.rows(), self._size
        diagonal = grid.laplacians[self._side]
        for nodes in pieces(len(diagonal), _CHUNK):
            rows = matrix[nodes].tocoo()
            is_edge = -rows.data > 1e-9 * diagonal[nodes][rows.row]
            ends = rows.col[is_edge] - self._first
            is_ghost = (ends < 0) | (ends >= size)
            ends[is_ghost] = size + self._ghosts.searchsorted(ends[is_ghost] + self._first)
            stencils = _Stencils(nodes, rows.row[is_edge], ends, np.sqrt(-rows.data[is_edge]), [])
            sides = [
                stencils.roots * grid.period.shortest(axis, stencils.differences(coordinate))
                for axis, coordinate in enumerate(self._points[: grid.domain.mesh.geometry.dim])
            ]
            negligible = 1e-12 * stencils.sums(np.square(sides).sum(axis=0))
            for side in sides:
                for plane in stencils.planes:
                    side -= plane * stencils.sums(plane * side)[stencils.starts]
                squares = stencils.sums(side**2)
                norms = np.sqrt(np.where(squares > negligible, squares, np.inf))
                stencils.planes.append(side / norms[stencils.starts])
            yield stencils

    def __call__(self, values: Array) -> LocalErrors:
        errors, energy, values = np.zeros(len(values)), 0.0, self._with_ghosts(values)
        chunks: Iterable[_Stencils] = self._stencils() if self._kept is None else self._kept
        for stencils in chunks:
            differences = stencils.roots * stencils.differences(values)
            squares = stencils.sums(differences**2)
            fitted = sum(stencils.sums(plane * differences) ** 2 for plane in stencils.planes)
            errors[stencils.nodes] = np.maximum(squares - fitted, 0) / 12
            energy += squares.sum() / 2
        errors[self._kinks] = 0.0
        return LocalErrors(errors, energy)


class _InElements(ABC):
    """The error in each element of a degree above 1, which its nodes share by their weights."""

    def __init__(self, grid: Discretisation, side: int, cells: ElementCells) -> None:
        self._nodes, self._side, self._cells = grid.nodes, side, cells
        self._at = grid.sides[side].nodes

    @abstractmethod
    def by_cell(self, broken: Array, slopes: Array) -> Array:
        """The errors, for a function's values and its gradient at the nodes of each cell."""

    def __call__(self, values: Array) -> LocalErrors:
        cells, nodal = self._cells, np.zeros(self._nodes.size)
        nodal[self._at] = values
        slopes = cells.gradient(broken := self._nodes.spread(self._side, nodal)[cells.dofs])
        densities = self.by_cell(broken, slopes) / cells.weights.sum(axis=1)
        errors = self._nodes.around(self._side, cells.dofs, cells.weights * densities[:, None])
        return LocalErrors(errors[self._at], float((cells.weights * slopes**2).sum()))


class _DerivativeJumps(_InElements):
    """The error at each node of elements of degree 2, from the scatter of their second derivatives.

    The nodes on a border or at a corner of the wall show none.
    """

    def __init__(self, grid: Discretisation, side: int, cells: ElementCells) -> None:
        super().__init__(grid, side, cells)
        self._counts = grid.nodes.around(side, cells.dofs)
        self._axes, element = grid.domain.mesh.geometry.dim, cells.element
        is_smooth = np.zeros(grid.nodes.size)
        if grid.kind(side) == WALL:
            tangents = np.array(
                [cells.gradient(x) for x in cells.points[cells.rows].transpose(2, 0, 1)]
            )
            is_smooth[:] = sum(map(self._variance, tangents.reshape(9, *cells.dofs.shape))) < _KINK
        else:
            is_smooth[self._at] = ~grid.subdomains.on_borders(side)
        self._weights = cells.weights * grid.nodes.spread(side, is_smooth)[cells.dofs]
        # On a line, the variance is a quarter of the jump's square, at a third of the weight.
        self._factor = 12 * _on_a_line(2) if element.is_box else _OF_SIMPLICES[element.dimension]

    def _variance(self, broken: Array) -> Array:
        mean, square = (
            self._nodes.around(self._side, self._cells.dofs, own) / np.maximum(self._counts, 1)
            for own in (broken, broken**2)
        )
        return np.where(square - mean**2 > 1e-13 * square, square - mean**2, 0.0)

    def _bends(self, slopes: Array) -> Iterator[tuple[Array, Array]]:
        """Each second derivative, after the length of the cells that goes with it."""
        cells, element = self._cells, self._cells.element
        for axis, own in enumerate(slopes[: self._axes]):
            bends = cells.gradient(own)[: self._axes]
            if element.is_box and element.dimension > 1:
                yield np.ptp(cells.points[cells.rows, axis], axis=1), bends[axis]
            else:
                means = bends @ element.weights / element.weights.sum()
                yield from ((cells.sizes, mean[:, None] + 0 * own) for mean in means)

    def by_cell(self, broken: Array, slopes: Array) -> Array:
        errors, cells = np.zeros(len(broken)), self._cells
        for lengths, bends in self._bends(slopes):
            variances = self._nodes.spread(self._side, self._variance(bends))[cells.dofs]
            errors += (self._weights * variances).sum(axis=1) * lengths**2
        return self._factor * errors


class _ModalDecay(_InElements):
    """The modes of the slope along each axis are taken in pairs, since half of them may be 0."""

    def by_cell(self, broken: Array, slopes: Array) -> Array:
        cells, element, errors = self._cells, self._cells.element, np.zeros(len(broken))
        points, weights = lobatto(element.degree)
        modes = legendre.legvander(2 * points - 1, element.degree - 1) * weights[:, None]
        modes *= np.sqrt(2 * np.arange(element.degree) + 1)
        order, values = np.lexsort(element.steps.T[::-1]), cells.coefficients(broken)
        shape = len(broken), *[element.degree + 1] * element.dimension
        for r, along in enumerate(element.slopes):
            own = ((values - values[:, :1]) @ along.T)[:, order].reshape(shape)
            across = cells.weights[:, order].reshape(shape).sum(axis=r + 1)[..., None]
            squares = across * (np.moveaxis(own, r + 1, -1) @ modes) ** 2
            energies = squares.sum(axis=(*range(1, element.dimension),))[:, ::-1]
            energies *= (cells.inverses[:, 0, r] ** 2).sum(axis=1, keepdims=True)
            sums, count = summed(self._nodes.comm, energies.sum(axis=0)), min(element.degree - 2, 2)
            last, before = sums[:count].sum(), sums[2 : 2 + count].sum()
            errors += energies[:, :2].sum(axis=1) / 2 * (last / before if last < before else 1.0)
        return errors


class ErrorIndicator:
    """The error at each node of any side."""

    def __init__(self, grid: Discretisation) -> None:
        self._grid, self._readers = grid, dict[int, Callable[[Array], LocalErrors]]()

    def read(self, side: int, values: Array) -> LocalErrors:
        """Estimate the error of the function that has these values at the nodes of one side."""
        grid, cells = self._grid, self._grid.nodes.sides[side].cells
        if not cells and grid.kind(side) == WALL:
            return self._on_facets(side, values)
        if side not in self._readers:
            kind = _DerivativeJumps if grid.domain.degree == 2 else _ModalDecay
            self._readers[side] = kind(grid, side, cells) if cells else _PlaneFit(grid, side)
        return self._readers[side](values)

    def _on_facets(self, side: int, values: Array) -> LocalErrors:
        """The estimate on a wall or a membrane, where its Laplacian stands for u″.

        On a curved one, a plane would fit some of the curvature too.
        """
        grid, diagonal = self._grid, self._grid.laplacians[side]
        forces = grid.stiffness_times(side, values)
        share = (grid.domain.dimension - 1) / (12 * np.where(diagonal > 0, diagonal, np.inf))
        return LocalErrors(share * forces**2, float(values @ forces))
