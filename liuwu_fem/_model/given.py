"""The terms that a user gives: energies, reactions, fixed values, forms, convection, noise."""

import inspect
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral
from typing import ClassVar, cast, get_args

from .._base.errors import (
    InputError,
    Mistakes,
    brief,
    choose,
    folded,
    number,
    require_mapping,
    whole,
)
from .._symbolic.calculus import fields_under
from .._symbolic.expression import Expression
from .._symbolic.regions import Places, is_region
from . import kinds
from .features import ROBIN_TIE, has_robin_tie
from .fields import Formula, place_of
from .kinds import Functional, Place, Side, WeakForm
from .lowered import LoweredModel

_WHERE = {"bulk": "in the bulk", "wall": "on the wall", "global": "global"}


class GivenTerm(ABC):
    """A term as a user states it. It reduces itself to the kinds of term that the solver reads."""

    _table: ClassVar[str] = ""  # the table of a case file that states it, if just one does

    @abstractmethod
    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        """The terms that the solver reads."""


@dataclass(frozen=True)
class Energy(GivenTerm):
    """Energy densities, which are integrated and added to the energy with no further factor.

    Args:
        bulk: the density in the bulk, as a formula of the bulk and global fields, of gradients such
            as dx(c), and of x, y, z and t.
        wall: the density on the wall, whose formula may use the wall fields as well.
        parts: for named parts of the wall or inner parts, a density that takes the place of `wall`
            there, and for named regions one that takes the place of `bulk`.

    If a field lives on only some of the domain, each term of a sum counts where all its fields do.
    """

    bulk: Formula = 0.0
    wall: Formula = 0.0
    parts: Mapping[str, Formula] | None = None
    _table = "energy"

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        terms, parts = list[kinds.Term](), dict[str, Formula]()
        with Mistakes() as mistakes:
            with mistakes.noted(f"{label}."):
                require_mapping("parts", {} if self.parts is None else self.parts, "{ top = 0 }")
                parts = {str(part): given for part, given in (self.parts or {}).items()}
            regions = tuple(part for part in parts if is_region(lowered.places, part))
            others = tuple(part for part in parts if part not in regions)
            densities = {
                "bulk": (Place("bulk", without=regions), self.bulk),
                "wall": (Place("wall", without=others), self.wall),
            }
            for part, given in parts.items():
                place = Place("bulk" if part in regions else "wall", (part,))
                densities[f"parts.{part[:50]}"] = place, given
            for key, (place, given) in densities.items():
                with mistakes.noted(f"{lowered.label(f'{label}.{key}')}: "):
                    density = _density(lowered, given, place.on)
                    # A preset's energy of 0 is kept too, so that its form is never empty.
                    if density.value != 0 or not place.is_whole or isinstance(given, Expression):
                        terms.append(kinds.LocalEnergy(f"{label}.{key}", place, density))
        return terms


def _density(lowered: LoweredModel, given: Formula, on: Side) -> Expression:
    try:
        return lowered.formula(given, on)
    except InputError:
        kind = folded(str(getattr(given, "kind", given)))
        if hasattr(given, "kind") or re.fullmatch(r"[a-z]{4,}-[a-z]{4,}", kind):
            raise InputError(
                f"{kind} is no formula, and only the ready-made model takes a potential by its "
                'name. Write a formula of the fields, such as "(b^2 - 1)^2/4".'
            ) from None
        raise


