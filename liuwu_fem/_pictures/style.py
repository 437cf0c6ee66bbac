"""What all figures share."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"
EDGES, GREY, PALE = "#222222", "#969696", "#e6e6e6"  # of lines on light, on any and on dark colours


def figure(width: float, height: float, dpi: int = 160) -> Figure:
    return Figure(figsize=(width, height), dpi=dpi, layout="constrained")


def literal(text: str) -> str:
    """Text that matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def spread(count: int, most: int) -> list[int]:
    """At most `most` of `count` indices, evenly, with the first and the last."""
    return sorted(set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()))


def tidy(axes: Any, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def stack(result: Figure, count: int, columns: int = 1) -> list[Any]:
    """So many axes, row by row."""
    rows = math.ceil(count / columns)
    return [result.add_subplot(rows, columns, place + 1) for place in range(count)]


def flatten_rounding(axes: Any, size: float = 0.0) -> None:
    """Draw curves flat that vary only by rounding, in themselves or in numbers of this size."""
    low, high = axes.dataLim.intervaly
    if 0 <= high - low < 1e-9 * (size := max(abs(low), abs(high), size)):
        axes.set_ylim(low - 0.05 * size, high + 0.05 * size)
