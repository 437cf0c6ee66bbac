"""An anisotropic interface energy: a round droplet relaxes to its Wulff shape.

    E = ∫ ε/2 γ² |∇c|² + (c² − 1)²/4ε        γ = 1 + s cos 2θ

θ is the angle of the interface's normal, and the tension is in proportion to γ. For s < 1/3 the
Wulff shape is smooth, and its width is (1 + s)/(1 − s) times its height. By symmetry, a quarter of
the droplet is enough.

mpirun -n 2 python demos/anisotropy.py [CELLS]
"""

import sys

from liuwu_fem import Domain, Equations, Field, Simulation, Writer, load, terms

STRENGTH = 0.25
cells = int(sys.argv[1]) if len(sys.argv) > 1 else 80

circle = "tanh((0.55 - sqrt(x^2 + y^2)) / (sqrt(2) * epsilon))"
gamma = "1 + s * cos(2 * theta)"
equations = Equations(
    [Field("c", gradient="epsilon", anisotropy=gamma, mobility=1, initial=circle)],
    [terms.Energy("(c^2 - 1)^2 / (4 * epsilon)")],
    parameters={"epsilon": 2 / cells, "s": STRENGTH},
)
domain = Domain.rectangle(size=(1, 1), cells=(cells, cells), walls=[])
simulation = Simulation(domain, equations)

with Writer(simulation, "runs/demo-anisotropy", overwrite=True) as writer:
    for state in simulation.run(end=100, times=[0.01, 0.03, 0.1], steady=1e-4):
        writer.write(state)

if domain.comm.rank == 0:
    outline = load("runs/demo-anisotropy").bulk().contour([0], scalars="c").points
    ratio, exact = outline[:, 0].max() / outline[:, 1].max(), (1 + STRENGTH) / (1 - STRENGTH)
    print(f"aspect ratio {ratio:.4f}, exact {exact:.4f}")
