"""The potentials F and G, which are the energy densities of a uniform bulk and a uniform wall.

Each function here returns a `Potential`, which `Model` takes as `potential` or `wall_potential`. In
the formulas, u stands for φ in the bulk and for ψ on the wall. `Model` also takes the name of a
potential that needs no argument, such as "double-well", or a formula of your own. You give only the
potential, and its derivatives are computed symbolically.
"""

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ._base.errors import InputError, folded, number, suggestion
from ._symbolic import wells
from ._symbolic.expression import Expression, apply, expression, symbolic, variable
from ._symbolic.parser import parse
from ._symbolic.tables import with_splines

__all__ = [
    "Potential",
    "contact_line",
    "double_obstacle",
    "double_well",
    "flory_huggins",
    "truncated",
    "wetting",
    "zero",
]

_U = variable("phi")  # on the wall, the model puts psi in its place


@dataclass(frozen=True)
class _Setting:
    """What a potential's definition may refer to."""

    constants: Mapping[str, Expression]
    fields: Sequence[str]  # the named fields that a formula may use
    bulk: Expression | None  # F, for a potential on the wall; None for F itself
    tension_unit: Expression  # turns ∫√(2F) into the units of G
    alpha: float = 1.0  # the ratio of φ to ψ in a phase at rest


@dataclass(frozen=True)
class Potential:
    """A potential, as the functions of this module return it. Call one of those to make it.

    Attributes:
        kind: its name in a case file, such as "double-well".
        parameters: the arguments with which it was made.
    """

    kind: str
    parameters: Mapping[str, float | str]
    _define: Callable[[_Setting], Expression] = field(repr=False, compare=False)


def double_well() -> Potential:
    """The quartic double well (u² − 1)²/4, whose phases are u = ±1. It is the default."""
    return Potential("double-well", {}, lambda _: (_U**2 - 1) ** 2 * 0.25)


def truncated() -> Potential:
    """The double well on [−1, 1], continued by (|u| − 1)² outside so that F″ ≤ 2 everywhere."""

    def define(setting: _Setting) -> Expression:
        size = apply("abs", _U)
        return apply("where", apply("<=", size, 1), double_well()._define(setting), (size - 1) ** 2)

    return Potential("truncated", {}, define)


def double_obstacle(penalty: float = 1e6) -> Potential:
    """The potential (1 − u²)/2 between obstacles at u = ±1, which a stiff spring enforces.

    The spring adds (penalty/2) (|u| − 1)² outside, so u passes an obstacle by about 1/penalty.
    """
    number("penalty", penalty, least=10, most=1e8)
    spring = symbolic(penalty) / 2 * apply("max", apply("abs", _U) - 1, 0.0) ** 2
    return Potential("double-obstacle", {"penalty": penalty}, lambda _: (1 - _U**2) / 2 + spring)


def zero() -> Potential:
    """The potential 0, for a wall that prefers neither phase."""
    return Potential("zero", {}, lambda _: expression(0.0))


def contact_line(cos_theta: float, gamma: float = 2 * math.sqrt(2) / 3) -> Potential:
    """The wall potential (γ/2) cos θ sin(πu/2), as Bao and Zhang use it.

    To have a droplet meet the wall at a given angle, use `wetting` instead.

    Args:
        cos_theta: cos θ, from −1 to 1.
        gamma: γ. The default is the tension of an interface of the double well.
    """
    number("gamma", gamma)
    number("cos_theta", cos_theta, least=-1, most=1)
    size = symbolic(gamma) / 2 * symbolic(cos_theta)
    parameters = {"cos_theta": cos_theta, "gamma": gamma}
    return Potential("contact-line", parameters, lambda _: size * apply("sin", math.pi / 2 * _U))


