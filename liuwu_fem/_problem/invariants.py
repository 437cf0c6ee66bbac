"""The linear invariants: which sums of masses the terms leave unchanged, and their names.

The candidates are the masses of each block of the balances on each connected piece of the bulk or
the wall. Each term puts linear constraints on their coefficients, and what is left is conserved.

A report leaves out any quantity that a reaction changes, even at a given rate. The projection in
`conservation` restores those as well, since it can count what such a reaction has brought.
"""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Indices
from .._base.parallel import largest, summed
from .._fem.discretisation import NodalQuadrature
from .._fem.layout import BULK, GLOBAL, WALL
from .._fem.operators import Operator
from .._model.lowered import FieldSpec
from .space import MixedSpace

Candidate: TypeAlias = tuple[int, int]  # the numbers of a block and of a piece
Constraint: TypeAlias = dict[Candidate, tuple[float, float]]  # each weight, and its uncertainty
Combination: TypeAlias = dict[Candidate, float]
Stored: TypeAlias = Sequence[tuple[tuple[str, FieldSpec], float]]  # as terms in dt have it
_WEIGHT_ERROR = 1e-14  # relative: the rounding of a coefficient that a few operations have made


def _pieces(unknowns: MixedSpace, name: str) -> tuple[int, Indices]:
    """A bound of the numbers of a block's pieces, and the piece of each of its unknowns."""
    side = _side(unknowns, name)
    return unknowns.grid.piece_counts[side], unknowns.grid.pieces[side]


def _side(unknowns: MixedSpace, name: str) -> int:
    field = unknowns.lowered[name]
    return unknowns.side_of(field.extent) if field.extent else unknowns.side(name)


