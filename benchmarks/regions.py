"""Regions and elasticity, on one core: two compartments, the cost of a solid, and its multigrid.

python benchmarks/regions.py [solid] [multigrid] [compartments=PYTHON]

PYTHON is an interpreter that has FESTIM, which conda-forge has.
"""

import math
import sys
import tempfile
from pathlib import Path

import mpmath
import numpy as np
from harness import least, liuwu, measure

from liuwu_fem import Domain

END, NUCLEUS = 0.25, "x^2 + y^2 < 0.25"
CELL = f"""
domain.shape = "disk"
region = {{ nucleus.where = "{NUCLEUS}", cytosol = {{}} }}
boundary.envelope.between = ["nucleus", "cytosol"]
field.b = {{ on = ["cytosol"], diffusion = 1 }}
field.phi = {{ on = ["nucleus"], diffusion = 0.5, initial = 1 }}
reaction.pore = {{ on = ["envelope"], rate = "2*b - phi", changes = {{ phi = 1, b = -1 }} }}
time.end = {END}
"""
SPINODAL = """
domain = { shape = "rectangle", cells = [128, 128], walls = [] }
model.epsilon = 0.015
initial.phi = "uniform(-0.1, 0.1)"
time.end = 1e-3
"""
CRYSTAL = "{ stiffness = { c11 = 250, c12 = 150, c44 = 125 }, misfit = ['phi/8', 'phi/8'] }"
CUBE = """
domain = { shape = "box", cells = [8, 8, 8], walls = [] }
field.c = { diffusion = 1, initial = "exp(-30 * ((x - 0.4)^2 + (y - 0.5)^2 + (z - 0.3)^2))" }
elasticity = { young = 1, poisson = 0.3, misfit = "c" }
solver.method = "iterative"
time = { end = 1e-3, dt = 1e-3 }
"""


def exact_amount() -> float:
    """The nucleus's amount at the end, from its Laplace transform."""

    def transform(s: complex) -> complex:
        i, k, p, q = mpmath.besseli, mpmath.besselk, mpmath.sqrt(2 * s), mpmath.sqrt(s)
        inner = i(0, p / 2) / (p / 2 * i(1, p / 2))
        value = k(0, q / 2) * i(1, q) + i(0, q / 2) * k(1, q)
        outer = value / (q * (k(1, q / 2) * i(1, q) - i(1, q / 2) * k(1, q)))
        return mpmath.pi / s * (0.25 - 1 / (s * (1 + inner + 2 * outer)))

    return float(mpmath.invertlaplace(transform, END))


def compartments(case: Path, python: str) -> None:
    """On each mesh, each code's error in time is brought to about that of the mesh, or below.

    FESTIM is given the mesh ready-made, and the fewest steps that reach our error in time.
    """
    case.write_text(CELL)
    exact, mesh = exact_amount(), case.with_name("mesh.npz")
    for h, tolerance in ((0.04, 1e-3), (0.02, 1e-4)):
        disk = Domain.disk(h=h, regions={"nucleus": NUCLEUS}).mesh.geometry
        np.savez(mesh, points=disk.x[:, :2], cells=disk.dofmaps[0].astype(np.int64))
        changes = f"domain.h={h}", f"time.tolerance={tolerance}"
        ours = least([liuwu(str(case), *changes) for _ in range(3)], "seconds")
        coarse, fine = (measure(PEER, mesh, n, END, python=python)["amount"] for n in (20, 40))
        error, slope = ours["masses"][-1] / exact - 1, 40 * (coarse - fine) / exact
        in_space = (2 * fine - coarse) / exact - 1
        steps = math.ceil(abs(slope) / max(abs(error), abs(in_space)))
        theirs = least(
            [measure(PEER, mesh, steps, END, python=python) for _ in range(2)], "seconds"
        )
        print(
            f"h = {h}: ours is off by {error:+.4%} in {ours['seconds']:.1f} s, of which "
            f"{ours['stepping']:.2f} s are steps. FESTIM's mesh is off by {in_space:+.4%}, and its "
            f"{steps} steps by {slope / steps:+.4%}: {theirs['amount'] / exact - 1:+.4%} in "
            f"{theirs['seconds']:.1f} s, of which {theirs['stepping']:.2f} s are steps. The ratios "
            f"are {theirs['seconds'] / ours['seconds']:.1f} and "
            f"{theirs['stepping'] / ours['stepping']:.0f}",
            flush=True,
        )


def solid(case: Path) -> None:
    case.write_text(SPINODAL)
    implicit, elastic = "time.scheme=implicit", f"elasticity={CRYSTAL}"
    runs = {"implicit steps and no solid": [implicit], "a solid": [elastic]}
    runs["a solid and implicit steps"] = [elastic, implicit]
    times = []
    for name, changes in runs.items():
        times.append(
            (run := least([liuwu(str(case), *changes) for _ in range(2)], "seconds"))["seconds"]
        )
        print(
            f"{name}: {times[-1]:.1f} s, {times[-1] / times[0]:.2f} times the first, with "
            f"{run['linear_solves']} linear solves and {run.get('elastic_solves', 0)} elastic ones",
            flush=True,
        )


def multigrid(case: Path) -> None:
    case.write_text(CUBE)
    counts = []
    for cells in (14, 32):
        run = liuwu(str(case), f"domain.cells={[cells] * 3}")
        counts.append(run["elastic_iterations"] / run["elastic_solves"])
        print(
            f"a cube of {run['nodes']:,} nodes: {counts[-1]:.1f} iterations in each of "
            f"{run['elastic_solves']} elastic solves, {run['seconds']:.0f} s in all",
            flush=True,
        )
    print(f"the count changes by {counts[-1] / counts[0] - 1:+.0%}")


PEER = "peer_festim.py"
for word in sys.argv[1:] or ["solid", "multigrid"]:
    name, *given = word.split("=", 1)
    with tempfile.TemporaryDirectory() as folder:
        chosen = {"compartments": compartments, "solid": solid, "multigrid": multigrid}[name]
        chosen(Path(folder, "case.toml"), *given)
