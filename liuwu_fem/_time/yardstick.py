"""How large an error of the fields is: on each field's own scale, and at every node."""

import numpy as np

from .._algebra.system import System
from .._arrays import Array, Mask
from .._parallel import largest
from .scheme import Point

TINY = 1e-290  # near this, double precision runs out of exponents
_TAIL = 1e-5  # of a seed's greatest value: down to this, each node has a relative accuracy
_WIGGLE = 30.0  # times an undershoot that the mesh causes: smaller values have none
_SPENT = 1e-40  # of its size: a seed that only feeds others is followed no further
_FADED = 1e11  # times the tolerance: the most by which a seed's past size outweighs its present one
# The error at one node, in tolerances times the field's range. A field with a potential is allowed
# more, since an interface makes up for such an error as it goes.
_AT_A_NODE, _AT_AN_INTERFACE = 0.5, 60.0


def _followed(system: System, point: Point) -> Mask:
    """The seeds that keep their relative accuracy as they fade.

    A trace of one that only feeds others adds nothing while those are plentiful everywhere.
    """
    _, seeds, feeders = system.feedback
    if not feeders.any():
        return seeds
    is_scarce = system.unknowns.extents(point.u)[:, 0] <= _TAIL * point.sizes
    return seeds if is_scarce[seeds & ~feeders].any() else seeds & ~feeders


def rounding_sizes(system: System, point: Point, tolerance: float) -> Array:
    """By field, the size whose rounding error is as good as 0.

    That is how large the field has been, unless it is a seed that has faded since.
    """
    if not system.feedback.seeds.any():
        return point.sizes
    present = _FADED * tolerance * system.unknowns.norms(point.u)
    is_faded = _followed(system, point) & (present > 0)
    least = np.maximum(_SPENT * point.sizes * system.feedback.feeders, TINY)
    return np.where(is_faded, np.minimum(point.sizes, np.maximum(present, least)), point.sizes)


class Yardstick:
    """A norm by field for the errors of a move from one state to another.

    It is the root mean square, unless the error at some node is too large beside the field's range,
    or for a seed beside the value at that node. It is then as much larger.
    """

    def __init__(self, system: System, old: Array, new: Array, scales: Array) -> None:
        """`scales` has how much each field varies, as a root mean square."""
        self._unknowns = unknowns = system.unknowns
        low, high = unknowns.extents(new).T
        shares = np.where(unknowns.is_plain, _AT_A_NODE, _AT_AN_INTERFACE)
        ranges = np.maximum(shares * (high - low), scales)
        self._weights: list[Array | float] = [*(scales / np.maximum(ranges, TINY))]
        tails = np.maximum(_TAIL * np.maximum(-low, high), _WIGGLE * np.minimum(-low, high))
        for i, block in enumerate(unknowns.fields.blocks.values()):
            if system.feedback.seeds[i]:
                own = np.maximum(np.abs(old[block]), np.abs(new[block]))
                least = max(min(tails[i], ranges[i]), TINY)
                self._weights[i] = scales[i] / own.clip(least, max(least, ranges[i]))

    def __call__(self, errors: Array) -> Array:
        worst = []
        for weight, block in zip(self._weights, self._unknowns.fields.blocks.values(), strict=True):
            own, factor = (
                (errors[block] * weight, 1) if np.ndim(weight) else (errors[block], weight)
            )
            worst.append(factor * max(own.max(initial=0), -own.min(initial=0)))
        return np.maximum(self._unknowns.norms(errors), largest(self._unknowns.comm, worst))


def traces(system: System, u: Array, seeds: Mask) -> Mask:
    """Where some seeds are too small for a `Yardstick` to see their errors, as a mask like u."""
    unknowns, sizes = system.unknowns, np.abs(u)
    greatest = np.abs(unknowns.extents(u)).max(axis=1)
    return (sizes > TINY) & (sizes < unknowns.by_unknown(_TAIL * greatest * seeds))


def trace_decay(system: System, point: Point, time: float) -> float:
    """The quickest relative rate at which reactions wear down any of the `traces`.

    A step must be short beside this, as it must beside the growth of an instability.
    """
    if not system.feedback.seeds.any():
        return 0.0
    least = system.unknowns.by_unknown(_SPENT * point.sizes * system.feedback.feeders)
    is_trace = traces(system, point.u, _followed(system, point))
    (at,) = np.nonzero(is_trace & (np.abs(point.u) > least))
    falls = -point.rate[at] / point.u[at]
    if not largest(system.comm, falls.max(initial=0))[0] > 0:
        return 0.0
    falls = np.minimum(falls, -system.kinetics.rate(point.x, time)[at] / point.u[at])
    return float(largest(system.comm, falls.max(initial=0))[0])


def without_underflow(system: System, point: Point) -> Point:
    """Set to 0, in place, each value of a seed that is too small to be followed.

    Long steps would leave such a value far too large, and it could grow back from there.
    """
    if system.feedback.seeds.any():
        least = system.unknowns.by_unknown(np.where(system.feedback.seeds, TINY, 0.0))
        is_lost = (np.abs(point.u) < least) & (point.u != 0)
        for values in (point.u, point.rate, *([] if point.jerk is None else [point.jerk])):
            values[is_lost] = 0.0
    return point
