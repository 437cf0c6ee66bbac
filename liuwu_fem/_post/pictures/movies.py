"""Snapshots in motion: a small GIF, or an MP4 that fills a slide."""

import io
import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from ..._base.errors import InputError, RunError
from ..._io.reader import Run
from .sheets import Grid, Layer, Panel, Sheet, aspect, size
from .style import settle, spread

_MOST_FRAMES, _GIF_DPI = {"gif": 100, "mp4": 600}, 100  # which keep a report's size small
_SLIDE, _RATE = (1920, 1080), 25  # pixels, and frames in a second


def require_ffmpeg() -> str:
    if not (program := shutil.which("ffmpeg")):
        raise InputError("--movie mp4 needs the program ffmpeg. Install it, or give --movie gif.")
    return program


def _frame_panels(runs: Sequence[Run], most: int) -> list[list[Panel]]:
    """For each frame, a snapshot of the first run and those nearest in time of any others."""
    parting = ", " if len(runs) == 1 and aspect(runs[0]) < 1.4 else "\n"
    return [
        [
            Panel(run, own := run.times[run.index(time)], f"{run.name}{parting}t = {own:.4g}")
            for run in runs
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
