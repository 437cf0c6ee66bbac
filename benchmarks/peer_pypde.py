"""PFHub 1b in py-pde, with its adaptive explicit steps. Prints the energies as JSON."""

import json
import sys

import numpy as np
import pde
from pfhub_start import TIMES, start

grid = pde.CartesianGrid([[0, 200], [0, 200]], 200)
equation = pde.PDE(
    {"c": "5 * laplace(10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c) - 2 * laplace(c))"},
    bc={"derivative": 0},
)
energies = []


def record(field: pde.ScalarField) -> None:
    c = field.data
    jumps = sum((np.diff(c, axis=axis) ** 2).sum() for axis in (0, 1))
    energies.append(float((5 * (c - 0.3) ** 2 * (0.7 - c) ** 2).mean() * 200**2 + jumps))


equation.solve(
    pde.ScalarField(grid, start(*np.moveaxis(grid.cell_coords, -1, 0))),
    t_range=TIMES[-1],
    dt=1e-3,
    solver="euler",
    adaptive=True,
    tolerance=float(sys.argv[1]),
    tracker=pde.CallbackTracker(record, interrupts=TIMES),
)
print(json.dumps({"energies": energies}))
