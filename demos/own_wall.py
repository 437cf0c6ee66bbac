"""A wall law that the package does not ship: flow along the wall, and slow relaxation as well.

    ψ_t = ∇Γ·(mΓ ∇Γ μΓ) − rate μΓ

mpirun -n 2 python demos/own_wall.py [H]
"""

import sys
from dataclasses import dataclass
from typing import Any

import ufl

from liuwu_fem import Domain, Model, Simulation, forms, walls


@dataclass(frozen=True)
class Leaky(walls.Wall):
    rate: float
    conserves = "bulk"

    def dissipation(self, domain: Domain, mobility: Any, w: Any, v: Any) -> ufl.Form:
        mu_wall, eta = w[1], v[1]
        flow = ufl.inner(
            forms.surface_gradient(domain, mu_wall), forms.surface_gradient(domain, eta)
        )
        return (mobility * flow + domain.constant(self.rate) * mu_wall * eta) * domain.ds


h = float(sys.argv[1]) if len(sys.argv) > 1 else 0.03
domain = Domain.disk(h=h)

for wall in (walls.LiuWu(), Leaky(rate=0.1), Leaky(rate=10)):
    model = Model(epsilon=2 * h, wall=wall, wall_potential="0.1 * (psi - 1)^2")
    *_, last = Simulation(domain, model, phi="tanh(x / epsilon)").run(end=0.1)
    if domain.comm.rank == 0:
        print(f"{wall!s:<16} bulk mass {last.mass_bulk:+.12f}  wall mass {last.mass_wall:+.6f}")
