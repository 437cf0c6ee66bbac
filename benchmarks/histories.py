"""The bundled cases under this checkout and under an earlier commit: do they give the same history?

Each case runs on its own mesh for a share of its time. The result is the greatest difference of any
column at the last step, relative to that column's greatest size over the run. Runs of the earlier
commit are kept in FOLDER, and are not made twice. The status is 1 if a case misses its tolerance.

python benchmarks/histories.py COMMIT FOLDER [CASE...]
"""

import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
from harness import ENVIRONMENT, HERE, checkout_of

CASES = HERE.parent / "liuwu_fem" / "cases"
SHARE, SHARE_WITH_FLOW = 0.2, 0.05
TOLERANCE = 1e-3  # the default of time.tolerance
# These count work or are rates, so they differ whenever the steps do.
IGNORED = {"step", "dt", "iterations", "nodes", "dissipation", "energy_remeshed"}


def history(name, checkout, folder):
    case = tomllib.loads((CASES / f"{name}.toml").read_text())
    end = case["time"]["end"] * (SHARE_WITH_FLOW if "flow" in case else SHARE)
    arguments = "run", name, "-o", folder, "--overwrite", f"--set=time.end={end}", "--set=output={}"
    subprocess.run(
        [sys.executable, "-m", "liuwu_fem", *arguments],
        cwd=checkout,
        env=ENVIRONMENT | {"PYTHONPATH": str(checkout)},
        stdout=subprocess.DEVNULL,
        check=True,
    )


def read(folder):
    return np.genfromtxt(folder / "history.csv", delimiter=",", names=True)


def difference(new, old):
    """The greatest relative difference at the last step, and its column."""
    if new.dtype.names != old.dtype.names:
        return np.inf, "the names of the columns"
    masses = max(np.abs(old[name]).max() for name in old.dtype.names if name.startswith("mass_"))
    found = []
    for name in set(old.dtype.names) - IGNORED:
        size = masses if name.startswith("mass_") else np.abs(old[name]).max()
        found.append((abs(new[name][-1] - old[name][-1]) / (size or 1.0), name))
    return max(found)


commit, kept = sys.argv[1], Path(sys.argv[2]).resolve()
names, misses = sys.argv[3:] or sorted(path.stem for path in CASES.glob("*.toml")), 0
if lacking := [name for name in names if not (kept / commit / name).exists()]:
    with checkout_of(commit) as earlier:
        for name in lacking:
            history(name, earlier, kept / commit / name)
for name in names:
    began = time.perf_counter()
    history(name, HERE.parent, kept / "present" / name)
    new, old = read(kept / "present" / name), read(kept / commit / name)
    gap, column = difference(new, old)
    misses += not gap <= TOLERANCE
    print(
        f"{name}: {gap:.1e} in {column}; {len(new) - 1} steps against {len(old) - 1}; "
        f"{time.perf_counter() - began:.1f} s",
        flush=True,
    )
sys.exit(bool(misses))
