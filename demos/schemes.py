"""All the schemes on one problem: the error against the step, and against the time taken.

python demos/schemes.py [LEVELS]

An ellipse rounds up on a Liu-Wu wall. The error is that of φ in L² at the end, against a run on the
same mesh with a far tighter tolerance, so it is the error of the steps alone.
"""

import sys
import time
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from liuwu_fem import (
    BDF2,
    SAV,
    Chebyshev,
    ConvexSplitting,
    Domain,
    Implicit,
    Model,
    Simulation,
    Stabilized,
)

END = 1e-3
SCHEMES = {
    "stabilized": Stabilized,
    "convex-splitting": ConvexSplitting,
    "bdf2": BDF2,
    "sav": SAV,
    "chebyshev": Chebyshev,
    "implicit": Implicit,
}
domain, model = Domain.rectangle((1, 0.6), cells=(40, 24), walls=["bottom"]), Model(epsilon=0.05)
shape = "tanh((1 - sqrt(((x - 0.5)/0.2)^2 + (y/0.4)^2)) * 0.25 / (sqrt(2)*epsilon))"
*_, start = Simulation(domain, model, shape).run(END)  # its quickest transients have died away


def solved(scheme):
    simulation = Simulation(domain, model, start.phi, scheme=scheme)
    began = time.perf_counter()
    *_, last = simulation.run(END)
    return last.phi, time.perf_counter() - began


reference = solved(Implicit(tolerance=1e-10))[0]
solved(Chebyshev())  # this compiles the kernel
figure = Figure(figsize=(10, 4.2), layout="constrained")
by_step, by_time = figure.subplots(1, 2, sharey=True)
for name, make in SCHEMES.items():
    steps = [END / 4 / 2**level for level in range(int((sys.argv[1:] or [7])[0]))]
    steps = steps[:4] if name == "implicit" else steps  # beyond those it meets rounding
    fields, seconds = zip(*(solved(make(dt)) for dt in steps), strict=True)
    errors = [domain.integral((phi - reference) ** 2 * domain.dx) ** 0.5 for phi in fields]
    by_step.loglog(steps, errors, "o-", label=name)
    by_time.loglog(seconds, errors, "o-")
    if domain.comm.rank == 0:
        print(f"{name:>16}: error {errors[-1]:.1e} at dt = {steps[-1]:.2g}, in {seconds[-1]:.2f} s")
by_step.set(xlabel="step", ylabel="error of φ in L²")
by_time.set(xlabel="seconds")
by_time.xaxis.set_minor_formatter(NullFormatter())
figure.legend(loc="outside right upper", frameon=False)
if domain.comm.rank == 0:
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/schemes.png", dpi=110)
    print("Wrote runs/schemes.png")
