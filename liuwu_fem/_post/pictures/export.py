"""Everything that `liuwu plot` writes: the figures that suit some runs, and their movies."""

import dataclasses
import functools
import io
import itertools
import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..._base.errors import InputError, RunError
from ..._io import layout, reader
from ..._io.reader import RESTORE, Run, SavedField
from ..._io.units import Units
from ..._io.vtk import Mesh, simplices
from . import curves, fits, intervals, report, sheets, style, views
from .report import Picture
from .sheets import Grid, Layer, Panel, Sheet, aspect, size
from .snapshot import DISPLACEMENT, STRESS, VELOCITY, Plane, is_in, mirrored
from .style import settle, spread
from .sweeps import Study
from .views import MOVIE, REPORT, Choices

_MOST_FRAMES, _GIF_DPI = {"gif": 100, "mp4": 600}, 100  # which keep a report's size small
_SLIDE, _RATE = (1920, 1080), 25  # pixels, and frames in a second
_FLOW_PANELS = 3  # in a row, so that streamlines stay legible

# The stem of each figure's file, and what a run needs in order to have that figure.
NEEDS = {
    "fit": "the folder of liuwu fit, by itself",
    "mixture": "several bulk fields that are phases; name them with --field",
    "snapshots": "a field",
    "flow": "[flow], in 2D or 3D",
    "stress": "[elasticity]",
    "regions": "several regions",
    "modes": "a state from liuwu steady",
    "mesh": "a field",
    "spacetime": "a bulk field in 1D, and three snapshots",
    "energy": "an energy that is not always 0",
    "history": "[history], or --columns",
    "final": "a sweep",
    "limits": "a sweep over 0 or inf and three other values, with a saved time in common",
    "branch": "a diagram from liuwu branch",
    "phases": "a diagram from liuwu branch --vary, with events",
    "mass": "a field",
    "steps": "a field",
    "nodes": "a field",
    "line": "a field in the bulk",
    "wall": "a field on the wall, in 1D or 2D",
}
_COLUMNS = ("step", "time", "dt", "energy", "energy_bulk", "energy_wall")
_CURE = "Make room or mend the permissions, or name another folder with -o."


def require_ffmpeg() -> str:
    if not (program := shutil.which("ffmpeg")):
        raise InputError("--movie mp4 needs the program ffmpeg. Install it, or give --movie gif.")
    return program


def _frame_panels(runs: Sequence[Run], most: int) -> list[list[Panel]]:
    """For each frame, a snapshot of the first run and those nearest in time of any others."""
    parting = ", " if len(runs) == 1 and aspect(runs[0]) < 1.4 else "\n"
    return [
        [
            Panel(run, own, f"{run.name}{parting}{views.moment(run, own)}")
            for run in runs
            for own in [run.times[run.index(time)]]
        ]
        for time in runs[0].times[spread(len(runs[0].times), most)]
    ]


def _grid(panels: Sequence[Panel], layer_count: int) -> Grid:
    """The arrangement whose panels are largest on a slide."""
    width = (5.0 if len(panels) == layer_count == 1 else 3.2) / max(aspect(panels[0].run), 1)
    shapes = itertools.product(range(len(panels), 0, -1), range(layer_count, 0, -1))
    grids = [Grid(columns, width, abreast) for columns, abreast in shapes]
    return max(grids, key=lambda grid: _slide_dpi(panels, layer_count, grid))


def _slide_dpi(panels: Sequence[Panel], layer_count: int, grid: Grid) -> float:
    return float(np.min(np.divide(_SLIDE, size(panels, layer_count, grid))))


