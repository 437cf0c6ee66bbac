"""PFHub 1b by cosine transforms and ETDRK4, in NumPy and SciPy. Prints the energies as JSON.

python benchmarks/peer_cosine.py [POINTS [STEP]]

The method is that of Cox and Matthews (2002), with the contour integrals of Kassam and Trefethen
(2005). The points are the middles of a grid's cells.
"""

import json
import sys

import numpy as np
from pfhub_start import TIMES, start
from scipy import fft

MOBILITY, KAPPA, LENGTH = 5.0, 2.0, 200.0
SHIFT = 0.8  # the share of the well's curvature that the exponential takes, for stability
count, dt = int((sys.argv[1:] or [128])[0]), float((sys.argv[2:] or [1])[0])

x, k = (np.arange(count) + 0.5) * LENGTH / count, np.pi * np.arange(count) / LENGTH
k2 = k[:, None] ** 2 + k**2
linear, flow = -dt * MOBILITY * k2 * (KAPPA * k2 + SHIFT), -dt * MOBILITY * k2
z = linear[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
whole, half, grown = np.exp(linear), np.exp(linear / 2), np.exp(z)
early = flow * ((np.exp(z / 2) - 1) / z).mean(axis=2).real
first, middle, last = (
    flow * (own / z**3).mean(axis=2).real
    for own in (
        -4 - z + grown * (4 - 3 * z + z**2),
        2 * (2 + z + grown * (z - 2)),
        -4 - 3 * z - z**2 + grown * (4 - z),
    )
)


def force(modes: np.ndarray) -> np.ndarray:
    """The explicit part of the chemical potential, for u = c - 1/2."""
    u = fft.idctn(modes, norm="ortho")
    return fft.dctn(u * (20 * u * u - (0.8 + SHIFT)), norm="ortho", overwrite_x=True)


def energy(modes: np.ndarray) -> float:
    u = fft.idctn(modes, norm="ortho")
    return float(
        (5 * (u * u - 0.04) ** 2 + KAPPA / 2 * k2 * modes**2).sum() * (LENGTH / count) ** 2
    )


modes, energies = fft.dctn(start(x[:, None], x) - 0.5, norm="ortho"), []
for begin, end in zip([0, *TIMES], TIMES, strict=False):
    for _ in range(round((end - begin) / dt)):
        now, decayed = force(modes), half * modes
        at_a = force(a := decayed + early * now)
        at_b = force(decayed + early * at_a)
        at_c = force(half * a + early * (2 * at_b - now))
        modes = whole * modes + first * now + middle * (at_a + at_b) + last * at_c
    energies.append(energy(modes))
print(json.dumps({"energies": energies}))
