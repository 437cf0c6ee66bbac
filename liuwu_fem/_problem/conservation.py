"""The amounts of the invariants, the projection that restores them, and their boundary fluxes."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .._base.arrays import Array, Index, Mask, compact, listed
from .._base.parallel import largest, summed
from .invariants import Combination, Constraint, InvariantReport, Patches, solutions
from .jacobian import Nodal
from .space import MixedSpace
from .terms.base import DiscreteTerm

_FEW = 8  # rows, up to which a loop over them costs less than a sparse product
_NEGLIGIBLE_DEFECT = 4e-15  # of the fields' sizes: the rounding of the sums themselves
_SEEN = 1e8  # times its rounding error: a sample of a loss that shows what its term can change
_Projection = Callable[[Array, Array], None]
Samples = Mapping[DiscreteTerm, Array]


def _cancelling(patches: Patches, samples: Samples) -> tuple[list[DiscreteTerm], list[Constraint]]:
    """The terms whose samples show all that they change, and the constraints of their sum."""
    shown = []
    for term, losses in samples.items():
        own = [patches.cancelling(loss, np.abs(loss)) for loss in losses]
        if all(row and all(abs(v) > _SEEN * doubt for v, doubt in row.values()) for row in own):
            shown.append(term)
    by_state = zip(*(samples[term] for term in shown), strict=True)
    return shown, [patches.cancelling(np.sum(s, axis=0), np.abs(s).sum(axis=0)) for s in by_state]


def least_norm(
    comm: MPI.Comm, sums: sparse.csr_array, directions: sparse.csr_array
) -> Callable[[Array], Array]:
    """A function that gives the multiples of some directions that best make up a defect of sums."""
    gram = summed(comm, (sums @ directions.T).toarray()).reshape(sums.shape[0], sums.shape[0])
    norms = np.sqrt(gram.diagonal())
    norms[norms == 0] = 1.0
    inverse = np.linalg.pinv(gram / np.outer(norms, norms), 1e-12, True)
    return lambda defect: inverse @ (defect / norms) / norms


class Sums:
    """The products of a vector with the rows of a sparse matrix.

    If there are few rows, each is summed by itself and pairwise, since a running sum would lose
    1e-12 on a large mesh.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        matrix.sort_indices()
        self.matrix, self._count = matrix, matrix.shape[0]
        self._indices = matrix.indices.astype(
            np.intp if self._count > _FEW else np.int32, copy=False
        )
        self._rows: list[tuple[Index, Array | None]] = []  # the weights are None if all are 1
        if self._count <= _FEW:
            for start, end in zip(matrix.indptr, matrix.indptr[1:], strict=False):
                at, weights = compact(self._indices[start:end]), matrix.data[start:end]
                self._rows.append((at, None if (weights == 1).all() else weights))

    def __matmul__(self, v: Array) -> Array:
        if self._count <= _FEW:
            return np.array([(v[at] if w is None else w * v[at]).sum() for at, w in self._rows])
        result, present = np.zeros(self._count), np.flatnonzero(np.diff(self.matrix.indptr))
        if len(present):
            products = self.matrix.data * v[self._indices]
            result[present] = np.add.reduceat(products, self.matrix.indptr[present])
        return result

    def add_rows(self, factors: Array, v: Array) -> None:
        """Add these multiples of the rows to v."""
        if self._count > _FEW:
            v += factors @ self.matrix
        for (at, weights), factor in zip(self._rows, factors, strict=False):
            v[at] += factor if weights is None else factor * weights


