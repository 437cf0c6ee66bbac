"""General equations, on one core: a dendrite, a tensor, and ions in 3D.

python benchmarks/equations.py [tensor] [ions] [dendrite=PYTHON]

PYTHON is an interpreter that has py-pde (pip install py-pde).
"""

import sys
import tempfile
from pathlib import Path

from harness import least, liuwu, measure

SPOT = """
domain = { shape = "rectangle", cells = [300, 300], walls = [] }
field.c.initial = "exp(-50 * ((x - 0.5)^2 + (y - 0.5)^2))"
reaction.growth = { rate = "100 * c * (1 - c)", changes = { c = 1 } }
time = { end = 0.05 }
"""
IONS = """
domain = { shape = "box", size = [3, 3, 3], cells = [8, 8, 8], walls = [] }
field.V = { capacity = 0, diffusion = 1 }
field.p = { initial = 1, diffusion = { p = 1, V = "p" } }
field.m = { initial = 1, diffusion = { m = 1, V = "-m" } }
reaction.charge = { rate = "(p - m) / 2", changes = { V = 1 } }
boundary.left.value = { V = "2 + cos(pi * y / 3) * cos(pi * z / 3)" }
boundary.right.value = { V = 0, p = 1, m = 1 }
solver = { method = "iterative" }
time = { end = 0.3, dt = 0.1 }
"""


def tensor(case: Path) -> None:
    case.write_text(SPOT)
    times = []
    for diffusion in ("1", "[1, 0.5]", "[[1, 0.4], [0.4, 0.5]]"):
        runs = [liuwu(str(case), f"field.c.diffusion={diffusion}") for _ in range(3)]
        times.append((run := least(runs, "stepping"))["stepping"])
        print(
            f"diffusion = {diffusion}: {times[-1]:.2f} s of steps with {run['evaluations']:,} "
            f"evaluations, or {times[-1] / times[0]:.2f} times the scalar's",
            flush=True,
        )


def ions(case: Path) -> None:
    case.write_text(IONS)
    counts = []
    for cells in (12, 28):
        counts.append((run := liuwu(str(case), f"domain.cells={[cells] * 3}"))["iterations"])
        print(
            f"ions, {run['nodes']:,} nodes: {counts[-1]:.1f} iterations in each of "
            f"{run['linear_solves']} solves, {run['seconds']:.0f} s in all",
            flush=True,
        )
    print(f"the count changes by {counts[-1] / counts[0] - 1:+.0%}")


def dendrite(case: Path, python: str) -> None:
    """The error is that of the solid's area at t = 100, against Richardson's extrapolation."""

    def ours(cells: int) -> dict:
        changes = "domain.size=[100, 100]", f"domain.cells={[cells] * 2}", "time.end=100"
        run = liuwu("pfhub-3", "domain.degree=1", *changes)
        return run | {"solid": (100**2 + run["masses"][-1]) / 2}

    runs = {"liuwu-fem": ours(200), "py-pde": measure(PEER, 100, 200, 100, python=python)}
    runs["liuwu-fem"] = least([runs["liuwu-fem"], ours(200)], "seconds")
    exact = (4 * ours(400)["solid"] - runs["liuwu-fem"]["solid"]) / 3
    print(f"the solid's area tends to {exact:.1f}")
    for name, run in runs.items():
        ratio, error = run["seconds"] / runs["liuwu-fem"]["seconds"], run["solid"] / exact - 1
        print(f"{name}: {run['seconds']:.1f} s, {ratio:.1f} times ours, off by {error:+.2%}")


PEER = "peer_pypde_dendrite.py"
for word in sys.argv[1:] or ["tensor", "ions"]:
    name, *given = word.split("=", 1)
    with tempfile.TemporaryDirectory() as folder:
        chosen = {"tensor": tensor, "ions": ions, "dendrite": dendrite}[name]
        chosen(Path(folder, "case.toml"), *given)
