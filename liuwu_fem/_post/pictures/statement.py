"""The equations that a run solved, as lines of plain text, from the settings in its record."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias

from ..._base.errors import folded
from ..._io.layout import Record
from ..._io.reader import Run
from ..._io.units import with_unit
from ..._presets.wall_laws import WALLS, keys_of

_Rows: TypeAlias = Iterator[tuple[str, str]]

_LONGEST = 1000  # letters of a formula; the report's last table has all of it
_SYMBOLS = {
    "epsilon": "ε",
    "gradient": "K",
    "anisotropy": "γ",
    "delta": "δ",
    "kappa": "κ",
    "mobility": "m",
    "wall_mobility": "mΓ",
}
_OF_THE_WALL = ("delta", "kappa", "wall_mobility")
_POTENTIALS = {"double-well": "({}² − 1)²/4", "zero": "0"}
_FLOW_NUMBERS = {"reynolds": "Reynolds", "capillary": "capillary", "cahn": "Cahn"}


def _text(value: object) -> str:
    """A number, a formula, a list, or a table with or without a `kind`."""
    if isinstance(value, Mapping):
        rest = _assignments({key: item for key, item in value.items() if key != "kind"})
        return " ".join(filter(None, [str(value.get("kind", "")), rest and f"({rest})"]))
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    text = f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def is_amount(value: object) -> bool:
    """Whether a setting is a number or a list of numbers, which a unit may follow."""
    items = value if isinstance(value, list) else [value]
    return bool(items) and all(isinstance(item, int | float) for item in items)


def _assignments(table: Record, unit_of: Callable[[str], str | None] = lambda _: None) -> str:
    return ",  ".join(
        f"{key} = {with_unit(_text(value), unit_of(key) if is_amount(value) else None)}"
        for key, value in table.items()
        if value not in (None, {})
    )


def _domain(run: Run) -> str:
    mesh, given = run.info["mesh"], run.info["settings"].get("domain", {})
    parts = [f"{mesh['dimension']}D {given.get('shape') or given.get('file') or 'mesh'}"]
    length = run.units.get("length")
    round_sizes = {key: given.get(key) for key in ("radius", "radii", "height")}
    if isinstance(size := given.get("size"), list):
        parts[0] += f", {' × '.join(with_unit(_text(side), length) for side in size)}"
    elif sizes := _assignments(round_sizes, lambda _: length):
        parts[0] += f", {sizes}"
    if mesh.get("symmetry"):
        parts.append(f"{mesh['symmetry']} symmetry")
    if mesh.get("periodic"):
        parts.append(f"periodic in {', '.join(mesh['periodic'])}")
    if not mesh["wall_area"]:
        parts.append("no wall")
    elif isinstance(walls := given.get("walls"), list):
        parts.append(f"the wall Γ is {', '.join(map(str, walls))}")
    elif given:
        parts.append(
            f"the wall Γ is {'the rest of' if mesh.get('periodic') else 'all'} the boundary"
        )
    return "; ".join(parts)


def _regions(settings: Record) -> str:
    given = {name: table.get("where") for name, table in settings.get("region", {}).items()}
    return ";  ".join(
        f"{name}, where {_text(given[name])}" if given.get(name) else name
        for name in settings["regions"]
    )


def _potential(given: Record | str, variable: str) -> str:
    known = _POTENTIALS.get(given["kind"]) if isinstance(given, Mapping) else None
    return known.format(variable) if known else _text(given)


def _is_carried(settings: Record) -> bool:
    return bool(settings.keys() & {"convection", "flow"})


def _wall_equations(keys: Record) -> str:
    """The equation of ψ and the boundary condition of φ, from the keys that a law gives to ψ."""
    if keys["relaxation"] == math.inf:
        return "μΓ = 0,  ∂ₙμ = 0"
    terms = {"mobility": "∇Γ·(mΓ ∇Γ μΓ)", "relaxation": "−mΓ μΓ"}
    rate = [text for key, text in terms.items() if keys.get(key)]
    condition = "∂ₙμ = 0"
    if (exchange := keys["exchange"]) and exchange["L"] < math.inf:
        rate.append("− β m ∂ₙμ")
        condition = "L m ∂ₙμ = β μΓ − μ" if exchange["L"] else "μ = β μΓ"
    return f"∂ψ/∂t = {' '.join(rate)},  {condition}"


def _law(settings: Record) -> str:
    """The model's law for the wall, and what other tables do to it."""
    wall = settings["model"]["wall"]
    parts = [_text(wall)]
    if wall["kind"] in WALLS:
        law = WALLS[wall["kind"]](**{key: float(v) for key, v in wall.items() if key != "kind"})
        parts[0] += f":  {_wall_equations(keys_of(law, 'mΓ') or {})}"
    if _is_carried(settings) and wall["kind"] != "static":
        parts.append("with ψ carried along the wall")
    on_wall = (r for r in settings.get("reaction", {}).values() if _side(settings, r) != "bulk")
    if any(reaction["changes"].keys() & {"phi", "psi"} for reaction in on_wall):
        parts.append("plus the reactions below")
    if any("wall" in part for part in settings.get("boundary", {}).values()):
        parts.append("except on the parts below")
    return ",  ".join(parts)


