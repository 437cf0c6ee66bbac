"""PFHub benchmark 1b, for the peers: its start, and its energies converged in time."""

import numpy as np

TIMES = [10, 20, 50, 100, 200, 500, 1000]
CONVERGED = np.array([304.17, 208.67, 166.49, 129.74, 110.62, 90.87, 73.82])  # on 200 x 200 cells


def start(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 0.5 + 0.01 * (
        np.cos(0.105 * x) * np.cos(0.11 * y)
        + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    )


def error(energies: list[float]) -> float:
    """The largest relative error of the energies at the first few of TIMES."""
    return float(np.abs(energies / CONVERGED[: len(energies)] - 1).max())
