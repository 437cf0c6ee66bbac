"""The tables that state the equations: reading them, and writing [model] out as named fields."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import get_args

from .. import terms
from .._base.errors import InputError, Mistakes, folded
from .._io.defaults import model_of
from .._model.equations import Equations, Expansion, lower
from .._model.fields import Field
from .._model.given import Energy, GivenTerm
from .._model.kinds import Side
from .._presets.cahn_hilliard import POTENTIALS, Model, fields_in, reserved_names
from .._presets.wall_laws import COUPLINGS, WALLS
from .._symbolic.expression import Expression, Parameter, Quantity
from .._symbolic.parser import to_text
from .._symbolic.regions import Places
from ..walls import LiuWu
from .document import UNREADABLE, Document, Table, entry, key_in, readable
from .schema import NAMED_TABLES
from .tables import Tables

_CHOICES: dict[str, Mapping[str, Callable[..., object]]] = {
    "potential": POTENTIALS,
    "wall_potential": POTENTIALS,
    "wall": WALLS,
    "coupling": {"trace": lambda: "trace", **COUPLINGS},
}
_BY_PART = {
    "wall_potential": "part_potentials",
    "wall": "part_walls",
    "wall_mobility": "part_mobilities",
}
_OF_A_PART = ("wall_potential", "wall", "wall_mobility")


def surroundings(tables: Tables) -> list[GivenTerm]:
    """Make the terms. A value with a reported mistake gets a stand-in, so checking can go on."""
    found: list[GivenTerm] = []
    if "elasticity" in tables:
        found.append(terms.Elasticity(**tables["elasticity"]))
    if "convection" in tables:
        given = {"velocity": [UNREADABLE]} | readable(tables["convection"])
        found.append(terms.Convection(**given))  # type: ignore[arg-type]
    if "flow" in tables:
        given = {"density": [1.0], "viscosity": [1.0]} | readable(tables["flow"])
        found.append(terms.Flow(**given))  # type: ignore[arg-type]
    if "noise" in tables:
        found.append(terms.Noise(**{"temperature": 0.0} | readable(tables["noise"])))  # type: ignore[arg-type]
    return found


def _argument(key: str, value: object) -> object:
    """Convert the value of a key in the case file to the argument that `Model` takes."""
    if isinstance(value, dict):
        return _CHOICES[key][value["kind"]](**{k: v for k, v in value.items() if k != "kind"})
    return value


def _model(
    tables: Tables, parameters: Mapping[str, Parameter], version: int, mistakes: Mistakes
) -> Model:
    """Make the `Model`. After a mistake, return a stand-in so that checking can go on."""
    table = tables["model"]
    is_physical = "gradient" in table and "epsilon" not in table
    scale: Table = {"gradient" if is_physical else "epsilon": 1.0}
    # A wall that cannot be read must not pass for a static one, which refuses some terms.
    given: Table = scale | ({"wall": LiuWu()} if "wall" in table else {})
    for key, value in readable(table).items():
        with mistakes.noted(f"model.{key}: "):
            given[key] = _argument(key, value)
    parts: Table = {argument: {} for argument in _BY_PART.values()}
    for name, part in tables["boundary"].items():
        if not part:
            keys = ", ".join([*NAMED_TABLES["boundary"]])
            mistakes.add(f"[boundary.{name[:50]}] sets nothing. Give it one of {keys}.")
        for key, value in readable(part).items():
            if key in _BY_PART:
                with mistakes.noted(f"boundary.{name[:50]}.{key}: "):
                    parts[_BY_PART[key]][name] = _argument(key, value)
    values = [*given.values(), *(value for part in parts.values() for value in part.values())]
    named = fields_in(values, tables["field"].keys() - tables["parameters"].keys())
    with mistakes.noted("model."):
        return model_of(given | parts | {"parameters": parameters, "fields": named}, version)
    taken = reserved_names(has_epsilon=not is_physical)
    model = Model(**scale, parameters={k: v for k, v in parameters.items() if k not in taken})
    for key in (key for key in (*scale, "delta", "kappa", "wall") if key in given):
        with suppress(InputError):
            model = replace(model, **{key: given[key]})
    return model


def _with_place(table: Table, places: Places | None) -> Table:
    """A field's table, in which one region or part may stand without its brackets."""
    on = table.get("on", "bulk")
    if isinstance(on, str) and folded(on) not in get_args(Side) and places:
        with suppress(InputError):
            return table | {"on": [places.find(on)[1]]}
    return table


