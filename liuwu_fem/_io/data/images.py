"""Images and stacks, as Pillow and tifffile read them, in grey levels from 0 to 1.

Some compressions of TIFF need the package imagecodecs, which conda-forge does not offer beside
DOLFINx. Pillow unpacks those pages. It also converts palettes, negatives and printers' colours.
"""

import io
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL.ImageFile import ImageFile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, SAMPLEFORMAT, TIFF, TiffFile, TiffPage

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError
from .source import MAX_VALUES, Lattice, real_values, require_within

_LUMA = 299, 587, 114  # thousandths of red, green and blue, by ITU-R BT.601
# Pillow knows more, but hands some of those to other programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COLOURS = {PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.RGB: 3}
# By the tag Orientation: the steps down the rows and along them, and whether the two then swap.
_ORIENTATIONS = {2: (1, -1, 0), 3: (-1, -1, 0), 4: (-1, 1, 0), 5: (1, 1, 1), 6: (-1, 1, 1)}
_ORIENTATIONS |= {7: (-1, -1, 1), 8: (1, -1, 1)}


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


def read_image(content: bytes) -> Lattice | None:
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


@contextmanager
def _strict() -> Iterator[None]:
    """Refuse a file with errors, which tifffile would only log. Its warnings are about notes."""
    errors = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each decoder fails in its own way
        errors.append(str(error))
    finally:
        logger.removeFilter(note)
    if errors:
        raise InputError(f"it cannot be read ({errors[0][:200]}). Copy it or save it again.")


def _pages(file: TiffFile) -> list[TiffPage]:
    """All the pages. Each names the next, and tifffile would follow a circle of them for ever."""
    found: dict[int, TiffPage] = {}
    for page in file.pages:
        if page.offset in found:
            raise InputError("its list of pages is damaged. Copy it or save it again.")
        found[page.offset] = page.aspage()
    return list(found.values())


def _slices(file: TiffFile) -> list[TiffPage]:
    """The pages of the one stack. Previews, which are marked or much smaller, are left out."""
    pages = _pages(file)
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages
    width, height = max((page.imagewidth, page.imagelength) for page in pages)
    pages = [p for p in pages if 2 * p.imagewidth > width or 2 * p.imagelength > height]
    require_within(sum(p.imagedepth for p in pages) * width * height, MAX_VALUES, "pixels")
    if any((page.imagewidth, page.imagelength) != (width, height) for page in pages):
        raise InputError("its pages differ in size. Save the slices of one stack by themselves.")
    series = file.series[0]
    axes = {axis: n for axis, n in zip(series.axes, series.shape, strict=True) if axis not in "YXS"}
    stacked = [axis for axis, count in axes.items() if count > 1]
    if len(pages) > 1 and (len(stacked) > 1 or "C" in stacked):
        names = " and ".join(f"{axes[a]} along {TIFF.AXES_NAMES.get(a, a)}" for a in stacked)
        raise InputError(f"it has pages, {names}. Save the slices of one channel at one time.")
    if series.is_truncated:
        raise InputError("it lists only the first of its slices. Save it again, as an OME-TIFF.")
    return pages


def _white(page: TiffPage, samples: NDArray[np.generic]) -> float:
    if page.sampleformat == SAMPLEFORMAT.IEEEFP:
        return 1.0
    if page.bitspersample > 16 and int(samples.max().item()) <= 65535:
        return 65535.0  # as Pillow saves a 16-bit image
    return float(2 ** (page.bitspersample - (page.sampleformat == SAMPLEFORMAT.INT)) - 1)


