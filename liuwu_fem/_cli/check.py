"""`liuwu check`: all that a run does before its first step."""

import argparse

from mpi4py import MPI

from .._case.case import Case
from . import summary
from .terminal import say, warnings_shown


def execute(options: argparse.Namespace) -> int:
    with warnings_shown() as warnings:
        case = Case(MPI.COMM_WORLD, options.case, options.set)
        simulation = case.simulation(case.region.domain())
    for line in summary.opening(case, simulation):
        say(line)
    system = simulation._system
    say(f"  memory  about {(case.plan.memory + 2e8 * case.comm.size) / 1e9:.2g} GB")
    say(f"  sizes   volume {system.volume:.8g}, wall {system.area:.8g}")
    say(f"  parts   {', '.join(simulation.domain.boundaries) or 'none is named'}")
    say(f"The case can run{', but see the warnings' if warnings else ''}.")
    return 0
