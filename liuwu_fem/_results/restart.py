"""A simulation's state, into a checkpoint and out of one."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import InputError, brief
from .._space.natural import NaturalOrder
from .._time.simulation import Simulation
from . import checkpoint

_SCALARS = ("step", "time", "dt", "dissipation", "dissipated", "next_dt")
_FIXED_TABLES = ("parameters", "domain", "model", "boundary", "initial", "source")


def save(path: Path, simulation: Simulation, order: NaturalOrder, notes: dict[str, Any]) -> None:
    point = simulation._point
    mu, mu_wall = simulation._system.chemical_potentials(point.w)
    meta = {name: getattr(point, name) for name in _SCALARS}
    meta |= {"mesh": order.fingerprint, **notes}
    fields = {"phi": point.u, "mu": mu, "mu_wall": mu_wall, "rate": point.rate}
    checkpoint.save(path, order, meta, fields)


def last_field(path: Path, order: NaturalOrder) -> Array:
    """The φ of a checkpoint, to start a new run from."""
    if checkpoint.read_meta(order.domain.comm, path)["mesh"] != order.fingerprint:
        raise InputError(f"initial.from: {path} is on another mesh. Use that run's [domain].")
    return checkpoint.read_field(path, order, "phi")


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}")
    elif old != new and key not in ("domain.file", "initial.from"):  # a path may be spelt anew
        was, now = ("not set" if value is None else brief(value) for value in (old, new))
        yield f"{key} was {was} and is now {now}"


def resume(
    path: Path, simulation: Simulation, order: NaturalOrder, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Move the simulation to the checkpoint, and return its description."""
    meta = checkpoint.read_meta(order.domain.comm, path)
    changes = [
        change
        for table in _FIXED_TABLES
        for change in _differences(meta["settings"].get(table, {}), settings.get(table, {}), table)
    ]
    if meta["mesh"] != order.fingerprint:
        changes.append("the mesh is another")
    if changes:
        raise InputError(
            f"{path.parent} cannot be resumed: {'; '.join(changes)}. Undo that, or start a new "
            "run with initial.from."
        )
    system = simulation._system
    u, mu, mu_wall, rate = (
        checkpoint.read_field(path, order, name) for name in ("phi", "mu", "mu_wall", "rate")
    )
    w = np.concatenate([mu, system.model.wall.beta * mu_wall[system.w_space.nodes[system.size :]]])
    scalars = {name: meta[name] for name in _SCALARS}
    fresh = simulation._point_at(u, meta["time"])
    simulation._point = point = dataclasses.replace(fresh, w=w, rate=rate, **scalars)
    old, new = meta["settings"]["time"], settings["time"]
    if (old["scheme"], old["dt"]) != (new["scheme"], new["dt"]):
        point.rate, point.next_dt = fresh.rate, 0.0  # what other steps learnt does not carry over
    return meta
