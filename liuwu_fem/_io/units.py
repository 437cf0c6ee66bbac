"""The units that a user has named, and those that follow from them. Nothing is converted."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Protocol

from .._base.errors import InputError, Mistakes, brief, choose, folded
from .layout import Record

_Product = tuple[str, Mapping[str, float]]  # a quantity, and the powers of others that make it

_LONGEST = 40  # characters, so that a label still fits its axis
_LENGTH, _TIME, _ENERGY = {"length": 1.0}, {"time": 1.0}, {"energy": 1.0}
_VELOCITY = ("velocity_x", "velocity_y", "velocity_z")
_DISPLACEMENT = ("displacement_x", "displacement_y", "displacement_z")
_STRESS = tuple(f"stress_{axes}" for axes in ("xx", "yy", "zz", "xy", "xz", "yz"))
# These hold for every model and domain. Each uses only named units and those above it.
_PRODUCTS: dict[str, Mapping[str, float]] = {
    **dict.fromkeys(["dt", "time.end", "time.dt"], _TIME),
    **dict.fromkeys(["output.times", "output.every", "output.first"], _TIME),
    **dict.fromkeys(["domain.size", "domain.h", "domain.height", "adapt.h"], _LENGTH),
    **dict.fromkeys(["domain.radius", "domain.radii", "displacement"], _LENGTH),
    **dict.fromkeys(["wetted_length", "wetting_layer", "coarsening_length"], _LENGTH),
    **dict.fromkeys(["energy_bulk", "energy_wall", "energy_elastic"], _ENERGY),
    **dict.fromkeys(["energy_remeshed", "energy_modified"], _ENERGY),
    "velocity": {"length": 1, "time": -1},
    **{name: {"velocity": 1} for name in _VELOCITY},
    **{name: {"displacement": 1} for name in _DISPLACEMENT},
    **{name: {"stress": 1} for name in _STRESS},
    "dissipation": {"energy": 1, "time": -1},
    "structure_moment": {"length": -1},
}
_MEASURES = ["contact_angle", "wetted_area", "wetted_length", "wetting_layer", "interface_area"]
_MEASURES += ["coarsening_length", "structure_moment"]
_ONE_CALL = re.compile(r"\s*(\w+)\(\s*(\w+)\s*\)\s*")  # as the whole formula of a column
_NAMEABLE = ("length", "time", "energy", "velocity", "displacement", "stress", *_MEASURES)

RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_RAISE, LOWER = str.maketrans("0123456789-", RAISED), str.maketrans(RAISED, "0123456789-")
_WHOLE_POWER = re.compile(r"(?:\^|\*\*)(?:(-?\d+)(?![\d.])|\((-?\d+)\)|\{(-?\d+)\})")
_FACTOR = re.compile(rf"([^\W\d_{RAISED}]+|°[CF]?|%)(⁻?[{RAISED[:-1]}]+)?")
_LONGEST_SYMBOL = 4  # letters, as in mmol. Longer words with spaces between them are one name


def raised(power: int) -> str:
    return str(power).translate(_RAISE)


def _typeset(unit: str) -> str:
    """A unit as it is shown. Whole powers are raised, and a pure number has no unit."""
    text = _WHOLE_POWER.sub(lambda found: raised(int("".join(found.groups("")))), unit.strip())
    return "" if text == "1" else text


def _factors(unit: str) -> Iterator[tuple[str, int]]:
    """The symbols in a unit, with their powers. Text whose meaning is in doubt is one symbol."""
    above, *below = (part.strip() for part in unit.split("/"))
    groups = [re.split(r"[ ·*]+", part.removeprefix("(").removesuffix(")")) for part in below]
    is_plain = all(len(own) == 1 or part[0] == "(" for part, own in zip(below, groups, strict=True))
    groups.insert(0, [] if above in ("", "1") else re.split(r"[ ·*]+", above))
    found = []
    for place, words in enumerate(groups):
        for word in words:
            match = _FACTOR.fullmatch(word)
            if not (is_plain and match) or (words[1:] and len(match[1]) > _LONGEST_SYMBOL):
                yield f"({unit})", 1
                return
            found.append((match[1], int((match[2] or "1").translate(LOWER)) * (-1 if place else 1)))
    yield from found


def _power(symbol: str, power: float) -> str:
    if power % 1:
        return f"{symbol}^({2 * power:g}/2)"
    return symbol if power == 1 else symbol + raised(int(power))


def _product(factors: Iterable[tuple[str, float]]) -> str:
    """The product of some units, each to a whole or a half power. Equal symbols cancel."""
    units = [(unit, power) for unit, power in factors if unit and power]
    if len(units) == 1 and units[0][1] == 1:
        return units[0][0]
    powers: dict[str, float] = {}
    for unit, power in units:
        for symbol, own in _factors(unit):
            powers[symbol] = powers.get(symbol, 0) + own * power
    above = [_power(symbol, power) for symbol, power in powers.items() if power > 0]
    below = [_power(symbol, -power) for symbol, power in powers.items() if power < 0]
    if not above:
        return " ".join(_power(symbol, power) for symbol, power in powers.items() if power)
    divisor = f"({' '.join(below)})" if below[1:] else "".join(below)
    return "/".join(filter(None, [" ".join(above), divisor]))


def labelled(text: str, unit: str | None) -> str:
    return f"{text} ({unit})" if unit else text


def with_unit(number: str, unit: str | None) -> str:
    return f"{number}{' ' * (unit != '°')}{unit}" if unit else number


def agreed(units: Iterable[str | None]) -> str | None:
    """The unit that all of these are, if there is one."""
    first, *others = {*units} or {None}
    return None if others else first


class _Source(Protocol):
    @property
    def units(self) -> Units: ...


class Units:
    """The units of some quantities, as plain text.

    A quantity is "length", "time", a field, a potential, a column, a measure, a parameter, or a key
    of a case such as "parameters.D" or "time.end".
    """

    def __init__(self, known: Mapping[str, str] | None = None) -> None:
        """`known` is taken as it is. `Units.of` also derives units from a table."""
        self._known = {name: _typeset(unit) for name, unit in (known or {}).items()}

    @classmethod
    def of(cls, *sources: _Source | Mapping[str, str]) -> Units:
        """The units of a run or of a table [units]. Of several, only those on which all agree."""
        first, *others = (
            recorded({"settings": {"units": own}}) if isinstance(own, Mapping) else own.units
            for own in sources
        )
        pairs = first._known.items()
        return cls({name: unit for name, unit in pairs if all(o.get(name) == unit for o in others)})

    def get(self, name: str) -> str | None:
        """The unit of a quantity. It is empty for a pure number, and None if it is not known."""
        table, dot, key = name.partition(".")
        if dot and folded(table) in ("parameters", "history"):
            name = key
        elif dot and name not in self._known:  # a key may be spelt in many ways
            name = f"{table}.{key}".lower() if not table.startswith("mass_") else table
        return self._known.get(name)

    def product(self, powers: Mapping[str, float]) -> str | None:
        """The unit of a product of quantities, such as {"length": 2, "time": -1}."""
        units = [(self.get(name), power) for name, power in powers.items() if power]
        known = [(unit, power) for unit, power in units if unit is not None]
        return _product(known) if len(known) == len(units) else None

    def label(self, text: str, name: str | None = None) -> str:
        """A label such as "time (s)". The quantity is `name`, or else the text itself."""
        return labelled(text, self.get(name or text))

    def amount(self, value: float, name: str, digits: int = 4) -> str:
        """A value with its unit, such as "0.5 s"."""
        return with_unit(f"{value:.{digits}g}", self.get(name))

    def __repr__(self) -> str:
        return f"Units({self._known})"


def named_in(info: Record) -> dict[str, str]:
    """The table [units] of a run's record."""
    table = info["settings"].get("units")
    pairs = table.items() if isinstance(table, Mapping) else ()
    return {name: unit for name, unit in pairs if isinstance(unit, str)}


