"""The angle at which a curve of points meets a wall, from a shape that is fitted to it.

The wall is the axis n = 0, and the curve leaves it near s = 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask

_LEAST_POINTS, _LEAST_CELLS = 8, 4
_MISFIT = 2e-3  # of the curve's height: the angle is then good to two or three degrees
_SMOOTH, _ROUGH = 0.03, 0.15  # of a cell: how far a level line strays, as a rule and at worst
# A more general shape is preferred if its misfit is under this share of the best so far. The bar is
# low for a shape on a level wall, which has just one more parameter than a circle.
_BETTER, _FAR_BETTER = 0.85, 0.5
# The level line of a diffuse interface at rest strays from its law by this share of its height, or
# by this share of a cell. A circle that fits so closely is kept.
_DIFFUSE, _EXACT = 2e-4, 0.01
_SHORTER = 0.85
_MISS = 0.02  # of the curve's height: how far from the contact point a hyperbola may pass


class Axis(NamedTuple):
    """An axis of revolution, by its distance from the contact point and the direction from it."""

    distance: float
    outward: Array


def _circle(s: Array, n: Array) -> tuple[float, float]:
    """The angle of the best circle, and the points' root mean square distance from it."""
    terms = np.stack([s * s + n * n, s, n, np.ones_like(s)], axis=1)
    a, b, c, d = circle = np.linalg.svd(terms, full_matrices=False)[2][-1]
    # The roots of a s² + b s + d are the meetings; at the nearer, the s-slope has the sign of b.
    slope = np.sqrt(max(b * b - 4 * a * d, 0))
    misfit = np.sqrt(np.mean((terms @ circle) ** 2) / (b * b + c * c - 4 * a * d))
    return float(np.degrees(np.arctan2(slope, -c * np.sign(b)))), float(misfit)


def _conic(s: Array, n: Array) -> tuple[float, float]:
    """The angle of the best conic, and the points' root mean square distance from it.

    The distance is infinite if the conic does not determine where the curve meets the wall.
    """
    terms = np.stack([s * s, s * n, n * n, s, n, np.ones_like(s)], axis=1)
    a, e, f, b, c, d = conic = np.linalg.svd(terms, full_matrices=False)[2][-1]
    if len(s) < 2 * len(conic) or b * b <= 4 * a * d:
        return np.nan, np.inf
    # A hyperbola may fit the top of a film, and miss the foot of its steeper rim.
    if e * e > 4 * a * f and abs(d) > _MISS * np.abs(n).max() * np.hypot(b, c):
        return np.nan, np.inf
    slope = np.sqrt(b * b - 4 * a * d)
    meeting = -2 * d / (b + np.copysign(slope, b))
    steepness = np.mean((2 * a * s + e * n + b) ** 2 + (e * s + 2 * f * n + c) ** 2)
    misfit = np.sqrt(np.mean((terms @ conic) ** 2) / steepness)
    return float(np.degrees(np.arctan2(slope, -(c + e * meeting) * np.sign(b)))), float(misfit)


