"""The keys of a case file, and the type of each."""

import inspect
from collections.abc import Callable, Mapping, Sequence

from .._base.errors import InputError, Mistakes, brief, choose, folded, suggestion
from .._mesh.shapes import SHAPES
from .._presets.cahn_hilliard import POTENTIALS
from .._presets.wall_laws import COUPLINGS, WALLS
from . import values
from .document import UNREADABLE, Table
from .values import Constants, Convert, formula, list_of, quantity, text

VERSION = 1


def parameters_of(make: Callable[..., object]) -> dict[str, bool]:
    """The arguments of a function, and whether each is required."""
    return {name: p.default is p.empty for name, p in inspect.signature(make).parameters.items()}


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
        keys = {key: formula if key == "angle" else quantity for key in kinds[kind]}
        required = [key for key, needed in kinds[kind].items() if needed]
        mistakes = Mistakes()
        result = converted(value, {"kind": text, **keys}, required, "", constants, mistakes)
        mistakes.raise_any()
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
        "file": values.path,
        "facets": values.path,
        **_shape_keys(),
        "walls": list_of(values.part),
        "periodic": list_of(text),
        "symmetry": text,
    },
    "model": {
        "epsilon": quantity,
        "gradient": quantity,
        "delta": quantity,
        "kappa": quantity,
        "potential": _potential,
        "wall_potential": _potential,
        "wall": _wall,
        "coupling": _choice(
            "coupling", {"trace": {}} | {k: parameters_of(v) for k, v in COUPLINGS.items()}
        ),
        "mobility": formula,
        "wall_mobility": formula,
        "mobility_floor": quantity,
    },
    "energy": {"bulk": formula, "wall": formula, "parts": values.by_field},
    "convection": dict.fromkeys(["velocity", "wall_velocity"], list_of(formula)),
    "flow": {
        **dict.fromkeys(["density", "viscosity"], list_of(quantity)),
        "tension": quantity,
        **dict.fromkeys(["gravity", "initial"], list_of(formula)),
    },
    "noise": dict.fromkeys(["temperature", "seed"], quantity),
    "initial": {"phi": formula, "psi": formula, "seed": quantity, "from": values.path},
    "source": dict.fromkeys(["phi", "mu", "psi", "mu_wall"], formula),
    "exact": dict.fromkeys(["phi", "psi"], formula),
    "time": {
        "end": quantity,
        "scheme": _choice(
            "scheme",
            {"auto": {}, "chebyshev": {}, "implicit": {}, "stabilized": {"s1": False, "s2": False}},
        ),
        "dt": values.step,
        "tolerance": quantity,
        "steady": quantity,
        "stop": text,
    },
    "history": {},  # its keys are the user's
    "adapt": dict.fromkeys(["tolerance", "h", "max_nodes"], quantity),
    "solver": {"method": text, "petsc": values.table},
    "output": {
        "times": list_of(quantity),
        "every": quantity,
        "per_decade": quantity,
        "first": quantity,
        "checkpoint_seconds": quantity,
    },
}
NAMED_TABLES: dict[str, dict[str, Convert]] = {  # each holds tables under names of the user's
    "boundary": {
        "wall_potential": _potential,
        "wall": _wall,
        "wall_mobility": formula,
        "inflow": values.by_field,
        "slip": values.formula_or_infinity,
        "velocity": list_of(formula),
        "pressure": formula,
    },
    "field": {
        "on": values.side,
        "initial": formula,
        "gradient": values.row,
        "mobility": values.row,
        "relaxation": values.formula_or_infinity,
        "diffusion": formula,
        "trace_of": text,
        **dict.fromkeys(["coupling", "exchange", "parts", "names"], values.table),
        "mobility_floor": formula,
    },
    "reaction": {"on": values.place, "rate": formula, "changes": values.by_field},
    "data": {"file": values.path, "field": text, "time": quantity},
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
