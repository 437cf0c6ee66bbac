"""Spinodal decomposition in a ball, whose wall separates along with it.

mpirun -n 2 python demos/ball.py [H]
"""

import sys

from liuwu_fem import Domain, Model, Simulation, Writer

h = float(sys.argv[1]) if len(sys.argv) > 1 else 0.05
domain = Domain.ball(radius=1, h=h)
simulation = Simulation(domain, Model(epsilon=1.2 * h), phi="uniform(-0.1, 0.1)")

with Writer(simulation, "runs/demo-ball", overwrite=True) as writer:
    for state in simulation.run(end=0.1, times=[0.01, 0.03]):
        writer.write(state)
        if state.is_output and domain.comm.rank == 0:
            print(f"t = {state.time:<6g} step {state.step:<4} E = {state.energy:.5f}")
