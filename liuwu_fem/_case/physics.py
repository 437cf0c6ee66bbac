"""The tables that state the equations, from [model] and [field] to [flow] and [noise]."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

from .. import terms
from .._base.errors import InputError, Mistakes
from .._io.defaults import model_of
from .._model.equations import Equations, lower
from .._model.fields import Field
from .._model.flow import BOUNDARY_KEYS
from .._model.given import GivenTerm
from .._presets.cahn_hilliard import POTENTIALS, Model, fields_in, reserved_names
from .._presets.wall_laws import COUPLINGS, WALLS
from .._symbolic.patterns import Parameter
from ..walls import LiuWu
from .document import UNREADABLE, Table, readable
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


def surroundings(tables: Tables) -> list[GivenTerm]:
    """Make the terms. A value with a reported mistake gets a stand-in, so checking can go on."""
    found: list[GivenTerm] = []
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
            keys = ", ".join([*_BY_PART, *BOUNDARY_KEYS])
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


class Physics:
    """The equations that a case states. Mistakes are noted in `mistakes`.

    A key that the case leaves out has the default of the given `version` of a run folder's format.

    Attributes:
        lowered: the fields and terms as far as they can be read, so that checking can go on.
    """

    def __init__(
        self, tables: Tables, data: Mapping[str, Parameter], version: int, mistakes: Mistakes
    ) -> None:
        parameters = {**tables["parameters"], **data}
        self._model = _model(tables, parameters, version, mistakes) if "model" in tables else None
        if self._model is None and tables["boundary"]:
            mistakes.add(
                "[boundary] gives wall potentials and laws to [model], and there is none. "
                "For named fields, use energy.wall, energy.parts or field.NAME.parts."
            )
        self._fields = [Field(name, **table) for name, table in tables["field"].items()]
        self._terms: list[GivenTerm] = (
            [terms.Energy(**tables["energy"])] if tables["energy"] else []
        )
        self._terms += [
            terms.Reaction(**table, name=name) for name, table in tables["reaction"].items()
        ]
        self._terms += surroundings(tables)
        self._parameters = {} if self._model else parameters
        # An UNREADABLE value goes in as it is. So it counts as a mistake, from which nothing is
        # concluded, and not as a default.
        found = Mistakes()
        self.lowered = lower(self._fields, self._terms, self._model, self._parameters, found)
        for problem in found.found:
            if UNREADABLE not in problem:
                mistakes.add(problem)

    def equations(self) -> Equations:
        return Equations(self._fields, self._terms, model=self._model, parameters=self._parameters)
