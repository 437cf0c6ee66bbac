"""A study's tasks in parallel: in a pool of processes, or on groups of MPI's ranks.

A worker does one task after another, so it imports the libraries only once.
"""

import ctypes
import functools
import itertools
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from mpi4py import MPI

from .._base.errors import InputError
from .._base.parallel import anywhere, on_root
from .._base.process import without_network_hooks
from .._base.signals import take_back_all
from .._io import layout
from .._simulation.interruption import signals_noted

Task = TypeVar("Task")
Result = TypeVar("Result")

# With these variables, a new process would try to join the job that launched its parent.
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "ORTE_", "MPI_LOCAL", "HYDRA_", "SLURM_")
_STOPPING = (signal.SIGINT, signal.SIGTERM)
_until_exit = ExitStack()


class Work(NamedTuple, Generic[Task, Result]):
    """What to do with each task."""

    do: Callable[[MPI.Comm, Task], Result]  # on all the ranks of a worker, which it must not fail
    lost: Callable[[Task], Result]  # the result of a task whose process has died
    report: Callable[[Task, Result], None] = lambda task, result: None  # on one rank, at once


class RankGroups:
    """Workers that are groups of MPI's ranks, of about equal size. A lone process is one group."""

    def __init__(self, comm: MPI.Comm, most: int, signals: list[int]) -> None:
        self._comm, self._signals = comm, signals
        self.most = min(most, comm.size)

    def each(
        self, work: Work[Task, Result], tasks: Sequence[Task], folder: Path | None = None
    ) -> dict[int, Result]:
        """Do the tasks, and give every rank the results by the tasks' indices.

        The groups take the tasks in turn. Given a folder to write in, each instead takes the next
        task whenever it is free. A signal leaves some tasks undone.
        """
        comm, count = self._comm, max(min(self.most, len(tasks)), 1)
        number, results = comm.rank * count // comm.size, {}
        group = comm.Split(number) if count > 1 else comm
        with self._tickets(folder if count > 1 else None) as tickets:
            for place, task in enumerate(tasks):
                if anywhere(group, self._signals):
                    break
                if _claims(group, tickets / str(place)) if tickets else place % count == number:
                    result = work.do(group, task)
                    if group.rank == 0:
                        work.report(task, result)
                        results[place] = result
            parts = comm.allgather(results)
        return {place: result for part in parts for place, result in part.items()}

    @contextmanager
    def _tickets(self, folder: Path | None) -> Iterator[Path | None]:
        """A folder in which a group claims a task by creating a file.

        That is atomic on a network's file system too, and needs no rank that only hands out tasks.
        """

        def make() -> Path | None:
            if folder is None:
                return None
            with layout.writing(folder, "Mend the permissions, or choose another -o."):
                return Path(tempfile.mkdtemp(prefix=".queue-", dir=folder))

        tickets = on_root(self._comm, make)
        yield tickets
        if tickets and self._comm.rank == 0:
            shutil.rmtree(tickets, ignore_errors=True)

    def close(self) -> None:
        pass


def _claims(group: MPI.Comm, ticket: Path) -> bool:
    """Whether this group is the first to create a task's file."""

    def claim() -> bool:
        with layout.writing(ticket), suppress(FileExistsError):
            ticket.touch(exist_ok=False)
            return True
        return False

    return on_root(group, claim)


def _start_worker() -> None:
    def end_with_parent() -> None:
        """Exit when the sweep is killed, or this worker would keep its run's folder locked."""
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


@functools.cache
def _listen() -> None:
    """Start to collect signals. This waits until PETSc is loaded, which would take them over."""
    take_back_all()
    _until_exit.enter_context(signals_noted())
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPPING)


def _do_alone(do: Callable[[MPI.Comm, Task], Result], task: Task) -> Result:
    _listen()
    return do(MPI.COMM_WORLD, task)


def _launchers_variables() -> dict[str, str]:
    """The launcher's variables as C sees them. os.environ lacks those that Open MPI sets."""
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    lines = itertools.takewhile(bool, map(entries.__getitem__, itertools.count()))
    pairs = (os.fsdecode(line).partition("=") for line in lines)
    return {name: value for name, _, value in pairs if name.startswith(_LAUNCHER_PREFIXES)}


@contextmanager
def _for_new_worker() -> Iterator[None]:
    """Keep a process that starts in this block out of any MPI job, and block its signals."""
    hidden = _launchers_variables()
    for name in hidden:
        os.unsetenv(name)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING)
    try:
        with without_network_hooks():
            yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for name, value in hidden.items():
            os.putenv(name, value)


class Processes:
    """Workers that are pools of one process each, so one that dies loses only its own task."""

    def __init__(self, most: int, signals: list[int]) -> None:
        self.most, self._signals = most, signals
        self._idle: list[ProcessPoolExecutor] = []
        self._other_children = set(multiprocessing.active_children())

    def _worker(self) -> ProcessPoolExecutor:
        if self._idle:
            return self._idle.pop()
        # A process that has started MPI must not be forked.
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)

    def each(
        self, work: Work[Task, Result], tasks: Sequence[Task], folder: Path | None = None
    ) -> dict[int, Result]:
        """Do the tasks, and return the results by their indices. A signal leaves some undone."""
        left, results = deque(range(len(tasks))), {}
        busy: dict[Future[Result], tuple[int, ProcessPoolExecutor]] = {}
        while busy or (left and not self._signals):
            while left and len(busy) < self.most and not self._signals:
                worker = self._worker()
                with _for_new_worker(), suppress(BrokenProcessPool):  # it died while idle
                    future = worker.submit(_do_alone, work.do, tasks[left[0]])
                    busy[future] = left.popleft(), worker
            if self._signals:
                self._pass_on_signal()
            for future in wait(busy, 0.2, FIRST_COMPLETED).done:
                place, worker = busy.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    results[place] = future.result()
                    self._idle.append(worker)
                elif self._signals:
                    continue
                else:
                    results[place] = work.lost(tasks[place])
                work.report(tasks[place], results[place])
        return results

    def _pass_on_signal(self) -> None:
        """Send each worker SIGTERM, which asks it to save its run and stop."""
        for worker in set(multiprocessing.active_children()) - self._other_children:
            worker.terminate()

    def close(self) -> None:
        for worker in self._idle:
            worker.shutdown()


Workers: TypeAlias = RankGroups | Processes


def workers_for(comm: MPI.Comm, jobs: int | None, signals: list[int]) -> Workers:
    """Make at most `jobs` workers, or else one for each rank. They stop at the first signal."""
    if jobs is not None and jobs < 1:
        raise InputError(f"-j must be at least 1, not {jobs}.")
    if comm.size == 1 and jobs and jobs > 1:
        return Processes(jobs, signals)
    return RankGroups(comm, jobs or comm.size, signals)
