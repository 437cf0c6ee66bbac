"""A square droplet rounds off on a Liu-Wu wall.

mpirun -n 2 python demos/droplet.py [CELLS]
"""

import sys

from liuwu_fem import Domain, Model, Simulation, Writer

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 100
domain = Domain.rectangle(size=(1, 1), cells=(cells, cells))
model = Model(epsilon=2 / cells)
simulation = Simulation(domain, model, phi="where(0.25 <= x <= 0.75 and y <= 0.5, 1, -1)")

with Writer(simulation, "runs/demo-droplet", overwrite=True) as writer:
    for state in simulation.run(end=0.1, times=[0.0002, 0.002, 0.01]):
        writer.write(state)
        if state.is_output and domain.comm.rank == 0:
            print(
                f"t = {state.time:<8g} E = {state.energy:.6f}  wall mass = {state.mass_wall:.12f}"
            )
