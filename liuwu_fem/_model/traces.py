"""The law of each field in each place, and the ties and sectors that follow for a trace."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import ufl

from .._base.errors import InputError, Mistakes, brief, choose, number, require_mapping
from .._symbolic.expression import Expression, expression, quantity, symbolic, variable
from .._symbolic.form_domain import FormDomain, Function
from .._symbolic.intervals import Interval
from .._symbolic.parser import parse, parse_number
from .._symbolic.structure import curved_part, is_positive
from .._symbolic.wells import Graph
from . import kinds
from .fields import Field, with_known_keys
from .kinds import Coefficient, Jump, Pair, Place
from .lowered import FieldSpec, LoweredModel, Tie

PART_KEYS = ["gradient", "mobility", "relaxation", "diffusion", "exchange"]
# Where a mobility vanishes at a node of the wall, nothing divides the force there between μ and μΓ.
# So at those nodes alone it keeps this share of its size. With less, Newton's method fails.
_LEAST_AT_WALL = 1e-6


class Exchange(NamedTuple):
    """The condition L m ∂ₙμ = β μΓ − μ between a bulk field and its wall field."""

    L: float
    beta: float


@dataclass(frozen=True)
class FormLaw:
    """A wall's law in UFL, which a preset may give as the "form" of an exchange.

    Attributes:
        dissipation: takes the domain, the mobility, the potentials (μ, μΓ) and their tests.
        identity: a number that equal laws share.
    """

    dissipation: Callable[[FormDomain, Function, Sequence[Function], Sequence[Function]], ufl.Form]
    tie: Tie
    beta: float
    conserves: Literal["each", "sum", "bulk"]
    identity: int


@dataclass(frozen=True)
class Law:
    """The coefficients of a field in one place. One that is 0 is None.

    Attributes:
        is_static: whether the relaxation is infinite. Nothing else then moves the field.
        keys: for a part of the wall, the keys that it gives itself.
    """

    gradient: float | None = None
    mobility: Coefficient | None = None
    relaxation: Coefficient | None = None
    diffusion: Coefficient | None = None
    exchange: Exchange | FormLaw | None = None
    is_static: bool = False
    keys: frozenset[str] = field(default_factory=frozenset)

    @property
    def tie(self) -> Tie:
        if self.is_static:
            return "zero"
        if isinstance(self.exchange, FormLaw):
            return self.exchange.tie
        return "tied" if self.exchange and self.exchange.L == 0 else "free"

    @property
    def kind(self) -> tuple[object, ...]:
        """What two places must have in common to share one potential. Values may differ."""
        if isinstance(self.exchange, FormLaw):
            return (self.exchange.identity,)
        return () if self.is_static else (bool(self.mobility), bool(self.relaxation), self.exchange)

    @property
    def is_density(self) -> bool:
        """Whether a wall field has a mass to keep, which one that only relaxes has not."""
        if isinstance(self.exchange, FormLaw):
            return self.exchange.conserves != "bulk"
        return not (self.is_static or self.relaxation) or bool(self.mobility or self.diffusion)


def two_numbers(
    given: object, keys: Pair, symbols: Mapping[str, Expression]
) -> tuple[float, float]:
    """Read a table of a resistance, which may be 0 or infinite, and a ratio whose default is 1."""
    table = with_known_keys(given, [*keys], f"{{ {keys[0]} = 0.1 }}")
    if keys[0] not in table:
        raise InputError(f"{keys[0]} is missing. Add it.")
    resistance, ratio = (parse_number(table.get(key, 1.0), symbols) for key in keys)
    if resistance != math.inf:
        number(keys[0], resistance, least=0)
    number(keys[1], ratio)
    return resistance, ratio


class FieldLaws:
    """Reads the coefficients of a field, and notes their mistakes.

    Attributes:
        usual: its law wherever no part has another.
        parts: its law on each named part of the wall that has its own.
        rows: for "gradient" and "mobility", the entries that join it to other fields.
        frozen: the place of each parameter whose present value has decided what the terms are.
    """

    def __init__(
        self, given: Field, lowered: LoweredModel, unplaced: Collection[str], mistakes: Mistakes
    ) -> None:
        """`unplaced` has the fields whose side could not be read, which suit any formula."""
        self._lowered, self._unplaced, self._mistakes = lowered, unplaced, mistakes
        self._given, self.name, self._label = given, given.name, f"field.{given.name[:60]}"
        self.rows: dict[str, dict[str, Expression]] = {"gradient": {}, "mobility": {}}
        self.frozen: dict[str, str] = {}
        self._floor = 0.0
        with mistakes.noted(f"{self._label}.mobility_floor: "):
            if given.mobility_floor is not None:
                self._floor = parse_number(given.mobility_floor, lowered.symbols)
                number("it", self._floor, above=0, most=1)
                self.frozen |= dict.fromkeys(symbolic(self._floor).symbols, "mobility_floor")
        self.usual = self._law(Law(), {key: getattr(given, key) for key in PART_KEYS}, self._label)
        self.parts: dict[str, Law] = {}
        with mistakes.noted(f"{self._label}.parts: "):
            if given.parts is not None:
                self._read_parts(given.parts)

    def _read_parts(self, parts: Mapping[str, object]) -> None:
        require_mapping("it", parts, "{ top = { mobility = 5 } }")
        if self._lowered[self.name].on != "wall" and self.name not in self._unplaced:
            raise InputError(
                f'{brief(parts)} is for a field with on = "wall". In the bulk, write the '
                "coefficient as a formula of x, y and z."
            )
        for part, table in parts.items():
            label = f"{self._label}.parts.{str(part)[:50]}"
            with self._mistakes.noted(f"{label}: "):
                keys = with_known_keys(table, PART_KEYS, "{ mobility = 5 }")
                for key in (key for key in keys if self.rows.get(key)):
                    raise InputError(
                        f"a {key} that has cross terms cannot differ from part to part. Remove one."
                    )
                self.parts[str(part)] = self._law(self.usual, keys, label)

    def _law(self, law: Law, table: Mapping[str, object], label: str) -> Law:
        """A law with the values of some keys replaced."""
        for key, value in table.items():
            own = self._lowered.label(f"{label}.{key}")
            with self._mistakes.noted(f"{own}: "):
                if key == "exchange":
                    law = replace(law, exchange=self._exchange(value))
                elif key == "relaxation" and self._is_infinite(value):
                    law = replace(law, relaxation=None, is_static=True)
                else:
                    is_row = key in self.rows and label == self._label
                    formula = self._row(key, value) if is_row else self._entry(key, value)
                    law = self._with(law, key, own, formula)
        return replace(law, keys=frozenset(table))

    def _with(self, law: Law, key: str, label: str, formula: Expression | None) -> Law:
        if key == "gradient":
            return replace(law, gradient=quantity(formula) if formula else None)
        if key == "diffusion":
            diffusivity = Coefficient(label, formula, is_diffusivity=True) if formula else None
            return replace(law, diffusion=diffusivity)
        rate = Coefficient(label, formula, self._floor) if formula else None
        if key == "mobility":
            return replace(law, mobility=rate)
        return replace(law, relaxation=rate, is_static=False)

    def _is_infinite(self, value: object) -> bool:
        try:
            is_infinite = parse_number(value, self._lowered.symbols) == math.inf
        except InputError:  # it is a formula of the fields, or will be refused as one
            return False
        if is_infinite and self._given.trace_of is None:
            raise InputError("only that of a trace may be infinite. Give a number, or trace_of.")
        return is_infinite

    def _exchange(self, given: object) -> Exchange | FormLaw | None:
        if given is None or given == {}:
            return None
        if self._given.trace_of is None:
            raise InputError(f"{brief(given)} needs a bulk field to trade with. Give trace_of.")
        if isinstance(given, Mapping) and isinstance(law := given.get("form"), FormLaw):
            return law
        resistance, beta = two_numbers(given, ("L", "beta"), self._lowered.symbols)
        number("beta", beta, above=0)
        return Exchange(resistance, beta)

    def _entry(self, key: str, given: object, other: str | None = None) -> Expression | None:
        """The formula of a coefficient, or of its entry for another field. It is None for 0."""
        lowered = self._lowered
        if key == "gradient" and not isinstance(given, Expression):
            reason = "a gradient's coefficient must be a number. Use terms.EnergyForm for others."
            barred = dict.fromkeys([*lowered.names, *"xyzt"], reason)
            formula = parse(given, (), lowered.symbols, barred=barred)
        else:
            on = "wall" if self.name in self._unplaced else lowered[self.name].on
            formula = lowered.formula(given, on)
        if formula.bound.is_number and other is None:
            number("it", formula.bound.value, least=0)
        if formula.bound.value != 0:
            return formula
        self.frozen |= dict.fromkeys(formula.symbols, f"{self._label}.{key}, which is 0")
        return None

    def _row(self, key: str, given: object) -> Expression | None:
        """Read a row of a matrix. Return the field's own entry, and keep the others in `rows`."""
        if not isinstance(given, Mapping):
            return self._entry(key, given)
        lowered, entries = self._lowered, dict[str, Expression | None]()
        with Mistakes() as mistakes:
            for spelt, text in given.items():
                with mistakes.noted():
                    if (other := choose(spelt, lowered.names, "field")) in entries:
                        raise InputError(f"{other} is given twice, in two spellings. Keep one.")
                    sides = lowered[other].on, lowered[self.name].on
                    if sides[0] != sides[1] and not {self.name, other} & {*self._unplaced}:
                        raise InputError(
                            f"{other} is a {sides[0]} field and {self.name} a {sides[1]} field, so "
                            "their gradients cannot meet. Remove the entry."
                        )
                    entries[other] = self._entry(key, text, None if other == self.name else other)
        own = entries.pop(self.name, None)
        self.rows[key] = {other: entry for other, entry in entries.items() if entry}
        return own

    def places(self, *keys: str) -> list[str]:
        """The parts that give any of these keys."""
        return [part for part, law in self.parts.items() if law.keys & {*keys}]


