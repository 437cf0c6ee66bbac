"""`liuwu check`: all that a run does before its first step."""

import argparse

from mpi4py import MPI

from .._case.case import Case
from .._simulation.simulation import loop_of
from . import run
from .terminal import say, warnings_shown


def execute(options: argparse.Namespace) -> int:
    with warnings_shown() as warnings:
        case = Case(MPI.COMM_WORLD, options.case, options.set)
        simulation = case.simulation(case.domain_table.domain())
        loop = loop_of(simulation)
        loop.state()  # the first row of the history
    if options.expand:
        say(case.expanded(simulation.domain.has_wall), end="")
        return 0
    for line in run.opening(case, simulation):
        say(line)
    volume, area, *_ = loop.problem.unknowns.grid.sizes.values()
    memory = case.plan(loop.problem.unknowns.grid.nodes.count).memory + 2e8 * case.comm.size
    say(f"  memory  about {memory / 1e9:.2g} GB{' at the start' * bool(case.adapt)}")
    say(f"  sizes   volume {volume:.8g}, wall {area:.8g}")
    say(f"  parts   {', '.join(simulation.domain.boundaries) or 'none is named'}")
    if regions := simulation.domain.regions:
        say(f"  regions {', '.join(regions)}")
    conserved = loop.problem.conservation.report.combinations
    say(f"  keeps   {', '.join(name for name, _ in conserved) or 'no sum of masses'}")
    say(f"The case can run{', but see the warnings' if warnings else ''}.")
    return 0
