"""Explicit steps at scale: a stage against the memory's speed, two ranks, and a slab of 128³.

python benchmarks/kernel.py [stage] [ranks] [slab]
"""

import sys
import time
from collections.abc import Callable

import numpy as np
from harness import liuwu
from mpi4py import MPI

from liuwu_fem._case.case import Case
from liuwu_fem._explicit.kernel import Assembled, stages_for
from liuwu_fem._kernel.loop import Loop
from liuwu_fem._kernel.store import given
from liuwu_fem._simulation.simulation import loop_of

# With one field, a stage reads u and writes w. It then reads w and five vectors, and writes one.
BYTES_A_NODE = 8 * 9
CUBE = "spinodal-3d", "domain.cells=[32,32,32]", "model.epsilon=0.032"
STAGES = {
    "pfhub-1b": ("pfhub-1b",),
    "pfhub-2b": ("pfhub-2b",),
    "32³, no wall": (*CUBE, "domain.walls=[]"),
    "32³, liu-wu wall": CUBE,
    "32³, no wall, mobility 1 - phi²": (*CUBE, "domain.walls=[]", "model.mobility=1-phi^2"),
    "ball, no wall": (
        "spinodal-3d",
        'domain={shape="ball", radius=0.5, h=0.03, walls=[]}',
        "model.epsilon=0.03",
    ),
    "128³, no wall": ("spinodal-3d", "domain.cells=[128,128,128]", "domain.walls=[]"),
}
wanted = sys.argv[1:] or ["stage", "ranks", "slab"]


def quickest(action: Callable[[], object], seconds: float = 1.0) -> float:
    times: list[float] = []
    while sum(times) < seconds or len(times) < 3:
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def stage_costs(name: str, *changes: str) -> tuple[float, float]:
    """Nanoseconds a node, for the kernel and for NumPy and PETSc."""
    case = Case(MPI.COMM_SELF, name, changes)
    evolution = loop_of(case.simulation(case.domain_table.domain()))
    system, point, costs = evolution.problem, evolution.current, []
    for stages, count in ((stages_for(system, point.x, 0, 1e-3), 50), (Assembled(system), 2)):
        stages.begin(point.x, point.rate, point.u, 0 * point.rate)
        rows = np.tile([0, 0.5, 0.2, 1e-12, 0], (count, 1))
        costs.append(1e9 * quickest(lambda: stages.advance(rows)) / count)  # noqa: B023
    return costs[0] / system.unknowns.grid.nodes.count, costs[1] / system.unknowns.grid.nodes.count


if "stage" in wanted:
    a, b, c = (given(np.ones(30_000_000)) for _ in range(3))
    triad = Loop(MPI.COMM_SELF, 30_000_000, [(a, b + 3 * c)])
    bandwidth = 24 * 30_000_000 / quickest(triad.run) / 1e9
    del a, b, c, triad
    print(f"one core's triad, as in STREAM: {bandwidth:.1f} GB/s")
    for label, case in STAGES.items():
        kernel, assembled = stage_costs(*case)
        print(f"{label}: {kernel:.1f} ns a node, against {assembled:.0f} assembled", flush=True)
    speed = BYTES_A_NODE / kernel
    print(f"at 128³ the kernel moves {speed:.1f} GB/s, which is {speed / bandwidth:.0%} of that")

if "ranks" in wanted:
    for _ in range(3):
        one, two = (liuwu("spinodal-3d", ranks=ranks) for ranks in (1, 2))
        print(
            f"spinodal-3d: {one['stepping']:.1f} s of steps on one rank and "
            f"{two['stepping']:.1f} s on two, {one['stepping'] / two['stepping']:.2f} times "
            f"quicker; the whole command {one['seconds']:.1f} s and {two['seconds']:.1f} s",
            flush=True,
        )

if "slab" in wanted:
    for cells in (64, 128):
        mesh = f"domain.cells={[cells] * 3}", 'domain.periodic=["x","y"]'
        times = f"time.end={100 / cells**3}", "output={}"  # by then the phases have formed
        run = liuwu("spinodal-3d", *mesh, f"model.epsilon={1 / cells}", *times)
        print(
            f"slab of {cells}³: {run['seconds']:.0f} s, of which {run['stepping']:.0f} s in "
            f"{run['steps']} steps, {run['peak_gb']:.2f} GB, "
            f"{1e9 * run['stepping'] / run['evaluations'] / run['nodes']:.1f} ns a node and "
            f"evaluation; E falls from {run['energies'][0]:.1f} to {run['energies'][-1]:.1f}",
            flush=True,
        )
