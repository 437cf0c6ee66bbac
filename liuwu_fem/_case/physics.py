"""The tables that state the equations: [model], [boundary], [field], [energy] and [reaction]."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from .. import terms
from .._equations.equations import Equations
from .._equations.fields import Field
from .._equations.given import GivenTerm
from .._equations.model import POTENTIALS, WALLS, Model
from .._errors import InputError, Problems
from .document import readable


def _chosen(choice: Any, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    if not isinstance(choice, dict):
        return choice
    return kinds[choice["kind"]](**{key: v for key, v in choice.items() if key != "kind"})


def _model(tables: Mapping[str, Any], problems: Problems) -> Model:
    """After a mistake it returns a stand-in, so that checking can go on."""
    is_physical = "gradient" in tables["model"] and "epsilon" not in readable(tables["model"])
    scale = {"gradient" if is_physical else "epsilon": 1.0}
    given: dict[str, Any] = scale | readable(tables["model"])
    for key, kinds in (("potential", POTENTIALS), ("wall_potential", POTENTIALS), ("wall", WALLS)):
        if key in given:
            with problems.noted(f"model.{key}: "):
                given[key] = _chosen(given.pop(key), kinds)
    parts = {}
    for name, table in tables["boundary"].items():
        with problems.noted(f"boundary.{name}.wall_potential: "):
            for choice in readable(table).values():
                parts[name] = _chosen(choice, POTENTIALS)
    with problems.noted("model."):
        return Model(**given, part_potentials=parts, parameters=tables["parameters"])
    parameters = {
        k: v
        for k, v in tables["parameters"].items()
        if is_physical or k not in ("epsilon", "delta")
    }
    return Model(scale.get("epsilon"), gradient=scale.get("gradient"), parameters=parameters)


def read_equations(tables: Mapping[str, Any], problems: Problems) -> Equations:
    """After a mistake it returns a stand-in with the same names, so that checking can go on."""
    model = _model(tables, problems) if "model" in tables else None
    if model is None and tables["boundary"]:
        problems.add(
            "[boundary] gives wall potentials to [model], and there is none. For named fields, "
            "use energy.wall."
        )
    fields = [Field(name, **readable(table)) for name, table in tables["field"].items()]
    given: list[GivenTerm] = (
        [terms.Energy(**readable(tables["energy"]))] if tables["energy"] else []
    )
    for name, table in tables["reaction"].items():
        if readable(table) == table:
            given.append(terms.Reaction(**table, name=name))
    parameters = {} if model else tables["parameters"]
    if model or fields:  # else the mistake is known
        with problems.noted():
            return Equations(fields, given, model=model, parameters=parameters)
    with suppress(InputError):
        return Equations(
            [Field(field.name) for field in fields], model=model, parameters=parameters
        )
    raise InputError(*problems.found)
