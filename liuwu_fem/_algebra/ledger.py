"""The conserved quantities as reports name them.

A report leaves out any quantity that a reaction changes, even at a given rate. The projection in
`conservation` restores those as well, since it can count what such a reaction has brought.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Array
from .._equations.statement import Variable
from .invariants import Candidate, Combination, Constraint, Patches, solutions
from .unknowns import Unknowns


class Conserved(NamedTuple):
    """A combination of masses, by their columns in the history."""

    name: str
    weights: dict[str, float]


def _formula(weights: Mapping[str, float]) -> str:
    """Write a weighted sum as text, such as "a + 2 b - c"."""
    words = []
    for name, weight in weights.items():
        size = f"{abs(weight):.4g}"
        words += ["-" if weight < 0 else "+", *([size] if size != "1" else []), name]
    return " ".join(words).removeprefix("+ ")


def _where(sector: Variable) -> str:
    return " and ".join(sector.extent.parts if sector.extent else ()) or "the rest"


def _users(unknowns: Unknowns) -> dict[str, list[int]]:
    """For each block of the balances, the numbers of the fields that have a share in it."""
    found: dict[str, list[int]] = {}
    for i, field in enumerate(unknowns.variables):
        for v in field.balances:
            found.setdefault(unknowns.balances.entries[v.equation].block, []).append(i)
    return found


def _described(
    unknowns: Unknowns, patches: Patches, users: Mapping[str, list[int]], combination: Combination
) -> Conserved:
    by_block = {patches.names[block]: value for (block, _), value in combination.items()}
    found: dict[Variable, float] = {}
    for i in sorted({i for block in by_block for i in users[block]}):
        field = unknowns.variables[i]
        present = [v for v in field.balances if v.name in patches.present]
        entries = [unknowns.balances.entries[v.equation] for v in present]
        weights = [by_block.get(entry.block, 0) * entry.weight for entry in entries]
        own = (
            {field: weights[0]}
            if len({*weights}) == 1
            else dict(zip(present, weights, strict=True))
        )
        found |= {v: weight for v, weight in own.items() if weight}
    fields, first = list(found), next(iter(found.values()))
    if not any(field.is_named for field in fields):
        name = "total mass" if fields[1:] else f"{fields[0].on} mass"
        if parts := " and ".join(_where(field) for field in fields if field.extent):
            name += f" {'with' if fields[1:] else 'on'} {parts}"
        return Conserved(name, {field.mass: found[field] / found[fields[-1]] for field in fields})
    labels = {v: f"{v.whole} on {_where(v)}" if v.extent else v.name for v in fields}
    name = _formula({labels[field]: weight / first for field, weight in found.items()})
    return Conserved(name, {field.mass: weight / first for field, weight in found.items()})


class Ledger:
    """Names the conserved quantities, and converts their errors to those that reports show.

    Attributes:
        combinations: the sums of whole masses that are conserved.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        patches: Patches,
        constraints: Sequence[Constraint],
        restored: Sequence[Candidate],
        sizes: Array,
    ) -> None:
        """`restored` has the candidate that each restored quantity goes by; `sizes`, its size."""
        blocks = sorted({(block, 0) for block, _ in patches.candidates})
        merged = ({(block, 0): entry for (block, _), entry in row.items()} for row in constraints)
        whole = solutions(blocks, merged).values()
        described = functools.partial(_described, unknowns, patches, _users(unknowns))
        self.combinations = [*map(described, whole)]

        reported = solutions(patches.candidates, constraints).values()
        column = {candidate: i for i, candidate in enumerate(restored)}
        mixture = sparse.dok_array((len(reported), len(restored)))
        for i, combination in enumerate(reported):
            for candidate in combination.keys() & column.keys():
                mixture[i, column[candidate]] = combination[candidate]
        self._mixture = mixture.tocsr()
        self._sizes = abs(self._mixture) @ sizes
        names = (described(combination).name for combination in reported)
        known = {name for name, _ in self.combinations}
        self._names = np.array([n if n in known else f"{n} on some pieces" for n in names])

    def by_name(self, errors: Array, signed: bool = False) -> dict[str, float]:
        """The greatest error of each kind of quantity, per volume or area."""
        moved = np.abs((self._mixture if signed else abs(self._mixture)) @ errors) / self._sizes
        names = sorted(set(self._names.tolist()))
        return {name: float(moved[self._names == name].max()) for name in names}
