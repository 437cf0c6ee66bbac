"""Where formulas need care: the ranges of logarithms, fractional powers, poles and narrow peaks."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.parallel import anywhere
from ..._fem.discretisation import NodalQuadrature
from ..._symbolic.expression import Expression
from ..._symbolic.program import Program
from ..._symbolic.structure import degrees, limits, thresholds
from ..space import MixedSpace
from .base import SampledFormula
from .sampling import Sampler, blocks_in

# A strong force can press a field nearer to a singularity than double precision resolves. It then
# rests at this share of its size, and its potential takes up the force as on the true solution.
_LEAST_DISTANCE = 1e-14
_SMALL_MOVE = 0.2  # of the distance
_HALVINGS = 34  # of the way between two states, which locate a threshold to 1e-10 of it
_BESIDE = 2.0**-_HALVINGS  # of the way: on a threshold itself, a harmless rate may be 0/0
_Along = Callable[[Program, Array], Array]


class _Limit:
    """An expression of the fields that must stay positive. Its value is the distance to go."""

    def __init__(self, unknowns: MixedSpace, formula: SampledFormula, limit: Expression) -> None:
        names, site = blocks_in(limit), formula.site
        self.is_singular, self._count = formula.is_energy, len(site.nodes)
        self.places = [unknowns.at(name, site) for name in names]
        self.fields = [unknowns.roots.index(name) for name in names]
        self._distance = Sampler(unknowns, [limit], site)
        self._slopes = Sampler(unknowns, [limit.derivative(name) for name in names], site)

    def distance(self, u: Array, t: float) -> Array:
        return self._distance(u, t)[0] + np.zeros(self._count)

    def unit(self, u: Array, t: float, sizes: Array) -> Array:
        """By how much the distance changes when each field changes by its size."""
        pairs = zip(self._slopes(u, t), self.fields, strict=True)
        return sum(np.abs(slope) * sizes[field] for slope, field in pairs) + np.zeros(self._count)


class Bounds:
    """The limits within which all the formulas are defined. It is false if there are none."""

    def __init__(self, unknowns: MixedSpace, formulas: Sequence[SampledFormula]) -> None:
        self._comm, known = unknowns.comm, {*unknowns.roots, *"xyzt"}
        self._limits = [
            _Limit(unknowns, formula, limit)
            for formula in formulas
            for limit in limits(formula.expression, unknowns.roots)
            if limit.variables <= known
            and all(unknowns.is_nodal(name, formula.site) for name in blocks_in(limit))
        ]
        self.has_singularity = any(limit.is_singular for limit in self._limits)

    def __bool__(self) -> bool:
        return bool(self._limits)

    def keep_inside(self, u: Array, old: Array, t: float, sizes: Array) -> bool:
        """Shorten, in place, the move from `old` to u wherever it comes too close to a limit.

        At a logarithmic singularity, Newton's step is applied to the logarithm of the distance.
        Return True if every move was small beside its distance from a singularity.
        """
        if not self._limits:
            return True
        shares, rushes = np.ones(len(u)), False
        distances = [limit.distance(old, t) for limit in self._limits]
        for limit, distance in zip(self._limits, distances, strict=True):
            loss = distance - limit.distance(u, t)
            least = _LEAST_DISTANCE * limit.unit(old, t, sizes)
            is_held = np.isfinite(loss) & (loss > _SMALL_MOVE * distance)
            target = np.maximum(distance * np.exp(-np.minimum(loss / distance, 4.0)), least)
            share = np.where(is_held, np.nan_to_num((distance - target) / loss).clip(0, 1), 1.0)
            for place in limit.places:
                shares[place] = np.minimum(shares[place], share)
            is_large = np.where(is_held, distance > 2 * least, -loss > _SMALL_MOVE * distance)
            rushes |= limit.is_singular and bool((is_large & np.isfinite(loss)).any())
        (held,) = np.nonzero(shares < 1)
        u[held] = old[held] + shares[held] * (u[held] - old[held])
        self._retreat(u, old, t, distances)
        return not anywhere(self._comm, rushes)

    def _retreat(self, u: Array, old: Array, t: float, distances: list[Array]) -> None:
        """Move back towards `old` wherever u is still past a limit.

        Shortening one field's move for one limit can carry a sum of fields past another.
        """
        for share in [*[0.5] * 30, *[0.0] * len(self._limits)]:
            outside = np.zeros(len(u), dtype=bool)
            for limit, before in zip(self._limits, distances, strict=True):
                is_past = ~(limit.distance(u, t) > 0) & (before > 0)
                for place in limit.places:
                    outside[place] |= is_past
            if not outside.any():
                return
            u[outside] = old[outside] + share * (u[outside] - old[outside])

    def distance_to_bound(self, u: Array, t: float, sizes: Array) -> Array | None:
        """For each unknown, its distance from a limit as a share of its field's size, up to 1."""
        if not self._limits:
            return None
        result = np.ones(len(u))
        for limit in self._limits:
            share = np.nan_to_num(limit.distance(u, t) / limit.unit(u, t, sizes)).clip(0, 1)
            for place in limit.places:
                result[place] = np.minimum(result[place], share)
        return result


