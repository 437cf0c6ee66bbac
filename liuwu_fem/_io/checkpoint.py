"""Saving a simulation's state in checkpoint.npz, and restoring it from one of any version.

That file is a zip of `meta.json` and of nodal fields in the order of the input mesh. The folder
`mesh` in it has the mesh itself, if that has adapted. The folder `flow` has a computed
velocity, and the folder `kept` has the arrays that a scheme remembers. Rank 0 streams each rank's
slice, so no rank ever holds a whole nodal field. The zip's checksums find damage, and nothing is
pickled.
"""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.lib import format as npy

from .._adapt.estimator import Estimate
from .._base.arrays import Array
from .._base.errors import InputError, brief
from .._base.parallel import on_root, together
from .._fem.domain import Domain
from .._fem.serial_mesh import DistributedMesh, NaturalOrder, SerialMesh
from .._model.flow import flow_of
from .._model.lowered import FieldSpec, LoweredModel
from .._problem.space import MixedSpace
from .._problem.terms.velocity import SavedVelocity
from .._simulation.adapting import AdaptiveLoop
from .._simulation.first_mesh import MeshRecord
from .._simulation.initial import NodalValues
from .._simulation.loop import TimeLoop
from .._time.flow_steps import FlowStepper
from .._time.state import Account
from . import defaults, layout
from .layout import Record
from .record import Past, corrections, worse_share

VERSION = layout.VERSION
_MESH = "mesh/"
_SCALARS = ("step", "time", "dt", "dissipation")
_PATHS = ("domain.file", "domain.facets", "initial.from")  # these may be spelt anew
_VECTORS = ("velocity", "acceleration")
_FIXED_TABLES = [
    *("parameters", "domain", "region", "model", "boundary", "initial", "source"),
    *("field", "energy", "reaction", "terms", "convection", "flow", "noise", "elasticity"),
]


def _write(
    path: Path,
    order: NaturalOrder,
    meta: Record,
    fields: Mapping[str, Array],
    mesh: SerialMesh | None,
    others: Mapping[str, Array],
) -> None:
    """Write a checkpoint. Every rank must call this.

    `fields` are nodal arrays, of which each rank has its share. `others` are arrays that rank 0 has
    whole. A `mesh` is given if it has adapted, since no case file could then make it again.
    """
    wholes = {_MESH + name: array for name, array in vars(mesh).items()} if mesh else {}
    comm = order.domain.comm
    slices = {name: order.to_slice(field) for name, field in fields.items()}

    def arriving() -> Iterator[Array]:
        for own in slices.values():
            yield own
            yield from (comm.recv(source=rank) for rank in range(1, comm.size))

    with together(comm):
        if comm.rank != 0:
            for own in slices.values():
                comm.ssend(own, dest=0)
            return
        stream = arriving()
        try:
            with (
                layout.replacing(path, durable=True) as file,
                zipfile.ZipFile(file, "w") as archive,
            ):
                archive.writestr("meta.json", json.dumps({"version": VERSION, **meta}, indent=1))
                for name, array in {**wholes, **others}.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        npy.write_array(entry, array, allow_pickle=False)
                for name in slices:
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        header = {"descr": "<f8", "fortran_order": False, "shape": (order.count,)}
                        npy.write_array_header_1_0(entry, header)
                        for _ in range(comm.size):
                            entry.write(next(stream).astype("<f8").tobytes())
        finally:
            for _ in stream:  # after a failure, the other ranks are still sending
                pass


@contextmanager
def _reading(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Name the folder of an earlier run.") from None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged, or is no checkpoint ({error}). Restore it, or start again with "
            "--overwrite."
        ) from None


def read_meta(comm: MPI.Comm, path: Path) -> Record:
    """Check the whole checkpoint for damage, and return its meta.json."""

    def read() -> Record:
        with _reading(path) as archive:
            meta = json.loads(archive.read("meta.json"))
            layout.check_version(path, meta["version"], VERSION)
            if broken := archive.testzip():
                raise ValueError(f"a wrong checksum in {broken}")
            return meta

    return on_root(comm, read)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:
        return npy.read_array(entry, allow_pickle=False)


