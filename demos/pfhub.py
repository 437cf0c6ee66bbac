"""PFHub benchmark 1 (NIST), against published results.

python demos/pfhub.py [FACTOR]

FACTOR makes the cells so many times larger than those of the bundled cases.

The points are interpolated from the uploads of R. Dingreville (MEMPHIS, in the repository
memphis-snl/memphis) and M. Frichtl (MOOSE, in mfrichtl/PFHub_benchmarks).
"""

import subprocess
import sys

import numpy as np
from matplotlib.figure import Figure

import liuwu_fem

TIMES = [10, 20, 50, 100, 200, 500, 1000]
MEMPHIS, MOOSE = "MEMPHIS (R. Dingreville)", "MOOSE (M. Frichtl)"
PUBLISHED = {
    "1a": {
        MEMPHIS: [297.76, 209.22, 164.84, 135.22, 116.58, 97.88, 81.98],
        MOOSE: [295.74, 215.59, 171.66, 140.61, 123.56, 102.28, 83.02],
    },
    "1b": {
        MEMPHIS: [304.08, 206.01, 164.08, 128.07, 109.34, 90.58, 72.77],
        MOOSE: [301.58, 211.02, 168.71, 130.75, 111.45, 91.34, 74.41],
    },
    "1c": {MOOSE: [29.36, 21.37, 17.90, 14.37, 11.88, 9.72, 8.34]},
}

factor = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
figure = Figure(figsize=(12, 3.6), layout="constrained")
for axes, (name, uploads) in zip(figure.subplots(1, 3), PUBLISHED.items(), strict=True):
    mesh = f"domain.h={2 * factor}" if name == "1c" else f"domain.cells={[round(40 / factor)] * 2}"
    command = ["run", f"pfhub-{name}", "--set", mesh, "--overwrite"]
    subprocess.run([sys.executable, "-m", "liuwu_fem", *command], check=True)
    history = liuwu_fem.load(f"runs/pfhub-{name}").history
    axes.semilogx(history["time"][1:], history["energy"][1:], "k-", label="liuwu-fem")
    ours = np.interp(TIMES, history["time"], history["energy"])
    print(f"{name}: {np.round(ours, 2).tolist()}")
    for source, energies in uploads.items():
        axes.plot(TIMES, energies, "C0o" if source == MEMPHIS else "C1s", mfc="none", label=source)
        print(f"    at most {np.abs(ours / energies - 1).max():.1%} from {source}")
    axes.set(title=f"PFHub {name}", xlabel="time", ylabel="free energy", xlim=(1, 1300))
    axes.legend(frameon=False)
figure.savefig("runs/pfhub.png", dpi=110)
print("Wrote runs/pfhub.png")
