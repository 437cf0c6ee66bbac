"""Resident memory over many steps on two ranks.

python benchmarks/memory.py
"""

from harness import liuwu

small = "domain.cells=[16,16]", "output={every=1, checkpoint_seconds=1}"
for label, changes in {
    "stabilised, direct": ["time.end=20"],
    "stabilised, iterative": ["time.end=20", "solver.method=iterative"],
    "stabilised, a new matrix in each step": ["time.end=4", "model.mobility=1+phi^2"],
    "implicit": ["time={end=4, dt=2e-4}"],
}.items():
    run = liuwu("droplet", *small, *changes, ranks=2)
    sizes = run["resident_mb"][1:]
    print(f"{label}: {sizes[0]:.1f} MB at step 10,000, {sizes[-1]:.1f} MB at {run['steps']:,}")