def disputed(records: Iterable[Record]) -> list[str]:
    """The names to which some runs give different units, or to which only some give one."""
    tables = [named_in(info) for info in records]
    counts = Counter((name, _typeset(unit)) for table in tables for name, unit in table.items())
    return [*dict.fromkeys(name for (name, _), count in counts.items() if count < len(tables))]


def dimension_of_body(dimension: int, symmetry: str | None) -> int:
    """The power of a length in an integral over the bulk."""
    return dimension + {"axial": 1, "spherical": 2}.get(symmetry or "", 0)


def _of_model(info: Record) -> Iterator[_Product]:
    """The products that depend on the domain and on the equations. Each uses only earlier ones."""
    settings = info["settings"]
    body = dimension_of_body(info["mesh"]["dimension"], info["mesh"].get("symmetry"))
    yield from ((name, {"length": body - 1}) for name in ("interface_area", "wetted_area"))
    if settings.get("model", {}).get("potential") == {"kind": "double-well"}:
        yield "model.epsilon", _LENGTH
    if "flow" in settings:
        yield "energy_total", {"energy_kinetic": 1}
        if "tension" not in settings["flow"]:  # which would rescale the energy of the fields
            yield "energy_total", _ENERGY
        yield "energy_kinetic", {"energy_total": 1}
    for field in info.get("fields", ()):
        name, mass = field["name"], field["mass"]
        if "trace_of" in field and "alpha" not in field:
            yield name, {field["trace_of"]: 1}
        yield from ((f"{name}_{end}", {name: 1}) for end in ("min", "max"))
        if settings.get("field", {}).get(name, {}).get("capacity", 1) == 1:
            yield mass, {name: 1, "length": body - (field["on"] == "wall")}
        supplies = [own["column"] for own in info.get("supplied", {}).get(name, {}).values()]
        yield from ((own, {mass: 1}) for own in (f"inflow_{name}", f"outflow_{name}", *supplies))