@dataclass(frozen=True)
class Reaction(GivenTerm):
    """A reaction, given by its rate and by how much of each field it makes.

    It adds `changes[name]` times `rate` to the time derivative of each field that `changes` names.
    If it takes place on the boundary, its change of a bulk field is a flux through that boundary.
    A global field changes by the integral of the rate. A potential gains that multiple of the rate.

    Args:
        rate: a formula of the fields, their potentials, x, y, z and t. It may use gradients such as
            dx(c), integrals such as mean(c), and, linearly, rates such as dt(c).
        changes: a number for each field or potential that it changes, such as {"b": -1, "a": 1}.
        on: where it takes place: "bulk", "wall", "global", or a list of regions or of parts of
            the boundary, outer or inner. It acts on as much of that as has all of its fields.
        name: what messages and records call it.
    """

    rate: float | str
    changes: Mapping[str, float | str]
    on: str | Sequence[str | int] = "bulk"
    name: str = ""

    def _place(self, places: Places | None) -> Place:
        if isinstance(self.on, str) and folded(self.on) in get_args(Side):
            return Place(cast(Side, folded(self.on)))
        parts = list(self.on) if isinstance(self.on, list | tuple | set) else [self.on]
        if not parts or any(
            isinstance(p, bool) or not isinstance(p, str | Integral) for p in parts
        ):
            raise InputError(
                f'it must be "bulk", "wall", "global", or a list of regions or parts, not '
                f"{brief(self.on)}."
            )
        return place_of(parts, places if any(is_region(places, p) for p in parts) else None)

    def _rate(self, lowered: LoweredModel, place: Place) -> Expression:
        """A rate in the bulk that has a meaning only on the wall is left for a better message."""
        try:
            return lowered.formula(self.rate, place.on, "rate")
        except InputError:
            if place.on == "bulk":
                return lowered.formula(self.rate, "wall", "rate")
            raise

    def _changes(self, lowered: LoweredModel) -> dict[str, float]:
        if not isinstance(self.changes, Mapping) or not self.changes:
            raise InputError(
                "it must give a number for some fields, as in { b = -1, a = 1 }, not "
                f"{brief(self.changes)}."
            )
        mistakes, changes = Mistakes(), dict[str, Expression]()
        for given, amount in self.changes.items():
            with mistakes.noted():
                name = choose(given, lowered.equations, "field")
                lowered.check_changeable(name)
                if name in changes:
                    raise InputError(f"{name} is given twice, in two spellings. Keep one.")
                reason = "a change must be a number. Put what varies in the rate."
                changes[name] = lowered.known_formula(amount, "", reason)
        mistakes.raise_any()
        # A parameter that is 0 keeps its change, so that its value does not shape the kernel.
        return {name: c.bound.value for name, c in changes.items() if c.bound.value or c.symbols}

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        mistakes, place, used = Mistakes(), Place("wall"), set[str]()
        with mistakes.noted(f"{label}.on: "):
            place = self._place(lowered.places)
        with mistakes.noted(f"{label}.rate: "):
            rate = self._rate(lowered, place)
            used |= fields_under(rate)
        with mistakes.noted(f"{label}.changes: "):
            changes = self._changes(lowered)
            used |= set(changes)
        barred = {"bulk": ["wall"], "global": ["bulk", "wall"]}.get(place.on, [])
        for v in lowered.variables:
            if v.on in barred and used & {v.name, v.potential}:
                on = json.dumps(v.parts or v.on, ensure_ascii=False)
                mistakes.add(
                    f"{label}: {v.name!r} is a field {_WHERE[v.on]}, and this reaction is "
                    f"{_WHERE[place.on]}. Give it on = {on}."
                )
                break
        mistakes.raise_any()
        return [kinds.LocalRate(label, place, rate, changes)] if changes and rate.value != 0 else []


@dataclass(frozen=True)
class BoundaryValue(GivenTerm):
    """Fixed values on a part of the boundary, which are Dirichlet conditions.

    A fixed potential is a reservoir. A wall field is fixed where the wall meets the part. The
    history gains the amount of each field that has entered there, such as `supplied_c_left`.

    Args:
        part: the name or the number of a part of the boundary.
        value: a number, or a formula of x, y, z and t, for some fields or potentials, by name.
    """

    part: str | int
    value: Mapping[str, float | str]

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        terms = dict[str, kinds.Term]()
        with Mistakes() as mistakes, mistakes.noted(f"{label}: "):
            require_mapping("it", self.value, "{ c = 1 }")
            for spelt, text in self.value.items():
                with mistakes.noted(f"{label}: "):
                    name = choose(spelt, lowered.equations, "field or potential")
                    if name in terms:
                        raise InputError(f"{name} is given twice, in two spellings. Keep one.")
                    _require_fixable(lowered, name)
                    reason = "a fixed value may use only x, y, z and t. Write it as a reaction."
                    formula = lowered.known_formula(text, "xyzt", reason)
                    terms[name] = kinds.FixedValue(label, str(self.part), name, formula)
        return [*terms.values()]


def _require_fixable(lowered: LoweredModel, name: str) -> None:
    field = lowered[name]
    if field.on == "global":
        raise InputError(f"{name} is global, so it has no value of its own on a part. Remove it.")
    if name == field.potential and (field.sectors or field.tie == "zero"):
        raise InputError(
            f"{name} is no unknown on a wall that is static or has several laws. Fix "
            f"{lowered[field.family].potential} instead."
        )


def _require_function(label: str, form: object, *arguments: str) -> None:
    """Refuse anything but a function that takes these arguments."""
    if not callable(form) or hasattr(form, "integrals"):
        raise InputError(
            f"{label} takes a function that returns a form, not {brief(form)}. The simulation "
            "calls it with the domain and its own unknowns."
        )
    try:
        inspect.signature(form).bind(*arguments)
    except TypeError:
        raise InputError(f"{label}: its function must take ({', '.join(arguments)}).") from None
    except ValueError:
        pass  # a compiled function may have no signature


