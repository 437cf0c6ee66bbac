"""The names of the array types, their precision, and conversions between indices and slices."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = Indices | slice
Values: TypeAlias = Array | float  # a number stands for the same value everywhere

ULP = 2.3e-16  # the relative spacing of floating-point numbers, rounded up


def compact(indices: Indices) -> Index:
    """Turn consecutive indices into a slice, with which NumPy copies nothing."""
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def listed(index: Index) -> Indices:
    """Turn a slice into an array of indices."""
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index
