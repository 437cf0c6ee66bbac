"""The keys of a case file, and the functions that turn what was typed into what is meant."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence

from .._base.errors import InputError, Mistakes, brief, choose, folded, number, suggestion
from .._mesh.shapes import SHAPES
from .._model.equations import symbol_for
from .._presets.cahn_hilliard import POTENTIALS
from .._presets.wall_laws import COUPLINGS, WALLS
from .._symbolic.parser import parse_number
from .._time.bdf2 import BDF2
from .._time.convex_splitting import ConvexSplitting
from .._time.sav import SAV
from .._time.stabilized import Stabilized
from .document import UNREADABLE, Table

Constants = Mapping[str, float]
Convert = Callable[[object, Constants], object]
VERSION = 1
FIXED_STEPS = {own.name: own for own in (Stabilized, BDF2, SAV, ConvexSplitting)}


def quantity(value: object, constants: Constants) -> float:
    """A number; or text, which may be a formula of the parameters."""
    if isinstance(value, float):
        return value
    return parse_number(value, {name: symbol_for(name, own) for name, own in constants.items()})


def formula(value: object, _: Constants) -> float | str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"it must be a number, or a formula in quotes, not {brief(value)}.")
    if not isinstance(value, str):
        return number("it", value)
    try:
        return number("it", float(value))
    except ValueError:
        return value


def formula_or_infinity(value: object, constants: Constants) -> float | str:
    """A formula, or infinity in any of its spellings."""
    is_named = isinstance(value, str) and constants.get(value.strip()) == math.inf
    if is_named or folded(str(value)) in ("inf", "infinity"):
        return math.inf
    return formula(value, constants)


def text(value: object, _: Constants) -> str:
    if not isinstance(value, str):
        raise InputError(f"it must be text in quotes, not {brief(value)}.")
    return value.strip()


def path(value: object, constants: Constants) -> str:
    """A path with forward slashes. This undoes the escapes that TOML sees in a Windows path."""
    escapes = {ord(c): f"/{name}" for c, name in zip("\n\t\r\b\f", "ntrbf", strict=True)}
    return text(value, constants).translate(escapes).replace("\\", "/").replace("\0", "")


def part(value: object, constants: Constants) -> str:
    """The name or the number of a part of the boundary."""
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0:
        return str(int(value))
    return text(value, constants)


def place(value: object, constants: Constants) -> object:
    """A side, a region, a part of the boundary, or a list of regions or of parts."""
    return (list_of(part) if isinstance(value, list) else part)(value, constants)


def list_of(item: Convert) -> Convert:
    return lambda value, constants: [
        item(each, constants) for each in (value if isinstance(value, list) else [value])
    ]


def step(value: object, constants: Constants) -> float | str:
    return "auto" if folded(str(value)) == "auto" else quantity(value, constants)


def table(value: object, _: Constants) -> Table:
    if not isinstance(value, dict):
        raise InputError(f"it must be a table such as {{ key = value }}, not {brief(value)}.")
    return value


def by_field(value: object, constants: Constants, item: Convert = formula) -> Table:
    """A table of formulas, under the names of fields."""
    mistakes, entries = Mistakes(), {}
    for name, entry in table(value, constants).items():
        with mistakes.noted(f"for {brief(name)}, "):
            entries[name] = item(entry, constants)
    mistakes.raise_any()
    return entries


def tensor(value: object, constants: Constants) -> object:
    """A formula, a list of formulas, or a list of such lists."""
    if not isinstance(value, list):
        return formula(value, constants)
    return [(list_of(formula) if isinstance(v, list) else formula)(v, constants) for v in value]


def row(value: object, constants: Constants) -> object:
    """A field's own coefficient, or its row of a matrix."""
    return (
        by_field(value, constants, tensor) if isinstance(value, dict) else tensor(value, constants)
    )


def parameters_of(make: Callable[..., object]) -> dict[str, bool]:
    """The arguments of a function, and whether each is required."""
    return {name: p.default is p.empty for name, p in inspect.signature(make).parameters.items()}


def _settings_of(scheme: Callable[..., object]) -> dict[str, bool]:
    """The arguments of a scheme beside its step, which has a key of its own."""
    return {name: needed for name, needed in parameters_of(scheme).items() if name != "dt"}


_FORMULAS = ("angle", "concave", "wall_concave")  # the parameters of a kind that are no numbers


def _choice(what: str, kinds: Mapping[str, Mapping[str, bool]], formulas: bool = False) -> Convert:
    """Make the converter for a value that is a name, or a table of a `kind` and its parameters.

    `kinds` has the parameters of each kind, and whether each is required. With `formulas`, any
    other text is taken as a formula.
    """

    def convert(value: object, constants: Constants) -> object:
        if not isinstance(value, dict):
            if formulas and folded(str(value)) not in kinds:
                return formula(value, constants)
            value = {"kind": value}
        given = [key for key in value if folded(key) == "kind"]
        if not given:
            raise InputError(f"it needs a kind. Choose from: {', '.join(kinds)}.")
        kind = choose(str(value[given[0]]).replace("stabilised", "stabilized"), kinds, what)
        keys = {key: formula if key in _FORMULAS else quantity for key in kinds[kind]}
        required = [key for key, needed in kinds[kind].items() if needed]
        with Mistakes() as mistakes:
            result = converted(value, {"kind": text, **keys}, required, "", constants, mistakes)
        return result | {"kind": kind}

    return convert


def _shape_keys() -> dict[str, Convert]:
    signatures = (inspect.signature(make).parameters.values() for make in SHAPES.values())
    return {
        key.name: list_of(quantity) if "Sequence" in str(key.annotation) else quantity
        for parameters in signatures
        for key in parameters
    }


