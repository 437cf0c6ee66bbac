"""Named fields, as a user states them."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeAlias, cast, get_args

from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.errors import InputError, Mistakes, brief, choose, number, require_mapping
from .._symbolic.expression import Expression
from .._symbolic.parser import check_name, parse
from .._symbolic.regions import Places
from .kinds import Place, Side
from .lowered import FieldSpec, LoweredModel

_RESERVED = ("bulk", "wall", "velocity", "pressure", "mu", "and", "or", "not")
_LONGEST_NAME = 60
Formula: TypeAlias = float | str | Expression
Entry: TypeAlias = Formula | Sequence[Formula] | Sequence[Sequence[Formula]]
Row: TypeAlias = Entry | Mapping[str, Entry]


@dataclass(frozen=True)
class Field:
    """An unknown function u, with the potential μ = δE/δu.

        c ∂t u = ∇·(m ∇μ) + ∇·(D ∇u) − L μ + reactions

    Args:
        name: what formulas and results call it. Its potential is `mu_` and this name.
        on: "bulk", "wall", or "global" for one number for the whole domain. A list of regions
            confines it to those, and a list of parts of the boundary, outer or inner, to those.
        initial: a number, a formula, or a function of points of shape (3, n). The default is 0,
            and for a trace it is the bulk field's value.
        capacity: c, as a number or a formula of x, y and z. With 0 the field has no rate: its
            equation holds at every moment, and `initial` is only a first guess.
        gradient: k, for the energy k/2 |∇u|².
        anisotropy: a formula γ of the interface's unit normal, in nx, ny and nz, or in 2D in its
            angle theta. The gradient energy is multiplied by γ².
        mobility: m, with which u flows down the gradient of its potential.
        relaxation: L, with which u relaxes in place, and is then not conserved. For a trace it may
            be infinite, which makes the wall static: its potential is then always 0.
        diffusion: D, with which u flows down its own gradient.
        trace_of: for a field on the wall, the bulk field whose values it has there.
        coupling: {"K": K, "alpha": α} replaces that tie by the energy (αv − u)²/(2K), where v is
            this field and u the bulk's. K = 0 enforces u = αv.
        exchange: {"L": L, "beta": β} lets the two trade mass, by L m ∂ₙμ = β μΓ − μ. L = 0 ties
            their potentials, and by default they trade nothing. If the bulk field has neither a
            mobility nor a relaxation, the wall always gains what the bulk loses.
        parts: for named parts of the wall, other values of `gradient`, `mobility`, `relaxation`,
            `diffusion` and `exchange`, as in {"top": {"mobility": 5}}.
        mobility_floor: the least value of a formula for the mobility or the relaxation, as a share
            of its greatest.
        names: other names for its potential and its mass, as in {"potential": "mu"}.

    The mobility, the relaxation and the diffusion may be formulas of the fields, their gradients
    and integrals, x, y, z, t and inside(…). For cross terms, `gradient` and `mobility` may be a row
    of a symmetric matrix, such as {"b": 1, "c": "-b*c"}. `diffusion` may be a row of any matrix,
    whose keys are fields or potentials. Each entry of these three may be a tensor: a list is its
    diagonal, and a list of lists has all its components.
    """

    name: str
    _: KW_ONLY
    on: str | Sequence[str | int] = "bulk"
    initial: float | str | Callable[[Array], ArrayLike] | None = None
    capacity: Formula | None = None
    gradient: Row = 0.0
    anisotropy: Formula | None = None
    mobility: Row = 0.0
    relaxation: Formula = 0.0
    diffusion: Row = 0.0
    trace_of: str | None = None
    coupling: Mapping[str, float | str] | None = None
    exchange: Mapping[str, Any] | None = None
    parts: Mapping[str, Mapping[str, Any]] | None = None
    mobility_floor: float | str | None = None
    names: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        if self.initial is None and self.trace_of is None:
            object.__setattr__(self, "initial", 0.0)


def with_known_keys(given: object, keys: list[str], example: str) -> dict[str, Any]:
    """The entries of a table that a user gave, under the right spellings of its keys."""
    require_mapping("it", given, example)
    assert isinstance(given, Mapping)
    found = {choose(key, keys, "key"): value for key, value in given.items()}
    if len(found) < len(given):
        raise InputError("a key is given twice, in two spellings. Keep one.")
    return found


def check_field_name(name: str, known: LoweredModel) -> None:
    check_name(name, "field")
    if name in known.symbols:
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


def is_confined(field: Field) -> bool:
    """Whether it names regions or parts, which only a domain can tell apart."""
    return isinstance(field.on, list | tuple | set)


def place_of(names: Iterable[object], places: Places | None) -> Place:
    """The place of some regions, or of some parts. With no domain, all are taken for parts."""
    found = {places.find(name) if places else (False, str(name)) for name in names}
    if len({is_region for is_region, _ in found}) != 1:
        raise InputError("it must list either regions or parts of the boundary. Name one kind.")
    return Place("bulk" if min(found)[0] else "wall", tuple(sorted(name for _, name in found)))


def _place(field: Field, places: Places | None) -> Place:
    if is_confined(field):
        return place_of(field.on, places)
    return Place(cast(Side, choose(field.on, get_args(Side), "place")))


def is_placed(field: Field, places: Places | None) -> bool:
    with suppress(InputError):
        return bool(_place(field, places)) and (places is not None or not is_confined(field))
    return False


def _own_names(field: Field, known: LoweredModel) -> dict[str, str]:
    """The names that a field gives to its potential and its mass, which no other field may use."""
    names = with_known_keys(field.names, ["potential", "mass"], '{ potential = "mu" }')
    taken = [name for v in known.variables for name in (v.potential, v.mass)]
    for key, name in names.items():
        check_name(name, key, taken)
        if name.partition("_")[0] != (prefix := {"potential": "mu", "mass": "mass"}[key]):
            raise InputError(
                f"the name of a {key} must start with {prefix}_. Rename {brief(name)}."
            )
    return names


def _capacity(given: Formula, on: Side, known: LoweredModel, fields: Sequence[str]) -> Expression:
    reason = (
        "a capacity may use only x, y and z. For one that changes, give 0, and a reaction whose "
        "rate is the capacity times dt of the field."
    )
    barred = dict.fromkeys([*fields, "t"], reason)
    variables = "" if on == "global" else "xyz"
    capacity = parse(given, variables, known.symbols, barred=barred, regions=True).bound
    if capacity.is_number:
        number("it", capacity.value, least=0)
    return capacity


def spec_of(
    field: Field, known: LoweredModel, others: Sequence[str], mistakes: Mistakes
) -> FieldSpec:
    """The names, the side and the capacity of a field. One with a wrong side goes in the bulk."""
    place = Place("bulk")
    label, names = f"field.{field.name[:_LONGEST_NAME]}", dict[str, str]()
    with mistakes.noted(f"{known.label(f'{label}.on')}: "):
        place = _place(field, known.places)
    with mistakes.noted(f"{label}.names: "):
        names = {} if field.names is None else _own_names(field, known)
    names = {"potential": f"mu_{field.name}", "mass": f"mass_{field.name}"} | names
    for other in known.variables:
        if shared := {other.potential, other.mass} & {*names.values()}:
            mistakes.add(f"{label}: {other.name} has {min(shared)} already. Rename one of them.")
    on = place.on
    spec = FieldSpec(field.name, on, names["potential"], names["mass"], parts=place.parts)
    spec = replace(spec, mass=field.name) if on == "global" else spec
    with mistakes.noted(f"{label}.capacity: "):
        if field.capacity is not None:
            return replace(spec, capacity=_capacity(field.capacity, on, known, others))
    return spec
