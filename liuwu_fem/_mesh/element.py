"""Reference elements of a degree above 1, whose nodes are also the points of a rule of quadrature.

That rule makes the mass matrix diagonal, and keeps the order of the element. Intervals, squares and
cubes have the nodes of Gauss and Lobatto. Triangles and tetrahedra have degree 2, with a further
node and a bubble in each face and cell: 7 nodes in a triangle (Cohen, Joly, Roberts and Tordjman,
2001), and 15 in a tetrahedron (Geevers, Mulder and van der Vegt, 2018).
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass
from typing import Any, TypeAlias

import basix
import basix.ufl
import numpy as np
from numpy.polynomial import legendre

from .._base.arrays import Array, Indices

Basis: TypeAlias = Any  # an element of basix.ufl, whose classes are private
HIGHEST_DEGREE = 6
SIMPLICES = ("point", "interval", "triangle", "tetrahedron")  # by dimension
BOXES = ("point", "interval", "quadrilateral", "hexahedron")
# The simplices of a square or a cube. Bit i of a corner's number says if it is up along axis i.
KUHN = {
    1: np.array([[0, 1]]),
    2: np.array([[0, 1, 3], [0, 2, 3]]),
    3: np.array(
        [[0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4], [0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]]
    ),
}
_ROUNDING = 1e-11  # of a value or a slope of the basis


def _gauss(count: int) -> tuple[Array, Array]:
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lobatto(degree: int, power: int = 0) -> tuple[Array, Array]:
    """The points and the weights of Gauss, Lobatto and Jacobi, for x to a `power` on [0, 1]."""
    x, weights = _gauss(degree + 2)
    scales = np.sqrt(weights * x ** (power + 1) * (1 - x))
    orthonormal = np.linalg.qr(scales[:, None] * legendre.legvander(2 * x - 1, degree - 2))[0]
    points = np.r_[0, np.linalg.eigvalsh(orthonormal.T * x @ orthonormal), 1]
    points = points if power else (points + 1 - points[::-1]) / 2
    moments = weights * x**power @ legendre.legvander(2 * x - 1, degree)
    return points, np.linalg.solve(legendre.legvander(2 * points - 1, degree).T, moments)


def _with_bubbles(cell: basix.CellType) -> Basis:
    """The span of the products of distinct barycentric coordinates, with a node for each."""
    topology, vertices = basix.topology(cell), basix.geometry(cell)
    dimension = len(topology) - 1
    points, weights = basix.make_quadrature(cell, 2 * dimension + 2)
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    span = np.array([barycentric[:, own].prod(axis=1) for level in topology for own in level])
    orthonormal = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, cell, dimension + 1, points
    )
    return basix.ufl.custom_element(
        cell,
        (),
        span * weights @ orthonormal.T,
        [[vertices[own].mean(axis=0, keepdims=True) for own in level] for level in topology],
        [[np.ones((1, 1, 1, 1)) for _ in level] for level in topology],
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        2,
        dimension + 1,
    )


@dataclass(frozen=True, eq=False)
class Element:
    """A nodal element on a reference cell. Its nodes are in Basix's order, with the corners first.

    Attributes:
        power: that of a symmetry's weight, if the cell's side x = 0 lies on the axis. Its inner
            nodes are then moved along x, since the usual ones would give the axis no mass.
    """

    cell: str
    degree: int
    power: int = 0

    @property
    def dimension(self) -> int:
        return (BOXES if self.is_box else SIMPLICES).index(self.cell)

    @property
    def is_box(self) -> bool:
        return self.cell in BOXES

    @property
    def corners(self) -> int:
        return 2**self.dimension if self.is_box else self.dimension + 1

    @property
    def quadratic_nodes(self) -> int:
        """How many of the first nodes of degree 2 are those of the plain quadratic element."""
        return 3**self.dimension if self.is_box else self.corners * (self.corners + 1) // 2

    @property
    def facet(self) -> Element:
        return element_of((BOXES if self.is_box else SIMPLICES)[self.dimension - 1], self.degree)

    def on_axis(self, power: int) -> Element:
        return element_of(self.cell, self.degree, power)

    @functools.cached_property
    def basis(self) -> Basis:
        """The element of DOLFINx, whose nodes are never moved."""
        if self.is_box:
            variant = basix.LagrangeVariant.gll_warped
            return basix.ufl.element("Lagrange", self.cell, self.degree, lagrange_variant=variant)
        return _with_bubbles(basix.CellType[self.cell])

    @functools.cached_property
    def steps(self) -> Indices:
        """For each node of a box, how many nodes come before it along each axis."""
        line = lobatto(self.degree)[0]
        return np.abs(self.basis.basix_element.points[..., None] - line).argmin(axis=2)

    @functools.cached_property
    def _rule(self) -> tuple[Array, Array]:
        if not self.is_box:
            points, weights = basix.make_quadrature(basix.CellType[self.cell], self.dimension + 1)
            return self.basis.basix_element.points, weights @ self._plain_table(points)[0]
        lines = [lobatto(self.degree, self.power * (a == 0)) for a in range(self.dimension)]
        along = np.array(
            [np.array(line)[:, i] for line, i in zip(lines, self.steps.T, strict=True)]
        )
        return np.ascontiguousarray(along[:, 0].T), along[:, 1].prod(axis=0)

    @property
    def points(self) -> Array:
        return self._rule[0]

    @property
    def weights(self) -> Array:
        """Those of the rule at the nodes. They have x to the `power` as a factor."""
        return self._rule[1]

    def _plain_table(self, points: Array) -> Array:
        table = self.basis.basix_element.tabulate(1, np.ascontiguousarray(points, float))[..., 0]
        return np.asarray(table)

    @functools.cached_property
    def coefficients(self) -> Array:
        """The matrix from the values at the nodes to the coefficients of the `basis`."""
        return _cleaned(np.linalg.inv(self._plain_table(self.points)[0]))

    def table(self, points: Array) -> Array:
        """The value and then each slope of the nodes' functions, indexed by point and node."""
        table = self._plain_table(points)
        return table @ self.coefficients if self.power else table

    @functools.cached_property
    def slopes(self) -> Array:
        """For each axis, the matrix that differentiates the values at the nodes."""
        return _cleaned(self.table(self.points)[1:])

    def lower(self, degree: int) -> Array:
        """The values at its nodes of the functions of Lagrange's element of degree 1 or 2."""
        plain = basix.ufl.element("Lagrange", self.cell, degree).basix_element
        return _cleaned(plain.tabulate(0, self.points)[0, :, :, 0])

    def nodes_at(self, places: Array) -> Indices:
        """The nearest node to each of some points of the reference cell."""
        gaps = places[..., None, :] - self.basis.basix_element.points
        return np.asarray((gaps**2).sum(axis=-1).argmin(axis=-1))

    @property
    def whole_simplices(self) -> Indices:
        """The simplices that join just its corners."""
        return KUHN[self.dimension] if self.is_box else np.arange(self.corners)[None]

    @functools.cached_property
    def simplices(self) -> Indices:
        """The simplices that join all its nodes. Those of neighbouring cells fit together."""
        dimension = self.dimension
        if not self.is_box:
            chains = self.points[[*itertools.permutations(range(self.corners))]]
            return self.nodes_at(chains.cumsum(axis=1) / np.arange(1, self.corners + 1)[:, None])
        lowest = np.array([*np.ndindex((self.degree,) * dimension)])[:, None, None, ::-1]
        steps = lowest + (KUHN[dimension][..., None] >> np.arange(dimension) & 1)
        return self.nodes_at(lobatto(self.degree)[0][steps]).reshape(-1, dimension + 1)

    def split(self, nodes: Indices) -> Indices:
        """From a row of nodes for each element, a row of corners for each of its `simplices`."""
        return nodes[:, self.simplices].reshape(-1, self.dimension + 1)

    @functools.cached_property
    def facet_corners(self) -> Indices:
        return np.array(basix.topology(basix.CellType[self.cell])[self.dimension - 1])

    def facet_nodes(self, corners: Indices) -> Indices:
        """The nodes of a facet in the order of its own element, if its corners are in this one."""
        if self.dimension == 1:
            return corners
        return self.nodes_at(self.facet.lower(1) @ self.points[corners])

    def facets_of(self, simplices: Indices) -> Indices:
        """For the side opposite each corner of some simplices, the facet that it is in, or −1."""
        found = np.full(simplices.shape, -1)
        for number, corners in enumerate(self.facet_corners):
            is_off = ~np.isin(simplices, self.facet_nodes(corners))
            found[is_off & (is_off.sum(axis=1, keepdims=True) == 1)] = number
        return found.ravel()

    @functools.cached_property
    def projections(self) -> Array:
        """The linear function that is nearest to each node's function in each of the `simplices`.

        It is indexed by the simplex, its corner and the node.
        """
        count, highest = self.dimension + 1, self.basis.embedded_superdegree
        order = min(highest * (self.dimension if self.is_box else 1), highest + 4) + 1
        points, weights = basix.make_quadrature(basix.CellType[SIMPLICES[self.dimension]], order)
        hats = np.column_stack([1 - points.sum(axis=1), points])
        fit = np.linalg.solve(hats.T * weights @ hats, hats.T * weights)
        found = [fit @ self.table(hats @ corners)[0] for corners in self.points[self.simplices]]
        return np.reshape(found, (len(self.simplices), count, -1))


def _cleaned(table: Array) -> Array:
    return np.where(np.abs(table) > _ROUNDING, table, 0.0)


@functools.cache
def _element(cell: str, degree: int, power: int) -> Element:
    return Element(cell, degree, power)


def element_of(cell: str, degree: int, power: int = 0) -> Element:
    """The one instance of an element, so that its tables are made once."""
    return _element(cell, degree, power)
