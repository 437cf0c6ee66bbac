"""What all figures share."""

import io
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from string import ascii_lowercase
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Style: TypeAlias = Mapping[str, Any]  # keywords that are passed on to matplotlib or pyvista

DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"
EDGES, GREY, PALE = "#222222", "#969696", "#e6e6e6"  # of lines on light, on any and on dark colours
DPI = {"png": 160, "pdf": 300, "svg": 300}  # in the last two, only that of the painted fields

# A user's matplotlibrc may restyle all but this: the labels are in Unicode, which TeX refuses.
FIXED: dict[Any, Any] = {"text.usetex": False}
# Text stays text, in a font that journals accept, and the same figure gives the same file.
_VECTOR_SETTINGS: dict[Any, Any] = {
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "liuwu",
}
_NO_LAYOUT: dict[Any, Any] = {"figure.autolayout": False, "figure.constrained_layout.use": False}
_IN_AN_INCH = 13  # characters of a title
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def figure(width: float, height: float, dpi: float = DPI["png"]) -> Figure:
    return Figure(figsize=(width, height), dpi=dpi, layout="constrained")


def settle(result: Figure) -> None:
    """Fix the layout as it is now, so that no later drawing works it out again."""
    if engine := result.get_layout_engine():
        engine.execute(result)
        with matplotlib.rc_context(_NO_LAYOUT):
            result.set_layout_engine(None)


def _letters() -> Iterator[str]:
    for size in itertools.count(1):
        yield from (f"({''.join(own)})" for own in itertools.product(ascii_lowercase, repeat=size))


def add_letters(result: Figure) -> None:
    """Letter the panels in the order of reading, if there are several. To repeat it does nothing.

    A letter begins its panel's title, or stands at the left if there is none. Colour bars, insets
    and twin axes get no letter.
    """
    panels: dict[tuple[int, int], Axes] = {}
    for axes in result.axes:
        if (spec := axes.get_subplotspec()) and axes.get_label() != "<colorbar>":
            panels.setdefault((spec.rowspan.start, spec.colspan.start), axes)
    for place, letter in zip(sorted(panels) if len(panels) > 1 else [], _letters(), strict=False):
        if not (title := panels[place].get_title()):
            panels[place].set_title(letter, loc="left", fontsize="medium")
        elif not title.startswith(letter):
            panels[place].title.set_text(f"{letter} {title}")


def saved(result: Figure, ending: str) -> bytes:
    """The content of a figure's file, in the format with this ending. Its panels get letters."""
    add_letters(result)
    settle(result)
    content = io.BytesIO()
    with matplotlib.rc_context(_VECTOR_SETTINGS):
        result.savefig(content, format=ending, dpi=DPI[ending], metadata=_UNDATED.get(ending))
    return content.getvalue()


def literal(text: str) -> str:
    """Escape text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def wrapped(title: str, width: float) -> str:
    """Break a title after its commas, where with its letter it would be over `width` inches."""
    first, *others = title.split(", ")
    lines = [first]
    for part in others:
        if len(f"(a) {lines[-1]}, {part}") <= _IN_AN_INCH * width:
            lines[-1] += f", {part}"
        else:
            lines[-1:] = [f"{lines[-1]},", part]
    return "\n".join(lines)


def spread(count: int, most: int) -> list[int]:
    """Choose at most `most` of `count` indices, evenly and with the first and the last."""
    return sorted(set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()))


def tidy(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def panel_grid(count: int, row_height: float = 2.8) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` axes, in up to three columns."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    result = figure(max(3.9 * columns, 6), 0.4 + row_height * rows)
    return result, [result.add_subplot(rows, columns, place + 1) for place in range(count)]


def wide_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` wide axes, one above another."""
    result = figure(8, max(3.4, 2.0 * count + 0.6))
    return result, [result.add_subplot(count, 1, place + 1) for place in range(count)]


def add_legend(result: Figure, handles: Iterable[Artist]) -> None:
    result.legend(handles=list(handles), loc="outside right center", frameon=False)


def flatten_rounding(axes: Axes, size: float = 0.0) -> None:
    """Widen the vertical axis if the curves vary only by rounding, so that they look flat.

    The rounding is that of their own values, or of numbers of the given size if that is larger.
    """
    low, high = axes.dataLim.intervaly
    if 0 <= high - low < 1e-9 * (size := max(abs(low), abs(high), size)):
        axes.set_ylim(low - 0.05 * size, high + 0.05 * size)
