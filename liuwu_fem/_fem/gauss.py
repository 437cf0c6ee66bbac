"""Adaptive Gauss quadrature on simplices, which are mapped from cubes as in Duffy's method.

Boxes in a cube are halved along one axis at a time. The first axis of each cube lies across the
integrand's steepest direction, so a flat layer costs as little as it would in one dimension.
Interval arithmetic shows where a feature may be hidden between the points.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Indices
from .._symbolic.integrand import Integrand
from .cuts import Pieces, cut, positions

_TOLERANCE = 2e-3  # for each box, of its cell's amount. The estimate is of order 3, the rule of 6
_FLAT = 1e-6  # of a cell's integral: the least amount that counts as a feature
_OVERRATED = 2.0  # interval arithmetic may overrate a smooth function's range by this multiple
_THINNEST = 2.0**-42  # of a box, along an axis
_LEVEL = 1e-9  # of a piece's height: vertices that are nearer than this are level


class Samples(NamedTuple):
    """A quadrature rule on some cells. There is a row of points for each of its boxes."""

    cells: Indices
    barycentric: Array
    weights: Array  # as shares of the cell's size
    values: Array  # the last axis is that of the formulas
    errors: Array  # likewise, of the boxes that miss the tolerance


@functools.cache
def _rule(dimension: int) -> tuple[Array, Array, Array]:
    """A cube's Gauss points followed by its corners, the weights, and the map between the two."""
    points, weights = np.polynomial.legendre.leggauss(3)
    to_ends = np.vander([-1.0, 1.0], 3) @ np.linalg.inv(np.vander(points))
    grids = ([*itertools.product(axis, repeat=dimension)] for axis in ((points + 1) / 2, (0, 1)))
    products: Array = np.ones(1)
    extension: Array = np.ones((1, 1))
    for _ in range(dimension):
        products = np.asarray(np.kron(products, weights / 2), float)
        extension = np.asarray(np.kron(extension, to_ends), float)
    return np.vstack([*grids]), products, extension


def _mapped(cube: Array, is_paired: Array) -> tuple[Array, Array]:
    """The barycentric coordinates of points of a cube, and the Jacobian over the simplex's size.

    The first axis leads from the first vertex to the others, or else from a pair to a pair.
    """
    s, a, b = (cube[..., min(i, cube.shape[-1] - 1)] for i in range(3))
    if cube.shape[-1] == 1:
        return np.stack([1 - s, s], axis=-1), np.ones(s.shape)
    if cube.shape[-1] == 2:
        return np.stack([1 - s, s * (1 - a), s * a], axis=-1), 2 * s
    last = np.where(is_paired, s, s * a)
    first = (1 - s) * np.where(is_paired, 1 - a, 1)
    second = np.where(is_paired, (1 - s) * a, s * (1 - a))
    jacobian = 6 * s * np.where(is_paired, 1 - s, last)
    return np.stack([first, second, last * (1 - b), last * b], axis=-1), jacobian


class _Boxes(NamedTuple):
    pieces: Indices
    origins: Array
    sides: Array


