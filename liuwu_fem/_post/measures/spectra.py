"""A field on a regular raster, and its structure factor."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._base.arrays import Array, Indices
from ..._base.errors import InputError, brief, whole
from ..._mesh.mesh_data import sizes
from .snapshot import Sample, Source, noise_of, require_extent, sample_of
from .states import on_states

_MOST_PIXELS = 2**26  # half a gigabyte
_FLAT = 1e-10  # of the mesh's size
_SLACK = 1e-9  # of a cell: a pixel on a side that two cells share must not fall between them
_FINE = 0.1  # the share of the cells that may be smaller than the default pixel
_CELLS, _PAIRS = 2**15, 2**17  # cells, and pairs of a cell and a pixel, that are tried at once


def _own_axes(sample: Sample) -> Indices:
    """The coordinate axes along which the mesh extends."""
    require_extent(sample)
    extent = np.ptp(sample.points, axis=0)
    (axes,) = np.nonzero(extent > _FLAT * extent.max())
    if len(axes) != sample.cells.shape[1] - 1:
        raise InputError(
            "this mesh is not flat along the axes, so it has no regular array. Give a bulk, or one "
            "straight side of a wall, which pyvista's extract_cells can pick."
        )
    return axes


def _natural_shape(points: Array, cells: Indices) -> list[int]:
    """The default shape: a uniform grid's own, or else as many of the finer cells as would fit."""
    extent, dimension = np.ptp(points, axis=0), points.shape[1]
    ticks = [np.unique(((x - x.min()) / np.ptp(x)).round(9)) for x in points.T]
    is_even = all(np.ptp(np.diff(tick)) < 1e-8 for tick in ticks)
    if is_even and math.prod(map(len, ticks)) == len(points):
        return [len(tick) - 1 for tick in ticks]
    volume = np.quantile(sizes(np.pad(points, ((0, 0), (0, 3 - dimension))), cells), _FINE)
    spacing = (math.factorial(dimension) * volume) ** (1 / dimension)
    return [math.ceil(length / spacing - 1e-6) for length in extent]


def _shape(points: Array, cells: Indices, given: int | Sequence[int] | None) -> tuple[int, ...]:
    dimension = points.shape[1]
    if given is None:
        shape = tuple(_natural_shape(points, cells))
    else:
        parts = list(given) if np.iterable(given) else [given] * dimension
        if len(parts) != dimension:
            raise InputError(
                f"the mesh is {dimension}D, so shape cannot be {brief(given)}. Give one count, "
                "or one for each of its axes."
            )
        shape = tuple(whole("shape", part, 1) for part in parts)
    if math.prod(shape) > _MOST_PIXELS:
        raise InputError(
            f"an array of the shape {brief(shape)} is past the limit of {_MOST_PIXELS} entries. "
            "Give a smaller shape."
        )
    return shape


def _paint(image: Array, corners: Array, values: Array) -> None:
    """Fill in the pixels of some simplices. In `corners`, the pixels lie at the whole numbers."""
    first = np.ceil(corners.min(axis=1) - 1e-6).astype(int).clip(min=0)
    last = np.minimum(np.floor(corners.max(axis=1) + 1e-6).astype(int), np.subtract(image.shape, 1))
    widths = (last + 1 - first).clip(min=0)
    ends = np.cumsum(widths.prod(axis=1))
    starts, inverses = ends - widths.prod(axis=1), np.linalg.inv(corners[:, 1:] - corners[:, :1])
    for start in range(0, ends[-1], _PAIRS):
        pairs = np.arange(start, min(start + _PAIRS, ends[-1]))
        cells = np.searchsorted(ends, pairs, side="right")
        rest, pixels = pairs - starts[cells], first[cells]
        for axis, width in enumerate(widths[cells].T):
            rest, step = np.divmod(rest, width)
            pixels[:, axis] += step
        shares = np.einsum("pi,pij->jp", pixels - corners[cells, 0], inverses[cells])
        is_inside = (shares.min(axis=0) >= -_SLACK) & (shares.sum(axis=0) <= 1 + _SLACK)
        own, shares = values[cells[is_inside]].T, shares[:, is_inside]
        image[*pixels[is_inside].T] = own[0] + (shares * (own[1:] - own[0])).sum(axis=0)


class Raster:
    """Equal boxes that fill a mesh's bounding box.

    Attributes:
        axes: the coordinate axes along which the mesh extends.
        low, extent, shape: along each, the bounding box's start and length, and the count of boxes.
    """

    def __init__(self, sample: Sample, shape: int | Sequence[int] | None) -> None:
        self._sample, self.axes = sample, _own_axes(sample)
        self._points = points = sample.points[:, self.axes]
        self.low, self.extent = points.min(axis=0), np.ptp(points, axis=0)
        self.shape = _shape(points, sample.cells, shape)

    def values(self, counts: Sequence[int], offset: float) -> Array:
        """Sample the field at points one box apart, from `offset` boxes inside the corner."""
        image, sample = np.full(counts, np.nan), self._sample
        points = (self._points - self.low) / self.extent * self.shape - offset
        nearest = np.rint(points).astype(int)
        if np.abs(points - nearest).max() <= _SLACK:  # the nodes may be all the points wanted
            is_wanted = (nearest < counts).all(axis=1)
            image[*nearest[is_wanted].T] = sample.values[is_wanted]
            if not np.isnan(image).any():
                return image
        for start in range(0, len(sample.cells), _CELLS):
            cells = sample.cells[start : start + _CELLS]
            _paint(image, points[cells], sample.values[cells])
        return image