def _cahn_hilliard(settings: Record, has_wall: bool, epsilon_unit: str | None) -> _Rows:
    model, is_carried = settings["model"], _is_carried(settings)
    is_physical, coupling = "gradient" in model, model.get("coupling")
    energy = "∫Ω K/2 |∇φ|² + F(φ)" if is_physical else "∫Ω ε/2 |∇φ|² + F(φ)/ε"
    potentials = f"F = {_potential(model['potential'], 'φ')}"
    if has_wall:
        energy += "  +  ∫Γ " + ("κ/2 |∇Γ ψ|² + G(ψ)" if is_physical else "δκ/2 |∇Γ ψ|² + G(ψ)/δ")
        potentials += f",  G = {_potential(model['wall_potential'], 'ψ')}"
    mu = "−K Δφ + F′(φ)" if is_physical else "−ε Δφ + F′(φ)/ε"
    if "anisotropy" in model:
        mu, energy = "δE/δφ", energy.replace("/2 |∇φ|²", "/2 γ² |∇φ|²")
    mu, rate = (
        _sum([mu, *_gains(settings, "mu", "bulk")]),
        _sum(["∇·(m ∇μ)", *_gains(settings, "phi", "bulk")]),
    )
    yield "Cahn-Hilliard", f"∂φ/∂t{' + ∇·(φ v)' * is_carried} = {rate},  μ = {mu}"
    if has_wall:
        yield "wall law", _law(settings)
        own = "−κ ΔΓ ψ + G′(ψ)" if is_physical else "−δκ ΔΓ ψ + G′(ψ)/δ"
        weight = ("α " if coupling else "") + ("K" if is_physical else "ε")
        forces = (force for name in ("mu", "mu_wall") for force in _gains(settings, name, "wall"))
        yield "chemical potential of ψ", f"μΓ = {_sum([own, f'{weight} ∂ₙφ', *forces])}"
    if has_wall and coupling:
        yield "coupling of ψ to φ", _text(coupling)
    yield "energy", energy
    yield "potentials", potentials
    used = [key for key in _SYMBOLS if key in model and (has_wall or key not in _OF_THE_WALL)]
    yield (
        "coefficients",
        _assignments({_SYMBOLS[key]: model[key] for key in used}, {"ε": epsilon_unit}.get),
    )


def _factor(value: object) -> str:
    """A coefficient as it stands in front of something. That is nothing for 1."""
    text = _text(value)
    is_simple = isinstance(value, list) or re.fullmatch(r"-?[\w.]+(e[-+]\d+)?", text)
    return {"1": "", "-1": "-"}.get(text, f"{text} " if is_simple else f"({text}) ")


def _sum(terms: Iterable[str]) -> str:
    return " + ".join(terms).replace("+ -", "- ") or "0"


def _side(settings: Record, table: Record) -> str:
    """Where a field or a reaction is: "bulk", "wall" or "global". Its `on` may list names."""
    on = table.get("on", "bulk")
    if on in ("bulk", "wall", "global"):
        return str(on)
    first = on if isinstance(on, str) else on[0]
    return "bulk" if folded(str(first)) in map(folded, ["bulk", *settings["regions"]]) else "wall"


def _gains(settings: Record, name: str, on: str) -> Iterator[str]:
    """What the reactions and the source on a side add to the equation of a field or a potential."""
    for reaction in settings.get("reaction", {}).values():
        changes, place = reaction["changes"], reaction.get("on", "bulk")
        side = _side(settings, reaction)
        for change in (own for key, own in changes.items() if folded(key) == folded(name)):
            rate = f"({_text(reaction['rate'])})"
            if on == "global" and side != "global":
                rate = f"∫{'Ω' if side == 'bulk' else 'Γ'} {rate}"
            is_part = place not in ("bulk", "wall", "global")
            if on == "global" or (side == "bulk") == (on == "bulk"):
                yield f"{_factor(change)}{rate}{f' on {_text(place)}' * is_part}"


def _potential_of(settings: Record, name: str) -> str:
    field = settings.get("field", {}).get(name, {})
    usual = {"phi": "mu", "psi": "mu_wall"}.get(name) if "model" in settings else None
    return str(field.get("names", {}).get("potential") or usual or f"mu_{name}")


