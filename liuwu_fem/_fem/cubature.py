"""Adaptive cubature, for the cells in which the vertex rule misrepresents a formula."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Indices, Mask
from .._base.errors import InputError, RunError
from .._base.parallel import anywhere, largest, summed
from .._mesh.mesh_data import sizes
from .._symbolic.expression import Expression
from .._symbolic.integrand import Integrand
from .._symbolic.intervals import Interval
from .element_cells import ElementCells
from .gauss import Cutter, Gauss, Samples, is_crossed, positions
from .simplices import Simplices

# How far a formula may stray from its linear interpolant, as a share of its range. Up to the first
# it is smooth. Up to the second it is so too, if it does not jump and the nodes have its amount.
_SMOOTH, _NARROW, _AMOUNT = 0.05, 0.25, 3e-3
_NEGLIGIBLE = 1e-3  # likewise, in one cell of a formula that is not smooth
_LEAST_RANGE = 0.2  # of its size, if it does not jump. A polygon alone bends x² + y² on a circle
_GROUP = 64  # cells, or groups of them, that are examined together
_TOUCH = 1e-9  # of a cell: a jump that is this near it may spoil the value at a corner
_POINTS, _FEWEST, _MOST = 6e6, 8, 60_000  # in all, and the bounds on the pieces of one cell
_MOST_WEIGHTS = 2e8  # of all the points and nodes of elements
_CHUNK = 20_000  # cells
_TIME_SHARES = np.arange(1, 14) * (5**0.5 - 1) / 2 % 1  # of a span. No period divides their gaps
_TIME_SPLITS, _TIME_PARTS = 8, 16  # rounds and parts, which narrow a span to 16⁻⁸ of its length
_MOST_ERROR = 0.2  # of the integral: the most that a rule's estimated error may be


class Rule(NamedTuple):
    """A quadrature rule for those simplices in which the vertex rule will not do.

    With a degree above 1, it is for whole elements, and has their nodes in the place of corners.

    Attributes:
        chosen: the numbers of those simplices.
        hats: for each of them, the integral of each corner's hat function.
        owners: for each point, the position of its simplex among the chosen.
        weights: for each point and corner, the weight times the corner's hat function.
        values: a row for each formula, with its value at each point.
        extremes: for each formula, the places of its least and its greatest value, or NaN.
        strays: how far each formula strays from its linear interpolant.
        gains: what the rule adds to each formula's integral.
    """

    chosen: Indices
    hats: Array
    owners: Indices
    weights: Array
    values: Array
    extremes: Array
    strays: Array
    gains: Array

    def integrals(self, values: Array) -> Array:
        """Integrate values at the points, or at the points and corners, against each hat."""
        terms = self.weights * (values[:, None] if np.ndim(values) == 1 else values)
        return np.column_stack([np.bincount(self.owners, own, len(self.chosen)) for own in terms.T])


class _Chunk(NamedTuple):
    """Part of a rule. `sums` has its gains, its integrals of sizes and its errors."""

    owners: Indices
    weights: Array
    values: Array
    strays: Array
    sums: Array
    peaks: Array
    places: Array

    @classmethod
    def empty(cls, corners: int, count: int) -> "_Chunk":
        rule = np.zeros(0, dtype=int), np.zeros((0, corners)), np.zeros((count, 0))
        extremes = np.full((2, count), -np.inf), np.full((2, count, 3), np.nan)
        return cls(*rule, np.zeros(count), np.zeros((3, count)), *extremes)


def _merged(owners: Indices, weights: Array, values: Array) -> tuple[Indices, Array, Array]:
    """Join the points of a cell that have the same values."""
    order = np.lexsort([*values, owners])
    keys = np.vstack([owners, values])[:, order]
    (starts,) = np.nonzero(np.append(True, np.diff(keys).any(axis=0)))
    return owners[order[starts]], np.add.reduceat(weights[order], starts), values[:, order[starts]]


class Cubature:
    """Some formulas of x, y, z and t on some simplices. All ranks must call each method."""

    def __init__(self, label: str, formulas: Sequence[Expression], simplices: Simplices) -> None:
        self._label, self._simplices, self._comm = label, simplices, simplices.comm
        self._integrand = integrand = Integrand(formulas)
        is_used = np.zeros(len(simplices.points), dtype=bool)
        is_used[simplices.corners] = True
        at = integrand.coordinates(simplices.points)
        self._at_vertices = at[:, is_used]
        # A hierarchy of bounding boxes, coarsest first: lows, highs and the cells' greatest spans.
        by_corner = [at[:, corner] for corner in simplices.corners.T]
        low, high = np.minimum.reduce(by_corner), np.maximum.reduce(by_corner)
        self._boxes = [(low - _TOUCH * (high - low), high + _TOUCH * (high - low), high - low)]
        while (count := self._boxes[0][0].shape[1]) > _GROUP**2:
            starts, (low, high, spans) = np.arange(0, count, _GROUP), self._boxes[0]
            high, spans = (np.maximum.reduceat(a, starts, axis=1) for a in (high, spans))
            self._boxes.insert(0, (np.minimum.reduceat(low, starts, axis=1), high, spans))
        self._ranges = self._sizes = np.zeros(len(formulas))
        self._coarse = np.zeros(0, dtype=int)  # the simplices that hold several values of some data
        if integrand.spacing < np.inf:
            widths = np.ptp(simplices.points[simplices.corners], axis=1).max(axis=1)
            self._coarse = np.flatnonzero(widths > 2 * integrand.spacing)
        self._has_fine_data = anywhere(self._comm, len(self._coarse))

    def _note(self, values: Array) -> None:
        """Take these values into each formula's greatest range and greatest size so far."""
        ends = [np.fmax.reduce(sign * values, axis=1, initial=-np.inf) for sign in (1, -1)]
        high, low = largest(self._comm, np.concatenate(ends)).reshape(2, -1)
        self._ranges = np.fmax(self._ranges, high + low)
        self._sizes = np.fmax(self._sizes, np.maximum(high, low))

    def note(self, t: float) -> bool:
        """Learn the formulas' scales at a time. Return whether they are finite at all vertices."""
        values = self._values(self._at_vertices, t)
        self._note(np.where(is_finite := np.isfinite(values), values, np.nan))
        return not anywhere(self._comm, not is_finite.all())

    @property
    def _scales(self) -> Array:
        return np.maximum(self._ranges, _LEAST_RANGE * self._sizes)

    def _may_stray(
        self, low: Array, high: Array, spans: Array, t: float, share: float
    ) -> tuple[Mask, Mask]:
        """Whether a formula may stray so far in some boxes, and whether it may jump there."""
        integrand, count = self._integrand, low.shape[1]
        ranges, allowed = integrand.ranges(low, high, t), share * self._scales[:, None]
        jumps = np.zeros(count, dtype=bool)
        for switch in integrand.switches:
            jumps |= is_crossed(switch.free.bounds(ranges, count), switch.is_periodic)[0]
        least, most = integrand.plain.bounds(ranges, count)
        if not (strays := most - least > allowed * ~jumps).any():
            return strays[0], strays[0]
        _, bends, pairs = integrand.shape
        areas = np.array([spans[i] * spans[j] * (1 + (i != j)) for i, j in pairs])
        bounds = np.abs(bends.bounds(ranges, count)).max(axis=0).reshape(len(allowed), -1, count)
        is_bent = np.nan_to_num(bounds * areas, posinf=1e300).sum(axis=1) / 8 > allowed
        strays &= is_bent | jumps | is_crossed(integrand.kinks.bounds(ranges, count)).any(axis=0)
        return strays.any(axis=0), jumps

    def _candidates(self, t: float, share: float) -> tuple[Indices, Mask]:
        """The simplices in which a formula may stray by a share of its scale, and may jump."""
        found, jumps = np.arange(self._boxes[0][0].shape[1]), np.zeros(0, dtype=bool)
        for i, boxes in enumerate(self._boxes):
            if i:
                found = (found[:, None] * _GROUP + np.arange(_GROUP)).ravel()
                found = found[found < boxes[0].shape[1]]
            if len(found):
                low, high, spans = (array[:, found] for array in boxes)
                strays, jumps = self._may_stray(low, high, spans, t, share)
                found, jumps = found[strays], jumps[strays]
        if self._has_fine_data:
            jumping, found = found[jumps], np.union1d(found, self._coarse)
            jumps = np.isin(found, jumping)
        return found, jumps

    def _samples(self, corners: Array, t: float, budget: float) -> Samples:
        """A rule for cells that may each have so many points. Fine data is not searched."""
        integrand, size = self._integrand, 3 ** (corners.shape[1] - 1)
        has_data = self._has_fine_data
        is_flat = not {*integrand.frozen.names} & {*integrand.names} or (has_data and size > 3)
        is_flat &= not self._simplices.weight.power
        most = int(np.clip(budget / (4 if is_flat else size), _FEWEST, _MOST))
        cutter = Cutter(integrand, corners, t, most)
        gauss = Gauss(integrand, corners, t, cutter.pieces())
        found = gauss.centroids() if is_flat else gauss.samples(0 if has_data else most)
        return found._replace(errors=found.errors * (not has_data) + 1e300 * cutter.has_failed)

    def _chunk(self, rows: Indices, hats: Array, t: float, budget: float) -> _Chunk:
        """The rule on some simplices. Their corners are sorted, so that the ranks play no part."""
        integrand, points, weight = self._integrand, self._simplices.points, self._simplices.weight
        order = np.lexsort(np.moveaxis(points[rows], -1, 0), axis=1)
        corners = points[np.take_along_axis(rows, order, 1)]
        cells, barycentric, shares, values, errors = self._samples(corners, t, budget)
        where = positions(corners[cells], barycentric)
        own = shares * sizes(points, rows)[cells, None] * weight.factor
        own = own * where[..., 0] ** weight.power
        nodal = np.moveaxis(self._values(integrand.coordinates(corners), t), 0, -1)
        strays = np.abs(np.nan_to_num(values - barycentric @ nodal[cells])).max(axis=(0, 1))
        values = np.nan_to_num(values).reshape(own.size, -1).T
        by_vertices = np.einsum("ij,ijk", np.take_along_axis(hats, order, 1), nodal)
        sums = [values @ own.ravel() - by_vertices, np.abs(values) @ own.ravel()]
        weights = np.take_along_axis(own[..., None] * barycentric, order.argsort(1)[cells, None], 2)
        rule = np.repeat(cells, own.shape[1]), weights.reshape(own.size, -1), values
        signed = np.array([-values, values])
        return _Chunk(
            *(_merged(*rule) if integrand.switches else rule),
            strays,
            np.array([*sums, hats[cells].sum(axis=1) @ errors]),
            signed.max(axis=2),
            where.reshape(-1, 3)[signed.argmax(axis=2)],
        )

    def _rule_on(self, chosen: Indices, t: float, effort: float) -> Rule:
        comm, points, corners, _, _, weight, _ = self._simplices
        rows, count = corners[chosen], len(self._sizes)
        budget = effort * _POINTS / max(comm.allreduce(len(chosen)), 1)
        hats = sizes(points, rows)[:, None] * weight.shares(points[rows, 0])
        chunks = [_Chunk.empty(rows.shape[1], count)]
        for first in range(0, len(chosen), _CHUNK):
            part = slice(first, first + _CHUNK)
            found = self._chunk(rows[part], hats[part], t, budget)
            chunks.append(found._replace(owners=first + found.owners))
        owners, weights, values, strays, sums, peaks, places = zip(*chunks, strict=True)
        gains, amounts, errors = summed(comm, sum(sums))
        if errors.any() and (errors > _MOST_ERROR * (amounts + self._nodal_amounts(t))).any():
            raise (RunError if t else InputError)(
                f"{self._label} has features that are too fine or too many to be integrated on "
                "this mesh. Refine the mesh, or replace them by their mean."
            )
        self._note(joined := np.hstack(values))
        everywhere = zip(*comm.allgather((np.array(peaks), np.array(places))), strict=True)
        heights, where = map(np.concatenate, everywhere)
        extremes = np.take_along_axis(where, heights.argmax(axis=0)[None, ..., None], 0)[0]
        rule = np.concatenate(owners), np.concatenate(weights), joined
        return Rule(chosen, hats, *rule, extremes, largest(comm, np.max(strays, axis=0)), gains)

    def _values(self, coordinates: Array, t: float) -> Array:
        integrand = self._integrand
        return integrand.plain.values(integrand.lookup(coordinates, t), coordinates.shape[1:])

    @functools.cached_property
    def _vertex_weights(self) -> Array:
        corners, hats = self._simplices.corners, self._simplices._replace(elements=None).shares()
        return np.bincount(corners.ravel(), hats.ravel())[np.unique(corners)]

    def _nodal_amounts(self, t: float) -> Array:
        """The integral of each formula's size, by the vertex rule."""
        values = np.abs(self._values(self._at_vertices, t))
        return summed(self._comm, np.nan_to_num(values, posinf=0) @ self._vertex_weights)

    def rule(
        self, t: float, also: Indices | None = None, effort: float = 1.0, share: float = _NEGLIGIBLE
    ) -> Rule:
        """A rule at a time, for where a formula may stray by a `share` of its scale, and `also`.

        `effort` scales the most points that it may have.
        """
        with np.errstate(all="ignore"):
            self.note(t)
            chosen = self._candidates(t, share)[0]
            chosen = chosen if also is None else np.union1d(chosen, also)
            if cells := self._simplices.elements:
                return self._rule_in(cells, chosen, t, effort)
            return self._rule_on(chosen, t, effort)

    def _rule_in(self, cells: ElementCells, simplices: Indices, t: float, effort: float) -> Rule:
        """The rule on the elements that hold some simplices.

        In each simplex, a node's function gives way to the linear one that is nearest to it. That
        keeps the amount and the centre of any feature, and needs no more points.
        """
        (count, corners), width = cells.element.simplices.shape, cells.rows.shape[1]
        chosen = np.unique(simplices // count)
        whole = (chosen[:, None] * count + np.arange(count)).ravel()
        rule = self._rule_on(whole, t, effort * corners / width)
        if self._comm.allreduce(len(rule.owners)) * width > _MOST_WEIGHTS:
            raise (RunError if t else InputError)(
                f"{self._label} jumps or peaks in too many cells to be integrated with degree "
                f"{cells.element.degree}. Lower the degree, or make the formula smooth."
            )
        (owners, places), weights = (
            np.divmod(rule.owners, count),
            np.zeros((len(rule.owners), width)),
        )
        for element, own in cells.kinds if len(owners) else ():
            is_own = np.isin(chosen, np.arange(len(cells.rows))[own])[owners]
            for corner, hat in enumerate(rule.weights[is_own].T):
                weights[is_own] += hat[:, None] * element.projections[places[is_own], corner]
        rule = rule._replace(
            chosen=chosen, hats=cells.weights[chosen], owners=owners, weights=weights
        )
        if len(owners):  # a curved cell is larger than its simplices
            weights *= (rule.hats / rule.integrals(np.ones(len(owners))))[owners]
        nodal = self._values(self._integrand.coordinates(cells.points[cells.rows[chosen]]), t)
        gains = rule.values @ weights.sum(axis=1) - (np.nan_to_num(nodal) * rule.hats).sum(
            axis=(1, 2)
        )
        if self._integrand.switches and len(owners):
            owners, weights, values = _merged(owners, weights, rule.values)
            rule = rule._replace(owners=owners, weights=weights, values=values)
        return rule._replace(gains=summed(self._comm, gains))

    def rough_times(self, start: float, end: float) -> list[float]:
        """Some times in a span at which `is_rough`, if there are any.

        A brief visit of a feature is found by halving the spans in which the formulas range most.
        """
        at = self._at_vertices
        own = [-at.min(axis=1, initial=np.inf), at.max(axis=1, initial=-np.inf)]
        ends = largest(self._comm, own)
        starts, length = np.array([start]), end - start
        for _ in range(_TIME_SPLITS):
            length /= _TIME_PARTS
            starts = (starts[:, None] + length * np.arange(_TIME_PARTS)).ravel()
            ranges = self._integrand.ranges(-ends[0], ends[1], Interval(starts, starts + length))
            low, high = self._integrand.plain.bounds(ranges, len(starts))
            starts = starts[np.argsort((low - high).min(axis=0), kind="stable")[:2]]
        times = [start, *(start + (end - start) * _TIME_SHARES), *(starts + length / 2)]
        with np.errstate(all="ignore"):
            return [float(t) for t in [*filter(self.note, times)] if self.is_rough(t)]

    def is_rough(self, t: float) -> bool:
        """Whether a formula jumps, or has a feature that is narrower than a cell, at this time."""
        with np.errstate(all="ignore"):
            if not self.note(t):  # which the formula's term refuses
                return False
            chosen, jumps = self._candidates(t, _SMOOTH)
            if anywhere(self._comm, jumps.any()):
                strays = self._rule_on(chosen[jumps], t, 0.05).strays
                if (strays > _SMOOTH * self._ranges + _TOUCH * self._sizes).any():
                    return True
            if not anywhere(self._comm, not jumps.all()):
                return False
            strays = self._rule_on(chosen[~jumps], t, 1.0).strays
            if (strays > _NARROW * self._scales).any():
                return True
            if (strays <= _SMOOTH * self._scales).all():
                return False
            return bool((np.abs(self.rule(t).gains) > _AMOUNT * self._nodal_amounts(t)).any())
