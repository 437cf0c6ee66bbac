"""A loop that makes a new domain each time keeps nothing of the earlier ones."""

import pytest
from support import python, succeeds

LOOP = """
import numpy as np
from dolfinx import mesh
from mpi4py import MPI
from liuwu_fem import Domain, Model, Simulation, Solver, Stabilized

def spare_communicators():
    taken = []
    try:
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)

def simulation(domain, method):
    solver = Solver(method=method)
    return Simulation(domain, Model(0.5), "x", scheme=Stabilized(1e-3), solver=solver)

shared = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
kept = simulation(Domain(shared), "iterative")
makers = [
    (lambda: Domain.rectangle(cells=(6, 6)), "direct"),
    (lambda: Domain(mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)), "iterative"),
    (lambda: Domain(shared), "direct"),
    (lambda: Domain.rectangle(cells=(3, 3), comm=MPI.COMM_SELF), "direct"),
]
for make, method in makers:
    spare = []
    for _ in range(6):
        *_, state = simulation(make(), method).run(1e-3)
        spare.append(spare_communicators())
    assert min(spare[3:]) >= spare[2], spare
*_, state = kept.run(1e-3)
assert abs(state.mass_bulk - 0.5) < 1e-8
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_no_communicator_is_lost(ranks):
    """Each mesh and each PETSc object holds one, so they count what has not been freed."""
    assert succeeds(python(ranks, "-c", LOOP)) == ""
