"""`liuwu converge`, which measures the order of convergence in time, in space or in both."""

import argparse
from pathlib import Path

from mpi4py import MPI

from .._case.case import Case
from .._studies import convergence
from .terminal import say, warnings_shown

_STALLED = 0.8  # a ratio of successive errors above this is less than a third of an order
_OTHER_CAUSE = {"time": "the mesh", "space": "the time step", "both": "rounding"}


def execute(options: argparse.Namespace) -> int:
    with warnings_shown():
        case = Case(MPI.COMM_WORLD, options.case, options.set, manufactures=options.manufacture)
        subject = convergence.of_case(case)
        levels, finer = convergence.checked(options.levels, options.finer, "--")
        study = convergence.study(subject, options.refine, levels, finer, say)
    say(str(study))
    coarser, finest = study.errors[study.fields[0]]["l2"][-2:]
    if study.reference == convergence.EXACT and finest > _STALLED * coarser:
        label = " and ".join(study.sizes)
        say(
            f"\nThe error has stopped falling with {label}: it comes from "
            f"{_OTHER_CAUSE[options.refine]}, or [exact] is no solution.\n"
            f"With --finer 4, the levels are compared with a run that differs in {label} alone."
        )
    study.save(
        folder := options.output or Path("runs", f"{case.name}-convergence-{options.refine}")
    )
    say(f"\nWrote convergence.csv, .json, .tex, .png and .pdf in {folder}")
    return 0
