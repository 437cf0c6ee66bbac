"""Everything that `liuwu plot` writes."""

import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from .._errors import InputError
from .._results import contents, layout
from .._results.reader import Run
from . import curves, fields, report, sections, views
from .report import Picture

_COLUMNS = ("step", "time", "dt", "energy", "energy_bulk", "energy_wall")
_CURE = "Make room or mend the permissions, or name another folder with -o."
_ONE_ROW = 3.5  # inches: the greatest height of a figure with one row of curves


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()


def _curve(caption: str, figure: Figure) -> Picture:
    return Picture(caption, _png(figure), "tall" if figure.get_figheight() > _ONE_ROW else "curve")


def _listed(shown: Sequence[contents.Field]) -> str:
    return ", ".join(map(views.symbol, shown))


def _pictures(runs: Sequence[Run], line: sections.Line | None) -> dict[str, Picture]:
    shared, last = views.shared(runs), {}
    if in_bulk := [field for field in shared if field.on == "bulk"]:
        profile = sections.along_line(runs, in_bulk, line)  # first, since the line may be refused
        last["line.png"] = _curve(f"{_listed(in_bulk)} along a line", profile)
    elif line:
        raise InputError("--line is for fields in the bulk, and there are none. Leave it out.")
    flat = list(filter(views.is_flat, runs))
    if on_wall := [field for field in shared if field.on == "wall" and views.having(flat, field)]:
        walled = [run for run in flat if any(views.having([run], field) for field in on_wall)]
        profile = sections.along_wall(walled, on_wall)
        last["wall.png"] = _curve(f"{_listed(on_wall)} along the wall", profile)
    panels = fields.snapshots(runs[0]) if len(runs) == 1 else fields.comparison(runs)
    several = len(views.views(runs)) > 1
    caption = "Snapshots, on one colour scale" + " for each field" * several
    kind = "tall" if several else "field"
    pictures = {
        "snapshots.png": Picture(caption, _png(panels), kind),
        "animation.gif": Picture("The snapshots in turn", fields.animation(runs), kind),
    }
    if any(map(curves.has_energy, runs)):
        pictures["energy.png"] = _curve("Energy", curves.energy(runs))
    pictures["mass.png"] = _curve("Mass, with what is conserved first", curves.mass(runs))
    pictures["steps.png"] = _curve("Step size", curves.steps(runs))
    return pictures | last


def _check(run: Run) -> None:
    """Refuse a run that lacks something which the pictures need."""
    run.index(0.0)
    needed = [*_COLUMNS, *(c for weights in contents.conserved(run.info).values() for c in weights)]
    for field in run.fields.values():
        needed += [field.mass, *contents.range_columns(field)]
    path, cure = run.folder / layout.HISTORY, "Restore it, or run again with --overwrite."
    if not any(len(column) for column in run.history.values()):
        raise InputError(f"{path} is missing or has no rows. {cure}")
    if missing := [name for name in dict.fromkeys(needed) if name not in run.history]:
        raise InputError(f"{path} lacks the columns {', '.join(missing)}. {cure}")


def _check_writable(folder: Path) -> None:
    """Before the drawing, which takes a while."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. Name a folder for the pictures with -o.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is read-only. Name another folder for the pictures with -o.")


def write(runs: Sequence[Run], folder: Path, line: sections.Line | None) -> list[str]:
    """Returns the names of the files."""
    for run in runs:
        _check(run)
    _check_writable(folder)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a folder's or a field's name
        pictures = _pictures(runs, line)
    files = {name: picture.content for name, picture in pictures.items()}
    files["report.html"] = report.page(runs, pictures)
    ours = layout.figures(folder)
    for name in files:
        if name not in ours and os.path.exists(folder / name):
            raise InputError(f"{folder / name} was not drawn by liuwu. Move it, or give -o.")
    with layout.writing(folder, _CURE):
        folder.mkdir(parents=True, exist_ok=True)
    layout.replace(folder / layout.FIGURES, "\n".join(sorted({*ours, *files})).encode(), _CURE)
    for name, content in files.items():
        layout.replace(folder / name, content, _CURE)
    return list(files)
