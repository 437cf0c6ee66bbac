"""`liuwu plot`."""

import argparse

import numpy as np
from mpi4py import MPI

from .._errors import InputError
from .._parallel import on_root
from .._pictures import album
from .._pictures.sections import Line
from .._results.reader import load
from .terminal import say


def _line(text: str) -> Line:
    try:
        start, end = (np.array([float(x) for x in part.split(",")]) for part in text.split(":"))
        if len(start) == len(end) in (2, 3) and 0 < np.abs(end - start).max() < np.inf:
            return np.append(start, 0.0)[:3], np.append(end, 0.0)[:3]
    except ValueError:
        pass
    raise InputError(f"--line {text!r} must be two different points, as in 0,0.5:1,0.5.")


def execute(options: argparse.Namespace) -> int:
    first, *others = options.folders
    folder = options.output or (first.resolve().parent / "comparison" if others else first)
    line = _line(options.line) if options.line else None
    names = on_root(
        MPI.COMM_WORLD, lambda: album.write([*map(load, options.folders)], folder, line)
    )
    say(f"Wrote {', '.join(names[:-1])} in {folder}\nOpen {folder / names[-1]}")
    return 0
