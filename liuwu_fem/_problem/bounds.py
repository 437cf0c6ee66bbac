"""The fraction-to-boundary rule, which keeps fields where formulas such as log(1 − a) exist."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .._base.parallel import anywhere
from .._symbolic.expression import Expression
from .._symbolic.structure import limits
from .space import MixedSpace
from .terms.base import SampledFormula
from .terms.sampling import Sampler, blocks_in

# A strong force can press a field nearer to a singularity than double precision resolves. It then
# rests at this share of its size, and its potential takes up the force as on the true solution.
_LEAST_DISTANCE = 1e-14
_SMALL_MOVE = 0.2  # of the distance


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
