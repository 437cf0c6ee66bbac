"""The stabilised, semi-implicit backward difference formula of order 2."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from .fixed_steps import Scheme, require_steady_energy
from .level import Level
from .stabilized import STABILISERS, check_stabilisers, stabiliser_advice, with_defaults
from .system import System

_DAMPINGS = ("a1", "a2")


@dataclass(frozen=True)
class BDF2(Scheme):
    """A linear scheme of order 2, in which the potential is extrapolated and stabilised::

        B (3u − 4uⁿ + uⁿ⁻¹) / 2τ = −D w
        Bᵀw = A u + 2N(uⁿ) − N(uⁿ⁻¹) + s (u − 2uⁿ + uⁿ⁻¹) + aτ (u − uⁿ)

    With the default stabilisers and constant mobilities, its column `energy_modified` falls at any
    `dt`. Its first step, and any of another length, is one of the `Stabilized` scheme. It takes the
    same models as that, but no energy that depends on t.

    Args:
        dt: the length of each step.
        s1, s2: s in the bulk and on the wall. The defaults are the greatest f″ of the densities.
        a1, a2: a in the bulk and on the wall. The defaults are what the energy law asks for. With 0
            the scheme is more accurate, but that law then holds only for short steps.
    """

    s1: float | None = None
    s2: float | None = None
    a1: float | None = None
    a2: float | None = None
    name = "bdf2"
    order = 2
    serves = "cahn-hilliard"
    is_linear = True
    falling = "energy_modified"

    def __post_init__(self) -> None:
        check_stabilisers(self, *STABILISERS, *_DAMPINGS)

    def settings(self, system: System) -> dict[str, Any]:
        """The dissipation, the gradient energy and aτ must together absorb c (u − uⁿ)².

        The first two leave a mode that grows at a rate below g. So aτ = c min(gτ/4, 1) is enough.
        """
        require_steady_energy(self, system)
        concave, convex = system.curvatures()
        c = concave + convex / 2
        a = c * min(system.growth_rate(2 * c) / 8, 1 / self.dt)
        return with_defaults(self, STABILISERS, convex) | with_defaults(self, _DAMPINGS, a)

    def start(self, system: System, level: Level) -> None:
        level.memory.update(self.settings(system))

    def _inertia(self, system: System, level: Level) -> Array:
        """The diagonal with which the last step's change counts in the modified energy."""
        s = np.array([level.memory[name] for name in STABILISERS])
        return system.lumped(s + system.curvatures().concave)

    def step(self, system: System, level: Level, tau: float) -> tuple[Array, Array]:
        now, t, memory = level.u, level.time + tau, level.memory
        N = system.potential.gradient(now, t)
        if "before" in memory and tau == level.dt:
            s, a = (system.lumped([memory[n] for n in names]) for names in (STABILISERS, _DAMPINGS))
            z, ahead = (4 * now - memory["before"]) / 3, 2 * now - memory["before"]
            force = 2 * N - memory["N"] + s * (z - ahead) + a * tau * (z - now)
            u, w = system.solve(z, 2 * tau / 3, t, force, s + a * tau, at=ahead)
            drive = (2 * system.force(w) + memory["drive"]) / 3
        else:
            u, w = system.solve(now, tau, t, N, self._inertia(system, level))
            drive = system.force(w)
        memory.update(before=now, N=N, drive=drive)  # drive is Bᵀp, where B (u − uⁿ) = −τ D p
        return u, w

    def columns(self, system: System, level: Level) -> dict[str, float]:
        change = level.u - level.memory.get("before", level.u)
        force = self._inertia(system, level) * change / 2 - level.memory.get("drive", 0.0) / 4
        return {"energy_modified": level.energy + system.dot(change, force)}

    def advice(self, system: System, level: Level, u: Array) -> str:
        return stabiliser_advice(system, level, u, 1.0) + " The law also needs a1 and a2."