def coupled(given: Field, lowered: LoweredModel, mistakes: Mistakes) -> FieldSpec:
    """A field with the bulk field that its `trace_of` names, and with its `coupling` to that."""
    own, label = lowered[given.name], f"field.{given.name[:60]}"
    K, alpha = 0.0, 1.0
    with mistakes.noted(f"{label}.coupling: "):
        if given.coupling is not None and given.trace_of is None:
            raise InputError(f"{brief(given.coupling)} needs a bulk field to hold. Give trace_of.")
        if given.coupling is not None:
            K, ratio = two_numbers(given.coupling, ("K", "alpha"), lowered.symbols)
            if not ratio:
                raise InputError("alpha must not be 0. To part the two fields, use K = inf.")
            alpha = ratio
    if given.trace_of is None:
        return own
    with mistakes.noted(f"{label}.trace_of: "):
        bulk = choose(given.trace_of, lowered.names, "field")
        if own.on != "wall":
            raise InputError(f'a trace is on the wall, not {brief(given.on)}. Set on = "wall".')
        if lowered[bulk].on != "bulk":
            raise InputError(f"{bulk} is on the wall itself. Name a field in the bulk.")
        for other in (v.name for v in lowered.variables if v.bulk == bulk):
            raise InputError(f"{other} is the trace of {bulk} already. Keep one.")
        return replace(own, bulk=bulk, trace_of=None if K else bulk, alpha=alpha, compliance=K)
    return own


