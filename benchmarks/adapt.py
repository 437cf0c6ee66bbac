"""A spreading droplet on a mesh that adapts, and on a uniform one under an earlier commit.

Both meshes have the same finest size. The times are the processor's, for the whole command.

python benchmarks/adapt.py [CASE...]
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import ENVIRONMENT, HERE, checkout_of

from liuwu_fem import load, measures

CASE = """
[domain]
shape = "{shape}"
size = {size}
cells = {cells}
walls = ["bottom"]

[model]
epsilon = {epsilon}
kappa = 0
wall = "allen-cahn"
wall_mobility = 100
wall_potential = {{ kind = "wetting", angle = 60 }}

[initial]
phi = "tanh(({distance}) / (sqrt(2) * epsilon))"

[time]
end = {end}
"""
FLAT = {"shape": "rectangle", "size": [1, 0.5], "distance": "0.25 - sqrt((x - 0.5)^2 + y^2)"}
QUARTER = {"shape": "box", "size": [0.48] * 3, "distance": "0.25 - sqrt(x^2 + y^2 + z^2)"}
CASES = {  # the values, the coarsest cells, and the finest size
    "2d-0.01": (FLAT | {"epsilon": 0.01, "end": 0.3}, [20, 10], 0.01 / 3.2),
    "2d-0.005": (FLAT | {"epsilon": 0.005, "end": 0.3}, [20, 10], 0.005 / 3.2),
    "3d-0.01": (QUARTER | {"epsilon": 0.01, "end": 0.3}, [12] * 3, 0.01 / 2),
}


def run(text: str, checkout: Path) -> dict[str, float]:
    """In 3D the wetted length is the radius of the droplet's base."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(text)
        command = [sys.executable, "-m", "liuwu_fem", "run", "case.toml", "-o", "out"]
        began, variables = time.perf_counter(), ENVIRONMENT | {"PYTHONPATH": str(checkout)}
        before = sum(os.times()[2:4])
        subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
        seconds, elapsed = sum(os.times()[2:4]) - before, time.perf_counter() - began
        result = load(Path(folder, "out"))
        mesh, meshes = result.info["mesh"], result.info.get("remeshing", {})
        wall = result.wall()
        if mesh["dimension"] == 2:
            length = measures.wetted_length(wall)
        else:
            length = math.sqrt(
                4 / math.pi * wall.clip_scalar(scalars="psi", invert=False, value=0).area
            )
        return {
            "seconds": seconds,
            "nodes": meshes.get("most_nodes", mesh["nodes"]),
            "energy": result.history["energy"][-1],
            "length": length,
            "remeshing": meshes.get("seconds", 0) / elapsed,
            "meshes": meshes.get("count", 0),
        }


with checkout_of("974ddc3") as earlier:
    for name in sys.argv[1:] or CASES:
        values, cells, h = CASES[name]
        new = run(CASE.format(cells=cells, **values) + f"[adapt]\nh = {h}\n", HERE.parent)
        grid = [round(length / h) for length in values["size"]]
        old = run(CASE.format(cells=grid, **values), earlier)
        print(
            f"{name}: {new['seconds']:.1f} s against {old['seconds']:.1f} s, "
            f"{old['seconds'] / new['seconds']:.1f} times quicker; up to {new['nodes']} nodes "
            f"against {old['nodes']}; {new['meshes']} new meshes, and {new['remeshing']:.0%} of "
            f"the time on meshes; the wetted lengths differ by "
            f"{abs(new['length'] / old['length'] - 1):.3%}, and the energies by "
            f"{abs(new['energy'] / old['energy'] - 1):.3%}",
            flush=True,
        )
