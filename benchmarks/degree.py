"""The time to an answer within 0.1% of the continuum's, with elements of a higher degree.

python benchmarks/degree.py [pfhub] [disk] [droplet]

Each time is that of the whole command on one core, at the default tolerance.
"""

import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import least, liuwu, measure
from pfhub_start import CONTINUUM, error

DISK = """
domain = { shape = "disk", h = 0.2, degree = 2 }
model = { epsilon = 1, potential = "phi^2", wall_potential = "psi^2" }
initial = { phi = "x*y" }
time = { end = 0.15 }
output = { times = [0.1] }
"""
RATE = 31.13212577  # of the slowest mode with two periods round the disk, from Bessel functions
ADAPTS = 'domain={shape="rectangle", size=[1.2,0.8], walls=["bottom"]}'


def grid(rows: int, degree: int = 1) -> tuple[str, ...]:
    return f"domain.cells=[{3 * rows // 2},{rows}]", f"domain.degree={degree}"


# Ever finer meshes of each kind
LADDERS = {
    "linear, uniform": [grid(rows) for rows in (128, 160, 180, 200)],
    "linear, adapting": [(ADAPTS, f"adapt.tolerance={t}e-3") for t in (4, 3, 2, 1.5, 1)],
    "degree 2, adapting": [(ADAPTS, "domain.degree=2", f"adapt.tolerance={t}e-3") for t in (8, 2)],
    "degree 4, uniform": [grid(rows, 4) for rows in (10, 12, 14, 16, 20)],
}


def pfhub() -> None:
    liuwu("pfhub-1b", "time.end=1")  # this compiles the kernel
    rounds = [(liuwu("pfhub-1b"), measure("peer_cosine.py")) for _ in range(5)]
    ours, theirs = (least(list(results), "seconds") for results in zip(*rounds, strict=True))
    print(
        f"PFHub 1b: {ours['seconds']:.2f} s and {error(ours['energies'][1:], CONTINUUM):.3%}; the "
        f"cosine script {theirs['seconds']:.2f} s and {error(theirs['energies'], CONTINUUM):.3%}; "
        f"the ratio of the times is {ours['seconds'] / theirs['seconds']:.2f}"
    )


def disk() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder, "disk.toml")).write_text(DISK)
        for degree in (1, 2):
            run = liuwu(str(case), f"domain.degree={degree}")
            rate = math.log(run["energies"][1] / run["energies"][2]) / 0.1
            print(f"the disk, degree {degree}: {run['nodes']} nodes, error {rate / RATE - 1:.1e}")


def droplet() -> None:
    continuum = liuwu("wall-liu-wu", *grid(32, 5), "time.tolerance=1e-4")["energies"]
    for kind, ladder in LADDERS.items():
        for changes in ladder:
            run = liuwu("wall-liu-wu", *changes)
            if (gap := np.abs(np.divide(run["energies"], continuum) - 1)[1:].max()) <= 1e-3:
                break
        run = least([liuwu("wall-liu-wu", *changes) for _ in range(3)], "seconds")
        print(
            f"the droplet, {kind}, {changes[-1] if ADAPTS in changes else changes[0]}: "
            f"{run['nodes']:,} nodes, error {gap:.3%}, {run['seconds']:.2f} s, "
            f"{run['stepping']:.2f} s of it in steps",
            flush=True,
        )


for name in sys.argv[1:] or ["pfhub", "disk", "droplet"]:
    {"pfhub": pfhub, "disk": disk, "droplet": droplet}[name]()
