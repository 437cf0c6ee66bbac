"""A model as the solver reads it, and the names that its formulas may use."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from .._base.errors import InputError, Mistakes, choose, require_mapping
from .._symbolic.expression import Expression, variable
from .._symbolic.parser import parse
from .kinds import Coefficient, LocalRate, Place, Side, Term, Transport


@dataclass(frozen=True)
class FieldSpec:
    """A field as the solver sees it, with its potential and its ties to other fields.

    Attributes:
        potential: the name of the energy's derivative with respect to this field.
        mass: the name of its integral, as a column of the history.
        has_potential: whether any term needs that derivative.
        trace_of: the bulk field whose values it takes, if it is no unknown of its own.
        tie: whether its potential is an unknown, follows that of `bulk`, or is zero.
        weight: its potential is this multiple of the unknown that stands for it.
        bulk: for the model's ψ, the field that it meets at the wall, as a trace or not.
        alpha, compliance: the α and the K of that coupling. A trace is its field divided by α.
        sectors: if its law differs from place to place, a variable for each law. The field stays
            one function, and each sector has a potential and a balance of its own.
        sector_of, extent: for such a sector, the field and the place.
    """

    name: str
    on: Side
    potential: str
    mass: str
    has_potential: bool = False
    trace_of: str | None = None
    tie: Literal["free", "tied", "zero"] = "free"
    weight: float = 1.0
    bulk: str | None = None
    alpha: float = 1.0
    compliance: float = 0.0
    sectors: tuple["FieldSpec", ...] = ()
    sector_of: str | None = None
    extent: Place | None = None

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
        """The name of the group of fields that it belongs to. Only φ and ψ share a group."""
        return self.bulk or self.name

    @property
    def scale(self) -> float:
        """The field is this multiple of the unknown that stands for it."""
        return 1 / self.alpha if self.trace_of else 1.0

    @property
    def is_named(self) -> bool:
        """Whether it is a field of the user's, and not one of the ready-made model."""
        return self.mass == f"mass_{self.name}"

    @property
    def equation(self) -> str:
        """The unknown whose test function tests this field's evolution."""
        return self.potential if self.has_potential else self.name


@dataclass(frozen=True)
class PartCoefficient(Coefficient):
    """A coefficient that is needed, and so evaluated, only on some of the wall."""

    place: Place = Place("wall")  # noqa: RUF009


def place_of(coefficient: Coefficient) -> Place:
    return coefficient.place if isinstance(coefficient, PartCoefficient) else Place(coefficient.on)


@dataclass(frozen=True)
class Caution:
    """A warning for the user. If `has_wall` is set, it is given only if the domain's is equal."""

    message: str
    has_wall: bool | None = None
    unless_source: str | None = None  # a source for this equation makes it untrue


@dataclass(frozen=True)
class LoweredModel:
    """Equations that have been checked, and reduced to variables and the basic kinds of term.

    Attributes:
        nonlinear: the names of the features that a linear scheme cannot take.
        on_wall: the names of the features that have no meaning without a wall.
        idle_potentials: the potentials that move nothing.
        constraints: the names of the features that leave the fields with no explicit rate.
    """

    variables: tuple[FieldSpec, ...] = ()
    terms: tuple[Term, ...] = ()
    constants: Mapping[str, float | Expression] | None = None
    cautions: tuple[Caution, ...] = ()
    nonlinear: tuple[str, ...] = ()
    on_wall: tuple[str, ...] = ()
    idle_potentials: tuple[str, ...] = ()
    constraints: tuple[str, ...] = ()

    @functools.cached_property
    def _by_name(self) -> dict[str, FieldSpec]:
        return {name: v for v in self.variables for name in (v.name, v.potential)}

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

        def copies(term: Term) -> Iterator[Term]:
            for v in self.variables if isinstance(term, LocalRate) else ():
                assert isinstance(term, LocalRate)
                if v.sectors and (v.name in term.changes or term.rate.uses([v.potential])):
                    for s in v.sectors:
                        rate = term.rate.substitute({v.potential: variable(s.potential)})
                        changes = {s.name if n == v.name else n: c for n, c in term.changes.items()}
                        yield replace(term, rate=rate, changes=changes)
                    return
            yield term

        return replace(self, terms=tuple(copy for term in self.terms for copy in copies(term)))

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def has_changing_coefficients(self) -> bool:
        """Whether any coefficient, such as a mobility, depends on the fields or the time."""
        coefficients = (
            c for t in self.terms if isinstance(t, Transport) for c in t.coefficients.values()
        )
        return any(coefficient.formula.variables - set("xyz") for coefficient in coefficients)

    def needing_potentials(self, names: Iterable[str]) -> "LoweredModel":
        """A copy in which each of these fields has a potential. Other names are ignored."""
        wanted = set(names)
        variables = (
            replace(v, has_potential=True) if wanted & {v.name, v.potential} else v
            for v in self.variables
        )
        return replace(self, variables=tuple(variables))

    def formula(self, text: float | str, on: Side, potentials: bool = False) -> Expression:
        """Parse a formula of the fields that exist on one side, the position and the time."""
        if not isinstance(text, str):
            return parse(text)
        names, barred = [*"xyzt"], dict[str, str]()
        for v in self.variables:
            if on == "bulk" and v.on == "wall":
                barred |= dict.fromkeys(
                    (v.name, v.potential),
                    f"{v.name!r} is a field on the wall, so it has no value in the bulk. "
                    "Move this term to the wall, or the field to the bulk.",
                )
            elif potentials:
                names += [v.name, v.potential]
            else:
                names.append(v.name)
                barred[v.potential] = (
                    f"{v.potential!r} is a potential, which only a reaction's rate may use. "
                    "Write this in terms of the fields."
                )
        return parse(text, names, self.constants, barred=barred)

    def given_formula(
        self, text: float | str, variables: str, reason: str, random: bool = False
    ) -> Expression:
        """Parse a formula that is known in advance. `reason` says why it may use no field."""
        barred = {name: f"{name!r} is an unknown, and {reason}" for name in self._by_name}
        return parse(text, variables, self.constants, random, barred)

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
                name = choose(given, self._by_name, "equation")
                self.check_changeable(name)
                if name in formulas:
                    raise InputError(f"{name} is given twice, in two spellings. Keep one.")
                reason = "a source may use only x, y, z and t. State it as a reaction."
                formulas[name] = self.given_formula(text, "xyzt", reason)
        mistakes.raise_any()
        terms = {
            name: LocalRate(f"source.{name}", Place(self[name].on), formula, {name: 1.0}, False)
            for name, formula in formulas.items()
            if formula.value != 0
        }
        cautions = [caution for caution in self.cautions if caution.unless_source not in terms]
        for name, term in terms.items():
            if term.place.on == "wall":
                message = f"the domain has no wall, so nothing uses {term.label}."
                cautions.append(Caution(message, has_wall=False))
            if name in self.names and any(s.tie == "zero" for s in self[name].sectors):
                message = f"{term.label} does not act where the wall is static."
                cautions.append(Caution(message))
            if name in self.idle_potentials:
                cautions.append(Caution(f"nothing follows {name}, so {term.label} moves nothing."))
        result = replace(self, terms=(*self.terms, *terms.values()), cautions=tuple(cautions))
        return result.needing_potentials(name for name in terms if name not in self.names)
