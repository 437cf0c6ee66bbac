"""How the commands take signals such as Ctrl-C."""

import signal
from contextlib import AbstractContextManager

from .. import _signals

_GRACE = 3.0  # seconds, for work that has nothing to save


def take_back_signals() -> None:
    """Undo PETSc's handlers, which treat signals as crashes. A signal then ends the program."""
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    _signals.take_back()


def signals_noted() -> AbstractContextManager[list[int]]:
    """Collect signals, for the caller to act on. A second Ctrl-C ends the program at once."""
    from .._time import interruption  # commands that solve nothing do not load it

    return interruption.signals_noted()


def ending_at_once() -> AbstractContextManager[list[int]]:
    """Raise a signal as soon as it comes, and end the process if compiled code prevents that."""
    from .._time import interruption

    return interruption.signals_noted(patience=0, grace=_GRACE)
