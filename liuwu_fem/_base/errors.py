"""The errors that the package raises, and checks that report bad input in the same words."""

import difflib
import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be used, as when a value is out of range or a file is damaged.

    Attributes:
        problems: a message for each mistake, which names its cause and its cure.
    """

    def __init__(self, *mistakes: str) -> None:
        super().__init__(*mistakes)
        self.problems = mistakes

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n  - ".join([f"{len(self.problems)} mistakes:", *self.problems])


class RunError(RuntimeError):
    """A run cannot go on, as when a solver fails or a file cannot be written."""


def failure_text(error: Exception) -> str:
    if isinstance(error, InputError | RunError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the memory ran out. Use a coarser mesh, or more machines."
    reason = " ".join(str(error).split())[-400:]
    return f"{type(error).__name__}: {reason} (LIUWU_DEBUG=1 shows where)"


class Mistakes:
    """Collects mistakes, so that a user hears of them all at once. A `with` block raises them."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def __enter__(self) -> "Mistakes":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.raise_any()

    def add(self, message: str) -> None:
        if message not in self.found:
            self.found.append(message)

    @contextmanager
    def noted(self, prefix: str = "") -> Iterator[None]:
        """Record an InputError of the block, and carry on after it."""
        try:
            yield
        except InputError as error:
            for message in error.problems:
                self.add(prefix + message)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


@contextmanager
def about(label: str) -> Iterator[None]:
    """Put a label, such as the name of a file, before an InputError of the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def brief(value: object) -> str:
    """Quote a value for a message, and shorten it if it is long."""
    text = repr(value)
    return text if len(text) <= 70 else f"{text[:50]} ... {text[-12:]}"


def folded(name: str) -> str:
    """Normalise a name, so that letter case and the choice of - or _ make no difference."""
    return name.strip().casefold().replace("_", "-")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    by_fold = {folded(option): option for option in known}
    near = difflib.get_close_matches(folded(name)[:100], by_fold, n=1)
    if near:
        return f"Did you mean {by_fold[near[0]]!r}?"
    return f"Choose from: {', '.join(by_fold.values())}." if by_fold else "There are none."


def choose(name: object, known: Iterable[str], what: str) -> str:
    """Return the entry of `known` that `name` spells, or raise an error that suggests one."""
    options = list(known)
    matches = [o for o in options if o == name] or [
        o for o in options if isinstance(name, str) and folded(o) == folded(name)
    ]
    if len(matches) != 1:
        raise InputError(f"{brief(name)} is not a known {what}. {suggestion(str(name), options)}")
    return matches[0]


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
) -> float:
    """Return `value` as a float, and refuse one that is not finite or not within the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {brief(value)}.")
    if not -1e300 < value < 1e300:  # type: ignore[operator]  # a long integer overflows a float
        raise InputError(f"{name} must be finite, not {brief(value)}.")
    result = float(value)
    if above is not None and result <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {result:g}.")
    if least is not None and result < least:
        raise InputError(f"{name} must be at least {least:g}, not {result:g}.")
    if most is not None and result > most:
        raise InputError(f"{name} must be at most {most:g}, not {result:g}.")
    return result


def require_mapping(name: str, value: object, example: str) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a mapping such as {example}, not {brief(value)}.")


def whole(name: str, value: object, least: int) -> int:
    """Return `value` as an integer, and refuse one that is less than `least`."""
    result = number(name, value, least=least, most=2.0**53)
    if not result.is_integer():
        raise InputError(f"{name} must be a whole number, not {result:g}.")
    return int(result)


class SolveFailure(Exception):
    """A solve gave no answer that can be trusted. It is raised on every rank.

    Attributes:
        is_explained: whether the message names what is wrong with the model.
    """

    def __init__(self, message: str, is_explained: bool = False) -> None:
        super().__init__(message)
        self.is_explained = is_explained
