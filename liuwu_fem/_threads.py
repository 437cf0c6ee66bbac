"""Sharing the cores: one thread per rank, and no spinning when ranks outnumber them."""

import os
import sys

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def default_to_one() -> None:
    """Limit BLAS and OpenMP to one thread, unless the user has chosen a number."""
    if any(os.environ.get(name) for name in _VARIABLES):
        return
    os.environ["OMP_NUM_THREADS"] = "1"  # every BLAS falls back on this one
    if "numpy" in sys.modules:  # too late for the variable: BLAS has read it
        import threadpoolctl

        threadpoolctl.threadpool_limits(1)


def yield_when_crowded() -> None:
    """MPICH waits by spinning, so 3 ranks on 2 cores would run many times too slowly."""
    ranks = os.environ.get("MPI_LOCALNRANKS", "")
    if ranks.isdigit() and int(ranks) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "200")
