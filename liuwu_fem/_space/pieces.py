"""The connected pieces of a distributed graph."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._arrays import Indices
from .._parallel import largest
from .operators import global_range, wrap


def _components(count: int, one: Indices, other: Indices) -> tuple[int, Indices]:
    """For a graph's edges: the number of its components, and that of each of its vertices.

    In each round every tree joins its lowest neighbour, as in the method of Shiloach and Vishkin.
    SciPy would do it as well, but importing it takes as long as setting up a small case.
    """
    roots = np.arange(count, dtype=one.dtype)
    while len(one):
        np.minimum.at(roots, np.maximum(one, other), np.minimum(one, other))
        while ((above := roots[roots]) != roots).any():
            roots = above
        one, other = roots[one], roots[other]
        one, other = one[apart := one != other], other[apart]
    is_root = roots == np.arange(count)
    return int(is_root.sum()), (np.cumsum(is_root) - 1)[roots]


def connected_pieces(comm: MPI.Comm, matrix: PETSc.Mat, ids: Indices) -> tuple[int, Indices]:
    """The number of connected pieces of a symmetric matrix's graph, and each local row's piece.

    The pieces come in the order of their rows' least `ids`, whatever the partition.
    """
    pointers, columns, _ = matrix.getValuesCSR()
    start, end = matrix.getOwnershipRange()
    rows = np.arange(start, end, dtype=columns.dtype).repeat(np.diff(pointers))
    own = np.flatnonzero((start <= columns) & (columns < rows))
    count, labels = _components(end - start, rows[own] - start, columns[own] - start)
    labels = global_range(comm, count)[labels]

    # Only the joins between ranks' pieces are shared.
    remote = np.flatnonzero((columns < start) | (columns >= end))
    mine, theirs = labels.astype(float), np.zeros(len(remote))
    source, target = wrap(mine, comm), wrap(theirs, MPI.COMM_SELF)
    wanted = PETSc.IS().createGeneral(columns[remote], comm=MPI.COMM_SELF)
    PETSc.Scatter().create(source, wanted, target, None).scatter(source, target)
    joins = np.unique(np.stack([labels[rows[remote] - start], theirs.astype(int)]), axis=1)
    joins, count = np.hstack(comm.allgather(joins)), comm.allreduce(count)
    count, merged = _components(count, *joins)
    labels, least = merged[labels], np.full(count, np.inf)
    np.minimum.at(least, labels, ids.astype(float))
    return count, np.argsort(np.argsort(-largest(comm, -least)))[labels]
