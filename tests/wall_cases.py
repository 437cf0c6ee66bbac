"""Couplings and unlike walls beside each other feature, on however many ranks it is given."""

import json
import logging
import math

from mpi4py import MPI

from liuwu_fem import (
    Adapt,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Solver,
    Stabilized,
    terms,
)
from liuwu_fem.walls import GMS, AllenCahn, Reaction, Robin, Static

START = "0.6*cos(2*x + 3*y + z) + 0.1"
DROPLET = "tanh((0.3 - sqrt((x - 0.15)^2 + (y/1.5)^2))/0.07)"


def unlike(K, epsilon=0.3, **laws):
    return Model(
        epsilon, coupling=Robin(K, 1.5), part_walls=laws, part_mobilities=dict.fromkeys(laws, 2)
    )


def problems():
    """Each has a domain, a model, and a fixed step that all of its schemes resolve."""
    flat = Domain.rectangle((2, 1), (8, 4))
    fields = [Field("b", initial="x", diffusion=1), Field("a", on="wall", diffusion=0.1)]
    binding = terms.Reaction("b - a*psi^2", {"b": -1, "a": 1, "psi": 0.5}, on=["left", "top"])
    several = Equations(fields, [binding], model=unlike(0.1, left=AllenCahn()))
    strip = Domain.rectangle((6, 1), (18, 1), walls=["left", "right"])
    slab = Domain.box(cells=(3, 3, 3), periodic=["x"])
    tube = Domain.rectangle((1, 1), (4, 4), symmetry="axial")
    return {
        "robin": (flat, unlike(0.1)),
        "tied": (flat, unlike(0.1, left=GMS(2), top=AllenCahn())),
        "fields": (flat, several),
        "one facet": (strip, unlike(math.inf, left=Reaction(0.5))),
        "periodic": (slab, unlike(0, top=Static(), front=Reaction(0.5, 2), back=GMS())),
        "axial": (tube, unlike(0.1, top=AllenCahn(), right=Reaction(0.5))),
        "interval": (Domain.interval(2, 12), unlike(0.1, left=Reaction(0.5))),
    }


def ends():
    """The energy and the wall's mass at the end, by problem and then by way of solving."""
    found = {}
    for name, (domain, model) in problems().items():
        ways = {
            "direct": (Implicit(5e-6), Solver("direct")),
            "iterative": (Implicit(5e-6), Solver("iterative")),
            "chebyshev": (Chebyshev(2e-6), Solver()),
            "stabilized": (Stabilized(2e-6), Solver()),
        }
        ways.pop({"tied": "chebyshev", "fields": "stabilized"}.get(name), None)
        for way, (scheme, solver) in ways.items():
            simulation = Simulation(domain, model, START, scheme=scheme, solver=solver)
            first, *_, final = simulation.run(1e-5)
            assert max(simulation.drift.values()) < 1e-13
            changes = final.energy - first.energy, final.mass_wall - first.mass_wall
            found.setdefault(name, {})[way] = changes
    return found


def adapting(K, **laws):
    model, coarse = (
        unlike(K, 0.05, **laws),
        Domain.rectangle((1, 1), (4, 4), walls=["bottom", "left"]),
    )
    return Simulation(coarse, model, DROPLET, adapt=Adapt(tolerance=0.01))


if __name__ == "__main__":
    logging.disable()
    result, simulation = ends(), adapting(0.1, left=GMS())
    result["adapting"] = [state.nodes for state in simulation.run(0.01)], simulation.drift
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
