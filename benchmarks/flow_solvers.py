"""The solvers of a flow: Krylov iterations in 3D, and the two ways to couple fluid and fields.

python benchmarks/flow_solvers.py [krylov] [coupling]

It ends with the status 1 if the iterations grow by more than half over a tenfold mesh.
"""

import logging
import math
import sys
import time

from liuwu_fem import Domain, Equations, Implicit, Model, Simulation, Solver, load_case, terms
from liuwu_fem._flow import coupling as scheme
from liuwu_fem._simulation.simulation import loop_of

logging.disable()
BUBBLE = "tanh((0.25 - sqrt((x - 0.5)^2 + 1.3*(y - 0.5)^2 + (z - 0.5)^2)) / (sqrt(2)*epsilon))"
FLUIDS = {
    "bubble 1": ([1000, 100], [10, 1], 24.5),
    "bubble 2": ([1000, 1], [10, 0.1], 1.96),
    "Stokes": (0, [10, 1], 24.5),
}
COARSE = {"adapt.tolerance": 0.01}
CASES = {
    "rising-bubble-1": COARSE | {"model.epsilon": 0.02, "domain.degree": 1},
    "sliding-droplet": COARSE | {"model.epsilon": 0.04, "time.end": 0.6},
}


def iterations(cells, density, viscosity, tension):
    """The nodes, and the mean iterations of the fluid's solves up to t = 0.1."""
    domain = Domain.box([1, 1, 2], cells=[cells, cells, 2 * cells], walls=[])
    sides = {part: {"slip": math.inf} for part in ("left", "right", "front", "back")}
    flow = terms.Flow(density, viscosity, tension=tension, gravity=[0, 0, -0.98], boundary=sides)
    equations = Equations([], [flow], model=Model(epsilon=0.08, mobility=1e-3))
    simulation = Simulation(
        domain, equations, BUBBLE, scheme=Implicit(), solver=Solver("iterative")
    )
    evolution = loop_of(simulation)
    before = evolution.counts
    *_, state = simulation.run(0.1)
    its, solves = (evolution.counts[k] - before[k] for k in ("flow_iterations", "flow_solves"))
    return state.nodes, its / solves


def krylov():
    worst = 0.0
    for name, fluid in FLUIDS.items():
        (few, first), (many, second) = (iterations(cells, *fluid) for cells in (5, 12))
        print(f"{name:9} {first:.1f} iterations a solve on {few} nodes, {second:.1f} on {many}")
        worst = max(worst, second / first)
    return worst <= 1.5


def coupling():
    ways = {"by default": scheme._STRAIN, "always apart": math.inf, "always joint": -1}
    for case, changes in CASES.items():
        *_, _ = load_case(case, changes).run(1e-4)  # this compiles the forms
        for way, scheme._STRAIN in ways.items():
            began, simulation = time.process_time(), load_case(case, changes)
            *_, state = simulation.run(times=[])
            seconds, solves = (
                time.process_time() - began,
                loop_of(simulation).counts["flow_solves"],
            )
            print(
                f"{case:16} {way:13} {seconds:5.1f} s, {state.step} steps, {solves} solves of the "
                f"fluid, kinetic energy {state.energy_kinetic:.5g}"
            )


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["krylov", "coupling"]
    if "coupling" in chosen:
        coupling()
    sys.exit("krylov" in chosen and not krylov())
