"""A case file, as a simulation for a script."""

import functools
import os
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError, brief, folded, require_mapping
from .._base.parallel import only_on_root
from .._io.writer import Origin, remember_origin
from .._simulation.clock import snapshot_times
from .._simulation.columns import Column
from .._simulation.simulation import Defaults, Simulation, set_defaults
from .._time.scheme import Scheme
from .case import Case
from .document import Override


def _as_toml(key: str, value: object) -> object:
    """Convert a Python value to the types that a case file has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _as_toml(key, item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml(key, item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if not isinstance(value, str | int | float):
        raise InputError(
            f"{key}: a case file cannot hold {brief(value)}. Give a number, text, a list or a "
            "dictionary."
        )
    return value


def _by_key(changes: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    """Turn a dictionary under a table's name into dotted keys, so that the table's others stay."""
    for key, value in changes.items():
        if isinstance(value, Mapping) and value and "." not in str(key):
            yield from ((f"{key}.{name}", item) for name, item in value.items())
        else:
            yield str(key), value


def overrides_of(changes: Mapping[str, object] | None) -> tuple[list[Override], dict[str, Column]]:
    """A script's changes of a case, and the functions among them that are columns."""
    require_mapping("changes", {} if changes is None else changes, '{"model.epsilon": 0.01}')
    overrides, functions = list[Override](), dict[str, Column]()
    for key, value in _by_key(changes or {}):
        table, _, name = key.partition(".")
        if folded(table) == "history" and callable(value):
            functions[name] = value
        else:
            overrides.append((key, _as_toml(key, value)))
    return overrides, functions


def case_of(
    case: str | os.PathLike[str],
    changes: Mapping[str, object] | None,
    comm: MPI.Comm,
    last: Sequence[Override] = (),
    manufactures: bool = False,
) -> Case:
    """Read a case with a script's changes, and then those that come `last`."""
    overrides, functions = overrides_of(changes)
    return Case(
        comm, os.fspath(case), [*overrides, *last], functions=functions, manufactures=manufactures
    )


def simulation_of(
    case: Case, scheme: Scheme | None = None, warnings: list[str] | None = None
) -> Simulation:
    """A simulation that runs as its case says, and whose writers record that case."""
    simulation = case.simulation(case.domain_table.domain(), scheme)
    times = functools.partial(snapshot_times, case.tables["output"])
    set_defaults(simulation, Defaults(case.end, times, case.steady, case.stop))
    files = only_on_root(case.comm, case.files) or {}
    remember_origin(
        simulation, Origin(case.name, case.tables, files, [] if warnings is None else warnings)
    )
    return simulation


def load_case(
    case: str | os.PathLike[str],
    changes: Mapping[str, object] | None = None,
    *,
    scheme: Scheme | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Simulation:
    """Read a case file, and return its `Simulation`.

    Calling `run()` on the result with no arguments takes the same steps as `liuwu run` does.

    Args:
        case: the path of a case file, or the name of a bundled case.
        changes: new values by their keys, as with `--set`, such as {"model.epsilon": 0.01}. A key
            of the history may also be given a function of the state.
        scheme: a scheme to take the place of the case's, such as one of your own.
        comm: the MPI communicator whose ranks share the mesh.
    """
    return simulation_of(case_of(case, changes, comm), scheme)
