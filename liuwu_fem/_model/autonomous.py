"""A model whose formulas are held at one time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .._symbolic.expression import Expression
from .lowered import LoweredModel


def at_time(lowered: LoweredModel, t: float) -> LoweredModel:
    """The model with a number in place of t. That is the model itself if no formula uses t."""

    def held(item: Any) -> Any:
        if isinstance(item, Expression):
            return item.substitute({"t": t}) if item.uses("t") else item
        if isinstance(item, Mapping):
            parts = dict(item)
        elif isinstance(item, tuple):
            parts = dict(enumerate(item))
        elif dataclasses.is_dataclass(item) and not isinstance(item, type):
            parts = {f.name: getattr(item, f.name) for f in dataclasses.fields(item) if f.init}
        else:
            return item
        new = {key: held(own) for key, own in parts.items()}
        if all(new[key] is own for key, own in parts.items()):
            return item
        if isinstance(item, tuple):
            return tuple(new.values()) if type(item) is tuple else type(item)(*new.values())
        return new if isinstance(item, Mapping) else dataclasses.replace(item, **new)

    terms = held(lowered.terms)
    return lowered if terms is lowered.terms else dataclasses.replace(lowered, terms=terms)
