"""Ending a run on SIGTERM, SIGHUP or Ctrl-C, in the best way that is still possible.

A signal is first only noted, and all the ranks act on it together between two steps. If that does
not happen soon, a lone rank gives up what it is doing, and goes back to its last step. Several
ranks cannot do that in unison, and compiled code cannot do it at all. There the watchdog ends the
process.

In the first two cases the signal is raised as the exception that a script expects, which is
`KeyboardInterrupt` for Ctrl-C and `SystemExit` for the others.
"""

import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from mpi4py import MPI

from .._base import signals
from .._base.parallel import largest
from .._kernel import watchdog
from .loop import TimeLoop
from .state import State

_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
PATIENCE = 2.0  # seconds after a signal, for which a lone rank waits for its step to end
GRACE = 10.0  # seconds after a signal at which the process is ended, unless its steps are long
_STEPS_OF_GRACE = 3  # of the longest so far
_LAST_WORDS = (
    b"error: the run did not come to a stop after the signal, so it was ended. What it had saved "
    b"is whole, and it can be resumed from there.\n"
)


class Cause(NamedTuple):
    """The signal behind an exception, and the number of ranks that have raised it together."""

    number: int
    ranks: int


class _Watch:
    """The handlers of signals, and the signals that they have noted.

    Attributes:
        is_answered: whether a signal has ended the run already.
        is_stepping: whether a step is under way.
        has_given_up: whether a signal has been raised within the latest step.
    """

    def __init__(self, is_script: bool) -> None:
        self.received: list[int] = []
        self.dog, pipe = watchdog.started()
        self.is_answered = self.is_stepping = self.has_given_up = False
        self._first, self.dog.spared = 0.0, signal.SIGINT * _is_interactive()
        self._is_script, self._undo = is_script, ExitStack()
        self.dog.last_words = _LAST_WORDS * (MPI.COMM_WORLD.rank == 0)
        self.dog.other_pipe = signal.set_wakeup_fd(pipe, warn_on_full_buffer=False)
        self._undo.callback(signal.set_wakeup_fd, self.dog.other_pipe)
        self._handle(signal.SIGURG, lambda *_: self._give_up())
        for number in filter(_is_free, _ENDING):
            self._handle(number, self._note)
            self.dog.signals |= 1 << number

    def _handle(self, number: int, handler: Callable[[int, object], None]) -> None:
        before = signal.signal(number, handler) or signal.SIG_DFL

        def restore() -> None:
            if signal.getsignal(number) == handler:  # else the script has since set its own
                signal.signal(number, before)

        self._undo.callback(restore)

    def close(self) -> None:
        self.dog.signals = self.dog.number = self.dog.waited = 0
        self._undo.close()
        self.dog.other_pipe = -1

    def _note(self, number: int, _: object) -> None:
        signals.renew_sigterm_handler()  # a mesh's partitioner may have used METIS
        is_repeated = bool(self.received) and time.monotonic() - self._first > 1
        if not self.received:
            self._first = time.monotonic()
        self.received.append(number)
        if is_repeated and number == signal.SIGINT != self.dog.spared:
            os._exit(128 + number)
        self._give_up()

    def _give_up(self) -> None:
        """Raise the signal wherever the program is, if it has been waited on for long enough."""
        if self.received and not self.is_answered and self.dog.waited >= self.dog.patience:
            self.dog.patience = self.dog.waited + PATIENCE  # a callback may swallow the exception
            self.has_given_up = True
            raise self.exception(self.received[0], 1)

    def exception(self, number: int, ranks: int) -> BaseException:
        error = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        vars(error)["cause"] = Cause(number, ranks)
        if self._is_script and number == signal.SIGINT and not self.is_stepping:
            self.received.clear()  # the script may catch it, and go on
            self.dog.number = self.dog.waited = 0
        return error


_watches: list[_Watch] = []  # the one that is at work, if any


def _close_watch() -> None:
    if _watches:
        _watches.pop().close()


os.register_at_fork(after_in_child=_close_watch)  # the signals of a child are not the run's


