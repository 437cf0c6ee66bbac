"""Exact solutions, whose sources SymPy derives from the strong form of the equations."""

import sympy as sp

from liuwu_fem import Model, Simulation, walls
from liuwu_fem._symbolic.parser import parse

x, y, z, t = sp.symbols("x y z t")
EPSILON, DELTA = 0.7, 0.5


def simulation(domain, scheme, wall=None, kappa=1.0, mobility="1", solver=None):
    """On the unit disk or ball, or on a unit slab that is periodic but for its last axis."""
    wall, axes = wall or walls.LiuWu(), [x, y, z][: domain.dimension]
    if "outer" in domain.boundaries:
        normal, curvature, r2 = axes, len(axes) - 1, sum(a**2 for a in axes)
        shape = sp.sin(x + 0.3) * sp.cos(y) + axes[-1] ** 2 / 3
        flat = x * (3 - r2) / 2  # has no normal derivative
    else:
        normal, curvature = [0] * (len(axes) - 1) + [2 * axes[-1] - 1], 0
        shape = sp.sin(2 * sp.pi * x + 0.3) * sp.cos(axes[-1] + 0.4) / 2 + axes[-1] ** 2 / 3
        flat = sp.cos(2 * sp.pi * axes[-2]) * sp.cos(sp.pi * axes[-1])

    def along_normal(f):
        return sum(n * f.diff(a) for n, a in zip(normal, axes, strict=True))

    def divergence(m, f):
        return sum((m * f.diff(a)).diff(a) for a in axes)

    def wall_divergence(m, f):
        pairs = list(zip(normal, axes, strict=True))
        second = sum(n * k * f.diff(a, b) for n, a in pairs for k, b in pairs)
        first = along_normal(f)
        return divergence(m, f) - m * (second + curvature * first) - along_normal(m) * first

    phi = shape * sp.cos(2 * t + 0.2)
    m = sp.sympify(mobility).subs("phi", phi)
    mu, mu_wall, one = flat * sp.exp(-t), sp.cos(2 * sp.pi * x) * (1 + t) / 9, sp.Integer(1)
    if wall.conserves == "sum":
        mu += axes[-1] ** 2 * sp.cos(t) / 2
        mu_wall = (mu + getattr(wall, "L", 0) * m * along_normal(mu)) / wall.beta
    elif isinstance(wall, walls.Static):
        mu_wall = 0 * one
    motion = wall_divergence(m, mu_wall) - wall.beta * m * along_normal(mu)
    if isinstance(wall, walls.AllenCahn):
        motion = -m * mu_wall
    force = phi**3 - phi
    wall_force = (
        force / DELTA - DELTA * kappa * wall_divergence(one, phi) + EPSILON * along_normal(phi)
    )
    sources = {
        "phi": phi.diff(t) - divergence(m, mu),
        "mu": mu + EPSILON * divergence(one, phi) - force / EPSILON,
        "psi": phi.diff(t) - motion,
        "mu_wall": mu_wall - wall_force,
    }
    if isinstance(wall, walls.Static):
        del sources["psi"]
    model = Model(
        EPSILON, delta=DELTA, kappa=kappa, wall=wall, mobility=mobility, wall_mobility=mobility
    )
    sources = {name: str(source) for name, source in sources.items()}
    result = Simulation(
        domain, model, str(phi.subs(t, 0)), scheme=scheme, sources=sources, solver=solver
    )
    return result, {"phi": parse(str(phi), "xyzt")}
