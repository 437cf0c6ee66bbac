"""Finding what a rate does between two states, where its values at the two do not show it."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, Indices
from ..._formulas.expression import Expression
from ..._formulas.program import Program
from ..._formulas.structure import degrees, thresholds
from ..._space.discretisation import Site
from ..unknowns import Unknowns
from .sampler import Sampler, blocks_in

_HALVINGS = 34
_BESIDE = 2.0**-_HALVINGS  # of the way: on a threshold itself, a harmless rate may be 0/0
_Along = Callable[[Program, Array], Array]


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

    def __init__(self, unknowns: Unknowns, rate: Expression, site: Site) -> None:
        names = blocks_in(rate)
        self._points, self._places = site.points, [unknowns.at(name, site) for name in names]
        found, free = thresholds(rate, names), ["t", *"xyz", *names]
        self._values = Sampler(unknowns, found, site)
        self._each = [(Program([f], free), degrees(f, names)[f] < 2) for f in found]
        self._rate = Program([rate], free)

    def __bool__(self) -> bool:
        return bool(self._each)

    def hidden(self, old: Array, new: Array, t: float) -> Array:
        """By how much the rate strays from its two ends, at each node, if that is by far."""
        result = np.zeros(self._points.shape[1])
        ends = zip(self._each, self._values(old, t), self._values(new, t), strict=True)
        for (threshold, is_affine), first, last in ends:
            if not len(nodes := np.flatnonzero(np.sign(first) * np.sign(last) < 0)):
                continue
            along, before, after = self._path(old, new, t, nodes), first[nodes], last[nodes]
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

    def _path(self, old: Array, new: Array, t: float, nodes: Indices) -> _Along:
        """A function that evaluates a program at shares of the straight way from old to new."""
        ends = [(old[place][nodes], new[place][nodes]) for place in self._places]

        def along(program: Program, shares: Array) -> Array:
            values = (first + shares * (last - first) for first, last in ends)
            return np.asarray(program(t, *self._points[:, nodes], *values)[0])

        return along
