"""`liuwu run`, or `steady` if that word comes first, with a stopwatch. Prints JSON."""

import itertools
import json
import resource
import statistics
import sys
import time
from array import array
from pathlib import Path

import liuwu_fem  # noqa: F401  (first, so that it can set the number of threads)

# isort: split
from mpi4py import MPI

from liuwu_fem._cli.main import main
from liuwu_fem._io.writer import Writer
from liuwu_fem._solvers.direct import Direct

ticks, solves, energies, resident = array("d"), array("d"), [], []
path = {"time": [], "centre": [], "rise": []}  # of a rising bubble
masses = []  # of a named field phi
write, solve = Writer.write, Direct.solve


def timed_write(self, state):
    write(self, state)
    if state.step < 5000:  # these lists must not be what grows
        ticks.append(time.perf_counter())
    if hasattr(state, "rise"):
        for name, values in path.items():
            values.append(getattr(state, name))
    if state.is_output:
        masses.append(getattr(state, "mass_phi", None))
        energies.append(state.energy)
    if state.step % 10_000 == 0:
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        resident.append(MPI.COMM_WORLD.allreduce(pages * resource.getpagesize()) / 1e6)


def timed_solve(self, *arguments, **options):
    began = time.perf_counter()
    x = solve(self, *arguments, **options)
    if len(solves) < 5000:
        solves.append(time.perf_counter() - began)
    return x


Writer.write, Direct.solve = timed_write, timed_solve
command = [] if sys.argv[1] == "steady" else ["run"]
if status := main([*command, *sys.argv[1:], "-o", "out"]):
    sys.exit(status)
status = Path("/proc/self/status").read_text()  # getrusage would count the parent too
peak = MPI.COMM_WORLD.allreduce(int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9)
if MPI.COMM_WORLD.rank == 0:
    record = json.loads(Path("out/run.json").read_text())
    steps = [b - a for a, b in itertools.pairwise(ticks)]
    counts = record["counts"]
    found = {
        "step": statistics.median(steps or [0]),
        "solve": statistics.median(solves or [0]),
        "steps": record["step"],
        "stepping": record["timings"]["stepping"],
        "iterations": counts["krylov_iterations"] / max(counts["linear_solves"], 1),
        "nodes": record["mesh"]["nodes"],
        "unknowns": record["mesh"]["unknowns"],
        "peak_gb": peak,
        "resident_mb": resident,
        "energies": energies,
        "masses": masses,
    }
    print(json.dumps(found | path | counts))
