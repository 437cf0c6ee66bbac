"""Letting a measure take a live state in place of a snapshot."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def on_states(measure: Callable[P, T]) -> Callable[P, T]:
    """Decorate a measure so that it takes states. Rank 0 measures, and all ranks get the result."""

    @functools.wraps(measure)
    def measured(*args: P.args, **kwargs: P.kwargs) -> T:
        # A state is told by its attributes, since importing its class would start MPI.
        states: list[Any] = [a for a in (*args, *kwargs.values()) if hasattr(a, "is_output")]
        if not states:
            return measure(*args, **kwargs)
        from ..._base.parallel import on_root  # a snapshot is measured without starting MPI
        from .live import gather

        whole = {key: gather(state) for key, state in {id(s): s for s in states}.items()}
        ordered = [whole.get(id(given), given) for given in args]
        named = {name: whole.get(id(given), given) for name, given in kwargs.items()}
        on_sides: Callable[..., T] = measure
        return on_root(states[0].domain.comm, lambda: on_sides(*ordered, **named))

    return measured
