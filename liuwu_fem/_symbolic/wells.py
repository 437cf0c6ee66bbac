"""The domain of a potential, its wells, and its two phases by the common tangent construction.

import functools
Nothing here assumes a scale or an origin for the field. The graph is sampled at every order of
magnitude, about each value that the formula or the caller singles out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Mask
from .expression import Expression, Spelt
from .intervals import Interval, enclosure
from .program import Program
from .structure import curved_part, degrees

_OFFSETS = 10.0 ** np.linspace(-60, 60, 120 * 16 + 1)  # from a centre, with 16 in each decade
_MOST_CENTRES = 12  # each costs about 4,000 samples
_BEYOND = 2  # wells that count on each side of the start, since a periodic potential has no last
_MOST_TERMS = 64  # of the series for the tension
_SERIES_ERROR = 5e-4  # of the tension. It moves a contact angle of 10° by less than 0.2°


class Phases(NamedTuple):
    """Two values of the field that coexist, and ∫√(2 (F − its common tangent)) between them."""

    low: float
    high: float
    tension: float


def curve(formula: Expression) -> Callable[[Array], Array]:
    """A formula of u alone, as a function of arrays."""
    program = Program([formula], "u")
    return lambda u: program(u)[0] + np.zeros_like(u)


def _crossing(is_before: Callable[[Array], Mask], before: float, after: float) -> float:
    """The first value from `before` on at which the test fails."""
    for _ in range(7):
        points = np.linspace(before, after, 513)
        first = np.append(is_before(points[1:-1]), False).argmin()
        before, after = points[first], points[first + 1]
    return float(after)


def _landmarks(density: Expression) -> list[float]:
    """The zeros of the formula's affine parts, such as 1 and −1 in log(1 − u) + log(1 + u)."""
    found: dict[float, None] = {}
    for node, degree in degrees(density, "u").items():
        if degree == 1 and (slope := node.derivative("u").value):
            found[-node.substitute({"u": 0.0}).value / slope] = None
    return [value for value in found if np.isfinite(value)][:_MOST_CENTRES]


class Graph:
    """A density of u alone, sampled over the interval round `start` on which it is defined.

    Attributes:
        defined: the ends of that open interval, which may be infinite.
        wells: the local minima within the range of `start` and the nearest beyond, in rising order.
    """

    def __init__(self, density: Expression, start: Sequence[float] = ()) -> None:
        self._slope = density.derivative("u")
        self._start = (min(start), max(start)) if len(start) else None
        self._value_at, self._slope_at = curve(density), curve(self._slope)
        centres = [*start, *_landmarks(density)] or [0.0]
        self._sample(centres)
        # Wells that are close together beside their distance from any centre looked like one.
        if others := [w for w in self.wells if not np.isclose(w, centres, 1e-9, 0).any()]:
            self._sample([*centres, *others[:_MOST_CENTRES]])

    def _is_defined(self, u: Array) -> Mask:
        return np.isfinite(self._value_at(u)) & np.isfinite(self._slope_at(u))

    def _sample(self, centres: Sequence[float]) -> None:
        around = [c + sign * _OFFSETS for c in set(centres) for sign in (-1, 1)]
        grid = np.unique(np.concatenate([np.linspace(min(centres), max(centres), 257), *around]))
        is_defined = self._is_defined(grid)
        self.defined, self.wells, self._grid = (-np.inf, np.inf), list[float](), grid[:0]
        if not is_defined.any():
            return
        middle = np.mean(self._start or centres)
        inside = np.flatnonzero(is_defined)[np.abs(grid[is_defined] - middle).argmin()]
        gaps = np.concatenate([[-1], np.flatnonzero(~is_defined), [len(grid)]])
        first, last = gaps[gaps < inside][-1], gaps[gaps > inside][0]
        self.defined = (
            _crossing(self._is_defined, grid[first + 1], grid[first]) if first >= 0 else -np.inf,
            _crossing(self._is_defined, grid[last - 1], grid[last]) if last < len(grid) else np.inf,
        )
        self._grid = grid = grid[first + 1 : last]
        self._slopes = enclosure(self._slope, {"u": Interval.of(grid)}, rounding=True)
        self.wells = self._find_wells(self._start or (middle, middle))

    def _find_wells(self, start: tuple[float, float]) -> list[float]:
        """Find the minima near the start, from slopes whose sign rounding cannot have changed."""
        signs = 1 * (self._slopes.low > 0) - 1 * (self._slopes.high < 0) + 0 * self._grid
        grid, signs = self._grid[signs != 0], signs[signs != 0]
        (turns,) = np.nonzero(signs[:-1] < signs[1:])
        first, last = np.searchsorted(grid[turns + 1], start)
        turns = turns[max(first - _BEYOND, 0) : last + _BEYOND]
        if len(turns) > _MOST_CENTRES:
            turns = turns[[0, -1]]
        return [_crossing(lambda u: self._slope_at(u) < 0, grid[i], grid[i + 1]) for i in turns]

    def _lowest(self, tilt: float, grid: Array) -> float:
        """Where F − tilt u is least on a part of the grid; NaN if it falls without end."""
        falls = self._slope_at(grid) < tilt
        (turns,) = np.nonzero(falls[:-1] & ~falls[1:])
        found = [
            _crossing(lambda u: self._slope_at(u) < tilt, grid[i], grid[i + 1]) for i in turns[:8]
        ]
        # Beside a logarithm's singularity, a well can be nearer to the edge than rounding resolves.
        if grid[0] == self._grid[0] and not falls[0] and np.isfinite(self.defined[0]):
            found.append(grid[0])
        if grid[-1] == self._grid[-1] and falls[-1] and np.isfinite(self.defined[1]):
            found.append(grid[-1])
        if not found:
            return np.nan
        return found[(self._value_at(np.array(found)) - tilt * np.array(found)).argmin()]

    def phases(self) -> Phases | None:
        """The points of the common tangent, if the graph has just one."""
        if not len(grid := self._grid):
            return None
        low, high = (bound + 0 * grid for bound in self._slopes)
        fall = np.maximum.accumulate(low) - high  # of the slope, which shows a concave stretch
        if not fall.max() > 0:
            return None
        end = int(fall.argmax())
        begin = int(low[:end].argmax())
        tilt, middle = (low[begin] + high[end]) / 2, (begin + end) // 2
        for _ in range(30):  # this is Newton's method for Maxwell's rule
            pair = np.array([self._lowest(tilt, s) for s in (grid[: middle + 1], grid[middle:])])
            if not pair[1] > pair[0]:
                return None
            before, tilt = tilt, float(np.diff(self._value_at(pair))[0] / np.diff(pair)[0])
            if abs(tilt - before) <= 1e-13 * fall[end]:
                break
        for outside in (grid < pair[0], grid > pair[1]):
            if (np.maximum.accumulate(low[outside]) - high[outside] > 1e-6 * fall[end]).any():
                return None  # there is a third phase
        return self._with_tension(pair, tilt)

    def _with_tension(self, pair: Array, tilt: float) -> Phases | None:
        places, weights = np.polynomial.legendre.leggauss(200)
        half = (pair[1] - pair[0]) / 2
        u = pair.mean() + half * places
        height = self._value_at(u) - self._value_at(pair[:1]) - tilt * (u - pair[0])
        if not height[np.abs(places) < 0.8].min() > 1e-3 * height.max():
            return None  # a third phase lies between the two
        tension = half * weights @ np.sqrt(2 * np.maximum(height, 0))
        return Phases(float(pair[0]), float(pair[1]), float(tension))


