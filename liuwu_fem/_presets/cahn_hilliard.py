"""The ready-made model: Cahn-Hilliard with a wall, written as two named fields and an energy."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from dataclasses import fields as arguments_of
from typing import Any

from .. import potentials
from .._base.errors import InputError, Mistakes, brief, folded, number, require_mapping
from .._model import kinds
from .._model.equations import Expansion, Preset, symbol_for
from .._model.fields import Entry, Field
from .._model.given import Energy
from .._model.laws import is_tensor
from .._model.lowered import Caution, LoweredModel
from .._symbolic.calculus import Vocabulary, parse_calculus, with_normal
from .._symbolic.expression import (
    Expression,
    Parameter,
    Symbol,
    apply,
    expression,
    symbolic,
    variable,
)
from .._symbolic.parser import check_name, names_in
from .._symbolic.structure import curved_part
from ..potentials import Potential
from ..walls import LiuWu, Robin, Static, Wall
from .wall_laws import WallLaws, checked_coupling, checked_law

POTENTIALS = potentials._NAMED
_UNSET: Any = None  # a default that is filled in, and that depends on the other arguments
_START_CURE = "Start from values of phi at which it is, such as |phi| < 1 for flory-huggins."


@dataclass(frozen=True)
class Model(Preset):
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
        on: the regions in which φ lives. The default is the whole bulk.
        anisotropy: a formula γ of the interface's unit normal, in nx, ny and nz, or in 2D in its
            angle theta. The bulk's gradient energy is multiplied by γ², and so the tension by γ.
        delta: δ, the counterpart of ε on the wall. The default is ε.
        kappa: κ ≥ 0, the weight of the gradient along the wall. The default is 1.
        potential: F, as a `Potential`, a name, or a formula in phi, x, y, z, t.
        wall_potential: G, given in the same way, with psi in a formula. The default is F.
        part_potentials: another G on named parts of the wall.
        wall: the wall's law, from `liuwu_fem.walls`. The default is `LiuWu()`.
        part_walls: another law on named parts of the wall.
        coupling: "trace" for ψ = φ on the wall, or `walls.Robin(K, alpha)`.
        mobility: the mobility in the bulk, as a number or a formula in phi, x, y, z, t. A list of
            those is a diagonal tensor, and a list of lists a full one.
        wall_mobility: the mobility on the wall, as a number or a formula in psi, x, y, z, t. The
            default is 1.
        part_mobilities: another wall_mobility on named parts of the wall.
        mobility_floor: the least value of a mobility's formula, as a share of its greatest.
            By default there is no floor, and a formula counts as 0 where it is negative.
        parameters: numbers or `Data` that formulas may use, beside epsilon and delta.
        fields: the names of any fields of `Equations` that these formulas use.
    """

    epsilon: float | None = None
    _: KW_ONLY
    gradient: float | None = None
    on: Sequence[str | int] | None = None
    anisotropy: float | str | None = None
    delta: float | None = None
    kappa: float = _UNSET
    potential: Potential | str = "double-well"
    wall_potential: Potential | str | None = None
    part_potentials: Mapping[str, Potential | str] = field(default_factory=dict)
    wall: Wall = _UNSET
    part_walls: Mapping[str, Wall] = field(default_factory=dict)
    coupling: Robin | str = "trace"
    mobility: Entry = 1.0
    wall_mobility: float | str = _UNSET
    part_mobilities: Mapping[str, float | str] = field(default_factory=dict)
    mobility_floor: float | None = None
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    fields: Sequence[str] = ()
    _checked: "CheckedModel" = field(init=False, repr=False, compare=False)
    _omitted: frozenset[str] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_mapping("parameters", self.parameters, '{"k": 2}')
        require_mapping("part_potentials", self.part_potentials, '{"top": "zero"}')
        require_mapping("part_walls", self.part_walls, '{"top": walls.AllenCahn()}')
        require_mapping("part_mobilities", self.part_mobilities, '{"top": 50}')
        if isinstance(self.fields, str) or not isinstance(self.fields, Sequence):
            raise InputError(f'fields must be a list such as ["c"], not {brief(self.fields)}.')
        defaults = _wall_defaults(self)
        omitted = frozenset(name for name in defaults if getattr(self, name) is None)
        object.__setattr__(self, "_omitted", omitted)
        for name in omitted:
            object.__setattr__(self, name, defaults[name])
        object.__setattr__(self, "_checked", CheckedModel(self))

    def _expanded(self, others: Sequence[Field], mistakes: Mistakes) -> Expansion:
        named = [other.name for other in others if isinstance(other.name, str)]
        for name in (name for name in self.fields if name not in named):
            mistakes.add(f"the model uses the field {name!r}. Give that to Equations, beside it.")
        for key, text in _formulas_of(self).items():
            for name in fields_in([text], {*named} - {*self.fields, *self._checked.symbols}):
                mistakes.add(
                    f"model.{key}: {name!r} is a named field, which the model does not know of. "
                    f'Give it fields=["{name}"].'
                )
        return self._checked.expansion(others)

    def _conflicts(self, terms: Sequence[kinds.Term]) -> Iterator[str]:
        for term in terms:
            if isinstance(term, kinds.LocalEnergy) and term.place.on == "bulk" and _is_wetted(self):
                curved = curved_part(term.density, "phi")
                if curved.variables - set("xyzt") == {"phi"}:
                    yield (
                        f"{term.label} changes the phases of phi or their tension, but wetting "
                        "takes those from model.potential alone. Move the terms in phi alone there."
                    )