def _derived(
    named: Mapping[str, str], products: Iterable[_Product], taken: Collection[str] = ()
) -> dict[str, str]:
    """The named units and those that follow. Nothing follows for a name that a user has taken."""
    known = ({} if "contact_angle" in taken else {"contact_angle": "°"}) | dict(named)
    for name, powers in products:
        if name not in known and name not in taken:
            unit = Units({own: known[own] for own in powers if own in known}).product(powers)
            known |= {} if unit is None else {name: unit}
    return known


def recorded(info: Record) -> Units:
    """The units of a run, from its record. Of a record with only settings, fewer are known."""
    if not (named := named_in(info)):
        return Units()
    settings = info["settings"]
    products = [*_PRODUCTS.items(), *(_of_model(info) if "mesh" in info else ())]
    taken = {name for key in ("history", "parameters", "field") for name in settings.get(key, ())}
    traces = {field["name"] for field in info.get("fields", ()) if "trace_of" in field}
    known, of_measures = _derived(named, products, taken - traces), _derived(named, products)
    for name, formula in settings.get("history", {}).items():
        if call := _ONE_CALL.fullmatch(str(formula)):
            if call[1] in _MEASURES and call[1] in of_measures:
                known.setdefault(name, of_measures[call[1]])
            elif call[1] in ("mean", "minimum", "maximum") and call[2] in known:
                known.setdefault(name, known[call[2]])
    return Units(known)


def checked(
    given: Mapping[str, object], names: Iterable[str], mistakes: Mistakes
) -> dict[str, str]:
    """The units under the proper spellings of their keys, which are built in or among `names`."""
    known, units = [*dict.fromkeys([*_NAMEABLE, *names])], dict[str, str]()
    for spelt, unit in given.items():
        with mistakes.noted("units: "):
            name = choose(spelt, known, "field, column or parameter")
            if name in units:
                raise InputError(f"{name} is given twice, in two spellings. Keep one.")
            if not isinstance(unit, str):
                raise InputError(f'that of {name} must be text such as "m", not {brief(unit)}.')
            if len(unit) > _LONGEST or not unit.isprintable():
                raise InputError(f"that of {name} must be one line of up to {_LONGEST} characters.")
            units[name] = unit
    return units
