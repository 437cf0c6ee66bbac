"""Anderson's acceleration (1965), which extrapolates an iteration x → x + f from its history."""

import numpy as np

from .._algebra.unknowns import Unknowns
from .._arrays import Array
from .._parallel import summed

_DEPTH = 8


class Anderson:
    """It makes the fields' part of f least, in an inner product that `restart` sets."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._changes = np.empty((_DEPTH, unknowns.fields.size))
        self._moves = np.empty((_DEPTH, unknowns.size))
        self._gram = np.zeros((_DEPTH, _DEPTH))
        self._metric = np.empty(0)
        self.restart()

    def restart(self, units: Array | None = None) -> None:
        """Forget the history. With `units`, measure each field in its unit from now on."""
        self._count = 0
        self._last: tuple[Array, Array] | None = None
        if units is not None:
            self._metric = self._unknowns.metric(units)

    def _products(self, count: int, v: Array) -> Array:
        return summed(self._unknowns.comm, self._changes[:count] @ (self._metric * v))

    def __call__(self, x: Array, f: Array) -> Array:
        image, residual = x + f, f[self._unknowns.u]
        if self._last is not None:
            i = self._count % _DEPTH
            np.subtract(image, self._last[0], out=self._moves[i])
            np.subtract(residual, self._last[1], out=self._changes[i])
            self._count += 1
            k = min(self._count, _DEPTH)
            self._gram[i, :k] = self._gram[:k, i] = self._products(k, self._changes[i])
        self._last = image, residual
        if not (k := min(self._count, _DEPTH)):
            return image.copy()
        norms = np.sqrt(self._gram.diagonal()[:k]) + 1e-150
        gram = self._gram[:k, :k] / np.outer(norms, norms) + 1e-10 * np.eye(k)
        weights = np.linalg.solve(gram, self._products(k, residual) / norms) / norms
        return image - weights @ self._moves[:k]
