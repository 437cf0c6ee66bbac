"""The names of the array types, and two ways to hold indices."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = Indices | slice


def compact(indices: Indices) -> Index:
    """A slice in the place of consecutive indices, since NumPy then copies nothing."""
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def listed(index: Index) -> Indices:
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index
