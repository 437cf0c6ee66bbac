"""Walks through all the formulas of a model: to hold them at one time, and to compare two."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .._symbolic.expression import Expression, Spelt
from .lowered import LoweredModel


def _parts(item: object) -> dict[Any, Any] | None:
    if isinstance(item, Mapping):
        return dict(item)
    if isinstance(item, tuple):
        return dict(enumerate(item))
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        return {f.name: getattr(item, f.name) for f in dataclasses.fields(item) if f.init}
    return None


def are_alike(first: object, second: object) -> bool:
    """Whether two terms or fields are the same, at the present values of their parameters."""
    if isinstance(first, Expression) and isinstance(second, Expression):
        return Spelt(first.bound) == Spelt(second.bound)
    own, other = _parts(first), _parts(second)
    if own is None or other is None or type(first) is not type(second):
        return bool(first == second)
    return [*own] == [*other] and all(map(are_alike, own.values(), other.values()))


def at_time(lowered: LoweredModel, t: float) -> LoweredModel:
    """The model with a number in place of t. That is the model itself if no formula uses t."""

    def held(item: Any) -> Any:
        if isinstance(item, Expression):
            return item.substitute({"t": t}) if item.uses("t") else item
        if (parts := _parts(item)) is None:
            return item
        new = {key: held(own) for key, own in parts.items()}
        if all(new[key] is own for key, own in parts.items()):
            return item
        if isinstance(item, tuple):
            return tuple(new.values()) if type(item) is tuple else type(item)(*new.values())
        return new if isinstance(item, Mapping) else dataclasses.replace(item, **new)

    terms = held(lowered.terms)
    return lowered if terms is lowered.terms else dataclasses.replace(lowered, terms=terms)
