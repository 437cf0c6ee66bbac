"""Runge-Kutta methods as data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array


@dataclass(frozen=True)
class Tableau:
    """A stiffly accurate method with an explicit first stage and one value on its diagonal.

    Its last stage is its result, and the next step's first.
    """

    gamma: float
    rows: tuple[tuple[float, ...], ...]  # left of the diagonal, from the second stage on
    embedded: tuple[float, ...]
    order: int
    estimate_order: int  # the power of the step in the error estimate

    @cached_property
    def weights(self) -> Array:
        return np.array([*self.rows[-1], self.gamma])

    @cached_property
    def times(self) -> list[float]:
        return [sum(row) + self.gamma for row in self.rows[:-1]] + [1.0]


# ARK4(3)6L[2]SA-ESDIRK of C. A. Kennedy and M. H. Carpenter, Appl. Numer. Math. 44 (2003):
# L-stable, of order 4 and stage order 2. benchmarks/integrators.py sets it beside its rivals.
ESDIRK4 = Tableau(
    gamma=1 / 4,
    rows=(
        (1 / 4,),
        (8611 / 62500, -1743 / 31250),
        (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
        (
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
        ),
        (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
    ),
    embedded=(
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ),
    order=4,
    estimate_order=4,
)
