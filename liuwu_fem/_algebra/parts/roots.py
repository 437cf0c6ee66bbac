"""A fractional power in a rate, such as √c, which lets a field reach 0 in a finite time."""

import numpy as np

from ..._arrays import Array
from ..._formulas.expression import Expression
from ..._parallel import anywhere
from ..._space.discretisation import Site
from ..unknowns import Unknowns
from .sampler import Sampler, blocks_in


class Root:
    """The base of such a power. The power itself counts as 0 where the base is negative."""

    def __init__(self, unknowns: Unknowns, base: Expression, power: float, site: Site) -> None:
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
