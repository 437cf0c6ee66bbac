"""Runs on intervals and under symmetry. As a script, it prints what they end with, as JSON."""

import json
import logging

import numpy as np
from mpi4py import MPI
from support import WALLS, last

from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Field,
    Implicit,
    Model,
    Simulation,
    Solver,
    terms,
)
from liuwu_fem._mesh.geometry import distribute
from liuwu_fem._mesh.mesh_data import MeshData

START = "0.1 + 0.6*cos(3*x)*cos(pi*y)"
DOMAINS = {
    "interval": lambda: Domain.interval(2, 20),
    "sphere": lambda: Domain.interval(2, 20, symmetry="spherical"),
    "vessel": lambda: Domain.rectangle((2, 1), (10, 5), symmetry="axial"),
    "pipe": lambda: Domain.rectangle((1, 2), (5, 10), symmetry="axial", periodic=["y"]),
}
FIELDS = Equations(
    [
        Field("b", initial="1 + x*y", diffusion="1 + b^2"),
        Field("a", on="wall", initial="0.1*y", diffusion="0.1 + a^2"),
    ],
    [
        terms.Reaction("50*(b*(1 - a) - a)", {"b": -1, "a": 1}, on="wall"),
        terms.Reaction("3 + y", {"phi": 1}, on=["right"]),
    ],
    model=Model(0.2, wall=WALLS["reaction"], mobility="2 - phi^2", wall_mobility="2 + psi"),
)


def _shell():
    """Its cells are divided among the ranks by a partitioner, as those of a refined mesh are."""
    points = np.array([[1, 2, 1.5, 1.25, 1.75, 1.875, 1.95]]).T
    cells = np.array([[0, 3], [2, 3], [2, 4], [4, 5], [5, 6], [1, 6]])
    data = MeshData(points, cells, []) if MPI.COMM_WORLD.rank == 0 else None
    line = distribute(MPI.COMM_WORLD, data).mesh
    shell = Domain(line, {"in": lambda x: x[0] < 1.99}, symmetry="spherical")
    return [shell.integral(1 * measure) for measure in (shell.dx, shell.ds, shell.ds("in"))]


def ends():
    found = {}
    for name, scheme, method in (
        ("interval", Chebyshev(1e-5), "auto"),
        ("sphere", Implicit(1e-4), "iterative"),
        ("vessel", Chebyshev(1e-5), "auto"),
        ("pipe", Implicit(1e-4), "direct"),
    ):
        domain = DOMAINS[name]()
        simulation = Simulation(domain, FIELDS, START, scheme=scheme, solver=Solver(method))
        state = last(simulation.run(scheme.dt))
        wall = domain.integral(state.psi * state["b"] * domain.ds)
        found[f"{name} {method}"] = [state.energy, state.mass_bulk, state.mass_a, wall]
    return found | {"a shell of scattered cells": _shell()}


if __name__ == "__main__":
    logging.disable()
    results = ends()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
