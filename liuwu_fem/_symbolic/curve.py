"""A table as a function of one variable, which is a polynomial from each row to the next."""

from __future__ import annotations

import copy
import functools
import hashlib
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray

from .._base.arrays import ULP, Array, Indices

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

_FAR = 1e100  # stands for infinity, which a coefficient of 0 would turn into NaN
_CORNER = 1e-4  # of the values' range: a row that is so far off its neighbours' chord is a corner
_FEW_ROWS = 100  # with fewer, a spline passes through each, since their scatter cannot be told
_ENOUGH_ROWS = 5000  # to fit a spline to, unless it then misses the others
_STENCIL, _WINDOW = 9, 31  # rows, from which the scatter is found, and over which it is pooled
_LEAST_SCATTER = 1e-11  # of the values' range
_EVEN = 1e-12  # of the values' range: what it may cost to take the knots for evenly spaced
_MOST_EVEN = 4096  # knots of a spline that is spaced evenly anew, so that it is quicker to look up
_OUTLINE, _BETWEEN = 15, np.linspace(-1, 1, 65)  # a degree, and places at which to test it
_POINTS = chebyshev.chebpts1(_OUTLINE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _OUTLINE))
_MANY_VALUES = 1000  # from which on the guide finds pieces more quickly than bisection does


class Guide(NamedTuple):
    """Finds the piece of a value x, from its bin (x − first) * density, by a few comparisons.

    If the knots are evenly spaced there are no strides, and each piece is the bin before it.

    Attributes:
        pieces: the first piece that meets each bin.
        knots: the curve's knots, followed by enough infinities that no comparison passes the end.
        strides: for each of these in turn, the piece rises by it if x has passed so many knots.
    """

    first: float
    density: float
    pieces: NDArray[np.int32]
    knots: Array
    strides: list[int]


