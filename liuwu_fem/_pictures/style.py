"""What all figures share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

COLOURS = "RdBu_r"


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
