"""`liuwu fit`, which adjusts a case's parameters until its history meets measured data."""

import argparse
import shlex
import time
from pathlib import Path

from mpi4py import MPI

from .._base.errors import RunError
from .._base.parallel import on_root
from .._base.text import counted, duration
from .._case import bundled
from .._io import layout
from .._simulation.interruption import answer, signals_noted
from .._studies.fitting import Fitting, Request, of_case
from .run import in_space
from .terminal import say, warnings_shown


def execute(options: argparse.Namespace) -> int:
    comm, began = MPI.COMM_WORLD, time.monotonic()
    name = on_root(comm, lambda: bundled.name_of(bundled.locate(options.case)))
    folder = options.output or Path("runs", f"{name}-fit")
    with warnings_shown() as warnings:
        request = Request(
            folder,
            options.overwrite,
            options.resume,
            options.jobs,
            options.most_runs,
            say,
            warnings,
        )
        subject = of_case(comm, options.case, options.set)
        fitting = Fitting(comm, subject, options.free, options.to, request)
        with signals_noted() as signals:
            result = fitting.run(signals)
            answer()
    if result is None:
        say("Stopped in the first run. Nothing was written.")
        return 128 + fitting.signal
    failed = f", of which {result.failed_runs} failed" if result.failed_runs else ""
    seconds = duration(time.monotonic() - began)
    say(f"{result.status.capitalize()} after {counted(result.runs, 'run')}{failed}, in {seconds}")
    say(str(result))
    if not fitting.signal and (best := on_root(comm, lambda: layout.read_record(folder))):
        say(
            "\n".join(["The errors leave out those of the mesh. In the best run:", *in_space(best)])
        )
    say(f"The values are in {folder / layout.FIT}")
    say(f"To see it: liuwu plot {shlex.quote(str(folder))}")
    if fitting.signal:
        say("To go on, repeat the command with --resume.")
        return 128 + fitting.signal
    if result.status != "converged":
        raise RunError(
            "the fit has not converged. Go on with --resume, start from other values, or bound the "
            "parameters."
        )
    return 0
