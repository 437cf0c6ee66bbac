"""Random values that depend on the seed and the node, and never on the partition."""

import zlib

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array, Indices


def scrambled(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def uniform(nodes: Indices, seed: int, stream: str) -> Array:
    """A value in (0, 1) for each node. Streams of different names are independent."""
    start = scrambled(
        scrambled(np.array([seed], np.uint64)) + np.uint64(zlib.crc32(stream.encode()))
    )
    bits = scrambled(start + nodes.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    return ((bits >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52


def draw(variable: str, nodes: Indices, seed: int, field: str) -> Array:
    """The values of one random variable of a parsed formula."""
    first = uniform(nodes, seed, f"{field} {variable}")
    if variable.startswith("#uniform"):
        return first
    second = uniform(nodes, seed, f"{field} {variable} phase")
    return np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second)  # Box and Muller
