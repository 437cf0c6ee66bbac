"""The settings of the process. Those of BLAS and MPI must be made before they are loaded."""

import ctypes
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# Bytes for each rank, with room to spare. UCX can do without its transport "posix", since "sysv"
# shares memory in another way. MPICH's own queue can only be made shorter.
_FOR_UCX, _FOR_QUEUE = 32e6, 2e6
_LAUNCHED = ("PMI_", "PMIX_", "OMPI_", "SLURM_")  # variables that MPI's launchers set begin so
_MEMORY_EVENTS = "UCX_MEM_EVENTS"
_ALLOCATOR = {-1: 256 << 20, -3: 32 << 20}  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, in bytes


def _chosen(name: str) -> int:
    """The number in an environment variable, or 0. Of a list such as "4,2", the first counts."""
    first = os.environ.get(name, "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def default_to_one_thread() -> None:
    """Limit BLAS and OpenMP to one thread, unless the user has chosen a number."""
    if _chosen("OMP_NUM_THREADS"):
        return
    # Every BLAS falls back on OpenMP's variable, and one built on OpenMP heeds no other.
    count = min(filter(None, map(_chosen, _BLAS_VARIABLES)), default=1)
    os.environ["OMP_NUM_THREADS"] = str(count)
    if "numpy" in sys.modules:  # too late for the variable: BLAS has read it
        import threadpoolctl

        threadpoolctl.threadpool_limits(count)


def _cores() -> float:
    """The number of cores that the ranks on this machine share, within any CPU set or quota."""
    cores = float(os.cpu_count() or 1)
    if hasattr(os, "sched_getaffinity"):
        # A rank that mpirun has bound sees only its own share of the set, and mpirun sees it all.
        is_bound = os.environ.get("HYDRA_USER_PROVIDED_BINDING") == "1"
        with suppress(OSError):
            cores = len(os.sched_getaffinity(os.getppid() if is_bound else 0))
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, max(1, int(quota) / int(period)))
    return cores


def yield_when_crowded() -> None:
    """Make waiting ranks give way if there are more ranks than cores.

    MPICH waits by spinning, so 3 ranks on 2 cores would otherwise run many times too slowly.
    """
    if _chosen("MPI_LOCALNRANKS") > _cores():
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "200")


def fit_shared_memory() -> None:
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


@contextmanager
def without_network_hooks() -> Iterator[None]:
    """Keep UCX from hooking the memory allocator in a lone process, which is slow and useless."""
    if _MEMORY_EVENTS in os.environ or any(name.startswith(_LAUNCHED) for name in os.environ):
        yield
        return
    os.environ[_MEMORY_EVENTS] = "no"
    try:
        yield
    finally:
        del os.environ[_MEMORY_EVENTS]


def keep_freed_memory() -> None:
    """Make the C library keep freed arrays for the next ones, in place of asking the system anew.

    Each page that the system hands out must be cleared first, which slows large steps by a tenth.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, size in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(option, size)
