"""Three fields in 3D: the iterative solver's count against the size of the mesh.

python benchmarks/fields.py [mixture] [mixed]

`mixture` is three conserved fields with cross terms in their gradients, mobilities and energy.
`mixed` is a conserved, a relaxing and a diffusing field with a reaction. The equations and the
steps are the same on each mesh.
"""

import sys
import tempfile
from pathlib import Path

from harness import liuwu

COMMON = """
domain = { shape = "box", cells = [16, 16, 16], walls = [] }
solver = { method = "iterative" }
time = { end = 0.003, dt = 0.001 }
"""
MIXTURE = """
[field.a]
gradient = { a = 0.008, b = 0.004, c = 0.004 }
mobility = { a = 3, b = -1, c = -1 }
initial = "0.25 + 0.15 * cos(2*pi*x) * cos(pi*y) * cos(pi*z)"
[field.b]
gradient = { a = 0.004, b = 0.008, c = 0.004 }
mobility = { a = -1, b = 3, c = -1 }
initial = "0.25 + 0.15 * cos(pi*x) * cos(3*pi*y)"
[field.c]
gradient = { a = 0.004, b = 0.004, c = 0.008 }
mobility = { a = -1, b = -1, c = 3 }
initial = "0.25 + 0.15 * cos(2*pi*y) * cos(2*pi*z)"
[energy]
bulk = "2 * (a^2*(1-a)^2 + b^2*(1-b)^2 + c^2*(1-c)^2 + (a+b+c)^2*(1-a-b-c)^2)"
"""
MIXED = """
[field.c]
gradient = 0.008
mobility = 3
initial = "0.5 + 0.1 * cos(2*pi*x) * cos(pi*y) * cos(pi*z)"
[field.eta]
gradient = 0.008
relaxation = 300
initial = "0.5 + 0.3 * cos(pi*x) * cos(3*pi*y)"
[field.s]
diffusion = 5
initial = "0.5 + 0.3 * cos(2*pi*y) * cos(2*pi*z)"
[energy]
bulk = "2 * (c - 0.3 - 0.4 * eta^2 * (3 - 2*eta))^2 + eta^2 * (1 - eta)^2"
[reaction.uptake]
rate = "200 * (s * eta - c^2)"
changes = { s = -1, c = 1 }
"""
MODELS = {"mixture": MIXTURE, "mixed": MIXED}

missed = []
for name in sys.argv[1:] or MODELS:
    counts = []
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder, f"{name}.toml")).write_text(COMMON + MODELS[name])
        for cells in (16, 32, 48):
            run = liuwu(str(case), f"domain.cells={[cells] * 3}")
            counts.append(run["iterations"])
            print(
                f"{name}, {cells}^3: {run['unknowns']:,} unknowns, {counts[-1]:.1f} iterations, "
                f"{run['linear_solves']} solves, {run['step']:.2f} s a step, "
                f"{run['peak_gb']:.2f} GB, {run['seconds']:.0f} s in all",
                flush=True,
            )
    print(f"{name}: the count changes by {counts[-1] / counts[0] - 1:+.0%} from 16^3 to 48^3")
    if max(counts) >= 25 or counts[-1] > 4 / 3 * counts[0]:
        missed.append(name)
if missed:
    sys.exit(f"The count reaches 25, or grows by more than a third, for: {', '.join(missed)}.")
