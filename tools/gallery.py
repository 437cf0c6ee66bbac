"""Redraw the gallery's pictures by running the commands that docs/gallery.md prints.

    python tools/gallery.py               every case, and the README's picture
    python tools/gallery.py slab lens     these cases
    python tools/gallery.py overview      the README's picture

The runs are kept in runs/gallery. One is repeated only if its command or its case file has changed,
so delete that folder after a change to the solver.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from liuwu_fem import Run, plot
from liuwu_fem._case import bundled
from liuwu_fem._post.pictures import sheets, snapshot, solid, views
from liuwu_fem._post.pictures.export import Mirrored
from liuwu_fem._post.pictures.snapshot import Plane

ROOT = Path(__file__).resolve().parents[1]
PAGE, IMAGES, WORK = ROOT / "docs/gallery.md", ROOT / "docs/images/gallery", ROOT / "runs/gallery"
WIDTH = 960  # the most pixels across a picture of the gallery


class Entry(NamedTuple):
    """The two commands of a case, without the word `liuwu`."""

    run: list[str]
    plot: list[str]


class Tile(NamedTuple):
    """A panel of the README's picture, which shows the gallery's run of a case."""

    case: str
    caption: str
    time: float | None = None
    field: str | None = None
    is_mixture: bool = False
    mesh: bool = False
    mirror: Plane | None = None


OVERVIEW = [
    [
        Tile("merging", "walls that exchange mass", 0.0005),
        Tile("spinodal-3d", "3D"),
        Tile("slab", "walls that prefer one phase", 0.0003),
        Tile("turing-ball", "surface reactions", field="activator"),
    ],
    [
        Tile("thin-droplet", "meshes that adapt", mesh=True),
        Tile("pfhub-2b", "many fields", is_mixture=True),
        Tile("rising-bubble-2", "bubbles", 2.5, mirror=Plane(0, 0.5)),
        Tile("obstacles", "two-phase flow, in any shape"),
    ],
]


def entries() -> dict[str, Entry]:
    """The gallery's commands, by the name of their case."""
    page = PAGE.read_text(encoding="utf-8").replace("\\\n", "")
    pairs = re.findall(r"^liuwu (run (\S+).*)\nliuwu (plot .*)", page, re.M)
    return {name: Entry(shlex.split(run), shlex.split(plot)) for run, name, plot in pairs}


def _liuwu(*words: str) -> None:
    print("liuwu", shlex.join(words), flush=True)
    command = [sys.executable, "-m", "liuwu_fem", *words]
    done = subprocess.run(command, cwd=WORK, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)


def _folder(name: str, entry: Entry) -> Path:
    """The folder of an entry's run, which is done now unless it was kept from before."""
    folder, receipt = WORK / "runs" / name, WORK / f"{name}.txt"
    order = f"{shlex.join(entry.run)}\n{bundled.path_of(name).read_text(encoding='utf-8')}"
    if not (folder.is_dir() and receipt.exists() and receipt.read_text(encoding="utf-8") == order):
        receipt.unlink(missing_ok=True)
        _liuwu(*entry.run, "--overwrite")
        receipt.write_text(order, encoding="utf-8")
    return folder


def _picture(name: str, entry: Entry) -> Image.Image:
    """The one figure that an entry's commands give."""
    folder, stem = _folder(name, entry), entry.plot[entry.plot.index("--only") + 1]
    _liuwu(*entry.plot)
    picture = Image.open(folder / f"{stem}.png")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    return picture


def _draw(axes: Axes, tile: Tile, run: Run) -> None:
    if views.dimension(run) == 3:
        image = solid.rendered(
            snapshot.at(run, 0), lambda to: plot.field(to, run, tile.field, time=tile.time), 600
        )
        rows, columns = np.nonzero(image.min(axis=2) < 255)  # all that is not background
        axes.imshow(image[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1])
    elif tile.is_mixture:
        plot.mixture(axes, run, time=tile.time)
    else:
        plot.field(axes, run, tile.field, time=tile.time, mesh=tile.mesh)
        if views.has_flow(run):
            plot.velocity(axes, run, time=tile.time, streamlines=True, linewidth=0.5, arrowsize=0.5)
    axes.set_axis_off()


def _row(tiles: list[Tile], known: dict[str, Entry]) -> NDArray[np.uint8]:
    """The image of tiles side by side, at the one height at which they fill the width."""
    runs = [Run(_folder(tile.case, known[tile.case])) for tile in tiles]
    runs = [Mirrored(r, t.mirror) if t.mirror else r for t, r in zip(tiles, runs, strict=True)]
    shapes = [1 / sheets.aspect(run) for run in runs]
    width, gap, below = 12.0, 0.2, 0.45  # inches
    height = (width - gap * (len(tiles) + 1)) / sum(shapes)
    figure, left = Figure(figsize=(width, whole := below + height + gap / 2), dpi=140), gap
    for tile, run, shape in zip(tiles, runs, shapes, strict=True):
        start, across = left / width, shape * height / width
        _draw(figure.add_axes((start, below / whole, across, height / whole)), tile, run)
        figure.text(start + across / 2, 0.4 * below / whole, tile.caption, ha="center", size=14)
        left += shape * height + gap
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def main() -> None:
    known = entries()
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="a bundled case, or overview")
    names = parser.parse_args().names or [*known, "overview"]
    if unknown := [name for name in names if name not in (*known, "overview")]:
        parser.error(f"docs/gallery.md has no commands for {', '.join(unknown)}.")
    WORK.mkdir(parents=True, exist_ok=True)
    for name in names:
        if name == "overview":
            picture = Image.fromarray(np.vstack([_row(tiles, known) for tiles in OVERVIEW]))
        else:
            picture = _picture(name, known[name])
        picture.convert("RGB").save(IMAGES / f"{name}.webp", quality=82, method=6)


if __name__ == "__main__":
    main()
