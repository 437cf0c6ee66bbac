"""Reading the folder of a run or a sweep of any version, whether or not that has finished."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, brief, choose
from .._base.tables import data_frame
from .._mesh.readers.vtk import read_mesh
from .._mesh.symmetry import WEIGHTS
from . import layout, sweep_folder
from .layout import Record
from .sweep_folder import Member, Value
from .units import Units, recorded
from .vtk import PERIODIC, SYMMETRY, ZONES

if TYPE_CHECKING:
    import pyvista
    from pandas import DataFrame

WELLS = ".wells"  # after a field's name, in a snapshot's field data; empty if it has not two

_FLORY_HUGGINS = "temperature*((1+phi)*log(1+phi) + (1-phi)*log(1-phi)) - critical*phi^2"

RESTORE = "Restore it, or run again with --overwrite."


@dataclass(frozen=True)
class SavedField:
    """The description of one field of a run, as `Run.fields` has it.

    Attributes:
        name: the name of its point data.
        on: "bulk" or "wall".
        mass: the name of the history's column that holds its integral.
        wells: the values of its two phases, or None if its energy does not have two.
        trace_of: for the model's ψ, the name of the bulk field, unless ψ is an unknown of its own.
        bulk, alpha: for the model's ψ, the field that it is coupled to, and the α of that coupling.
        parts: the regions or the parts of the boundary to which it is confined, if any.
    """

    name: str
    on: str
    mass: str
    wells: tuple[float, float] | None = None
    trace_of: str | None = None
    bulk: str | None = None
    alpha: float = 1.0
    parts: tuple[str, ...] = ()


def range_columns(field: SavedField) -> tuple[str, str]:
    name = field.trace_of or field.name
    return f"{name}_min", f"{name}_max"


def midway(low: float, high: float) -> float:
    """The middle of a range, or exactly 0 if the middle differs from 0 only by rounding."""
    return (low + high) / 2 if abs(low + high) > 1e-12 * (high - low) else 0.0


def _model_wells(settings: Record, low: float, high: float) -> list[float]:
    """The wells of the model's potential at the origin, for a φ that spans `low` to `high`."""
    # Only a record of version 1 needs these, and they load UFL.
    from .._symbolic import wells
    from .._symbolic.expression import variable
    from .._symbolic.parser import parse

    model = settings["model"]
    formula, constants = model["potential"], {name: model[name] for name in ("epsilon", "delta")}
    if isinstance(formula, dict):
        if formula["kind"] != "flory-huggins":
            return [-1.0, 1.0] if formula["kind"] in ("double-well", "truncated") else []
        constants = {name: formula[name] for name in ("temperature", "critical")}
        formula = _FLORY_HUGGINS
    constants = settings.get("parameters", {}) | constants | dict.fromkeys("xyz", 0.0)
    try:
        density = parse(formula, ["phi"], constants).substitute({"phi": variable("u")})
    except InputError:  # it is singular at the origin
        return []
    phases = wells.two_phases(density, (low, high))
    return [phases.low, phases.high] if phases else []


def _pair(values: list[float] | None) -> tuple[float, float] | None:
    return (float(min(values)), float(max(values))) if values and len(values) == 2 else None


def _field(listed: Record) -> SavedField:
    own = listed["name"], listed["on"], listed["mass"], _pair(listed["wells"])
    trace_of = listed.get("trace_of")
    coupling = listed.get("bulk", trace_of), float(listed.get("alpha", 1.0))
    return SavedField(*own, trace_of, *coupling, tuple(listed.get("parts", ())))


def fields(info: Record, history: Mapping[str, Array], has_wall: bool) -> dict[str, SavedField]:
    """The fields of a run, by name. If run.json lists none, they are those of the model alone."""
    if "fields" in info:
        return {listed["name"]: _field(listed) for listed in info["fields"]}
    values = np.concatenate([history.get("phi_min", []), history.get("phi_max", [])])
    seen = values[np.isfinite(values)].tolist() or [0.0]
    phases = _pair(_model_wells(info["settings"], min(seen), max(seen)))
    found = {"phi": SavedField("phi", "bulk", "mass_bulk", phases)}
    if has_wall or info["mesh"]["wall_area"]:
        found["psi"] = SavedField("psi", "wall", "mass_wall", phases, "phi", "phi")
    return found


def conserved(info: Record) -> dict[str, dict[str, float]]:
    """For each conserved quantity, the weights of the history's columns in it."""
    if "conserved" in info:
        return {
            quantity["name"]: {column: float(w) for column, w in quantity["weights"].items()}
            for quantity in info["conserved"]
        }
    beta = float(info["settings"].get("model", {}).get("wall", {}).get("beta", 1.0))
    known = {
        "total mass": {"mass_bulk": beta, "mass_wall": 1.0},
        "bulk mass": {"mass_bulk": 1.0},
        "wall mass": {"mass_wall": 1.0},
    }
    return {name: weights for name, weights in known.items() if name in info["drift"]}


