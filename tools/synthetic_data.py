"""Make the synthetic data of the bundled cases that are for fitting.

Each comes from a run that is finer than the case, in space and in time, and has seeded noise.
"""

import numpy as np

from liuwu_fem import load_case
from liuwu_fem._case.bundled import FOLDER

FINER = {"time.tolerance": 1e-5}


def write(
    name: str,
    column: str,
    unit: str,
    truth: dict[str, float],
    changes: dict[str, object],
    times: list[float],
    error: float,
) -> None:
    values = {f"parameters.{key}": value for key, value in truth.items()}
    states = load_case(name, {**values, **FINER, **changes}).run(times=times)
    exact = [getattr(state, column) for state in states if state.time in times]
    noisy = exact + np.random.default_rng(1).normal(0, error, len(times))
    stated = ", ".join(f"{key} = {value:g}" for key, value in truth.items())
    header = (
        f"# Synthetic data: the case {name} with {stated} plus noise. Nothing was measured.\n"
        f"time (s),{column}{unit},{column}_error{unit}\n"
    )
    rows = (f"{time:g},{value:.5f},{error:g}\n" for time, value in zip(times, noisy, strict=True))
    (FOLDER / f"{name}.csv").write_text(header + "".join(rows))


write(
    "frap",
    "recovery",
    "",
    {"D": 5, "k_on": 3, "k_off": 0.4},
    {"domain.cells": [192, 16]},
    [float(f"{time:.3g}") for time in np.geomspace(0.02, 20, 40)],
    0.002,
)
write(
    "wall-friction",
    "radius",
    " (mm)",
    {"M": 100},
    {"adapt.tolerance": 3e-4},
    (np.arange(1, 21) / 50).tolist(),
    0.001,
)
