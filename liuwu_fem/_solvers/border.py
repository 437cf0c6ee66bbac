"""Block elimination of the global unknowns, whose rows and columns border the sparse matrix."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Array, listed
from .._base.errors import SolveFailure
from .._base.parallel import summed
from .._fem.operators import global_range
from .._problem.space import MixedSpace


class Border:
    """Completes an approximate inverse of the other unknowns, by their Schur complement."""

    def __init__(
        self,
        unknowns: MixedSpace,
        product: Callable[[Array], Array],
        inner: Callable[[Array], Array],
    ) -> None:
        """`inner` must give 0 for the global unknowns."""
        self._comm, self._product, self._inner = unknowns.comm, product, inner
        names = [name for name in unknowns.names if unknowns.lowered[name].on == "global"]
        self._places = np.concatenate([listed(unknowns.at(n, unknowns.site(n))) for n in names])
        self._numbers, self._count = global_range(self._comm, len(self._places)), len(names)
        self._modes = np.zeros((self._count, unknowns.size))
        self._modes[self._numbers, self._places] = 1.0
        for mode in self._modes:
            mode -= inner(product(mode))
        self._schur = np.transpose([self._rows(product(mode)) for mode in self._modes])

    def _rows(self, vector: Array) -> Array:
        own = np.zeros(self._count)
        own[self._numbers] = vector[self._places]
        return summed(self._comm, own)

    def __call__(self, right: Array) -> Array:
        x = self._inner(right)
        try:
            values = np.linalg.solve(self._schur, self._rows(right - self._product(x)))
        except np.linalg.LinAlgError:
            raise SolveFailure("the matrix is singular to working precision") from None
        return np.asarray(x + values @ self._modes)
