"""Iterations a step, and the distance from the direct solver after 20 steps, over many settings.

python benchmarks/robustness.py
"""

import itertools
import logging

import numpy as np

from liuwu_fem import Domain, Model, Simulation, Solver, Stabilized, walls

logging.disable()
LAWS = [
    walls.LiuWu(),
    walls.Reaction(1e-8, 4),
    walls.Reaction(1, 0.25),
    walls.GMS(4),
    walls.AllenCahn(),
    walls.Static(),
]
DOMAINS = {"20^3 cube": Domain.box(cells=(20, 20, 20)), "ball": Domain.ball(0.5, h=0.04)}

for (shape, domain), wall in itertools.product(DOMAINS.items(), LAWS):
    counts, gaps = [], []
    for dt, kappa in itertools.product([1e-8, 1e-6, 1e-4, 1e-2], [0, 1]):
        model, scheme = Model(0.05, kappa=kappa, wall=wall), Stabilized(dt)
        exact, inexact = (
            list(
                Simulation(domain, model, "uniform(-0.5, 0.5)", scheme=scheme, solver=s).run(
                    20 * dt
                )
            )
            for s in (Solver("direct"), Solver("iterative"))
        )
        counts.append(np.mean([state.iterations for state in inexact[1:]]))
        gaps.append(np.abs(exact[-1].phi.x.array - inexact[-1].phi.x.array).max())
    print(
        f"{shape}, {wall}: {min(counts):.1f} to {max(counts):.1f} iterations, {max(gaps):.1e}",
        flush=True,
    )
