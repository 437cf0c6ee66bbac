"""The ready-made model: Cahn-Hilliard with a wall, as fields and terms."""

import math
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import ufl

from .. import potentials, walls
from .._errors import InputError, Problems, brief, folded, number, require_mapping
from .._form_domain import FormDomain
from .._formulas.expression import Expression, expression, variable
from .._formulas.reader import check_name, names_in, parse
from .._formulas.structure import is_positive
from ..potentials import Potential
from ..walls import LiuWu, Static, Wall
from . import standard
from .kinds import Claim, Coefficient, Dissipation, Functions, LocalEnergy, Place, Side, Term
from .statement import Caution, Statement, Variable

POTENTIALS, WALLS = potentials._NAMED, walls._NAMED
MOBILITY_FLOOR = 1e-6
_CLAIMS: dict[str, list[tuple[str, ...]]] = {
    "each": [("phi",), ("psi",)],
    "sum": [("phi", "psi")],
    "bulk": [("phi",)],
}
_UNSET: Any = None  # a default that is filled in, and that depends on the other arguments


@dataclass(frozen=True)
class Model:
    """The energy and the dynamics of a mixture and its wall.

        E = ∫Ω ε/2 |∇φ|² + F(φ)/ε  +  ∫Γ δκ/2 |∇Γ ψ|² + G(ψ)/δ

    For physical units, give `gradient` in place of `epsilon`. The energy is then

        E = ∫Ω K/2 |∇φ|² + F(φ)  +  ∫Γ κ/2 |∇Γ ψ|² + G(ψ)

    and by default κ = 0, G = 0 and the wall is static.

    Args:
        epsilon: ε, the width of an interface.
        gradient: K.
        delta: δ, the counterpart of ε on the wall. The default is ε.
        kappa: κ ≥ 0, the weight of the gradient along the wall. The default is 1.
        potential: F, as a `Potential`, a name, or a formula in phi, x, y, z, t.
        wall_potential: G, likewise in psi. The default is F.
        part_potentials: another G on named parts of the wall.
        wall: the wall's law, from `liuwu_fem.walls`. The default is `LiuWu()`.
        mobility: a number, or a formula in phi, x, y, z, t.
        wall_mobility: likewise in psi.
        mobility_floor: the share of its greatest value below which such a formula may not fall.
            The default is 1e-6 for a formula that can reach 0, and no floor for any other.
        parameters: constants that formulas may use, beside epsilon and delta.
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
    mobility: float | str = 1.0
    wall_mobility: float | str = 1.0
    mobility_floor: float | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    _preset: "Preset" = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_mapping("parameters", self.parameters, '{"k": 2}')
        require_mapping("part_potentials", self.part_potentials, '{"top": "zero"}')
        for name, value in _wall_defaults(self).items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)
        object.__setattr__(self, "_preset", Preset(self))


def _wall_defaults(model: Model) -> dict[str, object]:
    is_physical = model.gradient is not None
    return {
        "delta": None,
        "kappa": 0.0 if is_physical else 1.0,
        "wall_potential": None,
        "wall": Static() if is_physical else LiuWu(),
        "wall_mobility": 1.0,
    }


def preset(model: Model) -> "Preset":
    return model._preset


def reserved_names(has_epsilon: bool) -> list[str]:
    """What a model keeps for itself in formulas."""
    return ["phi", "psi", *(["epsilon", "delta"] if has_epsilon else [])]


def parameter(name: str, value: float) -> float:
    """It may be infinite, for a key that allows that. No formula can then use it."""
    return math.inf if value == math.inf else number(name, value)


def formulas_of(model: Model) -> dict[str, object]:
    """The arguments that may be formulas."""
    keys = "potential", "wall_potential", "mobility", "wall_mobility"
    parts = {f"wall_potential on {name}": given for name, given in model.part_potentials.items()}
    return {key: getattr(model, key) for key in keys} | parts


def refuse_named_fields(text: object, fields: Collection[str]) -> None:
    """The model does not know them, and would take a field called X for the position x."""
    if isinstance(text, str) and folded(text) not in POTENTIALS:
        for name in sorted(names_in(text).intersection(fields) - {"phi", "psi", *"xyzt"}):
            raise InputError(
                f"{name!r} is a named field, which the model's own formulas cannot use. Put a "
                "coupling in [energy], or state phi as a named field too."
            )


class Preset:
    """A model's arguments, checked and turned into terms. It raises all their mistakes at once.

    Attributes:
        statement: its fields and terms.
        gradient: the coefficients of the gradient energy, by pair of fields.
        potentials: those in use, by the name of the argument or of the part of the wall.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._problems = model, Problems()
        self.potentials: dict[str, Potential] = {}
        self._constants: dict[str, float] = {}
        self._read_numbers()
        wall = self._checked_wall()
        terms = (*self._energies(), *self._dissipations(wall))
        self._problems.raise_any()
        variables = (
            Variable("phi", "bulk", "mu", "mass_bulk", True),
            Variable(
                "psi", "wall", "mu_wall", "mass_wall", True, "phi", wall.mu_wall, 1 / wall.beta
            ),
        )
        kinds = {potential.kind for potential in self.potentials.values()}
        nonlinear = ("the double-obstacle potential",) * ("double-obstacle" in kinds)
        on_wall = tuple(f"boundary.{name}" for name in model.part_potentials)
        cautions = tuple(self._cautions(wets="wetting" in kinds))
        self.statement = Statement(variables, terms, self._constants, cautions, nonlinear, on_wall)

    def _number(self, name: str, **bounds: float) -> float:
        with self._problems.noted():
            return number(name, getattr(self._model, name), **bounds)
        return 1.0  # a stand-in, so that checking can go on

    def _read_numbers(self) -> None:
        model, problems = self._model, self._problems
        kappa = self._number("kappa", least=0)
        if model.gradient is None:
            if model.epsilon is None:
                problems.add("epsilon is missing. Give it, or gradient for physical units.")
            epsilon = 1.0 if model.epsilon is None else self._number("epsilon", above=0)
            delta = epsilon if model.delta is None else self._number("delta", above=0)
            self._constants |= {"epsilon": epsilon, "delta": delta}
            stiffness, self._divisors, self._tension_unit = epsilon, (epsilon, delta), delta
        else:
            for name in ("epsilon", "delta"):
                if getattr(model, name) is not None:
                    problems.add(f"{name} has no meaning beside gradient. Give one or the other.")
            stiffness, delta = self._number("gradient", above=0), 1.0
            self._divisors, self._tension_unit = (1.0, 1.0), math.sqrt(stiffness)
        self.gradient = {("phi", "phi"): stiffness, ("psi", "psi"): delta * kappa}
        if model.mobility_floor is not None:
            self._number("mobility_floor", above=0, most=1)
        for name, value in model.parameters.items():
            with problems.noted("parameters: "):
                check_name(name, "parameter", reserved_names(model.gradient is None))
                self._constants[name] = 1.0  # a stand-in, if its value is refused
                self._constants[name] = parameter(name, value)

    def _checked_wall(self) -> Wall:
        wall = self._model.wall
        with self._problems.noted():
            if not isinstance(wall, Wall):
                raise InputError(f"wall must be a law such as walls.LiuWu(), not {brief(wall)}.")
            number("wall.beta", wall.beta, above=0)
            for name, known in (("conserves", [*_CLAIMS]), ("mu_wall", ["free", "tied", "zero"])):
                if (value := getattr(wall, name)) not in known:
                    raise InputError(f"wall.{name} must be one of {known}, not {brief(value)}.")
            return wall
        return LiuWu()

    def _density(self, label: str, given: Potential | str, bulk: Expression | None) -> Expression:
        setting = potentials._Setting(self._constants, bulk, self._tension_unit)
        with self._problems.noted(f"{label}: "):
            self.potentials[label] = potential = potentials._potential(given)
            return potential._define(setting)
        return potentials.double_well()._define(setting)

    def _energies(self) -> list[Term]:
        model = self._model
        bulk = wall = self._density("potential", model.potential, None)
        if model.wall_potential is not None or model.gradient is not None:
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
            standard.gradient_energy("gradient", on, {(name, name): self.gradient[name, name]})
            for on, name in sides.items()
        ]
        for place, density in densities.items():
            scaled = density / self._divisors[place.on == "wall"]
            label = "the potential" if place.on == "bulk" else "the wall_potential"
            terms.append(
                LocalEnergy(label, place, scaled.substitute({"u": variable(sides[place.on])}))
            )
        return terms

    def _mobility(self, label: str, on: Side, names: list[str]) -> Coefficient:
        formula = expression(1.0)
        with self._problems.noted(f"{label}: "):
            formula = parse(getattr(self._model, label), [*names, *"xyzt"], self._constants)
        if formula.is_number:
            with self._problems.noted():
                number(label, formula.value, above=0)
        formula = formula.substitute(dict.fromkeys(names, variable(names[0])))
        usual = 0.0 if is_positive(formula) else MOBILITY_FLOOR
        return Coefficient(label, on, formula, self._model.mobility_floor or usual)

    def _dissipations(self, wall: Wall) -> list[Term]:
        def law(domain: FormDomain, u: Functions, v: Functions) -> ufl.Form:
            potentials, tests = (u["mu"], u["mu_wall"]), (v["phi"], v["psi"])
            return wall.dissipation(domain, u["#mobility"], potentials, tests)

        self._mobilities = bulk, along = (
            self._mobility("mobility", "bulk", ["phi"]),
            self._mobility("wall_mobility", "wall", ["psi", "phi"]),
        )
        complaint = (
            f"the wall's dissipation does not conserve what it claims ({wall.conserves!r}). "
            "Correct its conserves, its beta or its dissipation."
        )
        return [
            standard.conserved_flow("mobility", "bulk", {("phi", "phi"): bulk}, {"phi": "mu"}),
            Dissipation(
                "the wall's dissipation",
                law,
                {"#mobility": along},
                claims=tuple(Claim(fields, complaint) for fields in _CLAIMS[wall.conserves]),
                is_proven=type(wall) in WALLS.values(),
            ),
        ]

    def _cautions(self, wets: bool) -> list[Caution]:
        model, found = self._model, []
        if idle := [k for k, usual in _wall_defaults(model).items() if getattr(model, k) != usual]:
            message = f"the domain has no wall, so nothing uses the model's {', '.join(idle)}."
            found.append(Caution(message, has_wall=False))
        if model.wall.mu_wall == "zero" and model.wall_mobility != 1:
            found.append(Caution("a static wall does not use wall_mobility.", has_wall=True))
        if model.mobility_floor is not None and all(m.formula.is_number for m in self._mobilities):
            message = "the model's mobilities are numbers, so nothing uses mobility_floor."
            found.append(Caution(message))
        if isinstance(wall := model.wall, walls.Reaction) and math.isinf(wall.L) and wall.beta != 1:
            message = "a wall with L = inf exchanges nothing, so nothing uses its beta."
            found.append(Caution(message, has_wall=True))
        on_wall = [given.kind for label, given in self.potentials.items() if label != "potential"]
        is_flat = model.wall_potential is not None and set(on_wall) == {"zero"}
        if model.delta is not None and is_flat and not model.kappa:
            message = "kappa and the wall_potential are 0, so delta has no effect on the energy."
            found.append(Caution(message, has_wall=True))
        if wets and (model.kappa or model.wall.conserves == "each"):
            message = (
                "a droplet will not reach the wetting angle: that takes kappa = 0 and a wall that "
                'does not conserve psi, such as "allen-cahn" or "static".'
            )
            found.append(Caution(message, has_wall=True))
        return found