class Pieces:
    """A piecewise polynomial. The first and the last piece reach to infinity.

    Attributes:
        knots: where one piece ends and the next begins.
        rows: for each piece its origin, and then its coefficients, in falling powers.
    """

    def __init__(self, knots: Array, coefficients: Array) -> None:
        origins = np.append(knots[:1], knots)
        self.knots, self.rows = knots, np.ascontiguousarray(np.c_[origins, coefficients])
        self.degree = coefficients.shape[1] - 1

    def _is_even(self) -> bool:
        """Whether the knots are so evenly spaced that the pieces also meet at even places."""
        below = np.arange(len(self.knots))
        even = np.linspace(self.knots[0], self.knots[-1], len(below))
        gaps = self._on(below, even) - self._on(below + 1, even)
        is_near = len(even) > 1 and np.abs(even - self.knots).max() < (even[1] - even[0]) / 4
        return bool(is_near and np.abs(gaps).max() <= _EVEN * np.ptp(self.rows[:, -1]))

    @functools.cached_property
    def guide(self) -> Guide:
        knots, count = self.knots, 2 * len(self.knots)
        if self._is_even():
            density = (len(knots) - 1) / float(knots[-1] - knots[0])
            return Guide(
                float(knots[0]), density, np.arange(len(self.rows), dtype=np.int32), knots, []
            )
        density = count / (float(knots[-1] - knots[0]) or 1.0)
        in_bins = np.bincount(((knots - knots[0]) * density).astype(int), minlength=count + 1)
        strides = [1 << power for power in reversed(range(int(in_bins.max()).bit_length()))]
        pieces = (np.cumsum(in_bins) - in_bins).astype(np.int32)
        padded = np.append(knots, np.full(2 * strides[0], np.inf))
        return Guide(float(knots[0]), density, pieces, padded, strides)

    def _pieces_at(self, x: Array) -> Indices:
        if x.size < _MANY_VALUES:
            return self.knots.searchsorted(x, "right")
        first, density, pieces, knots, strides = self.guide
        bins = np.fmin(np.fmax((x - first) * density + (not strides), 0), len(pieces) - 1)
        found = pieces.take(bins.astype(int)) if strides else bins.astype(np.int32)
        for stride in strides:
            found += (x >= knots[stride - 1 :].take(found)) * np.int32(stride)
        return found

    def _on(self, pieces: Indices, x: Array) -> Array:
        rows = self.rows.take(pieces, axis=0)
        offset, value = x - rows[..., 0], rows[..., 1]
        for power in range(self.degree):
            value = value * offset + rows[..., 2 + power]
        return value if self.degree else value + 0 * offset  # so that a NaN comes through

    def __call__(self, x: ArrayLike) -> Array:
        near = np.minimum(np.maximum(x, -_FAR), _FAR)
        return self._on(self._pieces_at(near), near)

    @functools.cached_property
    def derivative(self) -> Pieces:
        """For steps, that is their rise spread over the pieces on either side.

        So the second derivative of a dense table is close to the curvature of what it samples.
        """
        if self.degree:
            return Pieces(self.knots, self.rows[:, 1:-1] * np.arange(self.degree, 0, -1))
        rises = (self.rows[2:, 1] - self.rows[:-2, 1]) / (2 * np.diff(self.knots))
        return Pieces(self.knots, np.pad(rises, 1)[:, None])

    def _bounds_on(self, pieces: Indices, low: Array, high: Array) -> Array:
        """The least value, and minus the greatest, between two points of each of some pieces."""
        ends = np.array([self._on(pieces, low), self._on(pieces, high)])
        found = np.array([ends.min(axis=0), -ends.max(axis=0)])
        if self.degree > 1:  # a cubic's curvature is greatest at an end
            bend = self.derivative.derivative
            bends = np.array([bend._on(pieces, low), bend._on(pieces, high)])
            sags = np.array([bends.max(axis=0), -bends.min(axis=0)]).clip(0)
            found -= sags * (high - low) ** 2 / 8
        return found

    @functools.cached_property
    def _windows(self) -> Array:
        """At [k, i], the bounds over the 4^k pieces from knot i on."""
        inner = np.arange(1, len(self.knots))
        levels = [self._bounds_on(inner, self.knots[:-1], self.knots[1:]).T]
        while 4 * (width := 4 ** (len(levels) - 1)) <= len(inner):
            levels.append(new := levels[-1].copy())
            for shift in (width, 2 * width, 3 * width):
                np.minimum(new[:-shift], levels[-2][shift:], out=new[:-shift])
        return np.array(levels)

    def bounds(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Bounds on the values over each of some intervals."""
        ends = np.array(np.broadcast_arrays(low, high)).clip(-_FAR, _FAR)
        low, high = flat = ends.reshape(2, -1)
        (first, last), knots = self._pieces_at(flat), self.knots
        is_split = first < last
        found = self._bounds_on(
            first, low, np.where(is_split, knots.take(first, mode="clip"), high)
        )
        if is_split.any():
            begins = np.where(is_split, knots[last - 1], low)
            found = np.minimum(found, self._bounds_on(last, begins, high))
        if len(wide := np.flatnonzero(last - first > 1)):
            level = (np.frexp((last - first - 1)[wide])[1] - 1) // 2
            width = 4**level
            starts = np.minimum(first[wide] + width * np.arange(4)[:, None], last[wide] - 1 - width)
            found[:, wide] = np.minimum(found[:, wide], self._windows[level, starts].min(axis=0).T)
        return found[0].reshape(ends.shape[1:]), -found[1].reshape(ends.shape[1:])

    def outline(self, centre: float, radius: float) -> tuple[float, float]:
        """Split a linear table, near a point, into a polynomial and the rest.

        Return how far the first strays in the complex disc of a radius, and how large the rest is.
        """
        series = _TO_SERIES @ self(centre + radius * _POINTS)
        first, last = self.knots.searchsorted([centre - radius, centre + radius])
        places = np.append((self.knots[first:last] - centre) / radius, _BETWEEN)
        values = np.append(self.rows[first + 1 : last + 1, -1], self(centre + radius * _BETWEEN))
        stray = 2 * np.abs(series[1:]) @ (1 + np.sqrt(2)) ** np.arange(1, _OUTLINE + 1)
        return float(stray), float(np.abs(chebyshev.chebval(places, series) - values).max())

    @functools.cached_property
    def rounding(self) -> float:
        """A bound on the error of a value."""
        return 8 * ULP * float(np.abs(self.rows[:, -1]).max())

    @functools.cached_property
    def corners(self) -> Pieces | None:
        """If it is linear piece by piece, the number of the sharp corners up to each point."""
        if self.degree != 1:
            return None
        closeness = np.pad(1 / np.diff(self.knots), 1)
        strays = np.abs(np.diff(self.rows[:, 1])) / (closeness[1:] + closeness[:-1])
        sharp = self.knots[strays > _CORNER * np.ptp(self.rows[:, 2])]
        return Pieces(sharp, np.arange(len(sharp) + 1.0)[:, None]) if len(sharp) else None

    @functools.cached_property
    def spline(self) -> Pieces:
        """The cubic spline of its knots' values, which goes on as a parabola beyond each end."""
        from scipy.interpolate import CubicSpline  # slow to load, and few runs need it

        x, y = self.knots, self.rows[1:, -1]
        cubic = _smoothed(x, y) if len(x) >= _FEW_ROWS and np.ptp(y) else CubicSpline(x, y)
        knots = np.unique(cubic.x)
        origins = np.append(knots[:1], knots)
        taylor = np.column_stack([cubic(origins, 3 - i) / f for i, f in enumerate((6, 2, 1, 1))])
        taylor[[0, -1], 0] = 0.0
        return Pieces(knots, taylor)


def _smoothed(x: Array, y: Array) -> PPoly:
    """A cubic spline with few knots, which meets the rows to within their scatter."""
    from scipy.interpolate import CubicSpline, PPoly, splrep

    scatter = _scatter(x, y)
    for count in (min(_ENOUGH_ROWS, len(x)), len(x)):
        some = np.linspace(0, len(x) - 1, count).round().astype(int)
        found, *_ = splrep(x[some], y[some], 1 / scatter[some], s=2 * count, full_output=True)
        cubic = PPoly.from_spline(found)
        if count == len(x) or np.mean(((cubic(x) - y) / scatter) ** 2) < 3:
            break
    places = np.linspace(x[0], x[-1], min(4 * len(cubic.x), _MOST_EVEN))
    even = CubicSpline(places, cubic(places))
    return even if (np.abs(even(x) - cubic(x)) < scatter).all() else cubic


def _scatter(x: Array, y: Array) -> Array:
    """The noise or the rounding of each row, from a divided difference of a high order.

    A spline through many close rows would magnify that into a curvature of either sign.
    """
    from scipy.ndimage import maximum_filter1d

    places, values = (sliding_window_view(own, _STENCIL).T for own in (x, y))
    places = (places - places[0]) / (places[-1] - places[0])
    weights = np.array([1 / np.delete(p - places, i, 0).prod(axis=0) for i, p in enumerate(places)])
    misses = np.abs((weights * (values - values[0])).sum(axis=0)) / np.linalg.norm(weights, axis=0)
    medians = np.median(sliding_window_view(misses, _WINDOW), axis=1)
    medians = maximum_filter1d(medians, len(x) // 10)  # even rows may be rounded alike for a while
    rises = np.abs(np.diff(y))
    stair = 0.0 if rises.all() else rises[rises > 0].min()  # where rounding has made rows equal
    least = max(stair / np.sqrt(12), _LEAST_SCATTER * np.ptp(y))
    return np.maximum(1.5 * np.pad(medians, (len(x) - len(medians)) // 2, "edge"), least)


class Curve:
    """A table as an operation of a formula. It is linear between rows, and constant beyond them.

    Attributes:
        name: that by which formulas call it.
        digest: a text that changes whenever the table's values do.
        span: the first and the last value of its variable.
        is_table: whether it is the table or its spline, and not a derivative or the like.
    """

    def __init__(self, x: Array, y: Array) -> None:
        slopes = np.pad(np.diff(y) / np.diff(x), 1)
        self.pieces = Pieces(x, np.column_stack([slopes, np.append(y[:1], y)]))
        self.name, self.span, self.is_table = "table", (float(x[0]), float(x[-1])), True
        self.digest = hashlib.sha256(np.array([x, y]).tobytes()).hexdigest()[:16]

    def _with(self, **changes: object) -> Curve:
        new = copy.copy(self)
        vars(new).update(changes)
        return new

    def named(self, name: str) -> Curve:
        return self._with(name=name)

    def spline(self) -> Curve:
        return self._with(pieces=self.pieces.spline)

    def derivative(self) -> Curve:
        return self._with(pieces=self.pieces.derivative, is_table=False)

    def corners(self) -> Curve | None:
        """The number of its sharp corners up to each point, or None if it has none."""
        found = self.pieces.corners if self.is_table else None
        return self._with(pieces=found, is_table=False) if found else None

    def __call__(self, x: ArrayLike) -> Array:
        return self.pieces(x)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and (self.pieces, self.name) == (other.pieces, other.name)

    def __hash__(self) -> int:
        return hash(self.pieces)

    def __str__(self) -> str:
        return self.name
