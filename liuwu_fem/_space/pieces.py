"""The connected pieces of a distributed graph."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Indices
from .operators import global_range, wrap


def connected_pieces(comm: MPI.Comm, matrix: PETSc.Mat) -> tuple[int, Indices]:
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
