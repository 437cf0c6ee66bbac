"""PFHub 1b on 200² linear cells: the error in time against the time spent.

python benchmarks/pfhub.py [PYTHON]

PYTHON is an interpreter that has py-pde (pip install py-pde); the default is this one.
"""

import sys

from harness import least, liuwu, measure
from matplotlib.figure import Figure
from pfhub_start import LINEAR, error

CASE = "pfhub-1b", *LINEAR
python = sys.argv[1] if len(sys.argv) > 1 else sys.executable
points: dict[str, list[tuple[float, float, str]]] = {}


def note(tool: str, setting: str, seconds: float, energies: list[float]) -> float:
    points.setdefault(tool, []).append((seconds, error(energies), setting))
    print(f"{tool}, {setting}: {seconds:.1f} s, error {error(energies):.2%}", flush=True)
    return seconds


rounds = [(liuwu(*CASE), measure("peer_pypde.py", 1e-4, python=python)) for _ in range(2)]
default, explicit = (least(list(results), "seconds") for results in zip(*rounds, strict=True))
for tolerance in (3e-2, 1e-2, 1e-3, 1e-5):
    run = default if tolerance == 1e-3 else liuwu(*CASE, f"time.tolerance={tolerance}")
    note("liuwu-fem", f"tolerance {tolerance:g}", run["seconds"], run["energies"][1:])
others = {"py-pde": note("py-pde", "adaptive Euler", explicit["seconds"], explicit["energies"])}

# Fifty steps reach t = 50; the rest of the time is extrapolated, and the error is so far.
demo = measure("peer_demo.py", 1.0, 50)
early = [demo["energies"][t - 1] for t in (10, 20, 50)]
others["the demo"] = note("DOLFINx demo, extrapolated", "dt 1", 1000 * demo["step"], early)
for name, seconds in others.items():
    print(f"at default settings, {seconds / default['seconds']:.1f} times quicker than {name}")

figure = Figure(figsize=(6.5, 4), layout="constrained")
axes = figure.subplots()
for tool, found in points.items():
    times, errors, _ = zip(*found, strict=True)
    axes.loglog(times, errors, "o-", label=tool)
    for i, (seconds, size, setting) in enumerate(found):
        ours = [((-6, -3), "right"), ((-6, 0), "right"), ((0, -14), "right"), ((0, -14), "center")]
        offset, side = ours[i] if len(found) > 1 else ((0, 8), "center")
        axes.annotate(setting, (seconds, size), offset, textcoords="offset points", size=8, ha=side)
axes.set(
    xlabel="seconds on one core", ylabel="largest relative error of the energy", title="PFHub 1b"
)
axes.margins(0.3, 0.15)
axes.grid(alpha=0.25)
axes.legend(frameon=False, loc="center right")
figure.savefig("pfhub-speed.png", dpi=110)
print("Wrote pfhub-speed.png")