class Conservation:
    """The conserved quantities of a problem.

    Each is zᵀC u for a vector z that is orthogonal to every loss, so only sources change it.

    Attributes:
        count: the number of such quantities.
        report: their names.
        is_sampled: whether some terms conserve them only together, by way of an integral.
    """

    def __init__(
        self, unknowns: MixedSpace, terms: Sequence[DiscreteTerm], movable: Mask, samples: Samples
    ) -> None:
        """`samples` has the losses of some terms at a few states, in case those cancel."""
        self._unknowns, self._comm, self._movable = unknowns, unknowns.comm, movable
        self._patches = patches = Patches(unknowns)
        by_term = {term: term.constraints(patches) for term in terms}
        stored = [entry for term in terms for entry in term.stored.items()]
        sampled, together = _cancelling(patches, samples)
        self.is_sampled = bool(sampled)

        def constraints(counted: Iterable[DiscreteTerm]) -> list[Constraint]:
            """Their conditions, and others that leave out the sums which hold no amount."""
            found = [c for term in counted if term not in sampled for c in by_term[term]] + together
            empty = solutions(patches.candidates, found + holding) if is_any_empty else {}
            return found + [{candidate: (1.0, 0.0)} for candidate in empty]

        blocks = (unknowns.balances.blocks[name] for name in patches.names)
        holds = largest(self._comm, [unknowns.storage[block].any() for block in blocks]) > 0
        holds |= np.isin(patches.names, [block for (block, _), _ in stored])
        holding: list[Constraint] = [{c: (1.0, 0.0)} for c in patches.candidates if holds[c[0]]]
        is_any_empty = len(holding) < len(patches.candidates)
        restored = solutions(patches.candidates, constraints(p for p in terms if not p.is_source))
        self.count, self._null = len(restored), self._vectors([*restored.values()])
        entries = [unknowns.pairs(unknowns.storage)]
        for term in (term for term in terms if term.stored):
            for block in term.blocks(np.empty(0), 0.0):
                assert isinstance(block, Nodal)
                entries.append(
                    (listed(block.rows) - unknowns.y.start, listed(block.columns), block.values)
                )
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        shape = unknowns.balances.size, unknowns.fields.size
        storage = sparse.csr_array(
            (values, (rows.astype(np.int32), columns.astype(np.int32))), shape
        )
        self._weights = Sums((self._null.matrix @ storage).tocsr())
        null = self._null.matrix
        self._null_sizes = abs(null) if (null.data < 0).any() else null
        fields = map(unknowns.by_unknown, np.eye(len(unknowns.roots)))
        self._sizes_by_field = summed(
            self._comm, [abs(self._weights.matrix) @ ones for ones in fields]
        ).T
        self._usual: tuple[Array, _Projection] | None = None
        sizes = self._sizes_by_field.sum(axis=1)
        self.report = InvariantReport(
            unknowns, patches, constraints(terms), [*restored], sizes, stored
        )

        unseen = solutions(
            patches.candidates, (c for p in terms if p.dissipates for c in by_term[p])
        )
        of_potentials = [
            c for (i, _), c in unseen.items() if patches.names[i] not in unknowns.roots
        ]
        is_same = of_potentials == [*restored.values()]
        self._unseen = self._null if is_same else self._vectors(of_potentials)
        self._unseen_squares = summed(self._comm, (self._unseen.matrix**2).sum(axis=1))

    def available(self, sizes: Array) -> Array:
        """By field, its size if all of a sum's amount came to it. That is 0 if it is in no sum."""
        weights = self._sizes_by_field.reshape(self.count, len(sizes))
        shares = (weights @ sizes)[:, None] / np.where(weights > 0, weights, np.nan)
        return np.nan_to_num(np.fmin.reduce(shares, axis=0, initial=np.nan))

    def _vectors(self, combinations: Sequence[Combination]) -> Sums:
        """The vector z of each combination, as a row that is laid out like the balances."""
        layout = self._unknowns.balances
        patches = self._patches
        pieces = self._patches.piece_count
        candidate_of = np.zeros(layout.size, dtype=int)
        for block, name in enumerate(patches.names):
            candidate_of[layout.blocks[name]] = block * pieces + patches.pieces_of(block)
        count = len(patches.names) * pieces
        places = candidate_of.astype(np.int32), np.arange(layout.size, dtype=np.int32)
        members = sparse.csr_array((np.ones(layout.size), places), (count, layout.size))
        rows = sparse.dok_array((len(combinations), count))
        for i, combination in enumerate(combinations):
            for (block, piece), coefficient in combination.items():
                rows[i, block * pieces + piece] = coefficient
        return Sums((rows.tocsr() @ members).tocsr())

    @property
    def combinations(self) -> sparse.csr_array:
        """The vector z of each quantity, as a row that is laid out like the balances."""
        return self._null.matrix

    @property
    def weights(self) -> sparse.csr_array:
        """The rows that take u to this rank's share of each quantity."""
        return self._weights.matrix

    def amounts(self, u: Array) -> Array:
        return summed(self._comm, self._weights @ u)

    def inflow(self, rates: Array) -> Array:
        """How quickly rates in the balances change the quantities."""
        return summed(self._comm, self._null @ rates)

    def bound_by_balance(self, sizes: Array) -> Array:
        """An upper bound on the change of each invariant, for these errors of the balances."""
        return summed(self._comm, self._null_sizes @ sizes)

    def bound_by_field(self, by_field: Array) -> Array:
        """An upper bound on the change of each invariant, for these errors of the fields."""
        return self._sizes_by_field @ by_field

    def _directions(self, metric: Array) -> sparse.csr_array:
        """The direction in which u moves to restore each quantity.

        Two values that a coupling holds together move as one, or its energy would jump.
        """
        weights, size, found = self._weights.matrix, len(metric), []
        for field, wall, bulk in self._unknowns.joints():
            ends = metric[bulk], field.alpha**2 * metric[wall]
            common = ends[0] * ends[1] / np.maximum(ends[0] + ends[1], 1e-300)
            where = np.tile(np.arange(len(wall)), 2), np.concatenate([bulk, wall])
            values = np.repeat([1.0, 1 / field.alpha], len(wall))
            moves = sparse.csr_array((values, where), (len(wall), size))
            found.append(((weights @ moves.T) * common).tocsr() @ moves)
            metric[wall] = metric[bulk] = 0.0
        return sum(found, (weights * metric).tocsr()).tocsr()

    def _projection(self, sizes: Array, freedom: Array | float) -> _Projection:
        """A function that adds to u the least change that makes up a defect of the quantities."""
        metric = (
            freedom * self._unknowns.by_unknown((sizes / sizes.max()) ** 2) / self._unknowns.mass
        )
        directions = Sums(self._directions(metric * self._movable))
        multiples = least_norm(self._comm, self._weights.matrix, directions.matrix)
        return lambda defect, u: directions.add_rows(multiples(defect), u)

    def restore(
        self, u: Array, amounts: Array, sizes: Array, freedom: Array | None = None
    ) -> Array:
        """Undo, in place, what rounding or an inexact solve has leaked, and return how much.

        Each field moves in proportion to its size. With `freedom`, which is below 1 near a
        singularity, each unknown moves in proportion to that as well.
        """
        defect = amounts - self.amounts(u)
        if not (np.abs(defect) > _NEGLIGIBLE_DEFECT * self.bound_by_field(sizes)).any():
            return np.zeros(self.count)
        if not sizes.any():
            sizes = np.ones(len(sizes))
        if freedom is not None:
            self._projection(sizes, freedom)(defect, u)
        else:
            shares = sizes / sizes.max()
            if self._usual is None or (np.abs(shares - self._usual[0]) > self._usual[0] / 2).any():
                self._usual = shares, self._projection(sizes, 1.0)
            self._usual[1](defect, u)
        return np.abs(defect)

    def centre(self, y: Array) -> None:
        """Subtract from the potentials, in place, the constants that D ignores but for rounding."""
        self._unseen.add_rows(-summed(self._comm, self._unseen @ y) / self._unseen_squares, y)