def flory_huggins(temperature: float, critical: float = 1.0) -> Potential:
    """The logarithmic potential of a regular solution, which is defined for |u| < 1.

        (T/2) [(1 + u) ln(1 + u) + (1 − u) ln(1 − u)] − (Tc/2) u²

    Args:
        temperature: T, which must be positive.
        critical: Tc, the temperature below which the mixture has two phases.
    """
    number("temperature", temperature, above=0)
    number("critical", critical, least=0)
    hot, cold = symbolic(temperature), symbolic(critical)
    entropy = (1 + _U) * apply("log", 1 + _U) + (1 - _U) * apply("log", 1 - _U)
    parameters = {"temperature": temperature, "critical": critical}
    return Potential("flory-huggins", parameters, lambda _: hot / 2 * entropy - cold / 2 * _U**2)


def wetting(angle: float | str) -> Potential:
    """The wall potential that gives a contact angle, by Young's law.

    The two phases, and the tension between them, are found from the common tangent of the bulk
    potential. Between the phases, the slope of G is in proportion to the square root of that
    potential's height above the tangent, so an interface keeps its profile up to the wall.

    A model that uses it has the defaults κ = 0, a static wall, and G = 0 on any other part.

    Args:
        angle: the angle in degrees, measured through the phase with the larger φ. It is a number,
            or a formula of x, y, z and t.
    """
    if not isinstance(angle, str):
        number("angle", angle, least=0, most=180)

    def define(setting: _Setting) -> Expression:
        if setting.bulk is None:
            raise InputError("'wetting' is a potential for the wall. Give it as wall_potential.")
        degrees = parse(angle, "xyzt", setting.constants)
        if degrees.bound.is_number:
            number("angle", degrees.bound.value, least=0, most=180)
        others = {name: variable(f"#{name}") for name in setting.fields}
        bulk = setting.bulk.bound.substitute(others | {"phi": variable("u")})
        if (phases := wells.two_phases(bulk)) is None:
            raise InputError(
                "'wetting' needs a bulk potential with two phases, the same everywhere and at all "
                "times. Change the bulk potential, or give the wall's as a formula."
            )
        low, high, tension = phases
        phi = _U if setting.alpha == 1 else symbolic(setting.alpha) * _U
        size = -setting.tension_unit * tension * apply("cos", math.pi / 180 * degrees)
        series, phase = wells.tension_series(bulk, phases), math.pi / (high - low)
        middle = -sum(a for k, a in series.items() if k % 2 == 0)  # the ends are then −1/2 and 1/2
        waves = (a * apply("cos", k * phase * (phi - low)) for k, a in series.items())
        return size * sum(waves, expression(middle))

    return Potential("wetting", {"angle": angle}, define)


_NAMED: dict[str, Callable[..., Potential]] = {
    folded(make.__name__): make
    for make in (
        double_well,
        truncated,
        double_obstacle,
        contact_line,
        wetting,
        flory_huggins,
        zero,
    )
}


def _potential(given: Potential | str | float) -> Potential:
    """The potential that a name or a formula stands for."""
    if isinstance(given, Potential):
        return given
    if isinstance(given, str) and (name := folded(given)) in _NAMED:
        parameters = inspect.signature(_NAMED[name]).parameters.values()
        if needed := [p.name for p in parameters if p.default is p.empty]:
            raise InputError(f'{name} needs a value: {{ kind = "{name}", {needed[0]} = ... }}.')
        return _NAMED[name]()

    def define(setting: _Setting) -> Expression:
        fields = ["phi"] if setting.bulk is None else ["psi", "phi"]
        try:
            formula = parse(
                given, [*fields, *setting.fields, *"xyzt"], setting.constants, regions=True
            )
        except InputError:
            is_word = re.fullmatch(r"[A-Za-z_ -]{1,40}", str(given))
            if is_word and given not in setting.constants:  # a misspelt name, more likely
                cure = suggestion(str(given), _NAMED)
                raise InputError(f"{given!r} is not a known potential. {cure}") from None
            raise
        return with_splines(formula).substitute(dict.fromkeys(fields, _U))

    return Potential("formula", {"formula": given}, define)
