"""The unknowns that have no rate: their index, and the constants that they leave free.

All of it is read from the Jacobian at a state that has no special values.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.arrays import Array, Indices, Mask, listed
from .._base.errors import InputError, RunError
from .._base.parallel import anywhere, largest, summed
from .._symbolic.random import uniform
from .._symbolic.structure import switches
from .invariants import Constraint, Patches, solutions
from .jacobian import INERTIAL, Held, Jacobian, Nodal, Sparse
from .terms.base import SampledFormula

_ZERO_SUM = 1e-12  # of a row's entries: a sum below this is rounding
_MOST_MISMATCH = 0.05  # of the sources of a field that floats: no quadrature is worse than this


def _sums(jacobian: Jacobian, ones: Array) -> tuple[Array, Array]:
    """The product of ∂F/∂x with some ones, and the size of its terms, without mere rounding."""
    unknowns = jacobian.unknowns
    sums, sizes = np.zeros((2, unknowns.size))
    sums[: unknowns.y.start] = -(ones[unknowns.y] @ unknowns.B)[: unknowns.y.start]
    sizes += np.abs(sums)
    for block in (block for block in jacobian.blocks if block.role not in INERTIAL):
        if isinstance(block, Nodal):
            rows, own = block.rows, block.values * ones[block.columns]
            size = np.abs(own)
        else:
            rows, columns = jacobian.spans(block.role)
            own, size = block.operator @ ones[columns], block.operator.absolute() @ ones[columns]
        is_kept = np.abs(own) > _ZERO_SUM * size
        sums[rows] += is_kept * own
        sizes[rows] += is_kept * size
    return sums, sizes


class Gauge(NamedTuple):
    """A constant that changes no equation, as that of a potential with no fixed value.

    Attributes:
        name, places, weights: the field that gets the mean 0, where x has it on one connected
            piece, and the weights of that mean.
        shift: what the constant 1 adds to x.
        pin: the one place, over all ranks, whose update is held at 0.
    """

    name: str
    places: Indices
    weights: Array
    shift: Array
    pin: Indices


def _balance(comm: MPI.Comm, gauges: Sequence[Gauge], residual: Array) -> None:
    """Spread evenly, in place, what a floating field's equations cannot meet in total."""
    for _, places, weights, *_ in gauges:
        residual[places] -= weights * summed(comm, residual[places].sum())[0]