class BoundaryFluxBalance:
    """Counts what passes through the open parts of the boundary. It is false if none is open.

    An account has a row for what came in and one for what went out, with a column for each field.
    Where nothing passes, the number 0 stands for it.

    Attributes:
        fields: the fields that the account has columns for.
        report: the names of the quantities that are conserved once this account is allowed for.
    """

    def __init__(
        self,
        unknowns: MixedSpace,
        terms: Sequence[DiscreteTerm],
        conservation: Conservation,
        conserved_by: Callable[[Sequence[DiscreteTerm]], Conservation],
    ) -> None:
        self._unknowns, self._conservation = unknowns, conservation
        self._openings = [term for term in terms if term.is_open]
        self.fields = [v for v in unknowns.variables if v.is_brought and self._openings]
        self.report = conservation.report
        if self._openings:
            self.report = conserved_by([p for p in terms if not p.is_open]).report

    def __bool__(self) -> bool:
        return bool(self._openings)

    def through(self, openings: Sequence[DiscreteTerm]) -> "BoundaryFluxBalance":
        """The same balance, for views of its openings that have another velocity."""
        view = copy.copy(self)
        view._openings = [*openings]
        return view

    def add_outflow(self, u: Array, t: float, weight: float, outflow: Array) -> None:
        """Add a multiple of the rate at which each balance's field leaves the domain."""
        for term in self._openings:
            term.add_outflow(u, t, weight, outflow)

    def outflow(self, u: Array, t: float) -> Array:
        outflow = np.zeros(self._unknowns.balances.size)
        self.add_outflow(u, t, 1.0, outflow)
        return outflow

    def inflow(self, t: float) -> Array:
        g, f = np.zeros(self._unknowns.fields.size), np.zeros(self._unknowns.balances.size)
        for term in self._openings:
            term.add_sources(t, g, f)
        return f

    def account(self, inflow: Array, outflow: Array) -> Array:
        """Make an account from the amounts that entered and left each balance."""
        rows = [self._unknowns.balances[field.equation] for field in self.fields]
        own = [[amounts[at].sum() for at in rows] for amounts in (inflow, outflow)]
        return summed(self._unknowns.comm, own)

    def rates(self, u: Array, t: float) -> Array | float:
        """The account of a unit of time."""
        return self.account(self.inflow(t), self.outflow(u, t)) if self else 0.0

    def loss(self, u: Array, t: float) -> Array | float:
        """The rate at which the outflow lowers each of the conserved quantities."""
        return self._conservation.inflow(self.outflow(u, t)) if self else 0.0

    def due(
        self, amounts: Array, tau: float, u: Array, t: float, sizes: Array, freedom: Array | None
    ) -> Array:
        """The amounts that u must be restored to, given `amounts` before the outflow of a time τ.

        Restoring u changes its outflow. If that were ignored, a step in which the domain is flushed
        several times would magnify each error of the mass.
        """
        if not self:
            return amounts
        conservation = self._conservation
        present, response = conservation.amounts(u), np.eye(conservation.count)
        units = conservation.bound_by_field(sizes if sizes.any() else sizes + 1)
        is_open = conservation.bound_by_balance(np.abs(self.outflow(np.ones(len(u)), t))) > 0
        for i in np.flatnonzero(is_open & (units > 0)):
            change = np.zeros(len(u))
            conservation.restore(change, units * (np.arange(len(units)) == i), sizes, freedom)
            response[:, i] += tau * self.loss(change, t) / units[i]
        defect = amounts - tau * self.loss(u, t) - present
        return np.asarray(present + np.linalg.solve(response, defect))
