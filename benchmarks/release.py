"""The Cahn-Hilliard cases under this checkout and under an earlier commit, side by side.

python benchmarks/release.py [COMMIT] [TRIES] [CASE...]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from harness import HERE, least, measure

CUBE = "spinodal-3d", "output={}"
CASES = {
    "ten steps": ("droplet", "time.end=0.002"),
    "droplet": ("droplet",),
    "droplet, 400²": ("droplet", "domain.cells=[400,400]", "time.end=0.02", "output={}"),
    "wall-liu-wu": ("wall-liu-wu",),
    "wall-static": ("wall-static",),
    "sessile": ("sessile",),
    "slab": ("slab",),
    "pfhub-1b": ("pfhub-1b",),
    "cube, stabilised": (
        *CUBE,
        "domain.cells=[48,48,48]",
        'time={scheme="stabilized",dt=1e-5,end=2e-4}',
    ),
    "cube, implicit": (*CUBE, "domain.cells=[24,24,24]", "model.epsilon=0.042", "time.end=0.01"),
}
commit = sys.argv[1] if len(sys.argv) > 1 else "974ddc3"
tries = int(sys.argv[2]) if len(sys.argv) > 2 else 3

with tempfile.TemporaryDirectory() as folder:
    archive = subprocess.run(
        ["git", "archive", commit], cwd=HERE.parent, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    checkouts = HERE.parent, Path(folder)
    for name in sys.argv[3:] or CASES:
        case, *changes = CASES[name]
        arguments = case, *(f"--set={change}" for change in changes)
        rounds = [
            [measure("timed_run.py", *arguments, checkout=checkout) for checkout in checkouts]
            for _ in range(tries)
        ]
        new, old = (least(list(results), "seconds") for results in zip(*rounds, strict=True))
        counts = (
            f"{key} {new[key]} against {old[key]}"
            for key in ("steps", "solver_setups", "linear_solves")
        )
        print(
            f"{name}: {new['seconds']:.2f} s against {old['seconds']:.2f} s, ratio "
            f"{new['seconds'] / old['seconds']:.3f}; {', '.join(counts)}",
            flush=True,
        )
