"""Named fields, and the terms that their coefficients stand for."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.errors import InputError, Mistakes, brief, choose, number
from .._symbolic.expression import Expression, expression
from .._symbolic.parser import check_name, parse
from . import matrices, weak_forms
from .kinds import Coefficient, Side, Term
from .lowered import FieldSpec, LoweredModel
from .weak_forms import Pair

_RESERVED = ("bulk", "wall", "velocity", "pressure", "mu", "and", "or", "not")
_LONGEST_NAME = 60
Row = float | str | Mapping[str, float | str]


@dataclass(frozen=True)
class Field:
    """An unknown function u in the bulk or on the wall, with the potential μ = δE/δu.

        ∂t u = ∇·(m ∇μ) + ∇·(D ∇u) − L μ + reactions

    Args:
        name: what formulas and results call it. Its potential is `mu_` and this name.
        on: "bulk" or "wall".
        initial: a number, a formula, or a function of points of shape (3, n).
        gradient: k, for the energy k/2 |∇u|².
        mobility: m, with which u flows down the gradient of its potential.
        relaxation: L, with which u relaxes in place, and is then not conserved.
        diffusion: D, with which u flows down its own gradient.

    The last three may be formulas of the fields, x, y, z and t. For cross terms, `gradient` and
    `mobility` may be a row of a symmetric matrix, such as {"b": 1, "c": "-b*c"}.
    """

    name: str
    _: KW_ONLY
    on: str = "bulk"
    initial: float | str | Callable[[Array], ArrayLike] = 0.0
    gradient: Row = 0.0
    mobility: Row = 0.0
    relaxation: float | str = 0.0
    diffusion: float | str = 0.0


def check_field_name(name: str, known: LoweredModel) -> None:
    check_name(name, "field")
    if name in (known.constants or ()):
        raise InputError(f"{name!r} is a parameter already. Rename the field, or the parameter.")
    if name.casefold() in _RESERVED or name.casefold().startswith("mu_"):
        raise InputError(
            f"{name!r} cannot name a field: bulk, wall, velocity, pressure, mu and names that "
            "start with mu_ are reserved. Rename the field."
        )
    if len(name) > _LONGEST_NAME or name != unicodedata.normalize("NFKC", name):
        raise InputError(f"{brief(name)} is too long, or has odd letters. Rename the field.")
    for other in known.variables:
        if other.name.casefold() == name.casefold():
            raise InputError(
                f"there is a field {other.name!r} already, and names must differ by more than "
                "letter case. Rename the field."
            )
        if other.mass in (f"{name}_min", f"{name}_max") or f"mass_{name}" in (
            f"{other.name}_min",
            f"{other.name}_max",
        ):
            raise InputError(
                f"it would share a column of the history with {other.name}. Rename it."
            )


def _side(field: Field) -> Side:
    return "wall" if choose(field.on, ["bulk", "wall"], "place") == "wall" else "bulk"


def _is_placed(field: Field) -> bool:
    with suppress(InputError):
        return bool(_side(field))
    return False


def variable_of(field: Field, mistakes: Mistakes) -> FieldSpec:
    """The variable of a field.

    If its `on` is wrong, it goes in the bulk, where it suits any formula.
    """
    on: Side = "bulk"
    with mistakes.noted(f"field.{field.name[:_LONGEST_NAME]}.on: "):
        on = _side(field)
    return FieldSpec(field.name, on, f"mu_{field.name}", f"mass_{field.name}")


class FieldTerms:
    """Turns the coefficients of some fields into terms, and notes their mistakes.

    Attributes:
        terms: the terms that the coefficients stand for.
        gradient_pairs: the pairs of fields whose gradients meet in the energy.
        driven, diffusing: the fields that their potential moves, and those that diffuse.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        lowered: LoweredModel,
        given_gradient: Mapping[Pair, float],
        mistakes: Mistakes,
    ) -> None:
        """`given_gradient` has the entries of the ready-made model, which other terms supply."""
        self._lowered_model, self._mistakes = lowered, mistakes
        self._ready_made = {name for name, _ in given_gradient}
        self.terms: list[Term] = []
        self.gradient_pairs, self.driven, self.diffusing = set[Pair](), set[str](), set[str]()
        self._unplaced = {field.name for field in fields if not _is_placed(field)}
        on: Side
        for on in ("bulk", "wall"):
            here = [field for field in fields if lowered[field.name].on == on]
            self._add_gradient(on, self._matrix(here, "gradient"), given_gradient)
            self._add_mobility(on, self._matrix(here, "mobility"))
        for field in fields:
            if rate := self._single(field, "relaxation"):
                self.terms.append(weak_forms.relaxation(field.name, f"mu_{field.name}", rate))
                self.driven.add(field.name)
            if diffusivity := self._single(field, "diffusion"):
                self.terms.append(weak_forms.diffusion(field.name, diffusivity))
                self.diffusing.add(field.name)

    def _formula(self, name: str, text: float | str) -> Expression:
        """Parse a coefficient of the field that has this name."""
        on = "wall" if name in self._unplaced else self._lowered_model[name].on
        return self._lowered_model.formula(text, on)

    def _single(self, field: Field, key: str) -> Coefficient | None:
        label, on = f"field.{field.name}.{key}", self._lowered_model[field.name].on
        with self._mistakes.noted(f"{label}: "):
            formula = self._formula(field.name, getattr(field, key))
            if not formula.is_number or number("it", formula.value, least=0):
                return Coefficient(label, on, formula)
        return None

    def _entry(self, name: str, other: str, key: str, text: float | str) -> Expression:
        lowered = self._lowered_model
        if lowered[other].on != lowered[name].on and not {name, other} & self._unplaced:
            raise InputError(
                f"{other} is a {lowered[other].on} field and {name} a {lowered[name].on} "
                "field, so their gradients cannot meet. Remove the entry."
            )
        if key == "gradient":
            reason = "a gradient's coefficient must be a number. Use terms.EnergyForm for others."
            barred = dict.fromkeys([*lowered.names, *"xyzt"], reason)
            formula = parse(text, (), lowered.constants, barred=barred)
        else:
            formula = self._formula(name, text)
        if formula.is_number and name == other:
            number("it", formula.value, least=0)
        return formula

    def _matrix(self, fields: Sequence[Field], key: str) -> dict[Pair, Expression]:
        """The entries of the matrix `key` that are not 0. There are none if it has a mistake."""
        mistakes, entries = Mistakes(), {}
        for field in fields:
            row, name, seen = getattr(field, key), field.name, set[str]()
            for given, text in (row if isinstance(row, Mapping) else {name: row}).items():
                with mistakes.noted(f"field.{name}.{key}: "):
                    other = choose(given, self._lowered_model.names, "field")
                    if other in seen:
                        raise InputError(f"{other} is given twice, in two spellings. Keep one.")
                    seen.add(other)
                    if (formula := self._entry(name, other, key, text)).value != 0:
                        entries[name, other] = formula
                        if other in self._ready_made:  # the model has no row to mirror it in
                            entries[other, name] = formula
        with self._mistakes.noted():
            mistakes.raise_any()
            if not self._unplaced:  # else some rows may be on the wrong side
                matrices.check_symmetric(key, entries)
                return entries
        return {}

    def _add_gradient(
        self, on: Side, entries: Mapping[Pair, Expression], given: Mapping[Pair, float]
    ) -> None:
        if values := {pair: formula.value for pair, formula in entries.items()}:
            names = {name for name, _ in values}
            with self._mistakes.noted():
                others = {pair: value for pair, value in given.items() if pair[0] in names}
                matrices.check_not_negative("gradient", values | others)
            self.terms.append(weak_forms.gradient_energy("gradient", on, values))
            self.gradient_pairs |= set(values)

    def _add_mobility(self, on: Side, entries: Mapping[Pair, Expression]) -> None:
        names = {name for name, _ in entries}
        with self._mistakes.noted():
            if ready := names & self._ready_made:
                raise InputError(
                    f"a field's mobility cannot have an entry for {min(ready)}, whose flow the "
                    "model sets. Remove the entry, or state that field as a named one too."
                )
            numbers = {pair: formula.value for pair, formula in entries.items()}
            if all(formula.is_number for formula in entries.values()):
                matrices.check_not_negative("mobility", numbers)
        full = {(name, name): expression(0.0) for name in sorted(names)} | dict(entries)
        coefficients = {
            (i, j): Coefficient(f"field.{i}.mobility", on, formula, 0.0 if i == j else None)
            for (i, j), formula in full.items()
        }
        if entries:
            potentials = {name: self._lowered_model[name].potential for name in names}
            self.terms.append(weak_forms.conserved_flow("mobility", on, coefficients, potentials))
            self.driven |= names
