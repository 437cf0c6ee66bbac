"""Fit many sets of noisy data, and count how often the error bars cover the truth.

python demos/fit_errors.py [SETS]

A cosine decays by diffusion, so its height has a closed form, which SciPy fits for comparison.
"""

import sys

import numpy as np
from scipy.optimize import curve_fit

from liuwu_fem import Domain, Equations, Field, Simulation, fit

TIMES, TRUTH = np.linspace(0.15, 3, 20), np.array([0.12, 2.0, 0.5])
domain = Domain.interval(cells=8, degree=3, walls=[])


def experiment(diffusivity=0.2, height=1.5, level=1.0):
    start = f"{level} + {height} * cos(pi * x)"
    return Simulation(domain, Equations([Field("c", diffusion=diffusivity, initial=start)]))


def closed_form(t, diffusivity, height, level):
    return level + height * np.exp(-diffusivity * np.pi**2 * t)


sets = int(sys.argv[1]) if sys.argv[1:] else 100
covered, gaps = np.zeros(3, int), np.zeros(2)
for seed in range(sets):
    data = np.random.default_rng(seed).normal(closed_form(TIMES, *TRUTH), 0.02)
    found = fit(experiment, "diffusivity,height,level", {"time": TIMES, "c_max": data})
    values, errors = (np.array([*own.values()]) for own in (found.values, found.errors))
    expected, covariance = curve_fit(closed_form, TIMES, data, TRUTH)
    covered += np.abs(values - TRUTH) < errors
    ratios = values / expected, errors / np.sqrt(np.diag(covariance))
    gaps = np.maximum(gaps, np.abs(np.subtract(ratios, 1)).max(axis=1))
if domain.comm.rank == 0:
    print(f"One standard error covers the truth in {covered.tolist()} of {sets} sets.")
    print(f"The values are within {gaps[0]:.3%} of SciPy's, and the errors within {gaps[1]:.2%}.")