@functools.lru_cache(32)
def _graph(density: Spelt, start: tuple[float, ...]) -> Graph:
    return Graph(density.formula, start)


def graph_of(density: Expression, start: Sequence[float] = ()) -> Graph:
    """The graph of a density. It is kept, since the problems along a branch often share it."""
    return _graph(Spelt(density), tuple(start))


def _curved(density: Expression) -> Expression | None:
    """A density without its terms that are linear in u, or None if the rest is not of u alone."""
    curved = curved_part(density, "u")
    others = curved.variables - {"u"}
    if curved.derivative("u").derivative("u").uses(others):
        return None
    return curved.substitute(dict.fromkeys(others, 0.0))


def two_phases(density: Expression, start: Sequence[float] = ()) -> Phases | None:
    """The phases of a density of u, if it has two, and the same two everywhere and at all times.

    Terms that are linear in u change neither, so they may depend on anything.
    """
    if (curved := _curved(density)) is None:
        return None
    with np.errstate(all="ignore"):
        if not len(start) and density.variables == {"u"}:
            start = graph_of(density).wells
        return graph_of(curved, start).phases()


def tension_series(density: Expression, phases: Phases) -> dict[int, float]:
    """The cosine series of the share of the tension that lies below a value of the field.

    Let W be the height of the density above its common tangent, and let s run from 0 in the lower
    phase to 1 in the higher. The integral of √(2W) up to s, as a share of the whole, is then a
    constant plus Σ a_k cos(kπs). The result has each a_k by its k, and the odd ones sum to −1/2.
    """
    curved, (low, high, _) = _curved(density), phases
    assert curved is not None
    edges = np.linspace(0, 1, 32 * _MOST_TERMS + 1)
    s, k = (edges[1:] + edges[:-1]) / 2, np.arange(1, _MOST_TERMS + 1)
    values = curve(curved)(np.append(low + (high - low) * s, [low, high]))
    slopes = np.sqrt(np.maximum(values[:-2] - np.interp(s, (0, 1), values[-2:]), 0))
    shares = np.append(0, np.cumsum(slopes) / slopes.sum())
    series = -np.sin(np.pi * np.outer(k, s)) @ slopes / k
    for count in k:
        terms = series[:count] / (-2 * series[:count:2].sum())
        fitted = terms @ (np.cos(np.pi * np.outer(k[:count], edges)) - 1)
        if np.abs(fitted - shares).max() <= _SERIES_ERROR:
            break
    return {i + 1: float(a) for i, a in enumerate(terms) if i % 2 == 0 or abs(a) > 1e-9}
