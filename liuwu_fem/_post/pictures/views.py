"""What the pictures show: the user's choices, and each field's label and colour scale."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize, to_hex, to_rgb

from ..._base.arrays import Array
from ..._base.errors import InputError, choose
from ..._io.reader import Run, SavedField, midway, range_columns
from ..._io.units import Units, disputed
from ..._io.vtk import ZONE, Mesh
from ..._model.kinds import ELASTIC_NAMES
from .snapshot import DISPLACEMENT, STRESS, VELOCITY, Line, Plane, values
from .style import DIVERGING, SEQUENTIAL, spread

_UNIFORM = 1e-12  # as a share of a field's size
_MOST_READ = 100  # snapshots, to find a range that the history does not have
_SYMBOLS = {"mu": "μ", "mu_wall": "μΓ", VELOCITY: "speed", STRESS: "von Mises stress"}
_LENGTHS = (VELOCITY, DISPLACEMENT, STRESS)  # whose scales start at 0
_EXTENTS = WeakKeyDictionary[Run, dict[str, tuple[float, float]]]()
_HAS_GIVEN = WeakKeyDictionary[Run, bool]()
MOVIE, REPORT = "animation", "report"  # the stems of the two files that are no figures
# Those of Okabe and Ito, which readers who are colour-blind can tell apart.
_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#f0e442")
REST = "#e8e8e8"  # of what the phases leave over
_OVERSHOOT = 0.2  # by which a share may leave the range from 0 to 1


class View(NamedTuple):
    """One field as it is painted, with its trace on the wall if a run has that."""

    field: SavedField
    scale: tuple[float, float]
    reached: tuple[float, float]  # the least and the greatest value that is painted
    colours: str | Colormap
    level: float | None  # of the interface that stands for a bulk field in 3D
    is_model_alone: bool  # whether the runs have no field but the Cahn-Hilliard model's

    def mappable(self) -> ScalarMappable:
        """What gives the colour of a value, and what matplotlib makes a colour bar of."""
        return ScalarMappable(Normalize(*self.scale), self.colours)


def dimension(run: Run) -> int:
    return int(run.info["mesh"]["dimension"])


def is_flat(run: Run) -> bool:
    return dimension(run) == 2


def symmetry(run: Run) -> str | None:
    return run.info["mesh"].get("symmetry")


def is_model(field: SavedField) -> bool:
    """Whether it is the Cahn-Hilliard model's, and not a field that merely has such a name."""
    return field.mass in ("mass_bulk", "mass_wall")


def is_model_alone(runs: Sequence[Run]) -> bool:
    return all(is_model(field) for run in runs for field in run.fields.values())


def has_flow(run: Run) -> bool:
    """Whether the snapshots have a velocity and a pressure."""
    return isinstance(run.info.get("flow"), dict) or bool(run.info["settings"].get("flow"))


def has_velocity(run: Run) -> bool:
    """Whether the last snapshot has a velocity. Older releases did not save a given one."""
    if has_flow(run) or "convection" not in run.info["settings"] or VELOCITY in run.fields:
        return has_flow(run)
    if run not in _HAS_GIVEN:
        _HAS_GIVEN[run] = bool(len(run.times)) and VELOCITY in run.bulk().point_data
    return _HAS_GIVEN[run]


def has_solid(run: Run) -> bool:
    """Whether the snapshots have a displacement and a stress."""
    return "energy_elastic" in run.history


def regions(run: Run) -> dict[str, list[int]]:
    """The zones of each region, or nothing if the whole domain is just one."""
    found = dict(run.info["mesh"].get("regions", {}))
    return found if len(found) > 1 or (found and ZONE in run.bulk(0).cell_data) else {}


def adapts(run: Run) -> bool:
    """Whether the mesh was fitted to the fields, at the start or during the run."""
    return "adapt" in run.info["settings"] or changes_mesh(run)


def changes_mesh(run: Run) -> bool:
    return "nodes" in run.history and bool(np.ptp(run.history["nodes"]))