def _balance(settings: Record, name: str) -> str:
    """The equation of a named field, then that of its potential and what enters at the boundary."""
    field, potential = settings["field"][name], _potential_of(settings, name)
    on, terms = _side(settings, field), list[str]()
    nabla = "∇Γ" if on == "wall" else "∇"
    for key in ("mobility", "diffusion"):
        row = field.get(key, 0)
        entries = row if isinstance(row, Mapping) else {name: row}
        followed = {
            _potential_of(settings, k) if key == "mobility" else k: m for k, m in entries.items()
        }
        if fluxes := [f"{_factor(m)}{nabla}{other}" for other, m in followed.items() if m]:
            terms.append(f"{nabla}·({_sum(fluxes)})")
    terms += [f"-{_factor(field['relaxation'])}{potential}"] if field.get("relaxation") else []
    capacity, source = field.get("capacity", 1), settings.get("source", {})
    if capacity and on != "global" and _is_carried(settings):
        terms.append(f"-{nabla}·({_factor(capacity)}{name} velocity)")
    terms += [*_gains(settings, name, on), *([_text(source[name])] if name in source else [])]
    rate = f"d{name}/dt" if on == "global" else f"∂{name}/∂t"
    lines = [f"{_factor(capacity) + rate if capacity else 0} = {_sum(terms)}"]
    forces = [
        *_gains(settings, potential, on),
        *([_text(source[potential])] if potential in source else []),
    ]
    if forces or potential in lines[0]:
        lines.append(f"{potential} = {_sum([f'δE/δ{name}', *forces])}")
    if on == "bulk" and (entering := [*_gains(settings, name, "wall")]):
        lines.append(f"the flux into the bulk is {_sum(entering)}")
    return ",  ".join(lines)


def _named_fields(settings: Record) -> _Rows:
    for name, field in settings.get("field", {}).items():
        yield f"equation of {name}", _balance(settings, name)
        coefficients = {k: v for k, v in field.items() if v and k not in ("on", "initial")}
        usual = {"wall": "on the wall", "global": "one number", "bulk": "in the bulk"}
        where = usual.get(on := _text(field.get("on", "bulk")), f"on {on}")
        if bulk := field.get("trace_of"):
            moves = settings["field"].get(bulk, {})
            if not (moves.get("mobility") or moves.get("relaxation") or "model" in settings):
                where += f", where it gains what {bulk} loses"
        yield f"field {name}", ";  ".join(filter(None, [where, _assignments(coefficients)]))
    densities = dict(settings.get("energy", {}))
    densities |= densities.pop("parts", {})
    for side, density in densities.items():
        if density:
            yield (
                f"{side} energy, added" if "model" in settings else f"{side} energy",
                _text(density),
            )
    for name, reaction in settings.get("reaction", {}).items():
        yield f"reaction {name}", _assignments(reaction)
    if solid := settings.get("elasticity"):
        yield (
            "elastic energy, added",
            f"∫Ω ½ (e − misfit) : C : (e − misfit),  {_assignments(solid)}",
        )
    if terms := settings.get("terms"):
        yield "terms in UFL", ", ".join(terms)


def _driving(info: Record) -> _Rows:
    """The rows about what moves the fields beside their own energy, such as a flow."""
    settings = info["settings"]
    if flow := settings.get("flow"):
        yield "flow", f"of Abels, Garcke and Grün:  {_assignments(flow)}"
    if isinstance(numbers := info.get("flow"), Mapping):
        known = {name: numbers.get(key) for key, name in _FLOW_NUMBERS.items()}
        rounded = {k: f"{v:.3g}" if isinstance(v, float) else v for k, v in known.items()}
        yield "numbers of the flow", _assignments(rounded)
    for table in ("convection", "noise", "source"):
        yield table, _assignments(settings.get(table, {}))
    for name, part in settings.get("boundary", {}).items():
        yield f"on {name}", _assignments(part)


def _functions(settings: Record) -> str:
    """The names by which formulas use tables, images and other runs, with any files of those."""
    files = {name: table.get("file") for name, table in settings.get("data", {}).items()}
    return ";  ".join(
        f"{name}, from {_text(files[name])}" if files.get(name) else name
        for name in settings.get("digests", ())
    )


def statement(run: Run) -> dict[str, str]:
    """The lines that state a run's model, by their subjects."""
    settings = {**run.info["settings"], "regions": run.info["mesh"].get("regions", {})}
    found = {"domain": _domain(run), "regions": _regions(settings)}
    if "model" in settings:
        has_wall = bool(run.info["mesh"]["wall_area"])
        found |= _cahn_hilliard(settings, has_wall, run.units.get("model.epsilon"))
    found |= _named_fields(settings)
    found |= _driving(run.info)
    found["functions from data"] = _functions(settings)
    found["parameters"] = _assignments(settings.get("parameters", {}), run.units.get)
    return {subject: text for subject, text in found.items() if text}