class Gauss:
    """Integrates over pieces of some cells, in none of which the integrand jumps."""

    def __init__(self, integrand: Integrand, corners: Array, t: float, pieces: Pieces) -> None:
        self._integrand, self._corners, self._t = integrand, corners, t
        self._dimension = corners.shape[1] - 1
        self._pieces, self._is_paired = pieces, np.zeros(len(pieces.cells))
        at = integrand.coordinates(corners)
        own = integrand.plain.values(integrand.lookup(at, t), at.shape[1:])
        least = np.take_along_axis(own, np.abs(own).argmin(axis=2, keepdims=True), 2)
        self._backgrounds = np.nan_to_num(least[..., 0].T, posinf=0, neginf=0)

    def _coordinates(self, pieces: Pieces, barycentric: Array) -> Array:
        return self._integrand.coordinates(positions(self._corners[pieces.cells], barycentric))

    def _steepness(self, pieces: Pieces, at: Array) -> Array:
        """A bound on the slope by each coordinate, within the hull of some points of each piece."""
        integrand, count = self._integrand, len(pieces.cells)
        if len(at) == 1:
            return np.ones((1, count))
        ranges = integrand.ranges(at.min(axis=2), at.max(axis=2), self._t, pieces.states)
        slopes = np.abs(integrand.frozen_slopes.bounds(ranges, count)).max(axis=0).clip(max=1e150)
        slopes = slopes.reshape(len(integrand.frozen.expressions), len(at), count)
        rises = (slopes * np.ptp(at, axis=2)).sum(axis=1, keepdims=True)
        return np.asarray((slopes / np.maximum(rises, 1e-150)).sum(axis=0))

    def _align(self) -> None:
        """Cut the pieces until their vertices lie on two levels of their steepest coordinate."""
        pieces, at = self._pieces, self._coordinates(self._pieces, self._pieces.vertices)
        steepest = (self._steepness(pieces, at) * np.ptp(at, axis=2)).argmax(axis=0)
        pieces = pieces._replace(states=np.column_stack([pieces.states, steepest]))

        def heights(own: Pieces) -> Array:
            found = self._coordinates(own, own.vertices)
            found = found[own.states[:, -1].astype(int), np.arange(len(own.cells))]
            found -= found.min(axis=1, keepdims=True)
            return np.asarray(found / np.maximum(found.max(axis=1, keepdims=True), 1e-300))

        for _ in range(self._dimension - 1):
            levels = heights(pieces)
            inner = np.where((levels > _LEVEL) & (levels < 1 - _LEVEL), levels, 2).min(axis=1)
            levels -= inner[:, None]
            pieces = cut(pieces, levels * (np.abs(levels) > _LEVEL))[0]
        is_high = heights(pieces) > 0.5
        is_late = is_high != (is_high.sum(axis=1, keepdims=True) == 1)
        order = is_late.argsort(axis=1, kind="stable")[..., None]
        self._pieces = pieces._replace(vertices=np.take_along_axis(pieces.vertices, order, 1))
        self._is_paired = 1.0 * (is_late.sum(axis=1) == 2)

    def _values(self, pieces: Pieces, at: Array) -> Array:
        """Between a curved surface and its chords, the other side's formula may have to serve."""
        integrand = self._integrand
        lookup = integrand.lookup(at, self._t, pieces.states)
        values = integrand.frozen.values(lookup, at.shape[1:])
        if not (is_finite := np.isfinite(values)).all():
            values = np.where(is_finite, values, integrand.plain.values(lookup, at.shape[1:]))
        return np.where(np.isfinite(values), values, np.nan)

    def _sampled(self, boxes: _Boxes) -> tuple[Samples, Array]:
        """The rule on each box, and the coordinates at its corners."""
        pieces, integrand = self._pieces.taken(boxes.pieces), self._integrand
        points, weights, to_corners = _rule(self._dimension)
        cube, n = boxes.origins[:, None] + boxes.sides[:, None] * points, len(weights)
        local, jacobian = _mapped(cube, self._is_paired[boxes.pieces, None])
        at = self._coordinates(pieces, barycentric := local @ pieces.vertices)
        values, ends = self._values(pieces, at), at[..., n:]
        weights = jacobian[:, :n] * weights * (pieces.shares * boxes.sides.prod(axis=1))[:, None]
        ranges = integrand.ranges(at.min(axis=2), at.max(axis=2), self._t, pieces.states)
        low, high = integrand.frozen.bounds(ranges, len(cube))
        least, most = np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)
        hidden = np.fmax(high - most, least - low) - _OVERRATED * (most - least)
        misses = np.fmax.reduce(np.abs(values[..., :n] @ to_corners.T - values[..., n:]), axis=2)
        errors = np.fmax(np.fmax(hidden, misses), 0).clip(max=1e300) * weights.sum(axis=1)
        errors *= boxes.sides.min(axis=1) > _THINNEST
        inner = np.moveaxis(values[..., :n], 0, -1)
        return Samples(pieces.cells, barycentric[:, :n], weights, inner, errors.T), ends

    def _halved(self, boxes: _Boxes, ends: Array) -> _Boxes:
        """Halve each box along the axis on which the integrand may change most."""
        steepness = self._steepness(self._pieces.taken(boxes.pieces), ends)
        grid = ends.reshape(*ends.shape[:2], *[2] * self._dimension)
        edges = (np.abs(np.diff(grid, axis=2 + i)) for i in range(self._dimension))
        longest = (edge.reshape(*steepness.shape, -1).max(axis=2) for edge in edges)
        rises = [(steepness * length).sum(axis=0) for length in longest]
        step = np.eye(self._dimension)[np.argmax(rises, axis=0)] * boxes.sides / 2
        origins = np.vstack([boxes.origins, boxes.origins + step])
        return _Boxes(np.tile(boxes.pieces, 2), origins, np.vstack([boxes.sides - step] * 2))

    def centroids(self) -> Samples:
        """The rule for an integrand that is constant in each piece."""
        pieces = self._pieces
        middles = pieces.vertices.mean(axis=1, keepdims=True)
        values = np.moveaxis(self._values(pieces, self._coordinates(pieces, middles)), 0, -1)
        return Samples(pieces.cells, middles, pieces.shares[:, None], values, 0 * values[:, 0])

    def _amounts(self, samples: Samples) -> Array:
        """For each box and formula, how much it holds that is not its cell's background."""
        backgrounds = self._backgrounds[samples.cells, None]
        sizes = np.nan_to_num(np.abs(samples.values - backgrounds) + _FLAT * np.abs(backgrounds))
        return np.asarray(np.einsum("ij,ijk->ik", samples.weights, sizes))

    def samples(self, most: int) -> Samples:
        """Refine until each cell meets the tolerance, or has `most` boxes."""
        if self._dimension > 1:
            self._align()
        shape, count = (len(self._pieces.cells), self._dimension), len(self._corners)
        new = _Boxes(np.arange(shape[0]), np.zeros(shape), np.ones(shape))
        rounds, boxes, ends, brief = [], [], [], []
        is_kept = np.ones(0, dtype=bool)
        while len(new.pieces):
            found, at = self._sampled(new)
            rounds.append(found)
            boxes.append(new)
            ends.append(at)
            brief.append((found.cells, found.errors, self._amounts(found)))
            is_kept = np.append(is_kept, np.ones(len(found.cells), dtype=bool))
            cells, errors, amounts = map(np.concatenate, zip(*brief, strict=True))
            totals = np.array([np.bincount(cells, own * is_kept, count) for own in amounts.T])
            misses = errors > _TOLERANCE * totals.T[cells] + 1e-300
            is_due = misses.any(axis=1) & is_kept
            is_due &= np.bincount(cells, is_kept, count)[cells] < most
            if not is_due.any():
                break
            is_kept &= ~is_due
            due = _Boxes(*(np.concatenate(arrays)[is_due] for arrays in zip(*boxes, strict=True)))
            new = self._halved(due, np.concatenate(ends, axis=1)[:, is_due])
        found = Samples(*(np.concatenate(arrays)[is_kept] for arrays in zip(*rounds, strict=True)))
        return found._replace(errors=found.errors * misses[is_kept])
