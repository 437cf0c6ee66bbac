"""Whether a state is an equilibrium, as far as double precision can tell."""

import numpy as np

from .._arrays import Array
from .._parallel import anywhere, summed
from .audit import block_sizes, term_sizes
from .system import System

_ROUNDING = 1e-13


def is_at_rest(system: System, x: Array, t: float, sizes: Array) -> bool:
    """Whether the flow is within the rounding of its own terms, node by node and in total.

    The totals show a weak source or reaction, which the rounding of a strong flow hides at a node.
    """
    unknowns, jacobian = system.unknowns, system.jacobian(x, t, 1.0)
    scales = block_sizes(unknowns, x)
    scales[unknowns.u] = np.maximum(scales[unknowns.u], unknowns.by_unknown(sizes))
    forces = term_sizes(jacobian, scales, "stiffness")[unknowns.partner] / abs(unknowns.pairing)
    scales[unknowns.w] += forces[unknowns.w.start - unknowns.y.start :]  # w is known no better

    def totals(values: Array) -> Array:
        return summed(system.comm, [values[b].sum() for b in unknowns.balances.blocks.values()])

    flow, terms = np.zeros((2, unknowns.balances.size))
    net, gross = np.zeros((2, len(unknowns.balances.blocks)))
    for own, derivative in system.flows_by_term(x, t):
        own_terms = (
            np.abs(own) + term_sizes(derivative, scales, "dissipation", "diffusion")[unknowns.y]
        )
        flow, terms = flow + own, terms + own_terms
        total, size = totals(own), totals(own_terms)
        counts = np.abs(total) > _ROUNDING * size
        net, gross = net + counts * total, gross + counts * size
    moves = anywhere(system.comm, (np.abs(flow) > _ROUNDING * terms).any())
    return not moves and bool((np.abs(net) <= _ROUNDING * gross).all())