class Patches:
    """A division of the nodes into patches, each of which lies in one piece of every block.

    Attributes:
        candidates: every pair of a block and a piece, in the order of the model's fields.
        names: the block of each number.
        piece_count: a bound of the pieces' numbers.
        present: the names of the fields and the sectors that have any nodes.
    """

    def __init__(self, unknowns: MixedSpace) -> None:
        grid, layout = unknowns.grid, unknowns.balances
        self._unknowns, self._layout = unknowns, layout
        balances = unknowns.lowered.balances
        self.names = [v.equation for v in balances if v.equation in layout.blocks]
        self._block_of = np.zeros(layout.size, dtype=int)
        for block, name in enumerate(self.names):
            self._block_of[layout.blocks[name]] = block
        counts, self._pieces = zip(*(_pieces(unknowns, name) for name in self.names), strict=True)
        self.piece_count: int = max(counts)
        sizes = summed(unknowns.comm, [len(unknowns.site(v.name).nodes) for v in balances])
        self.present = {v.name for v, size in zip(balances, sizes, strict=True) if size}

        # A piece of the bulk or of the wall is a patch, until a sector or a subdomain divides it.
        self._patch, self._count = grid.pieces[BULK].copy(), grid.piece_counts[BULK]
        self._patch[grid.nodes.on_wall] = grid.pieces[WALL]
        for name, count, pieces in zip(self.names, counts, self._pieces, strict=True):
            if _side(unknowns, name) > GLOBAL:
                keys = self._patch * (count + 1)
                keys[layout.nodes_of(name)] += pieces + 1
                known = np.unique(np.concatenate(unknowns.comm.allgather(np.unique(keys))))
                self._patch, self._count = np.searchsorted(known, keys), len(known)
        table = np.full((len(self.names), self._count), -1.0)
        for row, name, pieces in zip(table, self.names, self._pieces, strict=True):
            row[self._patch[layout.nodes_of(name)]] = pieces
            if unknowns.lowered[name].on == "global":
                row[:] = 0
        self._table: list[list[int]] = largest(unknowns.comm, table).astype(int).tolist()
        self.candidates = [
            (block, piece)
            for block, row in enumerate(self._table)
            for piece in sorted({*row} - {-1})
        ]

    def pieces_of(self, block: int) -> Indices:
        """The piece of each of a block's unknowns."""
        return np.asarray(self._pieces[block])

    def patch_of(self, nodes: Indices) -> Indices:
        return np.asarray(self._patch[nodes])

    def pieces_by_patch(self, name: str) -> list[int]:
        """The piece of a block of x in each patch, or −1 where it does not exist."""
        field = self._unknowns.lowered[name]
        if field.equation in self.names:
            return self._table[self.names.index(field.equation)]
        nodes, pieces = self._unknowns.site(name).nodes, _pieces(self._unknowns, name)[1]
        row = np.full(self._count, -1.0)
        row[self._patch[nodes]] = pieces
        return [*map(int, largest(self._unknowns.comm, row))]

    def _candidate(self, block: int, patch: int) -> Candidate:
        return block, self._table[block][patch]

    def totals(self, nodes: Indices, values: Array | None = None) -> Array:
        return summed(self._unknowns.comm, np.bincount(self._patch[nodes], values, self._count))

    def _reached(self, values: Array) -> list[int]:
        """The numbers of the blocks in which a vector like the balances is not all 0."""
        counts = np.bincount(self._block_of[values != 0], None, len(self.names))
        return np.flatnonzero(summed(self._unknowns.comm, counts)).tolist()

    def stoichiometry(self, shares: Mapping[str, float], site: NodalQuadrature) -> list[Constraint]:
        """The constraints of a reaction that changes some blocks in these shares, at a site."""
        return [
            {
                self._candidate(self.names.index(n), patch): (s, _WEIGHT_ERROR * abs(s))
                for n, s in shares.items()
            }
            for patch in np.flatnonzero(self.totals(site.nodes)).tolist()
        ]

    def losses(self, parts: Iterable[int]) -> list[Constraint]:
        """The constraints of a term that may change the masses of these balances in any way."""
        entries = list(self._layout.entries.values())
        blocks = {self.names.index(entries[i].block) for i in parts if entries[i].weight}
        return [{candidate: (1.0, 0.0)} for candidate in self.candidates if candidate[0] in blocks]

    def cancelling(self, loss: Array, sizes: Array) -> Constraint:
        """The constraint that a sample of a loss, with terms of these sizes, changes nothing."""
        found: Constraint = {}
        for block, name in enumerate(self.names):
            rows, count = self._layout.blocks[name], self.piece_count
            own = [np.bincount(self._pieces[block], v[rows], count) for v in (loss, sizes)]
            values, bounds = summed(self._unknowns.comm, own)
            for piece in np.flatnonzero(bounds).tolist():
                found[block, piece] = float(values[piece]), _WEIGHT_ERROR * float(bounds[piece])
        return found

    def null_space(self, operators: Sequence[Operator]) -> list[Constraint]:
        """The constraints D c = 0 of a dissipation D, added up over each patch and block."""
        layout, sizes = self._layout, [operator.absolute() for operator in operators]
        found: dict[tuple[int, int], Constraint] = {}
        everywhere = np.ones(layout.size)
        for column in self._reached(sum((everywhere @ D for D in sizes), 0 * everywhere)):
            ones = (self._block_of == column) * 1.0
            sums = [sum((D @ ones for D in group), 0 * ones) for group in (operators, sizes)]
            for row in self._reached(sums[1]):
                block = layout.blocks[self.names[row]]
                values, bounds = (self.totals(layout.node_of[block], s[block]) for s in sums)
                for patch in np.flatnonzero(bounds).tolist():
                    entry = float(values[patch]), 100 * _WEIGHT_ERROR * float(bounds[patch])
                    found.setdefault((row, patch), {})[self._candidate(column, patch)] = entry
        return list(found.values())

    def keeps(
        self, fields: Sequence[str], constraints: Iterable[Constraint], tested: Collection[int]
    ) -> bool:
        """Whether the sum of these fields' masses, and of no others, meets a term's constraints.

        Sectors count only if they are among the parts of the balances that the term has `tested`.
        """
        lowered, entries = self._unknowns.lowered, self._layout.entries
        own = [entries[lowered[name].equation] for name in fields]
        blocks = {entry.block for entry in own}
        others = (
            e
            for i, e in enumerate(entries.values())
            if i in tested or e.name not in lowered.sectors
        )
        if any(e.weight and (e in own) != (e.block in blocks) for e in others):
            return False  # a tie brings in another field
        numbers = {self.names.index(block) for block in blocks}
        sums = (
            np.sum([(0.0, 0.0), *(entry for (b, _), entry in row.items() if b in numbers)], axis=0)
            for row in constraints
        )
        return all(e.weight for e in own) and all(abs(value) <= doubt for value, doubt in sums)


def _doubt(constraint: Constraint) -> float:
    certain = [abs(value) for value, doubt in constraint.values() if abs(value) > doubt]
    return max(doubt for _, doubt in constraint.values()) / max(certain) if certain else np.inf


