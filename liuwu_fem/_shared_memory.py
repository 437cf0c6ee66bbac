"""Fitting MPI into a small /dev/shm, as containers have. MPI crashes if that runs out of room."""

import os

# Bytes for each rank, with room to spare. UCX can do without its transport "posix", since "sysv"
# shares memory in another way. MPICH's own queue can only be made shorter.
_FOR_UCX, _FOR_QUEUE = 32e6, 2e6


def use_sparingly() -> None:
    """Make MPI ask for less shared memory if there is little. MPI must not be loaded yet.

    The ranks must choose alike, so this goes by the whole size and not by what is free.
    """
    try:
        disk = os.statvfs("/dev/shm")
    except OSError:
        return
    ranks = os.environ.get("MPI_LOCALNRANKS", "")
    room = disk.f_blocks * disk.f_frsize / max(int(ranks) if ranks.isdecimal() else 1, 1)
    if 0 < room < _FOR_UCX:  # a size of 0 means that there is no limit
        os.environ.setdefault("UCX_TLS", "^posix")
    if 0 < room < _FOR_QUEUE:
        os.environ.setdefault("MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS", "4")
