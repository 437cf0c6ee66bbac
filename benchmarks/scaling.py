"""The iterative solver in 3D: against size, against ranks, against MUMPS, and on a real run.

python benchmarks/scaling.py [size] [ranks] [mumps] [implicit]
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from harness import cube, liuwu

wanted = sys.argv[1:] or ["size", "ranks", "mumps", "implicit"]
ITERATIVE = "solver.method=iterative"

if "size" in wanted:
    runs = {cells: cube(cells, 20, ITERATIVE) for cells in (16, 32, 45, 64, 80, 100)}
    for cells, run in runs.items():
        print(
            f"{cells}^3: {run['unknowns']:,} unknowns, {run['iterations']:.1f} iterations, "
            f"{run['step']:.3f} s a step, {run['peak_gb']:.2f} GB, {run['seconds']:.1f} s in all"
        )
    ratios = (runs[100][key] / runs[45][key] for key in ("unknowns", "step", "peak_gb"))
    print("{:.1f} times the unknowns: {:.1f} times the time, {:.1f} the memory".format(*ratios))

if "ranks" in wanted:
    # Two unconnected runs of half the cube, at once, show what the machine itself can give.
    half = "domain.cells=[64,64,32]", "domain.size=[1,1,0.5]"
    for _ in range(6):
        one, two = cube(64, 20), cube(64, 20, ranks=2)
        with ThreadPoolExecutor(2) as pool:
            halves = [pool.submit(cube, 64, 20, *half) for _ in range(2)]
        ceiling = one["step"] / max(run.result()["step"] for run in halves)
        print(
            f"64^3: two ranks are {one['step'] / two['step']:.2f} times quicker in a step, and "
            f"{one['seconds'] / two['seconds']:.2f} over the whole command; "
            f"unconnected halves, {ceiling:.2f} in a step",
            flush=True,
        )

if "mumps" in wanted:
    mumps, ours = cube(48, 20, "solver.method=direct"), cube(48, 20, ITERATIVE)
    print(
        f"48^3, 20 steps, the whole command: MUMPS {mumps['seconds']:.1f} s and "
        f"{mumps['peak_gb']:.1f} GB, iterative {ours['seconds']:.1f} s: "
        f"{mumps['seconds'] / ours['seconds']:.1f} times quicker"
    )

if "implicit" in wanted:
    run = liuwu("spinodal-3d", "time.scheme=implicit", ranks=2)
    print(
        f"spinodal-3d on two ranks: {run['seconds']:.0f} s, {run['steps']} steps, "
        f"{run['iterations']:.1f} iterations a solve, energy {run['energies'][0]:.1f} to "
        f"{run['energies'][-1]:.1f}"
    )
