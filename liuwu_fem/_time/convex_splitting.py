"""The convex splitting of Eyre (1998)."""

from dataclasses import dataclass
from typing import Any

from .._base.arrays import Array
from .fixed_steps import Scheme, require_steady_energy
from .level import Level
from .system import System


@dataclass(frozen=True)
class ConvexSplitting(Scheme):
    """A scheme of order 1, in which the concave part Nₑ of the potential is explicit::

        B (u − uⁿ) / τ = −D w        Bᵀw = A u + N(u) − Nₑ(u) + Nₑ(uⁿ)

    Each step is a convex problem, which Newton's method solves, and the energy falls at any `dt`.
    It takes the same models as the `Stabilized` scheme, but no energy that depends on t.

    Args:
        dt: the length of each step.
        concave: the concave part of the bulk's energy density, as a formula such as
            "-phi^2/(2*epsilon)". The rest of the density must be convex. The default is the least
            multiple of −φ² that leaves it so, which for the double well is Eyre's own choice.
        wall_concave: the same for the wall.
    """

    concave: str | float | None = None
    wall_concave: str | float | None = None
    name = "convex-splitting"
    order = 1
    serves = "cahn-hilliard"
    falling = "energy"

    def settings(self, system: System) -> dict[str, Any]:
        require_steady_energy(self, system)
        names = {on: name for name, on in system.fields.items()}
        bulk, wall = (
            f"-{concavity / 2!r}*{names[on]}^2" if concavity else "0"
            for on, concavity in zip(
                ("bulk", "wall"), system.curvatures().concave.tolist(), strict=True
            )
        )
        return {
            "concave": bulk if self.concave is None else str(self.concave),
            "wall_concave": wall if self.wall_concave is None else str(self.wall_concave),
        }

    def start(self, system: System, level: Level) -> None:
        system.density(*self.settings(system).values())  # which refuses a faulty formula at once

    def step(self, system: System, level: Level, tau: float) -> tuple[Array, Array]:
        t, concave = level.time + tau, system.density(*self.settings(system).values())
        return system.newton(level.u, tau, t, concave.gradient(level.u, t), without=concave)

    def advice(self, system: System, level: Level, u: Array) -> str:
        return "Give concave and wall_concave so that each is concave, and the rest is convex."
