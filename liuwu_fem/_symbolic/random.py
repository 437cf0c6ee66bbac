"""Random values that depend on the seed and the node, and never on the partition."""

import hashlib
import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Array, Indices

_STRIDE = np.uint64(0x9E3779B97F4A7C15)  # the increment of SplitMix64
_CHUNK = 16384  # values, which then stay in the processor's cache


def scrambled(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def _fractions(bits: NDArray[np.uint64]) -> Array:
    return ((bits >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52


def uniform(nodes: Indices, seed: int, stream: str) -> Array:
    """A value in (0, 1) for each node. Streams of different names are independent."""
    name = np.uint64(zlib.crc32(stream.encode()))
    start = scrambled(scrambled(np.array([seed], np.uint64)) + name)
    return _fractions(scrambled(start + nodes.astype(np.uint64) * _STRIDE))


def _digest(text: str) -> np.uint64:
    """A hash of 64 bits, which is long enough that no two steps of a run share one."""
    return np.uint64(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()))


def keys(corners: Indices, names: Sequence[str]) -> NDArray[np.uint64]:
    """A random key for each name and each entity, with a row for each name.

    An entity, such as a cell or a node, is a row of `corners` that holds its nodes' numbers.
    """
    own = np.zeros(len(corners), np.uint64)
    for numbers in corners.T:
        own = scrambled(own + (numbers.astype(np.uint64) + np.uint64(1)) * _STRIDE)
    return scrambled(np.array([*map(_digest, names)], np.uint64)[:, None] + own)


def normal(entities: NDArray[np.uint64], seed: int, stream: str) -> Array:
    """A standard normal value for each key. Streams of different names are independent."""
    from scipy.special import ndtri  # slow to load, and only noise in time needs it

    start, flat = _digest(f"{seed} {stream}"), entities.ravel()
    values = np.empty(len(flat))
    for first in range(0, len(flat), _CHUNK):
        part = slice(first, first + _CHUNK)
        ndtri(_fractions(scrambled(flat[part] + start)), out=values[part])
    return values.reshape(entities.shape)


def draw(variable: str, nodes: Indices, seed: int, field: str) -> Array:
    """The values of one random variable of a parsed formula."""
    first = uniform(nodes, seed, f"{field} {variable}")
    if variable.startswith("#uniform"):
        return first
    second = uniform(nodes, seed, f"{field} {variable} phase")
    return np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second)  # Box and Muller
