"""The nucleus of regions.py in FESTIM, whose penalty on an interface is minus a permeability.

python peer_festim.py MESH STEPS END prints the nucleus's amount at the end as JSON. MESH is a
.npz file with the points and the triangles of the unit disk, fitted to the circle r = 1/2.
"""

import json
import sys
import time

import basix.ufl
import festim
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

given, steps, end = np.load(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
disk = mesh.create_mesh(MPI.COMM_WORLD, given["cells"], element, given["points"])
disk.topology.create_connectivity(1, 2)


def material(diffusion: float, solubility: float) -> festim.Material:
    return festim.Material(D_0=diffusion, E_D=0, K_S_0=solubility, E_K_S=0)


nucleus = festim.VolumeSubdomain(1, material(0.5, 1), lambda x: np.hypot(*x[:2]) < 0.5 + 1e-5)
cytosol = festim.VolumeSubdomain(2, material(1, 0.5), lambda x: np.hypot(*x[:2]) > 0.5 - 1e-5)
species = festim.Species("c", subdomains=[nucleus, cytosol])
problem = festim.HydrogenTransportProblemDiscontinuous()
problem.mesh, problem.subdomains = festim.Mesh(disk), [nucleus, cytosol]
problem.interfaces = [festim.Interface(3, [nucleus, cytosol], penalty_term=-1)]
problem.species, problem.temperature, problem.show_progress_bar = [species], 300, False
problem.initial_conditions = [festim.InitialConcentration(1.0, nucleus, species)]
problem.settings = festim.Settings(
    atol=1e-10, rtol=1e-8, final_time=end * (1 - 1e-9), stepsize=festim.Stepsize(end / steps)
)
problem.initialise()
began = time.perf_counter()
problem.run()
stepping = time.perf_counter() - began
amount = fem.assemble_scalar(
    fem.form(species.subdomain_to_post_processing_solution[nucleus] * ufl.dx)
)
print(json.dumps({"amount": amount, "stepping": stepping, "time": float(problem.t)}))
