"""Warnings that the mesh is too coarse for the model, or that a setting has no effect."""

import math
from collections.abc import Iterator

from .._arrays import Array
from .._parallel import extent, largest
from .jacobian import Jacobian
from .landscape import Profile
from .system import System

# The mesh is too coarse from these multiples of a length on.
_STICKS = 1.3  # an interface moves in jerks
_PINS = 0.8  # a contact line stops short of its angle
_FLIPS = 2.0  # a flip from node to node gains more than its gradients cost


def _spacing(system: System, profile: Profile) -> float:
    """The distance between nodes where they are sparse, from the volume that each stands for."""
    grid, part = system.unknowns.grid, profile.part
    dimension = grid.domain.dimension - part.side
    volume = largest(system.comm, grid.plain_weights(part.side, part.site).max(initial=0))[0]
    return float(volume ** (1 / dimension))


def _on_own_side(
    system: System, jacobian: Jacobian, profile: Profile, concavity: float, h: float
) -> Iterator[str]:
    """Warn if cells of size h cannot resolve a field's interfaces, whose width is usually ε."""
    name, statement = profile.root, system.unknowns.statement
    k = jacobian.greatest("stiffness", name)
    if k and h > _STICKS * (width := math.sqrt(k / concavity)):
        has_epsilon = not statement[name].is_named and "delta" in (statement.constants or {})
        what, cure = (
            ("epsilon",) * 2 if has_epsilon else (f"the interfaces of {name}", "its gradient")
        )
        yield (
            f"the mesh is too coarse for {what}: its nodes are up to {h:.3g} apart, and "
            f"interfaces will stick to them. Refine to h = {width:.3g} or less, or raise {cure}."
        )


def _has_contact_line(system: System, trace: str, u: Array) -> bool:
    """Whether a contact line may form: the wall's mass can change, or it has both phases."""
    field = system.unknowns.statement[trace]
    if not any(
        list(weights) == [field.mass] for _, weights in system.conservation.ledger.combinations
    ):
        return True
    low, high = system.landscape.ranges[field.trace_of or trace]
    least, most = extent(system.comm, u[system.unknowns.fields[trace]])
    return most - least > 0.8 * (high - low)


def _on_trace(
    system: System, jacobian: Jacobian, profile: Profile, concavity: float, h: float, u: Array
) -> Iterator[str]:
    """Warn if cells of size h cannot resolve the wall's own length.

    For the double well, that length is δ√κ, or εδ if that is more.
    """
    own = system.unknowns.statement[profile.root]
    traces = [
        v.name for v in system.unknowns.variables if v.bulk and own.name in (v.name, v.trace_of)
    ]
    along = sum(jacobian.greatest("stiffness", name) for name in traces)
    # A coupling that gives way passes on less of the bulk's stiffness, and in the end none.
    across = (
        jacobian.greatest("stiffness", own.family)
        * (own.alpha**2 - own.compliance * concavity)
        / concavity
    )
    length = max(math.sqrt(along / concavity), across)
    name = (traces or [profile.root])[0]
    can_pin = profile.wells > 1 and _has_contact_line(system, name, u)
    if own.bulk and not length:
        yield (
            "kappa is 0, and K is too large for phi to hold psi against the wall_potential, so psi "
            "may flip from node to node. Raise kappa, or lower K."
        )
    elif length and h > (_PINS if can_pin else _FLIPS) * length:
        effect = (
            f"{name} may flip from node to node"
            if h > _FLIPS * length
            else "a contact line may pin on them"
        )
        enough = (_PINS if profile.wells > 1 else 1.0) * length
        yield (
            f"the mesh is too coarse for the wall's own length, {length:.3g}: its nodes are up to "
            f"{h:.3g} apart, so {effect}. Refine to below h = {enough:.3g}"
            + (", or raise kappa." if traces else ".")
        )


def cautions(system: System, x: Array, spacing: float | None = None) -> Iterator[str]:
    """Yield the warnings for a start x. For a mesh that adapts, `spacing` is its cell size."""
    unknowns, landscape = system.unknowns, system.landscape
    jacobian = system.jacobian(x, 0.0, 0.0)
    for profile, concavity in zip(landscape.profiles, landscape.concavities, strict=True):
        if profile.part.side == unknowns.grid.domain.dimension:
            continue  # a wall of points has nothing along it to resolve
        h = _spacing(system, profile) if concavity and spacing is None else spacing or 0.0
        if concavity and landscape.is_own(profile) and not unknowns.statement[profile.root].bulk:
            yield from _on_own_side(system, jacobian, profile, concavity, h)
        elif concavity:
            yield from _on_trace(system, jacobian, profile, concavity, h, x[unknowns.u])
    for caution in unknowns.statement.cautions:
        if caution.has_wall in (None, unknowns.grid.domain.has_wall):
            yield caution.message