def _is_free(number: int) -> bool:
    """Whether a signal has no handler of the script's own, and is not ignored as under nohup."""
    handler = signal.getsignal(number)
    if number == signal.SIGINT:  # a shell ignores it for every job in the background
        return handler is signal.default_int_handler or not callable(handler)
    return handler in (signal.SIG_DFL, None)


def _is_interactive() -> bool:
    """Whether this is a prompt or a notebook, which Ctrl-C must never end."""
    return hasattr(sys, "ps1") or bool(sys.flags.interactive)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _present() -> _Watch | None:
    return _watches[0] if _watches and _is_main_thread() else None


def cause_of(error: BaseException | None) -> Cause | None:
    """The signal that an exception stands for, if it was raised here."""
    cause = getattr(error, "cause", None)
    return cause if isinstance(cause, Cause) else None


@contextmanager
def limited(patience: float = math.inf, grace: float | None = None) -> Iterator[None]:
    """Set how long a noted signal may wait in this block.

    After `patience` seconds it is raised on this rank, wherever that is. After `grace` seconds the
    process is ended; without it, the limit from outside the block goes on counting.
    """
    if (watch := _present()) is None:
        yield
        return
    dog = watch.dog
    before = dog.patience, dog.grace
    dog.patience = patience
    if grace is not None:
        dog.waited, dog.grace = 0.0, grace
    try:
        yield
    finally:
        if grace is not None:
            dog.waited, dog.grace = 0.0, before[1]
        dog.patience = before[0]


@contextmanager
def signals_noted(
    patience: float = math.inf, grace: float = math.inf, is_script: bool = False
) -> Iterator[list[int]]:
    """Collect signals in a list, within the limits of `limited`. Nested blocks share the list."""
    with ExitStack() as stack:
        if not _watches and _is_main_thread():
            _watches.append(_Watch(is_script))
            stack.callback(_close_watch)
        with limited(patience, grace):
            watch = _present()
            yield watch.received if watch else []


def is_noting() -> bool:
    return _present() is not None


def answer() -> None:
    """Note that the signal has ended the run, so that it is not raised again while that is told."""
    if watch := _present():
        watch.is_answered = bool(watch.received)


def raise_noted(comm: MPI.Comm) -> None:
    """If any of these ranks has noted a signal, raise it on all of them."""
    if watch := _present():
        own = watch.received[0] if watch.received else 0
        if number := own if comm.size == 1 else int(largest(comm, own)[0]):
            raise watch.exception(number, comm.size)


def _way_back(loop: TimeLoop) -> Callable[[], None]:
    """A function that returns the loop to where it is now, even from a half-made mesh."""
    owners = (loop, loop.remeshing.record) if loop.remeshing else (loop,)
    saved = [(owner, vars(owner).copy()) for owner in owners]

    def go_back() -> None:
        for owner, attributes in saved:
            vars(owner).update(attributes)

    return go_back


def _next(watch: _Watch, loop: TimeLoop, states: Iterator[State]) -> State | None:
    """Take a step. If a signal is raised within it, undo what it has done."""
    go_back = _way_back(loop)
    try:
        watch.is_stepping, watch.has_given_up = True, False
        return next(states, None)
    except BaseException:  # PETSc may have turned the signal's exception into one of its own
        if not watch.has_given_up:
            raise
        go_back()
    finally:
        watch.is_stepping = False
    raise watch.exception(watch.received[0], 1)


def interruptible(loop: TimeLoop, states: Iterator[State]) -> Iterator[State]:
    """Yield the states of a run, and raise a noted signal between two of them.

    If a signal is raised within a step, the loop is left at the last state that was yielded.
    """
    comm, began = loop.problem.comm, time.monotonic()
    while True:
        watch = _present()
        if (state := _next(watch, loop, states) if watch else next(states, None)) is None:
            return
        yield state
        step, began = time.monotonic() - began, time.monotonic()
        if watch and watch is _present():
            watch.dog.grace = max(watch.dog.grace, _STEPS_OF_GRACE * step)
        raise_noted(comm)
