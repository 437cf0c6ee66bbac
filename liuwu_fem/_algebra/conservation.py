"""The conserved quantities: their amounts, their names, and the projection that restores them."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Array
from .._parallel import summed
from .invariants import Candidate, Combination, Constraint, Patches, solutions
from .parts.part import Part
from .unknowns import Unknowns

_ROUNDING = 4e-15
_MODEL_NAMES: dict[tuple[str, ...], str] = {
    ("mass_bulk",): "bulk mass",
    ("mass_wall",): "wall mass",
}


class Conserved(NamedTuple):
    """A combination of masses, by their columns in the history."""

    name: str
    weights: dict[str, float]


def _described(unknowns: Unknowns, coefficients: Mapping[str, float]) -> Conserved:
    """From the coefficient of each block of the balances."""
    found = {}
    for field in unknowns.variables:
        entry = unknowns.balances.entries[field.equation]
        if (field.on == "bulk" or unknowns.grid.domain.has_wall) and (
            weight := coefficients.get(entry.block, 0) * entry.weight
        ):
            found[field] = weight
    masses = tuple(field.mass for field in found)
    if masses == ("mass_bulk", "mass_wall"):
        bulk, wall = found.values()
        return Conserved("total mass", {"mass_bulk": bulk / wall, "mass_wall": 1.0})
    first = next(iter(found.values()))
    weights = {field: weight / first for field, weight in found.items()}
    terms = (
        f"{w:+.4g} {field.name}".replace("+1 ", "+").replace("-1 ", "-")
        for field, w in weights.items()
    )
    text = " ".join(f"{term[0]} {term[1:]}" for term in terms).removeprefix("+ ")
    return Conserved(
        _MODEL_NAMES.get(masses, text), {field.mass: w for field, w in weights.items()}
    )


def _over_whole_fields(constraint: Constraint) -> Constraint:
    return {(block, 0): entry for (block, _), entry in constraint.items()}


class Conservation:
    """If zᵀ times the flow is always 0, then zᵀB u changes by the sources alone.

    The projection restores every such quantity, counting what the sources have brought. Reports
    name only those that no reaction changes, not even one with a given rate.

    Attributes:
        count: the number of quantities that are restored.
        sizes: the volume or area of each, weighted by its coefficients.
        combinations: the sums of whole masses that are conserved.
    """

    def __init__(self, unknowns: Unknowns, parts: Sequence[Part]) -> None:
        self._unknowns, self._comm = unknowns, unknowns.comm
        self._patches = patches = Patches(unknowns)
        found = {part: part.constraints(patches) for part in parts}

        def basis(is_counted: Callable[[Part], bool]) -> dict[Candidate, Combination]:
            return solutions(
                patches.candidates, (c for p in parts if is_counted(p) for c in found[p])
            )

        restored, reported = basis(lambda part: not part.is_source), basis(lambda part: True)
        self.count, self._null = len(restored), self._vectors([*restored.values()])
        balances = np.arange(unknowns.balances.size)
        pairing = sparse.csr_array(
            (unknowns.pairing, (balances, unknowns.partner)), (len(balances), unknowns.fields.size)
        )
        self._weights = (self._null @ pairing).tocsr()
        self._weights.sort_indices()
        self._present = np.flatnonzero(np.diff(self._weights.indptr))
        self._starts = self._weights.indptr[self._present]
        self._unknown_of = self._weights.indices.astype(np.intp)
        ones = np.eye(len(unknowns.roots))
        self._sizes_by_field = summed(
            self._comm, [abs(self._weights) @ unknowns.by_unknown(row) for row in ones]
        ).T
        self.sizes = self._sizes_by_field.sum(axis=1)
        self._usual: tuple[Array, Callable[[Array], Array]] | None = None

        self._reported = np.array(
            [[c.get(key, 0.0) for key in restored] for c in reported.values()]
        ).reshape(len(reported), self.count)
        self._names = np.array([self._name(combination).name for combination in reported.values()])
        blocks = sorted({(block, 0) for block, _ in patches.candidates})
        whole = solutions(blocks, (_over_whole_fields(c) for rows in found.values() for c in rows))
        self.combinations = [self._name(combination) for combination in whole.values()]

        is_potential = [name not in unknowns.roots for name in patches.names]
        unseen = basis(lambda part: part.dissipates)
        self._unseen = self._vectors([c for (block, _), c in unseen.items() if is_potential[block]])
        self._unseen_columns = self._unseen.T.tocsr()
        self._unseen_squares = summed(self._comm, (self._unseen**2).sum(axis=1))

    def _name(self, combination: Combination) -> Conserved:
        names = self._patches.names
        return _described(
            self._unknowns, {names[block]: c for (block, _), c in combination.items()}
        )

    def _vectors(self, combinations: Sequence[Combination]) -> sparse.csr_array:
        """A row like the balances for each combination."""
        layout, patches, pieces = (
            self._unknowns.balances,
            self._patches,
            self._unknowns.grid.piece_count,
        )
        candidate_of = np.zeros(layout.size, dtype=int)
        for block, name in enumerate(patches.names):
            candidate_of[layout.blocks[name]] = block * pieces + patches.pieces_of(block)
        count = len(patches.names) * pieces
        members = sparse.csr_array(
            (np.ones(layout.size), (candidate_of, np.arange(layout.size))), (count, layout.size)
        )
        rows = sparse.dok_array((len(combinations), count))
        for i, combination in enumerate(combinations):
            for (block, piece), coefficient in combination.items():
                rows[i, block * pieces + piece] = coefficient
        return (rows.tocsr() @ members).tocsr()

    def amounts(self, u: Array) -> Array:
        """The quantities, summed pairwise: a running sum would lose 1e-12 on a large mesh."""
        result = np.zeros(self.count)
        if len(self._starts):
            products = self._weights.data * u[self._unknown_of]
            result[self._present] = np.add.reduceat(products, self._starts)
        return summed(self._comm, result)

    def inflow(self, rates: Array) -> Array:
        """How quickly rates in the balances change the quantities."""
        return summed(self._comm, self._null @ rates)

    def spread(self, sizes: Array) -> Array:
        """The most that errors of these sizes in the balances can change them."""
        return summed(self._comm, abs(self._null) @ sizes)

    def worth(self, by_field: Array) -> Array:
        """The most that changing each field by this much can change them."""
        return self._sizes_by_field @ by_field

    def _projection(self, sizes: Array, room: Array | float) -> Callable[[Array], Array]:
        """From a defect of the quantities to the least change of u that makes it up."""
        freedom = room * self._unknowns.by_unknown((sizes / sizes.max()) ** 2) / self._unknowns.mass
        directions = (self._weights * freedom).T.tocsr()
        gram = summed(self._comm, (self._weights @ directions).toarray())
        norms = np.sqrt(gram.diagonal())
        norms[norms == 0] = 1.0
        inverse = np.linalg.pinv(gram / np.outer(norms, norms), 1e-12, True)
        return lambda defect: directions @ (inverse @ (defect / norms) / norms)

    def restore(self, u: Array, amounts: Array, sizes: Array, room: Array | None = None) -> Array:
        """Undo, in place, what rounding or an inexact solve has leaked, and return how much.

        Each field moves in proportion to its size. With `room`, which is below 1 near a
        singularity, each unknown moves in proportion to that as well.
        """
        defect = amounts - self.amounts(u)
        if not (np.abs(defect) > _ROUNDING * self.worth(sizes)).any():
            return np.zeros(self.count)
        if not sizes.any():
            sizes = np.ones(len(sizes))
        if room is not None:
            u += self._projection(sizes, room)(defect)
        else:
            shares = sizes / sizes.max()
            if self._usual is None or not np.allclose(shares, self._usual[0], rtol=0.5, atol=0):
                self._usual = shares, self._projection(sizes, 1.0)
            u += self._usual[1](defect)
        return np.abs(defect)

    def by_name(self, errors: Array, signed: bool = False) -> dict[str, float]:
        """The greatest error of each kind of reported quantity, per volume or area."""
        mixture = np.abs(self._reported)
        moved = np.abs(self._reported @ errors if signed else mixture @ errors) / (
            mixture @ self.sizes
        )
        return {
            name: float(moved[self._names == name].max())
            for name in sorted(set(self._names.tolist()))
        }

    def centred(self, y: Array) -> Array:
        """The balances' unknowns without those constants that D sees only through rounding."""
        means = summed(self._comm, self._unseen @ y) / self._unseen_squares
        return y - self._unseen_columns @ means