def _under(field: FieldSpec, law: Law) -> FieldSpec:
    beta = law.exchange.beta if law.exchange and not law.is_static else 1.0
    return replace(field, tie=law.tie, weight=1 / beta, is_density=law.is_density)


def _with_sectors(field: FieldSpec, laws: FieldLaws) -> FieldSpec:
    """Divide the wall into sectors: parts whose laws are of one kind share one potential."""
    distinct, number_on = {laws.usual.kind: laws.usual}, {}
    for part, law in sorted(laws.parts.items()):  # a resumed run must number them alike
        distinct.setdefault(law.kind, law)
        number_on[part] = [*distinct].index(law.kind)
    if len(distinct) == 1:
        return _under(field, laws.usual)
    sectors, others = [], tuple(part for part, n in number_on.items() if n)
    for i, law in enumerate(distinct.values()):
        own = tuple(part for part, n in number_on.items() if n == i)
        sector = replace(
            _under(field, law),
            name=f"{field.name}.{i}",
            potential=f"{field.potential}.{i}",
            mass=f"{field.mass}.{i}",
            sector_of=field.name,
            extent=Place("wall", own) if i else Place("wall", without=others),
        )
        sectors.append(sector)
    is_static = all(sector.tie == "zero" for sector in sectors)
    return replace(field, tie="zero" if is_static else "free", sectors=tuple(sectors))


