"""Keeping a field at or above 0 wherever its equations do."""

from collections.abc import Callable

import numpy as np

from .._algebra.system import System
from .._arrays import Array
from .._parallel import largest
from .scheme import Point

_EXPLAINED = 1e-6  # of an undershoot: a rate that brings less than this is rounding


def lifted(
    system: System,
    start: Point,
    new: Array,
    tau: float,
    time: float,
    evaluate: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array] | None:
    """Undo the undershoots that a step has caused, or return None if it has caused none.

    A field that was nowhere negative is raised to 0, and the conserved sums are restored. If its
    rate then points downwards at one of those nodes, the equations or the mesh take it below 0, and
    it is left as it was. The caller must count the change as an error of the step.

    The step has the length τ, and has led to the fields `new`. `evaluate` returns the vector x and
    the rate of some fields, and this function returns those of the raised ones.
    """
    unknowns = system.unknowns
    if not unknowns.is_plain.any():
        return None
    is_lifted = unknowns.is_plain & (unknowns.extents(new)[:, 0] < 0)
    if is_lifted.any():
        is_lifted &= unknowns.extents(start.u)[:, 0] >= 0
    while is_lifted.any():
        floors = unknowns.by_unknown(np.where(is_lifted, 0.0, -np.inf))
        u, amounts = np.maximum(new, floors), system.conservation.amounts(new)
        sizes = np.maximum(start.sizes, unknowns.norms(new))
        for _ in range(2):  # a sum may have to take from a value that is all but 0
            system.conservation.restore(u, amounts, sizes, system.freedom(u, time, sizes))
            np.maximum(u, floors, out=u)
        x, rate = evaluate(u)
        falls = (new < floors) & (tau * rate < _EXPLAINED * new)
        blocks = unknowns.fields.blocks.values()
        if not (is_driven := largest(system.comm, [falls[b].any() for b in blocks]) > 0).any():
            return x, rate
        is_lifted &= ~is_driven
    return None