class Physics:
    """The equations that a case states. Mistakes are noted in `mistakes`.

    A key that the case leaves out has the default of the given `version` of a run folder's format.

    Attributes:
        lowered: the fields and terms as far as they can be read, so that checking can go on.
    """

    def __init__(
        self,
        tables: Tables,
        data: Mapping[str, Parameter],
        places: Places | None,
        version: int,
        mistakes: Mistakes,
    ) -> None:
        parameters = {**tables["parameters"], **data}
        self._model = _model(tables, parameters, version, mistakes) if "model" in tables else None
        parts = tables["boundary"].values()
        if self._model is None and any(not part or part.keys() & {*_OF_A_PART} for part in parts):
            mistakes.add(
                "[boundary] gives wall potentials and laws to [model], and there is none. "
                "For named fields, use energy.wall, energy.parts or field.NAME.parts."
            )
        self._fields = [
            Field(name, **_with_place(table, places)) for name, table in tables["field"].items()
        ]
        self._terms: list[GivenTerm] = (
            [terms.Energy(**tables["energy"])] if tables["energy"] else []
        )
        self._terms += [
            terms.Reaction(**table, name=name) for name, table in tables["reaction"].items()
        ]
        self._terms += [
            terms.BoundaryValue(name, table["value"])
            for name, table in tables["boundary"].items()
            if "value" in readable(table)
        ]
        self._terms += surroundings(tables)
        self._parameters = {} if self._model else parameters
        # An UNREADABLE value goes in as it is. So it counts as a mistake, from which nothing is
        # concluded, and not as a default.
        found = Mistakes()
        self.lowered = lower(
            self._fields, self._terms, self._model, self._parameters, places, found
        )
        for problem in found.found:
            if UNREADABLE not in problem:
                mistakes.add(problem)

    def equations(self) -> Equations:
        return Equations(self._fields, self._terms, model=self._model, parameters=self._parameters)


def _written(value: object) -> object:
    """A value as a case file has it, with a formula wherever a parameter enters."""
    if isinstance(value, Mapping):
        return {key: _written(item) for key, item in value.items()}
    if isinstance(value, Quantity):
        value = value.formula
    if isinstance(value, Expression):
        return value.value if value.is_number else to_text(value)
    return value


def _table(parent: Table, name: str) -> Table:
    table: Table = parent.setdefault(key_in(parent, name), {})
    return table


def _take(table: Table, key: str) -> object:
    return table.pop(key_in(table, key), None)


def _sum(own: object, added: object) -> object:
    if not added:
        return own
    return f"{own} + ({added})" if own else added


def _field_table(field: Field, start: object) -> Table:
    """The keys of a field, without any that only repeat a default or the field's own value."""
    table: Table = {key.name: _written(getattr(field, key.name)) for key in fields(field)[1:]}
    for part, own in (table["parts"] or {}).items():
        differing = {key: value for key, value in own.items() if value != table[key]}
        table["parts"][part] = differing or own
    table = {key: value for key, value in table.items() if value and (key, value) != ("on", "bulk")}
    return table if start is None else {"initial": start} | table


def _add_energy(table: Table, energy: Energy, has_wall: bool) -> None:
    """Add a preset's energy to that of [energy], in the bulk, on the wall and on each part."""
    added = {key: _take(table, key) for key in ("bulk", "wall", "parts")}
    table["bulk"] = _sum(_written(energy.bulk), added["bulk"])
    if has_wall:
        table["wall"] = _sum(_written(energy.wall), added["wall"])
    own, more = energy.parts or {}, added["parts"] if isinstance(added["parts"], dict) else {}
    for part in {**own, **more}:
        density = _sum(_written(own.get(part, energy.wall)), more.get(part, added["wall"]))
        table.setdefault("parts", {})[part] = density


def write_out(document: Document, preset: Expansion, has_wall: bool) -> None:
    """Replace, in place, a document's [model] by its expansion.

    With no wall, the preset's field on the wall is left out, with all that is said of it.
    """
    _take(document, "model")
    parameters, boundary = _table(document, "parameters"), _table(document, "boundary")
    for name in (name for name in preset.reserved if name in preset.base.symbols):
        parameters[name] = _written(preset.base.symbols[name].definition)
    for name, part in list(boundary.items()):
        for key in _OF_A_PART:
            _take(part, key)
        if not part:
            del boundary[name]
    own = {}
    for field in preset.fields:
        start = _take(_table(document, "initial"), field.name)
        if has_wall or field.on == "bulk":
            own[field.name] = _field_table(field, start)
            continue
        for table in filter(None, (entry(document, "source"), entry(document, "exact"))):
            for name in (field.name, *(field.names or {}).values()):
                _take(table, name)
    own |= _table(document, "field")
    document[key_in(document, "field")] = own
    for term in preset.terms.values():
        assert isinstance(term, Energy)
        _add_energy(_table(document, "energy"), term, has_wall)
    first = [key_in(document, name) for name in ("parameters", "domain", "field", "energy")]
    for name in dict.fromkeys([*first, *document]):
        if (table := document.pop(name)) or name.casefold() not in (
            "parameters",
            "boundary",
            "initial",
        ):
            document[name] = table