@on_states
def regular_array(
    bulk: Source, shape: int | Sequence[int] | None = None, *, field: str | None = None
) -> tuple[list[Array], Array]:
    """Sample φ on a regular grid, like the pixels of an image.

    The mesh's bounding box is divided into equal boxes, and φ is taken at their centres.

    Args:
        bulk: a snapshot or a state.
        shape: the number of boxes along every axis, or a number for each axis. By default the boxes
            are as small as the mesh's finer cells.

    Returns:
        A list with the coordinates of the centres along each axis, and an array of the values that
            is indexed [x, y, z]. A value outside the mesh is NaN.
    """
    lattice = Raster(sample_of(bulk, field), shape)
    axes = zip(lattice.low, lattice.extent, lattice.shape, strict=True)
    centres = [low + extent * (np.arange(count) + 0.5) / count for low, extent, count in axes]
    return centres, lattice.values(lattice.shape, 0.5)


def _shells(sample: Sample, shape: int | Sequence[int] | None) -> tuple[Array, Array]:
    """The wavenumbers, and the structure factor averaged over the shell round each."""
    from scipy import fft

    if sample.symmetry:
        raise InputError(
            f"the mesh stands for a body with {sample.symmetry} symmetry, in which there are no "
            "plane waves. Use coarsening_length, or run without the symmetry."
        )
    # On a uniform grid, the boxes' corners are the nodes, so interpolation damps no wave.
    lattice = Raster(sample, shape)
    is_periodic = [axis in sample.periods for axis in lattice.axes]
    values = lattice.values((np.add(lattice.shape, 1) - is_periodic).tolist(), 0.0)
    shares = [np.ones(count) for count in values.shape]
    for share, periodic in zip(shares, is_periodic, strict=True):
        share[[0, -1]] = 1.0 if periodic else 0.5
    weights = functools.reduce(np.multiply.outer, shares) * np.isfinite(values)
    if not weights.any():
        raise InputError("no point of so coarse an array lies in the mesh. Give a larger shape.")
    modes = np.nan_to_num(values, copy=False)
    modes -= np.average(modes, weights=weights)
    if np.abs(modes[weights > 0]).max() <= noise_of(sample):
        modes[...] = 0.0
    modes *= np.sqrt(weights)
    steps = np.pi / lattice.extent * np.where(is_periodic, 2, 1)
    waves = []
    for axis, count in enumerate(values.shape):
        numbers = np.arange(count)
        if is_periodic[axis]:
            modes = fft.fft(modes, axis=axis, norm="ortho")
            numbers = np.minimum(numbers, count - numbers)
        else:
            modes = fft.dct(modes, 1, axis=axis, norm="ortho")
        waves.append(numbers * steps[axis] / steps.min())
    radii = np.sqrt(functools.reduce(np.add.outer, [wave**2 for wave in waves]))
    shells = np.floor(radii.ravel() + (0.5 + 1e-9)).astype(int)
    sums, counts = np.bincount(shells, np.abs(modes.ravel()) ** 2), np.bincount(shells)
    kept = np.flatnonzero(counts[: round(max(map(max, waves))) + 1])[1:]
    # The box's volume per point, raised by as much as the mesh fails to fill the box.
    scale = lattice.extent.prod() / weights.sum()
    return kept * steps.min(), scale * sums[kept] / counts[kept]


@on_states
def structure_factor(
    bulk: Source, shape: int | Sequence[int] | None = None, *, field: str | None = None
) -> tuple[Array, Array]:
    """Return the wavenumbers k, and the structure factor S(k) at each.

    S is |∫ (φ − mean) exp(−i k·x) dx|² divided by the volume, and averaged over the directions of
    k. Along an axis that is not periodic the waves are cosines, so that the sides add no false
    jump. The field is sampled on a grid whose `shape` is as for `regular_array`.
    """
    return _shells(sample_of(bulk, field), shape)


@on_states
def structure_moment(
    bulk: Source, shape: int | Sequence[int] | None = None, *, field: str | None = None
) -> float:
    """Return the first moment k₁ = Σ k S / Σ S of the `structure_factor`.

    The pattern's typical wavelength is 2π / k₁. A uniform field has none, and gives NaN.
    """
    wavenumbers, factor = _shells(sample_of(bulk, field), shape)
    return float(wavenumbers @ factor / (factor.sum() or np.nan))