class AlgebraicPart:
    """The structure of a problem that has unknowns with no rate.

    Attributes:
        is_algebraic: like u, whether an unknown is free and has no rate.
        is_bare: like x, whether a row is a plain field's balance and has no rate.
        fields: by field, whether any of its unknowns is algebraic.
        multipliers: by field, whether it is found only from the rate of a constraint (index 2).
        has_constraints: whether any equation must be differentiated to give the rates.
        held: the fixed values, and a pin for each gauge.
    """

    def __init__(self, jacobian: Jacobian, fixed: Held, formulas: Sequence[SampledFormula]) -> None:
        self._unknowns = unknowns = jacobian.unknowns
        self._comm = unknowns.comm
        self._is_kept, self._is_free = np.ones((2, unknowns.size))
        self._is_kept[fixed.rows] = self._is_free[fixed.columns] = 0.0
        self.is_algebraic: Mask = (jacobian.mass.column_sizes(self._is_kept) == 0) & (
            self._is_free[unknowns.u] > 0
        )
        self.is_bare: Mask = jacobian.mass.row_sizes(np.ones(unknowns.size)) == 0
        self.is_bare[: unknowns.y.start] = self.is_bare[unknowns.w] = False
        blocks = unknowns.fields.blocks.values()
        has_rate = ~self.is_algebraic & (self._is_free[unknowns.u] > 0)
        self.fields: Mask = largest(self._comm, [self.is_algebraic[b].any() for b in blocks]) > 0
        is_whole = self.fields & (largest(self._comm, [has_rate[b].any() for b in blocks]) == 0)
        self._names = [*{**unknowns.fields.blocks, **unknowns.balances.blocks}]
        self._blocks = dict(zip(self._names, unknowns.blocks_of_x(), strict=True))
        with_rate = {name for name, own in zip(unknowns.roots, is_whole, strict=True) if not own}
        self._values = [name for name in self._names if name not in with_rate]
        self._find_index(jacobian)
        self.gauges = [*self._gauges(jacobian, formulas)]
        pins = [gauge.pin for gauge in self.gauges]
        rows, columns = (np.concatenate([own, *pins]) for own in fixed[:2])
        balance = functools.partial(_balance, self._comm, self.gauges)
        self.held = Held(rows, columns, sum(map(len, pins)), balance if self.gauges else None)

    def _ones(self, name: str) -> Array:
        ones = np.zeros(self._unknowns.size)
        ones[self._blocks[name]] = 1.0
        return ones

    def _reached(self, sizes: Array) -> Mask:
        own = [(sizes * self._is_kept)[block].any() for block in self._blocks.values()]
        return largest(self._comm, own) > 0

    def _find_index(self, jacobian: Jacobian) -> None:
        """Match each block of rows to a rate or a value, by the rank of their pattern."""
        unknowns, by_value, by_rate = self._unknowns, [], []
        for name in self._names:
            ones = self._ones(name) * self._is_free
            sizes = jacobian.sizes(ones, "stiffness", "dissipation", "diffusion")
            sizes[: unknowns.y.start] += np.abs(ones[unknowns.y] @ unknowns.B)[: unknowns.y.start]
            by_value.append(self._reached(sizes))
            rate = self._reached(jacobian.mass.row_sizes(ones))
            by_rate.append(by_value[-1] if name in self._values else rate)
        has_rows = self._reached(np.ones(unknowns.size))
        has_columns = (
            largest(self._comm, [self._is_free[b].any() for b in self._blocks.values()]) > 0
        )
        entries = np.random.default_rng(0).uniform(1, 2, (len(self._names),) * 2)

        def unmatched(pattern: Mask) -> set[str]:
            _, values, vectors = np.linalg.svd((entries * pattern.T)[has_rows][:, has_columns])
            is_left = np.abs(vectors[(values > 1e-9).sum() :]).max(axis=0, initial=0) > 1e-9
            return {*np.array(self._names)[has_columns][is_left].tolist()}

        if lost := sorted(unmatched(np.array(by_value) | np.array(by_rate))):
            names = " and ".join(dict.fromkeys(unknowns.lowered[name].whole for name in lost))
            raise InputError(
                f"no equation determines {names}, so the problem is ill-posed. A field with no "
                "capacity needs a diffusion, a relaxation or a reaction that changes it, and must "
                "itself appear in some equation."
            )
        late = unmatched(np.array(by_rate))
        self.has_constraints = bool(late)
        self.multipliers: Mask = np.isin(unknowns.roots, [*late.intersection(self._values)])

    def _gauges(self, jacobian: Jacobian, formulas: Sequence[SampledFormula]) -> Iterator[Gauge]:
        """Find the constants, on each connected piece, whose product with the Jacobian is 0."""
        unknowns, patches = self._unknowns, Patches(self._unknowns)
        sly = (f.expression for f in formulas)  # these may need a value that they do not need now
        barred = set[str]().union(
            *(f.variables for f in sly if f.uses("t") or switches(f, f.variables))
        )
        names = [name for name in self._values if name not in barred]
        nodes = np.concatenate(
            [unknowns.fields.node_of[: unknowns.y.start], unknowns.balances.node_of]
        )
        pieces = {name: patches.pieces_by_patch(name) for name in names}
        constraints: dict[object, Constraint] = {}
        for number, name in enumerate(names):
            block, ones = self._blocks[name], self._ones(name)
            held = patches.totals(nodes[block], 1 - self._is_free[block])
            for patch in np.flatnonzero(held).tolist():
                constraints[name, patch] = {(number, pieces[name][patch]): (1.0, 0.0)}
            sums, sizes = _sums(jacobian, ones)
            for seed, (row, rows) in ((s, b) for s in range(3) for b in self._blocks.items()):
                at = nodes[rows]
                weights = self._is_kept[rows] * (
                    1 + uniform(unknowns.grid.nodes.ids[at], seed, row)
                )
                values, bounds = (patches.totals(at, weights * own[rows]) for own in (sums, sizes))
                for patch in np.flatnonzero(bounds).tolist():
                    entry = float(values[patch]), _ZERO_SUM * float(bounds[patch])
                    for piece in {pieces[name][patch]} - {-1} or {*pieces[name]} - {-1}:
                        constraints.setdefault((seed, row, patch), {})[number, piece] = entry
        candidates = [
            (n, p) for n, name in enumerate(names) for p in sorted({*pieces[name]} - {-1})
        ]

        def places(number: int, piece: int) -> Indices:
            own = listed(self._blocks[names[number]])
            return own[np.array(pieces[names[number]])[patches.patch_of(nodes[own])] == piece]

        for lead, combination in solutions(candidates, constraints.values()).items():
            shift, own, name = np.zeros(unknowns.size), places(*lead), names[lead[0]]
            for candidate, value in combination.items():
                shift[places(*candidate)] = value
            weights = unknowns.site(name).weights[own - self._blocks[name].start]
            ids = unknowns.grid.nodes.ids[nodes[own]]
            least = -largest(self._comm, -ids.min(initial=1 << 52))[0]
            weights = weights / summed(self._comm, weights.sum())[0]
            yield Gauge(name, own, weights, shift, own[ids == least])

    def centre(self, x: Array) -> None:
        """Give each floating field the mean 0, in place."""
        for _, places, weights, shift, _ in self.gauges:
            x -= shift * summed(self._comm, weights @ x[places])[0]

    def _spacing(self, side: int) -> float:
        grid = self._unknowns.grid
        own = np.where(grid.laplacians[side] > 0, grid.spacings(side), 0)
        return float(largest(self._comm, own.max(initial=0))[0])

    def require_solvable(self, jacobian: Jacobian, x: Array, residual: Array, t: float) -> None:
        """Refuse sources of a floating field whose sum is more than their quadrature explains.

        For a field of wave number k on cells of size h, that is (k h)² of their size.
        """
        unknowns, grid = self._unknowns, self._unknowns.grid
        terms = jacobian.sizes(np.abs(x), "stiffness", "dissipation", "diffusion")
        own = Jacobian(unknowns, [b for b in jacobian.blocks if isinstance(b, Sparse)], 1.0, False)
        for name, places, *_ in self.gauges:
            side, site = unknowns.side(name), unknowns.site(name)
            values, nodal = np.zeros(unknowns.size), np.zeros(grid.nodes.size)
            values[places] = x[places]
            nodal[site.nodes] = values[self._blocks[name]]
            nodal = nodal[grid.sides[side].nodes]
            fluxes = own.action(values, "stiffness", "dissipation", "diffusion")[places]
            spacing = self._spacing(side)
            bends = grid.stiffness_times(side, nodal) if spacing else 0 * nodal
            sums = residual[places].sum(), np.abs(fluxes).sum(), terms[places].sum()
            squares = nodal @ bends, grid.sides[side].weights @ nodal**2
            net, gross, size, bending, square = summed(self._comm, [*sums, *squares])
            share = min(bending / (square or 1.0) * spacing**2, _MOST_MISMATCH)
            # A step's own tolerance explains some more.
            if anywhere(self._comm, abs(net) > max(share, 1e-3 * bool(t)) * gross + 1e-12 * size):
                raise (RunError if t else InputError)(
                    f"the equation of {name} has no solution at t = {t:g}: nothing fixes its "
                    f"value, so its sources must add up to 0, but they are {abs(net):.3g} out. "
                    f"Balance them, for example by subtracting their mean(…), or give {name} a "
                    "value on a part of the boundary."
                )
