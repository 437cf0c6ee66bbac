"""The linear, first-order, energy-stable scheme of Bao and Zhang."""

from dataclasses import dataclass
from typing import Any

from .._base.arrays import Array
from .._base.errors import Mistakes, number
from .._base.parallel import warn
from .fixed_steps import Scheme
from .level import Level
from .system import System

STABILISERS = ("s1", "s2")


def check_stabilisers(scheme: Scheme, *names: str) -> None:
    """Refuse a scheme's step, and each of these settings that is given and is below 0."""
    with Mistakes() as mistakes:
        with mistakes.noted():
            Scheme.__post_init__(scheme)
        for name in names:
            with mistakes.noted():
                number(name, 0 if (value := getattr(scheme, name)) is None else value, least=0)


def with_defaults(scheme: Scheme, names: tuple[str, str], defaults: Array) -> dict[str, float]:
    """A scheme's settings for the bulk and the wall, with the defaults for those that it lacks."""
    given = (getattr(scheme, name) for name in names)
    values = (usual if own is None else own for own, usual in zip(given, defaults, strict=True))
    return dict(zip(names, map(float, values), strict=True))


def stabiliser_advice(system: System, level: Level, u: Array, share: float) -> str:
    """Name each stabiliser that is less than this share of the greatest curvature."""
    ends = (*system.extent(level.u), *system.extent(u))
    low, high = min(ends), max(ends)
    needed = share * system.curvatures(level.time, (low, high)).convex
    pairs = zip(STABILISERS, needed, strict=True)
    raised = [f"{name} to {s:.3g}" for name, s in pairs if s > 1.001 * level.memory[name]]
    advice = " and ".join(raised) or "s1 and s2"
    return f"With phi in [{low:.4g}, {high:.4g}], raise {advice}, or lower dt."


@dataclass(frozen=True)
class Stabilized(Scheme):
    """The linear, first-order scheme of Bao and Zhang, which takes fixed steps.

    It evaluates the potentials F and G at the start of each step. For stability it adds s1 (φⁿ⁺¹ −
    φⁿ) to the chemical potential in the bulk, and s2 (ψⁿ⁺¹ − ψⁿ) to that on the wall. The energy
    then falls at any `dt`, provided that s1 ≥ max F″/(2ε) and s2 ≥ max G″/(2δ).

    A stable step need not be accurate: the added terms slow the dynamics down unless `dt` is small.
    The scheme solves one phase field with its field on the wall, as a `Model` has them. It takes no
    further fields, reactions or terms in UFL.

    Args:
        dt: the length of each step.
        s1: the stabiliser in the bulk. The default meets the bound above, with a margin, for all
            values between the wells and in the initial data.
        s2: the stabiliser on the wall, with the same kind of default.
    """

    s1: float | None = None
    s2: float | None = None
    name = "stabilized"
    order = 1
    serves = "cahn-hilliard"
    is_linear = True
    falling = "energy"

    def __post_init__(self) -> None:
        check_stabilisers(self, *STABILISERS)

    def settings(self, system: System) -> dict[str, Any]:
        return with_defaults(self, STABILISERS, system.curvatures().convex / 2)

    def start(self, system: System, level: Level) -> None:
        level.memory.update(self.settings(system))
        if self.s2 is not None and not (system.domain.has_wall or level.dt):
            warn(system.comm, "the domain has no wall, so nothing uses s2.")

    def step(self, system: System, level: Level, tau: float) -> tuple[Array, Array]:
        t, memory = level.time + tau, level.memory
        if system.follows_time:  # the defaults rise if the potential comes to need more
            needed = system.curvatures(t, system.extent(level.u)).convex / 2
            for name, s in zip(STABILISERS, needed.tolist(), strict=True):
                if getattr(self, name) is None and s > memory[name]:
                    memory[name] = 1.1 * s
        stabiliser = system.lumped([memory["s1"], memory["s2"]])
        return system.solve(level.u, tau, t, system.potential.gradient(level.u, t), stabiliser)

    def advice(self, system: System, level: Level, u: Array) -> str:
        return stabiliser_advice(system, level, u, 1 / 2)