@dataclass(frozen=True)
class EnergyForm(GivenTerm):
    """An energy in UFL. You give only the energy; its derivatives are computed symbolically.

    Args:
        form: a function `form(domain, u)` that returns an integral. `u["b"]` is the field b, and
            `u["t"]` the time.
    """

    form: Functional

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        _require_function(label, self.form, "domain", "u")
        return [kinds.GeneralEnergy(label, self.form)]


@dataclass(frozen=True)
class DissipationForm(GivenTerm):
    """A dissipation d in UFL, which adds −d(μ, v) to the right side of (∂t u, v) = ...

    Here u stands for the fields, μ for their potentials and v for the test functions. The form must
    be symmetric in μ and v, and d(μ, μ) must not be negative.

    Args:
        form: a function `form(domain, u, v)` that returns an integral that is linear in the
            potentials, such as `u["mu_b"]`, and in the test functions, such as `v["b"]`. It may
            depend on the fields and on `u["t"]` in any way.
    """

    form: WeakForm

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        _require_function(label, self.form, "domain", "u", "v")
        return [kinds.Dissipation(label, Place("bulk"), form=self.form)]


@dataclass(frozen=True)
class ResidualForm(GivenTerm):
    """Any other term R in UFL, which is added to the left side: (∂t u, v) + R(u, v) = ...

    Here u stands for the fields, and v for the test functions.

    Args:
        form: a function `form(domain, u, v)` that returns an integral that is linear in the test
            functions, such as `v["b"]`. It may depend on the fields, their potentials and `u["t"]`
            in any way.
    """

    form: WeakForm

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        _require_function(label, self.form, "domain", "u", "v")
        return [kinds.GeneralResidual(label, self.form)]


def labelled(terms: Sequence[GivenTerm]) -> dict[str, GivenTerm]:
    """The terms by the names that messages and records give them."""
    found: dict[str, GivenTerm] = {}
    for term in terms:
        label = term._table or type(term).__name__
        if isinstance(term, Reaction):
            label = f"reaction.{str(term.name)[:60] or len(found) + 1}"
        elif isinstance(term, BoundaryValue):
            label = f"boundary.{str(term.part)[:50]}.value"
        elif callable(form := getattr(term, "form", None)):
            label += f"({getattr(form, '__name__', type(form).__name__)})"
        found[label if label not in found else f"{label} {len(found) + 1}"] = term
    return found


def components(lowered: LoweredModel, label: str, given: object) -> tuple[Expression, ...]:
    """Parse a vector that is given as a formula for each axis."""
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
            found.append(lowered.known_formula(text, "xyzt", reason).bound)
    mistakes.raise_any()
    return tuple(found)


def inflow_values(lowered: LoweredModel, given: Mapping[str, float | str]) -> dict[str, Expression]:
    require_mapping("it", given, "{ phi = 1 }")
    mistakes, found = Mistakes(), dict[str, Expression]()
    for spelt, text in given.items():
        with mistakes.noted():
            name = choose(spelt, lowered.names, "field")
            if not lowered[name].is_brought:
                why = _WHERE[lowered[name].on] if lowered[name].has_rate else "without a capacity"
                raise InputError(f"{name} is {why}, and no fluid brings it. Remove it.")
            if name in found:
                raise InputError(f"{name} is given twice, in two spellings. Keep one.")
            reason = "an inflow may use only x, y, z and t. Write it out."
            found[name] = lowered.given_formula(text, "xyzt", reason)
    mistakes.raise_any()
    return found


@dataclass(frozen=True)
class Convection(GivenTerm):
    """A velocity that you give. It carries the amount of every field that is not global.

    Args:
        velocity: a number or a formula of x, y, z and t for each axis.
        wall_velocity: the velocity of the fields on the wall, given in the same way. Only its
            component along the wall acts. The default is `velocity`.
        inflow: for each part of the boundary through which fluid enters, the value of each bulk
            field that it brings, as in {"left": {"phi": 1}}. These may be formulas too. A field
            that has a fixed value on the part needs none.
    """

    velocity: Sequence[float | str]
    _: KW_ONLY
    wall_velocity: Sequence[float | str] | None = None
    inflow: Mapping[str, Mapping[str, float | str]] = field(default_factory=dict)
    _table = "convection"

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        mistakes, inflow = Mistakes(), {}
        on_wall: tuple[Expression, ...] = ()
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
        with Mistakes() as mistakes:
            with mistakes.noted(f"{label}."):
                temperature = number("temperature", self.temperature, least=0)
            with mistakes.noted(f"{label}."):
                seed = whole("seed", self.seed, 0)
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
    if has_robin_tie(lowered):
        mistakes.add(
            f"noise cannot go with {ROBIN_TIE}, whose constraint the kicks would break. Give the "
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
