"""What run.json says of a flow through the domain."""

from typing import Any

import numpy as np

from .._time.evolution import Evolution


def with_inflows_by_part(settings: dict[str, Any]) -> dict[str, Any]:
    """The same settings, with each inflow in the table of its part, as a case file has it."""
    if "convection" not in settings:
        return settings
    table = {key: value for key, value in settings["convection"].items() if value is not None}
    parts = {name: dict(keys) for name, keys in settings.get("boundary", {}).items()}
    for name, values in table.pop("inflow").items():
        parts.setdefault(name, {})["inflow"] = values
    return settings | {"convection": table, "boundary": parts}


def account(evolution: Evolution) -> dict[str, Any]:
    """How much of each field has come in and gone out since t = 0, if the boundary is open."""
    fields = evolution.system.throughput.fields
    amounts = (evolution.point.carried + np.zeros((2, len(fields)))).T.tolist()
    found = {f.name: {"in": a, "out": b} for f, (a, b) in zip(fields, amounts, strict=True)}
    return {"carried": found} if found else {}
