"""The stabilised scheme for the droplet, as a plain DOLFINx script would have it.

One MUMPS LU; then a vector, a solve, the energy and both masses in each step.
"""

import json
import statistics
import sys
import time

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

cells, steps = int(sys.argv[1]), int(sys.argv[2])
epsilon, delta, kappa, s1, s2, tau = 0.02, 0.02, 1.0, 100.0, 100.0, 2e-4

comm = MPI.COMM_WORLD
square = mesh.create_unit_square(comm, cells, cells)
square.topology.create_connectivity(1, 2)
wall, wall_map, *_ = mesh.create_submesh(square, 1, mesh.exterior_facet_indices(square.topology))
V, W = fem.functionspace(square, ("Lagrange", 1)), fem.functionspace(wall, ("Lagrange", 1))
space = ufl.MixedFunctionSpace(V, V.clone(), W)
(d, mu, mu_wall), (v, nu, eta) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
rule = {"quadrature_rule": "vertex", "quadrature_degree": 1}
dx, ds = ufl.dx(square, metadata=rule), ufl.ds(square, metadata=rule)
normal = ufl.FacetNormal(square)


def along(f):
    return ufl.grad(f) - ufl.dot(ufl.grad(f), normal) * normal


phi = fem.Function(V)
phi.interpolate(
    lambda x: np.where((abs(x[0] - 0.5) < 0.25 + 1e-9) & (x[1] < 0.5 + 1e-9), 1.0, -1.0)
)
well = (phi**2 - 1) ** 2 / 4
energy = (epsilon / 2 * ufl.grad(phi) ** 2 + well / epsilon) * dx
energy += (delta * kappa / 2 * along(phi) ** 2 + well / delta) * ds

a = (epsilon * ufl.dot(ufl.grad(d), ufl.grad(v)) + s1 * d * v - mu * v - d * nu) * dx
a += (delta * kappa * ufl.dot(along(d), along(v)) + s2 * d * v - mu_wall * v - d * eta) * ds
a -= tau * ufl.dot(ufl.grad(mu), ufl.grad(nu)) * dx
blocks = [list(row) for row in ufl.extract_blocks(a)]
blocks[2][2] = -tau * ufl.dot(ufl.grad(mu_wall), ufl.grad(eta)) * ufl.dx(wall)
matrix = petsc.assemble_matrix(fem.form(blocks, entity_maps=[wall_map]))
matrix.assemble()
force = fem.form(-ufl.derivative(energy, phi))
functionals = fem.form([energy, phi * dx, phi * ds])

ksp = PETSc.KSP().create(comm)
ksp.setOperators(matrix)
ksp.setType("preonly")
ksp.getPC().setType("lu")
ksp.getPC().setFactorSolverType("mumps")
x, right = matrix.createVecs()
part, owned = petsc.create_vector(V), V.dofmap.index_map.size_local

durations = []
for _ in range(steps):
    began = time.perf_counter()
    with part.localForm() as local:
        local.set(0)
    petsc.assemble_vector(part, force)
    part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    right.array[:owned] = part.array
    ksp.solve(right, x)
    phi.x.array[:owned] += x.array[:owned]
    phi.x.scatter_forward()
    values = [comm.allreduce(fem.assemble_scalar(form)) for form in functionals]
    durations.append(time.perf_counter() - began)
if comm.rank == 0:
    print(json.dumps({"step": statistics.median(durations), "energies": values[:1]}))