def _frames(
    layers: Sequence[Layer], sequence: Sequence[Sequence[Panel]], grid: Grid, dpi: float
) -> Iterator[Image.Image]:
    """Yield the frames. The layout and the keys are drawn once, and after that only the panels."""
    sheet = Sheet(layers, sequence[0], grid, dpi)
    sheet.figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(sheet.figure)
    panels = [axes for block in sheet.blocks for axes in block]
    settle(sheet.figure)
    for axes in panels:
        axes.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(sheet.figure.bbox)
    for number, shown in enumerate(sequence):
        if number:
            sheet.show(shown)
        canvas.restore_region(background)
        for axes in panels:
            sheet.figure.draw_artist(axes)
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def gif(runs: Sequence[Run], layers: Sequence[Layer]) -> bytes:
    sequence = _frame_panels(runs, _MOST_FRAMES["gif"])
    frames = _frames(layers, sequence, _grid(sequence[0], len(layers)), _GIF_DPI)
    first, *rest = (frame.quantize(dither=Image.Dither.NONE) for frame in frames)
    result, pause = io.BytesIO(), int(np.clip(5000 / len(sequence), 60, 700))
    first.save(result, "GIF", save_all=True, append_images=rest, duration=pause, loop=0)
    return result.getvalue()


def _encoding(repeats: int, path: Path) -> list[str]:
    """ffmpeg's arguments, for H.264 as browsers and slide programs play it."""
    source = f"-f rawvideo -pix_fmt rgb24 -s {_SLIDE[0]}x{_SLIDE[1]} -r {_RATE}/{repeats} -i -"
    colours = "-pix_fmt yuv420p -colorspace bt709 -color_primaries bt709 -color_trc bt709"
    filters = f"-vf scale=out_color_matrix=bt709,format=yuv420p,fps={_RATE}"
    video = "-c:v h264 -preset superfast -crf 20 -movflags +faststart"
    return [*f"-loglevel error {source} {filters} {colours} {video}".split(), str(path)]


def mp4(runs: Sequence[Run], layers: Sequence[Layer]) -> bytes:
    sequence = _frame_panels(runs, _MOST_FRAMES["mp4"])
    grid = _grid(sequence[0], len(layers))
    dpi = 0.96 * _slide_dpi(sequence[0], len(layers), grid)
    repeats = int(np.clip(8 * _RATE / len(sequence), 1, 0.7 * _RATE))  # for about eight seconds
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+") as log:
        path = Path(folder, "movie.mp4")
        command = [require_ffmpeg(), *_encoding(repeats, path)]
        with (
            suppress(BrokenPipeError),
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log) as encoder,
        ):
            assert encoder.stdin
            for frame in _frames(layers, sequence, grid, dpi):
                slide = Image.new("RGB", _SLIDE, "white")
                corner = (_SLIDE[0] - frame.width) // 2, (_SLIDE[1] - frame.height) // 2
                slide.paste(frame, corner)
                encoder.stdin.write(slide.tobytes())
        if encoder.wait():
            log.seek(0)
            reason = " ".join(log.read().split())[:200]
            raise RunError(f"ffmpeg could not write the movie ({reason}). Give --movie gif.")
        return path.read_bytes()


class FigureEntry(NamedTuple):
    stem: str
    caption: str
    draw: Callable[[], Figure]
    is_usual: bool = True  # or else it is drawn only if it is named


def _listed(shown: Sequence[SavedField]) -> str:
    return ", ".join(map(views.symbol, shown))


