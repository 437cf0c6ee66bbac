"""What run.json says about a simulation: its settings as a case's tables, and its outcome."""

import math
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from importlib import metadata

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .. import terms, walls
from .._adapt.mesher import tolerance_of
from .._fem.domain import cell_count
from .._fem.serial_mesh import zones_by_region
from .._model.equations import Equations, as_equations
from .._model.given import labelled
from .._presets.cahn_hilliard import Model, checked
from .._presets.wall_laws import WALLS
from .._simulation.loop import TimeLoop
from .._simulation.simulation import Simulation, loop_of
from .._simulation.state import supplied_column
from .._symbolic.expression import Patterned, pattern_of
from .._time.flow_steps import FlowStepper
from .._version import VERSION
from ..potentials import Potential
from . import layout
from .layout import Record
from .units import Units, recorded


def _potential(potential: Potential) -> object:
    if potential.kind == "formula":
        return potential.parameters["formula"]
    return {"kind": potential.kind, **potential.parameters}


def _wall(wall: walls.Wall) -> dict[str, object]:
    kinds = {law: name for name, law in WALLS.items()}
    values = {name: value for name, value in vars(wall).items() if not name.startswith("_")}
    return {"kind": kinds.get(type(wall), type(wall).__name__), **values}


def _plain(value: object) -> object:
    """As strict JSON can hold it."""
    if isinstance(value, Mapping):
        return plain(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and value.ndim < 3 and max(value.shape, default=4) <= 3:
        return _plain(value.tolist())
    is_plain = (
        math.isfinite(value) if isinstance(value, float) else isinstance(value, str | int | None)
    )
    return value if is_plain else "a function" if callable(value) else str(value)


def plain(table: Mapping[str, object]) -> Record:
    """Convert a table to one that strict JSON can hold."""
    return {str(key): _plain(item) for key, item in table.items()}


def _model_tables(model: Model) -> Record:
    known = checked(model)
    potentials = {label: _potential(potential) for label, potential in known.potentials.items()}
    table = {
        "epsilon": model.epsilon,
        "gradient": model.gradient,
        "on": model.on,
        "anisotropy": model.anisotropy,
        "delta": None if model.gradient else known.symbols["delta"].bound.value,
        "kappa": model.kappa,
        "potential": potentials["potential"],
        "wall_potential": potentials.get("wall_potential", potentials["potential"]),
        "wall": _wall(model.wall),
        "mobility": model.mobility,
        "wall_mobility": model.wall_mobility,
        "mobility_floor": model.mobility_floor,
    }
    if isinstance(model.coupling, walls.Robin):
        table["coupling"] = {"kind": "robin", **_arguments(model.coupling)}
    parts: dict[str, dict[str, object]] = {}
    by_key: dict[str, Mapping[str, object]] = {
        "wall_potential": {n: potentials[f"wall_potential on {n}"] for n in model.part_potentials},
        "wall": {name: _wall(law) for name, law in model.part_walls.items()},
        "wall_mobility": model.part_mobilities,
    }
    for key, values in by_key.items():
        for name, value in values.items():
            parts.setdefault(name, {})[key] = value
    return {
        "model": {key: value for key, value in table.items() if value is not None},
        "boundary": parts,
    }


def _arguments(given: object) -> dict[str, object]:
    """The arguments that a dataclass was given, apart from its name and any that are None."""
    assert is_dataclass(given)
    values = {key.name: getattr(given, key.name) for key in fields(given) if key.name != "name"}
    return {key: value for key, value in values.items() if value is not None}


def _equation_tables(equations: Equations) -> Record:
    model = equations.model
    named = {**(model.parameters if model else {}), **equations.parameters}
    data = {name: pattern_of(v).digest for name, v in named.items() if isinstance(v, Patterned)}
    tables: Record = {"parameters": {k: v for k, v in named.items() if k not in data}}
    tables |= {"digests": data} if data else {}
    tables |= _model_tables(model) if isinstance(model, Model) else {}
    found: dict[str, dict[str, object]] = {}
    for given in equations.fields:
        found.setdefault("field", {})[given.name] = _arguments(given)
    for label, term in labelled(equations.terms).items():
        if isinstance(term, terms.Reaction):
            found.setdefault("reaction", {})[label.removeprefix("reaction.")] = _arguments(term)
        elif isinstance(term, terms.BoundaryValue):
            part = tables.setdefault("boundary", {}).setdefault(str(term.part), {})
            part["value"] = {**part.get("value", {}), **term.value}
        elif label in ("energy", "elasticity", "convection", "flow", "noise"):
            found[label] = _arguments(term)
        else:
            found.setdefault("terms", {})[label] = _arguments(term)
    return tables | found


def _by_part(settings: Record) -> Record:
    """Move the conditions of a flow or a solid on each part to [boundary], as in a case file."""
    tables = {k: dict(settings[k]) for k in ("convection", "flow", "elasticity") if k in settings}
    parts = {name: dict(keys) for name, keys in settings.get("boundary", {}).items()}
    for table in tables.values():
        for name, values in table.pop("inflow", {}).items():
            parts.setdefault(name, {})["inflow"] = values
        for name, keys in table.pop("boundary", {}).items():
            parts.setdefault(name, {}).update(keys)
    return settings | tables | {"boundary": parts} if tables else settings


def settings_of(simulation: Simulation, given: Record) -> Record:
    """Every value in use, including defaults, laid over the `given` tables of the case file."""
    used: Record = _equation_tables(as_equations(simulation.model)) | {
        "time": {"dt": simulation.scheme.dt, **loop_of(simulation).stepper.settings},
        "solver": {"method": simulation.solver.method, "petsc": dict(simulation.solver.petsc)},
    }
    used["history"] = loop_of(simulation).columns.given
    if adapt := simulation.adapt:
        used["adapt"] = _arguments(adapt) | ({} if adapt.h else {"tolerance": tolerance_of(adapt)})
    if "coupling" not in used.get("model", {}) and "model" in given:  # "trace" goes without saying
        given = given | {"model": {k: v for k, v in given["model"].items() if k != "coupling"}}
    for name, part in given.get("boundary", {}).items():  # which belongs to the domain
        if "between" in part:
            used.setdefault("boundary", {}).setdefault(name, {})["between"] = part["between"]
    tables = {table: given.get(table, {}) | used.get(table, {}) for table in given | used}
    return plain(_by_part(tables))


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
            "cells": cell_count(domain),
            "degree": domain.degree,
            "unknowns": domain.comm.allreduce(unknowns.size),
            "volume": grid.sizes[0],
            "wall_area": grid.sizes[1],
            "boundaries": domain.boundaries,
            **({"regions": zones_by_region(domain)} if domain.regions else {}),
            "periodic": ["xyz"[axis] for axis in grid.periodic_axes],
            "symmetry": domain.symmetry,
        },
        "conserved": [known._asdict() for known in loop.problem.conservation.report.combinations],
        **_flow(loop),
    }


