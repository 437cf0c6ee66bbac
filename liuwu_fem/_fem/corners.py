"""The corners of a domain's cells, which carry a pressure, beside the nodes of its fields."""

import functools
import itertools

import numpy as np
from petsc4py import PETSc

from .._base.arrays import Array, Indices
from .discretisation import Discretisation
from .layout import BULK
from .operators import Operator, global_range


def corner_pairs(dimension: int) -> list[tuple[int, int]]:
    """For each P2 node of a simplex, in Basix's order, the two corners between which it lies."""
    own = range(dimension + 1)
    return [*zip(own, own, strict=True), *reversed([*itertools.combinations(own, 2)])]


def _first_places(dofs: Indices, wanted: Indices) -> tuple[Indices, Indices]:
    """For each of some degrees of freedom, a cell that has it and its place in that."""
    places = np.zeros(dofs.max(initial=0) + 1, dtype=int)
    places[dofs.ravel()] = np.arange(dofs.size)
    return np.divmod(places[wanted], dofs.shape[1])


class Corners:
    """For degree 1, these are the fields' own nodes.

    Attributes:
        grid: the discretisation of degree 1 whose nodes they are.
        raising: the matrix that interpolates values from there, unless the degree is 1.
    """

    def __init__(self, fields: Discretisation) -> None:
        self._fields, self._cells = fields, fields.nodes.sides[BULK].cells
        self.grid = Discretisation(fields.domain._coarse) if self._cells else fields
        self.raising: Operator | None = None
        if cells := self._cells:
            own, dofs = self.grid.nodes, self.by_cell(self.grid.spaces[BULK].dofmap.list)
            self.raising = self.interpolation(1, own.numbers[dofs], own.size)
            sources = fields.nodes.numbers[cells.dofs[_first_places(dofs, own.own)]]
            self._picking = Operator.selection(fields.comm, sources, fields.nodes.size)

    def by_cell(self, dofs: Indices) -> Indices:
        """From the P1 or P2 nodes of each simplex of the `grid`, those of each whole cell."""
        assert self._cells is not None
        element = self._cells.element
        pairs = corner_pairs(element.dimension)[: dofs.shape[1]]
        nodes = element.nodes_at(element.points[element.whole_simplices][:, pairs].mean(axis=2))
        return dofs.reshape(-1, nodes.size)[:, np.unique(nodes, return_index=True)[1]]

    def interpolation(self, degree: int, numbers: Indices, size: int) -> Operator:
        """The matrix to the fields' nodes, from Lagrange's element that has these `numbers`."""
        assert self._cells is not None
        nodes = self._fields.nodes
        cells, places = _first_places(self._cells.dofs, nodes.own)
        values = np.zeros((nodes.size, numbers.shape[1]))
        for element, own in self._cells.kinds:
            is_own = np.isin(cells, np.arange(len(numbers))[own])
            values[is_own] = element.lower(degree)[places[is_own]]
        rows = global_range(nodes.comm, nodes.size).repeat(numbers.shape[1])
        columns = np.where(values != 0, numbers[cells], -1).ravel()
        return Operator.from_entries(nodes.comm, (nodes.size, size), rows, columns, values.ravel())

    def raised(self, values: Array) -> Array:
        """The values at the fields' nodes, of the function that is linear between the corners."""
        return values if self.raising is None else self.raising @ values

    def of(self, nodal: Array) -> Array:
        """From values at the fields' nodes, those at the corners."""
        return nodal if self.raising is None else self._picking @ nodal

    def lumped(self, amounts: Array) -> Array:
        """Amounts at the fields' nodes, moved to the corners by the transpose of `raised`."""
        return amounts if self.raising is None else (amounts @ self.raising) @ self._picking

    @functools.cached_property
    def lumping(self) -> PETSc.Mat:
        """The matrix of `lumped`."""
        assert self.raising is not None
        return self.raising.matrix.matMult(self._picking.matrix).transpose()
