"""Images as Pillow reads them, as grey levels."""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL.ImageFile import ImageFile

from .._arrays import Array, Indices
from .._errors import InputError
from . import grey
from .lattice import Lattice
from .source import MAX_VALUES, require_within

# Pillow knows more, but hands some of those to other programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")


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
        shares = grey.shares(stored, 1 if image.mode == "F" else 65535)
        return np.where(stored == image.info.get("transparency"), 1.0, shares)
    channels, white = _channels(image, content)
    return grey.on_paper(grey.luma(channels, white), channels[..., 3] / white)


def read(content: bytes) -> Lattice | None:
    """Read an image, or return None if the content is not one."""
    try:
        with opened(content) as image:
            if image.format != "MPO" and getattr(image, "is_animated", False):  # MPO has previews
                raise InputError(
                    "it is an animation. Save one of its frames, or a stack as a TIFF."
                )
            require_within(image.width * image.height, MAX_VALUES, "pixels")
            return Lattice(grey.upright(levels(image, content)), is_image=True)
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