def node_count(run: Run, time: float) -> int:
    """The number of nodes that the mesh had at a time."""
    if "nodes" not in run.history:
        return int(run.info["mesh"]["nodes"])
    return int(run.history["nodes"][np.abs(run.history["time"] - time).argmin()])


def indices(run: Run, times: Sequence[float], most: int) -> list[int]:
    """The snapshots nearest to some times; or, with no times, at most so many, spread evenly."""
    return list(dict.fromkeys(map(run.index, times))) or spread(len(run.times), most)


def paintable(run: Run) -> dict[str, SavedField]:
    """The run's fields, and then its potentials, flow and stress, which have no column of mass."""
    listed = run.info.get("fields") or [
        {"potential": {"bulk": "mu", "wall": "mu_wall"}[field.on], "on": field.on}
        for field in run.fields.values()
    ]
    sides = {entry["potential"]: entry["on"] for entry in listed if entry.get("potential")}
    for number in range(1, 1 + len(run.info.get("eigenvalues", ()))):
        sides |= {f"mode{number}_{name}": field.on for name, field in run.fields.items()}
    if has_velocity(run):
        sides |= {VELOCITY: "bulk"} | ({"pressure": "bulk"} if has_flow(run) else {})
    if has_solid(run):
        sides |= dict.fromkeys((DISPLACEMENT, STRESS, *ELASTIC_NAMES), "bulk")
    others = {name: SavedField(name, on, "") for name, on in sides.items()}
    return run.fields | others | run.fields


def named(run: Run, name: str | None, on: str | None = None) -> SavedField:
    """The field that a user means, on the side `on` if that is given. The default is the first."""
    known = {key: field for key, field in paintable(run).items() if on in (None, field.on)}
    where = {None: "", "bulk": " in the bulk", "wall": " on the wall"}[on]
    if not known:
        raise InputError(f"{run.name} has no field{where}.")
    chosen = next(iter(known)) if name is None else name
    return known[choose(chosen, known, f"field{where} of {run.name}")]


def symbol(field: SavedField) -> str:
    names = {"phi": "φ", "psi": "ψ"} if is_model(field) else {} if field.mass else _SYMBOLS
    return names.get(field.name, field.name)


def label(runs: Sequence[Run], field: SavedField) -> str:
    """A field's symbol, with the unit that it has in all the runs that have the field."""
    return Units.of(*having(runs, field)).label(symbol(field), field.name)


def disputes(runs: Sequence[Run]) -> list[str]:
    """A sentence for the reader, if the runs' tables of units differ."""
    names = ", ".join(disputed(run.info for run in runs))
    text = (
        f"The runs do not all have the same units for {names}. Nothing is converted, so an axis or "
        "a scale that they share has no unit."
    )
    return [text] if names else []


def moment(run: Run, time: float) -> str:
    return f"t = {run.units.amount(time, 'time')}"


def trace(run: Run, field: SavedField) -> SavedField | None:
    """The field on the wall that is coupled to this one, as its trace or otherwise."""
    return next((other for other in run.fields.values() if other.bulk == field.name), None)


def _has(run: Run, field: SavedField) -> bool:
    own = paintable(run).get(field.name)
    return own is not None and own.on == field.on


def shared(runs: Sequence[Run], names: Sequence[str] = ()) -> list[SavedField]:
    """The fields that all runs have on the same side, and the traces of those that any has.

    `names` are the user's choice among them. The default leaves out potentials and the flow.
    """
    if names:
        found = {field.name: field for field in (named(runs[0], name) for name in names)}
        for run, field in itertools.product(runs, found.values()):
            named(run, field.name, field.on)
    else:
        found = {f.name: f for f in runs[0].fields.values() if all(_has(run, f) for run in runs)}
    if not found:
        lists = (
            f"{run.name} has {', '.join(f'{f.name} ({f.on})' for f in run.fields.values())}"
            for run in runs
        )
        raise InputError(f"the runs share no field: {'; '.join(lists)}. Plot each by itself.")
    traces = [f for run in runs for f in run.fields.values() if f.bulk in found]
    return list((found | {f.name: f for f in traces if f.name not in found}).values())


