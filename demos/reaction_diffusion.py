"""Bulk-surface reaction-diffusion on the unit disk, from `Domain` and `forms` alone.

    u_t = Δu in Ω        ∂ₙu = v − u and v_t = ΔΓ v + u − v on Γ

It has the solution u = J₁(kr) cos θ exp(−k²t), v = b cos θ exp(−k²t).

mpirun -n 2 python demos/reaction_diffusion.py [LEVELS]
"""

import math
import sys
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.optimize import brentq
from scipy.special import jv, jvp

from liuwu_fem import Domain, forms

END = 0.5
k = brentq(lambda k: (k * jvp(1, k) + jv(1, k)) * (2 - k**2) - jv(1, k), 0.5, 1.4)
b = jv(1, k) / (2 - k**2)


def exact(domain: Domain, t: float) -> tuple[Any, Any]:
    def mode(x: np.ndarray) -> np.ndarray:
        return np.cos(np.arctan2(x[1], x[0])) * math.exp(-(k**2) * t)

    u, v = fem.Function(domain.bulk_space), fem.Function(domain.wall_space)
    u.interpolate(lambda x: jv(1, k * np.hypot(x[0], x[1])) * mode(x))
    v.interpolate(lambda x: b * mode(x))
    return u, v


def error(h: float) -> float:
    domain = Domain.disk(h=h)
    (u, v), (p, q) = trial, test = ufl.TrialFunctions(domain.space), ufl.TestFunctions(domain.space)
    mass = domain.matrix(forms.pairing(domain, trial, test))
    flow = domain.matrix(
        ufl.inner(ufl.grad(u), ufl.grad(p)) * domain.dx
        + ufl.inner(ufl.grad(v), ufl.grad(q)) * domain.ds
        + (u - v) * (p - q) * domain.ds
    )
    steps = round(END / h * 2)
    half = END / steps / 2  # Crank-Nicolson
    solver = PETSc.KSP().create(domain.comm)
    solver.setOperators(mass + half * flow)
    solver.setType("cg")
    solver.setTolerances(rtol=1e-12)
    solver.setErrorIfNotConverged(True)

    x = domain.vector(forms.pairing(domain, exact(domain, 0), test)) / mass.getDiagonal()
    for _ in range(steps):
        solver.solve(mass @ x - half * (flow @ x), x)
    gaps = [f - g for f, g in zip(domain.functions(x), exact(domain, END), strict=True)]
    return math.sqrt(domain.integral(forms.pairing(domain, gaps, gaps)))


before = math.nan
for level in range(int(sys.argv[1]) if len(sys.argv) > 1 else 4):
    now = error(h := 0.2 / 2**level)
    order = f"  order {math.log2(before / now):.2f}" if level else ""
    PETSc.Sys.Print(f"h = {h:<6g} error {now:.3e}{order}")
    before = now
