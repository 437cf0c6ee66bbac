"""The law of each field in each place: its coefficients, which may be tensors and table rows."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import ufl

from .._base.errors import InputError, Mistakes, brief, choose, number, require_mapping
from .._symbolic.calculus import with_normal
from .._symbolic.expression import Expression, expression
from .._symbolic.form_domain import FormDomain, Function
from .._symbolic.parser import parse, parse_number
from . import matrices
from .fields import Field, with_known_keys
from .kinds import Coefficient, Pair, Tensor
from .lowered import LoweredModel, Tie

PART_KEYS = ["gradient", "mobility", "relaxation", "diffusion", "exchange"]
_IN_SPACE = ("gradient", "mobility", "diffusion")  # which may be tensors, and rows of a table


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

    gradient: Coefficient | None = None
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


def is_tensor(given: object) -> bool:
    return isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0


def read_tensor(given: Sequence[object], read: Callable[[object], Expression]) -> Tensor:
    """Read a list as a diagonal tensor, and a list of lists as a full one."""
    rows: list[Any] = given.tolist() if isinstance(given, np.ndarray) else [*given]
    size = len(rows)
    if not any(map(is_tensor, rows)):
        rows = [[own if i == j else 0.0 for j in range(size)] for i, own in enumerate(rows)]
    if not 1 <= size <= 3 or any(not is_tensor(row) or len(row) != size for row in rows):
        raise InputError(
            f"{brief(given)} is no tensor. Give a value for each axis, as in [1, 0.1], or a square "
            "list of lists."
        )
    return tuple(tuple(map(read, row)) for row in rows)


class FieldLaws:
    """Reads the coefficients of a field, and notes their mistakes.

    Attributes:
        usual: its law wherever no part has another.
        parts: its law on each named part of the wall that has its own.
        rows: for the gradient, the mobility and the diffusion, the entries that join it to other
            fields, or for the diffusion to potentials too.
        anisotropy: the factor γ on its tension, as a formula of the normal, if it has one.
        sizes: the number of axes of each tensor, by its label.
    """

    def __init__(
        self, given: Field, lowered: LoweredModel, unplaced: Collection[str], mistakes: Mistakes
    ) -> None:
        """`unplaced` has the fields whose side could not be read, which suit any formula."""
        self._lowered, self._unplaced, self._mistakes = lowered, unplaced, mistakes
        self._given, self.name, self._label = given, given.name, f"field.{given.name[:60]}"
        self._on = "wall" if self.name in unplaced else lowered[self.name].on
        self.rows: dict[str, dict[str, Coefficient]] = {key: {} for key in _IN_SPACE}
        self.sizes: dict[str, int] = {}
        self._floor = 0.0
        with mistakes.noted(f"{self._label}.mobility_floor: "):
            if given.mobility_floor is not None:
                self._floor = parse_number(given.mobility_floor, lowered.symbols)
                number("it", self._floor, above=0, most=1)
        found = len(mistakes.found)
        self.usual = self._law(Law(), {key: getattr(given, key) for key in PART_KEYS}, self._label)
        self.parts: dict[str, Law] = {}
        with mistakes.noted(f"{self._label}.parts: "):
            if given.parts is not None:
                self._read_parts(given.parts)
        self.anisotropy: Expression | None = None
        with mistakes.noted(f"{lowered.label(f'{self._label}.anisotropy')}: "):
            if given.anisotropy is not None:
                self._read_anisotropy(given.anisotropy, len(mistakes.found) == found)

    def entries(self, key: str) -> dict[str, Coefficient]:
        """The field's whole row of a table, on the wall's parts that have no law of their own."""
        own = getattr(self.usual, key)
        return ({self.name: own} if own else {}) | self.rows[key]

    def is_simple(self, key: str) -> bool:
        """Whether a coefficient is one scalar, with no cross terms."""
        return not (self.rows[key] or any(own.tensor for own in self.entries(key).values()))

    def _read_anisotropy(self, given: object, is_judged: bool) -> None:
        factor = self._lowered.formula(given, self._on, "anisotropy")
        is_plain = self.usual.gradient and self.is_simple("gradient")
        if is_judged and (not is_plain or self.places("gradient")):
            raise InputError(
                f"it multiplies the gradient energy, so {self.name} needs a gradient that is one "
                "number, with no tensor, cross terms or parts. Give it that."
            )
        self.anisotropy = factor

    def _read_parts(self, parts: Mapping[str, object]) -> None:
        require_mapping("it", parts, "{ top = { mobility = 5 } }")
        if self._on != "wall":
            raise InputError(
                f'{brief(parts)} is for a field with on = "wall". In the bulk, write the '
                "coefficient as a formula of x, y, z or inside(REGION)."
            )
        for part, table in parts.items():
            label = f"{self._label}.parts.{str(part)[:50]}"
            with self._mistakes.noted(f"{label}: "):
                keys = with_known_keys(table, PART_KEYS, "{ mobility = 5 }")
                for key in (key for key in keys if key in _IN_SPACE):
                    if not self.is_simple(key) or is_tensor(keys[key]):
                        raise InputError(
                            f"a {key} that has cross terms or is a tensor cannot differ from part "
                            "to part. Remove one."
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
                elif key == "relaxation":
                    law = replace(law, relaxation=self._entry(key, own, value), is_static=False)
                else:
                    is_row = isinstance(value, Mapping) and label == self._label
                    entry = (self._row if is_row else self._entry)(key, own, value)
                    law = replace(law, **{key: entry})  # type: ignore[arg-type]
        return replace(law, keys=frozenset(table))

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

    def _formula(self, key: str, given: object) -> Expression:
        lowered = self._lowered
        if key != "gradient":
            return with_normal(lowered.formula(given, self._on, "coefficient"), self.name)
        if isinstance(given, Expression):
            return given
        reason = "a gradient's coefficient must be a number. Write others in [energy], with dx."
        return parse(
            given, (), lowered.symbols, barred=dict.fromkeys([*lowered.names, *"xyzt"], reason)
        )

    def _entry(
        self, key: str, label: str, given: object, is_own: bool = True
    ) -> Coefficient | None:
        """A coefficient, or its entry for another field. It is None for 0."""
        tensor: Tensor = ()
        if is_tensor(given) and key in _IN_SPACE:
            tensor = read_tensor(given, lambda own: self._formula(key, own))  # type: ignore[arg-type]
            self.sizes[label] = len(tensor)
            formula = sum((row[i] for i, row in enumerate(tensor)), expression(0.0)) / len(tensor)
        else:
            formula = self._formula(key, given)
        formulas = [own for row in tensor for own in row] or [formula]
        if all(own.bound.value == 0 for own in formulas):
            return None
        if self._on == "global" and key in _IN_SPACE:
            raise InputError("a global field is the same everywhere, so it has none. Remove it.")
        # With no rate, a field's energy may be at a maximum, as that of an electric potential is.
        may_be_negative = not is_own or (
            key == "gradient" and not self._lowered[self.name].has_rate
        )
        if not may_be_negative and all(own.bound.is_number for own in formulas):
            if tensor:
                matrices.check_tensor(tensor)
            else:
                number("it", formula.bound.value, least=0)
        floor = None if may_be_negative else 0.0 if key == "diffusion" else self._floor
        is_diffusivity = key == "diffusion" and is_own
        return Coefficient(label, formula, floor, is_diffusivity=is_diffusivity, tensor=tensor)

    def _row(self, key: str, label: str, given: object) -> Coefficient | None:
        """Read a row of a table. Return the field's own entry, and keep the others in `rows`."""
        assert isinstance(given, Mapping)
        lowered, entries = self._lowered, dict[str, Coefficient | None]()
        potentials = [v.potential for v in lowered.variables if key == "diffusion"]
        with Mistakes() as mistakes:
            for spelt, text in given.items():
                with mistakes.noted():
                    if (other := choose(spelt, [*lowered.names, *potentials], "field")) in entries:
                        raise InputError(f"{other} is given twice, in two spellings. Keep one.")
                    sides = lowered[other].on, lowered[self.name].on
                    if sides[0] != sides[1] and not {self.name, other} & {*self._unplaced}:
                        raise InputError(
                            f"{other} is a {sides[0]} field and {self.name} a {sides[1]} field, so "
                            "their gradients cannot meet. Remove the entry."
                        )
                    if key != "diffusion" and lowered[other].parts != lowered[self.name].parts:
                        raise InputError(
                            f"{other} and {self.name} live in different places, so they can share "
                            f"no {key}. Give both the same on, or remove the entry."
                        )
                    entries[other] = self._entry(key, label, text, other == self.name)
        own = entries.pop(self.name, None)
        self.rows[key] = {other: entry for other, entry in entries.items() if entry}
        return own

    def places(self, *keys: str) -> list[str]:
        """The parts that give any of these keys."""
        return [part for part, law in self.parts.items() if law.keys & {*keys}]
