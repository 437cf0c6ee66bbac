"""One thread per rank: threads times ranks would oversubscribe the cores."""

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
