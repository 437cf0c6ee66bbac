"""The conserved quantities: one for each connected piece on which the dissipation has no hold."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Array, Indices
from .._errors import InputError
from .._parallel import anywhere, summed
from .._space.nodes import Space
from .._space.operators import Operator, global_range, wrap

_ROUNDING = 4e-15


def _pieces(comm: MPI.Comm, matrix: PETSc.Mat) -> tuple[int, Indices]:
    """The number of connected pieces of a symmetric matrix's graph, and each local row's piece."""
    pointers, columns, _ = matrix.getValuesCSR()
    start, end = matrix.getOwnershipRange()
    graph = sparse.csr_array(
        (np.ones(len(columns), dtype=bool), columns, pointers), (end - start, matrix.size[1])
    )
    count, labels = connected_components(graph[:, start:end], directed=False)
    labels = global_range(comm, count)[labels]

    # Only the joins between ranks' pieces are shared.
    remote = np.flatnonzero((columns < start) | (columns >= end))
    mine, theirs = labels.astype(float), np.zeros(len(remote))
    source, target = wrap(mine, comm), wrap(theirs, MPI.COMM_SELF)
    wanted = PETSc.IS().createGeneral(columns[remote], comm=MPI.COMM_SELF)
    PETSc.Scatter().create(source, wanted, target, None).scatter(source, target)
    rows = np.searchsorted(pointers, remote, side="right") - 1
    joins = np.unique(np.stack([labels[rows], theirs.astype(int)]), axis=1)
    joins, count = np.hstack(comm.allgather(joins)), comm.allreduce(count)
    joined = sparse.coo_array((np.ones(joins.shape[1]), tuple(joins)), (count, count))
    count, merged = connected_components(joined, directed=False)
    return count, merged[labels]


class Conservation:
    """If D z = 0, then zᵀB u changes by the sources alone. Each such z is 1 on a piece."""

    def __init__(
        self, space: Space, pairing: Array, D: Operator, mass: Array, conserves: str | None
    ) -> None:
        """`conserves` is the wall's claim, if there is a wall."""
        self._comm = comm = space.comm
        count, piece = _pieces(comm, D.matrix)
        on_wall = np.arange(space.size) >= len(mass)
        has_wall = summed(comm, np.bincount(piece[on_wall], minlength=count)) > 0
        has_bulk = summed(comm, np.bincount(piece[~on_wall], minlength=count)) > 0
        kept = ~has_wall if conserves == "bulk" else np.ones(count, dtype=bool)
        (members,) = np.nonzero(kept[piece])
        leaks = np.abs(D @ np.ones(space.size))[members] > 1e-11 * D.diagonal()[members]
        if anywhere(comm, leaks.any()) or (conserves == "each" and (has_wall & has_bulk).any()):
            raise InputError(
                f"the wall's dissipation does not conserve what it claims ({conserves!r}). "
                "Correct its conserves, its beta or its dissipation."
            )
        self.count = int(kept.sum())
        in_bulk = "total mass" if conserves == "sum" else "bulk mass"
        self._names = np.where(has_bulk[kept], in_bulk, "wall mass")
        row = (np.cumsum(kept) - 1)[piece[members]]
        self._null = sparse.csr_array((np.ones(len(row)), (row, members)), (self.count, space.size))
        entries = (pairing[members], (row, space.nodes[members]))
        self._weights = sparse.csr_array(entries, (self.count, len(mass)))
        self._present = np.flatnonzero(np.diff(self._weights.indptr))
        self._starts = self._weights.indptr[self._present]
        self._nodes = self._weights.indices.astype(np.intp)
        self.sizes = self.amounts(np.ones(len(mass)))
        self._members = self.inflow(np.ones(space.size))
        self._mass = mass
        self._usual = self._projection(1 / mass)

    def _projection(self, freedom: Array) -> Callable[[Array], Array]:
        """From a defect of the quantities to the least change of u that makes it up."""
        directions = (self._weights * freedom).T.tocsr()
        gram = summed(self._comm, (self._weights @ directions).toarray())
        norms = np.sqrt(gram.diagonal())
        inverse = np.linalg.pinv(gram / np.outer(norms, norms), 1e-12, True)
        return lambda defect: directions @ (inverse @ (defect / norms) / norms)

    def amounts(self, u: Array) -> Array:
        """The quantities, summed pairwise: a running sum would lose 1e-12 on a large mesh."""
        result = np.zeros(self.count)
        result[self._present] = np.add.reduceat(self._weights.data * u[self._nodes], self._starts)
        return summed(self._comm, result)

    def inflow(self, source: Array) -> Array:
        """The rate at which a source f changes them."""
        return summed(self._comm, self._null @ source)

    def restore(self, u: Array, amounts: Array, room: Array | None = None) -> None:
        """Undo, in place, what rounding or an inexact solve has leaked.

        With `room`, the distance of each node from a singularity, nodes move in proportion to it.
        """
        defect = amounts - self.amounts(u)
        if (np.abs(defect) > _ROUNDING * self.sizes).any():
            u += (self._usual if room is None else self._projection(room / self._mass))(defect)

    def drift(self, u: Array, amounts: Array) -> dict[str, float]:
        """The greatest defect of each kind of quantity, per volume or area."""
        moved, names = np.abs(self.amounts(u) - amounts) / self.sizes, self._names
        return {name: float(moved[names == name].max()) for name in sorted(set(names.tolist()))}

    def centred(self, w: Array) -> Array:
        """w without its mean on each piece, which D does not see except through rounding."""
        return w - (self.inflow(w) / self._members) @ self._null
