"""What comes of a worker's task, which must not fail the worker."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from mpi4py import MPI

from .._base.errors import InputError, RunError, failure_text
from .._base.parallel import warnings_collected
from .._io.folder import Busy
from .._io.layout import Record
from .._simulation.interruption import GRACE, cause_of, limited
from .._solvers.linear import restored

_MOST_SHOWN = 10  # different mistakes, or different warnings


@dataclass
class Outcome:
    """What came of checking or running a task."""

    status: str = "waiting"  # as in sweep.csv, or "refused", or "busy" if another job has the run
    mistakes: tuple[str, ...] = ()
    warnings: list[str] = field(default_factory=list)
    end: float = 0.0  # the case's time.end
    digest: str = ""
    record: Record = field(default_factory=dict)
    signal: int = 0  # the one that interrupted the run


@contextmanager
def recording_outcome(comm: MPI.Comm, if_bad_input: str) -> Iterator[Outcome]:
    """Catch failures and warnings in an outcome, and restore PETSc's options for the next task."""
    with warnings_collected() as warnings, restored():
        outcome = Outcome(warnings=warnings)
        try:
            with limited(0 if comm.size == 1 else math.inf, GRACE):
                yield outcome
        except (KeyboardInterrupt, SystemExit) as error:
            if (cause := cause_of(error)) is None:
                raise
            outcome.status, outcome.signal = "waiting", cause.number
        except InputError as error:
            outcome.status = "busy" if isinstance(error, Busy) else if_bad_input
            outcome.mistakes = error.problems
        except Exception as error:
            if comm.size > 1 and not isinstance(error, RunError):
                raise  # it may be this rank's alone, and the others would wait for ever
            outcome.status, outcome.mistakes = "failed", (failure_text(error),)


def lost(task: object) -> Outcome:
    return Outcome("failed", ("its process died. If memory ran out, lower -j.",))


def merged_remarks(remarks: Iterable[tuple[str, str]], count: int) -> Iterator[str]:
    """Merge pairs of a run's label and a remark, so that each remark is said only once."""
    labels: dict[str, list[str]] = {}
    for label, remark in remarks:
        labels.setdefault(remark, []).append(label)
    for remark, (first, *others) in list(labels.items())[:_MOST_SHOWN]:
        more = f" and {len(others)} more" if others else ""
        yield remark if len(others) + 1 == count else f"with {first}{more}: {remark}"
    if len(labels) > _MOST_SHOWN:
        yield f"there are {len(labels) - _MOST_SHOWN} more of these."
