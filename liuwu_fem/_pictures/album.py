"""Everything that `liuwu plot` writes."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from .._errors import InputError
from .._results import layout
from .._results.reader import Run
from . import curves, fields, report


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()


def _pictures(runs: Sequence[Run], line: curves.Line | None) -> dict[str, tuple[str, bytes]]:
    profile = _png(curves.along_line(runs, line))  # first, since the line may be refused
    panels = fields.snapshots(runs[0]) if len(runs) == 1 else fields.comparison(runs)
    pictures = {
        "snapshots.png": ("Snapshots, on one colour scale", _png(panels)),
        "animation.gif": ("The snapshots in turn", fields.animation(runs)),
        "energy.png": ("Energy", _png(curves.energy(runs))),
        "mass.png": ("Mass", _png(curves.mass(runs))),
        "steps.png": ("Step size", _png(curves.steps(runs))),
        "line.png": ("φ along a line", profile),
    }
    if walled := [run for run in runs if run.has_wall and fields.is_flat(run)]:
        pictures["wall.png"] = ("ψ along the wall", _png(curves.along_wall(walled)))
    return pictures


def write(runs: Sequence[Run], folder: Path, line: curves.Line | None) -> list[str]:
    """Returns the names of the files."""
    for run in runs:
        if not len(run.times):
            raise InputError(f"{run.folder} has no snapshot yet. Wait for the run to start.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a folder's name
        pictures = _pictures(runs, line)
    files = {name: content for name, (_, content) in pictures.items()}
    files["report.html"] = report.page(runs, pictures)
    ours = layout.figures(folder)
    for name in files:
        if name not in ours and (folder / name).exists():
            raise InputError(f"{folder / name} was not drawn by liuwu. Move it, or give -o.")
    with layout.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    layout.replace(folder / layout.FIGURES, "\n".join(sorted({*ours, *files})).encode())
    for name, content in files.items():
        layout.replace(folder / name, content)
    return list(files)
