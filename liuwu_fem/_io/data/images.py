"""Images as Pillow reads them, as grey levels from 0 for black to 1 for white."""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL.ImageFile import ImageFile

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError
from .source import MAX_VALUES, Lattice, real_values, require_within

_LUMA = 299, 587, 114  # thousandths of red, green and blue, by ITU-R BT.601
# Pillow knows more, but hands some of those to other programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")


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


def on_white(levels: Array, alpha: Array) -> Array:
    """Lay an image on white, so that what is transparent counts as white."""
    return levels * alpha + (1 - alpha)


def upright(rows: Array) -> Array:
    """From rows of pixels, the top one first, to an array that is indexed [x, y]."""
    return np.ascontiguousarray(rows[::-1].T)


@contextmanager
def opened(content: bytes, page: int = 0) -> Iterator[ImageFile]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with Image.open(io.BytesIO(content), formats=_FORMATS) as image:
            image.seek(page)
            yield image


def _bytes_of(content: bytes, page: int, layout: str) -> Indices:
    """Decode a page of an image as if its pixels had this raw layout, and return its channels."""
    with opened(content, page) as image:
        image.tile = [
            tile._replace(args=(layout, *tile.args[1:]) if isinstance(tile.args, tuple) else layout)
            for tile in image.tile
        ]
        return np.asarray(ImageOps.exif_transpose(image), dtype=np.uint16)


def _channels(image: ImageFile, content: bytes) -> tuple[Indices, int]:
    """Return red, green, blue and alpha along the last axis, and the greatest possible value.

    Pillow keeps only the upper 8 bits of a 16-bit image with several channels, so such an image is
    read a second time for its lower 8.
    """
    arguments = image.tile[0].args if image.tile else None
    layout = str(arguments[0] if isinstance(arguments, tuple) else arguments)
    upper = np.asarray(ImageOps.exif_transpose(image).convert("RGBA"))
    if layout == "LA;16B":
        lower = _bytes_of(content, image.tell(), "RGBA")[..., [1, 1, 1, 3]]
    elif deep := re.fullmatch(r"(RGB[AX]?;16)([BLN])", layout):
        is_big = deep[2] == "B" or (deep[2] == "N" and sys.byteorder == "big")
        lower = _bytes_of(content, image.tell(), deep[1] + "BL"[is_big])
        lower = lower if layout.startswith("RGBA") else np.dstack([lower[..., :3], upper[..., 3]])
    else:
        return upper, 255
    return 256 * upper.astype(np.uint16) + lower, 65535


def levels(image: ImageFile, content: bytes) -> Array:
    """The grey level of each pixel, in rows from the top."""
    if image.mode.startswith(("I", "F")):  # one channel of more than 8 bits
        stored = np.asarray(ImageOps.exif_transpose(image))
        found = shares(stored, 1 if image.mode == "F" else 65535)
        return np.where(stored == image.info.get("transparency"), 1.0, found)
    channels, white = _channels(image, content)
    return on_white(luma(channels, white), channels[..., 3] / white)


def read(content: bytes) -> Lattice | None:
    """Read an image, or return None if the content is not one."""
    try:
        with opened(content) as image:
            if image.format != "MPO" and getattr(image, "is_animated", False):  # MPO has previews
                raise InputError(
                    "it is an animation. Save one of its frames, or a stack as a TIFF."
                )
            require_within(image.width * image.height, MAX_VALUES, "pixels")
            return Lattice(upright(levels(image, content)), is_image=True)
    except UnidentifiedImageError:
        return None
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(
            f"it is over the limit of {MAX_VALUES:,} pixels. Crop it, or make it coarser."
        ) from None
    except Exception as error:  # each of Pillow's decoders fails in its own way
        raise InputError(f"it cannot be read ({error}). Save it again as a PNG.") from None
