"""Writing a case's [model] out as the named fields and the energy that it stands for."""

from collections.abc import Mapping
from dataclasses import fields

from .._model.equations import Expansion
from .._model.fields import Field
from .._model.given import Energy
from .._symbolic.expression import Expression, Quantity
from .._symbolic.printer import to_text
from .document import Document, Table, entry, key_in

_OF_A_PART = ("wall_potential", "wall", "wall_mobility")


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
