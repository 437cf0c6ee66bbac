"""PFHub 1b in the manner of DOLFINx's Cahn-Hilliard demo: mixed P1, θ = 1/2, Newton, MUMPS."""

import json
import sys
import time

import basix.ufl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from pfhub_start import start

tau, steps = float(sys.argv[1]), int(sys.argv[2])

square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [200, 200]], [200, 200])
linear = basix.ufl.element("Lagrange", "triangle", 1)
space = fem.functionspace(square, basix.ufl.mixed_element([linear, linear]))
new, old = fem.Function(space), fem.Function(space)
(c, mu), (c_old, mu_old), (q, v) = ufl.split(new), ufl.split(old), ufl.TestFunctions(space)
new.sub(0).interpolate(lambda x: start(x[0], x[1]))

c = ufl.variable(c)
well = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2
residual = ((c - c_old) * q + tau * 5 * ufl.dot(ufl.grad(mu + mu_old) / 2, ufl.grad(q))) * ufl.dx
residual += ((mu - ufl.diff(well, c)) * v - 2 * ufl.dot(ufl.grad(c), ufl.grad(v))) * ufl.dx
options = {
    "snes_linesearch_type": "none",
    "snes_stol": 1.5e-10,
    "snes_atol": 0,
    "snes_rtol": 0,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
problem = NonlinearProblem(residual, new, petsc_options_prefix="demo_", petsc_options=options)
energy = fem.form((well + ufl.grad(c) ** 2) * ufl.dx)

began, energies = time.perf_counter(), []
for _ in range(steps):
    old.x.array[:] = new.x.array
    problem.solve()
    energies.append(fem.assemble_scalar(energy))
print(json.dumps({"step": (time.perf_counter() - began) / steps, "energies": energies}))
