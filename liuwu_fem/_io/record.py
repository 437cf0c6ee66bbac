"""What run.json says about a simulation."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import metadata

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._simulation.loop import TimeLoop
from .._simulation.simulation import Simulation, loop_of
from .._time.flow_steps import FlowStepper
from .._version import VERSION
from . import layout
from .layout import Record


@dataclass(frozen=True)
class Past:
    """The facts about a run so far that cannot be read from its present solution."""

    first_energy: float
    corrections: Mapping[str, float] = field(default_factory=dict)  # before it was last resumed
    dissipated_share: float | None = None  # the worst under any earlier scheme or step
    begun_in: int = layout.VERSION  # the version of the format, whose defaults it keeps


def _flow(loop: TimeLoop) -> Record:
    """The scales of a computed flow, and its solver."""
    if not isinstance(stepper := loop.stepper, FlowStepper):
        return {}
    return {"flow": stepper.fluid.scales._asdict() | {"solver": stepper.fluid.saddle.name}}


def description(simulation: Simulation) -> Record:
    """The entries of run.json on the software, the solver, the mesh and what is conserved."""
    domain, loop = simulation.domain, loop_of(simulation)
    unknowns, grid = loop.problem.unknowns, loop.problem.unknowns.grid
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
        "solver": loop.stepper.solver.name,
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
        "conserved": [known._asdict() for known in loop.problem.conservation.report.combinations],
        **_flow(loop),
    }


def _fields(loop: TimeLoop) -> list[Record]:
    unknowns, found = loop.problem.unknowns, []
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
                    "wells": loop.problem.energy_analysis.wells(given, loop.current.time),
                }
                | ({"trace_of": given.trace_of} if given.trace_of else {})
                | ({} if is_plain else coupling)
            )
    return found


def worse_share(first: float | None, second: float | None) -> float | None:
    """Of two dissipated shares, the one that is farther from 1."""
    shares = (share for share in (first, second) if share is not None)
    return max(shares, key=lambda share: abs(1 - share), default=None)


def corrections(loop: TimeLoop, past: Past) -> dict[str, float]:
    return {name: own + past.corrections.get(name, 0) for name, own in loop.corrections.items()}


def _in_space(loop: TimeLoop, is_final: bool) -> Record:
    estimate = loop.estimate or (loop.present_estimate() if is_final else (None, None))
    found: Record = dict(zip(("space_error", "space_error_cure"), estimate, strict=True))
    if loop.remeshing:
        names = "count", "retaken_steps", "most_nodes", "energy_change", "seconds"
        found["remeshing"] = {name: getattr(loop.remeshing.record, name) for name in names}
    return found


def outcome(simulation: Simulation, past: Past, is_final: bool) -> Record:
    """All the entries of run.json that the simulation supplies, apart from its settings."""
    loop = loop_of(simulation)
    solution = loop.current
    carried = {name: {"in": a, "out": b} for name, (a, b) in loop.carried(solution).items()}
    return {
        "step": solution.step,
        "time": solution.time,
        "energy": {"start": past.first_energy, "end": solution.energy.total},
        "dissipated_share": worse_share(loop.dissipated_share, past.dissipated_share),
        "drift": loop.drift,
        "corrections": corrections(loop, past),
        **({"carried": carried} if carried else {}),
        **_in_space(loop, is_final),
        "counts": loop.counts,
        "fields": _fields(loop),
        **description(simulation),
    }
