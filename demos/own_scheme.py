"""A scheme of one's own: the stabilised Crank-Nicolson scheme, and its table of orders.

python demos/own_scheme.py
"""

from dataclasses import dataclass

from liuwu_fem import Domain, Model, Simulation, converge, schemes, walls


@dataclass(frozen=True)
class CrankNicolson(schemes.Scheme):
    """B (u − uⁿ)/τ = −D w, with Bᵀw = A (u + uⁿ)/2 + (3Nⁿ − Nⁿ⁻¹)/2 + s (u − 2uⁿ + uⁿ⁻¹)."""

    s: float = 1.0
    order = 2
    is_linear = True

    def step(self, system, level, tau):
        now, memory, t = level.u, level.memory, level.time
        N, s = system.potential.gradient(now, t), system.lumped([self.s, self.s])
        ratio = tau / level.dt if "before" in memory else 0.0  # the last step may be shorter
        change = ratio * (now - memory.get("before", now))
        force = N + ratio * (N - memory.get("N", N)) / 2 - s * change
        middle, w = system.solve(now, tau / 2, t + tau / 2, force, 2 * s, at=now + change / 2)
        memory.update(before=now, N=N)
        return 2 * middle - now, w  # w belongs to the middle of the step


if __name__ == "__main__":
    simulation = Simulation(
        Domain.disk(h=0.2),
        Model(epsilon=0.5, wall=walls.GMS()),
        scheme=CrankNicolson(dt=0.01),
        manufactured={"phi": "cos(x + t) * sin(y - t)"},
    )
    study = converge(simulation, end=0.2)
    study.save("runs/own-scheme")
    if simulation.domain.comm.rank == 0:
        print(study)
