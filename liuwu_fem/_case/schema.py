"""The keys of a case file, and the type of each."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .._equations.model import POTENTIALS, WALLS, reserved_names
from .._errors import InputError, Problems, brief, choose, folded, number, suggestion
from .._formulas.reader import check_name, parse
from .._space.shapes import SHAPES
from .document import UNREADABLE

VERSION = 1
Constants = Mapping[str, float]
Convert = Callable[[Any, Constants], Any]


def _number(value: Any, constants: Constants) -> float:
    """A number; or text, which may be a formula of the parameters."""
    if isinstance(value, str) and folded(value) in ("inf", "infinity"):
        return math.inf
    if isinstance(value, float):
        return value
    alone = (size for name, size in constants.items() if name == str(value).strip())
    return next(alone, None) or parse(value, (), constants).value


def _formula(value: Any, _: Constants) -> float | str:
    if not isinstance(value, str):
        return number("it", value)
    try:
        return number("it", float(value))
    except ValueError:
        return value


def _text(value: Any, _: Constants) -> str:
    if not isinstance(value, str):
        raise InputError(f"it must be text in quotes, not {brief(value)}.")
    return value.strip()


def _path(value: Any, constants: Constants) -> str:
    """A Windows path in double quotes arrives with its \\n, \\t and the like already translated."""
    escapes = {ord(c): f"/{name}" for c, name in zip("\n\t\r\b\f", "ntrbf", strict=True)}
    return _text(value, constants).translate(escapes).replace("\\", "/").replace("\0", "")


def _name(value: Any, constants: Constants) -> str:
    is_whole = isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0
    return str(int(value)) if is_whole else _text(value, constants)


def _list(item: Convert) -> Convert:
    return lambda value, constants: [
        item(each, constants) for each in (value if isinstance(value, list) else [value])
    ]


def _step(value: Any, constants: Constants) -> float | str:
    return "auto" if folded(str(value)) == "auto" else _number(value, constants)


def _table(value: Any, _: Constants) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"it must be a table such as {{ key = value }}, not {brief(value)}.")
    return value


def _choice(what: str, kinds: Mapping[str, Mapping[str, bool]], formulas: bool = False) -> Convert:
    """A name, or a table of `kind` and its parameters. `kinds` says which of those are required."""

    def convert(value: Any, constants: Constants) -> Any:
        if not isinstance(value, dict):
            if formulas and folded(str(value)) not in kinds:
                return _formula(value, constants)
            value = {"kind": value}
        given = [key for key in value if folded(key) == "kind"]
        if not given:
            raise InputError(f"it needs a kind. Choose from: {', '.join(kinds)}.")
        kind = choose(str(value[given[0]]).replace("stabilised", "stabilized"), kinds, what)
        keys = {key: _formula if key == "angle" else _number for key in kinds[kind]}
        required = [key for key, needed in kinds[kind].items() if needed]
        problems = Problems()
        result = _converted(value, {"kind": _text, **keys}, required, "", constants, problems)
        problems.raise_any()
        return result | {"kind": kind}

    return convert


def parameters_of(make: Callable[..., Any]) -> dict[str, bool]:
    return {name: p.default is p.empty for name, p in inspect.signature(make).parameters.items()}


def _shape_keys() -> dict[str, Convert]:
    signatures = (inspect.signature(make).parameters.values() for make in SHAPES.values())
    return {
        key.name: _list(_number) if "Sequence" in str(key.annotation) else _number
        for parameters in signatures
        for key in parameters
    }


def _by_field(value: Any, constants: Constants) -> Any:
    """A formula, or a table of formulas by field."""
    if not isinstance(value, dict):
        return _formula(value, constants)
    return {name: _formula(entry, constants) for name, entry in value.items()}


def _place(value: Any, constants: Constants) -> str | list[str]:
    return _list(_name)(value, constants) if isinstance(value, list) else _name(value, constants)


_potential = _choice("potential", {k: parameters_of(v) for k, v in POTENTIALS.items()}, True)
_TABLES: dict[str, dict[str, Convert]] = {
    "domain": {
        "shape": _text,
        "file": _path,
        **_shape_keys(),
        "walls": _list(_name),
        "periodic": _list(_text),
    },
    "model": {
        "epsilon": _number,
        "gradient": _number,
        "delta": _number,
        "kappa": _number,
        "potential": _potential,
        "wall_potential": _potential,
        "wall": _choice("wall", {k: parameters_of(v) for k, v in WALLS.items()}),
        "mobility": _formula,
        "wall_mobility": _formula,
        "mobility_floor": _number,
    },
    "energy": {"bulk": _formula, "wall": _formula},
    "initial": {"phi": _formula, "psi": _formula, "seed": _number, "from": _path},
    "source": dict.fromkeys(["phi", "mu", "psi", "mu_wall"], _formula),
    "exact": dict.fromkeys(["phi", "psi"], _formula),
    "time": {
        "end": _number,
        "scheme": _choice("scheme", {"implicit": {}, "stabilized": {"s1": False, "s2": False}}),
        "dt": _step,
        "tolerance": _number,
        "steady": _number,
    },
    "solver": {"method": _text, "petsc": _table},
    "output": {
        "times": _list(_number),
        "every": _number,
        "per_decade": _number,
        "first": _number,
        "checkpoint_seconds": _number,
    },
}
_NAMED_TABLES: dict[str, dict[str, Convert]] = {  # each holds tables under names of the user's
    "boundary": {"wall_potential": _potential},
    "field": {
        "on": _text,
        "initial": _formula,
        "gradient": _by_field,
        "mobility": _by_field,
        "relaxation": _formula,
        "diffusion": _formula,
    },
    "reaction": {
        "on": _place,
        "rate": _formula,
        "changes": lambda value, constants: _by_field(_table(value, constants), constants),
    },
}
_REQUIRED = {"time": ["end"], "boundary": ["wall_potential"], "reaction": ["rate", "changes"]}


def _homes(key: str) -> list[str]:
    """The tables that have a key of this name."""
    tables = {**_TABLES, **{f"{name}.NAME": keys for name, keys in _NAMED_TABLES.items()}}
    return [f"[{table}]" for table, known in tables.items() if key.lower() in known]


def _converted(
    given: Mapping[str, Any],
    keys: Mapping[str, Convert],
    required: list[str],
    prefix: str,
    constants: Constants,
    problems: Problems,
) -> dict[str, Any]:
    """A table with its keys spelt right and its values typed. A bad value is UNREADABLE."""
    result: dict[str, Any] = {}
    spellings = {folded(key): key for key in keys}
    for spelt, value in given.items():
        key = spellings.get(folded(spelt))
        if key is None:
            homes = [home for home in _homes(spelt) if home != f"[{prefix[:-1]}]"]
            cure = f"It belongs in {' or '.join(homes)}." if homes else suggestion(spelt, keys)
            problems.add(f"{brief(prefix + spelt)} is not a known key. {cure}")
            # What it was meant to be is not missing as well.
            result |= {k: UNREADABLE for k in keys if cure == f"Did you mean {k!r}?"} | result
        elif key in result and result[key] != UNREADABLE:
            problems.add(f"{prefix}{key} is given twice, in two spellings. Keep one.")
        else:
            result[key] = UNREADABLE
            with problems.noted(f"{prefix}{key}: "):
                result[key] = value if value == UNREADABLE else keys[key](value, constants)
    for key in required:
        if key not in result:
            problems.add(f"{prefix}{key} is missing. Add it.")
            result[key] = UNREADABLE
    return result


def _parameters(
    given: Mapping[str, Any], taken: Iterable[str], problems: Problems
) -> dict[str, float]:
    """Each may be a formula of those before it, or infinite."""
    constants: dict[str, float] = {}
    for name, value in given.items():
        with problems.noted(f"parameters.{name[:50]}: "):
            check_name(name, "parameter", taken)
            known, constants[name] = dict(constants), 1.0
            if value != UNREADABLE:
                size = _number(value, known)
                constants[name] = size if size == math.inf else number("it", size)
    return constants


def _named_tables(
    kind: str, given: Mapping[str, Any], constants: Constants, problems: Problems
) -> dict[str, Any]:
    tables, keys = {}, _NAMED_TABLES[kind]
    for name, table in given.items():
        where = f"{kind}.{name[:50]}"
        if not isinstance(table, dict) and name.lower() in keys:
            problems.add(f"[{kind}] needs a name of your own. Write [{kind}.NAME] above {name}.")
        elif table != UNREADABLE:
            with problems.noted(f"{where}: "):
                required = _REQUIRED.get(kind, [])
                tables[name] = _converted(
                    _table(table, constants), keys, required, f"{where}.", constants, problems
                )
    return tables


def _keys_of(name: str, fields: Iterable[str], has_model: bool) -> dict[str, Convert]:
    """The keys of a table. Some go by the names of the fields."""
    if name not in ("source", "exact"):
        return _TABLES[name]
    potentials = [f"mu_{field}" for field in fields if name == "source"]
    return (_TABLES[name] if has_model else {}) | dict.fromkeys([*fields, *potentials], _formula)


def _lengths(model: Mapping[str, Any]) -> dict[str, float]:
    """The constants that a model with an epsilon gives to the other tables."""
    epsilon, delta = (model.get(key) for key in ("epsilon", "delta"))
    epsilon = epsilon if isinstance(epsilon, float) else 1.0
    return {"epsilon": epsilon, "delta": delta if isinstance(delta, float) else epsilon}


def normalised(document: Mapping[str, Any], problems: Problems) -> dict[str, Any]:
    """Every table, with only known keys. A case of named fields alone has no "model"."""
    tops: dict[str, Convert] = dict.fromkeys(["parameters", *_TABLES, *_NAMED_TABLES], _table)
    top = _converted(document, {"version": _number, **tops}, [], "", {}, problems)
    if top.get("version", 1) not in (UNREADABLE, *range(1, VERSION + 1)):
        raise InputError(
            f"the case has format version {top['version']:g}, and this release reads up to "
            f"{VERSION}. Upgrade liuwu-fem."
        )
    unreadable = {name for name, table in top.items() if table == UNREADABLE}
    given = {name: {} if name in unreadable else top.get(name, {}) for name in tops}
    has_model = "model" in top or not (given["field"] or "field" in unreadable)
    has_epsilon = has_model and "gradient" not in map(folded, given["model"])
    constants = _parameters(
        given["parameters"], reserved_names(has_epsilon) if has_model else (), problems
    )
    tables: dict[str, Any] = {"parameters": constants}
    for name in sorted(_TABLES, key=lambda name: name != "model"):  # h may be given by epsilon
        keys = _keys_of(name, given["field"], has_model)
        required = ["epsilon"] * has_epsilon if name == "model" else _REQUIRED.get(name, [])
        if name in unreadable:
            tables[name] = dict.fromkeys(keys, UNREADABLE)
        elif name != "model" or has_model:
            entries = dict(given[name])
            for key in [
                key
                for key in entries
                if name == "initial" and key in given["field"] and key not in ("seed", "from")
            ]:
                problems.add(
                    f"initial.{key} belongs in [field.{key}]. Write it there as initial = ..."
                )
                del entries[key]
            tables[name] = _converted(entries, keys, required, f"{name}.", constants, problems)
        if name == "model" and has_epsilon:
            constants = constants | _lengths(tables[name])
    for kind in _NAMED_TABLES:
        tables[kind] = _named_tables(kind, given[kind], constants, problems)
    return {name: tables[name] for name in tops if name in tables}
