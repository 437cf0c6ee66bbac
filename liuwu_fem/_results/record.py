"""What run.json says about a simulation."""

import math
import platform
from importlib import metadata
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .. import walls
from .._time.simulation import Simulation
from .._version import VERSION
from ..potentials import Potential


def _potential(potential: Potential) -> Any:
    if potential.kind == "formula":
        return potential.parameters["formula"]
    return {"kind": potential.kind, **potential.parameters}


def _wall(wall: walls.Wall) -> dict[str, Any]:
    kinds = {law: name for name, law in walls._NAMED.items()}
    values = {name: value for name, value in vars(wall).items() if not name.startswith("_")}
    return {"kind": kinds.get(type(wall), type(wall).__name__), **values}


def plain(value: Any) -> Any:
    """As strict JSON can hold it."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    is_plain = (
        math.isfinite(value) if isinstance(value, float) else isinstance(value, str | int | None)
    )
    return value if is_plain else str(value)


def settings(simulation: Simulation, given: dict[str, Any]) -> dict[str, Any]:
    """Every value in use, defaults too, in the tables of a case file."""
    model, scheme, terms = simulation.model, simulation.scheme, simulation.model._terms
    potentials = {label: _potential(potential) for label, potential in terms.potentials.items()}
    used: dict[str, Any] = {
        "parameters": dict(model.parameters),
        "model": {
            "epsilon": model.epsilon,
            "delta": terms.delta,
            "kappa": model.kappa,
            "potential": potentials["potential"],
            "wall_potential": potentials.get("wall_potential", potentials["potential"]),
            "wall": _wall(model.wall),
            "mobility": model.mobility,
            "wall_mobility": model.wall_mobility,
        },
        "boundary": {
            name: {"wall_potential": potentials[f"wall_potential on {name}"]}
            for name in terms.parts
        },
        "time": {"dt": scheme.dt, **simulation._stepper.settings},
        "solver": {"method": simulation.solver.method, "petsc": dict(simulation.solver.petsc)},
    }
    return plain({table: given.get(table, {}) | used.get(table, {}) for table in given | used})


def description(simulation: Simulation) -> dict[str, Any]:
    domain, system = simulation.domain, simulation._system
    return {
        "versions": {
            "liuwu-fem": VERSION,
            "dolfinx": dolfinx.__version__,
            "ufl": metadata.version("fenics-ufl"),
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "ranks": domain.comm.size,
        "solver": simulation._stepper.solver.name,
        "mesh": {
            "dimension": domain.dimension,
            "nodes": system.nodes.count,
            "cells": domain.mesh.topology.index_map(domain.dimension).size_global,
            "unknowns": domain.comm.allreduce(system.size + system.w_space.size),
            "volume": system.volume,
            "wall_area": system.area,
            "boundaries": domain.boundaries,
            "periodic": ["xyz"[axis] for axis in domain._period.axes],
        },
    }


def outcome(simulation: Simulation, first_energy: float) -> dict[str, Any]:
    point, stepper = simulation._point, simulation._stepper
    drop = first_energy - point.energy.total
    noise = simulation._system.energy_noise(point.u, point.energy)
    is_fixed = simulation.scheme._fixed_dt is not None  # else the error is under control anyway
    has_share = is_fixed and drop > 1e3 * noise and not simulation._system.is_forced
    return {
        "step": point.step,
        "time": point.time,
        "energy": {"start": first_energy, "end": point.energy.total},
        "dissipated_share": point.dissipated / drop if has_share else None,
        "drift": simulation.drift,
        "counts": {
            **stepper.counts,
            "solver_setups": stepper.solver.setups,
            "linear_solves": stepper.solver.solves,
            "krylov_iterations": stepper.solver.iterations,
        },
    }
