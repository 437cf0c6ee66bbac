"""Explicit steps at scale: a stage against the memory's speed, two ranks, and large slabs.

python benchmarks/kernel.py [stage] [ranks] [slab] [largest]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import checkout_of, least, liuwu
from mpi4py import MPI
from pfhub_start import LINEAR

from liuwu_fem._case.case import Case
from liuwu_fem._explicit.kernel import Assembled, stages_for
from liuwu_fem._kernel.loop import Loop
from liuwu_fem._kernel.store import given
from liuwu_fem._simulation.simulation import loop_of

# With one field, a stage reads u and writes w. It then reads w and five vectors, and writes one.
BYTES_A_NODE = 8 * 9
CUBE = "spinodal-3d", "domain.cells=[32,32,32]", "model.epsilon=0.032"
STAGES = {
    "pfhub-1b, linear": ("pfhub-1b", *LINEAR),
    "pfhub-1b, degree 4": ("pfhub-1b",),
    "pfhub-1c, degree 2": ("pfhub-1c",),
    "pfhub-2b, linear": ("pfhub-2b", *LINEAR),
    "pfhub-2b, degree 4": ("pfhub-2b",),
    "8³ of degree 4, no wall": (
        *CUBE,
        "domain.walls=[]",
        "domain.cells=[8,8,8]",
        "domain.degree=4",
    ),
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
wanted = sys.argv[1:] or ["stage", "ranks", "slab", "largest"]


def quickest(action: Callable[[], object], seconds: float = 1.0) -> float:
    times: list[float] = []
    while sum(times) < seconds or len(times) < 3:
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def slab(cells: int, **options: Any) -> dict[str, Any]:
    """A mixture that separates between two walls, with h = ε, until its phases have formed."""
    mesh = f"domain.cells={[cells] * 3}", 'domain.periodic=["x","y"]', f"model.epsilon={1 / cells}"
    return liuwu("spinodal-3d", *mesh, f"time.end={100 / cells**3}", "output={}", **options)


def report(label: str, run: dict[str, Any]) -> None:
    print(
        f"{label}: {run['seconds']:.1f} s, of which {run['stepping']:.1f} s in {run['steps']} "
        f"steps, {run['peak_gb']:.3f} GB, {run['evaluations']} evaluations of "
        f"{1e9 * run['stepping'] / run['evaluations'] / run['nodes']:.1f} ns a node; "
        f"E falls from {run['energies'][0]:.1f} to {run['energies'][-1]:.1f}",
        flush=True,
    )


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
    slab(16, ranks=2)  # this compiles the kernel
    rounds = [(slab(96), slab(96, ranks=2)) for _ in range(2)]
    for label, runs in zip(("one rank", "two ranks"), zip(*rounds, strict=True), strict=True):
        report(f"96³ on {label}", least(list(runs), "seconds"))

if "slab" in wanted:
    with checkout_of("8435fac") as earlier:
        slab(16), slab(16, checkout=earlier)
        rounds = [(slab(96), slab(96, checkout=earlier)) for _ in range(2)]
    new, old = (least(list(runs), "seconds") for runs in zip(*rounds, strict=True))
    report("96³", new)
    report("96³ under commit 8435fac", old)
    gains = (old[key] / new[key] for key in ("seconds", "peak_gb"))
    print("{:.2f} times sooner, in {:.2f} times less memory".format(*gains))

if "largest" in wanted:
    report("180³", run := slab(180))
    print(f"10 GB would hold {int(180 * (10 / run['peak_gb']) ** (1 / 3))}³")