def read_whole(comm: MPI.Comm, path: Path, name: str) -> Array:
    """Read one of the arrays that were saved as `others`. All ranks but 0 get an empty array."""
    with together(comm):
        if comm.rank == 0:
            with _reading(path) as archive:
                return np.asarray(_array(archive, name))
    return np.empty(0)


def read_mesh(comm: MPI.Comm, path: Path, coarsest: SerialMesh) -> SerialMesh:
    """Read the adapted mesh on rank 0. The other ranks get `coarsest` back."""
    with together(comm):
        if comm.rank == 0:
            with _reading(path) as archive:
                names = (field.name for field in dataclasses.fields(SerialMesh))
                saved = (name for name in names if f"{_MESH}{name}.npy" in archive.namelist())
                arrays = {name: _array(archive, _MESH + name) for name in saved}
            # An older checkpoint has no zones, and its model uses none.
            return SerialMesh(**{"zones": np.zeros(len(arrays["cells"]), dtype=int)} | arrays)
    return coarsest


def read_field(path: Path, order: NaturalOrder, name: str) -> Array:
    """A field at this rank's nodes. The caller has checked that the mesh is the same."""
    comm = order.domain.comm
    if comm.rank != 0:
        return order.from_slice(comm.recv(source=0))
    with _reading(path) as archive, archive.open(f"{name}.npy") as entry:
        npy.read_magic(entry)
        npy.read_array_header_1_0(entry)
        slices = (np.frombuffer(entry.read(8 * size), "<f8", size) for size in order.sizes)
        own = next(slices)
        for rank, values in enumerate(slices, start=1):
            comm.send(values, dest=rank)
    return order.from_slice(own)


def _home(field: FieldSpec) -> str | list[str]:
    return [*field.parts] or field.on


def save(path: Path, loop: TimeLoop, order: NaturalOrder, past: Past, notes: Record) -> None:
    solution, unknowns = loop.current, loop.problem.unknowns
    meta = {name: getattr(solution, name) for name in _SCALARS} | {
        "mesh": order.fingerprint,
        "symmetry": order.domain.symmetry,
        "fields": {root: _home(unknowns.lowered[root]) for root in unknowns.roots},
        "sizes": dict(zip(unknowns.roots, solution.sizes.tolist(), strict=True)),
        "memory": solution.saved_memory(),
        "account": solution.account,
        "dissipated_share": loop.dissipated_share,
        "first_energy": past.first_energy,
        "begun_in": past.begun_in,
        "earlier_share": past.dissipated_share,
        "corrections": corrections(loop, past),
    }
    if loop.problem.boundary_flux:
        meta["carried"] = np.asarray(solution.carried).tolist()
    if loop.problem.fixed:
        amounts = np.asarray(solution.supplied).tolist()
        meta["supplied"] = [
            [*own, a] for own, a in zip(loop.problem.fixed.names, amounts, strict=True)
        ]
    arrays = {name: unknowns.nodal(name, solution.x) for name in unknowns.names}
    arrays |= {
        f"{root}.rate": unknowns.fields.nodal(root, solution.rate) for root in unknowns.roots
    }
    if solution.jerk is not None:
        meta["has_jerk"] = True
        arrays |= {f"{r}.jerk": unknowns.fields.nodal(r, solution.jerk) for r in unknowns.roots}
    if solution.kept:
        meta["kept"] = {n: None if np.ndim(v) else float(v) for n, v in solution.kept.items()}
        for name in (name for name, value in solution.kept.items() if np.ndim(value)):
            own = ((r, unknowns.fields.nodal(r, solution.kept[name])) for r in unknowns.roots)
            arrays |= {f"kept/{name}/{root}": values for root, values in own}
    meta["estimate"] = loop.estimate
    if remeshing := loop.remeshing:
        meta["mesh"] = NaturalOrder(remeshing.mesher.given.domain).fingerprint
        meta["remeshing"] = dataclasses.asdict(remeshing.record)
    others = {}
    if flow := solution.flow:
        meta["fastest"] = flow.fastest
        arrays["flow/pressure"] = flow.own_pressure
        others = {f"flow/{name}": flow.nodes.gather(getattr(flow, name)) for name in _VECTORS}
    mesh = remeshing.placed.serial if remeshing else None
    _write(path, order, meta | notes, arrays, mesh, others)