def having(runs: Sequence[Run], field: SavedField) -> list[Run]:
    return [run for run in runs if _has(run, field)]


def _is_length(field: SavedField) -> bool:
    return field.name in _LENGTHS and not field.mass


def _finite_range(numbers: Array) -> tuple[float, float]:
    finite = numbers[np.isfinite(numbers)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def _extent_in_snapshots(run: Run, field: SavedField) -> tuple[float, float]:
    known = _EXTENTS.setdefault(run, {})
    if field.name not in known:
        read = run.bulk if field.on == "bulk" else run.wall
        meshes: Iterable[Mesh] = map(read, spread(len(run.times), _MOST_READ))
        if field.name == VELOCITY:  # a resumed run may have begun without saving it
            meshes = filter(lambda mesh: VELOCITY in mesh.point_data, meshes)
        ranges = [_finite_range(values(mesh, field.name)) for mesh in meshes]
        low, high = _finite_range(np.array(ranges))
        known[field.name] = 0.0 if _is_length(field) else low, high
    return known[field.name]


def extent(run: Run, name: str, saved_only: bool = False) -> tuple[float, float]:
    """The least and the greatest value of a field, in all steps or at the snapshots."""
    field = paintable(run)[name]
    columns = range_columns(field)
    if name not in run.fields or any(column not in run.history for column in columns):
        return _extent_in_snapshots(run, field)
    rows = np.isin(run.history["time"], run.times)
    table = np.array([run.history[column] for column in columns])
    table = table[:, rows] if saved_only and rows.any() else table
    return _finite_range(table / (field.alpha if field.trace_of else 1.0))


def size(runs: Sequence[Run], name: str) -> float:
    """The greatest magnitude of a field, to which its rounding is proportional."""
    return max(abs(value) for run in runs for value in extent(run, name))


def _reached(runs: Sequence[Run], field: SavedField) -> tuple[float, float]:
    """The range of all that is painted with a field: its snapshots, and those of its trace."""
    ends = [value for run in runs for value in extent(run, field.name, saved_only=True)]
    for run in runs:
        if band := trace(run, field):
            ends += [band.alpha * value for value in extent(run, band.name, saved_only=True)]
    return min(ends), max(ends)


def view(runs: Sequence[Run], field: SavedField, times: Sequence[float] = ()) -> View:
    """Choose one colour scale for a field in all snapshots.

    The scale is centred between the wells if the field reaches both sides of that centre.

    With `times`, it is the range of a bulk field in the snapshots nearest to those alone.
    """
    meshes = (run.bulk(run.index(time)) for run in runs for time in times)
    ranges = [_finite_range(values(mesh, field.name)) for mesh in meshes]
    low, high = reached = _finite_range(np.array(ranges)) if ranges else _reached(runs, field)
    wells = next(filter(None, (paintable(run)[field.name].wells for run in runs)), None)
    unit = (wells[1] - wells[0]) / 2 if wells else 0.0
    magnitude, is_model_run = max(-low, high, unit), is_model(field) and is_model_alone(runs)
    colours = DIVERGING if wells or is_model_run else SEQUENTIAL
    if high - low <= _UNIFORM * magnitude:
        reach = unit or magnitude or 1.0
        scale = 0.0 if _is_length(field) else low - reach, high + reach
        return View(field, scale, reached, colours, None, is_model_run)
    if wells and low < (middle := midway(*wells)) < high:
        reach = max(middle - low, high - middle)
        return View(field, (middle - reach, middle + reach), reached, colours, middle, is_model_run)
    level = midway(low, high) if is_model_run else None
    return View(field, reached, reached, colours, level, is_model_run)


def views(runs: Sequence[Run], fields: Sequence[SavedField]) -> list[View]:
    """A view for each field, except for a trace that is painted with its bulk field."""
    names = [field.name for field in fields]
    return [
        view(runs, field)
        for field in fields
        if any(paintable(run)[field.name].bulk not in names for run in having(runs, field))
        and len(having(runs, field)) == len(runs)
    ]


@dataclass(frozen=True)
class Choices:
    """The options of `liuwu plot`. An empty sequence or None stands for the default."""

    only: Sequence[str] = ()  # the stems of the files to write
    format: str = "png"
    movie: str | None = None  # "gif", "mp4" or "none"
    fields: Sequence[str] = ()
    times: Sequence[float] = ()
    limits: tuple[float, float] | None = None  # of the colour scales
    colours: str | Colormap | None = None
    line: Line | None = None
    mesh: bool = False
    mirrors: Sequence[Plane] = ()  # the sides in which the snapshots are mirrored

    def asks_for(self, stem: str) -> bool:
        return not self.only or stem in self.only

    def movie_kind(self) -> str | None:
        """The ending of the movie's file, if there is to be one."""
        if self.movie is None:
            return "gif" if self.asks_for(MOVIE) else None
        return None if self.movie == "none" else self.movie


class Phase(NamedTuple):
    field: SavedField
    absent: float  # the field's value where there is none of the phase
    pure: float  # and where there is nothing else
    colour: tuple[float, float, float]


def _ends(run: Run, field: SavedField) -> tuple[float, float]:
    """A field's values without its phase and in the pure phase.

    They are its wells if it has two. Otherwise they are 0 and 1 if it stays about within those, or
    else the ends of its range.
    """
    low, high = extent(run, field.name)
    is_share = low > -_OVERSHOOT and high < 1 + _OVERSHOOT
    return field.wells or ((0.0, 1.0) if is_share or low == high else (low, high))


def phases(run: Run, fields: Sequence[SavedField]) -> list[Phase]:
    count = len(fields)
    turbo = colormaps["turbo"](np.linspace(0.05, 0.95, count))
    colours = _COLOURS if count <= len(_COLOURS) else [to_hex(row) for row in turbo]
    return [
        Phase(field, *_ends(run, field), to_rgb(colour))
        for field, colour in zip(fields, colours, strict=False)
    ]


def shares(bulk: Mesh, mixture: Sequence[Phase]) -> Array:
    """A row for each phase, with its share at each node."""
    rows = [(values(bulk, p.field.name) - p.absent) / (p.pure - p.absent) for p in mixture]
    return np.nan_to_num(np.clip(rows, 0, 1))


def blend(table: Array, mixture: Sequence[Phase]) -> Array:
    """The colour at each node, from the phases' shares."""
    table = table / table.sum(axis=0).clip(min=1)
    palette = np.array([phase.colour for phase in mixture])
    return (table.T @ palette + np.outer(1 - table.sum(axis=0), to_rgb(REST))).clip(0, 1)


def has_rest(run: Run, mixture: Sequence[Phase]) -> bool:
    """Whether the phases leave room for another, at the start or at the end."""
    totals = (shares(run.bulk(index), mixture).sum(axis=0) for index in (0, -1))
    return any(total.min() < 1 - _OVERSHOOT for total in totals)


def candidates(run: Run, fields: Sequence[SavedField]) -> list[SavedField]:
    """The bulk fields that can have interfaces, since they have two wells or a gradient energy."""
    tables = run.info["settings"].get("field", {})
    return [
        field
        for field in fields
        if field.on == "bulk" and (field.wells or tables.get(field.name, {}).get("gradient"))
    ]


def found(run: Run, fields: Sequence[SavedField]) -> list[SavedField]:
    """The fields that make a mixture in the last snapshot, or none if fewer than two do.

    While the shares add up to more than 1, the field that overlaps most with the others is dropped.
    """
    members = candidates(run, fields)
    if len(members) < 2:
        return []
    table = shares(run.bulk(), phases(run, members))
    while np.quantile(table.sum(axis=0), 0.99) > 1 + _OVERSHOOT:
        worst = int((table * (table.sum(axis=0) - table)).sum(axis=1).argmax())
        table = np.delete(table, worst, axis=0)
        del members[worst]
    return members if len(members) > 1 else []
