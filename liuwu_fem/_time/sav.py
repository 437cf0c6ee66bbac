"""The scheme of order 2 with a scalar auxiliary variable, of Shen, Xu and Yang (2018)."""

import math
from dataclasses import dataclass
from typing import Any

from .._base.arrays import Array
from .._base.errors import InputError, Mistakes, RunError, number
from .fixed_steps import Scheme, require_steady_energy
from .level import Level
from .system import System


@dataclass(frozen=True)
class SAV(Scheme):
    """A linear scheme of order 2, whose auxiliary variable r stands for √(E₁ + C)::

        B (3u − 4uⁿ + uⁿ⁻¹) / 2τ = −D w        Bᵀw = A u + r b
        3r − 4rⁿ + rⁿ⁻¹ = ½ b·(3u − 4uⁿ + uⁿ⁻¹)

    E₁ is the energy of the densities, and b is N/√(E₁ + C), extrapolated from the last two steps.
    The column `energy_modified` falls at any `dt`, with no stabiliser. Long steps are not accurate,
    though: `sav_ratio`, which is r/√(E₁ + C), then strays from 1. The scheme takes any gradient
    flow whose energy is free of t. Its first step, and any of another length, is of order 1.

    Args:
        dt: the length of each step.
        constant: C. By default, E₁ + C is at least as large as the range of E₁.
    """

    constant: float | None = None
    name = "sav"
    order = 2
    is_linear = True
    falling = "energy_modified"

    def __post_init__(self) -> None:
        with Mistakes() as mistakes:
            with mistakes.noted():
                super().__post_init__()
            with mistakes.noted():
                number("constant", 0 if self.constant is None else self.constant)

    def settings(self, system: System) -> dict[str, Any]:
        require_steady_energy(self, system)
        least, most = system.potential_range()
        return {"constant": (most - 2 * least or 1.0) if self.constant is None else self.constant}

    def _root(self, system: System, level: Level) -> float:
        square = system.potential.energy(level.u, level.time) + (C := level.memory["constant"])
        if not square > 0:
            raise (RunError if level.dt else InputError)(
                f"at t = {level.time:g} the sav scheme has no root of E₁ + C = {square:.3g}. Raise "
                f"its constant above {C - square:.3g}."
            )
        return math.sqrt(square)

    def start(self, system: System, level: Level) -> None:
        level.memory.update(self.settings(system))
        level.memory["r"] = self._root(system, level)

    def step(self, system: System, level: Level, tau: float) -> tuple[Array, Array]:
        now, t, memory, root = level.u, level.time + tau, level.memory, self._root(system, level)
        present = system.potential.gradient(now, t) / root
        z, r_z, b, ahead = now, memory["r"], present, now
        if "before" in memory and tau == level.dt:
            z, r_z = (4 * now - memory["before"]) / 3, (4 * memory["r"] - memory["r_before"]) / 3
            b, ahead, tau = 2 * present - memory["b"], 2 * now - memory["before"], 2 * tau / 3
        # u is affine in r, so two solves with one matrix give it for any r.
        u0, w0 = system.solve(z, tau, t, at=ahead)
        u1, w1 = system.solve(z, tau, t, root * b, at=ahead)
        share = (2 * r_z + system.dot(b, u0 - z)) / (2 * root - system.dot(b, u1 - u0))
        memory.update(before=now, b=present, r_before=memory["r"], r=share * root)
        return u0 + share * (u1 - u0), w0 + share * (w1 - w0)

    def columns(self, system: System, level: Level) -> dict[str, float]:
        u, memory, r = level.u, level.memory, level.memory["r"]
        levels = (u, r), (2 * u - memory.get("before", u), 2 * r - memory.get("r_before", r))
        energies = (system.dot(v, system.stiffness(v)) / 2 + q**2 for v, q in levels)
        modified = sum(energies) / 2 - memory["constant"]
        return {"energy_modified": modified, "sav_ratio": r / self._root(system, level)}