def _saved_mesh(path: Path, meta: Record, given: DistributedMesh) -> DistributedMesh:
    if "remeshing" not in meta:
        return given
    return given.with_mesh(read_mesh(given.comm, path, given.serial))


def _from_version_1(meta: Record, energy: float) -> Record:
    """Fill in what the meta.json of version 1 lacks.

    That version had only the ready-made model, and did not record the work that sources did.
    """
    settings, drop = meta["settings"], meta["first_energy"] - energy
    is_known = settings["time"]["dt"] != "auto" and not settings.get("source") and drop > 0
    return meta | {
        "sizes": {},
        "memory": {"next_dt": meta["next_dt"]}
        if settings["time"]["scheme"]["kind"] == "implicit"
        else {},
        "account": (meta["dissipated"], drop) if is_known else (),
        "dissipated_share": meta["dissipated"] / drop if is_known else None,
        "earlier_share": None,
        "corrections": {},
    }


def last_state(
    path: Path, domain: Domain, lowered: LoweredModel, adapts: bool
) -> tuple[dict[str, NodalValues], SavedVelocity | None]:
    """Read the fields and the velocity that a checkpoint shares with a new run, as its start."""
    meta, order, placed = read_meta(domain.comm, path), NaturalOrder(domain), None
    if meta["mesh"] != order.fingerprint:
        raise InputError(f"initial.from: {path} is on another mesh. Use that run's [domain].")
    if "remeshing" in meta:
        if not adapts:
            raise InputError(f"initial.from: {path} is on a mesh that has adapted. Add [adapt].")
        placed = _saved_mesh(path, meta, DistributedMesh(domain))
        order = NaturalOrder(placed.domain)
    saved = meta.get("fields", {"phi": "bulk"})
    own = [field for field in lowered.named if not field.trace_of]
    shared = [field.name for field in own if saved.get(field.name) == _home(field)]
    needed = [f.name for f in own if f.needs_start or not (f.bulk or shared)]
    if lacking := [name for name in needed if name not in shared]:
        raise InputError(
            f"initial.from: {path} has the fields {', '.join(saved)}, not {', '.join(lacking)}. "
            "Name a run of the same fields."
        )
    fields = {name: NodalValues(read_field(path, order, name), placed) for name in shared}
    if "fastest" in meta and (flow := flow_of(lowered)) and max(flow.density):
        rows = read_whole(domain.comm, path, "flow/velocity")
        return fields, SavedVelocity(order.domain, rows)
    return fields, None


def _differences(old: object, new: object, key: str) -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}")
    elif old != new and key not in _PATHS:
        was, now = ("not set" if value is None else brief(value) for value in (old, new))
        yield f"{key} was {was} and is now {now}"


def _changed_data(old: Mapping[str, str], new: Mapping[str, str]) -> Iterator[str]:
    """Describe the data whose values have changed. A new path is fine, as the run has a copy."""
    for name in (name for name in old if name in new and old[name] != new[name]):
        yield f"data.{name} has other values than the run began with"


def _changed_columns(old: Record, new: Record) -> Iterator[str]:
    """Describe the columns whose formulas have changed. A column may be added or removed."""
    for name in (name for name in old if name in new):
        yield from _differences(old[name], new[name], f"history.{name}")


