"""The keys of a case file, and the type of each."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

from .. import potentials, walls
from .._errors import InputError, Problems, brief, choose, folded, number, suggestion
from .._formulas.reader import check_constant_name, parse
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
    return parse(value, (), constants).value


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


_potential = _choice("potential", {k: parameters_of(v) for k, v in potentials._NAMED.items()}, True)
_TABLES: dict[str, dict[str, Convert]] = {
    "domain": {
        "shape": _text,
        "file": _path,
        "size": _list(_number),
        "cells": _list(_number),
        "h": _number,
        "radius": _number,
        "radii": _list(_number),
        "height": _number,
        "walls": _list(_name),
        "periodic": _list(_text),
    },
    "model": {
        "epsilon": _number,
        "delta": _number,
        "kappa": _number,
        "potential": _potential,
        "wall_potential": _potential,
        "wall": _choice("wall", {k: parameters_of(v) for k, v in walls._NAMED.items()}),
        "mobility": _formula,
        "wall_mobility": _formula,
    },
    "initial": {"phi": _formula, "psi": _formula, "seed": _number, "from": _path},
    "source": dict.fromkeys(["phi", "mu", "psi", "mu_wall"], _formula),
    "exact": {"phi": _formula},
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
_REQUIRED = {"model": ["epsilon"], "time": ["end"]}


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
            homes = [f"[{table}]" for table, known in _TABLES.items() if spelt.lower() in known]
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


def _parameters(given: Mapping[str, Any], problems: Problems) -> dict[str, float]:
    """Each may be a formula of those before it."""
    constants: dict[str, float] = {}
    for name, value in given.items():
        with problems.noted(f"parameters.{name[:50]}: "):
            check_constant_name(name)
            known, constants[name] = dict(constants), 1.0
            if value != UNREADABLE:
                constants[name] = number("it", _number(value, known))
    return constants


def normalised(document: Mapping[str, Any], problems: Problems) -> dict[str, Any]:
    """Every table, with only known keys."""
    tops: dict[str, Convert] = dict.fromkeys(["parameters", *_TABLES, "boundary"], _table)
    top = _converted(document, {"version": _number, **tops}, [], "", {}, problems)
    if top.get("version", 1) not in (UNREADABLE, *range(1, VERSION + 1)):
        raise InputError(
            f"the case has format version {top['version']:g}, and this release reads up to "
            f"{VERSION}. Upgrade liuwu-fem."
        )
    unreadable = {name for name, table in top.items() if table == UNREADABLE}
    given = {name: {} if name in unreadable else top.get(name, {}) for name in tops}
    constants = _parameters(given["parameters"], problems)
    tables: dict[str, Any] = {"parameters": constants, "boundary": {}}
    for name in sorted(_TABLES, key=lambda name: name != "model"):  # h may be given by epsilon
        keys, required = _TABLES[name], _REQUIRED.get(name, [])
        tables[name] = (
            _converted(given[name], keys, required, f"{name}.", constants, problems)
            if (name not in unreadable)
            else dict.fromkeys(keys, UNREADABLE)
        )
        if name == "model":
            epsilon, delta = (tables[name].get(key) for key in ("epsilon", "delta"))
            epsilon = epsilon if isinstance(epsilon, float) else 1.0
            constants = constants | {"epsilon": epsilon}
            constants["delta"] = delta if isinstance(delta, float) else epsilon
    for part, table in given["boundary"].items():
        with problems.noted(f"boundary.{part[:50]}: "):
            keys, prefix = {"wall_potential": _potential}, f"boundary.{part[:50]}."
            tables["boundary"][part] = _converted(
                _table(table, constants), keys, list(keys), prefix, constants, problems
            )
    return {name: tables[name] for name in tops}
