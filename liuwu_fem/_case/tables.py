"""From a case file's document to its tables, read in the order in which they need each other."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias

from .._base.errors import InputError, Mistakes, folded, number, suggestion
from .._model.equations import symbol_for
from .._model.flow import BOUNDARY_KEYS
from .._presets import elasticity
from .._presets.cahn_hilliard import reserved_names
from .._symbolic.expression import quantity
from .._symbolic.parser import check_name
from . import schema
from .document import UNREADABLE, Document, Table, entry, readable
from .schema import NAMED_TABLES, REQUIRED, TABLES, VERSION, Constants, Convert, converted

Tables: TypeAlias = dict[str, Table]
_TOP = ["parameters", *TABLES, *NAMED_TABLES]
_OPTIONAL = (
    "adapt",
    "elasticity",
    "convection",
    "flow",
    "noise",
    "units",
)  # even an empty one means something


def _parameters(
    given: Mapping[str, object], taken: Collection[str], mistakes: Mistakes
) -> dict[str, float]:
    """Evaluate [parameters]. Each may be infinite, or a formula of those before it."""
    constants: dict[str, float] = {}
    for name, value in given.items():
        with mistakes.noted(f"parameters.{name[:50]}: "):
            check_name(name, "parameter", taken)
            known, constants[name] = dict(constants), 1.0
            if value != UNREADABLE:
                size = schema.quantity(value, known)
                if size != math.inf:
                    number("it", size)
                constants[name] = size
    return constants


def _gathered(document: Document, mistakes: Mistakes) -> Table:
    """The document with all tables of one named kind together, however each was spelt.

    A kind is UNREADABLE if its tables lack their names.
    """
    result: Table = {}
    for spelt, given in document.items():
        cure = suggestion(spelt, _TOP)
        kind = next((k for k in NAMED_TABLES if cure == f"Did you mean {k!r}?"), None)
        has_tables = isinstance(given, dict) and all(isinstance(t, dict) for t in given.values())
        if kind is None or given == UNREADABLE or not (has_tables or folded(spelt) == kind):
            result[spelt] = given
            continue
        if folded(spelt) != kind:
            mistakes.add(f"{spelt!r} is not a known key. {cure}")
        known = result.setdefault(kind, {})
        if not isinstance(given, dict) or any(
            name.lower() in NAMED_TABLES[kind] and not isinstance(table, dict)
            for name, table in given.items()
        ):
            mistakes.add(f"[{kind}] needs a name of your own. Write [{kind}.NAME] above its keys.")
            result[kind] = UNREADABLE
        elif known != UNREADABLE:
            for name in sorted(known.keys() & given.keys()):
                mistakes.add(f"{kind}.{name[:50]} is given twice, in two spellings. Keep one.")
            known |= given
    return result


def _named_tables(
    kind: str, given: Mapping[str, object], constants: Constants, mistakes: Mistakes
) -> Tables:
    tables, keys = {}, NAMED_TABLES[kind]
    for name, table in given.items():
        where = f"{kind}.{name[:50]}"
        tables[name] = dict.fromkeys(keys, UNREADABLE)
        with mistakes.noted(f"{where}: "):
            if table != UNREADABLE:
                entries, required = schema.table(table, constants), REQUIRED.get(kind, [])
                required = [] if kind == "boundary" and entries else required
                tables[name] = converted(entries, keys, required, f"{where}.", constants, mistakes)
    return tables


def _potential_of(name: str, field: object) -> str:
    """The name of a field's potential, from the field's table as it was written."""
    own = entry(field, "names", "potential") if isinstance(field, dict) else None
    return own if isinstance(own, str) else f"mu_{name}"


def _keys_of(name: str, fields: Mapping[str, object], has_model: bool) -> dict[str, Convert]:
    """The keys that a table may have. Those of [source] and [exact] depend on the fields' names."""
    if name not in ("source", "exact"):
        return TABLES[name]
    potentials = [_potential_of(*field) for field in fields.items()]
    named = dict.fromkeys([*fields, *potentials], schema.formula)
    return (TABLES[name] if has_model else {}) | named


def _model(given: Mapping[str, object], constants: Constants, mistakes: Mistakes) -> Table:
    table = converted(given, TABLES["model"], [], "model.", constants, mistakes)
    if "epsilon" not in table and "gradient" not in table:
        mistakes.add("model.epsilon is missing. Add it, or model.gradient for physical units.")
        table["epsilon"] = UNREADABLE
    return table


def lengths_of(tables: Tables) -> dict[str, float]:
    """The constants that a model with an epsilon gives to the other tables."""
    if "epsilon" not in (model := tables.get("model", {})):
        return {}
    epsilon, delta = (model.get(key) for key in ("epsilon", "delta"))
    epsilon = epsilon if isinstance(epsilon, float) else 1.0
    same = quantity(symbol_for("epsilon", epsilon))
    return {"epsilon": epsilon, "delta": delta if isinstance(delta, float) else same}