def _without_record(folder: Path) -> InputError:
    """The error for a folder that has no readable run.json, with the cure that fits it."""
    path = folder / layout.RECORD
    state = f"{path} is {'damaged' if os.path.exists(path) else 'missing'}."
    if sweep_folder.is_sweep(folder):
        return InputError(f"{folder} holds a sweep. Name the folder of one of its runs.")
    if layout.checkpoint_notes(folder):
        return InputError(f"{state} Repeat the run's command with --resume, which writes it anew.")
    if layout.is_marked(folder):
        return InputError(f"{state} {RESTORE}")
    if os.path.exists(path):
        return InputError(f"{path} is damaged, or no run wrote it. Restore it, or check the path.")
    return InputError(f"{folder} holds no run. Name the folder that has a run.json.")


class Run:
    """The results of one run, as `load` returns them.

    The run may have finished, may still be going on, or may have been killed.

    Attributes:
        folder, name: the path of the run's folder, and that folder's name.
        info: the content of run.json, as a dictionary.
        history: an array for each column of history.csv, by the column's name.
        times: the times of the snapshots.
        fields: a description of each field, by its name. Its `on` is "bulk" or "wall", its `mass`
            names the column of its integral, and its `wells` are the values of its two phases, or
            None. The model's ψ also has `trace_of`, `bulk` and `alpha`, which say how it is coupled
            to φ. `parts` has the regions or the parts to which a field is confined.
        units: the units of `[units]`, and those that follow from them. `units.get("phi")` gives
            one as text or None, and `units.label("time")` gives a label such as "time (s)".
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.name = self.folder.resolve().name
        info = layout.read_record(self.folder)
        if info is None:
            raise _without_record(self.folder)
        self.info: Record = info
        self._extent: Array | None = None
        try:
            # In this order, each covers the one before even while the run writes.
            self._series = {name: self._read_series(name) for name in layout.SERIES}
            self.history = self._read_history()
        except (OSError, ValueError, KeyError, ElementTree.ParseError) as error:
            raise InputError(f"{self.folder} is damaged ({error}). {RESTORE}") from None
        self.times: Array = np.array(list(self._series["bulk"]))
        try:
            self.fields = fields(info, self.history, self.has_wall)
            self.units: Units = recorded(info)
            conserved(info)
            WEIGHTS[info["mesh"].get("symmetry")]
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{self.folder / layout.RECORD} is damaged. {RESTORE}") from None

    def _read_series(self, name: str) -> dict[float, Path]:
        path = self.folder / f"{name}.pvd"
        entries = ElementTree.parse(path).iter("DataSet") if path.exists() else ()
        return {float(e.attrib["timestep"]): self.folder / e.attrib["file"] for e in entries}

    def _read_history(self) -> dict[str, Array]:
        path = self.folder / layout.HISTORY
        text = path.read_text(encoding="utf-8-sig") if path.exists() else ""
        header, *rows = text.split("\n")[:-1] or [""]  # what follows the last newline is unfinished
        names = header.split(",") if header else []
        table = np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.empty((0, len(names)))
        return dict(zip(names, table.T, strict=True))

    def to_pandas(self) -> DataFrame:
        """Return the history as a pandas table, with a row for each step. This needs pandas."""
        return data_frame(self.history)

    @property
    def has_wall(self) -> bool:
        """Whether the run has snapshots of a wall, for `wall` to give."""
        return bool(self._series["wall"])

    def _require_snapshot(self) -> None:
        if len(self.times):
            return
        if self.info["status"] == "running" and len(self.history.get("time", ())) < 2:
            raise InputError(f"{self.folder} has no snapshot yet. Wait for the run to start.")
        raise InputError(f"{self.folder / 'bulk.pvd'} is missing or lists no snapshot. {RESTORE}")

    def index(self, time: float) -> int:
        """Return the index of the snapshot that is nearest to a time, for `bulk` and `wall`."""
        self._require_snapshot()
        return int(np.abs(self.times - time).argmin())

    def bulk(self, index: int = -1) -> pyvista.UnstructuredGrid:
        """Read the bulk of a snapshot as a pyvista mesh. The default is the last snapshot.

        Each bulk field and its chemical potential are point data. Each snapshot has points and
        cells of its own, which differ from one to the next if the mesh adapts. A field is NaN
        where it does not live. With several regions, the cell data `zone` has numbers, which
        `info["mesh"]["regions"]` lists for each region.
        """
        return self._mesh("bulk", index)

    def wall(self, index: int = -1) -> pyvista.UnstructuredGrid:
        """Read the wall of a snapshot as a pyvista mesh. The default is the last snapshot.

        Each wall field and its chemical potential are point data. The mesh has every facet on
        which a field lives, so it has the membranes too.
        """
        if not self.has_wall and not any(field.on == "wall" for field in self.fields.values()):
            raise InputError(f"{self.folder} has no wall, or no field on it. Use bulk().")
        return self._mesh("wall", index)

    def _zones(self, series: str) -> dict[str, list[int]]:
        """The zones of each array that may be NaN in places. Those on facets have none."""
        listed = [entry for entry in self.info.get("fields", ()) if entry["on"] == series]
        regions, is_mixed = self.info["mesh"].get("regions", {}), any("parts" in e for e in listed)
        solid = self.info["settings"].get("elasticity", {}).get("on")
        if solid and series == "bulk":
            listed = [*listed, {"name": "displacement", "potential": "stress", "parts": solid}]
        return {
            name: [zone for part in entry.get("parts", ()) for zone in regions.get(part, ())]
            for entry in listed
            if "parts" in entry or (is_mixed and series == "wall")
            for name in filter(None, (entry["name"], entry["potential"]))
        }

    def _mesh(self, series: str, index: int) -> pyvista.UnstructuredGrid:
        self._require_snapshot()
        time = self.times[range(len(self.times))[index]]
        if (path := self._series[series].get(time)) is None:
            raise InputError(f"{self.folder / series}.pvd lacks t = {time:g}. {RESTORE}")
        fields = [field for field in self.fields.values() if field.on == series]
        mesh = read_mesh(path)
        if mesh is None or not mesh.n_cells or any(f.name not in mesh.point_data for f in fields):
            raise InputError(f"{path} is missing or damaged. {RESTORE}")
        if path.suffix == ".pvtu":  # pieces repeat the points that they share
            mesh = mesh.clean(tolerance=0, produce_merge_map=False)
        for field in fields:
            in_bulk = self.fields.get(field.bulk or "", field).wells or ()
            wells = sorted(well / field.alpha for well in in_bulk) or field.wells
            mesh.field_data[field.name + WELLS] = np.array(wells or (), dtype=float)
        for name, zones in self._zones(series).items():
            mesh.field_data[name + ZONES] = np.array(zones, dtype=int)
        if symmetry := self.info["mesh"].get("symmetry"):
            mesh.field_data[SYMMETRY] = [symmetry]
        if axes := self.info["mesh"].get("periodic"):
            if self._extent is None:  # a wall may be shorter than the domain
                self._extent = np.ptp((mesh if series == "bulk" else self.bulk(index)).points, 0)
            mesh.field_data[PERIODIC] = self._extent * [axis in axes for axis in "xyz"]
        return mesh

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r}, {self.info['status']}, {len(self.times)} snapshots)"


class Sweep:
    """The results of `liuwu sweep`, as `load` returns them.

    Iterating over a sweep yields a pair for each finished run: a dictionary of the values that were
    varied, and the `Run`. The length of a sweep is the number of its finished runs.

    Attributes:
        folder, name: the path of the sweep's folder, and that folder's name.
        values: the values of each key that varies, in the order in which they were given.
        table: an array for each column of sweep.csv, with the runs as they stood when the sweep was
            loaded. Text is held as `str`, and a value that a run lacks is NaN.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.name = self.folder.resolve().name
        members = sweep_folder.read_members(self.folder)
        if not members:
            raise InputError(
                f"{self.folder / sweep_folder.RECORD} is missing or damaged. Repeat the sweep's "
                "command, which writes it anew."
            )
        self._members = members
        self.values: dict[str, list[Value]] = {
            key: list(dict.fromkeys(member.values[key] for member in members))
            for key in members[0].values
        }
        self.table = sweep_folder.as_arrays(sweep_folder.rows(self.folder, members))
        self._open = functools.cache(lambda name: Run(self.folder / name))

    def _finished(self) -> list[Member]:
        pairs = zip(self._members, self.table["status"], strict=True)
        return [member for member, status in pairs if status not in sweep_folder.UNFINISHED]

    def __len__(self) -> int:
        """The number of finished runs."""
        return len(self._finished())

    def __iter__(self) -> Iterator[tuple[dict[str, Value], Run]]:
        return ((dict(member.values), self._open(member.folder)) for member in self._finished())

    def run(self, values: Mapping[str, Value] | None = None, /, **named: Value) -> Run:
        """Return the one run that has these values, whether or not it has finished.

        A key may be given in full, as in `run({"model.wall.L": 1})`, or by its last part, as in
        `run(L=1)`.
        """
        keys = sweep_folder.spellings(self.values)
        wanted = {
            keys[choose(name, keys, "key of this sweep")]: value
            for name, value in {**(values or {}), **named}.items()
        }
        for key, value in wanted.items():
            if value not in self.values[key]:
                known = brief(self.values[key])
                raise InputError(f"no run has {key} = {brief(value)}. Choose from: {known}.")
        if open_keys := [k for k, all_ in self.values.items() if all_[1:] and k not in wanted]:
            raise InputError(f"several runs have these values. Give {', '.join(open_keys)} too.")
        return self._open(next(m.folder for m in self._members if m.values | wanted == m.values))

    def __repr__(self) -> str:
        done = f"{len(self)} of {len(self._members)} runs finished"
        return f"Sweep({str(self.folder)!r}, over {', '.join(self.values)}, {done})"
