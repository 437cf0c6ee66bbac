"""Krylov iterations a solve under Robin coupling, for K from 1e-6 to 1e6. It fails at 20.

python benchmarks/coupling.py [2|3] [alpha]

Each figure is the worst over the steps and over kappa of the mean of a run: six stabilised steps,
whose solves go to 4e-9, from a random start.
"""

import itertools
import logging
import sys

import numpy as np

from liuwu_fem import Domain, Model, Simulation, Solver, Stabilized, walls

LIMIT = 20
COUPLINGS = [1e-6, 1e-4, 1e-2, 1, 1e2, 1e6]
STEPS = [1e-8, 1e-6, 1e-4, 1e-2]
LAWS = {
    "liu-wu": {"wall": walls.LiuWu()},
    "reaction, L = 1": {"wall": walls.Reaction(1, 0.25)},
    "reaction, L = 1e-4": {"wall": walls.Reaction(1e-4, 4)},
    "gms": {"wall": walls.GMS()},
    "allen-cahn": {"wall": walls.AllenCahn()},
    "three laws": {"part_walls": {"left": walls.AllenCahn(), "top": walls.Reaction(0.1)}},
}


def iterations(domain: Domain, model: Model, dt: float) -> float:
    simulation = Simulation(
        domain, model, "uniform(-0.5, 0.5)", scheme=Stabilized(dt), solver=Solver("iterative")
    )
    return float(np.mean([state.iterations for state in simulation.run(6 * dt)][1:]))


def main(dimension: str = "2", alpha: str = "1") -> None:
    logging.disable()
    is_flat = dimension == "2"
    domain = Domain.rectangle(cells=(64, 64)) if is_flat else Domain.box(cells=(16, 16, 16))
    epsilon, worst = 0.02 if is_flat else 0.06, 0.0
    say = print if domain.comm.rank == 0 else lambda *_, **__: None
    say(f"{'K':20}" + "".join(f"{K:8g}" for K in COUPLINGS))
    for name, laws in LAWS.items():
        row = [
            max(
                iterations(domain, Model(epsilon, kappa=kappa, coupling=coupling, **laws), dt)
                for dt, kappa in itertools.product(STEPS, [0, 1])
            )
            for coupling in (walls.Robin(K, float(alpha)) for K in COUPLINGS)
        ]
        say(f"{name:20}" + "".join(f"{count:8.1f}" for count in row), flush=True)
        worst = max(worst, *row)
    if worst >= LIMIT:
        sys.exit(f"{worst:.1f} iterations are not under {LIMIT}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