def resume(path: Path, loop: TimeLoop, settings: Record) -> tuple[Record, Past]:
    """Move the loop to the checkpoint. Return its meta.json and the run's past."""
    meta, remeshing = read_meta(loop.problem.comm, path), loop.remeshing
    given = remeshing.mesher.given.domain if remeshing else loop.problem.unknowns.grid.domain
    order, recorded = NaturalOrder(given), defaults.recorded_settings(meta, settings)
    changes = [
        change
        for table in _FIXED_TABLES
        for change in _differences(recorded.get(table, {}), settings.get(table, {}), table)
    ]
    changes += _changed_data(meta["settings"].get("digests", {}), settings.get("digests", {}))
    changes += _changed_columns(meta["settings"].get("history", {}), settings.get("history", {}))
    changes = changes or [*_differences(meta.get("symmetry"), order.domain.symmetry, "symmetry")]
    if meta["mesh"] != order.fingerprint:
        changes.append("the mesh is another")
    elif "remeshing" in meta and not remeshing:
        changes.append("its mesh has adapted, and adapt is now not set")
    if changes:
        raise InputError(
            f"{path.parent} cannot be resumed: {'; '.join(changes)}. Undo that, or start a new "
            "run with initial.from."
        )
    if isinstance(loop, AdaptiveLoop) and remeshing:
        placed = _saved_mesh(path, meta, remeshing.mesher.given)
        loop.resume_on(placed, MeshRecord(**meta.get("remeshing", {"needed": placed.node_count})))
        order = NaturalOrder(placed.domain)
    unknowns = loop.problem.unknowns
    x = _vector(path, unknowns, order)
    rate = _like_u(path, unknowns, order, "{}.rate" if meta["version"] > 1 else "rate")
    fresh = loop.solution_at(x[: len(rate)], meta["time"])
    if meta["version"] == 1:
        meta = _from_version_1(meta, fresh.energy.total)
    sizes = [meta["sizes"].get(root, 0.0) for root in unknowns.roots]
    kept: Record = {name: meta[name] for name in _SCALARS} | {
        "sizes": np.maximum(fresh.sizes, sizes),
        "carried": np.array(meta.get("carried", 0.0)),
    }
    if loop.problem.fixed:
        supplied = {(name, part): amount for name, part, amount in meta["supplied"]}
        kept["supplied"] = np.array([supplied[own] for own in loop.problem.fixed.names])
        kept["amounts"] = loop.problem.conservation.amounts(x[unknowns.u])
    old, new, earlier_share = meta["settings"]["time"], settings["time"], meta["earlier_share"]
    of_scheme = None
    if (old["scheme"], old["dt"]) == (new["scheme"], new["dt"]):
        fresh = fresh.with_saved_memory(meta["memory"])
        of_scheme = {name: meta["memory"][name] for name in ("s1", "s2") if name in meta["memory"]}
        for name, value in meta.get("kept", {}).items():  # version 2 had only those two
            is_array, key = value is None, f"kept/{name}/{{}}"
            of_scheme[name] = _like_u(path, unknowns, order, key) if is_array else value
        kept |= {"rate": rate, "account": Account(*meta["account"])}
        if meta.get("has_jerk"):
            kept["jerk"] = _like_u(path, unknowns, order, "{}.jerk")
    else:  # what other steps learnt does not carry over, but a clock that ran slow does
        earlier_share = worse_share(earlier_share, meta["dissipated_share"])
    if isinstance(loop.stepper, FlowStepper):
        kept["rate"], fluid = rate, loop.stepper.fluid
        velocity, acceleration = (
            fluid.nodes.scatter(read_whole(fluid.comm, path, f"flow/{name}")) for name in _VECTORS
        )
        pressure = fluid.nodes.corners.of(read_field(path, order, "flow/pressure"))
        y = np.concatenate([velocity, pressure])
        kept["flow"] = fluid.state(x, meta["time"], y, acceleration, meta["fastest"])
    estimate = Estimate(*meta["estimate"]) if meta.get("estimate") else None
    loop.resume(dataclasses.replace(fresh, x=x, **kept), estimate, of_scheme)
    begun_in = defaults.version_begun(meta)
    return meta, Past(meta["first_energy"], meta["corrections"], earlier_share, begun_in)


def _vector(path: Path, unknowns: MixedSpace, order: NaturalOrder) -> Array:
    """Read the vector x, which holds the fields and the potentials."""
    x = np.zeros(unknowns.size)
    for name in {**unknowns.fields.blocks, **unknowns.balances.blocks}:
        site = unknowns.site(name)
        weight = 1.0 if name in unknowns.roots else unknowns.balances.entries[name].weight
        x[unknowns.at(name, site)] = read_field(path, order, name)[site.nodes] / weight
    return x


def _like_u(path: Path, unknowns: MixedSpace, order: NaturalOrder, key: str) -> Array:
    """Read a vector with the layout of u. `key` is its arrays' name, with {} for the field's."""
    arrays = {root: read_field(path, order, key.format(root)) for root in unknowns.roots}
    return np.concatenate([saved[unknowns.site(root).nodes] for root, saved in arrays.items()])
