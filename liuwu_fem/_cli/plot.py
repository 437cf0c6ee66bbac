"""`liuwu plot`, which draws the figures and the report of runs and sweeps."""

import argparse
import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError, Mistakes, brief, choose
from .._base.parallel import on_root
from .._io.diagram import Diagram, load
from .._io.reader import Run, Sweep
from .._post.pictures import branches, export, fits
from .._post.pictures.drawing import checked_colours
from .._post.pictures.export import NEEDS
from .._post.pictures.snapshot import Line, Plane
from .._post.pictures.sweeps import Study, SweepChoices
from .._post.pictures.views import MOVIE, REPORT, Choices, dimension
from .terminal import complain, say


def _span(text: str) -> tuple[float, float]:
    """Read the range of --fit, of which either end may be left out."""
    with suppress(ValueError):
        low, high = (part.strip() for part in text.split(":"))
        span = float(low or 0), float(high or math.inf)
        if 0 <= span[0] < span[1]:
            return span
    raise InputError(f"--fit {brief(text)} must read LOW:HIGH with 0 <= LOW < HIGH, as in 0.1:10.")


def _columns(options: argparse.Namespace) -> list[str]:
    return [name for name in _names([options.columns or ""]) if name]


def _study(
    options: argparse.Namespace, sources: Sequence[Run | Sweep], fields: Sequence[str]
) -> Study:
    """The measures of a study are taken of the first of the chosen fields."""
    span = _span(options.fit) if options.fit else None
    request = SweepChoices(_columns(options), options.against, span, next(iter(fields), None))
    return Study(sources, request)


def _no_line(text: str) -> InputError:
    return InputError(f"--line {text!r} must be two different points, as in 0,0.5:1,0.5.")


def _line(text: str) -> Line:
    with suppress(ValueError):
        start, end = (np.array([float(x) for x in part.split(",")]) for part in text.split(":"))
        if len(start) == len(end) <= 3 and 0 < np.abs(end - start).max() < np.inf:
            return np.append(start, [0.0, 0.0])[:3], np.append(end, [0.0, 0.0])[:3]
    raise _no_line(text)


def _limits(text: str) -> tuple[float, float]:
    with suppress(ValueError):
        low, high = map(float, text.split(":"))
        if 0 < high - low < math.inf:
            return low, high
    raise InputError(f"--range {brief(text)} must read LOW:HIGH with LOW < HIGH, as in -1:1.")


def _times(text: str) -> list[float]:
    with suppress(ValueError):
        times = [float(time) for time in _names([text])]
        if all(0 <= time < math.inf for time in times):
            return times
    raise InputError(f"--times {brief(text)} must list times from 0 on, as in 0,0.1,1.")


def _plane(text: str) -> Plane:
    with suppress(ValueError):
        letter, place = text.split("=")
        if math.isfinite(float(place)):
            return Plane(["x", "y", "z"].index(letter.strip().lower()), float(place))
    raise InputError(f"--mirror {brief(text)} must name a side of the domain, as in x=0.5.")


def _planes(texts: Sequence[str]) -> list[Plane]:
    planes = [_plane(text) for text in _names(texts)]
    if len({plane.axis for plane in planes}) < len(planes):
        raise InputError("--mirror takes one side for each axis, as in x=0,y=0.")
    return planes


def _names(texts: Sequence[str]) -> list[str]:
    """Split lists of names at commas. An empty list gives one empty name, which will be refused."""
    return [name.strip() for name in ",".join(texts).split(",") if name.strip()] or [""]


def _stems(texts: Sequence[str]) -> list[str]:
    return [choose(name, [*NEEDS, MOVIE, REPORT], "figure for --only") for name in _names(texts)]


def _choices(options: argparse.Namespace) -> Choices:
    readers: dict[str, tuple[Any, Callable[[Any], Any]]] = {
        "only": (options.only, _stems),
        "fields": (options.field, _names),
        "times": (options.times, _times),
        "limits": (options.range, _limits),
        "colours": (options.colours, checked_colours),
        "mirrors": (options.mirror, _planes),
        "line": (options.line or None, _line),
    }
    mistakes, chosen = Mistakes(), {}
    for key, (given, read) in readers.items():
        if given is not None:
            with mistakes.noted():
                chosen[key] = read(given)
    if options.movie == "none" and MOVIE in chosen.get("only", ()):
        mistakes.add(f"--only {MOVIE} asks for a movie, and --movie none for none. Drop one.")
    mistakes.raise_any()
    return Choices(format=options.format, movie=options.movie, mesh=options.mesh, **chosen)


def _write_diagram(
    options: argparse.Namespace, diagram: Diagram, folder: Path, choices: Choices
) -> list[str]:
    of_runs = ("field", "times", "range", "colours", "mirror", "line", "movie", "mesh", "fit")
    if given := [name for name in of_runs if getattr(options, name) not in (None, False, "none")]:
        raise InputError(
            f"--{given[0]} is for a run. Leave it out, or draw one of the diagram's states."
        )
    drawings = branches.drawings(diagram, _columns(options), options.against)
    return export.write_figures(drawings, folder, choices)


def execute(options: argparse.Namespace) -> int:
    first, *others = options.folders
    folder = options.output or (first.resolve().parent / "comparison" if others else first)
    choices = _choices(options)

    def write() -> list[str]:
        if not others and (unfinished := fits.without_run(first)):
            figure = {"fit": functools.partial(fits.drawing, unfinished)}
            return export.write_figures(figure, folder, choices)
        sources = [*map(load, options.folders)]
        if isinstance(diagram := sources[0], Diagram) and not others:
            return _write_diagram(options, diagram, folder, choices)
        if not all(isinstance(source, Run | Sweep) for source in sources):
            raise InputError("a diagram cannot be compared with other folders. Draw it alone.")
        study = _study(options, [s for s in sources if isinstance(s, Run | Sweep)], choices.fields)
        runs = study.runs
        if choices.line and "," not in options.line and any(dimension(run) > 1 for run in runs):
            raise _no_line(options.line)
        names = export.write(study, folder, choices)
        for remark in study.remarks():
            complain(f"warning: {remark}")
        for finding in study.findings:
            say(finding)
        return names

    names = on_root(MPI.COMM_WORLD, write)
    if figures := [name for name in names if not name.startswith(REPORT)]:
        say(f"Wrote {', '.join(figures)} in {folder}")
    if names and names[-1].startswith(REPORT):
        say(f"Open {folder / names[-1]}")
    return 0
