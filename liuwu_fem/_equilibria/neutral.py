"""The modes that only shift or turn a state. Their rates would be 0, but for the mesh."""

import functools
import itertools

import numpy as np

from .._base.arrays import Array, Mask
from .._base.parallel import extent, inner_products, largest, summed, total
from .._fem.layout import BULK, WALL
from .._fem.stencils import cell_stencil
from .._symbolic.calculus import GRADIENT, derivative_name
from .linearisation import Linearisation

_UNFELT = 1e-4  # the square of how much of a mode may press against the boundary
_FELT = 1e-5  # the square of the least share of the state's gradient that a motion must show
_ROUNDING = 1e-5  # of a field's size: the least that it must change, over the whole domain
_ALIKE, _PARTLY = 0.9, 0.1  # the share of a mode's square that a motion explains


class RigidMotions:
    """The shifts and the turns of a state.

    A motion counts only if nothing resists it where the mode lives: no boundary across it, no
    border between two laws, and no formula of the position.
    """

    def __init__(self, linear: Linearisation) -> None:
        self._linear, self._grid = linear, linear.unknowns.grid
        grid, points = self._grid, self._grid.nodes.points
        bounds = np.array([extent(grid.comm, row) for row in points])
        places = (points - bounds.mean(axis=1)[:, None]) / np.ptp(bounds, axis=1).max()
        formulas = [own.expression for own in linear.problem.formulas]
        axes = range(bool(grid.weight.power), grid.domain.dimension)
        free = [a for a in axes if not any(own.uses("xyz"[a]) for own in formulas)]
        motions = [np.outer(np.eye(3)[a], np.ones(grid.nodes.size)) for a in free]
        for a, b in itertools.combinations(free, 2):
            motions.append(np.outer(np.eye(3)[a], places[b]) - np.outer(np.eye(3)[b], places[a]))
        self._motions = np.reshape(motions, (len(motions), 3, grid.nodes.size))
        lowered = linear.unknowns.lowered
        self._roots = [root for root in linear.unknowns.roots if lowered[root].on != "global"]

    @functools.cached_property
    def _gradients(self) -> Array:
        """The state's derivative along each axis, as a scaled vector like u."""
        linear, unknowns = self._linear, self._linear.unknowns
        found = np.zeros((self._grid.domain.dimension, len(linear.scales)))
        for root, axis in itertools.product(self._roots, range(len(found))):
            name, nodes = derivative_name(GRADIENT[axis], root), unknowns.site(root).nodes
            if self._grid.dimension(unknowns.side(root)):
                slope = unknowns.functional(name) @ linear.x[unknowns.span_of(name)]
                found[axis, unknowns.fields[root]] = slope[nodes]
        return np.asarray(found * linear.scales)

    @functools.cached_property
    def _changes(self) -> Array:
        """For each motion, what it does to the state, likewise."""
        unknowns, gradients = self._linear.unknowns, self._gradients
        found = np.zeros((len(self._motions), gradients.shape[1]))
        for root in self._roots:
            at, speeds = unknowns.fields[root], self._motions[:, : len(gradients)]
            found[:, at] = (speeds[:, :, unknowns.site(root).nodes] * gradients[:, at]).sum(axis=1)
        return found

    @functools.cached_property
    def _pressures(self) -> Array:
        """For each motion, a few rows with how much of it is resisted at each node."""
        grid, unknowns, found = self._grid, self._linear.unknowns, []
        sides = (unknowns.side(root) for root in self._roots)
        for side in sorted({BULK, *(side for side in sides if grid.kind(side) == BULK)}):
            stencil = cell_stencil(grid, grid.cells(side), is_weighted=False)
            normals = np.array([stencil.weights @ own for own in stencil.slopes])
            sizes = sum(stencil.weights @ own.absolute() for own in stencil.slopes)
            lengths = np.linalg.norm(normals, axis=0)
            normals /= np.where(lengths > 1e-8 * sizes, lengths, np.inf)
            found.append((self._motions[:, : len(normals)] * normals).sum(axis=1))
        wholes, is_border = np.zeros((2, grid.nodes.size)), np.zeros(grid.nodes.size, dtype=bool)
        for row, side in zip(wholes, (BULK, WALL), strict=True):
            row[grid.sides[side].nodes] = grid.sides[side].weights
        for site in (own.site for own in self._linear.problem.formulas):
            is_whole = np.isclose(site.weights, wholes[:, site.nodes], rtol=1e-6, atol=0).any(
                axis=0
            )
            is_border[site.nodes] |= ~is_whole
        return np.stack([*found, *np.swapaxes(self._motions * is_border, 0, 1)], axis=1)

    def _nearest(self, mode: Array) -> tuple[float, Array] | None:
        """The share of a mode's square that a motion explains, and that motion, scaled."""
        linear, unknowns, comm = self._linear, self._linear.unknowns, self._grid.comm
        if not (count := len(self._motions)):
            return None
        shares, squares = mode / unknowns.by_unknown(linear.units), np.zeros(self._grid.nodes.size)
        for root in self._roots:
            squares[unknowns.site(root).nodes] += shares[unknowns.fields[root]] ** 2
        if not (peak := largest(comm, squares.max(initial=0))[0]):
            return None

        def mean_square(rows: Array, weights: Array) -> np.ndarray:
            own = np.einsum("ikn,jkn,n->ij", rows, rows, weights)
            return summed(comm, own).reshape(count, count) / (total(comm, weights.sum()) or 1.0)

        at_edge = squares * self._pressures.any(axis=(0, 1))
        resisted = mean_square(self._pressures, at_edge) * largest(comm, at_edge.max(initial=0))[0]
        values, vectors = np.linalg.eigh(mean_square(self._motions, squares))
        basis = vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])
        values, vectors = np.linalg.eigh(basis.T @ resisted @ basis / peak)
        if not (values < _UNFELT).any():
            return None
        changes = (basis @ vectors[:, values < _UNFELT]).T @ self._changes
        scaled = mode * linear.scales
        gram = inner_products(comm, changes, changes)
        overlaps = summed(comm, changes @ scaled)
        shares = np.linalg.pinv(gram, 1e-10, hermitian=True) @ overlaps
        explained, size = overlaps @ shares, np.ptp(extent(comm, self._grid.nodes.points.ravel()))
        # A motion may leave a state as it is, but for the mesh's error or rounding.
        least = max(_FELT * total(comm, (self._gradients**2).sum()), (_ROUNDING / size) ** 2)
        if explained <= least * shares @ shares:
            return None
        return float(explained / total(comm, scaled @ scaled)), shares @ changes / explained**0.5

    def among(self, modes: Array, may_be: Mask) -> tuple[Mask, Array]:
        """Which of some modes are motions, and those motions. All are vectors like u.

        A motion may be shared between modes whose rates are nearly equal. The most alike counts.
        """
        comm, is_motion = self._grid.comm, np.zeros(len(modes), dtype=bool)
        nearest = {i: self._nearest(modes[i]) for i in np.flatnonzero(may_be).tolist()}
        alike = {i: own for i, own in nearest.items() if own and own[0] > _PARTLY}
        count, found = int(sum(share for share, _ in alike.values()) + 1 - _ALIKE), modes[:0]
        for i in sorted(alike, key=lambda i: -alike[i][0]):
            new = alike[i][1] - summed(comm, found @ alike[i][1]) @ found
            if len(found) < count and (square := total(comm, new @ new)) > 1 - _ALIKE:
                is_motion[i], found = True, np.vstack([found, new / square**0.5])
        return is_motion, found / self._linear.scales