class Catalogue:
    def __init__(self, runs: Sequence[Run], choices: Choices) -> None:
        self._runs, self._choices = runs, choices
        self._fields = views.shared(runs, choices.fields)
        self._in_bulk = [field for field in self._fields if field.on == "bulk"]
        if choices.line and not self._in_bulk:
            raise InputError("--line is for fields in the bulk, and there are none. Leave it out.")

    def _phases(self) -> list[SavedField]:
        """The fields that the user has named for the mixture, or else those that make one."""
        if self._choices.fields and "mixture" in self._choices.only:
            return self._in_bulk
        return views.found(self._runs[0], self._in_bulk)

    def _remarks(self, has_arrows: bool = False) -> str:
        runs = self._runs
        is_mirrored = any(views.is_flat(run) and views.symmetry(run) for run in runs)
        text = ", mirrored about the axis" if is_mirrored else ""
        text += "".join(f", mirrored in {plane}" for plane in self._choices.mirrors)
        if has_arrows and sheets.is_moving(runs) and (speed := sheets.greatest_speed(runs)):
            most = Units.of(*runs).amount(speed, VELOCITY, 3)
            text += f". The arrows are the velocity, on one scale for speeds of up to {most}"
        return text

    def movie_layers(self) -> list[Layer]:
        """The movie's layers. Phases form a mixture, unless the user chose fields or colours."""
        runs, choices = self._runs, self._choices
        is_restyled = choices.fields or choices.limits or choices.colours
        phases = [] if is_restyled else self._phases()
        others = [field for field in self._fields if field not in phases]
        mixture = [sheets.of_mixture(runs, phases, choices)] if phases else []
        return sheets.with_arrows(runs, mixture + sheets.of_fields(runs, others, choices))

    def _of_snapshots(self) -> Iterator[FigureEntry]:
        runs, choices, shown = self._runs, self._choices, self._fields

        def mixture() -> Figure:
            return sheets.snapshots(runs, [sheets.of_mixture(runs, phases, choices)], choices)

        def painted() -> Figure:
            fields = sheets.with_arrows(runs, sheets.of_fields(runs, shown, choices))
            return sheets.snapshots(runs, fields, choices)

        def flows() -> Figure:
            later = runs[0].times[1:]  # most flows start at rest
            usual = later[spread(len(later), _FLOW_PANELS)].tolist() if len(runs) == 1 else []
            chosen = dataclasses.replace(choices, times=choices.times or usual)
            return sheets.snapshots(
                runs, sheets.of_motion(runs, [VELOCITY, "pressure"], chosen), chosen
            )

        def stresses() -> Figure:
            layers = sheets.of_motion(runs, [STRESS, DISPLACEMENT], choices)
            return sheets.snapshots(runs, layers, choices)

        def meshes() -> Figure:
            layer = sheets.of_fields(runs, shown, dataclasses.replace(choices, mesh=True))[0]
            is_flat = all(map(views.is_flat, runs))
            return sheets.meshes(runs, sheets.with_close_up(layer) if is_flat else [layer], choices)

        may_mix = choices.asks_for("mixture") or choices.asks_for(REPORT)  # to tell takes a while
        if may_mix and (phases := self._phases()):
            caption = f"The mixture of {_listed(phases)}{self._remarks()}"
            yield FigureEntry("mixture", caption, mixture)
        caption = "Snapshots, on one colour scale"
        if sum(not field.bulk for field in shown) > 1:
            caption += " for each field"
        yield FigureEntry("snapshots", caption + self._remarks(has_arrows=True), painted)
        if all(map(views.has_flow, runs)):
            caption = f"The speed with its streamlines, and the pressure{self._remarks()}"
            yield FigureEntry("flow", f"{caption}. The interface is orange", flows)
        if all(map(views.has_solid, runs)):
            caption = f"Von Mises's stress, and the length of the displacement{self._remarks()}"
            yield FigureEntry("stress", f"{caption}. Any interface is orange", stresses)
        if len(runs) == 1 and "eigenvalues" in runs[0].info:
            caption = f"The leading modes, with their rates of growth{self._remarks()}"
            yield FigureEntry("modes", caption, lambda: sheets.modes(runs[0], shown, choices))
        if all(map(views.regions, runs)):
            caption = f"The regions{self._remarks()}"
            yield FigureEntry("regions", caption, lambda: sheets.regions(runs, choices))
        yield FigureEntry(
            "mesh", f"The mesh{self._remarks()}", meshes, any(map(views.adapts, runs))
        )
        lines = [run for run in runs if views.dimension(run) == 1 and len(run.times) > 2]
        if lines and (in_bulk := self._in_bulk):
            yield FigureEntry(
                "spacetime",
                f"{_listed(in_bulk)} in space and time",
                lambda: intervals.space_time(lines, sheets.chosen_views(runs, in_bulk, choices)),
            )

    def _of_fit(self) -> Iterator[FigureEntry]:
        if len(self._runs) == 1 and (found := fits.saved_with(run := self._runs[0])):
            caption = "The data with the best run, and the residuals"
            yield FigureEntry("fit", caption, lambda: fits.drawing(found, run))

    def _of_history(self) -> Iterator[FigureEntry]:
        runs = self._runs
        if any(map(curves.has_energy, runs)):
            yield FigureEntry("energy", "Energy", lambda: curves.energy(runs))
        yield FigureEntry("mass", "Mass, with what is conserved first", lambda: curves.mass(runs))
        yield FigureEntry("steps", "Step size", lambda: curves.steps(runs))
        changes = any(map(views.changes_mesh, runs))
        yield FigureEntry("nodes", "Nodes of the mesh", lambda: curves.nodes(runs), changes)

    def _with_wall(self, dimension: int) -> tuple[list[Run], list[SavedField]]:
        """The runs of one dimension that have any of the fields on the wall, and those fields."""
        some = [run for run in self._runs if views.dimension(run) == dimension]
        on_wall = [f for f in self._fields if f.on == "wall" and views.having(some, f)]
        return [run for run in some if any(views.having([run], f) for f in on_wall)], on_wall

    def _of_sections(self) -> Iterator[FigureEntry]:
        runs, in_bulk = self._runs, self._in_bulk
        times, line = self._choices.times, self._choices.line
        if in_bulk:
            caption = f"{_listed(in_bulk)} along a line"
            yield FigureEntry(
                "line", caption, lambda: curves.along_line(runs, in_bulk, times, line)
            )
        curves_of, points_of = self._with_wall(2), self._with_wall(1)
        if curves_of[0]:
            caption = f"{_listed(curves_of[1])} along the wall"
            yield FigureEntry("wall", caption, lambda: curves.along_wall(*curves_of, times))
        elif points_of[0]:
            caption = f"{_listed(points_of[1])} on the wall"
            yield FigureEntry("wall", caption, lambda: intervals.at_ends(*points_of))

    def chosen(self, given: Sequence[FigureEntry]) -> list[FigureEntry]:
        """The figures to draw. Those that are `given` replace any others of the same stem.

        They come first if runs are compared, and otherwise after the snapshots.
        """
        painted, only = [*self._of_snapshots()], self._choices.only
        first = [*given, *painted] if len(self._runs) > 1 else [*painted, *given]
        entries: dict[str, FigureEntry] = {}
        for entry in (*self._of_fit(), *first, *self._of_history(), *self._of_sections()):
            entries.setdefault(entry.stem, entry)
        named = [stem for stem in only if stem not in (MOVIE, REPORT)]
        if missing := [stem for stem in named if stem not in entries]:
            raise InputError(*(f"--only {s}: that figure needs {NEEDS[s]}." for s in missing))
        if named or not self._choices.asks_for(REPORT):
            return [entry for entry in entries.values() if entry.stem in named]
        return [entry for entry in entries.values() if entry.is_usual]


