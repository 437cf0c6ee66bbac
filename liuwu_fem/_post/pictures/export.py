"""Everything that `liuwu plot` writes."""

import functools
import os
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import matplotlib
import numpy as np

from ..._base.errors import InputError
from ..._io import layout, reader
from ..._io.cells import Mesh, simplices
from ..._io.reader import RESTORE, Run
from . import movies, report, style, views
from .catalogue import Catalogue, FigureEntry
from .report import Picture
from .snapshot import Plane, is_in, mirrored
from .sweeps import Study
from .views import MOVIE, REPORT, Choices

_COLUMNS = ("step", "time", "dt", "energy", "energy_bulk", "energy_wall")
_CURE = "Make room or mend the permissions, or name another folder with -o."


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
        film = (movies.mp4 if kind == "mp4" else movies.gif)(runs, catalogue.movie_layers())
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
        movies.require_ffmpeg()
    with warnings.catch_warnings(), matplotlib.rc_context(style.FIXED):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a folder's or a field's name
        files = _files(runs, choices, study)
    _check_free(folder, files)
    with layout.writing(folder, _CURE):
        folder.mkdir(parents=True, exist_ok=True)
    names = sorted({*layout.figures(folder), *files})
    layout.replace(folder / layout.FIGURES, "\n".join(names).encode(), _CURE)
    for name, content in files.items():
        layout.replace(folder / name, content, _CURE)
    return list(files)
