"""Formulas evaluated node by node: the quick path for every term with vertex quadrature."""

import itertools

import numpy as np
from mpi4py import MPI

from .._arrays import Array, Indices
from .._errors import InputError
from .._formulas import wells
from .._formulas.expression import Expression
from .._formulas.program import Program, at_points
from .._parallel import extent, largest, together


def require_finite(comm: MPI.Comm, values: Array, points: Array, what: str, cure: str) -> None:
    with together(comm):
        if not (finite := np.isfinite(values)).all():
            where = ", ".join(f"{x:.4g}" for x in points[:, np.argmin(finite)])
            raise InputError(f"{what} is not finite at ({where}). {cure}")


class Density:
    """∫ f(u, x) as a weighted sum over some nodes, with its first and second derivatives."""

    def __init__(
        self, comm: MPI.Comm, formula: Expression, weights: Array, points: Array, on_wall: bool
    ) -> None:
        self.comm, self.formula, self.on_wall = comm, formula, on_wall
        self.nodes: Indices | slice = np.flatnonzero(weights) if on_wall else slice(None)
        self.weights, self.points = weights[self.nodes], points[:, self.nodes]
        self.varies_in_space = bool(formula.variables - {"u"})
        slope, fixed = formula.derivative("u"), at_points(self.points)
        self.value_and_slope = Program([formula, slope], "u", fixed)
        self.slope = Program([slope], "u", fixed)
        self.curvature = Program([slope.derivative("u")], "u", fixed)

    def greatest_curvature(self, low: float, high: float, sign: int) -> float:
        """The maximum of ±f″ for u from `low` to `high`, anywhere, and at least 0."""
        samples = np.linspace(low, high, 65 if self.varies_in_space else 1025)
        found = 0.0
        for u in samples if self.varies_in_space else [samples]:
            values = sign * np.atleast_1d(self.curvature(u)[0])
            found = max(found, values[np.isfinite(values)].max(initial=0))
        return float(largest(self.comm, found)[0])

    def well_range(self, start: float) -> tuple[float, float]:
        """The least and the greatest u at which f has a minimum near `start`, anywhere."""
        if not self.varies_in_space:
            return extent(self.comm, wells.wells(self.formula, start))
        grid, found = start + np.linspace(-4, 4, 161), []
        before = self.slope(grid[0])[0]
        for low, high in itertools.pairwise(grid):
            after = self.slope(high)[0]
            if np.any((before < 0) & (after >= 0)):
                found += [low, high]
            before = after
        return extent(self.comm, np.array(found))

    def defined_range(self, start: float) -> tuple[float, float]:
        if self.varies_in_space:
            return -np.inf, np.inf
        return wells.defined_range(self.formula, start)
