"""A model as the solver reads it, and the names that its formulas may use."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias, TypeVar

from .._base.errors import InputError, Mistakes, choose, require_mapping
from .._symbolic.calculus import (
    GRADIENT,
    INTEGRALS,
    Integral,
    Vocabulary,
    derivative_name,
    fields_under,
    parse_calculus,
)
from .._symbolic.expression import Expression, Symbol, expression, variable
from .._symbolic.parser import parse
from .._symbolic.regions import Places
from .._symbolic.tables import with_splines
from .kinds import Inertia, LocalRate, Place, Side, Term, Transport

Tie: TypeAlias = Literal["free", "tied", "zero"]
Use: TypeAlias = Literal["energy", "anisotropy", "coefficient", "rate", "slip"]
_ONE = expression(1.0)
T = TypeVar("T", bound=Term)


@dataclass(frozen=True)
class FieldSpec:
    """A field as the solver sees it, with its potential and its ties to other fields.

    Attributes:
        on: its support. A global field is one number.
        parts: the regions, or the parts of the boundary, to which it is confined, if any.
        potential: the name of the energy's derivative with respect to this field.
        mass: the name of its integral, as a column of the history.
        has_potential: whether any term needs that derivative.
        needs_start: whether it has no initial value of its own, so that a run must give one.
        bulk: for a wall field, the bulk field that it meets at the wall, as a trace or not.
        trace_of: that same field, if this one takes its values and is no unknown of its own.
        alpha, compliance: the α and the K of that coupling. A trace is its field divided by α.
        tie: whether its balance is its own, is added to that of `bulk`, or is absent. Its
            potential is then an unknown, a multiple of the bulk's, or zero.
        weight: its potential, and its balance, are this multiple of those that stand for them.
        is_density: whether a velocity carries it as an amount, which gathers where the fluid slows
            down. If not, its values are carried unchanged.
        sectors: if its law differs from place to place, a field for each law. The field stays one
            function, and each sector has a potential and a balance of its own.
        sector_of, extent: for such a sector, the field and the place.
        capacity: the factor on its rate, as a number or a formula of the position.
        integral: for a global field that stands for an integral in a formula, that integral.
    """

    name: str
    on: Side
    potential: str
    mass: str
    has_potential: bool = False
    needs_start: bool = False
    bulk: str | None = None
    trace_of: str | None = None
    alpha: float = 1.0
    compliance: float = 0.0
    tie: Tie = "free"
    weight: float = 1.0
    is_density: bool = True
    sectors: tuple["FieldSpec", ...] = ()
    sector_of: str | None = None
    extent: Place | None = None
    capacity: Expression = _ONE
    integral: Integral | None = None
    parts: tuple[str, ...] = ()

    @property
    def place(self) -> Place:
        """Where it lives."""
        return Place(self.on, self.parts)

    @property
    def has_rate(self) -> bool:
        return self.capacity.value != 0

    @property
    def is_brought(self) -> bool:
        """Whether a fluid that enters the domain brings it."""
        return self.on == "bulk" and self.has_rate

    @property
    def root(self) -> str:
        """The name of the unknown that stands for it."""
        return self.trace_of or self.whole

    @property
    def balances(self) -> tuple["FieldSpec", ...]:
        """The variables that each have one equation of motion: its sectors, or else itself."""
        return self.sectors or (self,)

    @property
    def whole(self) -> str:
        """The name of the field, also for a sector."""
        return self.sector_of or self.name

    @property
    def family(self) -> str:
        """The name that a bulk field shares with the wall field that is coupled to it."""
        return self.bulk or self.name

    @property
    def scale(self) -> float:
        """The field is this multiple of the unknown that stands for it."""
        return 1 / self.alpha if self.trace_of else 1.0

    @property
    def has_side_mass(self) -> bool:
        """Whether its mass is called that of its side, as mass_bulk is."""
        return self.mass.partition(".")[0] == f"mass_{self.on}"

    @property
    def equation(self) -> str:
        """The unknown whose test function tests this field's evolution."""
        return self.potential if self.has_potential else self.name


@dataclass(frozen=True)
class Caution:
    """A warning for the user. If `has_wall` is set, it is given only if the domain's is equal."""

    message: str
    has_wall: bool | None = None
    unless_source: str | None = None  # a source for this equation makes it untrue


