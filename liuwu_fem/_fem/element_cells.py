"""Some elements of a degree above 1: the weights and the gradients at their nodes."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Indices, Mask
from .._mesh.element import Element
from .._mesh.symmetry import Weight

_NEWTON_STEPS = 3  # that find a point in a curved cell


@dataclass(frozen=True, eq=False)
class ElementCells:
    """Cells or facets. An array that is "broken" has a row for each, and a value at each node.

    Attributes:
        points: the places of some nodes, with three coordinates.
        rows, dofs: for each cell, where its nodes are among those points and in a local array.
        is_curved: whether any cell may be.
    """

    element: Element
    points: Array
    rows: Indices
    dofs: Indices
    weight: Weight
    is_curved: bool

    @functools.cached_property
    def on_axis(self) -> Mask:
        """Whether each cell reaches from the axis of a symmetry, and so has its nodes moved."""
        first, second = self.points[self.rows[:, :2], 0].T
        return np.asarray((first <= 1e-9 * second) & (second > 0) & bool(self.weight.power))

    @property
    def kinds(self) -> list[tuple[Element, Mask | slice]]:
        """Each reference element that is in use, and its cells."""
        if not self.on_axis.any():
            return [(self.element, slice(None))]
        return [
            (self.element, ~self.on_axis),
            (self.element.on_axis(self.weight.power), self.on_axis),
        ]

    @property
    def _sides(self) -> Array:
        """The edges of each cell along the reference axes, from its first corner."""
        element = self.element
        ends = 2 ** np.arange(element.dimension) if element.is_box else slice(1, element.corners)
        return self.points[self.rows[:, ends]] - self.points[self.rows[:, :1]]

    @functools.cached_property
    def _geometry(self) -> tuple[Array, Array]:
        """At each node, or once for a straight cell: the Jacobian's size and its inverse."""
        tangents = self._sides[:, None]
        if self.is_curved:
            places = self.points[self.rows] - self.points[self.rows[:, :1]]
            tangents = np.einsum("rqn,cni->cqri", self.element.slopes, places, optimize=True)
        unit = np.abs(tangents).max(initial=0) or 1.0
        metric = (tangents := tangents / unit) @ tangents.mT
        inverses = np.linalg.solve(metric, tangents) / unit
        greatest = np.abs(inverses).max(axis=(2, 3), keepdims=True, initial=0)
        sizes = np.sqrt(np.linalg.det(metric)) * unit**self.element.dimension
        return sizes, inverses * (np.abs(inverses) > 1e-12 * greatest)

    @property
    def inverses(self) -> Array:
        """The gradients of the reference coordinates, by cell, node, coordinate and axis."""
        return self._geometry[1]

    @property
    def sizes(self) -> Array:
        """The spacing of the grid whose cells would be as large."""
        return np.asarray(self._geometry[0].mean(axis=1) ** (1 / self.element.dimension))

    @property
    def plain_weights(self) -> Array:
        """The length, area or volume for which each node stands in each cell."""
        return self._geometry[0] * self.element.weights

    @functools.cached_property
    def weights(self) -> Array:
        """The same, with the weight of a symmetry."""
        weights, (factor, power) = self.plain_weights, self.weight
        if power:
            x, own = self.points[self.rows, 0], self.on_axis
            weights = factor * x**power * weights
            moved = self.element.on_axis(power).weights
            weights[own] = factor * x[own, 1:2] ** power * self._geometry[0][own] * moved
        return weights

    def gradient(self, broken: Array) -> Array:
        """The gradient of some values within each cell, with the axis as its first index."""
        slopes = np.empty((self.element.dimension, *broken.shape))
        for element, cells in self.kinds:
            slopes[:, cells] = (broken[cells] - broken[cells, :1]) @ element.slopes.mT
        inverses = np.broadcast_to(self.inverses, (*broken.shape, *self.inverses.shape[2:]))
        return np.asarray(np.einsum("rcq,cqra->acq", slopes, inverses))

    def gradient_rows(self, axis: int) -> tuple[Indices, Array]:
        """One component of that, as a row of dofs and of factors for each cell and node."""
        used = np.flatnonzero(self.inverses[..., axis].any(axis=(0, 1)))
        pattern = sum(np.abs(own.slopes[used]).sum(axis=0) for own, _ in self.kinds)
        pattern = (pattern + np.eye(self.rows.shape[1])) > 0
        columns = np.argsort(~pattern, axis=1, kind="stable")[:, : pattern.sum(axis=1).max()]
        values = np.zeros((len(self.rows), *columns.shape))
        for element, cells in self.kinds:
            for r in used:
                slopes = np.take_along_axis(element.slopes[r], columns, axis=1)
                values[cells] += self.inverses[cells, :, r, axis, None] * slopes
        return self.dofs[:, columns].reshape(-1, columns.shape[1]), values.reshape(
            -1, columns.shape[1]
        )

    def coefficients(self, broken: Array) -> Array:
        """Those of DOLFINx's element, for some values at the nodes."""
        result = broken.copy()
        for element, cells in self.kinds[1:]:
            result[cells] = broken[cells] @ element.coefficients.T
        return result

    def to_coefficients(self, size: int) -> sparse.csr_array:
        """The same for a local array of this size, as a matrix."""
        dofs, table = self.dofs[self.on_axis], self.element.on_axis(self.weight.power).coefficients
        moved, first = np.unique(dofs, return_index=True)
        cells, nodes = np.divmod(first, dofs.shape[1])
        where = moved.repeat(dofs.shape[1]), dofs[cells].ravel()
        changes = sparse.csr_array(
            ((table - np.eye(len(table)))[nodes].ravel(), where), (size, size)
        )
        return (sparse.eye_array(size) + changes).tocsr()

    def basis_at(self, cells: Indices, points: Array) -> Array:
        """The value of each node's function at some points, each in or near its own cell."""
        origins, element = self.points[self.rows[cells, 0]], self.element
        local = np.einsum("pi,pir->pr", points - origins, np.linalg.pinv(self._sides)[cells])
        for _ in range(_NEWTON_STEPS * self.is_curved):
            places = self.points[self.rows[cells]] - origins[:, None]
            found, *tangents = np.einsum("kpn,pni->kpi", element.table(local), places)
            jacobians = np.stack(tangents, axis=1)
            gaps = jacobians @ (points - origins - found)[..., None]
            local = local + np.linalg.solve(jacobians @ jacobians.mT, gaps)[..., 0].clip(-0.5, 0.5)
        values = element.table(local)[0]
        if (moved := self.on_axis[cells]).any():
            values[moved] = values[moved] @ element.on_axis(self.weight.power).coefficients
        return np.where(np.abs(values) > 1e-12, values, 0.0)
