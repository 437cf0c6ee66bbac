"""Wave pinning on a disk, from davidecusseddu/BWSP22: python demos/wave_pinning.py [H]"""

import sys

from liuwu_fem import Domain, Equations, Field, Simulation, Writer, terms

b = Field("b", diffusion=0.5, initial=0.59)
a = Field("a", on="wall", diffusion=0.005, initial="where(x > 0.8, 0.35, 0.08)")
activation = terms.Reaction("b * (0.1 + a^2 / (0.09 + a^2)) - a", {"b": -1, "a": 1}, on="wall")
domain = Domain.disk(h=float(sys.argv[1]) if len(sys.argv) > 1 else 0.04)
simulation = Simulation(domain, Equations([b, a], [activation]))

with Writer(simulation, "runs/demo-wave-pinning", overwrite=True) as writer:
    for state in simulation.run(end=500, times=[10, 30, 100]):
        writer.write(state)
        if state.is_output and domain.comm.rank == 0:
            print(f"t = {state.time:<4g} a from {state.a_min:.4f} to {state.a_max:.4f}")
