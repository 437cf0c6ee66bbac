"""Rerun every experiment of Bao and Zhang, and draw our version of each result figure.

python demos/paper.py [CELLS]

Each folder in runs/paper gets its snapshots, energy, masses and the profile on y = 1/2.
"""

import subprocess
import sys
from pathlib import Path

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 100
mesh = f"--set=domain.cells=[{cells},{cells}]"
out = Path("runs/paper")


def liuwu(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "liuwu_fem", *map(str, arguments)], check=True)


beside = ["contact-line-60", "contact-line-120"]
experiments = {
    name: [name] for name in ["step", "waves", "coated-wall", "spinodal", "droplet", *beside]
}
experiments["double-well"] = [  # the droplet, at the step and times of the contact-line cases
    "droplet",
    "--set=time.dt=1e-5",
    "--set=time.end=0.01",
    "--set=output.times=[0.0005,0.001,0.002,0.005,0.008]",
]
for name, case in experiments.items():
    liuwu("run", *case, mesh, "-o", out / name, "--overwrite")
    liuwu("plot", out / name)
liuwu("plot", *(out / name for name in ["double-well", *beside]), "-o", out / "wall-potentials")
study = Path(__file__).with_name("accuracy-study.toml")
liuwu("converge", study, mesh, "--levels=6", "--finer=31.25", "-o", out / "accuracy")
