"""PFHub benchmark 1b, for the peers: its start, and its energies."""

import numpy as np

TIMES = [10, 20, 50, 100, 200, 500, 1000]
# The mesh on which the schemes and the finite differences are compared, and its energies
LINEAR = "domain.cells=[200,200]", "domain.degree=1"
CONVERGED = dict(zip(TIMES, [304.17, 208.67, 166.49, 129.74, 110.62, 90.87, 73.82], strict=True))
CONTINUUM = {20: 209.42, 100: 129.89, 200: 111.45, 500: 92.21, 1000: 73.99}


def start(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 0.5 + 0.01 * (
        np.cos(0.105 * x) * np.cos(0.11 * y)
        + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    )


def error(energies: list[float], reference: dict[int, float] = CONVERGED) -> float:
    """The largest relative error of the energies at the first few of TIMES."""
    pairs = zip(TIMES, energies, strict=False)
    return max(abs(energy / reference[time] - 1) for time, energy in pairs if time in reference)
