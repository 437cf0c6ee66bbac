"""Dirichlet conditions, and the account of what they supply.

A fixed value takes the place of one equation at each of its nodes. If that is a balance, its
residual is the amount that enters there in a unit of time, which is known as the consistent flux.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Indices, Mask, listed
from .._base.errors import InputError, RunError
from .._base.parallel import anywhere, summed, total
from .._fem.discretisation import NodalQuadrature
from .._model import features, kinds
from .conservation import Conservation, least_norm
from .jacobian import Held
from .space import MixedSpace
from .terms.base import SampledFormula
from .terms.sampling import Sampler, require_finite


class _Condition(NamedTuple):
    term: kinds.FixedValue
    site: NodalQuadrature
    columns: Indices
    weight: float  # the value is this multiple of the unknown


def _condition(unknowns: MixedSpace, term: kinds.FixedValue) -> _Condition:
    field = unknowns.lowered[term.name]
    limits = (kinds.Limit(True, field.parts, True),) if field.on == "bulk" and field.parts else ()
    try:
        site = unknowns.site_of(kinds.Place("wall", (term.part,), limits=limits))
    except InputError as error:
        raise InputError(*(f"{term.label}: {problem}" for problem in error.problems)) from None
    kept = np.isin(site.nodes, unknowns.site(term.name).nodes)
    site = NodalQuadrature(site.nodes[kept], site.weights[kept], site.points[:, kept])
    if not anywhere(unknowns.comm, kept.any()):
        why = "has no area, as on an axis of symmetry"
        if field.on == "wall" or field.parts:
            why = f"does not meet {' or '.join(field.parts) or 'the wall'}"
        raise InputError(
            f"{term.label}: {term.part} {why}, so {term.name} is not there. Remove it."
        )
    weight = unknowns.layout_of(term.name).entries[term.name].weight
    return _Condition(term, site, listed(unknowns.at(term.name, site)), weight)


class FixedValues:
    """All the fixed values of a problem. It is false if there are none.

    Where two parts meet, a node takes the mean of their values, weighted by their areas there.

    Attributes:
        held: the entries of x that are fixed, each with the row whose place it takes.
        is_fixed: a mask of the fixed entries, like x.
        is_steady: whether no value depends on t.
        is_open: whether any amount can enter.
        names: the field and the part of each account.
        rows: the balances, among those rows.
        shares: for each account, its share of what enters each of those balances.
    """

    def __init__(self, unknowns: MixedSpace) -> None:
        self._unknowns, lowered, first = unknowns, unknowns.lowered, unknowns.y.start
        self._each = each = [_condition(unknowns, t) for t in lowered.of_kind(kinds.FixedValue)]
        self.formulas = [SampledFormula(c.term.label, c.term.symbolic.bound, c.site) for c in each]
        self.is_steady = not any(formula.expression.uses("t") for formula in self.formulas)
        self._values = [Sampler(unknowns, [f.expression], f.site) for f in self.formulas]
        self._areas = np.zeros(unknowns.size if each else 0)
        for own in each:
            self._areas[own.columns] += own.site.weights
        (columns,) = np.nonzero(self._areas)
        self.is_fixed: Mask = np.zeros(unknowns.size, dtype=bool)
        self.is_fixed[columns] = True
        row_of, supplying = np.arange(len(self._areas)), []
        for own in (own for own in each if features.is_supplied(lowered, own.term.name)):
            supplying.append(own)
            moved = own.columns[own.columns < first]
            balances = first + unknowns.lead[moved]
            row_of[moved] = np.where(self.is_fixed[balances], moved, balances)
        self.held, self.is_open = Held(row_of[columns], columns), bool(supplying)
        self.rows: Indices = np.sort(self.held.rows[self.held.rows >= first]) - first

        self.names = [*dict.fromkeys((lowered[c.term.name].name, c.term.part) for c in each)]
        self.shares = np.zeros((len(self.names), len(self.rows)))
        for term, site, own_columns, _ in supplying:
            field, rows = lowered[term.name], row_of[own_columns] - first
            weight = unknowns.balances.entries[field.balances[0].equation].weight or 1.0
            shares = site.weights / self._areas[own_columns] / weight
            at = np.searchsorted(self.rows, rows[rows >= 0])
            self.shares[self.names.index((field.name, term.part)), at] += shares[rows >= 0]

    def __bool__(self) -> bool:
        return bool(self._each)

    def _means(self, samplers: list[Sampler], t: float) -> Array:
        result, nothing = np.zeros(len(self.held.columns)), np.empty(0)
        for (_, site, columns, weight), sampler in zip(self._each, samplers, strict=True):
            shares = site.weights / self._areas[columns] / weight
            result[np.searchsorted(self.held.columns, columns)] += shares * sampler(nothing, t)[0]
        return result

    def check(self) -> None:
        for (label, _, site, _), sampler in zip(self.formulas, self._values, strict=True):
            values = sampler(np.empty(0), 0.0)[0]
            require_finite(self._unknowns.comm, values, site.points, label, "Correct the formula.")

    def impose(self, x: Array, t: float) -> None:
        """Put the values into x, or into u alone, in place."""
        if self._each:
            values, columns = self._means(self._values, t), self.held.columns
            if not np.isfinite(total(self._unknowns.comm, values.sum())):
                labels = " or ".join(dict.fromkeys(formula.label for formula in self.formulas))
                raise RunError(f"{labels} is not finite at t = {t:g}. Correct its formula.")
            x[columns[columns < len(x)]] = values[columns < len(x)]

    @functools.cached_property
    def _slopes(self) -> list[Sampler]:
        return [
            Sampler(self._unknowns, [c.term.symbolic.derivative("t").bound], c.site)
            for c in self._each
        ]

    def slopes(self, t: float) -> Array:
        """The derivative of each held value by the time. A steep one counts as 0."""
        return np.nan_to_num(self._means(self._slopes, t), posinf=0.0, neginf=0.0)


class Supply:
    """Turns the amounts that enter the `rows` of some fixed values into accounts."""

    def __init__(
        self, unknowns: MixedSpace, fixed: FixedValues, conservation: Conservation
    ) -> None:
        self._unknowns, self._fixed = unknowns, fixed
        self._sums: sparse.csr_array = conservation.combinations[:, fixed.rows]

    def account(self, amounts: Array) -> Array:
        """What has entered, for each of the `names` of the fixed values."""
        return summed(self._unknowns.comm, self._fixed.shares @ amounts)

    def inflow(self, amounts: Array) -> Array:
        """How much these amounts add to each conserved quantity."""
        return summed(self._unknowns.comm, self._sums @ amounts)

    def explaining(self, gains: Array, sizes: Array | None = None) -> Array:
        """The least amounts that explain as much as they can of some gains of those quantities.

        Each field takes a share in proportion to its size.
        """
        unknowns, rows = self._unknowns, self._fixed.rows
        metric = np.abs(unknowns.lumped_mass[rows])
        if sizes is not None and sizes.any():
            metric = metric * unknowns.by_unknown(sizes / sizes.max())[unknowns.partner[rows]]
        directions = (self._sums * metric).tocsr()
        return np.asarray(least_norm(unknowns.comm, self._sums, directions)(gains) @ directions)