class Mirrored(Run):
    """A run whose snapshots are joined to their images in a side of the domain.

    Its history and its record remain those of the half that was solved.
    """

    def __init__(self, half: Run, plane: Plane) -> None:
        super().__init__(half.folder)
        self.name, self.times, self._half = half.name, half.times, half
        letter, places = "xyz"[plane.axis], np.asarray(half.bulk(0).points)[:, plane.axis]
        option, sides = f"--mirror {plane}", np.array([places.min(), places.max()])
        self._width = float(np.ptp(sides))
        if not self._width:
            raise InputError(f"{option}: {half.name} has no extent along {letter}. Name another.")
        if plane.axis == 0 and views.symmetry(half):
            raise InputError(f"{option}: in {half.name}, x is the radius. Leave the option out.")
        nearest = float(sides[np.abs(sides - plane.place).argmin()])
        if abs(nearest - plane.place) > 1e-5 * self._width + 5e-6 * abs(nearest):  # as printed
            choices = " or ".join(str(Plane(plane.axis, side)) for side in sides)
            raise InputError(f"{option} is no side of {half.name}. Give {choices}.")
        self._plane = plane._replace(place=nearest)
        if half.has_wall:
            wall = half.wall(0)
            if is_in(self._plane, wall, self._width)[simplices(wall)].all(axis=1).any():
                raise InputError(f"{option}: {half.name} has a wall there. Name an inert side.")

    def bulk(self, index: int = -1) -> Mesh:
        return mirrored(self._half.bulk(index), self._width, self._plane)

    def wall(self, index: int = -1) -> Mesh:
        return mirrored(self._half.wall(index), self._width, self._plane)


