"""Steady states and branches, on one core: against a run, against pyoomph, and in 3D.

python benchmarks/equilibria.py [droplets] [solid] [films=PYTHON]

PYTHON is an interpreter that has pyoomph (pip install pyoomph).
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import ENVIRONMENT, HERE, least, liuwu, measure

AT_REST = "time.steady=1e-8", "time.end=1e7", "output={}"  # about the rates that a search leaves
DROPLETS = {
    "sessile": ["sessile"],
    "sessile, twice as thin": ["sessile", "model.epsilon=0.0075", "domain.cells=[280,140]"],
    "merging": ["merging"],
}
QUARTER = """
domain = { shape = "box", size = [0.6, 0.6, 0.6], cells = [46, 46, 46], walls = ["bottom"] }
initial.phi = "tanh((0.38 - sqrt(x^2 + y^2 + z^2)) / (sqrt(2) * epsilon))"
time.end = 1
[model]
epsilon = 0.02
kappa = 0
wall = "static"
wall_potential = { kind = "wetting", angle = 70 }
"""
CELLS, STEP = 800, 0.05  # with a step of 0.04 or 0.06, pyoomph jumps over the loop


def steady(case, *changes, modes=6):
    sets = (f"--set={change}" for change in changes)
    return measure("timed_run.py", "steady", case, f"--modes={modes}", *sets)


def droplets():
    for name, arguments in DROPLETS.items():
        tries = [(steady(*arguments, modes=1), liuwu(*arguments, *AT_REST)) for _ in range(2)]
        ours, run = (least([*own], "seconds") for own in zip(*tries, strict=True))
        print(
            f"{name}: steady {ours['seconds']:.1f} s, a run {run['seconds']:.1f} s, which is "
            f"{run['seconds'] / ours['seconds']:.1f} times as long, or "
            f"{run['stepping'] / ours['stepping']:.1f} without the start. The energies are "
            f"{ours['energies'][-1]:.8f} and {run['energies'][-1]:.8f}."
        )


def solid():
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder, "quarter.toml")).write_text(QUARTER)
        found = steady(case)
    print(
        f"{found['nodes']:,} nodes in 3D, with six modes: {found['seconds']:.0f} s, "
        f"{found['peak_gb']:.1f} GB, {found['solver_setups']} factorisations, "
        f"{found['linear_solves']} solves"
    )


def _our_films():
    command = [sys.executable, "-m", "liuwu_fem", "branch", "prewetting", "-o", "out"]
    command += ["--follow=parameters.h=0.3:1.1", f"--set=domain.cells=[{CELLS}]"]
    with tempfile.TemporaryDirectory() as folder:
        began, environment = time.perf_counter(), ENVIRONMENT | {"PYTHONPATH": str(HERE.parent)}
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        seconds = time.perf_counter() - began
        events = json.loads(Path(folder, "out/branch.json").read_text())["events"]
    return {"seconds": seconds, "events": [event["value"] for event in events]}


def films(python):
    peer = "peer_pyoomph_films.py", CELLS, STEP
    tries = [(_our_films(), measure(*peer, python=python)) for _ in range(5)]
    for name, own in zip(("liuwu branch", "pyoomph"), zip(*tries, strict=True), strict=True):
        best = least([*own], "seconds")
        print(
            f"{name}: {best['seconds']:.2f} s, with events at",
            *(f"{v:.6f}" for v in best["events"]),
        )


for argument in sys.argv[1:] or ["droplets", "solid"]:
    name, *rest = argument.split("=", 1)
    {"droplets": droplets, "solid": solid, "films": films}[name](*rest)