def _subtract(row: Constraint, other: Constraint, pivot: Candidate) -> None:
    """Eliminate `pivot` from a row, using another row in which its weight is 1."""
    factor, factor_doubt = row.pop(pivot)
    for candidate, (value, doubt) in other.items():
        if candidate != pivot:
            own, own_doubt = row.get(candidate, (0.0, 0.0))
            added = abs(factor) * (doubt + _WEIGHT_ERROR * abs(value)) + factor_doubt * abs(value)
            row[candidate] = own - factor * value, own_doubt + added


def solutions(
    candidates: Sequence[Candidate], constraints: Iterable[Constraint]
) -> dict[Candidate, Combination]:
    """A basis of the combinations that meet the constraints, each under a candidate of its own.

    That candidate has the coefficient 1 there, and 0 in all the others. This is Gauss-Jordan
    elimination in which a weight counts as 0 when it is within its own uncertainty, so that no
    threshold depends on the units of a field.
    """
    reduced: dict[Candidate, Constraint] = {}
    for given in sorted(filter(None, constraints), key=_doubt):
        row = dict(given)
        for pivot in [candidate for candidate in row if candidate in reduced]:
            _subtract(row, reduced[pivot], pivot)
        row = {candidate: entry for candidate, entry in row.items() if abs(entry[0]) > entry[1]}
        if row:
            pivot = max(row)
            size, size_doubt = row[pivot]
            row = {
                c: (v / size, (d + abs(v / size) * size_doubt) / abs(size))
                for c, (v, d) in row.items()
            }
            for other in reduced.values():
                if pivot in other:
                    _subtract(other, row, pivot)
            reduced[pivot] = row
    basis = {candidate: {candidate: 1.0} for candidate in candidates if candidate not in reduced}
    for pivot, row in reduced.items():
        for candidate, (value, doubt) in row.items():
            if candidate != pivot and abs(value) > doubt:
                simple = float(f"{value:.11g}")  # so that rounding does not turn a 1 into a leak
                basis[candidate][pivot] = -(
                    simple if abs(simple - value) <= doubt and len(repr(simple)) < 9 else value
                )
    return basis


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


def _where(sector: FieldSpec) -> str:
    return " and ".join(sector.extent.parts if sector.extent else ()) or "the rest"


def _users(unknowns: MixedSpace) -> dict[str, list[int]]:
    """For each block of the balances, the numbers of the fields that have a share in it."""
    found: dict[str, list[int]] = {}
    for i, field in enumerate(unknowns.variables):
        for v in field.balances:
            found.setdefault(unknowns.balances.entries[v.equation].block, []).append(i)
    return found


def _described(
    unknowns: MixedSpace,
    patches: Patches,
    users: Mapping[str, list[int]],
    stored: Stored,
    combination: Combination,
) -> Conserved:
    by_block = {patches.names[block]: value for (block, _), value in combination.items()}
    found: dict[FieldSpec, float] = {}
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
        found |= {v: weight for v, weight in own.items() if v.has_rate}
    for (block, field), amount in stored:
        found[field] = found.get(field, 0.0) + by_block.get(block, 0.0) * amount
    for field in (field for field in found if field.on == "global"):
        found[field] *= field.capacity.value
    found = {field: weight for field, weight in found.items() if weight}
    fields, first = list(found), next(iter(found.values()))
    if all(field.has_side_mass for field in fields):
        name = "total mass" if fields[1:] else f"{fields[0].on} mass"
        if parts := " and ".join(_where(field) for field in fields if field.extent):
            name += f" {'with' if fields[1:] else 'on'} {parts}"
        return Conserved(name, {field.mass: found[field] / found[fields[-1]] for field in fields})
    labels = {v: f"{v.whole} on {_where(v)}" if v.extent else v.name for v in fields}
    name = _formula({labels[field]: weight / first for field, weight in found.items()})
    return Conserved(name, {field.mass: weight / first for field, weight in found.items()})


class InvariantReport:
    """Names the conserved quantities, and converts their errors to those that reports show.

    Attributes:
        combinations: the sums of whole masses that are conserved.
    """

    def __init__(
        self,
        unknowns: MixedSpace,
        patches: Patches,
        constraints: Sequence[Constraint],
        restored: Sequence[Candidate],
        sizes: Array,
        stored: Stored,
    ) -> None:
        """`restored` has the candidate that each restored quantity goes by; `sizes`, its size."""
        blocks = sorted({(block, 0) for block, _ in patches.candidates})
        merged = ({(block, 0): entry for (block, _), entry in row.items()} for row in constraints)
        whole = solutions(blocks, merged).values()
        described = functools.partial(_described, unknowns, patches, _users(unknowns), stored)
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
