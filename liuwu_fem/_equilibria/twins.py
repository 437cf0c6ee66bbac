"""Telling the modes that a symmetry makes equal, and only the mesh splits, from those that differ.

Such twins have the same share of each field and the same wave number, up to the error of the mesh.
Modes that live on one interface are all alike in that way, so twins must also be much nearer to
each other in their rates than to any other mode that is like them.
"""

import numpy as np

from .._base.arrays import Array
from .._base.parallel import summed
from .._problem.space import MixedSpace
from .eigenvalues import Complexes

_MESH_ERROR = 0.2  # of (kh)², which is twice the error of k² on a uniform grid
_ROUNDING, _APART = 1e-6, 0.1


def _signatures(unknowns: MixedSpace, units: Array, rates: Complexes, modes: Array) -> Array:
    """For each mode and field: the means of v², of |∇v|² and of h²|∇v|², in the field's unit."""
    grid, found = unknowns.grid, np.zeros((len(modes), len(units), 3))
    for i, (root, block) in enumerate(unknowns.fields.blocks.items()):
        side, weights = unknowns.side(root), unknowns.site(root).weights
        for own, values in zip(found[:, i], modes[:, block] / units[i], strict=True):
            own[0] = weights @ values**2
            if unknowns.lowered[root].on != "global" and grid.dimension(side):
                shares = values * grid.stiffness_times(side, values)
                own[1:] = shares.sum(), shares @ grid.spacings(side) ** 2
        found[:, i] /= summed(grid.comm, weights.sum())[0] or 1.0
    found = summed(grid.comm, found)
    for j in np.flatnonzero(rates.imag[:-1] > 0):  # the two parts of a complex mode
        found[j] = found[j + 1] = found[j] + found[j + 1]
    return np.asarray(found / found[:, :, :1].sum(axis=1, keepdims=True))


def twins_of(
    unknowns: MixedSpace, units: Array, rates: Complexes, modes: Array, index: int
) -> tuple[range, bool]:
    """The twins of the mode at an index, with itself, and whether more may follow the last."""
    signatures = _signatures(unknowns, units, rates, modes)
    own, turning = signatures[index], abs(rates[index].imag)
    error = _MESH_ERROR * abs(own[:, 2].sum()) + _ROUNDING
    floor = _ROUNDING / unknowns.grid.sizes[0] ** (2 / unknowns.grid.domain.dimension)
    scales = np.array([1.0, abs(own[:, 1].sum()) + floor])
    is_alike = (np.abs(signatures - own)[:, :, :2] <= error * scales).all(axis=(1, 2))
    is_alike &= np.abs(np.abs(rates.imag) - turning) <= error * turning
    places = rates.real
    nearest = [i for i in np.argsort(np.abs(places - places[index]), kind="stable") if is_alike[i]]
    is_whole, group = not is_alike[-1], nearest[: 1 + bool(turning)]
    for count in range(len(group) + 1, len(nearest) + 1):
        spread = np.ptp(places[nearest[:count]])
        if count < len(nearest):
            gap = abs(places[nearest[count]] - places[index])
            is_group = spread <= _APART * gap
        else:
            is_group = spread <= (0.3 * error if is_whole else _ROUNDING) * np.ptp(places)
        if is_group:
            group = nearest[:count]
            break
    is_open = not is_whole and len(group) in (1 + bool(turning), len(nearest))
    return range(min(group), max(group) + 1), is_open