_potential = _choice("potential", {k: parameters_of(v) for k, v in POTENTIALS.items()}, True)
_wall = _choice("wall", {k: parameters_of(v) for k, v in WALLS.items()})
TABLES: dict[str, dict[str, Convert]] = {
    "domain": {
        "shape": text,
        "file": path,
        "facets": path,
        **_shape_keys(),
        "walls": list_of(part),
        "periodic": list_of(text),
        "symmetry": text,
        "degree": quantity,
    },
    "model": {
        "epsilon": quantity,
        "gradient": quantity,
        "on": list_of(part),
        "anisotropy": formula,
        "delta": quantity,
        "kappa": quantity,
        "potential": _potential,
        "wall_potential": _potential,
        "wall": _wall,
        "coupling": _choice(
            "coupling", {"trace": {}} | {k: parameters_of(v) for k, v in COUPLINGS.items()}
        ),
        "mobility": tensor,
        "wall_mobility": formula,
        "mobility_floor": quantity,
    },
    "energy": {"bulk": formula, "wall": formula, "parts": by_field},
    "elasticity": {
        **dict.fromkeys(["young", "poisson"], formula),
        "stiffness": by_field,
        "misfit": tensor,
        "on": list_of(part),
    },
    "convection": dict.fromkeys(["velocity", "wall_velocity"], list_of(formula)),
    "flow": {
        **dict.fromkeys(["density", "viscosity"], list_of(quantity)),
        "tension": quantity,
        **dict.fromkeys(["gravity", "initial"], list_of(formula)),
    },
    "noise": dict.fromkeys(["temperature", "seed"], quantity),
    "initial": {"phi": formula, "psi": formula, "seed": quantity, "from": path},
    "source": dict.fromkeys(["phi", "mu", "psi", "mu_wall"], formula),
    "exact": dict.fromkeys(["phi", "mu", "psi", "mu_wall"], formula),
    "time": {
        "end": quantity,
        "scheme": _choice(
            "scheme",
            {
                **{kind: {} for kind in ("auto", "chebyshev", "implicit")},
                **{kind: _settings_of(own) for kind, own in FIXED_STEPS.items()},
            },
        ),
        "dt": step,
        "tolerance": quantity,
        "steady": quantity,
        "stop": text,
    },
    "history": {},  # its keys are the user's
    "units": {},  # and so are these
    "adapt": dict.fromkeys(["tolerance", "h", "max_nodes"], quantity),
    "solver": {"method": text, "petsc": table},
    "output": {
        "times": list_of(quantity),
        "every": quantity,
        "per_decade": quantity,
        "first": quantity,
        "checkpoint_seconds": quantity,
    },
}
NAMED_TABLES: dict[str, dict[str, Convert]] = {  # each holds tables under names of the user's
    "region": {"where": text},
    "boundary": {
        "between": list_of(part),
        "wall_potential": _potential,
        "wall": _wall,
        "wall_mobility": formula,
        "value": by_field,
        **dict.fromkeys(["displacement", "traction"], list_of(formula)),
        "inflow": by_field,
        "slip": formula_or_infinity,
        "velocity": list_of(formula),
        "pressure": formula,
    },
    "field": {
        "on": place,
        "initial": formula,
        "capacity": formula,
        "gradient": row,
        "anisotropy": formula,
        "mobility": row,
        "relaxation": formula_or_infinity,
        "diffusion": row,
        "trace_of": text,
        **dict.fromkeys(["coupling", "exchange", "parts", "names"], table),
        "mobility_floor": formula,
    },
    "reaction": {"on": place, "rate": formula, "changes": by_field},
    "data": {"file": path, "field": text, "time": quantity, "columns": list_of(part)},
}
REQUIRED = {"time": ["end"], "reaction": ["rate", "changes"]}
REQUIRED |= {"convection": ["velocity"], "noise": ["temperature"], "data": ["file"]}
REQUIRED |= {"flow": ["density", "viscosity"]}


def _homes(key: str, prefix: str) -> list[str]:
    """The other tables that have a key of this name."""
    if prefix in ("source.", "exact.") and key.lower() in TABLES["source"]:
        return []  # it is meant as a field's name
    tables = {**TABLES, **{f"{name}.NAME": keys for name, keys in NAMED_TABLES.items()}}
    del tables["data.NAME"]  # a stray `time` or `field` is seldom meant for it
    return [f"[{name}]" for name, known in tables.items() if key.lower() in known]


def converted(
    given: Mapping[str, object],
    keys: Mapping[str, Convert],
    required: Sequence[str],
    prefix: str,
    constants: Constants,
    mistakes: Mistakes,
) -> Table:
    """Correct the spelling of a table's keys and convert its values. A bad one is UNREADABLE."""
    result: Table = {}
    spellings = {folded(key): key for key in keys}
    for spelt, value in given.items():
        key = spelt if spelt in keys else spellings.get(folded(spelt))
        if key is None:
            homes = _homes(spelt, prefix)
            cure = f"It belongs in {' or '.join(homes)}." if homes else suggestion(spelt, keys)
            mistakes.add(f"{brief(prefix + spelt)} is not a known key. {cure}")
            # What it was meant to be is not missing as well.
            result |= {k: UNREADABLE for k in keys if cure == f"Did you mean {k!r}?"} | result
        elif key in result and result[key] != UNREADABLE:
            mistakes.add(f"{prefix}{key} is given twice, in two spellings. Keep one.")
        else:
            result[key] = UNREADABLE
            with mistakes.noted(f"{prefix}{key}: "):
                result[key] = value if value == UNREADABLE else keys[key](value, constants)
    for key in required:
        if key not in result:
            mistakes.add(f"{prefix}{key} is missing. Add it.")
            result[key] = UNREADABLE
    return result
