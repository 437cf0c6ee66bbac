"""The terms by which the surroundings act on every field: a given velocity, and thermal noise."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from .._base.errors import InputError, Mistakes, brief, choose, number, require_mapping, whole
from .._symbolic.expression import Expression
from . import kinds
from .given import GivenTerm
from .lowered import LoweredModel


def components(lowered: LoweredModel, label: str, given: object) -> tuple[Expression, ...]:
    """Parse a vector that is given as a formula for each axis. Its parameters stay symbols."""
    is_list = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    if not is_list or not 1 <= len(texts := [*given]) <= 3:  # type: ignore[misc]
        raise InputError(
            f'{label} must be a list with a formula for each axis, such as ["y", 0], not '
            f"{brief(given)}."
        )
    mistakes, found = Mistakes(), []
    reason = "a given velocity may use only x, y, z and t. Write it out."
    for text in texts:
        with mistakes.noted(f"{label}: "):
            found.append(lowered.known_formula(text, "xyzt", reason))
    mistakes.raise_any()
    return tuple(found)


def inflow_values(lowered: LoweredModel, given: Mapping[str, float | str]) -> dict[str, Expression]:
    require_mapping("it", given, "{ phi = 1 }")
    mistakes, found = Mistakes(), dict[str, Expression]()
    for spelt, text in given.items():
        with mistakes.noted():
            name = choose(spelt, lowered.names, "field")
            if lowered[name].on == "wall":
                raise InputError(f"{name} is on the wall, and no fluid brings it. Remove it.")
            if name in found:
                raise InputError(f"{name} is given twice, in two spellings. Keep one.")
            reason = "an inflow may use only x, y, z and t. Write it out."
            found[name] = lowered.given_formula(text, "xyzt", reason)
    mistakes.raise_any()
    return found


@dataclass(frozen=True)
class Convection(GivenTerm):
    """A velocity that you give, and that carries every field.

    Args:
        velocity: a number or a formula of x, y, z and t for each axis.
        wall_velocity: the velocity of the fields on the wall, given in the same way. Only its
            component along the wall acts. The default is `velocity`.
        inflow: for each part of the boundary through which fluid enters, the value of each bulk
            field that it brings, as in {"left": {"phi": 1}}. These may be formulas too.
    """

    velocity: Sequence[float | str]
    _: KW_ONLY
    wall_velocity: Sequence[float | str] | None = None
    inflow: Mapping[str, Mapping[str, float | str]] = field(default_factory=dict)
    _table = "convection"
    _frozen_keys = ("inflow",)

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        mistakes, on_wall, inflow = Mistakes(), None, {}
        with mistakes.noted():
            velocity = components(lowered, f"{label}.velocity", self.velocity)
        with mistakes.noted():
            if self.wall_velocity is not None:
                on_wall = components(lowered, f"{label}.wall_velocity", self.wall_velocity)
        with mistakes.noted(f"{label}."):
            require_mapping("inflow", self.inflow, '{"left": {"phi": 1}}')
        for part, values in self.inflow.items() if isinstance(self.inflow, Mapping) else ():
            with mistakes.noted(f"boundary.{str(part)[:50]}.inflow: "):
                inflow[str(part)] = inflow_values(lowered, values)
        mistakes.raise_any()
        return [kinds.GivenVelocity(label, velocity, on_wall, inflow)]


@dataclass(frozen=True)
class Noise(GivenTerm):
    """Thermal noise, whose covariance is 2 kT times the dissipation. It needs a fixed step.

    Args:
        temperature: kT, in the units of the energy.
        seed: the seed of the random numbers. The same seed gives the same run on any ranks.
    """

    temperature: float
    _: KW_ONLY
    seed: int = 0
    _table = "noise"

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        mistakes = Mistakes()
        with mistakes.noted(f"{label}."):
            temperature = number("temperature", self.temperature, least=0)
        with mistakes.noted(f"{label}."):
            seed = whole("seed", self.seed, 0)
        mistakes.raise_any()
        return [kinds.ThermalNoise(label, temperature, seed)]


def noise_of(lowered: LoweredModel) -> kinds.ThermalNoise | None:
    return next((term for term in lowered.terms if isinstance(term, kinds.ThermalNoise)), None)


def check_noise(lowered: LoweredModel, adapts: bool, symmetry: str | None) -> None:
    """Refuse a model or a mesh with which noise has no meaning."""
    if noise_of(lowered) is None:
        return
    mistakes = Mistakes()
    if adapts:
        mistakes.add(
            "noise cannot run on a mesh that adapts, since its effect depends on the size of the "
            "cells. Give the domain cells or h, and leave out adapt."
        )
    for constraint in lowered.constraints:
        mistakes.add(
            f"noise cannot go with {constraint}, whose constraint the kicks would break. Give the "
            "wall a small L, or use K = 0."
        )
    if symmetry:
        mistakes.add(
            f"noise has no {symmetry} symmetry. Remove symmetry and mesh the whole body, or remove "
            "the noise."
        )
    mistakes.raise_any()


def check_steady(lowered: LoweredModel) -> None:
    if (noise := noise_of(lowered)) and noise.temperature:
        raise InputError("with noise, no state is steady. Remove steady, or the noise.")
