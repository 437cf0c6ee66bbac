"""A thread in C that ends the process if a signal is not acted on in time."""

import ctypes
import functools
import math
import os
from contextlib import suppress
from pathlib import Path

from .._base.errors import RunError
from .compiler import compiled


class Watchdog(ctypes.Structure):
    """The memory that Python shares with the thread.

    Attributes:
        patience: the seconds after a signal from which the main thread is sent SIGURG.
        grace: the seconds after a signal at which the process is ended.
        waited: the seconds so far.
        signals: a bit for each signal that starts the count.
        number: the signal that has started it, or 0.
        spared: a signal that never ends the process, or 0.
        pipe: the file from which the thread reads the numbers of signals.
        other_pipe: a file to which it passes them on, such as that of an event loop, or -1.
        last_words: what it prints when it ends the process.
    """

    _fields_ = (
        *((name, ctypes.c_double) for name in ("patience", "grace", "waited")),
        ("signals", ctypes.c_longlong),
        *((name, ctypes.c_int) for name in ("number", "spared", "pipe", "other_pipe")),
        ("last_words", ctypes.c_char * 256),
    )


@functools.cache
def started() -> tuple[Watchdog, int]:
    """Start the thread, once. Return its memory, and the file for `signal.set_wakeup_fd`."""
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    watchdog = Watchdog(math.inf, math.inf, pipe=reading, other_pipe=-1)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(watchdog))  # the thread outlives the interpreter
    with suppress(RunError):  # with no compiler, a signal is still acted on between steps
        compiled(Path(__file__).with_name("watchdog.c").read_text())(ctypes.addressof(watchdog))
    return watchdog, writing


os.register_at_fork(after_in_child=started.cache_clear)