def _check(run: Run) -> None:
    """Refuse a run that lacks something which the pictures need."""
    run.index(0.0)
    needed = [*_COLUMNS, *(c for weights in reader.conserved(run.info).values() for c in weights)]
    for field in run.fields.values():
        needed += [field.mass, *reader.range_columns(field)]
    path = run.folder / layout.HISTORY
    if not any(len(column) for column in run.history.values()):
        raise InputError(f"{path} is missing or has no rows. {RESTORE}")
    if missing := [name for name in dict.fromkeys(needed) if name not in run.history]:
        raise InputError(f"{path} lacks the columns {', '.join(missing)}. {RESTORE}")


def _check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written, before any time is spent on drawing."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. Name a folder for the pictures with -o.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is read-only. Name another folder for the pictures with -o.")


def _check_free(folder: Path, names: Collection[str]) -> None:
    ours = layout.figures(folder)
    for name in names:
        if name not in ours and os.path.exists(folder / name):
            raise InputError(f"{folder / name} was not drawn by liuwu. Move it, or give -o.")


def _files(runs: Sequence[Run], choices: Choices, study: Study) -> dict[str, bytes]:
    catalogue = Catalogue(runs, choices)
    entries = catalogue.chosen([FigureEntry(stem, *d) for stem, d in study.drawings().items()])
    files, pictures = dict[str, bytes](), list[Picture]()
    for entry in entries:
        figure, is_filed = entry.draw(), choices.asks_for(entry.stem)
        endings = {choices.format} if is_filed else set()
        if choices.asks_for(REPORT):
            endings.add("png")
        images = {ending: style.saved(figure, ending) for ending in sorted(endings)}
        if is_filed:
            files[f"{entry.stem}.{choices.format}"] = images[choices.format]
        if "png" in images:
            pictures.append(Picture(entry.caption, images["png"], "png", figure.get_figwidth()))
    if kind := choices.movie_kind():
        film = (mp4 if kind == "mp4" else gif)(runs, catalogue.movie_layers())
        files[f"{MOVIE}.{kind}"] = film
        stems = [entry.stem for entry in entries]
        place = stems.index("snapshots") + 1 if "snapshots" in stems else len(stems)
        pictures.insert(place, Picture("The snapshots in turn", film, kind))
    if choices.asks_for(REPORT):
        files[f"{REPORT}.html"] = report.page(runs, pictures, study.all_runs, study.omissions)
    return files


def write(study: Study, folder: Path, choices: Choices) -> list[str]:
    """Draw the chosen figures into a folder, and return the names of the files."""
    for run in study.runs:
        _check(run)
    runs = [functools.reduce(Mirrored, choices.mirrors, run) for run in study.runs]
    _check_writable(folder)
    if choices.movie == "mp4":
        require_ffmpeg()
    with _drawing():
        return _stored(folder, _files(runs, choices, study))


def write_figures(
    drawings: Mapping[str, Callable[[], Figure]], folder: Path, choices: Choices
) -> list[str]:
    """Likewise, for figures that belong to no run."""
    if missing := [stem for stem in choices.only if stem not in drawings]:
        raise InputError(f"--only {missing[0]}: there is only {' and '.join(drawings)} to draw.")
    _check_writable(folder)
    ending, stems = choices.format, filter(choices.asks_for, drawings)
    with _drawing():
        return _stored(folder, {f"{s}.{ending}": style.saved(drawings[s](), ending) for s in stems})


@contextmanager
def _drawing() -> Iterator[None]:
    with warnings.catch_warnings(), matplotlib.rc_context(style.FIXED):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a folder's or a field's name
        yield


def _stored(folder: Path, files: Mapping[str, bytes]) -> list[str]:
    _check_free(folder, files)
    with layout.writing(folder, _CURE):
        folder.mkdir(parents=True, exist_ok=True)
    names = sorted({*layout.figures(folder), *files})
    layout.replace(folder / layout.FIGURES, "\n".join(names).encode(), _CURE)
    for name, content in files.items():
        layout.replace(folder / name, content, _CURE)
    return list(files)
