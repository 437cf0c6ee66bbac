"""The names of the array types, their precision, and conversions between indices and slices."""

from collections.abc import Iterator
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


def pieces(count: int, length: int = 8192) -> Iterator[slice]:
    """Slices that cover a range. Work on one of them stays within a processor's cache."""
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def combination(*terms: tuple[float, Array]) -> Array:
    """The sum of some multiples of vectors, which passes through the memory only once."""
    (factor, first), *others = terms
    result = np.empty(len(first))
    for part in pieces(len(first), 4 * 8192):
        own = np.multiply(first[part], factor, out=result[part])
        for multiple, vector in others:
            own += multiple * vector[part]
    return result


def weighted_product(weights: Array, first: Array, second: Array) -> float:
    """The sum of the products of three vectors, likewise."""
    parts = pieces(len(weights), 4 * 8192)
    return float(sum(weights[part] @ (first[part] * second[part]) for part in parts))