def _young_laplace(
    s: Array, n: Array, clear: Mask, axis: Axis | None, heights: Sequence[Array]
) -> tuple[float, float]:
    """The angle of the best shape at rest under gravity, and the points' distance from it.

    By the law of Young and Laplace, the mean curvature is linear in the `heights`, which are the
    coordinates along which gravity may act. With an `axis`, the surface is one of revolution. The
    integral of the curve's heading along its length is linear in the law's coefficients, and its
    misfit is a distance.
    """
    ds, dn = np.diff(s), np.diff(n)
    steps, first = np.hypot(ds, dn), int(clear.argmax())

    def running(parts: Array) -> Array:
        return np.append(0, np.cumsum(parts))

    def integral(values: Array) -> Array:
        return running((values[1:] + values[:-1]) / 2 * steps)

    length, around = running(steps), np.zeros(len(s))
    is_step = steps > 1e-9 * length[-1]  # a curve that passes through a node repeats it
    headings = np.zeros(len(steps))
    headings[is_step] = np.unwrap(np.arctan2(dn, ds)[is_step])
    headings -= 2 * np.pi * np.round((headings[is_step][0] - np.pi / 2) / (2 * np.pi))
    if axis is not None:  # the share of the turning that the second curvature accounts for
        radii = axis.distance + axis.outward @ [s[1:] - ds / 2, n[1:] - dn / 2]
        around = running(axis.outward @ [-dn, ds] * radii / (radii**2 + steps.mean() ** 2))
    turns = np.array([np.ones(len(s)), length, *map(integral, heights)])
    terms = np.array([np.ones(len(s)), *map(integral, turns)]).T[clear]
    if len(terms) < 3 * terms.shape[1]:
        return np.nan, np.inf
    swept = (running(headings * steps) - integral(around))[clear]
    fit = np.linalg.lstsq(terms, swept)[0]
    # The shape is continued back from its first fitted point, to where it meets the wall.
    gap = n[first] - integral(np.sin(fit[1:] @ turns + around))[first]
    cosine = np.cos(fit[1]) + fit[2] * gap
    if not (0 < fit[1] < np.pi and abs(cosine) < 1):
        return np.nan, np.inf
    return float(np.degrees(np.arccos(cosine))), float(np.std(terms @ fit - swept))


def _fitted(
    s: Array, n: Array, cell: float, axes: Sequence[Axis | None], is_whole: bool, flows: bool
) -> float | None:
    """The angle from a fit to these points, or None if nothing fits well.

    A part of a curve must fit a circle closely, since any shape would fit a short enough part.
    """
    reach = np.hypot(s, n).max()
    clear = np.abs(n) > 0.2 * np.abs(n).max()  # near the wall, the diffuse interface bends
    if reach < (1 if is_whole else _LEAST_CELLS) * cell or clear.sum() < 4:
        return None
    s, n, cell = s / reach, n / reach, cell / reach
    found, misfit = _circle(s[clear], n[clear])
    least = _MISFIT * np.abs(n).max()
    is_circle = misfit <= max(least, _SMOOTH * cell)
    if not is_whole or (flows and is_circle):
        return found if is_circle else None
    axes = [axis and axis._replace(distance=axis.distance / reach) for axis in axes]
    of_circle, noise = misfit, max(_DIFFUSE * np.abs(n).max(), _EXACT * cell)

    def at_rest(*heights: Array) -> tuple[float, float]:
        return min((_young_laplace(s, n, clear, a, heights) for a in axes), key=lambda fit: fit[1])

    rivals = [(at_rest(n), _BETTER), (at_rest(s), _FAR_BETTER)]  # a level and an upright wall
    if not clear[-1]:  # a droplet on a slope shows that by the difference between its two feet
        rivals.append((at_rest(n, s), _FAR_BETTER))
    for (other, remaining), share in (*rivals, (_conic(s[clear], n[clear]), _FAR_BETTER)):
        if remaining <= share * misfit and noise <= share * of_circle:
            found, misfit = other, remaining
    return found if misfit <= max(least, _ROUGH * cell) else None


def angle(
    curve: Array, along: Array, cell: float, axes: Sequence[Axis | None], flows: bool
) -> float | None:
    """The angle in degrees between the wall's direction `along` and a curve that leaves it.

    `curve` is in order from its point on the wall, and `cell` is the size of the cells that it
    crosses. If nothing fits all of it, the longest part at the wall that a circle fits is taken.
    None means that there is no such part of enough cells. `axes` are those about which the curve
    may be revolved, with None for a surface that has no second curvature.

    If a fluid `flows`, it may bend the curve just as gravity would. A circle that fits is then
    kept, since it gives the apparent angle.
    """
    across = np.array([-along[1], along[0]])
    across *= np.sign(((curve - curve[0]) @ across)[: max(3, len(curve) // 10) + 1].sum()) or 1.0
    s, n = (curve - curve[0]) @ along, (curve - curve[0]) @ across
    axes = [axis and axis._replace(outward=[along, across] @ axis.outward) for axis in axes]
    count = len(curve)
    while count >= _LEAST_POINTS:
        if (
            found := _fitted(s[:count], n[:count], cell, axes, count == len(curve), flows)
        ) is not None:
            return found
        count = int(_SHORTER * count)
    return None
