"""The weighted norm of an error of the fields: on each field's own scale, and at every node."""

import numpy as np

from .._base.arrays import Array, Mask
from .._base.parallel import largest
from .._problem.problem import Problem

TINY = 1e-290  # near this, double precision runs out of exponents
TAIL = 1e-5  # of a seed's greatest value: down to this, each node has a relative accuracy
_WIGGLE = 30.0  # times an undershoot that the mesh causes: smaller values have none
# The error at one node, in tolerances times the field's range. A field with a potential is allowed
# more, since an interface makes up for such an error as it goes.
_AT_A_NODE, _AT_AN_INTERFACE = 0.5, 60.0


class ErrorNorm:
    """A norm by field for the errors of a move from one state to another.

    It is the root mean square, unless the error at some node is too large beside the field's range,
    or for a seed beside the value at that node. It is then as much larger.
    """

    def __init__(self, problem: Problem, old: Array, new: Array, scales: Array) -> None:
        """`scales` has how much each field varies, as a root mean square."""
        self._unknowns = unknowns = problem.unknowns
        low, high = unknowns.extents(new).T
        shares = np.where(unknowns.is_plain, _AT_A_NODE, _AT_AN_INTERFACE)
        ranges = np.maximum(shares * (high - low), scales)
        self._weights: list[Array | float] = [*(scales / np.maximum(ranges, TINY))]
        tails = np.maximum(TAIL * np.maximum(-low, high), _WIGGLE * np.minimum(-low, high))
        for i, block in enumerate(unknowns.fields.blocks.values()):
            if problem.feedback.seeds[i]:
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


def traces(problem: Problem, u: Array, seeds: Mask) -> Mask:
    """Where some seeds are too small for a `ErrorNorm` to see their errors, as a mask like u."""
    unknowns, sizes = problem.unknowns, np.abs(u)
    greatest = np.abs(unknowns.extents(u)).max(axis=1)
    return (sizes > TINY) & (sizes < unknowns.by_unknown(TAIL * greatest * seeds))