def _of_samples(page: TiffPage, samples: NDArray[np.generic]) -> Array:
    """The grey levels of samples that are indexed by slice, row, column and channel."""
    count, extras = _COLOURS[PHOTOMETRIC(page.photometric)], list(page.extrasamples)
    alphas = [kind for kind in extras if kind != EXTRASAMPLE.UNSPECIFIED]
    if count == 3 and samples.shape[-1] == 4 and not extras:
        extras = alphas = [EXTRASAMPLE.UNASSALPHA]
    if count == 1 and samples.shape[-1] > 1 + len(alphas[:1]):
        raise InputError(f"it has {samples.shape[-1]} grey channels. Save one of them by itself.")
    white = _white(page, samples)
    found = shares(samples, white)
    levels = luma(samples, white) if count == 3 else found[..., 0]
    alpha = found[..., count + extras.index(alphas[0])] if alphas else np.ones(1)
    if alphas[:1] == [EXTRASAMPLE.ASSOCALPHA]:  # the samples are multiplied by alpha already
        levels = np.minimum(levels / np.where(alpha > 0, alpha, 1), 1)
    is_negative = page.photometric == PHOTOMETRIC.MINISWHITE
    return on_white(1 - levels if is_negative else levels, alpha)


def _unpacked(page: TiffPage) -> NDArray[np.generic] | None:
    """The samples of a page, or None if tifffile lacks the means to unpack them."""
    if page.compression not in TIFF.DECOMPRESSORS or page.predictor not in TIFF.UNPREDICTORS:
        return None
    try:
        samples = page.asarray(squeeze=False, maxworkers=1)
    except (ImportError, NotImplementedError):
        return None
    return np.moveaxis(samples, 0, -1).reshape(*samples.shape[1:4], -1)


def _suits_pillow(page: TiffPage) -> bool:
    """Whether Pillow gives the true samples of a page. It misreads the other kinds in silence."""
    is_unsigned, bits = page.sampleformat == SAMPLEFORMAT.UINT, page.bitspersample
    if page.imagedepth > 1 or not isinstance(bits, int):
        return False
    if bits <= 8:
        return is_unsigned and (page.planarconfig == 1 or page.samplesperpixel != 2)
    if page.samplesperpixel == 1:
        is_little = page.parent.byteorder == "<"
        return page.photometric in _COLOURS and (is_little or (is_unsigned and bits == 16))
    is_plain = page.photometric == PHOTOMETRIC.RGB and page.planarconfig == 1
    return is_unsigned and is_plain and EXTRASAMPLE.ASSOCALPHA not in page.extrasamples


def _by_pillow(page: TiffPage, content: bytes) -> Array:
    """The grey levels of a page, which Pillow turns upright itself."""
    with suppress(UnidentifiedImageError):
        if _suits_pillow(page):
            with opened(content, page.index) as image:
                if page.bitspersample <= 8 or page.samplesperpixel > 1:
                    return levels(image, content)[None]
                return _of_samples(page, np.asarray(image).astype(page.dtype)[None, ..., None])
    kind, packing = (getattr(tag, "name", tag) for tag in (page.photometric, page.compression))
    raise InputError(
        f"its pixels, of the kind {kind} with {page.bitspersample} bits and the compression "
        f"{packing}, are not read. Save it in grey or RGB with 8 or 16 bits, and with ZIP "
        "compression or none."
    )


def _levels(page: TiffPage, content: bytes) -> Array:
    if not all(page.databytecounts) or not all(page.dataoffsets):
        raise InputError("some of its pixels are missing. Copy it or save it again.")
    is_negative = page.photometric == PHOTOMETRIC.MINISWHITE and page.dtype == np.uint8
    is_plain = page.photometric in _COLOURS and not is_negative
    if not is_plain or (samples := _unpacked(page)) is None:
        return _by_pillow(page, content)
    down, along, swaps = _ORIENTATIONS.get(page.tags.valueof("Orientation", 1), (1, 1, 0))
    levels = _of_samples(page, samples)[:, ::down, ::along]
    return levels.swapaxes(1, 2) if swaps else levels


def read_tiff(content: bytes) -> Lattice:
    with _strict(), TiffFile(io.BytesIO(content)) as file:
        slices = [upright(rows) for page in _slices(file) for rows in _levels(page, content)]
        values = np.stack(slices, axis=-1) if len(slices) > 1 else slices[0]
    return Lattice(values, is_image=True)