def uses_wetting(wall_potentials: Iterable[object]) -> bool:
    return any(isinstance(g, Potential) and g.kind == "wetting" for g in wall_potentials)


def _is_wetted(model: Model) -> bool:
    return uses_wetting([model.wall_potential, *model.part_potentials.values()])


def _has_plain_wall(model: Model) -> bool:
    """Whether by default the wall has no energy and no dynamics, beyond a `wetting` potential."""
    return model.gradient is not None or _is_wetted(model)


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
    names = (key.name for key in arguments_of(model) if key.init and key.name not in model._omitted)
    return {name: value for name in names if (value := getattr(model, name)) is not None}


def checked(model: Model) -> "CheckedModel":
    return model._checked


def reserved_names(has_epsilon: bool) -> list[str]:
    """The names that a model defines in formulas, and that a parameter therefore cannot have."""
    return ["phi", "psi", *(["epsilon", "delta"] if has_epsilon else [])]


def _formulas_of(model: Model) -> dict[str, object]:
    """The arguments that may be formulas."""
    keys = "potential", "wall_potential", "mobility", "wall_mobility"
    parts = {f"wall_potential on {name}": given for name, given in model.part_potentials.items()}
    moving = {f"wall_mobility on {name}": given for name, given in model.part_mobilities.items()}
    return {key: getattr(model, key) for key in keys} | parts | moving


def fields_in(values: Iterable[object], named: Collection[str]) -> list[str]:
    """The named fields that some values of a model's keys use, as far as those are formulas."""
    texts = (text for text in values if isinstance(text, str) and folded(text) not in POTENTIALS)
    used = {name for text in texts for name in names_in(text) if name in named}
    return sorted(used - {"phi", "psi", *"xyzt"})


@dataclass(frozen=True)
class _Potentials(Energy):
    """The energies F and G, under the model's own names for them and with their obstacles."""

    penalties: Mapping[str, float | None] = field(default_factory=dict)  # by the key of each

    def _lowered(self, lowered: LoweredModel, label: str) -> list[kinds.Term]:
        terms = list[kinds.Term]()
        for term in super()._lowered(lowered, label):
            assert isinstance(term, kinds.LocalEnergy)
            name = "the potential" if term.place.on == "bulk" else "the wall_potential"
            penalty = self.penalties["".join(term.place.parts) or f"#{term.place.on}"]
            terms.append(replace(term, label=name, penalty=penalty, cure=_START_CURE))
        return terms


