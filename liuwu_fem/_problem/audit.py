"""Checks against rounding: whether the terms leak an invariant, and whether a state is at rest."""

import numpy as np

from .._base.arrays import Array
from .._base.errors import RunError
from .._base.parallel import anywhere, largest, summed
from .jacobian import Jacobian
from .problem import Problem
from .space import MixedSpace

_SUM_ERROR = 1e-13  # of the size of its terms: a few hundred roundings, which a long sum may have
_RESTING = 1e-13  # likewise: a rate below this is rounding, and moves nothing


def block_sizes(unknowns: MixedSpace, x: Array) -> Array:
    """An array like x, in which each block is filled with its own greatest absolute value."""
    blocks, result = unknowns.blocks_of_x(), np.zeros(len(x))
    greatest = largest(unknowns.comm, [np.abs(x[block]).max(initial=0) for block in blocks])
    for block, size in zip(blocks, greatest, strict=True):
        result[block] = size
    return result


def with_forces(jacobian: Jacobian, sizes: Array) -> Array:
    """Sizes like x, with each potential's raised by its force's terms: it is known no better."""
    unknowns, result = jacobian.unknowns, sizes.copy()
    forces = jacobian.sizes(sizes, "stiffness")[unknowns.partner] / np.abs(unknowns.lumped_mass)
    result[unknowns.w] += forces[unknowns.w.start - unknowns.y.start :]
    return result


def stiffness_of(jacobian: Jacobian) -> float:
    """A rough bound on the quickest rate of any mode, from Perron's root of the blocks' sizes."""
    unknowns, columns = jacobian.unknowns, []
    fields = np.searchsorted(
        [b.stop for b in unknowns.fields.blocks.values()], unknowns.partner, "right"
    )
    weights = np.abs(np.where(unknowns.storage != 0, unknowns.storage, unknowns.lumped_mass))
    for unit in np.eye(count := len(unknowns.roots)):
        x = np.concatenate([unknowns.by_unknown(unit), np.zeros(unknowns.size - unknowns.u.stop)])
        rates = (
            jacobian.sizes(with_forces(jacobian, x), "dissipation", "diffusion")[unknowns.y]
            / weights
        )
        np.maximum.at(column := np.zeros(count), fields, rates)
        columns.append(column)
    rates = np.nan_to_num(largest(unknowns.comm, columns).T, posinf=0.0)
    moves = unknowns.has_rate
    own = np.where(rates.diagonal() > 0, rates.diagonal(), np.inf)[~moves]
    through = (rates[moves][:, ~moves] / own) @ rates[~moves][:, moves]
    return float(np.abs(np.linalg.eigvals(rates[moves][:, moves] + through)).max(initial=0))


def rounding_in_loss(problem: Problem, jacobian: Jacobian, x: Array) -> Array:
    """The rate at which rounding alone may change each conserved quantity."""
    terms = jacobian.sizes(block_sizes(problem.unknowns, x), "dissipation", "diffusion")
    return _SUM_ERROR * problem.conservation.bound_by_balance(terms[problem.unknowns.y])


def require_no_leak(problem: Problem, x: Array, t: float, tau: float, sizes: Array) -> None:
    """Stop the run if the terms themselves fail to conserve a quantity, whatever the solver."""
    if problem.conservation.is_sampled:  # then the terms cancel only at a consistent state
        x = problem.potentials(x[problem.unknowns.u], t)
    conservation, loss = problem.conservation, problem.loss(x, t)
    leak = np.abs(conservation.inflow(loss) - problem.boundary_flux.loss(x, t))
    allowed = _SUM_ERROR * (
        conservation.bound_by_field(sizes) / tau + conservation.bound_by_balance(np.abs(loss))
    )
    if (leak > allowed).any():
        allowed += rounding_in_loss(problem, problem.lagged_jacobian(x, t, tau), x)
    if (leak > allowed).any():
        leaks = conservation.report.by_name(tau * leak * (leak > allowed))
        name = max(leaks, key=leaks.__getitem__, default="a mass")
        raise RunError(
            f"at t = {t:g} the equations no longer conserve {name!r}, as they did at the start. "
            "Check any wall law or form of your own."
        )


def exceeds_tolerance(
    problem: Problem, jacobian: Jacobian, x: Array, correction: Array, errors: Array, sizes: Array
) -> bool:
    """Whether a correction is more than rounding and these errors of the fields can explain."""
    allowed = problem.conservation.bound_by_field(errors + _SUM_ERROR * sizes)
    if (correction > allowed).any():
        allowed += jacobian.tau * rounding_in_loss(problem, jacobian, x)
    return bool((correction > allowed).any())


def is_at_rest(problem: Problem, x: Array, t: float, sizes: Array) -> bool:
    """Whether the loss is within the rounding of its own terms, node by node and in total.

    The totals show a weak source or reaction, which the rounding of a strong loss hides at a node.
    """
    unknowns, jacobian = problem.unknowns, problem.lagged_jacobian(x, t, 1.0)
    scales = block_sizes(unknowns, x)
    scales[unknowns.u] = np.maximum(scales[unknowns.u], unknowns.by_unknown(sizes))
    scales = with_forces(jacobian, scales)

    def totals(values: Array) -> Array:
        return summed(problem.comm, [values[b].sum() for b in unknowns.balances.blocks.values()])

    loss, terms = np.zeros((2, unknowns.balances.size))
    net, gross = np.zeros((2, len(unknowns.balances.blocks)))
    for own, derivative in problem.losses_by_term(x, t):
        own_terms = np.abs(own) + derivative.sizes(scales, "dissipation", "diffusion")[unknowns.y]
        own[problem.fixed.rows] = 0.0
        loss, terms = loss + own, terms + own_terms
        total, size = totals(own), totals(own_terms)
        counts = np.abs(total) > _RESTING * size
        net, gross = net + counts * total, gross + counts * size
    moves = anywhere(problem.comm, (np.abs(loss) > _RESTING * terms).any())
    return not moves and bool((np.abs(net) <= _RESTING * gross).all())
