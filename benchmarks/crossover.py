"""Where the iterative solver overtakes the direct one: seconds for a run, set-up included.

python benchmarks/crossover.py
"""

from harness import cube, liuwu

IMPLICIT = "time.scheme=implicit"
METHODS = "solver.method=direct", "solver.method=iterative"


def compare(label: str, runs: list[dict]) -> None:
    found = ", ".join(
        f"{name} {run['stepping']:.2f} s ({run['step']:.3f} a step, {run['peak_gb']:.2f} GB)"
        for name, run in zip(("direct", "iterative"), runs, strict=True)
    )
    print(f"{label}: {found}", flush=True)


for cells in (200, 400, 700, 1000):
    case = "spinodal", f"domain.cells={[cells] * 2}", "time.end=4e-4", "output={}"
    compare(f"stabilised, 50 steps, {cells}^2", [liuwu(*case, method) for method in METHODS])
for cells in (16, 22, 28):
    compare(f"stabilised, 50 steps, {cells}^3", [cube(cells, 50, method) for method in METHODS])
for cells in (100, 200, 400):
    case = "pfhub-1b", f"domain.cells={[cells] * 2}", "time.end=50", "output={}", IMPLICIT
    case += ("domain.degree=1",)
    compare(f"implicit, {cells}^2", [liuwu(*case, method) for method in METHODS])
for cells in (8, 12, 16):
    case = (
        "spinodal-3d",
        f"domain.cells={[cells] * 3}",
        f"model.epsilon={1 / cells}",
        "time.end=0.1",
        IMPLICIT,
    )
    compare(f"implicit, {cells}^3", [liuwu(*case, "output={}", method) for method in METHODS])
