"""PFHub 2b in py-pde, with its adaptive explicit steps. Prints the energies as JSON."""

import json
import sys
from collections.abc import Callable

import numba
import numpy as np
import pde
from pfhub_start import start

TIMES = [0, 1, 5, 10, 20, 50, 100]

grid = pde.CartesianGrid([[0, 200], [0, 200]], 200)
x, y = np.moveaxis(grid.cell_coords, -1, 0)
laplace = grid.make_operator("laplace", bc={"derivative": 0}, backend="numba")
energies = []


@numba.njit
def rates(data: np.ndarray, t: float) -> np.ndarray:
    found = np.empty_like(data)
    for k in range(5):
        found[k] = laplace(data[k])
    for i in range(data.shape[1]):
        for j in range(data.shape[2]):
            c, h, squares = data[0, i, j], 0.0, 0.0
            for k in range(1, 5):
                eta = data[k, i, j]
                h += eta**3 * (6 * eta**2 - 15 * eta + 10)
                squares += eta**2
            found[0, i, j] = 4 * (c - 0.3) - 1.6 * h - 3 * found[0, i, j]
            for k in range(1, 5):
                eta = data[k, i, j]
                force = 24 * (1 - 2 * c) * eta**2 * (1 - eta) ** 2
                force += 2 * eta * (1 - eta) * (1 - 2 * eta) + 20 * eta * (squares - eta**2)
                found[k, i, j] = -5 * (force - 3 * found[k, i, j])
    found[0] = 5 * laplace(found[0])
    return found


class Ripening(pde.PDEBase):
    """The equations, as the compiled function that py-pde steps."""

    def evolution_rate(self, state: pde.FieldCollection, t: float = 0) -> pde.FieldCollection:
        rate = state.copy()
        rate.data = rates(state.data, t)
        return rate

    def make_evolution_rate(self, state: pde.FieldCollection, backend: object) -> Callable:
        return rates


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
Ripening().solve(
    pde.FieldCollection([pde.ScalarField(grid, values) for values in starts]),
    t_range=TIMES[-1],
    dt=1e-3,
    solver="euler",
    adaptive=True,
    tolerance=float(sys.argv[1]),
    tracker=pde.CallbackTracker(record, interrupts=TIMES),
)
print(json.dumps({"times": TIMES, "energies": energies}))
