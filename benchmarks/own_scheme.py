"""The cost of a step of each linear scheme for each solve, against that of the stabilised one.

python benchmarks/own_scheme.py
"""

import runpy
import statistics
import time
from itertools import pairwise

from harness import HERE

from liuwu_fem import BDF2, SAV, Domain, Model, Simulation, Stabilized

OWN = runpy.run_path(str(HERE.parent / "demos/own_scheme.py"))["CrankNicolson"]
SOLVES = {Stabilized: 1, OWN: 1, BDF2: 1, SAV: 2}

for cells in (100, 300):
    domain, costs = Domain.rectangle(cells=(cells, cells)), {scheme: [] for scheme in SOLVES}
    for scheme in [*SOLVES] * 2:
        run = Simulation(domain, Model(0.03), "0.5*cos(9*x)*cos(7*y)", scheme=scheme(1e-7))
        ticks = [time.perf_counter() for _ in run.run(4e-6)]
        costs[scheme].append(statistics.median(b - a for a, b in pairwise(ticks)) / SOLVES[scheme])
    for scheme, own in costs.items():
        ratio = min(own) / min(costs[Stabilized])
        print(f"{cells}², {scheme.__name__}: {1e3 * min(own):.2f} ms a solve, ratio {ratio:.2f}")
