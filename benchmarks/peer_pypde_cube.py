"""A spinodal decomposition in a cube of 32³ cells with no wall, in py-pde. Prints JSON."""

import json
import sys

import numpy as np
import pde

EPSILON, CELLS = 0.032, 32

grid = pde.CartesianGrid([[0, 1]] * 3, CELLS)
start = pde.ScalarField(grid, np.random.default_rng(0).uniform(-0.1, 0.1, grid.shape))
equation = pde.PDE(
    {"c": f"laplace((c**3 - c) / {EPSILON} - {EPSILON} * laplace(c))"}, bc={"derivative": 0}
)
c = equation.solve(
    start,
    t_range=0.04,
    dt=1e-7,
    solver="euler",
    adaptive=True,
    tolerance=float(sys.argv[1]),
    tracker=None,
).data
jumps = sum((np.diff(c, axis=axis) ** 2).sum() for axis in range(3))
energy = ((c**2 - 1) ** 2).mean() / (4 * EPSILON) + EPSILON / 2 * jumps / CELLS
print(json.dumps({"energies": [float(energy)]}))
