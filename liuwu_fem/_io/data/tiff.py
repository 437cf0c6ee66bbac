"""TIFF images and stacks, as tifffile reads them.

Some kinds of compression need the package imagecodecs, which conda-forge does not offer beside
DOLFINx. Pillow unpacks those pages. It also converts palettes, negatives and printers' colours.
"""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import NDArray
from PIL import UnidentifiedImageError
from tifffile import EXTRASAMPLE, PHOTOMETRIC, SAMPLEFORMAT, TIFF, TiffFile, TiffPage

from ..._base.arrays import Array
from ..._base.errors import InputError
from . import images
from .source import MAX_VALUES, Lattice, require_within

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COLOURS = {PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.RGB: 3}
# By the tag Orientation: the steps down the rows and along them, and whether the two then swap.
_ORIENTATIONS = {2: (1, -1, 0), 3: (-1, -1, 0), 4: (-1, 1, 0), 5: (1, 1, 1), 6: (-1, 1, 1)}
_ORIENTATIONS |= {7: (-1, -1, 1), 8: (1, -1, 1)}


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
    shares = images.shares(samples, white)
    levels = images.luma(samples, white) if count == 3 else shares[..., 0]
    alpha = shares[..., count + extras.index(alphas[0])] if alphas else np.ones(1)
    if alphas[:1] == [EXTRASAMPLE.ASSOCALPHA]:  # the samples are multiplied by alpha already
        levels = np.minimum(levels / np.where(alpha > 0, alpha, 1), 1)
    is_negative = page.photometric == PHOTOMETRIC.MINISWHITE
    return images.on_white(1 - levels if is_negative else levels, alpha)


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
            with images.opened(content, page.index) as image:
                if page.bitspersample <= 8 or page.samplesperpixel > 1:
                    return images.levels(image, content)[None]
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


def read(content: bytes) -> Lattice:
    with _strict(), TiffFile(io.BytesIO(content)) as file:
        slices = [images.upright(rows) for page in _slices(file) for rows in _levels(page, content)]
        values = np.stack(slices, axis=-1) if len(slices) > 1 else slices[0]
    return Lattice(values, is_image=True)