class CheckedModel:
    """A model's arguments, checked and parsed. It raises all their mistakes at once.

    Attributes:
        symbols: its parameters, with epsilon and delta if it has those.
        potentials: those in use, by the name of the argument or of the part of the wall.
        mobilities: the formulas of the bulk, of the wall and of its parts, by such names.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._mistakes = model, Mistakes()
        self.symbols: dict[str, Symbol] = {}
        self.potentials: dict[str, Potential] = {}
        self._read_numbers()
        self._laws = self._checked_laws()
        self._energy = self._read_potentials()
        given = {"mobility": model.mobility, "wall_mobility": model.wall_mobility}
        if is_tensor(model.mobility):  # the field reads it
            del given["mobility"]
        given |= {f"wall_mobility on {part}": m for part, m in model.part_mobilities.items()}
        self.mobilities = {label: self._mobility(label, m) for label, m in given.items()}
        self._mistakes.raise_any()

    def _number(self, name: str, **bounds: float) -> Expression:
        with self._mistakes.noted():
            number(name, given := getattr(self._model, name), **bounds)
            return symbolic(given)
        return expression(1.0)  # a stand-in, so that checking can go on

    def _read_numbers(self) -> None:
        model, mistakes = self._model, self._mistakes
        kappa, one = self._number("kappa", least=0), expression(1.0)
        if model.gradient is None:
            if model.epsilon is None:
                mistakes.add("epsilon is missing. Give it, or gradient for physical units.")
            width = one if model.epsilon is None else self._number("epsilon", above=0)
            epsilon = Symbol(symbol="epsilon", definition=width)
            width = epsilon if model.delta is None else self._number("delta", above=0)
            delta = Symbol(symbol="delta", definition=width)
            self.symbols |= {"epsilon": epsilon, "delta": delta}
            self._gradients: tuple[Expression, Expression] = epsilon, delta * kappa
            self._divisors: tuple[Expression, Expression] = epsilon, delta
            self._tension_unit: Expression = delta
        else:
            for name in ("epsilon", "delta"):
                if getattr(model, name) is not None:
                    mistakes.add(f"{name} has no meaning beside gradient. Give one or the other.")
            self._gradients, self._divisors = (self._number("gradient", above=0), kappa), (one, one)
            self._tension_unit = apply("sqrt", self._gradients[0])
        if model.mobility_floor is not None:
            self._number("mobility_floor", above=0, most=1)
        for name, value in model.parameters.items():
            with mistakes.noted("parameters: "):
                check_name(name, "parameter", reserved_names(model.gradient is None))
                self.symbols[name] = symbol_for(name, 1.0)  # a stand-in, if its value is refused
                self.symbols[name] = symbol_for(name, value)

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
        if not (_is_wetted(model) and "wall" in model._omitted):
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
        """A potential as a formula of phi. For one on the wall, `bulk` is that of the bulk."""
        setting = potentials._Setting(
            self.symbols, self._model.fields, bulk, self._tension_unit, self._laws.coupling.alpha
        )
        with self._mistakes.noted(f"{label}: "):
            self.potentials[label] = potential = potentials._potential(given)
            return potential._define(setting)
        return potentials.double_well()._define(setting)

    def _penalty(self, label: str) -> float | None:
        """The penalty of a potential, if that is the double obstacle. G is F by default."""
        potential = self.potentials.get(label, self.potentials.get("potential"))
        penalty = potential.parameters.get("penalty") if potential else None
        return None if penalty is None else float(penalty)

    def _read_potentials(self) -> _Potentials:
        model = self._model
        bulk = wall = self._density("potential", model.potential, None)
        if model.wall_potential is not None or _has_plain_wall(model):
            given = "zero" if model.wall_potential is None else model.wall_potential
            wall = self._density("wall_potential", given, bulk)
        labels = {str(part): f"wall_potential on {part}" for part in model.part_potentials}
        parts = {
            part: self._density(label, given, bulk)
            for (part, label), given in zip(
                labels.items(), model.part_potentials.values(), strict=True
            )
        }

        def on_wall(density: Expression) -> Expression:
            return (density / self._divisors[1]).substitute({"phi": variable("psi")})

        labels |= {"#bulk": "potential", "#wall": "wall_potential"}
        return _Potentials(
            bulk / self._divisors[0],
            on_wall(wall),
            {part: on_wall(density) for part, density in parts.items()},
            {key: self._penalty(label) for key, label in labels.items()},
        )

    def _mobility(self, label: str, given: Entry) -> Expression:
        formula, names = expression(1.0), ["phi"] if label == "mobility" else ["psi", "phi"]
        with self._mistakes.noted(f"{label}: "):
            barred = {"dt(": "only a reaction's rate may use dt."}
            words = Vocabulary((), [*names, *self._model.fields], (), self.symbols, barred)
            formula = with_normal(parse_calculus(given, words, "bulk", normal=True), names[0])
        if formula.bound.is_number:
            with self._mistakes.noted():
                number(label, formula.bound.value, least=0)
        return formula.substitute(dict.fromkeys(names, variable(names[0])))

    def expansion(self, others: Sequence[Field]) -> Expansion:
        """The fields phi and psi with their energy, in a model that has these other fields."""
        model, laws, usual = self._model, self._laws, self.mobilities["wall_mobility"]
        labels = {"field.phi.mobility": "mobility", "field.psi.coupling": "the coupling"}
        labels |= {f"field.{name}.initial": f"initial.{name}" for name in ("phi", "psi")}
        labels |= {"field.psi.gradient": "kappa", "model.bulk": "model.potential"}
        labels |= {"field.phi.anisotropy": "model.anisotropy", "field.phi.on": "model.on"}
        labels |= {"field.phi.gradient": "epsilon"} if model.gradient is None else {}
        moving, parts = dict.fromkeys(map(str, (*model.part_walls, *model.part_mobilities))), {}
        for part in (None, *moving):
            key, where = (f"field.psi.parts.{part}", f" on {part}") if part else ("field.psi", "")
            own = (
                f"wall_mobility{where}"
                if f"wall_mobility{where}" in self.mobilities
                else "wall_mobility"
            )
            labels |= {f"{key}.mobility": own, f"{key}.relaxation": own}
            labels[key] = f"the wall's dissipation{where}"
            parts[part] = laws.keys(part, self.mobilities.get(own, usual))
        on_rest, is_robin = parts.pop(None), isinstance(model.coupling, Robin)
        phi = Field(
            "phi",
            on=[model.on] if isinstance(model.on, str) else model.on or "bulk",
            gradient=_row("phi", self._gradients[0], "gradient", others),
            anisotropy=model.anisotropy,
            mobility=_row(
                "phi", self.mobilities.get("mobility", model.mobility), "mobility", others
            ),
            mobility_floor=model.mobility_floor,
            names={"potential": "mu", "mass": "mass_bulk"},
        )
        psi = Field(
            "psi",
            on="wall",
            trace_of="phi",
            coupling=vars(laws.coupling) if is_robin else None,
            gradient=_row("psi", self._gradients[1], "gradient", others),
            mobility=_row("psi", on_rest.pop("mobility"), "mobility", others),
            **on_rest,
            parts={str(part): keys for part, keys in parts.items()} or None,
            mobility_floor=model.mobility_floor,
            names={"potential": "mu_wall", "mass": "mass_wall"},
        )
        on_wall = [
            f"boundary.{part}"
            for part in {**dict.fromkeys(map(str, model.part_potentials)), **moving}
        ]
        on_wall += ["model.coupling"] if laws.coupling.K else []
        base = LoweredModel(
            symbols=self.symbols,
            labels=labels,
            cautions=tuple(self._cautions()),
            on_wall=tuple(on_wall),
        )
        reserved = reserved_names(model.gradient is None)
        return Expansion([phi, psi], {"model": self._energy}, base, ["phi"], reserved)

    def _cautions(self) -> list[Caution]:
        model, found = self._model, []
        if idle := [k for k, usual in _wall_defaults(model).items() if getattr(model, k) != usual]:
            message = f"the domain has no wall, so nothing uses the model's {', '.join(idle)}."
            found.append(Caution(message, has_wall=False))
        if model.mobility_floor and all(m.bound.is_number for m in self.mobilities.values()):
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


def _row(name: str, own: Entry, key: str, others: Sequence[Field]) -> Any:
    """A field's row of a symmetric matrix: its own entry, and those that others have for it."""
    rows = {other.name: getattr(other, key) for other in others if isinstance(other.name, str)}
    cross = {
        other: entry
        for other, row in rows.items()
        if isinstance(row, Mapping)
        for spelt, entry in row.items()
        if folded(str(spelt)) == name
    }
    return {name: own} | cross if cross else own
