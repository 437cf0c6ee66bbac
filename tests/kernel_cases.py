"""Models that use every path of the kernel. As a script, it prints the worst gap on its ranks."""

import logging

import numpy as np
from mpi4py import MPI
from support import WALLS

from liuwu_fem import Domain, Equations, Field, Model, Simulation, terms
from liuwu_fem._base.parallel import largest
from liuwu_fem._explicit.kernel import Assembled, stages_for
from liuwu_fem._simulation.simulation import loop_of
from liuwu_fem.potentials import flory_huggins, wetting
from liuwu_fem.walls import LiuWu

DOMAINS = {
    "grid": lambda: Domain.rectangle((2, 1), (20, 9)),
    "disk": lambda: Domain.disk(h=0.25),
    "slab": lambda: Domain.box(cells=(9, 3, 4), periodic=["x", "y"]),
    "ball": lambda: Domain.ball(h=0.5),
    "strip": lambda: Domain.rectangle((6, 1), (30, 1), walls=["left"]),
    "wide": lambda: Domain.rectangle((200, 100), (10, 5)),
    "open": lambda: Domain.rectangle(cells=(9, 9), walls=[]),
}
MOVING = {"mobility": "1 - phi^2 + x*t", "wall_mobility": "2 + psi"}
FIELDS = Equations(
    [
        Field("b", initial="uniform(0.2, 0.4)", gradient={"b": 0.1, "phi": 0.02}, mobility="b"),
        Field("c", initial="x", diffusion="1 + c^2"),
        Field("d", initial="y", gradient=0.1, relaxation="2 + d*t"),
        Field("a", on="wall", initial="0.1*x", diffusion=0.1),
        Field("e", on="wall", initial="normal(0, 0.1)", gradient=0.1, relaxation=3),
    ],
    [
        terms.Energy("b*log(b) + 0.1*sin(y)*b*phi + d^4*t", "e^4 + a*e*psi"),
        terms.Reaction("50*(b*(1 - a) - a)", {"b": -1, "a": 1}, on="wall"),
        terms.Reaction("sinh(mu_b/100) - c", {"phi": 1, "psi": -1}, on=["left"]),
        terms.Reaction("c*phi", {"phi": -1, "c": 2}),
    ],
    model=Model(0.2),
)
SOURCES = {"phi": "x*t", "psi": "cos(y + t)", "mu": "y", "mu_wall": "t + x"}
CASES = {
    **{f"{name} on a grid": ("grid", Model(0.2, wall=wall), {}) for name, wall in WALLS.items()},
    **{
        f"{name} with mobilities": ("disk", Model(0.2, wall=wall, **MOVING), {})
        for name, wall in WALLS.items()
        if name != "static"
    },
    "a ball": ("ball", Model(0.5, wall=WALLS["reaction"], mobility="2 + x"), {}),
    "a ball with mobilities": ("ball", Model(0.5, **MOVING), {}),
    "periodic sides": (
        "slab",
        Model(0.3, kappa=1, wall=LiuWu(), part_potentials={"top": wetting(60)}),
        SOURCES,
    ),
    "periodic sides with mobilities": ("slab", Model(0.3, **MOVING), {}),
    "sources on a tied wall": ("grid", Model(0.2, wall=WALLS["gms"]), SOURCES),
    "one facet": ("strip", Model(0.2, potential=flory_huggins(0.5)), {}),
    "a wall that is stiffer than the bulk": ("wide", Model(20, wall_mobility=10), SOURCES),
    "no wall": ("open", Model(0.2), {}),
    "several fields": ("grid", FIELDS, SOURCES),
}
ON_RANKS = ["gms with mobilities", "a ball", "periodic sides", "periodic sides with mobilities"]
ON_RANKS += ["one facet", "several fields"]


def gaps(name):
    """The relative differences of the potentials, of the rate, and of three stages."""
    domain, model, sources = CASES[name]
    simulation = Simulation(DOMAINS[domain](), model, "uniform(-0.5, 0.7)", sources=sources)
    system, point = (getattr(loop_of(simulation), key) for key in ("problem", "current"))
    kernel = stages_for(system, point.x, 0.0, 1e-10)
    assert kernel.is_compiled
    tau, results = 0.01 / largest(system.comm, np.abs(point.rate).max(initial=0))[0], []
    rows = [(0.3, 1.2, -0.4, tau, -tau / 3), (0.5, 0.7, 0.1, tau, 0), (0.7, 1, 2, tau, tau)]
    for stages in (kernel, Assembled(system)):
        stages.begin(point.x, point.rate, point.u + tau * point.rate)
        u = stages.advance(rows)
        x, rate = stages.evaluate(u, 0.9)
        results.append([x[system.unknowns.w], rate, u - point.u])
    sizes = [[np.abs(v).max(initial=0) for v in (a - b, b)] for a, b in zip(*results, strict=True)]
    return [gap / size for gap, size in largest(system.comm, sizes)]


if __name__ == "__main__":
    logging.disable()
    worst = max(np.nan_to_num(gaps(name), nan=1).max() for name in ON_RANKS)
    if MPI.COMM_WORLD.rank == 0:
        print(worst)
