"""Runs a set of small problems into a folder, on however many ranks it is given."""

import logging
import sys
from pathlib import Path

import numpy as np
import ufl
from support import WALLS

from liuwu_fem import (
    Auto,
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Solver,
    Stabilized,
    Writer,
    forms,
    terms,
)
from liuwu_fem._solvers import choice
from liuwu_fem.potentials import flory_huggins, wetting
from liuwu_fem.walls import LiuWu

logging.disable()
folder = Path(sys.argv[1])


def run(name, domain, model, scheme=None, end=0.004, **options):
    scheme = scheme or Stabilized(1e-3)
    simulation = Simulation(
        domain, model, "uniform(-0.5, 0.7)", psi="normal(0, 0.2)", scheme=scheme, **options
    )
    with Writer(simulation, folder / name) as writer:
        for state in simulation.run(end):
            writer.write(state)
            if domain.comm.rank == 0:
                assert state.phi.x.array.max() <= state.phi_max  # one rank alone may look


oblong = Domain.rectangle((2, 1), (12, 6))
for name, wall in WALLS.items():
    run(name, oblong, Model(0.2, wall=wall))
    run(f"{name}-implicit", oblong, Model(0.2, wall=wall), Implicit(1e-3), 0.002)
run("controlled", oblong, Model(0.2), Implicit())
for name in ("liu-wu", "gms"):
    run(f"{name}-chebyshev", oblong, Model(0.2, wall=WALLS[name]), Chebyshev(2e-4), 0.001)
run("auto", oblong, Model(0.2), Auto(), 0.001)
run("annulus", Domain.annulus((0.5, 1), h=0.2), Model(0.2, kappa=0))
run("no-wall", Domain.rectangle(cells=(6, 6), walls=[]), Model(0.2))
strip = Domain.rectangle((6, 1), (30, 1), walls=["left"])
run("one-facet", strip, Model(0.2))
run("one-facet-iterative", strip, Model(0.2), solver=Solver("iterative"))
slab = Domain.box(cells=(4, 3, 3), periodic=["x", "y"])
run(
    "periodic",
    slab,
    Model(0.3, kappa=1, wall=LiuWu(), part_potentials={"top": wetting(60)}),
    sources={"psi": "x*t"},
)
run("periodic-iterative", slab, Model(0.3, wall=WALLS["reaction"]), solver=Solver("iterative"))
run("mobility", oblong, Model(0.2, mobility="1 - phi^2", wall_mobility="1 + x"))
run("flory-huggins", oblong, Model(0.2, potential=flory_huggins(0.5)), Implicit(1e-3), 0.002)
pulse = {"phi": "exp(-(1e4*(t - 2e-3) - x)^2)"}
run("pulse", oblong, Model(0.2), Implicit(), 0.0026, sources=pulse)


def stretched(domain, u):
    return 0.05 * u["b"].dx(0) ** 2 * (1 + u["phi"] ** 2) * domain.dx


def stirred(domain, u, v):
    return -u["c"] * ufl.sin(domain.x[1]) * v["c"].dx(0) * domain.dx


fields = [
    Field("b", initial="uniform(0.2, 0.4)", gradient={"b": 0.1, "phi": 0.02}, mobility="b"),
    Field("c", initial="x", diffusion="1 + c^2"),
    Field("a", on="wall", diffusion=0.1),
    Field("e", on="wall", initial="normal(0, 0.1)", gradient=0.1, relaxation=3),
]
given = [
    terms.Energy("b*log(b) + 0.1*y*b*phi", "e^4 + a*e"),
    terms.Reaction("50*(b*(1 - a) - a)", {"b": -1, "a": 1}, on="wall"),
    terms.Reaction("sinh((mu_wall - mu)/100)", {"phi": 1, "psi": -1}, on=["left"]),
    terms.EnergyForm(stretched),
    terms.ResidualForm(stirred),
]
several = Equations(fields, given, model=Model(0.2))
ring = Domain.rectangle((2, 1), (12, 4), periodic=["y"])
run("fields", ring, several, Implicit(5e-4), 0.001)
run("fields-one-facet", strip, several, Implicit(5e-4), 0.001)
run("fields-controlled", ring, several, Implicit(), 0.001)
run("fields-chebyshev", ring, several, Chebyshev(1e-5), 2e-5)
run("fields-iterative", strip, several, Implicit(5e-4), 0.001, solver=Solver("iterative"))
choice._GATHERED_UP_TO[2] = 0
run("mumps", oblong, Model(0.2))
run("fields-mumps", ring, several, Implicit(5e-4), 0.001)

# Only one rank has nodes on the left, where a train of pulses and a smooth wave come in.
train = " + ".join(f"({i} < 1e3*t < {i + 0.5}) * exp(-(y + {i}*t)^2)" for i in range(20))
rates = f"({train}) * (2 - phi)", "sin(500*t + y)"
inflow = [terms.Reaction(rate, {"phi": 1}, on=["left"]) for rate in rates]
spot = {"phi": "where(5e-4 < t < 1e-3, 100, 0) * exp(-(x - 1e3*t)^2)"}
for name, scheme in {"implicit": Implicit(), "chebyshev": Chebyshev()}.items():
    fed = Equations([Field("phi", diffusion=1, initial="x")], inflow)
    line = Domain.rectangle((6, 1), (12, 1), walls=[])
    simulation = Simulation(line, fed, sources=spot, scheme=scheme)
    with Writer(simulation, folder / f"pulses-{name}") as writer:
        for state in simulation.run(0.002):
            writer.write(state)

psi = Simulation(oblong, Model(1), "x + 3*y").state.psi
stiffness = forms.surface_gradient(oblong, psi) ** 2
values = [round(oblong.integral(stiffness * ds), 10) for ds in (oblong.ds, oblong.ds("left"))]
some_rank_has_no_wall = not np.all(strip.comm.allgather(len(strip._wall_facets)))
if oblong.comm.rank == 0:
    folder.with_suffix(".txt").write_text(f"{values[0]} {values[1]} {some_rank_has_no_wall}")
