"""Checks that restoring the conserved quantities hides no fault."""

import numpy as np

from .._arrays import Array
from .._errors import RunError
from .._parallel import largest
from .jacobian import Jacobian, Nodal
from .system import System

_ROUNDING = 1e-13


def _term_sizes(jacobian: Jacobian, x: Array) -> Array:
    """For each balance, the size of the terms that add up to its flow."""
    unknowns = jacobian.unknowns
    blocks = unknowns.blocks_of_x()
    sizes, result = np.zeros(len(x)), np.zeros(len(x))
    for block, size in zip(
        blocks, largest(unknowns.comm, [np.abs(x[b]).max(initial=0) for b in blocks]), strict=True
    ):
        sizes[block] = size
    for part in (block for block in jacobian.blocks if block.role != "stiffness"):
        if isinstance(part, Nodal):
            result[part.rows] += np.abs(part.values) * sizes[part.columns]
        else:
            rows, columns = jacobian.spans(part.role)
            part.operator.absolute().add_product(sizes[columns], result[rows])
    return result[unknowns.y]


def rounding_in_flow(system: System, jacobian: Jacobian, x: Array) -> Array:
    """The rate at which rounding alone may change each conserved quantity."""
    return _ROUNDING * system.conservation.spread(_term_sizes(jacobian, x))


def require_no_leak(system: System, x: Array, t: float, tau: float, sizes: Array) -> None:
    """The terms themselves must conserve the quantities, whatever a solver does."""
    conservation, flow = system.conservation, system.flow(x, t)
    leak = np.abs(conservation.inflow(flow))
    allowed = _ROUNDING * (conservation.worth(sizes) / tau + conservation.spread(np.abs(flow)))
    if (leak > allowed).any():
        allowed += rounding_in_flow(system, system.jacobian(x, t, tau), x)
    if (leak > allowed).any():
        leaks = conservation.by_name(tau * leak * (leak > allowed))
        name = max(leaks, key=leaks.__getitem__, default="a mass")
        raise RunError(
            f"at t = {t:g} the equations no longer conserve {name!r}, as they did at the start. "
            "Check any wall law or form of your own."
        )


def exceeds_tolerance(
    system: System, jacobian: Jacobian, x: Array, correction: Array, errors: Array, sizes: Array
) -> bool:
    """Whether a correction is more than rounding explains, with these errors of the fields."""
    allowed = system.conservation.worth(errors + _ROUNDING * sizes)
    if (correction > allowed).any():
        allowed += jacobian.tau * rounding_in_flow(system, jacobian, x)
    return bool((correction > allowed).any())
