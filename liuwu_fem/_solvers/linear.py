"""What every linear solver offers, and the PETSc options that it may be given."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from .._base.arrays import Array
from .._base.errors import InputError
from .._problem.jacobian import Jacobian

# PETSc reads these only as the program ends.
_READ_AT_EXIT = {
    "citations",
    "get_total_flops",
    "log",
    "log_all",
    "log_mpe",
    "malloc_dump",
    "memory_view",
    "mpidump",
    "nox",
    "nox_warning",
    "objects_dump",
    "options_left",
    "options_view",
    "x_virtual",
}


def _is_covered(name: str, chosen: set[str]) -> bool:
    """Whether the user has set this option, or one such as `relax_type_all` that includes it."""
    stem, _, part = name.rpartition("_")
    return name in chosen or (part in ("down", "up", "coarse") and f"{stem}_all" in chosen)


def _reason(error: PETSc.Error) -> str:
    """PETSc's own words, without its list of calls."""
    lines = (re.sub(r"^\[\d+\]", "", line).strip() for line in str(error).splitlines()[1:])
    words = [line.rstrip(".") for line in lines if line and not re.match(r"\S+\(\) at ", line)]
    return " ".join(words[1:] or words) or f"its error {error.ierr}"


class Options:
    """Options that are in PETSc's database only while one of our solvers sets itself up."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self._given = {name.lstrip("-").lower(): value for name, value in given.items()}
        self._used: set[str] = set()

    @contextmanager
    def applied(self, defaults: Mapping[str, object] | None = None) -> Iterator[None]:
        """Put the options in PETSc's database for the duration of a block.

        PETSC_OPTIONS overrides `defaults`, and the options of the user's `Solver` override both.
        """
        database = PETSc.Options()
        before = {name.lower(): value for name, value in database.getAll().items()}
        chosen = {*before, *self._given}  # in lower case, since PETSc ignores the case of a name
        ours = {name.lower(): value for name, value in (defaults or {}).items()}
        added = {k: v for k, v in ours.items() if not _is_covered(k, chosen)} | self._given
        for name, value in added.items():
            database[name] = value
        try:
            with self.explained(before):
                yield
        finally:
            for name in added:
                if database.used(name):
                    self._used.add(name)
                database.delValue(name)
                if name in before:
                    database[name] = before[name]
                    database.hasName(name)  # marks it as read: it was overridden, not misspelt

    @contextmanager
    def explained(self, environment: Mapping[str, object] | None = None) -> Iterator[None]:
        """If the user has set options, give PETSc's failure in a block as a refusal of them.

        Some choices, such as that of a preconditioner, fail only in the first solve.
        """
        try:
            yield
        except PETSc.Error as error:
            outside = PETSc.Options().getAll() if environment is None else environment
            names = [n for n in {**outside, **self._given} if n.lower() not in _READ_AT_EXIT]
            if not names:
                raise
            raise InputError(
                f"PETSc refuses an option ({_reason(error)}). Correct or remove one of those in "
                f"solver.petsc or PETSC_OPTIONS, which are: {', '.join(names)}."
            ) from None

    def unused(self, comm: MPI.Comm) -> list[str]:
        return sorted(set(self._given).difference(*comm.allgather(self._used)))


@contextmanager
def restored() -> Iterator[None]:
    """Put back what the block takes from PETSC_OPTIONS, since the next run may use it."""
    database = PETSc.Options()
    before = database.getAll()
    try:
        yield
    finally:
        for name in before.keys() - database.getAll().keys():
            database[name] = before[name]


def take_unused(comm: MPI.Comm) -> list[str]:
    """Remove and name the options of PETSC_OPTIONS that no rank has read."""
    database = PETSc.Options()
    names = [name for name in database.getAll() if name.lower() not in _READ_AT_EXIT]
    unread = {name for name in names if not database.used(name)}
    for name in unread:
        database.delValue(name)
    return sorted(unread.intersection(*comm.allgather(unread)))


class Accuracy(NamedTuple):
    """When an inexact solver may stop: at a root-mean-square error, or at a reduction of it.

    The error is a share of `units`, which has a size for each field. A field whose unit is 0 does
    not count.
    """

    units: Array
    error: float = 0.0
    reduction: float = 0.0


class LinearSolver(ABC):
    """A solver of Jacobians. It keeps its set-up for the last one, and no other state.

    Attributes:
        setup_cost: the cost of setting up for a new Jacobian, as a number of solves.
        error: an estimate of the last solve's error, in the units of its `Accuracy`.
    """

    name: str
    setup_cost: float
    is_exact: bool

    def __init__(self, options: Options) -> None:
        self.options, self.error = options, 0.0
        self.setups = self.solves = self.iterations = 0
        self._jacobian: Jacobian | None = None

    def holds(self, jacobian: Jacobian | None) -> bool:
        return jacobian is not None and jacobian is self._jacobian

    def solve(
        self, jacobian: Jacobian, right: Array, accuracy: Accuracy, guess: Array | None = None
    ) -> Array:
        """Solve `jacobian @ x = right`. Raise SolveFailure if the answer cannot be trusted.

        The entries of x that the Jacobian holds are 0, and their rows are left out.
        """
        is_new, self._jacobian = not self.holds(jacobian), None
        if is_new:
            self._prepare(jacobian)
        self.solves += 1
        if jacobian.held is not None:
            jacobian.held.reduce(right := right.copy())
        x = self._solve(jacobian, right, accuracy, guess)
        self._jacobian = jacobian
        return x

    @abstractmethod
    def _prepare(self, jacobian: Jacobian) -> None: ...

    @abstractmethod
    def _solve(
        self, jacobian: Jacobian, right: Array, accuracy: Accuracy, guess: Array | None
    ) -> Array: ...
