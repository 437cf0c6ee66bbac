"""Small runs with convection and with noise. As a script, it saves their results for comparison."""

import json
import sys
from pathlib import Path

from mpi4py import MPI
from support import last

from liuwu_fem import (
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
    walls,
)

POISEUILLE = ["16*y*(0.5 - y)", 0]
VORTEX = ["sin(pi*x)^2*sin(2*pi*y)", "-sin(2*pi*x)*sin(pi*y)^2"]


def channel(scheme=None, solver=None, velocity=POISEUILLE, more=()):
    """A droplet and a dye in a channel, whose inlet brings more of both."""
    domain = Domain.rectangle((1, 0.5), (16, 8), walls=["bottom", "top"])
    model = Model(0.08, mobility=0.05, wall_mobility=0.05, wall=walls.Reaction(L=1, beta=2))
    inflow = {"left": {"phi": "-0.9 + 0.4*y*cos(5*t)", "b": 1}}
    equations = Equations(
        [Field("b", diffusion=0.05)],
        [terms.Convection(velocity, inflow=inflow), *more],
        model=model,
    )
    start = "tanh((0.2 - sqrt((x - 0.7)^2 + (y - 0.1)^2)) / 0.11)"
    return Simulation(domain, equations, start, scheme=scheme, solver=solver)


def noisy(domain, seed=3):
    """It has noise on cells, on the wall's facets and at nodes, and a matrix of mobilities."""
    fields = [
        Field("b", gradient=0.05, mobility={"b": 1, "c": 0.3}),
        Field("c", gradient=0.05, mobility={"b": 0.3, "c": "1 + x*t"}),
        Field("a", on="wall", gradient=0.05, relaxation=20),
    ]
    given = [terms.Energy("b^2 + c^2", "a^2"), terms.Noise(1e-3, seed=seed)]
    equations = Equations(fields, given, model=Model(0.3, wall=walls.Reaction(L=0.5, beta=2)))
    return Simulation(domain, equations, "0.1*x", scheme=Implicit(1e-4))


def figures(simulation, end):
    state = last(simulation.run(end))
    moment = state.domain.integral(state.phi**2 * (1 + state.domain.x[0]) * state.domain.dx)
    names = "energy", "mass_wall", "phi_max", "b_max", "dissipation", "outflow_phi", "inflow_b"
    return [moment, *(getattr(state, name, 0.0) for name in names)]


def results():
    strip = Domain.rectangle((1, 0.5), (8, 4), periodic=["x"], walls=["bottom"])
    stirring = Equations(
        [Field("b", diffusion=0.1, initial="x")],
        [terms.Convection(["-y*cos(t)", "x*cos(t)"])],
        model=Model(0.3),
    )
    disk = Domain.disk(h=0.3)
    vortex = Equations(terms=[terms.Convection(VORTEX)], model=Model(0.3))
    scheme, solver = Stabilized(0.002), Solver("iterative", {"ksp_rtol": 1e-11})
    stabilized = Simulation(Domain.rectangle(h=0.2), vortex, "x*y", scheme=scheme, solver=solver)
    return {
        "channel": figures(channel(Implicit(0.02)), 0.02),
        "explicit": figures(channel(Chebyshev(0.001)), 0.002),
        "iterative": figures(stabilized, 0.002),
        "stirred": figures(Simulation(disk, stirring, "x*y", scheme=Chebyshev(1e-4)), 1e-4),
        "noise": figures(noisy(strip), 2e-4),
        "noise on a disk": figures(noisy(disk), 1e-4),
    }


if __name__ == "__main__":
    found = results()
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(found))