def tied(field: FieldSpec, laws: FieldLaws, bulk: Law, is_driven: bool) -> FieldSpec:
    """Settle how the balance of a coupled wall field is tied to that of its bulk field.

    Args:
        bulk: the law of that bulk field.
        is_driven: whether its potential moves it. If not, the two balances are added.
    """
    every, name = [laws.usual, *laws.parts.values()], field.bulk
    if not is_driven:
        is_apart = (law.is_static or (law.exchange and law.tie != "tied") for law in every)
        if field.compliance or any(is_apart) or laws.places("exchange"):
            raise InputError(
                f"a coupling, an exchange and a static wall act through the potential of {name}, "
                f"which has no mobility or relaxation. Give it one, or join the fields by a "
                'reaction with on = "wall" in place of trace_of.'
            )
        beta = laws.usual.exchange.beta if laws.usual.exchange else 1.0
        return replace(field, tie="tied", weight=1 / beta, is_density=laws.usual.is_density)
    if bulk.diffusion and laws.usual.exchange is None and not laws.usual.is_static:
        raise InputError(
            f"{name} both diffuses and follows its potential, so it is unclear whether the wall "
            "gains what the bulk loses. Give exchange = { L = 0 } if it does, or { L = inf }."
        )
    if field.compliance and any(law.tie == "zero" for law in every):
        raise InputError(
            f"a coupling with K > 0 cannot go with a static wall, since {field.name} would have no "
            "law of motion. Give it a large relaxation, or use K = 0."
        )
    return _with_sectors(field, laws)


def coupling_energy(field: FieldSpec, label: str) -> Iterator[kinds.QuadraticEnergy]:
    """Yield the energy ∫Γ (αv − u)²/(2K), unless K is 0 or infinite."""
    if field.bulk and 0 < field.compliance < math.inf:
        pair, weight = (field.name, field.bulk), quantity(1 / symbolic(field.compliance))
        yield kinds.QuadraticEnergy(
            label, Place("wall"), jump=Jump(pair, pair, field.alpha, weight)
        )


def exchange_jump(own: FieldSpec, bulk: FieldSpec, exchange: Exchange) -> Jump | None:
    """The dissipation ∫Γ (β μΓ − μ)²/L, unless L is 0 or infinite."""
    if not 0 < exchange.L < math.inf:
        return None
    rows, columns = (own.name, bulk.name), (own.potential, bulk.potential)
    return Jump(rows, columns, exchange.beta, quantity(1 / symbolic(exchange.L)))


def form_dissipation(
    label: str, place: Place, own: FieldSpec, bulk: FieldSpec, law: FormLaw, mobility: Coefficient
) -> kinds.Dissipation:
    """The term of a law in UFL, with the claims about conservation that a run must test."""

    def form(domain: FormDomain, u: kinds.Functions, v: kinds.Functions) -> ufl.Form:
        potentials, tests = (u[bulk.potential], u[own.potential]), (v[bulk.name], v[own.name])
        return law.dissipation(domain, u["#mobility"], potentials, tests)

    complaint = (
        f"{label} does not conserve what it claims ({law.conserves!r}). "
        "Correct its conserves, its beta or its dissipation."
    )
    sums: dict[str, list[tuple[str, ...]]] = {
        "each": [(bulk.name,), (own.name,)],
        "sum": [(bulk.name, own.name)],
        "bulk": [(bulk.name,)],
    }
    claims = tuple(kinds.Claim(fields, complaint) for fields in sums[law.conserves])
    return kinds.Dissipation(label, place, {"#mobility": mobility}, form=form, claims=claims)


def with_wall_floor(
    rate: Coefficient, field: FieldSpec, terms: Iterable[kinds.Term]
) -> Coefficient:
    """A rate of a coupled pair of fields, kept above 0 at the wall's nodes if it has to be.

    It has to be if μΓ is an unknown of its own, and the rate can be 0 where the energy is defined.
    """
    if rate.formula.is_number or all(own.tie != "free" for own in field.balances):
        return rate
    density = expression(0.0)
    for term in terms:
        if isinstance(term, kinds.LocalEnergy) and term.place.on == "bulk":
            curved = curved_part(term.density, field.family).substitute(dict.fromkeys("xyzt", 0.0))
            density += curved if curved.variables == {field.family} else 0.0
    with np.errstate(all="ignore"):
        low, high = Graph(density.substitute({field.family: variable("u")})).defined
        margin = 1e-15 * (high - low) if high - low < math.inf else 0.0
        inside = np.array([low + margin, high - margin])
        ranges = {field.family: inside, field.name: np.sort(inside / field.alpha)}
        if is_positive(rate.formula, {name: Interval.of(*ends) for name, ends in ranges.items()}):
            return rate
    return replace(rate, wall_floor=_LEAST_AT_WALL)