def _fields(loop: TimeLoop) -> list[Record]:
    unknowns, found = loop.problem.unknowns, []
    for given in unknowns.lowered.named:
        if given.on != "global" and unknowns.grid.sizes[unknowns.side(given.name)]:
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
                | ({"parts": given.parts} if given.parts else {})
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


def _of_steady_state(loop: TimeLoop) -> Record:
    if not (found := loop.findings) or found.step != loop.current.step:
        return {}
    pairs = [[rate.real, rate.imag] for rate in found.eigenvalues.tolist()]
    barriers = {"barriers": found.barriers} if found.barriers else {}
    return {"eigenvalues": pairs, "unstable": found.unstable, "neutral": found.neutral, **barriers}


def outcome(simulation: Simulation, past: Past, is_final: bool) -> Record:
    """All the entries of run.json that the simulation supplies, apart from its settings."""
    loop = loop_of(simulation)
    solution = loop.current
    carried = {name: {"in": a, "out": b} for name, (a, b) in loop.carried(solution).items()}
    supplied: dict[str, dict[str, Record]] = {}
    for (name, part), amount in loop.supplied(solution).items():
        supplied.setdefault(name, {})[part] = {
            "column": supplied_column(name, part),
            "amount": amount,
        }
    of_one_number = [v.name for v in loop.problem.unknowns.lowered.named if v.on == "global"]
    return {
        "step": solution.step,
        "time": solution.time,
        "energy": {"start": past.first_energy, "end": solution.energy.total},
        "dissipated_share": worse_share(loop.dissipated_share, past.dissipated_share),
        "drift": loop.drift,
        "corrections": corrections(loop, past),
        **({"carried": carried} if carried else {}),
        **({"supplied": supplied} if supplied else {}),
        **_in_space(loop, is_final),
        **_of_steady_state(loop),
        "counts": loop.counts,
        "fields": _fields(loop),
        **({"global_fields": of_one_number} if of_one_number else {}),
        **description(simulation),
    }


def units_of(simulation: Simulation, given: Record) -> Units:
    """The units that a run of a simulation would have, with the `given` tables of its case."""
    info = outcome(simulation, Past(0.0), is_final=False)
    return recorded(info | {"settings": settings_of(simulation, given)})
