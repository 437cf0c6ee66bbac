"""The ready-made model: Cahn-Hilliard with a wall, as fields and terms."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import numpy as np

from .. import potentials, walls
from .._base.errors import InputError, Mistakes, folded, number, require_mapping
from .._model import weak_forms
from .._model.kinds import Coefficient, LocalEnergy, Place, Side, Term
from .._model.lowered import Caution, FieldSpec, LoweredModel, PartCoefficient
from .._symbolic.expression import Expression, at_position, expression, variable
from .._symbolic.intervals import Interval
from .._symbolic.parser import check_name, names_in, parse
from .._symbolic.patterns import Parameter, Patterned, pattern_of
from .._symbolic.structure import curved_part, is_positive
from .._symbolic.wells import Graph
from ..potentials import Potential
from ..walls import LiuWu, Robin, Static, Wall
from .wall_laws import WallLaws, checked_coupling, checked_law

POTENTIALS, WALLS = potentials._NAMED, walls._NAMED
COUPLINGS = {"robin": Robin}
# Where a mobility vanishes at a node of the wall, nothing divides the force there between μ and μΓ.
# So at those nodes alone it keeps this share of its size. With less, Newton's method fails.
_LEAST_AT_WALL = 1e-6
_UNSET: Any = None  # a default that is filled in, and that depends on the other arguments


@dataclass(frozen=True)
class Model:
    """The energy and the dynamics of a mixture and its wall.

        E = ∫Ω ε/2 |∇φ|² + F(φ)/ε  +  ∫Γ δκ/2 |∇Γ ψ|² + G(ψ)/δ

    For physical units, give `gradient` in place of `epsilon`. The energy is then

        E = ∫Ω K/2 |∇φ|² + F(φ)  +  ∫Γ κ/2 |∇Γ ψ|² + G(ψ)

    and by default κ = 0, G = 0 and the wall is static. A model that uses the potential `wetting` on
    any part of the wall has those three defaults too.

    Ω is the bulk and Γ is the wall. φ is the field in the bulk and ψ the field on the wall, and F
    and G are their potentials. ∇Γ is the gradient along the wall.

    Args:
        epsilon: ε, the width of an interface.
        gradient: K, the weight of the gradient energy in physical units.
        delta: δ, the counterpart of ε on the wall. The default is ε.
        kappa: κ ≥ 0, the weight of the gradient along the wall. The default is 1.
        potential: F, as a `Potential`, a name, or a formula in phi, x, y, z, t.
        wall_potential: G, given in the same way, with psi in a formula. The default is F.
        part_potentials: another G on named parts of the wall.
        wall: the wall's law, from `liuwu_fem.walls`. The default is `LiuWu()`.
        part_walls: another law on named parts of the wall.
        coupling: "trace" for ψ = φ on the wall, or `walls.Robin(K, alpha)`.
        mobility: the mobility in the bulk, as a number or a formula in phi, x, y, z, t.
        wall_mobility: the mobility on the wall, as a number or a formula in psi, x, y, z, t. The
            default is 1.
        part_mobilities: another wall_mobility on named parts of the wall.
        mobility_floor: the least value of a mobility's formula, as a share of its greatest.
            By default there is no floor, and a formula counts as 0 where it is negative.
        parameters: numbers or `Data` that formulas may use, beside epsilon and delta.
    """

    epsilon: float | None = None
    _: KW_ONLY
    gradient: float | None = None
    delta: float | None = None
    kappa: float = _UNSET
    potential: Potential | str = "double-well"
    wall_potential: Potential | str | None = None
    part_potentials: Mapping[str, Potential | str] = field(default_factory=dict)
    wall: Wall = _UNSET
    part_walls: Mapping[str, Wall] = field(default_factory=dict)
    coupling: Robin | str = "trace"
    mobility: float | str = 1.0
    wall_mobility: float | str = _UNSET
    part_mobilities: Mapping[str, float | str] = field(default_factory=dict)
    mobility_floor: float | None = None
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    _preset: "Preset" = field(init=False, repr=False, compare=False)
    _omitted: frozenset[str] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_mapping("parameters", self.parameters, '{"k": 2}')
        require_mapping("part_potentials", self.part_potentials, '{"top": "zero"}')
        require_mapping("part_walls", self.part_walls, '{"top": walls.AllenCahn()}')
        require_mapping("part_mobilities", self.part_mobilities, '{"top": 50}')
        defaults = _wall_defaults(self)
        omitted = frozenset(name for name in defaults if getattr(self, name) is None)
        object.__setattr__(self, "_omitted", omitted)
        for name in omitted:
            object.__setattr__(self, name, defaults[name])
        object.__setattr__(self, "_preset", Preset(self))


def uses_wetting(wall_potentials: Iterable[object]) -> bool:
    return any(isinstance(g, Potential) and g.kind == "wetting" for g in wall_potentials)


def is_wetted(model: Model) -> bool:
    return uses_wetting([model.wall_potential, *model.part_potentials.values()])


def _has_plain_wall(model: Model) -> bool:
    """Whether by default the wall has no energy and no dynamics, beyond a `wetting` potential."""
    return model.gradient is not None or is_wetted(model)


def _wall_defaults(model: Model) -> dict[str, object]:
    is_plain = _has_plain_wall(model)
    return {
        "delta": None,
        "kappa": 0.0 if is_plain else 1.0,
        "wall_potential": None,
        "wall": Static() if is_plain else LiuWu(),
        "wall_mobility": 1.0,
        "coupling": "trace",
    }


def given_arguments(model: Model) -> dict[str, Any]:
    """The arguments of a model, without the defaults that it has filled in."""
    names = (key.name for key in fields(model) if key.init and key.name not in model._omitted)
    return {name: value for name in names if (value := getattr(model, name)) is not None}


def preset(model: Model) -> "Preset":
    return model._preset


def moving_parts(model: Model) -> tuple[str, ...]:
    """The parts of the wall that have a law or a mobility of their own."""
    return tuple(dict.fromkeys(map(str, (*model.part_walls, *model.part_mobilities))))


def reserved_names(has_epsilon: bool) -> list[str]:
    """The names that a model defines in formulas, and that a parameter therefore cannot have."""
    return ["phi", "psi", *(["epsilon", "delta"] if has_epsilon else [])]


def parameter(name: str, value: Parameter) -> float | Expression:
    """Check the value of a parameter.

    It may be infinite, for a key that allows that, but no formula can then use it.
    """
    if isinstance(value, Patterned):
        return at_position(pattern_of(value))
    return math.inf if value == math.inf else number(name, value)


def formulas_of(model: Model) -> dict[str, object]:
    """The arguments that may be formulas."""
    keys = "potential", "wall_potential", "mobility", "wall_mobility"
    parts = {f"wall_potential on {name}": given for name, given in model.part_potentials.items()}
    moving = {f"wall_mobility on {name}": given for name, given in model.part_mobilities.items()}
    return {key: getattr(model, key) for key in keys} | parts | moving


def refuse_named_fields(text: object, named: Collection[str]) -> None:
    """Refuse a formula of the model that uses a named field.

    The model does not know those fields, and would take one called X for the position x.
    """
    if isinstance(text, str) and folded(text) not in POTENTIALS:
        for name in sorted(names_in(text).intersection(named) - {"phi", "psi", *"xyzt"}):
            raise InputError(
                f"{name!r} is a named field, which the model's own formulas cannot use. Put a "
                "coupling in [energy], or state phi as a named field too."
            )


class Preset:
    """A model's arguments, checked and turned into terms. It raises all their mistakes at once.

    Attributes:
        lowered: its fields and terms.
        gradient: the coefficients of the gradient energy, by pair of fields.
        potentials: those in use, by the name of the argument or of the part of the wall.
        mobilities: those of the bulk, of the wall and of its parts.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._mistakes = model, Mistakes()
        self.potentials: dict[str, Potential] = {}
        self._constants: dict[str, float | Expression] = {}
        self._read_numbers()
        self.mobilities: list[Coefficient] = []
        self._laws = laws = self._checked_laws()
        terms = (*self._energies(), *laws.coupling_energy(), *self._dissipations())
        self._mistakes.raise_any()
        variables = FieldSpec("phi", "bulk", "mu", "mass_bulk", True), laws.psi
        kinds = {potential.kind for potential in self.potentials.values()}
        nonlinear = ("the double-obstacle potential",) * ("double-obstacle" in kinds)
        parts = dict.fromkeys([*map(str, model.part_potentials), *moving_parts(model)])
        on_wall = [f"boundary.{name}" for name in parts]
        on_wall += [] if laws.psi.trace_of else ["model.coupling"]
        self.lowered = LoweredModel(
            *(variables, terms, self._constants, tuple(self._cautions()), nonlinear),
            on_wall=tuple(on_wall),
            constraints=laws.constraints,
        )

    def _number(self, name: str, **bounds: float) -> float:
        with self._mistakes.noted():
            return number(name, getattr(self._model, name), **bounds)
        return 1.0  # a stand-in, so that checking can go on

    def _read_numbers(self) -> None:
        model, mistakes = self._model, self._mistakes
        kappa = self._number("kappa", least=0)
        if model.gradient is None:
            if model.epsilon is None:
                mistakes.add("epsilon is missing. Give it, or gradient for physical units.")
            epsilon = 1.0 if model.epsilon is None else self._number("epsilon", above=0)
            delta = epsilon if model.delta is None else self._number("delta", above=0)
            self._constants |= {"epsilon": epsilon, "delta": delta}
            stiffness, self._divisors, self._tension_unit = epsilon, (epsilon, delta), delta
        else:
            for name in ("epsilon", "delta"):
                if getattr(model, name) is not None:
                    mistakes.add(f"{name} has no meaning beside gradient. Give one or the other.")
            stiffness, delta = self._number("gradient", above=0), 1.0
            self._divisors, self._tension_unit = (1.0, 1.0), math.sqrt(stiffness)
        self.gradient = {("phi", "phi"): stiffness, ("psi", "psi"): delta * kappa}
        if model.mobility_floor is not None:
            self._number("mobility_floor", above=0, most=1)
        for name, value in model.parameters.items():
            with mistakes.noted("parameters: "):
                check_name(name, "parameter", reserved_names(model.gradient is None))
                self._constants[name] = 1.0  # a stand-in, if its value is refused
                self._constants[name] = parameter(name, value)

    def _checked_laws(self) -> WallLaws:
        model, mistakes = self._model, self._mistakes
        coupling, laws = Robin(0.0), dict[str | None, Wall]()
        with mistakes.noted():
            coupling = checked_coupling(model.coupling)
        for part, law in ((None, model.wall), *model.part_walls.items()):
            with mistakes.noted():
                laws[part] = checked_law("wall" if part is None else f"wall on {part}", law)
        usual = laws.pop(None, LiuWu())
        result = WallLaws(usual, {str(part): law for part, law in laws.items()}, coupling)
        with mistakes.noted():
            self._require_law(coupling)
            result.require_coupling_fits()
        return result

    def _require_law(self, coupling: Robin) -> None:
        """Refuse what only a wall that moves can use, if `wetting` has left the wall static."""
        model = self._model
        if not (is_wetted(model) and "wall" in model._omitted):
            return
        has_law, has_mobility = set(model.part_walls), set(model.part_mobilities)
        needs = {
            "a wall_mobility": "wall_mobility" not in model._omitted and has_law <= has_mobility,
            **{f"the wall_mobility on {p}": p not in has_law for p in model.part_mobilities},
            "a coupling with K > 0": coupling.K > 0,
        }
        for need in (need for need, is_lacking in needs.items() if is_lacking):
            raise InputError(
                f"wall is missing: with wetting the wall is static by default, but {need} needs "
                'one that moves. Name its law, such as wall = "allen-cahn".'
            )

    def _density(self, label: str, given: Potential | str, bulk: Expression | None) -> Expression:
        setting = potentials._Setting(
            self._constants, bulk, self._tension_unit, self._laws.psi.alpha
        )
        with self._mistakes.noted(f"{label}: "):
            self.potentials[label] = potential = potentials._potential(given)
            return potential._define(setting)
        return potentials.double_well()._define(setting)

    def _energies(self) -> list[Term]:
        model = self._model
        self._bulk = bulk = wall = self._density("potential", model.potential, None)
        if model.wall_potential is not None or _has_plain_wall(model):
            given = "zero" if model.wall_potential is None else model.wall_potential
            wall = self._density("wall_potential", given, bulk)
        densities = {
            Place("bulk"): bulk,
            Place("wall", without=tuple(model.part_potentials)): wall,
        }
        for name, given in model.part_potentials.items():
            label = f"wall_potential on {name}"
            densities[Place("wall", (name,))] = self._density(label, given, bulk)
        sides: dict[Side, str] = {"bulk": "phi", "wall": "psi"}
        terms: list[Term] = [
            weak_forms.gradient_energy("gradient", on, {(name, name): self.gradient[name, name]})
            for on, name in sides.items()
        ]
        for place, density in densities.items():
            scaled = density / self._divisors[place.on == "wall"]
            label = "the potential" if place.on == "bulk" else "the wall_potential"
            scaled = scaled.substitute({"u": variable(sides[place.on])})
            terms.append(LocalEnergy(label, place, scaled, self._penalty(place)))
        return terms

    def _penalty(self, place: Place) -> float | None:
        """The penalty of the potential in a place, if that is the double obstacle."""
        own = f"wall_potential on {place.parts[0]}" if place.parts else "wall_potential"
        in_bulk = self.potentials.get("potential")
        potential = in_bulk if place.on == "bulk" else self.potentials.get(own, in_bulk)
        penalty = potential.parameters.get("penalty") if potential else None
        return None if penalty is None else float(penalty)

    def _mobility(self, label: str, given: float | str, place: Place) -> PartCoefficient:
        formula, names = expression(1.0), ["phi"] if place.on == "bulk" else ["psi", "phi"]
        with self._mistakes.noted(f"{label}: "):
            formula = parse(given, [*names, *"xyzt"], self._constants)
        if formula.is_number:
            with self._mistakes.noted():
                number(label, formula.value, above=0)
        formula = formula.substitute(dict.fromkeys(names, variable(names[0])))
        floor = self._model.mobility_floor or 0.0
        least = _LEAST_AT_WALL if self._may_vanish_at_wall(formula) else 0.0
        result = PartCoefficient(label, place.on, formula, floor, place, wall_floor=least)
        self.mobilities.append(result)
        return result

    def _may_vanish_at_wall(self, mobility: Expression) -> bool:
        """Whether it can be 0 where F is defined, and μΓ is an unknown of its own."""
        if mobility.is_number or all(law.mu_wall != "free" for law in self._laws.laws):
            return False
        bulk = curved_part(self._bulk, "u").substitute(dict.fromkeys("xyzt", 0.0))
        with np.errstate(all="ignore"):
            low, high = Graph(bulk).defined
            margin = 1e-15 * (high - low) if high - low < math.inf else 0.0
            inside = np.array([low + margin, high - margin])
            ranges = {"phi": inside, "psi": np.sort(inside / self._laws.psi.alpha)}
            return not is_positive(mobility, {n: Interval.of(*ends) for n, ends in ranges.items()})

    def _dissipations(self) -> list[Term]:
        """The dissipations. Each part with its own law or mobility gets a separate term."""
        model, parts = self._model, moving_parts(self._model)
        bulk, rest = Place("bulk"), Place("wall", without=parts)
        m = self._mobility("mobility", model.mobility, bulk)
        usual = self._mobility("wall_mobility", model.wall_mobility, rest)
        terms: list[Term] = [
            weak_forms.conserved_flow("mobility", "bulk", {("phi", "phi"): m}, {"phi": "mu"}),
            self._laws.dissipation(None, rest, usual),
        ]
        own = {str(part): given for part, given in model.part_mobilities.items()}
        for part in parts:
            place = Place("wall", (part,))
            m = replace(usual, place=place)
            if part in own:
                m = self._mobility(f"wall_mobility on {part}", own[part], place)
            terms.append(self._laws.dissipation(part, place, m))
        return terms

    def _cautions(self) -> list[Caution]:
        model, found = self._model, []
        if idle := [k for k, usual in _wall_defaults(model).items() if getattr(model, k) != usual]:
            message = f"the domain has no wall, so nothing uses the model's {', '.join(idle)}."
            found.append(Caution(message, has_wall=False))
        if model.mobility_floor and all(m.formula.is_number for m in self.mobilities):
            message = "the model's mobilities are numbers, so nothing uses mobility_floor."
            found.append(Caution(message))
        on_wall = [given.kind for label, given in self.potentials.items() if label != "potential"]
        is_flat = model.wall_potential is not None and set(on_wall) == {"zero"}
        messages = [*self._laws.idle(model.wall_mobility != 1, [*map(str, model.part_mobilities)])]
        if model.delta is not None and is_flat and not model.kappa:
            messages += [
                "kappa and the wall_potential are 0, so delta has no effect on the energy."
            ]
        return [*found, *(Caution(m, has_wall=True) for m in (*messages, *self._on_wetting()))]

    def _on_wetting(self) -> Iterator[str]:
        model, usual = self._model, self.potentials.get("wall_potential")
        parts = dict.fromkeys(map(str, (*model.part_potentials, *model.part_walls)))
        given = {None: usual} | {
            p: self.potentials.get(f"wall_potential on {p}", usual) for p in parts
        }
        wetted = [part for part, g in given.items() if g and g.kind == "wetting"]
        return self._laws.against_wetting(wetted, model.kappa)
