"""The parameters that a fit adjusts: their names, their bounds and their starts."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple, TypeAlias

from .._base.errors import InputError, Mistakes, brief, choose, folded
from .._case.document import entry
from .._io.layout import Record

Bounds: TypeAlias = tuple[float | None, float | None] | None
Names: TypeAlias = str | Iterable[str] | Mapping[str, Bounds]
MAX_FREE = 30
_OF_THE_RUN = ("time", "adapt", "solver", "output", "units")


class Free(NamedTuple):
    """A parameter, with its key if it is a case's."""

    name: str
    key: str
    start: float
    low: float
    high: float


def _ends(name: str, bounds: object) -> tuple[float, float]:
    """Read LOW:HIGH or a pair. An end that is left out is infinite."""
    with suppress(ValueError, TypeError):
        pair = bounds.split(":") if isinstance(bounds, str) else bounds or (None, None)
        low, high = (
            sign * math.inf if own is None or not str(own).strip() else float(own)
            for own, sign in zip(pair, (-1, 1), strict=True)  # type: ignore[call-overload]
        )
        if low < high:
            return low, high
    raise InputError(
        f"the bounds of {name} must read LOW:HIGH with LOW < HIGH, as in {name}=0.1:10, not "
        f"{brief(bounds)}. Either end may be left out."
    )


def _asked(free: Names) -> Iterator[tuple[str, float, float]]:
    if isinstance(free, Mapping):
        yield from ((str(name), *_ends(name, bounds)) for name, bounds in free.items())
        return
    texts = [free] if isinstance(free, str) or not isinstance(free, Iterable) else free
    for text in filter(str.strip, ",".join(map(str, texts)).split(",")):
        name, has_bounds, bounds = (part.strip() for part in text.partition("="))
        if name[:1].isdigit():
            raise InputError(f"{brief(text)} is no name. Write decimals with a point, as in 0.5.")
        yield name, *_ends(name, bounds if has_bounds else None)


def _checked(free: Names, find: Callable[[str], tuple[str, str, object]]) -> list[Free]:
    """`find` gives the proper spelling of a name, its key and its value."""
    found: dict[str, Free] = {}
    with Mistakes() as mistakes:
        for spelt, low, high in [*_asked(free)][: MAX_FREE + 1]:
            with mistakes.noted():
                name, key, start = find(spelt)
                if not isinstance(start, numbers.Real) or not math.isfinite(start):
                    given = "nothing" if start is None else brief(start)
                    raise InputError(
                        f"{name} must start as a finite number, not {given}. Give it one."
                    )
                if key in found:
                    raise InputError(f"{name} is free twice. Name it once.")
                if not low <= float(start) <= high:
                    raise InputError(
                        f"{name} starts at {start:g}, outside its bounds {low:g}:{high:g}. Widen "
                        "those, or change its value."
                    )
                found[key] = Free(name, key, float(start), low, high)
    if not 0 < len(found) <= MAX_FREE:
        raise InputError(f"from 1 to {MAX_FREE} parameters may be free. Name so many.")
    return [*found.values()]


def in_case(free: Names, settings: Record) -> list[Free]:
    """Each name is a parameter's, or else a key of the case, or of its [model]."""

    def find(name: str) -> tuple[str, str, object]:
        table, dot, rest = name.partition(".")
        if folded(table) in _OF_THE_RUN and dot:
            raise InputError(f"{name} is no number of the model. Free another.")
        if dot and folded(table) != "parameters":
            return name, name, entry(settings, *name.split("."))
        known = settings.get("parameters", {})
        if not dot and folded(name) not in map(folded, known) and entry(settings, "model", name):
            return name, f"model.{name}", entry(settings, "model", name)
        name = choose(rest or name, known, "parameter")
        return name, f"parameters.{name}", known[name]

    return _checked(free, find)


def in_function(free: Names, make: Callable[..., object]) -> list[Free]:
    """Each name is an argument's, which starts at its default."""
    arguments = inspect.signature(make).parameters

    def find(name: str) -> tuple[str, str, object]:
        own = arguments[choose(name, arguments, "argument of the function")]
        return own.name, own.name, None if own.default is own.empty else own.default

    return _checked(free, find)