class FractionalPower:
    """The base of such a power. The power itself counts as 0 where the base is negative."""

    def __init__(
        self, unknowns: MixedSpace, base: Expression, power: float, site: NodalQuadrature
    ) -> None:
        names, self._comm = blocks_in(base), unknowns.comm
        self._power, self._places = power, [unknowns.at(name, site) for name in names]
        self._base = Sampler(unknowns, [base], site)
        self._slopes = Sampler(unknowns, [base.derivative(name) for name in names], site)

    def slow(self, x: Array, old: Array, t: float) -> None:
        """Apply Newton's update from `old` to x to the power, in place of its base.

        The slope of a root grows without bound towards 0, so the plain update would leap to and fro
        across the solution.
        """
        if self._power > 1:
            return
        before = self._base(old, t)[0]
        loss = 1 - self._base(x, t)[0] / before
        is_held = (before > 0) & (loss > 0.2) & (self._power * loss < 1)
        shares = np.where(is_held, (1 - (1 - self._power * loss) ** (1 / self._power)) / loss, 1)
        for place in self._places:
            x[place] = np.where(is_held, old[place] + shares * (x[place] - old[place]), x[place])

    def is_passed(self, x: Array, t: float) -> bool:
        return anywhere(self._comm, (self._base(x, t)[0] < 0).any())

    def is_driven(self, x: Array, t: float, rate: Array) -> bool:
        """Whether a rate of the fields lowers the base at some node at which it is negative."""
        pairs = zip(self._slopes(x, t), self._places, strict=True)
        change = sum(slope * rate[place] for slope, place in pairs)
        return anywhere(self._comm, ((self._base(x, t)[0] < 0) & (change < 0)).any())


def _crossing(along: _Along, threshold: Program, signs: Array) -> Array:
    """The share of the way at which an expression loses its first sign, by bisection."""
    shares = np.full(len(signs), 0.5)
    for i in range(2, _HALVINGS + 2):
        shares += np.where(along(threshold, shares) * signs > 0, 1, -1) * 0.5**i
    return shares


class Thresholds:
    """The poles, the narrow dips and the narrow peaks of a rate, as the fields pass them.

    The rate s/(s + K) is near 1 on both sides of a narrow gap about s = 0. A step can pass over
    that gap with no sign of it in any stage. Such a feature lies at a zero of some part of the
    formula, so the rate is evaluated wherever a part changes its sign.
    """

    def __init__(self, unknowns: MixedSpace, rate: Expression, site: NodalQuadrature) -> None:
        names = blocks_in(rate)
        self._points, self._readers = site.points, [unknowns.reader(name, site) for name in names]
        found, free = thresholds(rate, names), ["t", *"xyz", *names]
        self._values = Sampler(unknowns, found, site)
        self._each = [(Program([f], free), degrees(f, names)[f] < 2) for f in found]
        self._rate = Program([rate], free)

    def __bool__(self) -> bool:
        return bool(self._each)

    def hidden(self, old: Array, new: Array, t: float) -> Array:
        """By how much the rate strays from its two ends, at each node, if that is by far."""
        result = np.zeros(self._points.shape[1])
        states = [(read(old), read(new)) for read in self._readers]
        ends = zip(self._each, self._values(old, t), self._values(new, t), strict=True)
        for (threshold, is_affine), first, last in ends:
            if not len(nodes := np.flatnonzero(np.sign(first) * np.sign(last) < 0)):
                continue
            along, before, after = self._path(states, t, nodes), first[nodes], last[nodes]
            if is_affine:
                shares = before / (before - after)
            else:
                shares = _crossing(along, threshold, np.sign(before))
            outer = along(self._rate, np.array([[0.0], [1.0]]))
            inner = along(self._rate, (shares + np.array([[-_BESIDE], [_BESIDE]])).clip(0, 1))
            strays = np.maximum(inner - outer.max(axis=0), outer.min(axis=0) - inner)
            strays = np.nan_to_num(strays - np.abs(outer).max(axis=0) / 2, posinf=0.0)
            result[nodes] = np.maximum(result[nodes], strays.max(axis=0))
        return result

    def _path(self, states: Sequence[tuple[Array, Array]], t: float, nodes: Indices) -> _Along:
        """A function that evaluates a program at shares of the straight way from old to new."""
        ends = [(old[nodes], new[nodes]) for old, new in states]

        def along(program: Program, shares: Array) -> Array:
            values = (first + shares * (last - first) for first, last in ends)
            return np.asarray(program(t, *self._points[:, nodes], *values)[0])

        return along
