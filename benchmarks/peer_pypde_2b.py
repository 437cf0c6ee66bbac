"""PFHub 2b in py-pde, with its adaptive explicit steps. Prints the energies as JSON."""

import json
import sys

import numpy as np
import pde
from pfhub_start import start

TIMES = [0, 1, 5, 10, 20, 50, 100]
ETAS = ["eta1", "eta2", "eta3", "eta4"]

h = " + ".join(f"{eta}**3 * (6 * {eta}**2 - 15 * {eta} + 10)" for eta in ETAS)
rates = {"c": f"5 * laplace(4 * (c - 0.3) - 1.6 * ({h}) - 3 * laplace(c))"}
for eta in ETAS:
    others = " + ".join(f"{other}**2" for other in ETAS if other != eta)
    rates[eta] = (
        f"-5 * (24 * (1 - 2 * c) * {eta}**2 * (1 - {eta})**2"
        f" + 2 * {eta} * (1 - {eta}) * (1 - 2 * {eta}) + 20 * {eta} * ({others})"
        f" - 3 * laplace({eta}))"
    )

grid = pde.CartesianGrid([[0, 200], [0, 200]], 200)
x, y = np.moveaxis(grid.cell_coords, -1, 0)
energies = []


def grain(i: int) -> np.ndarray:
    first = np.cos(0.01 * i * x - 4) * np.cos((0.007 + 0.01 * i) * y)
    second = np.cos((0.11 + 0.01 * i) * x) * np.cos((0.11 + 0.01 * i) * y)
    third = np.cos((0.046 + 0.001 * i) * x + (0.0405 + 0.001 * i) * y)
    third *= np.cos((0.031 + 0.001 * i) * x - (0.004 + 0.001 * i) * y)
    return 0.1 * (first + second + 1.5 * third**2) ** 2


def record(fields: pde.FieldCollection) -> None:
    c, eta = fields.data[0], fields.data[1:]
    h = (eta**3 * (6 * eta**2 - 15 * eta + 10)).sum(axis=0)
    density = 2 * (c - 0.3) ** 2 * (1 - h) + 2 * (0.7 - c) ** 2 * h
    density += (eta**2 * (1 - eta) ** 2 + 5 * eta**2 * ((eta**2).sum(axis=0) - eta**2)).sum(axis=0)
    jumps = sum((np.diff(fields.data, axis=axis) ** 2).sum() for axis in (1, 2))
    energies.append(float(density.sum() + 1.5 * jumps))


starts = [0.5 + 5 * (start(x, y) - 0.5), *map(grain, range(1, 5))]
pde.PDE(rates, bc={"derivative": 0}).solve(
    pde.FieldCollection([pde.ScalarField(grid, values) for values in starts]),
    t_range=TIMES[-1],
    dt=1e-3,
    solver="euler",
    adaptive=True,
    tolerance=float(sys.argv[1]),
    tracker=pde.CallbackTracker(record, interrupts=TIMES),
)
print(json.dumps({"times": TIMES, "energies": energies}))
