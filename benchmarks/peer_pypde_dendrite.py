"""The dendrite of PFHub 3 in py-pde, with its operators and its adaptive explicit steps.

python peer_pypde_dendrite.py SIDE CELLS END prints the solid's area, ∫ (1 + φ) / 2, as JSON.
"""

import json
import sys
from collections.abc import Callable

import numba
import numpy as np
import pde

D, STRENGTH, UNDERCOOLING = 10.0, 0.05, 0.3
COUPLING = D / 0.6267
side, cells, end = map(float, sys.argv[1:])

grid = pde.CartesianGrid([[0, side], [0, side]], int(cells))
laplace = grid.make_operator("laplace", bc={"derivative": 0}, backend="numba")
gradient = grid.make_operator("gradient", bc={"derivative": 0}, backend="numba")
divergence = grid.make_operator("divergence", bc={"value": 0}, backend="numba")


@numba.njit
def rates(data: np.ndarray, t: float) -> np.ndarray:
    flux, widths = gradient(data[0]), np.empty_like(data[0])
    for i in range(data.shape[1]):
        for j in range(data.shape[2]):
            p, q = flux[0, i, j], flux[1, i, j]
            scale = 1 / ((p * p + q * q) ** 2 + 1e-100)
            widths[i, j] = width = 1 + STRENGTH * (1 - 8 * p * p * q * q * scale)
            turn = -16 * STRENGTH * width * p * q * (p * p - q * q) * scale
            flux[0, i, j] = (width**2 - 1) * p - turn * q  # what anisotropy adds to ∇φ
            flux[1, i, j] = (width**2 - 1) * q + turn * p
    found, spreading, bending = np.empty_like(data), laplace(data[1]), laplace(data[0])
    bending += divergence(flux)
    for i in range(data.shape[1]):
        for j in range(data.shape[2]):
            phi = data[0, i, j]
            force = (phi - COUPLING * data[1, i, j] * (1 - phi**2)) * (1 - phi**2)
            found[0, i, j] = rate = (force + bending[i, j]) / widths[i, j] ** 2
            found[1, i, j] = D * spreading[i, j] + rate / 2
    return found


class Dendrite(pde.PDEBase):
    """The equations, as the compiled function that py-pde steps."""

    def evolution_rate(self, state: pde.FieldCollection, t: float = 0) -> pde.FieldCollection:
        rate = state.copy()
        rate.data = rates(state.data, t)
        return rate

    def make_evolution_rate(self, state: pde.FieldCollection, backend: object) -> Callable:
        return rates


seed = np.tanh((8 - np.linalg.norm(grid.cell_coords, axis=-1)) / np.sqrt(2))
start = pde.FieldCollection([pde.ScalarField(grid, seed), pde.ScalarField(grid, -UNDERCOOLING)])
last = Dendrite().solve(start, end, 1e-3, None, solver="euler", adaptive=True, tolerance=1e-4)
print(json.dumps({"solid": float((1 + last[0]).integral / 2)}))
