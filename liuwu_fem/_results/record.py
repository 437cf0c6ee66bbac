"""What run.json says about a simulation."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import metadata

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._time.evolution import Evolution
from .._time.flowing import FlowStepper
from .._time.simulation import Simulation, evolution_of
from .._version import VERSION
from . import layout
from .layout import Record


@dataclass(frozen=True)
class Past:
    """The facts about a run so far that cannot be read from its present point."""

    first_energy: float
    corrections: Mapping[str, float] = field(default_factory=dict)  # before it was last resumed
    dissipated_share: float | None = None  # the worst under any earlier scheme or step
    begun_in: int = layout.VERSION  # the version of the format, whose defaults it keeps


def _flow(evolution: Evolution) -> Record:
    """The scales of a computed flow, and its solver."""
    if not isinstance(stepper := evolution.stepper, FlowStepper):
        return {}
    return {"flow": stepper.numbers._asdict() | {"solver": stepper.fluid.saddle.name}}


def description(simulation: Simulation) -> Record:
    """The entries of run.json on the software, the solver, the mesh and what is conserved."""
    domain, evolution = simulation.domain, evolution_of(simulation)
    unknowns, grid = evolution.system.unknowns, evolution.system.unknowns.grid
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
        "solver": evolution.stepper.solver.name,
        "mesh": {
            "dimension": domain.dimension,
            "nodes": grid.nodes.count,
            "cells": domain.mesh.topology.index_map(domain.dimension).size_global,
            "unknowns": domain.comm.allreduce(unknowns.size),
            "volume": grid.sizes[0],
            "wall_area": grid.sizes[1],
            "boundaries": domain.boundaries,
            "periodic": ["xyz"[axis] for axis in grid.periodic_axes],
            "symmetry": domain.symmetry,
        },
        "conserved": [
            known._asdict() for known in evolution.system.conservation.ledger.combinations
        ],
        **_flow(evolution),
    }


def _fields(evolution: Evolution) -> list[Record]:
    unknowns, found = evolution.system.unknowns, []
    for given in unknowns.variables:
        if given.on == "bulk" or unknowns.grid.domain.has_wall:
            coupling: Record = {"bulk": given.bulk, "alpha": given.alpha}
            is_plain = not given.bulk or (given.trace_of and given.alpha == 1)
            found.append(
                {
                    "name": given.name,
                    "on": given.on,
                    "potential": given.potential if given.has_potential else None,
                    "mass": given.mass,
                    "wells": evolution.system.landscape.wells(given, evolution.point.time),
                }
                | ({"trace_of": given.trace_of} if given.trace_of else {})
                | ({} if is_plain else coupling)
            )
    return found


def worse_share(first: float | None, second: float | None) -> float | None:
    """Of two dissipated shares, the one that is farther from 1."""
    shares = (share for share in (first, second) if share is not None)
    return max(shares, key=lambda share: abs(1 - share), default=None)


def corrections(evolution: Evolution, past: Past) -> dict[str, float]:
    return {
        name: own + past.corrections.get(name, 0) for name, own in evolution.corrections.items()
    }


def _in_space(evolution: Evolution, is_final: bool) -> Record:
    estimate = evolution.estimate or (evolution.present_estimate() if is_final else (None, None))
    found: Record = dict(zip(("space_error", "space_error_cure"), estimate, strict=True))
    if evolution.remeshing:
        names = "count", "retaken_steps", "most_nodes", "energy_change", "seconds"
        found["remeshing"] = {name: getattr(evolution.remeshing.record, name) for name in names}
    return found


def outcome(simulation: Simulation, past: Past, is_final: bool) -> Record:
    """All the entries of run.json that the simulation supplies, apart from its settings."""
    evolution = evolution_of(simulation)
    point = evolution.point
    carried = {name: {"in": a, "out": b} for name, (a, b) in evolution.carried(point).items()}
    return {
        "step": point.step,
        "time": point.time,
        "energy": {"start": past.first_energy, "end": point.energy.total},
        "dissipated_share": worse_share(evolution.dissipated_share, past.dissipated_share),
        "drift": evolution.drift,
        "corrections": corrections(evolution, past),
        **({"carried": carried} if carried else {}),
        **_in_space(evolution, is_final),
        "counts": evolution.counts,
        "fields": _fields(evolution),
        **description(simulation),
    }