def _without_starts(
    initial: Mapping[str, object], fields: Iterable[str], has_model: bool, mistakes: Mistakes
) -> dict[str, object]:
    """Return [initial] without the keys that belong in a named field's table, and report those."""
    own = TABLES["initial"] if has_model else ("seed", "from")
    misplaced = [name for name in fields if name in initial and name not in own]
    for name in misplaced:
        mistakes.add(f"initial.{name} belongs in [field.{name}]. Write it there as initial = ...")
    return {key: value for key, value in initial.items() if key not in misplaced}


def _gather_passages(tables: Tables, mistakes: Mistakes) -> None:
    """Move what concerns a velocity to its table, and leave the other keys in [boundary]."""
    passages = {}
    for name, table in list(tables["boundary"].items()):
        if own := {key: table.pop(key) for key in BOUNDARY_KEYS if key in table}:
            passages[name] = readable(own)
            if not table:
                del tables["boundary"][name]
    if "flow" in tables:
        tables["flow"]["boundary"] = passages
        return
    if "convection" in tables:
        inflows = {name: own.pop("inflow") for name, own in passages.items() if "inflow" in own}
        tables["convection"]["inflow"] = inflows
    for name, own in passages.items():
        for key in own:
            cure = "to bring it. Add [convection] or" if key == "inflow" else "to act on. Add"
            mistakes.add(
                f"boundary.{name[:50]}.{key} needs a velocity {cure} [flow], or remove it."
            )


def _gather_loads(tables: Tables, mistakes: Mistakes) -> None:
    """Likewise, move each displacement and traction to [elasticity]."""
    for name, table in list(tables["boundary"].items()):
        own = {key: table.pop(key) for key in elasticity.BOUNDARY_KEYS if key in table}
        if own and not table:
            del tables["boundary"][name]
        if own and "elasticity" in tables:
            tables["elasticity"].setdefault("boundary", {})[name] = readable(own)
        for key in readable(own) if "elasticity" not in tables else ():
            mistakes.add(
                f"boundary.{name[:50]}.{key} needs a solid. Add [elasticity], or remove it."
            )


def normalised(document: Document, mistakes: Mistakes) -> Tables:
    """Check a document, and return its tables with known keys and converted values.

    Every table is present, except perhaps [model] and those in `_OPTIONAL`.
    """
    kinds: dict[str, Convert] = {"version": schema.quantity, **dict.fromkeys(_TOP, schema.table)}
    top = converted(_gathered(document, mistakes), kinds, [], "", {}, mistakes)
    if top.get("version", 1) not in (UNREADABLE, *range(1, VERSION + 1)):
        raise InputError(
            f"the case has format version {top['version']:g}, and this release reads up to "
            f"{VERSION}. Upgrade liuwu-fem."
        )
    unreadable = {name for name, table in top.items() if table == UNREADABLE}
    given = {name: {} if name in unreadable else top.get(name, {}) for name in _TOP}
    if "field" in unreadable:  # no formula of the fields can be judged without their names
        given |= {
            name: {} for name in ("energy", "reaction", "source", "exact", "history", "units")
        }
    has_model = "model" in top or not (given["field"] or "field" in unreadable)
    if has_model and "model" not in top and "elasticity" in top:
        mistakes.add("[elasticity] acts on fields, and there is none. Add [model] or [field.NAME].")
        mistakes.raise_any()
    has_epsilon = has_model and "gradient" not in map(folded, given["model"])
    taken = reserved_names(has_epsilon) if has_model else ()
    constants = _parameters(given["parameters"], taken, mistakes)
    tables: Tables = {"parameters": constants}
    if "model" in unreadable:
        tables["model"] = dict.fromkeys(TABLES["model"], UNREADABLE)
    elif has_model:
        tables["model"] = _model(given["model"], constants, mistakes)
    if has_epsilon:  # h may be given by epsilon
        constants = constants | lengths_of(tables)
    given["initial"] = _without_starts(given["initial"], given["field"], has_model, mistakes)
    for name in (n for n in TABLES if n != "model" and (n in top or n not in _OPTIONAL)):
        keys, required = _keys_of(name, given["field"], has_model), REQUIRED.get(name, [])
        if name in ("history", "units"):
            keys = dict.fromkeys(given[name], schema.formula if name == "history" else schema.text)
        tables[name] = (
            dict.fromkeys(keys, UNREADABLE)
            if name in unreadable
            else converted(given[name], keys, required, f"{name}.", constants, mistakes)
        )
    for kind in NAMED_TABLES:
        tables[kind] = _named_tables(kind, given[kind], constants, mistakes)
    _gather_passages(tables, mistakes)
    _gather_loads(tables, mistakes)
    return {name: tables[name] for name in _TOP if name in tables}
