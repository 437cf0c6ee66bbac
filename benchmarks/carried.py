"""The iterative solver under convection, and the share of a step that drawing the noise takes.

python benchmarks/carried.py [convection] [noise]

It ends with the status 1 if a solve takes 30 iterations, or the noise over a third of a step.
"""

import itertools
import logging
import sys
import time

import numpy as np

from liuwu_fem import (
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Solver,
    Stabilized,
    terms,
    walls,
)
from liuwu_fem._simulation.simulation import loop_of

logging.disable()
LAWS = [walls.LiuWu(), walls.Reaction(1), walls.GMS(), walls.AllenCahn(), walls.Static()]
DROPLET = "tanh((0.3 - sqrt((x - 0.5)^2 + y^2 + z^2)) / (sqrt(2)*epsilon))"
SHEAR = terms.Convection(["2*y - 0.5", 0, 0])
STREAM = terms.Convection(["4*y*(1 - y)", 0], inflow={"left": {"phi": -1, "b": 1}})


def flows():
    """Each has a speed near 1. The mobility sets the Péclet number of an interface, |v| ε² / m."""
    for n in (50, 100):
        yield f"shear, {n}^2", Domain.rectangle(cells=(n, n), periodic=["x"]), 2 / n, SHEAR, []
    channel = Domain.rectangle(cells=(50, 50), walls=["bottom", "top"])
    yield "channel with a dye, 50^2", channel, 0.04, STREAM, [Field("b", diffusion=0.02)]
    yield "shear, 16^3", Domain.box(cells=(16, 16, 16), periodic=["x", "z"]), 0.08, SHEAR, []


def convection():
    """The iterations of a solve, as the mean over the worst step of any wall law."""
    worst = 0.0
    for (name, domain, epsilon, flow, fields), peclet in itertools.product(flows(), (0.01, 1)):
        counts = {}
        for wall in LAWS:
            m = epsilon**2 / peclet
            along = m / epsilon**2 if wall == walls.AllenCahn() else m
            model = Model(epsilon, wall=wall, mobility=m, wall_mobility=along)
            schemes = {"implicit": Implicit()} | (
                {} if fields else {"stabilized": Stabilized(epsilon / 4)}
            )
            for kind, scheme in schemes.items():
                equations, solver = Equations(fields, [flow], model=model), Solver("iterative")
                simulation = Simulation(domain, equations, DROPLET, scheme=scheme, solver=solver)
                most = max(state.iterations for state in simulation.run(3 * epsilon))
                counts[kind] = max(counts.get(kind, 0), most)
        found = ", ".join(f"{kind} {count:.1f}" for kind, count in counts.items())
        print(f"{name}, Péclet number {peclet}: {found}", flush=True)
        worst = max(worst, *counts.values())
    return worst < 30


def noise():
    worst = 0.0
    for cells, method in (
        ((128, 128), "direct"),
        ((256, 256), "direct"),
        ((24, 24, 24), "iterative"),
    ):
        domain = (Domain.rectangle if len(cells) == 2 else Domain.box)(cells=cells)
        for wall in (walls.Reaction(1), walls.Static()):
            epsilon = 2 / cells[0]
            heat = terms.Noise(1e-4 * epsilon ** (len(cells) - 1))
            equations = Equations(terms=[heat], model=Model(epsilon, wall=wall))
            scheme = Implicit(dt := 0.1 * epsilon**3)
            simulation = Simulation(domain, equations, -1, scheme=scheme, solver=Solver(method))
            system, steps, draws = loop_of(simulation).problem, [], []
            began = time.process_time()
            for state in simulation.run(12 * dt):
                steps.append(time.process_time() - began)
                began = time.process_time()
                system.kick(state.time, "timed")
                draws.append(time.process_time() - began)
                began = time.process_time()
            step, draw = np.median(steps[3:]), np.median(draws[3:])
            print(f"{cells}, {method}, {wall}: {draw / step:.0%} of {1e3 * step:.0f} ms")
            worst = max(worst, draw / step)
    return worst <= 1 / 3


if __name__ == "__main__":
    chosen = [part for part in (convection, noise) if part.__name__ in sys.argv or not sys.argv[1:]]
    sys.exit([part() for part in chosen].count(False) > 0)