@dataclass(frozen=True)
class LoweredModel:
    """Equations that have been checked, and reduced to fields and the basic kinds of term.

    Attributes:
        symbols: the parameters, by name.
        labels: what the user calls some keys, if a preset has written them.
        on_wall: the names of the features that have no meaning without a wall.
        idle_potentials: the potentials that move nothing.
        tensor_sizes: the number of axes of each tensor, by its label.
        places: the names of the domain's regions and parts, if a domain is known.
    """

    variables: tuple[FieldSpec, ...] = ()
    terms: tuple[Term, ...] = ()
    symbols: Mapping[str, Symbol] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    cautions: tuple[Caution, ...] = ()
    on_wall: tuple[str, ...] = ()
    idle_potentials: tuple[str, ...] = ()
    tensor_sizes: Mapping[str, int] = field(default_factory=dict)
    places: Places | None = None

    @functools.cached_property
    def constants(self) -> dict[str, float | Expression]:
        """The present value of each parameter. That of data is a formula of the position."""
        values = {name: symbol.bound for name, symbol in self.symbols.items()}
        return {name: own.value if own.is_number else own for name, own in values.items()}

    def of_kind(self, kind: type[T]) -> list[T]:
        return [term for term in self.terms if isinstance(term, kind)]

    def label(self, key: str) -> str:
        return self.labels.get(key, key)

    @functools.cached_property
    def _by_name(self) -> dict[str, FieldSpec]:
        return {name: v for v in self.variables for name in (v.name, v.potential)}

    def __contains__(self, name: str) -> bool:
        return name in self._by_name or name in self.sectors

    def __getitem__(self, name: str) -> FieldSpec:
        """The field or the sector of this name, or of the potential of this name."""
        return self._by_name.get(name) or self.sectors[name]

    @functools.cached_property
    def sectors(self) -> dict[str, FieldSpec]:
        """Each sector, under its own name and under that of its potential."""
        return {n: s for v in self.variables for s in v.sectors for n in (s.name, s.potential)}

    @property
    def balances(self) -> list[FieldSpec]:
        """The variables, with each one that has sectors replaced by those sectors."""
        return [balance for v in self.variables for balance in v.balances]

    def with_rates_by_sector(self) -> "LoweredModel":
        """A copy in which a rate that involves a field with sectors is stated once for each."""

        def copies(term: Term) -> list[Term]:
            if not isinstance(term, LocalRate | Inertia):
                return [term]
            for v in self.variables:
                if v.sectors and (v.name in term.changes or term.symbolic.uses([v.potential])):
                    return [copy for s in v.sectors for copy in copies(_on_sector(term, v, s))]
            return [term]

        return replace(self, terms=tuple(copy for term in self.terms for copy in copies(term)))

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.named]

    @property
    def named(self) -> list[FieldSpec]:
        """The fields that the user has named, which are all but those of integrals."""
        return [field for field in self.variables if not field.integral]

    @property
    def has_changing_coefficients(self) -> bool:
        """Whether any coefficient, such as a mobility, depends on the fields or the time."""
        coefficients = (
            c for t in self.terms if isinstance(t, Transport) for c in t.coefficients.values()
        )
        return any(coefficient.formula.variables - set("xyz") for coefficient in coefficients)

    def needing_potentials(self, names: Iterable[str]) -> "LoweredModel":
        """A copy in which these fields, and any that are coupled to them, have potentials.

        Other names are ignored.
        """
        families = {self[name].family for name in names if name in self._by_name}

        def marked(v: FieldSpec) -> FieldSpec:
            return replace(v, has_potential=True, sectors=tuple(map(marked, v.sectors)))

        variables = (marked(v) if v.family in families else v for v in self.variables)
        return replace(self, variables=tuple(variables))

    def _vocabulary(self, on: Side, use: Use) -> Vocabulary:
        """The names that a kind of formula may use, and the reason why each other is barred."""
        names: dict[Side, list[str]] = {"global": [], "bulk": [], "wall": []}
        barred = {"dt(": "only a reaction's rate may use dt. Write this as a reaction."}
        barred = {} if use == "rate" else barred
        if use in ("energy", "anisotropy", "slip"):
            cure = "Make the integral a global field, or write the force as a reaction."
            barred |= {f"{call}(": f"an energy cannot use {call}. {cure}" for call in INTEGRALS}
        if use == "anisotropy":
            barred |= {f"{call}(": "it may use only the normal's direction." for call in GRADIENT}
        for v in self.named:
            names[v.on] += [v.name, v.potential] if use == "rate" else [v.name]
            barred[v.potential] = (
                f"{v.potential!r} is a potential, which only a reaction's rate may use. "
                "Write this in terms of the fields."
            )
            barred[derivative_name("dt", v.potential)] = "dt takes fields, and not potentials."
            for operator in GRADIENT:
                if v.sectors:
                    reason = f"{v.potential} jumps where two laws meet, so it has no gradient."
                    barred[derivative_name(operator, v.potential)] = reason
                if (on, use, v.on) == ("wall", "energy", "bulk"):
                    barred[derivative_name(operator, v.name)] = (
                        "an energy on the wall may use only a wall field's gradient. Give "
                        f"{v.name} a trace, and differentiate that."
                    )
        sides = names["global"], names["bulk"], names["wall"]
        return Vocabulary(*sides, self.symbols, barred, self.places)

    def formula(self, given: object, on: Side, use: Use = "energy") -> Expression:
        """Parse a formula of the fields that exist on one side, the position and the time.

        Its parameters stay symbols. A preset may give an expression in place of the text.
        """
        words = self._vocabulary(on, use)
        if not isinstance(given, Expression):
            formula = parse_calculus(given, words, on, normal=use in ("anisotropy", "coefficient"))
            return with_splines(formula) if use in ("energy", "anisotropy") else formula
        for name in sorted(fields_under(given).intersection(words.on_wall)):
            parse_calculus(name, words, on)  # which refuses it in the bulk
        return given

    def known_formula(
        self,
        given: object,
        variables: str,
        reason: str,
        random: bool = False,
        regions: bool = False,
    ) -> Expression:
        """Parse a formula that is known in advance. `reason` says why it may use no field.

        A start may be `random`. That, and a formula for `regions`, may use inside(…).
        """
        barred = {name: f"{name!r} is an unknown, and {reason}" for name in self._by_name}
        if "x" not in variables:
            barred |= dict.fromkeys("xyz", "this is one number, so it cannot use x, y or z.")
        return parse(given, variables, self.symbols, random, barred, regions or random)

    def given_formula(
        self, given: object, variables: str, reason: str, random: bool = False
    ) -> Expression:
        """The same as `known_formula`, at the present values of the parameters."""
        return self.known_formula(given, variables, reason, random).bound

    @property
    def equations(self) -> list[str]:
        """The names of the user's fields and of their potentials."""
        return [name for field in self.named for name in (field.name, field.potential)]

    def check_changeable(self, name: str) -> None:
        if self[name].tie == "zero" and name == self[name].name:
            raise InputError(
                f"a static wall has no equation for {name}. Choose another wall, or use a source "
                f"for {self[name].potential}."
            )

    def with_sources(self, sources: Mapping[str, float | str]) -> "LoweredModel":
        """A copy with a source, a formula of x, y, z and t, in each equation that is named."""
        require_mapping("sources", sources, '{"phi": "sin(t)"}')
        mistakes, formulas = Mistakes(), dict[str, Expression]()
        for given, text in sources.items():
            with mistakes.noted(f"source.{str(given)[:70]}: "):
                name = choose(given, self.equations, "equation")
                self.check_changeable(name)
                if name in formulas:
                    raise InputError(f"{name} is given twice, in two spellings. Keep one.")
                reason = "a source may use only x, y, z and t. State it as a reaction."
                variables = "t" if self[name].on == "global" else "xyzt"
                formulas[name] = self.known_formula(text, variables, reason, regions=True)
        mistakes.raise_any()
        added = {
            name: LocalRate(f"source.{name}", Place(self[name].on), formula, {name: 1.0}, False)
            for name, formula in formulas.items()
            if formula.value != 0
        }
        terms = {name: term for name, term in added.items() if not term.is_dormant}
        cautions = [caution for caution in self.cautions if caution.unless_source not in terms]
        for name, term in terms.items():
            if term.place.on == "wall" and not self[name].parts:
                message = f"the domain has no wall, so nothing uses {term.label}."
                cautions.append(Caution(message, has_wall=False))
            if name in self.names and any(s.tie == "zero" for s in self[name].sectors):
                message = f"{term.label} does not act where the wall is static."
                cautions.append(Caution(message))
            if name in self.idle_potentials:
                cautions.append(Caution(f"nothing follows {name}, so {term.label} moves nothing."))
        result = replace(self, terms=(*self.terms, *added.values()), cautions=tuple(cautions))
        return result.needing_potentials(name for name in added if name not in self.names)


def _on_sector(term: LocalRate | Inertia, field: FieldSpec, sector: FieldSpec) -> Term:
    rate = term.symbolic.substitute({field.potential: variable(sector.potential)})
    changes = {sector.name if name == field.name else name: c for name, c in term.changes.items()}
    return replace(term, symbolic=rate, changes=changes)
