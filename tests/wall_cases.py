"""Couplings and unlike walls beside each other feature, on however many ranks it is given."""

import functools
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


def with_fields(model):
    fields = [Field("b", initial="x", diffusion=1), Field("a", on="wall", diffusion=0.1)]
    binding = terms.Reaction("b - a*psi^2", {"b": -1, "a": 1, "psi": 0.5}, on=["left", "top"])
    return Equations(fields, [binding], model=model)


DOMAINS = {
    "flat": lambda: Domain.rectangle((2, 1), (8, 4)),
    "strip": lambda: Domain.rectangle((6, 1), (18, 1), walls=["left", "right"]),
    "slab": lambda: Domain.box(cells=(3, 3, 3), periodic=["x"]),
    "tube": lambda: Domain.rectangle((1, 1), (4, 4), symmetry="axial"),
    "line": lambda: Domain.interval(2, 12),
}
PROBLEMS = {
    "robin": ("flat", unlike(0.1)),
    "tied": ("flat", unlike(0.1, left=GMS(2), top=AllenCahn())),
    "fields": ("flat", with_fields(unlike(0.1, left=AllenCahn()))),
    "one facet": ("strip", unlike(math.inf, left=Reaction(0.5))),
    "periodic": ("slab", unlike(0, top=Static(), front=Reaction(0.5, 2), back=GMS())),
    "axial": ("tube", unlike(0.1, top=AllenCahn(), right=Reaction(0.5))),
    "interval": ("line", unlike(0.1, left=Reaction(0.5))),
}
WAYS = {
    "direct": (Implicit(5e-6), Solver("direct")),
    "iterative": (Implicit(5e-6), Solver("iterative")),
    "chebyshev": (Chebyshev(1e-6), Solver()),
    "stabilized": (Stabilized(1e-6), Solver()),
    "halved": (Stabilized(5e-7), Solver()),
    "one step": (Stabilized(5e-6), Solver("iterative")),
    "one explicit step": (Chebyshev(5e-6), Solver()),
}
ON_RANKS = {
    "robin": "one explicit step",
    "tied": "one step",
    "fields": "direct",
    "one facet": "one step",
    "periodic": "one explicit step",
}


@functools.cache
def domain_of(name):
    return DOMAINS[name]()


def changes(name, way):
    """Those of the energy and of the wall's mass."""
    (shape, model), (scheme, solver) = PROBLEMS[name], WAYS[way]
    simulation = Simulation(domain_of(shape), model, START, scheme=scheme, solver=solver)
    first, *_, final = simulation.run(5e-6)
    assert max(simulation.drift.values()) < 1e-13
    return [final.energy - first.energy, final.mass_wall - first.mass_wall]


def adapting(K, **laws):
    model, coarse = (
        unlike(K, 0.05, **laws),
        Domain.rectangle((1, 1), (4, 4), walls=["bottom", "left"]),
    )
    return Simulation(coarse, model, DROPLET, adapt=Adapt(tolerance=0.01))


if __name__ == "__main__":
    logging.disable()
    result = {name: changes(name, way) for name, way in ON_RANKS.items()}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
