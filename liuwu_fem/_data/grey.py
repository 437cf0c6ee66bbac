"""From the samples of pixels to grey levels, which run from 0 for black to 1 for white."""

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array
from .._errors import InputError
from .source import real_values

_LUMA = 299, 587, 114  # thousandths of red, green and blue, by ITU-R BT.601


def shares(samples: NDArray[np.generic], white: float) -> Array:
    """Each sample as a share of white. Samples beyond black or white are refused."""
    stored = real_values(samples)
    if stored.min() < 0 or stored.max() > white:
        raise InputError(
            f"its values run from {stored.min():g} to {stored.max():g}, and its grey levels from 0 "
            f"to {white:g}. Save it with 8 or 16 bits and no sign, or as a .npy array."
        )
    return stored / white


def luma(colours: NDArray[np.generic], white: float) -> Array:
    """The grey level of pixels whose last axis begins with red, green and blue."""
    weighted = sum(share * colours[..., i].astype(float) for i, share in enumerate(_LUMA))
    return np.asarray(weighted / (1000 * white))


def on_paper(levels: Array, alpha: Array) -> Array:
    """Lay an image on white, so that what is transparent counts as white."""
    return levels * alpha + (1 - alpha)


def upright(rows: Array) -> Array:
    """From rows of pixels, the top one first, to an array that is indexed [x, y]."""
    return np.ascontiguousarray(rows[::-1].T)
