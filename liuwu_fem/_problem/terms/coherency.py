"""Vertex quadrature for the share of an elastic energy that is local in the fields.

A solid takes the fields' mean in each cell. The force on a node is then a mean over its cells,
which is only of first order where those are lopsided, as at a wall. But a layer in a solid has an
energy U that its own composition sets, as Cahn (1961) showed. So U is taken off at the cells, and
put back at the nodes.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..._base.arrays import Array
from ..._model import kinds
from ..._model.matrices import are_equal
from ..._symbolic.expression import Expression
from ..._symbolic.timeline import TimedProgram
from ..space import MixedSpace
from .strain import SolidPiece, dot


def layer_energy(term: kinds.ElasticEnergy, dimension: int) -> Expression | None:
    """U, for a layer that can strain only across itself. It is None unless the fields alone set it.

    In an anisotropic solid, it depends on the layer's direction too.
    """
    C, misfit = [[e.bound for e in row] for row in term.stiffness], [e.bound for e in term.misfit]
    if any(entry.variables & {*"xyz"} for row in (*C, misfit) for entry in row):
        return None
    pairs = [(C[0][0], C[i][i]) for i in range(3)] + [(C[0][0], C[0][1] + 2 * C[5][5])]
    pairs += [(C[0][1], C[0][2]), (C[0][1], C[1][2]), (C[5][5], C[3][3]), (C[5][5], C[4][4])]
    pairs += [(misfit[0], own) for own in misfit[1:dimension]]
    is_sheared = any(own.value != 0 for own in misfit[3:])
    if dimension > 1 and (is_sheared or not all(are_equal(*pair) for pair in pairs)):
        return None
    stress = [dot(row, term.misfit) for row in term.stiffness]
    return (dot(stress, term.misfit) - stress[0] * stress[0] / term.stiffness[0][0]) / 2


class Coherency:
    """The integral of U over a piece by its nodes, less that by its cells."""

    def __init__(self, unknowns: MixedSpace, piece: SolidPiece, density: Expression) -> None:
        self._symbolic, self._names = unknowns.in_blocks(density), piece.names
        self._mean, self._nodal = piece.stencil.mean, [*map(unknowns.functional, piece.names)]
        (self._nodes,) = np.nonzero(at_nodes := piece.weights @ self._mean)
        self._weights = np.concatenate([at_nodes[self._nodes], -piece.weights])
        forces = [self._symbolic.bound.derivative(name) for name in piece.names]
        self._density, self._forces = self._sampler([self._symbolic.bound]), self._sampler(forces)
        self._bends = self._sampler([own.derivative(n) for own in forces for n in piece.names])

    def _values(self, u: Array) -> Array:
        """A row for each field, with its values at the nodes and then in the cells."""
        nodal = (functional @ u for functional in self._nodal)
        return np.array([np.concatenate([own[self._nodes], self._mean @ own]) for own in nodal])

    def _sampler(self, formulas: Sequence[Expression]) -> Callable[[Array, float], Array]:
        program = functools.cache(lambda: TimedProgram(formulas, self._names, {}))
        return lambda u, t: np.array([self._weights * f for f in program()(t, *self._values(u))])

    def _add(self, rows: Array, gradient: Array) -> None:
        for functional, row in zip(self._nodal, rows, strict=True):
            nodal = row[len(self._nodes) :] @ self._mean
            nodal[self._nodes] += row[: len(self._nodes)]
            gradient += nodal @ functional

    def energy(self, u: Array, t: float) -> tuple[float, float]:
        """This rank's share, and the size of the terms that cancel in it."""
        terms = self._density(u, t)
        return float(terms.sum()), float(np.abs(terms).sum())

    def add_gradient(self, u: Array, t: float, gradient: Array) -> None:
        self._add(self._forces(u, t), gradient)

    def add_time_derivative(self, u: Array, t: float, force: Array) -> None:
        slope = self._symbolic.derivative("t").bound
        self._add(self._sampler([*map(slope.derivative, self._names)])(u, t), force)

    def linearised(self, u: Array, t: float) -> Callable[[Array, Array], None]:
        """A function that takes a change of u, and adds the change of the gradient to a vector."""
        bends = self._bends(u, t).reshape(len(self._names), len(self._names), len(self._weights))
        return lambda v, sums: self._add(np.einsum("ijp,jp->ip", bends, self._values(v)), sums)
