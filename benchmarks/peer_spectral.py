"""PFHub 1a by a Fourier spectral method in NumPy. Prints the energies as JSON.

python benchmarks/peer_spectral.py STEP [double]

It takes exponential Adams-Bashforth steps of order 2 (Cox and Matthews, 2002), at two transforms
each, in single precision. Coarsening slows down, so the step is STEP times the next output time.
For the same error, exponential Runge-Kutta steps of orders 2 to 4 needed more transforms.
STEP = 0.0055 is about the longest that keeps the energies within 0.3% of those at 0.0002.
"""

import json
import math
import sys

import numpy as np
from pfhub_start import TIMES, start
from scipy import fft

MOBILITY, KAPPA = 5.0, 2.0
SHIFT = 1.3  # the share of the well's curvature that the exponential takes, for stability
step, real = float(sys.argv[1]), np.float64 if "double" in sys.argv[2:] else np.float32

x = np.arange(200.0)
k2 = (2 * np.pi * fft.fftfreq(200))[:, None] ** 2 + (2 * np.pi * fft.rfftfreq(200)) ** 2


def force(modes: np.ndarray) -> np.ndarray:
    """The explicit part of the chemical potential, for u = c - 1/2."""
    u = fft.irfft2(modes)
    return fft.rfft2(u * (20 * u * u - (0.8 + SHIFT)), overwrite_x=True)


def weights(dt: float) -> list[np.ndarray]:
    """Those of the modes, of the force, and of the force's change over a step."""
    z = -dt * MOBILITY * k2 * (KAPPA * k2 + SHIFT)
    z[0, 0] = 1.0  # the mean has no flow, and this avoids 0 / 0
    first = np.expm1(z) / z
    second = (first - 1) / z
    z[0, 0] = 0.0
    flow = -dt * MOBILITY * k2
    return [part.astype(real) for part in (np.exp(z), flow * first, flow * second)]


def energy(modes: np.ndarray) -> float:
    u, laplacian = (fft.irfft2(part.astype(complex)) for part in (modes, -k2 * modes))
    return float((5 * (u * u - 0.04) ** 2 - KAPPA / 2 * u * laplacian).sum())


modes, energies = fft.rfft2((start(x[:, None], x) - 0.5).astype(real)), []
for begin, end in zip([0, *TIMES], TIMES, strict=False):
    count = math.ceil((end - begin) / (step * end))
    decay, of_force, of_change = weights((end - begin) / count)
    old = force(modes)  # the first step of a new length is one of Runge-Kutta
    modes = decay * modes + of_force * old
    modes += of_change * (force(modes) - old)
    of_new = of_force + of_change
    for _ in range(count - 1):
        new = force(modes)
        modes *= decay
        modes += of_new * new
        modes -= of_change * old
        old = new
    energies.append(energy(modes))
print(json.dumps({"energies": energies}))
